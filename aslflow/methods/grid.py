"""Voxel grids: sizes, smoothing, neighbourhoods and resampling."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from aslflow.threads import has_spare_threads, thread_map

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
# Interpolation is split into this many parts for spare threads, where there are enough points to pay for that.
_PARTS = 4
_MANY_POINTS = 50_000


def voxel_sizes(affine: Array) -> Array:
    """The edge lengths of a voxel, in mm."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def transform_points(matrix: Array, points: Array) -> Array:
    """Apply a 4 × 4 matrix to points of shape (3, n)."""
    return matrix[:3, :3] @ points + matrix[:3, 3:]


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
    return (np.ptp(np.nonzero(mask), axis=1) + 1) * zooms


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


def smooth_within(image: Array, mask: Array, sigma: Array | float) -> Array:
    """Gaussian smoothing (`sigma` in voxels) by normalised convolution: nothing comes in from outside the mask."""
    weight, total = thread_map(
        lambda volume: ndimage.gaussian_filter(volume.astype(np.float32), sigma, mode="constant"),
        (mask, np.where(mask, image, 0)),
    )
    return divide(total, weight)


def smooth_rows(rows: Array, mask: Array, sigma: Array | float) -> Array:
    """Smooth each column of one-row-a-voxel data within the mask (`sigma` in voxels)."""
    box = mask[bounding_box(mask)]
    weight = ndimage.gaussian_filter(box.astype(np.float32), sigma, mode="constant")[box]
    smoothed = np.empty(rows.shape, dtype=np.float32)
    for column in range(rows.shape[1]):
        volume = unmask(rows[:, column].astype(np.float32), box)
        smoothed[:, column] = ndimage.gaussian_filter(volume, sigma, mode="constant")[box] / weight
    return smoothed


def dilate(mask: Array, voxels: int) -> Array:
    """Grow a mask by a number of voxels along every axis."""
    return ndimage.maximum_filter(mask, size=2 * voxels + 1, mode="constant")


def closed(mask: Array, zooms: Array, radius: float) -> Array:
    """The morphological closing of a mask by a ball of `radius` mm, with its holes filled."""
    margins = np.where(np.array(mask.shape) > 1, np.ceil(radius / zooms) + 1, 0).astype(int)
    padded = np.pad(mask, np.column_stack([margins, margins]))
    grown = ndimage.binary_fill_holes(ndimage.distance_transform_edt(~padded, zooms) <= radius)
    inner = tuple(slice(margin, margin + size) for margin, size in zip(margins, mask.shape))
    return mask | (ndimage.distance_transform_edt(grown, zooms) > radius)[inner]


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
    if order <= 1 and voxels.shape[1] >= _MANY_POINTS and has_spare_threads():
        return np.concatenate(thread_map(lambda part: sample(volume, part, order), np.array_split(voxels, _PARTS, 1)))
    return ndimage.map_coordinates(volume, voxels, output=np.float32, order=order, mode="nearest")


def resample_linearly(volume: Array, to_source: Array, shape: tuple[int, ...], mode: str = "nearest") -> Array:
    """As `resample`, without a list of all positions, which is large for a T1w. `mode` is that of `scipy.ndimage`."""
    result = np.empty(shape, dtype=volume.dtype)

    def fill(planes: Array) -> None:
        offset = to_source[:3, 3] + planes[0] * to_source[:3, 0]
        slab = result[planes[0] : planes[-1] + 1]
        ndimage.affine_transform(volume, to_source[:3, :3], offset, slab.shape, slab, order=1, mode=mode)

    thread_map(fill, np.array_split(np.arange(shape[0]), min(_PARTS, shape[0])))
    return result


def inside(shape: tuple[int, ...], voxels: Array, margin: float = 0.5) -> Array:
    """Which voxel coordinates (3, n) lie within `margin` voxels of the grid's outermost centres."""
    last = np.array(shape[:3])[:, None] - 1
    return np.all((voxels >= -margin) & (voxels <= last + margin), axis=0)


def resample(volume: Array, to_source: Array, shape: tuple[int, ...], order: int = 1) -> Array:
    """Sample a volume on another grid; `to_source` maps that grid's voxels to the volume's."""
    return sample(volume, grid_points(shape, to_source), order).reshape(shape[:3])


def average_onto(
    volume: Array, to_source: Array, shape: tuple[int, ...], order: int = 1, within: Array | None = None
) -> Array:
    """Resample a volume so that each new voxel is the mean over its extent, and fine detail does not alias.

    Parameters
    ----------
    volume : ndarray of shape (x, y, z)
        The source.
    to_source : ndarray of shape (4, 4)
        From the new grid's voxels to the source's.
    shape : tuple of int
        The new grid's shape.
    order : int, default=1
        The order of the spline interpolation.
    within : ndarray of bool, optional
        The voxels of the new grid to compute; by default all.

    Returns
    -------
    ndarray of float32
        The volume on the new grid; 0 beyond the source, and outside `within`.
    """
    steps = np.clip(np.round(voxel_sizes(to_source)), 1, _MOST_SUBSAMPLES).astype(int)
    centers = grid_points(shape, to_source)
    covered = inside(volume.shape, centers, margin=1.0) & (True if within is None else within.ravel())
    centers = centers[:, covered]
    total = np.zeros(centers.shape[1], dtype=np.float32)
    for index in np.ndindex(*steps):
        offset = to_source[:3, :3] @ ((np.array(index) + 0.5) / steps - 0.5)
        total += sample(volume, centers + offset[:, None], order)
    return np.ascontiguousarray(unmask(total / np.float32(steps.prod()), covered.reshape(shape[:3])))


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
