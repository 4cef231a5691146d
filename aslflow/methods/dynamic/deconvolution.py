"""Undoing the lag of a flow series, by Tikhonov-regularised deconvolution."""

import numpy as np
from scipy import fft

from aslflow.methods.dynamic.kernels import Kernel
from aslflow.methods.grid import Array

# Values that are transformed at once, which bounds the memory.
_BATCH = 2**17
# The penalty's weights that are tried: six a decade, from next to no smoothing to a nearly straight line.
_PENALTIES = np.geomspace(1e-4, 1e7, 67)


def deconvolve(rows: Array, kernel: Kernel, guide: Array | None = None) -> Array:
    """Remove a kernel's lag from flow series, without a shift in time or a change of any plateau.

    This is Tikhonov regularisation with a penalty on the second difference, whose weight is chosen by marginal
    likelihood. The series are mirrored at their ends, so that these do not ring.

    Parameters
    ----------
    rows : ndarray of shape (voxels, volumes)
        The lagging series, in any units.
    kernel : Kernel
        The lag, on the series' time step: see `Kernel.resampled`.
    guide : ndarray of shape (volumes,), optional
        The series whose noise sets the penalty. Give the one that will be read, such as the mean of the active voxels.
        By default it is the mean of all rows.

    Returns
    -------
    ndarray of float32, shape (voxels, volumes)
        The series without the lag, in the same units.

    Examples
    --------
    >>> kernel = Kernel(np.arange(3.0), np.array([0.6, 0.3, 0.1]))
    >>> lagging = np.convolve(np.repeat([0.0, 10.0], 20), kernel.weights)[:40]
    >>> int(np.argmax(lagging > 7)), int(np.argmax(deconvolve(lagging[None], kernel)[0] > 7))
    (21, 20)
    """
    count = rows.shape[1]
    length = 2 * fft.next_fast_len(count + len(kernel.weights), real=True)
    response = fft.rfft(kernel.weights, length)
    roughness = _curvature_power(np.arange(len(response)), length)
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


def _curvature_power(frequencies: Array, length: int) -> Array:
    """The power response of the second difference, at frequencies in cycles per `length` samples."""
    return (2 * np.sin(np.pi * frequencies / length)) ** 4


def _regularisation(guide: Array, kernel: Kernel) -> float:
    """The penalty of highest marginal likelihood (empirical Bayes), if the guide is smooth flow plus white noise."""
    count = len(guide)
    observed = fft.dct(np.asarray(guide, dtype=float), norm="ortho")[1:] ** 2
    power = np.abs(fft.rfft(kernel.weights[: 2 * count], 2 * count))[1:count] ** 2
    roughness = _curvature_power(np.arange(1, count), 2 * count)
    expected = 1 + power / (_PENALTIES[:, None] * roughness)
    cost = np.mean(np.log(expected), axis=1) + np.log(np.mean(observed / expected, axis=1) + 1e-300)
    return float(_PENALTIES[np.argmin(cost)])
