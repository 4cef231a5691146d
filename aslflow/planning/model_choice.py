"""Which model a run's data allow, and what it takes M0 and R1 from."""

import numpy as np

from aslflow.bids.inputs.run import Run
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.settings import Settings

_FAIR_TIS = 5


def flow_samples(acquisition: Acquisition) -> set[tuple[float, float]]:
    """The distinct delays and durations from which flow is taken."""
    timings = acquisition.timings
    return {timings[index][:2] for index in acquisition.flow_timings}


def _is_inversion_series(acquisition: Acquisition) -> bool:
    return acquisition.inversion_recovery and len({timing.delay for timing in acquisition.timings}) >= _FAIR_TIS


def choose_model(run: Run, acquisition: Acquisition, settings: Settings) -> str:
    samples, has_m0 = flow_samples(acquisition), run.m0_type != "Absent" or run.saturation_file
    if not samples or "cbf" in acquisition.volume_types and not has_m0 and choose_m0(run, acquisition, "") is None:
        return "scanner"
    if settings.model != "auto":
        return settings.model
    if _is_inversion_series(acquisition) and not acquisition.has_cutoff and not has_m0:
        return "fair-t1"
    if len(samples) > 1 or acquisition.pulsed and not acquisition.has_cutoff:
        return "kinetic"
    undelayed = run.fast_casl or acquisition.labeling == "CASL" and min(samples)[0] == 0
    if undelayed:
        # The steady-state formula needs the whole static signal; the kinetic model makes do with an M0.
        return "steady-state" if acquisition.has_pairs and not acquisition.suppressed else "kinetic"
    return "consensus"


def check_model(model: str, run: Run, acquisition: Acquisition, settings: Settings) -> None:
    samples = flow_samples(acquisition)
    if model == "scanner":
        return
    if run.fast_casl and (model != "steady-state" or not acquisition.volume_times):
        raise InputError("fast CASL needs the steady-state model and a RepetitionTime", "check --model and the sidecar")
    if model == "fair-t1" and not (_is_inversion_series(acquisition) and not acquisition.has_cutoff):
        cause = f"--model fair-t1 needs FAIR at {_FAIR_TIS} or more TIs, without cut-off, presaturation or suppression"
        raise InputError(cause, "use --model auto")
    unsuited = acquisition.pulsed or len(samples) > 1 or not acquisition.has_pairs or acquisition.suppressed
    if model == "steady-state" and unsuited:
        cause = "--model steady-state needs unsuppressed label and control images of one continuous labelling"
        raise InputError(cause, "use --model auto")
    if model == "consensus" and not acquisition.has_cutoff:
        cause = "the consensus formula needs a bolus duration, and this PASL has no cut-off"
        raise InputError(cause, "give --bolus-duration, or use --model auto")
    if len(samples) == 1:
        _check_one_delay(model, acquisition, settings)


def _check_one_delay(model: str, acquisition: Acquisition, settings: Settings) -> None:
    delay, duration = min(flow_samples(acquisition))
    cutoff = acquisition.slice_saturation or (duration if np.isfinite(duration) else 0)
    if acquisition.pulsed and delay <= cutoff:
        cause = f"PostLabelingDelay ({delay:g} s) is not after BolusCutOffDelayTime ({cutoff:g} s)"
        raise InputError(cause, "in PASL, PostLabelingDelay is the whole inversion time TI: correct the sidecar")
    wants_fit = settings.transit == "pooled" or model == "kinetic" and acquisition.has_cutoff and delay > 0
    if wants_fit and settings.att is None:
        cause = "a transit-time fit needs two or more delays or labelling durations, and the run has one delay"
        raise InputError(cause, "give the transit time with --att, or leave out --model and --transit")
    if model == "kinetic" and (settings.att or 0) >= delay + (0 if acquisition.pulsed else duration):
        raise InputError(f"with --att {settings.att:g} no label arrives before the image", "give a shorter --att")


def choose_m0(run: Run, acquisition: Acquisition, model: str) -> str | None:
    if run.saturation_file or run.m0_type != "Absent":
        return "saturation" if run.saturation_file else "estimate" if run.m0_type == "Estimate" else "scan"
    if acquisition.inversion_recovery:
        return "inversion" if _is_inversion_series(acquisition) else None
    if acquisition.suppressed or not acquisition.has_pairs:
        return None
    if model != "steady-state" and not acquisition.presaturated and not all(acquisition.repetition_times or [0]):
        cause = "the control images must serve as M0, and RepetitionTimePreparation is missing or 0"
        raise InputError(cause, "add it to the sidecar, in seconds")
    return "control"


def m0_times(run: Run) -> tuple[float, ...]:
    """The repetition time (s) of each M0 volume, separate or included."""
    acquisition = run.acquisition
    included = (time for time, kind in zip(acquisition.repetition_times, acquisition.volume_types) if kind == "m0scan")
    return run.m0_times or tuple(included)


def choose_r1(run: Run, acquisition: Acquisition) -> str | None:
    times = m0_times(run) or (1.0,)
    controls = acquisition.has_pairs and not (acquisition.suppressed or acquisition.inversion_recovery)
    offers = {
        "saturation": run.saturation_file,
        "inversion": _is_inversion_series(acquisition),
        "map": run.relaxation_file,
        "m0": max(times) >= 1.5 * min(times) and 0 < min(times) < 3.5,
        "control": controls and len({timing[:2] for timing in acquisition.timings}) >= 3,
    }
    return next((source for source, offered in offers.items() if offered), None)
