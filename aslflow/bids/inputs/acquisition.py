"""From an ASL sidecar to the physics of the series. No later step looks at a key or a manufacturer."""

import math
import re
from dataclasses import replace

from aslflow.bids.images import Header
from aslflow.bids.inputs import sequence, timing, vendors
from aslflow.bids.inputs.encoding import as_encoded, read_encoding, whole_labeling
from aslflow.bids.inputs.look_locker import is_look_locker
from aslflow.bids.inputs.readout import DEGREES, echo_times, is_spin_echo
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.timing import LONGEST_DELAY
from aslflow.doubts import Doubt
from aslflow.methods.acquisition import ASL_TYPES, Acquisition, Encoding
from aslflow.methods.constants import SUPPRESSION_PULSE_EFFICIENCY

# Longer than this (s), a slice's time is in milliseconds.
_LONGEST_READOUT = 10.0
# A pseudo-continuous train shorter than this (s) is one of its pulses, given by mistake.
_SHORTEST_TRAIN = 0.02

_DESCRIPTIONS = ("ArterialSpinLabelingType", "PASLType", "PulseSequenceType", "PulseSequenceDetails")


def read_acquisition(sidecar: Sidecar, types: tuple[str, ...], header: Header) -> Acquisition:
    """Check a sidecar against its image and say what was acquired."""
    _refuse_unnamed_vsasl(sidecar)
    vendors.mend_labeling(sidecar, types)
    labeling = str(sidecar.choice("ArterialSpinLabelingType", ("PCASL", "CASL", "PASL", "VSASL")))
    sidecar.require(*_required_keys(sidecar, labeling, header))
    pulsed = labeling == "PASL"
    encoding = read_encoding(sidecar, types)
    delays, durations, slice_saturation = _timing(sidecar, types, labeling, encoding)
    suppressed, pulses, pulse_times = _suppression(sidecar)
    slice_times, slice_axis = _slice_timing(sidecar, header)
    presaturated = sidecar.flag("InPlanePresaturation")
    acquisition = Acquisition(
        labeling=labeling,
        volume_types=_without_unlabeled(types, durations, sidecar),
        delays=delays,
        durations=durations,
        field_strength=sequence.field_strength(sidecar),
        crushers=_crushers(sidecar, len(types)),
        slice_times=slice_times,
        slice_axis=slice_axis,
        fair=pulsed and "FAIR" in sidecar.text("PASLType").upper(),
        slice_saturation=slice_saturation,
        presaturated=pulsed and bool(sidecar.flag("BolusCutOffFlag")) if presaturated is None else presaturated,
        presaturation_stated=presaturated is not None,
        suppressed=suppressed,
        suppression_pulses=pulses,
        suppression_times=pulse_times,
        separate_coil="double" in sidecar.text("CASLType").lower(),
        efficiency=sidecar.number("LabelingEfficiency", 0.01, 1, {"%": 0.01}),
        flip_angle=_flip_angle(sidecar, types),
        saturation_delay=next(iter(sidecar.seconds("SaturationDelay", LONGEST_DELAY)), None) or None,
        spin_echo=is_spin_echo(sidecar),
        echo_times=_several_echoes(sidecar, types),
        cbf_factor=_cbf_factor(sidecar) if "cbf" in types else 1.0,
    )
    if encoding:
        acquisition = as_encoded(acquisition, encoding)
    elif is_look_locker(acquisition, sidecar):
        acquisition = replace(acquisition, look_locker=True, spin_echo=False)
    acquisition = vendors.with_stored_scale(_with_repetitions(acquisition, sidecar, header), sidecar)
    timing.check_timing(acquisition, sidecar, header)
    sequence.check_sequence(acquisition, sidecar)
    return acquisition


def _with_repetitions(acquisition: Acquisition, sidecar: Sidecar, header: Header) -> Acquisition:
    """No repetition can end before its own labelling and delay, or before a label's last Look-Locker readout."""
    shortest = acquisition.readout_times
    if acquisition.look_locker:
        return replace(
            acquisition, repetition_times=timing.recovery_times(sidecar, header, shortest.max() * (shortest > 0))
        )
    return replace(
        acquisition,
        volume_times=timing.volume_times(sidecar, header, shortest, acquisition.echo_times),
        repetition_times=timing.recovery_times(sidecar, header, shortest),
    )


def _required_keys(sidecar: Sidecar, labeling: str, header: Header) -> list[str]:
    """Those of the keys that BIDS requires on which a number depends."""
    keys = ["ArterialSpinLabelingType", "PostLabelingDelay", "M0Type", "MagneticFieldStrength"]
    keys += ["BackgroundSuppression", "BolusCutOffFlag" if labeling == "PASL" else "LabelingDuration"]
    if labeling == "PASL" and sidecar.flag("BolusCutOffFlag"):
        keys += ["BolusCutOffDelayTime", "BolusCutOffTechnique"]
    if min(header.shape) > 1:
        keys += ["SliceTiming"] if sidecar.choice("MRAcquisitionType", ("2D", "3D")) == "2D" else ["MRAcquisitionType"]
    return keys


