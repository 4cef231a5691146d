"""Several delays, R1, and the papers' quantitative models."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from aslflow import InputError, interfaces
from aslflow.bids import find_runs
from aslflow.methods import Constants, KineticModel
from aslflow.simulate import experiments, physics
from aslflow.simulate.experiments import COARSE, DEFICIT, RAT_SLICE, SLAB, WHOLE, YE_TABLE
from aslflow.simulate.head import Grid, human, pose, rat
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol, mix
from tests.methods.acquisitions import pairs
from tests.methods.fitting.blocks import curve
from tests.support import EXAMPLES, copy_example, dice, edit, load, plain_cbf, plain_run, save, truth

DELAYS = [(delay, 1.4) for delay in (0.25, 0.6, 0.95, 1.3, 1.65, 2.0)]
HEAD = human().having("white", t1=1.3)
CRISP = replace(HEAD, crisp=True)
# The part of a whole head that holds the lesions.
UPPER = Grid((40, 48, 14), WHOLE.zooms, (0, 0, 18))


def gray_of(dataset, share=0.9):
    return truth(dataset.root, "sub-01_label-gray_probseg") > share


@pytest.mark.parametrize("row", YE_TABLE)
def test_yes_table_comes_back(aslflow, dataset, measured, row):
    experiments.ye_subject(dataset, "sub-01", row, thinning=9)
    white, artery = (truth(dataset.root, f"sub-01_label-{name}_probseg") > 0.5 for name in ("white", "artery"))
    for options in ((), ("--transit", "pooled", "--no-realign")):
        found = aslflow(dataset.root, "--t1-blood", 1.2, *options)
        quality = found.quality()
        assert abs(measured("transit error (s)", quality["gm_att"] - row[0])) < 0.04
        assert abs(measured("grey error (%)", 100 * (quality["mean_gm_cbf"] / row[1] - 1))) < 5
        assert abs(measured("white error", quality["mean_wm_cbf"] - row[2])) < 3
    assert measured("white Dice", dice(found.map("desc-tissue_dseg") == 2, white)) > 0.95
    assert measured("arterial Dice", dice(found.map("desc-arterial_mask") > 0, artery)) > 0.95


def test_a_late_territory_keeps_its_transit_time_and_flow(aslflow, dataset, measured):
    head = HEAD.with_region("late", *DEFICIT, att=lambda att: att + 1, cbf=lambda cbf: 0.6 * cbf)
    dataset.asl("sub-01", head, UPPER, Protocol(timings=DELAYS * 2), noise=2 / 2**0.5)
    found, late = (
        aslflow(dataset.root),
        gray_of(dataset, 0.7) & (truth(dataset.root, "sub-01_label-late_probseg") > 0.98),
    )
    assert (
        abs(measured("transit error (s)", np.mean((found.map("att") - truth(dataset.root, "sub-01_att"))[late]))) < 0.15
    )
    ratio = found.map("cbf")[late].mean() / truth(dataset.root, "sub-01_cbf")[late].mean()
    assert abs(measured("flow error (%)", 100 * (ratio - 1))) < 10
    assert "short_delay" not in found.quality()["flags"] and "white matter is biased" in found.said


def test_a_territory_beyond_the_delays_is_marked_and_flagged(aslflow, dataset):
    head = CRISP.with_region("late", (-42, -20, 25), 50, att=2.7)
    dataset.asl("sub-01", head, SLAB, Protocol(timings=DELAYS * 2), noise=0.5)
    found = aslflow(dataset.root)
    late = truth(dataset.root, "sub-01_label-late_probseg") > 0.5
    unseen = found.map("desc-unseen_mask") > 0
    assert "short_delay" in found.quality()["flags"] and "desc-unseen_mask" in found.said
    assert unseen[late & gray_of(dataset)].mean() > 0.95 and unseen[~late & gray_of(dataset)].mean() < 0.01


def test_tissue_fractions_give_each_voxel_its_t1_and_each_tissue_its_curve(dataset, tmp_path, measured):
    head = human().having("white", t1=0.85)
    dataset.asl("sub-01", head, UPPER, Protocol(timings=DELAYS * 2), noise=2 / 2**0.5)
    (run,) = find_runs(dataset.root)
    shares = head.fractions(UPPER)
    files = {"fractions": shares[..., :3], "mask": shares[..., :3].sum(axis=3) > 0.5, "m0": shares @ head.each("m0")}
    files = {f"{name}_file": str(save(tmp_path / f"{name}.nii", data, UPPER.affine)) for name, data in files.items()}
    common = {"acquisition": run.acquisition, "mask_file": files.pop("mask_file")}
    means = interfaces.Subtract(in_file=str(run.asl_file), **common).run(cwd=tmp_path).outputs
    inputs = {"deltam_file": means.deltam_file, "noise_file": means.noise_file, "guide_file": files["m0_file"]}
    fit = interfaces.FitTransitTime(pvc=True, **inputs, **files, **common).run(cwd=tmp_path).outputs
    true, white = truth(dataset.root, "sub-01_cbf"), shares[..., 1] > 0.9
    error = (load(fit.cbf_file) - true)[white]
    assert abs(measured("white error (%)", 100 * error.mean() / true[white].mean())) < 8
    assert measured("white covered (%)", 100 * np.mean(np.abs(error) < 1.96 * load(fit.cbf_sd_file)[white])) > 90
    mixed = (shares[..., :2] > 0.3).all(axis=3)
    assert measured("grey in mixed voxels", load(fit.gray_file)[mixed].mean()) == approx(60, rel=0.03)
    assert measured("white in mixed voxels", load(fit.white_file)[mixed].mean()) == approx(22, rel=0.1)
    assert load(fit.record["files"]["desc-pvWM_att"]["path"])[mixed].mean() == approx(1.2, abs=0.08)
    assert fit.record["constants"]["T1White"]["Value"] == 0.85 and not fit.record["notes"]


def test_dispersion_is_recorded_or_said_to_have_no_effect(aslflow, tmp_path):
    fitted = aslflow(EXAMPLES / "multi-delay", "--dispersion", "fit", "--no-realign", output="fitted")
    assert fitted.sidecar()["Constants"]["Dispersion"] == {"Value": 0, "Source": "data"}
    plain_run(tmp_path / "bids")
    assert "--dispersion has no part" in aslflow(tmp_path / "bids", "--dispersion", 0.3, output="idle").said
    flows = [
        plain_cbf(aslflow(tmp_path / "bids", "--model", "kinetic", "--att", 1.8, "--dispersion", spread))
        for spread in (0, 0.4)
    ]
    model = KineticModel(False, np.array([1.8]), np.array([1.8]), Constants())
    expected = curve(100, 1.8, model=model) / curve(115, 1.8, dispersion=0.4, model=model) * 1.15
    assert flows[1] / flows[0] == approx(expected[0], rel=0.02)


@pytest.mark.parametrize("noise", [1, 2, 4])
def test_error_bars_cover_the_truth(aslflow, dataset, measured, noise):
    head, random = HEAD, np.random.default_rng(3)
    for index in range(6):
        shift, factor = random.uniform(-0.15, 0.45), random.uniform(0.8, 1.2)
        changes = {
            "att": lambda att, shift=shift: att + shift,
            "cbf": lambda cbf, factor=factor: cbf * factor,
        }
        head = head.with_region(f"r{index}", random.uniform((-55, -85, -20), (55, 50, 60)), 38, **changes)
    dataset.asl("sub-01", head, UPPER, Protocol(timings=DELAYS * 2), noise=noise / 2**0.5)
    gray, covered = gray_of(dataset), []
    for options in ((), ("--no-spatial-prior",)):
        found = aslflow(dataset.root, *options)
        for name in ("cbf", "att"):
            within = np.abs(found.map(name) - truth(dataset.root, f"sub-01_{name}")) < 1.96 * found.map(
                f"stat-sd_{name}"
            )
            covered.append(measured(f"{name}{' without priors' * len(options)} (%)", 100 * within[gray].mean()))
        assert np.mean(found.map("abv")[gray] > 0) < 0.01
    assert all(90 <= share <= 98 for share in covered)


PASL = Protocol("PASL", [(ti, 0.8) for ti in (0.6, 0.9, 1.2, 1.5, 1.8, 2.1, 2.5)] * 2, blood=Blood(efficiency=0.98))


@pytest.mark.parametrize(
    "protocol",
    [
        Protocol(timings=DELAYS + DELAYS[3:] * 2, slice_step=0.08, suppression_pulses=2),
        Protocol(timings=[(0.2, 0.5), (0.2, 1.0), (0.2, 1.8), (0.8, 1.8), (1.6, 1.8)] * 2),
        replace(PASL, cutoff="Q2TIPS", presaturated=True, slice_step=0.06),
        PASL,
    ],
    ids=["2D with unequal repeats", "several durations", "Q2TIPS", "PASL whose bolus must be fitted"],
)
def test_each_kind_of_timing_gives_flow_and_transit_time(aslflow, dataset, protocol):
    dataset.asl("sub-01", CRISP, SLAB, protocol, noise=0.3)
    found, gray = aslflow(dataset.root, "--smooth-kernel", 0), gray_of(dataset)
    assert found.map("cbf")[gray].mean() == approx(60, rel=0.03)
    assert found.map("att")[gray].mean() == approx(0.9, abs=0.03)


def test_arterial_blood_does_not_pass_for_flow(aslflow, dataset):
    head = CRISP.having("gray", att=1.3).with_region("artery", (-42, -20, 25), 14, blood=0.015)
    dataset.asl("sub-01", head, SLAB, Protocol(timings=DELAYS * 4))
    found = aslflow(dataset.root)
    artery = truth(dataset.root, "sub-01_label-artery_probseg") > 0.5
    assert found.map("cbf")[artery & gray_of(dataset)].mean() == approx(60, rel=0.1)
    assert found.map("abv")[artery & gray_of(dataset)].mean() == approx(1.5, rel=0.2)
    assert np.mean(found.map("abv")[gray_of(dataset) & ~artery] > 0) < 0.01


def test_transit_time_needs_no_m0(aslflow, dataset):
    dataset.asl("sub-01", CRISP, SLAB, Protocol(timings=DELAYS * 2, suppression_pulses=2), "Absent", noise=0.5)
    found = aslflow(dataset.root)
    assert found.map("att")[gray_of(dataset)].mean() == approx(0.9, abs=0.03) and not found.files("sub-01_cbf.nii.gz")


def test_a_crushed_and_an_uncrushed_run_are_analysed_together(aslflow, dataset):
    head = CRISP.having("gray", blood=0.002).with_region("artery", (-42, -20, 25), 14, blood=0.08)
    for name, crushed in (("crushed", True), ("plain", False)):
        dataset.asl(f"sub-01_acq-{name}", head, SLAB, Protocol(timings=[(0.2, 1.8)] * 2, crushed=crushed), noise=0.2)
    found, run = aslflow(dataset.root, "--model", "kinetic", "--att", 0.9), "sub-01_acq-crushed"
    artery, gray = (truth(dataset.root, f"{run}_label-{name}_probseg") > 0.5 for name in ("artery", "gray"))
    assert dice(found.map("desc-arterial_mask", run) > 0, artery) > 0.95
    assert found.map("cbf", run)[gray].mean() == approx(60, rel=0.03)
    assert found.quality(run)["uncrushed_overestimate_brain"] > 20


@pytest.mark.parametrize("source", ["controls", "M0 scans", "T1map", "R1map"])
def test_r1_from_each_source_segments_and_feeds_the_model(aslflow, dataset, source):
    head = replace(human(), crisp=True).having("gray", t1=1.5)
    dataset.asl(
        "sub-01",
        head,
        SLAB,
        Protocol(timings=DELAYS * 2, presaturated=source == "controls"),
        noise=0.3,
        InPlanePresaturation=None,
    )
    t1 = head.fractions(SLAB) @ head.each("t1")
    if source == "M0 scans":
        times = [0.7, 1.5, 3.0, 6.0]
        images = mix(head, SLAB, physics.static_tissue(head, 0.0, np.array([times])), [pose()])
        dataset.m0_scan("sub-01", images, SLAB, {"RepetitionTimePreparation": times})
    elif source != "controls":
        values = 1000 * t1 if source == "T1map" else np.divide(1, t1, where=t1 > 0, out=0 * t1)
        save(dataset.path("sub-01", "anat", f"{source}.nii.gz"), values, SLAB.affine)
    found = aslflow(dataset.root, "--smooth-kernel", 0, "--segmentation", "r1")
    assert dice(found.map("desc-tissue_dseg") == 1, gray_of(dataset)) > 0.98
    assert found.map("R1map")[gray_of(dataset)].mean() == approx(1 / 1.5, rel=0.02)
    assert (found.quality()["mean_gm_cbf"], found.quality()["mean_wm_cbf"]) == approx((60, 22), rel=0.05)


def test_a_t1_map_of_another_session_is_registered(aslflow, dataset):
    head, run = replace(human(), crisp=True).having("gray", t1=1.5), "sub-01_ses-b"
    dataset.asl(run, head, COARSE, Protocol(timings=DELAYS), noise=0.3)
    found = []
    for position in (np.eye(4), pose((9, -7, 6), (6, 0, -8))):
        t1 = replace(head, crisp=False).fractions(WHOLE, position) @ head.each("t1")
        save(dataset.path("sub-01_ses-a", "anat", "T1map.nii.gz"), t1, WHOLE.affine)
        found.append(aslflow(dataset.root).map("R1map", run))
    white = truth(dataset.root, f"{run}_label-white_probseg") > 0.5
    in_place, moved = (r1[white] for r1 in found)
    # These large voxels hold some grey matter too, which lowers their R1.
    assert 0.95 < np.median(in_place) < 1 / 0.9
    assert np.median(np.abs(moved / in_place - 1)) < 0.02


def test_the_users_bands_beat_yes(aslflow):
    found = aslflow(EXAMPLES / "ye", "--r1-gm", 2.3, 2.9, "--r1-wm", 1.3, 1.9)
    assert dice(found.map("desc-tissue_dseg") == 1, truth(EXAMPLES / "ye", "sub-01_label-white_probseg") > 0.5) > 0.95


@pytest.mark.parametrize(
    "field, grid", [(9.4, RAT_SLICE), (11.7, Grid((96, 108, 1), (0.2, 0.2, 1.0), RAT_SLICE.center))]
)
def test_steady_state_casl_in_a_rat(aslflow, dataset, measured, field, grid):
    protocol = Protocol("CASL", [(0.0, 10.0)] * 4, 10.5, field, Blood(1.316 + 0.11 * field, 0.8))
    dataset.asl("sub-01", rat().having("gray", att=0.25), grid, protocol, "Absent", LabelingEfficiency=0.8)
    found = aslflow(dataset.root, "--t1-tissue", 1.8, "--att", 0.25)
    assert found.sidecar()["Model"] == "steady-state" and not found.quality()["flags"]
    assert abs(measured("error (%)", found.map("cbf")[gray_of(dataset)].mean() - 100)) < 3


def test_fair_by_t1_difference_through_the_null(aslflow, measured):
    gray = truth(EXAMPLES / "fair-t1", "sub-01_label-gray_probseg") > 0.5
    found = aslflow(EXAMPLES / "fair-t1")
    assert abs(measured("error (%)", found.map("cbf")[gray].mean() - 100)) < 10
    assert found.map("deltam")[gray].mean(axis=0).min() > 0
    assert aslflow(EXAMPLES / "fair-t1", "--model", "kinetic").map("cbf")[gray].mean() == approx(100, rel=0.05)


def test_single_ti_fair_with_an_m0(aslflow, dataset):
    dataset.asl(
        "sub-01",
        rat(),
        RAT_SLICE,
        Protocol("PASL", [(1.6, 99)] * 4, 12, 7, Blood(2.087, 0.98), "FAIR"),
        noise=0.3,
    )
    found = aslflow(dataset.root, "--t1-tissue", 1.8, "--smooth-kernel", 0)
    assert found.map("cbf")[gray_of(dataset)].mean() == approx(100, rel=0.02) and "0 is assumed" in found.said


def test_a_voxel_without_signal_gets_a_wide_error_bar(aslflow, tmp_path):
    bids = copy_example("multi-delay", tmp_path)
    file = bids / "sub-01/perf/sub-01_asl.nii.gz"
    series = load(file)
    series[17:24, 20:27, :, 2::2] = series[17:24, 20:27, :, 1::2]
    save(file, series, SLAB.affine)
    found = aslflow(bids)
    assert np.isfinite(found.map("cbf")).all() and found.map("stat-sd_att")[20, 23, 2] > 0.3


@pytest.mark.parametrize(
    "options, words",
    [
        (("--model", "kinetic"), "two or more delays"),
        (("--transit", "pooled"), "two or more delays"),
        (("--segmentation", "r1"), "source of R1"),
        (("--segmentation", "t1w"), "needs a T1w"),
        (("--model", "fair-t1"), "needs FAIR"),
    ],
)
def test_a_model_that_the_data_cannot_support_says_what_is_missing(aslflow, tmp_path, options, words):
    plain_run(tmp_path / "bids")
    found = aslflow(tmp_path / "bids", *options, status=1)
    assert words in found.said and not found.files("cbf.nii.gz")


@pytest.mark.parametrize(
    "keys, name",
    [
        ({"PulseSequenceDetails": "Hadamard-8 PCASL"}, "Hadamard"),
        ({"PulseSequenceDetails": "VS-ASL"}, "velocity-selective"),
    ],
)
def test_other_kinds_of_asl_are_refused_by_name(aslflow, tmp_path, keys, name):
    edit(f"{plain_run(tmp_path / 'bids')}_asl.json", **keys)
    assert name in aslflow(tmp_path / "bids", status=1).said


@pytest.mark.parametrize(
    "step, acquisition, words",
    [
        (interfaces.FitTransitTime, pairs((0.5, 0.8), look_locker=True, flip_angle=35), "set `model` to look-locker"),
        (interfaces.FitTransitTime, pairs(repeats=2, echo_times=(0.01, 0.01, 0.1, 0.1)), "FitExchangeTime"),
        (interfaces.ComputeCBF, pairs((0.1,), labeling="VSASL", efficiency=0.56), "set `model` to vsasl"),
    ],
)
def test_an_interface_refuses_a_sequence_that_its_model_does_not_describe(tmp_path, step, acquisition, words):
    deltam = save(tmp_path / "deltam.nii", np.ones((3, 3, 3, len(acquisition.timings))))
    with pytest.raises(InputError, match=words):
        step(deltam_file=deltam, acquisition=acquisition).run(cwd=tmp_path)


def test_a_map_whose_name_does_not_say_what_it_is_is_read_as_t1_with_a_note(tmp_path):
    fit = interfaces.FitR1(source="map", in_file=save(tmp_path / "map.nii", np.full((4, 4, 4), 1.25))).run(cwd=tmp_path)
    assert load(fit.outputs.r1_file)[1, 1, 1] == approx(0.8) and "taken as T1" in fit.outputs.record["notes"][0]


def test_calibration_names_the_input_that_its_source_lacks(tmp_path):
    image = save(tmp_path / "m0.nii", np.ones((3, 3, 3)))
    with pytest.raises(InputError, match="needs m0_times"):
        interfaces.Calibrate(m0_series_file=image, mask_file=image, acquisition=pairs()).run(cwd=tmp_path)
