"""Flow over time: fast CASL, the transfer function, deconvolution and the response's shape."""

from pathlib import Path

import numpy as np

from aslflow.bids.derivatives.writing import write_columns, write_table
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.tables import read_kernel, read_recording
from aslflow.errors import InputError
from aslflow.interfaces.base import (
    CBF_UNITS,
    Brain,
    File,
    Inputs,
    Outputs,
    Step,
    mask_input,
    paradigm_input,
    traits,
)
from aslflow.interfaces.flow import TissueInputs, measured_tissue
from aslflow.methods.dynamic import deconvolution, fast_flow, kernels
from aslflow.methods.grid import Array, divide
from aslflow.methods.models.steady_state import steady_state_signal
from aslflow.methods.task import time_course
from aslflow.methods.task.paradigm import Paradigm
from aslflow.record import Record

# The approach to the steady state is fitted over this long (s), or up to the first event. It is a choice: some three
# times the T1 of tissue, where Silva 2003 takes 10 s.
_APPROACH_SECONDS = 6.0
# A recording that correlates less than this with the flow, whatever the lag, does not describe it: a choice.
_LEAST_TRANSFER_CORRELATION = 0.5


class DynamicOutputs(Outputs):
    timeseries_file = File(desc="flow, or its change, in each volume (mL/100g/min)")
    bold_file = File(desc="the BOLD change in each volume (%)")
    active_file = File(desc="the voxels that follow the stimulus; not set if there are none")


def save_active(active: Array, brain: Brain, record: Record) -> str | None:
    """Write the active voxels, if there are any."""
    if not active.any():
        record.notes.append("no voxel follows the stimulus, so no response is measured")
        return None
    return record.add_file("desc-active_mask", brain.save("active", active), None, "Voxels that follow the stimulus")


def save_kernel(kernel: kernels.Kernel, description: str, record: Record) -> str:
    """Write a kernel as a table."""
    path = write_columns("kernel.tsv", {"time": kernel.times, "weight": kernel.weights})
    return record.add_file("desc-transfer_kernel", path, None, f"{description}; time in s, weights that sum to 1")


class _FastInputs(TissueInputs):
    in_file = File(exists=True, mandatory=True, desc="the control run's volumes, then the label run's")
    att = traits.Float(0.0, usedefault=True, desc="transit time (s)")
    paradigm = paradigm_input()


class _FastOutputs(DynamicOutputs):
    cbf_file = File(desc="CBF at rest (mL/100g/min)")
    deltam_file = File(desc="control minus label at rest (the series' units)")
    kernel_file = File(desc="the lag of the flow series: time (s) and weight")


class FastCASL(Step):
    """Compute flow volume by volume from a control run and a label run, and measure its lag.

    The steady-state formula is applied to each pair of volumes, so BOLD cancels. The series lags the true flow: give it
    and `kernel_file` to `Deconvolve`.

    References
    ----------
    Silva and Kim 2003, Concepts in Magnetic Resonance Part A 16A:16-27.
    """

    input_spec, output_spec = _FastInputs, _FastOutputs

    def _run(self, record: Record) -> None:
        acquisition = self.inputs.acquisition
        paradigm = self.given("paradigm")
        brain = Brain.of(self.inputs.in_file, self.given("mask_file"))
        rows = brain.rows(self.inputs.in_file, len(acquisition.volume_types))
        tissue = measured_tissue(self, brain, record, takes_rf_on=False)
        control, label = (rows[:, acquisition.is_type(kind)] for kind in ("control", "label"))
        times = np.array(acquisition.volume_times)[acquisition.is_type("control")]
        step = float(np.median(np.diff(times)))
        ratio = self._ratio(control, times, float(np.median(tissue.apparent_rate(self.constants()))), record)
        settling = fast_flow.settling_volumes(ratio, times, paradigm)
        rest = fast_flow.steady_rest(times, paradigm, settling)
        unit = steady_state_signal(control, label, self.constants(), tissue, self.inputs.att)
        deltam = (control - label)[:, rest].mean(axis=1, dtype=float)
        cbf = divide(deltam, unit[:, rest].mean(axis=1, dtype=float))
        flow = divide(control - label, unit)
        flow[:, :settling] = cbf[:, None]
        bold = time_course.percent_change(control, rest)
        bold[:, :settling] = 0
        record.measures |= {"n_pairs_kept": len(times), "n_pairs": len(times)}
        record.notes.append(f"the first {settling} volumes, before the steady state, are given the resting flow")
        record.methods.append("Flow was computed volume by volume from a control and a label run [@silva2003].")
        self.give(
            cbf_file=record.add_file("cbf", brain.save("cbf", cbf), CBF_UNITS, "CBF at rest", resample=True),
            deltam_file=record.add_file(
                "deltam", brain.save("deltam", deltam), "arbitrary", "Control minus label at rest"
            ),
            timeseries_file=record.add_file(
                "desc-timeseries_cbf", brain.save("flow", flow, step), CBF_UNITS, "CBF in each volume"
            ),
            bold_file=brain.save("bold", bold, step),
            kernel_file=save_kernel(kernels.exponential_kernel(ratio, step), "The steady state's lag", record),
        )
        if paradigm:
            active = fast_flow.active_voxels(flow, times, paradigm)
            if not active.any():
                active = fast_flow.active_voxels(bold, times, paradigm)
            self.give(active_file=save_active(active, brain, record))

    def _ratio(self, control: Array, times: Array, rate: float, record: Record) -> float:
        """The share of itself that the magnetisation keeps at each volume."""
        paradigm = self.given("paradigm")
        onsets = [event.onset for event in paradigm.events] if paradigm else []
        end = min([times[0] + _APPROACH_SECONDS, *onsets])
        ratio = fast_flow.measured_ratio(control[:, times < end].mean(axis=0, dtype=float))
        source = "default" if ratio is None else "data"
        if ratio is None:
            angle = self.inputs.acquisition.flip_angle
            if angle is None:
                cause = (
                    "the control run starts in its steady state, and the sidecar lacks FlipAngle, so the lag is unknown"
                )
                raise InputError(cause, "add FlipAngle, in degrees")
            ratio = fast_flow.expected_ratio(angle, float(np.median(np.diff(times))), rate)
            record.notes.append(
                "the control run shows no approach to its steady state: the lag is taken from T1 and FlipAngle"
            )
        record.add_constant("LagRatio", ratio, source)
        return ratio


