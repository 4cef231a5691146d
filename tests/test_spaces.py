"""Templates and atlases by name, and the command that fetches them. No test here uses a network."""

import json
import shutil
import socket

import nibabel as nib
import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

from aslflow import InputError, Settings
from aslflow.anatomy.spaces import load_space
from aslflow.bids.images import load_volume
from aslflow.bids.inputs.spaces import chosen_atlases, other_templates, space_files
from aslflow.cli import fetch
from aslflow.simulate.experiments import DEFICIT, WHOLE
from aslflow.simulate.head import human
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol
from benchmarks import heads
from tests.support import EXAMPLES, load, plain_run, save, shared, table

DEFAULT, FMRIPREP, FSL = "MNI152NLin2009aSym", "MNI152NLin2009cAsym", "MNI152NLin6Asym"
SCHAEFER = "Schaefer2018:100Parcels7Networks"


@pytest.fixture
def home(monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(shared("templateflow")))
    return shared("templateflow")


@pytest.fixture
def empty_home(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))
    return tmp_path / "templateflow"


def positions_of(voxels, affine):
    return nib.affines.apply_affine(affine, np.argwhere(voxels))


def real_patient(root):
    """A real T1w, and ASL images made from its reference labels, with no flow in a ball of the left hemisphere."""
    t1w, labels = heads.load_head(shared("heads"), "IXI202")
    save(root / "sub-01/anat/sub-01_T1w.nii.gz", *t1w)
    offsets = positions_of(labels >= 0, t1w.affine) - positions_of(labels > 0, t1w.affine).mean(axis=0)
    ball = (np.linalg.norm(offsets - (-42, -12, 18), axis=1) < 20).reshape(labels.shape)
    m0 = 1000.0 * ndimage.binary_fill_holes(ndimage.binary_closing(labels > 0, iterations=3) | (labels > 0))
    change = 1000 * np.array([0, 0.007, 0.0025, 0.007, 0.003])[labels.astype(int)] * ~ball
    m0, change = (ndimage.uniform_filter(image, 3)[::2, ::2, ::2] for image in (m0, change))
    stem, affine = plain_run(root), t1w.affine @ np.diag([2, 2, 2, 1])
    save(f"{stem}_asl.nii.gz", np.stack([0.9 * m0, 0.9 * m0 - change] * 2, axis=3), affine)
    save(f"{stem}_m0scan.nii.gz", m0, affine)


def alignment(found, name):
    """How well the corrected T1w, moved by the published transform as ANTs applies it, correlates with a template."""
    import ants

    space, anat = load_space(name), found.root / "sub-01/anat"
    moved = ants.apply_transforms(
        ants.image_read(str(found.file(f"space-{name}_cbf.nii.gz"))),
        ants.image_read(str(anat / "sub-01_desc-preproc_T1w.nii.gz")),
        [str(anat / f"sub-01_from-T1w_to-{name}_mode-image_xfm.h5")],
    ).numpy()
    return np.corrcoef(moved[space.mask], space.t1w[space.mask])[0, 1]


def lowest_regions(found):
    rows = sorted(table(found.file("atlas-Schaefer2018_cbf.tsv")), key=lambda row: float(row["mean_cbf"]))
    assert len(rows) == 100 and min(float(row["coverage"]) for row in rows) > 0.8
    return rows[:3]


def test_a_real_head_reaches_each_template_and_its_lesion_stays_left(aslflow, home, tmp_path, measured):
    real_patient(tmp_path / "bids")
    options = ("--output-spaces", DEFAULT, f"{FMRIPREP}:res-2", FSL, "--atlas", SCHAEFER)
    found = aslflow(tmp_path / "bids", *options)
    fits = {name: measured(name, alignment(found, name)) for name in (DEFAULT, FMRIPREP, FSL)}
    assert min(fits.values()) > fits[DEFAULT] - 0.04 > 0.7
    for name in fits:
        space, image = load_space(name), nib.load(found.file(f"space-{name}_cbf.nii.gz"))
        assert image.shape == space.shape and np.allclose(image.affine, space.affine)
        assert image.header["sform_code"] == 4
        hole = ndimage.binary_erosion((image.get_fdata() < 3) & ndimage.binary_erosion(space.mask), iterations=3)
        assert np.median(positions_of(hole, space.affine)[:, 0]) == approx(-47, abs=8)
    assert all("_LH_" in row["name"] and float(row["mean_cbf"]) < 15 for row in lowest_regions(found))
    assert found.sidecar("atlas-Schaefer2018_cbf")["AtlasSpace"] == FSL

    # As in fMRIPrep's derivatives, there is no transform to the default template.
    for file in found.root.glob(f"sub-01/anat/*{DEFAULT}*"):
        file.unlink()
    reused = aslflow(tmp_path / "bids", *options, "--derivatives", found.root, output="reused")
    assert f"from-T1w_to-{FMRIPREP}_mode-image_xfm" in reused.said and alignment(reused, DEFAULT) > fits[DEFAULT] - 0.02
    assert all(np.array_equal(*(run.map(f"space-{name}_cbf") for run in (found, reused))) for name in (FMRIPREP, FSL))


def test_without_a_t1w_an_atlas_is_still_used_in_its_own_space(aslflow, home, dataset):
    head = human().with_region("lesion", *DEFICIT, cbf=5)
    dataset.asl("sub-01", head, WHOLE, Protocol(timings=[(1.8, 1.8)] * 2, blood=Blood(stays=True)))
    found = aslflow(dataset.root, "--output-spaces", FSL, "--atlas", "Schaefer2018")
    mask, expected = found.map(f"space-{FSL}_desc-brain_mask") > 0, load_space(FSL).mask
    assert 2 * np.sum(mask & expected) / (mask.sum() + expected.sum()) > 0.94
    assert all("_LH_" in row["name"] for row in lowest_regions(found))
    assert found.files(f"from-asl_to-{FSL}_mode-image_xfm.txt")


