"""The T1w, the other spaces, partial volume and regions."""

import itertools
import os
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

from aslflow import InputError, Settings
from aslflow.anatomy import coregistration, engine
from aslflow.anatomy.template import AFFINE, SHAPE, load_template
from aslflow.bids import find_runs
from aslflow.bids.derivatives import store
from aslflow.bids.derivatives.anatomical import find_anatomical, find_lesions, t1w_inputs
from aslflow.bids.images import Image
from aslflow.bids.inputs.dataset import read_subject
from aslflow.interfaces import CleanMask, ProcessT1w, RegisterToT1w
from aslflow.planning.subject import plan_subject
from aslflow.record import Record
from aslflow.simulate.dataset import Dataset
from aslflow.simulate.experiments import DEFICIT, T1W, WHOLE
from aslflow.simulate.head import human, pose
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol
from aslflow.workflows import init_subject_wf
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
    found = coregistration.fit_to_t1w(
        images, Image(brain.data > 0, brain.affine), t1w, [f.data for f in fractions]
    ).matrix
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
    assert nib.load(first.file(f"{TEMPLATE}_cbf.nii.gz")).header["sform_code"] == 4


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
    assert found.quality()["mean_brain_cbf"] == approx(43, abs=3)
    assert dice(found.map(f"{TEMPLATE}_desc-brain_mask") > 0, load_template().mask) > 0.93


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


def test_a_blurred_scan_of_a_patient(aslflow, dataset, measured):
    """The readout blurs by 11 mm across slices. The lesion is dark in the T1w, and marked."""
    healthy = human().having("white", cbf=20)
    head = healthy.with_region("lesion", *DEFICIT, cbf=5, t1w=350)
    dataset.asl("sub-01", head, WHOLE, PROTOCOL)
    for file in dataset.root.glob("sub-01/perf/*.nii.gz"):
        save(file, ndimage.gaussian_filter1d(load(file), 11 / 2.355 / 5, axis=2), WHOLE.affine)
    dataset.t1w("sub-01", head, T1W)
    lesion = head.fractions(T1W) @ (head.each("region") == "lesion") > 0.3
    save(dataset.root / "sub-01/anat/sub-01_label-lesion_roi.nii.gz", lesion, T1W.affine)
    atlas = save(dataset.root.parent / f"{TEMPLATE}_atlas-Right_dseg.nii.gz", RIGHT, AFFINE)
    found = aslflow(dataset.root, "--pvc", "--atlas", atlas)
    row, (region,) = found.quality(), table(found.file("atlas-Right_cbf.tsv"))
    assert [row[f"blur_{axis}"] for axis in "xyz"] == approx([0, 0, 11], abs=2.5) and not row["flags"]
    assert measured("grey", row["mean_pvgm_cbf"]) == approx(60, rel=0.05)
    assert measured("white", row["mean_pvwm_cbf"]) == approx(20, rel=0.1)
    assert row["mean_deep_wm_cbf"] == approx(20, abs=1.5) and row["mean_wm_cbf"] > 24
    assert row["mean_lesion_cbf"] < 10 and row["mean_left_gm_cbf"] == approx(row["mean_right_gm_cbf"], rel=0.02)
    in_template = found.map(f"{TEMPLATE}_desc-pvGM_cbf")
    assert np.percentile(in_template[in_template != 0], 5) > 45 and not in_template[LEFT].any()
    assert float(region["mean_pvgm_cbf"]) == approx(60, rel=0.08) and float(region["mean_cbf"]) < 48
    assert any("label-lesion_roi" in source for source in found.sidecar()["Sources"])


