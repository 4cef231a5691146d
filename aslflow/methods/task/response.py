"""Responses read straight from the series, as the papers do: correlation, Kim's rule, cycles and clusters."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, divide, transform_points
from aslflow.methods.subtraction.schemes import pair_volumes, subtract
from aslflow.methods.task.activation import label_coding, relative_change
from aslflow.methods.task.paradigm import Paradigm, flow_times

ACTIVE_CORRELATION = 0.4
# Kim's level for each of the two t-tests.
_RULE_P = 0.1
# How long (s) flow takes to follow a stimulus, and to return after it.
_LAG = 4.0
_RECOVERY = 10.0


class Shape(NamedTuple):
    """A response: onset (10% of the peak), half rise, time to peak, width at half height (s); its peak."""

    onset: float
    half_rise: float
    time_to_peak: float
    width: float
    amplitude: float


def correlation(rows: Array, reference: Array) -> Array:
    """Pearson's r of each row with the reference."""
    centered = (reference - reference.mean()).astype(rows.dtype)
    spread = rows.std(axis=1, dtype=float) * np.sqrt(len(reference)) * np.linalg.norm(centered)
    return divide((rows - rows.mean(axis=1, keepdims=True)) @ centered, spread)


def before_and_after(rows: Array, times: Array, paradigm: Paradigm, condition: str) -> Array:
    """Kim's rule: where the task's signal exceeds both that of the rest before and of the rest after it.

    The values must be independent, as pairwise differences are. Rest between two blocks is split in half.
    """
    blocks = paradigm.only(condition)
    task, rest = blocks.active(times, _LAG), ~paradigm.active(times, 0, 2 * _LAG)
    edges = np.array([(event.onset, event.onset + event.duration) for event in blocks.events])
    distance = np.maximum(edges[:, 0] - times[:, None], times[:, None] - edges[:, 1])
    before = times < edges[distance.argmin(axis=1), 0]
    return _exceeds(rows[:, task], rows[:, rest & before]) & _exceeds(rows[:, task], rows[:, rest & ~before])


def _exceeds(first: Array, second: Array) -> Array:
    sizes = np.array([first.shape[1], second.shape[1]])
    if sizes.min() < 2:
        return np.zeros(len(first), dtype=bool)
    pooled = (sizes[0] * first.var(axis=1) + sizes[1] * second.var(axis=1)) / (sizes.sum() - 2)
    t = divide(first.mean(axis=1) - second.mean(axis=1), np.sqrt(pooled * np.sum(1 / sizes)))
    return t > special.stdtrit(sizes.sum() - 2, 1 - _RULE_P / 2)


class TaskSeries:
    """The `used` volumes of (voxels, volumes), all of one timing, as the papers analyse them."""

    def __init__(self, rows: Array, acquisition: Acquisition, used: Array, paradigm: Paradigm):
        self._rows, self._acquisition, self._paradigm = rows, acquisition, paradigm
        self._flow_times = flow_times(acquisition)
        keep = used[pair_volumes(acquisition)].min(axis=1)
        self._surround = subtract(rows, acquisition, "surround", keep)
        self._pairwise = subtract(rows, acquisition, "pairwise", keep)

    def correlation(self, condition: str) -> Array:
        """Each voxel's r between its differences and the expected response."""
        expected = self._paradigm.only(condition).regressors(self._flow_times[self._surround.volumes])
        return correlation(self._surround.values, expected[:, 0])

    def before_and_after(self, condition: str) -> Array:
        """The voxels that pass Kim's rule."""
        times = self._flow_times[self._pairwise.volumes]
        return before_and_after(self._pairwise.values, times, self._paradigm, condition)

    def cycle_average(self, condition: str, active: Array) -> dict[str, Array]:
        """The mean response of the active voxels: `time` (s), `flow` and, from pairs, `bold` (%)."""
        volumes, blocks = self._surround.volumes, self._paradigm.only(condition)
        times = np.array(self._acquisition.volume_times)[volumes]
        rest = resting_times(times, self._paradigm)
        flow, columns = percent_change(self._surround.values[active].mean(axis=0), rest), {}
        if self._acquisition.has_pairs:
            # Taking ΔM's share out of each volume leaves the image that flow does not reach.
            share = label_coding(self._acquisition)[volumes] * self._surround.values[active].mean(axis=0)
            bold = percent_change(self._rows[active][:, volumes].mean(axis=0) - share, rest)
            flow = 100 * relative_change(flow / 100, 1 + bold / 100)
            columns["bold"] = average_cycles(bold, times, blocks)[1]
        lead = times[0] - self._flow_times[volumes[0]]
        lags, flow = average_cycles(np.interp(times + lead, times, flow), times, blocks)
        return {"time": lags, "flow": flow, **columns}


