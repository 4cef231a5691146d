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
from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.images import Image
from aslflow.errors import InputError
from aslflow.methods.grid import Array, bounding_box, dilate, grid_points, resample_linearly, sample, transform_points
from aslflow.methods.tissue import brain_outline, t1w_head
from aslflow.methods.tissue.fractions import Expectation, Levels, pure_levels, unmix
from aslflow.methods.tissue.head_pose import translation
from aslflow.methods.tissue.mixture import DEEP, FLUID, GRAY, WHITE, Mixture, fit_mixture

# The corrected image has white matter at this level, in whole numbers, which compress well.
_WHITE_LEVEL = 1000.0
# By how much (standard deviation, mm) the template misses a person's anatomy after the affine fit, and the warp.
_AFFINE_ERROR, _WARP_ERROR = 3.0, 1.5
# Deeper than this (mm) in the brain there is no bone.
_INTERIOR = -15.0
# Against noise, a voxel's intensity is pulled towards that of its surroundings (standard deviation, mm). The
# deep nuclei are large and faint. In the thin cortex the pull is slight and follows the image's `_detail`, which is
# 1.4 at 1 mm, 1.2 in a sharp scan at 2 mm, and under 1 in a coarse or interpolated one: so all get alike volumes.
# Below 0 it sharpens.
_SURROUNDINGS = 1.5
_CORTEX_PULL = {0.95: -0.1, 1.2: 0.13, 1.4: 0.28}
_NUCLEUS_PULL = 0.7
# The fractions are found for so many voxels at a time, which bounds the memory.
_CHUNK = 500_000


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
    priors = priors_at(engine.source_positions(transforms[1], shape, affine), shape, _WARP_ERROR)
    second = _segment(head, priors, first.mixture.bias)

    to_working = np.linalg.inv(affine) @ t1w.affine
    corrected = t1w.data / resample_linearly(second.mixture.bias, to_working, t1w.data.shape)
    mask = _mask_on_t1w(second.brain, to_working, t1w.data.shape) if known_mask is None else known_mask
    fractions = _fractions(Image(corrected, t1w.affine), mask if lesion is None else mask & ~lesion, second, to_working)
    corrected *= _WHITE_LEVEL / second.levels.white
    return Anatomy(np.round(corrected, out=corrected), mask, fractions, *transforms, second.levels)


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


def _mask_on_t1w(brain: Array, to_working: Array, shape: tuple[int, ...]) -> Array:
    """The brain on the T1w's grid. Only the box around it is interpolated, which is a third of the head's."""
    voxels = transform_points(np.linalg.inv(to_working), np.array(np.nonzero(dilate(brain, 1))))
    first = np.clip(np.floor(voxels.min(axis=1)), 0, shape).astype(int)
    last = np.clip(np.ceil(voxels.max(axis=1)) + 1, 0, shape).astype(int)
    mask = np.zeros(shape, dtype=bool)
    inner = resample_linearly(brain.astype(np.float32), to_working @ translation(first), tuple(last - first))
    mask[tuple(map(slice, first, last))] = inner > 0.5
    return mask


def _fractions(corrected: Image, mask: Array, found: _Pass, to_working: Array) -> Array:
    """The three tissues' fractions in the voxels of a mask, in steps of 1/256, which compress well."""
    gray, white, _, deep, _ = found.priors.classes
    expected = Expectation(
        nucleus=np.minimum(1.5 * deep, 1),
        white=(white + 1e-3) / (gray + deep + white + 2e-3),
        gray_possible=found.priors.gray_possible,
    )
    # Dura and vessels within the mask are as bright as tissue, but do not touch it. They count as fluid.
    near_tissue = ndimage.binary_dilation(found.tissue).view(np.uint8)
    box = bounding_box(mask, 3)
    corner = np.array([[side.start] for side in box])
    own = corrected.data[box]
    around = ndimage.gaussian_filter(own, _SURROUNDINGS / corrected.zooms, truncate=2.5)
    cortex_pull = np.interp(
        _detail(own, around, mask[box], corrected.zooms), list(_CORTEX_PULL), list(_CORTEX_PULL.values())
    )
    fractions = np.zeros((*mask.shape, 3), dtype=np.float32, order="F")
    voxels = np.array(np.nonzero(mask[box]), dtype=np.int32)
    for chunk in np.array_split(voxels, 1 + voxels.shape[1] // _CHUNK, axis=1):
        places = transform_points(to_working, chunk + corner)
        here = Expectation(*(sample(volume, places) for volume in expected))
        pull = np.interp(here.nucleus, [0, 1], [cortex_pull, _NUCLEUS_PULL])
        shares = unmix((1 - pull) * own[tuple(chunk)] + pull * around[tuple(chunk)], found.levels, here)
        shares[sample(near_tissue, places, order=0) == 0] = (0, 0, 1)
        fractions[box][tuple(chunk)] = np.round(256 * shares) / 256
    fractions[box][brain_outline.membranes(mask[box] & (fractions[box][..., 2] < 0.5), mask[box], corrected.zooms)] = (
        0,
        0,
        1,
    )
    return fractions


def _detail(image: Array, smoothed: Array, mask: Array, zooms: Array) -> float:
    """What the smoothing took from the brain's inside, over what twice its width takes next."""
    broad = ndimage.gaussian_filter(image, 2 * _SURROUNDINGS / zooms, truncate=2.5)
    inner = ndimage.minimum_filter(mask, 2 * np.ceil(2 * _SURROUNDINGS / zooms).astype(int) + 1)
    return float(np.abs(image - smoothed)[inner].sum() / (np.abs(smoothed - broad)[inner].sum() + 1e-30))
