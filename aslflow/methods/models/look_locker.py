"""Look-Locker ASL: several small excitations read one label, and each weakens what has arrived."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aslflow.doubts import Doubt
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array
from aslflow.methods.models.base import Situation
from aslflow.methods.models.kinetic import Kinetic
from aslflow.methods.models.kinetics import KineticModel, Value


@dataclass(frozen=True)
class LookLockerSignal(KineticModel):
    """The kinetic model under readouts of `flip_angle` (degrees), at rising delays.

    It leaves out the factor sin(flip angle), which the M0 of the same angle has too. Arteries inside the slab feel
    the pulses as well, which it also leaves out.
    """

    flip_angle: float = 90.0

    def in_tissue(self, att: Value, rate: Value, slice_delay: Value = 0.0, rate_rf_on: Value | None = None) -> Array:
        undisturbed = super().in_tissue(att, rate, slice_delay, rate_rf_on)
        taken_share = 1 - np.cos(np.radians(self.flip_angle))
        # Timings that differ only in their crusher are one readout, whose loss follows the last of them.
        steps = np.diff(self.times, append=np.inf)
        signal, lost = np.empty(undisturbed.shape), np.zeros(undisturbed.shape[:-1] + (1,))
        for phase, step in enumerate(steps):
            here = slice(phase, phase + 1)
            signal[..., here] = undisturbed[..., here] - lost
            if 0 < step < np.inf:
                lost = (lost + taken_share * signal[..., here]) * np.exp(-rate * step)
        return signal


class LookLocker(Kinetic):
    """The kinetic model, less the label that earlier readouts have used up."""

    constants_used = tuple(name for name in Kinetic.constants_used if name != "exchange_time")

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return situation.acquisition.look_locker

    @classmethod
    def describes(cls, acquisition: Acquisition) -> bool:
        return acquisition.look_locker and acquisition.labeling in cls.labelings and not acquisition.echo_times

    def doubts(self, situation: Situation) -> Iterator[Doubt]:
        yield from super().doubts(situation)
        acquisition = self.acquisition
        if acquisition.fair and acquisition.has_pairs and not (acquisition.presaturated or acquisition.suppressed):
            cause = "in FAIR without presaturation the early phases lie before tissue's null, and lose their sign"
            remedy = 'use signed images; or, if the slices were presaturated, add "InPlanePresaturation": true'
            yield Doubt("model_assumption", cause, remedy)

    def sentence(self) -> str:
        return (
            "CBF came from the kinetic model [@buxton1998], with the loss of label in each Look-Locker readout "
            f"of {self.acquisition.flip_angle:g}° [@guenther2001]."
        )

    def signal(self) -> LookLockerSignal:
        return LookLockerSignal(**vars(super().signal()), flip_angle=self.acquisition.excitation_angle)
