"""The kinetic model of the label (Buxton 1998), which all the models of one or several delays share."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import CBF_PER_FLOW, Constants
from aslflow.methods.grid import Array, divide
from aslflow.methods.models.dispersion import dispersed
from aslflow.methods.subtraction.schemes import cycles, group_means

# Stands in for the flow (1/s) in the tissue's rate until the flow is known; it adds about 1% to the rate.
TYPICAL_FLOW = 0.01
# A measured R1 (1/s) beyond that of CSF or of fat is noise, and so is a flow (1/s) above 600 mL/100g/min.
_R1_RANGE = (0.2, 6.0)
_HIGHEST_FLOW = 0.1
# Grey matter has about this many times the flow of white matter, and so of the label in a voxel that holds both.
_GRAY_OVER_WHITE_FLOW = 3.0

Value = Array | float


class Signal(Protocol):
    """All that the fit asks of a model: ΔM / M0 for unit flow, with the timings on the last axis.

    The signal must be proportional to flow at a given rate. Arguments are numbers, or columns of a row a voxel.
    """

    @property
    def constants(self) -> Constants:
        """The physical constants."""

    @property
    def pulsed(self) -> bool:
        """Whether the label is one pulse."""

    @property
    def times(self) -> Array:
        """When the first slice is read at each timing, from the start of its label (s)."""

    @property
    def durations(self) -> Array:
        """How long the bolus of each timing lasts (s)."""

    def in_tissue(self, att: Value, rate: Value, slice_delay: Value = 0.0, rate_rf_on: Value | None = None) -> Array:
        """The signal of 1 mL/100g/min that arrives after `att` (s) and decays at `rate` (1/s)."""

    def in_arteries(self, arrival: Value, slice_delay: Value = 0.0) -> Array:
        """The signal of 1% arterial blood volume that the label reaches after `arrival` (s)."""

    def with_bolus(self, duration: float) -> Self:
        """The same model with another bolus duration (s)."""


@dataclass(frozen=True)
class KineticModel:
    """ΔM / M0 of tissue for a CBF of 1 mL/100g/min, at each timing (the last axis of every result).

    `delays` and `durations` are in s; in PASL they are the inversion times and the bolus duration.

    >>> model = KineticModel(False, np.array([1.8]), np.array([1.8]), Constants())
    >>> (0.01 / model.in_blood()).round(2)
    array([86.3])
    """

    pulsed: bool
    delays: Array
    durations: Array
    constants: Constants
    slice_saturation: float = 0.0

    @classmethod
    def of(cls, acquisition: Acquisition, constants: Constants) -> "KineticModel":
        """The model at the timings from which an acquisition's flow is taken."""
        delays, durations, *_ = np.array(acquisition.timings)[acquisition.flow_timings].T
        return cls(acquisition.pulsed, delays, durations, constants, acquisition.slice_saturation)

    @property
    def times(self) -> Array:
        """When the first slice is read, from the start of labelling (s)."""
        return self.delays if self.pulsed else self.delays + self.durations

    def in_tissue(self, att: Value, rate: Value, slice_delay: Value = 0.0, rate_rf_on: Value | None = None) -> Array:
        """The signal of label that arrives after `att` (s) and decays at `rate` (1/s) once it has exchanged.

        `rate_rf_on` replaces the rate while continuous labelling is on. All arguments broadcast.
        """
        time = self.times + slice_delay
        blood = 1 / self.constants.t1_blood
        # The integral runs over how long ago the label arrived.
        youngest = np.maximum(time - att - self.durations, 0)
        oldest = np.maximum(time - np.maximum(att, self.slice_saturation), youngest)
        stages: list[tuple[Value, Value]] = [(self.constants.exchange_time, blood), (np.inf, rate)]
        if self.pulsed:
            # Pulsed label has all aged alike, so only the tissue's excess rate depends on the arrival.
            excess = [(length, stage_rate - blood) for length, stage_rate in stages]
            return self._scale() * np.exp(-time * blood) * _integrate(excess, youngest, oldest)
        if rate_rf_on is not None:
            stages[1:] = [(self.delays + slice_delay, rate), (np.inf, rate_rf_on)]
        return self._scale() * np.exp(-att * blood) * _integrate(stages, youngest, oldest)

    def in_blood(self, slice_delay: Value = 0.0) -> Array:
        """The consensus formula (Alsop 2015): all the label has arrived, and decays with the T1 of blood."""
        return self.in_tissue(0.0, 1 / self.constants.t1_blood, slice_delay)

    def in_arteries(self, arrival: Value, slice_delay: Value = 0.0) -> Array:
        """ΔM / M0 of 1% arterial blood volume, through which the label passes from `arrival` (s) on."""
        time = self.times + slice_delay
        passing = (time > arrival) & (time < arrival + self.durations)
        decay = np.exp(-(time if self.pulsed else arrival) / self.constants.t1_blood)
        return 0.01 * CBF_PER_FLOW * self._scale() * passing * decay

    def with_bolus(self, duration: float) -> Self:
        """The same model with another bolus duration (s)."""
        return replace(self, durations=np.full(len(self.delays), duration))

    def _scale(self) -> float:
        return 2 * self.constants.labeling_efficiency / self.constants.partition_coefficient / CBF_PER_FLOW


