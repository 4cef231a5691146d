import numpy as np
from pytest import approx

from aslflow.methods.subtraction.denoising import harmless_nuisance, regress_motion
from aslflow.methods.subtraction.outliers import find_outliers, without_task
from aslflow.methods.subtraction.schemes import subtract
from tests.methods.subtraction.series import series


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


def test_activation_is_no_outlier():
    rows, acquisition = series(["control", "label"] * 12)
    task = np.arange(12) >= 9
    rows = rows + np.random.default_rng(2).normal(0, 0.1, (300, 24))
    rows[:, ::2] += task
    pairwise = subtract(rows, acquisition)
    assert find_outliers(pairwise).tolist() == task.tolist()
    assert not find_outliers(without_task(pairwise, 1.0 * task[:, None])).any()


def test_what_follows_the_motion_is_removed_and_the_label_stays():
    rows, acquisition = series(["control", "label"] * 20)
    motion = np.zeros((40, 6))
    motion[:, 0] = np.random.default_rng(3).normal(0, 0.5, 40)
    used = np.ones(40, dtype=bool)
    cleaned, count = regress_motion(rows + 8 * motion[:, 0], acquisition, used, motion, 3.5)
    assert count == 1
    assert subtract(cleaned, acquisition).values == approx(np.ones((1, 20)))
    assert regress_motion(rows, acquisition, used, motion / 100, 3.5)[1] == 0


def test_a_regressor_that_mimics_the_label_is_refused():
    label = np.tile([0.5, -0.5], 20)
    slope = np.linspace(-1, 1, 40)
    design = np.column_stack([label, np.ones(40)])
    chosen = harmless_nuisance(design, np.array([True, False]), np.column_stack([label + 0.1 * slope, slope]))
    assert approx(slope[None] / np.linalg.norm(slope)) == chosen.T
