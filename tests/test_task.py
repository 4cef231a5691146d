"""Flow and BOLD activation."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor
from pytest import approx

from aslflow.simulate import physics
from aslflow.simulate.experiments import SLAB, SLICE, activated
from aslflow.simulate.head import human, pose
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol, magnitude, mix
from tests.support import EXAMPLES, PLAIN_CBF, ball, copy_example, edit, load, plain_run, save, table, truth

RUN = "sub-01_task-motor"
HEAD = activated(replace(human(), crisp=True).having("gray", att=0.4).having("white", att=0.5))
BLOCKS = [(onset, 40.0) for onset in range(40, 400, 80)]
THICK_SLAB = replace(SLAB, shape=(40, 48, 12))
PULSED = Blood(efficiency=0.98, stays=True)
PROTOCOLS = {
    "FAIR": Protocol("PASL", [(1.4, 99.0)] * 85, 2.55, blood=PULSED, pasl_type="FAIR"),
    "QUIPSS II": Protocol("PASL", [(1.4, 0.7)] * 108, 2.0, blood=PULSED, cutoff="QUIPSSII", presaturated=True),
    "PCASL": Protocol(timings=[(1.2, 1.5)] * 72, repetition_time=3.0, blood=Blood(stays=True)),
}


def region(root, name, run=RUN):
    return (truth(root, f"{run}_label-{name}_probseg") > 0.5) & (truth(root, f"{run}_label-gray_probseg") > 0.5)


def statistic(found, kind, stat, contrast="stimulus", run=RUN):
    return found.map(f"contrast-{contrast}_desc-{kind}_stat-{stat}_statmap", run)


@pytest.mark.parametrize("undershoot", [0.0, 0.2, 0.55])
@pytest.mark.parametrize("name", PROTOCOLS)
def test_flow_and_bold_are_told_apart(aslflow, dataset, measured, name, undershoot):
    dataset.task(
        RUN,
        HEAD,
        SLAB,
        PROTOCOLS[name],
        BLOCKS,
        "Absent" if name == "FAIR" else "Separate",
        undershoot=undershoot,
    )
    found = aslflow(dataset.root)
    both, flow, bold = (region(dataset.root, part) for part in ("both", "flow", "bold"))
    relative, change = (
        found.map("contrast-stimulus_desc-relative_cbf", RUN),
        statistic(found, "bold", "effect"),
    )
    figures = [
        measured("flow (%)", relative[both].mean()),
        measured("BOLD (%)", change[both].mean()),
        measured("flow under BOLD alone", relative[bold].mean()),
        measured("BOLD under flow alone", change[flow].mean()),
    ]
    quiet = (
        found.map("desc-brain_mask", RUN)
        > sum(truth(dataset.root, f"{RUN}_label-{p}_probseg") for p in ("both", "flow", "bold")) + 0.5
    )
    rates = [
        measured(f"false {kind} (%)", 100 * np.mean(np.abs(statistic(found, kind, "z")[quiet]) > 1.96))
        for kind in ("perfusion", "bold")
    ]
    assert np.all(np.abs(np.array(figures + rates) - [48, 6, 0, 0, 5, 5]) < [4, 0.6, 3, 0.2, 1.5, 1.5])
    assert statistic(found, "perfusion", "effect")[both].mean() == approx(48 if name == "FAIR" else 0.48 * 60, rel=0.1)
    if name != "FAIR":
        assert found.map("cbf", RUN)[both].mean() == approx(60, rel=0.04)


def test_half_a_brain_with_glovers_response_is_no_motion_and_leaves_rest_alone(aslflow, tmp_path):
    times, onsets = 3.0 * np.arange(120), np.arange(30, 330, 60.0)
    bold, flow = (compute_regressor([onsets, [30] * 5, [1] * 5], "glover", times - lead)[0][:, 0] for lead in (0, 2.7))
    half = (np.arange(24) >= 12)[:, None, None, None]
    clean = ball()[..., None] * (1 + 0.06 * half * bold) * (1 - 0.01 * (np.arange(120) % 2) * (1 + 0.48 * half * flow))
    noisy = clean + np.random.default_rng(0).normal(0, 1, clean.shape)
    stem = plain_run(
        tmp_path / "bids",
        RUN,
        ("control", "label") * 60,
        noisy,
        RepetitionTime=3,
        RepetitionTimePreparation=3,
        PostLabelingDelay=1.2,
    )
    stem.with_name(f"{RUN}_events.tsv").write_text("onset\tduration\n" + "".join(f"{onset}\t30\n" for onset in onsets))
    found, active = aslflow(tmp_path / "bids"), (ball() > 0) & half[..., 0]
    assert found.quality(RUN)["mean_fd"] == 0
    assert found.map("contrast-task_desc-relative_cbf", RUN)[active].mean() == approx(48, abs=2)
    assert statistic(found, "bold", "effect", "task")[active].mean() == approx(6, abs=0.2)
    assert found.map("cbf", RUN)[active].mean() == approx(PLAIN_CBF * np.exp(-0.6 / 1.65), rel=0.07)


def test_a_head_that_wanders_shows_no_false_activation(aslflow, dataset):
    head, protocol, random = (
        activated(human()),
        replace(PROTOCOLS["PCASL"], timings=[(1.2, 1.5)] * 40),
        dataset.generator,
    )
    poses = [pose(step[:3], step[3:]) for step in np.cumsum(random.normal(0, 0.04, (80, 6)), axis=0)]
    bold = 1 + head.each("bold_gain")[:, None, None] * physics.response(BLOCKS[:2], protocol.times)
    images = magnitude(mix(head, THICK_SLAB, protocol.signals(head, 12) * bold, poses), 1.5, random)
    dataset.run(RUN, images, head, THICK_SLAB, protocol, "Separate", 1.5, poses[0], {})
    dataset.events(dataset.path(RUN, "perf", "events.tsv"), BLOCKS[:2])
    found = aslflow(dataset.root)
    quiet = (found.map("desc-brain_mask", RUN) > 0) & (
        sum(truth(dataset.root, f"{RUN}_label-{p}_probseg") for p in ("both", "bold")) == 0
    )
    assert all(np.mean(np.abs(statistic(found, kind, "z")[quiet]) > 1.96) < 0.08 for kind in ("perfusion", "bold"))


def test_the_papers_analyses_find_the_same_voxels(aslflow):
    found, both = aslflow(EXAMPLES / "kim"), region(EXAMPLES / "kim", "both")
    quiet = (found.map("desc-brain_mask", RUN) > 0) & (np.abs(statistic(found, "perfusion", "z")) < 2)
    for chosen in (
        statistic(found, "perfusion", "r") > 0.4,
        found.map("contrast-stimulus_desc-beforeafter_mask", RUN) > 0,
    ):
        assert chosen[both].mean() > 0.9 and chosen[quiet].mean() < 0.05
    averaged = table(found.file("contrast-stimulus_desc-response_timeseries.tsv", RUN))
    assert np.mean([float(row["flow"]) for row in averaged if 20 < float(row["time"]) < 40]) == approx(48, abs=8)
    clusters = table(found.file("contrast-stimulus_clusters.tsv", RUN))
    assert sorted(np.sign(float(row["x"])) for row in clusters[:2]) == [-1, 1]


def test_runs_are_combined_by_fixed_effects(aslflow):
    found, both = aslflow(EXAMPLES / "wong"), region(EXAMPLES / "wong", "both", f"{RUN}_run-1")
    effects, variances = (
        np.array([statistic(found, "bold", s, run=f"{RUN}_run-{n}")[both] for n in (1, 2)])
        for s in ("effect", "variance")
    )
    assert statistic(found, "bold", "variance")[both] == approx(1 / np.sum(1 / variances, axis=0), rel=1e-3)
    assert statistic(found, "bold", "effect")[both] == approx(np.average(effects, 0, 1 / variances), rel=1e-3)


def blocks_run(root, name, conditions, delays=(1.8,)):
    """Blocks of 40 s, with a flow that is 50% higher in `tap`. The label decays with the T1 of blood."""
    times, delay = 4.0 * np.arange(120), np.resize(np.repeat(delays, 2), 120)
    blocks = list(zip(range(0, 480, 40), cycle(conditions)))
    taps = [(onset, 40, 1) for onset, condition in blocks if condition == "tap"]
    wave = np.interp(times - delay - 0.9, times, compute_regressor(np.transpose(taps), "spm", times)[0][:, 0])
    label = 0.01 * np.exp((1.8 - delay) / 1.65) * (1 + 0.5 * wave) * (np.arange(120) % 2)
    data = ball()[..., None] * (0.95 - label) + np.random.default_rng(0).normal(0, 0.3, (*ball().shape, 120))
    keys = {"RepetitionTime": 4, "RepetitionTimePreparation": 4, "PostLabelingDelay": delay.tolist()}
    stem = plain_run(root, name, ("control", "label") * 60, data, **keys)
    rows = "".join(f"{onset}\t40\t{condition}\n" for onset, condition in blocks)
    stem.with_name(f"{name}_events.tsv").write_text(f"onset\tduration\ttrial_type\n{rows}")


def test_runs_whose_baselines_are_different_tasks_are_combined_only_where_that_cancels(aslflow, tmp_path):
    blocks_run(tmp_path / "bids", f"{RUN}_run-1", ("read", "tap", "look"))
    blocks_run(tmp_path / "bids", f"{RUN}_run-2", ("look", "tap", "read"))
    found = aslflow(tmp_path / "bids", "--no-realign", "--contrast", "gain=tap-read")
    assert not found.files(f"{RUN}_contrast-tap_desc-perfusion_stat-z_statmap.nii.gz")
    assert "tap is not combined" in found.said
    assert found.map("contrast-gain_desc-relative_cbf", RUN)[ball() > 0].mean() == approx(50, abs=3)


def test_the_consensus_formula_scales_a_task_at_several_delays(aslflow, tmp_path):
    blocks_run(tmp_path / "bids", RUN, ("rest", "tap"), (1.4, 1.8))
    found = aslflow(tmp_path / "bids", "--no-realign", "--model", "consensus")
    assert statistic(found, "perfusion", "effect", "tap")[ball() > 0].mean() == approx(PLAIN_CBF / 2, rel=0.05)


def test_left_out_volumes_keep_the_others_at_their_times(aslflow, dataset):
    dataset.task(RUN, HEAD, SLICE, PROTOCOLS["PCASL"], BLOCKS)
    file, types = dataset.path(RUN, "perf", "asl.nii.gz"), PROTOCOLS["PCASL"].types
    series = load(file)
    series[..., :6] = 5
    series[..., 50] *= 1.2
    save(file, series, SLICE.affine)
    dataset.path(RUN, "perf", "aslcontext.tsv").write_text("\n".join(["volume_type", *["noRF"] * 6, *types[6:]]))
    found = aslflow(dataset.root)
    assert found.map("contrast-stimulus_desc-relative_cbf", RUN)[region(dataset.root, "both")].mean() == approx(
        48, abs=4
    )
    assert table(found.file("desc-confounds_timeseries.tsv", RUN))[50]["outlier"] == "1"


def test_differences_give_a_flow_map_and_no_bold_map(aslflow, dataset):
    dataset.task(RUN, HEAD, SLICE, replace(PROTOCOLS["PCASL"], suppression_pulses=2), BLOCKS)
    assert "BOLD map is unreliable" in aslflow(dataset.root).said
    series = load(dataset.path(RUN, "perf", "asl.nii.gz"))
    save(dataset.path(RUN, "perf", "asl.nii.gz"), series[..., ::2] - series[..., 1::2], SLICE.affine)
    dataset.path(RUN, "perf", "aslcontext.tsv").write_text("volume_type\n" + "deltam\n" * 72)
    edit(dataset.path(RUN, "perf", "asl.json"), RepetitionTime=6.0)
    found = aslflow(dataset.root)
    assert found.map("contrast-stimulus_desc-relative_cbf", RUN)[region(dataset.root, "flow")].mean() == approx(
        48, abs=6
    )
    assert not found.files("desc-bold_stat-z_statmap.nii.gz")


def test_events_contrasts_and_smoothing(aslflow, dataset):
    onsets = np.arange(10.0, 410, 13)
    dataset.task(RUN, HEAD, SLICE, PROTOCOLS["QUIPSS II"], [(onset, 3.0) for onset in onsets[::2]], noise=0.3)
    rows = [f"{onset}\t3\t{('left hand', 'sham')[index % 2]}" for index, onset in enumerate(onsets)]
    dataset.path(RUN, "perf", "events.tsv").write_text("\n".join(["onset\tduration\ttrial_type", *rows]))
    found, both = (
        aslflow(dataset.root, "--contrast", "gain=2*left hand - sham", "--fwhm", 6),
        region(dataset.root, "both"),
    )
    left, sham, gain = (statistic(found, "bold", "effect", name) for name in ("lefthand", "sham", "gain"))
    assert np.allclose(gain, 2 * left - sham, atol=1e-3)
    assert np.median(statistic(found, "perfusion", "z", "lefthand")[both]) > 5
    assert abs(np.median(sham[both])) < 0.25 * np.median(left[both])


@pytest.mark.parametrize(
    "events, options, words",
    [
        ("40\t400\ttap", (), "after the scan"),
        ("40000\t40000\ttap", (), "milliseconds"),
        ("40\t40\ttap", ("--contrast", "x=tap-snap"), "'snap', which is unknown"),
        ("40\t40\ttap", ("--contrast", "x=print('run')"), "unknown"),
        ("40\t40\ttap\n40\t40\tsnap", (), "cannot be estimated"),
        ("-50\t254\ttap", (), "cannot be estimated"),
    ],
)
def test_a_task_that_cannot_be_analysed_leaves_the_resting_map(aslflow, tmp_path, events, options, words):
    bids = copy_example("kim", tmp_path)
    (bids / f"sub-01/perf/{RUN}_events.tsv").write_text(f"onset\tduration\ttrial_type\n{events}\n")
    assert words in aslflow(bids, "--check-only", *options, status=1).said
    found = aslflow(bids, *options, status=1)
    assert words in found.said and "_events.tsv" in found.said
    assert found.map("desc-normalized_cbf", RUN)[found.map("desc-brain_mask", RUN) > 0].mean() == approx(1, abs=1e-3)
