"""Preparing a T1w of a human head for the search for its brain. Lengths are in mm."""

import numpy as np
from scipy import ndimage

from aslflow.methods.filters import smooth, smooth_within
from aslflow.methods.grid import Array, bounding_box, transform_points, translation, voxel_sizes
from aslflow.methods.masking.brain_mask import foreground
from aslflow.methods.morphology import dilate, fill_holes, largest_component
from aslflow.methods.sampling import resample_linearly
from aslflow.threads import thread_map

# The voxel size of the working grid.
STEP = 2.0
# The geometric mean of length and width of a head whose brain is the template's.
_TEMPLATE_HEAD = 175.0
# Scalp and skull are thinner than this, so what lies deeper in the upper head is brain.
_BELOW_SCALP = 15.0
# This much of the head's top holds no face or neck.
_CROWN = 90.0
# What `sharpened` measures is 1.05 in the sharpest scans at 2 mm, and 0.7 in those at 3 mm.
_SHARPNESS = 0.93
# The standard deviation over which shading is averaged: wide against a gyrus, narrow against a head.
_SHADING_SIGMA = 20.0


def upright(data: Array, affine: Array) -> tuple[Array, Array]:
    """A volume on a 2 mm grid along the scanner's axes, and that grid's affine."""
    corners = transform_points(affine, (np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(data.shape) - 1)).T)
    target = np.diag([STEP] * 3 + [1.0])
    target[:3, 3] = corners.min(axis=1).round(3) - 2 * STEP
    shape = np.minimum(np.ceil(np.ptp(corners, axis=1).round(3) / STEP).astype(int) + 5, 256)
    coarse, affine = binned(data, affine)
    matrix = np.linalg.inv(affine) @ target
    return resample_linearly(coarse, matrix, tuple(shape), fade=True), target


def binned(data: Array, affine: Array) -> tuple[Array, Array]:
    """Small voxels averaged in blocks of up to 2 mm, so that resampling does not pick single noisy ones."""
    for axis, count in enumerate(np.maximum(STEP / voxel_sizes(affine) + 0.2, 1).astype(int)):
        last = data.shape[axis] // count * count
        parts = [data[(slice(None),) * axis + (slice(start, last, count),)] for start in range(count)]
        data = sum(parts[1:], parts[0]) / np.float32(count)
        step = np.eye(4)
        step[axis, axis] = count
        step[axis, 3] = (count - 1) / 2
        affine = affine @ step
    return data, affine


def crop(data: Array, affine: Array, region: Array) -> tuple[Array, Array]:
    """A volume cut down to the box around a region, and its affine."""
    box = bounding_box(region)
    return data[box], affine @ translation(np.array([side.start for side in box]))


def without_background_noise(data: Array, affine: Array) -> Array:
    """A T1w whose air is dark: as it is, unless it is a ratio of two images, like MP2RAGE's UNI.

    Such a ratio is as bright in air and bone as in tissue, but there it is pure noise. It may be centred on 0.
    """
    sparse = data[::2, ::2, ::2]
    low, high = np.percentile(sparse, [0.5, 99.5])
    if low < -0.5 * high:
        data, sparse, high = (
            np.where(data != 0, data - np.float32(low), 0),
            np.where(sparse, sparse - low, 0),
            high - low,
        )
    rim = np.ones(sparse.shape, dtype=bool)
    rim[2:-2, 2:-2, 2:-2] = False
    if np.mean(sparse[rim] > 0.25 * high) < 0.4:
        return data
    # An edge is rough across itself but smooth along itself; noise is rough along every axis.
    sigma = np.maximum(1.5 / voxel_sizes(affine), 0.9)
    roughness = np.full(data.shape, np.inf, dtype=np.float32)
    for axis in range(3):
        curvature = np.abs(ndimage.correlate1d(data, [1, -2, 1], axis))
        np.minimum(roughness, ndimage.gaussian_filter(curvature, sigma, truncate=2.5), out=roughness)
    in_air = np.median(roughness[::2, ::2, ::2][rim & (sparse != 0)])
    return data * np.clip((0.65 - roughness / np.float32(in_air + 1e-30)) / 0.15, 0, 1)


