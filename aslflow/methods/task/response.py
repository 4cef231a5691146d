"""Responses read straight from the series, as the papers do: correlation, Kim's rule and clusters."""

import numpy as np
from scipy import ndimage, special

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, divide, transform_points
from aslflow.methods.subtraction.schemes import pair_volumes, subtract
from aslflow.methods.task.activation import relative_change
from aslflow.methods.task.design import label_coding
from aslflow.methods.task.paradigm import Paradigm, flow_times
from aslflow.methods.task.time_course import RESPONSE_LAG, average_cycles, percent_change, resting_times

# The correlation above which Wong 1997 (Fig. 12) shows a voxel as active.
ACTIVE_CORRELATION = 0.4
# The level of each of the two t-tests in Kim 1995. It is taken as two-sided.
_RULE_P = 0.1


def correlation(rows: Array, reference: Array) -> Array:
    """Pearson's r of each row with the reference."""
    centered = (reference - reference.mean()).astype(rows.dtype)
    spread = rows.std(axis=1, dtype=float) * np.sqrt(len(reference)) * np.linalg.norm(centered)
    return divide((rows - rows.mean(axis=1, keepdims=True)) @ centered, spread)


def before_and_after(rows: Array, times: Array, paradigm: Paradigm, condition: str) -> Array:
    """Apply Kim's rule: the signal in the task must exceed both that of the rest before and of the rest after.

    Rest between two blocks is split in half. Kim tests adjacent differences, which share their images; a t-test needs
    independent values, so these are pairwise differences.

    Parameters
    ----------
    rows : ndarray of shape (voxels, differences)
        Pairwise differences.
    times : ndarray of shape (differences,)
        When each sampled the flow (s).
    paradigm : Paradigm
        The task's events.
    condition : str
        The condition to test.

    Returns
    -------
    ndarray of bool, shape (voxels,)
        Where both t-tests pass.

    References
    ----------
    Kim 1995, Magnetic Resonance in Medicine 34:293-301.
    """
    blocks = paradigm.only(condition)
    task = blocks.active(times, RESPONSE_LAG)
    rest = ~paradigm.active(times, 0, 2 * RESPONSE_LAG)
    edges = np.array([(event.onset, event.onset + event.duration) for event in blocks.events])
    distance = np.maximum(edges[:, 0] - times[:, None], times[:, None] - edges[:, 1])
    before = times < edges[distance.argmin(axis=1), 0]
    return _exceeds(rows[:, task], rows[:, rest & before]) & _exceeds(rows[:, task], rows[:, rest & ~before])


def _exceeds(first: Array, second: Array) -> Array:
    """Where the first sample's mean is the larger, by Student's two-sample t-test."""
    sizes = np.array([first.shape[1], second.shape[1]])
    if sizes.min() < 2:
        return np.zeros(len(first), dtype=bool)
    pooled = (sizes[0] * first.var(axis=1) + sizes[1] * second.var(axis=1)) / (sizes.sum() - 2)
    t = divide(first.mean(axis=1) - second.mean(axis=1), np.sqrt(pooled * np.sum(1 / sizes)))
    return t > special.stdtrit(sizes.sum() - 2, 1 - _RULE_P / 2)


class TaskSeries:
    """The subtracted series of a task, for the analyses that the papers use in place of a linear model.

    Parameters
    ----------
    rows : ndarray of shape (voxels, volumes)
        The series.
    acquisition : Acquisition
        What each volume is, and its timing.
    used : ndarray of bool, shape (volumes,)
        The volumes to use, all of one timing.
    paradigm : Paradigm
        The task's events.
    """

    def __init__(self, rows: Array, acquisition: Acquisition, used: Array, paradigm: Paradigm):
        self._rows = rows
        self._acquisition = acquisition
        self._paradigm = paradigm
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
        volumes = self._surround.volumes
        blocks = self._paradigm.only(condition)
        times = np.array(self._acquisition.volume_times)[volumes]
        rest = resting_times(times, self._paradigm)
        difference = self._surround.values[active].mean(axis=0)
        flow = percent_change(difference, rest)
        columns = {}
        if self._acquisition.has_pairs:
            # Taking ΔM's share out of each volume leaves the image that flow does not reach.
            share = label_coding(self._acquisition)[volumes] * difference
            bold = percent_change(self._rows[active][:, volumes].mean(axis=0) - share, rest)
            flow = 100 * relative_change(flow / 100, 1 + bold / 100)
            columns["bold"] = average_cycles(bold, times, blocks)[1]
        lead = times[0] - self._flow_times[volumes[0]]
        lags, flow = average_cycles(np.interp(times + lead, times, flow), times, blocks)
        return {"time": lags, "flow": flow, **columns}


def find_clusters(statistic: Array, keep: Array, affine: Array, smallest: int = 1) -> list[dict[str, float]]:
    """List the face-connected clusters of a thresholded map, the positive and the negative apart.

    Parameters
    ----------
    statistic : ndarray of shape (x, y, z)
        The z map.
    keep : ndarray of bool, shape (x, y, z)
        The voxels that pass the threshold.
    affine : ndarray of shape (4, 4)
        From voxels to mm.
    smallest : int, default=1
        The fewest voxels that a listed cluster has.

    Returns
    -------
    list of dict
        Largest first: `voxels`, `volume` (mm³), `peak_z`, and the peak's `x`, `y` and `z` (mm).
    """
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
