"""The group level's command: who counts, and what is said of them."""

import json
import shutil

import numpy as np
import pytest
from pytest import approx

from aslflow.anatomy.template import load_template
from aslflow.bids.inputs.participants import Participants
from aslflow.simulate import experiments
from tests.group.null_cohorts import false_findings
from tests.group.study import BRAIN, LABELS, NAMES, SIGNIFICANT, SPACE
from tests.support import PLAIN_CBF, ROOT, TEMPLATE, load, plain_run, table
from tests.test_anatomy import LEFT, POSITIONS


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
    significant = logp > SIGNIFICANT
    at_deficit = np.linalg.norm(POSITIONS - experiments.DEFICIT[0], axis=3) < experiments.DEFICIT[1] + 4
    assert measured("significant in its core (%)", 100 * significant[LEFT].mean()) > 20 and z[LEFT].max() < 0
    assert measured("significant voxels at it (%)", 100 * at_deficit[significant].mean()) > 95


@pytest.mark.parametrize("design", ["18 against 3", "20 against 5"])
def test_skewed_cohorts_of_unequal_groups_seldom_show_an_effect(measured, design):
    assert 1 < measured("cohorts (%)", false_findings(design, "voxel", 400)) <= 8


def test_three_against_three_cannot_be_significant(study, group):
    study.participants(group="aaabbb")
    for number in range(1, 7):
        study.run(f"sub-{number}", 50 + 30 * (number > 3) + study.noise())
    assert "its corrected p is at least 0.1" in group("--group-formula", "group").said
    assert study.statmap("group", "logp").max() == approx(1)


def test_runs_are_not_people_and_missing_is_not_zero(study, group):
    for number, run in [(1, 1), (1, 2), (1, 3), *((number, 1) for number in range(2, 9))]:
        effect = {"contrast-tap_desc-perfusion_stat-effect_statmap": 40 * (LABELS == 1) + study.noise()}
        study.run(
            f"sub-{number}_task-tap_run-{run}", 50 + number, seen=BRAIN & ((number < 8) | (LABELS < 3)), maps=effect
        )
    folder = group().root / "group"
    row = table(folder / "desc-summary_cbf.tsv")[0]
    assert (row["n"], float(row["mean"]), float(row["sd"])) == ("8", approx(54.5), approx(6**0.5, abs=1e-4))
    assert len(study.included()) == 10
    mean = load(folder / f"{SPACE}_stat-mean_cbf.nii.gz")
    assert (mean[LABELS == 1].mean(), mean[LABELS == 3].mean()) == approx((54.5, 54))
    significant = study.statmap("tap", "logp") > SIGNIFICANT
    assert significant[LABELS == 1].mean() > 0.9 and significant[LABELS != 1].sum() < 3


def test_who_cannot_be_in_the_model_is_told(study, group):
    study.participants(age=[30, "n/a", 41, 52, 60, "89+", 75])
    for number, age in enumerate([30, 0, 41, 52, 60, 89, 75, 0], 1):
        study.run(f"sub-{number}", 90 - 0.5 * age + study.noise(0.01))
    said = group("--group-formula", "Age").said
    assert "sub-2 is left out: its Age is n/a" in said and "sub-8 is left out: it is missing from participants" in said
    assert "89+ is taken as 89" in said and len(study.sidecar("Age")["Participants"]) == 6
    assert study.statmap("Age", "effect")[BRAIN] == approx(-0.5, abs=2e-3)


@pytest.mark.parametrize(
    "options, status, words",
    [
        (("--group-formula", "height"), 2, "'height', which is unknown"),
        (("--group-formula", "print('run')"), 2, "which is unknown"),
        (("--group-contrast", "a-b"), 2, "needs --group-formula"),
        (("--group-formula", "group", "--group-contrast", "x=a-b", "X=b-a"), 2, "two contrasts are named"),
        (("--group-formula", "group", "--group-contrast", "a-c"), 1, "'c', which is unknown"),
        (("--group-formula", "group + age", "--participant-label", 1, 3, 4), 1, "too few subjects"),
        (("--group-formula", "group + site"), 1, "group[b] and site[y] coincide"),
        (("--group-formula", "group + site", "--check-only"), 2, "group[b] and site[y] coincide"),
    ],
)
def test_a_model_that_cannot_be_fitted_gets_a_message(study, group, options, status, words):
    study.participants(group="ababab", site="xyxyxy", age=[20, 30, 25, 61, 44, 50])
    for number in range(1, 7):
        study.run(f"sub-{number}")
    assert words in group(*options, status=status).said


