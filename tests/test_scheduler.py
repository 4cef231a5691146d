"""Which process runs each node of a subject's workflow, and that none is lost or run out of turn."""

import os
import signal
import time
from pathlib import Path

import pytest

from aslflow.execution.engine import run_workflow
from aslflow.execution.processes import spare_cores
from aslflow.helper_process import in_helper
from aslflow.interfaces.base import Inputs, Step, traits
from aslflow.workflows.wiring import Wiring


class _Inputs(Inputs):
    folder = traits.Str()
    name = traits.Str()
    action = traits.Str()
    before = traits.Dict()
    main = traits.Int()


class Visit(Step):
    """Leaves the number of its process in a file of its name."""

    input_spec = _Inputs

    def _run(self, record):
        folder, action = Path(self.inputs.folder), self.given("action", "")
        if action == "fail":
            raise OSError("it is broken")
        if action == "kill the helper" and os.getpid() != self.inputs.main:
            os.kill(os.getpid(), signal.SIGKILL)
        if action == "wait for the side":
            in_helper(await_file, folder / "side_end")
        (folder / self.inputs.name).write_text(str(os.getpid()))
        record.notes += [*self.given("before", {}).get("notes", []), self.inputs.name]


def await_file(file):
    deadline = time.monotonic() + 60
    while not file.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def run_branches(folder, cores, **actions):
    """Three steps beside two, which a last one joins. Gives the errors, the last record, and who ran each step."""
    wiring = Wiring("wf")

    def visit(name):
        return Visit(folder=str(folder), name=name, action=actions.get(name), main=os.getpid())

    side = wiring.add_aside("side", visit("side"))
    side_end = wiring.add_aside("side_end", visit("side_end"), record=side.record)
    for name in ("first", "second", "third"):
        wiring.add(name, visit(name))
    wiring.add("last", visit("last"), before=side_end.record)
    with spare_cores(cores):
        errors, record = run_workflow(wiring.workflow, folder / "work", verbose=False)
    ran_here = {file.name: file.read_text() == str(os.getpid()) for file in folder.iterdir() if file.is_file()}
    return errors, record.get("notes"), ran_here


ALL = ["first", "second", "third", "side", "side_end", "last"]


def test_one_core_runs_all_in_this_process(tmp_path):
    assert run_branches(tmp_path, 1) == ({}, ALL, dict.fromkeys(ALL, True))


def test_the_helper_takes_a_step_of_the_shorter_branch(tmp_path):
    errors, notes, ran_here = run_branches(tmp_path, 2)
    assert (errors, notes) == ({}, ALL) and ran_here["first"] and not ran_here["side"]


def test_other_steps_run_while_one_waits_for_the_helper(tmp_path):
    errors, notes, ran_here = run_branches(tmp_path, 2, first="wait for the side")
    assert (errors, notes) == ({}, ALL) and ran_here["side_end"]


def test_a_step_that_kills_the_helper_is_run_again_without_it(tmp_path):
    assert run_branches(tmp_path, 2, side="kill the helper") == ({}, ALL, dict.fromkeys(ALL, True))


@pytest.mark.parametrize("cores", [1, 2])
def test_a_failure_stops_only_what_follows_from_it(tmp_path, cores):
    errors, _, ran_here = run_branches(tmp_path, cores, side="fail")
    assert list(errors) == ["wf.side"] and "it is broken" in str(errors["wf.side"])
    assert set(ran_here) == {"first", "second", "third"}
