"""The brain that a tissue mixture has found, on a 2 mm grid. Lengths are in mm; white matter is at 1."""

import numpy as np
from scipy import ndimage

from aslflow.methods.grid import Array
from aslflow.methods.morphology import brightest_neighbor, closed, dilate, erode, fill_holes, largest_component

_STEP = 2.0
# A ball of this radius closes the sulci and the fissures, and still follows the brain's base.
_CLOSING = 7.0
# What lies this far inside the template's brain is brain, however dark.
_CORE = -10.0
# Intensity may rise by this much from one voxel to the next and still count as falling: noise does that.
_NOISE = 0.03
# Fluid's intensity varies by less than this share.
_LIKE_FLUID = 0.3
# What is brighter than this is fat or marrow.
_FAT = 1.2
_BRIGHTER_THAN_CORTEX = 0.85
# Dura is thinner than this, and lies within this distance of the mask's surface.
_THINNEST_GYRUS, _SHELL = 3.0, 5.0


def find_tissue(image: Array, probability: Array, beyond: Array, darkest: float) -> Array:
    """The voxels of grey and white matter, without the dura, nerves and scalp that look like them.

    Those others are thin sheets and strands, which an erosion cuts off. From what is left the brain grows back only
    downhill, as intensity falls from white matter to the skull: it cannot climb the scalp on the other side.

    Parameters
    ----------
    image : array
        The T1w without its bias.
    probability : array
        That a voxel is grey or white matter.
    beyond : array
        Each voxel's distance beyond the registered template's brain, negative inside.
    darkest : float
        The intensity of a voxel that is half tissue and half fluid.
    """
    likely, bright = probability > 0.5, image > darkest
    tissue = largest_component(ndimage.binary_erosion(likely) | (beyond < _CORE))
    tissue = ndimage.binary_dilation(tissue, mask=likely) & (likely | bright)
    for _ in range(3):
        tissue |= bright & _downhill_from(tissue, image) & (beyond < 4)
    return tissue & ~_marrow(image, beyond)


def _marrow(image: Array, beyond: Array) -> Array:
    """Where the skull is too thin to show: the fat that reaches in from outside, and the voxels mixed with it."""
    fat = (image > _FAT) & (beyond > -4)
    fat = ndimage.binary_propagation(fat & (beyond > 2), mask=fat)
    mixed = ndimage.binary_dilation(fat, iterations=4, mask=(image > _BRIGHTER_THAN_CORTEX) & (beyond > -8))
    return brightest_neighbor(mixed)


def outline(image: Array, tissue: Array, beyond: Array, fluid: float) -> Array:
    """The tissue with the fluid in its folds and over it; `fluid` is the intensity of that."""
    brain = closed(tissue | (beyond < _CORE), np.full(3, _STEP), _CLOSING)
    # The cortex's edge is mixed with what lies over it, so the next voxel belongs to it, unless that is the scalp.
    brain |= _downhill_from(brain, image) | brightest_neighbor(brain) & (image < (1 + fluid) / 2)
    # Over a shrunken brain there is more fluid, which is brighter than bone.
    brain |= _downhill_from(brain, image) & (abs(image / fluid - 1) < _LIKE_FLUID)
    return fill_holes(brain)


def membranes(solid: Array, mask: Array, zooms: Array) -> Array:
    """The thin sheets near a brain mask's surface that a fine image shows as tissue: dura and veins.

    `solid` is what looks like grey or white matter. The grid may have any voxel size; a coarse one shows none.
    """
    reach = np.floor(_THINNEST_GYRUS / 2 / zooms + 0.01).astype(int)
    if not reach.any():
        return np.zeros_like(mask)
    thick = dilate(erode(solid, reach), reach + 1)
    inner = erode(mask, np.round(_SHELL / np.sqrt(2) / zooms).astype(int))
    return mask & ~thick & ~inner


def _downhill_from(region: Array, image: Array) -> Array:
    """The voxels that touch a voxel of the region which is at least as bright."""
    return image < brightest_neighbor(np.where(region, image + _NOISE, -np.inf))