class _SeriesInputs(Inputs):
    timeseries_file = File(exists=True, mandatory=True, desc="flow, or its change, in each volume (mL/100g/min)")
    repetition_time = traits.Float(mandatory=True, desc="the time between volumes (s)")
    mask_file = mask_input()
    active_file = File(exists=True, desc="the voxels that follow the stimulus")


class _SeriesStep(Step):
    def _active(self, file: str) -> Brain:
        """The active voxels, or else the brain."""
        return Brain.of(file, self.given("active_file", self.given("mask_file")))

    def _active_mean(self, file: str) -> Array:
        return self._active(file).rows(file).mean(axis=0, dtype=float)


class _TransferInputs(_SeriesInputs):
    recording_file = File(mandatory=True, desc="laser-Doppler recording, as BIDS physio data")
    recording_sidecars = traits.List(traits.Str, desc="its JSON files; by default the one beside it")
    run_name = traits.Str("the run", usedefault=True, desc="the run's file, for messages")


class _TransferOutputs(Outputs):
    kernel_file = File(desc="the transfer function: time (s) and weight")


class FitTransferFunction(_SeriesStep):
    """Fit the gamma variate that turns a laser-Doppler recording into the measured change of flow.

    Only the shapes are compared, so the recording may have any units. If no kernel brings their correlation above 0.5,
    `kernel_file` is not set, and the record says so.

    References
    ----------
    Kida et al. 2004, Journal of Cerebral Blood Flow and Metabolism 24:1369-1381.
    """

    input_spec, output_spec = _TransferInputs, _TransferOutputs

    def _run(self, record: Record) -> None:
        file = Path(self.inputs.recording_file)
        step = self.inputs.repetition_time
        beside = [path for path in [file.with_name(file.name.split(".")[0] + ".json")] if path.exists()]
        sample_times, values = read_recording(
            file, Sidecar.read([*map(Path, self.given("recording_sidecars", []))] or beside, file)
        )
        measured = self._active_mean(self.inputs.timeseries_file)
        times = step * np.arange(len(measured))
        slack = max(step, sample_times[1] - sample_times[0])
        if sample_times[0] > slack or sample_times[-1] < times[-1] - slack:
            span = f"{sample_times[0]:g} to {sample_times[-1]:g} s"
            cause = f"the recording ({span}) does not cover {self.inputs.run_name} (0 to {times[-1]:g} s)"
            raise InputError(cause, "check its StartTime and SamplingFrequency", file)
        if not np.ptp(values):
            raise InputError("the recording is constant", "check which column holds the flow", file)
        kernel, r = kernels.fit_gamma_kernel(kernels.at_volume_times(values, sample_times, times), measured, step)
        if not r > _LEAST_TRANSFER_CORRELATION:
            record.notes.append(
                f"no delayed copy of the recording follows the flow change (r = {r:.2f}): nothing is deconvolved"
            )
            return
        record.measures["transfer_correlation"] = r
        record.methods.append(
            "A gamma-variate transfer function was fitted to the laser-Doppler recording [@kida2004]."
        )
        self.give(kernel_file=save_kernel(kernel, f"Fitted to {file.name}", record))


