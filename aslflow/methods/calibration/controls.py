"""How long the static tissue of the control images has recovered: since the last readout, or a presaturation."""

from dataclasses import replace

import numpy as np

from aslflow.doubts import Doubt
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.calibration.look_locker import Train, static_share
from aslflow.methods.calibration.m0 import recovered_share
from aslflow.methods.grid import Array
from aslflow.methods.subtraction.schemes import group_means

# The T1 of the voxels that decide, from white matter's to that of cortex with some CSF, over grey matter's.
_T1_SHARES = np.geomspace(0.5, 2.5, 60)
_VOXELS_THAT_DECIDE = 3000


def control_recovery_times(acquisition: Acquisition) -> Array:
    """How long each volume's first slice has recovered (s); 0 where that is unknown."""
    if acquisition.presaturated:
        return acquisition.readout_times - acquisition.slice_saturation
    return np.array(acquisition.repetition_times or [0.0] * len(acquisition.delays))


def mean_control_times(acquisition: Acquisition, slice_delay: Array) -> Array:
    """The recovery time (s) of each timing's mean control in voxels that are read that late: (voxels, timings)."""
    controls = np.where(acquisition.is_type("control"), acquisition.groups, -1)
    times = group_means(control_recovery_times(acquisition)[None], controls)
    return times + slice_delay[:, None] * acquisition.presaturated


def recovery_angle(acquisition: Acquisition) -> float:
    """The angle (degrees) of the pulse from which the controls recover."""
    return 90.0 if acquisition.presaturated else acquisition.excitation_angle


def control_share(acquisition: Acquisition, slice_delay: Array, t1: float) -> Array:
    """The share of M0 in each timing's mean control: (voxels, timings)."""
    if acquisition.look_locker:
        train = control_train(acquisition)
        phases = np.searchsorted(
            train.times,
            [acquisition.readout_times[acquisition.groups == g][0] for g in range(len(acquisition.timings))],
        )
        return static_share(train, np.full(len(slice_delay), t1), slice_delay)[:, phases]
    return recovered_share(mean_control_times(acquisition, slice_delay), t1, recovery_angle(acquisition))


def control_train(acquisition: Acquisition) -> Train:
    """The readouts of a Look-Locker series."""
    used = acquisition.groups >= 0
    repetition = max(np.array(acquisition.repetition_times or [0.0] * len(used))[used])
    times = np.unique(acquisition.readout_times[used])
    return Train(times, acquisition.excitation_angle, acquisition.presaturated, repetition)


def other_preparation(acquisition: Acquisition) -> Acquisition | None:
    """The acquisition with the opposite presaturation, where no key rules that out and its times are known."""
    other = replace(acquisition, presaturated=not acquisition.presaturated)
    known = control_recovery_times(other)[acquisition.is_type("control")].all()
    return other if known and not acquisition.presaturation_stated else None


def as_the_controls_show(
    acquisition: Acquisition,
    controls: Array,
    slice_delay: Array,
    t1: float,
    m0: tuple[Array, Array] | None = None,
) -> Acquisition:
    """The acquisition with or without presaturation, whichever explains the controls at several timings better.

    Parameters
    ----------
    controls : the mean control of each timing, (voxels, timings).
    slice_delay : how long after the first slice each voxel is read (s).
    t1 : that of grey matter (s).
    m0 : M0 volumes (voxels, n) and their recovery times (s), which pin the curve's far end.
    """
    other = other_preparation(acquisition)
    if other is None or acquisition.look_locker or len({timing[:2] for timing in acquisition.timings}) < 2:
        return acquisition
    if not control_recovery_times(acquisition)[acquisition.is_type("control")].all():
        return other
    sample = slice(None, None, max(1, len(controls) // _VOXELS_THAT_DECIDE))

    def misfit(candidate: Acquisition) -> float:
        rows, times = controls[sample], mean_control_times(candidate, slice_delay[sample])
        if m0 is not None:
            rows = np.column_stack([rows, m0[0][sample]])
            times = np.column_stack([times, np.broadcast_to(m0[1], (len(rows), len(m0[1])))])
        curves = recovered_share(times[:, None], t1 * _T1_SHARES[:, None])
        explained = np.einsum("vgt,vt->vg", curves, rows) ** 2 / np.sum(curves**2, axis=2)
        return float(np.median(np.sum(rows.astype(float) ** 2, axis=1) - explained.max(axis=1)))

    return min((acquisition, other), key=misfit)


def unknown_preparation(acquisition: Acquisition, slice_delay: Array, t1: float) -> list[Doubt]:
    """The doubt, if any, about controls of one timing as M0, where no key says whether they were presaturated."""
    other = other_preparation(acquisition)
    if other is None or len({timing[:2] for timing in acquisition.timings}) > 1:
        return []
    assumed, rival = (np.median(control_share(each, slice_delay, t1)) for each in (acquisition, other))
    cause = (
        "the controls serve as M0, and no key says whether the slices were presaturated: "
        f"it is assumed that they were{'' if acquisition.presaturated else ' not'}"
    )
    remedy = 'add "InPlanePresaturation": true or false, or an M0 scan'
    doubt = Doubt("m0_mismatch", cause, remedy, float(assumed / rival) - 1)
    return [doubt] if doubt.matters else []
