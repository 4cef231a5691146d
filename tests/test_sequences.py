"""Look-Locker, time-encoded, split and two-echo protocols, through the command."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import linalg

from aslflow import Settings
from aslflow.bids import find_runs
from aslflow.planning.plan import make_plan
from aslflow.simulate import physics, sequences
from aslflow.simulate.dataset import Dataset
from aslflow.simulate.head import Grid, human, pose
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import mix
from tests import scans
from tests.support import EXAMPLES, edit, load, rms, save, table, truth

# The phantoms' noise is a five-hundredth of M0.
NOISE = 2.0
GRID = Grid((40, 48, 10), (4.0, 4.0, 5.0), (0, 0, 15))
SMALL = Grid((24, 28, 5), (7.0, 7.0, 7.0), (0, 0, 15))
HEAD = human().having("white", t1=1.3)
CRISP = replace(HEAD, crisp=True)


def errors(found, root, run="sub-01"):
    """In grey matter: the bias of CBF (%) and of transit time (s), and how often ±1.96 SD covers each (%)."""
    gray = (truth(root, "sub-01_label-gray_probseg") > 0.9) & (found.map("desc-brain_mask", run) > 0)
    error = {name: (found.map(name, run) - truth(root, f"sub-01_{name}"))[gray] for name in ("cbf", "att")}
    covered = [100 * np.mean(np.abs(error[name]) < 1.96 * found.map(f"stat-sd_{name}", run)[gray]) for name in error]
    return 100 * error["cbf"].mean() / 60, error["att"].mean(), *covered


def varied(head):
    """Error bars are honest only about a brain whose flow and arrival are not the same everywhere."""
    random = np.random.default_rng(3)
    for index in range(5):
        shift, factor = random.uniform(-0.15, 0.45), random.uniform(0.8, 1.2)
        changes = {"att": lambda att, shift=shift: att + shift, "cbf": lambda cbf, factor=factor: cbf * factor}
        head = head.with_region(f"r{index}", random.uniform((-55, -85, 5), (55, 50, 45)), 38, **changes)
    return head


PROTOCOLS = {
    "Look-Locker": lambda dataset, head: sequences.look_locker(dataset, head, GRID, repeats=12, noise=NOISE),
    "pulsed Look-Locker": lambda dataset, head: sequences.look_locker(dataset, head, GRID, True, 12, NOISE),
    "time-encoded": lambda dataset, head: sequences.time_encoded(dataset, head, GRID, cycles=8, noise=NOISE),
    "split": lambda dataset, head: sequences.split_delays(dataset, head, GRID, repeats=6, noise=NOISE),
}


@pytest.mark.parametrize("name", PROTOCOLS)
def test_each_sequence_at_the_phantoms_noise(aslflow, dataset, measured, name):
    PROTOCOLS[name](dataset, varied(HEAD))
    found = aslflow(dataset.root)
    cbf, att, *covered = map(
        measured, ("CBF (%)", "ATT (s)", "CBF covered", "ATT covered"), errors(found, dataset.root)
    )
    assert abs(cbf) < 3 and abs(att) < 0.05 and all(90 <= share <= 98 for share in covered), (cbf, att, covered)
    assert not found.quality()["flags"]


def gray_flow(found, root, run="sub-01"):
    return np.median(found.map("cbf", run)[truth(root, "sub-01_label-gray_probseg") > 0.9])


@pytest.mark.parametrize("m0", ["Separate", "Absent"])
def test_look_locker_that_only_its_timing_proves(aslflow, dataset, m0):
    head = replace(human(), crisp=True).having("gray", t1=1.5)
    sequences.look_locker(dataset, head, SMALL, True, noise=0.05, LookLocker=None, RepetitionTime=0.3, M0Type=m0)
    found = aslflow(dataset.root)
    assert found.sidecar()["Model"] == "look-locker" and "analysed as Look-Locker" in found.said
    assert gray_flow(found, dataset.root) == approx(60, rel=0.05) and found.quality()["flags"] == {"timing"}


@pytest.mark.parametrize("kind", ["at 90 degrees", "a train"])
def test_the_m0_of_a_look_locker_series(aslflow, dataset, kind):
    sequences.look_locker(dataset, CRISP, SMALL, noise=0.05)
    if kind == "a train":
        signals = sequences.read_out(CRISP, Blood(), lambda time: 0 * time, 2.0 + 0.3 * np.arange(8), 35, 0.0)[:, None]
    else:
        signals = physics.static_tissue(CRISP, 0.0, np.array([[8.0]]))
    keys = {"RepetitionTimePreparation": 8.0, "FlipAngle": 35 if kind == "a train" else 90}
    dataset.m0_scan("sub-01", mix(CRISP, SMALL, signals, [pose()]), SMALL, keys)
    found = aslflow(dataset.root, "--smooth-kernel", 0)
    assert gray_flow(found, dataset.root) == approx(60, rel=0.03) and not found.quality()["flags"]


def test_look_locker_takes_the_first_echo_however_late_the_others_are():
    """Its model has no T2, and would take the decay of a later echo for less flow."""
    run = find_runs(EXAMPLES / "look-locker")[0]
    volumes = np.arange(len(run.acquisition.delays))
    echoes = replace(run.acquisition.take(np.repeat(volumes, 2)), echo_times=(0.01, 0.1) * len(volumes))
    plan = make_plan(replace(run, acquisition=echoes), Settings())
    assert plan.model == "look-locker" and plan.acquisition == run.acquisition


PALEY = np.pad(linalg.circulant([-1, -1, 1, -1, -1, -1, 1, 1, 1, -1, 1]), (1, 0), constant_values=1)
REVERSED = np.vstack([linalg.hadamard(8)[:1], linalg.hadamard(8)[:0:-1]])


@pytest.mark.parametrize(
    "matrix, keys",
    [
        (-REVERSED, {"TimeEncodedMatrixType": "Hadamard"}),
        (sequences.walsh_matrix(16), {}),
        (PALEY, {"TimeEncodedMatrix": PALEY.tolist()}),
        (
            linalg.hadamard(4),
            {"TimeEncodedMatrix": linalg.hadamard(4).tolist(), "M0Type": "Absent", "InPlanePresaturation": True},
        ),
    ],
    ids=["8 reversed and negated", "16 by name", "12 given", "4 given, without M0"],
)
def test_each_size_of_matrix(aslflow, dataset, matrix, keys):
    sequences.time_encoded(dataset, CRISP, SMALL, matrix, 2, 0.05, static_share=1 if "M0Type" in keys else 0.1, **keys)
    found = aslflow(dataset.root, "--smooth-kernel", 0)
    assert found.sidecar()["TimeEncodedMatrix"][1:] == matrix[1:].tolist()
    assert gray_flow(found, dataset.root) == approx(60, rel=0.03) and not found.quality()["flags"]


def test_a_wrong_matrix_is_flagged_and_an_unknown_one_asked_for(aslflow, dataset):
    sequences.time_encoded(dataset, CRISP, SMALL, cycles=1, noise=0.05, TimeEncodedMatrix=REVERSED.tolist())
    assert "timing" in aslflow(dataset.root).quality()["flags"]
    sequences.time_encoded(dataset, CRISP, SMALL, linalg.hadamard(8)[[0, 5, 1, 7, 2, 6, 3, 4]], 1, 0.05)
    assert "give TimeEncodedMatrix" in aslflow(dataset.root, status=1).said


def test_a_spoiled_cycle_is_dropped_and_an_incomplete_one_left_out(aslflow, dataset):
    sequences.time_encoded(dataset, CRISP, SMALL, cycles=6, noise=0.05)
    stem = dataset.path("sub-01", "perf", "asl")
    series, delays = load(f"{stem}.nii.gz"), json.loads(stem.with_suffix(".json").read_text())["PostLabelingDelay"]
    series[..., 10] *= 1.3
    save(f"{stem}.nii.gz", series[..., :43], SMALL.affine)
    edit(f"{stem}.json", PostLabelingDelay=delays[:43])
    dataset.path("sub-01", "perf", "aslcontext.tsv").write_text("volume_type\n" + "control\n" * 43)
    found = aslflow(dataset.root, "--smooth-kernel", 0)
    assert "the last cycle is incomplete" in found.said and gray_flow(found, dataset.root) == approx(60, rel=0.03)
    dropped = [row["outlier"] == "1" for row in table(found.file("desc-confounds_timeseries.tsv"))]
    assert np.flatnonzero(dropped).tolist() == list(range(8, 16))


def test_a_time_encoded_series_that_moves(aslflow, tmp_path, measured):
    found = []
    for distance in (0, 1):
        path = np.sin(np.linspace(0, 4, 48))[:, None] * np.array([0.6, 0.64, 0.48]) * distance
        dataset = Dataset(tmp_path / f"bids{distance}")
        poses = [pose(shift) for shift in path[: 48 if distance else 1]]
        sequences.time_encoded(dataset, HEAD, GRID, cycles=6, noise=NOISE, poses=poses, static_share=1)
        error = aslflow(dataset.root, output=f"out{distance}").map("cbf") - truth(dataset.root, "sub-01_cbf")
        found.append(rms(error[truth(dataset.root, "sub-01_label-gray_probseg") > 0.9]))
    assert measured("error over that of the still series", found[1] / found[0]) < 1.5


@pytest.mark.parametrize(
    "make, keys, words",
    [
        (sequences.time_encoded, {"TimeEncodedMatrix": (2 * np.triu(np.ones((8, 8))) - 1).tolist()}, "not orthogonal"),
        (sequences.time_encoded, {"PostLabelingDelay": [0.2, 0.6, 1.0]}, "PostLabelingDelay has 3 values"),
        (sequences.time_encoded, {"TimeEncodedMatrixSize": 6}, "TimeEncodedMatrixSize is 6"),
        (sequences.time_encoded, {"TimeEncodedMatrixSize": None}, "lacks TimeEncodedMatrixSize"),
        (sequences.look_locker, {"FlipAngle": [35] * 16 + [12] * 16}, "several flip angles"),
        (sequences.look_locker, {"FlipAngle": None}, "needs a FlipAngle"),
        (sequences.look_locker, {"PostLabelingDelay": 0.2}, "has one value"),
    ],
)
def test_what_cannot_be_modelled_is_refused_with_the_cause(aslflow, dataset, make, keys, words):
    make(dataset, CRISP, SMALL)
    edit(dataset.path("sub-01", "perf", "asl.json"), **keys)
    assert words in aslflow(dataset.root, "--check-only", status=1).said


def test_easl_with_its_summed_volume(aslflow, tmp_path):
    delays = [1.000, 1.222, 1.478, 1.781, 2.153, 2.635, 3.317]
    durations = np.diff([*delays, 4.5]).round(3).tolist()
    late = scans.HEAD.having("gray", att=1.4).having("white", att=1.7)
    volumes = [32 * scans.label(*timing, pulses=2, stays=False, head=late) for timing in zip(delays, durations)]
    keys = scans.SUPPRESSED | {"Manufacturer": "GE", "M0Type": "Included", "NumberOfExcitations": 1}
    keys |= {"PostLabelingDelay": 1.0, "LabelingDuration": 3.5, "RepetitionTimePreparation": 6}
    scans.series(tmp_path / "bids", [*volumes, sum(volumes), scans.static(2.0)], ["deltam"] * 8 + ["m0scan"], keys)
    said = aslflow(tmp_path / "bids", status=1).said
    assert '"PostLabelingDelay": [1.000, 1.222, 1.478, 1.781, 2.153, 2.635, 3.317, 0, 0]' in said
    edit(
        tmp_path / "bids/sub-01/perf/sub-01_asl.json",
        PostLabelingDelay=[*delays, 1, 0],
        LabelingDuration=[*durations, 1, 0],
    )
    found = aslflow(tmp_path / "bids")
    assert "volume 8 is the sum" in found.said and np.median(found.map("cbf")[scans.gray()]) == approx(60, rel=0.05)


def test_runs_of_one_delay_each_keep_their_outputs_and_count_once(aslflow, dataset):
    sequences.split_delays(dataset, HEAD, SMALL, noise=0.1)
    for file in dataset.root.glob("sub-01/perf/*pld0900_*.nii.gz"):
        save(file, 1.7 * load(file), SMALL.affine)
    found = aslflow(dataset.root)
    assert len(found.sidecar()["JointOf"]) == 4 and found.sidecar(run="sub-01_acq-pld1900")["Model"] == "consensus"
    assert errors(found, dataset.root)[:2] == (approx(0, abs=4), approx(0, abs=0.06))
    group = aslflow(dataset.root, level="group").root / "group"
    assert float(table(group / "desc-participants_cbf.tsv")[0]["mean_brain_cbf"]) == found.quality()["mean_brain_cbf"]
    for file in dataset.root.glob("sub-01/perf/*pld0400_*"):
        file.unlink()
    assert len(aslflow(dataset.root).sidecar()["JointOf"]) == 3


def test_a_task_takes_flow_from_its_first_echo_and_bold_from_its_second(aslflow):
    root, run = EXAMPLES / "two-echo-task", "sub-01_task-motor"
    found = aslflow(root, "--smooth-kernel", 0)
    gray, active = (truth(root, f"{run}_label-{name}_probseg") > 0.5 for name in ("gray", "both"))
    assert found.map("contrast-stimulus_desc-bold_stat-effect_statmap", run)[active].mean() == approx(4.08, rel=0.1)
    assert found.map("contrast-stimulus_desc-relative_cbf", run)[active & gray].mean() == approx(50, abs=5)
    assert np.median(found.map("cbf", run)[gray]) == approx(60, rel=0.03) and not found.files("_tex.nii.gz")


def test_one_peak_of_r1_in_a_person_gives_no_grey_matter_mean(aslflow):
    """This head has one T1 in both tissues. Its whole brain's mean of 38 would pass for grey matter's of 60."""
    found = aslflow(EXAMPLES / "look-locker")
    assert np.isnan(found.quality()["mean_gm_cbf"]) and found.quality()["mean_brain_cbf"] > 30
