import numpy as np
import pytest
from pytest import approx

from aslflow.methods.calibration import m0, stored_scale
from aslflow.methods.constants import Constants
from tests.methods.acquisitions import pairs


def test_the_steady_state_of_a_small_flip_angle():
    level = 1.0
    for _ in range(100):
        level = 1 - (1 - level * np.cos(np.radians(30))) * np.exp(-0.5 / 1.3)
    assert m0.relaxed_signal(np.array([[800 * level]]), np.array([0.5]), 1.3, 30) == approx([800])


def test_doubts_about_recovery_have_the_size_worked_out_by_hand():
    assert not m0.short_recovery(np.array([4.0]), 1.3)
    # (1 − e^−0.769)/(1 − e^−0.641) = 1.134, and e^−(2/1.3) = 0.215.
    assert m0.short_recovery(np.array([1.0]), 1.3)[0].error == approx(0.134, abs=1e-3)
    assert m0.relaxed_first_volume(2.0, 1.3, 90).error == approx(-0.215, abs=1e-3)


@pytest.mark.parametrize(
    "levels, times, kept", [([990, 400, 1000], [5, 5, 5], [True, False, True]), ([537, 979], [1, 5], [True, True])]
)
def test_only_unexplained_dark_volumes_are_left_out(levels, times, kept):
    alike, doubts = m0.alike_volumes(np.array([levels]), np.array(times), 1.3)
    assert alike.tolist() == kept
    assert bool(doubts) != all(kept)


def test_m0_volumes_at_a_small_flip_angle_are_alike():
    # At 30°, TRs of 1 and 5 s leave 0.5366/(1 − 0.4634 · 0.866) = 0.896 and 0.997 of M0.
    alike, doubts = m0.alike_volumes(np.array([[896, 997]]), np.array([1, 5]), 1.3, 30)
    assert alike.all() and not doubts


@pytest.mark.parametrize("pulse, depth", [("saturation", 1), ("inversion", 2)])
def test_m0_from_a_prepared_series(pulse, depth):
    times = np.array([0.3, 0.6, 1.5, 3.0])
    found, name = m0.fit_prepared_m0(900 * np.abs(1 - depth * np.exp(-times[None] / 1.3)), times, np.full(4, 30.0))
    assert name == pulse
    assert found == approx([900], rel=0.02)


def test_a_dark_rim_does_not_darken_the_cortex():
    mask = np.pad(np.ones((9, 9, 9), dtype=bool), 1)
    inner = np.pad(np.ones((7, 7, 7), dtype=bool), 2)[mask]
    zooms = np.full(3, 3.0)
    assert m0.default_kernel(np.array([2.0, 4, 6])) == approx([3, 5, 5])
    # A plain Gaussian of this width leaves the corners at about 770.
    assert m0.smooth_m0(np.where(inner, 1000.0, 500.0), mask, zooms, m0.default_kernel(zooms))[inner].min() > 900


def test_a_stored_scale_applies_only_where_flow_is_impossible_without_it():
    acquisition = pairs(stored_scale=96.0, stored_scale_alternative=32.0)
    flow = stored_scale.rough_flow(np.array([[5.0]]), np.array([1000.0]), acquisition, Constants())
    assert flow == approx(86.30 / 2, abs=0.01)
    assert [stored_scale.stored_scale(flow * factor, acquisition) for factor in (1, 32, 96)] == [1, 32, 96]
