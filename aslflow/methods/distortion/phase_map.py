"""The field from a gradient-echo field map: the phase's scale, its unwrapping, and a smooth continuation."""

import warnings

import numpy as np
from scipy import ndimage

from aslflow.errors import InputError
from aslflow.methods.distortion.spline_field import SplineLattice, gather, head_scale, solve
from aslflow.methods.grid import Array, divide

# The units that BIDS allows for a field; the last is the proton's gyromagnetic ratio.
HERTZ_PER_UNIT = {"Hz": 1.0, "rad/s": 1 / (2 * np.pi), "T": 42.577478e6}
# Siemens stores a turn of phase as -4096 to 4096, or as 0 to 4096 with no phase at 2048.
_SIEMENS_TURN = 4096.0
# Neighbours that differ by this share of the values' range lie on either side of a wrap; this many make it certain.
_WRAP = 0.8
_LEAST_WRAPS = 10
# The mean phasor of neighbours' differences has a length near 1 in a smooth phase, and near 0 in noise.
_LEAST_COHERENCE = 0.5
# The spacing of the splines (mm), and the weight of their bending energy (mm⁴). Together they smooth by 2 to 3 mm,
# which takes out the noise and keeps the field above the sinuses.
_KNOTS = 8.0
_STIFFNESS = 30.0
# Voxels that miss the fit by this many median residuals, as at vessels and where unwrapping failed, have half weight.
_OUTLIER = 8.0


def phase_in_radians(stored: Array) -> tuple[Array, str | None]:
    """Bring a phase image from a scanner's arbitrary units to radians.

    Returns
    -------
    phase : array
    assumption : str or None
        What had to be assumed, if the image does not wrap and so does not show its own scale.

    Examples
    --------
    >>> phase_in_radians(np.array([-4096.0, 4096, 2048] * 8).reshape(-1, 1, 1))[0].ravel()[:3].round(2).tolist()
    [-3.14, 3.14, 1.57]
    """
    low, high = float(stored.min()), float(stored.max())
    # A phase in turns or half turns is as small as one in radians, but wraps over a range of 1 or 2.
    may_be_turns = np.isclose(high - low, [1, 2], rtol=0.02).any()
    wraps = _count_wraps(stored, low, high) >= _LEAST_WRAPS
    if max(-low, high) <= 2.002 * np.pi and not (wraps and may_be_turns):
        return stored, None
    if wraps:
        return (stored - (low + high) / 2) * (2 * np.pi / (high - low)), None
    if max(-low, high) > _SIEMENS_TURN:
        raise InputError(f"its phase runs from {low:g} to {high:g}, in unknown units", "store it in radians")
    typical = float(np.median(stored[stored != 0]))
    start = 0.0 if low >= 0 and typical > _SIEMENS_TURN / 4 else -_SIEMENS_TURN
    assumption = f"the phase does not show its scale: {start:g} to {_SIEMENS_TURN:g} is taken for -π to π"
    return (stored - start) * (2 * np.pi / (_SIEMENS_TURN - start)) - np.pi, assumption


def _count_wraps(stored: Array, low: float, high: float) -> int:
    """How many neighbours differ by nearly the whole range. The step to a blanked background is no wrap."""
    measured = np.where((stored == 0) | (stored == low), np.nan, stored)
    return sum(int(np.sum(np.abs(np.diff(measured, axis=axis)) > _WRAP * (high - low))) for axis in range(3))


def unwrap(phase: Array, mask: Array) -> Array:
    """Unwrap a phase (rad) within a mask, along the most reliable paths first (Herráez 2002).

    The scanner tunes itself to the brain's mean frequency, so each part of the mask gets the whole number of turns
    that brings its median nearest to 0. A phase that is noise raises `InputError`.
    """
    from skimage.restoration import unwrap_phase

    phasor = np.exp(1j * phase) * mask
    coherence = max(
        float(np.abs(np.sum(line[1:] * line[:-1].conj())) / mask.sum())
        for line in (np.moveaxis(phasor, axis, 0) for axis in range(3))
    )
    if coherence < _LEAST_COHERENCE:
        raise InputError("its phase is noise within the brain", "check that it is the field map's phase image")
    with warnings.catch_warnings(action="ignore"):  # of a single slice, which is handled well
        unwrapped = unwrap_phase(np.ma.array(np.angle(phasor).astype(float), mask=~mask), rng=0).filled(0)
    labels, count = ndimage.label(mask)
    turns = np.round(ndimage.median(unwrapped, labels, np.arange(1, count + 1)) / (2 * np.pi))
    return unwrapped - 2 * np.pi * np.r_[0, turns][labels]


def smooth_field(field: Array, mask: Array, zooms: Array, magnitude: Array | None = None) -> Array:
    """Fit smoothing splines to a measured field, robustly, and continue it beyond the mask.

    Parameters
    ----------
    field : array
        In Hz.
    mask : array of bool
        Where it was measured.
    zooms : array
        The voxel's edges (mm).
    magnitude : array, optional
        The signal, whose square gives each voxel's precision.

    Returns
    -------
    array
        The field (Hz) on the whole grid.
    """
    lattice = SplineLattice(field.shape, zooms / head_scale(mask, zooms), _KNOTS)
    precision = mask.astype(np.float32)
    if magnitude is not None:
        precision *= np.minimum(magnitude / np.median(magnitude[mask]), 1) ** 2
    # Starting from the nearest measurement leaves the solver little to do far from the brain.
    nearest = ndimage.distance_transform_edt(~mask, zooms, return_distances=False, return_indices=True)
    filled = field[tuple(nearest)]
    coefficients = divide(gather(lattice.bases, filled), gather(lattice.bases, np.ones(field.shape)))
    coefficients = _refined(coefficients, lattice, filled, precision)
    residual = filled - lattice.field(coefficients)
    robustness = 1 / (1 + divide(residual, _OUTLIER * np.median(np.abs(residual[mask]))) ** 2)
    return lattice.field(_refined(coefficients, lattice, filled, precision * robustness))


def _refined(coefficients: Array, lattice: SplineLattice, field: Array, weights: Array) -> Array:
    """The coefficients of the weighted smoothing spline, from a start."""

    def normal(flat: Array) -> Array:
        trial = flat.reshape(lattice.shape)
        return (gather(lattice.bases, weights * lattice.field(trial)) + _STIFFNESS * lattice.bending(trial)).ravel()

    diagonal = gather([basis**2 for basis in lattice.bases], weights) + _STIFFNESS * lattice.bending_diagonal
    right = gather(lattice.bases, weights * field).ravel() - normal(coefficients.ravel())
    return coefficients + solve(normal, right, diagonal.ravel(), steps=40, tolerance=1e-3).reshape(lattice.shape)
