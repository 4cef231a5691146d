"""Blur, partial volume, regions, pose and classes of R1, on a random mixture of tissues."""

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

from aslflow.methods.acquisition import Timing
from aslflow.methods.grid import translation
from aslflow.methods.tissue import classes, regions
from aslflow.methods.tissue.head_pose import PoseFit, Samples, centroid
from aslflow.methods.tissue.partial_volume import correct_flow, correct_partial_volume
from aslflow.methods.tissue.resolution import estimate_blur

RANDOM = np.random.default_rng(0)
ZOOMS = np.array([3.0, 3.0, 4.0])
GRAY = (ndimage.gaussian_filter(RANDOM.normal(size=(20, 20, 16)), 1) > 0).astype(float)
FRACTIONS = np.stack([GRAY, 1 - GRAY, 0 * GRAY], axis=3)
MASK = np.ones(GRAY.shape, dtype=bool)


@pytest.mark.parametrize("widths", [(0, 0, 0), (6, 0, 11)])
def test_the_blur_is_found_along_each_axis(widths):
    image = ndimage.gaussian_filter(20 + 40 * GRAY, np.array(widths) / 2.355 / ZOOMS, mode="nearest")
    noise = np.random.default_rng(1).normal(0, 4, GRAY.shape)
    assert estimate_blur(image + noise, FRACTIONS, MASK, ZOOMS) == approx(widths, abs=1)


def test_a_few_voxels_show_no_blur():
    assert not estimate_blur(GRAY, FRACTIONS, MASK & (np.arange(GRAY.size) < 50).reshape(GRAY.shape), ZOOMS).any()


def test_each_delay_is_corrected_alone():
    mixed = ndimage.gaussian_filter(FRACTIONS, (1, 1, 1, 0))
    gray, white = correct_partial_volume(mixed @ [[60, 30], [20, -5], [0, 0]], mixed, MASK, 2)
    assert np.allclose(gray[mixed[..., 0] > 0.1], [60, 30]) and np.allclose(white[mixed[..., 1] > 0.1], [20, -5])
    assert not gray[mixed[..., 0] < 0.1].any()


def test_an_edge_at_which_m0_is_diluted_does_not_raise_the_flow():
    mixed = ndimage.gaussian_filter(FRACTIONS, (1, 1, 1, 0))
    cbf = mixed @ [60, 20, 0]
    mixed[0] *= 0.6
    assert correct_flow(cbf, mixed, MASK, 2)[0][1][mixed[1, ..., 0] > 0.5].mean() == approx(60, rel=0.01)
    assert correct_partial_volume(cbf, mixed, MASK, 2)[0][1][mixed[1, ..., 0] > 0.5].mean() > 62


def test_regions_by_hand():
    fractions = np.array([[0.8, 0.2, 0], [0.9, 0, 0.1], [0.2, 0.8, 0], [0.02, 0.98, 0], [0.4, 0.3, 0.3]])
    pure = classes.classify_fractions(fractions)
    assert pure.tolist() == [1, 1, 2, 2, 0]
    assert regions.tissue_regions(pure, fractions, np.arange(5) < 1).tolist() == [1, 2, 0, 3, 0]
    assert regions.lesion_core(np.array([0, 0.1, 0.3])).tolist() == [False, False, True]
    means, counts = regions.regional_means(np.array([1.0, 3, 8]), np.array([5, 5, 7]), np.array([7, 5, 6]))
    assert means == approx([8, 2, np.nan], nan_ok=True) and counts.tolist() == [1, 2, 0]


def test_the_brain_reaches_a_voxel_beyond_its_edge_and_no_further():
    share = (np.arange(8) < 3).reshape(8, 1, 1) * 1.0
    assert regions.brain_reach(share, ZOOMS).ravel().tolist() == [True] * 4 + [False] * 4


def test_a_shift_is_found_whatever_the_contrast():
    tissue, affine, region = ndimage.gaussian_filter(GRAY, 1), np.diag([*ZOOMS, 1]), np.pad(MASK[6:, 6:, 6:], 3)
    fit = PoseFit(Samples.of([5 - 2 * tissue], region, affine, 1.0, 300), [tissue], translation([2, -1, 3]) @ affine, 1)
    pose = fit.search([np.eye(4)])
    assert pose.matrix == approx(translation([2, -1, 3]), abs=0.2) and pose.cost < 0.01
    assert fit.sharpness(pose.matrix) > 10 > 0.5 > fit.sharpness(translation([15, 15, 15]))
    assert centroid(region, affine) == approx([28.5, 28.5, 30])


def test_classes_from_the_two_peaks_of_r1():
    r1 = np.r_[np.random.default_rng(0).normal([0.77, 1.2], 0.04, (3000, 2)).ravel(), 0.25]
    gray, white = classes.histogram_bands(r1, 1.3)
    assert (np.mean(gray), np.mean(white)) == approx((0.77, 1.2), rel=0.03)
    assert classes.classify(np.array([0.77, 0.95, 1.2, 0.25]), gray, white).tolist() == [1, 0, 2, 3]
    assert classes.histogram_bands(r1[:-1:2], 1.3)[1] is None


def test_arteries_show_without_the_crusher():
    timings, ratio = [Timing(1.0, 1.0, 0.0), Timing(1.0, 1.0, 2.0)], np.array([[0.06, 0.01], [0.01, 0.01]])
    assert classes.arterial_voxels(ratio, timings).tolist() == [True, False]
    assert classes.crusher_excess(ratio, timings) == approx(250)


def test_what_lies_outside_the_mask_takes_no_part_in_the_correction():
    mixed, mask = ndimage.gaussian_filter(FRACTIONS, (1, 1, 1, 0)), np.pad(MASK[2:, 2:, 2:], 1)
    mixed[~mask] = np.nan
    assert correct_flow(mixed @ [60, 20, 0], mixed, mask, 2)[0] == approx(60 * (mixed[..., 0] >= 0.1))
