"""M0 from suppressed controls, by following the static tissue through the suppression pulses."""

import numpy as np

from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array

# Below this share of M0, the error of the estimate is as large as the estimate.
_NEAR_NULL = 0.1
# How real pulses and tissues may differ from the assumed ones.
_IMPERFECT_INVERSION = 0.9
_T1_FACTORS = (0.85, 1.15)


def suppressed_share(pulse_times: Array, readout_times: Array, t1: float, efficiency: float = 1.0) -> Array:
    """The share of M0 that is left at `readout_times`, after a saturation at 0 and inversions at `pulse_times` (s).

    >>> suppressed_share(np.array([2.05, 3.276]), np.array([3.8, 4.5315]), 1.3).round(4).tolist()
    [0.1302, 0.5045]
    """
    share, now = 0.0, 0.0
    for pulse in np.sort(pulse_times):
        share, now = -efficiency * (1 - (1 - share) * np.exp(-(pulse - now) / t1)), pulse
    return 1 - (1 - share) * np.exp(-(readout_times - now) / t1)


def first_timing(acquisition: Acquisition) -> int:
    """The timing of the first control, which is the only one that the pulses' times describe."""
    return int(acquisition.groups[acquisition.is_type("control")][0])


def control_share(acquisition: Acquisition, slice_delay: Array, t1: float, efficiency: float = 1.0) -> Array:
    """The size of that timing's control over M0, in voxels that are read `slice_delay` (s) after the first slice."""
    readout = acquisition.readout_times[acquisition.groups == first_timing(acquisition)][0]
    return np.abs(suppressed_share(np.array(acquisition.suppression_times), readout + slice_delay, t1, efficiency))


def judge_controls(acquisition: Acquisition, t1: float) -> Doubt:
    """Refuse controls that cannot give M0; else give the doubt that such an M0 always carries."""
    if not acquisition.suppression_times:
        cause = "--m0-from-controls needs BackgroundSuppressionPulseTime, and the sidecar lacks it"
        raise InputError(cause, "add the pulses' times, in seconds from the start of labelling")
    readout = acquisition.readout_times[acquisition.groups == first_timing(acquisition)][0]
    if max(acquisition.suppression_times) > readout or acquisition.look_locker:
        cause = "--m0-from-controls needs suppression pulses that come before one readout of the first delay"
        raise InputError(cause, "check BackgroundSuppressionPulseTime, or leave the option out")
    slices = np.unique(acquisition.slice_times or [0.0])
    share = control_share(acquisition, slices, t1)
    if share.min() < _NEAR_NULL:
        cause = (
            f"--m0-from-controls is refused near the null: the controls keep only {share.min():.1%} of M0 in some slice"
        )
        raise InputError(cause, "add an M0 scan, or leave the option out and use the normalised flow")
    others = [control_share(acquisition, slices, factor * t1) for factor in _T1_FACTORS]
    error = np.abs(np.array([*others, control_share(acquisition, slices, t1, _IMPERFECT_INVERSION)]) / share - 1).max()
    cause = f"M0 is estimated from suppressed controls, which keep about {share.min():.0%} of it in grey matter"
    size = (
        f"a T1 that is 15% off, or pulses that invert 90%, move CBF by up to {error:.0%}; white matter is further off"
    )
    return Doubt(
        "m0_mismatch", cause, "acquire an M0 scan, and compare these numbers only within one protocol", size=size
    )