def resting_times(times: Array, paradigm: Paradigm) -> Array:
    """Which times show rest: well after any event, or, in a dense design, at least outside one."""
    for recovery in (2 * _RECOVERY, _RECOVERY, _LAG, 0.0):
        rest = ~paradigm.active(times, 0, recovery)
        if rest.sum() >= max(3, 0.1 * len(times)):
            return rest
    return np.ones(len(times), dtype=bool)


def percent_change(signal: Array, rest: Array) -> Array:
    """The change from the mean at rest, in per cent, along the last axis."""
    level = signal[..., rest].mean(axis=-1, keepdims=True)
    return 100 * divide(signal - level, level)


def average_cycles(signal: Array, times: Array, blocks: Paradigm, longest: float = np.inf) -> tuple[Array, Array]:
    """The signal around the events' onsets, up to `longest` s, averaged over them: times from the onset, values."""
    onsets = np.sort([event.onset for event in blocks.events])
    duration, step = np.median([event.duration for event in blocks.events]), np.median(np.diff(times))
    cycle = np.median(np.diff(onsets)) if len(onsets) > 1 else np.inf
    after = min(
        max(min(cycle, duration + 3 * _RECOVERY), min(duration + _RECOVERY, 20)),
        max(longest, duration + _LAG),
    )
    lags = step * np.arange(-np.ceil(min(_RECOVERY, after / 4) / step), np.ceil(after / step))
    cycles = np.interp(onsets[:, None] + lags, times, signal, left=np.nan, right=np.nan)
    seen = np.isfinite(cycles).any(axis=0)
    return lags[seen], np.nanmean(cycles[:, seen], axis=0)


def response_shape(lags: Array, change: Array) -> Shape:
    """Measure a response that is 0 at rest. What the series does not show is NaN."""
    if not (lags >= 0).any():
        return Shape(*[np.nan] * 5)
    # A single noisy sample must not pass for the peak: smooth over a quarter of a second.
    smooth = ndimage.gaussian_filter1d(change, 0.25 / np.median(np.diff(lags)), mode="nearest")
    peak = int(np.argmax(np.where(lags >= 0, np.abs(smooth), -1)))
    level = divide(smooth, smooth[peak])
    onset, rise = (_crossing(lags[peak::-1], level[peak::-1], share) for share in (0.1, 0.5))
    return Shape(onset, rise, lags[peak], _crossing(lags[peak:], level[peak:], 0.5) - rise, smooth[peak])


def _crossing(lags: Array, level: Array, share: float) -> float:
    """When a curve that starts at its peak first falls below a share of it."""
    below = np.flatnonzero(level < share)
    if not len(below) or below[0] == 0:
        return np.nan
    pair = [below[0], below[0] - 1]
    return float(np.interp(share, level[pair], lags[pair]))


def find_clusters(statistic: Array, keep: Array, affine: Array, smallest: int = 1) -> list[dict[str, float]]:
    """The connected sets of `keep`, of each sign, largest first: size, peak value and its position (mm)."""
    found = []
    for sign in (1, -1):
        labels, _ = ndimage.label(keep & (sign * statistic > 0))
        sizes = np.bincount(labels.ravel())
        wanted = np.flatnonzero(sizes[1:] >= smallest) + 1
        peaks = ndimage.maximum_position(sign * statistic, labels, wanted) if len(wanted) else []
        for label, peak in zip(wanted, peaks):
            x, y, z = transform_points(affine, np.array(peak)[:, None])[:, 0]
            volume = sizes[label] * abs(np.linalg.det(affine[:3, :3]))
            found.append({"voxels": sizes[label], "volume": volume, "peak_z": statistic[peak], "x": x, "y": y, "z": z})
    return sorted(found, key=lambda cluster: -cluster["voxels"])
