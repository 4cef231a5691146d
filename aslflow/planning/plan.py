"""How a run is analysed: its model, constants and spaces. This is decided once, and recorded."""

from dataclasses import dataclass, fields, replace

import numpy as np

from aslflow.bids.inputs.run import FlipPair, Run
from aslflow.bids.inputs.tables import read_paradigm
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import Constants, default_constants, t1_gray
from aslflow.methods.task.paradigm import Paradigm
from aslflow.planning.model_choice import check_model, choose_m0, choose_model, choose_r1, flow_samples
from aslflow.record import Record
from aslflow.settings import TEMPLATE, Settings, flag

_SIDECAR_NAMES = {"t1_blood": "T1Blood", "t1_tissue": "T1Tissue", "mt_delta": "MTDelta"}
_COMMON = ("t1_blood", "t1_tissue", "partition_coefficient", "labeling_efficiency")
_USED_BY = {
    "consensus": _COMMON,
    "kinetic": (*_COMMON, "exchange_time"),
    "steady-state": (*_COMMON, "mt_delta", "extraction"),
    "fair-t1": ("t1_blood", "partition_coefficient"),
    "scanner": (),
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How a run is analysed.

    Attributes
    ----------
    model : "consensus", "kinetic", "steady-state", "fair-t1", or "scanner" for a stored CBF map.
    att : the transit time (s) where it is taken as known; None where it is fitted or not needed.
    m0_source : "saturation", "scan", "estimate", "control", "inversion", or None.
    r1_source : "saturation", "inversion", "map", "m0", "control", or None.
    segmentation : "r1", "t1w", or None.
    """

    acquisition: Acquisition
    constants: Constants
    model: str
    att: float | None
    m0_source: str | None
    r1_source: str | None
    segmentation: str | None
    subtraction: str
    spaces: tuple[str, ...]
    uses_t1w: bool
    paradigm: Paradigm | None
    record: Record

    @property
    def fits_transit(self) -> bool:
        """Whether the transit time comes from the data."""
        return self.model == "kinetic" and self.att is None


def make_plan(run: Run, settings: Settings) -> Plan:
    """Decide how to analyse a run; raise `InputError` where the data cannot support what is asked."""
    try:
        return _make_plan(run, settings)
    except InputError as error:
        raise error.about(run.asl_file) from None


def plan_dual_flip(pair: FlipPair, settings: Settings, has_r1: bool) -> tuple[Paradigm | None, Constants, Record]:
    """The paradigm and constants for two flip angles, and the record of where they came from."""
    record, times = Record(notes=list(pair.notes)), pair.repetition_time * np.arange(pair.volumes)
    if settings.t1_tissue is None and not has_r1:
        if pair.field_strength is None:
            cause = "the T1 of tissue is unknown: no resting ASL run measures it, and MagneticFieldStrength is missing"
            raise InputError(cause, "give --t1-tissue", pair.low_files[0])
        record.notes.append(
            "no resting ASL run measures T1: that of grey matter at this field is assumed; see --t1-tissue"
        )
    constants = Constants(
        t1_tissue=settings.t1_tissue or t1_gray(pair.field_strength or 3.0),
        partition_coefficient=settings.partition_coefficient or Constants.partition_coefficient,
    )
    if settings.t1_tissue is None and has_r1:
        record.add_constant("TissueR1", "the resting run's R1 map", "data")
    record.add_constant("T1Tissue", constants.t1_tissue, "flag" if settings.t1_tissue else "default")
    source = "flag" if settings.partition_coefficient else "default"
    record.add_constant("PartitionCoefficient", constants.partition_coefficient, source)
    return read_paradigm(pair.events_file, times, record.notes), constants, record


def _make_plan(run: Run, settings: Settings) -> Plan:
    record = Record(notes=list(run.notes))
    acquisition = _with_bolus(run.acquisition, settings)
    model = choose_model(run, acquisition, settings)
    check_model(model, run, acquisition, settings)
    constants = _constants(acquisition, model, settings, record)
    paradigm = _paradigm(run, model, record)
    r1_source = choose_r1(run, acquisition)
    uses_t1w = bool(run.t1w_file and run.human and "t1w" not in settings.ignore)
    subtraction = settings.subtraction.replace("auto", "surround" if paradigm else "pairwise")
    record.facts |= {"Model": model, "Acquisition": _summary(acquisition)}
    if settings.deconvolve and not run.fast_casl and not settings.dual_flip:
        record.notes.append("--deconvolve is for fast CASL, and has no part in this run")
    record.notes += _cautions(model, acquisition, constants, settings)
    return Plan(
        acquisition=acquisition,
        constants=constants,
        model=model,
        att=_transit_time(model, acquisition, settings, record),
        m0_source=choose_m0(run, acquisition, model),
        r1_source=r1_source,
        segmentation=_segmentation(settings, r1_source, uses_t1w),
        subtraction=subtraction,
        spaces=_spaces(run, settings, uses_t1w, record),
        uses_t1w=uses_t1w,
        paradigm=paradigm,
        record=record,
    )


def _with_bolus(acquisition: Acquisition, settings: Settings) -> Acquisition:
    if settings.bolus_duration is None:
        return acquisition
    if len({timing.duration for timing in acquisition.timings}) > 1:
        raise InputError("--bolus-duration gives one duration, and the run has several", "leave the option out")
    return replace(acquisition, durations=(settings.bolus_duration,) * len(acquisition.durations))


def _constants(acquisition: Acquisition, model: str, settings: Settings, record: Record) -> Constants:
    names = [field.name for field in fields(Constants)]
    given = {name: getattr(settings, name) for name in names if getattr(settings, name) is not None}
    for name in sorted(set(given) - set(_USED_BY[model])):
        record.notes.append(f"{flag(name)} has no part in the {model} model")
        del given[name]
    constants = replace(default_constants(acquisition), **given)
    for name in _USED_BY[model]:
        from_sidecar = name == "labeling_efficiency" and acquisition.efficiency is not None
        source = "flag" if name in given else "sidecar" if from_sidecar else "default"
        record.add_constant(_SIDECAR_NAMES.get(name, name.title().replace("_", "")), getattr(constants, name), source)
    if acquisition.timings and acquisition.has_cutoff:
        durations = sorted({acquisition.slice_saturation or timing.duration for timing in acquisition.timings})
        source = "sidecar" if settings.bolus_duration is None else "flag"
        record.add_constant("BolusDuration", durations[0] if len(durations) == 1 else durations, source)
    return constants


def _cautions(model: str, acquisition: Acquisition, constants: Constants, settings: Settings) -> list[str]:
    """What the user should know of the assumptions that this run needs."""
    delay, duration = max(flow_samples(acquisition), default=(0.0, np.inf))
    efficiency_known = acquisition.efficiency or settings.labeling_efficiency
    cautions = {
        "BackgroundSuppressionNumberPulses is missing: one pulse is assumed in the labelling efficiency": (
            acquisition.suppressed and acquisition.suppression_pulses is None and not efficiency_known
        ),
        "above 7 T the T1 of tissue is not tabulated: that at 7 T is assumed; see --t1-tissue": (
            acquisition.field_strength > 7.35 and model != "fair-t1" and settings.t1_tissue is None
        ),
        "a separate labelling coil needs --mt-delta: 0 is assumed": (
            model == "steady-state" and acquisition.separate_coil and settings.mt_delta is None
        ),
        "the labelling is shorter than three times T1: without a steady state, flow is underestimated; "
        "see --model kinetic": model == "steady-state" and 0.3 < duration < 3 * constants.t1_tissue,
        "the consensus formula uses only the longest delay": (
            model == "consensus" and len(flow_samples(acquisition)) > 1
        ),
        "differences cannot be aligned, to each other or to an M0: the head is assumed still": (
            not acquisition.has_pairs and settings.realign
        ),
        "--att has no part in the consensus formula: see --model kinetic": model == "consensus" and settings.att,
        "the TI is before tissue's null, where magnitude images reverse the sign of the difference": (
            acquisition.inversion_recovery and delay < 0.69 * constants.t1_tissue
        ),
        "the repetition time is shorter than labelling and delay together: check the sidecar": (
            0 < max(acquisition.repetition_times, default=0) < delay + (0 if acquisition.pulsed else duration) < np.inf
        ),
    }
    return [text for text, applies in cautions.items() if applies and model != "scanner"]


def _transit_time(model: str, acquisition: Acquisition, settings: Settings, record: Record) -> float | None:
    if model not in ("kinetic", "steady-state") or settings.att is None and len(flow_samples(acquisition)) > 1:
        return None
    if settings.att is None:
        record.notes.append("one delay cannot give the transit time: 0 is assumed, which biases flow low; see --att")
    if not acquisition.has_cutoff:
        record.notes.append("the bolus has no cut-off: it is assumed to outlast the TI; see --bolus-duration")
    record.add_constant("TransitTime", settings.att or 0.0, "default" if settings.att is None else "flag")
    return settings.att or 0.0


def _segmentation(settings: Settings, r1_source: str | None, has_t1w: bool) -> str | None:
    if settings.segmentation == "r1" and r1_source is None:
        raise InputError(
            "--segmentation r1 needs a source of R1, and the run has none",
            "add a saturation series, M0 scans at several TRs or an R1map or T1map; or leave the option out",
        )
    if settings.segmentation == "t1w" and not has_t1w:
        raise InputError("--segmentation t1w needs a T1w of a human head, and none is used", "leave the option out")
    if settings.segmentation != "auto":
        return None if settings.segmentation == "none" else settings.segmentation
    return "t1w" if has_t1w and r1_source != "saturation" else "r1" if r1_source else None


def _spaces(run: Run, settings: Settings, has_t1w: bool, record: Record) -> tuple[str, ...]:
    """The spaces beyond the run's own, whose maps are always written."""
    wanted = settings.output_spaces or ((TEMPLATE,) if has_t1w else ())
    if not run.human:
        if run.t1w_file or set(wanted) - {"asl"}:
            record.notes.append("the brain is not human: neither a T1w nor the human template is used")
        return ()
    if "T1w" in wanted and not has_t1w:
        record.notes.append("there is no T1w, so there are no maps in its space")
    return tuple(space for space in dict.fromkeys(wanted) if space == TEMPLATE or space == "T1w" and has_t1w)


def _paradigm(run: Run, model: str, record: Record) -> Paradigm | None:
    if run.events_file is None or model == "scanner":
        return None
    try:
        paradigm = read_paradigm(run.events_file, run.acquisition.volume_times, record.notes)
    except InputError as error:
        record.notes.append("the events cannot be used, so resting CBF is the mean of the whole run")
        record.add_problem(error, "task_failed")
        return None
    if paradigm is None:
        record.notes.append(f"{run.events_file.name} lists no events: the run is taken as rest")
    elif paradigm.baseline:
        record.notes.append(f"the conditions fill the scan: {paradigm.baseline!r} is taken as the baseline")
    return paradigm


def _summary(acquisition: Acquisition) -> dict[str, object]:
    """What the group level compares across subjects."""
    timings = acquisition.timings
    return {
        "ArterialSpinLabelingType": acquisition.labeling,
        "MagneticFieldStrength": acquisition.field_strength,
        "PostLabelingDelay": [timing.delay for timing in timings],
        "LabelingDuration": [timing.duration for timing in timings],
        "VascularCrushing": [timing.crusher > 0 for timing in timings],
        "BackgroundSuppression": acquisition.suppressed,
        "SliceTimingCorrected": any(acquisition.slice_times),
    }
