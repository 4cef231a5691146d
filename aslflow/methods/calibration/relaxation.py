"""Relaxation rates from saturation and inversion recovery, for all voxels at once."""

from typing import NamedTuple

import numpy as np

from aslflow.doubts import Doubt
from aslflow.methods.constants import CBF_PER_FLOW, Constants
from aslflow.methods.grid import Array, divide

_RATES = np.geomspace(0.1, 10, 161)
# Two masks of one brain can differ by this share of its voxels: a choice.
_LARGEST_RIM = 0.1


class Recovery(NamedTuple):
    """M(t) = final + (initial − final) · exp(−rate · t), one value a voxel; the rate is in 1/s."""

    rate: Array
    initial: Array
    final: Array


def fit_exponential(rows: Array, times: Array, from_zero: bool = False, rates: Array = _RATES) -> Recovery:
    """Fit (voxels, times) by a search over `rates`; with `from_zero` the signal starts at 0.

    >>> times = np.array([0, 0.5, 1, 2, 4])
    >>> fit_exponential(5 + 3 * np.exp(-1.6 * times[None]), times).rate.round(2)
    array([1.6])
    """

    def shape(rate: Array) -> Array:
        rise = -np.expm1(-rate[:, None] * times)
        return rise if from_zero else rise - rise.mean(axis=1, keepdims=True)

    table = shape(rates)
    rows = rows.astype(float)
    score = (rows @ (table / np.linalg.norm(table, axis=1, keepdims=True)).T) ** 2
    best = np.clip(score.argmax(axis=1), 1, len(rates) - 2)
    left, middle, right = (score[np.arange(len(rows)), best + step] for step in (-1, 0, 1))
    vertex = np.clip(divide(right - left, 2 * (2 * middle - left - right)), -1, 1)
    rate = rates[best] * (rates[1] / rates[0]) ** vertex
    fitted = shape(rate)
    change = np.sum(rows * fitted, axis=1) / np.sum(fitted**2, axis=1)
    initial = rows.mean(axis=1) + change * np.expm1(-rate[:, None] * times).mean(axis=1)
    initial = initial * 0 if from_zero else initial
    return Recovery(rate, initial, initial + change)


def fit_saturation_recovery(rows: Array, times: Array, slice_delay: Array) -> Recovery:
    """Fit M0 · (1 − exp(−R1 · t)), where each voxel was read `slice_delay` (s) later than `times`."""
    result = np.zeros((3, len(rows)))
    for delay in np.unique(slice_delay):
        result[:, slice_delay == delay] = fit_exponential(rows[slice_delay == delay], times + delay, True)
    return Recovery(*result)


def shows_recovery(rows: Array, times: Array) -> bool:
    """Whether the signal grows with time as saturated tissue would, and does not merely drift."""
    mean = rows.mean(axis=0, dtype=float)[None]
    fit = fit_exponential(mean, times, from_zero=True)
    expected = -fit.final * np.expm1(-fit.rate * times)
    return bool(np.ptp(expected) > 0.15 * fit.final[0] and np.abs(expected - mean).max() < 0.06 * fit.final[0])


def as_rates(values: Array, is_t1: bool) -> tuple[Array, bool]:
    """R1 (1/s) from a map of T1 or R1, 0 where it is impossible; and whether the map was in milliseconds."""
    rates = divide(1.0, values) if is_t1 else values
    in_ms = bool((rates > 0).any() and np.median(rates[rates > 0]) < 0.02)
    rates = rates * (1000 if in_ms else 1)
    return np.where((rates > 0.1) & (rates < 10), rates, 0).astype(np.float32), in_ms


class InversionFit(NamedTuple):
    """|relaxed − depth · exp(−rate · TI)| with a selective and a non-selective rate (1/s), for each voxel."""

    relaxed: Array
    depth: Array
    selective: Array
    nonselective: Array
    difference_sd: Array

    def signed(self, times: Array, is_selective: Array) -> Array:
        """The signal before its magnitude is taken, at `times` (voxels, volumes)."""
        rate = np.where(is_selective, self.selective[:, None], self.nonselective[:, None])
        return self.relaxed[:, None] - self.depth[:, None] * np.exp(-rate * times)

    def flow(self, constants: Constants) -> tuple[Array, Array]:
        """CBF by the difference in T1, and its standard deviation (mL/100g/min)."""
        scale = CBF_PER_FLOW * constants.partition_coefficient / (self.nonselective * constants.t1_blood)
        return scale * (self.selective - self.nonselective), scale * self.difference_sd


