"""The participant level, from checked arguments to an exit status."""

import sys
from typing import Any

from aslflow.bids.inputs.dataset import no_asl_data, subject_labels
from aslflow.execution.outcome import DUAL_FLIP, Command, Outcome, Progress, close
from aslflow.planning.options import check_options


def run_participants(
    command: Command,
    check_only: bool,
    processes: int,
    memory: float | None,
    plugin: str | None,
    plugin_arguments: dict[str, Any],
) -> int:
    """Analyse or check the selected subjects; raise `InputError` for a wrong call."""
    check_options(command.settings, command.bids_dir, command.output_dir)
    labels = subject_labels(command.bids_dir, command.settings)
    progress, outcomes = Progress(len(labels)), []

    def done(label: str, found: list[Outcome]) -> None:
        progress.subject_done(label, found)
        outcomes.extend(found)

    if check_only:
        from aslflow.execution.check import check_subject

        for label in labels:
            done(label, check_subject(command, label))
    elif plugin:
        from aslflow.execution.cluster import check_plugin, run_on_plugin

        check_plugin(plugin)
        limits = (
            {"n_procs": processes, "memory_gb": memory, "raise_insufficient": False} if "MultiProc" in plugin else {}
        )
        run_on_plugin(
            command,
            labels,
            done,
            plugin,
            {k: v for k, v in limits.items() if v is not None} | plugin_arguments,
        )
    else:
        from aslflow.execution.pool import run_subjects

        run_subjects(command, labels, done, processes, memory)
    if not outcomes:
        raise no_asl_data(command.bids_dir)
    if command.settings.dual_flip and not any(DUAL_FLIP in outcome.name for outcome in outcomes):
        print("aslflow: warning: --dual-flip found no func/*_bold runs", file=sys.stderr)
    return close(outcomes)
