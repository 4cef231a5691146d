"""CBF by the models that fit no transit time, and what all the models share."""

import numpy as np

from aslflow.errors import InputError
from aslflow.interfaces.base import (
    CBF_UNITS,
    Brain,
    File,
    Inputs,
    Outputs,
    Step,
    acquisition_input,
    constants_input,
    mask_input,
    traits,
)
from aslflow.methods.calibration.relaxation import InversionFit
from aslflow.methods.grid import Array, divide
from aslflow.methods.models import kinetics
from aslflow.methods.models.kinetics import KineticModel, Tissue
from aslflow.record import Record


class TissueInputs(Inputs):
    acquisition = acquisition_input()
    constants = constants_input()
    mask_file = mask_input()
    r1_file = File(exists=True, desc="measured R1 (1/s), in place of the assumed T1 of tissue")
    r1_kind = traits.Enum(
        "true",
        "apparent",
        "rf_on",
        usedefault=True,
        desc="whether that R1 is the tissue's own, includes f/λ, or was measured with the labelling RF on",
    )


class FlowInputs(TissueInputs):
    deltam_file = File(exists=True, mandatory=True, desc="mean control minus label for each of `acquisition.timings`")
    m0_file = File(exists=True, desc="the relaxed signal of tissue; without it, CBF is normalised to a mean of 1")
    repeats = traits.List(desc="the number of pairs behind each timing; by default all that were acquired")
    differences_file = File(exists=True, desc="from Subtract, for flow over time")
    difference_volumes = traits.List(desc="from Subtract")


class FlowOutputs(Outputs):
    cbf_file = File(desc="CBF (mL/100g/min; without M0, relative to the brain's mean)")
    timeseries_file = File(desc="CBF over time, in the same units")
    unit_file = File(desc="the ΔM of 1 mL/100g/min at each timing that gives flow; not set without M0")


def measured_tissue(step: Step, brain: Brain, record: Record, calibrated: bool = True) -> Tissue:
    """The tissue for a step with `TissueInputs`."""
    r1 = brain.values(step.inputs.r1_file) if step.given("r1_file") else None
    if r1 is not None:
        record.add_constant("TissueR1", "the R1 map", "data")
    acquisition = step.inputs.acquisition
    return Tissue.of(acquisition, brain.mask, step.constants(), r1, step.inputs.r1_kind, calibrated)


class FlowStep(Step):
    """A step from mean differences to CBF."""

    def _load(self) -> tuple[Brain, Array, Array, Array]:
        """The brain; ΔM at the timings that give flow; M0, or ones; and the repeats."""
        acquisition = self.inputs.acquisition
        brain = Brain.of(self.inputs.deltam_file, self.given("mask_file"))
        deltam = brain.rows(self.inputs.deltam_file, len(acquisition.timings))[:, acquisition.flow_timings]
        m0 = brain.values(self.inputs.m0_file) if self.given("m0_file") else np.ones(len(deltam))
        acquired = np.bincount(acquisition.groups[acquisition.is_type("control", "deltam")])
        repeats = np.array(self.given("repeats", acquired), dtype=float)[acquisition.flow_timings]
        return brain, deltam.astype(float), m0, repeats

    def _save_flow(self, brain: Brain, cbf: Array, unit: Array, absolute: bool, record: Record) -> tuple[float, str]:
        """Write CBF and its time series; return the factor that was applied, and the units."""
        scale, units = (1.0, CBF_UNITS) if absolute else (1 / (abs(cbf.mean()) or 1.0), "relative to the brain's mean")
        if not absolute:
            record.notes.append("there is no usable M0, so no absolute CBF: flow is normalised to a brain mean of 1")
        cbf_file = brain.save("cbf", cbf * scale)
        record.add_file(
            "cbf" if absolute else "desc-normalized_cbf",
            cbf_file,
            units,
            "Cerebral blood flow",
            resample=True,
        )
        self.give(cbf_file=cbf_file, unit_file=brain.save("unit", unit) if absolute else None)
        if self.given("differences_file"):
            self._save_series(brain, unit / scale, units, record)
        return scale, units

    def _save_series(self, brain: Brain, unit: Array, units: str, record: Record) -> None:
        acquisition, volumes = self.inputs.acquisition, np.array(self.inputs.difference_volumes)
        wanted = np.isin(acquisition.groups[volumes], acquisition.flow_timings)
        groups = np.searchsorted(acquisition.flow_timings, acquisition.groups[volumes[wanted]])
        series = kinetics.flow_series(brain.rows(self.inputs.differences_file)[:, wanted], unit, groups)
        times = np.array(acquisition.volume_times)[volumes[wanted]] if acquisition.volume_times else np.zeros(0)
        timed = len(times) == series.shape[1] > 1
        path = brain.save("timeseries", series, float(np.median(np.diff(times))) if timed else None)
        record.add_file("desc-timeseries_cbf", path, units, "CBF for each difference, or each pass through the delays")
        if timed:
            record.files["desc-timeseries_cbf"]["VolumeTiming"] = times.tolist()
        self.give(timeseries_file=path)


