"""Empirical Bayes priors on the transit time: the brain's own distribution, and what the neighbours' curves show."""

import numpy as np

from aslflow.methods.fitting.curves import Curves, row_sums
from aslflow.methods.fitting.likelihood import Batch, Search, best_flow, relative
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.fitting.posterior import Estimate
from aslflow.methods.fitting.surroundings import surroundings
from aslflow.methods.grid import Array

# Expectation-maximisation is stopped early and smoothed (by grid steps on each axis), or it would end in a few spikes.
_EM_ROUNDS = 16
_EM_SMOOTHING = (0.7, 0.35)
# This share of the brain's distribution is flat, so that a small territory can be unlike all the rest.
_FLAT_SHARE = 0.05
# Weak label is late label, or white matter's: so each of these parts of the brain, by signal, has its distribution.
_STRATA = 3
# How far a voxel's state may lie from its neighbours', in grid steps. Cross-validation chooses for each run.
_WIDTHS = (0.0, 0.45, 0.7, 1.0, 1.5, 2.2, 3.3, 5.0)
# The narrowest is taken that predicts within this much log-likelihood a voxel of the best: edges are counted apart.
_AS_GOOD = 0.015
# On a grid of two axes, which is costly, one in this many of the sample's voxels chooses.
_THINNING = 3
# A Gaussian is cut off at this many standard deviations: its far tails would be denormal, and slow.
_KERNEL_REACH = 5.0
# How often a voxel has nothing to do with its neighbours.
_OUTLIER_SHARE = 0.01
# Where the times vary within a neighbourhood its mean is biased, by about this share of their variance there.
_UNEVENNESS = 0.3
# Without neighbours, the brain's distribution is widened by this share of the grid.
_ALONE_WIDTH = 0.13


class _Blur:
    """Widens distributions over the states, (states, voxels), by a Gaussian along each axis of the grid."""

    def __init__(self, shape: tuple[int, int], widths: tuple[float, float]):
        self._shape = shape
        self._kernels = [_gaussian(points, width) for points, width in zip(shape, widths)]

    def __call__(self, density: Array) -> Array:
        along_transit, along_exchange = self._kernels
        blurred = density
        if along_transit is not None:
            blurred = along_transit @ blurred.reshape(self._shape[0], -1)
        if along_exchange is not None:
            blurred = along_exchange @ blurred.reshape(*self._shape, -1)
        return blurred.reshape(density.shape)


def _gaussian(points: int, width: float) -> Array | None:
    """The matrix that blurs by `width` steps; None where it would change nothing."""
    if points == 1 or not width:
        return None
    gaps = np.subtract.outer(np.arange(points), np.arange(points)) / width
    kernel = np.exp(-0.5 * gaps**2) * (np.abs(gaps) < _KERNEL_REACH)
    return (kernel / kernel.sum(axis=0)).astype(np.float32)


def learn_distribution(likelihood: Array, shape: tuple[int, int]) -> Array:
    """The distribution of states that best explains many voxels, by smoothed expectation-maximisation.

    Parameters
    ----------
    likelihood : array of (states, voxels)
        On any scale in each voxel.
    shape : (int, int)
        The grid's.

    Returns
    -------
    array of (states,)
        Probabilities, none of which is 0.
    """
    states, voxels = likelihood.shape
    density = np.full(states, 1 / states, dtype=np.float32)
    if not voxels:
        return density
    blur = _Blur(shape, _EM_SMOOTHING)
    for _ in range(_EM_ROUNDS):
        density = blur(density * (likelihood @ (1 / (density @ likelihood))) / voxels) + np.float32(1e-8)
    return (1 - _FLAT_SHARE) * density + _FLAT_SHARE / states


def widened(distribution: Array, shape: tuple[int, int]) -> Array:
    """The brain's distribution as a voxel's only prior: wide enough not to give white matter the times of grey."""
    return _Blur(shape, (_ALONE_WIDTH * shape[0], _ALONE_WIDTH * shape[1]))(distribution)