@pytest.mark.parametrize(
    "options, command",
    [
        (("--output-spaces", FSL), FSL),
        (("--output-spaces", "MNIPediatricAsym:cohort-2"), "MNIPediatricAsym:cohort-2"),
        (("--atlas", SCHAEFER), SCHAEFER),
        (("--atlas", f"space-{FSL}_atlas-Mine_dseg.nii"), FSL),
    ],
)
def test_what_is_missing_gets_its_command_before_any_work(aslflow, empty_home, tmp_path, monkeypatch, options, command):
    monkeypatch.chdir(tmp_path)
    save(f"space-{FSL}_atlas-Mine_dseg.nii", np.ones((4, 4, 4)))
    (empty_home / f"tpl-{FSL}").mkdir(parents=True)
    (empty_home / f"tpl-{FSL}/tpl-{FSL}_res-02_T1w.nii.gz").touch()
    (empty_home / f"tpl-{FSL}/tpl-{FSL}_res-02_desc-brain_mask.nii.gz").symlink_to("nowhere")
    found = aslflow(EXAMPLES / "anatomy", *options, status=2)
    assert f"`aslflow-fetch {command}`" in found.said and not list(found.root.glob("sub-*"))


def test_the_default_needs_no_folder_and_makes_none(empty_home):
    assert not space_files(Settings(output_spaces=("asl", "T1w", DEFAULT))) and not empty_home.exists()


def test_a_template_at_1_mm_is_used_at_2(home, empty_home):
    for ending in ("T1w", "desc-brain_mask"):
        image = load_volume(home / f"tpl-{FSL}/tpl-{FSL}_res-02_{ending}.nii.gz")
        finer = ndimage.zoom(image.data, (2 * np.array(image.data.shape) - 1) / image.data.shape, order=0)
        name = f"tpl-Mine/cohort-3/tpl-Mine_cohort-3_res-1_{ending}.nii"
        save(empty_home / name, finer, image.affine @ np.diag([0.5, 0.5, 0.5, 1]))
    space = load_space("Mine+3")
    assert np.allclose(space.affine, image.affine) and space.mask[image.data > 0].all() and space.code == 5
    with pytest.raises(InputError, match="Mine:cohort-3"):
        load_space("Mine")


@pytest.fixture
def atlas_dataset(tmp_path):
    root = tmp_path / "atlases"
    for scale in (1, 2):
        save(root / f"tpl-{FSL}/anat/tpl-{FSL}_atlas-Lobes_scale-{scale}_res-2_dseg.nii.gz", np.ones((4, 4, 4)))
    (root / f"tpl-{FSL}/anat/tpl-{FSL}_atlas-Lobes_scale-1_dseg.tsv").write_text("index\tname\n1\tfrontal\n")
    (root / "atlas-Lobes_dseg.tsv").write_text("index\tname\n1\tall\n")
    (root / "atlas-Lobes_description.json").write_text(json.dumps({"Name": "Lobes", "License": "CC0"}))
    return root


def test_a_bids_atlas_dataset_by_its_folder_or_by_name(atlas_dataset, empty_home):
    whole = chosen_atlases(Settings(atlas=atlas_dataset))
    assert [(atlas.name, atlas.names([])) for atlas in whole] == [("Lobes1", {1: "frontal"}), ("Lobes2", {1: "all"})]
    named = Settings(atlas="Lobes:2", derivatives=atlas_dataset)
    assert chosen_atlases(named) == [whole[1]._replace(name="Lobes")] and other_templates(named) == [FSL]
    with pytest.raises(InputError, match="name one of Lobes:1, Lobes:2"):
        chosen_atlases(Settings(atlas="Lobes", derivatives=atlas_dataset))


@pytest.fixture
def downloads(home, empty_home, monkeypatch):
    """The names of what TemplateFlow's client downloads, which is a copy from the test data."""

    def no_network(*arguments):
        raise AssertionError("a test must not use a network")

    monkeypatch.setattr(socket.socket, "connect", no_network)
    names = []

    def download(config, file):
        names.append(file.name)
        file.write_bytes(b"the start of a file")
        shutil.copyfile(home / file.relative_to(empty_home), file)

    monkeypatch.setattr("templateflow.client._s3_get", download)
    return names


def test_fetch_gets_just_what_the_analysis_needs_and_only_once(downloads, home, empty_home):
    assert fetch.main(["--atlas", SCHAEFER, "--output-spaces", FSL, DEFAULT]) == 0
    needed = space_files(Settings(atlas=SCHAEFER))
    # The table comes with the client.
    assert sorted(downloads) == sorted(file.name for file in needed if file.suffix == ".gz") and len(needed) == 4
    assert np.array_equal(load(needed[0]), load(home / needed[0].relative_to(empty_home)))
    assert fetch.main([SCHAEFER]) == 0 and len(downloads) == 3


def test_fetch_says_what_went_wrong_and_leaves_no_half_file(downloads, empty_home, capsys):
    assert fetch.main(["MNI152NLin6Asim", "Schaefer2018", "MNIPediatricAsym", "Fischer344", "MNI152Lin"]) == 1
    said = capsys.readouterr().err
    for words in (f"nearest are {FSL}", SCHAEFER, "MNIPediatricAsym:cohort-1", "no T1w", "could not be downloaded"):
        assert words in said
    assert not (empty_home / "tpl-MNI152Lin" / downloads[0]).stat().st_size
