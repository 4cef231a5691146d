"""Bringing one subject's derivatives up to date: clear what is stale, and run the workflow of what is missing."""

import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress

from filelock import FileLock

from aslflow.bids.derivatives import store
from aslflow.bids.derivatives.description import describe_dataset
from aslflow.bids.derivatives.store import Destination
from aslflow.bids.inputs.dataset import read_subject
from aslflow.errors import InputError, explain
from aslflow.execution.outcome import Command, Outcome, analysis_name
from aslflow.execution.preloading import preload
from aslflow.execution.processes import spare_cores
from aslflow.helper_process import start_in_helper
from aslflow.planning.subject import Combination, FlipAnalysis, SubjectPlan, T1wAnalysis, plan_subject
from aslflow.record import Record


def process_subject(
    command: Command, label: str, fatal: Mapping[str, InputError], announce: Callable[[str], None], cores: int
) -> list[Outcome]:
    """Bring a subject's derivatives up to date.

    `announce` is told the key of each analysis as it is worked on; those in `fatal` killed an earlier worker.
    """
    subject = read_subject(command.bids_dir, label, command.settings)
    plan = plan_subject(subject, command.settings, command.output_dir, command.bids_dir)
    for key, error in fatal.items():
        plan = plan.failing(key, error)
    folder = command.output_dir / f"sub-{label}"
    if not (plan.destinations or folder.exists()):
        return []
    # Publishing does this too, but there may be nothing to publish: the raw dataset may just have moved.
    describe_dataset(command.output_dir, command.bids_dir)
    (folder / "log").mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "log" / ".lock"):
        store.remove_partial_files(folder)
        finished = _clear_stale(plan, fatal)
        is_complete = len(finished) == len(plan.destinations) and store.page_files(folder)[0].exists()
        errors = {} if is_complete else _run(command, plan, finished, announce, cores)
        return _outcomes(plan, errors)


def _clear_stale(plan: SubjectPlan, fatal: Mapping[str, InputError]) -> set[str]:
    """Remove the results that are out of date before any work, and return the keys of those that are not."""
    for log in plan.superseded():
        store.withdraw(log)
    finished = {t1w.destination.key for t1w in plan.t1ws if _t1w_is_finished(t1w, fatal)}
    stale_t1ws = [t1w.file for t1w in plan.t1ws if t1w.destination.key not in finished]
    finished |= {
        run.destination.key for run in plan.runs if run.destination.current() and run.run.t1w_file not in stale_t1ws
    }
    for joint in plan.joints:
        # It is fitted to working files of its members, which only their own steps can give.
        finished |= {joint.destination.key} if joint.destination.current() else set()
        if not joint.keys <= finished:
            finished -= joint.keys
    later: list[Combination | FlipAnalysis] = [*plan.combinations, *plan.flips]
    for analysis in later:
        if analysis.destination.current() and all(run.key in finished for run in analysis.runs):
            finished.add(analysis.destination.key)
    failed = [each.destination for each in plan.failed]
    for destination in plan.destinations:
        if destination.key not in finished and destination not in failed:
            store.withdraw(destination.log)
    return finished


def _t1w_is_finished(t1w: T1wAnalysis, fatal: Mapping[str, InputError]) -> bool:
    """If the T1w killed a worker, the runs go on without it, and the next command tries again."""
    if error := fatal.get(t1w.destination.key):
        store.publish(Record(problems=[str(error.about(t1w.file))], facts={"Killed": True}), t1w.destination)
        return True
    return t1w.is_finished()


def _run(
    command: Command, plan: SubjectPlan, finished: set[str], announce: Callable[[str], None], cores: int
) -> dict[str, InputError]:
    """Run the workflow. Returns the faults of the machine, which no step can log, by key; "" is the page's."""
    from aslflow.anatomy import engine
    from aslflow.execution.engine import quiet_nipype, run_workflow
    from aslflow.workflows.publishing import workflow_name
    from aslflow.workflows.subject import wire_subject

    keys = {workflow_name(destination.key): destination.key for destination in plan.destinations}

    def key_of(node: str) -> str:
        return next((keys[part] for part in node.split(".") if part in keys), "")

    scratch = command.scratch(f"sub-{plan.label}")
    errors: dict[str, InputError] = {}
    try:
        if command.work_dir is None:
            shutil.rmtree(scratch, ignore_errors=True)
        workflow = wire_subject(plan, "subject_wf", finished, raises=False)
        # A run that is alone is one chain of steps, and has no use for a helper.
        with spare_cores(cores if len(plan.destinations) > 1 else 1):
            start_in_helper(quiet_nipype, command.verbose)
            if plan.t1ws:
                engine.prepare()
            else:
                start_in_helper(preload)
            found = run_workflow(workflow, scratch, command.verbose, lambda node: announce(key_of(node)))[0]
        errors = {key_of(node): error for node, error in reversed(found.items())}
    except InputError as error:
        errors = {"": error}
    finally:
        if command.work_dir is None or errors:
            shutil.rmtree(scratch, ignore_errors=True)
    return _log_faults(plan, errors) if errors else {}


def _log_faults(plan: SubjectPlan, errors: dict[str, InputError]) -> dict[str, InputError]:
    """Fail each analysis that a fault cut short, and write the page that it kept the workflow from writing."""
    from aslflow.reports.subject_page import write_subject_page

    first = next(iter(errors.values()))
    faults = {each.key: errors.get(each.key, first) for each in plan.destinations if not each.is_settled()}
    for destination in (each for each in plan.destinations if each.key in faults):
        with suppress(OSError):
            destination.write_failure(faults[destination.key])
    try:
        write_subject_page(plan.output_dir, plan.label)
    except OSError as error:
        faults[""] = explain(error)
    return faults


def _outcomes(plan: SubjectPlan, faults: Mapping[str, InputError]) -> list[Outcome]:
    errors = {failed.destination.key: failed.error for failed in plan.failed} | dict(faults)

    def outcome(destination: Destination) -> Outcome:
        if error := errors.get(destination.key):
            return Outcome(analysis_name(destination.name, destination.kind), "failed", str(error))
        return Outcome.of(store.read_entry(destination.log))

    page = [Outcome(f"sub-{plan.label}.html", "failed", str(faults[""]))] if "" in faults else []
    return [outcome(destination) for destination in plan.destinations if destination.kind != "anat"] + page