class SpatialPrior:
    """Each voxel's prior over the states: its neighbours' posterior, widened by as much as neighbours differ.

    Parameters
    ----------
    curves, search, neighbors
        The data, the grid and the neighbourhood.
    sample : Batch
        The voxels from which the brain's distributions and that width are learnt.
    ridge : float
        The precision of the prior on flow.
    """

    def __init__(self, curves: Curves, search: Search, neighbors: Neighborhood, sample: Batch, ridge: float):
        self._curves = curves
        self._search = search
        self._ridge = ridge
        self._neighbors = neighbors
        around = surroundings(curves, neighbors)
        if search.exchange is not None:
            headroom = search.headroom(row_sums(around.ratio, around.ratio, curves.precision))
            around = around._replace(worth=np.minimum(around.worth, headroom).astype(np.float32))
        self._around = around
        signal = self._around.ratio @ self._around.ratio[sample.voxels].mean(axis=0)
        edges = np.quantile(signal[sample.voxels], np.arange(1, _STRATA) / _STRATA)
        self._stratum = np.sum(signal > edges[:, None], axis=0)
        match, power = search.normal_equations(curves, sample)
        likelihood = self._neighbors_likelihood(sample, power)
        strata = self._stratum[sample.voxels]
        self._distributions = np.column_stack(
            [learn_distribution(likelihood[:, strata == stratum], search.shape) for stratum in range(_STRATA)]
        )
        belief = likelihood * self._brain(sample)
        belief /= belief.sum(axis=0)
        self._blur = self._best_blur(
            belief, relative(0.5 * match * best_flow(match, power, ridge)), self._brain(sample)
        )

    def __call__(self, batch: Batch, power: Array) -> Array:
        """The prior of a batch, (states, voxels), given the second result of its `normal_equations`."""
        brain = self._brain(batch)
        belief = self._neighbors_likelihood(batch, power)
        belief *= brain
        belief *= (1 / _OUTLIER_SHARE - 1) / belief.sum(axis=0)
        prior = self._blur(belief)
        prior += brain
        return prior

    def corrected(self, estimate: Estimate) -> Estimate:
        """An estimate under this prior, corrected for what averaging the neighbours' curves does to it."""
        if self._search.shape[0] > 1:
            # Neighbours in a slice that was read later look as if their label had come earlier.
            att = np.maximum(estimate.att + self._around.lag, 0)
            estimate = estimate._replace(att=att, att_sd=self._with_unevenness(att, estimate.att_sd))
        if self._search.shape[1] > 1:
            estimate = estimate._replace(log_tex_sd=self._with_unevenness(estimate.log_tex, estimate.log_tex_sd))
        return estimate

    def _with_unevenness(self, values: Array, sd: Array) -> Array:
        weights = self._around.weights
        count = 1 + self._neighbors.weight_sum(weights)
        mean, square = ((power + self._neighbors.total(power, weights)) / count for power in (values, values**2))
        variance = square - mean**2
        return np.sqrt(sd**2 + _UNEVENNESS * np.maximum(variance, 0))

    def _brain(self, batch: Batch) -> Array:
        return self._distributions @ (self._stratum[batch.voxels] == np.arange(_STRATA)[:, None]).astype(np.float32)

    def _neighbors_likelihood(self, batch: Batch, power: Array) -> Array:
        worth = self._around.worth[batch.voxels]
        weighted = self._around.ratio.take(batch.voxels, axis=0) * self._curves.precision.take(batch.voxels, axis=0)
        match = batch.project(self._search.tables, weighted * np.sqrt(worth / 2)[:, None])
        # The prior on flow counts once. Counted for each neighbour, it would pull late arrival early.
        match *= best_flow(match, power, self._ridge / worth)
        return relative(match)

    def _best_blur(self, belief: Array, own: Array, brain: Array) -> _Blur:
        """The widths at which the neighbours best predict each voxel's own data, which they have not seen."""
        shape = self._search.shape
        if min(shape) > 1:
            belief, own, brain = (np.ascontiguousarray(values[:, ::_THINNING]) for values in (belief, own, brain))
        unrelated = _OUTLIER_SHARE * np.einsum("sv,sv->v", brain, own)

        def score(widths: tuple[float, float]) -> float:
            return float(np.log(np.einsum("sv,sv->v", _Blur(shape, widths)(belief), own) + unrelated).sum(dtype=float))

        def narrowest(candidates: list[tuple[float, float]]) -> tuple[float, float]:
            scores = np.array([score(widths) for widths in candidates])
            return candidates[int(np.argmax(scores >= scores.max() - _AS_GOOD * own.shape[1]))]

        best = (_WIDTHS[0], _WIDTHS[0])
        if shape[0] > 1:
            best = narrowest([(width, best[1]) for width in _WIDTHS])
        if shape[1] > 1:
            best = narrowest([(best[0], width) for width in _WIDTHS])
        return _Blur(shape, best)
