"""Effects, t and permutation p values, against scipy and against plain least squares with a dummy for each person."""

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage, stats

from aslflow.methods.statistics import inference
from aslflow.methods.statistics.clusters import VoxelGraph
from aslflow.methods.statistics.design import group_design
from aslflow.methods.statistics.hypothesis import hypothesis_of
from aslflow.methods.statistics.summaries import Change, Moments, smooth_present

PAIRS = np.repeat(np.arange(8), 2)


def run(rows, formula, contrast, table, subjects=None, permutations=100, **options):
    design = group_design(formula, table, range(len(rows)) if subjects is None else subjects)
    return inference.permutation_test(rows, hypothesis_of(design, design.weights(contrast)), permutations, **options)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def least_squares(values, *columns):
    """The first column's coefficient, t and degrees of freedom."""
    matrix = np.column_stack(columns).astype(float)
    coefficients, squares, rank, _ = np.linalg.lstsq(matrix, values, rcond=None)
    freedom = len(matrix) - rank
    error = np.sqrt(squares[0] / freedom * np.linalg.inv(matrix.T @ matrix)[0, 0])
    return approx((coefficients[0], coefficients[0] / error, freedom))


def first(found, voxel=0):
    return found.effect[voxel], found.t[voxel], found.freedom[voxel]


def test_a_voxel_is_tested_on_the_subjects_that_have_it_however_it_is_batched(monkeypatch):
    rows, table = noise(14, 50) + np.arange(14)[:, None] % 2, {"group": ["a", "b"] * 7}
    rows[0, 3], rows[:6, 4], rows[:, 5] = np.nan, np.nan, 7
    found, expected = run(rows, "group", "b - a", table), stats.ttest_ind(rows[1::2, 3], rows[2::2, 3])
    assert (found.t[3], found.p[3], found.people[3]) == approx((expected.statistic, expected.pvalue, 13))
    assert found.z[3] == approx(stats.norm.isf(expected.pvalue / 2))
    assert found.effect[3] + found.margin[3] == approx(expected.confidence_interval().high)
    assert not found.tested[4:6].any() and found.z[4] == 0 and found.p_fwe[4] == 1
    monkeypatch.setattr(inference, "_BATCH_VALUES", 400)
    assert run(rows, "group", "b - a", table).p_fwe == approx(found.p_fwe)


def test_covariates_in_any_unit():
    rows, group, volume = noise(12, 2), np.arange(12) % 3 == 0, 1.4e6 + 1e5 * noise(13)[1:]
    rows[4, 1] = np.nan
    table = {"group": np.where(group, "b", "a").tolist(), "volume": volume.tolist()}
    square, kept = ((volume - volume.mean()) / 1e5) ** 2, np.arange(12) != 4
    others = np.column_stack([volume / 1e5, square, np.ones(12)])
    found = run(rows, "group + volume + volume**2", "group", table)
    assert first(found) == least_squares(rows[:, 0], group, others)
    assert first(found, 1) == least_squares(rows[kept, 1], group[kept], others[kept])


def test_paired_and_interaction_tests_are_those_of_the_changes():
    rows = noise(16, 2) + 20 * noise(8, 1)[PAIRS]
    rows[0, 1] = np.nan
    table, changes = {"session": ["a", "b"] * 8, "group": ["x"] * 6 + ["y"] * 10}, rows[1::2] - rows[::2]
    paired = run(rows, "session", "b - a", table, PAIRS)
    assert paired.effect == approx(np.nanmean(changes, axis=0))
    assert paired.t == approx(np.array(stats.ttest_rel(rows[1::2], rows[::2], nan_policy="omit").statistic))
    interaction = run(rows, "group*session", "group:session", table, PAIRS)
    assert interaction.t == approx(np.array(stats.ttest_ind(changes[3:], changes[:3], nan_policy="omit").statistic))
    means = rows[:, 0].reshape(8, 2).mean(axis=1)
    assert run(rows, "group*session", "y - x", table, PAIRS).t[0] == approx(stats.ttest_ind(means[3:], means[:3])[0])


def test_missing_visits_give_the_regression_with_an_intercept_for_each_person():
    people = np.repeat(np.arange(9), [3, 2, 3, 1, 3, 3, 2, 3, 3])
    years, patient = np.abs(noise(24)[1:]) * 3, people % 2
    rows, dummies = noise(23, 3)[:, 2:] + 9 * patient[:, None], np.eye(9)[people]
    table = {"years": years.tolist(), "group": np.array(["a", "b"])[patient].tolist()}
    assert first(run(rows, "years", "years", table, people)) == least_squares(rows[:, 0], years, dummies)
    found = run(rows, "group*years", "group:years", table, people)
    assert first(found) == least_squares(rows[:, 0], patient * years, years, dummies)
    means = (dummies / dummies.sum(axis=0)).T
    expected = least_squares(means @ rows[:, 0], means @ patient, means @ years, np.ones(9))
    assert first(run(rows, "group + years", "group", table, people)) == expected


