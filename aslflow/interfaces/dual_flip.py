"""The change of flow from BOLD runs at two flip angles."""

import numpy as np

from aslflow.bids.images import load_series, load_volume, save_image
from aslflow.errors import InputError
from aslflow.interfaces.base import (
    CBF_UNITS,
    Brain,
    File,
    InputMultiObject,
    Inputs,
    Outputs,
    Step,
    mask_input,
    paradigm_input,
    traits,
)
from aslflow.interfaces.dynamic import DynamicOutputs, save_active
from aslflow.interfaces.motion import judge_shifts
from aslflow.interfaces.series import find_brain
from aslflow.methods.calibration.relaxation import uncovered_doubts
from aslflow.methods.dynamic import fast_flow, flip_angles
from aslflow.methods.grid import Array, divide, transform_points
from aslflow.methods.motion.center_of_mass import center_of_mass_shifts
from aslflow.methods.sampling import MaskedSampler
from aslflow.methods.task.time_course import percent_change
from aslflow.record import Record

# Both limits are choices. An R1 (1/s) below this is no tissue's, and marks a voxel that the map does not cover.
_LEAST_R1 = 0.1
# Resting flow divides only where it is above this share of its median.
_LEAST_SHARE_OF_MEDIAN = 0.1


class _AverageInputs(Inputs):
    low_files = InputMultiObject(File(exists=True), mandatory=True, desc="runs at the low flip angle")
    high_files = InputMultiObject(File(exists=True), mandatory=True, desc="runs at the high flip angle")
    limit = traits.Float(0.25, usedefault=True, desc="the largest shift of the centre of mass that passes (voxels)")
    exclude = traits.Bool(False, usedefault=True, desc="raise RunExcluded where the check fails")


class _AverageOutputs(Outputs):
    low_file = File(desc="the mean of the low-angle runs")
    high_file = File(desc="the mean of the high-angle runs")
    mask_file = File(desc="brain mask")


class AverageFlipRuns(Step):
    """Check BOLD runs for motion by their centre of mass, and average those at each flip angle.

    The runs must share their grid and their length. They are not realigned.

    References
    ----------
    Kida et al. 2004, Journal of Cerebral Blood Flow and Metabolism 24:1369-1381.
    """

    input_spec, output_spec = _AverageInputs, _AverageOutputs

    def _run(self, record: Record) -> None:
        first = load_series(self.inputs.low_files[0])
        mask = find_brain(first, None, self.inputs.low_files[0])
        low = [first.data, *(load_series(file).data for file in self.inputs.low_files[1:])]
        high = [load_series(file).data for file in self.inputs.high_files]
        shifts = []
        for angle, runs in (("low", low), ("high", high)):
            joined = np.concatenate([run.T for run in runs]).T
            shifts.append(center_of_mass_shifts(joined, mask, np.zeros(joined.shape[3], dtype=int)))
            self.give(**{f"{angle}_file": save_image(f"{angle}.nii", sum(runs[1:], runs[0]) / len(runs), first.affine)})
        judge_shifts(np.vstack(shifts), self.inputs.limit, self.inputs.exclude, record)
        self.give(
            mask_file=record.add_file("desc-brain_mask", save_image("mask.nii", mask, first.affine), None, "Brain mask")
        )
        record.add_file(
            "boldref", save_image("ref.nii", first.data.mean(axis=3), first.affine), "arbitrary", "Mean image"
        )


class _Inputs(Inputs):
    low_file = File(exists=True, mandatory=True, desc="the series at the low flip angle")
    high_file = File(exists=True, mandatory=True, desc="the series at the high flip angle")
    flip_angles = traits.Tuple(traits.Float, traits.Float, mandatory=True, desc="low and high (degrees)")
    repetition_time = traits.Float(mandatory=True, desc="the time between volumes (s)")
    paradigm = paradigm_input()
    mask_file = mask_input()
    t1_tissue = traits.Float(mandatory=True, desc="T1 at rest (s), wherever r1_file does not give it")
    r1_file = File(exists=True, desc="R1 at rest (1/s), on any grid")
    rest_cbf_file = File(exists=True, desc="CBF at rest (mL/100g/min), on any grid")
    partition_coefficient = traits.Float(0.9, usedefault=True, desc="the blood-brain partition coefficient (mL/g)")