def _refuse_unnamed_vsasl(sidecar: Sidecar) -> None:
    named = sidecar.mentions(r"velocity.?selective|\bVS.?ASL|^VS[SI]?$", *_DESCRIPTIONS)
    if named and not sidecar.says("^VSASL$", "ArterialSpinLabelingType"):
        cause = "the sidecar tells of velocity-selective ASL, and ArterialSpinLabelingType is not VSASL"
        raise sidecar.error("ArterialSpinLabelingType", cause, "write VSASL, with the keys that the manual lists")


def _several_echoes(sidecar: Sidecar, types: tuple[str, ...]) -> tuple[float, ...]:
    """Each volume's echo time (s), where the labelled ones have more than one."""
    times = echo_times(sidecar, len(types))
    labeled = {time for time, kind in zip(times, types) if kind in ASL_TYPES}
    if len(labeled) > 1 and 0 in labeled:
        raise sidecar.error("EchoTime", "EchoTime is 0 for some labelled volumes", "give each its own, in seconds")
    return tuple(times) if len(labeled) > 1 else ()


def _times_per_volume(sidecar: Sidecar, key: str, count: int) -> tuple[float, ...]:
    return tuple(sidecar.per_volume(key, sidecar.seconds(key, LONGEST_DELAY), count))


def _timing(
    sidecar: Sidecar, types: tuple[str, ...], labeling: str, encoding: Encoding | None
) -> tuple[tuple[float, ...], tuple[float, ...], float]:
    """Each volume's delay and duration, and the time at which QUIPSS I saturates the slice (s)."""
    if encoding:
        if labeling not in ("PCASL", "CASL") or sidecar.flag("LookLocker"):
            cause = "time encoding is decoded only for continuous labelling, and without a Look-Locker readout"
            raise sidecar.error("ArterialSpinLabelingType", cause, "check the sidecar, or leave the run out")
        return *whole_labeling(encoding), 0.0
    durations, saturation = _pulsed_bolus(sidecar, types) if labeling == "PASL" else (_durations(sidecar, types), 0.0)
    return _delays(sidecar, _without_unlabeled(types, durations, sidecar)), durations, saturation


def _delays(sidecar: Sidecar, types: tuple[str, ...]) -> tuple[float, ...]:
    """Each volume's delay (s). A delay of 0 is real, so a gap in the list cannot stand for one."""
    key = "PostLabelingDelay"
    delays = _times_per_volume(sidecar, key, len(types))
    for volume in sidecar.gaps(key):
        if types[volume] in ASL_TYPES:
            cause = f"{key} is n/a for volume {volume + 1}, a {types[volume]}"
            raise sidecar.error(key, cause, "give its delay, or mark it n/a in aslcontext.tsv")
    return delays


def _durations(sidecar: Sidecar, types: tuple[str, ...]) -> tuple[float, ...]:
    """Each volume's labelling duration (s) in continuous labelling."""
    durations = _times_per_volume(sidecar, "LabelingDuration", len(types))
    longest = max((duration for duration, kind in zip(durations, types) if kind in ASL_TYPES), default=math.inf)
    if longest < _SHORTEST_TRAIN:
        cause = f"LabelingDuration is {longest:g} for the labelled volumes"
        raise sidecar.error("LabelingDuration", cause, "give the length of the whole labelling, in seconds")
    return durations


def _without_unlabeled(types: tuple[str, ...], durations: tuple[float, ...], sidecar: Sidecar) -> tuple[str, ...]:
    """The types, with the volumes that had no labelling set aside."""
    unlabeled = [kind in ASL_TYPES and duration == 0 for kind, duration in zip(types, durations)]
    if any(unlabeled):
        sidecar.note(f"{sum(unlabeled)} volumes have a labelling duration of 0, and are left out")
    return tuple("n/a" if idle else kind for kind, idle in zip(types, unlabeled))


def _pulsed_bolus(sidecar: Sidecar, types: tuple[str, ...]) -> tuple[tuple[float, ...], float]:
    """Each volume's bolus duration, and the time at which QUIPSS I saturates the slice (s)."""
    if "LabelingDuration" in sidecar:
        sidecar.note("LabelingDuration has no meaning in PASL and is not used")
    cutoffs = sidecar.seconds("BolusCutOffDelayTime", LONGEST_DELAY)
    if sidecar.flag("BolusCutOffFlag") != any(cutoffs):
        cause = f"BolusCutOffFlag is {sidecar.text('BolusCutOffFlag')} but BolusCutOffDelayTime is {cutoffs}"
        raise sidecar.error("BolusCutOffFlag", cause, "correct the one that is wrong")
    if not any(cutoffs):
        return (math.inf,) * len(types), 0.0
    durations = _first_cutoffs(cutoffs, len(types), sidecar)
    if {duration for duration, kind in zip(durations, types) if kind in ASL_TYPES} == {0}:
        raise sidecar.error("BolusCutOffDelayTime", "BolusCutOffDelayTime starts with 0", "give TI1 in seconds")
    return ((math.inf,) * len(types), max(durations)) if _is_quipss_one(sidecar) else (durations, 0.0)


