"""An ordinary file gives the same map as a clean one; a broken one gives a message and no map."""

import gzip
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from pytest import approx

from aslflow import InputError, Settings
from aslflow.bids import describe_run, find_runs
from aslflow.planning.resources import subject_memory
from tests.support import (
    AFFINE,
    EXAMPLES,
    PLAIN,
    PLAIN_CBF,
    ball,
    copy_example,
    edit,
    plain_cbf,
    plain_run,
    save,
    series_of,
)

PAIRS = ("control", "label") * 2


def resave(path, dtype=np.float32, change=lambda data: data, affine=AFFINE, **header):
    image = nib.Nifti1Image(change(nib.load(path).get_fdata()), affine, dtype=dtype)
    for key, value in header.items():
        image.header[key] = value
    image.to_filename(path)


def both_images(root, **how):
    stem = plain_run(root)
    for suffix in ("asl", "m0scan"):
        resave(f"{stem}_{suffix}.nii.gz", **how)


def in_milliseconds(root):
    stem = plain_run(root, PostLabelingDelay=1800, LabelingDuration="1800 ms", RepetitionTimePreparation=4000)
    save(f"{stem}_m0scan.nii.gz", ball() * (1 - np.exp(-2 / 1.3)))
    edit(f"{stem}_m0scan.json", RepetitionTimePreparation=2000)


def time_in_the_header(root):
    stem = plain_run(root, types=("m0scan", *PAIRS), M0Type="Included", RepetitionTimePreparation=0)
    resave(f"{stem}_asl.nii.gz", pixdim=[1, 6, 6, 8, 4, 1, 1, 1])


def m0_on_another_grid(root):
    fine = ball().repeat(2, 0).repeat(2, 1).transpose(2, 1, 0)[:, ::-1]
    to_coarse = np.array([[0, 0, 0.5, -0.25], [0, -0.5, 0, 27.25], [1, 0, 0, 0], [0, 0, 0, 1]])
    save(f"{plain_run(root)}_m0scan.nii.gz", fine, AFFINE @ to_coarse)


def with_a_gap(series):
    series[12, 14, 6, 1] = np.nan
    return series


def qform_alone(root):
    stem = plain_run(root)
    image = nib.Nifti1Image(series_of(PAIRS), None)
    image.set_qform(AFFINE, 1)
    image.to_filename(f"{stem}_asl.nii.gz")


def uncompressed(root):
    for file in plain_run(root).parent.glob("*.nii.gz"):
        file.with_suffix("").write_bytes(gzip.decompress(file.read_bytes()))
        file.unlink()


def inherited(root):
    stem = plain_run(root, PostLabelingDelay=0.3, LabelingDuration=None)
    os.rename(f"{stem}_asl.json", root / "asl.json")
    os.rename(f"{stem}_aslcontext.tsv", root / "aslcontext.tsv")
    (root / "sub-01/sub-01_asl.json").write_text('{"PostLabelingDelay": 1.8}')
    Path(f"{stem}_asl.json").write_text('{"LabelingDuration": 1.8}')
    (root / "acq-other_asl.json").write_text('{"PostLabelingDelay": 9}')


def littered(root):
    folder = plain_run(root).parent
    for name in (
        "._sub-01_asl.nii.gz",
        "._sub-01_asl.json",
        ".DS_Store",
        "sub-01_asl copy.nii.gz",
        "sub-01_asl.json~",
        "notes.txt",
    ):
        (folder / name).write_bytes(b"\0\5litter")
    shutil.copytree(folder, folder.parent / "old" / "perf")


def linked(root):
    plain_run(root.parent / "store")
    for file in (root.parent / "store").rglob("*.*"):
        link = root / file.relative_to(root.parent / "store")
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(file.rename(file.with_name(f"MD5-{len(file.name)}{file.suffix}")))


def linked_folder(root):
    plain_run(root.parent / "store")
    root.mkdir()
    (root / "sub-01").symlink_to((root.parent / "store/sub-01").rename(root.parent / "scan7"))


