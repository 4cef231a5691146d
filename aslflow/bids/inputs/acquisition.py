"""From an ASL sidecar to the physics of the series. No later step looks at a key or a manufacturer."""

import math
import re

import numpy as np

from aslflow.bids.images import Header
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.methods.acquisition import ASL_TYPES, Acquisition

# Longer than these (s), a time is in milliseconds.
LONGEST_DELAY = 20.0
LONGEST_REPETITION = 99.0
_LONGEST_READOUT = 10.0

DEGREES = dict.fromkeys(("°", "deg", "degree", "degrees"), 1.0)
TESLA = {"t": 1.0, "tesla": 1.0}
_DESCRIPTIONS = ("ArterialSpinLabelingType", "PASLType", "PulseSequenceType", "PulseSequenceDetails")
_DESCRIPTIONS_TOO = ("SeriesDescription", "ProtocolName", "SequenceName", "PCASLType", "LabelingType")


def read_acquisition(sidecar: Sidecar, types: tuple[str, ...], header: Header) -> Acquisition:
    """Check a sidecar against its image and say what was acquired."""
    _refuse_unsupported(sidecar, types)
    labeling = sidecar.choice("ArterialSpinLabelingType", ("PCASL", "CASL", "PASL"))
    sidecar.require(*_required_keys(sidecar, labeling, header))
    suppressed, pulses = _suppression(sidecar)
    durations, slice_saturation = _bolus(sidecar, types, labeling == "PASL")
    slice_times, slice_axis = _slice_timing(sidecar, header)
    presaturated = sidecar.flag("InPlanePresaturation")
    return Acquisition(
        labeling=str(labeling),
        volume_types=types,
        delays=_times_per_volume(sidecar, "PostLabelingDelay", len(types)),
        durations=durations,
        field_strength=sidecar.number("MagneticFieldStrength", 0.01, 25, TESLA) or 0.0,
        crushers=_crushers(sidecar, len(types)),
        slice_times=slice_times,
        slice_axis=slice_axis,
        volume_times=volume_times(sidecar, header),
        repetition_times=recovery_times(sidecar, header),
        fair=labeling == "PASL" and "FAIR" in sidecar.text("PASLType").upper(),
        slice_saturation=slice_saturation,
        presaturated=labeling == "PASL" and bool(sidecar.flag("BolusCutOffFlag"))
        if presaturated is None
        else presaturated,
        suppressed=suppressed,
        suppression_pulses=pulses,
        separate_coil="double" in sidecar.text("CASLType").lower(),
        efficiency=sidecar.number("LabelingEfficiency", 0.01, 1, {"%": 0.01}),
        flip_angle=_flip_angle(sidecar, types),
        stored_scale=_stored_scale(sidecar, types),
        stored_scale_assumed="NumberOfExcitations" not in sidecar,
    )


def _required_keys(sidecar: Sidecar, labeling: str | None, header: Header) -> list[str]:
    """Those of the keys that BIDS requires on which a number depends."""
    keys = ["ArterialSpinLabelingType", "PostLabelingDelay", "M0Type", "MagneticFieldStrength"]
    keys += ["BackgroundSuppression", "BolusCutOffFlag" if labeling == "PASL" else "LabelingDuration"]
    if labeling == "PASL" and sidecar.flag("BolusCutOffFlag"):
        keys += ["BolusCutOffDelayTime", "BolusCutOffTechnique"]
    if min(header.shape) > 1:
        keys += ["SliceTiming"] if sidecar.choice("MRAcquisitionType", ("2D", "3D")) == "2D" else ["MRAcquisitionType"]
    return keys


