"""From images of static tissue to the relaxed signal M0."""

import numpy as np
from scipy import ndimage

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import FWHM_PER_SIGMA, Array, divide, smooth_rows
from aslflow.methods.subtraction.schemes import group_means

# The largest ΔM/M0 that flow can give a brain on average; GE's stored scale gives at least five times more.
_LARGEST_REAL_RATIO = 0.05


def relaxed_signal(rows: Array, recovery_times: Array, t1: float) -> Array:
    """M0 of each voxel from volumes (voxels, n) that had `recovery_times` (s) to recover from saturation.

    >>> relaxed_signal(np.array([[632.12]]), np.array([1.3]), t1=1.3).round()
    array([1000.])
    """
    recovered = np.broadcast_to(-np.expm1(-recovery_times / t1), rows.shape)
    return np.sum(rows * recovered, axis=1) / np.sum(recovered**2, axis=1)


def control_recovery_times(acquisition: Acquisition, assume_presaturation: bool = False) -> tuple[Array, bool]:
    """How long each volume's static tissue has recovered (s), and whether that is since a presaturation.

    Without one it recovers for the repetition time; `assume_presaturation` holds where that never varies.
    """
    repetitions = np.array(acquisition.repetition_times or [0.0] * len(acquisition.delays))
    constant = np.ptp(repetitions[acquisition.is_type("control")]) == 0
    if not (acquisition.presaturated or assume_presaturation and constant):
        return repetitions, False
    delays = np.array(acquisition.delays)
    return (
        delays - acquisition.slice_saturation if acquisition.pulsed else delays + acquisition.durations,
        True,
    )


def mean_control_times(acquisition: Acquisition, mask: Array) -> Array:
    """The recovery time (s) of each timing's mean control image in each voxel: (voxels, timings)."""
    times, presaturated = control_recovery_times(acquisition)
    controls = np.where(acquisition.is_type("control"), acquisition.groups, -1)
    return group_means(times[None], controls) + acquisition.slice_delays(mask)[:, None] * presaturated


def default_kernel(zooms: Array) -> Array:
    """The FWHM (mm) along each axis by which M0 is smoothed: 5 mm, and at most 1.5 voxels."""
    return np.minimum(5.0, 1.5 * zooms)


def smooth_m0(m0: Array, mask: Array, zooms: Array, fwhm: Array) -> Array:
    """Smooth one value a voxel within the mask, and keep it from 0, by which it could not divide.

    A dark voxel on the mask's surface is partly outside the brain. It counts for little, or it would lower
    the M0 of the cortex beside it and give the map a bright rim.
    """
    if np.any(fwhm):
        sigma, surface = fwhm / FWHM_PER_SIGMA / zooms, ~ndimage.binary_erosion(mask, border_value=1)[mask]
        around = smooth_rows(m0[:, None], mask, 1.0)[:, 0]
        weights = np.where(surface, np.clip(divide(m0, around), 0.3, 1) ** 6, 1)
        m0 = divide(*smooth_rows(np.column_stack([m0 * weights, weights]), mask, sigma).T)
    return np.maximum(m0, 0.05 * np.median(m0))


def needs_stored_scale(deltam: Array, m0: Array) -> bool:
    """Whether the differences (voxels, timings) are too large against M0 to be label."""
    return bool(np.abs(np.median(deltam / m0[:, None], axis=0)).max() > _LARGEST_REAL_RATIO)
