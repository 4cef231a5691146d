"""`--check-only`: all that sidecars and headers can show, with nothing computed or written."""

from collections.abc import Iterable

import numpy as np

from aslflow.bids.derivatives.store import Destination
from aslflow.bids.images import read_header
from aslflow.bids.inputs.dataset import read_subject
from aslflow.bids.inputs.run import Run
from aslflow.doubts import explained_flags
from aslflow.errors import InputError
from aslflow.execution.outcome import Command, Outcome, analysis_name
from aslflow.methods.expressions import split_contrast
from aslflow.methods.task.design import task_design
from aslflow.planning.dual_flip import plan_dual_flip
from aslflow.planning.foresight import foreseen_doubts
from aslflow.planning.plan_types import Plan
from aslflow.planning.subject import FlipAnalysis, JointAnalysis, SubjectPlan, plan_subject
from aslflow.record import Record
from aslflow.settings import Settings


def check_subject(command: Command, label: str) -> list[Outcome]:
    """What each analysis in a subject's plan would do, or why it would fail."""
    subject = read_subject(command.bids_dir, label, command.settings)
    plan = plan_subject(subject, command.settings, command.output_dir, command.bids_dir, hashed=False)
    return [
        *(Outcome(_name(each.destination), "failed", str(each.error)) for each in plan.failed),
        *(_check_run(each.run, each.plan, command.settings) for each in plan.runs),
        *map(_check_joint, plan.joints),
        *(
            Outcome(_name(each.destination), "ready", f"fixed effects over {_names(each.runs)}")
            for each in plan.combinations
        ),
        *(_check_flips(each, plan) for each in plan.flips),
    ]


def _name(destination: Destination) -> str:
    return analysis_name(destination.name, destination.kind)


def _names(destinations: Iterable[Destination]) -> str:
    return ", ".join(destination.name for destination in destinations)


def _check_joint(joint: JointAnalysis) -> Outcome:
    record = joint.plan.record
    flags = explained_flags({"Flags": record.flags, "Doubts": record.doubts})
    parts = [f"model {joint.plan.model}", f"a joint fit of {_names(each.destination for each in joint.members)}"]
    parts += [f"flags: {','.join(dict(flags))}"] if flags else []
    return Outcome(joint.run.name, "ready", ", ".join(parts), tuple(record.notes), flags=tuple(flags))


def _check_flips(analysis: FlipAnalysis, plan: SubjectPlan) -> Outcome:
    has_r1 = any(each.plan.r1_source for each in plan.runs if each.destination in analysis.runs)
    record = Record()
    try:
        plan_dual_flip(analysis.pair, plan.settings, has_r1, record)
    except InputError as error:
        return Outcome(_name(analysis.destination), "failed", str(error))
    return Outcome(_name(analysis.destination), "ready", "model dual-flip", tuple(record.notes))


def _check_run(run: Run, plan: Plan, settings: Settings) -> Outcome:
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
