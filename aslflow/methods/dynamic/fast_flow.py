"""Flow at the pace of the images: fast CASL (Silva 2003) and two flip angles (Kida 2004)."""

import numpy as np

from aslflow.methods.calibration.relaxation import fit_exponential
from aslflow.methods.constants import CBF_PER_FLOW
from aslflow.methods.grid import Array, divide
from aslflow.methods.task.paradigm import Paradigm
from aslflow.methods.task.response import ACTIVE_CORRELATION, correlation, resting_times

_LAGS = np.arange(0.0, 6.1, 0.5)


def expected_ratio(flip_angle: float, repetition_time: float, rate: float) -> float:
    """The share r of its past that the magnetisation keeps at each pulse (degrees, s, 1/s)."""
    return float(max(np.cos(np.radians(flip_angle)), 0) * np.exp(-repetition_time * rate))


def measured_ratio(signal: Array) -> float | None:
    """r from a run's first volumes, which approach the steady state as rⁿ; None if they are there already."""
    if len(signal) < 8:
        return None
    counts = np.arange(len(signal), dtype=float)
    fit = fit_exponential(signal[None], counts, rates=np.geomspace(0.005, 4, 301))
    decay = fit.initial[0] - fit.final[0]
    noise = np.std(signal - fit.final[0] - decay * np.exp(-fit.rate[0] * counts))
    clear = decay > max(10 * noise, 0.02 * abs(fit.final[0])) and fit.rate[0] * len(signal) > 1.5
    return float(np.exp(-fit.rate[0])) if clear else None


def settling_volumes(ratio: float, times: Array, paradigm: Paradigm | None) -> int:
    """How many volumes pass until the approach to the steady state is down to 1e-4, well below the label.

    They never take in more than two thirds of the time before the first event, or a quarter of the run.
    """
    before = np.sum(times < min(event.onset for event in paradigm.events)) if paradigm else len(times)
    return int(min(np.ceil(np.log(1e-4) / np.log(max(ratio, 1e-3))), 2 * before // 3, len(times) // 4))


def starts_unsettled(signal: Array) -> bool:
    """Whether a run begins with its approach to the steady state, as it does without dummy scans."""
    return bool(signal[0] - np.median(signal) > max(6 * np.median(np.abs(np.diff(signal))), 0.005 * np.median(signal)))


def active_voxels(rows: Array, times: Array, paradigm: Paradigm) -> tuple[Array, Array]:
    """The voxels that follow the stimulus, and each voxel's correlation with it, at the lag that fits best.

    A rat answers in a second and a person in five, so no response function is assumed. Volumes are
    averaged to half a second; a correlation counts above 0.4, or from half the best if that is beyond chance.
    """
    size = max(1, round(0.5 / np.median(np.diff(times))))
    rows, times = (_binned(values, size) for values in (rows, times))
    waves = [paradigm.active(times, lag).astype(float) for lag in _LAGS]
    maps = [correlation(rows, wave) for wave in waves]
    r = max(maps, key=lambda values: np.sum(np.maximum(values, 0) ** 4))
    return r > min(ACTIVE_CORRELATION, max(0.5 * r.max(), 4.5 / np.sqrt(len(times)))), r


def _binned(values: Array, size: int) -> Array:
    count = values.shape[-1] // size
    return values[..., : count * size].reshape(*values.shape[:-1], count, size).mean(axis=-1)


def steady_rest(times: Array, paradigm: Paradigm | None, settling: int) -> Array:
    """Which volumes show rest in the steady state."""
    rest = np.zeros(len(times), dtype=bool)
    rest[settling:] = True if paradigm is None else resting_times(times[settling:], paradigm)
    return rest


def rate_change(
    low: Array, high: Array, flip_angles: tuple[float, float], repetition_time: float, t1: Array | float
) -> Array:
    """The change of R1 (1/s) from fractional signal changes at a low and a high flip angle (degrees).

    >>> rate_change(np.array(0.013), np.array(0.022), (19, 59), 0.5, 1.8).round(6)
    np.float64(0.009483)
    """
    cos_low, cos_high = (float(value) for value in np.cos(np.radians(flip_angles)))
    resting = np.exp(-repetition_time / t1)
    ratio = divide(1 + high, 1 + low) * (1 - resting * cos_low) / (1 - resting * cos_high)
    changed = divide(1 - ratio, cos_low - ratio * cos_high)
    return -np.log(np.maximum(changed / resting, 1e-3)) / repetition_time


def flow_change(change_of_rate: Array, partition_coefficient: float) -> Array:
    """The change of CBF (mL/100g/min) that causes a change of R1 (1/s)."""
    return CBF_PER_FLOW * partition_coefficient * change_of_rate
