"""Real scans, and phantoms from another simulator. Skipped where those data are absent."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from pytest import approx

from aslflow.simulate.experiments import SLICE, activated
from aslflow.simulate.head import human
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol
from tests.support import ball, dice, rms, save, series_of, shared, truth


def median_cbf(found):
    return np.median(found.map("cbf")[found.map("desc-brain_mask") > 0])


@pytest.mark.parametrize("name, limit, flags", [("pcasl-single", 7.2, set()), ("pcasl-motion", 10, {"motion"})])
def test_phantom_error(aslflow, measured, name, limit, flags):
    still = shared("phantoms/pcasl-single")
    gray = truth(still, "pv_gm") >= 0.9
    ratio = truth(still, "deltam_noisefree").squeeze()[gray] / truth(still, "m0_noisefree").squeeze()[gray]
    found = aslflow(shared(f"phantoms/{name}"), "--smooth-kernel", 0, "--ignore", "t1w")
    assert measured("RMS error", rms(found.map("cbf")[gray] - 8630 * ratio)) <= limit
    assert found.quality()["flags"] == flags


def test_pasl_phantom(aslflow, measured):
    root = shared("phantoms/pasl-single")
    cbf = aslflow(root, "--smooth-kernel", 0).map("cbf")
    assert measured("grey CBF", cbf[truth(root, "pv_gm") >= 0.9].mean()) == approx(53.0, rel=0.02)


def test_multi_delay_phantom(aslflow, measured):
    root = shared("phantoms/pcasl-multi")
    gray, found = truth(root, "pv_gm"), aslflow(root)
    error, half = found.map("cbf") - truth(root, "cbf"), np.abs(gray - 0.5) < 0.1
    assert measured("CBF error", rms(error[gray >= 0.9])) <= 3.5
    assert measured("ATT error", rms((found.map("att") - truth(root, "att"))[gray >= 0.9])) <= 0.06
    assert measured("CBF error in all tissue", rms(error[gray + truth(root, "pv_wm") > 0.5])) <= 6
    for name in ("cbf", "att"):
        covered = np.abs(found.map(name) - truth(root, name)) < 1.96 * found.map(f"stat-sd_{name}")
        assert 90 <= measured(f"{name} covered (%)", 100 * covered[gray >= 0.9].mean()) <= 98
    plain = aslflow(root, "--no-spatial-prior").map("cbf") - truth(root, "cbf")
    assert measured("half grey", rms(error[half])) <= measured("half grey without priors", rms(plain[half]))


def test_phantom_anatomy(aslflow, measured):
    root = shared("phantoms/pcasl-single")
    found, gray = aslflow(root, "--pvc"), truth(root, "pv_gm")
    assert measured("Dice", dice(found.map("desc-tissue_dseg") == 1, truth(root, "dseg") == 1)) >= 0.85
    corrected = found.map("desc-pvGM_cbf")[np.abs(gray - 0.5) < 0.1].mean()
    assert measured("half grey over pure", corrected / found.map("cbf")[gray >= 0.9].mean()) == approx(1, abs=0.1)


@pytest.mark.parametrize("name, median", [("ds000240-sub01", 38), ("siemens-pcasl3d", 35)])
def test_real_scan_with_anatomy(aslflow, measured, name, median):
    found = aslflow(shared(f"real/{name}"))
    assert measured("median", median_cbf(found)) == approx(median, rel=0.15)
    mask = nib.load(found.root / "sub-01/anat/sub-01_desc-brain_mask.nii.gz")
    assert 1.0 < measured("litres", mask.get_fdata().sum() * np.prod(mask.header.get_zooms()) / 1e6) < 1.8
    assert measured("grey over white", found.quality()["mean_gm_cbf"] / found.quality()["mean_wm_cbf"]) > 1.25
    assert not found.quality()["flags"]


def test_real_pasl(aslflow, measured):
    assert measured("median", median_cbf(aslflow(shared("real/siemens-pasl2d")))) == approx(15, rel=0.2)


def test_real_mouse(aslflow, measured):
    found = aslflow(shared("real/mouse-fair"), "--partition-coefficient", 0.83, "--t1-blood", 2.25)
    assert 125 < measured("median", median_cbf(found)) < 175


@pytest.mark.parametrize("name", ["siemens-mpld2d", "asl003-pasl-multiti", "oxford-mpld-deltam"])
def test_real_label_arrives_later_where_flow_is_low(aslflow, measured, name):
    found = aslflow(shared(f"real/{name}"))
    inside = found.map("desc-brain_mask") > 0
    att, signal = found.map("att")[inside], found.map("deltam")[inside].mean(axis=1)
    strong, weak = att[signal > np.percentile(signal, 70)], att[signal < np.percentile(signal, 30)]
    assert 0.2 < measured("early (s)", np.median(strong)) < measured("late (s)", np.median(weak)) < 2.5


@pytest.mark.parametrize("name", ["siemens-pasl2d", "siemens-mpld2d", "ds000240-sub01"])
def test_made_up_paradigms_on_real_noise(aslflow, tmp_path, measured, name):
    bids, random, source = tmp_path / "bids", np.random.default_rng(0), shared(f"real/{name}/sub-01/perf")
    step = json.loads((source / "sub-01_asl.json").read_text())["RepetitionTimePreparation"]
    end = nib.load(source / "sub-01_asl.nii.gz").shape[3] * step
    (bids / "sub-01/perf").mkdir(parents=True)
    for task, length in enumerate((12, 20, 30, 4)):
        for file in source.iterdir():
            (bids / "sub-01/perf" / file.name.replace("sub-01", f"sub-01_task-{task}")).symlink_to(file)
        onsets = np.arange(18 + random.uniform(0, length), end - length - 3, max(2 * length, 19))
        rows = "".join(f"{onset + random.uniform(0, 3)}\t{length}\n" for onset in onsets)
        (bids / f"sub-01/perf/sub-01_task-{task}_events.tsv").write_text(f"onset\tduration\n{rows}")
    found, rates = aslflow(bids), []
    for kind in ("perfusion", "bold"):
        z = np.array(
            [found.map(f"contrast-task_desc-{kind}_stat-z_statmap", f"sub-01_task-{task}") for task in range(4)]
        )
        rates.append(measured(f"false {kind} (%)", 100 * np.mean(np.abs(z[z != 0]) > 1.96)))
    assert max(rates) < 8


def test_real_events_that_list_rest(aslflow, dataset):
    run, head = "sub-01_task-motorphotic", activated(replace(human(), crisp=True).having("gray", att=0.4))
    protocol = Protocol(timings=[(1.5, 1.5)] * 48, repetition_time=4, blood=Blood(stays=True))
    dataset.task(run, head, SLICE, protocol, [(64, 64), (192, 64), (320, 64)])
    dataset.path(run, "perf", "events.tsv").unlink()
    shutil.copy(shared("sidecars/ds000234/task-motorphotic_events.tsv"), dataset.root)
    found = aslflow(dataset.root)
    both = truth(dataset.root, f"{run}_label-both_probseg") * truth(dataset.root, f"{run}_label-gray_probseg") > 0.5
    assert "'rest' is taken as the baseline" in found.said
    assert found.map("contrast-motorphotictask_desc-relative_cbf", run)[both].mean() == approx(48, abs=4)


def with_images(source, bids):
    """A copy of a dataset's sidecars, with an image of the right size beside each."""
    shutil.copytree(source, bids, copy_function=shutil.copyfile)
    for folder in filter(Path.is_dir, (bids, *bids.rglob("*"))):
        folder.chmod(0o755)
    for sidecar in bids.glob("sub-*/**/*_asl.json"):
        stem, keys = str(sidecar).removesuffix("asl.json"), json.loads(sidecar.read_text())
        context = next(filter(Path.exists, (Path(f"{stem}aslcontext.tsv"), bids / "aslcontext.tsv")))
        m0 = ball((24, 28, len(keys.get("SliceTiming", range(12)))))
        save(f"{stem}asl.nii.gz", series_of(context.read_text().split()[1:], m0))
        if Path(f"{stem}m0scan.json").exists():
            save(f"{stem}m0scan.nii.gz", m0)