def test_scalp_and_eyes_leave_the_mask(tissues, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fixed, moving = tissues
    kinds = {"GM": "gray", "WM": "white", "CSF": "csf"}
    volumes = {"t1w": fixed @ HEAD.each("t1w")} | {key: fixed @ (HEAD.each("tissue") == kinds[key]) for key in kinds}
    anatomy = {key: str(save(f"{key}.nii", volume, T1W.affine).absolute()) for key, volume in volumes.items()}
    brain = moving @ (HEAD.each("tissue") != "scalp") > 0.5
    scalp = moving @ (HEAD.each("tissue") == "scalp") > 0.5
    images = {"reference": moving @ HEAD.each("m0"), "perfusion": moving @ HEAD.each("cbf"), "mask": brain | scalp}
    files = {f"{key}_file": str(save(f"{key}.nii", image, ASL_GRID.affine)) for key, image in images.items()}
    registered = RegisterToT1w(anatomy=anatomy, segment=False, **files).run().outputs
    cleaned = load(CleanMask(mask_file="mask.nii", brain_file=registered.brain_file).run().outputs.mask_file) > 0
    assert cleaned[brain].all() and cleaned[scalp].mean() < 0.02 and not registered.record["flags"]


def test_a_lesion_mask_that_misses_the_t1w_is_refused(tmp_path):
    far_away = save(tmp_path / "far.nii", np.ones((5, 5, 5)), pose((500, 0, 0)))
    step = ProcessT1w(in_file=str(EXAMPLES / "anatomy/sub-01/anat/sub-01_T1w.nii.gz"), lesion_files=[str(far_away)])
    with pytest.raises(InputError, match=r"far\.nii: it lies outside the T1w"):
        step.run(cwd=str(tmp_path))


def test_one_programs_grey_matter_is_not_joined_to_anothers_white(tmp_path):
    t1w = nib.load(EXAMPLES / "anatomy/sub-01/anat/sub-01_T1w.nii.gz")
    gray = save(tmp_path / "gray.nii", np.full(t1w.shape, 0.5), t1w.affine)
    outputs = ProcessT1w(in_file=t1w.get_filename(), derived={"GM": str(gray)}).run(cwd=str(tmp_path)).outputs
    total = sum(load(outputs.anatomy[tissue]) for tissue in ("GM", "WM", "CSF"))
    assert np.abs(total - load(outputs.anatomy["mask"])).max() < 0.01
    assert any("no map of WM or CSF" in note for note in outputs.record["notes"])


def test_reused_tissue_maps_in_per_cent_are_refused(tmp_path):
    file = str(EXAMPLES / "anatomy/sub-01/anat/sub-01_T1w.nii.gz")
    t1w = nib.load(file)
    derived = {key: str(save(tmp_path / f"{key}.nii", np.ones(t1w.shape), t1w.affine)) for key in ("mask", "WM", "CSF")}
    derived["GM"] = str(save(tmp_path / "GM.nii", np.full(t1w.shape, 60.0), t1w.affine))
    derived["to_template"] = engine.write_affine(str(tmp_path / "warp.txt"), np.eye(4))
    with pytest.raises(InputError, match=r"GM\.nii: its values reach 60"):
        ProcessT1w(in_file=file, derived=derived).run(cwd=str(tmp_path))


def test_a_t1w_that_killed_the_commands_worker_is_tried_again_from_python(tmp_path):
    bids, settings = EXAMPLES / "anatomy", Settings()
    (t1w,) = plan_subject(read_subject(bids, "01", settings), settings, tmp_path, bids).t1ws
    for facts, is_tried in (({}, False), ({"Killed": True}, True)):
        store.publish(Record(problems=["it failed"], facts=facts), t1w.destination)
        nodes = init_subject_wf(find_runs(bids), settings, tmp_path).list_node_names()
        assert any(node.endswith(".t1w") for node in nodes) == is_tried


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root / names[0]


def test_a_runs_number_means_the_same_with_and_without_zeros(tmp_path):
    touch(tmp_path, *(f"sub-01/anat/sub-01_run-{run}_desc-brain_mask.nii.gz" for run in ("1", "10", "002")))
    for raw, derived in (("01", "1"), ("2", "002")):
        found = find_anatomical([tmp_path], tmp_path / f"sub-01_run-{raw}_T1w.nii.gz")
        assert found["mask"].endswith(f"run-{derived}_desc-brain_mask.nii.gz")
    assert not find_anatomical([tmp_path], tmp_path / "sub-01_run-3_T1w.nii.gz")


def test_derivatives_without_this_t1w_are_pointed_out(aslflow, tmp_path):
    bids = copy_example("anatomy", tmp_path)
    save(bids / "sub-01/anat/sub-01_T1w.nii.gz", np.ones((5, 5, 5)))
    touch(tmp_path / "fmriprep", "sub-02/anat/sub-02_desc-brain_mask.nii.gz")
    found = aslflow(bids, "--derivatives", tmp_path / "fmriprep", "--output-spaces", "asl")
    assert "--derivatives has no desc-brain_mask for sub-01_T1w.nii.gz in fmriprep" in found.said


def test_a_lesion_belongs_to_the_t1w_that_it_is_named_after(tmp_path):
    first = touch(tmp_path, "sub-01/ses-a/anat/sub-01_ses-a_run-01_T1w.nii.gz")
    second = touch(tmp_path, "sub-01/ses-b/anat/sub-01_ses-b_T1w.nii.gz")
    own = touch(
        first.parent, "sub-01_ses-a_run-1_label-lesion_roi.nii.gz", "sub-01_ses-a_run-2_label-lesion_roi.nii.gz"
    )
    assert find_lesions(first) == [own] and not find_lesions(second)
    assert f"{own.name} is not used" in t1w_inputs(second, Settings())["notes"][0]


@pytest.mark.parametrize("size", [1.0, 0.1], ids=["human", "rodent"])
def test_a_map_of_r1_is_registered_or_refused(tissues, size):
    (fixed, moving), shrink = tissues, np.diag([size, size, size, 1])
    images = [moving @ HEAD.each(name) for name in ("m0", "cbf")]
    brain = Image(moving @ (HEAD.each("tissue") != "scalp") > 0.5, shrink @ ASL_GRID.affine)
    noise = np.random.default_rng(0).uniform(0.1, 4, T1W.shape)
    r1 = np.where(fixed.sum(axis=3) > 0.9, fixed @ (1 / HEAD.each("t1")), noise)
    found = coregistration.register_to_r1_map(images, brain, Image(r1, shrink @ T1W.affine))
    assert distance_from_truth(np.linalg.inv(shrink) @ found @ shrink, np.linalg.inv(MOVED)) < 1
    with pytest.raises(InputError, match="no position of the head"):
        coregistration.register_to_r1_map(images, brain, Image(noise, shrink @ T1W.affine))


def test_a_distorted_image_fits_the_t1w_worse(tissues):
    fixed, moving = tissues
    t1w = Image(fixed @ HEAD.each("t1w"), T1W.affine)
    fractions = [fixed @ (HEAD.each("tissue") == name) for name in ("gray", "white", "csf")]
    brain, voxels = Image(moving[..., :3].sum(axis=3) > 0.5, ASL_GRID.affine), np.indices(ASL_GRID.shape) * 1.0
    straight = moving @ HEAD.each("m0")
    voxels[1] += 0.7 * np.sin(voxels[1] / 6)
    costs = [
        coregistration.fit_to_t1w([image], brain, t1w, fractions, start=np.linalg.inv(MOVED)).cost
        for image in (straight, ndimage.map_coordinates(straight, voxels))
    ]
    assert costs[1] > 2 * costs[0]
