"""Regions of the brain on the ASL grid, and means over them."""

import numpy as np
from scipy import ndimage

from aslflow.methods.grid import Array, divide
from aslflow.methods.tissue.classes import GRAY

LEFT_GRAY, RIGHT_GRAY, DEEP_WHITE, LESION = 1, 2, 3, 4
# Grey matter has three times white matter's flow, so even this share of it raises a voxel's by a tenth.
_MOST_GRAY, _LEAST_WHITE = 0.05, 0.9
# Distortion and misregistration move the brain's edge by this much (mm); the scalp lies about twice as far out.
_MARGIN = 4.5
# The share that also makes a voxel grey or white matter.
_MOSTLY = 0.7


def tissue_regions(classes: Array, fractions: Array, on_left: Array) -> Array:
    """Label each hemisphere's grey matter, and the white matter that no grey matter's signal reaches.

    `classes` are the nearly pure voxels, and `fractions` are at the image's real resolution.
    """
    labels = np.where(classes == GRAY, np.where(on_left, LEFT_GRAY, RIGHT_GRAY), 0).astype(np.uint8)
    labels[(fractions[..., 0] <= _MOST_GRAY) & (fractions[..., 1] >= _LEAST_WHITE)] = DEEP_WHITE
    return labels


def lesion_core(share: Array) -> Array:
    """The voxels whose signal is mostly a lesion's; for a small lesion, those in which it is nearly the most."""
    return (share > 0) & (share >= _MOSTLY * share.max())


def brain_reach(share: Array, zooms: Array) -> Array:
    """The voxels in and at the brain, from its share of each."""
    near = ndimage.distance_transform_edt(share <= 0.5, zooms) <= _MARGIN
    return ndimage.binary_fill_holes(near | (share > 0.2))


def regional_means(values: Array, labels: Array, wanted: Array) -> tuple[Array, Array]:
    """The mean of the values under each wanted label (NaN for an absent one), and how many there are.

    Examples
    --------
    >>> regional_means(np.array([1.0, 3.0, 8.0]), np.array([5, 5, 7]), np.array([5, 6]))
    (array([ 2., nan]), array([2, 0]))
    """
    counts = ndimage.sum_labels(np.ones(len(values)), labels, wanted) if len(values) else np.zeros(len(wanted))
    totals = ndimage.sum_labels(values, labels, wanted) if len(values) else counts
    return np.where(counts > 0, divide(totals, counts), np.nan), counts.astype(int)
