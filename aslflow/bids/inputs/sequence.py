"""Whether the sequence is what its sidecar claims: the keys checked against each other."""

import numpy as np

from aslflow.bids.inputs import vendors
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.doubts import Doubt
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import t1_blood

TESLA = {"t": 1.0, "tesla": 1.0}
_MEGAHERTZ_PER_TESLA = 42.577
_NAMES = ("PulseSequenceDetails", "SequenceName", "PulseSequenceName", "PulseSequenceType")
# Look-Locker readouts tip the magnetisation by 25 to 50 degrees, to leave label for the next.
_LARGEST_LOOK_LOCKER_ANGLE = 60.0
# Label spends about this long (s) in blood, and so an error in its T1 counts that long.
_USUAL_LABEL_AGE = 2.5


def field_strength(sidecar: Sidecar) -> float:
    """The field (T). The scanner's own frequency beats a field strength that it contradicts."""
    stated, measured = sidecar.number("MagneticFieldStrength", 0.01, 25, TESLA) or 0.0, 0.0
    with sidecar.optional():
        measured = (sidecar.number("ImagingFrequency", 0.5, 1100, {"mhz": 1}) or 0.0) / _MEGAHERTZ_PER_TESLA
    if not measured or abs(measured / stated - 1) < 0.15:
        return stated
    cause = f"MagneticFieldStrength is {stated:g} T, but ImagingFrequency is that of {measured:.2g} T, which is used"
    error = float(np.expm1(_USUAL_LABEL_AGE * (1 / t1_blood(measured) - 1 / t1_blood(stated))))
    sidecar.doubt(Doubt("model_assumption", cause, "correct the one that is wrong", error))
    return round(measured, 2)


def check_sequence(acquisition: Acquisition, sidecar: Sidecar) -> None:
    """Doubt a kind of labelling or readout that other keys contradict."""
    if not acquisition.timings:
        return
    if sign := _sign_of_other_labeling(acquisition.labeling, sidecar):
        cause = f"ArterialSpinLabelingType is {acquisition.labeling}, but {sign}"
        size = "the wrong kind of labelling moves CBF by a quarter or more"
        sidecar.doubt(Doubt("model_assumption", cause, "correct the one that is wrong", size=size))
    if sidecar.says("^3D$", "MRAcquisitionType") and sidecar.says(r"ep2d|epfid2d", *_NAMES):
        cause = "MRAcquisitionType is 3D, but the sequence's name is that of a 2D readout, whose slices come late"
        size = "CBF may be a third too low in the last slices"
        sidecar.doubt(Doubt("timing", cause, "write 2D, and give SliceTiming", size=size))
    if _resembles_look_locker(acquisition, sidecar):
        sidecar.doubt(
            Doubt(
                "timing",
                f"evenly spaced delays that are read at {acquisition.flip_angle:g}° look like Look-Locker phases, "
                "and the sidecar does not say whether they are",
                'add "LookLocker": true or false',
                size="if they are, CBF is off by 15% or more",
            )
        )


def _sign_of_other_labeling(labeling: str, sidecar: Sidecar) -> str | None:
    if labeling == "VSASL":
        return None
    named_continuous = sidecar.says(r"pcasl", *_NAMES)
    if labeling != "PCASL" and (named_continuous or "PCASLType" in sidecar):
        return "the sequence's name or PCASLType is that of PCASL"
    if labeling != "PASL" and not named_continuous and sidecar.says(r"(?<![a-z])pasl|picore|q2tips", *_NAMES):
        return "the sequence's name is that of PASL"
    if labeling != "PASL" and sidecar.says("^(true|yes|on|1)$", "BolusCutOffFlag"):
        return "BolusCutOffFlag is true, as only in PASL"
    return None


def _resembles_look_locker(acquisition: Acquisition, sidecar: Sidecar) -> bool:
    delays = np.unique([timing.delay for timing in acquisition.timings])
    if (
        acquisition.look_locker
        or "LookLocker" in sidecar
        or len(delays) < 3
        or (acquisition.flip_angle or 90) > _LARGEST_LOOK_LOCKER_ANGLE
    ):
        return False
    evenly_spaced = np.ptp(np.diff(delays)) < 0.1 * np.diff(delays).mean()
    return bool(evenly_spaced and (vendors.reads_phases(sidecar) or not acquisition.spin_echo))
