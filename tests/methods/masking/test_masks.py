from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from aslflow.errors import InputError
from aslflow.methods.acquisition import Encoding
from aslflow.methods.masking import reference_image as reference
from aslflow.methods.masking.brain_mask import brain_mask, difference_mask, foreground, otsu_threshold
from tests.methods.acquisitions import pairs
from tests.methods.motion import phantom
from tests.methods.motion.phantom import series
from tests.support import dice

ZOOMS = np.full(3, 5.0)
X, Y, Z = np.meshgrid(*(5.0 * (np.arange(size) - size / 2) for size in (36, 40, 12)), indexing="ij")
RADIUS = np.sqrt((X / 62) ** 2 + (Y / 72) ** 2 + (Z / 70) ** 2)
BRAIN, SCALP, VENTRICLE = RADIUS < 1, (RADIUS > 1.17) & (RADIUS < 1.3), np.hypot(X, Y) < 12
NOISE = np.abs(np.random.default_rng(0).normal(0, 8, X.shape))
M0 = (1000 * BRAIN * (1 - 0.8 * VENTRICLE) + 900 * SCALP) * (1 + X / 250) + NOISE


@pytest.mark.parametrize("scale", [1, 0.1], ids=["human", "rat"])
def test_the_brain_is_found_without_its_scalp_and_with_its_ventricles(scale):
    assert dice(brain_mask(M0, ZOOMS * scale), BRAIN) > 0.98
    assert dice(difference_mask(-40.0 * BRAIN * ~VENTRICLE + NOISE - 6, ZOOMS * scale), BRAIN) > 0.93


def test_thresholds():
    assert 3 < otsu_threshold(np.r_[np.linspace(0, 3, 50), np.linspace(7, 10, 50)]) < 7
    assert brain_mask(1000 + NOISE[:6, :6, :4], ZOOMS).all()
    with pytest.raises(InputError, match="empty"):
        foreground(0 * M0)


def test_the_best_image_shows_the_brain():
    control = 100.0 * BRAIN + 400 * SCALP + NOISE
    suppressed = series([control, control - 10 * BRAIN])
    found = reference.find_reference_brain(suppressed, pairs(suppressed=True), None, ZOOMS)
    assert dice(found.mask, BRAIN) > 0.95 and found.perfusion[BRAIN] == approx(5, abs=1e-3)
    assert reference.find_reference_brain(suppressed, pairs(), M0, ZOOMS).reference is M0
    differences = replace(pairs(), volume_types=("deltam", "m0scan"))
    volumes = series([10.0 * BRAIN, M0])
    assert reference.series_reference(volumes, differences)[1]
    assert not reference.series_reference(volumes, differences, with_m0=False)[1]
    assert np.allclose(reference.series_reference(volumes, None)[0], (10 * BRAIN + M0) / 2)


@pytest.mark.parametrize("labels", [(0, 2, 2, 2), (1, 1, 3, 1)], ids=["all control first", "all label third"])
def test_a_time_encoded_series_shows_its_perfusion(labels):
    encoding = Encoding(positions=(0, 1, 2, 3), delays=(1.0, 1.5, 2.0), durations=(0.5,) * 3)
    acquisition = replace(pairs(repeats=2), volume_types=("control",) * 4, encoding=encoding)
    perfusion = reference.rough_perfusion(series([M0 - count * BRAIN for count in labels]), acquisition)
    assert np.allclose(np.abs(perfusion), 1.5 * BRAIN, atol=1e-3) and perfusion.sum() > 0


def test_a_gap_gets_its_voxels_mean_over_volumes_of_the_same_contrast():
    """The mean over all volumes, 246, would spread in realignment as a difference of 145."""
    acquisition = replace(pairs((1.0, 1.0, 2.0)), volume_types=("m0scan", "n/a", *("control", "label") * 2))
    volumes = np.tile([1000.0, 30, 101, 100, 51, 50], (3, 1, 1, 1))
    assert reference.fill_gaps(volumes, acquisition)[0] is volumes
    volumes[1, 0, 0, 3] = volumes[2, 0, 0, 1] = np.nan
    filled, gaps = reference.fill_gaps(volumes, acquisition)
    assert filled[1, 0, 0].tolist() == [1000, 30, 101, 101, 51, 50] and np.isfinite(filled).all()
    assert gaps.ravel().tolist() == [False, True, False]


def test_an_m0_among_stored_differences_is_not_taken_for_the_perfusion_image():
    differences = replace(pairs(), volume_types=("deltam", "m0scan"))
    found = reference.find_reference_brain(series([10.0 * BRAIN, M0]), differences, None, ZOOMS)
    assert np.allclose(found.reference, M0) and np.allclose(found.perfusion, 10 * BRAIN)


def test_an_m0_on_a_finer_grid_that_has_moved_is_brought_onto_the_series():
    affine = phantom.AFFINE @ np.diag([0.5, 0.5, 1, 1])
    m0 = phantom.head((3, 0, -2), points=phantom.positions((56, 64, 20), affine))
    to_m0 = reference.align_to_reference(m0, affine, 0.3 * phantom.head(), phantom.AFFINE, phantom.MASK)
    assert to_m0[:3, 3] == approx([1, 0, -1 / 3], abs=0.03)
    assert reference.covered_share(phantom.MASK, to_m0, (28, 64, 20)) == approx(0.5, abs=0.06)
    assert (reference.onto_grid(m0[..., None], to_m0, phantom.SHAPE)[..., 0] - phantom.head())[phantom.MASK].std() < 25
