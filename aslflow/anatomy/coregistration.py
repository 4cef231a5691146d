"""Registration of ASL images to a T1w or, without one, to the template."""

from collections.abc import Sequence

import numpy as np

from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.images import Image
from aslflow.methods.grid import Array, average_onto, bounding_box, dilate, divide, smooth_within, voxel_sizes
from aslflow.methods.tissue import t1w_head
from aslflow.methods.tissue.head_pose import PoseFit, Samples, centroid, translation

_BLOCK = 35.0


def _channels(images: Sequence[Array], mask: Array, zooms: Array) -> list[Array]:
    """The images without the coil's shading, and without the vessels' and the fat's extremes."""
    shading = smooth_within(np.abs(images[0]), mask, 30 / zooms)
    even = [divide(image, np.maximum(shading, 0.2 * shading[mask].mean())) for image in images]
    return [np.clip(image, *np.percentile(image[dilate(mask, 2)], [0.5, 98])).astype(np.float32) for image in even]


def _find_pose(channels: list[Array], brain: Image, maps: list[Array], affine: Array, parameters: int) -> Array:
    mask, size = brain.data, float(np.cbrt(brain.zooms.prod()))
    region = dilate(mask, max(1, round(7 / size)))
    offset = centroid(np.sum(maps[:3], axis=0) > 0.5, affine) - centroid(mask, brain.affine)
    # A slab's centre is not the brain's.
    starts = [translation(offset + [0, 0, height]) for height in (0, 20, -20)] + [np.eye(4)]
    fit = PoseFit(Samples.of(channels, region, brain.affine, 4.5, 1000), maps, affine, np.hypot(4.5, 0.35 * size))
    pose = fit.search(starts)
    if parameters > 6:
        pose = fit.refine(pose.matrix, 9)
    fit = PoseFit(
        Samples.of(channels, region, brain.affine, 1.5, 8000),
        maps,
        affine,
        np.hypot(1.3, 0.3 * size),
        _BLOCK,
    )
    return fit.refine(pose.matrix, parameters).matrix


def register_to_t1w(images: Sequence[Array], brain: Image, t1w: Image, fractions: Sequence[Array]) -> Array:
    """The rigid matrix from the ASL data's positions to the T1w's (mm).

    `images` are the static and the perfusion image, or either, on the grid of the mask `brain`.
    """
    box = bounding_box(fractions[0] + fractions[1] > 0.2, 20 / t1w.zooms)
    cropped = t1w.affine @ translation(np.array([side.start for side in box]))
    tissues = [t1w_head.upright(fraction[box], cropped)[0] for fraction in fractions]
    intensity, affine = t1w_head.upright(t1w.data[box], cropped)
    scalp = np.minimum(intensity / np.percentile(intensity[tissues[1] > 0.5], 50), 1) * np.clip(1 - sum(tissues), 0, 1)
    return _find_pose(_channels(images, brain.data, brain.zooms), brain, [*tissues, scalp], affine, 6)


def register_to_template(images: Sequence[Array], brain: Image) -> Array:
    """The affine matrix from the ASL data's positions to the template's, which has no scalp (mm)."""
    template = load_template()
    channels = [channel * brain.data for channel in _channels(images, brain.data, brain.zooms)]
    return _find_pose(channels, brain, [template.gray, template.white, template.fluid], AFFINE, 12)


def onto_asl(volumes: Sequence[Array], affine: Array, matrix: Array, brain: Image) -> Array:
    """Each volume's mean over each ASL voxel, on the last axis; `matrix` takes ASL positions to the volumes'."""
    to_source = np.linalg.inv(affine) @ matrix @ brain.affine
    # Many small voxels need no interpolation to be averaged.
    order, near = int(voxel_sizes(to_source).prod() < 8), dilate(brain.data, 2)
    return np.stack([average_onto(volume, to_source, near.shape, order, near) for volume in volumes], axis=3)
