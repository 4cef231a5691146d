"""Array operations on a T1w of a human head. Lengths in voxels are those of a 2 mm grid."""

import numpy as np
from scipy import ndimage

from aslflow.methods.grid import (
    Array,
    bounding_box,
    closed,
    largest_component,
    smooth_within,
    transform_points,
    voxel_sizes,
)

_STEP = 2.0
# The geometric mean of length and width (mm) of a head whose brain is the template's.
_TEMPLATE_HEAD = 175.0


def upright(data: Array, affine: Array) -> tuple[Array, Array]:
    """A volume on a 2 mm grid along the scanner's axes, and that grid's affine."""
    corners = transform_points(affine, (np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(data.shape) - 1)).T)
    target = np.diag([_STEP] * 3 + [1.0])
    target[:3, 3] = corners.min(axis=1).round(3) - 2 * _STEP
    shape = np.minimum(np.ceil(np.ptp(corners, axis=1).round(3) / _STEP).astype(int) + 5, 256)
    coarse, affine = binned(data, affine)
    matrix = np.linalg.inv(affine) @ target
    return ndimage.affine_transform(coarse, matrix, output_shape=tuple(shape), order=1, mode="grid-constant"), target


def binned(data: Array, affine: Array) -> tuple[Array, Array]:
    """Small voxels averaged in blocks of up to 2 mm, so that resampling does not pick single noisy ones."""
    for axis, count in enumerate(np.maximum(_STEP / voxel_sizes(affine) + 0.2, 1).astype(int)):
        last, step = data.shape[axis] // count * count, np.eye(4)
        parts = [data[(slice(None),) * axis + (slice(start, last, count),)] for start in range(count)]
        step[axis, axis], step[axis, 3] = count, (count - 1) / 2
        data, affine = sum(parts[1:], parts[0]) / np.float32(count), affine @ step
    return data, affine


def crop(data: Array, affine: Array, region: Array) -> tuple[Array, Array]:
    """A volume cut down to the box around a region, and its affine."""
    box = bounding_box(region)
    shift = np.eye(4)
    shift[:3, 3] = [side.start for side in box]
    return data[box], affine @ shift


def without_shading(image: Array, head: Array) -> Array:
    """The image over its own broad average: a bias correction good enough to find the brain."""
    coarse = smooth_within(image[::3, ::3, ::3], head[::3, ::3, ::3], 6.0)
    level = ndimage.affine_transform(coarse, np.eye(3) / 3, output_shape=image.shape, order=0, mode="nearest")
    return image / np.maximum(level, 0.3 * level[head].mean())


def residual_bias(image: Array, white: Array) -> Array:
    """What varies broadly within white matter, given roughly where that is; N4's histogram cannot know."""
    field = np.ones_like(image)
    for _ in range(2):
        level = np.percentile((image / field)[white], 60)
        pure = white & (np.abs(image / field / level - 1) < 0.14)
        weight, total = (ndimage.gaussian_filter(v.astype(np.float32), 7.0) for v in (pure, pure * image / level))
        # Far from any white matter the field falls back to 1.
        field = (total + 1e-3) / (weight + 1e-3)
    return field


def locate_head(head: Array, affine: Array) -> tuple[Array, float]:
    """The point of the scalp above the brain's centre (mm), and the head's size against the template's.

    Both come from the top of the head: below, a neck would mislead.
    """
    points = transform_points(
        affine, np.array(np.nonzero(largest_component(ndimage.binary_closing(head, iterations=3))))
    )
    top = np.percentile(points[2], 99.9)
    crown = points[:2, points[2] > top - 90]
    spans = np.diff(np.percentile(crown, [0.5, 99.5], axis=1), axis=0)
    return np.r_[crown.mean(axis=1), top], float(np.clip(np.sqrt(spans.prod()) / _TEMPLATE_HEAD, 0.65, 1.0))


def brain_near(image: Array, expected: Array) -> Array:
    """The brain in a T1w, given where an affine fit of the template expects it."""
    distance = ndimage.distance_transform_edt(~expected) - ndimage.distance_transform_edt(expected)
    white = np.percentile(image[distance < -4], 80)
    tissue = (image > 0.42 * white) & (image < 1.3 * white)
    # The skull is dark, so erosion cuts the few bridges from the brain to the scalp.
    core = largest_component((ndimage.distance_transform_edt(tissue & (distance < 4)) > 2.3) | (distance < -5))
    near = ndimage.distance_transform_edt(~core) <= 3.2
    return closed(ndimage.binary_propagation(core, mask=near & tissue), np.ones(3), 3.0)


def reconcile(warped: Array, rough: Array) -> Array:
    """The warped template's brain, which knows the anatomy, within reach of the one that the intensities show."""
    return ndimage.binary_fill_holes(largest_component(warped & ndimage.binary_dilation(rough)))


def tissue_fractions(image: Array, mask: Array, levels: Array, zooms: Array) -> Array:
    """Grey, white and CSF fractions (last axis) from the intensities of CSF, grey and white matter.

    The smaller a voxel, the more of its spread around a level is noise and the less is mixture.
    """
    width = min(1.0, 0.3 + 0.25 * float(np.cbrt(zooms.prod())))
    values = image[mask]
    not_fluid, white = (
        np.round(256 * np.clip(0.5 + (values - (low + high) / 2) / (width * (high - low)), 0, 1)) / 256
        for low, high in zip(levels, levels[1:])
    )
    fractions = np.zeros((*mask.shape, 3), dtype=np.float32, order="F")
    fractions[mask] = np.column_stack([not_fluid - white, white, 1 - not_fluid])
    return fractions


def thickest_part(tissue: Array, affine: Array) -> Array:
    """The centre (mm) of the largest solid mass in a map of tissue from 0 to 1: in a head, that of the brain."""
    sparse, affine = tissue[::2, ::2, ::2].astype(np.float32), affine @ np.diag([2, 2, 2, 1])
    density = ndimage.gaussian_filter(sparse, 20 / voxel_sizes(affine), mode="constant")
    densest = largest_component(density > 0.85 * density.max())
    return transform_points(affine, np.mean(np.nonzero(densest), axis=1)[:, None])[:, 0]
