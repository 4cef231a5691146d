"""Growing, shrinking and filling masks.

Over the few voxels that matter here, shifting whole arrays is many times faster than scipy's general filters.
"""

import numpy as np
from scipy import ndimage

from aslflow.methods.grid import Array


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
