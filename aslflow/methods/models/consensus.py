"""The consensus formula for one delay (Alsop 2015; QUIPSS II in Wong 1997)."""

from collections.abc import Iterator

from aslflow.doubts import TOLERATED_ERROR, Doubt
from aslflow.errors import InputError
from aslflow.methods.models import limits
from aslflow.methods.models.base import Flow, Measured, Model, Situation, calibrated_flow


class Consensus(Model):
    """All the label has arrived, and decays with the T1 of blood."""

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return True

    def check(self, situation: Situation) -> None:
        if not self.acquisition.has_cutoff:
            cause = "the consensus formula needs a bolus duration, and this PASL has no cut-off"
            raise InputError(cause, "give --bolus-duration, or use --model auto")
        limits.check_inversion_time(self.acquisition)
        limits.check_no_fit_is_asked(situation)

    def doubts(self, situation: Situation) -> Iterator[Doubt]:
        yield from limits.labeling_doubts(situation)
        signal, usual = self.signal(), limits.usual_transit_time(situation)
        latest = signal.delays.argmax()
        arrived = float(signal.in_tissue(usual, 1 / self.constants.t1_blood)[latest] / signal.in_blood()[latest])
        if arrived < 1 - TOLERATED_ERROR:
            wait = signal.slice_saturation or signal.times[latest] - signal.durations[latest]
            yield Doubt(
                "short_delay",
                f"the delay leaves the label {wait:g} s to arrive, and transit usually takes {usual:g} s or more",
                "check PostLabelingDelay; if it is right, use a longer delay or several, or read the map as relative",
                size=f"tissue CBF may be {1 - arrived:.0%} or more too low, and arteries pass for flow",
            )

    def notes(self, situation: Situation) -> Iterator[str]:
        if len(self.acquisition.flow_samples) > 1:
            yield "the consensus formula uses only the longest delay"

    def sentence(self) -> str:
        return f"CBF came from the consensus formula [@alsop2015{'; @wong1997' * self.acquisition.pulsed}]."

    def solve(self, data: Measured) -> Flow:
        signal = self.signal()
        unit = signal.in_blood(data.tissue.slice_delay[:, None]) * (signal.delays == signal.delays.max())
        return calibrated_flow(data, unit)