def _refuse_unsupported(sidecar: Sidecar, types: tuple[str, ...]) -> None:
    echoes = sidecar.raw("EchoTime")
    labeled = [str(time) for time, kind in zip(echoes, types) if kind in ASL_TYPES] if isinstance(echoes, list) else []
    several_echoes = len(set(labeled)) > 1 or isinstance(echoes, list) and len(echoes) not in (1, len(types))
    encoded = sidecar.mentions(r"hadamard|time.?encod|walsh", *_DESCRIPTIONS, *_DESCRIPTIONS_TOO)
    unsupported = {
        "Look-Locker": sidecar.flag("LookLocker"),
        "multi-echo": several_echoes,
        "Hadamard-encoded": encoded and "deltam" not in types,
        "velocity-selective": sidecar.mentions(r"velocity.?selective|\bVS.?ASL|^VS[SI]?$", *_DESCRIPTIONS),
    }
    for name, found in unsupported.items():
        if found:
            raise sidecar.error("", f"{name} ASL is not supported", "use a tool that models it, or leave the run out")


def _times_per_volume(sidecar: Sidecar, key: str, count: int) -> tuple[float, ...]:
    return tuple(sidecar.per_volume(key, sidecar.seconds(key, LONGEST_DELAY), count))


def _bolus(sidecar: Sidecar, types: tuple[str, ...], pulsed: bool) -> tuple[tuple[float, ...], float]:
    """Each volume's labelling or bolus duration, and the time at which QUIPSS I saturates the slice."""
    if not pulsed:
        durations = _times_per_volume(sidecar, "LabelingDuration", len(types))
        if any(duration == 0 for duration, kind in zip(durations, types) if kind in ASL_TYPES):
            raise sidecar.error("LabelingDuration", "LabelingDuration is 0 for a labelled volume", "give it in seconds")
        return durations, 0.0
    if "LabelingDuration" in sidecar:
        sidecar.note("LabelingDuration has no meaning in PASL and is not used")
    cutoffs = sidecar.seconds("BolusCutOffDelayTime", LONGEST_DELAY)
    if sidecar.flag("BolusCutOffFlag") != any(cutoffs):
        cause = f"BolusCutOffFlag is {sidecar.text('BolusCutOffFlag')} but BolusCutOffDelayTime is {cutoffs}"
        raise sidecar.error("BolusCutOffFlag", cause, "correct the one that is wrong")
    if not any(cutoffs):
        return (math.inf,) * len(types), 0.0
    # Two values are the first and the last saturation pulse, unless the series itself has two volumes' worth.
    durations = (cutoffs[0],) * len(types) if len(cutoffs) <= 2 or len(cutoffs) != len(types) else tuple(cutoffs)
    if not all(duration for duration, kind in zip(durations, types) if kind in ASL_TYPES):
        raise sidecar.error("BolusCutOffDelayTime", "BolusCutOffDelayTime starts with 0", "give TI1 in seconds")
    return ((math.inf,) * len(types), max(durations)) if _is_quipss_one(sidecar) else (durations, 0.0)


def _is_quipss_one(sidecar: Sidecar) -> bool:
    technique = re.sub("[^A-Z0-9]", "", sidecar.text("BolusCutOffTechnique").upper())
    if not re.search("Q2T|QUIPSS?(II|2)|^QUIPSS(I|1)?$", technique):
        raise sidecar.error(
            "BolusCutOffTechnique",
            f"BolusCutOffTechnique is {sidecar.text('BolusCutOffTechnique')[:60]!r}, which is no known cut-off",
            "write Q2TIPS, QUIPSSII or QUIPSS, and check that BolusCutOffDelayTime is TI1",
        )
    return bool(re.fullmatch("QUIPSS(I|1)?", technique))


def _suppression(sidecar: Sidecar) -> tuple[bool, int | None]:
    suppressed = bool(sidecar.flag("BackgroundSuppression"))
    pulses = sidecar.number("BackgroundSuppressionNumberPulses", 0, 30)
    if pulses and not suppressed:
        cause = f"BackgroundSuppression is false but BackgroundSuppressionNumberPulses is {pulses:g}"
        raise sidecar.error("BackgroundSuppression", cause, "correct the one that is wrong")
    return suppressed, None if pulses is None else round(pulses)


