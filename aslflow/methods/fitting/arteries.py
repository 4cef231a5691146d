"""Label that is still in arteries: found by Bayesian model averaging, and taken out before tissue is fitted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from aslflow.methods.fitting.curves import Curves
from aslflow.methods.fitting.likelihood import Batch, Search, batch_size, flow_ridge, log_likelihood, relative
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.grid import Array
from aslflow.methods.models.kinetics import Signal

# Flow, transit time, arterial volume and arterial arrival need as many points of the curve.
LEAST_TIMINGS = 4
# Label reaches the arteries that a voxel can hold within this time (s).
_LATEST_ARRIVAL = 2.0
# A gain in log-likelihood that leaves no doubt: noise gives it to about one voxel in 10,000.
_FIRM_EVIDENCE = 6.0
# Where over this share of voxels have such evidence, those that could gain this much are examined too.
_COMMON = 0.01
_LEAST_GAIN = 3.0
# Those gains are for this many timings; each further one leaves half a unit of noise unexplained.
_USUAL_TIMINGS = 6
# Of the exchange times, every so many are tried with an artery.
_EXCHANGE_STRIDE = 3
# The prior probability of arterial blood is the share of voxels that firmly have it, within these limits.
_PREVALENCE = (0.01, 0.5)
# The sharp bolus is a poor model of a real artery, so the likelihood is tempered by this power, and the arterial
# signal is doubted by this share. Both were chosen by the agreement between halves of two real scans.
_TEMPERING = 0.4
_SHAPE_ERROR = 0.3
# Early signal is arterial blood or a high flow. A normal prior on flow decides, whose mean and standard deviation
# are these shares of a high flow for this brain (the 90th percentile). It has no part in the final estimate of flow.
_FLOW_MEAN = 0.8
_FLOW_SPREAD = 0.15
# But tissue alone may have any flow, as a tumour does, at these log odds against it.
_ODDS_AGAINST_UNUSUAL_FLOW = 5.0
# That needs a transit time beyond this share of the grid: a curve that falls from the very start is an artery's.
_EARLIEST_UNUSUAL = 0.18


class Arteries(NamedTuple):
    """The curves without their arterial part; that part, (voxels, timings); and the blood volume (%)."""

    cleaned: Curves
    signal: Array
    volume: Array


class _Shapes(NamedTuple):
    """Arterial curves of the first slice, (shapes, timings), each for a span of arrival times (s).

    A slice that is read later sees the same curves from arrivals that are later by as much.
    """

    signal: Array
    earliest: Array
    latest: Array


def remove_arteries(
    curves: Curves, search: Search, distribution: Array, high_flow: float, neighbors: Neighborhood | None = None
) -> Arteries:
    """Subtract each voxel's expected arterial signal, and add its uncertainty to the noise.

    A voxel is not made to choose between having arterial blood and having none: near the threshold noise would
    decide, and flow would jump with it.

    Parameters
    ----------
    curves, search
        The data and the grid.
    distribution : array of (states,)
        The brain's distribution of transit times.
    high_flow : float
        From `likelihood.high_flow`.
    neighbors : Neighborhood, optional
        With it, arterial blood is more readily believed beside voxels that have some.

    Returns
    -------
    Arteries
        The volume is 0 where arterial blood is less likely than not.
    """
    signal = np.zeros_like(curves.ratio)
    volume = np.zeros(len(curves), dtype=np.float32)
    comparison = _Comparison(curves, search, distribution, high_flow)
    gain = comparison.attainable_gain()
    voxels, evidence, volumes = comparison.examine(np.flatnonzero(gain > _FIRM_EVIDENCE))
    firm = np.zeros(len(curves), dtype=np.float32)
    firm[voxels] = np.exp(np.minimum(evidence, 50)).sum(axis=0) > np.exp(_FIRM_EVIDENCE)
    if not firm.any():
        return Arteries(curves, signal, volume)
    prevalence = np.full(len(curves), firm.mean())
    if neighbors is not None:
        prevalence = (prevalence + neighbors.total(firm, neighbors.nearness) / neighbors.count) / 2
    more = comparison.examine(np.flatnonzero((gain > _LEAST_GAIN) & (gain <= _FIRM_EVIDENCE) & (prevalence > _COMMON)))
    voxels, evidence, volumes = (np.concatenate(parts, axis=-1) for parts in zip((voxels, evidence, volumes), more))
    total = special.logsumexp(evidence, axis=0)
    present = special.expit(_TEMPERING * total + special.logit(np.clip(prevalence[voxels], *_PREVALENCE)))
    shares = special.softmax(_TEMPERING * evidence, axis=0)
    probability = present * shares
    expected = (probability * volumes).T @ comparison.shapes.signal
    square = (probability * volumes**2).T @ comparison.shapes.signal**2
    signal[voxels] = expected
    precision = curves.precision.copy()
    precision[voxels] = 1 / (1 / precision[voxels] + (1 + _SHAPE_ERROR**2) * square - expected**2)
    # The same curve in a later slice is of label that has decayed for longer.
    decay = np.exp(curves.tissue.slice_delay[voxels] / curves.model.constants.t1_blood)
    volume[voxels] = (shares * volumes).sum(axis=0) * decay * (present > 0.5)
    return Arteries(replace(curves, ratio=curves.ratio - signal, precision=precision), signal, volume)


def _arterial_shapes(model: Signal, last_slice: float, latest_transit: float) -> _Shapes:
    """A sharp bolus for each span of arrival times that light up the same timings."""
    times = model.times
    limits = (-last_slice, min(latest_transit, _LATEST_ARRIVAL))
    edges = np.unique(np.clip(np.r_[limits[0], times, times - model.durations], *limits).round(3))
    signal = model.in_arteries((edges[:-1] + edges[1:])[:, None] / 2)
    # Blood that is there at the last readout cannot be told from label that stays.
    usable = np.flatnonzero(signal.any(axis=1) & (signal[:, np.argmax(times)] == 0))
    return _Shapes(signal[usable].astype(np.float32), edges[usable], edges[usable + 1])


class _Comparison:
    """Compares tissue alone with tissue and each arterial shape, under the brain's distribution of states."""

    def __init__(self, curves: Curves, search: Search, distribution: Array, high_flow: float):
        self._curves = curves
        self._search = search
        self._log_prior = np.log(distribution)[:, None]
        self._flow_precision = (_FLOW_SPREAD * high_flow) ** -2
        self._flow_mean = _FLOW_MEAN * high_flow
        self._weak_precision = flow_ridge(high_flow)
        self.shapes = _arterial_shapes(curves.model, float(curves.tissue.slice_delay.max()), search.transit[-1])
        # With an artery's freedom, every second point of the grid will do.
        self._states = np.arange(len(distribution)).reshape(search.shape)[::2, ::_EXCHANGE_STRIDE].ravel()
        self._tables = np.ascontiguousarray(search.tables[:, self._states])
        self._coarse_prior = np.log(distribution[self._states] / distribution[self._states].sum())[:, None]

    def attainable_gain(self) -> Array:
        """What tissue alone leaves unexplained in each voxel, in log-likelihood: no artery can gain more."""
        curves = self._curves
        if not len(self.shapes.signal):
            return np.zeros(len(curves))
        gain = 0.5 * curves.power
        # The exchange time hardly matters here, so a few of its values will do.
        states = np.arange(len(self._log_prior)).reshape(self._search.shape)[:, ::_EXCHANGE_STRIDE].ravel()
        tables, squares = (
            np.ascontiguousarray(each[:, states]) for each in (self._search.tables, self._search.squares)
        )
        log_prior = self._log_prior[states] - self._log_prior[states].max()
        weighted = curves.ratio * curves.precision
        for batch in self._search.batches(size=batch_size(len(states))):
            match = batch.project(tables, weighted.take(batch.voxels, axis=0))
            power = batch.project(squares, curves.precision.take(batch.voxels, axis=0))
            fit = log_likelihood(match, power, self._weak_precision)
            fit += log_prior
            gain[batch.voxels] -= fit.max(axis=0)
        # Of many timings, most hold noise that no artery explains.
        return gain - max(curves.ratio.shape[1] - _USUAL_TIMINGS, 0) / 2

    def examine(self, voxels: Array) -> tuple[Array, Array, Array]:
        """The voxels in a new order; and each shape's log Bayes factor and blood volume, (shapes, voxels)."""
        nothing = np.empty((len(self.shapes.signal), 0), dtype=np.float32)
        parts = [
            (batch.voxels, *self._examine(batch))
            for batch in self._search.batches(voxels, batch_size(2 * len(self._states)))
        ]
        order, evidence, volumes = zip((voxels[:0], nothing, nothing), *parts)
        return np.concatenate(order), np.hstack(evidence), np.hstack(volumes)

    def _examine(self, batch: Batch) -> tuple[Array, Array]:
        curves = self._curves
        match, power = self._search.normal_equations(curves, batch)
        late = slice(round(_EARLIEST_UNUSUAL * self._search.shape[0]) * self._search.shape[1], None)
        unusual = _log_sum(log_likelihood(match[late], power[late], self._weak_precision) + self._log_prior[late])[0]
        match += self._flow_mean * self._flow_precision
        usual = _log_sum(log_likelihood(match, power, self._flow_precision) + self._log_prior)[0]
        # All that has the prior's mean in `match` is too high by this constant.
        offset = 0.5 * self._flow_mean**2 * self._flow_precision
        plain = np.logaddexp(usual, unusual + offset - _ODDS_AGAINST_UNUSUAL_FLOW)
        match = match[self._states]
        power = power[self._states] + self._flow_precision
        precision = curves.precision[batch.voxels]
        slice_delay = curves.tissue.slice_delay[batch.voxels].astype(np.float32)
        transit = self._search.transit[self._states // self._search.shape[1], None].astype(np.float32) - slice_delay
        blood_powers = self.shapes.signal**2 @ precision.T
        alone = self.shapes.signal @ (curves.ratio[batch.voxels] * precision).T / blood_powers
        evidence = np.empty_like(alone)
        volumes = np.empty_like(alone)
        for index, (shape, earliest, latest) in enumerate(zip(*self.shapes)):
            # Least squares for flow and volume together: the arterial curve is projected out of the tissue's.
            overlap = batch.project(self._tables, precision * shape)
            slope = overlap / blood_powers[index]
            rest = match - overlap * alone[index]
            flow = np.maximum(rest / np.maximum(power - slope * overlap, self._flow_precision), 0)
            volume = alone[index] - flow * slope
            fit = 0.5 * (flow * rest + alone[index] ** 2 * blood_powers[index])
            # Label reaches the tissue no sooner than the artery.
            fit *= (volume > 0) & (transit >= np.float32(earliest))
            total, weights = _log_sum(fit + self._coarse_prior)
            possible = (latest + slice_delay > 0) & (earliest + slice_delay < _LATEST_ARRIVAL)
            evidence[index] = np.where(possible, total - plain - np.log(len(alone)), -1e6)
            volumes[index] = np.maximum(np.einsum("sv,sv->v", weights, volume) / weights.sum(axis=0), 0)
        return evidence, volumes


def _log_sum(log_density: Array) -> tuple[Array, Array]:
    """The logarithm of each voxel's sum over the states, and the densities relative to their peak."""
    peak = log_density.max(axis=0)
    density = relative(log_density)
    return peak + np.log(density.sum(axis=0)), density
