"""The main job on simulated scans: every labelling, readout and kind of M0, and motion."""

import itertools
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from pytest import approx

from aslflow.simulate.dataset import Dataset
from aslflow.simulate.experiments import WHOLE
from aslflow.simulate.head import Grid, human, pose
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol
from tests.support import PLAIN_CBF, ball, edit, load, plain_cbf, plain_run, rms, save, series_of, table, truth

GRID = Grid((46, 54, 14), (4.0, 4.0, 5.0), (0, 0, 10))
HEAD = human().having("gray", att=0.5).having("white", att=0.6)
PULSED = Protocol("PASL", [(1.8, 0.8)] * 2, blood=Blood(efficiency=0.98, stays=True), presaturated=True)
PROTOCOLS = {
    "PCASL": Protocol(timings=[(1.8, 1.8)] * 2, blood=Blood(stays=True)),
    "CASL": Protocol("CASL", [(1.2, 2.0)] * 2, blood=Blood(efficiency=0.68, stays=True), order=("label", "control")),
    "Q2TIPS": replace(PULSED, cutoff="Q2TIPS", pasl_type="FAIR"),
    "QUIPSSII": replace(PULSED, cutoff="QUIPSSII", pasl_type="EPISTAR"),
    "QUIPSS": replace(PULSED, cutoff="QUIPSS"),
}
# Each labelling meets each M0 type, and both meet each readout, with and without suppression.
CASES = [
    (labeling, m0, 2 * ((row + column) % 2) * (m0 != "Absent"), 0.05 * ((row + column) // 2 % 2))
    for (row, labeling), (column, m0) in itertools.product(
        enumerate(PROTOCOLS), enumerate(("Separate", "Included", "Estimate", "Absent"))
    )
]


@pytest.mark.parametrize("labeling, m0, pulses, slice_step", CASES)
def test_gray_matter_flow_is_true_in_the_first_slices_and_the_last(
    aslflow, dataset, measured, labeling, m0, pulses, slice_step
):
    protocol = replace(PROTOCOLS[labeling], suppression_pulses=pulses, slice_step=slice_step)
    dataset.asl("sub-01", HEAD, GRID, protocol, m0, noise=0.2)
    cbf, true = aslflow(dataset.root).map("cbf"), truth(dataset.root, "sub-01_cbf")
    gray = truth(dataset.root, "sub-01_label-gray_probseg") > 0.9
    errors = [
        (cbf * gray)[..., part].sum() / (true * gray)[..., part].sum() - 1 for part in (slice(3), slice(-3, None))
    ]
    assert measured("worst error (%)", 100 * np.abs(errors).max()) < 2


def test_suppression_without_m0_gives_normalised_flow_only(aslflow, dataset):
    dataset.asl("sub-01", HEAD, GRID, replace(PROTOCOLS["PCASL"], suppression_pulses=2), "Absent")
    found = aslflow(dataset.root)
    assert not found.files("sub-01_cbf.nii.gz") and np.isnan(found.quality()["mean_brain_cbf"])
    assert found.map("desc-normalized_cbf")[found.map("desc-brain_mask") > 0].mean() == approx(1, abs=1e-4)


@pytest.mark.parametrize("kind", ["M0", "suppressed", "differences"])
def test_the_mask_holds_the_brain_and_no_scalp(aslflow, dataset, kind):
    head = HEAD.with_region("infarct", (-55, -20, 20), 20, cbf=0 if kind == "suppressed" else 30)
    head = head.having("csf", m0=6000).having("scalp", m0=800) if kind == "suppressed" else head
    dataset.asl(
        "sub-01",
        head,
        WHOLE,
        replace(PROTOCOLS["PCASL"], suppression_pulses=2),
        "Separate" if kind == "M0" else "Absent",
        0.5,
    )
    if kind == "differences":
        series = load(dataset.path("sub-01", "perf", "asl.nii.gz"))
        save(dataset.path("sub-01", "perf", "asl.nii.gz"), series[..., ::2] - series[..., 1::2], WHOLE.affine)
        dataset.path("sub-01", "perf", "aslcontext.tsv").write_text("volume_type\ndeltam\ndeltam\n")
    mask, fractions = aslflow(dataset.root).map("desc-brain_mask") > 0, head.fractions(WHOLE)
    tissue, scalp = (fractions @ np.isin(head.each("tissue"), names) > 0.7 for names in (["gray", "white"], ["scalp"]))
    assert mask[tissue].mean() > 0.98 and mask[scalp].mean() < 0.01


def test_outputs_lie_on_the_inputs_grid_with_their_constants(aslflow, tmp_path):
    stem = plain_run(tmp_path / "bids", LabelingEfficiency=0.85)
    found = aslflow(tmp_path / "bids", "--t1-blood", 1.65, "--smooth-kernel", 0)
    assert np.allclose(nib.load(found.file("cbf.nii.gz")).affine, nib.load(f"{stem}_asl.nii.gz").affine)
    assert np.abs(found.map("cbf") - PLAIN_CBF * (ball() > 0)).max() < 0.02
    assert np.abs(found.map("desc-timeseries_cbf")[ball() > 0] - [PLAIN_CBF, PLAIN_CBF]).max() < 0.02
    sources = {name: constant["Source"] for name, constant in found.sidecar()["Constants"].items()}
    assert [sources[key] for key in ("T1Blood", "LabelingEfficiency", "PartitionCoefficient")] == [
        "flag",
        "sidecar",
        "default",
    ]
    assert all(path.with_name(path.name.replace(".nii.gz", ".json")).exists() for path in found.files(".nii.gz"))


@pytest.mark.parametrize(
    "options, factor",
    [
        (("--m0-scale", 2), 0.5),
        (("--labeling-efficiency", 0.425), 2),
        (("--partition-coefficient", 0.45), 0.5),
        (("--bolus-duration", 20), 0.6641),
    ],
)
def test_a_flag_beats_the_sidecar(aslflow, tmp_path, options, factor):
    plain_run(tmp_path / "bids", LabelingEfficiency=0.85)
    assert plain_cbf(aslflow(tmp_path / "bids", *options)) == approx(PLAIN_CBF * factor, rel=2e-3)


@pytest.mark.parametrize(
    "manufacturer, scale, factor, flags",
    [("GE", 96, 1, set()), ("GE", 1, 1, set()), ("Philips", 96, 96, {"implausible_cbf"})],
)
def test_ges_scale_applies_only_to_ge_and_only_where_needed(aslflow, tmp_path, manufacturer, scale, factor, flags):
    types = ("m0scan", "deltam")
    keys = {"Manufacturer": manufacturer, "NumberOfExcitations": 3, "M0Type": "Included"}
    # GE's M0 has recovered for 2 s, and not for the 4 s of the sidecar.
    recovered = (1 - np.exp(-2 / 1.3)) / (1 - np.exp(-4 / 1.3)) if manufacturer == "GE" else 1
    plain_run(tmp_path / "bids", types=types, data=series_of(types) * [recovered, scale], **keys)
    found = aslflow(tmp_path / "bids")
    assert plain_cbf(found) == approx(PLAIN_CBF * factor, rel=2e-3)
    assert found.quality()["flags"] == flags
    assert ("GEScale" in found.sidecar()["Constants"]) == (scale > factor)


def test_swapped_label_and_control_are_flagged_and_left_as_they_are(aslflow, tmp_path):
    plain_run(tmp_path / "bids", types=("label", "control") * 2, data=series_of(("control", "label") * 2))
    found = aslflow(tmp_path / "bids")
    assert plain_cbf(found) == approx(-PLAIN_CBF, rel=2e-3) and found.quality()["flags"] == {"negative_cbf"}


@pytest.mark.parametrize("saturation, cbf", [(2, 60), (None, 60 * (1 - np.exp(-2 / 1.65)))])
def test_velocity_selective_labelling(aslflow, tmp_path, saturation, cbf):
    """Stepping the magnetisation through time gives a ΔM/M0 of 0.4930% for a CBF of 60 under these keys."""
    keys = {"ArterialSpinLabelingType": "VSASL", "LabelingDuration": 1.4, "PostLabelingDelay": 0.1}
    data = ball()[..., None] * [0.6, 0.6 - 0.004930]
    stem = plain_run(tmp_path / "bids", types=("control", "label"), data=data, SaturationDelay=saturation, **keys)
    assert "needs LabelingEfficiency" in aslflow(tmp_path / "bids", status=1).said
    edit(f"{stem}_asl.json", LabelingEfficiency=0.56)
    found = aslflow(tmp_path / "bids")
    assert plain_cbf(found) == approx(cbf, rel=1e-3) and not found.quality()["flags"]
    assert "Wong et al. 2006" in (found.root / "sub-01.html").read_text()
    assert "is not for VSASL" in aslflow(tmp_path / "bids", "--model", "consensus", status=1).said


def test_a_scanners_own_map_passes_through(aslflow, tmp_path):
    plain_run(tmp_path / "bids", types=("cbf",), M0Type="Absent")
    found = aslflow(tmp_path / "bids")
    assert np.allclose(found.map("cbf"), 0.05 * ball(), rtol=1e-4)
    assert found.sidecar()["Model"] == "scanner"


@pytest.mark.parametrize(
    "units, factor", [("ml/100 g/min", 1), ("mL/g/min", 100), ("mL/min/kg", 0.1), ("ml·g⁻¹·s⁻¹", 6000), ("a.u.", None)]
)
def test_a_scanners_own_map_is_converted_from_its_units(aslflow, tmp_path, units, factor):
    plain_run(tmp_path / "bids", types=("cbf",), data=0.05 * ball() / (factor or 1), M0Type="Absent", Units=units)
    found = aslflow(tmp_path / "bids", status=0 if factor else 1)
    assert np.allclose(found.map("cbf"), 0.05 * ball(), rtol=1e-4) if factor else "no units of flow" in found.said


def gray_error(found, root):
    return rms((found.map("cbf") - truth(root, "sub-01_cbf"))[truth(root, "sub-01_label-gray_probseg") > 0.9])


@pytest.mark.parametrize("direction", [(0.6, 0.64, 0.48), (0, 1, 0)])
def test_a_slow_drift_of_two_millimeters_costs_little(aslflow, tmp_path, measured, direction):
    errors = []
    for distance in (0, 2):
        poses = [pose(distance * step * np.array(direction)) for step in np.linspace(0, 1, 24 if distance else 1)]
        dataset = Dataset(tmp_path / f"bids{distance}")
        dataset.asl(
            "sub-01",
            HEAD,
            WHOLE,
            replace(PROTOCOLS["PCASL"], timings=[(1.8, 1.8)] * 12),
            noise=2,
            poses=poses,
        )
        errors.append(gray_error(aslflow(dataset.root, output=f"out{distance}"), dataset.root))
    assert measured("error over that of the still series", errors[1] / errors[0]) < 1.5


def test_a_jump_is_measured_flagged_and_can_exclude_the_run(aslflow, dataset):
    poses = [pose((0, 0, 0))] * 4 + [pose((1.84, 0, 0))] * 4
    dataset.asl("sub-01", HEAD, WHOLE, replace(PROTOCOLS["PCASL"], timings=[(1.8, 1.8)] * 4), poses=poses)
    found = aslflow(dataset.root)
    last = table(found.file("desc-confounds_timeseries.tsv"))[-1]
    assert (float(last["com_x"]), float(last["trans_x"])) == approx((0.46, 1.84), abs=0.06)
    assert found.quality()["flags"] == {"motion"}
    excluded = aslflow(dataset.root, "--on-motion", "exclude")
    assert "excluded" in excluded.said and not excluded.files("cbf.nii.gz")


def test_an_m0_that_moved_is_registered_across_contrast(aslflow, dataset, tmp_path):
    protocol = replace(PROTOCOLS["PCASL"], presaturated=True, timings=[(0.7, 0.8)] * 2)
    dataset.asl("sub-01", HEAD, WHOLE, protocol, noise=0.2)
    elsewhere = Dataset(tmp_path / "elsewhere")
    elsewhere.asl("sub-01", HEAD, WHOLE, protocol, noise=0.2, poses=[pose((4, -3, 3), (2, 0, 3))])
    still = load(dataset.path("sub-01", "perf", "m0scan.nii.gz"))
    moved = load(elsewhere.path("sub-01", "perf", "m0scan.nii.gz"))
    save(dataset.path("sub-01", "perf", "m0scan.nii.gz"), moved, WHOLE.affine)
    found = aslflow(dataset.root)
    inside = found.map("desc-brain_mask") > 0
    assert rms((found.map("aslref") - still)[inside]) < 0.2 * rms((moved - still)[inside])
