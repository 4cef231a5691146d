"""How a run is analysed: its model, constants and spaces. This is decided once, and recorded."""

from dataclasses import replace

import numpy as np

from aslflow.bids.inputs.run import Run
from aslflow.bids.inputs.tables import read_paradigm
from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.calibration import suppression
from aslflow.methods.constants import nominal_field
from aslflow.methods.models import all_models
from aslflow.methods.models.base import Model, Situation
from aslflow.methods.task.paradigm import Paradigm
from aslflow.planning.constants import choose_constants
from aslflow.planning.gains import partner_gain
from aslflow.planning.idle_options import idle_options
from aslflow.planning.m0_choice import (
    M0Choice,
    check_controls_can_serve,
    choose_m0_volumes,
    compare_saturation,
    m0_source,
)
from aslflow.planning.model_choice import choose_model, choose_r1
from aslflow.planning.plan_types import Plan
from aslflow.record import Record
from aslflow.settings import TEMPLATE, Settings

# No gradient echo has signal left this late (s).
_LONGEST_GRADIENT_ECHO = 0.08


def make_plan(run: Run, settings: Settings) -> Plan:
    """Decide how to analyse a run; raise `InputError` where the data cannot support what is asked."""
    try:
        return _make_plan(run, settings)
    except InputError as error:
        raise error.about(run.asl_file) from None


def _make_plan(run: Run, settings: Settings) -> Plan:
    record = Record(notes=list(run.notes))
    record.weigh(*run.doubts)
    acquired = _with_bolus(run.acquisition, settings)
    paradigm = _paradigm(run, record) if acquired.timings else None
    imaged = _usable_echoes(acquired, paradigm, settings, record)
    acquisition = imaged.decoded
    source = m0_source(run, imaged, settings)
    # Beside a saturation series, M0 scans only show the brain, so nothing rests on their scale.
    m0 = choose_m0_volumes(run, imaged, Record() if source == "saturation" else record)
    r1_source = choose_r1(run, imaged, m0)
    situation = Situation(
        acquisition=acquisition,
        settings=settings,
        has_m0=source in ("saturation", "estimate", "scan"),
        absolute=source is not None,
        r1_with_rf_on=r1_source == "saturation" and settings.t1_tissue is None and not run.fast_casl,
        fast_casl=run.fast_casl,
        human=run.human,
    )
    name = choose_model(situation)
    constants = choose_constants(run, acquisition, name, settings, record)
    kind = all_models()[name]
    model = kind(acquisition, constants, kind.assumed_transit_time(situation) if settings.att is None else settings.att)
    model.check(situation)
    record.weigh(*model.doubts(situation))
    record.notes += model.notes(situation)
    record.facts |= {"Model": name, "Acquisition": _summary(acquisition), "Readout": _readout(run)}
    paradigm = paradigm if model.uses_differences else None
    uses_t1w = bool(run.t1w_file and run.human and "t1w" not in settings.ignore)
    finds_arteries = source is not None and not run.fast_casl and _has_arterial_signal(acquisition, settings)
    calibrates = model.uses_m0(situation) or finds_arteries
    controls_serve = source in ("control", "suppressed", "inversion") or r1_source in ("control", "inversion")
    plan = Plan(
        acquired=acquired,
        acquisition=acquisition,
        constants=constants,
        model=name,
        att=_known_transit_time(model, situation, record),
        fits_transit=model.fits_transit_time(situation),
        m0_source=source,
        m0=m0,
        saturation=compare_saturation(run, imaged, record if calibrates else Record()),
        partner_gain=partner_gain(run, controls_serve, record),
        m0_phase_times=_m0_phase_times(run, m0),
        uses_m0=model.uses_m0(situation),
        r1_source=r1_source,
        finds_arteries=finds_arteries,
        segmentation=_segmentation(settings, r1_source, uses_t1w),
        subtraction=settings.subtraction.replace("auto", "surround" if paradigm else "pairwise"),
        spaces=_spaces(run, settings, uses_t1w, record),
        uses_t1w=uses_t1w,
        paradigm=paradigm,
        record=record,
    )
    if calibrates:
        _check_m0(plan, run)
    record.notes += _cautions(plan, run, settings) + ([] if run.joins_runs else idle_options(plan, run, settings))
    return plan


