"""Grid search with variable projection: the likelihood of each transit time, with flow solved in closed form.

A *state* is one point of the grid: a transit time, and an exchange time where the model has one. Arrays over states
are (states, voxels), in single precision, and are made for a batch of voxels at a time so that they stay in the cache.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aslflow.methods.fitting.curves import Curves, Exchanging, row_sums
from aslflow.methods.grid import Array, divide
from aslflow.methods.models.kinetics import Tissue

# Steps of about 0.05 s in a human protocol, which is about what a voxel and its neighbours resolve.
_TRANSIT_POINTS = 64
# An error of 0.02 s in the transit time moves the exchange time by a tenth, so the first axis is the finer one.
_POINTS_WITH_EXCHANGE = (72, 11)
# Label must arrive within this share of the time to the last readout, and within this time (s).
_LATEST_SHARE = 0.9
_LATEST_TRANSIT = 4.0
# Exchange times (s) from all but instant to slower than the label's decay.
_EXCHANGE_RANGE = (0.05, 1.8)
# Voxels whose rates agree within this share use one table, which moves a transit time by 0.01 s at most.
_RATE_STEP = 0.04
# The numbers in one array of a batch: a few such arrays fit a processor's second-level cache.
_BATCH_SIZE = 2**16
_FEWEST_VOXELS = 64
# Log-likelihoods are cut off this far below their peak: smaller numbers would be denormal, and slow.
_DEPTH = 60.0
# On two axes, the grid follows a likelihood whose standard deviation is this many steps.
_NARROWEST = 0.45
# The weak prior on flow has a standard deviation of this many times a high flow.
_FLOW_PRIOR_WIDTH = 2.0


class Batch(NamedTuple):
    """Some voxels, in runs that each share a table of model curves."""

    voxels: Array
    runs: list[tuple[int, slice]]

    def project(self, tables: Array, values: Array) -> Array:
        """The inner product of each voxel's values (voxels, timings) with its table (states, timings)."""
        result = np.empty((tables.shape[1], len(values)), dtype=np.float32)
        for table, run in self.runs:
            np.matmul(tables[table], values[run].T, out=result[:, run])
        return result


