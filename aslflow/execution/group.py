"""The group level, from checked arguments to an exit status."""

import shutil
import sys
from collections.abc import Iterable

from aslflow.bids.derivatives.group_store import GroupStore
from aslflow.execution.outcome import Command, Outcome, close, printable
from aslflow.planning.cohort import read_cohort
from aslflow.record import Record


def run_group(command: Command, check_only: bool) -> int:
    """Run the group level's workflow, or check that it can run; raise `InputError` for a wrong call."""
    # Without an output folder there is only a wrong call to tell of, and no folder must be made for that.
    if check_only or not command.output_dir.is_dir():
        return _check(command)
    from aslflow.execution.engine import run_workflow
    from aslflow.workflows.group import init_group_wf

    store, scratch = GroupStore(command.output_dir, command.settings.group_name), command.scratch("group")
    with store.lock():
        shutil.rmtree(scratch, ignore_errors=True)
        try:
            workflow = init_group_wf(command.bids_dir, command.output_dir, command.settings)
            errors, last = run_workflow(workflow, scratch, command.verbose)
        finally:
            if command.work_dir is None:
                shutil.rmtree(scratch, ignore_errors=True)
    if wrong_call := errors.get(f"{workflow.name}.cohort"):
        raise wrong_call
    record = Record.from_dict(last)
    _warn(record.notes)
    done = [] if errors else [Outcome("group", "done", f"{record.facts['Summary']}; see {store.page}")]
    return close(done + [Outcome("group", "failed", str(text)) for text in [*errors.values(), *record.problems]])


def _check(command: Command) -> int:
    cohort = read_cohort(command.bids_dir, command.output_dir, command.settings)
    _warn([*cohort.warnings, *(f"{row.name} is left out: {row.reason}" for row in cohort.left_out)])
    contrasts = [contrast.label for contrast in cohort.model.fit(cohort.tested).contrasts] if cohort.model else []
    return close(
        [Outcome("group", "ready", cohort.size + (f"; contrasts: {', '.join(contrasts)}" if contrasts else ""))]
    )


def _warn(lines: Iterable[str]) -> None:
    for line in dict.fromkeys(lines):
        print(printable(f"group: warning: {line}"), file=sys.stderr)