def test_levels_that_differ_in_a_sign_each_get_their_test(study, group):
    study.participants(apoe=["e3", "e4+", "e4-"] * 3)
    for number in range(9):
        study.run(f"sub-{number + 1}", (50, 40, 57)[number % 3] + study.noise())
    group("--group-formula", "apoe")
    effects = {name: study.statmap(name, "effect")[BRAIN].mean() for name in study.contrasts()}
    assert effects == approx({"apoee4Plus": -10, "apoee4Minus": 7}, abs=0.2)


def test_numbers_with_levels_are_groups(study, group):
    study.participants(group=[1, 2, "3.0", 1, 2, 3, 1, 2, 3])
    for number in range(9):
        study.run(f"sub-{number + 1}", (50, 40, 50)[number % 3] + study.noise())
    assert "are taken as a slope" in group("--group-formula", "group", "--check-only").said
    levels = {"1": "control", "2": {"Description": "MCI"}, "3": "dementia"}
    (study.bids / "participants.json").write_text(json.dumps({"group": {"Levels": levels}}))
    assert "contrasts: group2, group3" in group("--group-formula", "group", "--check-only").said
    group("--group-formula", "group", "--group-contrast", "loss=MCI-control")
    assert study.statmap("loss", "effect")[BRAIN].mean() == approx(-10, abs=0.2)


@pytest.mark.parametrize(
    "name, cells, levels, expected",
    [
        ("sex", ["M", "male", "F", "f", "Female", "m"], None, ["male", "male", "female", "female", "female", "male"]),
        ("sex", ["M", "F", "M"], None, ["M", "F", "M"]),
        ("sex", ["M", "male", "female"], {"M": "male", "F": "female"}, ["M", "M", "F"]),
        ("sex", [1, 2, "male", 2], {"1": "male", "2": "female"}, ["1", "2", "1", "2"]),
        ("handedness", ["R", "right", "L", "mixed"], None, ["right", "right", "left", "mixed"]),
        ("smoker", ["Y", "yes", "no", "FALSE"], None, ["yes", "yes", "no", "no"]),
        ("group", ["M", "male", "K"], None, ["M", "male", "K"]),
        ("group", ["non smoker", "non-smoker", "non smoker", "x"], None, ["non smoker"] * 3 + ["x"]),
        ("gene", ["Aa", "aa", "AA"], {"AA": "", "Aa": "", "aa": ""}, ["Aa", "aa", "AA"]),
        ("grade", ["1+", "2+", "3+"], None, ["1+", "2+", "3+"]),
        ("age", [70, 80, 60, 50, "89+", ">89", "≥ 90"], {"89+": "89 or older"}, [70, 80, 60, 50, 89, 89, 90]),
        ("age", [70, 80, 60, 999], {"999": "unknown"}, [70, 80, 60, None]),
        ("scanned", ["2020-01-01", "2024-01-01T00:00:00"], None, [0, 4]),
    ],
)
def test_what_a_column_means(study, name, cells, levels, expected):
    (study.bids / "participants.json").write_text(json.dumps({name: {"Levels": levels}}))
    participants = Participants(study.participants(**{name: cells}))
    meanings = participants.variable(name, []).values
    assert [meanings.get(participants.cell(name, str(row + 1)).text) for row in range(len(cells))] == expected


def test_a_sessions_value_comes_before_its_subjects(study):
    participants = Participants(study.participants(hct=[0.4, "45 %", "high"], age=[30, 40, 50]))
    study.table("sub-1/sub-1_sessions.tsv", ("session_id", "HCT"), ("ses-a", "0,38"), ("ses-b", "n/a"))
    assert [participants.value("hct", "1", session) for session in "abc"] == [0.38, None, None]
    assert [participants.value("hct", subject, "a") for subject in "234"] == [45, "high", None]
    assert participants.value("age", "1", "a") == 30 and participants.cell("hct", "1", "b").line == 3


def test_a_slip_in_a_level_is_pointed_out(study, group):
    study.participants(group=["control"] * 3 + ["patient"] * 3 + ["patinet"], sex=["M", "male", "F"] * 2 + ["F"])
    for number in range(1, 8):
        study.run(f"sub-{number}")
    said = group("--group-formula", "group + sex", "--check-only").said
    assert "'patinet' has only one person, sub-7; is it a slip for 'patient'?" in said
    assert "M and male are taken as one level" in said


