import numpy as np
import pytest
from pytest import approx

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.subtraction.denoising import find_outliers
from aslflow.methods.subtraction.schemes import subtract

METHODS = ["pairwise", "adjacent", "surround", "sinc"]


def series(types, delays=None):
    count = len(types)
    acquisition = Acquisition(
        labeling="PCASL", volume_types=tuple(types), delays=delays or (1.0,) * count, durations=(1.0,) * count
    )
    return 100 - 1.0 * acquisition.is_type("label")[None], acquisition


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


def test_outliers_are_found_within_their_delay_and_never_empty_it():
    rows, acquisition = series(["control", "label"] * 9, (1.0,) * 16 + (2.0,) * 2)
    noise = np.random.default_rng(0).normal(size=(500, 18))
    noise[:, [4, 16]] *= 10
    assert np.flatnonzero(find_outliers(subtract(rows + noise, acquisition))).tolist() == [2]


def test_score_drops_the_pairs_whose_shared_artefact_shapes_the_mean():
    random = np.random.default_rng(1)
    rows, acquisition = series(["control", "label"] * 12)
    rows = rows + random.normal(size=(4000, 24))
    rows[:, [6, 10, 14]] += random.normal(0, 1.1, (4000, 1))
    pairwise = subtract(rows, acquisition)
    assert not find_outliers(pairwise).any()
    assert set(np.flatnonzero(find_outliers(pairwise, np.ones(4000)))) in ({3, 5}, {3, 7}, {5, 7}, {3, 5, 7})
