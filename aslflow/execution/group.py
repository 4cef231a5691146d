"""The group level, from checked arguments to an exit status."""

import shutil
import sys

from filelock import FileLock

from aslflow.bids.derivatives.results import find_results
from aslflow.errors import InputError
from aslflow.execution.outcome import Command, Outcome, close, printable
from aslflow.planning.cohort import GroupModel
from aslflow.record import Record


def run_group(command: Command, check_only: bool) -> int:
    """Summarise the participants' results; raise `InputError` for a wrong call."""
    settings, output = command.settings, command.output_dir
    results, left_out = find_results(output, command.bids_dir, settings)
    if not results:
        reason = f" ({left_out[0]['name']}: {left_out[0]['reason']})" if left_out else ""
        raise InputError(f"it holds no finished ASL run{reason}", "run the participant level first", output)
    subjects = sorted({result.subject for result in results})
    model = GroupModel.read(settings, command.bids_dir / "participants.tsv", subjects)
    summary = f"subjects: {len(subjects)}, runs: {len(results)}"
    if check_only:
        if model:
            model.contrasts(model.design(list(model.values)))
        return close([Outcome("group", "ready", summary)])
    from aslflow.execution.engine import run_linear
    from aslflow.workflows.group import init_group_wf

    scratch = command.scratch("group")
    with FileLock(output / ".group.lock"):
        shutil.rmtree(scratch, ignore_errors=True)
        try:
            workflow = init_group_wf(results, left_out, model, settings.n_permutations, output)
            errors, last = run_linear(workflow, scratch, command.verbose)
        finally:
            if command.work_dir is None:
                shutil.rmtree(scratch, ignore_errors=True)
    record = Record.from_dict(last)
    for line in record.notes + [
        f"{row['name']} is left out: {row['reason']}" for row in record.plots.get("left_out", [])
    ]:
        print(printable(f"group: warning: {line}"), file=sys.stderr)
    failures = [
        Outcome("group", "failed", text) for text in dict.fromkeys([*map(str, errors.values()), *record.problems])
    ]
    return close(
        failures if errors else [Outcome("group", "done", f"{summary}; see {output / 'group.html'}"), *failures]
    )