def with_fieldmap(root):
    stem = plain_run(root)
    edit(f"{stem}_m0scan.json", IntendedFor=None)
    save(root / "sub-01/fmap/sub-01_dir-PA_m0scan.nii.gz", 3 * ball())
    keys = {"RepetitionTimePreparation": 30, "IntendedFor": "perf/sub-01_asl.nii.gz"}
    (root / "sub-01/fmap/sub-01_dir-PA_m0scan.json").write_text(json.dumps(keys))


TURN = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 0.2, -0.4))
ORDINARY = {
    "milliseconds": in_milliseconds,
    "an unpaired first volume": lambda root: plain_run(root, types=("label", *PAIRS)),
    "an unpaired last volume": lambda root: plain_run(root, types=(*PAIRS, "control")),
    "noRF and n/a": lambda root: plain_run(root, types=("noRF", "control", "label", "n/a", "control", "label")),
    "a few voxels": lambda root: plain_run(
        root, data=series_of(("m0scan", *PAIRS), np.full((4, 4, 3), 1e3)), types=("m0scan", *PAIRS), M0Type="Included"
    ),
    "one volume as 3D": lambda root: plain_run(root, types=["deltam"], data=0.01 * ball()),
    "several M0 volumes": lambda root: plain_run(root, types=("m0scan", *PAIRS, "m0scan"), M0Type="Included"),
    "zeros at M0": lambda root: plain_run(
        root,
        types=("m0scan", *PAIRS),
        M0Type="Included",
        PostLabelingDelay=[0] + [1.8] * 4,
        LabelingDuration=[0] + [1.8] * 4,
    ),
    "a lone echo": lambda root: plain_run(root, "sub-01_echo-1"),
    "volumes without labelling": lambda root: plain_run(
        root, types=("control", "label", *PAIRS), LabelingDuration=[0, 0] + [1.8] * 4
    ),
    "deltam beside cbf": lambda root: plain_run(root, types=("deltam", "cbf")),
    "a time of 0": lambda root: plain_run(
        root, types=("m0scan", *PAIRS), M0Type="Included", RepetitionTimePreparation=0, RepetitionTime=4
    ),
    "the time in the header": time_in_the_header,
    "slice timing on a 3D readout": lambda root: plain_run(root, SliceTiming=np.linspace(0, 1, 12).tolist()),
    "M0 on another grid": m0_on_another_grid,
    "an old-style IntendedFor": lambda root: edit(
        f"{plain_run(root)}_m0scan.json", IntendedFor=["perf/sub-01_asl.nii"]
    ),
    "no IntendedFor, and a fieldmap": with_fieldmap,
    "uncompressed": uncompressed,
    "scaled integers": lambda root: both_images(root, dtype=np.int16),
    "NaN outside": lambda root: both_images(root, change=lambda data: np.where(data > 0, data, np.nan)),
    "NaN in one voxel of one volume": lambda root: plain_run(root, data=with_a_gap(series_of(PAIRS))),
    "oblique": lambda root: both_images(root, affine=TURN @ AFFINE),
    "a qform alone": qform_alone,
    "inherited": inherited,
    "litter": littered,
    "linked files": linked,
    "a linked folder": linked_folder,
}


@pytest.mark.parametrize("case", ORDINARY)
def test_an_ordinary_file_gives_the_clean_result(aslflow, tmp_path, case):
    ORDINARY[case](tmp_path / "bids")
    found = aslflow(tmp_path / "bids")
    run = "sub-01_echo-1" if case == "a lone echo" else "sub-01"
    assert plain_cbf(found, run) == approx(PLAIN_CBF, rel=3e-3) and len(found.files("_cbf.tsv")) == 1
    assert ("can only be milliseconds" in found.said) == (case == "milliseconds")


