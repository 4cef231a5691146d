"""Exclusions, joint fits, named analyses and mixed versions."""

import json
import shutil

import pytest

from tests.group.study import SPACE
from tests.support import ROOT, load, plain_run, table

RUNS = [
    "sub-01_ses-a_run-01",
    "sub-01_ses-a_run-02",
    "sub-01_ses-b",
    "sub-01_ses-b_acq-x",
    "sub-02_ses-a",
    "sub-03_ses-a",
]


@pytest.mark.parametrize(
    "rows, gone",
    [
        ([("participant_id", "reason"), ("sub-01", "moved")], [0, 1, 2, 3]),
        ([("Participant ID", "session_id", "reason"), (1, "b", "moved"), ("SUB-02", "n/a", "moved")], [2, 3, 4]),
        ([("participant_id", "session", "run", "reason"), ("sub-01", "ses-a", 2, "moved")], [1]),
        ([("participant_id", "acquisition", "reason"), ("01", "acq-x", "moved")], [3]),
        ([("participant_id", "reason"), ("sub-01_ses-a_run-1", "moved")], [0]),
        ([("participant_id", "session_id", "name", "reason"), ("sub-01", "ses-b", "sub-01_ses-b", "moved")], [2]),
    ],
)
def test_rows_exclude_what_they_name(study, group, rows, gone):
    for name in RUNS:
        study.run(name)
    group("--exclude", study.table("exclusions.tsv", *rows))
    assert study.left_out() == {RUNS[index]: "excluded by --exclude: moved" for index in gone}
    assert sorted(study.included()) == [name for index, name in enumerate(RUNS) if index not in gone]


def test_what_is_excluded_is_in_nothing_and_a_row_that_matches_nothing_is_told(study, group):
    for name, cbf in zip(RUNS, (50, 999, 50, 50, 999, 50)):
        study.run(name, cbf, "low_snr,motion" if name == RUNS[4] else "n/a", regions=True)
    rows = [("participant_id", "run", "sesion", "reason"), ("sub-01", 2, "", "=coughed"), ("sub-30", "", "", "")]
    said = group("--exclude", study.table("exclusions.tsv", *rows), "--exclude-flags", "low_snr", "vascular").said
    assert "Line 3 of --exclude names sub-30, which matches no" in said and "sesion is no entity" in said
    assert study.left_out()[RUNS[4]] == "excluded by --exclude-flags: it is flagged low_snr"
    assert not [file for file in study.out.glob("group/*.tsv") if "999" in file.read_text()]
    assert load(study.out / f"group/{SPACE}_stat-mean_cbf.nii.gz").max() == 50
    row = table(study.out / "group/desc-qualitycontrol_cbf.tsv")[0]
    assert [row[key] for key in ("participant_id", "session_id", "acq", "run")] == ["sub-01", "ses-a", "n/a", "01"]
    own = study.out / "group/desc-leftout_participants.tsv"
    assert "copy it under another name" in group("--exclude", own, status=2).said and own.exists()


def test_a_joint_fit_counts_in_place_of_its_members(study, group):
    members = ["sub-1_run-1", "sub-1_run-2"]
    study.run("sub-1", JointOf=members)
    for name in (*members, "sub-2_run-1"):
        study.run(name, flags="short_delay" if name == members[0] else "n/a")
    group("--exclude-flags", "short_delay")
    assert study.included() == ["sub-1", "sub-2_run-1"]
    group("--exclude", study.table("exclusions.tsv", ("participant_id", "run"), ("sub-1", 1)))
    assert study.included() == ["sub-1_run-2", "sub-2_run-1"] and "joint fit" in study.left_out()["sub-1"]


def test_named_analyses_stand_side_by_side_go_stale_alike_and_spare_the_users_files(aslflow, tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    for name in ("sub-1", "sub-2"):
        plain_run(bids, name)
    aslflow(bids)
    aslflow(bids, level="group")
    shutil.copytree(out / "group", out / "group-copy")
    (out / "group/exclusions.tsv").write_text("participant_id\nsub-2\n")
    aslflow(bids, "--group-name", "clean", "--exclude", out / "group/exclusions.tsv", level="group")
    aslflow(bids, level="group")
    assert [len(table(out / name / "desc-qualitycontrol_cbf.tsv")) for name in ("group", "group-clean")] == [2, 1]
    assert (out / "group-clean.html").exists()
    aslflow(bids, "--t1-blood", 1.7)
    assert sorted(path.name for path in out.glob("group*")) == ["group", "group-copy"]
    assert [path.name for path in out.glob("group/*")] == ["exclusions.tsv"]


def test_results_of_the_first_release_open_beside_new_ones_and_the_mix_is_told(aslflow, tmp_path):
    shutil.copytree(ROOT / "tests/data/format-1", tmp_path / "out")
    plain_run(tmp_path / "bids", "sub-03")
    (tmp_path / "bids/participants.tsv").write_text("participant_id\nsub-01\nsub-02\nsub-03\n")
    aslflow(tmp_path / "bids")
    found = aslflow(tmp_path / "bids", level="group")
    assert "different versions of aslflow, whose results can differ: 0.1.0 in sub-01; " in found.said
    assert [row["name"] for row in table(found.root / "group/desc-qualitycontrol_cbf.tsv")] == ["sub-01", "sub-03"]
    assert "different versions" in " ".join(
        json.loads((found.root / "group/desc-summary_cbf.json").read_text())["Warnings"]
    )