@pytest.mark.parametrize("sizes", [(3, 3), (7, 2)])
def test_few_subjects_get_the_exact_permutation_p(sizes):
    values = np.exp(noise(sum(sizes))) + np.repeat([0, 50], sizes)
    table = {"group": np.repeat(["a", "b"], sizes).tolist()}
    found = run(values[:, None].astype(np.float32), "group", "group", table)
    samples = (values[: sizes[0]], values[sizes[0] :])
    exact = stats.permutation_test(samples, lambda a, b: abs(a.mean() - b.mean()), alternative="greater")
    assert found.p_fwe[0] == approx(exact.pvalue) == found.smallest_p == {(3, 3): 2 / 20, (7, 2): 1 / 36}[sizes]


def test_pairs_and_one_sample_tests_get_the_exact_p_of_sign_flips():
    rows = noise(16, 1) + np.arange(16)[:, None] % 2
    changes = rows[1::2] - rows[::2]
    exact = stats.permutation_test((changes[:, 0],), np.mean, permutation_type="samples").pvalue
    assert run(rows, "session", "session", {"session": ["a", "b"] * 8}, PAIRS, 300).p_fwe[0] == approx(exact)
    assert run(changes, "1", "intercept", {}, permutations=300).p_fwe[0] == approx(exact)


def test_cluster_scores_are_those_of_labelling_each_height():
    mask = noise(7, 8, 6) > -1
    z = 9 * ndimage.gaussian_filter(noise(2, 7, 8, 6), (0, 0.8, 0.8, 0.8)) * mask
    tfce, mass = np.zeros((2, *z.shape))
    for number, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
        for height in np.arange(0.1, np.abs(z).max(), 0.1):
            labels = ndimage.label(sign * z[number] >= height)[0]
            tfce[number] += (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * height**2 * 0.1
        labels = ndimage.label(sign * z[number] > 3.1)[0]
        mass[number] += (labels > 0) * np.bincount(labels.ravel(), np.abs(z[number]).ravel() - 3.1)[labels]
    graph = VoxelGraph(mask)
    assert mass.max() > 2 and graph.cluster_mass(z[:, mask]) == approx(mass[:, mask])
    assert graph.tfce(z[:, mask]) == approx(tfce[:, mask])
    assert not graph.tfce(0 * z[:, mask]).any() and not graph.cluster_mass(0 * z[:, mask]).any()


@pytest.mark.parametrize("kind", ["cluster", "tfce"])
def test_a_wide_weak_effect_needs_its_extent(kind):
    mask, effect = np.ones((8, 8, 6), dtype=bool), np.zeros((8, 8, 6))
    effect[:4, :4, :4] = 1
    rows = noise(14, mask.size) + effect.ravel()
    voxel, wide = (run(rows, "1", "intercept", {}, inference=k, mask=mask).p_fwe < 0.05 for k in ("voxel", kind))
    assert wide.sum() > 2 * voxel.sum() and effect.ravel()[wide].mean() > 0.95


def test_moments_and_changes_by_hand():
    moments = Moments(3)
    for row in ([1, 5, np.nan], [3, np.nan, np.nan]):
        moments.add(np.array(row))
    assert np.array([moments.mean, moments.sd]) == approx(
        np.array([[2, 5, np.nan], [2**0.5, np.nan, np.nan]]), nan_ok=True
    )
    rows = np.array([[50.0, 40, 1], [60, 30, 3], [70, 30, 5]])
    change = Change.of(rows, ["rest", "low", "high"], {"rest": -2, "low": 1, "high": 1})
    assert change.absolute.tolist() == [15, -10, 3] and change.percent() == approx([30, -25, np.nan], nan_ok=True)
    assert Change.of(rows[:2], ["rest", "low"], {"rest": -1, "high": 1}) is None


def test_smoothing_lets_nothing_in_from_outside_the_field_of_view():
    mask, rows = np.ones((21, 5, 5), dtype=bool), np.full((2, 21, 5, 5), 60.0)
    rows[0, :8], rows[1, 10] = np.nan, 61
    smooth_present(rows.reshape(2, -1), mask, np.full(3, 2.0))
    assert np.isnan(rows[0, :8]).all() and rows[0, 8:] == approx(60, rel=1e-5)
    assert rows[1, 10] - 60 == approx(stats.norm.pdf(0, scale=2), rel=1e-3)