class _DeconvolveInputs(_SeriesInputs):
    kernel_file = File(exists=True, desc="a table of time (s) and weight, at any even time step")


class _DeconvolveOutputs(Outputs):
    deconvolved_file = File(desc="the series without its lag (mL/100g/min); not set without a kernel")


class Deconvolve(_SeriesStep):
    """Remove a flow series' lag by regularised deconvolution.

    The regularisation suits the noise of the active voxels' mean, or of the brain's without `active_file`.
    `aslflow.methods.deconvolve` does the same on arrays.
    """

    input_spec, output_spec = _DeconvolveInputs, _DeconvolveOutputs

    def _run(self, record: Record) -> None:
        if not self.given("kernel_file"):
            record.notes.append(
                "without a usable laser-Doppler recording or --transfer-function, flow is not deconvolved"
            )
            return
        step = self.inputs.repetition_time
        kernel = read_kernel(self.inputs.kernel_file).resampled(step)
        if "desc-transfer_kernel" not in record.files:
            save_kernel(kernel, f"From {Path(self.inputs.kernel_file).name}", record)
        brain, rows, guide = self._load()
        path = brain.save("deconvolved", deconvolution.deconvolve(rows, kernel, guide), step)
        self.give(
            deconvolved_file=record.add_file("desc-deconvolved_cbf", path, CBF_UNITS, "The flow series without its lag")
        )
        record.methods.append("The flow series was deconvolved, with a regularisation chosen from its noise.")

    def _load(self) -> tuple[Brain, Array, Array]:
        """The brain, its series and the active voxels' mean, from one reading of the series."""
        file = self.inputs.timeseries_file
        brain = Brain.of(file, self.given("mask_file"))
        active = self._active(file).mask if self.given("active_file") else brain.mask
        either = brain.mask | active
        rows = Brain(either, brain.affine).rows(file)
        return brain, rows[brain.mask[either]], rows[active[either]].mean(axis=0, dtype=float)


class _ResponseInputs(_SeriesInputs):
    paradigm = paradigm_input()
    deconvolved_file = File(exists=True, desc="the same series without its lag (mL/100g/min)")
    bold_file = File(exists=True, desc="the BOLD change (%)")


class _ResponseOutputs(Outputs):
    table_file = File(desc="for each signal and stimulus: onset, half rise, time to peak, width (s) and amplitude")


class MeasureResponse(_SeriesStep):
    """Measure the timing and the size of the active voxels' mean response.

    The table has a row for each signal (flow, deconvolved flow, BOLD) and each kind and length of stimulus, averaged
    over its repeats. Without `paradigm` or `active_file` nothing is measured.
    """

    input_spec, output_spec = _ResponseInputs, _ResponseOutputs

    def _run(self, record: Record) -> None:
        paradigm: Paradigm | None = self.given("paradigm")
        if not (paradigm and self.given("active_file")):
            return
        files = {"flow": "timeseries_file", "deconvolved_flow": "deconvolved_file", "bold": "bold_file"}
        signals = {name: self._active_mean(self.given(key)) for name, key in files.items() if self.given(key)}
        times = self.inputs.repetition_time * np.arange(len(signals["flow"]))
        rest = time_course.resting_times(times, paradigm)
        rows = []
        for name, signal in signals.items():
            for condition, duration in sorted({(event.condition, event.duration) for event in paradigm.events}):
                blocks = Paradigm(tuple(e for e in paradigm.only(condition).events if e.duration == duration))
                cycle = time_course.average_cycles(
                    signal - signal[rest].mean(), times, blocks, paradigm.gap_after(blocks)
                )
                shape = time_course.response_shape(*cycle)
                described = {"signal": name, "trial_type": condition, "duration": duration}
                rows.append(described | shape._asdict() | {"units": "%" if name == "bold" else CBF_UNITS})
        description = "From the stimulus's onset (s): 10% and 50% of the peak, the peak, and the width at half height"
        self.give(table_file=record.add_file("desc-response_cbf", write_table("response.tsv", rows), None, description))
        path = write_columns("active.tsv", {"time": times, "stimulus": paradigm.active(times), **signals})
        record.add_file(
            "desc-active_timeseries", path, None, f"The active voxels' mean: flow in {CBF_UNITS}, BOLD in %"
        )
