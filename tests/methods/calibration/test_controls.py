from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from aslflow.methods.calibration import comparison, controls
from tests.methods.acquisitions import flags, pairs

MASK = np.ones((10, 10, 4), dtype=bool)
M0 = np.full(400, 1000.0)
NO_DELAY = np.zeros(400)
# Grey matter after a TR of 4 s.
RECOVERED = 1000 * (1 - np.exp(-4 / 1.3))


def compare(levels, acquisition=None, **options):
    rows = np.broadcast_to(levels, 400)[:, None]
    return comparison.compare_with_controls(M0, rows, acquisition or pairs(), MASK, 1.3, **options)


def test_controls_that_agree_confirm_m0():
    found = compare(RECOVERED)
    assert not found.doubts and "shading" in found.confirmed


def test_another_gain_is_measured():
    found = compare(10 * RECOVERED)
    assert found.same_contrast
    assert found.doubts[0].error == approx(9, rel=0.06)
    assert "controls stand in" in comparison.with_controls_instead(found.doubts[0]).size


def test_a_shading_in_one_image_is_found():
    (doubt,) = compare(RECOVERED * np.repeat(np.linspace(0.7, 1.3, 10), 40)).doubts
    assert "shading" in doubt.cause


@pytest.mark.parametrize("level, expected", [(200.0, []), (950.0, ["m0_mismatch"])])
def test_suppressed_controls_must_be_darker_than_m0(level, expected):
    assert flags(compare(level, pairs(suppressed=True)).doubts) == expected


def test_a_presaturation_that_no_key_names_is_recognised():
    found = compare(1000 * (1 - np.exp(-1.4 / 1.3)), pairs((1.4,), labeling="PASL", duration=0.7))
    assert not found.doubts
    assert "presaturated slices" in found.notes[0]


@pytest.mark.parametrize("m0, relaxed", [(1000.0, False), (1000 / 0.7, True)])
def test_the_controls_tell_whether_m0_was_relaxed(m0, relaxed):
    assert (
        comparison.shows_relaxed_m0(np.full(400, m0), 0.7, np.full((400, 1), RECOVERED), pairs(), MASK, 1.3) is relaxed
    )


@pytest.mark.parametrize("presaturated", [False, True])
def test_controls_at_several_delays_show_their_preparation(presaturated):
    delays = np.array([0.8, 1.4, 2.0])
    acquisition = pairs(delays, labeling="PASL", duration=0.7, presaturated=not presaturated)
    rows = M0[:, None] * (1 - np.exp(-(delays if presaturated else np.full(3, 4.0)) / 1.3))
    shown = controls.as_the_controls_show(acquisition, rows, NO_DELAY, 1.3, (M0[:, None], np.array([20.0])))
    assert shown.presaturated == presaturated


def test_an_unknown_preparation_at_one_delay_is_a_doubt():
    acquisition = pairs((1.4,), labeling="PASL", duration=0.7, presaturated=True)
    # 0.659 of M0 is assumed, and 0.954 is possible.
    assert controls.unknown_preparation(acquisition, NO_DELAY, 1.3)[0].error == approx(-0.309, abs=1e-3)
    assert not controls.unknown_preparation(replace(acquisition, presaturation_stated=True), NO_DELAY, 1.3)
