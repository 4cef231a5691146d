"""CBF by the models that fit no transit time, and what all the models share."""

from typing import Any

import numpy as np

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
from aslflow.methods.constants import Constants
from aslflow.methods.grid import Array
from aslflow.methods.models import all_models, kinetics
from aslflow.methods.models.base import Measured
from aslflow.methods.models.kinetics import Tissue
from aslflow.methods.models.scanner import ScannerMap
from aslflow.model_table import MODELS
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


def model_input(default: str) -> Any:
    """The input that names a model."""
    return traits.Enum(default, *(name for name in MODELS if name != default), usedefault=True, desc="the model")


class FlowInputs(TissueInputs):
    deltam_file = File(exists=True, mandatory=True, desc="mean control minus label for each of `acquisition.timings`")
    m0_file = File(exists=True, desc="the relaxed signal of tissue; without it, CBF is normalised to a mean of 1")
    repeats = traits.List(desc="the number of pairs behind each timing; by default all that were acquired")
    differences_file = File(exists=True, desc="from Subtract, for flow over time")
    difference_volumes = traits.List(desc="from Subtract")


class FlowOutputs(Outputs):
    cbf_file = File(desc="CBF (mL/100g/min; without M0, relative to the brain's mean)")
    cbf_sd_file = File(desc="the standard deviation of CBF, in its units, where the model gives one")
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

    def _save_flow(
        self, brain: Brain, cbf: Array, unit: Array | None, absolute: bool, record: Record
    ) -> tuple[float, str]:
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
        self.give(cbf_file=cbf_file)
        if unit is not None and absolute:
            self.give(unit_file=brain.save("unit", unit))
        if unit is not None and self.given("differences_file"):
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
    model = model_input("consensus")
    att = traits.Float(0.0, usedefault=True, desc="kinetic and steady-state: the transit time (s)")
    control_file = File(exists=True, desc="steady-state: the mean control")
    inversion_file = File(exists=True, desc="fair-t1: from FitR1")


class ComputeCBF(FlowStep):
    """Compute CBF by a model that fits no transit time."""

    input_spec, output_spec = _ComputeInputs, FlowOutputs

    def _run(self, record: Record) -> None:
        brain, deltam, m0, repeats = self._load()
        acquisition, calibrated = self.inputs.acquisition, bool(self.given("m0_file"))
        model = all_models()[self.inputs.model](acquisition, self.constants(), self.inputs.att)
        if model.uses_r1:
            tissue = measured_tissue(self, brain, record, calibrated)
        else:
            tissue = Tissue.of(acquisition, brain.mask, model.constants)
        control_file, inversion_file = self.given("control_file"), self.given("inversion_file")
        data = Measured(
            deltam=deltam,
            repeats=repeats,
            tissue=tissue,
            m0=m0 if calibrated else None,
            control=brain.rows(control_file)[:, acquisition.flow_timings] if control_file else None,
            inversion=brain.rows(inversion_file) if inversion_file else None,
        )
        flow = model.solve(data)
        record.methods.append(model.sentence())
        if model.uses_transit_time:
            record.methods.append(f"The transit time was taken as {model.att:g} s.")
        self._save_flow(brain, flow.cbf, flow.unit, flow.absolute, record)
        if flow.sd is not None:
            path = brain.save("cbf_sd", flow.sd)
            self.give(cbf_sd_file=record.add_file("stat-sd_cbf", path, CBF_UNITS, "Standard deviation of CBF"))


class _ScannerInputs(Inputs):
    in_file = File(exists=True, mandatory=True, desc="a series with cbf volumes")
    acquisition = acquisition_input()
    mask_file = mask_input()


class ScannerCBF(Step):
    """Take the scanner's own CBF map, where there is nothing to compute one from."""

    input_spec, output_spec = _ScannerInputs, FlowOutputs

    def _run(self, record: Record) -> None:
        brain = Brain.of(self.inputs.in_file, self.given("mask_file"))
        acquisition = self.inputs.acquisition
        cbf = brain.rows(self.inputs.in_file)[:, acquisition.is_type("cbf")].mean(axis=1) * acquisition.cbf_factor
        path = record.add_file("cbf", brain.save("cbf", cbf), CBF_UNITS, "The scanner's CBF", resample=True)
        record.methods.append(ScannerMap(acquisition, Constants()).sentence())
        self.give(cbf_file=path)
