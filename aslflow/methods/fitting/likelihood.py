"""The likelihood of each transit time on a grid, with flow solved in closed form, for all voxels at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aslflow.methods.grid import Array, divide
from aslflow.methods.models.kinetics import KineticModel, Tissue

_GRID_POINTS = 64
_CHUNK = 16384
# Voxels whose rates agree within this share are searched with one table of model curves.
_RATE_STEP = 0.02


@dataclass(frozen=True)
class Curves:
    """ΔM/M0, (voxels, timings); the repeats behind each timing; and the variance of one repeat in each voxel."""

    ratio: Array
    weights: Array
    variance: Array
    model: KineticModel
    tissue: Tissue

    def __getitem__(self, voxels: Array | slice) -> "Curves":
        return replace(self, ratio=self.ratio[voxels], variance=self.variance[voxels], tissue=self.tissue[voxels])

    def transit_grid(self, points: int = _GRID_POINTS) -> Array:
        """The transit times (s) that the timings can tell apart: label must arrive before the last readout."""
        return np.linspace(0, min(0.9 * self.model.times.max(), 4.0), points)

    def tables(self, grid: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of voxels that share their model curves, with those curves: (grid, timings)."""
        tissue = self.tissue
        key = np.unique(tissue.slice_delay, return_inverse=True)[1]
        for rate in (tissue.rate, tissue.rate_rf_on):
            if rate is not None:
                key = key * 2000 + np.round(np.log(rate) / _RATE_STEP).astype(int) + 1000
        order = np.argsort(key, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
            table = tissue[members[:1]].signal(self.model, grid)
            for start in range(0, len(members), _CHUNK):
                yield members[start : start + _CHUNK], table

    def misfit(self, prediction: Array) -> Array:
        """Each voxel's χ² against a prediction."""
        return (self.ratio - prediction) ** 2 @ self.weights / self.variance


def log_likelihood(curves: Curves, grid: Array, flow_scale: float = np.inf) -> Array:
    """How much better than no signal each transit time fits: (voxels, grid), in units of −χ²/2.

    Flows far beyond `flow_scale` are penalised: else a late arrival explains any noise in the last delay.
    """
    result = np.empty((len(curves.ratio), len(grid)), dtype=np.float32)
    for voxels, table in curves.tables(grid):
        sd = np.sqrt(curves.variance[voxels, None])
        match = (curves.ratio[voxels] / sd).astype(np.float32) @ (table * curves.weights).T.astype(np.float32)
        power = (table**2 @ curves.weights).astype(np.float32) + (sd / flow_scale).astype(np.float32) ** 2
        np.maximum(match, 0, out=match)
        result[voxels] = match * match / (2 * power + 1e-30)
    return result


def arterial_likelihood(curves: Curves, grid: Array, flow_scale: float) -> tuple[Array, Array]:
    """Like `log_likelihood`, with arterial blood that arrives no later than the tissue's label.

    Also returns, for each transit time, the arterial arrival (s) that fits best.
    """
    best = np.zeros((len(curves.ratio), len(grid)), dtype=np.float32)
    arrivals = np.zeros_like(best)
    for voxels, table in curves.tables(grid):
        weighted, variance = curves.ratio[voxels] * curves.weights, curves.variance[voxels, None]
        match, power = weighted @ table.T, table**2 @ curves.weights + variance / flow_scale**2
        slice_delay = curves.tissue.slice_delay[voxels[0]]
        for earliest, arrival in _distinct_arrivals(curves.model, slice_delay, grid[-1]):
            artery = curves.model.in_arteries(arrival, slice_delay)
            blood_power, overlap = artery**2 @ curves.weights, table @ (artery * curves.weights)
            blood_match = (weighted @ artery)[:, None]
            flow = np.maximum(divide(match * blood_power - blood_match * overlap, power * blood_power - overlap**2), 0)
            volume = divide(blood_match - flow * overlap, blood_power)
            fit = (flow * match + volume * blood_match) / (2 * variance) * (volume > 0) * (grid >= earliest)
            arrivals[voxels] = np.where(fit > best[voxels], arrival, arrivals[voxels])
            best[voxels] = np.maximum(fit, best[voxels])
    return best, arrivals


def _distinct_arrivals(model: KineticModel, slice_delay: float, latest: float) -> list[tuple[float, float]]:
    """The start and the middle of each span of arrival times that light up the same timings."""
    times = model.times + slice_delay
    edges = np.unique(np.clip(np.r_[0, times, times - model.durations], 0, min(latest, 2.0)).round(3))
    spans = [(start, (start + end) / 2) for start, end in zip(edges, edges[1:])]
    # Blood that is there at the last readout cannot be told from label that stays.
    return [span for span in spans if model.in_arteries(span[1], slice_delay)[np.argmax(times)] == 0]