def test_a_read_only_dataset_with_an_odd_path_stays_as_it_was(aslflow, tmp_path):
    root = tmp_path / "sub-99 études [1] $x"
    plain_run(root)
    before = {path: path.stat().st_mtime_ns for path in (root, *root.rglob("*"))}
    for path in before:
        path.chmod(0o555)
    assert plain_cbf(aslflow(root, output="résultats (2) *")) == approx(PLAIN_CBF, rel=3e-3)
    assert {path: path.stat().st_mtime_ns for path in (root, *root.rglob("*"))} == before


def test_each_run_gets_its_own_m0_or_the_shared_one(aslflow, tmp_path):
    first, second, third = (plain_run(tmp_path / "bids", f"sub-01_ses-a_run-{number}") for number in (1, 2, 3))
    for file in second.parent.glob(f"{second.name}_m0scan.*"):
        file.unlink()
    edit(f"{first}_m0scan.json", IntendedFor=[f"ses-a/perf/{stem.name}_asl.nii.gz" for stem in (first, second)])
    save(f"{third}_m0scan.nii.gz", 2 * ball())
    save(f"{third}_asl.nii.gz", series_of(PAIRS) + 0.9 * ball()[..., None])
    found = aslflow(tmp_path / "bids")
    assert [plain_cbf(found, stem.name) / PLAIN_CBF for stem in (first, second, third)] == approx([1, 1, 0.5], rel=3e-3)


def in_echo_files(root, named=True):
    """Suppressed spin echoes, each with an M0 file of its own that decays with a T2 of 0.07 s."""
    for number, echo in enumerate((0.014, 0.07), 1):
        m0 = ball() * np.exp(-echo / 0.07)
        data = m0[..., None] * ([0.1, 0.095] * 2)
        stem = plain_run(root, f"sub-01_echo-{number}", data=data, EchoTime=echo, BackgroundSuppression=True)
        save(f"{stem}_m0scan.nii.gz", m0)
        edit(f"{stem}_m0scan.json", EchoTime=echo, **({} if named else {"IntendedFor": None}))


@pytest.mark.parametrize("named", [True, False])
def test_the_m0_of_every_echo_is_used(aslflow, tmp_path, named):
    in_echo_files(tmp_path / "bids", named)
    sidecar = aslflow(tmp_path / "bids").sidecar("tex")
    assert sidecar["Constants"]["T2Tissue"] == {"Value": approx(0.07, rel=0.01), "Source": "data"}
    assert "bids:raw:sub-01/perf/sub-01_echo-2_m0scan.nii.gz" in sidecar["Sources"]


def test_runs_that_would_share_a_name_are_refused(aslflow, tmp_path):
    in_echo_files(tmp_path / "bids")
    for name in ("sub-01", "sub-01_acq-other"):
        plain_run(tmp_path / "bids", name)
    found = aslflow(tmp_path / "bids", status=1)
    assert "would both write sub-01_*" in found.said
    assert [file.name for file in found.files("_deltam.nii.gz")] == ["sub-01_acq-other_deltam.nii.gz"]


def test_a_filter_does_not_free_another_runs_m0(tmp_path):
    first, second = (plain_run(tmp_path / "bids", f"sub-01_acq-{name}") for name in "ab")
    for ending in ("json", "nii.gz"):
        os.rename(f"{first}_m0scan.{ending}", first.with_name(f"sub-01_acq-pd_m0scan.{ending}"))
        os.rename(f"{second}_m0scan.{ending}", first.with_name(f"sub-01_m0scan.{ending}"))
    edit(first.with_name("sub-01_acq-pd_m0scan.json"), IntendedFor=None)
    (tmp_path / "filter.json").write_text('{"asl": {"acquisition": "a"}}')
    (run,) = find_runs(tmp_path / "bids", Settings(bids_filter_file=tmp_path / "filter.json"))
    assert [file.name for file in run.m0_files] == ["sub-01_acq-pd_m0scan.nii.gz"]


