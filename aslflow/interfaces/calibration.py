"""The M0 by which differences are divided."""

import numpy as np

from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.interfaces.base import Brain, File, Inputs, Outputs, Step, acquisition_input, constants_input, traits
from aslflow.methods.calibration import comparison, controls, look_locker, stored_scale, suppression
from aslflow.methods.calibration.m0 import (
    alike_volumes,
    default_kernel,
    fit_prepared_m0,
    relaxed_first_volume,
    relaxed_signal,
    short_recovery,
    smooth_m0,
)
from aslflow.methods.grid import Array, unmask
from aslflow.methods.motion.slice_bands import as_the_bands_show
from aslflow.methods.subtraction.schemes import group_means
from aslflow.record import Record

_SOURCES = {
    "scan": "the M0 scan, corrected for its repetition time",
    "saturation": "the fit to the saturation series",
    "estimate": "the sidecar's M0 of blood",
    "control": "the control images, corrected for their incomplete recovery",
    "suppressed": "the suppressed control images, by following grey matter through the suppression pulses",
    "inversion": "the fit to the inversion recovery",
}
# The inputs that each source needs, unless `fitted_m0_file` has its M0 already.
_NEEDS = {
    "scan": ("m0_series_file", "m0_times"),
    "saturation": ("fitted_m0_file",),
    "estimate": ("m0_estimate",),
    "control": ("control_file",),
    "suppressed": ("control_file",),
    "inversion": ("fitted_m0_file",),
}
# M0 volumes whose levels agree within this share are repeats, and not the phases of a train.
_FLAT = 0.02


class _Inputs(Inputs):
    source = traits.Enum(*_SOURCES, usedefault=True, desc="what M0 is taken from")
    acquisition = acquisition_input()
    constants = constants_input()
    mask_file = File(exists=True, mandatory=True, desc="brain mask")
    m0_series_file = File(exists=True, desc="scan: M0 volumes on the series' grid")
    m0_times = traits.List(traits.Float, desc="scan: their repetition times (s)")
    m0_flip_angle = traits.Float(90.0, usedefault=True, desc="scan: the excitations that they recover from (degrees)")
    preparation_times = traits.List(traits.Float, desc="scan: their times after an inversion or saturation pulse (s)")
    m0_phase_times = traits.List(traits.Float, desc="scan: their times in a Look-Locker train of their own (s)")
    may_be_relaxed = traits.Bool(False, usedefault=True, desc="scan: it may have had far longer than its TR")
    suspicions = traits.Dict(desc="doubts about M0's suppression, inversion or shading, which the controls may refute")
    m0_estimate = traits.Float(desc="estimate: the M0 of blood (the series' units)")
    control_file = File(exists=True, desc="the mean control for each timing: it checks M0, or stands in for it")
    fitted_m0_file = File(exists=True, desc="the relaxed signal from FitR1, where that fitted the same source")
    deltam_file = File(exists=True, desc="mean differences, to tell whether a scanner's stored scale applies")
    m0_scale = traits.Float(desc="a factor for M0")
    smooth_kernel = traits.Float(desc="FWHM (mm); by default 5, and at most 1.5 voxels")


class _Outputs(Outputs):
    m0_file = File(desc="the relaxed signal of tissue, smoothed, on the differences' scale")


