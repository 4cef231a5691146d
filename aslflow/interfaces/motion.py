"""The centre-of-mass check, realignment, and the registration of M0."""

import os
from itertools import cycle

import numpy as np

from aslflow.bids.images import Image, load_series, load_volume, require_grid, save_image
from aslflow.doubts import Doubt
from aslflow.errors import InputError, RunExcluded
from aslflow.interfaces.base import (
    Brain,
    File,
    InputMultiObject,
    Inputs,
    Outputs,
    Step,
    acquisition_input,
    paradigm_input,
    traits,
)
from aslflow.interfaces.distortion import encoding_input, field_input
from aslflow.interfaces.series import checked_series, find_brain
from aslflow.methods.distortion.unwarping import PhaseEncoding, unwarp, unwarp_series
from aslflow.methods.grid import Array
from aslflow.methods.masking.reference_image import align_to_reference, covered_share, onto_grid, series_reference
from aslflow.methods.motion import realignment, slice_bands
from aslflow.methods.motion.center_of_mass import center_of_mass_shifts, comparable_volumes
from aslflow.methods.motion.contrasts import Contrasts
from aslflow.methods.motion.interpolation import covered
from aslflow.record import Record

# Kida's limit for the centre of mass (voxels).
_USUAL_LIMIT = 0.25
# An M0 must cover this share of the brain, or the two headers do not describe one scanner's space.
_LEAST_COVERED = 0.5
# How often an M0 is corrected for distortion and registered, in turn.
_ROUNDS_WITH_FIELD = 2


class _SeriesInputs(Inputs):
    in_file = File(exists=True, mandatory=True, desc="4D series")
    acquisition = acquisition_input(mandatory=False)
    mask_file = File(exists=True, desc="brain mask; found in the series if not given")


class _MotionStep(Step):
    def _load(self) -> tuple[Image, Array]:
        file, acquisition, mask_file = self.inputs.in_file, self.given("acquisition"), self.given("mask_file")
        image = checked_series(file, acquisition)
        return image, Brain.of(file, mask_file).mask if mask_file else find_brain(image, acquisition, file)


class _CheckInputs(_SeriesInputs):
    limit = traits.Float(_USUAL_LIMIT, usedefault=True, desc="the largest shift that passes (voxels)")
    exclude = traits.Bool(False, usedefault=True, desc="raise RunExcluded where the check fails")
    one_contrast = traits.Bool(False, usedefault=True, desc="compare label and control volumes with each other")


class _CheckOutputs(Outputs):
    shifts = traits.List(desc="each volume's shift along the three axes (voxels); NaN where it is unknown")
    max_shift = traits.Float(desc="the largest shift (voxels)")
    passed = traits.Bool(desc="whether the largest shift is within the limit")


class CenterOfMassCheck(_MotionStep):
    """Check for motion by each volume's centre of mass against the first of its kind (Kida 2004)."""

    input_spec, output_spec = _CheckInputs, _CheckOutputs

    def _run(self, record: Record) -> None:
        image, mask = self._load()
        kinds = comparable_volumes(self.given("acquisition"), image.data.shape[3], self.inputs.one_contrast)
        shifts = center_of_mass_shifts(image.data, mask, kinds)
        largest = judge_shifts(shifts, self.inputs.limit, self.inputs.exclude, record)
        self.give(shifts=shifts.tolist(), max_shift=largest, passed=not largest > self.inputs.limit)


def judge_shifts(shifts: Array, limit: float, exclude: bool, record: Record) -> float:
    """Record centre-of-mass shifts (voxels), flag or exclude the run, and return the largest."""
    if np.isnan(shifts).all():
        record.notes.append("the centre of mass cannot be checked: no label or control image is repeated")
        return np.nan
    largest = float(np.nanmax(np.abs(shifts)))
    if largest > limit and exclude:
        cause = f"its centre of mass moved by {largest:.2f} voxel, past the limit of {limit:g}"
        raise RunExcluded(cause, "to keep it, use --on-motion flag or raise --com-limit")
    if largest > limit:
        cause = f"the head's centre of mass moved by {largest:.2f} voxel, past the limit of {limit:g}"
        remedy = "look at the map's edges, or leave the run out with --on-motion exclude"
        record.weigh(Doubt("motion", cause, remedy, size="what realignment leaves can move CBF at edges by over 10%"))
    record.measures["max_com_shift"] = largest
    record.motion["shifts"] = shifts.round(5).tolist()
    record.add_constant("CenterOfMassLimit", limit, "default" if limit == _USUAL_LIMIT else "flag")
    record.methods.append(f"Motion was checked by the centre of mass, with a limit of {limit:g} voxel [@kida2004].")
    return largest


