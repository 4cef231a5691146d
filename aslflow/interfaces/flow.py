"""CBF by the models that fit no transit time, and what all the models share."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aslflow.doubts import Doubt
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
from aslflow.methods.calibration.relaxation import uncovered_doubts
from aslflow.methods.constants import Constants, t1_gray, t1_white
from aslflow.methods.grid import Array, is_human_sized
from aslflow.methods.models import all_models, kinetics
from aslflow.methods.models.base import Measured, Model, Situation
from aslflow.methods.models.kinetic import Kinetic
from aslflow.methods.models.kinetics import Tissue
from aslflow.methods.models.scanner import ScannerMap
from aslflow.methods.subtraction.schemes import Differences
from aslflow.model_table import MODELS
from aslflow.record import Record
from aslflow.settings import Settings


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
    fractions_file = File(exists=True, desc="the shares of grey matter, white matter and CSF, which give the T1")
    one_t1 = traits.Bool(False, usedefault=True, desc="all tissue has the T1 in `constants`, whatever its fractions")


def model_input(default: str) -> Any:
    """The input that names a model."""
    return traits.Enum(default, *(name for name in MODELS if name != default), usedefault=True, desc="the model")


class FlowInputs(TissueInputs):
    deltam_file = File(exists=True, mandatory=True, desc="mean control minus label for each of `acquisition.timings`")
    m0_file = File(exists=True, desc="the relaxed signal of tissue; without it, CBF is normalised to a mean of 1")
    repeats = traits.List(desc="the number of pairs behind each timing; by default all that were acquired")
    differences_file = File(exists=True, desc="from Subtract, for flow over time")
    difference_volumes = traits.List(desc="from Subtract")
    dispersion = traits.Float(desc="kinetic: the standard deviation of the arrival time within a voxel (s)")


class FlowOutputs(Outputs):
    cbf_file = File(desc="CBF (mL/100g/min; without M0, relative to the brain's mean)")
    cbf_sd_file = File(desc="the standard deviation of CBF, in its units, where the model gives one")
    timeseries_file = File(desc="CBF over time, in the same units")
    unit_file = File(desc="the ΔM of 1 mL/100g/min at each timing that gives flow; not set without M0")


def _assumed_t1(step: Step) -> tuple[float, float]:
    gray = step.constants().t1_tissue
    field = step.inputs.acquisition.field_strength
    return gray, gray if step.inputs.one_t1 else gray * (t1_white(field) / t1_gray(field))


def tissue_t1(step: Step) -> tuple[float, float] | None:
    """The T1 (s) of grey and of white matter for a step with `TissueInputs`; None where it is measured."""
    return None if step.given("r1_file") and step.inputs.r1_kind != "rf_on" else _assumed_t1(step)


def measured_tissue(
    step: Step, brain: Brain, record: Record, calibrated: bool = True, takes_rf_on: bool = True
) -> Tissue:
    """The tissue for a step with `TissueInputs`: its R1 is measured, or else follows from its fractions.

    Without `takes_rf_on`, the step's formula has no place for an R1 that was measured under the labelling RF.
    """
    acquisition, kind = step.inputs.acquisition, step.inputs.r1_kind
    r1 = brain.values(step.inputs.r1_file) if step.given("r1_file") else None
    if r1 is not None and kind == "rf_on" and (acquisition.pulsed or not takes_rf_on):
        record.notes.append(
            "the R1 that was measured with the labelling RF on has no part in this run's flow, which needs the "
            "ordinary T1: that is assumed; see --t1-tissue"
        )
        r1 = None
    all_measured = r1 is not None and kind != "rf_on" and bool(np.all(r1 > 0))
    t1 = None if all_measured else _t1_by_fractions(step, brain, record)
    if r1 is not None:
        record.add_constant("TissueR1", "the R1 map", "data")
        record.weigh(*uncovered_doubts(r1 > 0, step.constants().t1_tissue if t1 is None else None))
    elif t1 is not None:
        record.add_constant("TissueR1", "the tissue fractions", "data")
        record.methods.append("Each voxel's T1 followed from its fractions of grey and white matter.")
    elif is_human_sized(brain.mask, brain.zooms):
        cause = "--t1-tissue is given" if step.inputs.one_t1 else "there is neither a segmented T1w nor a measured R1"
        record.notes.append(
            f"{cause}, so every voxel has one T1: if that is grey matter's, white matter is biased, with a CBF about "
            "a quarter too low and a transit time too early"
        )
    return Tissue.of(acquisition, brain.mask, step.constants(), r1, kind, calibrated, t1)


def _t1_by_fractions(step: Step, brain: Brain, record: Record) -> Array | None:
    """Each voxel's T1 (s), where the step has tissue fractions and may use them."""
    if not step.given("fractions_file") or step.inputs.one_t1:
        return None
    gray, white = _assumed_t1(step)
    record.add_constant("T1White", round(white, 3), "default")
    return kinetics.by_label_share(brain.rows(step.inputs.fractions_file), gray, white)


class FlowData(NamedTuple):
    """What a `FlowStep` works on, with a row a voxel and only the timings that give flow.

    `m0` is ones where there is none. The groups of the single `differences` are columns of `deltam`.
    """

    brain: Brain
    deltam: Array
    m0: Array
    repeats: Array
    differences: Differences | None


