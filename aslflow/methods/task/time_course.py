"""The time course of a response: its baseline, its average over the task's cycles, and its timing."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aslflow.methods.grid import Array, divide
from aslflow.methods.task.paradigm import Paradigm

# All these numbers are choices, not taken from a paper.
# Round values (s) for how long flow takes to follow a stimulus, and to return after it.
RESPONSE_LAG = 4.0
_RECOVERY = 10.0
# The response to a brief stimulus is over after this long (s).
_BRIEF_RESPONSE = 20
# A baseline needs this many volumes, and this share of the run.
_LEAST_REST_VOLUMES = 3
_LEAST_REST_SHARE = 0.1
# A Gaussian of this standard deviation (s) keeps one noisy sample from passing for the peak.
_PEAK_SMOOTHING = 0.25
# A response has begun when it reaches this share of its peak.
_ONSET_SHARE = 0.1


class Shape(NamedTuple):
    """A response: onset (10% of the peak), half rise, time to peak, width at half height (s); its peak."""

    onset: float
    half_rise: float
    time_to_peak: float
    width: float
    amplitude: float


def resting_times(times: Array, paradigm: Paradigm) -> Array:
    """Which times show rest: well after any event, or, in a dense design, at least outside one."""
    for recovery in (2 * _RECOVERY, _RECOVERY, RESPONSE_LAG, 0.0):
        rest = ~paradigm.active(times, 0, recovery)
        if rest.sum() >= max(_LEAST_REST_VOLUMES, _LEAST_REST_SHARE * len(times)):
            return rest
    return np.ones(len(times), dtype=bool)


def percent_change(signal: Array, rest: Array) -> Array:
    """The change from the mean at rest, in per cent, along the last axis."""
    level = signal[..., rest].mean(axis=-1, keepdims=True)
    return 100 * divide(signal - level, level)


def average_cycles(signal: Array, times: Array, blocks: Paradigm, longest: float = np.inf) -> tuple[Array, Array]:
    """Average a signal over the events, aligned at their onsets.

    Parameters
    ----------
    signal, times : ndarray of shape (volumes,)
        The time course, and its times (s).
    blocks : Paradigm
        The events to average over.
    longest : float, optional
        How long after an onset (s) the average may reach, as when another stimulus follows.

    Returns
    -------
    lags, values : ndarray
        The times from the onset (s), which start before it, and the mean signal at each.
    """
    onsets = np.sort([event.onset for event in blocks.events])
    duration = np.median([event.duration for event in blocks.events])
    step = np.median(np.diff(times))
    cycle = np.median(np.diff(onsets)) if len(onsets) > 1 else np.inf
    # The window is one cycle, but neither far beyond the return to rest nor too short to hold a brief response.
    after = max(min(cycle, duration + 3 * _RECOVERY), min(duration + _RECOVERY, _BRIEF_RESPONSE))
    after = min(after, max(longest, duration + RESPONSE_LAG))
    lags = step * np.arange(-np.ceil(min(_RECOVERY, after / 4) / step), np.ceil(after / step))
    cycles = np.interp(onsets[:, None] + lags, times, signal, left=np.nan, right=np.nan)
    seen = np.isfinite(cycles).any(axis=0)
    return lags[seen], np.nanmean(cycles[:, seen], axis=0)


def response_shape(lags: Array, change: Array) -> Shape:
    """Measure the timing and the size of a response.

    Parameters
    ----------
    lags : ndarray
        Evenly spaced times from the stimulus's onset (s).
    change : ndarray
        The response, which is 0 at rest and may have either sign.

    Returns
    -------
    Shape
        Its measures; NaN for one that the time course does not reach.
    """
    if not (lags >= 0).any():
        return Shape(*[np.nan] * 5)
    smooth = ndimage.gaussian_filter1d(change, _PEAK_SMOOTHING / np.median(np.diff(lags)), mode="nearest")
    peak = int(np.argmax(np.where(lags >= 0, np.abs(smooth), -1)))
    level = divide(smooth, smooth[peak])
    onset, rise = (_crossing(lags[peak::-1], level[peak::-1], share) for share in (_ONSET_SHARE, 0.5))
    return Shape(onset, rise, lags[peak], _crossing(lags[peak:], level[peak:], 0.5) - rise, smooth[peak])


def _crossing(lags: Array, level: Array, share: float) -> float:
    """When a curve that starts at its peak first falls below a share of it."""
    below = np.flatnonzero(level < share)
    if not len(below) or below[0] == 0:
        return np.nan
    pair = [below[0], below[0] - 1]
    return float(np.interp(share, level[pair], lags[pair]))
