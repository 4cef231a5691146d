import numpy as np
import pytest
from pytest import approx
from scipy import special

from aslflow.errors import InputError
from aslflow.methods.task.paradigm import Event, Paradigm, ResponseShape, flow_times, resting_level
from tests.methods.acquisitions import pairs

TIMES = np.arange(100.0)


def test_a_condition_that_fills_the_gaps_is_rest():
    events = [Event(0, 40, "tap"), Event(40, 45, "fixation"), Event(90, 0, "cue")]
    paradigm = Paradigm.for_scan(events, TIMES)
    assert paradigm.baseline == "fixation"
    assert paradigm.events == (Event(0, 40, "tap"), Event(90, 1, "cue"))
    assert paradigm.weights("tap-fixation") == approx([0, 1])
    assert paradigm.gap_after(paradigm.only("tap")) == 90


@pytest.mark.parametrize("rest", ["rest", "Baseline", "eyes_fixed", "eyesFixed"])
def test_a_word_that_only_contains_rest_is_not_the_baseline(rest):
    events = [Event(0, 30, "forest"), Event(30, 30, "suffix"), Event(60, 25, rest)]
    assert Paradigm.for_scan(events, TIMES).baseline == rest


def test_a_baseline_that_is_a_task_belongs_to_what_a_contrast_compares():
    def compared(first):
        return Paradigm.for_scan([Event(0, 50, first), Event(50, 50, "tap")], TIMES).compared(np.ones(1))

    assert compared("read") == {"tap": 1, "read": -1}
    assert compared("rest") == {"tap": 1}


@pytest.mark.parametrize(
    "event, words", [(Event(40000, 20000, "a"), "milliseconds"), (Event(90, 20, "a"), "after the scan")]
)
def test_events_beyond_the_scan_are_refused(event, words):
    with pytest.raises(InputError, match=words):
        Paradigm.for_scan([event], TIMES)


def test_conditions_need_distinct_labels():
    assert list(Paradigm((Event(0, 1, "a"), Event(5, 1, "b"))).default_contrasts()) == ["a", "b"]
    with pytest.raises(InputError, match="letters and digits"):
        Paradigm((Event(0, 1, "+"), Event(5, 1, "-"))).default_contrasts()


@pytest.mark.parametrize("shape", [None, ResponseShape()])
def test_the_regressor_is_a_boxcar_convolved_with_spms_double_gamma(shape):
    fine = np.arange(0, 100, 0.05)
    hrf = np.exp(-fine) * (fine**5 / special.gamma(6) - fine**15 / special.gamma(16) / 6)
    expected = np.convolve((fine >= 10) & (fine < 60), hrf / hrf.sum())[: len(fine) : 20]
    assert Paradigm((Event(10, 50, "a"),), shape=shape).regressors(TIMES)[:, 0] == approx(expected, abs=0.015)


def test_flow_is_sampled_in_the_middle_of_the_bolus():
    assert flow_times(pairs((1.4,), labeling="PASL", duration=0.7)) == approx([-1.05, 2.95])
    assert flow_times(pairs((1.8,), duration=1.8)) == approx([-2.7, 1.3])


def test_the_resting_level_leaves_the_task_out_where_there_is_rest():
    regressors = Paradigm((Event(20, 40, "a"),)).with_undershoot(TIMES)
    assert resting_level(7 + 3 * regressors[None, :, 0], regressors) == approx([7])
    assert resting_level(np.array([[1.0, 3.0]]), regressors[:2]) == approx([2])


@pytest.mark.parametrize("expression, weights", [("(a+b)/2", [0.5, 0.5]), ("-a + 2*b", [-1, 2]), ("b*3", [0, 3])])
def test_a_contrast_is_a_linear_expression(expression, weights):
    assert Paradigm((Event(0, 1, "a"), Event(5, 1, "b"))).weights(expression) == approx(weights)


@pytest.mark.parametrize("expression", ["a-c", "a*b", "a+", "a-a", "a+1"])
def test_other_expressions_are_refused(expression):
    with pytest.raises(InputError):
        Paradigm((Event(0, 1, "a"), Event(5, 1, "b"))).weights(expression)