class _RealignInputs(_SeriesInputs):
    paradigm = paradigm_input()
    two_runs = traits.Bool(False, usedefault=True, desc="the series is a control run and then a label run")
    passed = traits.Bool(desc="whether the centre of mass was still; two such runs are only aligned to each other")
    field_file = field_input()
    encoding = encoding_input()


class _RealignOutputs(Outputs):
    out_file = File(desc="the series, aligned to its first ASL volume")
    motion = traits.List(desc="for each volume, translations (mm) and rotations (rad) along the scanner's axes")
    displacement = traits.List(desc="for each volume, how far the head moved since the one before (mm)")
    matrices_file = File(desc=".npy of (volumes, 4, 4): from the first volume's positions (mm) to each volume's")


class Realign(_MotionStep):
    """Realign rigidly (in-plane for a thin slab), with one cubic interpolation for each volume."""

    input_spec, output_spec = _RealignInputs, _RealignOutputs

    def _run(self, record: Record) -> None:
        require_grid(self.inputs.in_file, self.given("field_file"))
        image, mask = self._load()
        acquisition = self.given("acquisition")
        paradigm = self.given("paradigm")
        task = paradigm.any_response(np.array(acquisition.volume_times)) if paradigm and acquisition else None
        contrasts = Contrasts.of(acquisition, image.data.shape[3], self.inputs.two_runs, task)
        bands = acquisition and slice_bands.find_bands(image.data, mask, acquisition)
        series = image.data / bands.factors if bands else image.data
        each_volume = not (self.inputs.two_runs and self.given("passed"))
        matrices = realignment.estimate_motion(series, mask, image.zooms, contrasts, each_volume)
        aligned = self._resampled(series, matrices, mask)
        if bands and aligned is not None:
            aligned = slice_bands.restore_bands(aligned, bands, matrices, mask, acquisition)
        record.methods.append("The series was realigned rigidly, with one cubic interpolation for each volume.")
        if bands and bands.rates.any():
            _record_bands(bands, image.data, mask, record)
        np.save("matrices.npy", image.affine @ matrices @ np.linalg.inv(image.affine))
        self.give(
            out_file=self.inputs.in_file if aligned is None else save_image("realigned.nii", aligned, image.affine),
            matrices_file=os.path.abspath("matrices.npy"),
        )
        self._measure(matrices, contrasts.order, Image(mask, image.affine), record)

    def _resampled(self, series: Array, matrices: Array, mask: Array) -> Array | None:
        """The series without its motion and any distortion; None if it has neither."""
        if self.given("field_file"):
            field = load_volume(self.inputs.field_file).data
            is_signal = ~self.inputs.acquisition.is_type("cbf") if self.given("acquisition") else None
            if not self.given("encoding"):
                raise InputError("a field cannot be undone without the series' phase encoding", "give `encoding`")
            return unwarp_series(series, field, self.inputs.encoding, matrices, is_signal)
        return None if np.allclose(matrices, np.eye(4)) else realignment.apply_motion(series, matrices, mask)

    def _measure(self, matrices: Array, order: Array, brain: Image, record: Record) -> None:
        """Give and record the motion. `order` has the volumes that have one of their own, as they were acquired."""
        motion = realignment.world_parameters(matrices, brain.data.shape, brain.affine)
        displacement = np.zeros(len(motion))
        radius = realignment.head_radius(brain.data, brain.zooms)
        displacement[order] = realignment.framewise_displacement(motion[order], radius)
        record.motion["parameters"] = motion.round(7).tolist()
        record.motion["displacement"] = displacement.round(6).tolist()
        record.measures["mean_fd"] = float(displacement[order[1:]].mean()) if len(order) > 1 else 0.0
        self.give(motion=motion.tolist(), displacement=displacement.tolist())


def _record_bands(bands: slice_bands.SliceBands, series: Array, mask: Array, record: Record) -> None:
    record.facts["SliceBandStep"] = bands.largest_step
    record.methods.append(
        f"The bands of the slices, with steps of up to {bands.largest_step:.0%}, were divided out for it, and each "
        "slice's time was carried through the motion [@suzuki2019]."
    )
    strongest = int(np.abs(bands.rates).argmax())
    banded = slice_bands.slice_profile(series[..., strongest], mask, bands.axis)
    np.save("bands.npy", [banded, banded / bands.factors[..., strongest].ravel()])
    record.backdrops["bands_file"] = os.path.abspath("bands.npy")


