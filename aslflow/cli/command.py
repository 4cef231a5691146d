"""The `aslflow` command."""

import argparse
import json
import os
import signal
import sys
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from aslflow.cli.parser import build_parser
from aslflow.environment import offline, temporarily
from aslflow.errors import InputError, MachineError, explain
from aslflow.execution.outcome import Command, printable
from aslflow.planning.folders import check_folders
from aslflow.settings import BOTH_LEVELS, GROUP_ONLY, Settings, flag

# Subjects run side by side, so each keeps to one thread; that also makes results repeat exactly.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the program's, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    try:
        with offline(), temporarily(**_ONE_THREAD, **_writable_folders()), warnings.catch_warnings():
            warnings.simplefilter("default" if arguments.verbose else "ignore")
            return _run(arguments)
    except (InputError, OSError) as error:
        print(printable(f"aslflow: {explain(error)}"), file=sys.stderr)
        return 1 if isinstance(error, OSError | MachineError) else 2
    except KeyboardInterrupt:
        print("aslflow: interrupted; the same command resumes.", file=sys.stderr)
        return 128 + signal.SIGINT


def _run(arguments: argparse.Namespace) -> int:
    given = {field.name: getattr(arguments, field.name) for field in fields(Settings)}
    folders = {name: getattr(arguments, name) for name in ("bids_dir", "output_dir", "work_dir")}
    command = Command(
        settings=Settings(**{name: value for name, value in given.items() if value is not None}),
        verbose=bool(arguments.verbose),
        **{name: Path(os.path.abspath(folder)) for name, folder in folders.items() if folder},
    )
    check_folders(command.bids_dir, command.output_dir, command.work_dir)
    _warn_of_idle_options(arguments, command.settings)
    if arguments.analysis_level == "group":
        from aslflow.execution.group import run_group

        return run_group(command, arguments.check_only)
    from aslflow.execution.participants import run_participants

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    plugin = (arguments.plugin, _plugin_arguments(arguments.plugin_args))
    return run_participants(command, arguments.check_only, arguments.nprocs or cores, arguments.mem, *plugin)


def _warn_of_idle_options(arguments: argparse.Namespace, settings: Settings) -> None:
    """Say which of the given options this level, or this call, has no use for."""
    if arguments.analysis_level == "group":
        # An atlas's name is also looked up in the folders of --derivatives.
        used = (*GROUP_ONLY, *BOTH_LEVELS, *(["derivatives"] if settings.atlas else []))
        idle = [name for name in settings.given() if name not in used]
        idle += [name for name in ("nprocs", "mem", "plugin", "plugin_args") if getattr(arguments, name)]
    else:
        idle = [name for name in settings.given() if name in GROUP_ONLY]
    other = "participant" if arguments.analysis_level == "group" else "group"
    lines = [
        f"{flag(name)} has no effect at the {arguments.analysis_level} level: it belongs to the {other} level"
        + ("; see --group-fwhm" if name == "fwhm" else "")
        for name in idle
    ]
    if arguments.plugin_args and not arguments.plugin and other == "group":
        lines.append("--plugin-args has no effect without --plugin")
    for line in lines:
        print(f"aslflow: warning: {line}", file=sys.stderr)


def _plugin_arguments(text: str | None) -> dict[str, Any]:
    try:
        arguments = json.loads(Path(text).read_text() if text and os.path.isfile(text) else text or "{}")
    except ValueError:
        arguments = None
    if not isinstance(arguments, dict):
        raise InputError("--plugin-args is not a JSON object", 'write it as \'{"sbatch_args": "-p short"}\'')
    return arguments


def _writable_folders() -> dict[str, str]:
    """Without a writable home, as in a container, matplotlib would complain and rebuild its cache in each worker."""
    if "MPLCONFIGDIR" in os.environ or os.access(os.path.expanduser("~"), os.W_OK):
        return {}
    return {"MPLCONFIGDIR": os.path.join(tempfile.gettempdir(), f"aslflow-matplotlib-{os.getuid()}")}
