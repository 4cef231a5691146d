from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from pytest import approx
from scipy import special

from aslflow.errors import InputError
from aslflow.methods.task import activation
from aslflow.methods.task.design import bold_source, task_design, timing_gains
from aslflow.methods.task.glm import LinearFit, fit_prewhitened
from aslflow.methods.task.paradigm import Event, Paradigm
from aslflow.methods.task.response import TaskSeries, find_clusters
from aslflow.methods.task.response_shape import fit_response_shape
from aslflow.methods.task.time_course import response_shape
from tests.methods.acquisitions import pairs

PARADIGM = Paradigm(tuple(Event(onset, 40, "tap") for onset in (40, 140, 240)))
ACQUISITION = pairs((1.0,), repeats=85, duration=1.0, tr=2.0)
USED = np.ones(170, dtype=bool)
STILL = np.empty((170, 0))


def scan(undershoot=1 / 6):
    """Twenty voxels with a ΔM of 10 in 1000. In the first ten, flow rises by 48% and BOLD by 6%."""
    fine = np.arange(0, 340, 0.1)
    lag = fine[:400]
    hrf = np.exp(-lag) * (lag**5 / special.gamma(6) - undershoot * lag**15 / special.gamma(16))
    wave = np.convolve((fine >= 40) & ((fine - 40) % 100 < 40), hrf / hrf.sum())[: len(fine)]
    # The sum up to a sample is the integral to half a step after it.
    times = 2.0 * np.arange(170) - 0.05
    active = np.arange(20)[:, None] < 10
    difference = 10 * (1 + 0.48 * active * np.interp(times - 1.5, fine, wave))
    bold = 1 + 0.06 * active * np.interp(times, fine, wave)
    return (1000 - difference * (np.arange(170) % 2)) * bold + np.random.default_rng(0).normal(0, 0.2, (20, 170))


def test_kims_relative_change():
    assert activation.relative_change(0.598, 1.08) == approx(0.48, abs=0.001)


def test_flow_and_bold_are_told_apart_despite_drift_and_a_spoiled_volume():
    used = np.arange(170) != 50
    design = task_design(ACQUISITION, PARADIGM, used, STILL)
    rows = scan() + np.linspace(-5, 5, 170) + 300 * ~used
    responses = activation.Responses(fit_prewhitened(rows, design.matrix, design.interest, lambda v: v), 1)
    truth = np.arange(20) < 10
    assert responses.bold(np.ones(1)).effect == approx(6 * truth, abs=0.1)
    assert responses.relative_flow(np.ones(1)) == approx(48 * truth, abs=3)
    assert responses.perfusion(np.ones(1), responses.one_percent).effect == approx(48 * truth, abs=3)


@pytest.mark.parametrize("weights, expected", [([1, -1], 28), ([-1, 0], -48), ([2, 0], 96), ([1, 1], 68)])
def test_each_condition_of_a_contrast_is_corrected_by_its_own_bold(weights, expected):
    # Flow rises by 48% and 20% under BOLD effects of 8% and 5%: ΔM goes from 10 to 15.984 and 12.6.
    fit = LinearFit(np.array([[10, 5.984, 2.6, 1000, 80, 50]]), 1e-8 * np.eye(6)[None], 100)
    responses, weights = activation.Responses(fit, 2), np.array(weights, dtype=float)
    assert responses.relative_flow(weights) == approx([expected])
    assert responses.perfusion(weights, responses.one_percent).effect == approx([expected])


def test_differences_alone_give_flow_and_no_bold():
    stored = replace(ACQUISITION, volume_types=("deltam",) * 170)
    design = task_design(stored, PARADIGM, USED, STILL)
    rows = 10 + 3 * design.matrix[:, 1] + np.random.default_rng(1).normal(0, 0.01, (2, 170))
    responses = activation.Responses(fit_prewhitened(rows, design.matrix, design.interest, lambda v: v), 1)
    assert not responses.has_bold
    assert responses.relative_flow(np.ones(1)) == approx([30, 30], abs=0.2)


def test_bold_is_read_where_the_papers_read_it():
    fair = pairs(labeling="PASL", fair=True)
    assert [bold_source(a) for a in (pairs(), fair, replace(fair, presaturated=True))] == ["control", "label", "mean"]


def test_each_timing_is_weighed_against_the_strongest():
    gains = timing_gains(np.array([[50.0, 46, 100, 99]]), pairs((1.0, 2.0)), np.ones(4, dtype=bool))
    assert gains == approx(np.array([[1, 0.25], [0.5, 1]]))


def test_designs_that_cannot_be_estimated_say_why():
    with pytest.raises(InputError, match="cannot tell apart"):
        task_design(ACQUISITION, Paradigm((Event(40, 40, "a"), Event(40, 40, "b"))), USED, STILL)
    with pytest.raises(InputError, match="too few"):
        task_design(ACQUISITION, PARADIGM, np.arange(170) % 17 == 0, STILL)


def test_a_shape_is_fitted_only_where_it_is_not_the_standard_one():
    design = task_design(ACQUISITION, PARADIGM, USED, STILL)
    fit = partial(fit_response_shape, used=USED, design=design, acquisition=ACQUISITION, gains=np.ones((2, 1)))
    shape = fit(scan(0.45), paradigm=PARADIGM)
    assert shape.undershoot == approx(0.45, abs=0.03)
    assert shape.delay == approx(6, abs=0.2)
    assert fit(scan(), paradigm=PARADIGM) is None
    assert fit(scan()[10:], paradigm=PARADIGM) is None
    assert fit(scan(0.45), paradigm=Paradigm((Event(40, 5, "tap"),))) is None


def test_the_papers_analyses_find_the_active_voxels():
    series = TaskSeries(scan(), ACQUISITION, USED, PARADIGM)
    truth = np.arange(20) < 10
    assert np.array_equal(series.correlation("tap") > 0.4, truth)
    passed = series.before_and_after("tap")
    assert passed[:10].all() and passed[10:].sum() <= 2
    cycle = series.cycle_average("tap", truth)
    plateau = (cycle["time"] > 28) & (cycle["time"] < 38)
    assert cycle["flow"][plateau].mean() == approx(48, abs=2)
    assert cycle["bold"][plateau].mean() == approx(6, abs=0.3)


def test_the_measures_of_a_triangle():
    lags = np.arange(-2, 20, 0.05)
    shape = response_shape(lags, np.interp(lags, [1, 9, 17], [0, -8, 0]))
    # Smoothing takes 0.25·√(2/π) = 0.2 from the tip.
    assert shape == approx((1.78, 4.9, 9, 8.2, -7.8), abs=0.03)
    assert np.isnan(response_shape(lags, np.maximum(lags, 0)).width)


def test_clusters_of_each_sign_with_their_peaks():
    z = np.array([4.0, 6, 4, -5, -7, 0, 9]).reshape(7, 1, 1)
    found = find_clusters(z, np.abs(z) > 3, np.diag([2.0, 2, 2, 1]), smallest=2)
    assert [(c["voxels"], round(c["volume"]), c["peak_z"], c["x"]) for c in found] == [(3, 24, 6, 2), (2, 16, -7, 8)]
