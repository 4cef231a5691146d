"""Velocity-selective ASL, which labels blood by its speed wherever it is, and so has no transit time (Wong 2006)."""

from collections.abc import Iterator

import numpy as np

from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.methods.constants import CBF_PER_FLOW
from aslflow.methods.models.base import Flow, Measured, Model, Situation, calibrated_flow
from aslflow.references import MRM, Reference


class VelocitySelective(Model):
    """The bolus lasts from the label to the crusher, and the label decays with the T1 of blood."""

    labelings = ("VSASL",)
    references = {
        "wong2006": Reference(
            "Wong, E. C. and others",
            "Velocity-selective arterial spin labeling",
            MRM,
            2006,
            volume="55",
            pages="1334-1341",
            doi="10.1002/mrm.20906",
        )
    }

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return True

    def check_solvable(self) -> None:
        if np.isnan(self.constants.labeling_efficiency):
            cause = "velocity-selective ASL needs LabelingEfficiency, and has no default: papers define it in two ways"
            raise InputError(
                cause, "give it so that full inversion is 1: about 0.43 for saturation, 0.56 for inversion"
            )

    def doubts(self, situation: Situation) -> Iterator[Doubt]:
        if situation.absolute and not situation.has_m0:
            cause = "the controls serve as M0, and the velocity-selective pulses have darkened them"
            yield Doubt("m0_mismatch", cause, "add an M0 scan", size="CBF may be a quarter or more too high")

    def notes(self, situation: Situation) -> Iterator[str]:
        if self.acquisition.saturation_delay is None:
            yield "SaturationDelay is not given: the blood is taken as fully relaxed when it is labelled"

    def sentence(self) -> str:
        return "CBF came from the formula for velocity-selective labelling [@wong2006]."

    def solve(self, data: Measured) -> Flow:
        timings, constants = self.signal(), self.constants
        age = timings.times + data.tissue.slice_delay[:, None]
        recovered = -np.expm1(-(self.acquisition.saturation_delay or np.inf) / constants.t1_blood)
        labeled = 2 * constants.labeling_efficiency * recovered / constants.partition_coefficient
        unit = labeled * timings.durations * np.exp(-age / constants.t1_blood) / CBF_PER_FLOW
        return calibrated_flow(data, unit)
