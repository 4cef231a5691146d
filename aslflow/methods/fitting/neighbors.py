"""Each voxel's 26 neighbours, and averages over those that are alike."""

import itertools

import numpy as np
from scipy import sparse

from aslflow.methods.grid import Array, divide

# Voxels whose static signal differs by more than about this share hold different mixtures of tissue.
_GUIDE_TOLERANCE = 0.03


class Neighborhood:
    """The neighbours of every voxel in a mask. Arrays have one row a neighbour and one column a voxel.

    `guide` is the unsmoothed static signal of each voxel, where there is one.
    """

    def __init__(self, mask: Array, zooms: Array, guide: Array | None = None):
        padded = np.pad(mask, 1)
        places = np.flatnonzero(padded)
        numbers = np.full(padded.size, -1, dtype=np.int32)
        numbers[places] = np.arange(len(places))
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
        # Thick slices put a neighbour across the slice farther away than a corner within it.
        distances = np.linalg.norm(steps * zooms, axis=1) / zooms[np.array(mask.shape) > 1].min(initial=np.inf)
        jumps = steps @ np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
        self.index = np.array([numbers[places + jump] for jump in jumps])
        self.nearness = (self.index >= 0) * (2 / np.maximum(distances, 2))[:, None].astype(np.float32) ** 2
        np.maximum(self.index, 0, out=self.index)
        self._guide = None if guide is None else np.log(np.maximum(guide, 1e-12)).astype(np.float32)

    def alike(self, tolerance: float = 1.0) -> Array:
        """Weights that fall where the guide differs; `tolerance` widens what counts as alike."""
        if self._guide is None:
            return self.nearness.copy()
        weights = self._guide[self.index]
        weights -= self._guide
        weights *= weights
        weights *= -0.5 / (tolerance * _GUIDE_TOLERANCE) ** 2
        np.exp(np.maximum(weights, -30, out=weights), out=weights)
        weights *= self.nearness
        return weights

    def agreeing(self, values: Array, variance: Array, share: float) -> Array:
        """Weights that also fall where a value differs by more than its noise and a share of its size."""
        weights, values = self.alike(3.0), values.astype(np.float32)
        slack = (2 * variance + (share * values) ** 2 / 2).astype(np.float32)
        for row, index in enumerate(self.index):
            weights[row] *= np.exp(-np.minimum((values[index] - values) ** 2 / (2 * (slack + slack[index])), 30))
        return weights

    def matrix(self, weights: Array) -> sparse.csr_array:
        """The matrix that sums each voxel's neighbours with these weights."""
        per_voxel, count = self.index.shape
        starts = np.arange(0, per_voxel * count + 1, per_voxel, dtype=np.int32)
        return sparse.csr_array((weights.T.ravel(), self.index.T.ravel(), starts), (count, count))

    def total(self, values: Array, weights: Array) -> Array:
        """The weighted sum over each voxel's neighbours."""
        return np.einsum("nv,nv->v", weights, values.astype(np.float32)[self.index])

    def mean(self, values: Array, weights: Array | None = None) -> Array:
        """The weighted mean of each voxel, at weight 1, and its neighbours."""
        weights = self.nearness if weights is None else weights
        return (values + self.total(values, weights)) / (1 + weights.sum(axis=0))

    def pool(self, values: Array, sd: Array) -> tuple[Array, Array]:
        """Average each voxel with the neighbours that are alike in the guide and, within noise, in value.

        Returns the averages and their standard deviations, which count the bias that pooling brings.
        """
        variance = np.maximum(sd, 1e-12).astype(np.float32) ** 2
        weights, gaps = self.alike(), values.astype(np.float32)[self.index] - values.astype(np.float32)
        tolerance = 2.0 if self._guide is not None else 1.0
        for row, (gap, index) in enumerate(zip(gaps, self.index)):
            closeness = gap**2 / (2 * tolerance * (variance + variance[index]))
            weights[row] *= np.exp(-np.minimum(closeness, 30)) * np.minimum(1, variance / variance[index])
        total = 1 + weights.sum(axis=0)
        shift = np.einsum("nv,nv->v", weights, gaps) / total
        spread = np.einsum("nv,nv,nv->v", weights, gaps, gaps) / total - shift**2
        # How much of the result follows the voxel's own noise, also by way of the weights.
        own = np.minimum(1 / total + spread / (2 * tolerance * variance), 1)
        noise = own**2 + (1 - own) ** 2 * divide(np.sum(weights**2, axis=0), (total - 1) ** 2)
        # Stein's unbiased estimate of the squared error; too noisy in one voxel, so averaged.
        risk = self.mean(shift**2 / variance + 2 * own - 1, self.alike(2.0))
        return values + shift, np.sqrt(variance * np.maximum(0.8 * noise, 0.6 * noise + 0.4 * risk))
