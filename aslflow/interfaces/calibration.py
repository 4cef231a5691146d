"""The M0 by which differences are divided, and the voxels whose differences are arterial."""

import numpy as np

from aslflow.errors import InputError
from aslflow.interfaces.base import (
    Brain,
    File,
    Inputs,
    Outputs,
    Step,
    acquisition_input,
    constants_input,
    traits,
)
from aslflow.methods.calibration import m0 as calibration
from aslflow.methods.grid import Array
from aslflow.methods.tissue import classes as segmentation
from aslflow.record import Record

_SOURCES = {
    "scan": "the M0 scan, corrected for its repetition time",
    "saturation": "the fit to the saturation series",
    "estimate": "the sidecar's M0 of blood",
    "control": "the control images, corrected for their incomplete recovery",
    "inversion": "the fit to the inversion recovery",
}


class _Inputs(Inputs):
    source = traits.Enum(*_SOURCES, usedefault=True, desc="what M0 is taken from")
    acquisition = acquisition_input()
    constants = constants_input()
    mask_file = File(exists=True, mandatory=True, desc="brain mask")
    m0_series_file = File(exists=True, desc="scan: M0 volumes on the series' grid")
    m0_times = traits.List(traits.Float, desc="scan: their repetition times (s)")
    m0_estimate = traits.Float(desc="estimate: the M0 of blood (the series' units)")
    control_file = File(exists=True, desc="control: the mean control for each timing")
    fitted_m0_file = File(exists=True, desc="the relaxed signal from FitR1, where that fitted the same source")
    deltam_file = File(exists=True, desc="mean differences, to tell whether a scanner's stored scale applies")
    m0_scale = traits.Float(desc="a factor for M0")
    smooth_kernel = traits.Float(desc="FWHM (mm); by default 5, and at most 1.5 voxels")


class _Outputs(Outputs):
    m0_file = File(desc="the relaxed signal of tissue, smoothed, on the differences' scale")


class Calibrate(Step):
    """Make the M0 image: corrected for recovery, scaled and smoothed within the brain."""

    input_spec, output_spec = _Inputs, _Outputs

    def _run(self, record: Record) -> None:
        brain, source = Brain.of(self.inputs.mask_file, self.inputs.mask_file), self.inputs.source
        m0 = self._relaxed(brain, record) * self.given("m0_scale", 1.0)
        if not np.median(m0) > 0:
            raise InputError("M0 is not positive in the brain", "check that the M0 is a magnitude image of this head")
        kernel = self.given("smooth_kernel")
        fwhm = calibration.default_kernel(brain.zooms) if kernel is None else np.full(3, kernel)
        m0 = calibration.smooth_m0(m0, brain.mask, brain.zooms, fwhm)
        record.add_constant("M0Scale", self.given("m0_scale", 1.0), "flag" if self.given("m0_scale") else "default")
        record.add_constant("M0SmoothingFWHM", fwhm.tolist(), "default" if kernel is None else "flag")
        record.facts["M0Source"] = source
        smoothing = f", and smoothed by {fwhm.max():.2g} mm" if fwhm.any() and source != "estimate" else ""
        record.methods.append(f"M0 was taken from {_SOURCES[source]}{smoothing}.")
        self.give(m0_file=brain.save("m0", m0 * self._stored_scale(m0, brain, record)))

    def _relaxed(self, brain: Brain, record: Record) -> Array:
        constants, acquisition = self.constants(), self.inputs.acquisition
        if self.inputs.source == "estimate":
            record.add_constant("M0Estimate", self.inputs.m0_estimate, "sidecar")
            return np.full(brain.mask.sum(), self.inputs.m0_estimate * constants.partition_coefficient)
        if self.given("fitted_m0_file"):
            return brain.values(self.inputs.fitted_m0_file)
        if self.inputs.source == "control":
            presaturated = "a presaturated slice" if acquisition.presaturated else "the repetition time"
            record.notes.append(f"there is no M0 scan: the mean control stands in, corrected for {presaturated}")
            times = calibration.mean_control_times(acquisition, brain.mask)
            return calibration.relaxed_signal(brain.rows(self.inputs.control_file), times, constants.t1_tissue)
        times = np.array(self.inputs.m0_times)
        rows = brain.rows(self.inputs.m0_series_file, len(times) if np.ptp(times) else None)
        record.add_constant("M0RepetitionTime", sorted(set(times.tolist())), "sidecar")
        return calibration.relaxed_signal(rows, times if np.ptp(times) else times[:1], constants.t1_tissue)

    def _stored_scale(self, m0: Array, brain: Brain, record: Record) -> float:
        acquisition, deltam_file = self.inputs.acquisition, self.given("deltam_file")
        if not (
            acquisition.stored_scale and deltam_file and calibration.needs_stored_scale(brain.rows(deltam_file), m0)
        ):
            return 1.0
        record.notes.append(
            f"ΔM/M0 is impossible without GE's scale of 32 × NumberOfExcitations: M0 is multiplied by "
            f"{acquisition.stored_scale:g}"
        )
        record.add_constant(
            "GEScale", acquisition.stored_scale, "default" if acquisition.stored_scale_assumed else "sidecar"
        )
        if acquisition.stored_scale_assumed:
            record.flag("assumed_scale")
        return float(acquisition.stored_scale)


class _ArteryInputs(Inputs):
    deltam_file = File(exists=True, mandatory=True, desc="mean differences for each timing")
    m0_file = File(exists=True, mandatory=True, desc="from Calibrate")
    mask_file = File(exists=True, mandatory=True, desc="brain mask")
    tissue_file = File(exists=True, desc="tissue classes, to measure the crusher's effect in grey matter")
    acquisition = acquisition_input()
    threshold = traits.Float(desc="uncrushed ΔM/M0 above which a voxel is arterial: a fraction, 0.05 by default")


class _ArteryOutputs(Outputs):
    arterial_file = File(desc="mask of arterial voxels")


class FindArteries(Step):
    """Mask the voxels with arterial signal, and measure how much it would inflate flow (Ye 1997)."""

    input_spec, output_spec = _ArteryInputs, _ArteryOutputs

    def _run(self, record: Record) -> None:
        brain, timings = (
            Brain.of(self.inputs.deltam_file, self.inputs.mask_file),
            self.inputs.acquisition.timings,
        )
        ratio = brain.rows(self.inputs.deltam_file, len(timings)) / brain.values(self.inputs.m0_file)[:, None]
        threshold = self.given("threshold", segmentation.ARTERIAL_RATIO)
        arterial = segmentation.arterial_voxels(ratio, timings, threshold)
        arterial_file = brain.save("arterial", arterial)
        record.add_file("desc-arterial_mask", arterial_file, None, "Voxels whose uncrushed ΔM/M0 is past the threshold")
        record.add_constant("ArterialThreshold", threshold, "flag" if self.given("threshold") else "default")
        record.methods.append(
            f"Voxels with an uncrushed ΔM/M0 above {threshold:.1%} were left out of tissue means as arterial [@ye1997]."
        )
        gray = brain.values(self.inputs.tissue_file) == segmentation.GRAY if self.given("tissue_file") else True
        record.measures["uncrushed_overestimate"] = segmentation.crusher_excess(ratio[gray & ~arterial], timings)
        record.measures["uncrushed_overestimate_brain"] = segmentation.crusher_excess(ratio, timings)
        self.give(arterial_file=arterial_file)
