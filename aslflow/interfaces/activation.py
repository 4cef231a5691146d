"""Task activation from one ASL series."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from aslflow.bids.derivatives.writing import write_columns, write_table
from aslflow.bids.inputs.tables import read_paradigm
from aslflow.errors import InputError
from aslflow.interfaces.base import (
    CBF_UNITS,
    Brain,
    File,
    Inputs,
    Outputs,
    Step,
    acquisition_input,
    mask_input,
    traits,
)
from aslflow.interfaces.subtraction import motion_in_millimeters
from aslflow.methods.expressions import split_contrast
from aslflow.methods.filters import FWHM_PER_SIGMA, smooth_rows
from aslflow.methods.grid import Array, divide, unmask
from aslflow.methods.subtraction.denoising import motion_components
from aslflow.methods.task import activation, response
from aslflow.methods.task.design import Design, bold_source, task_design, timing_gains
from aslflow.methods.task.glm import fit_prewhitened
from aslflow.methods.task.paradigm import Paradigm
from aslflow.methods.task.response_shape import fit_response_shape
from aslflow.record import Record

# A one-sided p of 0.001.
CLUSTER_Z = 3.1
CLUSTER_COLUMNS = ("voxels", "volume", "peak_z", "x", "y", "z")
# Noise colour is averaged over about this many voxels (standard deviation).
_COLOR_SMOOTHING = 1.5


class _Inputs(Inputs):
    in_file = File(exists=True, mandatory=True, desc="ASL series, realigned and not subtracted; or differences")
    bold_file = File(exists=True, desc="a later echo of the same volumes, from which BOLD is then taken")
    events_file = File(mandatory=True, desc="BIDS events: onset and duration (s), trial_type")
    acquisition = acquisition_input()
    mask_file = mask_input()
    motion = traits.List(desc="from Realign (mm, rad)")
    outliers = traits.List(desc="from Subtract: for each volume, whether to leave it out")
    unit_file = File(exists=True, desc="the ΔM of 1 mL/100g/min; without it, perfusion is in % of rest")
    contrasts = traits.List(traits.Str, desc="NAME=EXPRESSION over the conditions, beyond each one against rest")
    fwhm = traits.Float(0.0, usedefault=True, desc="smoothing before the fit (mm)")


class _Outputs(Outputs):
    maps = traits.Dict(
        desc="files by the end of their BIDS names: effect, variance and z of perfusion (mL/100g/min or %) and "
        "of BOLD (%), relative flow (%), the correlation map, Kim's rule, responses and clusters"
    )
    design_file = File(desc="the design matrix, as a table")


class ActivationGLM(Step):
    """Fit flow and BOLD responses to the unsubtracted series, prewhitened (Mumford 2006)."""

    input_spec, output_spec = _Inputs, _Outputs
    failure_flag = "task_failed"

    def _run(self, record: Record) -> None:
        events_file, earlier = Path(self.inputs.events_file), set(record.files)
        paradigm = read_paradigm(events_file, self.inputs.acquisition.volume_times, record.notes)
        try:
            if paradigm is None:
                raise InputError("it lists no events", "add them")
            self._analyse(paradigm, record)
        except InputError as error:
            raise error.about(events_file) from None
        self._describe(record)
        self.give(maps={name: entry["path"] for name, entry in record.files.items() if name not in earlier})

    def _analyse(self, paradigm: Paradigm, record: Record) -> None:
        acquisition, brain = self.inputs.acquisition, Brain.of(self.inputs.in_file, self.given("mask_file"))
        rows = self._smoothed(brain.rows(self.inputs.in_file, len(acquisition.volume_types)), brain)
        used = np.isin(acquisition.groups, acquisition.flow_timings) & ~np.array(self.given("outliers", False))
        gains = timing_gains(rows, acquisition, used)
        paradigm, design = self._design(paradigm, rows, used, gains, brain, record)
        smooth = partial(smooth_rows, mask=brain.mask, sigma=_COLOR_SMOOTHING)
        fit = fit_prewhitened(rows * used, design.matrix, design.interest, smooth)
        record.facts["DegreesOfFreedom"] = fit.freedom
        responses, strongest = activation.Responses(fit, len(paradigm.conditions)), int(gains[0].argmax())
        bold_rows, bold_responses = rows, responses
        if self.given("bold_file"):
            bold_rows = self._smoothed(brain.rows(self.inputs.bold_file, len(used)), brain)
            bold_fit = fit_prewhitened(bold_rows * used, design.matrix, design.interest, smooth)
            bold_responses = activation.Responses(bold_fit, len(paradigm.conditions))
        unit = self._unit(gains[0], brain) if self.given("unit_file") else responses.one_percent
        for label, weights in self._contrasts(paradigm, record).items():
            self._save_contrast(f"contrast-{label}", weights, responses, unit, brain, record)
            if responses.has_bold:
                save_statistic(f"contrast-{label}_desc-bold", bold_responses.bold(weights), "%", brain, record)
        shown = used & (acquisition.groups == strongest)
        series = response.TaskSeries(rows, acquisition, shown, paradigm)
        bold_series = series if bold_rows is rows else response.TaskSeries(bold_rows, acquisition, shown, paradigm)
        for (label, weights), condition in zip(paradigm.default_contrasts().items(), paradigm.conditions):
            _save_papers_analyses(
                f"contrast-{label}", series, bold_series, condition, responses.perfusion(weights, unit).z, brain, record
            )

    def _design(
        self, paradigm: Paradigm, rows: Array, used: Array, gains: Array, brain: Brain, record: Record
    ) -> tuple[Paradigm, Design]:
        """The design, and the paradigm with the response's shape that it uses."""
        acquisition, motion = self.inputs.acquisition, motion_in_millimeters(self.given("motion"), brain, len(used))
        components = motion_components(motion, float(np.median(brain.zooms)))
        design = task_design(acquisition, paradigm, used, components, gains)
        if shape := fit_response_shape(rows, used, design, acquisition, paradigm, gains):
            paradigm = replace(paradigm, shape=shape)
            design = task_design(acquisition, paradigm, used, components, gains)
            record.add_constant("ResponseShape", list(shape), "data")
            record.notes.append("the response is clearly not of the standard shape: its own is fitted")
        names = [f"{number:02d} {name}" for number, name in enumerate(design.names, 1)]
        path = write_columns("design.tsv", dict(zip(names, design.matrix.T)))
        self.give(design_file=record.add_file("desc-design_timeseries", path, None, "The design matrix"))
        return paradigm, design

    def _unit(self, gains: Array, brain: Brain) -> Array:
        """The ΔM of 1 mL/100g/min at the strongest timing, given each timing's mean ΔM over that one's."""
        units = self._smoothed(brain.rows(self.inputs.unit_file), brain)
        gains = gains[self.inputs.acquisition.flow_timings]
        # The consensus formula has a unit only at the longest delay, which is seldom the strongest.
        column = np.argmax(np.where(units.any(axis=0), gains, -np.inf))
        return divide(units[:, column], gains[column])

    def _smoothed(self, rows: Array, brain: Brain) -> Array:
        return (
            smooth_rows(rows, brain.mask, self.inputs.fwhm / FWHM_PER_SIGMA / brain.zooms) if self.inputs.fwhm else rows
        )

    def _contrasts(self, paradigm: Paradigm, record: Record) -> dict[str, Array]:
        contrasts = paradigm.default_contrasts()
        for text in self.given("contrasts", []):
            try:
                label, expression = split_contrast(text)
                weights = paradigm.weights(expression)
                if not np.allclose(contrasts.get(label, weights), weights):
                    record.notes.append(f"the contrast {text!r} replaces another named {label}: rename it to keep both")
                contrasts[label] = weights
            except InputError as error:
                if not self.inputs.tolerant:
                    raise
                record.add_problem(error.about(self.inputs.events_file), self.failure_flag)
        record.facts["Contrasts"] = {label: paradigm.compared(weights) for label, weights in contrasts.items()}
        return contrasts

    def _save_contrast(
        self,
        stem: str,
        weights: Array,
        responses: activation.Responses,
        unit: Array,
        brain: Brain,
        record: Record,
    ) -> None:
        perfusion = responses.perfusion(weights, unit)
        save_statistic(
            f"{stem}_desc-perfusion", perfusion, CBF_UNITS if self.given("unit_file") else "%", brain, record
        )
        name = f"{stem}_desc-relative_cbf"
        description = "Change of flow, corrected for BOLD; 0 where resting flow is within twice its standard error"
        record.add_file(name, brain.save(name, responses.relative_flow(weights)), "%", description, resample=True)
        z = unmask(perfusion.z, brain.mask)
        clusters = response.find_clusters(z, np.abs(z) > CLUSTER_Z, brain.affine, smallest=3)
        description = f"Clusters of perfusion |z| > {CLUSTER_Z}, uncorrected: volume in mm³, peak position in mm"
        record.add_file(
            f"{stem}_clusters",
            write_table(f"{stem}_clusters.tsv", clusters, CLUSTER_COLUMNS),
            None,
            description,
        )

    def _describe(self, record: Record) -> None:
        acquisition = self.inputs.acquisition
        fitted = "ResponseShape" in record.constants
        shape = "a double-gamma response fitted to the most active voxels" if fitted else "the SPM response function"
        record.add_constant("SmoothingFWHM", self.inputs.fwhm, "flag" if self.inputs.fwhm else "default")
        record.methods.append(
            f"Activation was fitted to the unsubtracted series [@mumford2006] with {shape}, "
            "drift and motion terms, and AR(3) prewhitening"
            + (f", after smoothing by {self.inputs.fwhm:g} mm." if self.inputs.fwhm else ".")
        )
        if not acquisition.has_pairs:
            record.notes.append("differences alone give no BOLD map, and their flow change is not corrected for BOLD")
            return
        record.facts["BOLDSource"] = bold_source(acquisition)
        if self.given("bold_file"):
            record.facts["BOLDEcho"] = 2
            record.methods.append("Flow came from the first echo, and BOLD from the second.")
        record.methods.append("The flow change was corrected for BOLD [@kim1995].")
        if acquisition.suppressed:
            record.notes.append("background suppression removes most of the static signal: the BOLD map is unreliable")