def test_a_run_inherits_nothing_from_the_run_beside_it(aslflow, tmp_path):
    plain_run(tmp_path / "bids", LabelingEfficiency=0.425)
    plain_run(tmp_path / "bids", "sub-01_acq-b")
    found = aslflow(tmp_path / "bids")
    assert [plain_cbf(found, run) / PLAIN_CBF for run in ("sub-01", "sub-01_acq-b")] == approx([2, 1], rel=3e-3)
    assert "sub-01_asl.json is another image's own sidecar, so its LabelingEfficiency is not inherited" in found.said
    assert "sub-01_m0scan.json" not in found.said


def test_a_refusal_names_the_sidecar_that_is_not_inherited(aslflow, tmp_path):
    plain_run(tmp_path / "bids")
    plain_run(tmp_path / "bids", "sub-01_acq-b", LabelingDuration=None)
    assert "its LabelingDuration is not inherited" in aslflow(tmp_path / "bids", "--check-only", status=1).said


@pytest.mark.parametrize("keys", [{"M0Type": "Absent"}, {"M0Type": "Estimate", "M0Estimate": 900}])
def test_an_m0_file_is_never_passed_over_in_silence(tmp_path, keys):
    stem = plain_run(tmp_path)
    m0 = {"m0_file": f"{stem}_m0scan.nii.gz", "m0_metadata": {"RepetitionTimePreparation": 30}}
    with pytest.raises(InputError, match="and an M0 scan is given"):
        describe_run(f"{stem}_asl.nii.gz", PLAIN | keys, PAIRS, **m0)


@pytest.mark.parametrize("direction, axis", [("k", 2), ("k-", 2), ("i-", 0)])
def test_slice_timing_runs_along_its_direction(aslflow, tmp_path, direction, axis):
    times = 0.04 * np.arange(ball().shape[axis])
    plain_run(
        tmp_path / "bids",
        MRAcquisitionType="2D",
        SliceTiming=times.tolist(),
        SliceEncodingDirection=direction,
    )
    cbf = np.moveaxis(aslflow(tmp_path / "bids", "--smooth-kernel", 0).map("cbf"), axis, 0)
    late = (times[::-1] if "-" in direction else times)[[3, 8]]
    assert [cbf[index].max() for index in (3, 8)] == approx(PLAIN_CBF * np.exp(late / 1.65), rel=1e-3)


def rewrite(ending, change):
    def spoil(stem):
        file = Path(f"{stem}_{ending}")
        file.write_bytes(change(file.read_bytes()))

    return spoil


def keys(**changes):
    return lambda stem: edit(f"{stem}_asl.json", **changes)


def unfetched(stem):
    Path(f"{stem}_asl.nii.gz").unlink()
    Path(f"{stem}_asl.nii.gz").symlink_to("../../.git/annex/objects/absent.nii.gz")


def two_m0_scans(stem):
    edit(f"{stem}_m0scan.json", IntendedFor=None)
    for ending in ("json", "nii.gz"):
        shutil.copy(f"{stem}_m0scan.{ending}", f"{stem}_acq-a_m0scan.{ending}")
        os.rename(f"{stem}_m0scan.{ending}", f"{stem}_acq-b_m0scan.{ending}")


