"""Flow, transit time and exchange time from several echoes."""

from dataclasses import replace

import numpy as np

from aslflow.interfaces.base import File, traits
from aslflow.interfaces.flow import FlowData, model_input
from aslflow.interfaces.transit import Fitted, FitTransitTime, TransitInputs, TransitOutputs
from aslflow.methods.fitting.static_decay import fit_t2, most_labelled, purest
from aslflow.methods.grid import Array, divide
from aslflow.methods.models.kinetics import by_label_share
from aslflow.methods.tissue.classes import CSF, GRAY, WHITE
from aslflow.record import Record


class _Inputs(TransitInputs):
    model = model_input("multi-echo")
    m0_file = File(exists=True, desc="the relaxed signal of tissue at the first echo; without it, CBF is normalised")
    att = traits.Float(desc="the transit time (s), where it is known and not fitted")
    static_file = File(exists=True, desc="M0 or control images at several echoes, whose T2 replaces the constant")
    static_echoes = traits.List(traits.Float, desc="the echo time of each of those volumes (s); 0 leaves it out")


class _Outputs(TransitOutputs):
    tex_file = File(desc="the exchange time (s)")
    tex_sd_file = File(desc="its standard deviation (s)")


class FitExchangeTime(FitTransitTime):
    """Fit flow, transit time and the exchange time across the blood-brain barrier to several echoes."""

    input_spec, output_spec = _Inputs, _Outputs
    fits_exchange = True

    def _run(self, record: Record) -> None:
        data = self._load()
        acquisition = self.inputs.acquisition
        gray, white = self._t2(data, record)
        t2 = None if white is None else by_label_share(data.brain.rows(self.inputs.fractions_file), gray, white)
        if self.given("m0_file"):
            first_echo = min(timing.echo for timing in acquisition.timings)
            data = data._replace(m0=data.m0 * np.exp(first_echo / (gray if t2 is None else t2)))
            record.methods.append("M0 was extrapolated to an echo time of 0.")
        model = self._model_class()(acquisition, replace(self.constants(), t2_tissue=gray))
        fitted = self._fit_and_save(data, model, record, self.given("att"), t2)
        echoes = np.array([acquisition.timings[index].echo for index in acquisition.flow_timings])
        record.curve["echo"] = echoes[np.argsort(fitted.curves.model.times, kind="stable")].tolist()
        self._save_exchange(fitted, record)

    def _t2(self, data: FlowData, record: Record) -> tuple[float, float | None]:
        """The T2 of grey matter (s), and that of white matter if it could be measured apart."""
        assumed = self.constants().t2_tissue
        gray, white = self._measured_t2(data, assumed) if self.given("static_file") else (None, None)
        if gray is None:
            if record.constants.get("T2Tissue", {}).get("Source") != "flag":
                record.add_constant("T2Tissue", assumed, "default")
                why = "does not decay as tissue does" if self.given("static_file") else "is not there at several echoes"
                record.notes.append(
                    f"the static signal {why}, so the T2 of tissue is assumed: a T2 that is 10% too short makes the "
                    "exchange time about half too long; see --t2-tissue"
                )
            return assumed, None
        record.add_constant("T2Tissue", round(gray, 4), "data")
        record.methods.append("The T2 of tissue was measured in the static signal.")
        if white is not None:
            record.add_constant("T2White", round(white, 4), "data")
        return gray, white

    def _measured_t2(self, data: FlowData, expected: float) -> tuple[float | None, float | None]:
        brain = data.brain
        echoes = np.array(self.inputs.static_echoes)
        static = brain.rows(self.inputs.static_file, len(echoes))[:, echoes > 0]

        def t2_in(region: Array) -> float | None:
            return fit_t2(static[region].mean(axis=0), echoes[echoes > 0], expected) if region.any() else None

        if not self.given("fractions_file"):
            return t2_in(most_labelled(divide(data.deltam, data.m0[:, None]))), None
        gray, white, *_ = brain.rows(self.inputs.fractions_file).T
        return t2_in(purest(gray)), t2_in(purest(white))

    def _save_exchange(self, fitted: Fitted, record: Record) -> None:
        tex, tex_sd = fitted.fit.tex, fitted.fit.tex_sd
        assert tex is not None and tex_sd is not None
        description = "Exchange time of water from blood to tissue"
        self.give(
            tex_file=record.add_file("tex", fitted.brain.save("tex", tex), "s", description, resample=True),
            tex_sd_file=record.add_file(
                "stat-sd_tex", fitted.brain.save("tex_sd", tex_sd), "s", "Standard deviation of the exchange time"
            ),
        )
        clean = np.ones(len(tex), dtype=bool)
        for file in filter(None, map(self.given, ("arterial_file", "lesion_file"))):
            clean &= fitted.brain.values(file) == 0
        regions = {"gm": fitted.classes == GRAY, "wm": fitted.classes == WHITE, "brain": fitted.classes != CSF}
        for name, region in regions.items():
            record.measures[f"{name}_tex"] = float(tex[region & clean].mean()) if np.any(region & clean) else np.nan
