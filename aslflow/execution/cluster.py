"""Subjects as the jobs of one of Nipype's plugins: a job for each subject is far cheaper than one for each step."""

import getpass
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from aslflow.bids.derivatives.writing import write_json
from aslflow.errors import InputError, explain
from aslflow.execution.engine import configure, quiet_nipype
from aslflow.execution.outcome import Command, Outcome
from aslflow.execution.pool import memory_needed, run_subjects
from aslflow.interfaces.base import Inputs, Step, traits
from aslflow.record import Record
from aslflow.workflows.nipype import Node, Workflow, plugins

_SUBMITTERS = {
    "SLURM": "sbatch",
    "SGE": "qsub",
    "PBS": "qsub",
    "LSF": "bsub",
    "OAR": "oarsub",
    "Condor": "condor_qsub",
}


class _Inputs(Inputs):
    command = traits.Instance(Command, mandatory=True, desc="folders and settings")
    label = traits.Str(mandatory=True, desc="the subject")
    outcomes_file = traits.Str(mandatory=True, desc="where to write how its runs ended")


class _ProcessSubject(Step):
    input_spec = _Inputs

    def _run(self, record: Record) -> None:
        def done(label: str, outcomes: list[Outcome]) -> None:
            write_json(self.inputs.outcomes_file, {"outcomes": [asdict(outcome) for outcome in outcomes]})

        run_subjects(self.inputs.command, [self.inputs.label], done)


def check_plugin(plugin: str) -> None:
    """Refuse a plugin that Nipype lacks, or whose scheduler is not installed."""
    known = sorted(
        name.removesuffix("Plugin") for name in dir(plugins) if name.endswith("Plugin") and name != "DebugPlugin"
    )
    if plugin not in known:
        raise InputError(f"--plugin {plugin} is unknown", f"choose from {', '.join(known)}")
    submitter = _SUBMITTERS.get(plugin.removesuffix("Graph"))
    if submitter and not shutil.which(submitter):
        raise InputError(
            f"--plugin {plugin} needs `{submitter}`, which is not on the PATH",
            "run this on the cluster's login node",
        )


def run_on_plugin(
    command: Command,
    labels: Sequence[str],
    done: Callable[[str, list[Outcome]], None],
    plugin: str,
    arguments: dict[str, Any],
) -> None:
    """Run each subject as a job. A graph plugin only submits them."""
    folder = command.scratch(f"jobs-{uuid.uuid4().hex[:8]}")
    workflow, ended = Workflow(name="aslflow"), {label: folder / f"sub-{label}.json" for label in labels}
    workflow.add_nodes([_job(command, label, file, plugin, arguments) for label, file in ended.items()])
    quiet_nipype(command.verbose)
    configure(workflow, folder)
    os.environ.setdefault("LOGNAME", getpass.getuser())
    why = "its job was cancelled, or ended without a result"
    only_submitted = False
    if plugin.removesuffix("Graph") in _SUBMITTERS:
        workflow.config["execution"]["poll_sleep_duration"] = 2
    try:
        workflow.run(_runner(plugin, arguments))
    except Exception as error:
        if not any(file.exists() for file in ended.values()):
            why = f"its job did not finish: {explain(error).cause}"
    else:
        only_submitted = plugin.endswith(("Graph", "DAGMan"))
    for label, file in ended.items():
        done(label, _outcomes(label, file, None if only_submitted else why, folder))
    if all(file.exists() for file in ended.values()) and not only_submitted:
        shutil.rmtree(folder, ignore_errors=True)


def _runner(plugin: str, arguments: dict[str, Any]) -> Any:
    """Nipype's plugin, without its crash files: writing one for a cancelled job fails, and ends all the others."""
    kind = type(f"{plugin}Plugin", (getattr(plugins, f"{plugin}Plugin"),), {"_report_crash": lambda *_, **__: None})
    # SLURMGraph fails without arguments.
    return kind(plugin_args={"sbatch_args": "", **arguments} if plugin == "SLURMGraph" else arguments)


def _job(command: Command, label: str, outcomes_file: Path, plugin: str, arguments: dict[str, Any]) -> Node:
    memory = memory_needed(command, label)
    step = _ProcessSubject(command=command, label=label, outcomes_file=str(outcomes_file))
    node = Node(step, name=re.sub(r"[^\w-]", "_", f"sub-{label}", flags=re.ASCII), mem_gb=memory, n_procs=1)
    if plugin.startswith("SLURM"):
        # Of two options, sbatch takes the later, so the user's come last.
        given = arguments.get("sbatch_args", "")
        request = "--cpus-per-task=1" + ("" if "--mem" in given else f" --mem={math.ceil(1.25 * 1024 * memory)}M")
        request += " --kill-on-invalid-dep=yes" if plugin == "SLURMGraph" else ""
        node.plugin_args = {"sbatch_args": f"{request} {given}", "overwrite": True}
    return node


def _outcomes(label: str, file: Path, why: str | None, folder: Path) -> list[Outcome]:
    """How a job's runs ended. `why` is the cause to give if it left no word; None if it may not have started yet."""
    with suppress(OSError):
        return [Outcome(**outcome) for outcome in json.loads(file.read_text(encoding="utf-8"))["outcomes"]]
    if why is None:
        return [
            Outcome(
                f"sub-{label}",
                "submitted",
                "when its job has ended, the same command without --plugin lists its runs",
            )
        ]
    return [
        Outcome(
            f"sub-{label}",
            "failed",
            str(InputError(why, f"see the job's log in {folder}, and repeat the command")),
        )
    ]
