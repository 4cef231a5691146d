"""Fast CASL and two flip angles, against magnetisation that is simulated pulse by pulse."""

import gzip
import shutil
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from aslflow import Settings, interfaces
from aslflow.bids import find_runs
from aslflow.methods import Acquisition, Constants
from aslflow.simulate import experiments
from aslflow.simulate.dataset import Dataset
from aslflow.simulate.experiments import RAT_SLICE, rat_flow, stimulated_rat
from aslflow.workflows import init_asl_wf
from tests.support import EXAMPLES, copy_example, edit, load, save, table, truth

RUN = "sub-01_task-paw"
FAST = (experiments.fast_casl, ("--deconvolve", "--t1-tissue", 1.8), "desc-timeseries_cbf", 0.108)
DUAL = (experiments.dual_flip, ("--dual-flip",), "desc-delta_cbf", 0.5)
# Onsets and durations (s).
RAT_BLOCKS = ((20.0, 4.0), (50.0, 8.0), (85.0, 16.0), (130.0, 32.0))
TRUE_CHANGE = 0.6 * 80


def course(found, root, name, step):
    """The active region's change from rest, and its times."""
    active = load(next(root.glob("derivatives/truth/*label-active_probseg.nii.gz"))) > 0.5
    signal = found.map(name, RUN)[active].mean(axis=0)
    times = step * np.arange(len(signal))
    return times, signal - signal[times < 19].mean()


def half_rise(times, signal, onset):
    index = np.argmax((times > onset) & (signal > TRUE_CHANGE / 2))
    return np.interp(TRUE_CHANGE / 2, signal[index - 1 : index + 1], times[index - 1 : index + 1])


@pytest.mark.parametrize("noise", [0.1, 0.4])
@pytest.mark.parametrize("method", [FAST, DUAL], ids=["fast CASL", "two flip angles"])
def test_deconvolution_gives_the_true_plateau_and_rise(aslflow, dataset, measured, method, noise):
    simulate, options, raw, step = method
    simulate(dataset, blocks=RAT_BLOCKS, noise=noise)
    found = aslflow(dataset.root, *options)
    times, sharp = course(found, dataset.root, "desc-deconvolved_cbf", step)
    fine = np.arange(0, times[-1], 0.01)
    true = TRUE_CHANGE * rat_flow(RAT_BLOCKS)(fine)
    plateaus = [sharp[(times > onset + 2.5) & (times < onset + length)].mean() for onset, length in RAT_BLOCKS]
    lags = [
        [half_rise(times, signal, onset) - half_rise(fine, true, onset) for onset, _ in RAT_BLOCKS]
        for signal in (sharp, course(found, dataset.root, raw, step)[1])
    ]
    assert measured("worst plateau error (%)", 100 * np.abs(np.array(plateaus) / TRUE_CHANGE - 1).max()) < 10
    assert measured("worst half-rise error (s)", np.abs(lags[0]).max()) < 0.3
    assert measured("lag before (s)", np.mean(lags[1])) > 0.3
    rows = {row["signal"]: row for row in table(found.file("desc-response_cbf.tsv", RUN)) if row["duration"] == "16"}
    assert float(rows["deconvolved_flow"]["width"]) == approx(16, abs=0.5)
    assert float(rows["deconvolved_flow"]["onset"]) < float(rows["bold"]["onset"])


@pytest.mark.parametrize("method", [FAST, DUAL], ids=["fast CASL", "two flip angles"])
def test_bold_alone_gives_no_flow(aslflow, dataset, measured, method):
    simulate, options, raw, step = method
    simulate(dataset, stimulated_rat(flow_gain=0, bold_gain=0.06), RAT_BLOCKS)
    times, change = course(aslflow(dataset.root, *options), dataset.root, raw, step)
    assert abs(measured("share of rest (%)", 100 * change[(times > 135) & (times < 162)].mean() / 80)) < 5


