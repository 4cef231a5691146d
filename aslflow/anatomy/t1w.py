"""From a T1w of a whole head to its brain, its tissues and its transform to the template."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aslflow.anatomy import engine
from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.images import Image
from aslflow.errors import InputError
from aslflow.methods.grid import (
    Array,
    dilate,
    is_human_sized,
    resample,
    sample,
    transform_points,
    voxel_sizes,
)
from aslflow.methods.masking.brain_mask import foreground
from aslflow.methods.tissue import t1w_head
from aslflow.methods.tissue.head_pose import PoseFit, Samples, centroid, translation

# The corrected image has white matter at this level, in whole numbers, which compress well.
_WHITE_LEVEL = 1000.0
_ADVICE = "check that it is a T1-weighted image of a whole human brain, or use --ignore t1w"


class Anatomy(NamedTuple):
    """On the T1w's grid: the corrected image, the brain, and grey, white and CSF fractions (last axis).

    The two transforms are ITK files.
    """

    corrected: Array
    mask: Array
    fractions: Array
    to_template: str
    from_template: str


def process_t1w(t1w: Image, known_mask: Array | None = None) -> Anatomy:
    """Correct, extract, normalise and segment. The work is done at 2 mm, the tissues at full resolution."""
    coarse, expected, start = _locate_brain(t1w)
    bias = engine.bias_field(coarse, expected)
    even = Image(coarse.data / bias, coarse.affine)
    if known_mask is None:
        rough = t1w_head.brain_near(even.data, expected)
    else:
        to_t1w = np.linalg.inv(t1w.affine) @ coarse.affine
        rough = resample(known_mask.astype(np.float32), to_t1w, expected.shape) > 0.5
    transforms = engine.register_nonlinear(Image(even.data * rough, even.affine), _cropped_template(), start)
    brain, white = _template_in_subject(transforms[1], even)
    brain = t1w_head.reconcile(brain, rough) if known_mask is None else rough
    bias *= t1w_head.residual_bias(even.data, brain & (white > 0.7))
    levels = _tissue_levels(Image(coarse.data / bias, coarse.affine), brain, white)
    mask, corrected = _at_full_resolution(t1w, brain, bias * levels[2] / _WHITE_LEVEL, even.affine)
    mask = mask if known_mask is None else known_mask
    fractions = t1w_head.tissue_fractions(corrected, mask, levels * _WHITE_LEVEL / levels[2], t1w.zooms)
    return Anatomy(corrected, mask, fractions, *transforms)


def _locate_brain(t1w: Image) -> tuple[Image, Array, Array]:
    """The T1w at 2 mm, cut down to the brain's surroundings; the template's brain there; and its matrix."""
    data, affine = t1w_head.upright(*t1w)
    whole_head = foreground(data)
    if min(t1w.data.shape) < 10 or not is_human_sized(whole_head, voxel_sizes(affine)):
        raise InputError("it does not show a whole human head", _ADVICE)
    start = _affine_from_template(Image(t1w_head.without_shading(data, whole_head), affine), whole_head)
    to_template, brain = np.linalg.inv(start @ AFFINE) @ affine, load_template().mask.view(np.uint8)
    expected = ndimage.affine_transform(brain, to_template, output_shape=data.shape, order=0) > 0
    region = dilate(expected, 6)
    return Image(*t1w_head.crop(data, affine, region)), t1w_head.crop(expected, affine, region)[0], start


def _affine_from_template(image: Image, whole_head: Array) -> Array:
    """Fit the template's brain and the dark rim around it, and nothing beyond, so the scalp has no say."""
    template = load_template()
    region, capped = (
        dilate(template.mask, 1),
        np.minimum(image.data, np.percentile(image.data[whole_head], 90)),
    )
    center = centroid(template.mask, AFFINE)
    top, size = t1w_head.locate_head(whole_head, image.affine)
    shrunk = np.diag([size, size, size, 1]) @ translation(-center)
    starts = [translation(top - [0, 0, size * depth]) @ shrunk for depth in (82, 68, 96)]
    fit = PoseFit(Samples.of([template.t1w], region, AFFINE, 4.0, 1500), [capped], image.affine, 4.0)
    pose = fit.refine(fit.search(starts).matrix, parameters=9)
    fit = PoseFit(Samples.of([template.t1w], region, AFFINE, 1.5, 8000), [capped], image.affine, 2.0)
    pose = fit.refine(pose.matrix, parameters=12)
    if pose.cost > 0.8 or not 0.2 < np.linalg.det(pose.matrix) < 1.6:
        raise InputError("no brain like the template's can be found in it", _ADVICE)
    return pose.matrix


def _cropped_template() -> Image:
    template = load_template()
    return Image(*t1w_head.crop(template.t1w, AFFINE, dilate(template.mask, 4)))


def _template_in_subject(from_template: str, image: Image) -> tuple[Array, Array]:
    """The template's brain and white matter on the image's grid."""
    template, positions = (
        load_template(),
        engine.source_positions(from_template, image.data.shape, image.affine),
    )
    voxels = transform_points(np.linalg.inv(AFFINE), positions)
    brain, white = (
        sample(m.astype(np.float32), voxels).reshape(image.data.shape) for m in (template.mask, template.white)
    )
    return brain > 0.5, white


def _tissue_levels(image: Image, brain: Array, template_white: Array) -> Array:
    """The intensities of CSF, grey and white matter. White is the class that lies where the template's does."""
    # Three levels need no more than every other voxel.
    data, inner, expected = (volume[::2, ::2, ::2] for volume in (image.data, brain, template_white))
    capped = Image(np.minimum(data, np.percentile(data[inner], 99.5)), image.affine @ np.diag([2, 2, 2, 1]))
    labels = engine.three_classes(capped, inner)
    classes = sorted((labels == label for label in np.unique(labels[inner])), key=lambda members: data[members].mean())
    if len(classes) != 3 or np.argmax([expected[members].mean() for members in classes]) != 2:
        raise InputError("its white matter is not its brightest tissue, so it is not T1-weighted", _ADVICE)
    # Mixed voxels pull the darkest and the brightest class towards the middle one.
    return np.array([np.percentile(data[members], rank) for members, rank in zip(classes, (30, 50, 65))])


def _at_full_resolution(t1w: Image, brain: Array, bias: Array, affine: Array) -> tuple[Array, Array]:
    to_coarse, shape = np.linalg.inv(affine) @ t1w.affine, t1w.data.shape
    soft = ndimage.gaussian_filter(brain.astype(np.float32), 0.6)
    # The nearest coarse voxel is exact enough for the smooth field, and for the mask away from its edge.
    numbers = np.arange(bias.size, dtype=np.int32).reshape(bias.shape)
    nearest = ndimage.affine_transform(numbers, to_coarse, output_shape=shape, order=0, mode="nearest")
    share = soft.ravel()[nearest]
    edge = (share > 0.02) & (share < 0.98)
    share[edge] = sample(soft, transform_points(to_coarse, np.array(np.nonzero(edge))))
    return share > 0.5, np.round(t1w.data / bias.astype(np.float32).ravel()[nearest])
