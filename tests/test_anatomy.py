"""The T1w, the other spaces, partial volume and regions."""

import itertools
import os
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from pytest import approx

from aslflow.anatomy import coregistration
from aslflow.anatomy.template import AFFINE, SHAPE, load_template
from aslflow.bids.images import Image
from aslflow.simulate.dataset import Dataset
from aslflow.simulate.experiments import DEFICIT, T1W, WHOLE
from aslflow.simulate.head import human, pose
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol
from tests.support import EXAMPLES, TEMPLATE, copy_example, dice, load, plain_run, save, table, truth

PROTOCOL = Protocol(timings=[(1.8, 1.8)] * 2, blood=Blood(stays=True))
HEAD = replace(human().with_region("lesion", *DEFICIT, cbf=5), size=0.92)
ASL_GRID = replace(WHOLE, center=(14, -14, 10))
MOVED = pose((18, -18, 15.9), (14, -10, 10))
POSITIONS = nib.affines.apply_affine(AFFINE, np.indices(SHAPE).T).transpose(2, 1, 0, 3)
LEFT, RIGHT = (np.linalg.norm(POSITIONS - np.multiply(DEFICIT[0], (side, 1, 1)), axis=3) < 15 for side in (1, -1))


def distance_from_truth(to_t1w, true):
    """The mean distance (mm) between two transforms over a brain-sized sphere."""
    points = np.random.default_rng(0).normal(size=(200, 3))
    points *= 65 / np.linalg.norm(points, axis=1, keepdims=True)
    return np.linalg.norm(nib.affines.apply_affine(to_t1w @ np.linalg.inv(true), points) - points, axis=1).mean()


def turned(data, affine, axes, flips):
    image = nib.Nifti1Image(data.astype(np.float32), affine).as_reoriented(np.column_stack([axes, flips]))
    return Image(np.asarray(image.dataobj), image.affine)


@pytest.fixture(scope="module")
def tissues():
    return HEAD.fractions(T1W), HEAD.fractions(ASL_GRID, MOVED)


@pytest.mark.parametrize("index, axes", list(enumerate(itertools.permutations(range(3)))))
def test_a_head_moved_by_30_mm_and_20_degrees_is_found_in_each_axis_order(tissues, measured, index, axes):
    (fixed, moving), random, flips = (
        tissues,
        np.random.default_rng(index),
        [(-1) ** (index >> bit) for bit in range(3)],
    )
    images = [
        moving @ HEAD.each(name) + random.normal(0, noise, ASL_GRID.shape) for name, noise in (("m0", 5), ("cbf", 12))
    ]
    brain = turned(moving[..., HEAD.each("tissue") != "scalp"].sum(axis=3) > 0.5, ASL_GRID.affine, axes, flips)
    maps = [
        fixed @ values
        for values in (HEAD.each("t1w"), *(HEAD.each("tissue") == name for name in ("gray", "white", "csf")))
    ]
    t1w, *fractions = (turned(volume, T1W.affine, axes[::-1], flips[::-1]) for volume in maps)
    images = [turned(image, ASL_GRID.affine, axes, flips).data for image in images]
    found = coregistration.register_to_t1w(
        images, Image(brain.data > 0, brain.affine), t1w, [f.data for f in fractions]
    )
    assert measured("error (mm)", distance_from_truth(found, np.linalg.inv(MOVED))) < 1


def itk_affine(path):
    numbers = np.array(path.read_text().split("Parameters:")[1].split()[:12], dtype=float)
    flip = np.diag([-1, -1, 1, 1])
    return flip @ nib.affines.from_matvec(numbers[:9].reshape(3, 3), numbers[9:]) @ flip


def test_the_whole_way_to_the_template_and_back_from_derivatives(aslflow, dataset, tmp_path, measured):
    for session in "ab":
        dataset.asl(f"sub-01_ses-{session}", HEAD, ASL_GRID, PROTOCOL, poses=[MOVED])
    dataset.t1w("sub-01_ses-a", HEAD, T1W)
    for file in dataset.root.glob("sub-01/ses-a/*/*.nii.gz"):
        nib.load(file).as_reoriented([[1, -1], [2, 1], [0, -1]]).to_filename(file)
    atlas = save(
        tmp_path / f"{TEMPLATE}_atlas-Sides_dseg.nii.gz",
        (LEFT + 2 * RIGHT) * (load_template().gray > 0.6),
        AFFINE,
    )
    (tmp_path / f"{TEMPLATE}_atlas-Sides_dseg.tsv").write_text("index\tname\n1\t=left\n2\tright\n3\tabsent\n")
    options, run = ("--output-spaces", "T1w", TEMPLATE[6:], "--pvc", "--atlas", atlas), "sub-01_ses-a"
    found = aslflow(dataset.root, *options)
    to_asl = itk_affine(found.file("from-asl_to-T1w_mode-image_xfm.txt", run))
    assert measured("error (mm)", distance_from_truth(np.linalg.inv(to_asl), np.linalg.inv(MOVED))) < 1
    for name in (run, "sub-01_ses-b"):
        cbf = found.map(f"{TEMPLATE}_cbf", name)
        assert (
            cbf.shape == SHAPE and cbf[LEFT].mean() < 8 and cbf[RIGHT].mean() > 30 and not found.quality(name)["flags"]
        )
    assert len(found.files("label-GM_probseg.nii.gz")) == 1 and found.map("space-T1w_cbf", run).shape == (
        96,
        96,
        112,
    )
    assert (
        dice(
            found.map("desc-tissue_dseg", "sub-01_ses-b") == 1,
            truth(dataset.root, "sub-01_ses-b_label-gray_probseg") > 0.5,
        )
        > 0.85
    )
    left, right, absent = table(found.file("atlas-Sides_cbf.tsv", run))
    assert (left["name"], absent["mean_cbf"], right["coverage"]) == ("'=left", "n/a", "1")
    assert float(left["mean_cbf"]) < 8 and float(right["mean_cbf"]) > 45
    reused = aslflow(dataset.root, *options, "--derivatives", found.root, "--session-label", "a", output="reused")
    assert "reused from earlier derivatives" in reused.said and reused.files("label-GM_probseg.nii.gz")
    assert np.array_equal(reused.map(f"{TEMPLATE}_cbf", run), found.map(f"{TEMPLATE}_cbf", run))