def _first_cutoffs(cutoffs: list[float], count: int, sidecar: Sidecar) -> tuple[float, ...]:
    """Each volume's TI1 (s). BIDS lists the times of the saturation pulses; some give one time for each volume."""
    key = "BolusCutOffDelayTime"
    if len(cutoffs) > 2 and len(set(cutoffs)) > 1:
        if len(cutoffs) == count or cutoffs != sorted(set(cutoffs)):
            return tuple(sidecar.per_volume(key, cutoffs, count))
        sidecar.note(f"the {len(cutoffs)} values of {key} are taken as a train of pulses, of which the first is TI1")
    return (cutoffs[0],) * count


def _is_quipss_one(sidecar: Sidecar) -> bool:
    technique = re.sub("[^A-Z0-9]", "", sidecar.text("BolusCutOffTechnique").upper())
    if not re.search("Q2T|QUIPSS?(II|2)|^QUIPSS(I|1)?$", technique):
        raise sidecar.error(
            "BolusCutOffTechnique",
            f"BolusCutOffTechnique is {sidecar.text('BolusCutOffTechnique')[:60]!r}, which is no known cut-off",
            "write Q2TIPS, QUIPSSII or QUIPSS, and check that BolusCutOffDelayTime is TI1",
        )
    return bool(re.fullmatch("QUIPSS(I|1)?", technique))


def _suppression(sidecar: Sidecar) -> tuple[bool, int | None, tuple[float, ...]]:
    """Whether the static tissue is suppressed; by how many pulses, if known; and their times (s), if known."""
    suppressed = bool(sidecar.flag("BackgroundSuppression"))
    count = sidecar.number("BackgroundSuppressionNumberPulses", 0, 30)
    if count and not suppressed:
        cause = f"BackgroundSuppression is false but BackgroundSuppressionNumberPulses is {count:g}"
        raise sidecar.error("BackgroundSuppression", cause, "correct the one that is wrong")
    times: tuple[float, ...] = ()
    with sidecar.optional():
        times = tuple(sidecar.seconds("BackgroundSuppressionPulseTime", LONGEST_DELAY))
    times = times if any(times) else ()
    counted = (len(times) if count is None else round(count)) * suppressed
    if times and counted != len(times) and "LabelingEfficiency" not in sidecar:
        cause = f"BackgroundSuppressionPulseTime lists {len(times)} pulses, and the other keys count {counted}"
        error = SUPPRESSION_PULSE_EFFICIENCY ** (len(times) - counted) - 1
        sidecar.doubt(Doubt("model_assumption", cause, "correct the one that is wrong", error))
    return suppressed, counted if times or count is not None else None, times if suppressed else ()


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


def _flip_angle(sidecar: Sidecar, types: tuple[str, ...]) -> float | None:
    angles = sidecar.per_volume("FlipAngle", sidecar.numbers("FlipAngle", DEGREES), len(types))
    labeled = sorted({angle for angle, kind in zip(angles, types) if kind in ASL_TYPES})
    if len(labeled) > 1:
        cause = f"the labelled volumes have several flip angles ({labeled[0]:g}° to {labeled[-1]:g}°), as in QUASAR"
        raise sidecar.error("FlipAngle", cause, "keep the volumes of one, and mark the others n/a in aslcontext.tsv")
    return labeled[0] if labeled else None


def _cbf_factor(sidecar: Sidecar) -> float | None:
    """What turns the `Units` of stored flow into mL/100g/min; None for any that are not a flow's."""
    if "Units" not in sidecar:
        sidecar.note("the sidecar gives no Units: the cbf volumes are assumed to be in mL/100g/min")
        return 1.0
    text = re.sub(r"\^?[-−⁻][1¹]|per|tissue|blood|[\s/()*·.]", "", sidecar.text("Units").lower())
    mass, time = r"(?P<amount>\d*)(?P<mass>kg|g|ml|cc)(?:rams?|ms?(?!in))?", r"(?P<time>min|s)(?:ute|ec|econd)?"
    found = re.fullmatch(f"(?:ml|cc){mass}{time}", text) or re.fullmatch(f"(?:ml|cc){time}{mass}", text)
    if not found or not int(found["amount"] or 1):
        return None
    grams = int(found["amount"] or 1) * (1000 if found["mass"] == "kg" else 1)
    factor = 100 / grams * (60 if found["time"] == "s" else 1)
    if factor != 1:
        sidecar.note(f"the cbf volumes are converted from {sidecar.text('Units')[:40]} to mL/100g/min")
    return factor
