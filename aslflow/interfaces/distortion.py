"""Estimating the off-resonance field, placing it on a series, and checking that it helps."""

from pathlib import Path
from typing import Any

import numpy as np

from aslflow.anatomy import coregistration
from aslflow.bids.derivatives.anatomical import TISSUES
from aslflow.bids.images import Image, load_mask, load_series, load_volume, save_image
from aslflow.bids.inputs.fieldmap_search import distortion_doubt
from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.interfaces.base import File, InputMultiObject, Inputs, Outputs, Step, acquisition_input, traits
from aslflow.methods.distortion import phase_map
from aslflow.methods.distortion.opposite_pair import fit_pair
from aslflow.methods.distortion.placement import Field, Placement, place_field
from aslflow.methods.distortion.unwarping import PARALLEL, Epi, PhaseEncoding, slope_along, unwarp_mask, unwarp_series
from aslflow.methods.grid import Array, is_human_sized, same_grid
from aslflow.methods.masking.brain_mask import brain_mask, foreground
from aslflow.methods.masking.reference_image import series_reference
from aslflow.methods.motion.interpolation import covered
from aslflow.record import Record

# Corrected pairs of one contrast correlate by over 0.9 in the head. Under this, they show something else.
_LEAST_PAIR_CORRELATION = 0.75
# A correlation (absolute) or a misfit (relative) that changes by less than this says nothing either way.
_SAME_CORRELATION = 0.005
_SAME_MISFIT = 0.01
# A correction that moves 99% of the brain by less than this (voxels) cannot be checked, and does no harm.
_NEGLIGIBLE_SHIFT = 0.1
# The share of the brain that the field map must cover, and that below which the rest is mentioned.
_LEAST_COVERED = 0.5
_WELL_COVERED = 0.95
# A field that would fold this share of the brain, or stretch it to twice its size, is in other units than it says.
_MOST_FOLDED = 0.1
# A voxel that takes this share of its signal from a gap is a gap.
_TOUCHES_GAP = 0.1
# A readout or an echo time longer than this (s) is in milliseconds.
_LONGEST_TIME = 1.0
_SIGN_REMEDY = (
    "check the sign of PhaseEncodingDirection, TotalReadoutTime, the field map's units or echo times, "
    "and whether the scanner has corrected the series already"
)


def field_input() -> Any:
    """The input for a field that is to be undone."""
    return File(exists=True, desc="off-resonance field on the series' grid (Hz), whose distortion is undone too")


def encoding_input(mandatory: bool = False) -> Any:
    """The input that says how a series is distorted."""
    desc = "the series' phase encoding and total readout time (s): `run.fieldmap.encoding`"
    return traits.Instance(PhaseEncoding, desc=desc, **({"mandatory": True} if mandatory else {}))


class _FieldStep(Step):
    def _note_failure(self, error: InputError, record: Record) -> None:
        """It costs the run only its correction."""
        record.weigh(distortion_doubt(error))


class _EstimateInputs(Inputs):
    epi_files = InputMultiObject(File, desc="two images of opposite phase encoding, on any grids")
    directions = traits.List(traits.Enum("i", "j", "k", "i-", "j-", "k-"), desc="their PhaseEncodingDirection")
    readout_times = traits.List(traits.Float, desc="their TotalReadoutTime (s)")
    epi_volumes = traits.List(traits.List(traits.Int), desc="for each, the volumes to average, from 0; by default all")
    phase_files = InputMultiObject(File, desc="or a phase difference, or the phases of two echoes, in any units")
    echo_times = traits.List(traits.Float, desc="the times of those two echoes (s)")
    fieldmap_file = File(desc="or the field itself")
    units = traits.Enum(*phase_map.HERTZ_PER_UNIT, usedefault=True, desc="those of fieldmap_file")
    magnitude_file = File(desc="the magnitude image on the grid of the phases or the field; the phases need it")


class _EstimateOutputs(Outputs):
    field_file = File(desc="the smooth field (Hz) on the grid of the first input, continued beyond the brain")
    image_file = File(desc="an undistorted image on that grid: the mean of the corrected pair, or the magnitude")
    correlation_before = traits.Float(desc="of a pair as it was acquired, in the head")
    correlation_after = traits.Float(desc="of the corrected pair")