class FlowStep(Step):
    """A step from mean differences to CBF."""

    fits_exchange = False

    def _model_class(self) -> type[Model]:
        """The model that the input names. That of another kind of sequence would give a wrong flow, and is refused."""
        acquisition, name = self.inputs.acquisition, self.inputs.model
        possible = {
            each: kind
            for each, kind in all_models().items()
            if kind.uses_differences and kind.describes(acquisition) and kind.fits_exchange_time == self.fits_exchange
        }
        if name not in possible:
            other_step = "use FitExchangeTime for several echoes, and ComputeCBF or FitTransitTime for one"
            remedy = f"set `model` to {' or '.join(possible)}" if possible else other_step
            raise InputError(
                f"the {name} model cannot compute flow from this sequence", remedy, self.inputs.deltam_file
            )
        return possible[name]

    def _load(self) -> FlowData:
        acquisition = self.inputs.acquisition
        brain = Brain.of(self.inputs.deltam_file, self.given("mask_file"))
        deltam = brain.rows(self.inputs.deltam_file, len(acquisition.timings))[:, acquisition.flow_timings]
        m0 = brain.values(self.inputs.m0_file) if self.given("m0_file") else np.ones(len(deltam))
        acquired = np.bincount(acquisition.groups[acquisition.is_type("control", "deltam")])
        repeats = np.array(self.given("repeats", acquired), dtype=float)[acquisition.flow_timings]
        return FlowData(brain, deltam.astype(float), m0, repeats, self._differences(brain))

    def _differences(self, brain: Brain) -> Differences | None:
        if not self.given("differences_file"):
            return None
        acquisition = self.inputs.acquisition
        volumes = np.array(self.inputs.difference_volumes)
        wanted = np.isin(acquisition.groups[volumes], acquisition.flow_timings)
        groups = np.searchsorted(acquisition.flow_timings, acquisition.groups[volumes[wanted]])
        values = brain.rows(self.inputs.differences_file)
        return Differences(values if wanted.all() else values[:, wanted], groups, volumes[wanted])

    def _given_dispersion(self, record: Record) -> float:
        if self.given("dispersion") is not None:
            self._record_dispersion(self.inputs.dispersion, "flag", record)
        return float(self.given("dispersion", 0.0))

    def _record_dispersion(self, dispersion: float, source: str, record: Record) -> None:
        record.add_constant("Dispersion", dispersion, source)
        if dispersion:
            origin = "estimated from the data" if source == "data" else "assumed"
            record.methods.append(f"Arrival followed a gamma distribution with an SD of {dispersion:.2g} s, {origin}.")

    def _save_flow(
        self, data: FlowData, cbf: Array, unit: Array | None, absolute: bool, record: Record
    ) -> tuple[float, str]:
        """Write CBF and its time series; return the factor that was applied, and the units."""
        brain = data.brain
        scale = 1.0 if absolute else 1 / (abs(cbf.mean()) or 1.0)
        units = CBF_UNITS if absolute else "relative to the brain's mean"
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
        if unit is not None and data.differences is not None:
            self._save_series(brain, data.differences, unit / scale, units, record)
        return scale, units

    def _save_series(self, brain: Brain, differences: Differences, unit: Array, units: str, record: Record) -> None:
        series = kinetics.flow_series(differences.values, unit, differences.groups)
        known = self.inputs.acquisition.volume_times
        times = np.array(known)[differences.volumes] if known else np.zeros(0)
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
        acquisition = self.inputs.acquisition
        model = self._model_class()(acquisition, self.constants(), self.inputs.att)
        self._check(model, record)
        loaded = self._load()
        brain = loaded.brain
        calibrated = bool(self.given("m0_file"))
        if model.uses_r1:
            tissue = measured_tissue(self, brain, record, calibrated, calibrated or not model.rf_on_needs_m0)
        else:
            tissue = Tissue.of(acquisition, brain.mask, model.constants)
        control_file = self.given("control_file")
        inversion_file = self.given("inversion_file")
        data = Measured(
            deltam=loaded.deltam,
            repeats=loaded.repeats,
            tissue=tissue,
            m0=loaded.m0 if calibrated else None,
            control=brain.rows(control_file)[:, acquisition.flow_timings] if control_file else None,
            inversion=brain.rows(inversion_file) if inversion_file else None,
        )
        if isinstance(model, Kinetic):
            model = replace(model, dispersion=self._given_dispersion(record))
        flow = model.solve(data)
        record.methods.append(flow.sentence or model.sentence())
        if model.uses_transit_time:
            record.methods.append(f"The transit time was taken as {model.att:g} s.")
        self._save_flow(loaded, flow.cbf, flow.unit, flow.absolute, record)
        if flow.sd is not None:
            path = brain.save("cbf_sd", flow.sd)
            self.give(cbf_sd_file=record.add_file("stat-sd_cbf", path, CBF_UNITS, "Standard deviation of CBF"))

    def _check(self, model: Model, record: Record) -> None:
        """Refuse what gives no flow. What only the command refuses is a flag, since a caller may know better."""
        try:
            settings = Settings(att=model.att if model.uses_transit_time else None)
            model.check_solvable()
        except InputError as error:
            raise error.about(self.inputs.deltam_file) from None
        try:
            model.check(Situation(acquisition=model.acquisition, settings=settings))
        except InputError as error:
            record.weigh(Doubt("model_assumption", error.cause, "check `acquisition` and `model`"))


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
