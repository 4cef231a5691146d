"""Partial-volume correction by local regression on the tissue fractions (Asllani 2008)."""

import numpy as np
from scipy import ndimage

from aslflow.methods.grid import Array, divide

# The side of the square, within a slice, in which each tissue's signal is taken to be constant (voxels).
NEIGHBORHOOD = 5
# A voxel with less of a tissue than this says nothing about it.
LEAST_FRACTION = 0.1
# Where one tissue is all but absent the regression is singular; this weight on the whole brain's result mends that.
_RIDGE = 1e-3
# A voxel's weight in a CBF map's regression rises from this to 1 as the brain's share of it rises through this range.
_EDGE_WEIGHT = 0.02
_FILLED = (0.85, 0.95)


def correct_partial_volume(
    image: Array, fractions: Array, mask: Array, across: int, weights: Array | None = None
) -> tuple[Array, Array]:
    """The signal of pure grey and of pure white matter. CSF is taken to have none.

    Parameters
    ----------
    image : array
        A difference image, or any other that is a sum of the tissues' signals. Several, such as one for each
        delay, may lie on a fourth axis.
    fractions : array
        Grey and white matter as the first two volumes on the last axis, at the image's real resolution.
    mask : array
        The voxels that take part.
    across : int
        The axis across the slices.
    weights : array, optional
        Each voxel's weight in the regression.

    Returns
    -------
    gray, white : arrays
        In the image's shape and units; 0 outside the mask, and where a voxel holds under 10% of the tissue.

    Examples
    --------
    >>> gray = np.linspace(0.2, 0.8, 25).reshape(5, 5, 1)
    >>> fractions = np.stack([gray, 1 - gray], axis=3)
    >>> [round(float(pure[2, 2, 0])) for pure in correct_partial_volume(fractions @ [60, 20], fractions, gray > 0, 2)]
    [60, 20]
    """
    size = [1 if axis == across else NEIGHBORHOOD for axis in range(3)] + [1]
    # A NaN outside the mask would run through the filter's sums to the end of its line.
    series = np.where(mask[..., None], image.reshape(*mask.shape, -1), 0)
    gray, white = (np.where(mask, fractions[..., tissue], 0).astype(float)[..., None] for tissue in (0, 1))
    # The normal equations of every voxel's regression at once; y is the image.
    products = (gray * gray, gray * white, white * white, gray * series, white * series)
    weight = 1.0 if weights is None else np.where(mask, weights, 0)[..., None]
    gg, gw, ww, gy, wy = (ndimage.uniform_filter(weight * product, size, mode="constant") for product in products)
    overall = np.linalg.lstsq(np.column_stack([gray[mask], white[mask]]), series[mask], rcond=None)[0]
    ridge = _RIDGE * (gg + ww)
    gg, gy = gg + ridge, gy + ridge * overall[0]
    ww, wy = ww + ridge, wy + ridge * overall[1]
    determinant = gg * ww - gw**2
    pure_gray = divide(gy * ww - wy * gw, determinant) * (gray >= LEAST_FRACTION)
    pure_white = divide(wy * gg - gy * gw, determinant) * (white >= LEAST_FRACTION)
    return pure_gray.reshape(image.shape), pure_white.reshape(image.shape)


def correct_flow(cbf: Array, fractions: Array, mask: Array, across: int) -> tuple[Array, Array]:
    """`correct_partial_volume` for a map that was divided by a measured M0; `fractions` has CSF as a third volume.

    At the brain's edge bone dilutes M0 as much as the difference, so their ratio is higher than the fractions say.
    Such voxels count only where there are no others.
    """
    weights = np.interp(fractions.sum(axis=3), _FILLED, [_EDGE_WEIGHT, 1])
    return correct_partial_volume(cbf, fractions, mask, across, weights)
