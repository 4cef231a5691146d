"""What may be pooled: each session's own atlas, contrasts of the same conditions, and runs whose files are whole."""

import json
import shutil

import pytest
from pytest import approx

from tests.group.study import AFFINE, BRAIN, LABELS, SPACE
from tests.support import save, table

EFFECT = "contrast-C_desc-perfusion_stat-effect_statmap"


def quarter(study, entities, number):
    return save(study.bids / f"{entities}_atlas-Own_dseg.nii.gz", number == LABELS, AFFINE)


def own_means(study):
    return {row["run"]: float(row["mean_cbf"]) for row in table(study.out / "group/atlas-Own_cbf.tsv")}


def test_the_most_specific_atlas_serves_each_run(study, group):
    for name in ("sub-1_ses-a", "sub-1_ses-b", "sub-1_ses-c", "sub-2_ses-a"):
        study.run(name, 10 * LABELS)
    names = (SPACE, f"sub-1_{SPACE}", f"sub-1_ses-a_{SPACE}", f"sub-1_ses-b_{SPACE}")
    group("--atlas", *(quarter(study, name, number) for number, name in enumerate(names, 1)))
    assert own_means(study) == {"sub-1_ses-a": 30, "sub-1_ses-b": 40, "sub-1_ses-c": 20, "sub-2_ses-a": 10}


def test_one_sessions_atlas_in_a_template_serves_the_others_unless_there_is_a_choice(study, group):
    for name in ("sub-1_ses-a", "sub-1_ses-b", "sub-2_ses-c"):
        study.run(name, 10 * LABELS)
    names = ("sub-1_ses-a", "sub-2_ses-a", "sub-2_ses-b")
    said = group("--atlas", *(quarter(study, f"{name}_{SPACE}", number) for number, name in enumerate(names, 1))).said
    assert own_means(study) == {"sub-1_ses-a": 10, "sub-1_ses-b": 10}
    assert "is assumed to hold for other sessions" in said and "no means for" in study.left_out()["sub-2_ses-c"]


@pytest.mark.parametrize("entities", ["sub-1_ses-a_space-T1w", "sub-1_ses-a", "sub-1_ses-a_space-orig"])
def test_an_atlas_on_a_t1w_serves_the_runs_that_used_that_t1w(study, group, entities):
    for session, t1w in ("aa", "ba", "cc"):
        study.run(f"sub-1_ses-{session}", 10 * LABELS, Sources=[f"bids:raw:sub-1/anat/sub-1_ses-{t1w}_T1w.nii.gz"])
        save(study.out / f"sub-1/ses-{t1w}/anat/sub-1_ses-{t1w}_desc-preproc_T1w.nii.gz", BRAIN, AFFINE)
    for file in list(study.out.rglob(f"*{SPACE}*")):
        shutil.move(file, file.with_name(file.name.replace(SPACE, "space-T1w")))
    group("--atlas", quarter(study, entities, 2))
    assert own_means(study) == {"sub-1_ses-a": 20, "sub-1_ses-b": 20}


def test_an_atlas_that_is_for_no_run_says_so(study, group):
    study.run("sub-1_ses-b")
    said = group("--atlas", quarter(study, "sub-1_ses-a_space-asl", 1), status=1).said
    assert "the atlas Own is for none of the runs" in said


def task_run(study, name, effect, weights, baseline=None):
    notes = [f"the conditions fill the scan: {baseline!r} is taken as the baseline"] if baseline else []
    study.run(name, maps={EFFECT: effect * BRAIN}, Contrasts={"C": weights}, Assumptions=notes)


@pytest.mark.parametrize(
    "weights, baseline, words",
    [
        ({"A": 0, "C": 1, "B": -1}, "B", "C − B"),
        ({"A": 0, "B": 0, "C": 1}, None, "C"),
        # As release 0.1.0 wrote it, without the baseline's weight.
        ({"A": 0, "C": 1}, "B", "C − B"),
    ],
)
def test_contrasts_of_one_name_and_other_conditions_are_not_pooled(study, group, weights, baseline, words):
    for number in (1, 2, 3):
        task_run(study, f"sub-{number}_task-t", number, {"B": 0, "C": 1, "A": -1}, "A")
    task_run(study, "sub-4_task-t", 4, {"B": 0, "C": 1}, "A")
    # People are counted, and not their runs.
    for run in range(5):
        task_run(study, f"sub-5_task-t_run-{run}", 100, weights, baseline)
    said = group("--atlas", study.atlas()).said
    assert study.statmap("C", "effect")[BRAIN] == approx(2.5) and study.regional("C", "effect") == approx([2.5] * 4)
    assert f"its contrast C is {words}, and not C − A" in study.left_out()["sub-5_task-t_run-0"]
    assert "--contrast" in said and len(study.left_out()) == 5


def test_rest_by_any_name_is_one_baseline(study, group):
    for number, baseline in enumerate((None, "rest", "Fixation", None), 1):
        task_run(study, f"sub-{number}_task-t", number, {"C": 1} | ({"D": 0} if number > 3 else {}), baseline)
    group()
    assert study.statmap("C", "effect")[BRAIN] == approx(2.5) and not study.left_out()


def test_tasks_may_have_their_own_baselines_and_comparing_them_is_told(study, group):
    for number in (1, 2, 3, 4):
        task_run(study, f"sub-{number}_task-x", number, {"C": 1, "A": -1}, "A")
        task_run(study, f"sub-{number}_task-y", 3 * number, {"C": 1, "B": -1}, "B")
    assert "C − A" not in group().said and not study.left_out()
    assert "C − A in x; C − B in y" in group("--group-formula", "task").said
    assert study.statmap("taskInC", "effect")[BRAIN] == approx(5)


@pytest.mark.parametrize("content", ['{"JointOf": ["sub-1_r', "", "[]", None])
def test_a_joint_fit_with_a_damaged_json_does_not_count_beside_its_members(study, group, content):
    study.run("sub-1", 80, JointOf=["sub-1_run-1", "sub-1_run-2"])
    for name in ("sub-1_run-1", "sub-1_run-2"):
        study.run(name, 50)
    file = study.out / "sub-1/perf/sub-1_desc-qualitycontrol_cbf.json"
    file.unlink() if content is None else file.write_text(content)
    group()
    assert float(table(study.out / "group/desc-participants_cbf.tsv")[0]["mean_gm_cbf"]) == 50
    assert file.name in study.left_out()["sub-1"] and "repeat the participant level" in study.left_out()["sub-1"]


def test_a_run_with_a_damaged_log_cannot_be_known_to_be_current(study, group):
    for name in ("sub-1", "sub-2"):
        study.run(name)
    log = study.out / "sub-2/log/sub-2_asl.json"
    log.parent.mkdir()
    log.write_text(json.dumps({"Name": "sub-2", "Status": "writing"})[:-5])
    group()
    assert study.included() == ["sub-1"] and "sub-2_asl.json is damaged" in study.left_out()["sub-2"]
