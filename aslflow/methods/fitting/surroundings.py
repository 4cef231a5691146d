"""The mean curve of each voxel's neighbours, from which its prior on the transit time is made."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aslflow.methods.fitting.curves import Curves, row_sums, sample_of
from aslflow.methods.fitting.neighbors import Neighborhood, noise_of_mean
from aslflow.methods.grid import Array


class _Tolerance(NamedTuple):
    """Two curves are alike within this many times one's noise variance, plus this share of their size."""

    noise: float
    size: float


# The first pass compares the measured curves, and the second compares what the first has made of them. The values
# balance the error in smooth grey matter against the bias at the edge of a late territory, in simulated heads.
_FIRST_PASS = _Tolerance(noise=1.5, size=0.2)
_SECOND_PASS = _Tolerance(noise=0.4, size=0.12)
# Neighbours must also have the same static signal within this share, and be read at the same time within this (s).
_STATIC_TOLERANCE = 0.09
_SLICE_TOLERANCE = 0.12
# Without a look at their curves, only a static signal within this share shows that voxels hold the same tissue.
_SAME_TISSUE = 0.02
# Averaging twice reaches farther: each neighbour that counts in full adds this share to the mean's precision. It was
# set for error bars that cover the truth 95% of the time in simulated heads.
_GAIN_OF_SECOND_PASS = 0.11
# Neighbours that are all unlike the voxel still have a mean, but it is worth no more than this times their weights.
_MOST_WORTH = 5.0


class Surroundings(NamedTuple):
    """The mean curve of those of each voxel's neighbours that are like it.

    Attributes
    ----------
    ratio : ΔM / M0, (voxels, timings).
    worth : its precision over that of the voxel's own curve.
    lag : how much later (s) than the voxel those neighbours were read, times their share of all that is known of it.
    weights : the filter's.
    """

    ratio: Array
    worth: Array
    lag: Array
    weights: list[Array]


def surroundings(curves: Curves, neighbors: Neighborhood) -> Surroundings:
    """Average the neighbours' curves with a bilateral filter, in two passes.

    Curves are averaged before they are fitted: where one voxel's label is lost in noise, their mean still shows its
    arrival. Late label is faint and would be outvoted by bright voxels beside it, so only similar curves count.

    Parameters
    ----------
    curves : Curves
    neighbors : Neighborhood

    Returns
    -------
    Surroundings
    """
    slice_delay = curves.tissue.slice_delay.astype(np.float32)
    components = _principal_curves(curves)
    noise = components**2 @ (1 / curves.precision).T
    guided = _comparable(neighbors, slice_delay, _STATIC_TOLERANCE)

    def alike(images: Array, tolerance: _Tolerance) -> list[Array]:
        scores = components @ images
        slack = tolerance.noise * noise + (tolerance.size * scores[0]) ** 2 / 2
        return neighbors.alike(guided, list(zip(scores, slack)))

    def totals(images: Array, weights: list[Array]) -> Array:
        return np.array([neighbors.total(image, weights) for image in images])

    measured = np.ascontiguousarray(curves.ratio.T)
    weights = alike(measured, _FIRST_PASS)
    pilot = (measured + totals(measured, weights)) / (1 + neighbors.weight_sum(weights))
    weights = alike(pilot, _SECOND_PASS)
    total = neighbors.weight_sum(weights)
    ratio = np.ascontiguousarray((totals(pilot, weights) / np.maximum(total, 1e-12)).T)
    squares = neighbors.total(noise[0], [weight * weight for weight in weights]) / noise[0]
    variance = noise_of_mean(total, squares / (1 + _GAIN_OF_SECOND_PASS * total), curves.correlation)
    worth = np.minimum(1 / np.maximum(variance, 1e-6), _MOST_WORTH * total) + 1e-6
    later = neighbors.total(slice_delay, weights) - total * slice_delay if np.ptp(slice_delay) else 0
    return Surroundings(ratio, worth, later / (1 + total), weights)


def local_means(curves: Curves, neighbors: Neighborhood) -> Curves:
    """Average each voxel's curve with those of its neighbours in the same tissue.

    The weights do not depend on the curves, so noise cannot change their shape.

    Parameters
    ----------
    curves : Curves
    neighbors : Neighborhood

    Returns
    -------
    Curves
    """
    weights = _comparable(neighbors, curves.tissue.slice_delay, _SAME_TISSUE)
    total = 1 + neighbors.weight_sum(weights)
    ratio = np.column_stack([(image + neighbors.total(image, weights)) / total for image in curves.ratio.T])
    variance = noise_of_mean(total, 1 + neighbors.weight_sum([weight**2 for weight in weights]), curves.correlation)
    return replace(curves, ratio=ratio, precision=curves.precision / variance[:, None])


def _comparable(neighbors: Neighborhood, slice_delay: Array, static_tolerance: float) -> list[Array]:
    """Weights for the neighbours that have about the same static signal and were read at about the same time."""
    guided = neighbors.guided(static_tolerance)
    return neighbors.alike(guided, [(slice_delay, _SLICE_TOLERANCE**2 / 2)]) if np.ptp(slice_delay) else guided


def _principal_curves(curves: Curves) -> Array:
    """The first two principal components of the curves: about their size, and how early they are."""
    sample = sample_of(curves.ratio)
    scale = np.sqrt(np.median(curves.precision[sample], axis=0))
    whitened = curves.ratio[sample] * scale
    # A few vessels must not decide.
    whitened /= np.sqrt(row_sums(whitened, whitened) + len(scale))[:, None]
    vectors = np.linalg.eigh(whitened.T @ whitened)[1]
    return (vectors[:, :-3:-1].T * scale).astype(np.float32)
