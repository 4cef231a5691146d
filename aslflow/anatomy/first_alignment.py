"""The affine fit of the template to a T1w, from nothing but the image."""

from functools import cache
from typing import NamedTuple

import numpy as np

from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.images import Image
from aslflow.errors import InputError
from aslflow.methods.grid import Array, is_human_sized, transform_points, translation
from aslflow.methods.morphology import dilate
from aslflow.methods.sampling import sample
from aslflow.methods.tissue import t1w_head
from aslflow.methods.tissue.head_pose import PoseFit, Samples, centroid

ADVICE = "check that it is a T1-weighted image of a whole human brain, or use --ignore t1w"

# How far (mm) the template's centre may lie below the top of the image's head: under a scalp, without, under fat.
_DEPTHS = (82, 68, 96)
# A brain leaves less than this share of the template's variance unexplained, and has such a share of its volume.
_WORST_COST = 0.8
_VOLUMES = (0.2, 1.6)
# The scalp ends between these depths (mm).
_SCALP = (7.0, 12.0)


class Alignment(NamedTuple):
    """The matrix from the template's positions to the image's (mm), and the image's rough shading."""

    matrix: Array
    shading: Array


def align_template(image: Image, lesion: Array | None = None) -> Alignment:
    """Fit the template's brain and the dark rim around it, and nothing beyond, so that the scalp has no say.

    `image` is a T1w on the working grid. Voxels of `lesion` take no part in the last fit.
    """
    depth, shading = t1w_head.find_head(image.data)
    head = depth > 1
    if not head.any() or not is_human_sized(head, image.zooms):
        raise InputError("it does not show a whole human head", ADVICE)
    even = t1w_head.folded(image.data / shading, depth)
    starts = _starts(head, even, image.affine)
    # Under a thin skull the template's edge is drawn to the scalp's, so the search is made again without that.
    peeled = even * np.interp(depth, _SCALP, [0, 1]).astype(np.float32)
    rough = [_search(Image(volume, image.affine), starts) for volume in (even, peeled)]
    samples = _template_samples(1.5, 6000)
    if lesion is not None and lesion.any():
        voxels = transform_points(np.linalg.inv(image.affine) @ rough[1], samples.points)
        healthy = sample(dilate(lesion, 2).view(np.uint8), voxels, order=0) == 0
        samples = Samples(samples.points[:, healthy], samples.values[healthy]) if healthy.mean() > 0.2 else samples
    fit = PoseFit(samples, [even], image.affine, 2.0)
    best = min((fit.refine(start, parameters=9, steps=6) for start in rough), key=lambda pose: pose.cost)
    pose = fit.refine(best.matrix, parameters=12)
    if pose.cost > _WORST_COST or not _VOLUMES[0] < np.linalg.det(pose.matrix) < _VOLUMES[1]:
        raise InputError("no brain like the template's can be found in it", ADVICE)
    return Alignment(pose.matrix, shading)


def _starts(head: Array, even: Array, affine: Array) -> list[Array]:
    """The template at the head's size: below its top, and in its thickest part in case the top is cut off."""
    top, size = t1w_head.locate_head(head, affine)
    shrunk = np.diag([size, size, size, 1]) @ translation(-centroid(load_template().mask, AFFINE))
    centers = [top - [0, 0, size * depth] for depth in _DEPTHS] + [t1w_head.thickest_part(even * head, affine)]
    return [translation(center) @ shrunk for center in centers]


def _search(image: Image, starts: list[Array]) -> Array:
    """The best pose, with stretches, on images that are blurred until only the brain's outline is left."""
    fit = PoseFit(_template_samples(4.0, 1500), [image.data], image.affine, 4.0)
    return fit.refine(fit.search(starts).matrix, parameters=9).matrix


@cache
def _template_samples(blur: float, count: int) -> Samples:
    template = load_template()
    return Samples.of([template.t1w], dilate(template.mask, 1), AFFINE, blur, count)
