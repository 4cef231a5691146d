"""The centre-of-mass check for motion (Kida 2004)."""

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array
from aslflow.methods.morphology import dilate

# A mask that hugs the brain stays put while the head moves, and hides half of a shift.
_ROOM_TO_MOVE = 3


def comparable_volumes(acquisition: Acquisition | None, count: int, one_contrast: bool = False) -> Array:
    """Number the kinds of volume whose centres can be compared.

    Parameters
    ----------
    acquisition : Acquisition or None
        Without one, all `count` volumes are of one kind.
    one_contrast : bool
        Whether label and control are of one kind.

    Returns
    -------
    array of int
        −1 for the volumes whose centre says nothing, such as differences.
    """
    if acquisition is None:
        return np.zeros(count, dtype=int)
    kinds = 2 * acquisition.groups + (acquisition.is_type("label") & (not one_contrast))
    if acquisition.encoding:
        kinds = acquisition.encoding.size * acquisition.groups + acquisition.encoding.positions
    return np.where(acquisition.is_type("control", "label"), kinds, -1)


def center_of_mass_shifts(series: Array, mask: Array, kinds: Array) -> Array:
    """Measure each volume's shift from the first of its kind.

    Parameters
    ----------
    series, mask : array
        The raw volumes, and their brain.
    kinds : array of int
        Contrast moves the centre too, so only volumes of one kind are compared.

    Returns
    -------
    array of shape (volumes, 3)
        In voxels. Volumes of a negative kind, and empty ones, get NaN; so do all, where no kind has a second volume.
    """
    shifts = np.full((series.shape[3], 3), np.nan)
    if len(np.unique(kinds[kinds >= 0])) == np.sum(kinds >= 0):
        return shifts
    # In the order in which NIfTI stores a volume, which makes picking the voxels quick.
    places = np.flatnonzero(dilate(mask, _ROOM_TO_MOVE).T)
    positions = np.array(np.unravel_index(places, mask.shape, order="F"), dtype=float)
    first: dict[int, Array] = {}
    for index in np.flatnonzero(kinds >= 0):
        weights = np.abs(series[..., index].ravel(order="F").take(places), dtype=float)
        if total := weights.sum():
            center = positions @ weights / total
            shifts[index] = center - first.setdefault(kinds[index], center)
    return shifts
