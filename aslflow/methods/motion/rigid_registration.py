"""Rigid registration of two volumes on one grid, by inverse compositional Gauss-Newton steps on their strongest edges.

Transforms here act on positions in mm along the grid's axes, from its centre, and map a point of the
reference to its place in the moving volume.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from aslflow.methods.filters import smooth
from aslflow.methods.grid import Array, divide, inside, transform_points
from aslflow.methods.morphology import dilate
from aslflow.methods.motion.interpolation import Spline

# Fewer slices than this say nothing reliable about motion through the plane.
MIN_SLICES = 5
_MAX_STEPS = 40
# A fit ends with a step under this (voxels). On three real series, going on moved the result by 0.001 to 0.004 mm,
# and another choice of points by 0.01 to 0.02 mm. With local gains the steps shrink far more slowly.
_LAST_STEP = 0.06
_LAST_LOCAL_STEP = 3e-3
# At least this many points are compared, and under twice as many. Local gains use up much of their information.
_POINTS = 4000
_POINTS_WITH_LOCAL_GAINS = 10000
# The points lie within this many voxels of the mask, whose edge is the strongest feature.
_MARGIN = 2
# The scale of the Cauchy weights, in median absolute residuals: 3.4 standard deviations of normal noise.
_CAUCHY_SCALE = 5.0
# A point whose change is this many times the median has half its weight; noise alone seldom gets there.
_SUSPECT_CHANGE = 2.5
# A block is weighted by the inverse of its misfit. These shares of its own variance, and of the mean block's, are
# added to that, so that neither a perfect block nor an empty one decides alone.
_OWN_FLOOR = 0.05
_SHARED_FLOOR = 0.02
# Across contrasts: the blur (voxels) of the search from afar, and that of the last fit.
_COARSE_BLUR = 2.0
_FINE_BLUR = 0.8
# If the two end this close (voxels), the last fit would only find the same minimum again.
_SAME_MINIMUM = 0.5
# The explained share above which a fit needs no search from afar, and below which it has failed. The M0 of five real
# series gave 0.82 to 0.99, and 0.36 to 0.61 when it was mirrored from front to back.
_SURELY_ALIGNED = 0.9
LEAST_IN_COMMON = 0.4


class Fit(NamedTuple):
    """A transform; what it leaves unexplained, in the reference's units; and the share that it explains."""

    matrix: Array
    residual: Array
    explained: float


class Alignment(NamedTuple):
    """A transform, and the shifts (mm) that a difference in contrast could pass for: in general, and at worst."""

    matrix: Array
    doubt: float
    worst_doubt: float


def can_register(shape: tuple[int, ...]) -> bool:
    """Whether a grid has at least a plane's worth of voxels to show motion in."""
    return sum(size >= MIN_SLICES for size in shape[:3]) >= 2


def rigid_matrix(parameters: Array) -> Array:
    """The matrix Translate · Rx · Ry · Rz of three translations (mm) and three rotations (rad)."""
    cx, cy, cz = map(math.cos, parameters[3:])
    sx, sy, sz = map(math.sin, parameters[3:])
    return np.array(
        [
            [cy * cz, -cy * sz, sy, parameters[0]],
            [cx * sz + sx * sy * cz, cx * cz - sx * sy * sz, -sx * cy, parameters[1]],
            [sx * sz - cx * sy * cz, sx * cz + cx * sy * sz, cx * cy, parameters[2]],
            [0, 0, 0, 1],
        ]
    )


def rigid_parameters(matrices: Array) -> Array:
    """The inverse of `rigid_matrix`, for a stack of matrices: shape (n, 6)."""
    return np.hstack([matrices[:, :3, 3], Rotation.from_matrix(matrices[:, :3, :3]).as_euler("XYZ")])


def centered_frame(shape: tuple[int, ...], zooms: Array) -> Array:
    """The matrix from voxel indices to mm from the grid's centre."""
    frame = np.diag([*zooms, 1.0])
    frame[:3, 3] = -zooms * (np.array(shape[:3]) - 1) / 2
    return frame


def free_parameters(shape: tuple[int, ...]) -> Array:
    """Which of the six rigid parameters a grid can show: in a thin slab, only those within its plane."""
    thick = np.array(shape[:3]) >= MIN_SLICES
    return np.r_[thick, thick.all() | ~thick]


