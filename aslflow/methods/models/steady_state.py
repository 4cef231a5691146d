"""Steady-state CASL: one long labelling, and no delay (Silva and Kim 2003)."""

from collections.abc import Iterator

import numpy as np

from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.methods.constants import CBF_PER_FLOW, Constants
from aslflow.methods.grid import Array
from aslflow.methods.models import limits
from aslflow.methods.models.base import COMMON_CONSTANTS, Flow, Measured, Model, Situation, linear_flow, required
from aslflow.methods.models.kinetics import Tissue

# A typical size of the term for a separate labelling coil in rat brain (1/s).
_USUAL_MT_DELTA = 0.077
_BY_RELAXED_M0 = (
    "CBF came from the formula for continuous labelling with the relaxed M0 and the R1 under the labelling RF "
    "[@ye1997]."
)


class SteadyState(Model):
    """The label in tissue has stopped growing, so flow follows from the control and label signals alone."""

    constants_used = (*COMMON_CONSTANTS, "mt_delta", "extraction")
    uses_r1 = True
    uses_transit_time = True
    rf_on_needs_m0 = True
    follows_each_volume = True

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        acquisition = situation.acquisition
        undelayed = acquisition.labeling == "CASL" and min(acquisition.flow_samples)[0] == 0
        return (situation.fast_casl or undelayed) and cls._has_static_signal(situation)

    @classmethod
    def uses_m0(cls, situation: Situation) -> bool:
        return situation.r1_with_rf_on

    @staticmethod
    def _has_static_signal(situation: Situation) -> bool:
        acquisition = situation.acquisition
        one_labeling = not acquisition.pulsed and len(acquisition.flow_samples) == 1
        return one_labeling and acquisition.has_pairs and not acquisition.suppressed

    def check(self, situation: Situation) -> None:
        if not self._has_static_signal(situation):
            cause = "--model steady-state needs unsuppressed label and control images of one continuous labelling"
            raise InputError(cause, "use --model auto")
        limits.check_no_fit_is_asked(situation)

    def check_solvable(self) -> None:
        if self.acquisition.pulsed:
            raise InputError("the steady-state model needs continuous labelling, and this is PASL", "use another model")

    def doubts(self, situation: Situation) -> Iterator[Doubt]:
        acquisition, settings, t1 = self.acquisition, situation.settings, self.constants.t1_tissue
        delay, duration = min(acquisition.flow_samples)
        yield from limits.unknown_transit_time(self, situation)
        if acquisition.separate_coil and settings.mt_delta is None:
            cause = "a separate labelling coil needs --mt-delta: 0 is assumed"
            yield Doubt("model_assumption", cause, "give it in 1/s", 1 / (1 + _USUAL_MT_DELTA * t1) - 1)
        if situation.fast_casl and not (acquisition.efficiency or settings.labeling_efficiency):
            cause = "fast CASL labels only between its readouts, so the default labelling efficiency does not hold"
            remedy = "give the measured one as LabelingEfficiency, or with --labeling-efficiency"
            yield Doubt("model_assumption", cause, remedy, size="CBF may be off by a third")
        reached = -np.expm1(-duration / t1) * np.exp(-delay / t1)
        if reached < 0.95 and not (situation.fast_casl or situation.r1_with_rf_on):
            cause = f"{duration:g} s of labelling and a delay of {delay:g} s leave no steady state"
            yield Doubt("model_assumption", cause, "use --model kinetic, with --att", float(reached) - 1)

    def notes(self, situation: Situation) -> Iterator[str]:
        if situation.r1_with_rf_on and situation.settings.mt_delta is not None:
            yield "--mt-delta has no part in this run: an R1 that was measured with the RF on holds that term already"

    def sentence(self) -> str:
        return "CBF came from the steady-state formula for continuous labelling [@silva2003]."

    def solve(self, data: Measured) -> Flow:
        if data.tissue.rate_rf_on is not None and data.m0 is not None:
            # An R1 measured with the RF on goes with the relaxed M0 (Ye 1997, after Eq. 3).
            flow = super().solve(data)
            extraction = self.constants.extraction
            unit = required(flow.unit, "a signal") * extraction
            return flow._replace(cbf=flow.cbf / extraction, unit=unit, sentence=_BY_RELAXED_M0)
        control = required(data.control, "control_file")
        unit = steady_state_signal(control, control - data.deltam, self.constants, data.tissue, self.att)
        return linear_flow(data, unit, absolute=True)


def steady_state_signal(control: Array, label: Array, constants: Constants, tissue: Tissue, att: float) -> Array:
    """Control minus label for a CBF of 1 mL/100g/min: (voxels, volumes).

    The signals are saturated by the RF, and so go with the ordinary R1: that with the RF on would count the
    saturation twice, and nearly double the flow.
    """
    efficiency = constants.labeling_efficiency * np.exp(-att / constants.t1_blood)
    rate = tissue.rate[:, None] + constants.mt_delta
    # With the true T1 the formula takes the outflow from the labelled signal; an apparent rate holds it already.
    driving = (control if tissue.rate_has_flow else label) + float(2 * efficiency - 1) * control
    scale = constants.extraction / (constants.partition_coefficient * rate * CBF_PER_FLOW)
    return driving * (scale * np.exp(-rate * tissue.slice_delay[:, None])).astype(driving.dtype)
