"""The general kinetic model (Buxton 1998), fitted to several timings or solved for a known transit time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aslflow.doubts import Doubt
from aslflow.methods.models import limits
from aslflow.methods.models.base import COMMON_CONSTANTS, Flow, Measured, Model, Situation, known_transit_flow

# A fit needs the last image well after the usual arrival, to see the label rise at all.
_LEAST_TIME_PER_TRANSIT = 1.5


@dataclass(frozen=True)
class Kinetic(Model):
    """Label arrives after the transit time, and then decays at the tissue's rate.

    `dispersion` is the standard deviation (s) of the arrival time, where the transit time is taken as known.
    """

    dispersion: float = 0.0

    constants_used: ClassVar[tuple[str, ...]] = (*COMMON_CONSTANTS, "exchange_time")
    uses_r1 = True
    uses_transit_time = True

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        acquisition = situation.acquisition
        undelayed = acquisition.labeling == "CASL" and min(acquisition.flow_samples)[0] == 0
        return len(acquisition.flow_samples) > 1 or not acquisition.has_cutoff or undelayed

    @classmethod
    def fits_transit_time(cls, situation: Situation) -> bool:
        return situation.settings.att is None and len(situation.acquisition.flow_samples) > 1

    def check(self, situation: Situation) -> None:
        limits.check_inversion_time(self.acquisition)
        delayed = min(self.acquisition.flow_samples)[0] > 0
        limits.check_no_fit_is_asked(situation, wanted=self.acquisition.has_cutoff and delayed)
        self.check_solvable()

    def check_solvable(self) -> None:
        limits.check_label_arrives(self)

    def doubts(self, situation: Situation) -> Iterator[Doubt]:
        yield from limits.labeling_doubts(situation)
        latest = self.signal().times.max()
        usual = limits.usual_transit_time(situation)
        if not self.fits_transit_time(situation):
            yield from limits.unknown_transit_time(self, situation)
        elif latest < _LEAST_TIME_PER_TRANSIT * usual:
            cause = f"the last image is read {latest:g} s after labelling starts, and transit often takes {usual:g} s"
            yield Doubt("short_delay", cause, "check PostLabelingDelay; if it is right, add longer delays")
        # The fit to an inversion series restores the sign, provided that the series passes the null.
        deciding = latest if self.acquisition.inversion_series else self.signal().times.min()
        if self.acquisition.inversion_recovery and deciding < np.log(2) * self.constants.t1_tissue:
            cause = "a TI is before tissue's null, where magnitude images reverse the sign of the difference"
            size = "CBF may be far too low or negative, and a fitted transit time too late"
            yield Doubt("model_assumption", cause, "use longer TIs, or signed images", size=size)

    def notes(self, situation: Situation) -> Iterator[str]:
        if not (self.acquisition.has_cutoff or self.fits_transit_time(situation)):
            yield "the bolus has no cut-off: it is assumed to outlast the TI; see --bolus-duration"

    def sentence(self) -> str:
        return "CBF came from the kinetic model [@buxton1998]."

    def solve(self, data: Measured) -> Flow:
        return known_transit_flow(data, self.signal(), self.att, self.dispersion)
