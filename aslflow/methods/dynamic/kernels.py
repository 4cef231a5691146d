"""The kernels that describe the lag of a flow series, and their fit to a recording of the true flow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from aslflow.methods.grid import Array, divide

# All these numbers are choices, not taken from a paper.
# A smaller decay ratio means no lag at all; the floor keeps its logarithm finite.
LEAST_RATIO = 1e-3
# A kernel ends where this share of its area is left.
_EXPONENTIAL_TAIL = 1e-5
_GAMMA_TAIL = 1e-4
# Before it began, a signal is taken to have been at the mean of its first samples: one in this many.
_LEAD_ONE_IN = 50
# The gamma variates that are searched: from an exponential to nearly a Gaussian, with any plausible mean lag (s).
_SHAPE_RANGE = (1.0, 12.0)
_MEAN_LAG_RANGE = (0.05, 20.0)
# A periodic stimulus gives the fit local minima, so it starts from the best point of this grid.
_STARTING_SHAPES = (1.2, 2.5, 6)
_STARTING_LAGS = np.geomspace(0.1, 15, 14)


class Kernel(NamedTuple):
    """The lag of a flow series: the impulse response with which the true flow is convolved.

    Parameters
    ----------
    times : ndarray
        Evenly spaced times (s), from 0.
    weights : ndarray
        The weight at each time. The weights sum to 1.

    Examples
    --------
    >>> Kernel(np.array([0.0, 1.0]), np.array([0.5, 0.5])).resampled(0.5).weights.tolist()
    [0.375, 0.25, 0.25, 0.125]
    """

    times: Array
    weights: Array

    def resampled(self, step: float) -> "Kernel":
        """The same lag on another time step (s), with unit area."""
        own = self.times[1] - self.times[0] if len(self.times) > 1 else step
        edges = np.r_[self.times - own / 2, self.times[-1] + own / 2]
        times = step * np.arange(int(np.ceil(edges[-1] / step + 0.5 - 1e-6)))
        area = np.interp(times + step / 2, edges, np.r_[0, np.cumsum(self.weights)])
        return Kernel(times, np.diff(area, prepend=0) / area[-1])


def average_kernels(kernels: Sequence[Kernel]) -> Kernel:
    """Make a general transfer function from those of several runs or animals.

    Parameters
    ----------
    kernels : sequence of Kernel
        They may differ in length and in time step.

    Returns
    -------
    Kernel
        Their mean, on the finest of their steps.

    References
    ----------
    Kida et al. 2004, Journal of Cerebral Blood Flow and Metabolism 24:1369-1381.
    """
    step = min(kernel.times[1] - kernel.times[0] for kernel in kernels)
    weights = [kernel.resampled(step).weights for kernel in kernels]
    length = max(map(len, weights))
    return Kernel(step * np.arange(length), np.mean([np.pad(w, (0, length - len(w))) for w in weights], axis=0))


def exponential_kernel(ratio: float, step: float) -> Kernel:
    """The lag (1 − r)·rⁿ of a steady state that keeps the share r of itself at each step (s)."""
    counts = np.arange(int(np.log(_EXPONENTIAL_TAIL) / np.log(max(ratio, LEAST_RATIO))) + 2)
    return Kernel(step * counts, ratio**counts / np.sum(ratio**counts))


def gamma_kernel(shape: float, scale: float, step: float) -> Kernel:
    """The gamma variate t^(shape − 1)·exp(−t/scale), integrated over each step (s)."""
    times = step * np.arange(int(special.gammaincinv(shape, 1 - _GAMMA_TAIL) * scale / step) + 3)
    area = special.gammainc(shape, (times + step / 2) / scale)
    return Kernel(times, np.diff(area, prepend=0) / area[-1])


def convolve(signal: Array, kernel: Kernel) -> Array:
    """The lagging copy of a signal that was steady before its first sample."""
    lead = np.full(len(kernel.weights) - 1, signal[: max(1, len(signal) // _LEAD_ONE_IN)].mean())
    return np.convolve(np.r_[lead, signal], kernel.weights, mode="valid")


def fit_gamma_kernel(true: Array, lagging: Array, step: float) -> tuple[Kernel, float]:
    """Fit the gamma variate that, convolved with one series, correlates best with another.

    Parameters
    ----------
    true : ndarray of shape (volumes,)
        The flow without lag, in any units, such as a laser-Doppler recording.
    lagging : ndarray of shape (volumes,)
        The flow that MRI measured.
    step : float
        The time between volumes (s).

    Returns
    -------
    kernel : Kernel
        The transfer function.
    correlation : float
        Pearson's r between the convolved and the lagging series.

    References
    ----------
    Kida et al. 2004, Journal of Cerebral Blood Flow and Metabolism 24:1369-1381.
    """
    from scipy.optimize import minimize

    def kernel(logs: Array) -> Kernel:
        shape, mean = np.exp(logs)
        return gamma_kernel(shape, mean / shape, step)

    def mismatch(logs: Array) -> float:
        return -float(np.corrcoef(convolve(true, kernel(logs)), lagging)[0, 1])

    bounds = np.log([_SHAPE_RANGE, _MEAN_LAG_RANGE])
    starts = [np.log([shape, mean]) for shape in _STARTING_SHAPES for mean in _STARTING_LAGS]
    best = minimize(mismatch, min(starts, key=mismatch), method="Nelder-Mead", bounds=bounds, tol=1e-6)
    return kernel(best.x), -float(best.fun)


def at_volume_times(values: Array, sample_times: Array, times: Array) -> Array:
    """A recording averaged over each volume's share of time (s), so that its noise does not alias."""
    step = np.median(np.diff(times))
    area = np.r_[0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(sample_times))]
    begin, end = (np.clip(times + side * step / 2, sample_times[0], sample_times[-1]) for side in (-1, 1))
    mean = divide(np.interp(end, sample_times, area) - np.interp(begin, sample_times, area), end - begin)
    return np.where(end > begin, mean, np.interp(times, sample_times, values))
