"""The real resolution of an ASL image. A 3D readout blurs it across slices by two or three voxels.

The blur is taken to be the one under which the T1w's tissue fractions explain the perfusion image best.
"""

from functools import partial

import numpy as np

from aslflow.methods.filters import FWHM_PER_SIGMA, smooth
from aslflow.methods.grid import Array, bounding_box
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
    sigma = widths / FWHM_PER_SIGMA / zooms
    return np.stack([smooth(volume, sigma) for volume in np.moveaxis(volumes, 3, 0)], axis=3)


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
    tissues = [np.ascontiguousarray(fractions[box][..., tissue]) for tissue in (0, 1)]
    regression = _BlockRegression(perfusion[box], mask[box], zooms)

    def blurred(volumes: list[Array], by: Array) -> list[Array]:
        return [smooth(volume, by / FWHM_PER_SIGMA / zooms) for volume in volumes]

    def error_under(others: list[Array], added: Array) -> float:
        return regression.error(*blurred(others, added))

    # Coordinate descent, from the axis of the largest voxels, which is the likeliest to be blurred.
    for axis in [*np.argsort(-zooms, kind="stable")] * 2:
        if tissues[0].shape[axis] >= 3:
            along = np.arange(3) == axis
            others = blurred(tissues, widths * ~along)
            tried = [width for width in _WIDTHS if width == 0 or width >= _NARROWEST * zooms[axis]]
            errors = np.array(thread_map(partial(error_under, others), [width * along for width in tried]))
            widths[axis] = tried[np.argmax(errors <= errors.min() * (1 + _EVIDENCE / mask.sum()))]
    return widths


class _BlockRegression:
    """A regression of an image's voxels in a mask on two tissues' fractions, with coefficients for each block."""

    def __init__(self, image: Array, mask: Array, zooms: Array):
        cells = (np.array(np.nonzero(mask)) * zooms[:, None] // _BLOCK).astype(int)
        blocks = np.ravel_multi_index(tuple(cells), tuple(cells.max(axis=1) + 1))
        order = np.argsort(blocks, kind="stable")
        self._places = np.flatnonzero(mask)[order]
        _, self._starts, self._counts = np.unique(blocks[order], return_index=True, return_counts=True)
        values = image[mask][order].astype(float)
        # Bright vessels are no tissue's signal.
        self._values = np.clip(values, *np.percentile(values, [0.5, 99.5]))

    def error(self, gray: Array, white: Array) -> float:
        """The sum of squares that these two volumes leave."""
        gray, white = (volume.take(self._places).astype(float) for volume in (gray, white))
        pairs = ((gray, gray), (gray, white), (white, white), (gray, self._values), (white, self._values))
        gg, gw, ww, gy, wy = (np.add.reduceat(first * second, self._starts) for first, second in pairs)
        # The small terms keep a block that lacks one tissue from being singular.
        gg, ww = gg + 1e-6 * self._counts, ww + 1e-6 * self._counts
        explained = (ww * gy**2 - 2 * gw * gy * wy + gg * wy**2) / (gg * ww - gw**2)
        return float(max(self._values @ self._values - explained.sum(), 0))