@pytest.mark.parametrize(
    "query, expected",
    [
        ({"acquisition": "fast"}, [0, 1]),
        ({"acquisition": None}, [2]),
        ({"acquisition": "*", "run": [2, 3]}, [1]),
        ({"session": "b", "run": ["1", None]}, [2]),
    ],
)
def test_the_filter_file_selects_runs(study, group, query, expected):
    names = ["sub-1_ses-a_acq-fast_run-01", "sub-1_ses-a_acq-fast_run-02", "sub-1_ses-b"]
    for name in names:
        study.run(name)
    (study.root / "filter.json").write_text(json.dumps({"asl": query, "t1w": {}}))
    assert "that for t1w has no effect" in group("--bids-filter-file", study.root / "filter.json").said
    assert study.included() == [names[index] for index in expected]


def test_flagged_runs_are_explained_and_motion_can_be_excluded(study, group):
    doubt = {"Flag": "timing", "Cause": "the TR is <short>", "Size": "CBF may be 20% too low", "Remedy": "mend the TR"}
    study.run("sub-1", 50)
    study.run("sub-2", 60, "timing", Doubts=[doubt])
    study.run("sub-3", 100, "motion")
    assert "Runs flagged motion are included: sub-3" in group().said
    said = group("--on-motion", "exclude").said
    assert "flagged timing are included: sub-2" in said and "motion are included" not in said
    assert "--on-motion exclude" in study.left_out()["sub-3"]
    assert load(study.out / f"group/{SPACE}_stat-mean_cbf.nii.gz").max() == 55
    page = (study.out / "group.html").read_text()
    assert all(words in page for words in ("TR is &lt;short&gt;", "CBF may be 20% too low", "Remedy: mend the TR"))


def test_an_atlas_can_be_given_at_the_group_level(study, group):
    for number in (1, 2):
        study.run(f"sub-{number}", 10 * LABELS + number)
    group("--atlas", study.atlas())
    rows = table(study.out / "group/atlas-Quarters_desc-summary_cbf.tsv")
    assert {row["name"]: float(row["mean"]) for row in rows} == dict(zip(NAMES, (11.5, 21.5, 31.5, 41.5)))
    elsewhere = shutil.copy(study.atlas(), study.bids / "space-T1w_atlas-Own_dseg.nii.gz")
    assert "no run has a table for the atlas Own, or maps in T1w" in group("--atlas", elsewhere, status=1).said


def test_sessions_and_runs_that_were_never_processed_are_listed(aslflow, tmp_path):
    bids = tmp_path / "bids"
    plain_run(bids, "sub-1_ses-a_run-1")
    aslflow(bids)
    for name in ("sub-1_ses-a_run-2", "sub-1_ses-b", "sub-2_ses-a"):
        plain_run(bids, name)
    for options, expected in (
        ((), ["sub-1_ses-a_run-2", "sub-1_ses-b", "sub-2_ses-a"]),
        (("--session-label", "a"), ["sub-1_ses-a_run-2", "sub-2_ses-a"]),
    ):
        rows = table(aslflow(bids, *options, level="group").root / "group/desc-leftout_participants.tsv")
        assert [row["name"] for row in rows if "no participant-level results" in row["reason"]] == expected


def test_last_digits_and_repeats_are_no_difference_of_protocol(study, group):
    study.run("sub-1", Acquisition={"VascularCrushing": [False], "LabelingDuration": [1.4999999]})
    study.run("sub-2", Acquisition={"VascularCrushing": [False] * 2, "LabelingDuration": [1.5, 1.5]})
    assert "differ" not in group("--check-only").said.replace(str(study.root), "")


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


def test_a_warning_counts_the_values_that_it_has_no_room_for(study, group):
    for number in range(1, 9):
        study.run(f"sub-{number}", Acquisition={"LabelingDuration": [number]})
    assert "6 in sub-6; and 2 more values." in group("--check-only").said


def test_users_words_stay_words_in_the_methods(study, group):
    study.participants(place=["@home", "<b>`ward`"] * 3)
    for number in range(1, 7):
        study.run(f"sub-{number}")
    root = group("--group-formula", "place").root
    methods = (root / "group/desc-methods_group.md").read_text()
    assert "The contrast (`place[@home] − place[<b>'ward']`)" in methods
    assert "The contrast (place[@home] − " in (root / "group.html").read_text()
