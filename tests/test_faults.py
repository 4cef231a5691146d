"""Faults lose nothing, and changes leave nothing stale."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from aslflow import InputError
from aslflow.anatomy import engine
from aslflow.bids.derivatives import store
from aslflow.interfaces import ProcessT1w, Subtract
from aslflow.interfaces.publishing import ReportSubject
from tests.support import EXAMPLES, PLAIN_CBF, Derivatives, edit, load, plain_cbf, plain_run, table


def start(bids, output, *options):
    command = [sys.executable, "-m", "aslflow", bids, output, "participant", *options]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        # A shell starts background jobs with SIGINT ignored, and their children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def listing(root):
    return {path.relative_to(root) for path in root.rglob("*") if path.is_file()}


def test_a_killed_worker_costs_only_its_run(aslflow, tmp_path, monkeypatch):
    for name in ("sub-01_run-1", "sub-01_run-2", "sub-01_run-3", "sub-02"):
        plain_run(tmp_path / "bids", name)
    run = Subtract._run
    monkeypatch.setattr(
        Subtract,
        "_run",
        lambda *args: os.kill(os.getpid(), signal.SIGKILL) if "run_2" in os.getcwd() else run(*args),
    )
    found = aslflow(tmp_path / "bids", "--nprocs", 2, status=1)
    assert "sub-01_run-2: failed" in found.said and "killed" in found.said
    assert [plain_cbf(found, name) for name in ("sub-01_run-1", "sub-01_run-3", "sub-02")] == approx(
        [PLAIN_CBF] * 3, rel=3e-3
    )


@pytest.mark.parametrize("sign, moment", [(signal.SIGINT, "**/subtract"), (signal.SIGKILL, "sub-02/perf/*.nii.gz")])
def test_an_interrupted_command_resumes_to_the_same_maps(aslflow, tmp_path, sign, moment):
    for subject in range(1, 5):
        plain_run(tmp_path / "bids", f"sub-0{subject}")
    process = start(tmp_path / "bids", tmp_path / "out", "--nprocs", "1")
    while process.poll() is None and not (tmp_path / "out").exists() or not _appeared(tmp_path / "out", moment):
        assert process.poll() is None
        time.sleep(0.005)
    os.killpg(process.pid, sign)
    assert "Traceback" not in process.communicate()[0] and process.returncode != 0
    assert all(np.isfinite(load(file)).all() for file in tmp_path.glob("out/sub-*/perf/sub-*.nii.gz"))
    resumed, whole = aslflow(tmp_path / "bids"), aslflow(tmp_path / "bids", output="whole")
    assert listing(resumed.root) == listing(whole.root)
    assert all(a.read_bytes() == b.read_bytes() for a, b in zip(resumed.files(".nii.gz"), whole.files(".nii.gz")))


def _appeared(root, pattern):
    try:
        return any(root.glob(pattern))
    except FileNotFoundError:
        return False


def test_a_t1w_that_kills_its_worker_is_tried_again_next_time(aslflow, monkeypatch):
    def refuse(*_):
        raise InputError("it was tried again", "none")

    monkeypatch.setattr(ProcessT1w, "_run", lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    found = aslflow(EXAMPLES / "anatomy")
    assert found.quality()["flags"] == {"anatomy_failed"} and "killed" in found.said
    monkeypatch.setattr(ProcessT1w, "_run", refuse)
    assert "tried again" in aslflow(EXAMPLES / "anatomy").said


def test_a_spare_core_changes_no_image_even_if_its_helper_is_killed(aslflow, tmp_path, monkeypatch):
    def images(output, cores):
        found = aslflow(EXAMPLES / "anatomy", "--nprocs", cores, output=output)
        assert not found.quality()["flags"]
        return {file.name: file.read_bytes() for file in found.files(".nii.gz")}

    def die_the_first_time(*arguments):
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return write_affine(*arguments)

    alone, write_affine = images("alone", 1), engine.write_affine
    assert images("helped", 2) == alone
    monkeypatch.setattr(engine, "write_affine", die_the_first_time)
    assert images("bereft", 2) == alone and (tmp_path / "killed").exists()


def test_the_helper_prints_nothing_of_its_own(tmp_path):
    process = start(EXAMPLES / "anatomy", tmp_path / "out", "--nprocs", "2")
    said = process.communicate()[0]
    assert process.returncode == 0 and all(line.startswith(("sub-01: ", "[1/1]")) for line in said.splitlines())


def test_no_process_outlives_a_killed_command(tmp_path):
    process = start(EXAMPLES / "anatomy", tmp_path / "out", "--nprocs", "2")
    while not _appeared(tmp_path / "out", "**/t1w"):
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    # The worker and its helper share the command's output, which so ends only with the last of them.
    process.communicate(timeout=30)
    assert not list(tmp_path.glob("out/sub-01/anat/*"))


def test_results_outlive_content_that_datalad_has_dropped(aslflow, tmp_path):
    file = Path(f"{plain_run(tmp_path / 'bids')}_asl.nii.gz")
    file.symlink_to(file.rename(tmp_path / "annexed.nii.gz"))
    aslflow(tmp_path / "bids")
    (tmp_path / "annexed.nii.gz").unlink()
    found = aslflow(tmp_path / "bids", status=1)
    assert "datalad get" in found.said and plain_cbf(found) == approx(PLAIN_CBF, rel=3e-3)


def test_a_full_disk_leaves_no_part_of_a_result(aslflow, tmp_path, monkeypatch):
    def copy_until_full(source, target):
        if "timeseries" in target.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        copy(source, target)

    plain_run(tmp_path / "bids")
    copy = store.copy_whole
    with monkeypatch.context() as patch:
        patch.setattr(store, "copy_whole", copy_until_full)
        found = aslflow(tmp_path / "bids", "-w", tmp_path / "work", status=1)
    assert "free some space" in found.said and "_asl.nii" not in found.said and not found.files(".nii.gz")
    assert plain_cbf(aslflow(tmp_path / "bids", "-w", tmp_path / "work")) == approx(PLAIN_CBF, rel=3e-3)


def test_a_kill_leaves_no_page_of_the_old_constants(aslflow, tmp_path, monkeypatch):
    plain_run(tmp_path / "bids")
    page = aslflow(tmp_path / "bids", "--t1-blood", 1.5).root / "sub-01.html"
    assert "T1Blood 1.5" in page.read_text()
    monkeypatch.setattr(ReportSubject, "_run", lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    assert plain_cbf(aslflow(tmp_path / "bids", status=1)) == approx(PLAIN_CBF, rel=3e-3) and not page.exists()
    monkeypatch.undo()
    aslflow(tmp_path / "bids")
    assert "T1Blood 1.65" in page.read_text()


def test_a_finished_run_is_left_alone_unless_a_file_is_missing(aslflow, tmp_path):
    plain_run(tmp_path / "bids")
    file = aslflow(tmp_path / "bids").file("cbf.nii.gz")
    written = file.stat().st_mtime_ns
    assert "brain CBF 86" in aslflow(tmp_path / "bids").said and file.stat().st_mtime_ns == written
    file.unlink()
    assert plain_cbf(aslflow(tmp_path / "bids")) == approx(PLAIN_CBF, rel=3e-3)


def test_a_changed_option_or_input_leaves_nothing_stale(aslflow, tmp_path):
    work = ("-w", tmp_path / "work")
    assert aslflow(EXAMPLES / "multi-delay", *work, output="multi").files("_att.nii.gz")
    assert not aslflow(EXAMPLES / "multi-delay", "--model", "consensus", *work, output="multi").files("_att.*")
    stem = plain_run(tmp_path / "bids")
    aslflow(tmp_path / "bids", *work)
    edit(f"{stem}_asl.json", LabelingEfficiency=0.425)
    assert plain_cbf(aslflow(tmp_path / "bids", *work)) == approx(2 * PLAIN_CBF, rel=3e-3)
    edit(f"{stem}_asl.json", PostLabelingDelay=None)
    assert not aslflow(tmp_path / "bids", *work, status=1).files(".nii.gz")


def test_no_stale_result_reaches_the_group(aslflow, tmp_path):
    stems = [
        plain_run(tmp_path / "bids", name) for name in ("sub-01", "sub-02", "sub-03_run-1", "sub-03_run-2", "sub-04")
    ]
    aslflow(tmp_path / "bids")
    edit(f"{stems[1]}_asl.json", LabelingEfficiency=0.7)
    shutil.rmtree(tmp_path / "bids/sub-04")
    os.remove(f"{stems[3]}_asl.nii.gz")
    found = aslflow(
        shutil.copytree(tmp_path / "bids", tmp_path / "moved", copy_function=shutil.copyfile), level="group"
    )
    assert [row["name"] for row in table(found.root / "group/desc-qualitycontrol_cbf.tsv")] == [
        "sub-01",
        "sub-03_run-1",
    ]
    found = aslflow(tmp_path / "bids")
    assert not found.files("run-2*") and not (found.root / "group").exists()


def test_commands_for_different_subjects_share_one_output(tmp_path):
    for subject in "123":
        plain_run(tmp_path / "bids", f"sub-{subject}")
    processes = [start(tmp_path / "bids", tmp_path / "out", "--participant-label", subject) for subject in "1233"]
    assert [process.communicate() and process.returncode for process in processes] == [0] * 4
    assert [plain_cbf(Derivatives(tmp_path / "out"), f"sub-{subject}") for subject in "123"] == approx(
        [PLAIN_CBF] * 3, rel=3e-3
    )


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_nipypes_plugins_give_the_same_maps_and_messages(aslflow, tmp_path, plugin):
    plain_run(tmp_path / "bids")
    plain_run(tmp_path / "bids", "sub-02", M0Type=None)
    found = aslflow(tmp_path / "bids", "--plugin", plugin, "--mem", "4G", status=1)
    assert plain_cbf(found) == approx(PLAIN_CBF, rel=3e-3) and "lacks M0Type" in found.said
    assert not list(found.root.glob(".work*"))