class _AlignInputs(Inputs):
    in_files = InputMultiObject(File, desc="M0 scans, on any grid")
    raw_file = File(exists=True, desc="without in_files: the series whose m0scan volumes are meant")
    series_file = File(exists=True, mandatory=True, desc="realigned ASL series")
    acquisition = acquisition_input()
    mask_file = File(exists=True, mandatory=True, desc="brain mask of the series")
    volumes = traits.List(traits.Int, desc="which of all their volumes to keep, from 0; by default all")
    gains = traits.List(traits.Float, desc="for each kept volume, the factor that gives it the series' scale")
    register = traits.Bool(True, usedefault=True, desc="correct motion too, and not only the headers' difference")
    field_file = field_input()
    encodings = traits.List(traits.Instance(PhaseEncoding), desc="with a field: each kept volume's, or one for all")


class _AlignOutputs(Outputs):
    m0_series_file = File(desc="the M0 volumes, on the series' grid")


class AlignM0(Step):
    """Bring M0 volumes onto the series, across their difference in contrast."""

    input_spec, output_spec = _AlignInputs, _AlignOutputs

    def _run(self, record: Record) -> None:
        acquisition = self.inputs.acquisition
        require_grid(self.inputs.series_file, self.given("field_file"))
        mask = Brain.of(self.inputs.series_file, self.inputs.mask_file).mask
        series = load_series(self.inputs.series_file)
        scans = self._scans()
        owners = _owners(scans)
        kept = [owners[volume] for volume in self.given("volumes", range(len(owners))) if volume < len(owners)]
        encodings = dict(zip(kept, cycle(self.given("encodings", []))))
        if scans := self._chosen(scans):
            reference, static = series_reference(series.data, acquisition, with_m0=False)
            register = static and self.inputs.register
            aligned = [
                self._align(scan, Image(reference, series.affine), mask, register, file, encodings.get(file))
                for file, scan in scans.items()
            ]
            if register:
                record.methods.append("M0 was registered to the series.")
            self.give(m0_series_file=save_image("m0.nii", np.concatenate(aligned, axis=3), series.affine))

    def _scans(self) -> dict[str | None, Image]:
        """The M0 scans by their files; or else, under None, any M0 volumes of the series."""
        acquisition = self.inputs.acquisition
        if self.given("in_files") or "m0scan" not in acquisition.volume_types:
            return {file: load_series(file) for file in self.given("in_files", [])}
        if not self.given("raw_file"):
            cause = "its M0 volumes are to be taken from the series before its realignment"
            raise InputError(cause, "give `raw_file`, or `in_files`", self.inputs.series_file)
        data, affine = checked_series(self.inputs.raw_file, acquisition)
        return {None: Image(data[..., acquisition.is_type("m0scan")], affine)}

    def _chosen(self, scans: dict[str | None, Image]) -> dict[str | None, Image]:
        """Each scan's kept volumes, on the series' scale."""
        owners = _owners(scans)
        volumes = self.given("volumes", range(len(owners)))
        if max(volumes, default=-1) >= len(owners):
            raise InputError(f"M0 has {len(owners)} volumes, fewer than the run describes", "give the run's own M0")
        gains = np.zeros(len(owners), dtype=np.float32)
        gains[list(volumes)] = self.given("gains", 1.0)
        own = {file: gains[[owner == file for owner in owners]] for file in scans}
        return {
            file: Image(scan.data[..., own[file] > 0] * own[file][own[file] > 0], scan.affine)
            for file, scan in scans.items()
            if own[file].any()
        }

    def _align(
        self,
        scan: Image,
        reference: Image,
        mask: Array,
        register: bool,
        file: str | None,
        encoding: PhaseEncoding | None,
    ) -> Array:
        to_scan = np.linalg.inv(scan.affine) @ reference.affine
        if not scan.data.any():
            raise InputError("the M0 image is empty", "check the conversion from DICOM", file)
        if covered_share(mask, to_scan, scan.data.shape) < _LEAST_COVERED:
            raise InputError(
                "by its header, the M0 covers less than half of the ASL series' brain",
                "check both headers",
                file,
            )
        across = self.inputs.acquisition.axis_across_slices
        if not (self.given("field_file") and encoding):
            if register:
                to_scan = align_to_reference(scan.data.mean(axis=3), scan.affine, *reference, mask, across)
            return onto_grid(scan.data, to_scan, mask.shape)
        field = load_volume(self.inputs.field_file).data
        # The field moves with the head, so an M0 that is far off is well corrected only once it is nearly in place.
        for _ in range(_ROUNDS_WITH_FIELD * register):
            corrected = unwarp(scan.data.mean(axis=3), field, encoding, to_scan)
            to_scan = to_scan @ align_to_reference(corrected, reference.affine, *reference, mask, across)
        aligned = unwarp_series(scan.data, field, encoding, [to_scan] * scan.data.shape[3])
        return aligned * covered(mask.shape, to_scan, scan.data.shape)[..., None]


def _owners(scans: dict[str | None, Image]) -> list[str | None]:
    """The file of each of the scans' volumes."""
    return [file for file, scan in scans.items() for _ in range(scan.data.shape[3])]