class Search:
    """The model's curves on a grid, tabulated once for all voxels of one slice delay and rate.

    Parameters
    ----------
    curves : Curves
    points : (int, int), optional
        The number of transit times and of exchange times.

    Attributes
    ----------
    transit, exchange : the grid's axes (s). The second is None where the model has no exchange time.
    shape : the number of points on each; the states run through the exchange times fastest.
    tables, squares : the signal of unit flow and its square, (tables, states, timings).
    """

    def __init__(self, curves: Curves, points: tuple[int, int] | None = None):
        exchanges = isinstance(curves.model, Exchanging)
        points = points or (_POINTS_WITH_EXCHANGE if exchanges else (_TRANSIT_POINTS, 1))
        self.exchange = np.geomspace(*_EXCHANGE_RANGE, points[1]) if exchanges else None
        latest = min(_LATEST_SHARE * curves.model.times.max(), _LATEST_TRANSIT)
        known = curves.transit_time
        self.transit = np.linspace(0, latest, points[0]) if known is None else np.array([known])
        self.shape = (len(self.transit), 1 if self.exchange is None else len(self.exchange))
        self._table_of, kinds = _kinds_of_tissue(curves.tissue)
        self.tables = self._tabulate(curves, kinds)
        self.squares = self.tables**2
        self._most_power = self._resolvable_power() if min(self.shape) > 1 else np.inf

    def _tabulate(self, curves: Curves, kinds: Tissue) -> Array:
        states = self.shape[0] * self.shape[1]
        tables = np.empty((len(kinds.rate), states, curves.ratio.shape[1]), dtype=np.float32)
        step = max(1, _BATCH_SIZE // tables[0].size)
        for start in range(0, len(tables), step):
            members = np.arange(start, min(start + step, len(tables)))
            att = np.tile(np.repeat(self.transit, self.shape[1]), len(members))
            tex = None if self.exchange is None else np.resize(self.exchange, len(att))
            signal = curves.unit_signal(kinds[np.repeat(members, states)], att, tex)
            tables[members] = signal.reshape(len(members), states, -1)
        return tables

    def _resolvable_power(self) -> float:
        """The squared signal-to-noise ratio at which the likelihood would be narrower than the grid can follow."""
        curves = self.tables[len(self.tables) // 2].reshape(*self.shape, -1)[:, self.shape[1] // 2].astype(float)
        directions = divide(curves, np.linalg.norm(curves, axis=1, keepdims=True))
        angle = np.median(np.linalg.norm(np.diff(directions, axis=0), axis=1))
        return float(max(angle * _NARROWEST, 1e-6) ** -2)

    def headroom(self, power: Array) -> Array:
        """By what factor data of this squared signal-to-noise ratio could be more precise, and still be resolved.

        On two axes the likelihood is a slanting ridge. If it is narrower than a step, the best point of the grid may
        lie far along it from the truth, so such data are tempered. One axis has no such limit.
        """
        return self._most_power / np.maximum(power, 1e-12)

    def batch(self, voxels: Array) -> Batch:
        """These voxels as one batch, in the order of their tables."""
        return next(self.batches(voxels, len(voxels)))

    def batches(self, voxels: Array | None = None, size: int | None = None) -> Iterator[Batch]:
        """These voxels, or all, in batches of `size`; by default, of what the cache holds."""
        voxels = np.arange(len(self._table_of)) if voxels is None else voxels
        voxels = voxels[np.argsort(self._table_of[voxels], kind="stable")]
        size = size or batch_size(self.tables.shape[1])
        tables = self._table_of[voxels]
        changes = (np.flatnonzero(np.diff(tables)) + 1).tolist()
        for start in range(0, len(voxels), size):
            end = min(start + size, len(voxels))
            edges = [start, *changes[bisect_right(changes, start) : bisect_left(changes, end)], end]
            runs = [(int(tables[first]), slice(first - start, last - start)) for first, last in pairwise(edges)]
            yield Batch(voxels[start:end], runs)

    def normal_equations(self, curves: Curves, batch: Batch) -> tuple[Array, Array]:
        """Each state's weighted products with the data and with itself, whose ratio is the least-squares flow."""
        precision = curves.precision.take(batch.voxels, axis=0)
        weighted = curves.ratio.take(batch.voxels, axis=0) * precision
        return batch.project(self.tables, weighted), batch.project(self.squares, precision)


def batch_size(states: int) -> int:
    """The number of voxels whose arrays over so many states the cache holds."""
    return max(_BATCH_SIZE // states, _FEWEST_VOXELS)


def _kinds_of_tissue(tissue: Tissue) -> tuple[Array, Tissue]:
    """Number the voxels by their slice delay and rates; and give the mean tissue of each number."""
    key = np.searchsorted(np.unique(tissue.slice_delay), tissue.slice_delay)
    for rate in (tissue.rate, tissue.rate_rf_on, tissue.t2):
        if rate is not None and np.ptp(rate):
            steps = (np.log(rate / rate.min()) / _RATE_STEP).astype(int)
            key = key * (steps.max() + 1) + steps
    kind = (np.cumsum(np.bincount(key) > 0) - 1)[key]
    counts = np.bincount(kind)
    return kind, Tissue(
        rate=np.bincount(kind, tissue.rate) / counts,
        slice_delay=np.bincount(kind, tissue.slice_delay) / counts,
        rate_has_flow=tissue.rate_has_flow,
        rate_rf_on=None if tissue.rate_rf_on is None else np.bincount(kind, tissue.rate_rf_on) / counts,
        t2=None if tissue.t2 is None else np.bincount(kind, tissue.t2) / counts,
    )


def best_flow(match: Array, power: Array, ridge: Array | float) -> Array:
    """The flow that fits each state best, not below 0, under a normal prior whose precision is `ridge`."""
    flow = power + ridge
    np.divide(match, flow, out=flow)
    return np.maximum(flow, 0, out=flow)


def log_likelihood(match: Array, power: Array, ridge: float) -> Array:
    """How much better than no signal each state fits with its best flow, in units of −χ²/2."""
    result = best_flow(match, power, ridge)
    result *= match
    result *= 0.5
    return result


def relative(log_density: Array) -> Array:
    """Turn log-densities (states, voxels), in place, into densities whose peak is 1 in each voxel."""
    log_density -= log_density.max(axis=0)
    np.maximum(log_density, -_DEPTH, out=log_density)
    return np.exp(log_density, out=log_density)


def high_flow(curves: Curves, search: Search, sample: Batch) -> float:
    """The flow that nine voxels in ten stay under, which sets the scale of the priors on flow.

    It is taken at the brain's own transit time: at an earlier one it would be too low, and the priors would pull
    late arrival early.
    """
    match, power = search.normal_equations(curves, sample)
    state = np.argmax(divide(np.maximum(match.sum(axis=1), 0) ** 2, power.sum(axis=1)))
    ratio = curves.ratio[sample.voxels]
    flows = np.sqrt(divide(row_sums(ratio, ratio, curves.precision[sample.voxels]), power[state]))
    return float(np.percentile(flows, 90)) + 1e-9


def flow_ridge(flow: float) -> float:
    """The precision of a weak prior on flow, given a `high_flow`.

    Without it, a vast flow that arrives very late would explain any noise in the last image.
    """
    return (_FLOW_PRIOR_WIDTH * flow) ** -2
