"""Which of an atlas's images serves a run, and in which space: the same at both levels."""

import numpy as np
import pytest
from pytest import approx

from aslflow import InputError, Settings
from aslflow.bids import find_runs
from aslflow.bids.inputs.atlas import find_atlases
from aslflow.interfaces.spaces import ResampleMaps
from aslflow.record import Record
from aslflow.workflows import init_asl_wf
from tests.support import AFFINE, PLAIN_CBF, ball, plain_run, save, table

SHAPE = (4, 4, 4)
# Flow is 10 in the first plane, 20 in the second, and so on.
PLANES = np.indices(SHAPE)[0] + 1


def plane(folder, entities, number, padding=0):
    """An atlas whose one region is a plane; padded, it is on no image's grid."""
    return save(folder / f"{entities}_atlas-Own_dseg.nii.gz", np.pad(number == PLANES, (0, padding)))


def resampled(folder, atlases, **inputs):
    """The region's mean, or None without a table, and the record. The T1w has a larger grid in the same place."""
    record = Record()
    record.add_file("cbf", str(save(folder / "cbf.nii", 10 * PLANES)), "mL/100g/min", "CBF")
    step = ResampleMaps(
        record=record.as_dict(),
        mask_file=str(save(folder / "mask.nii", np.ones(SHAPE))),
        anatomy={"t1w": str(save(folder / "t1w.nii", np.ones((5, 5, 5))))},
        to_t1w=np.eye(4).tolist(),
        atlases=[str(atlas) for atlas in atlases],
        subject="1",
        **inputs,
    )
    record = Record.from_dict(step.run(cwd=folder).outputs.record)
    file = record.path("atlas-Own_cbf")
    return file and float(table(file)[0]["mean_cbf"]), record


def test_each_session_gets_its_own_atlas_through_the_command(aslflow, tmp_path):
    left = np.indices(ball().shape)[0] < 12
    for session in "abc":
        changes = np.where(left, 0.01, 0.005)
        plain_run(
            tmp_path / "bids", f"sub-01_ses-{session}", data=np.stack([0.9 * ball(), (0.9 - changes) * ball()] * 2, 3)
        )
    atlases = [
        save(tmp_path / f"sub-01_ses-{session}_atlas-Own_dseg.nii.gz", side & (ball() > 0), AFFINE)
        for session, side in (("a", left), ("b", ~left))
    ]
    found = aslflow(tmp_path / "bids", "--atlas", *atlases)
    means = [float(table(file)[0]["mean_cbf"]) for file in found.files("atlas-Own_cbf.tsv")]
    assert means == approx([PLAIN_CBF, PLAIN_CBF / 2], rel=0.02)
    assert "no image of the atlas Own" in " ".join(found.sidecar("cbf", "sub-01_ses-c")["Assumptions"])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("session, expected", [("a", 30), ("b", 20)])
def test_the_most_specific_atlas_serves_in_whatever_order_they_are_given(tmp_path, order, session, expected):
    names = ("space-asl", "sub-1_space-asl", "sub-1_ses-a_space-asl", "sub-2_ses-b_space-asl")
    atlases = [plane(tmp_path, name, number) for number, name in enumerate(names, 1)]
    assert resampled(tmp_path, atlases[::order], session=session)[0] == approx(expected)


@pytest.mark.parametrize(
    "entities, padding, t1w_session, expected",
    [
        ("sub-1_ses-a_space-asl", 0, "a", None),
        ("sub-1_ses-a", 0, "a", None),
        ("sub-1_ses-a", 2, "b", None),
        ("sub-1_ses-a_space-T1w", 1, "b", None),
        ("sub-1_ses-a_space-T1w", 2, "a", 20),
        ("sub-1_ses-a", 1, "a", 20),
        ("sub-1_ses-a", 1, None, 20),
    ],
)
def test_another_sessions_atlas_serves_only_on_a_shared_t1w(tmp_path, entities, padding, t1w_session, expected):
    mean, record = resampled(tmp_path, [plane(tmp_path, entities, 2, padding)], session="b", t1w_session=t1w_session)
    assert mean == approx(expected) and not record.problems
    assert any("no image of the atlas Own" in note for note in record.notes) == (expected is None)


@pytest.mark.parametrize("padding, space", [(0, "asl"), (1, "T1w")])
def test_a_space_that_is_not_known_is_told_by_the_grid(tmp_path, padding, space):
    mean, record = resampled(tmp_path, [plane(tmp_path, "space-native", 3, padding)])
    assert mean == approx(30) and record.files["atlas-Own_cbf"]["AtlasSpace"] == space
    assert f"assumed to be in {space} space" in record.notes[0]


def test_an_atlas_that_is_off_the_grid_of_its_space_is_told(tmp_path):
    mean, record = resampled(tmp_path, [plane(tmp_path, "sub-1_space-asl", 4, 2)])
    assert mean == approx(40) and "headers are assumed to agree" in record.notes[0]


def test_variants_have_one_name_in_all_sessions_and_true_namesakes_are_refused(tmp_path):
    names = (
        "sub-1_ses-a_desc-x",
        "sub-1_ses-a_desc-y",
        "sub-1_ses-b_desc-x",
        "sub-2_ses-a_desc-x",
        "sub-2_ses-b_desc-x",
    )
    atlases = [plane(tmp_path, name, 1) for name in names]
    assert [atlas.name for atlas in find_atlases(atlases)] == ["Ownx", "Owny", "Ownx", "Own", "Own"]
    with pytest.raises(InputError, match="both named Own"):
        find_atlases([plane(tmp_path, f"sub-1_ses-a_space-{space}", 1) for space in ("asl", "T1w")])


def test_the_workflow_tells_the_step_whose_t1w_a_run_uses(tmp_path):
    plain_run(tmp_path, "sub-1_ses-b")
    save(tmp_path / "sub-1/ses-a/anat/sub-1_ses-a_T1w.nii.gz", ball())
    settings = Settings(atlas=plane(tmp_path, "space-T1w", 1))
    (run,) = find_runs(tmp_path, settings)
    inputs = init_asl_wf(run, settings).get_node("resample").inputs
    assert (inputs.subject, inputs.session, inputs.t1w_session) == ("1", "b", "a")