class EstimateField(_FieldStep):
    """Estimate the off-resonance field from an opposite pair, a phase difference, two phases or a measured field."""

    input_spec, output_spec = _EstimateInputs, _EstimateOutputs

    def _run(self, record: Record) -> None:
        kinds = [name for name in ("epi_files", "phase_files", "fieldmap_file") if self.given(name)]
        if len(kinds) != 1:
            raise InputError(
                f"{len(kinds)} kinds of field map are given", "give epi_files, phase_files or fieldmap_file"
            )
        for name in ("readout_times", "echo_times"):
            if max(self.given(name, []), default=0) > _LONGEST_TIME:
                raise InputError(f"the {name} look like they are in milliseconds", "give them in seconds")
        try:
            field = self._from_pair(record) if self.given("epi_files") else self._from_gradient_echo(record)
        except InputError as error:
            raise error.about(np.atleast_1d(self.given(kinds[0]))[0]) from None
        self.give(field_file=save_image("field.nii", field.hertz, field.affine))
        if field.image is not None:
            self.give(image_file=save_image("undistorted.nii", field.image, field.affine))

    def _from_pair(self, record: Record) -> Field:
        files, directions, times = (self.given(name, []) for name in ("epi_files", "directions", "readout_times"))
        if not len(files) == len(directions) == len(times) == 2 or min(times) <= 0:
            raise InputError(
                "a pair needs two each of epi_files, directions and readout_times", "give them, in seconds"
            )
        volumes = self.given("epi_volumes") or [[], []]
        first, second = map(_load_epi, files, map(PhaseEncoding, directions, times), volumes)
        if first.encoding.heading(first.affine) @ second.encoding.heading(second.affine) > -PARALLEL:
            raise InputError("the two phase encodings are not opposite", "check `directions` against each image's axes")
        to_second = np.linalg.inv(second.affine) @ first.affine
        shared = covered(first.data.shape, to_second, second.data.shape, margin=0.5)[foreground(first.data)]
        _check_coverage(shared.mean(), "the pair's second image", "the head in the first", record, files[1])
        fit = fit_pair(first, second)
        before = fit.correlation_before
        after = fit.correlation_after
        if not after > max(before - _SAME_CORRELATION, _LEAST_PAIR_CORRELATION):
            cause = f"no field makes the pair agree: its correlation is {before:.2f}, and {after:.2f} when corrected"
            raise InputError(cause, "check that the two have one contrast, and their PhaseEncodingDirection")
        record.facts["FieldMap"] = {"Kind": "pair", "CorrelationBefore": before, "CorrelationAfter": after}
        record.methods.append(
            "The off-resonance field was fitted to images of opposite phase encoding [@andersson2003]."
        )
        self.give(correlation_before=before, correlation_after=after)
        return Field(fit.field, first.affine, fit.image)

    def _from_gradient_echo(self, record: Record) -> Field:
        files = self.given("phase_files") or [self.inputs.fieldmap_file]
        images = [_first_volume(file, record.notes) for file in files]
        # A magnitude image may hold both echoes, and either serves.
        images += [_first_volume(file, []) for file in filter(None, [self.given("magnitude_file")])]
        first = images[0]
        if not all(same_grid(first.data.shape, first.affine, other.data.shape, other.affine) for other in images):
            raise InputError("the field map's images have different grids", "convert the field map again")
        magnitude = images[-1].data if self.given("magnitude_file") else None
        if magnitude is not None and not magnitude.any():
            raise InputError("the image is empty", "check the conversion from DICOM", self.inputs.magnitude_file)
        mask = np.ones(first.data.shape, dtype=bool) if magnitude is None else brain_mask(magnitude, first.zooms)
        if self.given("phase_files"):
            hertz = self._from_phases([image.data for image in images[: len(files)]], mask, record)
        else:
            hertz = first.data * phase_map.HERTZ_PER_UNIT[self.inputs.units]
            # Programs that make such maps blank them outside a mask of their own.
            mask = mask & (hertz != 0) if np.any(hertz[mask]) else mask
            record.facts["FieldMap"] = {"Kind": "fieldmap"}
            record.methods.append("The off-resonance field was taken from a field map, and smoothed by splines.")
        if not np.any(hertz[mask]):
            record.notes.append(f"{Path(files[0]).name} gives 0 Hz throughout the brain, so it corrects nothing")
        return Field(phase_map.smooth_field(hertz, mask, first.zooms, magnitude), first.affine, magnitude)

    def _from_phases(self, stored: list[Array], mask: Array, record: Record) -> Array:
        times = self.given("echo_times", [])
        if len(stored) > 2 or len(set(times)) != 2 or len(times) != 2 or not self.given("magnitude_file"):
            raise InputError("one or two phases need two different echo_times and a magnitude_file", "give them")
        phases, assumptions = zip(*map(phase_map.phase_in_radians, stored))
        record.notes += dict.fromkeys(filter(None, assumptions))
        record.facts["FieldMap"] = {"Kind": "phasediff" if len(phases) == 1 else "phases"}
        record.methods.append(
            "The off-resonance field came from the phase difference of two echoes, unwrapped [@herraez2002] and "
            "smoothed by splines."
        )
        difference = phases[0] if len(phases) == 1 else phases[1] - phases[0]
        return phase_map.unwrap(difference, mask) / (2 * np.pi * (times[1] - times[0]))


