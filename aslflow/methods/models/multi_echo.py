"""Several echoes: label decays with the T2 of blood until it crosses the vessel wall, and then with that of tissue."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array
from aslflow.methods.models import limits
from aslflow.methods.models.base import COMMON_CONSTANTS, Situation
from aslflow.methods.models.kinetic import Kinetic
from aslflow.methods.models.kinetics import KineticModel, Value
from aslflow.references import Reference

# Two rates (1/s) are kept at least this far apart: the model has a finite limit where they meet.
_LEAST_GAP = 1e-5
# An assumed transit time leaves the label at least this share of the time to the readout.
_LEAST_TIME_IN_VOXEL = 1 / 3


@dataclass(frozen=True)
class EchoSignal(KineticModel):
    """The kinetic model with a compartment of blood and one of tissue, over the M0 at an echo time of 0.

    Attributes
    ----------
    echoes : the echo time of each timing (s).
    tex : the exchange time (s), whose inverse is the rate at which label leaves the blood.
    t2 : that of tissue (s), in place of the constant.

    Examples
    --------
    >>> from aslflow.methods import Constants
    >>> model = EchoSignal(False, np.full(2, 1.1), np.ones(2), Constants(), echoes=np.array([0, 0.04]), tex=0.3)
    >>> (100 * 60 * model.in_tissue(1.0, 1 / 1.3 + 0.01 / 0.9)).round(3)
    array([0.689, 0.456])
    """

    echoes: Array = field(default_factory=lambda: np.zeros(1))
    tex: Value = 0.3
    t2: Value | None = None

    def with_exchange(self, tex: Value, t2: Value | None = None) -> Self:
        """The same model with another exchange time and T2 of tissue (s): numbers, or columns of a row a voxel."""
        return replace(self, tex=tex, t2=t2)

    def in_tissue(self, att: Value, rate: Value, slice_delay: Value = 0.0, rate_rf_on: Value | None = None) -> Array:
        # The echoes of an image share its kinetics, and the images their echo times: each is computed once.
        samples, image = np.unique(self.delays + 1j * np.minimum(self.durations, 1e3), return_inverse=True)
        echoes, echo = np.unique(self.echoes, return_inverse=True)
        kinetics = KineticModel(self.pulsed, samples.real, samples.imag, self.constants, self.slice_saturation)
        exchange = 1 / self.tex
        leaving = 1 / self.constants.t1_blood + exchange
        leaving = rate + _apart(leaving - rate)
        blood = kinetics.in_tissue(att, leaving, slice_delay)
        tissue = (kinetics.in_tissue(att, rate, slice_delay, rate_rf_on) - blood) * (exchange / (leaving - rate))
        r2 = 1 / (self.constants.t2_tissue if self.t2 is None else self.t2)
        gap = _apart(1 / self.constants.t2_blood + exchange - r2)
        of_tissue = np.exp(-r2 * echoes)
        # Label goes on crossing the wall between the excitation and the echo.
        stayed = np.exp(-gap * echoes)
        of_blood = of_tissue * (stayed + (1 - stayed) * (exchange / gap))
        return np.asarray(blood[..., image] * of_blood[..., echo] + tissue[..., image] * of_tissue[..., echo])

    def in_arteries(self, arrival: Value, slice_delay: Value = 0.0) -> Array:
        return np.asarray(super().in_arteries(arrival, slice_delay) * np.exp(-self.echoes / self.constants.t2_blood))


def _apart(gap: Value) -> Array:
    return np.where(np.abs(gap) < _LEAST_GAP, _LEAST_GAP, gap)


class MultiEcho(Kinetic):
    """Flow, transit time and the time that water takes to cross the blood-brain barrier (Gregori 2013)."""

    constants_used = (*COMMON_CONSTANTS, "t2_tissue", "t2_blood")
    fits_exchange_time = True
    references = {
        "gregori2013": Reference(
            "Gregori, J. and others",
            "T2-based arterial spin labeling measurements of blood to tissue water transfer in human brain",
            "Journal of Magnetic Resonance Imaging",
            2013,
            "37",
            "332-342",
            "10.1002/jmri.23822",
        )
    }

    @classmethod
    def describes(cls, acquisition: Acquisition) -> bool:
        return bool(acquisition.echo_times) and acquisition.labeling in cls.labelings and not acquisition.look_locker

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return True

    @classmethod
    def assumed_transit_time(cls, situation: Situation) -> float:
        # The exchange time rests on how long the label has been in the voxel, so 0 would be far off.
        latest = float(situation.acquisition.readout_times.max())
        return round(min(limits.usual_transit_time(situation), (1 - _LEAST_TIME_IN_VOXEL) * latest), 2)

    def check(self, situation: Situation) -> None:
        limits.check_inversion_time(self.acquisition)
        limits.check_label_arrives(self)
        if self.constants.t2_tissue >= self.constants.t2_blood:
            cause = f"the T2 of tissue ({self.constants.t2_tissue:g} s) is not below that of blood"
            raise InputError(f"{cause}, so the echoes cannot tell them apart", "check --t2-tissue and --t2-blood")

    def doubts(self, situation: Situation) -> Iterator[Doubt]:
        if self.fits_transit_time(situation) or situation.settings.att is not None:
            yield from super().doubts(situation)
            return
        yield from limits.labeling_doubts(situation)
        yield Doubt(
            "model_assumption",
            f"one delay cannot give the transit time, and {self.att:g} s is assumed",
            "give it with --att",
            size="label that arrives later passes for a slower exchange, and CBF may be off by more than 10%",
        )

    def sentence(self) -> str:
        return (
            "CBF and the exchange time came from the kinetic model [@buxton1998], with compartments of blood and "
            "tissue that differ in T2 [@gregori2013]."
        )

    def signal(self) -> EchoSignal:
        echoes = np.array([self.acquisition.timings[index].echo for index in self.acquisition.flow_timings])
        return EchoSignal(**vars(super().signal()), echoes=echoes)