def _integrate(stages: list[tuple[Value, Value]], low: Array, high: Array) -> Array:
    """The integral from `low` to `high` of a decay that goes through stages of (length, rate)."""
    total: Array = np.zeros(())
    start: Value = 0.0
    level: Value = 1.0
    for length, rate in stages:
        if np.all(length == 0):
            continue
        begin = np.clip(low - start, 0, length)
        end = np.clip(high - start, 0, length)
        safe = np.where(np.abs(rate) < 1e-9, 1e-9, rate)
        total = total - level * np.exp(-safe * begin) * np.expm1(-safe * (end - begin)) / safe
        if np.all(np.isfinite(length)):
            start = start + length
            level = level * np.exp(-safe * length)
    return total


@dataclass(frozen=True)
class Tissue:
    """What the model needs to know of each voxel: arrays of one value a voxel.

    `rate` is 1/T1 (1/s), to which f/λ is added unless `rate_has_flow`. `rate_rf_on` is the apparent rate
    during continuous labelling. `slice_delay` is in s. Without `calibrated`, flow is on an unknown scale.
    `t2` (s) is for a model of several echoes, where it differs among the voxels.
    """

    rate: Array
    slice_delay: Array
    rate_has_flow: bool = False
    rate_rf_on: Array | None = None
    calibrated: bool = True
    t2: Array | None = None

    @classmethod
    def of(
        cls,
        acquisition: Acquisition,
        mask: Array,
        constants: Constants,
        r1: Array | None = None,
        r1_kind: str = "true",
        calibrated: bool = True,
        t1: Array | None = None,
    ) -> "Tissue":
        """The voxels of a mask.

        Parameters
        ----------
        acquisition, mask, constants
            They give each voxel's slice delay, and the T1 that is assumed.
        r1 : array, optional
            A measured R1 (1/s); 0 where there is none.
        r1_kind : {"true", "apparent", "rf_on"}
            Whether that is the tissue's own, includes f/λ, or holds under the labelling RF.
        calibrated : bool
            Whether flow will be in mL/100g/min.
        t1 : array, optional
            The T1 (s) to assume in each voxel, in place of the constant.
        """
        slice_delay = acquisition.slice_delays(mask)
        assumed = np.full(len(slice_delay), 1 / constants.t1_tissue) if t1 is None else 1 / t1
        if r1 is None or r1_kind == "rf_on" and acquisition.pulsed:
            return cls(assumed, slice_delay, calibrated=calibrated)
        measured = np.where(r1 > 0, np.clip(r1, *_R1_RANGE), assumed)
        if r1_kind == "rf_on":
            return cls(assumed, slice_delay, rate_rf_on=measured, calibrated=calibrated)
        return cls(measured, slice_delay, r1_kind == "apparent", calibrated=calibrated)

    def signal(self, model: Signal, att: Value, cbf: Array | None = None, dispersion: float = 0.0) -> Array:
        """The signal of unit flow in each voxel.

        Parameters
        ----------
        model : Signal
        att : float or array
            The transit time (s); its mean, under dispersion.
        cbf : array, optional
            An estimate of flow (mL/100g/min), for the outflow of label.
        dispersion : float
            The standard deviation of the arrival time (s).

        Returns
        -------
        array of (voxels, timings)
        """
        rf_on = None if self.rate_rf_on is None else self.rate_rf_on[:, None]
        rate = self.apparent_rate(model.constants, cbf)[:, None]
        delay = self.slice_delay[:, None]
        return dispersed(lambda at: model.in_tissue(at, rate, delay, rf_on), np.reshape(att, (-1, 1)), dispersion)

    def apparent_rate(self, constants: Constants, cbf: Array | None = None) -> Array:
        """The rate (1/s) at which label leaves the tissue, by relaxation and by outflow."""
        if self.rate_has_flow:
            return self.rate
        flow = np.clip(cbf / CBF_PER_FLOW, 0, _HIGHEST_FLOW) if cbf is not None and self.calibrated else TYPICAL_FLOW
        return self.rate + flow / constants.partition_coefficient

    def __getitem__(self, voxels: Array | slice) -> "Tissue":
        rf_on = None if self.rate_rf_on is None else self.rate_rf_on[voxels]
        t2 = None if self.t2 is None else self.t2[voxels]
        return replace(self, rate=self.rate[voxels], slice_delay=self.slice_delay[voxels], rate_rf_on=rf_on, t2=t2)