def _check_coverage(share: float, image: str, target: str, record: Record, file: str | None = None) -> None:
    """Refuse a field that is measured in too small a share of its target, and note one that is continued."""
    if share < _LEAST_COVERED:
        raise InputError(f"by its header, {image} covers less than half of {target}", "check both headers", file)
    if share < _WELL_COVERED:
        record.notes.append(f"{image} covers {share:.0%} of {target}: the field is continued over the rest")


def _first_volume(file: str, notes: list[str]) -> Image:
    data, affine = load_series(file)
    if data.shape[3] > 1:
        notes.append(f"{Path(file).name} has {data.shape[3]} volumes: the first is taken")
    return Image(data[..., 0], affine)


def _load_epi(file: str, encoding: PhaseEncoding, volumes: list[int]) -> Epi:
    data, affine = load_series(file)
    if max(volumes, default=0) >= data.shape[3]:
        raise InputError(f"it has only {data.shape[3]} volumes", "count epi_volumes from 0", file)
    mean = (data[..., volumes] if volumes else data).mean(axis=3)
    if not np.ptp(mean):
        raise InputError("the image is empty", "check the conversion from DICOM", file)
    return Epi(mean, affine, encoding)


class _PlaceInputs(Inputs):
    field_file = File(exists=True, desc="from EstimateField; without it, nothing is corrected")
    image_file = File(exists=True, desc="from EstimateField")
    series_file = File(exists=True, mandatory=True, desc="the series as it was acquired")
    acquisition = acquisition_input()
    encoding = encoding_input(mandatory=True)
    mask_file = File(exists=True, mandatory=True, desc="its brain mask")
    gaps_file = File(exists=True, desc="its voxels that are to be left out")
    m0_file = File(desc="an M0 scan, which shows the head if the series has only differences")
    m0_encoding = encoding_input()
    anatomy = traits.Dict(desc="from ProcessT1w, to check the correction against")
    if_distorted = traits.Instance(Doubt, desc="a doubt that holds if the correction is left out")


class _PlaceOutputs(Outputs):
    field_file = File(desc="the field on the series' grid (Hz), unless the correction is left out")
    mask_file = File(desc="the brain mask where it lies after the correction, if that is made")
    gaps_file = File(desc="the gaps, likewise")