def save_statistic(stem: str, statistic: activation.Statistic, units: str, brain: Brain, record: Record) -> None:
    """Write the three maps of one effect."""
    for kind, values, unit in zip(statistic._fields, statistic, (units, f"({units})^2", "z")):
        name = f"{stem}_stat-{kind}_statmap"
        record.add_file(name, brain.save(name, values), unit, f"The contrast's {kind}", resample=True)


def _save_papers_analyses(
    stem: str,
    series: response.TaskSeries,
    bold_series: response.TaskSeries,
    condition: str,
    z: Array,
    brain: Brain,
    record: Record,
) -> None:
    r = series.correlation(condition)
    name = f"{stem}_desc-perfusion_stat-r_statmap"
    record.add_file(name, brain.save(name, r), "r", "Correlation of the differences with the paradigm")
    name, description = (
        f"{stem}_desc-beforeafter_mask",
        "Kim's rule: above both the rest before and the rest after",
    )
    record.add_file(name, brain.save(name, series.before_and_after(condition)), None, description)
    # In a short run many voxels reach the paper's r by chance, and in a noisy one none does.
    candidates = ((r > response.ACTIVE_CORRELATION) & (z > CLUSTER_Z), z > CLUSTER_Z)
    active = next((voxels for voxels in candidates if voxels.any()), None)
    if active is not None:
        columns = series.cycle_average(condition, active)
        if bold_series is not series and "bold" in columns:
            columns["bold"] = bold_series.cycle_average(condition, active)["bold"]
        path = write_columns(f"{stem}_response.tsv", columns)
        description = f"Flow and BOLD (%) of the {active.sum()} active voxels, averaged over cycles; time in s"
        record.add_file(f"{stem}_desc-response_timeseries", path, "%", description)
