"""Voxel grids: their sizes, positions and masks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A newborn's brain is longer than this (mm); a rodent's or a small monkey's is shorter.
SMALLEST_HUMAN_BRAIN = 85.0
# The numbers below are choices. An image with fewer slices than this is a thin slab.
_SLAB_SLICES = 5
# Voxel edges within this share of each other count as equal, and the most vertical is then taken.
_VERTICAL_PREFERENCE = 0.1
# Affines agree within this share of a voxel, plus this share of each entry: headers store them in single precision.
_GRID_TOLERANCE = 1e-3
_GRID_RELATIVE_TOLERANCE = 1e-4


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


def same_grid(shape: tuple[int, ...], affine: Array, other_shape: tuple[int, ...], other: Array) -> bool:
    """Whether two grids agree but for rounding."""
    tolerance = _GRID_TOLERANCE * voxel_sizes(affine).min()
    return shape[:3] == other_shape[:3] and np.allclose(affine, other, atol=tolerance, rtol=_GRID_RELATIVE_TOLERANCE)


def inside(shape: tuple[int, ...], voxels: Array, margin: float = 0.5) -> Array:
    """Which voxel coordinates (3, n) lie within `margin` voxels of the grid's outermost centres."""
    last = np.array(shape[:3])[:, None] - 1
    return np.all((voxels >= -margin) & (voxels <= last + margin), axis=0)