PASL = {"ArterialSpinLabelingType": "PASL", "BolusCutOffFlag": True, "BolusCutOffTechnique": "Q2TIPS"}
BROKEN = {
    "aslcontext.tsv: aslcontext lists 5 volumes and the image has 4": rewrite(
        "aslcontext.tsv", lambda text: text + b"label\n"
    ),
    "aslcontext.tsv: volume_type 2 is 'tag'": rewrite("aslcontext.tsv", lambda text: text.replace(b"label", b"tag")),
    "asl.json: PostLabelingDelay has 2 values": keys(PostLabelingDelay=[1, 2]),
    "asl.json: the JSON is broken in line 3": rewrite("asl.json", lambda text: text.replace(b"1.8", b"1,8", 1)),
    "m0scan.json: the JSON is broken": rewrite("m0scan.json", lambda text: text[:-1]),
    "asl.json: it is larger than the limit": rewrite("asl.json", lambda text: text + b" " * 2**24),
    "asl.nii.gz: the image is truncated": rewrite("asl.nii.gz", lambda data: data[:-2000]),
    "asl.nii.gz: it is not a readable NIfTI": rewrite("asl.nii.gz", lambda data: b""),
    "asl.nii.gz: this link's content is not there": unfetched,
    "asl.nii.gz: M0Type is Separate, but no _m0scan": lambda stem: Path(f"{stem}_m0scan.nii.gz").unlink(),
    "asl.nii.gz: any of": two_m0_scans,
    "asl.json: M0Type is Included": keys(M0Type="Included"),
    "asl.json: the sidecar lacks M0Estimate": keys(M0Type="Estimate"),
    "asl.json: the sidecar lacks LabelingDuration": keys(LabelingDuration=None),
    "asl.json: the sidecar lacks SliceTiming": keys(MRAcquisitionType="2D"),
    "lacks PostLabelingDelay (PostLabelDelay is there but is not used": keys(
        PostLabelingDelay=None, PostLabelDelay=1.8
    ),
    "(InversionTime is there": keys(PostLabelingDelay=None, InversionTime=1.8),
    "neither seconds nor milliseconds": keys(PostLabelingDelay=[1.8, 1.8, 1800, 1800]),
    "PostLabelingDelay is n/a for volume 3": keys(PostLabelingDelay=[1.8, 1.8, None, None]),
    "BolusCutOffDelayTime has 3 values": keys(**PASL, BolusCutOffDelayTime=[0.5, 0.7, 0.7]),
    "asl.json: LabelingEfficiency is 85": keys(LabelingEfficiency=85),
    "is not after BolusCutOffDelayTime": keys(**PASL, BolusCutOffDelayTime=2),
    "asl.json: BolusCutOffFlag is False but": keys(**PASL | {"BolusCutOffFlag": False}, BolusCutOffDelayTime=0.8),
    "m0scan.json: RepetitionTimePreparation of the M0": lambda stem: edit(
        f"{stem}_m0scan.json", RepetitionTimePreparation=0
    ),
}


@pytest.mark.parametrize("words", BROKEN)
def test_a_broken_run_gets_a_message_and_the_other_its_map(aslflow, tmp_path, words):
    BROKEN[words](plain_run(tmp_path / "bids", "sub-01_ses-bad"))
    plain_run(tmp_path / "bids", "sub-01_ses-good")
    checked = aslflow(tmp_path / "bids", "--check-only", status=1)
    assert words in checked.said and "ses-good: ready: model consensus" in checked.said and not checked.root.exists()
    found = aslflow(tmp_path / "bids", status=1)
    assert words in found.said.splitlines()[-1] and "Remedy: " in found.said
    assert [file.name for file in found.files("_ses-*_deltam.nii.gz")] == ["sub-01_ses-good_deltam.nii.gz"]


@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda stem: save(f"{stem}_asl.nii.gz", 0 * series_of(PAIRS)), "empty"),
        (lambda stem: save(f"{stem}_m0scan.nii.gz", 0 * ball()), "empty"),
        (lambda stem: save(f"{stem}_asl.nii.gz", series_of(["control"] * 4)), "identical"),
        (
            lambda stem: save(f"{stem}_m0scan.nii.gz", ball(), nib.affines.from_matvec(AFFINE[:3, :3], [400, 0, 0])),
            "covers less",
        ),
        (rewrite("asl.nii.gz", lambda data: data[:-8] + bytes(4) + data[-4:]), "damaged"),
    ],
)
def test_what_only_the_voxels_show_gets_a_message(aslflow, tmp_path, spoil, words):
    spoil(plain_run(tmp_path / "bids"))
    found = aslflow(tmp_path / "bids", status=1)
    assert words in found.said and not found.files("cbf.nii.gz")


