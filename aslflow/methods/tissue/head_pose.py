"""Finding a head's pose from afar, by how well a set of maps explains an image.

ASL images have little anatomical contrast, but their signal is a mixture of the tissues' own. So the cost
is what a linear regression on the maps leaves unexplained, which also needs no assumption about contrast.
"""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from aslflow.methods.grid import Array, sample, transform_points, voxel_sizes
from aslflow.threads import thread_map

# Turns a rotation (rad) or a stretch into about as many mm as it moves the cortex.
_LEVER = 60.0
_TURNS = [
    (0, 0, 0),
    *(sign * 22 * np.eye(3)[axis] for axis in range(3) for sign in (1, -1)),
    (45, 0, 0),
    (-45, 0, 0),
]


class Samples(NamedTuple):
    """Positions (3, n; mm) and an image's values there (n, channels)."""

    points: Array
    values: Array

    @classmethod
    def of(cls, channels: Sequence[Array], region: Array, affine: Array, blur: float, count: int) -> "Samples":
        """Up to `count` voxels of a region, after smoothing by a standard deviation of `blur` mm."""
        voxels = np.array(np.nonzero(region))
        # Chosen by position, so that the order of the image's axes does not matter.
        points = transform_points(affine, voxels)
        order = np.argsort(np.sin(np.array([12.9898, 78.233, 37.719]) @ points.round(1)) * 43758.5 % 1)[:count]
        sigma = blur / voxel_sizes(affine)
        smoothed = [ndimage.gaussian_filter(c, sigma, mode="nearest")[tuple(voxels[:, order])] for c in channels]
        return cls(points[:, order], np.column_stack(smoothed))


class Pose(NamedTuple):
    """The matrix from the samples' positions to the maps' (mm), and the share of variance left unexplained."""

    matrix: Array
    cost: float


_by_cost = attrgetter("cost")


class PoseFit:
    """Fits samples to `maps` (volumes on one grid), which are smoothed by `blur` mm.

    With `block` (mm), each cube of that size has a regression of its own, so that shading has no say.
    """

    def __init__(self, samples: Samples, maps: Sequence[Array], affine: Array, blur: float, block: float = np.inf):
        self._center = samples.points.mean(axis=1)
        cells = np.round((samples.points - self._center[:, None]) / block)
        blocks = np.unique(cells, axis=1, return_inverse=True)[1].ravel()
        order = np.argsort(blocks, kind="stable")
        self._points, self._blocks = samples.points[:, order], blocks[order]
        self._starts = np.flatnonzero(np.diff(self._blocks, prepend=-1))
        centered = self._centered(samples.values[order].astype(float))
        self._values = centered / np.maximum(np.linalg.norm(centered, axis=0), 1e-12)
        sigma = blur / voxel_sizes(affine)
        self._maps = thread_map(
            lambda m: ndimage.gaussian_filter(m / (np.abs(m).max() or 1), sigma, mode="nearest", truncate=3), maps
        )
        self._to_voxels = np.linalg.inv(affine)

    def refine(self, start: Array, parameters: int = 6, steps: int = 25) -> Pose:
        """The best pose near `start`: rigid (6), with stretches (9), or with shears too (12)."""
        from scipy.optimize import least_squares

        # A noisy channel must not drown a clean one.
        weights = 1 / np.maximum(np.linalg.norm(self._unexplained(start), axis=0), 0.05)

        def residual(change: Array) -> Array:
            # A slight pull keeps a slab, which shows little of the head's height, from stretching freely.
            return np.r_[(self._unexplained(start @ self._matrix(change)) * weights).ravel(), 0.01 * change[6:]]

        def slopes(change: Array) -> Array:
            here, *stepped = thread_map(residual, [change, *(change + 0.2 * np.eye(parameters))])
            return np.column_stack([(there - here) / 0.2 for there in stepped])

        found = least_squares(residual, np.zeros(parameters), slopes, x_scale=5.0, ftol=1e-4, max_nfev=steps)
        matrix = start @ self._matrix(found.x)
        return Pose(matrix, self.cost(matrix))

    def cost(self, matrix: Array) -> float:
        """The share of variance that a pose leaves unexplained, as a geometric mean over the channels."""
        return float(np.exp(np.mean(np.log(np.sum(self._unexplained(matrix) ** 2, axis=0) + 1e-6))))

    def sharpness(self, matrix: Array, shift: float = 5.0) -> float:
        """By what share a shift (mm) raises the cost, on average over six directions.

        At the right pose fine structure fits, which a small shift destroys; at a wrong one only the outline does.
        """
        shifted = [self.cost(translation(shift * step) @ matrix) for step in np.r_[np.eye(3), -np.eye(3)]]
        return float(np.mean(shifted) / self.cost(matrix) - 1)

    def search(self, starts: Sequence[Array]) -> Pose:
        """The best rigid pose from each start, and from the first start turned about each axis."""
        turned = [starts[0] @ self._matrix(np.r_[0, 0, 0, np.radians(turn) * _LEVER]) for turn in _TURNS[1:]]
        tried = sorted(thread_map(lambda start: self.refine(start, steps=4), [*starts, *turned]), key=_by_cost)
        return min(thread_map(lambda pose: self.refine(pose.matrix, steps=12), tried[:2]), key=_by_cost)

    def _unexplained(self, matrix: Array) -> Array:
        voxels = transform_points(self._to_voxels @ matrix, self._points)
        design = self._centered(np.column_stack([sample(volume, voxels) for volume in self._maps]).astype(float))
        normal, match = (np.add.reduceat(design[:, :, None] * x[:, None], self._starts) for x in (design, self._values))
        # The ridge keeps a map that is all but flat in a block from explaining anything there.
        coefficients = np.linalg.solve(normal + 0.02 * np.eye(len(self._maps)), match)
        return self._values - np.einsum("nm,nmc->nc", design, coefficients[self._blocks])

    def _centered(self, columns: Array) -> Array:
        counts = np.diff(self._starts, append=len(columns))[:, None]
        return columns - (np.add.reduceat(columns, self._starts) / counts)[self._blocks]

    def _matrix(self, change: Array) -> Array:
        full = np.pad(change, (0, 12 - len(change)))
        shape = np.diag(np.exp(full[6:9] / _LEVER))
        shape[np.triu_indices(3, 1)] = full[9:] / _LEVER
        matrix = np.eye(4)
        matrix[:3, :3] = Rotation.from_rotvec(full[3:6] / _LEVER).as_matrix() @ shape
        matrix[:3, 3] = full[:3] + self._center - matrix[:3, :3] @ self._center
        return matrix


def centroid(mask: Array, affine: Array) -> Array:
    """The centre of a mask (mm)."""
    return transform_points(affine, np.mean(np.nonzero(mask), axis=1)[:, None])[:, 0]


def translation(offset: Array) -> Array:
    """The matrix of a shift (mm)."""
    matrix = np.eye(4)
    matrix[:3, 3] = offset
    return matrix
