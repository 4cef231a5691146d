"""Registration of a brain to a template, of one template to another, and of two T1w images of one head."""

from functools import cache

import numpy as np
from scipy import ndimage

from aslflow.anatomy import engine
from aslflow.anatomy.spaces import Space, load_space
from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.images import Image
from aslflow.methods.grid import Array, grid_points, translation
from aslflow.methods.morphology import dilate
from aslflow.methods.tissue import t1w_head
from aslflow.methods.tissue.head_pose import PoseFit, Samples, centroid
from aslflow.settings import TEMPLATE

# SyN's iterations at 4 mm. The other templates show finer detail than the default one, and take longer to match.
_DEFAULT_STEPS, _OTHER_STEPS = 8, 30


def normalize(brain: Image, space: Space, lesion: Array | None = None) -> tuple[str, str]:
    """ITK files that resample an image to a template and from it.

    `brain` is a bias-corrected T1w on any grid, which is 0 outside the brain; `lesion` is a mask on that grid.
    """
    data, affine = t1w_head.upright(*brain)
    region = dilate(data > 0, 5)
    working = Image(*t1w_head.crop(data, affine, region))
    if lesion is not None:
        lesion = t1w_head.crop(t1w_head.upright(lesion.astype(np.float32), brain.affine)[0], affine, region)[0] > 0.1
    return warp_to_space(working, space, _fit_affine(space, working, lesion), lesion)


def _fit_affine(space: Space, brain: Image, lesion: Array | None = None) -> Array:
    """The matrix from a template's positions to an extracted brain's (mm)."""
    inside = brain.data > 0.1 * np.median(brain.data[brain.data > 0])
    capped = np.minimum(brain.data, np.percentile(brain.data[inside], 99))
    if lesion is not None:
        capped[lesion & inside] = np.median(capped[inside & ~lesion])
    size = np.cbrt(inside.sum() * brain.zooms.prod() / (space.mask.sum() * abs(np.linalg.det(space.affine))))
    centered = np.diag([size, size, size, 1]) @ translation(-centroid(space.mask, space.affine))
    template, region = [space.t1w * space.mask], dilate(space.mask, 2)
    coarse = PoseFit(Samples.of(template, region, space.affine, 4.0, 1500), [capped], brain.affine, 4.0)
    start = coarse.refine(coarse.search([translation(centroid(inside, brain.affine)) @ centered]).matrix, parameters=9)
    fine = PoseFit(Samples.of(template, region, space.affine, 1.5, 6000), [capped], brain.affine, 2.0)
    return fine.refine(start.matrix, parameters=12).matrix


def warp_to_space(brain: Image, space: Space, start: Array, lesion: Array | None = None) -> tuple[str, str]:
    """ITK files that resample an image to a template and from it.

    Parameters
    ----------
    brain : Image
        A bias-corrected T1w on the working grid, which is 0 outside the brain.
    space : Space
        The template.
    start : array
        The affine matrix from the template's positions to the brain's (mm).
    lesion : array, optional
        Voxels of the brain that have no say.
    """
    lesion = lesion if lesion is not None and lesion.any() else None
    healthy = brain.data if lesion is None else brain.data * ~lesion
    # Vessels and fat that are left in the mask would take up the range of intensities.
    capped = np.minimum(healthy, np.percentile(healthy[healthy > 0], 99))
    template = Image(*t1w_head.crop(space.t1w * space.mask, space.affine, dilate(space.mask, 4)))
    steps = _DEFAULT_STEPS if space.name == TEMPLATE else _OTHER_STEPS
    return engine.register_nonlinear(Image(capped, brain.affine), template, start, space.name, lesion, steps)


@cache
def affine_to_default(name: str) -> Array:
    """The matrix from the positions of the template of that name to the default template's (mm)."""
    default = load_space()
    return (
        np.eye(4) if name == default.name else _fit_affine(load_space(name), Image(default.t1w * default.mask, AFFINE))
    )


def affine_part(to_template: str) -> Array:
    """The affine matrix from the default template's positions to the T1w's that is nearest to a warp (mm)."""
    brain, affine = load_template().mask[::4, ::4, ::4], AFFINE @ np.diag([4, 4, 4, 1])
    sources = engine.source_positions(to_template, brain.shape, affine)[:, brain.ravel()]
    targets = np.vstack([grid_points(brain.shape, affine)[:, brain.ravel()], np.ones(brain.sum())])
    return np.vstack([np.linalg.lstsq(targets.T, sources.T, rcond=None)[0].T, [0, 0, 0, 1]])


def match_t1w(first: Image, second: Image) -> Array:
    """The rigid matrix from the positions of one T1w to those of another of the same head, with any bias (mm)."""
    (own, affine), other = t1w_head.upright(*first), Image(*t1w_head.upright(*second))
    head = t1w_head.find_head(own)[0] > 0
    offset = centroid(t1w_head.find_head(other.data)[0] > 0, other.affine) - centroid(head, affine)
    coarse = PoseFit(Samples.of([own], head, affine, 4.0, 2000), [other.data], other.affine, 4.0, block=60)
    fine = PoseFit(Samples.of([own], head, affine, 1.5, 6000), [other.data], other.affine, 1.5, block=35)
    return fine.refine(coarse.search([np.eye(4), translation(offset)]).matrix).matrix


def marked(values: Array) -> Array:
    """The voxels that a drawn mask marks: those with any label, or with over half of the highest share."""
    return values > min(values.max(), 1) / 2


def place_mask(mask: Image, affine: Array, shape: tuple[int, ...]) -> Array:
    """The voxels of another grid that a drawn mask marks."""
    drawn = marked(mask.data).view(np.uint8)
    matrix = np.linalg.inv(mask.affine) @ affine
    return ndimage.affine_transform(drawn, matrix, output_shape=shape, order=0, mode="grid-constant") > 0