def test_a_huge_header_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000, 4))
    Path(f"{plain_run(tmp_path / 'bids')}_asl.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(2**20)))
    capped = ["bash", "-c", 'ulimit -v 2000000 -t 30; exec "$@"', "-", sys.executable, "-m", "aslflow"]
    done = subprocess.run([*capped, tmp_path / "bids", tmp_path / "out", "participant"], capture_output=True, text=True)
    assert done.returncode == 1 and "past the limit" in done.stdout


def test_sessions_that_would_overwrite_each_other_are_refused(aslflow, tmp_path):
    plain_run(tmp_path / "bids").parent.rename(tmp_path / "perf")
    shutil.copytree(tmp_path / "perf", tmp_path / "bids/sub-01/ses-a/perf")
    assert "add _ses-a" in aslflow(tmp_path / "bids", status=1).said


def test_selection(aslflow, tmp_path):
    for name in ("sub-01_ses-a_acq-x", "sub-01_ses-b_task-rest", "sub-02_ses-a"):
        plain_run(tmp_path / "bids", name)
    (tmp_path / "filter.json").write_text('{"asl": {"acquisition": null, "session": "a"}}')
    for options, expected in [
        (("--participant_label", "sub-02"), ["sub-02_ses-a"]),
        (("--session-label", "a", "--participant-label", "01"), ["sub-01_ses-a_acq-x"]),
        (("--task", "rest", "--skip_bids_validation"), ["sub-01_ses-b_task-rest"]),
        (("--bids-filter-file", tmp_path / "filter.json"), ["sub-02_ses-a"]),
    ]:
        said = aslflow(tmp_path / "bids", "--check-only", *options).said
        assert [line.split(":")[0] for line in said.splitlines() if ": ready" in line] == expected
    assert len(find_runs(tmp_path / "bids")) == 3


@pytest.mark.parametrize(
    "options, words",
    [
        (("--participant-label", "07"), "no sub-07"),
        (("--task", "none"), "no ASL data"),
        (("--t1-blood", 1650), "--t1-blood is 1650"),
        (("--plugin", "Slrum"), "--plugin Slrum is unknown"),
        (("--plugin", "LSF"), "needs `bsub`"),
        (("--plugin", "Linear", "--plugin-args", "[1"), "not a JSON object"),
        (("--atlas", "absent.nii.gz"), "no such file"),
    ],
)
def test_a_wrong_call_stops_before_any_work(aslflow, tmp_path, options, words):
    plain_run(tmp_path / "bids")
    found = aslflow(tmp_path / "bids", *options, status=2)
    assert words in found.said and not found.root.exists()


def test_each_level_says_which_options_it_does_not_use(aslflow, tmp_path):
    plain_run(tmp_path / "bids")
    said = aslflow(tmp_path / "bids", "--group-formula", "age", "--fwhm", 6, "--att", 1, "--no-spatial-prior").said
    assert "--group-formula has no effect at the participant level" in said
    assert all(f"{option} has no part in this run" in said for option in ("--fwhm", "--att", "--no-spatial-prior"))
    said = aslflow(tmp_path / "bids", "--fwhm", 6, "--t1-blood", 1.7, "--on-motion", "exclude", level="group").said
    assert (
        "--fwhm has no effect at the group level" in said and "--t1-blood has no" in said and "motion has" not in said
    )


def test_check_only_lists_what_a_run_will_make(aslflow):
    said = aslflow(EXAMPLES / "split-delays", "--check-only").said
    assert "sub-01: ready: model kinetic, a joint fit of sub-01_" in said and said.count(": ready") == 5


def test_check_only_knows_whether_two_flip_angles_get_an_r1(aslflow, tmp_path):
    root = copy_example("dual-flip", tmp_path)
    for file in root.glob("sub-01/func/*.json"):
        edit(file, MagneticFieldStrength=None)
    assert "(two flip angles): ready" in aslflow(root, "--dual-flip", "--check-only").said
    plain_run(root)
    said = aslflow(root, "--dual-flip", "--check-only", status=1).said
    assert "(two flip angles): failed" in said and "give --t1-tissue" in said and "found no func" not in said


@pytest.mark.parametrize("example, options", [("dual-flip", ["--dual-flip"]), ("fast-casl", [])])
def test_runs_that_are_compared_share_their_echo_time(aslflow, tmp_path, example, options):
    root = copy_example(example, tmp_path)
    for file, echo in zip(sorted(root.glob("sub-01/*/*_task-*.json")), (0.016, 0.02)):
        edit(file, EchoTime=echo)
    assert "differ in EchoTime (0.016 and 0.02 s)" in aslflow(root, "--check-only", *options, status=1).said


def test_quipss_one_takes_no_bolus_duration(aslflow, tmp_path):
    plain_run(tmp_path / "bids", **PASL | {"BolusCutOffTechnique": "QUIPSS"}, BolusCutOffDelayTime=0.8)
    assert "QUIPSS I" in aslflow(tmp_path / "bids", "--check-only", "--bolus-duration", 1.2, status=1).said


@pytest.mark.parametrize(
    "species, human", [("Homo sapiens", True), ("H. sapiens", True), ("non-human primate", False), ("pig", False)]
)
def test_species(tmp_path, species, human):
    plain_run(tmp_path)
    (tmp_path / "participants.tsv").write_text(f"participant_id\tspecies\nsub-01\t{species}\n")
    assert find_runs(tmp_path)[0].human == human


def test_a_subjects_memory_counts_all_its_echoes(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((256, 256, 64, 4))
    header.set_sform(AFFINE, 1)
    header["vox_offset"] = 352
    (tmp_path / "perf").mkdir()
    for name in ("echo-1", "echo-2", "acq-b"):
        with open(tmp_path / f"perf/sub-01_{name}_asl.nii", "wb") as file:
            file.write(header.binaryblock)
            file.truncate(352 + 4 * 2**24)
    # 0.4 GB, and 24 bytes for each of 2 × 2²⁴ values.
    assert subject_memory(tmp_path, registers=False) == 1.15


def test_the_output_may_not_lie_in_the_input(aslflow, tmp_path):
    plain_run(tmp_path)
    assert "inside the input" in aslflow(tmp_path, status=2).said
    assert plain_cbf(aslflow(tmp_path, output="derivatives/aslflow")) == approx(PLAIN_CBF, rel=3e-3)


@pytest.mark.parametrize("slopes, flags", [((2.0, 2.0), set()), ((2.0, 3.0), {"assumed_scale"})])
def test_echoes_that_are_stored_on_different_scales_are_flagged(aslflow, tmp_path, slopes, flags):
    for number, slope in enumerate(slopes, 1):
        keys = {"PhilipsScaleSlope": slope, "UsePhilipsFloatNotDisplayScaling": False, "M0Type": "Absent"}
        plain_run(tmp_path / "bids", f"sub-01_echo-{number}", EchoTime=0.01 * number, **keys)
    assert aslflow(tmp_path / "bids").quality()["flags"] & {"assumed_scale"} == flags


def test_a_header_without_an_orientation_is_told_of(tmp_path):
    file = f"{plain_run(tmp_path / 'bids')}_asl.nii.gz"
    assert not any("sform" in note for note in find_runs(tmp_path / "bids")[0].notes)
    bare = nib.Nifti1Image(nib.load(file).get_fdata(), None)
    bare.header.set_zooms((6, 6, 8, 4))
    bare.to_filename(file)
    assert nib.aff2axcodes(nib.load(file).affine) == ("L", "A", "S")
    assert any("left, forwards and up" in note for note in find_runs(tmp_path / "bids")[0].notes)
