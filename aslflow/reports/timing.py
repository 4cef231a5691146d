"""An acquisition's timing, in words and as a diagram, from a run's log entry."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from aslflow.reports.colors import round_ticks

_KINDS = {
    "PCASL": "pseudo-continuous labelling (PCASL)",
    "CASL": "continuous labelling (CASL)",
    "PASL": "pulsed labelling (PASL)",
    "VSASL": "velocity-selective labelling",
}
# More values than this are told as a range.
_LISTED = 10


class Bar(NamedTuple):
    """One timing, in s from the start of labelling: the end of the bolus, if it has one, and the first slice."""

    bolus: float | None
    readout: float
    crushed: bool


class Diagram(NamedTuple):
    """A bar for each timing; how long the slices take (s); and the time axis (s)."""

    bars: list[Bar]
    slices: float
    end: float
    ticks: list[float]


def _times(singular: str, plural: str, values: Iterable[float | None], unit: str = "s") -> list[str]:
    """A clause such as "delays of 0.5, 1 and 1.5 s", or none without values."""
    texts = [f"{value:g}" for value in sorted({round(value, 4) for value in values if value is not None})]
    if len(texts) > _LISTED:
        return [f"{len(texts)} {plural} from {texts[0]} to {texts[-1]} {unit}"]
    if len(texts) > 1:
        return [f"{plural} of {', '.join(texts[:-1])} and {texts[-1]} {unit}"]
    return [f"{singular} of {text} {unit}" for text in texts]


def _is_pulse(acquisition: Mapping[str, Any]) -> bool:
    """In PASL the delay counts from the start of labelling; in all others, from the bolus's end."""
    return bool(acquisition["ArterialSpinLabelingType"] == "PASL")


def sentence(entry: Mapping[str, Any]) -> str:
    """How the run was acquired, for the methods paragraph; nothing for an analysis that has no ASL series."""
    acquisition, readout = entry.get("Acquisition"), entry.get("Readout", {})
    if not acquisition:
        return ""
    delays, durations = acquisition["PostLabelingDelay"], acquisition["LabelingDuration"]
    if _is_pulse(acquisition):
        clauses = _times("an inversion time", "inversion times", delays)
        clauses += _times("a bolus duration", "bolus durations", durations) or ["no bolus cut-off"] * bool(delays)
    else:
        clauses = _times("a labelling duration", "labelling durations", durations)
        clauses += _times("a post-labelling delay", "post-labelling delays", delays)
    clauses += _times("a repetition time", "repetition times", readout.get("RepetitionTime", []))
    echoes = acquisition.get("EchoTime") or [readout.get("EchoTime")]
    clauses += _times("an echo time", "echo times", (1000 * echo for echo in echoes if echo), "ms")
    if acquisition.get("LookLocker"):
        clauses.append(f"a Look-Locker readout at {acquisition['FlipAngle']:g}°")
    clauses += ["vascular crushing"] * any(acquisition["VascularCrushing"])
    clauses.append("background suppression" if acquisition["BackgroundSuppression"] else "no background suppression")
    kind = acquisition["ArterialSpinLabelingType"]
    listed = "; ".join(clauses[:-1]) + ("; and " if len(clauses) > 1 else "") + clauses[-1]
    told = (
        f"ASL was acquired at {acquisition['MagneticFieldStrength']:.3g} T by {_KINDS.get(kind, kind)}, with {listed}."
    )
    if acquisition["SliceTimingCorrected"]:
        span = f", the last {readout['LastSliceTime']:.3g} s after the first" if readout.get("LastSliceTime") else ""
        told += f" Slices were read one after another{span}, and each was given its own delay."
    return told


def diagram(entry: Mapping[str, Any]) -> Diagram | None:
    """When the label is made and when the images are read, for each timing."""
    acquisition = entry.get("Acquisition")
    if not acquisition or not acquisition["PostLabelingDelay"]:
        return None
    timings = zip(*(acquisition[key] for key in ("PostLabelingDelay", "LabelingDuration", "VascularCrushing")))
    # Echoes repeat a timing.
    bars = [
        Bar(duration, delay if _is_pulse(acquisition) else delay + (duration or 0), crushed)
        for delay, duration, crushed in dict.fromkeys(timings)
    ]
    slices = entry.get("Readout", {}).get("LastSliceTime", 0.0)
    end = 1.05 * (max(max(bar.readout, bar.bolus or 0) for bar in bars) + slices) or 1.0
    return Diagram(bars, slices, end, round_ticks(0, end, 9))
