"""Rigid registration of two volumes on one grid, by Gauss-Newton steps on their strongest edges.

Transforms here act on positions in mm along the grid's axes, from its centre, and map a point of the
reference to its place in the moving volume.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from aslflow.methods.grid import Array, dilate, divide, inside, transform_points

# Fewer slices than this say nothing reliable about motion through the plane.
_MIN_SLICES = 5
_MAX_STEPS = 40


class Fit(NamedTuple):
    """A transform; what it leaves unexplained, in the reference's units; and the share that it explains."""

    matrix: Array
    residual: Array
    explained: float


def can_register(shape: tuple[int, ...]) -> bool:
    """Whether a grid has at least a plane's worth of voxels to show motion in."""
    return sum(size >= _MIN_SLICES for size in shape[:3]) >= 2


def rigid_matrix(parameters: Array) -> Array:
    """The matrix Translate · Rx · Ry · Rz of three translations (mm) and three rotations (rad)."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("XYZ", parameters[3:]).as_matrix()
    matrix[:3, 3] = parameters[:3]
    return matrix


def rigid_parameters(matrices: Array) -> Array:
    """The inverse of `rigid_matrix`, for a stack of matrices: shape (n, 6)."""
    return np.hstack([matrices[:, :3, 3], Rotation.from_matrix(matrices[:, :3, :3]).as_euler("XYZ")])


def centered_frame(shape: tuple[int, ...], zooms: Array) -> Array:
    """The matrix from voxel indices to mm from the grid's centre."""
    frame = np.diag([*zooms, 1.0])
    frame[:3, 3] = -zooms * (np.array(shape[:3]) - 1) / 2
    return frame


