"""A whole study as one Nipype workflow: the command's files, and nothing computed twice."""

import json
import shutil
from collections import Counter

import pytest
from pytest import approx

from aslflow import InputError, Settings
from aslflow.bids import find_runs
from aslflow.bids.derivatives import store
from aslflow.planning import destinations, subject
from aslflow.workflows import init_dataset_wf, init_subject_wf
from tests.support import EXAMPLES, PLAIN_CBF, Derivatives, ball, edit, plain_cbf, plain_run, save, series_of


def run(workflow, folder, plugin="Linear"):
    workflow.base_dir = str(folder)
    workflow.config["execution"]["crashdump_dir"] = str(folder)
    return workflow.run(plugin, {"n_procs": 2})


def contents(root):
    return {
        path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file() and path.name != ".lock"
    }


def computed_at(work):
    return {path: path.stat().st_mtime_ns for path in work.rglob("result_*.pklz")}


def test_it_writes_what_the_command_writes(aslflow, tmp_path):
    bids = shutil.copytree(EXAMPLES / "wong", tmp_path / "bids")
    for file in (EXAMPLES / "dual-flip").glob("sub-01/*/*"):
        target = bids / "sub-02" / file.parent.name / file.name.replace("sub-01", "sub-02")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, target)
    run(init_dataset_wf(bids, tmp_path / "flow", Settings(dual_flip=True)), tmp_path / "work", "MultiProc")
    ours, theirs = contents(tmp_path / "flow"), contents(aslflow(bids, "--dual-flip").root)
    assert sorted(ours) == sorted(theirs) and not [name for name in ours if ours[name] != theirs[name]]
    logs = {name.name for name in ours if name.parent.name == "log"}
    assert {"sub-01_task-motor_combined.json", "sub-02_task-paw_dualflip.json"} <= logs


def test_only_what_changed_is_computed_again(tmp_path):
    bids, output, work = tmp_path / "bids", tmp_path / "out", tmp_path / "work"
    keys = {"BackgroundSuppression": True, "LabelingEfficiency": 0.85}
    data = series_of(("control", "label") * 2) - 0.8 * ball()[..., None]
    stems = [plain_run(bids, name, data=data, **keys) for name in ("sub-01", "sub-02")]
    first = init_dataset_wf(bids, output)
    run(first, work)
    before, written = computed_at(work), (output / "sub-01.html").stat().st_mtime_ns
    again = init_dataset_wf(bids, output)
    run(again, work)
    assert computed_at(work) == before and again.list_node_names() == first.list_node_names()
    assert "sub_02_wf.sub_02_asl_wf.asl_wf.subtract" in again.list_node_names()
    save(f"{stems[1]}_m0scan.nii.gz", 2 * ball())
    run(init_dataset_wf(bids, output), work)
    assert {path.relative_to(work).parts[1] for path, time in computed_at(work).items() if time != before[path]} <= {
        "sub_02_wf",
        "out_files",
        "reports",
        "failures",
    }
    assert plain_cbf(Derivatives(output), "sub-02") == approx(PLAIN_CBF / 2, rel=3e-3)
    assert (output / "sub-01.html").stat().st_mtime_ns == written
    shutil.rmtree(output)
    run(init_dataset_wf(bids, output), work)
    assert plain_cbf(Derivatives(output)) == approx(PLAIN_CBF, rel=3e-3) and (output / "sub-02.html").exists()


def test_a_bad_file_fails_its_subject_alone_with_the_commands_message(aslflow, tmp_path):
    bids = tmp_path / "bids"
    plain_run(bids, "sub-01")
    edit(f"{plain_run(bids, 'sub-02')}_asl.json", M0Type=None)
    save(f"{plain_run(bids, 'sub-03_run-1')}_asl.nii.gz", series_of(["control"] * 4))
    plain_run(bids, "sub-03_run-2")
    with pytest.raises(RuntimeError):
        run(init_dataset_wf(bids, tmp_path / "flow"), tmp_path / "work")
    found = aslflow(bids, status=1)
    assert contents(tmp_path / "flow") == contents(found.root)
    for name in ("sub-02", "sub-03_run-1"):
        message = json.loads((tmp_path / f"flow/{name[:6]}/log/{name}_asl.json").read_text())["Error"]
        assert message in found.said and f"{name}_asl" in message
    with pytest.raises(RuntimeError, match="label and control are identical"):
        run(init_dataset_wf(bids, tmp_path / "flow", Settings(participant_label="03")), tmp_path / "work")


def test_a_wrong_call_is_refused_as_it_is_built(tmp_path):
    plain_run(tmp_path)
    with pytest.raises(InputError, match="inside the input"):
        init_dataset_wf(tmp_path, tmp_path / "out")
    with pytest.raises(InputError, match="no ASL data"):
        init_dataset_wf(tmp_path, tmp_path / "derivatives/out", Settings(task="none"))


def test_the_subject_workflow_gives_two_flip_angles_and_the_page(tmp_path):
    settings = Settings(dual_flip=True)
    graph = run(init_subject_wf(find_runs(EXAMPLES / "dual-flip"), settings, tmp_path / "out"), tmp_path / "work")
    (report,) = (node.result.outputs for node in graph if node.name == "report")
    assert report.report_file == str(tmp_path / "out/sub-01.html") and not report.failures
    assert any(file.endswith("func/sub-01_task-paw_desc-deconvolved_cbf.nii.gz") for file in report.out_files)


def test_each_input_is_hashed_and_each_run_planned_once(tmp_path, monkeypatch):
    calls = Counter()

    def counted(function):
        return lambda *arguments: calls.update([str(arguments[0])]) or function(*arguments)

    monkeypatch.setattr(destinations, "stamp", counted(store.stamp))
    monkeypatch.setattr(subject, "make_plan", counted(subject.make_plan))
    for name in ("sub-01_run-1", "sub-01_run-2"):
        plain_run(tmp_path / "bids", name)
    save(tmp_path / "bids/sub-01/anat/sub-01_T1w.nii.gz", ball())
    init_dataset_wf(tmp_path / "bids", tmp_path / "out")
    assert len(calls) == 13 and set(calls.values()) == {1}
