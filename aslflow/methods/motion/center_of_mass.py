"""The centre-of-mass check for motion (Kida 2004)."""

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, dilate

# A mask that hugs the brain stays put while the head moves, and hides half of a shift.
_ROOM_TO_MOVE = 3


def comparable_volumes(acquisition: Acquisition | None, count: int, one_contrast: bool = False) -> Array:
    """A number for each kind of volume; −1 for those whose centre says nothing, such as differences."""
    if acquisition is None:
        return np.zeros(count, dtype=int)
    kinds = 2 * acquisition.groups + (acquisition.is_type("label") & (not one_contrast))
    return np.where(acquisition.is_type("control", "label"), kinds, -1)


def center_of_mass_shifts(series: Array, mask: Array, kinds: Array) -> Array:
    """Each volume's shift from the first of its kind, in voxels along each axis: shape (volumes, 3).

    Contrast moves the centre too, so only volumes with one value of `kinds` are compared.
    Volumes of a negative kind, and empty ones, get NaN; so do all, where no kind has a second volume.
    """
    region = dilate(mask, _ROOM_TO_MOVE)
    positions = np.array(np.nonzero(region), dtype=float)
    shifts = np.full((series.shape[3], 3), np.nan)
    first: dict[int, Array] = {}
    repeats = len(np.unique(kinds[kinds >= 0])) < np.sum(kinds >= 0)
    for index in np.flatnonzero((kinds >= 0) & repeats):
        weights = np.abs(series[..., index][region]).astype(float)
        if weights.any():
            center = positions @ weights / weights.sum()
            shifts[index] = center - first.setdefault(kinds[index], center)
    return shifts
