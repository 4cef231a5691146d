"""Voxel grids: sizes, smoothing, neighbourhoods and resampling."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from aslflow.threads import thread_map

Array = NDArray[Any]

# A Gaussian's full width at half maximum over its standard deviation: √(8·ln 2).
FWHM_PER_SIGMA = 2.3548
# A newborn's brain is longer than this (mm); a rodent's or a small monkey's is shorter.
SMALLEST_HUMAN_BRAIN = 85.0
# The numbers below are choices. An image with fewer slices than this is a thin slab.
_SLAB_SLICES = 5
# Voxel edges within this share of each other count as equal, and the most vertical is then taken.
_VERTICAL_PREFERENCE = 0.1
# Affines agree within this share of a voxel, plus this share of each entry: headers store them in single precision.
_GRID_TOLERANCE = 1e-3
_GRID_RELATIVE_TOLERANCE = 1e-4
# A voxel's mean is taken from at most this many points along each axis, which bounds the cost.
_MOST_SUBSAMPLES = 5
# So many points are interpolated at a time, which keeps their working arrays in the processor's cache.
_CHUNK = 2**16
# For higher splines the edge is repeated for this many voxels, as scipy does.
_SPLINE_MARGIN = 12


def voxel_sizes(affine: Array) -> Array:
    """The edge lengths of a voxel, in mm."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def transform_points(matrix: Array, points: Array) -> Array:
    """Apply a 4 × 4 matrix to points of shape (3, n)."""
    return matrix[:3, :3] @ points + matrix[:3, 3:]


def translation(offset: Array) -> Array:
    """The matrix of a shift."""
    matrix = np.eye(4)
    matrix[:3, 3] = offset
    return matrix


def is_transposed(volume: Array) -> bool:
    """Whether the first axis runs fastest in memory, as in a NIfTI file, and not the last, as is usual in numpy."""
    return volume.strides[0] < volume.strides[2] and not volume.flags.c_contiguous


def grid_points(shape: tuple[int, ...], affine: Array) -> Array:
    """The position of every voxel, shape (3, n), in C order."""
    return transform_points(affine, np.indices(shape[:3], dtype=np.float32).reshape(3, -1))


def unmask(values: Array, mask: Array) -> Array:
    """Put one row a voxel back on the grid, with 0 outside the mask."""
    image = np.zeros(mask.shape + values.shape[1:], dtype=values.dtype, order="F")
    if values.ndim == 1:
        image[mask] = values
        return image
    # Volumes are contiguous, so filling one after another is several times faster than indexing them all.
    places = places_in_volume(mask)
    for volume, column in zip(image.reshape(mask.size, -1, order="F").T, values.T):
        volume[places] = column
    return image


def places_in_volume(mask: Array) -> Array:
    """Where the mask's voxels, in their usual order, lie in a volume as NIfTI stores it."""
    return np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")


def divide(numerator: Array | float, denominator: Array) -> Array:
    """Divide, with 0 where the denominator is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(denominator != 0, numerator / denominator, 0)


def extent(mask: Array, zooms: Array) -> Array:
    """The size of the mask's bounding box along each axis, in mm."""
    return np.array([side.stop - side.start for side in bounding_box(mask)]) * zooms