class _ComputeInputs(FlowInputs):
    model = traits.Enum("consensus", "kinetic", "steady-state", "fair-t1", usedefault=True, desc="the model")
    att = traits.Float(0.0, usedefault=True, desc="kinetic and steady-state: the transit time (s)")
    control_file = File(exists=True, desc="steady-state: the mean control")
    inversion_file = File(exists=True, desc="fair-t1: from FitR1")


class ComputeCBF(FlowStep):
    """Compute CBF by a model that fits no transit time."""

    input_spec, output_spec = _ComputeInputs, FlowOutputs

    def _run(self, record: Record) -> None:
        brain, deltam, m0, repeats = self._load()
        acquisition, name, absolute = self.inputs.acquisition, self.inputs.model, bool(self.given("m0_file"))
        model = KineticModel.of(acquisition, self.constants())
        if name == "fair-t1":
            return self._by_t1_difference(brain, record)
        if name == "kinetic":
            tissue = measured_tissue(self, brain, record, absolute)
            ratio = divide(deltam, m0[:, None])
            unit = kinetics.flow_at_transit(ratio, repeats, model, tissue, self.inputs.att)[1] * m0[:, None]
            record.methods.append(
                f"CBF came from the kinetic model [@buxton1998], for a transit time of {self.inputs.att:g} s."
            )
        elif name == "steady-state":
            control, absolute = brain.rows(self._needed("control_file"))[:, acquisition.flow_timings], True
            tissue = measured_tissue(self, brain, record)
            unit = kinetics.steady_state_signal(control, control - deltam, model.constants, tissue, self.inputs.att)
            record.methods.append("CBF came from the steady-state formula for continuous labelling [@silva2003].")
        else:
            latest = model.delays == model.delays.max()
            unit = model.in_blood(acquisition.slice_delays(brain.mask)[:, None]) * latest * m0[:, None]
            sources = "@alsop2015; @wong1997" if model.pulsed else "@alsop2015"
            record.methods.append(f"CBF came from the consensus formula [{sources}].")
        self._save_flow(brain, kinetics.solve_flow(deltam, unit, repeats), unit, absolute, record)

    def _needed(self, name: str) -> str:
        if not self.given(name):
            raise InputError(f"the {self.inputs.model} model needs {name}", "set it")
        return str(self.given(name))

    def _by_t1_difference(self, brain: Brain, record: Record) -> None:
        cbf, sd = InversionFit(*brain.rows(self._needed("inversion_file"), 5).T).flow(self.constants())
        self.give(
            cbf_file=record.add_file("cbf", brain.save("cbf", cbf), CBF_UNITS, "Cerebral blood flow", resample=True)
        )
        record.add_file("stat-sd_cbf", brain.save("cbf_sd", sd), CBF_UNITS, "Standard deviation of CBF")
        record.methods.append(
            "CBF came from the difference between the selective and the non-selective T1 [@kida2004]."
        )


class _ScannerInputs(Inputs):
    in_file = File(exists=True, mandatory=True, desc="a series with cbf volumes")
    acquisition = acquisition_input()
    mask_file = mask_input()


class ScannerCBF(Step):
    """Take the scanner's own CBF map, where there is nothing to compute one from."""

    input_spec, output_spec = _ScannerInputs, FlowOutputs

    def _run(self, record: Record) -> None:
        brain = Brain.of(self.inputs.in_file, self.given("mask_file"))
        cbf = brain.rows(self.inputs.in_file)[:, self.inputs.acquisition.is_type("cbf")].mean(axis=1)
        self.give(
            cbf_file=record.add_file("cbf", brain.save("cbf", cbf), CBF_UNITS, "The scanner's CBF", resample=True)
        )
        record.notes.append("CBF is the scanner's own map, assumed to be in mL/100g/min; no constant of ours is in it")
        record.methods.append("CBF was taken as the scanner had computed it.")
