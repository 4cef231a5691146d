"""Distortion correction through the command: each kind of field map, and each way in which one can be wrong."""

from dataclasses import dataclass, field, replace

import nibabel as nib
import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

from aslflow.bids import find_runs
from aslflow.errors import InputError
from aslflow.interfaces import EstimateField
from aslflow.interfaces.distortion import PlaceField
from aslflow.methods.distortion.unwarping import PhaseEncoding
from aslflow.settings import Settings
from aslflow.simulate.dataset import Dataset
from aslflow.simulate.fieldmaps import EchoPlanar, OffResonance, Session
from aslflow.simulate.head import Grid, human, pose
from aslflow.simulate.physics import Blood, response
from aslflow.simulate.scanner import Protocol, magnitude
from tests.support import AFFINE, EXAMPLES, ball, copy_example, edit, load, plain_run, rms, save, shared, truth


@dataclass(frozen=True)
class TurnedGrid(Grid):
    """A grid whose axes are tilted or mirrored by the matrix `turn`, about the scanner's centre."""

    turn: np.ndarray = field(default_factory=lambda: np.eye(4), compare=False)

    @property
    def affine(self):
        return self.turn @ super().affine


HEAD = human()
PROTOCOL = Protocol(timings=[(1.8, 1.8)] * 2, blood=Blood(stays=True))
GRID = Grid((38, 42, 14), (5.5, 5.5, 10.0))
OBLIQUE = TurnedGrid(GRID.shape, GRID.zooms, turn=pose(degrees=(14, -5, 8)))
MIRRORED = TurnedGrid(GRID.shape, GRID.zooms, turn=np.diag([-1.0, -1, 1, 1]))
OTHER_GRID = TurnedGrid((36, 42, 26), (5.0, 5.0, 6.0), turn=pose(degrees=(-6, 0, 0)) @ np.diag([1.0, -1, 1, 1]))
MOVED = pose((3, -4, 2), (3, -2, 3))
STILL = [np.eye(4)]
FIELD = "desc-preproc_fieldmap"


def scanned(dataset, readout, peak=60.0, poses=STILL, protocol=PROTOCOL):
    session = Session(dataset, HEAD, OffResonance(peak), noise=0.3)
    session.asl(readout, protocol, poses)
    session.m0(readout)
    return session


def brain(root):
    return truth(root, "sub-01_label-gray_probseg") + truth(root, "sub-01_label-white_probseg") > 0.5


def shift_error(found, root, readout_time=0.05):
    return rms((found.map(FIELD) - truth(root, "sub-01_fieldmap"))[brain(root)]) * readout_time


def opposite_m0(session, readout):
    # Along the phase encoding, a motion is a constant field: no pair can tell them apart.
    shift = (0, 2, 1) if readout.direction[0] == "i" else (2, 0, 1)
    session.m0(readout.opposite(), "fmap", "_dir-rev", position=pose(shift, (0.5, 1, -1)), gain=1.3)


KINDS = {
    "pair": opposite_m0,
    "pair beside the M0, with a longer readout": lambda session, readout: session.m0(
        replace(readout.opposite(), readout_time=0.07), "perf", "_dir-rev"
    ),
    "pair on a mirrored grid": lambda session, readout: session.m0(replace(readout, grid=MIRRORED), "fmap", "_dir-rev"),
    "phasediff": lambda session, _: session.phases(OTHER_GRID, MOVED),
    "phases": lambda session, _: session.phases(OTHER_GRID, difference=False),
    "Hz": lambda session, _: session.fieldmap(OTHER_GRID, "Hz", MOVED),
    "rad/s": lambda session, _: session.fieldmap(GRID, "rad/s"),
    "T": lambda session, _: session.fieldmap(OBLIQUE, "T"),
}


