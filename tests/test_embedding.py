"""aslflow inside other people's programs."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from nipype import DataSink, Node, Workflow
from pytest import approx

from aslflow import Settings, interfaces
from aslflow.bids import describe_run, find_runs
from aslflow.workflows import init_asl_wf, init_subject_wf
from tests.support import (
    EXAMPLES,
    PLAIN,
    PLAIN_CBF,
    ROOT,
    Derivatives,
    ball,
    load,
    plain_cbf,
    plain_run,
    save,
    series_of,
    truth,
)


def python(*arguments):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_host_workflow_example_uses_the_hosts_files(tmp_path):
    python("examples/host_workflow.py", EXAMPLES / "pcasl", tmp_path)
    gray = truth(EXAMPLES / "pcasl", "sub-01_label-gray_probseg") > 0.9
    assert load(tmp_path / "cbf.nii")[gray].mean() == approx(30, rel=0.03)


def test_the_map_node_example(tmp_path):
    assert re.findall(r"run-\d still", python("examples/map_node.py", EXAMPLES / "wong", tmp_path)) == [
        "run-1 still",
        "run-2 still",
    ]


def test_the_array_example():
    assert re.findall(r"\d+\.?\d*(?= s|\n|,)", python("examples/arrays.py")) == ["86.3", "60", "1.2"]


def test_the_manuals_python_runs(tmp_path):
    (tmp_path / "bids_examples").symlink_to(EXAMPLES)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    cbf = load(python("-c", f"import os; os.chdir({str(tmp_path)!r})\n" + "".join(blocks)).splitlines()[-1])
    assert 45 < cbf[truth(EXAMPLES / "pcasl", "sub-01_label-gray_probseg") > 0.9].mean() < 65


def test_two_settings_run_side_by_side_without_bids(tmp_path):
    files = save(tmp_path / "scan.nii", series_of(["label", "control"])), save(tmp_path / "m0.nii", ball())
    run = describe_run(
        files[0], PLAIN, ["label", "control"], m0_file=files[1], m0_metadata={"RepetitionTimePreparation": 30}
    )
    host, sink = (
        Workflow("host", base_dir=tmp_path),
        Node(DataSink(base_directory=str(tmp_path)), name="sink"),
    )
    for name, settings in (("plain", Settings()), ("halved", Settings(m0_scale=2))):
        workflow = init_asl_wf(run, settings, name=name)
        for field in ("cbf", "deltam", "brain_mask"):
            host.connect(workflow, f"outputnode.{field}", sink, f"{name}.@{field}")
    host.run()
    assert [load(tmp_path / name / "cbf.nii")[ball() > 0].mean() for name in ("plain", "halved")] == approx(
        [PLAIN_CBF, PLAIN_CBF / 2], rel=3e-3
    )
    assert np.array_equal(load(tmp_path / "plain/mask.nii") > 0, ball() > 0)


def test_the_subject_workflow_writes_derivatives(tmp_path):
    plain_run(tmp_path / "bids")
    workflow = init_subject_wf(find_runs(tmp_path / "bids"), Settings(), tmp_path / "out")
    workflow.base_dir = tmp_path / "work"
    workflow.run()
    assert plain_cbf(Derivatives(tmp_path / "out")) == approx(PLAIN_CBF, rel=3e-3)
    assert json.loads((tmp_path / "out/dataset_description.json").read_text())["DatasetType"] == "derivative"


def test_interfaces_work_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mask.nii").write_text("the user's own")
    run, gray = find_runs(EXAMPLES / "ye")[0], truth(EXAMPLES / "ye", "sub-01_label-gray_probseg") > 0.5
    mask = interfaces.BrainMask(in_file=run.asl_file, acquisition=run.acquisition).run().outputs.mask_file
    assert (tmp_path / "mask.nii").read_text() == "the user's own"
    r1 = interfaces.FitR1(in_file=run.saturation_file, times=list(run.saturation_times), mask_file=mask).run().outputs
    classes = (
        interfaces.SegmentR1(r1_file=r1.r1_file, saturation_ratio_file=r1.saturation_ratio_file, field_strength=1.5)
        .run()
        .outputs
    )
    assert np.mean(load(classes.tissue_file)[gray] == 1) > 0.99
    deltam = interfaces.Subtract(in_file=run.asl_file, acquisition=run.acquisition).run().outputs.deltam_file
    inputs = {
        "deltam_file": deltam,
        "acquisition": run.acquisition,
        "m0_file": r1.fitted_m0_file,
        "r1_file": r1.r1_file,
        "r1_kind": "rf_on",
    }
    assert load(interfaces.FitTransitTime(**inputs).run().outputs.att_file)[gray].mean() == approx(0.96, abs=0.05)
    # T1 of blood is 1.2 s in the simulation and 1.35 s by default, which costs 8.5% over the transit.
    assert load(interfaces.ComputeCBF(model="kinetic", att=0.96, **inputs).run().outputs.cbf_file)[
        gray
    ].mean() == approx(68.6, rel=0.02)
    task = find_runs(EXAMPLES / "kim")[0]
    maps = (
        interfaces.ActivationGLM(in_file=task.asl_file, events_file=task.events_file, acquisition=task.acquisition)
        .run()
        .outputs.maps
    )
    both = truth(EXAMPLES / "kim", "sub-01_task-motor_label-both_probseg") > 0.5
    assert load(maps["contrast-stimulus_desc-bold_stat-effect_statmap"])[both].mean() == approx(6, abs=0.6)


@pytest.mark.parametrize("name", interfaces.__all__)
def test_every_input_and_output_is_described(name):
    interface = getattr(interfaces, name)
    for spec in (interface.input_spec(), interface.output_spec()):
        assert all(spec.trait(field).desc for field in spec.copyable_trait_names())
    assert "Outputs::" in interface.help(returnhelp=True)


def test_the_host_keeps_its_state_and_nothing_uses_the_network(tmp_path):
    plain_run(tmp_path / "bids")
    script = f"""
import logging, os, sys
for name in ("NIPYPE_NO_ET", "NO_ET", "CI"):
    os.environ.pop(name, None)
reached = []
def refuse(event, details):
    if event in ("socket.connect", "socket.getaddrinfo"):
        reached.append(details)
        raise OSError("no network")
sys.addaudithook(refuse)
import matplotlib, numpy
state = lambda: (dict(os.environ), os.getcwd(), numpy.geterr(), list(logging.root.handlers),
    matplotlib.rcParams["font.size"], "matplotlib.pyplot" in sys.modules)
before = state()
from aslflow import Settings
from aslflow.bids import find_runs
from aslflow.workflows import init_asl_wf
workflow = init_asl_wf(find_runs({str(tmp_path / "bids")!r})[0], Settings())
workflow.base_dir = {str(tmp_path)!r}
workflow.run()
print(state() == before, reached)
"""
    assert python("-c", script).splitlines()[-1] == "True []"
