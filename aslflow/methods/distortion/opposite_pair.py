"""The field from two images of opposite phase encoding (Andersson 2003).

A B-spline field, a rigid motion and a gain are fitted by Gauss-Newton steps, from coarse to fine, so that the two
corrected images agree. A motion along the phase encoding looks exactly like a constant field, and is taken as one.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.linalg import block_diag, null_space

from aslflow.methods.distortion.spline_field import SplineLattice, gather, head_scale, solve
from aslflow.methods.distortion.unwarping import LEAST_JACOBIAN, Epi, regrid, slope_along, unwarp
from aslflow.methods.filters import separable
from aslflow.methods.grid import Array, bounding_box, transform_points, voxel_sizes
from aslflow.methods.masking.brain_mask import foreground
from aslflow.methods.morphology import dilate
from aslflow.methods.motion.interpolation import Spline, covered
from aslflow.methods.motion.rigid_registration import MIN_SLICES, free_parameters, rigid_matrix


class _Level(NamedTuple):
    """A stage of the fit. Lengths are in mm of an adult's head.

    Attributes
    ----------
    knots : the splines' spacing.
    blur : the images' smoothing (standard deviation).
    sampling : the least distance of the voxels that are compared.
    stiffness : the weight of the shifts' bending energy (mm²), against the images' squared difference in units of
        their tissue's level.
    steps : the most Gauss-Newton steps.
    """

    knots: float
    blur: float
    sampling: float
    stiffness: float
    steps: int


# The first blur bridges shifts of about 2 cm, and each level roughly halves the one before. With these stiffnesses,
# simulated fields are found to 0.04 voxel or better, and a real pair's Jacobian stays above 0.2.
_LEVELS = (
    _Level(knots=32, blur=8, sampling=8, stiffness=1.0, steps=6),
    _Level(knots=20, blur=4, sampling=5, stiffness=0.5, steps=6),
    _Level(knots=12, blur=2, sampling=3, stiffness=0.3, steps=6),
    _Level(knots=8, blur=1, sampling=0, stiffness=0.2, steps=6),
)
# The images are compared this far (mm) beyond the head.
_MARGIN = 12.0
# A Jacobian under this is penalised, with this weight, which keeps the field from folding the images.
_LOW_JACOBIAN = 0.25
_FOLDING_WEIGHT = 4.0
# A level ends when a step lowers the cost by less than this share.
_CONVERGED = 0.01
# Each step is solved only roughly, since the next corrects it.
_SOLVER_STEPS = 25
_SOLVER_TOLERANCE = 0.02


class PairFit(NamedTuple):
    """What a pair shows, on the grid of its first image.

    Attributes
    ----------
    field : in Hz.
    image : the mean of the two corrected images.
    to_second : from the first image's voxels to the second's, with the head's motion.
    gain : the factor that gives the second image the first one's level.
    correlation_before, correlation_after : of the two images, in the head.
    """

    field: Array
    image: Array
    to_second: Array
    gain: float
    correlation_before: float
    correlation_after: float


class _Estimate(NamedTuple):
    """The splines' coefficients (Hz), the head's motion (a matrix on the scanner's mm) and the second image's gain."""

    coefficients: Array
    motion: Array
    gain: float


class _Corrected(NamedTuple):
    """One image under an estimate: moved back, its Jacobian, and its shift on the fit's grid (voxels/Hz)."""

    moved: Array
    jacobian: Array
    per_hertz: Array


class _Trial(NamedTuple):
    """An estimate, and how well it makes the images agree."""

    estimate: _Estimate
    images: list[_Corrected]
    difference: Array
    cost: float


def fit_pair(first: Epi, second: Epi) -> PairFit:
    """Estimate the field from two images of one contrast whose phase encodings differ.

    Parameters
    ----------
    first, second : Epi
        They may have different grids and readout times, and the head may have moved between them.

    Returns
    -------
    PairFit

    References
    ----------
    Andersson, Skare and Ashburner (2003), NeuroImage 20:870-888.
    """
    zooms = voxel_sizes(first.affine)
    shape = first.data.shape
    to_second = np.linalg.inv(second.affine) @ first.affine
    uncorrected = regrid(second.data, to_second, shape)
    shared = covered(shape, to_second, second.data.shape, margin=0.5)
    head = (foreground(first.data) | foreground(uncorrected)) & shared
    scale = head_scale(head, zooms)
    region = dilate(head, round(_MARGIN * scale / zooms.min())) & shared
    level = float(first.data[head].mean())
    pair = [first._replace(data=first.data / level), second._replace(data=second.data / level)]
    field = np.zeros(shape, dtype=np.float32)
    estimate = _Estimate(field, np.eye(4), float(level / uncorrected[head].mean()))
    for stage in _LEVELS:
        lattice = SplineLattice(shape, zooms / scale, stage.knots)
        estimate = _Stage(pair, region, lattice, stage, scale).fit(estimate._replace(coefficients=lattice.fit(field)))
        field = lattice.field(estimate.coefficients)
    to_second = np.linalg.inv(second.affine) @ estimate.motion @ first.affine
    one = unwarp(first.data, field, first.encoding)
    other = unwarp(second.data, field, second.encoding, to_second) * np.float32(estimate.gain)
    return PairFit(
        field=field,
        image=np.where(shared, (one + other) / 2, one),
        to_second=to_second,
        gain=estimate.gain,
        correlation_before=float(np.corrcoef(first.data[head], uncorrected[head])[0, 1]),
        correlation_after=float(np.corrcoef(one[head], other[head])[0, 1]),
    )


class _Stage:
    """The fit at one level, on a grid of every nth voxel of the first image's box around the head."""

    def __init__(self, pair: list[Epi], region: Array, lattice: SplineLattice, level: _Level, scale: float):
        zooms = voxel_sizes(pair[0].affine)
        strides = np.maximum(np.round(level.sampling * scale / zooms), 1).astype(int)
        strides[np.array(region.shape) < MIN_SLICES * strides] = 1
        box = tuple(slice(side.start, side.stop, stride) for side, stride in zip(bounding_box(region), strides))
        to_first = np.diag([*strides, 1.0])
        to_first[:3, 3] = [side.start for side in box]
        self._pair = pair
        self._lattice = lattice
        self._level = level
        self._affine = pair[0].affine @ to_first
        self._region = region[box]
        # Slopes are unknown at the region's rim, and tissue comes and goes through the grid's faces.
        self._weights = _without_rim(self._region).astype(np.float32)
        self._voxels = np.array(np.nonzero(self._region), dtype=float)
        self._bases = [basis[side] for basis, side in zip(lattice.bases, box)]
        self._splines = [Spline(epi.data, level.blur * scale / voxel_sizes(epi.affine)) for epi in pair]
        shifts = [epi.affine[:3, :3] @ epi.encoding.per_hertz for epi in pair]
        millimeters_per_hertz = np.linalg.norm(shifts[0] - shifts[1]) / 2 / scale
        self._stiffness = level.stiffness * millimeters_per_hertz**2 / strides.prod()
        self._prepare_motion(region.shape, shifts[0] - shifts[1])

    def _prepare_motion(self, shape: tuple[int, ...], unseen: Array) -> None:
        """Set the frame of the motion (the grid's axes, from the head's centre), and its directions that show."""
        self._frame = np.eye(4)
        self._frame[:3, :3] = self._affine[:3, :3] / voxel_sizes(self._affine)
        self._frame[:3, 3] = transform_points(self._affine, self._voxels).mean(axis=1)
        free = free_parameters(shape)
        fixed = np.vstack([np.linalg.solve(self._frame[:3, :3], unseen / np.linalg.norm(unseen)), np.eye(3)[~free[:3]]])
        self._directions = block_diag(null_space(fixed), np.eye(3)[:, free[3:]])
        to_frame = np.linalg.inv(self._frame) @ self._affine
        self._points = transform_points(to_frame, self._voxels).astype(np.float32)

    def fit(self, start: _Estimate) -> _Estimate:
        best = self._try(start)
        for _ in range(self._level.steps):
            step = self._step(best)
            trials = (self._try(self._advanced(best.estimate, share * step)) for share in (1.0, 0.4, 0.1))
            before = best.cost
            best = next((trial for trial in trials if trial.cost < before), best)
            if best.cost > (1 - _CONVERGED) * before:
                break
        return best.estimate

    def _advanced(self, estimate: _Estimate, step: Array) -> _Estimate:
        count = estimate.coefficients.size
        update = self._frame @ rigid_matrix(self._directions @ step[count + 1 :]) @ np.linalg.inv(self._frame)
        return _Estimate(
            coefficients=estimate.coefficients + step[:count].reshape(self._lattice.shape),
            motion=estimate.motion @ update,
            gain=estimate.gain * (1 + float(step[count])),
        )

    def _try(self, estimate: _Estimate) -> _Trial:
        field = separable(self._bases, estimate.coefficients)
        images = []
        for epi, spline, motion, gain in zip(
            self._pair, self._splines, (np.eye(4), estimate.motion), (1, estimate.gain)
        ):
            to_source = np.linalg.inv(epi.affine) @ motion @ self._affine
            places = transform_points(to_source, self._voxels) + epi.encoding.per_hertz[:, None] * field[self._region]
            moved = np.zeros(field.shape, dtype=np.float32)
            moved[self._region] = gain * spline(places)
            per_hertz = np.linalg.solve(to_source[:3, :3], epi.encoding.per_hertz)
            images.append(_Corrected(moved, 1 + slope_along(field, per_hertz), per_hertz))
        one, other = (image.moved * np.maximum(image.jacobian, LEAST_JACOBIAN) for image in images)
        difference = (one - other) * self._weights
        folding = sum(float(np.sum(_folding(image) ** 2)) for image in images)
        bending = self._stiffness * np.vdot(estimate.coefficients, self._lattice.bending(estimate.coefficients))
        cost = float(np.sum(difference**2, dtype=float) + _FOLDING_WEIGHT * folding + bending)
        return _Trial(estimate, images, difference, cost)

    def _step(self, trial: _Trial) -> Array:
        """The Gauss-Newton step: of the coefficients, then of the gain's logarithm, then of the motion."""
        one, other = trial.images
        # A change f of the field changes the difference by by_value · f + by_slope · ∂f, along the shifts.
        along = one.per_hertz
        ratio = float(other.per_hertz @ along / (along @ along))
        by_value = (slope_along(one.moved, along) - slope_along(other.moved, other.per_hertz)) * self._weights
        by_slope = (one.moved - ratio * other.moved) * self._weights
        folded = _FOLDING_WEIGHT * ((_folding(one) < 0) + np.float32(ratio**2) * (_folding(other) < 0))
        columns = self._global_columns(other, self._weights)
        bases = self._bases
        slopes = self._slope_bases(along)
        lattice = self._lattice
        count = trial.estimate.coefficients.size

        def transposed(change: Array, of_slope: Array, coefficients: Array) -> Array:
            local = gather(bases, by_value * change) + gather(slopes, by_slope * change + of_slope)
            return np.r_[(local + self._stiffness * lattice.bending(coefficients)).ravel(), columns @ change.ravel()]

        def normal(step: Array) -> Array:
            coefficients = step[:count].reshape(lattice.shape)
            slope = separable(slopes, coefficients)
            change = by_value * separable(bases, coefficients) + by_slope * slope
            change += (step[count:].astype(np.float32) @ columns).reshape(change.shape)
            return transposed(change, folded * slope, coefficients)

        unfolding = _FOLDING_WEIGHT * (_folding(one) + ratio * _folding(other))
        gradient = transposed(trial.difference, unfolding, trial.estimate.coefficients)
        local = gather([basis**2 for basis in bases], by_value**2)
        local += gather([basis**2 for basis in slopes], by_slope**2 + folded)
        diagonal = np.r_[local.ravel() + self._stiffness * lattice.bending_diagonal, np.sum(columns**2, axis=1) + 1e-9]
        return -solve(normal, gradient, diagonal, _SOLVER_STEPS, _SOLVER_TOLERANCE)

    def _slope_bases(self, along: Array) -> list[Array]:
        """The bases of the field's derivative along the first image's shifts, which follow one of its axes."""
        axis = int(np.abs(along).argmax())
        slope = float(along[axis]) * np.gradient(self._bases[axis], axis=0)
        return [slope if other == axis else basis for other, basis in enumerate(self._bases)]

    def _global_columns(self, other: _Corrected, weights: Array) -> Array:
        """How the difference changes with the gain and with each direction of motion: (parameters, voxels)."""
        directions = np.diag(1 / voxel_sizes(self._affine))
        slopes = np.array([slope_along(other.moved, direction)[self._region] for direction in directions])
        motion = self._directions.T @ np.vstack([slopes, np.cross(self._points, slopes, axis=0)])
        columns = np.zeros((len(motion) + 1, weights.size), dtype=np.float32)
        columns[:, self._region.ravel()] = np.vstack([other.moved[self._region], motion])
        return -columns * (other.jacobian * weights).ravel()


def _folding(image: _Corrected) -> Array:
    """By how much the Jacobian is too low, as a negative number."""
    return np.minimum(image.jacobian - _LOW_JACOBIAN, 0)


def _without_rim(region: Array) -> Array:
    """The region less its outermost voxels, along the axes that have enough of them."""
    return ndimage.minimum_filter(region, np.where(np.array(region.shape) < MIN_SLICES, 1, 3), mode="constant")