@pytest.mark.parametrize(
    "name", [f"asl00{n}" for n in range(1, 6)] + ["ds000240", "ds003823", "ds004146", "ds006131", "ds006148"]
)
def test_public_sidecars_run(aslflow, tmp_path, name):
    with_images(shared(f"sidecars/{name}"), tmp_path / "bids")
    found = aslflow(tmp_path / "bids")
    runs = [file.name.removesuffix("_asl.json") for file in tmp_path.glob("bids/sub-*/**/*_asl.json")]
    assert runs and all(30 < found.quality(run)["mean_brain_cbf"] < 250 for run in runs)


def test_public_sidecars_that_are_refused(aslflow, tmp_path):
    with_images(shared("sidecars/ds003151"), tmp_path / "picore")
    assert "BolusCutOffTechnique is 'PICORE'" in aslflow(tmp_path / "picore", status=1).said
    stem = tmp_path / "old/sub-01/perf/sub-01_task-motorphotic"
    save(f"{stem}_asl.nii.gz", series_of(["control", "label"]))
    Path(f"{stem}_aslcontext.tsv").write_text("volume_type\ncontrol\nlabel\n")
    shutil.copyfile(shared("sidecars/ds000234/task-motorphotic_asl.json"), tmp_path / "old/task-motorphotic_asl.json")
    assert (
        "lacks ArterialSpinLabelingType, PostLabelingDelay" in aslflow(tmp_path / "old", status=1, output="other").said
    )