def test_a_kernel_from_one_stimulus_serves_the_others(aslflow, tmp_path, measured):
    first = Dataset(tmp_path / "first")
    experiments.dual_flip(first, blocks=[(20.0, 8.0)], noise=0.3)
    kernel = aslflow(first.root, "--dual-flip").file("desc-transfer_kernel.tsv", RUN)
    for length in (4.0, 16.0, 32.0):
        other = Dataset(tmp_path / f"bids{length}", seed=1)
        experiments.dual_flip(other, blocks=[(20.0, length)], noise=0.3)
        found = aslflow(other.root, "--dual-flip", "--transfer-function", kernel, output=f"out{length}")
        times, sharp = course(found, other.root, "desc-deconvolved_cbf", 0.5)
        assert measured(f"r at {length:g} s", np.corrcoef(sharp, rat_flow([(20.0, length)])(times))[0, 1]) > 0.95


def test_relative_change_is_against_the_sessions_resting_run(aslflow, tmp_path):
    bids = copy_example("dual-flip", tmp_path)
    for ending in ("json", "nii.gz"):
        shutil.copy(
            bids / f"sub-01/func/{RUN}_acq-low_bold.{ending}",
            bids / f"sub-01/func/{RUN}_acq-low_run-2_bold.{ending}",
        )
    found, active = (
        aslflow(bids, "--dual-flip", "--task", "paw"),
        truth(bids, "sub-01_label-active_probseg") > 0.5,
    )
    expected = 100 * TRUE_CHANGE / found.map("cbf")[active].mean()
    assert found.map("desc-relative_cbf", RUN)[active][:, 122:140].mean() == approx(expected, rel=0.05)


def test_two_flip_angles_need_neither_a_resting_run_nor_a_recording(aslflow, tmp_path):
    bids = copy_example("dual-flip", tmp_path)
    shutil.rmtree(bids / "sub-01/perf")
    (bids / "task-paw_recording-ldf_physio.tsv.gz").unlink()
    found = aslflow(bids, "--dual-flip", "--t1-tissue", 1.8)
    assert course(found, bids, "desc-delta_cbf", 0.5)[1][122:140].mean() == approx(TRUE_CHANGE, rel=0.05)
    assert "not deconvolved" in found.said and not found.files("deconvolved_cbf.nii.gz")


def test_two_flip_angles_take_no_r1_that_was_measured_with_the_rf_on(aslflow, tmp_path):
    bids = copy_example("dual-flip", tmp_path)
    shutil.rmtree(bids / "sub-01/perf")
    shutil.copytree(EXAMPLES / "ye/sub-01/perf", bids / "sub-01/perf")
    found = aslflow(bids, "--dual-flip", "--no-realign")
    assert found.files("sub-01_R1map.nii.gz")
    assert "TissueR1" not in found.sidecar("desc-delta_cbf", RUN)["Constants"]
    assert course(found, bids, "desc-delta_cbf", 0.5)[1][122:140].mean() == approx(TRUE_CHANGE, rel=0.1)


@pytest.mark.parametrize("one_t1, white", [(False, 100 * 1.3 / 0.85), (True, 100)])
def test_fast_casl_takes_each_voxels_t1_from_its_fractions(tmp_path, one_t1, white):
    """Silva's worked signals give 100 at a T1 of 1.7 s, and flow is in proportion to 1/T1: 0.85 s to 1.3 s at 3 T."""
    times = tuple(0.1 * np.arange(40))
    acquisition = Acquisition(
        labeling="CASL",
        volume_types=("control",) * 40 + ("label",) * 40,
        delays=(0.0,) * 80,
        durations=(0.08,) * 80,
        volume_times=times * 2,
        flip_angle=11,
    )
    step = interfaces.FastCASL(
        in_file=save(tmp_path / "in.nii", np.broadcast_to(np.repeat([0.272484, 0.259177], 40), (2, 1, 1, 80))),
        fractions_file=save(tmp_path / "fractions.nii", np.eye(3)[:2].reshape(2, 1, 1, 3)),
        one_t1=one_t1,
        acquisition=acquisition,
        constants=Constants(t1_tissue=1.7, labeling_efficiency=0.8),
    )
    assert load(step.run(cwd=tmp_path).outputs.cbf_file).ravel() == approx([100, white], abs=0.1)