class _Blocks:
    """The sets of points that share a gain and an offset; without `labels`, all of them do."""

    def __init__(self, labels: Array | None = None):
        self._members = None
        if labels is not None:
            self._index = np.unique(labels, return_inverse=True)[1]
            self._members = sparse.csr_array((np.ones(len(labels)), (self._index, np.arange(len(labels)))))

    def sum(self, rows: Array, weights: Array) -> Array:
        """Each row's weighted sum over the block of each point."""
        if self._members is None:
            return (rows @ weights)[..., None]
        return (self._members @ (rows * weights).T).T.take(self._index, axis=-1)


class Target:
    """A reference volume, prepared once for many registrations.

    Parameters
    ----------
    volume, mask : array
        The reference, and its brain.
    zooms : array
        The voxel's edges (mm).
    local : bool
        Whether the two volumes' intensities need agree only up to a gain and an offset in each small block,
        which lets volumes of different contrast be registered.
    blur : float
        The standard deviation of the smoothing of both volumes (voxels).
    across : int, optional
        An axis along which the contrast changes from slice to slice. With a blur under 1, blocks are one slice thick.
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
        self._thick = np.array(volume.shape) >= MIN_SLICES
        self._voxel = zooms[self._thick].mean()
        self._sigma = blur * self._thick * np.minimum(1.0, self._voxel / zooms)
        self._order = 2 if local else 3
        self._last_step = (_LAST_LOCAL_STEP if local else _LAST_STEP) * self._voxel
        self._shape = volume.shape
        # A block spans the blur's whole kernel. The hundredth keeps voxels off its faces.
        block = np.full(3, 2 * round(3 * blur) + 0.01)
        if across is not None and blur < 1:
            block *= 2
            block[across] = 1
            self._sigma[across] = 0
        frame = centered_frame(volume.shape, zooms)
        self._to_voxels = np.linalg.inv(frame)
        voxels = self._strongest_edges(volume, mask, zooms, _POINTS_WITH_LOCAL_GAINS if local else _POINTS)
        self._points = transform_points(frame, voxels)
        self._blocks = _Blocks(_block_index(voxels, volume.shape, block) if local else None)
        spline = self._spline(volume)
        self._values = spline.on_grid()[*voxels].astype(float)
        gradient = np.array([spline.on_grid(axis)[*voxels] for axis in range(3)]) * (self._thick / zooms)[:, None]
        self._trust = np.ones(len(self._values))
        self._edge_strength = float(np.sqrt(np.mean(gradient**2) * 3))
        self._free = free_parameters(volume.shape)
        self._jacobian = np.vstack([gradient, np.cross(self._points, gradient, axis=0)])[self._free]

    def register(self, volume: Array, start: Array | None = None) -> Fit:
        """Find where the reference's points lie in `volume`, from the identity or the matrix `start`."""
        spline = self._spline(volume)
        matrix = np.eye(4) if start is None else start
        robustness = np.ones(len(self._values))
        for number in range(_MAX_STEPS):
            voxels = transform_points(self._to_voxels @ matrix, self._points)
            weights = self._trust * inside(self._shape, voxels, margin=0.01)
            moving = spline(voxels)
            step, residual, left, explained = self._step(moving, weights * robustness)
            robustness = _cauchy_weights(left)
            if number == 0:
                # The weights are known only now; another solution costs less than another sampling.
                step, residual, left, explained = self._step(moving, weights * robustness)
                robustness = _cauchy_weights(left)
            update = rigid_matrix(step)
            matrix = matrix @ np.linalg.inv(update)
            if self.displacement(update) < self._last_step:
                break
        return Fit(matrix, residual, explained)

    def distrust(self, change: Array) -> None:
        """From now on, all but ignore the points at which something other than motion changes the image most."""
        self._trust = 1 / (1 + divide(change, _SUSPECT_CHANGE * np.median(change)) ** 4)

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

    def _step(self, moving: Array, weights: Array) -> tuple[Array, Array, Array, float]:
        """One Gauss-Newton step, with each block's gain and offset projected out.

        Returns the step; the residual that it should leave, in the reference's units and in the moving volume's;
        and the explained share.
        """
        blocks = self._blocks
        rows = np.vstack([self._values, moving, self._jacobian])
        rows -= divide(blocks.sum(rows, weights), blocks.sum(np.ones(len(moving)), weights))
        products = blocks.sum(rows, weights * rows[0])
        gains = divide(products[1:], products[0])
        total = blocks.sum(rows[1] ** 2, weights)
        rows[1:] -= gains * rows[0]
        residual = rows[1]
        jacobian = rows[2:] * gains[0]
        misfit = blocks.sum(residual**2, weights)
        weighted = jacobian * (weights * divide(1.0, misfit + _OWN_FLOOR * total + _SHARED_FLOOR * total.mean()))
        step = np.zeros(6)
        step[self._free] = np.linalg.lstsq(weighted @ jacobian.T, weighted @ residual, rcond=1e-12)[0]
        left = residual - step[self._free] @ jacobian
        explained = float(np.mean(np.where(total > 0, 1 - divide(misfit, total), 0)))
        return step, divide(left, np.sqrt(np.mean(gains[0] ** 2))), left, explained

    def _spline(self, volume: Array) -> Spline:
        return Spline(volume, self._sigma, self._order, interpolating=False)

    def _strongest_edges(self, volume: Array, mask: Array, zooms: Array, count: int) -> Array:
        """Voxels with the steepest slopes, away from the faces of the grid, where tissue comes and goes."""
        smoothed = smooth(volume, self._sigma, truncate=3)
        region = np.zeros_like(mask)
        core = tuple(slice(1, -1) if thick else slice(None) for thick in self._thick)
        region[core] = dilate(mask, _MARGIN)[core]
        axes = np.flatnonzero(self._thick)
        slopes = np.sum([np.gradient(smoothed, float(zooms[axis]), axis=axis) ** 2 for axis in axes], axis=0)[region]
        # Spread the points out: neighbours on one edge carry the same information.
        strongest = np.flatnonzero(region)[slopes >= np.median(slopes)]
        return np.array(np.unravel_index(strongest[:: max(1, len(strongest) // count)], mask.shape))


def _block_index(voxels: Array, shape: tuple[int, ...], size: Array) -> Array:
    cells = np.floor((voxels - (np.array(shape)[:, None] - 1) / 2) / size[:, None] + 0.5).astype(int)
    cells -= cells.min(axis=1, keepdims=True)
    return np.ravel_multi_index(tuple(cells), tuple(cells.max(axis=1) + 1))


def _cauchy_weights(residual: Array) -> Array:
    """Robust weights, so that an activated region or a bright vessel does not pull the fit."""
    middle = len(residual) // 2
    return 1 / (1 + divide(residual, _CAUCHY_SCALE * np.partition(np.abs(residual), middle)[middle]) ** 2)


class ContrastTarget:
    """A reference for volumes of another contrast, which may start centimetres away. See `Target` for the arguments."""

    def __init__(self, volume: Array, mask: Array, zooms: Array, across: int | None = None):
        self._reference = (volume, mask, zooms)
        self._voxel = zooms.min()
        self._fine = Target(volume, mask, zooms, local=True, blur=_FINE_BLUR, across=across)

    @cached_property
    def _coarse(self) -> Target:
        return Target(*self._reference, local=True, blur=_COARSE_BLUR)

    def best_fit(self, volume: Array) -> Fit:
        """The better of the fits from where the volume lies and from afar."""
        fit = self._fine.register(volume)
        if fit.explained >= _SURELY_ALIGNED:
            return fit
        start = self._coarse.register(volume).matrix
        if self._fine.displacement(np.linalg.inv(fit.matrix) @ start) < _SAME_MINIMUM * self._voxel:
            return fit
        from_afar = self._fine.register(volume, start)
        return max(fit, from_afar, key=lambda candidate: candidate.explained)

    def register(self, volume: Array) -> Alignment:
        """Register a volume. If it has too little in common with the reference, it stays, and any shift is in doubt."""
        fit = self.best_fit(volume)
        if fit.explained < LEAST_IN_COMMON:
            return Alignment(np.eye(4), np.inf, np.inf)
        return Alignment(fit.matrix, self._fine.as_shift(fit.residual), self._fine.most_mistaken(fit.residual))

    def find_real_motion(self, volume: Array) -> Array | None:
        """The transform, or None where it is no larger than contrast alone could make it."""
        matrix, doubt, _ = self.register(volume)
        return matrix if self._fine.displacement(matrix) > max(doubt, _LAST_LOCAL_STEP * self._voxel) else None