def _slice_timing(sidecar: Sidecar, header: Header) -> tuple[tuple[float, ...], int]:
    if min(header.shape) == 1 and "SliceTiming" not in sidecar or sidecar.text("MRAcquisitionType").upper() == "3D":
        return (), 2
    times = sidecar.seconds("SliceTiming", _LONGEST_READOUT)
    direction = sidecar.choice("SliceEncodingDirection", ("i", "j", "k", "i-", "j-", "k-"))
    axis = "ijk".index(direction[0]) if direction else 2 if header.slice_axis is None else header.slice_axis
    if not direction and header.shape[axis] != len(times) and header.shape.count(len(times)) == 1:
        axis = header.shape.index(len(times))
        sidecar.note(f"SliceEncodingDirection is missing: SliceTiming fits only the axis {'ijk'[axis]}")
    if header.shape[axis] != len(times):
        cause = f"SliceTiming has {len(times)} values and the image has {header.shape[axis]} slices"
        raise sidecar.error("SliceTiming", cause, "give one for each slice, and check SliceEncodingDirection")
    if min(times) > 0:
        sidecar.note(f"SliceTiming starts at {min(times):g} s: the delay is taken as that of the first slice")
    ordered = times[::-1] if direction and direction.endswith("-") else times
    return tuple(round(time - min(times), 9) for time in ordered), axis


def _crushers(sidecar: Sidecar, count: int) -> tuple[float, ...]:
    key = "VascularCrushingVENC"
    values, crushing = (
        sidecar.per_volume(key, sidecar.numbers(key, {"cm/s": 1}), count),
        sidecar.flag("VascularCrushing"),
    )
    if len(set(values)) > 1 or any(values) and crushing is not False:
        return tuple(values)
    # Only whether the crusher is on matters to the analysis.
    return (1.0,) * count if crushing and not values else ()


def _repetitions(sidecar: Sidecar, header: Header, keys: tuple[str, str]) -> tuple[float, ...]:
    """Each volume's value from the first key that gives it one, else from the header; empty if any has none."""
    times = np.zeros(header.volumes)
    for key in keys:
        if not times.all() and key in sidecar:
            given = sidecar.per_volume(key, sidecar.seconds(key, LONGEST_REPETITION), header.volumes)
            times = np.where(times > 0, times, given)
            if not all(given):
                sidecar.note(f"{key} of 0 is not used")
    if not times.all() and header.repetition_time:
        times[times == 0] = header.repetition_time
        sidecar.note(f"the repetition time of {header.repetition_time:g} s is taken from the image's header")
    return tuple(times.tolist()) if times.any() else ()


def recovery_times(sidecar: Sidecar, header: Header) -> tuple[float, ...]:
    """How long the tissue recovers before each volume (s); 0 where unknown, and empty if that is everywhere."""
    return _repetitions(sidecar, header, ("RepetitionTimePreparation", "RepetitionTime"))


def volume_times(sidecar: Sidecar, header: Header) -> tuple[float, ...]:
    """When each volume starts (s); empty if unknown."""
    if "VolumeTiming" in sidecar:
        times = sidecar.seconds("VolumeTiming", LONGEST_REPETITION * header.volumes)
        if len(times) != header.volumes or np.any(np.diff(times) <= 0):
            cause = f"VolumeTiming is not {header.volumes} rising times, one for each volume"
            raise sidecar.error("VolumeTiming", cause, "correct it, or remove it")
        return tuple(times)
    steps = _repetitions(sidecar, header, ("RepetitionTime", "RepetitionTimePreparation"))
    return tuple(np.r_[0, np.cumsum(steps)[:-1]].round(9).tolist()) if steps and all(steps) else ()


def _flip_angle(sidecar: Sidecar, types: tuple[str, ...]) -> float | None:
    angles = sidecar.per_volume("FlipAngle", sidecar.numbers("FlipAngle", DEGREES), len(types))
    return next((angle for angle, kind in zip(angles, types) if kind in ASL_TYPES), None)


def _stored_scale(sidecar: Sidecar, types: tuple[str, ...]) -> float | None:
    """GE sums its averages, and amplifies the difference 32 times more than M0."""
    if not re.match(r"GE(\b|_|MS|HC)|GENERAL ELECTRIC", sidecar.text("Manufacturer").upper()) or "control" in types:
        return None
    return 32 * (sidecar.number("NumberOfExcitations", 0.1, 1000) or 1.0)
