"""Interpolating volumes at points, and resampling them to other grids."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from aslflow.methods.grid import Array, grid_points, inside, is_transposed, translation, unmask, voxel_sizes
from aslflow.threads import thread_map

# A voxel's mean is taken from at most this many points along each axis, which bounds the cost.
_MOST_SUBSAMPLES = 5
# So many points are interpolated at a time, which keeps their working arrays in the processor's cache.
_CHUNK = 2**16
# For higher splines the edge is repeated for this many voxels, as scipy does.
_SPLINE_MARGIN = 12


def sample(volume: Array, voxels: Array, order: int = 1) -> Array:
    """Values at voxel coordinates (3, n). The edges are extended: zeros would ruin the outer slices."""
    return sample_each([volume], voxels, order)[0]


def sample_each(volumes: Sequence[Array] | Array, voxels: Array, order: int = 1) -> Array:
    """`sample` for several volumes on one grid, as (volumes, n)."""
    interpolate, values = _Interpolator(volumes, order), np.empty((len(volumes), voxels.shape[1]), dtype=np.float32)

    def fill(start: int) -> None:
        chunk = slice(start, start + _CHUNK)
        values[:, chunk] = interpolate(voxels[:, chunk])

    thread_map(fill, range(0, voxels.shape[1], _CHUNK))
    return values


class _Interpolator:
    """Gives each volume's values at voxel coordinates (3, n), by splines of an order.

    Orders 0 and 1 are gathers from the flattened volumes, in which a voxel's neighbours lie at fixed offsets. That
    is three times as fast as `ndimage.map_coordinates`, and the volumes share the work of finding the voxels.
    """

    def __init__(self, volumes: Sequence[Array] | Array, order: int):
        self._order = order
        if order > 1:
            padded = [np.pad(volume, _SPLINE_MARGIN, mode="edge") for volume in volumes]
            self._splines = [ndimage.spline_filter(volume, order, mode="nearest") for volume in padded]
        shape = np.array(volumes[0].shape)
        transposed = is_transposed(volumes[0])
        self._flat = [np.ravel(volume, "F" if transposed else "C") for volume in volumes]
        strides = np.cumprod([1, *shape[:2]]) if transposed else np.cumprod([1, *shape[:0:-1]])[::-1]
        self._strides = (strides * (shape > 1)).tolist()
        self._last = (shape - 1).astype(np.float32)[:, None]

    def __call__(self, voxels: Array) -> list[Array]:
        if self._order <= 1:
            return self._linear(voxels) if self._order else self._nearest(voxels)
        options = {"order": self._order, "mode": "nearest", "prefilter": False}
        return [ndimage.map_coordinates(spline, voxels + _SPLINE_MARGIN, **options) for spline in self._splines]

    def _nearest(self, voxels: Array) -> list[Array]:
        index = self._index(self._clipped(voxels + 0.5))
        return [flat.take(index, mode="clip") for flat in self._flat]

    def _linear(self, voxels: Array) -> list[Array]:
        weights = self._clipped(voxels)
        cells = np.floor(weights)
        np.minimum(cells, np.maximum(self._last - 1, 0), out=cells)
        weights -= cells
        index = self._index(cells)
        return [self._blend(flat, index, weights) for flat in self._flat]

    def _clipped(self, voxels: Array) -> Array:
        clipped = voxels.astype(np.float32, order="C")
        return np.clip(clipped, 0, self._last, out=clipped)

    def _index(self, cells: Array) -> Array:
        i, j, k = cells.astype(np.int32)
        return (i * self._strides[0] + j * self._strides[1] + k * self._strides[2]).astype(np.intp)

    def _blend(self, flat: Array, index: Array, weights: Array, axis: int = 0) -> Array:
        """Interpolate along this axis between two results of the axes after it."""
        if axis == 3:
            return flat.take(index, mode="clip").astype(np.float32, copy=False)
        near, far = (self._blend(flat[step:], index, weights, axis + 1) for step in (0, self._strides[axis]))
        far -= near
        far *= weights[axis]
        far += near
        return far


def resample_linearly(volume: Array, to_source: Array, shape: tuple[int, ...], fade: bool = False) -> Array:
    """As `resample`, without a list of all positions, which is large for a T1w. With `fade`, 0 is beyond the edges."""
    if fade:
        volume, to_source = np.pad(volume, 1), translation(np.ones(3)) @ to_source
    interpolate, result = _Interpolator([volume], 1), np.empty(shape, dtype=np.float32)
    first_plane = grid_points((1, *shape[1:]), to_source).astype(np.float32)
    offsets = np.outer(to_source[:3, 0], np.arange(shape[0])).astype(np.float32)
    count = max(_CHUNK // first_plane.shape[1], 1)

    def fill(start: int) -> None:
        planes = slice(start, start + count)
        voxels = offsets[:, planes, None] + first_plane[:, None]
        result[planes] = interpolate(voxels.reshape(3, -1))[0].reshape(-1, *shape[1:])

    thread_map(fill, range(0, shape[0], count))
    return result


def resample(volume: Array, to_source: Array, shape: tuple[int, ...], order: int = 1) -> Array:
    """Sample a volume on another grid; `to_source` maps that grid's voxels to the volume's."""
    return sample(volume, grid_points(shape, to_source), order).reshape(shape[:3])


def average_onto(
    volumes: Sequence[Array] | Array,
    to_source: Array,
    shape: tuple[int, ...],
    order: int = 1,
    within: Array | None = None,
) -> Array:
    """Resample volumes so that each new voxel is the mean over its extent, and fine detail does not alias.

    Parameters
    ----------
    volumes : sequence of ndarray of shape (x, y, z)
        The sources, on one grid.
    to_source : ndarray of shape (4, 4)
        From the new grid's voxels to the sources'.
    shape : tuple of int
        The new grid's shape.
    order : int, default=1
        The order of the spline interpolation.
    within : ndarray of bool, optional
        The voxels of the new grid to compute; by default all.

    Returns
    -------
    ndarray of float32
        The volumes on the new grid, along the last axis; 0 beyond the sources, and outside `within`.
    """
    steps = np.clip(np.round(voxel_sizes(to_source)), 1, _MOST_SUBSAMPLES).astype(int)
    offsets = to_source[:3, :3] @ ((np.indices(steps.tolist()).reshape(3, -1) + 0.5) / steps[:, None] - 0.5)
    centers = grid_points(shape, to_source)
    covered = inside(volumes[0].shape, centers, margin=1.0) & (True if within is None else within.ravel())
    centers = centers.compress(covered, axis=1)
    interpolate = _Interpolator(volumes, order)

    def mean_around(points: Array) -> Array:
        values = np.array(interpolate((offsets[:, :, None] + points[:, None]).reshape(3, -1)))
        return values.reshape(len(volumes), steps.prod(), -1).mean(axis=1, dtype=np.float32)

    parts = np.array_split(centers, 1 + centers.shape[1] * steps.prod() // _CHUNK, axis=1)
    return unmask(np.hstack(thread_map(mean_around, parts)).T, covered.reshape(shape[:3]))


class MaskedSampler:
    """Linear interpolation that does not dilute a map's edge with the zeros outside its mask.

    Call it with a volume to get one value for each point.

    Parameters
    ----------
    mask : ndarray of bool, shape (x, y, z)
        Where the volumes have values.
    voxels : ndarray of shape (3, n)
        The points, in voxel coordinates.

    Attributes
    ----------
    covered : ndarray of bool, shape (n,)
        The points that lie in the mask. The others get 0.
    """

    def __init__(self, mask: Array, voxels: Array):
        self._mask = mask
        weight = np.zeros(voxels.shape[1], dtype=np.float32)
        within = inside(mask.shape, voxels)
        weight[within] = sample(mask.astype(np.float32), voxels[:, within])
        self.covered = weight >= 0.5
        self._voxels = voxels[:, self.covered]
        self._weight = weight[self.covered]

    def __call__(self, volume: Array) -> Array:
        return unmask(sample(np.where(self._mask, volume, 0), self._voxels) / self._weight, self.covered)
