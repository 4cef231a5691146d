"""Finding a head's pose from afar, by how well a set of maps explains an image.

ASL images have little anatomical contrast, but their signal is a mixture of the tissues' own. So the cost
is what a linear regression on the maps leaves unexplained, which also needs no assumption about contrast.
"""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from aslflow.methods.filters import smooth
from aslflow.methods.grid import Array, transform_points, translation, voxel_sizes
from aslflow.methods.sampling import sample_each
from aslflow.threads import thread_map

# Turns a rotation (rad) or a stretch into about as many mm as it moves the cortex.
_LEVER = 60.0
# The step (mm) of the finite differences.
_STEP = 0.2
# The rotations (degrees) from which a search also starts.
_TURNS = [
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
        smoothed = [smooth(channel, sigma)[tuple(voxels[:, order])] for channel in channels]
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
        self._points = samples.points[:, order]
        self._counts = np.bincount(blocks)
        self._starts = np.cumsum(self._counts) - self._counts
        centered = self._centered(samples.values[order].T.astype(float))
        self._values = centered / np.maximum(np.linalg.norm(centered, axis=1, keepdims=True), 1e-12)
        sigma = blur / voxel_sizes(affine)
        self._maps = thread_map(lambda m: smooth(m / (np.abs(m).max() or 1), sigma, truncate=3), maps)
        self._to_voxels = np.linalg.inv(affine)

    def refine(self, start: Array, parameters: int = 6, steps: int = 25) -> Pose:
        """The best pose near `start`: rigid (6), with stretches (9), or with shears too (12)."""
        from scipy.optimize import least_squares

        # A noisy channel must not drown a clean one.
        weights = 1 / np.maximum(np.linalg.norm(self._unexplained(start[None]), axis=2, keepdims=True), 0.05)

        def residuals(changes: Array) -> Array:
            left = self._unexplained(start @ self._matrices(changes)) * weights
            # A slight pull keeps a slab, which shows little of the head's height, from stretching freely.
            return np.hstack([left.reshape(len(changes), -1), 0.01 * changes[:, 6:]])

        def slopes(change: Array) -> Array:
            stepped = residuals(change + _STEP * np.eye(parameters + 1, parameters))
            return (stepped[:-1] - stepped[-1]).T / _STEP

        found = least_squares(
            lambda change: residuals(change[None])[0],
            np.zeros(parameters),
            slopes,
            x_scale=5.0,
            ftol=1e-4,
            max_nfev=steps,
        )
        matrix = start @ self._matrices(found.x[None])[0]
        return Pose(matrix, self.cost(matrix))

    def cost(self, matrix: Array) -> float:
        """The share of variance that a pose leaves unexplained, as a geometric mean over the channels."""
        return float(np.exp(np.mean(np.log(np.sum(self._unexplained(matrix[None]) ** 2, axis=2) + 1e-6))))

    def sharpness(self, matrix: Array, shift: float = 5.0) -> float:
        """By what share a shift (mm) raises the cost, on average over six directions.

        At the right pose fine structure fits, which a small shift destroys; at a wrong one only the outline does.
        """
        shifted = [self.cost(translation(shift * step) @ matrix) for step in np.r_[np.eye(3), -np.eye(3)]]
        return float(np.mean(shifted) / self.cost(matrix) - 1)

    def search(self, starts: Sequence[Array]) -> Pose:
        """The best rigid pose from each start, and from the first start turned about each axis."""
        turned = starts[0] @ self._matrices(np.pad(np.radians(_TURNS) * _LEVER, [(0, 0), (3, 0)]))
        tried = sorted((self.refine(start, steps=4) for start in [*starts, *turned]), key=_by_cost)
        return min((self.refine(pose.matrix, steps=12) for pose in tried[:2]), key=_by_cost)

    def _unexplained(self, matrices: Array) -> Array:
        """The residuals of each of a stack of poses: (poses, channels, points)."""
        voxels = np.hstack([transform_points(self._to_voxels @ matrix, self._points) for matrix in matrices])
        sampled = sample_each(self._maps, voxels).reshape(len(self._maps), len(matrices), -1)
        design = self._centered(sampled.swapaxes(0, 1).astype(float, order="C"))
        residuals = np.empty((len(matrices), *self._values.shape))
        # The ridge keeps a map that is all but flat in a block from explaining anything there.
        ridge = 0.02 * np.eye(len(self._maps))
        for start, count in zip(self._starts, self._counts):
            block = np.s_[..., start : start + count]
            maps, values = design[block], self._values[block]
            coefficients = np.linalg.solve(maps @ maps.swapaxes(1, 2) + ridge, maps @ values.T)
            residuals[block] = values - coefficients.swapaxes(1, 2) @ maps
        return residuals

    def _centered(self, rows: Array) -> Array:
        """Values at the points, on the last axis, less their block's mean."""
        return rows - np.repeat(np.add.reduceat(rows, self._starts, axis=-1) / self._counts, self._counts, axis=-1)

    def _matrices(self, changes: Array) -> Array:
        """A matrix for each row of shifts, rotations, and any stretches and shears, all as mm at the cortex."""
        full = np.zeros((len(changes), 12))
        full[:, : changes.shape[1]] = changes
        shapes = np.exp(full[:, 6:9, None] / _LEVER) * np.eye(3)
        shapes[:, [0, 0, 1], [1, 2, 2]] = full[:, 9:] / _LEVER
        matrices = np.tile(np.eye(4), (len(changes), 1, 1))
        matrices[:, :3, :3] = Rotation.from_rotvec(full[:, 3:6] / _LEVER).as_matrix() @ shapes
        matrices[:, :3, 3] = full[:, :3] + self._center - matrices[:, :3, :3] @ self._center
        return matrices


def centroid(mask: Array, affine: Array) -> Array:
    """The centre of a mask (mm)."""
    return transform_points(affine, np.mean(np.nonzero(mask), axis=1)[:, None])[:, 0]
