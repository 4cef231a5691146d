import numpy as np
import pytest
from pytest import approx

from aslflow.methods.calibration import relaxation
from aslflow.methods.constants import Constants

TIMES = np.array([0.1, 0.3, 0.6, 1.0, 1.5, 2.5, 4.0, 7.0])


def test_saturation_recovery_counts_each_slices_delay():
    delay = np.array([0.0, 0.4])
    rows = 700 * (1 - np.exp(-np.array([[0.77], [1.2]]) * (TIMES + delay[:, None])))
    fit = relaxation.fit_saturation_recovery(rows, TIMES, delay)
    assert fit.rate == approx([0.77, 1.2], rel=1e-3)
    assert fit.final == approx(700, rel=1e-3)
    assert relaxation.shows_recovery(rows[:1], TIMES)
    assert not relaxation.shows_recovery(700 + TIMES[None], TIMES)


@pytest.mark.parametrize(
    "values, is_t1, in_ms", [([1250, 0], True, True), ([1.25, 90], True, False), ([0.8, 50], False, False)]
)
def test_maps_become_rates(values, is_t1, in_ms):
    rates, found = relaxation.as_rates(np.array(values, dtype=float), is_t1)
    assert rates == approx([0.8, 0])
    assert found == in_ms


@pytest.mark.parametrize("stored", [np.abs, np.positive])
def test_fair_by_t1_difference_and_its_error_bar(stored):
    times = np.repeat(TIMES, 2)
    selective = np.arange(16) % 2 == 0
    signed = 1000 - 1900 * np.exp(-np.where(selective, 0.52, 0.5) * times)
    rows = stored(signed + np.random.default_rng(0).normal(0, 2, (300, 16)))
    fit = relaxation.fit_inversion_recovery(rows, times, selective, np.zeros(300))
    cbf, sd = fit.flow(Constants(t1_blood=2.5))
    # 6000 · 0.9 · (2/2.5) · 0.02.
    assert cbf.mean() == approx(86.4, abs=1)
    assert sd.mean() == approx(cbf.std(), rel=0.15)
    assert fit.signed(times, selective).mean(axis=0) == approx(signed, abs=1)
