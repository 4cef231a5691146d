import numpy as np
import pytest
from pytest import approx

from aslflow.methods.subtraction.averaging import average, outlying_pairs, static_means
from aslflow.methods.task.paradigm import Event, Paradigm
from tests.methods.acquisitions import pairs


def test_each_delay_is_averaged_over_its_kept_pairs():
    rows = np.array([[104.0, 100, 52, 50, 106, 100, 90, 50]])
    found = average(rows, pairs((1.0, 2.0), repeats=2), "pairwise", np.array([True, True, True, False]), None)
    assert found.deltam[0] == approx([5, 2])
    assert found.repeats.tolist() == [2, 1]


@pytest.mark.parametrize("method", ["pairwise", "surround"])
def test_a_task_does_not_raise_the_resting_signals(method):
    acquisition = pairs((1.0,), repeats=60, duration=1.0, tr=2.0)
    paradigm = Paradigm((Event(40, 40, "tap"), Event(140, 40, "tap")))
    flow, bold = (paradigm.regressors(2.0 * np.arange(120) - lead).T for lead in (1.5, 0))
    rows = 1000 + 50 * bold - (10 + 5 * flow) * (np.arange(120) % 2)
    assert average(rows, acquisition, method, np.ones(60, dtype=bool), paradigm).deltam == approx(10, abs=0.05)
    assert static_means(rows, acquisition, np.ones(120, dtype=bool), paradigm) == approx(1000)
    assert not outlying_pairs(rows, acquisition, paradigm, None).any()
