"""Transit time and flow from several delays."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aslflow.interfaces.base import CBF_UNITS, Brain, File, traits
from aslflow.interfaces.flow import FlowData, FlowInputs, FlowOutputs, FlowStep, measured_tissue, model_input, tissue_t1
from aslflow.methods.fitting import bolus, regions, transit
from aslflow.methods.fitting.curves import Curves, WholeFit
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.fitting.noise import measured_curves
from aslflow.methods.fitting.pure_tissues import fit_pure_tissues
from aslflow.methods.grid import Array, slice_axis
from aslflow.methods.models.base import Model
from aslflow.methods.tissue.classes import CSF, GRAY
from aslflow.record import Record

# A voxel without M0 is divided by this many times the largest difference, and so gets no flow.
_NO_M0 = 1e6


class TransitInputs(FlowInputs):
    model = model_input("kinetic")
    noise_file = File(exists=True, desc="the standard deviation of one difference; else taken from the residuals")
    guide_file = File(exists=True, desc="unsmoothed static signal, which tells the priors where tissue changes")
    spatial_prior = traits.Bool(True, usedefault=True, desc="pool transit time and flow with alike neighbours")
    pooled = traits.Bool(False, usedefault=True, desc="fit one transit time, to the mean grey-matter curve")
    tissue_file = File(exists=True, desc="tissue classes; else the well-perfused voxels stand for grey matter")
    arterial_file = File(exists=True, desc="voxels to leave out of the grey-matter curve")
    fit_dispersion = traits.Bool(False, usedefault=True, desc="estimate `dispersion` from the data")
    pvc = traits.Bool(False, usedefault=True, desc="also fit pure grey and white matter; needs `fractions_file`")
    lesion_file = File(exists=True, desc="voxels to leave out of that fit, and of the means")


class TransitOutputs(FlowOutputs):
    att_file = File(desc="arterial transit time (s)")
    att_sd_file = File(desc="the standard deviation of the transit time (s)")
    abv_file = File(desc="arterial blood volume (%), where uncrushed data at four or more timings and an M0 allow")
    unseen_file = File(desc="mask of the voxels whose label comes too late for the delays, or not at all")
    gray_file = File(desc="with `pvc`, the CBF of pure grey matter")
    white_file = File(desc="with `pvc`, the CBF of pure white matter")


class Fitted(NamedTuple):
    """A fit with what it was made from. `gray` is grey matter or its stand-in, and `classes` is 0 where unknown."""

    brain: Brain
    neighbors: Neighborhood
    curves: Curves
    fit: WholeFit
    gray: Array
    classes: Array


class FitTransitTime(FlowStep):
    """Fit transit time and flow to several delays or labelling durations, in all voxels at once."""

    input_spec, output_spec = TransitInputs, TransitOutputs

    def _run(self, record: Record) -> None:
        model = self._model_class()(self.inputs.acquisition, self.constants())
        self._fit_and_save(self._load(), model, record)

    def _fit_and_save(
        self, data: FlowData, model: Model, record: Record, att: float | None = None, t2: Array | None = None
    ) -> Fitted:
        """Fit and write the maps. `att` is a known transit time, and `t2` each voxel's T2 (s)."""
        brain = data.brain
        absolute = bool(self.given("m0_file"))
        signal = model.signal()
        transit.check_timings(signal)
        m0 = np.where(data.m0 > 0, data.m0, _NO_M0 * np.abs(data.deltam).max())
        neighbors = Neighborhood(brain.mask, brain.zooms, self._values("guide_file", brain))
        tissue = replace(measured_tissue(self, brain, record, absolute), t2=t2)
        noise = self._values("noise_file", brain)
        curves = measured_curves(data.deltam, m0, data.repeats, signal, tissue, neighbors, noise, data.differences, att)
        classes = brain.values(self.inputs.tissue_file) if self.given("tissue_file") else np.zeros(len(m0))
        gray = self._gray_matter(curves, classes, neighbors, brain, record)
        curves = self._with_bolus(curves, gray, neighbors, record)
        curves = self._with_dispersion(curves, gray, neighbors, record)
        fit = self._fit(curves, neighbors, gray, arterial=not any(self.inputs.acquisition.crushers))
        fitted = Fitted(brain, neighbors, curves, fit, gray, classes)
        self._describe(model, record, att)
        record.curve = regions.mean_curve(curves, fit, gray, absolute)
        scale, units = self._save_flow(data, fit.maps.cbf, fit.maps.unit * m0[:, None], absolute, record)
        self._save_flow_maps(fitted, scale, units, record)
        if att is None:
            self._save_transit_maps(fitted, record)
        if self.inputs.pvc:
            self._save_pure_tissues(fitted, scale, units, record)
        return fitted

    def _values(self, name: str, brain: Brain) -> Array | None:
        return brain.values(self.given(name)) if self.given(name) else None

    def _fit(self, curves: Curves, neighbors: Neighborhood, region: Array, arterial: bool) -> WholeFit:
        if self.inputs.pooled:
            return transit.fit_pooled(curves, region)
        return transit.fit_voxels(curves, neighbors if self.inputs.spatial_prior else None, arterial)

    def _describe(self, model: Model, record: Record, att: float | None) -> None:
        how = "under edge-preserving spatial priors" if self.inputs.spatial_prior else "in each voxel by itself"
        if self.inputs.pooled:
            how = "with one transit time from the mean grey-matter curve [@ye1997]"
        if self.inputs.pooled and model.fits_exchange_time:
            how = "with the times of the mean grey-matter curve in all voxels [@ye1997]"
        fitted = "together with the transit time" if att is None else f"at a transit time of {att:g} s"
        record.methods += [model.sentence(), f"It was fitted {fitted}, {how}."]
        record.facts |= {
            "Transit": "pooled" if self.inputs.pooled else "voxel",
            "SpatialPrior": self.inputs.spatial_prior and not self.inputs.pooled,
        }

    def _gray_matter(
        self, curves: Curves, classes: Array, neighbors: Neighborhood, brain: Brain, record: Record
    ) -> Array:
        gray = classes == GRAY
        if not gray.any():
            gray = regions.well_perfused(curves.ratio, neighbors)
            if self.inputs.pooled:
                record.notes.append("without tissue classes, the well-perfused voxels stand for grey matter")
        clean = gray & (brain.values(self.inputs.arterial_file) == 0) if self.given("arterial_file") else gray
        return clean if clean.any() else gray

    def _with_bolus(self, curves: Curves, gray: Array, neighbors: Neighborhood, record: Record) -> Curves:
        if self.inputs.acquisition.has_cutoff:
            return curves
        duration = bolus.fit_bolus_duration(curves, gray, neighbors)
        taken = "it is assumed to outlast every TI"
        if np.isfinite(duration):
            record.add_constant("BolusDuration", duration, "data")
            taken = f"its duration was fitted as {duration:.2f} s"
        record.notes.append(f"the bolus has no cut-off: {taken}; see --bolus-duration")
        return replace(curves, model=curves.model.with_bolus(duration))

    def _with_dispersion(self, curves: Curves, gray: Array, neighbors: Neighborhood, record: Record) -> Curves:
        if not self.inputs.fit_dispersion:
            return replace(curves, dispersion=self._given_dispersion(record))
        if curves.distinct_times < bolus.LEAST_TIMINGS or curves.transit_time is not None:
            reason = f"it needs {bolus.LEAST_TIMINGS} or more delays and a fitted transit time; give it in seconds"
            record.notes.append(f"--dispersion fit has no part in this run: {reason}")
            return curves
        dispersion = bolus.fit_dispersion(curves, gray, neighbors)
        if not dispersion:
            record.notes.append("the data show no dispersion of the bolus, and none is modelled")
        self._record_dispersion(dispersion, "data", record)
        return replace(curves, dispersion=dispersion)

    def _save_flow_maps(self, fitted: Fitted, scale: float, units: str, record: Record) -> None:
        maps = fitted.fit.maps
        name = "stat-sd_cbf" if units == CBF_UNITS else "desc-normalized_stat-sd_cbf"
        path = fitted.brain.save("cbf_sd", maps.cbf_sd * scale)
        self.give(cbf_sd_file=record.add_file(name, path, units, "Standard deviation of CBF"))
        if maps.abv is not None and units == CBF_UNITS:
            description = "Arterial blood volume; 0 where the data do not call for it"
            self.give(abv_file=record.add_file("abv", fitted.brain.save("abv", maps.abv), "%", description))

    def _save_transit_maps(self, fitted: Fitted, record: Record) -> None:
        brain = fitted.brain
        maps = fitted.fit.maps
        unseen = regions.unseen_arrival(fitted.curves, maps, fitted.neighbors)
        gray = fitted.classes == GRAY
        record.weigh(*regions.late_arrival_doubts(unseen, gray if gray.any() else None, fitted.curves.model))
        marked = brain.save("unseen", (unseen.late | unseen.silent) & (fitted.classes != CSF))
        self.give(
            att_file=record.add_file("att", brain.save("att", maps.att), "s", "Arterial transit time", resample=True),
            att_sd_file=record.add_file(
                "stat-sd_att", brain.save("att_sd", maps.att_sd), "s", "Standard deviation of the transit time"
            ),
            unseen_file=record.add_file(
                "desc-unseen_mask", marked, None, "Voxels whose label arrives too late for the delays, or not at all"
            ),
        )

    def _save_pure_tissues(self, fitted: Fitted, scale: float, units: str, record: Record) -> None:
        if not self.given("fractions_file"):
            record.notes.append("--pvc needs tissue fractions from a T1w, and there are none: flow is not corrected")
            return
        brain = fitted.brain
        fractions = brain.rows(self.inputs.fractions_file)
        if self.given("lesion_file"):
            fractions = fractions * (brain.rows(self.inputs.lesion_file) == 0)
        tissues = fit_pure_tissues(
            replace(fitted.curves, ratio=fitted.curves.ratio - fitted.fit.arterial),
            fractions,
            brain.mask,
            brain.zooms,
            slice_axis(brain.mask.shape, brain.affine),
            tissue_t1(self),
            lambda curves, neighbors: self._fit(curves, neighbors, np.ones(len(curves), dtype=bool), arterial=False),
        )
        where = "of the pure tissue; 0 where the voxel holds under 10% of it"
        for label, name, pure in zip(("GM", "WM"), ("gray", "white"), tissues):
            path = brain.save(name, pure.cbf * scale)
            record.add_file(f"desc-pv{label}_cbf", path, units, f"CBF {where}", resample=True)
            self.give(**{f"{name}_file": path})
            if fitted.curves.transit_time is None:
                record.add_file(
                    f"desc-pv{label}_att", brain.save(f"{name}_att", pure.att), "s", f"Transit time {where}"
                )
        record.methods.append(
            "For partial-volume correction, the signals of grey and white matter were separated at each delay by "
            "regression in 5 × 5 voxels [@asllani2008], and each was fitted with its own T1."
        )
