"""From a T1w of a whole head to its brain, its tissues and its transform to the template.

The work is done on a 2 mm grid, in two passes: the affine fit of the template gives priors for a first mixture,
whose brain is warped to the template, which gives better priors for a second. Only the fractions are found at the
T1w's own resolution.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aslflow.anatomy import engine
from aslflow.anatomy.first_alignment import ADVICE, align_template
from aslflow.anatomy.normalization import warp_to_space
from aslflow.anatomy.priors import REACH, Priors, priors_at
from aslflow.anatomy.spaces import load_space
from aslflow.anatomy.template import AFFINE, SHAPE, load_template
from aslflow.bids.images import Image
from aslflow.errors import InputError
from aslflow.methods.grid import Array, bounding_box, grid_points, voxel_sizes
from aslflow.methods.morphology import dilate
from aslflow.methods.sampling import resample_linearly
from aslflow.methods.tissue import brain_outline, full_resolution, t1w_head
from aslflow.methods.tissue.fractions import Expectation, Levels, pure_levels
from aslflow.methods.tissue.mixture import DEEP, FLUID, GRAY, WHITE, Mixture, fit_mixture

# The corrected image has white matter at this level, in whole numbers, which compress well.
_WHITE_LEVEL = 1000.0
# By how much (standard deviation, mm) the template misses a person's anatomy after the affine fit, and the warp.
_AFFINE_ERROR, _WARP_ERROR = 3.0, 1.5
# Deeper than this (mm) in the brain there is no bone.
_INTERIOR = -15.0


class Anatomy(NamedTuple):
    """The results of a T1w, on its grid.

    Attributes
    ----------
    corrected : the image without its bias, with white matter at 1000.
    mask : the brain.
    fractions : grey matter, white matter and CSF on the last axis; all 0 in a lesion.
    to_template, from_template : ITK files, in the working folder.
    levels : the pure tissues' intensities, as shares of white matter's.
    """

    corrected: Array
    mask: Array
    fractions: Array
    to_template: str
    from_template: str
    levels: Levels


class _Head(NamedTuple):
    """The T1w on the working grid, with any lesion and any brain mask that was given."""

    image: Image
    lesion: Array
    known_brain: Array | None


class _Pass(NamedTuple):
    """What one pass has found, on the working grid."""

    priors: Priors
    mixture: Mixture
    levels: Levels
    tissue: Array
    brain: Array


def process_t1w(t1w: Image, known_mask: Array | None = None, lesion: Array | None = None) -> Anatomy:
    """Correct a T1w's bias, extract its brain, warp it to the template and find its tissues.

    Parameters
    ----------
    t1w : Image
        A whole human head, or its brain, at any resolution.
    known_mask : array, optional
        A brain mask to use, on the same grid.
    lesion : array, optional
        Voxels that take no part in the registration and get no tissue, on the same grid.

    Raises
    ------
    InputError
        If it is no T1w of a human head.
    """
    head, start, shading = _locate_brain(t1w, known_mask, lesion)
    shape, affine = head.image.data.shape, head.image.affine
    priors = priors_at(grid_points(shape, np.linalg.inv(start) @ affine), shape, _AFFINE_ERROR)
    first = _segment(head, priors, shading)
    brain = Image(head.image.data / first.mixture.bias * first.brain, affine)
    transforms = warp_to_space(brain, load_space(), start, head.lesion)
    priors = priors_at(_template_positions(transforms[1], head.image), shape, _WARP_ERROR)
    engine.prepare_positions(transforms[0], SHAPE, AFFINE)
    second = _segment(head, priors, first.mixture.bias)

    corrected, mask, fractions = _at_full_resolution(t1w, known_mask, lesion, second, affine)
    return Anatomy(corrected, mask, fractions, *transforms, second.levels)


def _locate_brain(t1w: Image, known_mask: Array | None, lesion: Array | None) -> tuple[_Head, Array, Array]:
    """The head, cut down to the brain's surroundings; the matrix from the template to it; and its rough shading."""
    if min(t1w.data.shape) < 10:
        raise InputError("it does not show a whole human head", ADVICE)
    data = t1w_head.without_background_noise(*t1w) if known_mask is None else t1w.data * known_mask
    data, affine = t1w_head.upright(np.maximum(data, 0), t1w.affine)

    def share_of(mask: Array) -> Array:
        return t1w_head.upright(mask.astype(np.float32), t1w.affine)[0]

    damaged = np.zeros(data.shape, dtype=bool) if lesion is None else share_of(lesion) > 0.1
    start, shading = align_template(Image(data, affine), damaged)
    to_template, brain = np.linalg.inv(start @ AFFINE) @ affine, load_template().mask.view(np.uint8)
    expected = ndimage.affine_transform(brain, to_template, output_shape=data.shape, order=0) > 0
    region = dilate(expected, round(REACH / t1w_head.STEP) + 3)
    box = bounding_box(region)
    known_brain = None if known_mask is None else share_of(known_mask)[box] > 0.5
    return _Head(Image(*t1w_head.crop(data, affine, region)), damaged[box], known_brain), start, shading[box]


