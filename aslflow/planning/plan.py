"""How a run is analysed: its model, constants and spaces. This is decided once, and recorded."""

from dataclasses import replace

from aslflow.bids.inputs.run import Run
from aslflow.bids.inputs.tables import read_paradigm
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import nominal_field
from aslflow.methods.models import all_models
from aslflow.methods.models.base import Model, Situation
from aslflow.methods.task.paradigm import Paradigm
from aslflow.planning.constants import choose_constants
from aslflow.planning.idle_options import idle_options
from aslflow.planning.m0_choice import check_controls_can_serve, choose_m0_volumes, m0_source
from aslflow.planning.model_choice import choose_model, choose_r1
from aslflow.planning.plan_types import Plan
from aslflow.record import Record
from aslflow.settings import TEMPLATE, Settings


def make_plan(run: Run, settings: Settings) -> Plan:
    """Decide how to analyse a run; raise `InputError` where the data cannot support what is asked."""
    try:
        return _make_plan(run, settings)
    except InputError as error:
        raise error.about(run.asl_file) from None


def _make_plan(run: Run, settings: Settings) -> Plan:
    record = Record(notes=list(run.notes))
    record.weigh(*run.doubts)
    acquisition = _with_bolus(run.acquisition, settings)
    source, m0 = m0_source(run, acquisition), choose_m0_volumes(run, acquisition, record)
    r1_source = choose_r1(run, acquisition, m0)
    situation = Situation(
        acquisition=acquisition,
        settings=settings,
        has_m0=source in ("saturation", "estimate", "scan"),
        absolute=source is not None,
        r1_with_rf_on=r1_source == "saturation" and settings.t1_tissue is None,
        fast_casl=run.fast_casl,
        human=run.human,
    )
    name = choose_model(situation)
    constants = choose_constants(run, acquisition, name, settings, record)
    model = all_models()[name](acquisition, constants, settings.att or 0.0)
    model.check(situation)
    record.weigh(*model.doubts(situation))
    record.notes += model.notes(situation)
    record.facts |= {"Model": name, "Acquisition": _summary(acquisition), "Readout": _readout(run)}
    paradigm = _paradigm(run, record) if model.uses_differences else None
    uses_t1w = bool(run.t1w_file and run.human and "t1w" not in settings.ignore)
    plan = Plan(
        acquisition=acquisition,
        constants=constants,
        model=name,
        att=_known_transit_time(model, situation, record),
        fits_transit=model.fits_transit_time(situation),
        m0_source=source,
        m0=m0,
        uses_m0=model.uses_m0(situation),
        r1_source=r1_source,
        finds_arteries=source is not None and not run.fast_casl and _has_arterial_signal(acquisition, settings),
        segmentation=_segmentation(settings, r1_source, uses_t1w),
        subtraction=settings.subtraction.replace("auto", "surround" if paradigm else "pairwise"),
        spaces=_spaces(run, settings, uses_t1w, record),
        uses_t1w=uses_t1w,
        paradigm=paradigm,
        record=record,
    )
    if source == "control" and (plan.uses_m0 or plan.finds_arteries):
        check_controls_can_serve(acquisition)
    record.notes += _cautions(plan, settings) + idle_options(plan, run, settings)
    return plan


def _has_arterial_signal(acquisition: Acquisition, settings: Settings) -> bool:
    """Uncrushed data are searched for arteries beside crushed ones, or on request."""
    crushed = [timing.crusher > 0 for timing in acquisition.timings]
    return not all(crushed) and (any(crushed) or settings.arterial_threshold is not None)


def _with_bolus(acquisition: Acquisition, settings: Settings) -> Acquisition:
    if settings.bolus_duration is None:
        return acquisition
    if len({timing.duration for timing in acquisition.timings}) > 1:
        raise InputError("--bolus-duration gives one duration, and the run has several", "leave the option out")
    return replace(acquisition, durations=(settings.bolus_duration,) * len(acquisition.durations))


def _cautions(plan: Plan, settings: Settings) -> list[str]:
    """What the user should know of the defaults that this run needs."""
    acquisition, used = plan.acquisition, plan.model_class.constants_used
    efficiency_is_default = "labeling_efficiency" in used and not (
        acquisition.efficiency or settings.labeling_efficiency
    )
    cautions = {
        "BackgroundSuppressionNumberPulses is missing: one pulse is assumed in the labelling efficiency": (
            acquisition.suppressed and acquisition.suppression_pulses is None and efficiency_is_default
        ),
        "above 7 T the T1 of tissue is not tabulated: that at 7 T is assumed; see --t1-tissue": (
            nominal_field(acquisition.field_strength) > 7 and "t1_tissue" in used and settings.t1_tissue is None
        ),
        "differences cannot be aligned, to each other or to an M0: the head is assumed still": (
            "deltam" in acquisition.volume_types and settings.realign
        ),
    }
    return [text for text, applies in cautions.items() if applies]


def _known_transit_time(model: Model, situation: Situation, record: Record) -> float | None:
    if not model.uses_transit_time or model.fits_transit_time(situation):
        return None
    record.add_constant("TransitTime", model.att, "default" if situation.settings.att is None else "flag")
    return model.att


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


def _paradigm(run: Run, record: Record) -> Paradigm | None:
    if run.events_file is None:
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


def _readout(run: Run) -> dict[str, object]:
    """What else the page tells of the timing (s)."""
    acquisition = run.acquisition
    repetitions = {time for time, group in zip(acquisition.repetition_times, acquisition.groups) if group >= 0 and time}
    return {
        "RepetitionTime": sorted(repetitions),
        "LastSliceTime": max(acquisition.slice_times, default=0.0),
        "EchoTime": run.readout.echo_time,
    }
