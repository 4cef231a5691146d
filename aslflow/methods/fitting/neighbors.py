"""Each voxel's 26 neighbours, and bilateral filters over them."""

import itertools
import operator
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from aslflow.methods.grid import Array, bounding_box

# Neighbours within this many of the shortest voxel edges count in full; thick slices put some farther away.
_FULL_WEIGHT_DISTANCE = 2.0
# A weight of exp(−12) is as good as none, and products of far smaller ones would be denormal, and slow.
_FARTHEST = 12.0
# One pair in this many is enough for a median.
_STRIDE = 37


class Neighborhood:
    """The neighbours of every voxel in a mask.

    Values are `spread` over the flattened box around the mask, where each of the 13 directions is a fixed shift. So
    a sum over neighbours needs no look-up, and a weight is computed once for both voxels of a pair. *Weights* are a
    list with an array for each direction.

    Parameters
    ----------
    mask : array of bool, 3D
    zooms : array
        The voxel's edges (mm).
    guide : array, optional
        The unsmoothed static signal of each voxel, which shows where tissue changes.
    """

    def __init__(self, mask: Array, zooms: Array, guide: Array | None = None):
        box = mask[bounding_box(mask)]
        extended = np.array(box.shape) > 1
        # One empty row ends each line and plane, so that a shift does not wrap around.
        padded = np.pad(box, [(0, 0), (0, 1), (0, int(extended[2]))])
        self._places = np.flatnonzero(padded)
        self._size = padded.size
        strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
        steps = [step for step in itertools.product(*([-1, 0, 1] if on else [0] for on in extended)) if step > (0,) * 3]
        self.steps = np.array(steps, dtype=int).reshape(-1, 3)
        self._pairs = [(slice(0, self._size - shift), slice(shift, None)) for shift in self.steps @ strides]
        distances = np.linalg.norm(self.steps * zooms, axis=1) / zooms[extended].min(initial=np.inf)
        closeness = np.minimum(_FULL_WEIGHT_DISTANCE / distances, 1).astype(np.float32) ** 2
        self.nearness = [(one & other) * weight for (one, other), weight in zip(self.pairs(padded.ravel()), closeness)]
        self.count = 1 + self.weight_sum(self.nearness)
        self.has_guide = guide is not None
        self._guide = None if guide is None else np.log(np.maximum(guide, 1e-12))

    def spread(self, values: Array, outside: float = 0.0) -> Array:
        """Put one value a voxel into the box."""
        box = np.full(self._size, outside, dtype=np.float32)
        box[self._places] = values
        return box

    def collect(self, box: Array) -> Array:
        """The mask's voxels of the box."""
        return box.take(self._places)

    def pairs(self, box: Array) -> Iterator[tuple[Array, Array]]:
        """For each direction, views of the box at the first and at the second voxel of every pair."""
        return ((box[first], box[second]) for first, second in self._pairs)

    def guided(self, tolerance: float) -> list[Array]:
        """Weights that fall with distance, and as a Gaussian in the guide, whose SD is this share of it."""
        return self.nearness if self._guide is None else self.alike(self.nearness, [(self._guide, tolerance**2 / 2)])

    def guide_scatter(self) -> float:
        """The median difference of the guide between neighbours, as a share of it; 0 without a guide."""
        if self._guide is None or not self.nearness:
            return 0.0
        pairs = zip(self.pairs(self.spread(self._guide)), self.nearness)
        gaps = np.concatenate(
            [(one[::_STRIDE] - other[::_STRIDE])[near[::_STRIDE] > 0] for (one, other), near in pairs]
        )
        return float(np.median(np.abs(gaps))) if len(gaps) else 0.0

    def alike(self, weights: Sequence[Array], features: Sequence[tuple[Array, Array | float]]) -> list[Array]:
        """The weights of a bilateral filter: the given ones, times a Gaussian in the difference of each feature.

        Parameters
        ----------
        weights : list of arrays
        features : list of (values, slack)
            The Gaussian's variance for a pair of voxels is the sum of their slack.
        """
        boxes = [
            (self.spread(values), self.spread(-2 * slack - 1e-30, -1))
            if isinstance(slack, np.ndarray)
            else (self.spread(values), np.array(-4 * slack, dtype=np.float32))
            for values, slack in features
        ]
        result = []
        for (first, second), weight in zip(self._pairs, weights):
            terms = []
            for values, slack in boxes:
                gap = values[first] - values[second]
                gap *= gap
                gap /= slack[first] + slack[second] if slack.ndim else slack
                terms.append(gap)
            exponent = reduce(operator.iadd, terms)
            np.exp(np.maximum(exponent, -_FARTHEST, out=exponent), out=exponent)
            exponent *= weight
            result.append(exponent)
        return result

    def weight_sum(self, weights: Sequence[Array]) -> Array:
        """The sum of each voxel's weights."""
        total = np.zeros(self._size, dtype=np.float32)
        for (first, second), weight in zip(self.pairs(total), weights):
            first += weight
            second += weight
        return self.collect(total)

    def total(self, values: Array, weights: Sequence[Array]) -> Array:
        """The weighted sum of one value a voxel over each voxel's neighbours, without the voxel itself."""
        box = self.spread(values)
        total = np.zeros_like(box)
        for (first, second), weight in zip(self._pairs, weights):
            total[first] += weight * box[second]
            total[second] += weight * box[first]
        return self.collect(total)

    def mean(self, values: Array) -> Array:
        """The mean of each voxel and its neighbours."""
        return (values + self.total(values, self.nearness)) / self.count

    def mean_of_others(self, values: Array) -> Array:
        """The mean of each voxel's neighbours; its own value where it has none."""
        others = self.count - 1
        return np.where(others > 0, self.total(values, self.nearness) / np.maximum(others, 1e-6), values)


def noise_of_mean(total: Array, squares: Array, correlation: float) -> Array:
    """The variance of a weighted mean of equally noisy voxels, over that of one.

    Parameters
    ----------
    total, squares : array
        The sums of the weights and of their squares.
    correlation : float
        That of the noise between any two of the voxels.
    """
    return correlation + (1 - correlation) * squares / np.maximum(total**2, 1e-30)