class _Outputs(DynamicOutputs):
    rate_file = File(desc="the change of R1 in each volume (1/s)")
    relative_file = File(desc="the change of flow in each volume (% of rest); not set without rest_cbf_file")


class DualFlip(Step):
    """Compute the change of R1 and of CBF in each volume from BOLD runs at two flip angles.

    T2* cancels in the ratio of the two runs. The active voxels come from the low angle, which inflow does not reach.
    The series lags the true flow: see `FitTransferFunction` and `Deconvolve`.

    References
    ----------
    Kida et al. 2004, Journal of Cerebral Blood Flow and Metabolism 24:1369-1381.
    """

    input_spec, output_spec = _Inputs, _Outputs

    def _run(self, record: Record) -> None:
        brain = Brain.of(self.inputs.low_file, self.given("mask_file"))
        step = self.inputs.repetition_time
        angles = self.inputs.flip_angles
        paradigm = self.given("paradigm")
        if not angles[0] < angles[1]:
            raise InputError(f"the flip angles are {angles}", "give the lower one first", self.inputs.low_file)
        r1 = self._on_grid("r1_file", brain)
        t1 = np.where(r1 > _LEAST_R1, divide(1.0, r1), self.inputs.t1_tissue).astype(np.float32)
        if self.given("r1_file"):
            record.weigh(*uncovered_doubts(r1 > _LEAST_R1, self.inputs.t1_tissue))
        low = brain.rows(self.inputs.low_file)
        times = step * np.arange(low.shape[1])
        high = brain.rows(self.inputs.high_file, len(times))
        ratio = fast_flow.expected_ratio(angles[0], step, 1 / float(np.median(t1)))
        settling = fast_flow.settling_volumes(ratio, times, paradigm) * fast_flow.starts_unsettled(high.mean(axis=0))
        rest = fast_flow.steady_rest(times, paradigm, settling)
        low, high = (percent_change(rows, rest) for rows in (low, high))
        low[:, :settling] = high[:, :settling] = 0
        rate = flip_angles.rate_change(low / 100, high / 100, angles, step, t1[:, None])
        self._save(rate, brain, record)
        self.give(bold_file=brain.save("bold", low, step))
        if paradigm:
            self.give(active_file=save_active(fast_flow.active_voxels(low, times, paradigm), brain, record))
        if settling:
            record.notes.append(f"the first {settling} volumes, before the steady state, are given no change")
        record.facts |= {"Model": "dual-flip", "FlipAngle": list(angles)}
        record.methods.append(
            f"The change of CBF came from runs at flip angles of {angles[0]:g}° and {angles[1]:g}° [@kida2004]."
        )

    def _save(self, rate: Array, brain: Brain, record: Record) -> None:
        step = self.inputs.repetition_time
        change = flip_angles.flow_change(rate, self.inputs.partition_coefficient)
        self.give(
            rate_file=record.add_file("desc-delta_R1map", brain.save("rate", rate, step), "1/s", "Change of R1"),
            timeseries_file=record.add_file(
                "desc-delta_cbf", brain.save("delta", change, step), CBF_UNITS, "Change of CBF"
            ),
        )
        resting = self._on_grid("rest_cbf_file", brain)
        if resting.any():
            perfused = resting > _LEAST_SHARE_OF_MEDIAN * np.median(resting[resting != 0])
            relative = 100 * divide(change, (resting * perfused)[:, None])
            description = "Change of CBF against rest; 0 where resting flow is under a tenth of its median"
            self.give(
                relative_file=record.add_file(
                    "desc-relative_cbf", brain.save("relative", relative, step), "%", description
                )
            )
        else:
            record.notes.append("no resting CBF covers these runs, so there is no relative change")

    def _on_grid(self, name: str, brain: Brain) -> Array:
        """A map of the resting run in each voxel of the brain, by the headers; 0 where there is none."""
        if not self.given(name):
            return np.zeros(brain.mask.sum(), dtype=np.float32)
        image = load_volume(self.given(name))
        voxels = transform_points(np.linalg.inv(image.affine) @ brain.affine, np.array(np.nonzero(brain.mask)))
        return MaskedSampler(image.data != 0, voxels)(image.data)
