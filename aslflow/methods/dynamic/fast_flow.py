"""What fast series share: their approach to the steady state, and the voxels that follow the stimulus."""

import numpy as np

from aslflow.methods.calibration.relaxation import fit_exponential
from aslflow.methods.dynamic.kernels import LEAST_RATIO
from aslflow.methods.grid import Array
from aslflow.methods.task.paradigm import Paradigm
from aslflow.methods.task.response import ACTIVE_CORRELATION, correlation
from aslflow.methods.task.time_course import resting_times

# All these numbers are choices, not taken from a paper.
# The decay to the steady state is fitted to at least this many volumes, at these rates a volume (r of 0.995 to 0.02).
_FEWEST_VOLUMES = 8
_DECAY_RATES = np.geomspace(0.005, 4, 301)
# It counts if it is this many times the noise and this share of the signal, and is seen for so many time constants.
_DECAY_OVER_NOISE = 10
_DECAY_SHARE = 0.02
_TIME_CONSTANTS_SEEN = 1.5
# The approach has ended when this share of it is left, well below the label's 1% of the signal.
_SETTLED = 1e-4
# A first volume is unsettled if it is brighter than the rest by this many typical steps, and by this share.
_UNSETTLED_STEPS = 6
_UNSETTLED_SHARE = 0.005
# Volumes are averaged to this step (s) before they are correlated with the stimulus at each of these lags (s).
_BIN_SECONDS = 0.5
_LAGS = np.arange(0.0, 6.1, 0.5)
# The best lag has the largest sum of r to this power, which lets the few active voxels outweigh the many others.
_LAG_SCORE_POWER = 4
# In noisy data the threshold falls to this share of the best r, but not below this many standard errors of r.
_SHARE_OF_BEST = 0.5
_BEYOND_CHANCE = 4.5


def expected_ratio(flip_angle: float, repetition_time: float, rate: float) -> float:
    """The share r of its past that the magnetisation keeps at each pulse (degrees, s, 1/s)."""
    return float(max(np.cos(np.radians(flip_angle)), 0) * np.exp(-repetition_time * rate))


def measured_ratio(signal: Array) -> float | None:
    """Measure the lag of fast CASL from the control run's approach to its steady state.

    Parameters
    ----------
    signal : ndarray of shape (volumes,)
        The brain's mean in the run's first volumes, which decays as rⁿ.

    Returns
    -------
    float or None
        The ratio r; None if the run shows no clear decay, as after dummy scans.

    References
    ----------
    Silva and Kim 2003, Concepts in Magnetic Resonance Part A 16A:16-27.
    """
    if len(signal) < _FEWEST_VOLUMES:
        return None
    counts = np.arange(len(signal), dtype=float)
    fit = fit_exponential(signal[None], counts, rates=_DECAY_RATES)
    decay = fit.initial[0] - fit.final[0]
    noise = np.std(signal - fit.final[0] - decay * np.exp(-fit.rate[0] * counts))
    large = decay > max(_DECAY_OVER_NOISE * noise, _DECAY_SHARE * abs(fit.final[0]))
    clear = large and fit.rate[0] * len(signal) > _TIME_CONSTANTS_SEEN
    return float(np.exp(-fit.rate[0])) if clear else None


def settling_volumes(ratio: float, times: Array, paradigm: Paradigm | None) -> int:
    """How many volumes pass until the approach to the steady state has ended.

    They never take in more than two thirds of the time before the first event, or a quarter of the run.
    """
    before = np.sum(times < min(event.onset for event in paradigm.events)) if paradigm else len(times)
    return int(min(np.ceil(np.log(_SETTLED) / np.log(max(ratio, LEAST_RATIO))), 2 * before // 3, len(times) // 4))


def starts_unsettled(signal: Array) -> bool:
    """Whether a run begins with its approach to the steady state, as it does without dummy scans."""
    level = np.median(signal)
    typical_step = np.median(np.abs(np.diff(signal)))
    return bool(signal[0] - level > max(_UNSETTLED_STEPS * typical_step, _UNSETTLED_SHARE * level))


def active_voxels(rows: Array, times: Array, paradigm: Paradigm) -> Array:
    """Find the voxels that follow the stimulus, by cross-correlation with its boxcar.

    A rat answers in a second and a person in five, so no response function is assumed: one lag is chosen for all
    voxels.

    Parameters
    ----------
    rows : ndarray of shape (voxels, volumes)
        The series.
    times : ndarray of shape (volumes,)
        When each volume was read (s).
    paradigm : Paradigm
        The task's events.

    Returns
    -------
    ndarray of bool, shape (voxels,)
        Where the correlation exceeds 0.4; in noisy data, half of the best voxel's, if that is beyond chance.
    """
    size = max(1, round(_BIN_SECONDS / np.median(np.diff(times))))
    rows, times = (_binned(values, size) for values in (rows, times))
    waves = [paradigm.active(times, lag).astype(float) for lag in _LAGS]
    maps = [correlation(rows, wave) for wave in waves]
    r = max(maps, key=lambda values: np.sum(np.maximum(values, 0) ** _LAG_SCORE_POWER))
    return r > min(ACTIVE_CORRELATION, max(_SHARE_OF_BEST * r.max(), _BEYOND_CHANCE / np.sqrt(len(times))))


def _binned(values: Array, size: int) -> Array:
    count = values.shape[-1] // size
    return values[..., : count * size].reshape(*values.shape[:-1], count, size).mean(axis=-1)


def steady_rest(times: Array, paradigm: Paradigm | None, settling: int) -> Array:
    """Which volumes show rest in the steady state."""
    rest = np.zeros(len(times), dtype=bool)
    rest[settling:] = True if paradigm is None else resting_times(times[settling:], paradigm)
    return rest
