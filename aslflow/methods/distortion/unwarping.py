"""Undoing the shifts that an off-resonance field causes along the phase encoding (Jezzard and Balaban 1995).

With the field B in Hz and y along the phase encoding:

    d = sign · B · readout time (voxels)        J = 1 + ∂d/∂y        corrected(y) = J · acquired(y + d)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aslflow.methods.grid import Array, transform_points, voxel_sizes
from aslflow.methods.motion.interpolation import Spline

# Where a field would fold the image, or nearly, signal has piled up and cannot be put back: J is kept above this.
LEAST_JACOBIAN = 0.1
# Two phase encodings are along one line if the cosine between them is beyond this: slabs are tilted by up to 30°.
PARALLEL = 0.8
# The standard deviation of a box of unit width.
_BOX_SIGMA = 0.29
# Voxels that are this many times smaller than the result's are blurred before they are sampled.
_MUCH_SMALLER = 1.5


@dataclass(frozen=True)
class PhaseEncoding:
    """How an image is distorted.

    Attributes
    ----------
    direction : BIDS's `PhaseEncodingDirection`, an axis of the stored image with its sign, as "j-".
    readout_time : BIDS's `TotalReadoutTime` (s).

    >>> PhaseEncoding("j-", 0.06).per_hertz.tolist()
    [0.0, -0.06, 0.0]
    """

    direction: str
    readout_time: float

    @property
    def per_hertz(self) -> Array:
        """The shift along each of the image's axes (voxels/Hz)."""
        shift = np.zeros(3)
        shift["ijk".index(self.direction[0])] = -self.readout_time if "-" in self.direction else self.readout_time
        return shift

    def heading(self, affine: Array) -> Array:
        """The unit vector, in the scanner's axes, along which a positive field shifts an image with this affine."""
        shift = affine[:3, :3] @ self.per_hertz
        return shift / np.linalg.norm(shift)


def direction_along(heading: Array, affine: Array) -> str:
    """The direction of an image's axes, as "j-", that is nearest to a vector in the scanner's axes."""
    cosines = heading @ affine[:3, :3] / voxel_sizes(affine)
    axis = int(np.abs(cosines).argmax())
    return "ijk"[axis] + "-" * bool(cosines[axis] < 0)


class Epi(NamedTuple):
    """A distorted volume, with the matrix from its voxels to mm."""

    data: Array
    affine: Array
    encoding: PhaseEncoding


def slope_along(volume: Array, direction: Array) -> Array:
    """The derivative along a vector (voxels), by central differences."""
    slope = np.zeros(volume.shape, dtype=np.float32)
    for axis, length in enumerate(direction.tolist()):
        if abs(length) > 1e-3 * np.abs(direction).max() and volume.shape[axis] > 1:
            slope += length * np.gradient(volume, axis=axis)
    return slope


def jacobian(field: Array, encoding: PhaseEncoding, to_source: Array | None = None) -> Array:
    """The factor by which an image is stretched, and so dimmed, at each voxel of a field.

    Parameters
    ----------
    field : array
        In Hz.
    encoding : PhaseEncoding
        The image's.
    to_source : array of shape (4, 4), optional
        From the field's voxels to the image's, if they differ.
    """
    per_hertz = encoding.per_hertz if to_source is None else np.linalg.solve(to_source[:3, :3], encoding.per_hertz)
    return np.maximum(1 + slope_along(field, per_hertz), LEAST_JACOBIAN)


def unwarp(
    volume: Array, field: Array, encoding: PhaseEncoding, to_source: Array | None = None, is_signal: bool = True
) -> Array:
    """Undo a volume's distortion and any motion in one cubic interpolation.

    Parameters
    ----------
    volume : array
        As it was acquired.
    field : array
        The field (Hz) on the grid of the result. It is taken to move with the head.
    encoding : PhaseEncoding
        The volume's own.
    to_source : array of shape (4, 4), optional
        From the field's voxels to where they would lie in `volume` without distortion.
    is_signal : bool
        Whether the values are a density of signal, which is multiplied by the Jacobian. CBF is not.

    Returns
    -------
    array
        On the field's grid, with the volume's edges extended.

    Examples
    --------
    >>> line = np.eye(8)[5].reshape(1, 8, 1)
    >>> int(unwarp(line, np.full((1, 8, 1), 50.0), PhaseEncoding("j", 0.06)).argmax())
    2
    """
    matrices = [np.eye(4) if to_source is None else to_source]
    return unwarp_series(volume[..., None], field, encoding, matrices, np.array([is_signal]))[..., 0]


def unwarp_series(
    series: Array,
    field: Array,
    encoding: PhaseEncoding,
    matrices: Sequence[Array] | Array,
    is_signal: Array | None = None,
) -> Array:
    """`unwarp` for each volume, with its own matrix and `is_signal`."""
    corrected = np.empty((*field.shape, series.shape[3]), dtype=np.float32, order="F")
    voxels = np.indices(field.shape, dtype=float).reshape(3, -1, order="F")
    shifts = encoding.per_hertz[:, None] * field.ravel(order="F")
    # One Jacobian serves all the volumes, so that it cancels between label and control.
    stretch = jacobian(field, encoding, matrices[0])
    # Smaller voxels are first blurred to the result's size, or the noise and detail between the samples would alias.
    coarseness = 1 / voxel_sizes(np.linalg.inv(matrices[0]))
    sigma = _BOX_SIGMA * np.sqrt(np.where(coarseness < _MUCH_SMALLER, 0, coarseness**2 - 1))
    for index, matrix in enumerate(matrices):
        values = Spline(series[..., index], sigma)(transform_points(matrix, voxels) + shifts)
        values = values.reshape(field.shape, order="F")
        corrected[..., index] = values * stretch if is_signal is None or is_signal[index] else values
    return corrected


def regrid(volume: Array, to_source: Array, shape: tuple[int, ...]) -> Array:
    """A volume on another grid, interpolated as `unwarp` does it but with no field."""
    return unwarp(volume, np.zeros(shape[:3]), PhaseEncoding("j", 1.0), to_source)


def unwarp_mask(mask: Array, field: Array, encoding: PhaseEncoding, share: float = 0.5) -> Array:
    """The undistorted voxels that take at least this share of their signal from within a distorted mask."""
    return np.ascontiguousarray(unwarp(mask.astype(np.float32), field, encoding, is_signal=False) >= share)
