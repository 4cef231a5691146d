"""From images of static tissue to the relaxed signal M0."""

import numpy as np
from scipy import ndimage

from aslflow.doubts import Doubt
from aslflow.methods.filters import FWHM_PER_SIGMA, smooth_rows
from aslflow.methods.grid import Array, divide

# Volumes whose levels differ by more than this are not repeats of one image.
_UNLIKE = 0.1
# The T1 of a brain's tissues lies within about this factor of the tabulated one.
_T1_UNCERTAINTY = 1.2
_T1_GRID = np.geomspace(0.4, 5, 80)
_KERNEL_MM = 5.0
_KERNEL_VOXELS = 1.5
# A surface voxel's weight is its brightness against its surroundings to this power: half at 11% darker.
_SURFACE_POWER = 6
_LEAST_SHARE_OF_MEDIAN = 0.05


def recovered_share(times: Array, t1: Array | float, flip_angle: float = 90.0) -> Array:
    """The share of M0 that tissue regains in `times` (s) between excitations by `flip_angle` (degrees)."""
    left = np.exp(-times / t1)
    return -np.expm1(-times / t1) / (1 - left * np.cos(np.radians(flip_angle)) * (flip_angle < 90))


def relaxed_signal(rows: Array, recovery_times: Array, t1: float, flip_angle: float = 90.0) -> Array:
    """M0 of each voxel from volumes (voxels, n) that had `recovery_times` (s) to recover.

    >>> relaxed_signal(np.array([[632.12]]), np.array([1.3]), t1=1.3).round()
    array([1000.])
    """
    recovered = np.broadcast_to(recovered_share(recovery_times, t1, flip_angle), rows.shape)
    return np.sum(rows * recovered, axis=1) / np.sum(recovered**2, axis=1)


def short_recovery(times: Array, t1: float, flip_angle: float = 90.0) -> list[Doubt]:
    """The doubt, if any, about an M0 that was far from relaxed, and so rests on the assumed T1 (s)."""
    longest = np.max(times)
    error = (
        float(recovered_share(longest, t1, flip_angle) / recovered_share(longest, _T1_UNCERTAINTY * t1, flip_angle)) - 1
    )
    cause = f"what serves as M0 recovered for only {longest:.2g} s, so its correction rests on the assumed T1 of tissue"
    doubt = Doubt(
        "m0_mismatch",
        cause,
        "check that time; use an M0 with a TR of 3 s or more",
        error,
        f"a T1 that is a fifth off moves CBF by {error:.0%}",
    )
    return [doubt] if doubt.matters else []


def relaxed_first_volume(time: float, t1: float, flip_angle: float) -> Doubt:
    """The doubt about correcting an M0 for a repetition time (s) that it may not have had."""
    cause = f"M0 is the series' first volume, and may be fully relaxed despite the sidecar's TR of {time:g} s"
    remedy = "give that volume its own RepetitionTimePreparation, in a list"
    return Doubt("m0_mismatch", cause, remedy, float(recovered_share(np.array(time), t1, flip_angle)) - 1)


def alike_volumes(rows: Array, times: Array, t1: float, flip_angle: float = 90.0) -> tuple[Array, list[Doubt]]:
    """Which M0 volumes (voxels, n) may be averaged, and a doubt if some differ for no reason that the keys give.

    `times`, `t1` (s) and `flip_angle` (degrees) say how far each has recovered.
    The brightest are kept: suppression, saturation, labelling and a later echo all darken an image.
    """
    recovered = recovered_share(times, t1, flip_angle)
    levels = np.median(rows, axis=0) / recovered
    # Between repetition times the assumed T1 may itself be what differs.
    leeway = recovered / recovered_share(times, _T1_UNCERTAINTY**2 * t1, flip_angle) if np.ptp(times) else 1.0
    alike = levels * leeway >= (1 - _UNLIKE) * np.max(levels / leeway)
    if alike.all() or levels.max() <= 0:
        return np.ones(len(levels), dtype=bool), []
    cause = (
        f"the M0 volumes differ in level by up to {1 - levels.min() / levels.max():.0%}, and no key says why: "
        f"the brightest {alike.sum()} of {len(alike)} are used"
    )
    remedy = "check which volumes are M0, and give each its EchoTime, InversionTime and repetition time"
    return alike, [Doubt("m0_mismatch", cause, remedy, size="if the darker ones are right, CBF is too low by as much")]


def fit_prepared_m0(rows: Array, preparation_times: Array, repetition_times: Array) -> tuple[Array, str]:
    """M0 from magnitudes (voxels, n) at several times (s) after a pulse; and which pulse fits them better."""
    t1 = _T1_GRID[:, None]
    left = np.exp(-preparation_times / t1)
    tables = {"saturation": 1 - left, "inversion": np.abs(1 - 2 * left + np.exp(-repetition_times / t1))}
    fits = {}
    for pulse, table in tables.items():
        norms = np.linalg.norm(table, axis=1)
        match = rows @ (table / norms[:, None]).T
        fits[pulse] = np.sum(match.max(axis=1) ** 2), match.max(axis=1) / norms[match.argmax(axis=1)]
    pulse = max(fits, key=lambda name: fits[name][0])
    return fits[pulse][1], pulse


def default_kernel(zooms: Array) -> Array:
    """The FWHM (mm) along each axis by which M0 is smoothed: 5 mm, and at most 1.5 voxels."""
    return np.minimum(_KERNEL_MM, _KERNEL_VOXELS * zooms)


def smooth_m0(m0: Array, mask: Array, zooms: Array, fwhm: Array) -> Array:
    """Smooth one value a voxel within the mask, and keep it from 0, by which it could not divide.

    A dark voxel on the mask's surface is partly outside the brain. It counts for little, or it would lower
    the M0 of the cortex beside it and give the map a bright rim.
    """
    if np.any(fwhm):
        sigma = fwhm / FWHM_PER_SIGMA / zooms
        surface = ~ndimage.binary_erosion(mask, border_value=1)[mask]
        around = smooth_rows(m0[:, None], mask, 1.0)[:, 0]
        weights = np.where(surface, np.clip(divide(m0, around), 0.3, 1) ** _SURFACE_POWER, 1)
        m0 = divide(*smooth_rows(np.column_stack([m0 * weights, weights]), mask, sigma).T)
    return np.maximum(m0, _LEAST_SHARE_OF_MEDIAN * np.median(m0))