class Target:
    """A reference volume, prepared once for many registrations.

    With `local`, the intensities of the two volumes need agree only up to a gain and an offset in each
    small block, which lets volumes of different contrast be registered. `blur` is in voxels. Along an
    axis `across`, blocks are one slice thick.
    """

    def __init__(
        self,
        volume: Array,
        mask: Array,
        zooms: Array,
        local: bool = False,
        blur: float = 1.0,
        across: int | None = None,
    ):
        self._thick = np.array(volume.shape) >= _MIN_SLICES
        self._voxel = zooms[self._thick].mean()
        self._sigma = blur * self._thick * np.minimum(1.0, self._voxel / zooms)
        self._local, block = local, np.full(3, 2 * round(3 * blur) + 0.01)
        if across is not None and blur < 1:
            block *= 2
            block[across], self._sigma[across] = 1, 0
        frame = centered_frame(volume.shape, zooms)
        self._to_voxels = np.linalg.inv(frame)
        smoothed = self._smooth(volume)
        voxels = self._strongest_edges(smoothed, mask, zooms, 10000 if local else 4000)
        self._points = transform_points(frame, voxels)
        self._values = self._sample(smoothed, voxels)
        self._blocks = _block_index(voxels, volume.shape, block) if local else np.zeros_like(voxels[0])
        gradient = self._gradient(smoothed, voxels, zooms)
        self._trust = np.ones(len(self._values))
        self._edge_strength = float(np.sqrt(np.mean(gradient**2) * 3))
        self._free = np.r_[self._thick, self._thick.all() | ~self._thick]
        self._jacobian = np.vstack([gradient, np.cross(self._points, gradient, axis=0)])[self._free]

    def register(self, volume: Array, start: Array | None = None) -> Fit:
        """Find where the reference's points lie in `volume`."""
        smoothed = self._smooth(volume)
        matrix = np.eye(4) if start is None else start
        robustness = np.ones(len(self._values))
        for _ in range(_MAX_STEPS):
            step, residual, robustness, explained = self._step(smoothed, matrix, robustness)
            update = rigid_matrix(step)
            matrix = matrix @ np.linalg.inv(update)
            if self.displacement(update) < (3e-3 if self._local else 3e-4) * self._voxel:
                break
        return Fit(matrix, residual, explained)

    def distrust(self, change: Array) -> None:
        """From now on, all but ignore the points at which something other than motion changes the image most."""
        self._trust = 1 / (1 + divide(change, 2.5 * np.median(change)) ** 4)

    def displacement(self, matrix: Array) -> float:
        """How far a transform moves the brain's edges (root mean square, mm)."""
        points = self._points[:, ::8]
        return float(np.sqrt(3 * np.mean((transform_points(matrix, points) - points) ** 2)))

    def as_shift(self, residual: Array) -> float:
        """The shift (mm) that would change the image as much as `residual`: the most it can be mistaken for."""
        return float(divide(np.sqrt(np.mean(residual**2)), np.array(self._edge_strength)))

    def most_mistaken(self, residual: Array) -> float:
        """Like `as_shift`, along the direction that the edges show worst, as that through a slab."""
        slopes = self._jacobian / np.sqrt(len(self._values))
        worst = np.diag(np.linalg.pinv(slopes @ slopes.T, hermitian=True))[: self._thick.sum()].max()
        return float(np.sqrt(np.mean(residual**2) * worst))

    def _step(self, smoothed: Array, matrix: Array, robustness: Array) -> tuple[Array, Array, Array, float]:
        voxels = transform_points(self._to_voxels @ matrix, self._points)
        weights = self._trust * robustness * inside(smoothed.shape, voxels, margin=0.01)
        moving = self._sample(smoothed, voxels)
        centered = self._center(np.vstack([self._values, moving, self._jacobian]), weights)
        gains = divide(self._sum(centered[1:] * centered[0], weights), self._sum(centered[:1] ** 2, weights))
        unexplained = centered[1:] - gains * centered[0]
        residual, jacobian = unexplained[0], unexplained[1:] * gains[0]
        left, total = self._sum(np.array([residual, centered[1]]) ** 2, weights)
        precision = weights * divide(1.0, left + 0.05 * total + 0.02 * total.mean())
        step = np.zeros(6)
        normal = (jacobian * precision) @ jacobian.T
        step[self._free] = np.linalg.lstsq(normal, jacobian @ (precision * residual), rcond=1e-12)[0]
        gain = np.sqrt(np.mean(gains[0] ** 2))
        explained = float(np.mean(np.where(total > 0, 1 - divide(left, total), 0)))
        return step, divide(residual, gain), _robust_weights(residual), explained

    def _sum(self, rows: Array, weights: Array) -> Array:
        """Each row's weighted sum over the block of each point."""
        if not self._local:
            return (rows @ weights)[:, None]
        return np.array([np.bincount(self._blocks, row * weights)[self._blocks] for row in rows])

    def _center(self, rows: Array, weights: Array) -> Array:
        return rows - divide(self._sum(rows, weights), self._sum(np.ones_like(rows[:1]), weights))

    def _smooth(self, volume: Array) -> Array:
        return ndimage.gaussian_filter(volume, self._sigma, output=np.float32, mode="nearest", truncate=3)

    def _sample(self, smoothed: Array, voxels: Array) -> Array:
        # A spline without its prefilter blurs a little, but alike at every position; linear interpolation
        # blurs most between voxels, which pulls the estimate to whole voxels.
        order = 2 if self._local else 3
        return ndimage.map_coordinates(smoothed, voxels, float, order, mode="nearest", prefilter=False)

    def _gradient(self, smoothed: Array, voxels: Array, zooms: Array) -> Array:
        steps = 0.25 * np.eye(3)[:, :, None]
        slopes = [self._sample(smoothed, voxels + step) - self._sample(smoothed, voxels - step) for step in steps]
        return np.array(slopes) * (2 * self._thick / zooms)[:, None]

    def _strongest_edges(self, smoothed: Array, mask: Array, zooms: Array, count: int) -> Array:
        """Voxels with the steepest slopes, away from the faces of the grid, where tissue comes and goes."""
        axes = np.flatnonzero(self._thick)
        slope = sum(np.gradient(smoothed, zooms[axis], axis=axis) ** 2 for axis in axes)
        region = np.zeros_like(mask)
        core = tuple(slice(1, -1) if thick else slice(None) for thick in self._thick)
        region[core] = dilate(mask, 2)[core]
        candidates = np.array(np.nonzero(region))
        # Spread the points out: neighbours on one edge carry the same information.
        strongest = np.flatnonzero(np.asarray(slope)[region] >= np.median(np.asarray(slope)[region]))
        return candidates[:, strongest[:: max(1, len(strongest) // count)]]


def _block_index(voxels: Array, shape: tuple[int, ...], size: Array) -> Array:
    cells = np.floor((voxels - (np.array(shape)[:, None] - 1) / 2) / size[:, None] + 0.5).astype(int)
    cells -= cells.min(axis=1, keepdims=True)
    return np.ravel_multi_index(tuple(cells), tuple(cells.max(axis=1) + 1))


def _robust_weights(residual: Array) -> Array:
    """Cauchy weights, so that an activated region or a bright vessel does not pull the fit."""
    return 1 / (1 + divide(residual, 5 * np.median(np.abs(residual))) ** 2)


class ContrastTarget:
    """A reference for volumes of another contrast, which may start centimetres away."""

    def __init__(self, volume: Array, mask: Array, zooms: Array, across: int | None = None):
        self._coarse = Target(volume, mask, zooms, local=True, blur=2.0)
        self._fine = Target(volume, mask, zooms, local=True, blur=0.8, across=across)

    def register(self, volume: Array) -> tuple[Array, float]:
        """The transform, and the shift (mm) that the difference in contrast could pass for.

        Where the two volumes have too little in common, the transform is the identity and the shift infinite.
        """
        fit = self._fine.register(volume)
        if fit.explained < 0.9:
            from_afar = self._fine.register(volume, self._coarse.register(volume).matrix)
            fit = max(fit, from_afar, key=lambda candidate: candidate.explained)
        if fit.explained < 0.4:
            return np.eye(4), np.inf
        return fit.matrix, self._fine.as_shift(fit.residual)

    def find_real_motion(self, volume: Array) -> Array | None:
        """The transform, or None where it is no larger than contrast alone could make it."""
        matrix, doubt = self.register(volume)
        return matrix if self._fine.displacement(matrix) > max(doubt, 1e-3) else None