def _usable_echoes(acquired: Acquisition, paradigm: Paradigm | None, settings: Settings, record: Record) -> Acquisition:
    """The first echo alone, where the later ones show BOLD and not the label's T2, or the model has no use for them."""
    models = [model for name, model in all_models().items() if settings.model in ("auto", name)]
    modelled = any(model.describes(acquired) for model in models) and not acquired.inversion_series
    if acquired.echo_times and acquired.timings and not (paradigm or modelled):
        record.notes.append("the model has no exchange time, and no use for several echoes: the first is taken")
        return acquired.take(acquired.echo_volumes(0))
    if not acquired.echo_times or acquired.spin_echo and not paradigm:
        return acquired
    if not paradigm and max(acquired.echo_times) > _LONGEST_GRADIENT_ECHO:
        return acquired
    if not paradigm:
        record.notes.append("these are gradient echoes, which give no exchange time: flow is taken from the first")
    return acquired.take(acquired.echo_volumes(0))


def _m0_phase_times(run: Run, m0: M0Choice) -> tuple[float, ...]:
    times = [run.m0_volumes[index].phase_time for index in m0.volumes if index < len(run.m0_volumes)]
    return tuple(time for time in times if time is not None)


def _check_m0(plan: Plan, run: Run) -> None:
    imaged = plan.imaged
    if plan.m0_source == "control" and not imaged.look_locker:
        check_controls_can_serve(imaged)
    if plan.m0_source == "suppressed":
        plan.record.weigh(suppression.judge_controls(imaged, plan.constants.t1_tissue))
    volumes = run.saturation_volumes or run.m0_volumes
    if imaged.look_locker and any(volume.readout.flip_angle is None for volume in volumes):
        cause = f"the M0 scan has no FlipAngle, and is taken to have the series' {imaged.flip_angle:g}°"
        error = float(np.sin(np.radians(imaged.excitation_angle))) - 1
        # Like an inversion, a wrong angle shows in M0's level, so the same comparison with the controls refutes it.
        plan.calibration.suspicions["inversion"] = Doubt("m0_mismatch", cause, "add it to the M0's sidecar", error)


def _has_arterial_signal(acquisition: Acquisition, settings: Settings) -> bool:
    """Uncrushed data are searched for arteries beside crushed ones, or on request."""
    crushed = [timing.crusher > 0 for timing in acquisition.timings]
    return not all(crushed) and (any(crushed) or settings.arterial_threshold is not None)


def _with_bolus(acquisition: Acquisition, settings: Settings) -> Acquisition:
    if settings.bolus_duration is None:
        return acquisition
    if acquisition.slice_saturation:
        cause = "--bolus-duration does not apply to QUIPSS I, whose label gathers from the saturation to the readout"
        raise InputError(cause, "leave the option out, and correct BolusCutOffDelayTime if it is wrong")
    if len({timing.duration for timing in acquisition.timings}) > 1 or acquisition.encoding:
        raise InputError("--bolus-duration gives one duration, and the run has several", "leave the option out")
    return replace(acquisition, durations=(settings.bolus_duration,) * len(acquisition.durations))


def _cautions(plan: Plan, run: Run, settings: Settings) -> list[str]:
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
            "deltam" in plan.acquired.volume_types and settings.realign and not run.joins_runs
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
    return tuple(space for space in dict.fromkeys(wanted) if space != "asl" and (space != "T1w" or has_t1w))


def _paradigm(run: Run, record: Record) -> Paradigm | None:
    if run.events_file is None:
        return None
    acquisition = run.acquisition
    try:
        if acquisition.look_locker or acquisition.encoding:
            cause = "a task cannot be analysed in Look-Locker or time-encoded ASL"
            raise InputError(cause, "remove the events to analyse the run as rest", run.events_file)
        first_echo = acquisition.take(acquisition.echo_volumes(0)) if acquisition.echo_times else acquisition
        paradigm = read_paradigm(run.events_file, first_echo.volume_times, record.notes)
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
        **({"EchoTime": [timing.echo for timing in timings]} if acquisition.echo_times else {}),
        **({"LookLocker": True, "FlipAngle": acquisition.flip_angle} if acquisition.look_locker else {}),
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