def by_label_share(fractions: Array, of_gray: float, of_white: float) -> Array:
    """The relaxation time with which the label decays in voxels that hold several tissues.

    Each tissue counts by the label that it receives. CSF receives none, so its long times have no part.

    Parameters
    ----------
    fractions : array of (voxels, 3)
        The shares of grey matter, white matter and CSF.
    of_gray, of_white : float
        The T1 or T2 of each (s). A voxel that holds neither has the first.

    Examples
    --------
    >>> by_label_share(np.array([[0.5, 0, 0.5], [0.25, 0.75, 0]]), 1.3, 0.9).round(2)
    array([1.3, 1.1])
    """
    gray, white = np.maximum(fractions[:, :2], 0).T.astype(float)
    return of_gray + (of_white - of_gray) * divide(white, _GRAY_OVER_WHITE_FLOW * gray + white)


def solve_flow(ratio: Array, unit: Array, weights: Array) -> Array:
    """The CBF that fits ΔM/M0 best, given the signal of unit flow; both are (voxels, timings)."""
    return divide((ratio * unit) @ weights, unit**2 @ weights)


def flow_series(differences: Array, unit: Array, groups: Array) -> Array:
    """CBF over time from (voxels, differences): a value for each pass through the timings.

    `unit` is the ΔM of unit flow, (voxels, timings), and `groups` gives each difference's timing.
    """
    if unit.shape[1] == 1:
        return differences * divide(1.0, unit).astype(np.float32)
    passes, expected = cycles(groups), unit.astype(np.float32)[:, groups]
    return divide(group_means(differences * expected, passes), group_means(expected**2, passes))


def flow_at_transit(
    ratio: Array, weights: Array, model: Signal, tissue: Tissue, att: Value, dispersion: float = 0.0
) -> tuple[Array, Array]:
    """Solve for flow at a known transit time, with the outflow of label that this flow causes.

    Parameters
    ----------
    ratio : array of (voxels, timings)
        ΔM / M0.
    weights : array
        The repeats behind each timing.
    model, tissue, att, dispersion
        As in `Tissue.signal`.

    Returns
    -------
    cbf : array
        In mL/100g/min.
    unit : array of (voxels, timings)
        The signal of unit flow.
    """
    first = solve_flow(ratio, tissue.signal(model, att, None, dispersion), weights)
    unit = tissue.signal(model, att, first, dispersion)
    return solve_flow(ratio, unit, weights), unit