def bounding_box(mask: Array, margin: Array | float = 0.0) -> tuple[slice, ...]:
    """The box around a mask, with a margin in voxels."""
    spans = [np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    margins = np.broadcast_to(np.ceil(margin), 3).astype(int)
    return tuple(slice(max(span[0] - m, 0), span[-1] + m + 1) for span, m in zip(spans, margins))


def is_human_sized(mask: Array, zooms: Array) -> bool:
    """Whether the brain is large enough to be a person's."""
    return bool(extent(mask, zooms).max() >= SMALLEST_HUMAN_BRAIN)


def slice_axis(shape: tuple[int, ...], affine: Array) -> int:
    """The axis across the slices: that of a thin slab, else of the thickest voxels, else the most vertical."""
    if min(shape[:3]) < _SLAB_SLICES:
        return int(np.argmin(shape[:3]))
    zooms = voxel_sizes(affine)
    return int(np.argmax(zooms * (1 + _VERTICAL_PREFERENCE * np.abs(affine[2, :3]) / zooms)))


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


def _steps_along(axis: int, step: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The indices of the first and of the second voxel of all pairs that are `step` apart along an axis."""
    before = (slice(None),) * axis
    return (*before, slice(None, -step)), (*before, slice(step, None))


def dilate(mask: Array, voxels: Array | int) -> Array:
    """Grow a mask by a number of voxels along every axis, or by a number for each."""
    grown = mask.copy(order="K")
    for axis, reach in enumerate(np.broadcast_to(voxels, mask.ndim)):
        source = grown.copy(order="K")
        for step in range(1, reach + 1):
            first, second = _steps_along(axis, step)
            grown[first] |= source[second]
            grown[second] |= source[first]
    return grown


def erode(mask: Array, voxels: Array | int) -> Array:
    """Shrink a mask likewise, but not from the faces of the grid."""
    return ~dilate(~mask, voxels)


def brightest_neighbor(volume: Array) -> Array:
    """The maximum of each voxel and the six that share a face with it."""
    brightest = volume.copy(order="K")
    for axis in range(3):
        first, second = _steps_along(axis, 1)
        np.maximum(brightest[first], volume[second], out=brightest[first])
        np.maximum(brightest[second], volume[first], out=brightest[second])
    return brightest


def distance_to(mask: Array, zooms: Array, reach: float) -> Array:
    """Each voxel's Euclidean distance (mm) from a mask: exact up to `reach`, and above it, or infinite, elsewhere."""
    squared = np.where(mask, np.float32(0), np.float32(np.inf))
    for _ in range(3):
        # Each axis in turn comes first, where a step is a slice of whole planes.
        source = np.ascontiguousarray(np.moveaxis(squared, 2, 0))
        zooms = np.roll(zooms, 1)
        squared = source.copy()
        for step in range(1, min(int(reach / zooms[0]) + 1, len(source))):
            farther = source + np.float32((step * zooms[0]) ** 2)
            np.minimum(squared[step:], farther[:-step], out=squared[step:])
            np.minimum(squared[:-step], farther[step:], out=squared[:-step])
    return np.sqrt(squared)


def closed(mask: Array, zooms: Array, radius: float) -> Array:
    """The morphological closing of a mask by a ball of `radius` mm, with its holes filled."""
    margins = np.where(np.array(mask.shape) > 1, np.ceil(radius / zooms) + 1, 0).astype(int)
    padded = np.pad(mask, np.column_stack([margins, margins]))
    grown = fill_holes(distance_to(padded, zooms, radius) <= radius)
    inner = tuple(slice(margin, margin + size) for margin, size in zip(margins, mask.shape))
    return mask | (distance_to(~grown, zooms, radius) > radius)[inner]


def fill_holes(mask: Array) -> Array:
    """The mask with all that it cuts off from the faces of the grid."""
    labels = ndimage.label(np.pad(~mask, 1, constant_values=True))[0]
    return labels[1:-1, 1:-1, 1:-1] != labels[0, 0, 0]


def largest_component(mask: Array) -> Array:
    """The largest face-connected part of a mask."""
    labels, count = ndimage.label(mask)
    return labels == 1 + np.argmax(np.bincount(labels[mask])[1:]) if count else mask


def same_grid(shape: tuple[int, ...], affine: Array, other_shape: tuple[int, ...], other: Array) -> bool:
    """Whether two grids agree but for rounding."""
    tolerance = _GRID_TOLERANCE * voxel_sizes(affine).min()
    return shape[:3] == other_shape[:3] and np.allclose(affine, other, atol=tolerance, rtol=_GRID_RELATIVE_TOLERANCE)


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


def inside(shape: tuple[int, ...], voxels: Array, margin: float = 0.5) -> Array:
    """Which voxel coordinates (3, n) lie within `margin` voxels of the grid's outermost centres."""
    last = np.array(shape[:3])[:, None] - 1
    return np.all((voxels >= -margin) & (voxels <= last + margin), axis=0)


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