@pytest.mark.parametrize("t1", [None, 1.4])
def test_fast_casl_in_a_person_is_given_the_tissue_fractions(t1):
    (run,) = find_runs(EXAMPLES / "fast-casl")
    run = replace(run, human=True, t1w_file=next(EXAMPLES.glob("*/sub-01/anat/*T1w.nii.gz")))
    workflow = init_asl_wf(run, Settings(t1_tissue=t1))
    register, flow = map(workflow.get_node, ("register", "cbf"))
    assert ("fractions_file", "fractions_file") in workflow._graph[register][flow]["connect"]
    assert flow.inputs.one_t1 == (t1 is not None)


def test_the_lag_comes_from_the_flip_angle_where_the_runs_start_steady(aslflow, tmp_path):
    bids = copy_example("fast-casl", tmp_path)
    expected = np.cos(np.radians(11)) * np.exp(-0.108 * (1 / 1.8 + 80 / 5400))
    constant = aslflow(bids, "--t1-tissue", 1.8).sidecar(run=RUN)["Constants"]["LagRatio"]
    assert (constant["Value"], constant["Source"]) == (approx(expected, abs=0.003), "data")
    for file in bids.glob("sub-01/perf/*.nii.gz"):
        series = load(file)
        series[..., :100] = series[..., 100:120].mean(axis=3, keepdims=True)
        save(file, series, RAT_SLICE.affine)
    constant = aslflow(bids, "--t1-tissue", 1.8).sidecar(run=RUN)["Constants"]["LagRatio"]
    assert (constant["Value"], constant["Source"]) == (approx(expected, abs=0.003), "default")


SPOILS = {
    "length": lambda stem: save(f"{stem}_bold.nii.gz", load(f"{stem}_bold.nii.gz")[..., :-3], RAT_SLICE.affine),
    "grid": lambda stem: save(f"{stem}_bold.nii.gz", load(f"{stem}_bold.nii.gz")[1:], RAT_SLICE.affine),
    "repetition time": lambda stem: edit(f"{stem}_bold.json", RepetitionTime=0.6),
    "events": lambda stem: stem.with_name(f"{stem.name}_events.tsv").write_text("onset\tduration\n5\t5\n"),
    "equal": lambda stem: edit(f"{stem}_bold.json", FlipAngle=19),
    "does not cover": lambda stem: next(stem.parents[2].glob("*physio.tsv.gz")).write_bytes(
        gzip.compress(b"1\n2\n" * 30)
    ),
}


@pytest.mark.parametrize("words", SPOILS)
def test_runs_that_do_not_match_are_both_named(aslflow, tmp_path, words):
    bids = copy_example("dual-flip", tmp_path)
    SPOILS[words](bids / f"sub-01/func/{RUN}_acq-high")
    last = aslflow(bids, "--dual-flip", status=1).said.splitlines()[-1]
    assert words in last and "acq-high_bold" in last and "acq-low_bold" in last


def test_fast_casl_needs_a_matching_partner(aslflow, tmp_path):
    bids = copy_example("fast-casl", tmp_path)
    edit(bids / f"sub-01/perf/{RUN}_acq-label_asl.json", RepetitionTimePreparation=0.2)
    said = aslflow(bids, status=1).said
    assert "repetition time" in said and "acq-control_asl" in said and "acq-label_asl" in said
    (bids / f"sub-01/perf/{RUN}_acq-label_asl.nii.gz").unlink()
    said = aslflow(bids, status=1).said
    assert "partner" in said and "acq-control_asl" in said and "acq-label_asl" in said
