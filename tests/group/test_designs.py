"""Repeated visits, regions, smoothing and scaling, through the command."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

from aslflow.simulate import cohorts
from tests.group.null_cohorts import false_findings
from tests.group.study import AFFINE, BRAIN, LABELS, SIGNIFICANT, SPACE
from tests.support import TEMPLATE, load, save, shared, table
from tests.test_anatomy import POSITIONS

PAIRED = ("--group-formula", "session", "--group-contrast", "rise=drug-placebo")


def regional_means(maps):
    return np.stack([maps[..., index == LABELS].mean(axis=-1) for index in range(1, 5)], axis=-1)


def test_a_simulated_crossover_is_found_in_voxels_and_in_schaefers_regions(aslflow, dataset, measured, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(shared("templateflow")))
    atlas = [next(shared("templateflow").glob(f"*/*Schaefer2018*.{ending}")) for ending in ("nii.gz", "tsv")]
    cohorts.crossover(dataset)
    aslflow(dataset.root, "--output-spaces", TEMPLATE[6:], "--atlas", *atlas)
    options = ("--group-formula", "treatment + session", "--group-contrast", "rise=drug-placebo", "--group-fwhm", 6)
    folder = aslflow(dataset.root, *options, level="group").root / "group"
    distance = np.linalg.norm(POSITIONS - cohorts.RESPONSE[0], axis=3)
    significant = load(folder / f"{TEMPLATE}_contrast-rise_stat-logp_statmap.nii.gz") > SIGNIFICANT
    assert measured("significant voxels", significant.sum()) > 50
    assert measured("those at it (%)", 100 * np.mean(distance[significant] < cohorts.RESPONSE[1] + 4)) > 95
    regions = [row for row in table(next(folder.glob("*_contrast-rise_stats.tsv"))) if float(row["p_fwe"]) < 0.05]
    assert measured("regions", len(regions)) >= 4 and all("_LH_" in row["name"] for row in regions)
    changes = [load(file)[distance < 15].mean() for file in folder.glob("changes/*_stat-percent_change.nii.gz")]
    assert len(changes) == 10 and measured("change in its core (%)", np.mean(changes)) == approx(20, abs=2.5)


@pytest.mark.parametrize("design", ["paired", "slope over time", "group by session", "group, over visits"])
def test_null_cohorts_with_repeated_visits_seldom_show_an_effect(measured, design):
    """`python -m benchmarks null_cohorts` does so for each design and each kind of inference."""
    assert 0 < measured("cohorts (%)", false_findings(design, "voxel", 200)) <= 8


def test_a_paired_test_and_each_persons_change(study, group):
    maps = study.crossover(regions=True)
    study.run("sub-9_ses-drug", 500, regions=True)
    assert "sessions (drug, placebo) are averaged" in group().said
    assert "are averaged" not in group(*PAIRED).said
    placebo, drug = regional_means(maps).transpose(1, 0, 2)
    expected = stats.ttest_rel(drug, placebo)
    assert study.regional("rise", "effect") == approx((drug - placebo).mean(axis=0), rel=1e-4)
    assert study.regional("rise", "t") == approx(expected.statistic, rel=1e-4)
    assert study.regional("rise", "p") == approx(expected.pvalue, rel=1e-4)
    assert study.regional("rise", "ci_low") == approx(expected.confidence_interval().low, rel=1e-4)
    assert [p < 0.05 for p in study.regional("rise", "p_fwe")] == [True, False, False, False]
    assert len(study.sidecar("rise")["Participants"]) == 8
    changes = table(study.out / "group/atlas-Quarters_contrast-rise_change.tsv")
    assert [float(row["percent_change"]) for row in changes] == approx((100 * (drug / placebo - 1)).ravel(), rel=1e-4)
    own = load(study.out / f"group/changes/sub-3_{SPACE}_contrast-rise_stat-absolute_change.nii.gz")
    assert own == approx(maps[2, 1] - maps[2, 0], abs=1e-4)


def test_sessions_tables_and_quality_columns_against_statsmodels(study, group):
    formula = pytest.importorskip("statsmodels.formula.api")
    study.participants(group="ab" * 5, age=[61, 55, 70, 48, 66, 59, 73, 52, 64, 57])
    rows = []
    for person in range(1, 11):
        years = np.cumsum(study.random.uniform(0.5, 2, 2 if person % 4 == 0 else 3)).round(2)
        study.table(f"sub-{person}/sub-{person}_sessions.tsv", ("session_id", "years"), *enumerate(years))
        for visit, time in enumerate(years):
            flow, fd = 40 + 3 * person - time * (person % 2) + study.noise(9), round(study.random.random(), 3)
            cbf = study.run(f"sub-{person}_ses-{visit}", flow, regions=True, measures={"mean_fd": fd})
            rows.append((person, "ba"[person % 2], time, fd, regional_means(cbf)[0]))
    data = dict(zip(("person", "group", "years", "fd", "y"), map(np.array, zip(*rows))))
    data["slope"] = data["years"] * (data["group"] == "b")
    expected = formula.ols("y ~ C(person) + years + slope + fd", pd.DataFrame(data)).fit()
    group("--group-formula", "group*years + mean_fd + age", "--n-permutations", 100)
    for ours, theirs in (("groupbByyears", "slope"), ("years", "years"), ("meanfd", "fd")):
        found = (study.regional(ours, "effect")[0], study.regional(ours, "t")[0])
        assert found == approx((expected.params[theirs], expected.tvalues[theirs]), rel=1e-4)
    assert study.sidecar("years")["Description"].endswith("years, where group is a")
    assert [study.sidecar(name)["WithinSubjects"] for name in ("age", "group", "meanfd")] == [False, False, True]


def test_a_square_and_a_covariate_against_statsmodels(study, group):
    formula = pytest.importorskip("statsmodels.formula.api")
    data = {"age": study.random.integers(20, 90, 12), "site": np.array(list("xyy" * 4))}
    study.participants(**data)
    maps = [
        study.run(f"sub-{n}", 70 - age**2 / 200 + study.noise(9), regions=True) for n, age in enumerate(data["age"], 1)
    ]
    expected = formula.ols(
        "y ~ site + age + I(age**2)", pd.DataFrame(data | {"y": regional_means(np.array(maps))[:, 1]})
    ).fit()
    group("--group-formula", "site + age + age**2", "--group-contrast", "bend=age**2", "site", "--n-permutations", 100)
    for ours, theirs in (("bend", "I(age ** 2)"), ("site", "site[T.y]")):
        found = (study.regional(ours, "effect")[1], study.regional(ours, "t")[1])
        assert found == approx((expected.params[theirs], expected.tvalues[theirs]), rel=1e-4)


def test_transit_time_is_tested_and_global_scaling_leaves_it_and_the_changes_alone(study, group):
    for number in range(1, 8):
        for task, gain, att in (("rest", 1.0, 1.2), ("co2", 1.4, 1.0)):
            flow = (40 + 3 * number + study.noise(0.1)) * gain
            study.run(f"sub-{number}_task-{task}", flow, maps={"att": att + study.noise(0.01)}, regions=True)
    group("--group-formula", "task", "--group-contrast", "cvr=co2-rest", "--global-scaling")
    assert study.statmap("cvr", "effect")[BRAIN] == approx(0, abs=0.3)
    assert study.regional("cvr", "effect") == approx([0] * 4, abs=0.05)
    assert study.statmap("cvr_desc-att", "effect")[BRAIN].mean() == approx(-0.2, abs=1e-3)
    rows = table(study.out / "group/contrast-cvr_desc-global_change.tsv")
    assert [float(row["percent_change"]) for row in rows] == approx([40] * 14, abs=0.1)


@pytest.mark.parametrize(
    "options", [("--group-fwhm", 25), ("--group-inference", "cluster"), ("--group-inference", "tfce")]
)
def test_a_wide_weak_effect_is_found_by_smoothing_or_by_extent(study, group, options):
    for number in range(1, 13):
        for session in ("placebo", "drug"):
            study.run(f"sub-{number}_ses-{session}", 50 + 1.4 * (LABELS == 1) * (session == "drug") + study.noise())
    for name, own in (("plain", ()), ("wide", options)):
        group(*PAIRED, *own, "--group-name", name, "--n-permutations", 100)
    found = [study.statmap("rise", "logp", f"group-{name}") > SIGNIFICANT for name in ("plain", "wide")]
    assert found[1].sum() > 2 * found[0].sum() and np.mean(LABELS[found[1]] == 1) > 0.75


def test_task_effects_are_compared_between_tasks_and_in_regions(study, group):
    for number in range(1, 8):
        for task, size in (("easy", 5), ("hard", 9)):
            effect = {
                "contrast-go_desc-perfusion_stat-effect_statmap": number + size * (LABELS == 2) + study.noise(0.1)
            }
            study.run(f"sub-{number}_task-{task}", maps=effect)
    group("--group-formula", "task", "--atlas", study.atlas())
    assert study.regional("taskIngo", "effect") == approx([0, 4, 0, 0], abs=0.03)
    rows = table(study.out / "group/task-hard_atlas-Quarters_contrast-go_stats.tsv")
    assert [float(row["effect"]) for row in rows] == approx([4, 13, 4, 4], abs=0.03)


def test_options_that_find_nothing_to_act_on_say_so(study, group):
    study.run("sub-1")
    said = group("--group-fwhm", 8, "--global-scaling", "--group-inference", "tfce").said
    assert all(
        f"{option} has no effect" in said for option in ("--group-fwhm", "--global-scaling", "--group-inference")
    )


def test_a_template_that_is_missing_names_the_command_that_fetches_it(study, group, monkeypatch):
    study.run("sub-1")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(study.root))
    assert "aslflow-fetch Coarse" in group(status=2).said and not (study.out / "group").exists()


def test_a_slope_between_two_values_is_not_called_their_difference(study, group):
    study.participants(dose=[0, 10] * 3)
    for number in range(6):
        study.run(f"sub-{number + 1}", 50 + 20 * (number % 2) + study.noise(0.01))
    group("--group-formula", "dose")
    assert study.statmap("dose", "effect")[BRAIN] == approx(20 / 10, abs=0.01)
    assert study.sidecar("dose")["Description"].endswith(": 0.1 × dose[10] − 0.1 × dose[0]")


def test_beside_a_category_the_intercept_is_called_its_reference_levels_mean(study, group):
    study.participants(arm=["control", "intercepted"] * 3)
    for number in range(6):
        study.run(f"sub-{number + 1}", 50 + 20 * (number % 2) + study.noise(0.01))
    group("--group-formula", "arm", "--group-contrast", "level=intercept", "arm")
    assert study.statmap("level", "effect")[BRAIN] == approx(50, abs=0.05)
    assert study.sidecar("level")["Description"].endswith(": the mean (where arm is control)")
    assert study.sidecar("arm")["Description"].endswith(": arm[intercepted] − arm[control]")


def test_numbers_that_the_formula_takes_as_a_category_get_their_summaries(study, group):
    study.participants(site=[1, 2] * 3)
    for number, cbf in enumerate((40, 61, 42, 63, 44, 65), 1):
        study.run(f"sub-{number}", cbf)
    rows = table(group("--group-formula", "C(site)").root / "group/desc-levels_cbf.tsv")
    assert {row["level"]: float(row["mean"]) for row in rows} == {"1": 42, "2": 63}


def test_regional_tests_never_pool_relative_with_absolute_flow(study, group):
    """Without an M0, the flow of pure grey matter is relative too, under the same name."""
    study.participants(group="aaabbbb")
    for number, flow in enumerate((70, 71, 72, 60, 61, 62, 1.3), 1):
        study.run(f"sub-{number}", maps={"desc-pvGM_cbf": flow})
        row = f"1\tNA\t{flow if flow > 2 else 'n/a'}\t{flow}"
        name = f"sub-{number}/perf/sub-{number}_atlas-Own_cbf.tsv"
        (study.out / name).write_text(f"index\tname\tmean_cbf\tmean_pvgm_cbf\n{row}\n")
    (study.out / f"sub-7/perf/sub-7_{SPACE}_desc-pvGM_cbf.json").write_text('{"Units": "relative"}')
    found = group("--group-formula", "group")
    (row,) = table(found.root / "group/atlas-Own_contrast-group_desc-pvGM_stats.tsv")
    assert (row["name"], row["n"], float(row["effect"])) == ("NA", "6", approx(61 - 71))
    assert "sub-7 is left out: it has no CBF in the regions of Own" in found.said


def test_an_atlas_on_the_grid_of_a_t1w_is_not_taken_for_the_templates(study, group):
    study.run("sub-1_ses-a")
    save(study.out / "sub-1/ses-a/anat/sub-1_ses-a_desc-preproc_T1w.nii.gz", BRAIN[1:], AFFINE)
    atlas = save(study.bids / "sub-1_atlas-Own_dseg.nii.gz", LABELS[1:], AFFINE)
    said = group("--atlas", atlas, status=1).said
    assert "or maps in T1w space" in said and "is assumed to be in" not in said


def test_regional_task_effects_come_from_the_runs_that_have_the_atlass_space(study, group):
    name = "contrast-go_desc-perfusion_stat-effect_statmap"
    for number in range(1, 8):
        study.run(f"sub-{number}_task-a", maps={name: number * LABELS})
    for file in study.out.glob(f"sub-[4-7]/perf/*{name}*"):
        file.rename(file.with_name(file.name.replace(f"{SPACE}_", "")))
    said = group("--atlas", study.atlas()).said
    assert study.regional("go", "effect") == approx([2, 4, 6, 8])
    assert "sub-4_task-a is left out: it has no go, perfusion in the regions of Quarters" in said
