"""Smoothing, as a product with a small matrix along each axis. That gives what `scipy.ndimage` gives, faster."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage

from aslflow.methods.grid import Array, bounding_box, divide, is_transposed, unmask

# A Gaussian's full width at half maximum over its standard deviation: √(8·ln 2).
FWHM_PER_SIGMA = 2.3548
# A matrix grows with the square of its axis, so a volume with a longer one than this is left to scipy.
_LONGEST_AXIS = 1024


def along_axis(matrix: Array, volume: Array, axis: int) -> Array:
    """Multiply each line of a volume along an axis by a matrix of shape (new length, old length)."""
    if axis == 0:
        return (matrix @ volume.reshape(len(volume), -1)).reshape(-1, *volume.shape[1:])
    if axis == 1:
        return matrix @ volume
    return (volume.reshape(-1, volume.shape[2]) @ matrix.T).reshape(*volume.shape[:2], -1)


def separable(matrices: Sequence[Array | None], volume: Array) -> Array:
    """Apply a matrix along each of a volume's three axes that has one, in single precision."""
    if is_transposed(volume):
        return separable(matrices[::-1], volume.T).T
    volume = np.ascontiguousarray(volume, dtype=np.float32)
    passes = [(axis, matrix) for axis, matrix in enumerate(matrices) if matrix is not None]
    # Axes that shrink go first, and those that grow last, which keeps the volume small for longest.
    for axis, matrix in sorted(passes, key=lambda each: each[1].shape[0] / each[1].shape[1]):
        volume = along_axis(matrix, volume, axis)
    return volume if passes else volume.copy()


def single_precision(matrix: Array) -> Array:
    """A matrix as float32, without the tiny entries whose products underflow, which is very slow."""
    return np.where(np.abs(matrix) < 1e-9, 0, matrix).astype(np.float32)


@lru_cache(maxsize=128)
def _gaussian_matrix(size: int, sigma: float, mode: str, truncate: float) -> Array | None:
    if sigma <= 0:
        return None
    return single_precision(ndimage.gaussian_filter1d(np.eye(size), sigma, axis=0, mode=mode, truncate=truncate))


def smooth(volume: Array, sigma: Array | float, mode: str = "nearest", truncate: float = 4.0) -> Array:
    """Gaussian smoothing of a finite volume by `sigma` voxels, in single precision. The options are scipy's."""
    if max(volume.shape) > _LONGEST_AXIS:
        return ndimage.gaussian_filter(volume.astype(np.float32), sigma, mode=mode, truncate=truncate)
    lines = zip(volume.shape, np.broadcast_to(sigma, 3).tolist())
    return separable([_gaussian_matrix(size, width, mode, truncate) for size, width in lines], volume)


def smooth_within(image: Array, mask: Array, sigma: Array | float) -> Array:
    """Gaussian smoothing (`sigma` in voxels) by normalised convolution: nothing comes in from outside the mask."""
    return divide(smooth(np.where(mask, image, 0), sigma, "constant"), smooth(mask, sigma, "constant"))


def smooth_rows(rows: Array, mask: Array, sigma: Array | float) -> Array:
    """Smooth each column of one-row-a-voxel data within the mask (`sigma` in voxels)."""
    box = mask[bounding_box(mask)]
    weight = smooth(box, sigma, "constant")[box]
    smoothed = np.empty(rows.shape, dtype=np.float32)
    for column in range(rows.shape[1]):
        smoothed[:, column] = smooth(unmask(rows[:, column].astype(np.float32), box), sigma, "constant")[box] / weight
    return smoothed