class Calibrate(Step):
    """Make the M0 image: corrected for recovery, checked against the controls, scaled, and smoothed in the brain."""

    input_spec, output_spec = _Inputs, _Outputs

    def _run(self, record: Record) -> None:
        missing = [name for name in _NEEDS[self.inputs.source] if not self.given(name)]
        if missing and not self.given("fitted_m0_file"):
            cause = f"the source {self.inputs.source!r} needs {' and '.join(missing)}"
            raise InputError(cause, "set that, or choose another source")
        brain = Brain.of(self.inputs.mask_file, self.inputs.mask_file)
        record.facts["M0Source"] = self.inputs.source
        m0 = self._relaxed(brain, record) * self.given("m0_scale", 1.0)
        if not np.median(m0) > 0:
            raise InputError("M0 is not positive in the brain", "check that the M0 is a magnitude image of this head")
        known_error = 1.0
        if self.inputs.may_be_relaxed:
            m0, known_error = self._as_first_volume(m0, brain, record)
        scale = self._stored_scale(m0, brain, record)
        if self.inputs.source not in ("control", "inversion", "suppressed"):
            m0 = self._checked(m0, scale * known_error, brain, record)
        kernel, source = self.given("smooth_kernel"), record.facts["M0Source"]
        fwhm = default_kernel(brain.zooms) if kernel is None else np.full(3, kernel)
        record.add_constant("M0Scale", self.given("m0_scale", 1.0), "flag" if self.given("m0_scale") else "default")
        record.add_constant("M0SmoothingFWHM", fwhm.tolist(), "default" if kernel is None else "flag")
        smoothing = f", and smoothed by {fwhm.max():.2g} mm" if fwhm.any() and source != "estimate" else ""
        record.methods.append(f"M0 was taken from {_SOURCES[source]}{smoothing}.")
        self.give(m0_file=brain.save("m0", smooth_m0(m0, brain.mask, brain.zooms, fwhm) * scale))

    def _relaxed(self, brain: Brain, record: Record) -> Array:
        if self.inputs.source == "estimate":
            record.add_constant("M0Estimate", self.inputs.m0_estimate, "sidecar")
            return np.full(brain.mask.sum(), self.inputs.m0_estimate * self.constants().partition_coefficient)
        if self.given("fitted_m0_file"):
            return brain.values(self.inputs.fitted_m0_file)
        if self.inputs.source == "control":
            return self._from_controls(brain, record)
        if self.inputs.source == "suppressed":
            acquisition, t1 = self.inputs.acquisition, self.constants().t1_tissue
            record.weigh(suppression.judge_controls(acquisition, t1))
            control = brain.rows(self.inputs.control_file)[:, suppression.first_timing(acquisition)]
            return np.abs(control) / suppression.control_share(acquisition, acquisition.slice_delays(brain.mask), t1)
        return self._from_scan(brain, record)

    def _from_scan(self, brain: Brain, record: Record) -> Array:
        times, t1, angle = np.array(self.inputs.m0_times), self.constants().t1_tissue, self.inputs.m0_flip_angle
        rows = brain.rows(self.inputs.m0_series_file, len(times) if np.ptp(times) else None)
        times = times if np.ptp(times) else np.full(rows.shape[1], times[0])
        record.add_constant("M0RepetitionTime", sorted(set(times.tolist())), "sidecar")
        if self.given("preparation_times"):
            m0, record.facts["M0Preparation"] = fit_prepared_m0(rows, np.array(self.inputs.preparation_times), times)
            return m0
        alike, doubts = alike_volumes(rows, times, t1, angle)
        if self.given("m0_phase_times") and np.ptp(np.median(rows, axis=0)) > _FLAT * np.median(rows):
            return self._from_train(rows, times.max(), brain, record)
        record.weigh(*doubts, *short_recovery(times[alike], t1, angle))
        return relaxed_signal(rows[:, alike], times[alike], t1, angle)

    def _from_train(self, rows: Array, repetition_time: float, brain: Brain, record: Record) -> Array:
        """An M0 scan that is itself a Look-Locker series."""
        acquisition = self.inputs.acquisition
        times, phases = np.unique(self.inputs.m0_phase_times, return_inverse=True)
        train = look_locker.Train(
            times,
            self.inputs.m0_flip_angle if self.inputs.m0_flip_angle < 90 else acquisition.excitation_angle,
            True,
            repetition_time,
        )
        fit, presaturated = look_locker.fit_either_train(
            group_means(rows, phases), train, acquisition.slice_delays(brain.mask), self.constants().t1_tissue
        )
        record.notes.append(
            f"M0 is fitted as a Look-Locker series {'with' if presaturated else 'without'} presaturation"
        )
        if np.median(fit.residual) > look_locker.LARGEST_RESIDUAL:
            cause = "the M0 scan's phases do not follow a Look-Locker curve at its flip angle"
            record.weigh(Doubt("m0_mismatch", cause, "check its FlipAngle, and the order and times of its volumes"))
        return fit.m0

    def _as_first_volume(self, m0: Array, brain: Brain, record: Record) -> tuple[Array, float]:
        """An M0 that opens its series may not need the correction for its TR. Unsuppressed controls can tell.

        Returns M0, and any factor that it still lacks: one within the tolerance is told, and not applied.
        """
        acquisition, t1 = self.inputs.acquisition, self.constants().t1_tissue
        doubt = relaxed_first_volume(self.inputs.m0_times[0], t1, self.inputs.m0_flip_angle)
        share, relaxed = 1 + (doubt.error or 0), None
        if self.given("control_file") and not (acquisition.suppressed or acquisition.inversion_recovery):
            rows = brain.rows(self.inputs.control_file)
            relaxed = comparison.shows_relaxed_m0(m0, share, rows, acquisition, brain.mask, t1)
        if relaxed and doubt.matters:
            record.notes.append(f"{doubt.cause}: the controls show that it is, so it is not corrected")
            record.add_constant("M0RepetitionTime", "relaxed", "data")
            return m0 * share, 1.0
        if relaxed is not False:
            record.weigh(doubt)
        return m0, share if relaxed else 1.0

    def _from_controls(self, brain: Brain, record: Record) -> Array:
        claimed, t1 = self.inputs.acquisition, self.constants().t1_tissue
        rows, slice_delay = brain.rows(self.inputs.control_file), claimed.slice_delays(brain.mask)
        shown = controls.as_the_controls_show(claimed, rows, slice_delay, t1)
        shown = as_the_bands_show(shown, unmask(rows[:, 0], brain.mask), brain.mask, t1)
        record.notes += [] if shown is claimed else [comparison.preparation_note(shown)]
        correction = "a presaturated slice" if shown.presaturated else "the repetition time"
        record.notes.append(f"the mean control stands in for an M0 scan, corrected for {correction}")
        if shown.look_locker:
            cause = "the controls of a Look-Locker series serve as M0 under an assumed T1, since none could be fitted"
            record.weigh(Doubt("m0_mismatch", cause, "check FlipAngle and the delays, or add an M0 scan"))
        else:
            times, angle = controls.mean_control_times(shown, slice_delay), controls.recovery_angle(shown)
            record.weigh(*controls.unknown_preparation(shown, slice_delay, t1), *short_recovery(times, t1, angle))
        share = controls.control_share(shown, slice_delay, t1) * shown.first_echoes
        return np.sum(rows * share, axis=1) / np.sum(share**2, axis=1)

    def _stored_scale(self, m0: Array, brain: Brain, record: Record) -> float:
        acquisition = self.inputs.acquisition
        if not (acquisition.stored_scale and self.given("deltam_file")):
            return 1.0
        flow = stored_scale.rough_flow(brain.rows(self.inputs.deltam_file), m0, acquisition, self.constants())
        scale = stored_scale.stored_scale(flow, acquisition)
        if scale == 1:
            return scale
        cause = f"flow is impossible without {acquisition.stored_scale_reason}: M0 is multiplied by {scale:g}"
        assumed = acquisition.stored_scale_assumed
        record.add_constant(acquisition.stored_scale_name, scale, "default" if assumed else "sidecar")
        if assumed:
            record.weigh(stored_scale.assumed_scale(cause))
        else:
            record.notes.append(cause)
        return scale

    def _checked(self, m0: Array, scale: float, brain: Brain, record: Record) -> Array:
        """M0, or the controls in its place where they show `m0 * scale` to have another gain or shading."""
        found = comparison.Comparison([])
        if self.given("control_file"):
            rows, t1 = brain.rows(self.inputs.control_file), self.constants().t1_tissue
            uniform = self.inputs.source == "estimate"
            found = comparison.compare_with_controls(m0 * scale, rows, self.inputs.acquisition, brain.mask, t1, uniform)
        record.notes += found.notes
        record.weigh(*(doubt for kind, doubt in self.given("suspicions", {}).items() if kind not in found.confirmed))
        # The user's own scale and estimate are obeyed, and controls of doubtful timing are no better than M0.
        may_mend = self.inputs.source == "scan" and not self.given("m0_scale") and "timing" not in record.flags
        if not (found.doubts and found.same_contrast and may_mend and self._controls_are_plausible(brain)):
            record.weigh(*found.doubts)
            return m0
        record.weigh(*map(comparison.with_controls_instead, found.doubts))
        record.facts["M0Source"] = "control"
        return self._from_controls(brain, record)

    def _controls_are_plausible(self, brain: Brain) -> bool:
        """Suppressed controls that the sidecar calls unsuppressed would give an impossible flow."""
        if not self.given("deltam_file"):
            return False
        deltam = brain.rows(self.inputs.deltam_file)
        m0 = self._from_controls(brain, Record())
        return (
            stored_scale.rough_flow(deltam, m0, self.inputs.acquisition, self.constants())
            < stored_scale.HIGHEST_BRAIN_CBF
        )
