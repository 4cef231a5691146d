"""Cubic interpolation of volumes, as matrix products and gathers.

They give what `scipy.ndimage` gives with extended edges, faster: a filter along an axis is one product
with a small matrix, and a rigid motion is three passes of one dimension each.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from aslflow.methods.filters import along_axis, separable, single_precision
from aslflow.methods.grid import Array, is_transposed

# A cubic spline reaches this many voxels to either side.
_REACH = 2
# The edge is repeated for this many voxels, over which its pull on a cubic spline falls to 1e-7.
_EXTENSION = 12


@lru_cache(maxsize=128)
def _filter_matrix(size: int, sigma: float, margin: int, interpolating: bool) -> Array:
    """Gaussian smoothing of a line, with `margin` more voxels at both ends; then any prefilter of cubic splines."""
    matrix = np.eye(size)
    if sigma > 0:
        matrix = ndimage.gaussian_filter1d(matrix, sigma, axis=0, mode="nearest", truncate=3)
    matrix = np.pad(matrix, [(_EXTENSION, _EXTENSION), (0, 0)], mode="edge")
    if interpolating:
        matrix = ndimage.spline_filter1d(matrix, axis=0)
    return single_precision(matrix[_EXTENSION - margin : _EXTENSION + size + margin])


class Spline:
    """A volume as a B-spline, to be sampled at any points. Beyond the grid it keeps the values of its faces.

    Parameters
    ----------
    volume : array
        Three-dimensional.
    sigma : array or float
        Gaussian smoothing to apply first (voxels).
    order : {2, 3}
        Quadratic or cubic.
    interpolating : bool
        Whether the (cubic) spline passes through the voxels' values. If not, it blurs a little, but alike at every
        position; linear interpolation blurs most between voxels, which pulls a registration to whole voxels.
    """

    def __init__(self, volume: Array, sigma: Array | float = 0.0, order: int = 3, interpolating: bool = True):
        sigmas = np.broadcast_to(sigma, 3).tolist()
        matrices = [_filter_matrix(size, width, _REACH, interpolating) for size, width in zip(volume.shape, sigmas)]
        self._coefficients = separable(matrices, volume)
        self._order = order
        self._last = np.array(volume.shape)[:, None] - 1

    def __call__(self, voxels: Array) -> Array:
        """The values at voxel coordinates of shape (3, n)."""
        places = np.clip(voxels, 0, self._last) + _REACH
        return ndimage.map_coordinates(self._coefficients, places, float, self._order, prefilter=False)

    def on_grid(self, slope_along: int | None = None) -> Array:
        """The values at all voxels; or their slopes along an axis (per voxel), by differences over half a voxel."""
        sizes = (self._last[:, 0] + 1).tolist()
        matrices = [_sampling_matrix(size, self._order, 0.0) for size in sizes]
        if slope_along is not None:
            ahead, behind = (_sampling_matrix(sizes[slope_along], self._order, step) for step in (0.25, -0.25))
            matrices[slope_along] = 2 * (ahead - behind)
        return separable(matrices, self._coefficients)


@lru_cache(maxsize=64)
def _sampling_matrix(size: int, order: int, shift: float) -> Array:
    """From a line's coefficients to its spline's values, `shift` voxels from each centre."""
    places = [np.clip(np.arange(size) + shift, 0, size - 1) + _REACH]
    columns = [
        ndimage.map_coordinates(unit, places, order=order, prefilter=False) for unit in np.eye(size + 2 * _REACH)
    ]
    return single_precision(np.column_stack(columns))


def move_volume(volume: Array, matrix: Array) -> Array:
    """Resample a volume on its own grid by cubic splines, once along each axis (Catmull and Smith 1980).

    Parameters
    ----------
    volume : array
        Three-dimensional.
    matrix : array of shape (4, 4)
        From the result's voxels to the volume's. It must turn by well under 45°, as a head in a coil does.

    Returns
    -------
    array
        In single precision, with the edges extended.
    """
    if is_transposed(volume):
        reverse = [2, 1, 0, 3]
        return move_volume(volume.T, matrix[np.ix_(reverse, reverse)]).T
    moved = np.ascontiguousarray(volume, dtype=np.float32)
    for axis in (2, 1, 0):
        # In this pass, the axes that are still to be done have the source's coordinates.
        to_pass = np.vstack([matrix[:axis], np.eye(4)[axis:]])
        moved = _shift_lines(moved, axis, matrix[axis] @ np.linalg.inv(to_pass))
    return moved


@lru_cache(maxsize=64)
def _curvature_matrix(size: int) -> Array:
    """From a line's values to a sixth of the second derivative of its cubic spline."""
    return single_precision(np.diff(_filter_matrix(size, 0.0, 1, True).astype(float), 2, axis=0) / 6)


def _shift_lines(volume: Array, axis: int, row: Array) -> Array:
    """Sample each line along an axis at the positions `row` · (i, j, k, 1)."""
    size = volume.shape[axis]
    if size == 1:
        return volume
    i, j, k = (np.float32(slope) * np.arange(count, dtype=np.float32) for slope, count in zip(row, volume.shape))
    place = (i + np.float32(row[3]))[:, None, None] + (j[:, None] + k)
    np.clip(place, 0, size - 1, out=place)
    cell = np.minimum(np.floor(place), size - 2)
    place -= cell
    stride = volume.strides[axis] // volume.itemsize
    index = cell.astype(np.int32)
    index *= stride
    index += _line_starts(volume.shape, axis)
    index = index.astype(np.intp)
    values, bends = volume.ravel(), along_axis(_curvature_matrix(size), volume, axis).ravel()
    left, right = values.take(index), values[stride:].take(index)
    bend_left, bend_right = bends.take(index), bends[stride:].take(index)
    # left + t·(right − left + (t − 1)·((2 − t)·bend_left + (1 + t)·bend_right)), without temporary arrays.
    result = bend_right - bend_left
    result *= place
    result += bend_left
    result += bend_left
    result += bend_right
    result *= np.subtract(place, 1, out=cell)
    result += right
    result -= left
    result *= place
    result += left
    return result


def _line_starts(shape: tuple[int, ...], axis: int) -> Array:
    """The flat index at which each line along an axis starts, to be broadcast over the volume."""
    lines = tuple(1 if other == axis else size for other, size in enumerate(shape))
    i, j, k = np.indices(lines, np.int32, sparse=True)
    return (i * shape[1] + j) * shape[2] + k


def covered(shape: tuple[int, ...], to_source: Array, source_shape: tuple[int, ...], margin: float = 1.0) -> Array:
    """Which voxels of a grid lie within `margin` voxels of the outermost centres of another."""
    i, j, k = np.indices(shape[:3], dtype=np.float32, sparse=True)
    within = np.ones(shape[:3], dtype=bool)
    for row, size in zip(to_source[:3].tolist(), source_shape):
        from_middle = (row[0] * i + row[1] * j) + (row[2] * k + row[3] - (size - 1) / 2)
        within &= np.abs(from_middle) <= (size - 1) / 2 + margin + 1e-3
    return within
