"""Running a workflow in this process, and learning which analyses failed and why."""

import json
import logging
import os
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from aslflow.errors import InputError, MachineError, explain
from aslflow.execution.scheduler import Scheduler
from aslflow.interfaces.base import FAILURE_FILE
from aslflow.record import as_error
from aslflow.workflows.nipype import Workflow


def quiet_nipype(verbose: bool) -> None:
    """Nipype tells of every node, and prints tracebacks: show that only on request."""
    for name in ("nipype", "nipype.workflow", "nipype.interface", "nipype.utils"):
        logging.getLogger(name).setLevel(logging.INFO if verbose else logging.CRITICAL)


def configure(workflow: Workflow, folder: Path) -> None:
    """Set a workflow's folder, and turn off what only costs time."""
    workflow.base_dir = str(folder)
    workflow.config["execution"] = {
        "crashdump_dir": str(folder),
        "crashfile_format": "txt",
        "create_report": False,
        "remove_unnecessary_outputs": False,
        "poll_sleep_duration": 0.1,
    }


def run_workflow(
    workflow: Workflow, folder: Path, verbose: bool, started: Callable[[str], None] = lambda name: None
) -> tuple[dict[str, InputError], dict[str, Any]]:
    """Run every node that can run; return the errors by each node's full name, and the last node's record."""
    errors: dict[str, InputError] = {}

    def failed(node: Any) -> None:
        errors[node.fullname] = _cause(Path(node.output_dir()))
        if verbose:
            traceback.print_exc()

    scheduler = Scheduler(lambda node: started(node.fullname), failed)
    quiet_nipype(verbose)
    configure(workflow, folder)
    here = os.getcwd()
    try:
        workflow.run(scheduler)
    except Exception as error:
        raise explain(error) from error
    finally:
        os.chdir(here)
    return errors, {} if errors else [*scheduler.finished][-1].result.outputs.record


def _cause(node_dir: Path) -> InputError:
    with suppress(OSError, ValueError):
        failure, by_machine = json.loads((node_dir / FAILURE_FILE).read_text())
        return MachineError(failure["cause"], failure["remedy"], failure["file"]) if by_machine else as_error(failure)
    # A step that could not even leave word has most likely met a full disk.
    folder = next(folder for folder in (node_dir, *node_dir.parents) if folder.exists())
    return explain(sys.exception() or OSError(f"no result could be written in {node_dir}"), folder)
