"""Saturation series, partner runs and reoriented M0 scans, which must be made comparable with the series."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from pytest import approx

from aslflow.bids import find_runs
from tests.support import PLAIN_CBF, ball, copy_example, edit, load, plain_cbf, plain_run, save, series_of

PAIRS = ("control", "label") * 2
DURATIONS = np.array([0, 0, 0.3, 0.6, 1.2, 2.4])
PHILIPS = {"Manufacturer": "Philips", "UsePhilipsFloatNotDisplayScaling": False}
READOUT = {"PulseSequenceType": "EPI", "EchoTime": 0.012, "FlipAngle": 90, "PhilipsScaleSlope": 0.02, **PHILIPS}
# Keys, and the share of the signal that they leave. T2* is 47 ms at 3 T.
OTHER_READOUTS = {
    "EchoTime": ({"EchoTime": 0.03}, np.exp(-0.018 / 0.047)),
    "FlipAngle": ({"FlipAngle": 30}, 0.5),
    "PhilipsScaleSlope": ({"PhilipsScaleSlope": 0.01}, 0.5),
}


def with_saturation_series(stem, factor=1.0, **keys):
    save(f"{stem}_m0scan.nii.gz", factor * ball()[..., None] * (0.6 + 0.4 * np.exp(-1.6 * DURATIONS)))
    edit(f"{stem}_m0scan.json", SaturationDuration=DURATIONS.tolist(), **keys)


@pytest.mark.parametrize("key", OTHER_READOUTS)
def test_a_saturation_series_gets_the_series_scale(aslflow, tmp_path, key):
    keys, factor = OTHER_READOUTS[key]
    with_saturation_series(plain_run(tmp_path / "bids", **READOUT), factor, **READOUT | keys)
    found = aslflow(tmp_path / "bids", "--no-realign")
    assert plain_cbf(found) == approx(PLAIN_CBF, rel=0.01) and key in found.said
    assert ("m0_mismatch" in found.quality()["flags"]) == (key != "FlipAngle")


def test_a_saturation_series_is_doubted_as_any_m0_is(aslflow, tmp_path):
    with_saturation_series(plain_run(tmp_path / "bids", PhaseEncodingDirection="j"), PhaseEncodingDirection="j-")
    assert "distorted differently" in aslflow(tmp_path / "bids", "--check-only").said
    assert "m0_mismatch" in aslflow(tmp_path / "bids", "--no-realign").quality()["flags"]


def test_an_m0_scan_that_does_not_calibrate_raises_no_flag(aslflow, tmp_path):
    stem = plain_run(tmp_path / "bids", **READOUT)
    save(f"{stem}_acq-late_m0scan.nii.gz", 0.5 * ball())
    keys = json.loads(Path(f"{stem}_m0scan.json").read_text()) | {"EchoTime": 0.045}
    Path(f"{stem}_acq-late_m0scan.json").write_text(json.dumps(keys))
    with_saturation_series(stem, **READOUT)
    found = aslflow(tmp_path / "bids", "--no-realign")
    assert plain_cbf(found) == approx(PLAIN_CBF, rel=0.01) and "m0_mismatch" not in found.quality()["flags"]


def crushed_and_uncrushed(root, m0_type, keys, factor):
    """The uncrushed difference is half as large again, and the controls have had 4 s to recover."""
    types = ("m0scan",) * (m0_type == "Included") + PAIRS
    crushed, plain = (
        ball()[..., None] * (1 - np.exp(-4 / 1.3) - difference * (np.array(types) == "label"))
        for difference in (0.01, 0.015)
    )
    shared = READOUT | {"M0Type": m0_type}
    plain_run(root, "sub-01_acq-a", types, crushed, VascularCrushing=True, VascularCrushingVENC=2, **shared)
    plain_run(root, "sub-01_acq-b", types, factor * plain, **shared | keys)


@pytest.mark.parametrize("m0_type", ["Absent", "Included"])
@pytest.mark.parametrize("key", OTHER_READOUTS)
def test_an_uncrushed_partner_gets_the_crushed_runs_scale(aslflow, tmp_path, key, m0_type):
    crushed_and_uncrushed(tmp_path / "bids", m0_type, *OTHER_READOUTS[key])
    found, run = aslflow(tmp_path / "bids", "--no-realign"), "sub-01_acq-a"
    assert plain_cbf(found, run) == approx(PLAIN_CBF, rel=0.01) and key in found.said
    assert found.quality(run)["uncrushed_overestimate_brain"] == approx(50, abs=1)
    if key == "EchoTime":
        assert ("assumed_scale" in found.quality(run)["flags"]) == (m0_type == "Absent")


def test_runs_with_other_sets_of_echoes_are_no_partners(tmp_path):
    plain_run(tmp_path, "sub-01_acq-a", VascularCrushing=True, VascularCrushingVENC=2, EchoTime=0.01)
    plain_run(tmp_path, "sub-01_acq-b", EchoTime=[0.01, 0.01, 0.1, 0.1])
    assert [run.partner_file for run in find_runs(tmp_path)] == [None, None]


def test_the_label_run_of_fast_casl_gets_the_control_runs_scale(aslflow, tmp_path):
    bids, run = copy_example("fast-casl", tmp_path), "sub-01_task-paw"
    expected = plain_cbf(aslflow(bids, "--t1-tissue", 1.8, output="alike"), run)
    label = bids / f"sub-01/perf/{run}_acq-label_asl"
    save(f"{label}.nii.gz", 0.98 * load(f"{label}.nii.gz"), nib.load(f"{label}.nii.gz").affine)
    edit(f"{label}.json", PhilipsScaleSlope=0.98, **PHILIPS)
    edit(bids / f"sub-01/perf/{run}_acq-control_asl.json", PhilipsScaleSlope=1.0, **PHILIPS)
    found = aslflow(bids, "--t1-tissue", 1.8)
    assert plain_cbf(found, run) == approx(expected, rel=0.01) and "assumed_scale" in found.quality(run)["flags"]


def mirrored(file):
    """Store an image with its second axis reversed; the head stays where it is."""
    nib.load(file).as_reoriented([[0, 1], [1, -1], [2, 1]]).to_filename(file)


@pytest.mark.parametrize("direction, flagged", [("j-", False), ("j", True)])
def test_phase_encodings_are_compared_in_the_head(aslflow, tmp_path, direction, flagged):
    stem = plain_run(tmp_path / "bids", PhaseEncodingDirection="j")
    mirrored(f"{stem}_m0scan.nii.gz")
    edit(f"{stem}_m0scan.json", PhaseEncodingDirection=direction)
    assert ("m0_mismatch" in aslflow(tmp_path / "bids", "--check-only").said) == flagged


def test_of_two_reoriented_m0_scans_the_one_that_is_encoded_alike_is_used(aslflow, tmp_path):
    stem = plain_run(tmp_path / "bids", data=series_of(PAIRS) - 0.8 * ball()[..., None], PhaseEncodingDirection="j")
    edit(f"{stem}_asl.json", BackgroundSuppression=True, LabelingEfficiency=0.85)
    keys = json.loads(Path(f"{stem}_m0scan.json").read_text())
    for ending in ("json", "nii.gz"):
        Path(f"{stem}_m0scan.{ending}").unlink()
    for name, direction, level in (("a", "j", 0.7), ("b", "j-", 1.0)):
        mirrored(save(f"{stem}_acq-{name}_m0scan.nii.gz", level * ball()))
        Path(f"{stem}_acq-{name}_m0scan.json").write_text(json.dumps(keys | {"PhaseEncodingDirection": direction}))
    assert plain_cbf(aslflow(tmp_path / "bids", "--no-realign")) == approx(PLAIN_CBF, rel=0.01)


def test_a_field_map_corrects_a_saturation_series_in_its_own_direction(aslflow, tmp_path):
    bids = copy_example("distortion", tmp_path)
    expected = aslflow(bids, output="scan").map("cbf")
    opposite, stem = bids / "sub-01/fmap/sub-01_dir-PA_m0scan", bids / "sub-01/perf/sub-01_acq-sat_m0scan"
    keys, image = json.loads(Path(f"{opposite}.json").read_text()), nib.load(f"{opposite}.nii.gz")
    relaxed = image.get_fdata().reshape(*image.shape[:3], -1)[..., :1]
    relaxed = relaxed / (1 - np.exp(-keys["RepetitionTimePreparation"] / 1.3))
    save(f"{stem}.nii.gz", relaxed * (0.6 + 0.4 * np.exp(-1.6 * DURATIONS)), image.affine)
    own = {key: keys[key] for key in ("PhaseEncodingDirection", "TotalReadoutTime")}
    target = "bids::sub-01/perf/sub-01_asl.nii.gz"
    Path(f"{stem}.json").write_text(json.dumps(own | {"SaturationDuration": DURATIONS.tolist(), "IntendedFor": target}))
    found = aslflow(bids)
    flow = found.map("cbf")
    gray = (expected > 40) & (flow > 0)
    assert found.sidecar()["M0Source"] == "saturation" and "m0_mismatch" not in found.quality()["flags"]
    assert np.percentile(np.abs(flow[gray] / expected[gray] - 1), 95) < 0.05
