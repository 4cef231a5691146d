"""Joining the differences of runs that differ only in timing."""

from collections.abc import Sequence

import numpy as np

from aslflow.bids.images import load_mask, load_series, load_volume, save_image
from aslflow.errors import InputError
from aslflow.interfaces.base import Brain, File, Inputs, Step, acquisition_input, traits
from aslflow.interfaces.subtraction import DifferenceOutputs, timing_keys
from aslflow.methods.filters import smooth_within
from aslflow.methods.grid import Array, grid_points, unmask
from aslflow.methods.masking.reference_image import align_to_reference
from aslflow.methods.sampling import MaskedSampler, sample
from aslflow.record import Record, as_error

# The flags of a run that are about its data, and so hold for the joint fit too. The others are judged anew.
_INHERITED = ("m0_mismatch", "timing", "assumed_scale", "motion", "outliers", "distortion")
_INHERITED_CONSTANTS = ("M0Scale", "M0SmoothingFWHM")


class _Resampler:
    """Cubic interpolation of a masked map at voxel coordinates (3, n). Linear would blur cortex into white matter."""

    def __init__(self, mask: Array, voxels: Array):
        self._mask = mask
        self._voxels = voxels
        self.covered = MaskedSampler(mask, voxels).covered

    def __call__(self, volume: Array) -> Array:
        # The zeros around the mask would make the spline ring, so the map is continued beyond it.
        continued = np.where(self._mask, volume, smooth_within(volume, self._mask, 1.0))
        return sample(continued, self._voxels, order=3)


class _Inputs(Inputs):
    acquisition = acquisition_input()
    names = traits.List(traits.Str, mandatory=True, desc="the runs; the first gives the grid")
    records = traits.List(traits.Dict, mandatory=True, desc="each run's record")
    deltam_files = traits.List(File, desc="each run's mean differences: together, the volumes of `acquisition`")
    repeats = traits.List(desc="the number of pairs behind each of those volumes")
    noise_files = traits.List(File, desc="each run's standard deviation of one difference; not used unless all have it")
    m0_files = traits.List(File, desc="each run's M0, if they have one")
    reference_files = traits.List(File, desc="each run's reference image")
    mask_files = traits.List(File, desc="each run's brain mask")
    register = traits.Bool(True, usedefault=True, desc="correct the motion between runs")
    match_gain = traits.Bool(True, usedefault=True, desc="scale each run so that its M0 has the first's level")


class _Outputs(DifferenceOutputs):
    m0_file = File(desc="the runs' mean M0, on the differences' scale")
    mask_file = File(desc="the voxels that are brain in all the runs")
    reference_file = File(desc="the first run's reference image")
    perfusion_file = File(desc="the mean difference")
    guide_file = File(desc="the reference again, where the runs have an M0")


