"""Undoing the lag of a flow series, and the kernels that describe it. A kernel's weights sum to 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from aslflow.methods.grid import Array, divide

_BATCH = 2**17


class Kernel(NamedTuple):
    """Weights at evenly spaced times (s), from 0."""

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
    """A general transfer function from those of several runs or animals, on the finest of their steps."""
    step = min(kernel.times[1] - kernel.times[0] for kernel in kernels)
    weights = [kernel.resampled(step).weights for kernel in kernels]
    length = max(map(len, weights))
    return Kernel(step * np.arange(length), np.mean([np.pad(w, (0, length - len(w))) for w in weights], axis=0))


def exponential_kernel(ratio: float, step: float) -> Kernel:
    """The lag (1 − r)·rⁿ of a steady state that keeps the share r of itself at each step (s)."""
    counts = np.arange(int(np.log(1e-5) / np.log(max(ratio, 1e-3))) + 2)
    return Kernel(step * counts, ratio**counts / np.sum(ratio**counts))


def gamma_kernel(shape: float, scale: float, step: float) -> Kernel:
    """The gamma variate t^(shape − 1)·exp(−t/scale), integrated over each step (s)."""
    times = step * np.arange(int(special.gammaincinv(shape, 1 - 1e-4) * scale / step) + 3)
    area = special.gammainc(shape, (times + step / 2) / scale)
    return Kernel(times, np.diff(area, prepend=0) / area[-1])


def convolve(signal: Array, kernel: Kernel) -> Array:
    """The lagging copy of a signal that was steady before its first sample."""
    lead = np.full(len(kernel.weights) - 1, signal[: max(1, len(signal) // 50)].mean())
    return np.convolve(np.r_[lead, signal], kernel.weights, mode="valid")


def fit_gamma_kernel(true: Array, lagging: Array, step: float) -> tuple[Kernel, float]:
    """The gamma variate that turns one series into the shape of the other; and the correlation it reaches."""
    from scipy.optimize import minimize

    def kernel(logs: Array) -> Kernel:
        shape, mean = np.exp(logs)
        return gamma_kernel(shape, mean / shape, step)

    def mismatch(logs: Array) -> float:
        return -float(np.corrcoef(convolve(true, kernel(logs)), lagging)[0, 1])

    bounds = np.log([(1.0, 12.0), (0.05, 20.0)])
    starts = [np.log([shape, mean]) for shape in (1.2, 2.5, 6) for mean in np.geomspace(0.1, 15, 14)]
    best = minimize(mismatch, min(starts, key=mismatch), method="Nelder-Mead", bounds=bounds, tol=1e-6)
    return kernel(best.x), -float(best.fun)


def at_volume_times(values: Array, sample_times: Array, times: Array) -> Array:
    """A recording averaged over each volume's share of time (s), so that its noise does not alias."""
    step = np.median(np.diff(times))
    area = np.r_[0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(sample_times))]
    begin, end = (np.clip(times + side * step / 2, sample_times[0], sample_times[-1]) for side in (-1, 1))
    mean = divide(np.interp(end, sample_times, area) - np.interp(begin, sample_times, area), end - begin)
    return np.where(end > begin, mean, np.interp(times, sample_times, values))


def deconvolve(rows: Array, kernel: Kernel, guide: Array | None = None) -> Array:
    """Remove the kernel's lag from (voxels, volumes), without a shift in time or a change of any plateau.

    Fast changes are damped as far as the noise in `guide` demands: the series that will be read, such as
    the mean of the active voxels, and by default the mean of all. The ends are mirrored, so they do not ring.
    """
    count = rows.shape[1]
    length = 2 * fft.next_fast_len(count + len(kernel.weights), real=True)
    response = fft.rfft(kernel.weights, length)
    roughness = (2 * np.sin(np.pi * np.arange(len(response)) / length)) ** 4
    power = np.abs(response) ** 2
    weight = _regularisation(rows.mean(axis=0) if guide is None else guide, kernel)
    inverse = np.conj(response) / (power + weight * roughness + 1e-12)
    result = np.empty_like(rows, dtype=np.float32)
    step = max(1, _BATCH // count)
    for start in range(0, len(rows), step):
        mirrored = np.pad(rows[start : start + step], ((0, 0), (0, length // 2 - count)), mode="symmetric")
        spectrum = fft.rfft(np.hstack([mirrored, mirrored[:, ::-1]]), axis=1)
        result[start : start + step] = fft.irfft(spectrum * inverse.astype(spectrum.dtype), axis=1)[:, :count]
    return result


def _regularisation(guide: Array, kernel: Kernel) -> float:
    """The penalty on curvature under which the guide, as smooth flow plus white noise, is most likely."""
    count = len(guide)
    observed = fft.dct(np.asarray(guide, dtype=float), norm="ortho")[1:] ** 2
    power = np.abs(fft.rfft(kernel.weights[: 2 * count], 2 * count))[1:count] ** 2
    roughness = (2 * np.sin(np.pi * np.arange(1, count) / (2 * count))) ** 4
    weights = np.geomspace(1e-4, 1e7, 67)
    expected = 1 + power / (weights[:, None] * roughness)
    cost = np.mean(np.log(expected), axis=1) + np.log(np.mean(observed / expected, axis=1) + 1e-300)
    return float(weights[np.argmin(cost)])
