"""Means over subjects, and each person's change. NaN stands for what is missing."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aslflow.methods.filters import smooth_within
from aslflow.methods.grid import Array, bounding_box, divide, unmask

# A change is given in per cent only of a baseline of at least this share of the person's typical one: a ratio to
# the near-zero flow of CSF is noise.
MIN_BASELINE = 0.1


class Moments:
    """The mean, the sample standard deviation and the count of arrays that come one at a time."""

    def __init__(self, size: int):
        self.count = np.zeros(size)
        self._total = np.zeros(size)
        self._squares = np.zeros(size)

    def add(self, values: Array) -> None:
        """Count one more subject."""
        present = np.isfinite(values)
        known = np.where(present, values, 0).astype(float)
        self.count += present
        self._total += known
        self._squares += known**2

    @property
    def mean(self) -> Array:
        """The mean; NaN where there are no values."""
        return np.where(self.count > 0, divide(self._total, self.count), np.nan)

    @property
    def sd(self) -> Array:
        """The standard deviation; NaN where there are fewer than two."""
        deviations = np.maximum(self._squares - self._total * self.mean, 0)
        return np.where(self.count > 1, np.sqrt(divide(deviations, self.count - 1)), np.nan)


def known_mean(rows: Iterable[Array] | Iterable[Sequence[float | None]]) -> Array:
    """The mean over rows of the values that are known.

    >>> known_mean([[1, None, None], [3, 4, None]])
    array([ 2.,  4., nan])
    """
    values = np.array(list(rows), dtype=float)
    if len(values) == 1:
        return values[0]
    count = np.isfinite(values).sum(axis=0)
    return np.where(count > 0, divide(np.nansum(values, axis=0), count), np.nan)


def smooth_present(rows: Array, mask: Array, sigma: Array) -> None:
    """Smooth each row of (rows, the mask's voxels) in place, within the voxels that it has (`sigma` in voxels)."""
    box = mask[bounding_box(mask)]
    for row in rows:
        present = np.isfinite(row)
        row[present] = smooth_within(unmask(row, box), unmask(present, box), sigma)[box][present]


class Change(NamedTuple):
    """A person's values at the levels that a contrast subtracts, and at those that it adds."""

    baseline: Array
    compared: Array

    @classmethod
    def of(cls, rows: Array, levels: Sequence[object], weights: Mapping[str | float, float]) -> "Change | None":
        """From one person's rows and the level of each; None if a level of the contrast is missing."""
        if not set(weights) <= set(levels):
            return None

        def side(sign: int) -> Array:
            own = {level: sign * weight for level, weight in weights.items() if sign * weight > 0}
            means = [known_mean(rows[[found == level for found in levels]]) for level in own]
            return np.average(means, axis=0, weights=list(own.values()))

        return cls(side(-1), side(1))

    @property
    def absolute(self) -> Array:
        """The change in the values' unit."""
        return self.compared - self.baseline

    def percent(self, alike: bool = True) -> Array:
        """The change in per cent of a positive baseline. With values that are `alike`, see `MIN_BASELINE`."""
        known = self.baseline[np.isfinite(self.baseline)]
        least = MIN_BASELINE * np.abs(np.median(known)) if alike and len(known) else 0.0
        return np.where(self.baseline > least, 100 * divide(self.absolute, self.baseline), np.nan)