class JoinRuns(Step):
    """Bring several runs' mean differences onto the first's grid and scale, and merge those of one timing."""

    input_spec, output_spec = _Inputs, _Outputs

    def _run(self, record: Record) -> None:
        self._inherit(record)
        brain, samplers = self._align()
        deltam = self._on_first(self.inputs.deltam_files, samplers)
        gains = np.ones(len(deltam))
        if self.given("m0_files"):
            m0 = np.hstack(self._on_first(self.inputs.m0_files, samplers))
            gains = np.median(m0 / m0[:, :1], axis=0) if self.inputs.match_gain else gains
            self.give(m0_file=brain.save("m0", np.mean(m0 / gains, axis=1)), guide_file=self.inputs.reference_files[0])
            record.facts["RunGains"] = gains.round(4).tolist()
        self._merge(np.hstack([rows / gain for rows, gain in zip(deltam, gains)]), brain, record)
        if len(self.given("noise_files", [])) == len(gains):
            noise = np.hstack(self._on_first(self.inputs.noise_files, samplers)) / gains
            ends = np.cumsum([rows.shape[1] for rows in deltam])[:-1]
            freedom = np.array([np.sum(own - 1) for own in np.split(np.array(self.inputs.repeats), ends)])
            self.give(noise_file=brain.save("noise", np.sqrt(noise**2 @ freedom / freedom.sum())))
        mask_file = record.add_file(
            "desc-brain_mask", save_image("mask.nii", *brain), None, "The brain in all the runs"
        )
        reference_file = record.add_file(
            "aslref", self.inputs.reference_files[0], "arbitrary", "The first run's reference"
        )
        self.give(mask_file=mask_file, reference_file=reference_file)

    def _inherit(self, record: Record) -> None:
        members = [Record.from_dict(content) for content in self.inputs.records]
        for name, member in zip(self.inputs.names, members):
            if member.failure:
                error = as_error(member.failure)
                raise type(error)(f"its run {name} has no result ({error.cause})", error.remedy, error.file)
            record.flag(*(flag for flag in member.flags if flag in _INHERITED))
            record.doubts += [
                doubt | {"Cause": f"in {name}, {doubt['Cause']}"}
                for doubt in member.doubts
                if doubt["Flag"] in _INHERITED
            ]
        first = members[0]
        record.constants |= {key: first.constants[key] for key in _INHERITED_CONSTANTS if key in first.constants}
        record.facts |= {key: first.facts[key] for key in ("M0Source", "Subtraction") if key in first.facts}
        record.facts["JointOf"] = list(self.inputs.names)
        for name, combined in (("n_pairs", sum), ("n_pairs_kept", sum), ("max_com_shift", max), ("mean_fd", np.mean)):
            if values := [member.measures[name] for member in members if name in member.measures]:
                record.measures[name] = np.asarray(combined(values)).item()
        record.methods.append(
            f"The differences of {len(members)} runs that differ in timing, each processed as its own paragraph says, "
            "were aligned and fitted together."
        )

    def _align(self) -> tuple[Brain, list[_Resampler]]:
        """The voxels of the first run that all have, and where those lie in each run."""
        reference, mask = load_volume(self.inputs.reference_files[0]), load_mask(self.inputs.mask_files[0])
        samplers = [_Resampler(mask, grid_points(mask.shape, np.eye(4))[:, mask.ravel()])]
        for reference_file, mask_file in zip(self.inputs.reference_files[1:], self.inputs.mask_files[1:]):
            own = load_volume(reference_file)
            by_header = np.linalg.inv(own.affine) @ reference.affine
            to_own = align_to_reference(*own, *reference, mask) if self.inputs.register else by_header
            samplers.append(_Resampler(load_mask(mask_file), grid_points(mask.shape, to_own)[:, mask.ravel()]))
        shared = np.all([sampler.covered for sampler in samplers], axis=0)
        if shared.mean() < 0.5:
            raise InputError("its runs share less than half of their brain", "check their headers")
        return Brain(np.ascontiguousarray(unmask(shared, mask)), reference.affine), samplers

    def _on_first(self, files: Sequence[str], samplers: list[_Resampler]) -> list[Array]:
        """Each run's image as (voxels, volumes)."""
        shared = np.all([sampler.covered for sampler in samplers], axis=0)
        return [
            np.column_stack([sampler(volume)[shared] for volume in np.moveaxis(load_series(file).data, 3, 0)])
            for file, sampler in zip(files, samplers)
        ]

    def _merge(self, deltam: Array, brain: Brain, record: Record) -> None:
        acquisition = self.inputs.acquisition
        weights = np.eye(len(acquisition.timings))[acquisition.groups] * np.array(self.inputs.repeats)[:, None]
        means = deltam @ weights / weights.sum(axis=0)
        path = record.add_file("deltam", brain.save("deltam", means), "arbitrary", "Mean differences of all the runs")
        record.files["deltam"] |= timing_keys(acquisition)
        self.give(
            deltam_file=path,
            repeats=weights.sum(axis=0).astype(int).tolist(),
            perfusion_file=brain.save("perfusion", means.mean(axis=1)),
        )