class PlaceField(_FieldStep):
    """Register a field to a series, and pass it on unless it makes the series fit an undistorted image worse."""

    input_spec, output_spec = _PlaceInputs, _PlaceOutputs

    def _note_failure(self, error: InputError, record: Record) -> None:
        super()._note_failure(error, record)
        self._leave_out(record)

    def _leave_out(self, record: Record) -> None:
        record.weigh(*filter(None, [self.given("if_distorted")]))
        record.facts["DistortionCorrected"] = False
        record.methods.append("The field map proved to be of no use, so distortion was not corrected.")
        self.give(mask_file=self.inputs.mask_file, gaps_file=self.given("gaps_file"))

    def _run(self, record: Record) -> None:
        if not self.given("field_file"):
            return self._leave_out(record)
        series = load_series(self.inputs.series_file)
        brain = Image(load_mask(self.inputs.mask_file), series.affine)
        placement = self._place(series, brain, record)
        shifts = placement.field * self.inputs.encoding.readout_time
        shown = [placement.before, placement.after, shifts, *([] if placement.guide is None else [placement.guide])]
        record.backdrops["distortion_file"] = save_image("distortion.nii", np.stack(shown, axis=3), brain.affine)
        largest = float(np.percentile(np.abs(shifts[brain.data]), 99))
        if largest > _NEGLIGIBLE_SHIFT and (harm := self._harm(placement, brain, record)):
            return self._note_failure(InputError(harm, _SIGN_REMEDY), record)
        record.measures["distortion_shift"] = largest
        self._pass_on(placement, brain, record)

    def _place(self, series: Image, brain: Image, record: Record) -> Placement:
        hertz, affine = load_volume(self.inputs.field_file)
        image = load_volume(self.inputs.image_file).data if self.given("image_file") else None
        share = covered(brain.data.shape, np.linalg.inv(affine) @ brain.affine, hertz.shape)[brain.data].mean()
        _check_coverage(share, "the field map", "the brain", record)
        reference, static = series_reference(series.data, self.inputs.acquisition)
        epi = Epi(reference, series.affine, self.inputs.encoding)
        if not static and self.given("m0_file"):
            epi = Epi(*load_volume(self.inputs.m0_file), self.given("m0_encoding", epi.encoding))
            static = True
            if epi.encoding != self.inputs.encoding:
                record.notes.append(
                    "the series' PhaseEncodingDirection and TotalReadoutTime are not checked: "
                    "only M0 shows the head, and it has others"
                )
        placement = place_field(Field(hertz, affine, image), epi, brain.data, brain.affine, register=static)
        if placement.misfits is None:
            record.notes.append("the field map cannot be registered to the series: their headers are assumed to agree")
        return placement

    def _harm(self, placement: Placement, brain: Image, record: Record) -> str | None:
        """What shows that the correction does harm. The T1w decides, and else the field map's own image."""
        slopes = slope_along(placement.field, self.inputs.encoding.per_hertz)[brain.data]
        if np.mean(np.abs(slopes) > 1) > _MOST_FOLDED:
            return f"the field, of up to {np.abs(placement.field[brain.data]).max():.3g} Hz, would fold the image"
        judges = {"T1w": self._misfits_to_t1w(placement, brain), "field map's own image": placement.misfits}
        misfits = {name: pair for name, pair in judges.items() if pair}
        record.facts["DistortionMisfit"] = {
            "T1w" if name == "T1w" else "FieldMap": {"Before": before, "After": after}
            for name, (before, after) in misfits.items()
        }
        if not misfits:
            cause = (
                "the distortion correction cannot be checked: there is no T1w or magnitude image that fits the series"
            )
            record.notes.append(cause)
        for name, (before, after) in misfits.items():
            if after > (1 + _SAME_MISFIT) * before:
                return (
                    f"the correction makes the series fit the {name} worse (misfit {after:.3f}, without {before:.3f})"
                )
            if after < (1 - _SAME_MISFIT) * before:
                break
        return None

    def _misfits_to_t1w(self, placement: Placement, brain: Image) -> tuple[float, float] | None:
        files = self.given("anatomy")
        if not (files and is_human_sized(brain.data, brain.zooms)):
            return None
        if coregistration.is_thin(brain):
            return None
        either = Image(brain.data | unwarp_mask(brain.data, placement.field, self.inputs.encoding), brain.affine)
        t1w = load_volume(files["t1w"])
        tissues = [load_volume(files[tissue]).data for tissue in TISSUES]
        before = coregistration.fit_to_t1w([placement.before], either, t1w, tissues)
        after = coregistration.fit_to_t1w([placement.after], either, t1w, tissues, start=before.matrix)
        return float(before.cost), float(after.cost)

    def _pass_on(self, placement: Placement, brain: Image, record: Record) -> None:
        field = placement.field
        encoding = self.inputs.encoding
        path = save_image("fieldmap.nii", field, brain.affine)
        record.add_file("desc-preproc_fieldmap", path, "Hz", "The off-resonance field, on the series' undistorted grid")
        image = save_image(
            "magnitude.nii", placement.after if placement.guide is None else placement.guide, brain.affine
        )
        record.add_file("desc-preproc_magnitude", image, "arbitrary", "The undistorted image that goes with the field")
        record.facts["DistortionCorrected"] = True
        record.add_constant("PhaseEncodingDirection", encoding.direction, "sidecar")
        record.add_constant("TotalReadoutTime", encoding.readout_time, "sidecar")
        record.methods.append(
            "Its distortion of the series and of M0 was undone, with the Jacobian's change of intensity "
            "[@jezzard1995], in the one interpolation of each volume."
        )
        mask = unwarp_mask(brain.data, field, encoding)
        self.give(field_file=path, mask_file=save_image("mask.nii", mask, brain.affine))
        if self.given("gaps_file"):
            gaps = unwarp_mask(load_mask(self.inputs.gaps_file), field, encoding, _TOUCHES_GAP)
            self.give(gaps_file=save_image("gaps.nii", gaps, brain.affine))


class _UnwarpInputs(Inputs):
    in_file = File(exists=True, mandatory=True, desc="4D series")
    acquisition = acquisition_input()
    field_file = field_input()
    encoding = encoding_input(mandatory=True)


class _UnwarpOutputs(Outputs):
    out_file = File(desc="the undistorted series; without a field, the series itself")


class Unwarp(Step):
    """Undo the distortion of a series that is not realigned."""

    input_spec, output_spec = _UnwarpInputs, _UnwarpOutputs

    def _run(self, record: Record) -> None:
        if not self.given("field_file"):
            return self.give(out_file=self.inputs.in_file)
        series, affine = load_series(self.inputs.in_file)
        field = load_volume(self.inputs.field_file).data
        still = [np.eye(4)] * series.shape[3]
        corrected = unwarp_series(series, field, self.inputs.encoding, still, ~self.inputs.acquisition.is_type("cbf"))
        self.give(out_file=save_image("unwarped.nii", corrected, affine))
