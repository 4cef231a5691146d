"""The real resolution of an ASL image. A 3D readout blurs it across slices by two or three voxels.

The blur is taken to be the one under which the T1w's tissue fractions explain the perfusion image best.
"""

from functools import partial

import numpy as np
from scipy import ndimage

from aslflow.methods.grid import FWHM_PER_SIGMA, Array, bounding_box
from aslflow.threads import thread_map

# The widths that are tried (FWHM, mm). No readout in use blurs by more.
_WIDTHS = np.r_[0:16, 16:27:2].astype(float)
# A blur of less than this many voxels hardly reaches the next one.
_NARROWEST = 0.8
# In a cube of this size (mm) each tissue's signal is about constant, whatever the coil and the arrival of blood.
_BLOCK = 35.0
# A wider blur must lower the squared error by this many times the noise's variance: two standard deviations.
_EVIDENCE = 4.0


def blur(volumes: Array, widths: Array, zooms: Array) -> Array:
    """Volumes, on the last axis, under a Gaussian blur of these widths (FWHM, mm) along the grid's axes."""
    return ndimage.gaussian_filter(volumes, [*(widths / FWHM_PER_SIGMA / zooms), 0], mode="nearest")


def estimate_blur(perfusion: Array, fractions: Array, mask: Array, zooms: Array) -> Array:
    """Estimate by how much an image is blurred beyond the size of its voxels.

    Parameters
    ----------
    perfusion : array
        A difference image or a CBF map, on any scale.
    fractions : array
        The share of grey and of white matter in each voxel, as the first two volumes on the last axis.
    mask : array
        The voxels to judge by.
    zooms : array
        The voxel's edges (mm).

    Returns
    -------
    array
        The FWHM (mm) along each axis of the grid; 0 where the image is too noisy to show a blur.
    """
    widths = np.zeros(3)
    if mask.sum() < 100:
        return widths
    box = bounding_box(mask, _WIDTHS[-1] / zooms)
    tissues, mask = np.ascontiguousarray(fractions[box][..., :2]), mask[box]
    # Bright vessels are no tissue's signal.
    values = np.clip(perfusion[box][mask], *np.percentile(perfusion[box][mask], [0.5, 99.5])).astype(float)
    cells = (np.array(np.nonzero(mask)) * zooms[:, None] // _BLOCK).astype(int)
    blocks = np.unique(np.ravel_multi_index(tuple(cells), tuple(cells.max(axis=1) + 1)), return_inverse=True)[1]

    def error_under(others: Array, added: Array) -> float:
        return _error(values, blur(others, added, zooms)[mask], blocks)

    # Coordinate descent, from the axis of the largest voxels, which is the likeliest to be blurred.
    for axis in [*np.argsort(-zooms, kind="stable")] * 2:
        if mask.shape[axis] >= 3:
            along = np.arange(3) == axis
            others = blur(tissues, widths * ~along, zooms)
            tried = [width for width in _WIDTHS if width == 0 or width >= _NARROWEST * zooms[axis]]
            errors = np.array(thread_map(partial(error_under, others), [width * along for width in tried]))
            widths[axis] = tried[np.argmax(errors <= errors.min() * (1 + _EVIDENCE / len(values)))]
    return widths


def _error(values: Array, tissues: Array, blocks: Array) -> float:
    """The sum of squares that a regression on the two tissues, in each block, leaves."""
    gray, white = tissues.T.astype(float)
    # The small terms keep a block that lacks one tissue from being singular.
    products = (gray * gray + 1e-6, gray * white, white * white + 1e-6, gray * values, white * values)
    gg, gw, ww, gy, wy = (np.bincount(blocks, product) for product in products)
    explained = (ww * gy**2 - 2 * gw * gy * wy + gg * wy**2) / (gg * ww - gw**2)
    return float(max(values @ values - explained.sum(), 0))
