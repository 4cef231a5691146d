import numpy as np
import pytest
from pytest import approx

from aslflow.errors import InputError
from aslflow.methods.subtraction.schemes import cycles, difference_noise, subtract
from tests.methods.subtraction.series import series

METHODS = ["pairwise", "adjacent", "surround", "sinc"]


@pytest.mark.parametrize("method, count", list(zip(METHODS, (32, 63, 64, 64))))
@pytest.mark.parametrize("order", [("control", "label"), ("label", "control")])
def test_each_scheme_gives_control_minus_label(method, count, order):
    assert subtract(*series(order * 32), method).values == approx(np.ones((1, count)))


@pytest.mark.parametrize("method, order", [("surround", "control label"), ("pairwise", "control label label control")])
def test_linear_drift_cancels(method, order):
    rows, acquisition = series(order.split() * 8)
    differences = subtract(rows + 0.3 * np.arange(rows.shape[1]), acquisition, method).values[0]
    assert differences[2:-2].mean() == approx(1)


def test_sinc_follows_a_wave_that_surround_does_not():
    rows, acquisition = series(["control", "label"] * 40)
    rows = rows + 5 * np.sin(0.5 * np.arange(80))
    sinc, surround = (np.abs(subtract(rows, acquisition, m).values[0, 14:-14] - 1).max() for m in ("sinc", "surround"))
    assert sinc < 0.05 and surround > 0.5


@pytest.mark.parametrize("method", METHODS)
def test_delays_are_never_subtracted_from_each_other(method):
    delays = (1.0, 1.0, 2.0, 2.0) * 3
    rows, acquisition = series(["control", "label"] * 6, delays)
    found = subtract(rows * delays, acquisition, method)
    assert found.values[0] == approx(found.groups + 1.0)


def test_all_controls_first_leaves_no_volume_unused():
    rows, acquisition = series(["control"] * 3 + ["label"] * 3)
    assert subtract(rows + [3, 0, 0, 0, 0, 0], acquisition, "adjacent").values[0] == approx([4, 1, 1])


def test_stored_differences_pass_through():
    acquisition = series(["deltam"] * 2)[1]
    assert subtract(np.array([[2.0, 5.0]]), acquisition, "surround").values[0] == approx([2, 5])


def test_noise_is_the_sample_standard_deviation_and_needs_repeats():
    rows, acquisition = series(["control", "label"] * 3)
    assert difference_noise(subtract(rows + [0, 0, 2, 0, 4, 0], acquisition)) == approx([2])
    assert difference_noise(subtract(*series(["control", "label"]))) is None


def test_surplus_repeats_share_a_pass():
    assert cycles(np.array([0, 1, 1, 0, 1, 1])).tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("dtype", [np.int16, np.uint16])
def test_whole_numbers_are_neither_rounded_nor_wrapped(dtype):
    rows, acquisition = np.array([[100, 99, 100, 102]], dtype=dtype), series(["control", "label"] * 2)[1]
    assert subtract(rows, acquisition).values[0] == approx([1, -2])
    assert subtract(rows, acquisition, "surround").values[0] == approx([1, 1, -0.5, -2])


def test_a_stored_difference_beside_its_pair_does_not_count_as_zero():
    acquisition = series(["control", "label", "deltam"])[1]
    assert subtract(np.array([[100.0, 99, 1]]), acquisition).values.tolist() == [[1]]


def test_a_series_that_the_acquisition_does_not_describe_is_refused():
    rows, acquisition = series(["control", "label"] * 2)
    with pytest.raises(InputError, match=r"\(1, 5\), where \(voxels, 4\)"):
        subtract(np.c_[1000, rows], acquisition)
    with pytest.raises(InputError, match="pairwise, adjacent"):
        subtract(rows, acquisition, "simple")
    with pytest.raises(InputError, match="no pairs"):
        subtract(rows, acquisition, keep=np.zeros(2, dtype=bool))
