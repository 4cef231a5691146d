"""Tables, maps and inference over subjects."""

import json
import shutil

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage, stats

from aslflow import InputError
from aslflow.anatomy.template import AFFINE, load_template
from aslflow.methods.statistics import inference
from aslflow.methods.statistics.design import group_design
from aslflow.simulate import experiments
from tests.support import PLAIN_CBF, ROOT, TEMPLATE, load, plain_run, save, table
from tests.test_anatomy import LEFT, POSITIONS, RIGHT


def test_a_regional_deficit_is_found_where_it_is(aslflow, dataset, measured):
    experiments.cohort(dataset)
    # Two heads go by their T1w; each further one costs as much as all the others.
    for folder in sorted(dataset.root.glob("sub-*/anat"))[2:]:
        shutil.rmtree(folder)
    aslflow(dataset.root, "--output-spaces", TEMPLATE[6:])
    found = aslflow(
        dataset.root,
        "--group-formula",
        "group + age",
        "--group-contrast",
        "loss=patient-control",
        level="group",
    )
    logp, z = (
        load(found.root / f"group/{TEMPLATE}_contrast-loss_stat-{kind}_statmap.nii.gz") for kind in ("logp", "z")
    )
    significant = logp > -np.log10(0.05)
    at_deficit = np.linalg.norm(POSITIONS - experiments.DEFICIT[0], axis=3) < experiments.DEFICIT[1] + 4
    assert measured("significant in its core (%)", 100 * significant[LEFT].mean()) > 20 and z[LEFT].max() < 0
    assert measured("significant voxels at it (%)", 100 * at_deficit[significant].mean()) > 95


@pytest.mark.parametrize("formula, name", [("group + age", "group"), ("1", "intercept")])
def test_cohorts_without_an_effect_seldom_show_one(measured, formula, name):
    random, hits = np.random.default_rng(0), 0
    for seed in range(200):
        design = group_design(formula, {"group": ["a", "b"] * 6, "age": random.normal(60, 9, 12).tolist()}, 12)
        maps = ndimage.gaussian_filter1d(random.normal(size=(12, 300)), 2, axis=1) + (50 if name == "group" else 0)
        maps[:2, :80] = np.nan
        hits += (
            inference.permutation_test(maps, design.matrix, design.weights(name), 199, seed).logp.max()
            > inference.SIGNIFICANT
        )
    assert 0 < measured("cohorts (%)", hits / 2) <= 8


def test_statistics_use_the_subjects_that_a_voxel_has_however_it_is_batched(monkeypatch):
    maps = np.random.default_rng(1).normal(size=(14, 50)) + np.arange(14)[:, None] % 2
    maps[0, 3], maps[:6, 4] = np.nan, np.nan
    design = group_design("group", {"group": ["a", "b"] * 7}, 14)
    found = inference.permutation_test(maps, design.matrix, design.weights("b - a"), 200)
    expected = stats.ttest_ind(maps[1::2, 3], maps[2::2, 3])
    assert (found.effect[3], found.z[3]) == approx(
        (maps[1::2, 3].mean() - maps[2::2, 3].mean(), stats.norm.isf(expected.pvalue / 2))
    )
    assert found.z[4] == found.logp[4] == 0
    monkeypatch.setattr(inference, "_CHUNK", 100)
    assert inference.permutation_test(maps, design.matrix, design.weights("b - a"), 200).logp == approx(found.logp)


def test_formulas_and_contrasts():
    design = group_design(
        "~ C(site) + sex*age",
        {"site": [1.0, 2.0, 3.0] * 4, "sex": ["f", "m"] * 6, "age": list(np.arange(12.0) ** 2)},
        12,
    )
    assert design.names == ["intercept", "site[2]", "site[3]", "sex[m]", "age", "sex[m]:age"]
    assert design.weights("(site[2] + site[3])/2 - site[1]").tolist() == [0, 0.5, 0.5, 0, 0, 0]
    assert design.weights("f - m").tolist() == [0, 0, 0, -1, 0, 0]
    for text in ("age*age", "age + 1", "f", "print(age)", "age/0", "age**2"):
        with pytest.raises(InputError):
            design.weights(text)


@pytest.fixture
def study(tmp_path):
    """Derivatives of eight people, written by hand: CBF is 50 + the number, and a task raises it on the left."""
    bids, brain, random = tmp_path / "bids", load_template().mask, np.random.default_rng(0)
    bids.mkdir()
    rows = [f"sub-{number}\t{'ab'[number % 2]}\t{'n/a' if number == 2 else 20 + number**2}" for number in range(1, 8)]
    (bids / "participants.tsv").write_text("\n".join(["participant_id\tgroup\tage", *rows]))
    for number, run in [(1, 1), (1, 2), (1, 3), *((number, 1) for number in range(2, 9))]:
        stem, seen = (
            tmp_path / f"out/sub-{number}/perf/sub-{number}_task-tap_run-{run}",
            brain & ~(RIGHT & (number == 8)),
        )
        maps = {
            "cbf": 50 + number,
            "contrast-tap_desc-perfusion_stat-effect_statmap": 40 * LEFT + random.normal(0, 1, brain.shape),
        }
        for name, volume in (maps | {"desc-brain_mask": 1}).items():
            save(f"{stem}_{TEMPLATE}_{name}.nii.gz", volume * seen, AFFINE)
            stem.with_name(f"{stem.name}_{TEMPLATE}_{name}.json").write_text('{"Units": "mL/100g/min"}')
        stem.with_name(f"{stem.name}_desc-qualitycontrol_cbf.tsv").write_text(
            f"mean_gm_cbf\tflags\n{50 + number}\tn/a\n"
        )
    return bids


