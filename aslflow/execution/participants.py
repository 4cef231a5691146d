"""The participant level, from checked arguments to an exit status."""

import sys
from typing import Any

from aslflow.bids.inputs.atlas import find_atlases
from aslflow.bids.inputs.dataset import read_filters, subject_labels
from aslflow.bids.inputs.tables import read_kernel
from aslflow.errors import InputError
from aslflow.execution.outcome import DUAL_FLIP, Command, Outcome, Progress, close
from aslflow.methods.expressions import split_contrast


def run_participants(
    command: Command,
    check_only: bool,
    processes: int,
    memory: float | None,
    plugin: str | None,
    plugin_arguments: dict[str, Any],
) -> int:
    """Analyse or check the selected subjects; raise `InputError` for a wrong call."""
    _check_options(command)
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
        cause = "no ASL data match: there is no sub-*/[ses-*/]perf/*_asl.nii[.gz] among those selected"
        raise InputError(cause, "check the folder, --session-label, --task and --bids-filter-file", command.bids_dir)
    if command.settings.dual_flip and not any(DUAL_FLIP in outcome.name for outcome in outcomes):
        print("aslflow: warning: --dual-flip found no func/*_bold runs", file=sys.stderr)
    return close(outcomes)


def _check_options(command: Command) -> None:
    """Read the files that options name, so that a mistake in one stops the command before any work."""
    settings = command.settings
    read_filters(settings)
    find_atlases(settings.atlas)
    for contrast in settings.contrast:
        split_contrast(contrast)
    if settings.transfer_function:
        read_kernel(settings.transfer_function)
    for folder in settings.derivatives:
        if not folder.is_dir():
            raise InputError("there is no such folder", "check --derivatives", folder)
        if folder.resolve() == command.output_dir.resolve():
            raise InputError(
                "--derivatives is the output folder", "leave it out: what is there is reused anyway", folder
            )