def test_two_commands_give_the_same_maps_and_a_mask_alone_can_be_reused(aslflow, tmp_path):
    first, second = (aslflow(EXAMPLES / "anatomy", output=name) for name in ("first", "second"))
    assert len(first.files(f"{TEMPLATE}_cbf.nii.gz")) == 1
    assert all(
        a.read_bytes() == b.read_bytes() for a, b in zip(first.files(".nii.gz"), second.files(".nii.gz"), strict=True)
    )
    for file in (*second.files(".h5"), *second.files("preproc_T1w.nii.gz")):
        os.remove(file)
    gray, white = (second.root / f"sub-01/anat/sub-01_label-{name}_probseg.nii.gz" for name in ("GM", "WM"))
    save(gray, 0.5 * load(gray), nib.load(white).affine)
    third = aslflow(EXAMPLES / "anatomy", "--derivatives", f"smriprep={second.root}", output="third")
    assert np.isnan(third.quality()["mean_gm_cbf"]) and third.files(f"{TEMPLATE}_cbf.nii.gz")


def test_without_a_t1w_the_asl_data_go_to_the_template_directly(aslflow, dataset, measured):
    dataset.asl("sub-01", HEAD, ASL_GRID, PROTOCOL, poses=[MOVED])
    found = aslflow(dataset.root, "--output-spaces", TEMPLATE[6:])
    cbf = found.map(f"{TEMPLATE}_cbf")
    assert cbf[LEFT].mean() < 8 and cbf[RIGHT].mean() > 30
    assert measured("Dice", dice(found.map(f"{TEMPLATE}_desc-brain_mask") > 0, load_template().mask)) > 0.95


@pytest.mark.parametrize("fault", ["truncated", "noise", "T2-weighted"])
def test_an_unusable_t1w_is_flagged_and_the_maps_are_still_written(aslflow, tmp_path, fault):
    bids = copy_example("anatomy", tmp_path)
    file = bids / "sub-01/anat/sub-01_T1w.nii.gz"
    if fault == "truncated":
        file.write_bytes(file.read_bytes()[:5000])
    elif fault == "noise":
        save(file, np.random.default_rng(0).uniform(0, 100, (60, 60, 60)), np.diag([3, 3, 3, 1]))
    else:
        Dataset(bids).t1w("sub-01", human().having("white", t1w=450).having("csf", t1w=1000), T1W)
    found = aslflow(bids)
    assert found.quality()["flags"] == {"anatomy_failed"} and "sub-01_T1w.nii.gz" in found.said
    assert found.quality()["mean_brain_cbf"] == approx(43, abs=3) and not found.files(f"{TEMPLATE}_cbf.nii.gz")


def test_a_registration_that_cannot_fit_is_flagged(aslflow, tmp_path):
    x, y, z = np.indices((40, 40, 30))
    cross = 1000.0 * (
        ((abs(x - 20) < 5) | (abs(y - 20) < 5)) & (abs(x - 20) < 18) & (abs(y - 20) < 18) & (abs(z - 15) < 12)
    )
    plain_run(tmp_path / "bids", data=cross[..., None] * [1, 0.99, 1, 0.99], M0Type="Absent")
    assert "registration" in aslflow(tmp_path / "bids", "--output-spaces", TEMPLATE[6:]).quality()["flags"]


def test_a_rodent_is_never_registered_to_the_human_template(aslflow, tmp_path):
    bids = copy_example("steady-state", tmp_path)
    shutil.copytree(EXAMPLES / "anatomy/sub-01/anat", bids / "sub-01/anat")
    found = aslflow(bids, "--output-spaces", TEMPLATE[6:])
    assert "not human" in found.said and not found.files(f"{TEMPLATE}*") and found.files("sub-01_cbf.nii.gz")
