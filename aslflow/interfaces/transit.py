"""Transit time and flow from several delays."""

from dataclasses import replace

import numpy as np

from aslflow.interfaces.base import (
    CBF_UNITS,
    Brain,
    File,
    traits,
)
from aslflow.interfaces.flow import FlowInputs, FlowOutputs, FlowStep, measured_tissue, model_input
from aslflow.methods.fitting import transit
from aslflow.methods.fitting.likelihood import Curves
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.grid import Array
from aslflow.methods.models import all_models
from aslflow.methods.tissue.classes import GRAY
from aslflow.record import Record


class _TransitInputs(FlowInputs):
    model = model_input("kinetic")
    noise_file = File(exists=True, desc="the standard deviation of one difference; else taken from the residuals")
    guide_file = File(exists=True, desc="unsmoothed static signal, which tells the priors where tissue changes")
    spatial_prior = traits.Bool(True, usedefault=True, desc="pool transit time and flow with alike neighbours")
    pooled = traits.Bool(False, usedefault=True, desc="fit one transit time, to the mean grey-matter curve")
    tissue_file = File(exists=True, desc="tissue classes; else the well-perfused voxels stand for grey matter")
    arterial_file = File(exists=True, desc="voxels to leave out of the grey-matter curve")


class _TransitOutputs(FlowOutputs):
    att_file = File(desc="arterial transit time (s)")
    att_sd_file = File(desc="the standard deviation of the transit time (s)")
    abv_file = File(desc="arterial blood volume (%), where uncrushed data at four or more timings and an M0 allow")


class FitTransitTime(FlowStep):
    """Fit transit time and flow to several delays or labelling durations, in all voxels at once."""

    input_spec, output_spec = _TransitInputs, _TransitOutputs

    def _run(self, record: Record) -> None:
        brain, deltam, m0, repeats = self._load()
        acquisition, absolute = self.inputs.acquisition, bool(self.given("m0_file"))
        # A voxel without M0 gets no flow, and the widest error bar.
        m0 = np.where(m0 > 0, m0, 1e6 * np.abs(deltam).max())
        noise, guide = (brain.values(file) if file else None for file in map(self.given, ("noise_file", "guide_file")))
        neighbors = Neighborhood(brain.mask, brain.zooms, guide)
        model = all_models()[self.inputs.model](acquisition, self.constants())
        tissue = measured_tissue(self, brain, record, absolute)
        curves = self._with_bolus(
            transit.measured_curves(deltam, m0, repeats, noise, model.signal(), tissue, neighbors), record
        )
        gray = self._gray_matter(curves, brain, record)
        if self.inputs.pooled:
            fit = transit.fit_pooled(curves, gray)
            how = "with one transit time from the mean grey-matter curve [@ye1997]"
        else:
            fit = transit.fit_voxels(
                curves, neighbors if self.inputs.spatial_prior else None, not any(acquisition.crushers)
            )
            how = "under edge-preserving spatial priors" if self.inputs.spatial_prior else "in each voxel by itself"
        record.methods += [model.sentence(), f"It was fitted together with the transit time, {how}."]
        record.facts |= {
            "Transit": "pooled" if self.inputs.pooled else "voxel",
            "SpatialPrior": self.inputs.spatial_prior and not self.inputs.pooled,
        }
        curve = transit.mean_curve(curves, fit, gray)
        record.curve = {"time": curve["time"], "data": curve["data"], "fit": curve["fit"], "absolute": absolute}
        self._save_fit(fit, brain, *self._save_flow(brain, fit.cbf, fit.unit * m0[:, None], absolute, record), record)

    def _with_bolus(self, curves: Curves, record: Record) -> Curves:
        if self.inputs.acquisition.has_cutoff:
            return curves
        duration = transit.fit_bolus_duration(curves)
        if np.isfinite(duration):
            record.add_constant("BolusDuration", duration, "data")
        taken = (
            f"its duration was fitted as {duration:.2f} s"
            if np.isfinite(duration)
            else "it is assumed to outlast every TI"
        )
        record.notes.append(f"the bolus has no cut-off: {taken}; see --bolus-duration")
        return replace(curves, model=curves.model.with_bolus(duration))

    def _gray_matter(self, curves: Curves, brain: Brain, record: Record) -> Array:
        gray = brain.values(self.inputs.tissue_file) == GRAY if self.given("tissue_file") else np.zeros(1, dtype=bool)
        if not gray.any():
            gray = transit.strongest_voxels(curves)
            if self.inputs.pooled:
                record.notes.append("without tissue classes, the well-perfused voxels stand for grey matter")
        clean = gray & (brain.values(self.inputs.arterial_file) == 0) if self.given("arterial_file") else gray
        return clean if clean.any() else gray

    def _save_fit(self, fit: transit.TransitFit, brain: Brain, scale: float, units: str, record: Record) -> None:
        sd_name = "stat-sd_cbf" if units == CBF_UNITS else "desc-normalized_stat-sd_cbf"
        self.give(
            att_file=record.add_file("att", brain.save("att", fit.att), "s", "Arterial transit time", resample=True),
            att_sd_file=record.add_file(
                "stat-sd_att", brain.save("att_sd", fit.att_sd), "s", "Standard deviation of the transit time"
            ),
            cbf_sd_file=record.add_file(
                sd_name, brain.save("cbf_sd", fit.cbf_sd * scale), units, "Standard deviation of CBF"
            ),
        )
        if fit.abv is not None and units == CBF_UNITS:
            description = "Arterial blood volume; 0 where the data do not call for it"
            self.give(abv_file=record.add_file("abv", brain.save("abv", fit.abv), "%", description))