def _template_positions(from_template: str, image: Image) -> Array:
    """Where each voxel lies in the template: (3, n) in mm. The warp has no finer detail than every second voxel."""
    doubled, shape = np.diag([2.0, 2, 2, 1]), image.data.shape
    sparse = tuple(size // 2 + 1 for size in shape)
    positions = engine.source_positions(from_template, sparse, image.affine @ doubled).reshape(3, *sparse)
    return np.array([resample_linearly(axis, np.linalg.inv(doubled), shape).ravel() for axis in positions])


def _segment(head: _Head, priors: Priors, bias: Array) -> _Pass:
    healthy = ~dilate(head.lesion, 1)
    sharp = t1w_head.sharpened(head.image.data, (priors.beyond < -4) & healthy)
    mixture = fit_mixture(sharp, priors.classes, (priors.beyond < REACH) & healthy, bias)
    even = head.image.data / mixture.bias
    cortex = priors.classes[GRAY] * healthy * (head.image.data > 0)
    levels = pure_levels(even, mixture, cortex, priors.beyond < _INTERIOR)
    in_order = mixture.means[FLUID] < mixture.means[GRAY] < mixture.means[WHITE]
    if not (in_order and levels.fluid < levels.gray < 0.97 * levels.white):
        raise InputError("its white matter is not its brightest tissue, so it is not T1-weighted", ADVICE)
    solid = mixture.posteriors[[GRAY, WHITE, DEEP]].sum(axis=0)
    tissue = brain_outline.find_tissue(even, solid, priors.beyond, (levels.fluid + levels.gray) / 2)
    # The mixture has not seen a lesion or its edge. Within the template's brain they are brain all the same.
    tissue |= ~healthy & (priors.beyond < 0)
    brain = head.known_brain
    if brain is None:
        brain = brain_outline.outline(even, tissue, priors.beyond, levels.fluid)
    return _Pass(priors, mixture, levels, tissue, brain)


def _at_full_resolution(
    t1w: Image, known_mask: Array | None, lesion: Array | None, found: _Pass, working_affine: Array
) -> tuple[Array, Array, Array]:
    """The corrected image, the mask and the fractions on the T1w's grid."""
    # With its axes reversed a NIfTI volume lies in memory as numpy expects, which makes all of this twice as fast.
    data, affine = t1w.data.T, t1w.affine[:, [2, 1, 0, 3]]
    to_working = np.linalg.inv(working_affine) @ affine
    corrected = data / resample_linearly(found.mixture.bias, to_working, data.shape)
    mask = full_resolution.enlarged_mask(found.brain, to_working, data.shape) if known_mask is None else known_mask.T
    gray, white, _, deep, _ = found.priors.classes
    expected = Expectation(
        nucleus=np.minimum(1.5 * deep, 1),
        white=(white + 1e-3) / (gray + deep + white + 2e-3),
        gray_possible=found.priors.gray_possible,
    )
    healthy = mask if lesion is None else mask & ~lesion.T
    guide = full_resolution.Guide(found.levels, expected, found.tissue, to_working)
    fractions = full_resolution.tissue_fractions(corrected, healthy, voxel_sizes(affine), guide)
    corrected *= _WHITE_LEVEL / found.levels.white
    return np.round(corrected, out=corrected).T, mask.T, fractions.T