def is_magnitude(rows: Array) -> bool:
    """Whether data have lost their sign; interpolation leaves a few values just below 0."""
    return bool(np.mean(rows < -0.05 * np.abs(rows).max(axis=1, keepdims=True)) < 0.02)


def fit_inversion_recovery(rows: Array, times: Array, is_selective: Array, slice_delay: Array) -> InversionFit:
    """Fit both FAIR series (voxels, volumes) together, with shared amplitudes. Magnitudes or signed data."""
    magnitude = is_magnitude(rows)
    scale = np.maximum(np.abs(rows).max(axis=1), 1e-30).astype(float)
    data, at = rows / scale[:, None], times + slice_delay[:, None]
    parameters = _coarse_inversion(data, times, magnitude)
    parameters[:, 1] *= np.exp(parameters[:, 2] * slice_delay)
    damping = np.full(len(data), 1e-4)
    residual, jacobian = _inversion_residual(parameters, data, at, is_selective, magnitude)
    for _ in range(15):
        normal = jacobian.transpose(0, 2, 1) @ jacobian + damping[:, None, None] * np.eye(4)
        trial = parameters + np.linalg.solve(normal, jacobian.transpose(0, 2, 1) @ residual[..., None])[..., 0]
        trial[:, 2:] = np.clip(trial[:, 2:], _RATES[0], _RATES[-1])
        new_residual, new_jacobian = _inversion_residual(trial, data, at, is_selective, magnitude)
        better = np.sum(new_residual**2, axis=1) <= np.sum(residual**2, axis=1)
        parameters[better], residual[better] = trial[better], new_residual[better]
        jacobian[better] = new_jacobian[better]
        damping = np.where(better, np.maximum(damping / 5, 1e-10), damping * 10)
    covariance = np.linalg.inv(jacobian.transpose(0, 2, 1) @ jacobian + 1e-10 * np.eye(4))
    spread = covariance[:, 2, 2] + covariance[:, 3, 3] - 2 * covariance[:, 2, 3]
    sd = np.sqrt(np.abs(spread) * np.sum(residual**2, axis=1) / max(len(times) - 4, 1))
    return InversionFit(parameters[:, 0] * scale, parameters[:, 1] * scale, parameters[:, 2], parameters[:, 3], sd)


def _coarse_inversion(data: Array, times: Array, magnitude: bool) -> Array:
    """A start on the right side of the null, where the magnitude has its local minima."""
    rates, depths = (axis.ravel() for axis in np.meshgrid(_RATES[20:-20:3], np.linspace(0, 2.1, 15)))
    table = 1 - depths[:, None] * np.exp(-rates[:, None] * times)
    table = np.abs(table) if magnitude else table
    norms = np.linalg.norm(table, axis=1)
    match = data.astype(np.float32) @ (table / norms[:, None]).T.astype(np.float32)
    best = match.argmax(axis=1)
    relaxed = match.max(axis=1) / norms[best]
    return np.column_stack([relaxed, relaxed * depths[best], rates[best], rates[best]])


def _inversion_residual(
    parameters: Array, data: Array, times: Array, is_selective: Array, magnitude: bool
) -> tuple[Array, Array]:
    relaxed, depth, selective, nonselective = parameters.T[:, :, None]
    decay = np.exp(-np.where(is_selective, selective, nonselective) * times)
    signed = relaxed - depth * decay
    sign = np.where(magnitude & (signed < 0), -1.0, 1.0)
    slope = sign * depth * decay * times
    return data - sign * signed, np.stack([sign, -sign * decay, slope * is_selective, slope * ~is_selective], -1)


def uncovered_doubts(covered: Array, t1: float | None) -> list[Doubt]:
    """The doubt, if any, about the voxels that an R1 map leaves out.

    They get `t1` (s), or with None that of their tissue fractions. One T1 biases all but grey matter, which is a flag
    once it concerns more than the brain's rim.
    """
    if covered.all():
        return []
    cause = (
        f"the R1 map has no value in {np.sum(~covered)} of the brain's {len(covered)} voxels, which get "
        f"{'the T1 of their tissue fractions' if t1 is None else f'a T1 of {t1:g} s'}"
    )
    matters = t1 is not None and np.mean(~covered) > _LARGEST_RIM
    size = "CBF there rests on that T1" + ("" if t1 is None else ", and may be a quarter too low in white matter")
    remedy = "give a map that covers the brain, or one T1 for all with --t1-tissue"
    return [Doubt("model_assumption", cause, remedy, None if matters else 0.0, size)]