@pytest.mark.parametrize(
    "kind, direction, grid",
    [
        ("pair", "i-", OBLIQUE),
        ("pair beside the M0, with a longer readout", "i", MIRRORED),
        ("pair on a mirrored grid", "j", GRID),
        ("phasediff", "j", OBLIQUE),
        ("phases", "i-", MIRRORED),
        ("Hz", "j-", MIRRORED),
        ("rad/s", "i", OBLIQUE),
        ("T", "j", GRID),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_kind_of_field_map_gives_the_shifts(aslflow, dataset, measured, kind, direction, grid):
    readout = EchoPlanar(grid, direction)
    KINDS[kind](scanned(dataset, readout), readout)
    found = aslflow(dataset.root)
    assert not {"distortion", "m0_mismatch"} & found.quality()["flags"]
    assert measured("RMS error (voxels)", shift_error(found, dataset.root)) < 0.1


def test_the_correction_restores_flow_and_a_field_of_zeros_does_nothing(aslflow, tmp_path, measured):
    flat = Dataset(tmp_path / "flat")
    scanned(flat, EchoPlanar(Grid((40, 52, 18), (4.5, 4.5, 8.0))), peak=0).fieldmap(GRID)
    undistorted = aslflow(flat.root, "--ignore", "fieldmaps", output="undistorted").map("cbf")
    gray = truth(flat.root, "sub-01_label-gray_probseg") > 0.7
    blank = aslflow(flat.root, output="zeros")
    assert blank.sidecar()["DistortionCorrected"] and "so it corrects nothing" in blank.said
    zeros = blank.map("cbf")
    assert measured("CBF with zeros over that without", zeros[gray].mean() / undistorted[gray].mean()) == approx(
        1, 5e-3
    )

    root = EXAMPLES / "distortion"
    shifted = brain(root) & (np.abs(truth(root, "sub-01_fieldmap")) * 0.05 > 0.75)
    found, ignored = aslflow(root), aslflow(root, "--ignore", "fieldmaps", output="ignored")
    errors = [rms((each.map("cbf") - undistorted)[shifted]) for each in (found, ignored)]
    assert measured("error over that without the correction", errors[0] / errors[1]) < 0.45
    assert measured("RMS error (voxels)", shift_error(found, root)) < 0.1
    assert found.file(f"{FIELD}.nii.gz").parent.name == "fmap" and found.sidecar(FIELD)["Units"] == "Hz"
    assert "bids:raw:sub-01/fmap/sub-01_dir-PA_m0scan.nii.gz" in found.sidecar()["Sources"]
    page = (found.root / "sub-01.html").read_text()
    assert "Distortion correction" in page and "Andersson et al. 2003" in page
    assert not ignored.files("fieldmap.nii.gz") and not ignored.quality()["flags"]


def test_a_moving_series_of_several_delays_is_corrected_with_its_motion(aslflow, dataset, measured):
    readout = EchoPlanar(GRID)
    protocol = Protocol(timings=[(delay, 1.4) for delay in (0.3, 1.0, 1.8)] * 2)
    poses = [np.eye(4)] * 6 + [pose((0.6, -0.8, 0), (0, 0, 0.5))] * 6
    scanned(dataset, readout, poses=poses, protocol=protocol).phases(OTHER_GRID)
    shifted = brain(dataset.root) & (np.abs(truth(dataset.root, "sub-01_fieldmap")) * 0.05 > 0.75)
    gray = truth(dataset.root, "sub-01_label-gray_probseg")[shifted]
    found, ignored = aslflow(dataset.root), aslflow(dataset.root, "--ignore", "fieldmaps", output="ignored")
    misfits = [1 - np.corrcoef(each.map("cbf")[shifted], gray)[0, 1] for each in (found, ignored)]
    assert measured("1 - r with grey matter, over that without", misfits[0] / misfits[1]) < 0.3


def test_differences_get_the_jacobian_where_m0_is_one_number(aslflow, dataset):
    readout, head = EchoPlanar(GRID), HEAD.having("white", cbf=60, m0=1000).having("csf", cbf=60, m0=1000)
    session = Session(dataset, head)
    pair = readout.images(head, session.off_resonance, PROTOCOL.signals(head, 1)[..., :2], [np.eye(4)])
    keys = PROTOCOL.sidecar(GRID) | readout.keys | {"M0Type": "Estimate", "M0Estimate": 1000 / 0.9}
    dataset.series("sub-01", pair[..., :1] - pair[..., 1:], GRID, keys, ["deltam"])
    session.fieldmap(GRID)
    deep = head.fractions(GRID)[..., :3].sum(axis=3) > 0.999
    assert np.percentile(aslflow(dataset.root).map("cbf")[deep], [1, 99]) == approx([60, 60], rel=0.05)


CAUSES = {
    "wrong sign": "own image worse",
    "corrected already": "own image worse",
    "noise for phase": "its phase is noise",
    "truncated": "truncated or damaged",
    "wrong units": "would fold the image",
}


@pytest.mark.parametrize("fault", CAUSES)
def test_a_field_map_that_does_harm_or_is_broken_is_left_out(aslflow, dataset, fault):
    readout = EchoPlanar(GRID)
    session = replace(
        scanned(dataset, readout, peak=0 if fault == "corrected already" else 60), off_resonance=OffResonance()
    )
    session.fieldmap(GRID, "rad/s") if fault == "wrong units" else session.phases(GRID)
    phase = dataset.path("sub-01", "fmap", "phasediff.nii.gz")
    if fault == "wrong sign":
        edit(dataset.path("sub-01", "perf", "asl.json"), PhaseEncodingDirection="j")
    elif fault == "noise for phase":
        save(phase, np.random.default_rng(0).uniform(-np.pi, np.pi, GRID.shape), GRID.affine)
    elif fault == "truncated":
        phase.write_bytes(phase.read_bytes()[:5000])
    elif fault == "wrong units":
        edit(dataset.path("sub-01", "fmap", "fieldmap.json"), Units="Hz")
    found = aslflow(dataset.root)
    assert "distortion" in found.quality()["flags"] and "--ignore fieldmaps" in found.said
    assert CAUSES[fault] in found.said
    assert found.files("_cbf.nii.gz") and not found.files("fieldmap.nii.gz")
    if fault == "wrong sign":
        # The M0's sidecar now names another direction than the series', and nothing makes up for that.
        assert "m0_mismatch" in found.quality()["flags"]
        assert np.array_equal(
            found.map("cbf"), aslflow(dataset.root, "--ignore", "fieldmaps", output="plain").map("cbf")
        )


def test_an_m0_of_the_opposite_direction_is_corrected_with_its_own_readout(aslflow, dataset, measured):
    readout = EchoPlanar(GRID)
    session = Session(dataset, HEAD, noise=0.3)
    session.asl(readout, PROTOCOL)
    session.m0(EchoPlanar(GRID, "j", 0.035))
    found = aslflow(dataset.root)
    assert not found.quality()["flags"]
    assert measured("RMS error (voxels)", shift_error(found, dataset.root)) < 0.1
    m0 = HEAD.fractions(GRID) @ (HEAD.each("m0") * -np.expm1(-6 / HEAD.each("t1")))
    assert rms(found.map("aslref")[brain(dataset.root)] / m0[brain(dataset.root)] - 1) < 0.03


@pytest.fixture
def example(tmp_path):
    return copy_example("distortion", tmp_path)


def only_run(root, **settings):
    (run,) = find_runs(root, Settings(**settings))
    return run


OPPOSITE = "sub-01/fmap/sub-01_dir-PA_m0scan.json"
SERIES = "sub-01/perf/sub-01_asl.json"


@pytest.mark.parametrize(
    "file, changes, words",
    [
        (OPPOSITE, {"TotalReadoutTime": None}, "dir-PA_m0scan.nii.gz: its sidecar lacks a valid TotalReadoutTime"),
        (OPPOSITE, {"PhaseEncodingDirection": "PA"}, "lacks a valid PhaseEncodingDirection"),
        (OPPOSITE, {"PhaseEncodingDirection": "j-"}, "has one direction"),
        (SERIES, {"PhaseEncodingDirection": None}, "asl.nii.gz: its sidecar lacks a valid PhaseEncodingDirection"),
        (OPPOSITE, None, "dir-PA_m0scan.json"),
    ],
)
def test_faulty_keys_cost_only_the_correction(example, file, changes, words):
    edit(example / file, **changes) if changes else (example / file).write_text("{")
    run = only_run(example)
    (doubt,) = run.doubts
    assert run.fieldmap is None and doubt.flag == "distortion" and words in doubt.cause
    assert not only_run(example, ignore=("fieldmaps",)).doubts


def test_a_field_map_is_found_as_bids_says(example, aslflow):
    assert "opposite pair sub-01_m0scan.nii.gz and sub-01_dir-PA_m0scan.nii.gz" in aslflow(example, "--check-only").said
    edit(
        example / OPPOSITE, IntendedFor=["perf/sub-01_m0scan.nii.gz"], TotalReadoutTime=None, EffectiveEchoSpacing=1e-3
    )
    assert only_run(example).fieldmap.epis[1].encoding.readout_time == approx(0.051)
    edit(example / OPPOSITE, ReconMatrixPE=41)
    assert only_run(example).fieldmap.epis[1].encoding.readout_time == approx(0.04)
    edit(example / OPPOSITE, IntendedFor="func/sub-01_task-rest_bold.nii.gz")
    assert only_run(example).fieldmap is None and not only_run(example).notes
    edit(example / OPPOSITE, IntendedFor=None)
    assert "names no scan" in only_run(example).notes[0]
    edit(example / SERIES, B0FieldSource=["absent", "b0"])
    assert "no file has that B0FieldIdentifier" in only_run(example).doubts[0].cause
    edit(example / OPPOSITE, B0FieldIdentifier=["other", "b0"])
    assert only_run(example).fieldmap and not only_run(example).doubts
    edit(example / SERIES, PulseSequenceType="3D spiral")
    assert only_run(example).fieldmap is None and "spiral" in only_run(example).notes[0]


def test_an_m0_in_fmap_serves_if_it_has_the_series_direction(example):
    for file in (example / "sub-01/perf").glob("*m0scan*"):
        file.rename(example / "sub-01/fmap" / file.name.replace("_m0", "_dir-AP_m0"))
    run = only_run(example)
    assert run.m0_file.name == "sub-01_dir-AP_m0scan.nii.gz" and "serves as M0" in run.notes[0] and run.fieldmap
    run.m0_file.unlink()
    with pytest.raises(InputError, match="only if it has the series' PhaseEncodingDirection"):
        only_run(example)


def test_ignoring_what_is_not_there_says_so(tmp_path):
    plain_run(tmp_path)
    assert "has no part in this run" in only_run(tmp_path, ignore=("fieldmaps",)).notes[0]


def test_a_real_pair_agrees_with_the_real_phase_difference(tmp_path, measured):
    def file(name):
        return str(shared("real/siemens-xa30") / f"sub-01/fmap/sub-01_{name}.nii.gz")

    pair = EstimateField(
        epi_files=[file("dir-AP_epi"), file("dir-PA_epi")], directions=["j-", "j"], readout_times=[0.0475693] * 2
    ).run(cwd=tmp_path)
    phase = EstimateField(phase_files=file("phasediff"), echo_times=[0.01, 0.01246], magnitude_file=file("magnitude1"))
    from nilearn.image import resample_to_img
    from nilearn.masking import compute_epi_mask

    other = resample_to_img(phase.run(cwd=tmp_path).outputs.field_file, pair.outputs.field_file, "linear").get_fdata()
    inside = compute_epi_mask(nib.load(pair.outputs.image_file)).get_fdata().astype(bool) & (other != 0)
    measured("correlation of the pair as acquired", pair.outputs.correlation_before)
    assert measured("correlation of the corrected pair", pair.outputs.correlation_after) > 0.94
    assert (
        measured("r of the two fields", np.corrcoef(load(pair.outputs.field_file)[inside], other[inside])[0, 1]) > 0.8
    )


@pytest.mark.parametrize("direction", ["j-", "j"])
def test_a_t1w_tells_the_right_sign_from_the_wrong_without_a_magnitude_image(tmp_path, direction):
    grid = Grid((60, 72, 60), (3.0, 3.0, 3.0))
    shares = HEAD.fractions(grid)
    volumes = {"t1w": shares @ HEAD.each("t1w"), "GM": shares[..., 0], "WM": shares[..., 1], "CSF": shares[..., 2]}
    run = only_run(EXAMPLES / "distortion")
    affine = nib.load(run.asl_file).affine
    placed = PlaceField(
        field_file=str(EXAMPLES / "distortion/derivatives/truth/sub-01_fieldmap.nii.gz"),
        series_file=str(run.asl_file),
        mask_file=str(save(tmp_path / "mask.nii", brain(EXAMPLES / "distortion"), affine)),
        acquisition=run.acquisition,
        encoding=PhaseEncoding(direction, 0.05),
        anatomy={name: str(save(tmp_path / f"{name}.nii", data, grid.affine)) for name, data in volumes.items()},
    ).run(cwd=tmp_path)
    record = placed.outputs.record
    assert record["facts"]["DistortionCorrected"] == bool(placed.outputs.field_file) == (direction == "j-")
    assert ["fit the T1w worse" in doubt["Cause"] for doubt in record["doubts"]] == [True] * (direction == "j")


@pytest.mark.parametrize(
    "inputs, words",
    [
        ({}, "0 kinds"),
        ({"directions": ["j", "j"], "readout_times": [0.05] * 2}, "not opposite"),
        ({"directions": ["j"]}, "two each"),
        ({"directions": ["j", "j-"], "readout_times": [50.0] * 2}, "in milliseconds"),
    ],
)
def test_the_interface_refuses_what_is_no_pair(tmp_path, inputs, words):
    files = [str(file) for file in (EXAMPLES / "distortion").glob("sub-01/*/*m0scan.nii.gz")] if inputs else None
    with pytest.raises(InputError, match=words):
        EstimateField(epi_files=files, **inputs).run(cwd=tmp_path)


def estimated(folder, **inputs):
    """Run `EstimateField`; each array among the inputs is saved under its input's name."""
    files = {name: str(save(folder / f"{name}.nii", data)) for name, data in inputs.items() if np.ndim(data) > 2}
    return EstimateField(**inputs | files).run(cwd=folder).outputs


def test_a_gradient_echo_field_map_tells_what_it_assumes_and_which_file_is_wrong(tmp_path):
    # A quarter of a turn in 2.5 ms is 100 Hz.
    phase = np.stack([np.full(ball().shape, np.pi / 2), ball()], axis=3)
    found = estimated(tmp_path, phase_files=phase, magnitude_file=ball(), echo_times=[0.005, 0.0075])
    assert load(found.field_file) == approx(100, abs=0.1)
    assert found.record["notes"] == ["phase_files.nii has 2 volumes: the first is taken"]
    with pytest.raises(InputError, match="in milliseconds"):
        estimated(tmp_path, phase_files=phase, magnitude_file=ball(), echo_times=[5.0, 7.5])
    with pytest.raises(InputError, match=r"magnitude_file\.nii: the image is empty"):
        estimated(tmp_path, phase_files=phase, magnitude_file=0 * ball(), echo_times=[0.005, 0.0075])


@pytest.mark.parametrize("slices, offset, words", [(8, 0, None), (4, 0, "less than half"), (12, 500, "less than half")])
def test_a_pair_measures_the_field_only_where_it_has_both_images(tmp_path, slices, offset, words):
    second = save(tmp_path / "second.nii", ball()[..., :slices], pose((0, 0, offset)) @ AFFINE)
    files = [str(save(tmp_path / "first.nii", ball())), str(second)]
    step = EstimateField(epi_files=files, directions=["j", "j-"], readout_times=[0.05] * 2)
    if words:
        with pytest.raises(InputError, match=f"second.nii: .*{words}"):
            step.run(cwd=tmp_path)
    else:
        share = np.count_nonzero(ball()[..., :slices]) / np.count_nonzero(ball())
        assert f"covers {share:.0%}" in step.run(cwd=tmp_path).outputs.record["notes"][0]


@pytest.mark.parametrize("m0_direction", ["j", "j-"])
def test_a_check_on_an_m0_of_another_readout_says_nothing_of_the_series(tmp_path, m0_direction):
    stem = plain_run(tmp_path / "bids", types=["deltam"])
    placed = PlaceField(
        field_file=str(save(tmp_path / "field.nii", np.full(ball().shape, 10))),
        series_file=f"{stem}_asl.nii.gz",
        mask_file=str(save(tmp_path / "mask.nii", ball() > 0)),
        acquisition=only_run(tmp_path / "bids").acquisition,
        encoding=PhaseEncoding("j", 0.05),
        m0_file=f"{stem}_m0scan.nii.gz",
        m0_encoding=PhaseEncoding(m0_direction, 0.05),
    ).run(cwd=tmp_path)
    assert any("are not checked" in note for note in placed.outputs.record["notes"]) == (m0_direction == "j-")


def test_a_task_is_found_where_the_tissue_lies(aslflow, dataset):
    grid = Grid((38, 42, 1), GRID.zooms)
    head = HEAD.with_region("active", (0, 34, 10), 16, flow_gain=0.6)
    protocol, readout = Protocol(timings=[(1.5, 1.5)] * 20, repetition_time=3.5), EchoPlanar(grid, "j")
    blocks, session = [(21.0, 28.0), (84.0, 28.0)], Session(dataset, head)
    signals = protocol.signals(head, 1, response(blocks, protocol.flow_times()))
    images = magnitude(readout.images(head, session.off_resonance, signals, STILL), 0.3, dataset.generator)
    dataset.series(
        "sub-01_task-a", images, grid, protocol.sidecar(grid) | readout.keys | {"M0Type": "Absent"}, protocol.types
    )
    dataset.events(dataset.path("sub-01_task-a", "perf", "events.tsv"), blocks)
    session.fieldmap(grid)
    edit(dataset.path("sub-01", "fmap", "fieldmap.json"), IntendedFor="perf/sub-01_task-a_asl.nii.gz")
    effect = aslflow(dataset.root).map("contrast-stimulus_desc-perfusion_stat-effect_statmap", "sub-01_task-a")
    active = head.fractions(grid) @ ((head.each("region") == "active") * head.each("cbf"))
    # The field has shifted this region by nearly three voxels.
    found, true = (ndimage.center_of_mass(each[16:22, 27:37])[1] for each in (effect, active))
    assert found == approx(true, abs=0.5)
