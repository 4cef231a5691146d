"""Tissue maps of real heads. This is a sample: `make bench ONLY=heads` has every head in every variant."""

from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

from aslflow.anatomy import normalization
from aslflow.bids.images import Image, load_mask, load_series, load_volume
from aslflow.errors import InputError
from aslflow.interfaces import ProcessT1w
from aslflow.simulate.head import pose
from benchmarks import heads
from tests.support import save, shared

OLDEST, SMALLEST = "IXI448", "IXI213"


@pytest.fixture(scope="module")
def process(tmp_path_factory):
    """A T1w's brain mask, its fractions and its record."""

    def run(t1w, lesion=None):
        folder = tmp_path_factory.mktemp("t1w")
        lesions = [] if lesion is None else [str(save(folder / "lesion.nii", lesion, t1w.affine))]
        step = ProcessT1w(in_file=str(save(folder / "t1w.nii", *t1w)), lesion_files=lesions)
        outputs = step.run(cwd=str(folder)).outputs
        fractions = np.concatenate([load_series(outputs.anatomy[name]).data for name in ("GM", "WM", "CSF")], axis=3)
        return load_mask(outputs.anatomy["mask"]), fractions, outputs.record

    return run


@pytest.fixture(scope="module")
def scored(process):
    @cache
    def run(name, *variants):
        t1w, labels = heads.load_head(shared("heads"), name)
        for variant in variants:
            t1w, labels = variant(t1w, labels)
        mask, fractions, record = process(t1w)
        assert not record["flags"]
        return heads.scores(mask, fractions, labels, t1w.zooms)

    return run


@pytest.mark.parametrize("name", [OLDEST, SMALLEST])
def test_the_two_hardest_heads(scored, measured, name):
    found = {key: measured(key, value) for key, value in scored(name).items()}
    assert found["gray"] > 0.76 and found["white"] > 0.86 and found["cut off"] < 0.03
    assert found["deep"] > 0.75 and 0.9 < found["ratio"] < 1.15


@pytest.mark.parametrize("name, variant", [(OLDEST, heads.biased), (SMALLEST, heads.coarse)])
def test_volumes_do_not_depend_on_bias_or_resolution(scored, name, variant):
    for volume in ("gray mL", "white mL", "brain mL"):
        assert scored(name, variant)[volume] == approx(scored(name)[volume], rel=0.05)


@pytest.mark.parametrize(
    "name, variants",
    [
        (SMALLEST, (heads.bright_scalp, heads.long_neck, heads.defaced)),
        (SMALLEST, (heads.stripped, heads.tilted)),
        (OLDEST, (heads.large_ventricles, heads.mp2rage)),
    ],
    ids=["bright scalp, long neck, no face", "stripped and tilted", "large ventricles in MP2RAGE"],
)
def test_the_brain_is_found_in_other_kinds_of_scan(scored, name, variants):
    found, plain = scored(name, *variants), scored(name)
    assert found["gray"] > plain["gray"] - 0.04 and found["cut off"] < 0.04
    assert found["brain mL"] == approx(plain["brain mL"], rel=0.05)


def test_a_scan_without_coil_correction_has_no_scalp_in_its_mask(process):
    t1w = load_volume(shared("real/siemens-xa30/sub-01/anat/sub-01_T1w.nii.gz"))
    mask, _, record = process(t1w)
    # Fat is far brighter than any brain within 2 cm of it.
    fat = t1w.data > 1.5 * ndimage.maximum_filter(t1w.data * ndimage.binary_erosion(mask, iterations=3), 11)
    assert not record["flags"] and 1.3 < record["measures"]["brain_volume"] < 1.75 and fat[mask].mean() < 0.001


def test_what_a_marked_lesion_looks_like_does_not_matter(process, scored):
    t1w, labels = heads.load_head(shared("heads"), SMALLEST)
    offsets = np.indices(labels.shape).T - np.mean(np.nonzero(labels), axis=1) - (0, 8, 18)
    lesion = (np.linalg.norm(offsets, axis=3).T < 16) & ndimage.binary_closing(labels > 0, iterations=3)
    dark, bright = (
        process(Image(np.where(lesion, gain * t1w.data, t1w.data), t1w.affine), lesion) for gain in (0.2, 2)
    )
    for mask, fractions, record in (dark, bright):
        assert not fractions[lesion].any() and mask[lesion].mean() > 0.95 and not record["flags"]
        assert heads.scores(mask, fractions, np.where(lesion, 4, labels), t1w.zooms)["gray"] > 0.84
    assert np.abs(dark[1] - bright[1])[labels > 0].mean() < 0.02


@pytest.mark.parametrize("fault, words", [("hemisphere", "hemispheres"), ("slab", "field of view")])
def test_a_bad_segmentation_is_flagged_with_its_cause(process, fault, words):
    t1w, labels = heads.load_head(shared("heads"), SMALLEST)
    center = np.mean(np.nonzero(labels), axis=1).astype(int)
    if fault == "hemisphere":
        lost = (labels > 0) & (np.arange(labels.shape[2]) > center[2] + 14)
        t1w = Image(np.where(lost, 0.35 * np.median(t1w.data[labels == 2]), t1w.data), t1w.affine)
    else:
        t1w = Image(t1w.data[:, : center[1] + 20], t1w.affine)
    record = process(t1w)[2]
    assert record["flags"] == ["segmentation"] and words in record["doubts"][0]["Cause"]


def test_a_real_head_with_t2_contrast_is_refused(process):
    t1w, labels = heads.load_head(shared("heads"), SMALLEST)
    brain = ndimage.binary_closing(labels > 0, iterations=3)
    inverted = np.where(brain, np.maximum(1.6 * np.median(t1w.data[labels == 2]) - t1w.data, 0), t1w.data)
    with pytest.raises(InputError, match="T1-weighted"):
        process(Image(inverted, t1w.affine))


def test_two_images_of_one_head_are_matched():
    t1w, labels = heads.load_head(shared("heads"), SMALLEST)
    moved = pose((12, -20, 9), (8, 0, -6))
    found = normalization.match_t1w(t1w, Image(heads.biased(t1w, labels)[0].data, moved @ t1w.affine))
    assert found[:3, :3] == approx(moved[:3, :3], abs=0.01) and found[:3, 3] == approx(moved[:3, 3], abs=0.5)