def test_runs_are_not_people_and_missing_is_not_zero(aslflow, study):
    folder = aslflow(study, "--n-permutations", 200, level="group").root / "group"
    (row,) = table(folder / "desc-summary_cbf.tsv")
    assert (row["n"], float(row["mean"]), float(row["sd"])) == ("8", approx(54.5), approx(6**0.5, abs=1e-4))
    assert len(table(folder / "desc-qualitycontrol_cbf.tsv")) == 10
    mean, brain = load(folder / f"{TEMPLATE}_stat-mean_cbf.nii.gz"), load_template().mask
    assert (mean[LEFT & brain].mean(), mean[RIGHT & brain].mean()) == approx((54.5, 54))
    significant = load(folder / f"{TEMPLATE}_contrast-tap_stat-logp_statmap.nii.gz") > inference.SIGNIFICANT
    assert significant[LEFT & brain].mean() > 0.9 and significant[~LEFT].sum() < 3


def test_who_cannot_be_in_the_model_is_told(aslflow, study):
    found = aslflow(study, "--group-formula", "Age", "--n-permutations", 100, level="group")
    assert (
        "sub-2 is left out: its Age is n/a" in found.said
        and "sub-8 is left out: it is missing from participants.tsv" in found.said
    )
    assert (
        len(json.loads((found.root / f"group/{TEMPLATE}_contrast-Age_stat-z_statmap.json").read_text())["Participants"])
        == 6
    )


@pytest.mark.parametrize(
    "options, status, words",
    [
        (("--group-formula", "height"), 2, "'height', which is unknown"),
        (("--group-formula", "print('run')"), 2, "which is unknown"),
        (("--group-contrast", "a-b"), 2, "needs --group-formula"),
        (
            ("--group-formula", "group", "--group-contrast", "a-c", "--participant-label", 1, 2, 3, 4),
            1,
            "'c', which is unknown",
        ),
        (("--group-formula", "group + age", "--participant-label", 1, 3, 4), 1, "too few subjects"),
    ],
)
def test_a_model_that_cannot_be_fitted_gets_a_message(aslflow, study, options, status, words):
    assert words in aslflow(study, *options, "--n-permutations", 100, level="group", status=status).said


def test_tables_need_no_template_and_warn_of_differences(aslflow, tmp_path):
    for name, keys in {"sub-01": {}, "sub-02": {"LabelingDuration": 1.5}, "sub-03": {"M0Type": None}}.items():
        plain_run(tmp_path / "bids", name, **keys)
    assert "participant level first" in aslflow(tmp_path / "bids", level="group", status=2).said
    aslflow(tmp_path / "bids", status=1)
    found = aslflow(tmp_path / "bids", level="group")
    assert "differ in LabelingDuration" in found.said and "sub-03 is left out: failed" in found.said
    assert float(table(found.root / "group/desc-qualitycontrol_cbf.tsv")[0]["mean_brain_cbf"]) == approx(
        PLAIN_CBF, rel=3e-3
    )


def test_derivatives_of_format_1_open_whole(aslflow, tmp_path):
    """The files were written by the first release. Never remake them: add a folder for each later format."""
    shutil.copytree(ROOT / "tests/data/format-1", tmp_path / "out")
    (tmp_path / "bids").mkdir()
    folder = aslflow(tmp_path / "bids", level="group").root / "group"
    (own,), (row,) = (
        table(next(tmp_path.glob("out/sub-01/perf/*qualitycontrol_cbf.tsv"))),
        table(folder / "desc-qualitycontrol_cbf.tsv"),
    )
    assert own.items() <= row.items()
    assert (
        table(folder / "atlas-Sides_cbf.tsv")[0]["mean_cbf"]
        == table(next(tmp_path.glob("out/sub-01/perf/*atlas*.tsv")))[0]["mean_cbf"]
    )
    mean, own_map = (
        load(next(tmp_path.glob(f"out/{pattern}_cbf.nii.gz")))
        for pattern in ("group/*mean", f"sub-01/perf/*{TEMPLATE}")
    )
    assert own_map.max() > 40 and np.array_equal(mean, own_map * load_template().mask)
    assert [row["name"] for row in table(folder / "desc-leftout_participants.tsv")] == ["sub-02"]
