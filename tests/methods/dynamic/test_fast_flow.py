import numpy as np
import pytest
from pytest import approx

from aslflow.methods.dynamic import fast_flow, flip_angles
from aslflow.methods.task.paradigm import Event, Paradigm


def test_kidas_two_flip_angles():
    rate = flip_angles.rate_change(np.array(0.013), np.array(0.022), (19, 59), 0.5, 1.8)
    assert rate == approx(0.009483, abs=5e-7)
    assert flip_angles.flow_change(rate, 0.9) == approx(51.2, abs=0.05)


def test_the_ratio_of_a_magnetisation_stepped_through_its_pulses():
    levels = [1.0]
    for _ in range(60):
        levels.append(1 - (1 - levels[-1] * np.cos(np.radians(20))) * np.exp(-0.1 / 1.8))
    levels = np.array(levels)
    # By hand: 0.9397 · 0.9460.
    assert fast_flow.measured_ratio(levels) == approx(0.8889, abs=1e-3)
    assert fast_flow.expected_ratio(20, 0.1, 1 / 1.8) == approx(0.8889, abs=1e-4)
    assert fast_flow.starts_unsettled(levels)
    steady = np.random.default_rng(0).normal(1, 0.01, 60)
    assert fast_flow.measured_ratio(steady) is None
    assert not fast_flow.starts_unsettled(steady)


def test_settling_leaves_some_rest_before_the_first_event():
    times = np.arange(400) / 10
    # 0.5¹⁴ is the first power below 1e-4.
    assert fast_flow.settling_volumes(0.5, times, None) == 14
    early = Paradigm((Event(3, 5, "paw"),))
    assert fast_flow.settling_volumes(0.9, times, early) == 20
    assert np.flatnonzero(fast_flow.steady_rest(times, early, 20)).tolist() == [*range(20, 30), *range(280, 400)]


@pytest.mark.parametrize("lag", [1, 5])
def test_active_voxels_are_found_at_a_rats_lag_and_at_a_persons(lag):
    times = np.arange(800) / 10
    rows = np.random.default_rng(0).normal(size=(50, 800))
    rows[:5] += 2 * ((times - lag) % 20 // 4 == 2)
    paradigm = Paradigm(tuple(Event(onset, 4, "paw") for onset in (8, 28, 48, 68)))
    assert np.flatnonzero(fast_flow.active_voxels(rows, times, paradigm)).tolist() == [0, 1, 2, 3, 4]
