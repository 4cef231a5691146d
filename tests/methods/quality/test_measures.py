from functools import partial

import numpy as np
from pytest import approx

from aslflow.methods.quality import measures as quality

MASK = np.ones((12, 12, 3), dtype=bool)


def fractions(gray):
    return np.stack([gray, 1 - gray, 0 * gray], axis=3)


def test_quality_index():
    # By hand: (1 − e^−0.5544)·e^−(0.2402 + 0.8608) = 0.1415.
    assert quality.combine_quality(0.5, 5.0, 0.1) == approx(0.1415 ** (1 / 3), abs=2e-4)


def test_a_map_like_the_anatomy_scores_high_and_its_opposite_zero():
    gray = 1.0 * (np.indices(MASK.shape)[0] < 6)
    index = partial(quality.quality_index, fractions=fractions(gray), mask=MASK, zooms=np.full(3, 20.0))
    # With a correlation of 1 and no dispersion, (1 − e^−3.0126)^⅓.
    assert index(20 + 40 * gray) == approx(0.9833, abs=1e-3)
    assert index(60 - 40 * gray) == 0


def test_small_measures_by_hand():
    assert quality.spatial_cov(np.array([20.0, 60.0])) == 0.5
    assert quality.dice(np.array([True, True, False]), np.array([True, False, True])) == 0.5
    assert np.flatnonzero(quality.far_from_others(np.array([40, 44, np.nan, 48, 52, 90]))).tolist() == [5]
    assert not quality.far_from_others(np.array([1.0, 1, 90])).any()
