"""`--check-only`: all that sidecars and headers can show, with nothing computed or written."""

import numpy as np

from aslflow.bids.images import read_header
from aslflow.bids.inputs.dataset import read_subject
from aslflow.bids.inputs.run import FlipPair, Run
from aslflow.doubts import explained_flags
from aslflow.errors import InputError
from aslflow.execution.outcome import DUAL_FLIP, Command, Outcome
from aslflow.methods.expressions import split_contrast
from aslflow.methods.task.design import task_design
from aslflow.planning.dual_flip import plan_dual_flip
from aslflow.planning.foresight import foreseen_doubts
from aslflow.planning.plan import make_plan
from aslflow.planning.plan_types import Plan
from aslflow.record import Record
from aslflow.settings import Settings


def check_subject(command: Command, label: str) -> list[Outcome]:
    """The model that each of a subject's runs would get, or why it would fail."""
    subject = read_subject(command.bids_dir, label, command.settings)
    outcomes = [
        Outcome(refusal.name + (DUAL_FLIP if refusal.datatype == "func" else ""), "failed", str(refusal.error))
        for refusal in subject.refusals
    ]
    analyses: list[Run | FlipPair] = [*subject.runs, *subject.flip_pairs]
    for run in analyses:
        try:
            if isinstance(run, Run):
                outcomes.append(_check_run(run, command.settings))
            else:
                record = Record()
                plan_dual_flip(run, command.settings, bool(subject.runs), record)
                outcomes.append(Outcome(run.name + DUAL_FLIP, "ready", "model dual-flip", tuple(record.notes)))
        except InputError as error:
            outcomes.append(Outcome(run.name, "failed", str(error)))
    return outcomes


def _check_run(run: Run, settings: Settings) -> Outcome:
    plan = make_plan(run, settings)
    notes = plan.record.notes
    problems = plan.record.problems
    try:
        _check_task(plan, run, settings)
    except InputError as error:
        problems.append(str(error.about(run.events_file or run.asl_file)))
    try:
        if plan.uses_t1w and run.t1w_file:
            read_header(run.t1w_file)
    except InputError as error:
        notes.append(f"the T1w cannot be used: {error}")
    parts = [f"model {plan.model}", f"M0 from {plan.m0_source}" if plan.m0_source else "no M0"]
    parts += [f"task with {', '.join(plan.paradigm.conditions)}"] if plan.paradigm else []
    parts += [f"distortion corrected by {run.fieldmap.description}"] if run.fieldmap else []
    flags = _foreseen_flags(plan)
    parts += [f"flags: {','.join(dict(flags))}"] if flags else []
    message = " ".join([*problems, ", ".join(parts)])
    return Outcome(run.name, "failed" if problems else "ready", message, tuple(notes), flags=tuple(flags))


def _foreseen_flags(plan: Plan) -> list[tuple[str, str]]:
    """The flags that the keys raise, and those that they will raise unless the images refute them."""
    foreseen = Record(flags=list(plan.record.flags), doubts=list(plan.record.doubts))
    foreseen.weigh(*foreseen_doubts(plan))
    return explained_flags({"Flags": foreseen.flags, "Doubts": foreseen.doubts})


def _check_task(plan: Plan, run: Run, settings: Settings) -> None:
    if plan.paradigm and not run.fast_casl:
        plan.paradigm.default_contrasts()
        for contrast in settings.contrast:
            plan.paradigm.weights(split_contrast(contrast)[1])
        used = np.isin(plan.acquisition.groups, plan.acquisition.flow_timings)
        task_design(plan.acquisition, plan.paradigm, used, np.empty((len(used), 0)))