def find_head(image: Array) -> tuple[Array, Array]:
    """Each voxel's depth in the head of a T1w on the working grid, and a bias good enough to find the brain.

    Under a strong bias a threshold loses the head's dim side, so each is found again given the other.
    """
    sparse = ndimage.uniform_filter(image, 2)[::2, ::2, ::2]
    level = np.ones_like(sparse)
    for _ in range(3):
        tissue = foreground(np.minimum(sparse / level, np.percentile(sparse / level, 97)))
        head = _solid(tissue)
        depth = ndimage.distance_transform_edt(np.pad(head, 1), 2 * STEP)[1:-1, 1:-1, 1:-1]
        inner = tissue & (depth >= min(_BELOW_SCALP, depth.max()))
        level = _broad_level(sparse, inner if inner.any() else tissue)
    to_sparse = translation(np.full(3, 0.25)) @ np.diag([0.5, 0.5, 0.5, 1])
    depth = resample_linearly(np.maximum(depth - STEP, 0), to_sparse, image.shape)
    return depth, resample_linearly(level, to_sparse, image.shape)


def _solid(tissue: Array) -> Array:
    """The head with its dark skull and sinuses filled, on a 4 mm grid."""
    padded = np.pad(tissue, 3)
    return largest_component(fill_holes(ndimage.binary_closing(padded, iterations=3))[3:-3, 3:-3, 3:-3])


def _broad_level(image: Array, region: Array) -> Array:
    """The typical intensity near each voxel of a 4 mm grid; far from the region, that of its nearest voxel."""
    logarithm = np.log(np.maximum(image, 1e-6 * image.max()))
    level = smooth_within(logarithm, region, _SHADING_SIGMA / (2 * STEP))
    # Fluid must not count, or large ventricles would pass for a shadow.
    for _ in range(2):
        region = region & (logarithm > level + np.log(0.8))
        level = smooth_within(logarithm, region, _SHADING_SIGMA / (2 * STEP))
    near = dilate(region, 3)
    return np.exp(level[tuple(ndimage.distance_transform_edt(~near, return_distances=False, return_indices=True))])


def folded(image: Array, depth: Array) -> Array:
    """An evenly lit T1w in which what is brighter than white matter is dark, so that fat cannot pass for brain.

    `depth` is each voxel's distance below the head's surface.
    """
    inner = depth >= min(_BELOW_SCALP, depth.max())
    top = np.flatnonzero(inner.any(axis=(0, 1)))[-1]
    inner[..., : max(top - round(_CROWN / STEP), 0)] = False
    white = np.percentile(image[inner], 85)
    return np.interp(image / white, [0, 1, 1.15, 1.8], [0, 1, 1, 0.3]).astype(np.float32)


def sharpened(image: Array, brain: Array) -> Array:
    """A T1w on the working grid with at least the sharpness of a good scan, by an unsharp mask.

    Blur darkens the cortex, which it mixes with fluid, and not the deep white matter: a fit would take that for bias.
    """

    def sharpness(volume: Array) -> float:
        """The finest detail in the brain, over the next finest."""
        fine, coarse = (smooth(volume, sigma, "reflect", 3)[brain] for sigma in (0.7, 1.5))
        return float(np.abs(volume[brain] - fine).mean() / (np.abs(fine - coarse).mean() + 1e-30))

    detail, amounts = image - smooth(image, 0.7, "reflect"), (0.0, 0.8, 2.0)
    amount = np.interp(_SHARPNESS, thread_map(lambda amount: sharpness(image + amount * detail), amounts), amounts)
    return np.maximum(image + np.float32(amount) * detail, 0)


def locate_head(head: Array, affine: Array) -> tuple[Array, float]:
    """The point of the scalp above the brain's centre, and the head's size against the template's.

    Both come from the top of the head: below, a neck would mislead.
    """
    points = transform_points(affine, np.array(np.nonzero(head)))
    top = np.percentile(points[2], 99.9)
    crown = points[:2, points[2] > top - _CROWN]
    spans = np.diff(np.percentile(crown, [0.5, 99.5], axis=1), axis=0)
    return np.r_[crown.mean(axis=1), top], float(np.clip(np.sqrt(spans.prod()) / _TEMPLATE_HEAD, 0.65, 1.0))


def thickest_part(tissue: Array, affine: Array) -> Array:
    """The centre of the largest solid mass in a map of tissue from 0 to 1: in a head, that of the brain."""
    sparse, affine = tissue[::2, ::2, ::2].astype(np.float32), affine @ np.diag([2, 2, 2, 1])
    density = smooth(sparse, 20 / voxel_sizes(affine), "constant")
    densest = largest_component(density > 0.85 * density.max())
    return transform_points(affine, np.mean(np.nonzero(densest), axis=1)[:, None])[:, 0]
