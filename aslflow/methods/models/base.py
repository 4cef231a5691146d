"""What a model is: when it applies, what it needs, what it doubts, and how it turns label into flow."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import Constants
from aslflow.methods.grid import Array, divide
from aslflow.methods.models.kinetics import KineticModel, Tissue, flow_at_transit, solve_flow
from aslflow.references import Reference
from aslflow.settings import Settings

COMMON_CONSTANTS = ("t1_blood", "t1_tissue", "partition_coefficient", "labeling_efficiency")


@dataclass(frozen=True, kw_only=True)
class Situation:
    """All that is known of a run before its voxels are read.

    Attributes
    ----------
    has_m0 : whether the dataset gives an M0: a scan, an estimate or a saturation series.
    absolute : whether that, or the series itself, can calibrate flow.
    r1_with_rf_on : whether R1 was measured under the labelling RF.
    """

    acquisition: Acquisition
    settings: Settings = Settings()
    has_m0: bool = True
    absolute: bool = True
    r1_with_rf_on: bool = False
    fast_casl: bool = False
    human: bool = True


class Measured(NamedTuple):
    """A row a voxel, and a column for each timing that gives flow.

    `m0` is the relaxed signal of tissue, `control` the mean control image, and `inversion` the columns of an
    `InversionFit`. Each is None where the run has none.
    """

    deltam: Array
    repeats: Array
    tissue: Tissue
    m0: Array | None = None
    control: Array | None = None
    inversion: Array | None = None


class Flow(NamedTuple):
    """CBF in each voxel, in mL/100g/min if `absolute`; the ΔM of unit flow at each timing; and CBF's SD.

    `sentence` replaces the model's own, where the data called for another formula.
    """

    cbf: Array
    absolute: bool
    unit: Array | None = None
    sd: Array | None = None
    sentence: str = ""


@dataclass(frozen=True)
class Model:
    """A model for one acquisition. `att` is the transit time (s), where it is taken as known.

    A model says when it `applies`, and gives either a `signal` for unit flow, which can then be fitted, or its
    own way to `solve` for flow. All else has a default.

    Attributes
    ----------
    labelings : the kinds of labelling that it describes.
    constants_used : the fields of `Constants` that enter its result.
    references : its papers by key, beyond those of `aslflow.references`.
    uses_differences : false where flow is stored, and nothing is subtracted.
    uses_r1, uses_transit_time : whether a measured R1 and a transit time enter its result.
    rf_on_needs_m0 : whether an R1 that was measured under the labelling RF is of use only with an M0.
    fits_exchange_time : whether its `signal` is fitted for an exchange time too.
    drops_outliers : false where every volume is needed.
    follows_each_volume : whether it holds volume by volume, as fast CASL needs.
    """

    acquisition: Acquisition
    constants: Constants
    att: float = 0.0

    labelings: ClassVar[tuple[str, ...]] = ("PCASL", "CASL", "PASL")
    constants_used: ClassVar[tuple[str, ...]] = COMMON_CONSTANTS
    references: ClassVar[Mapping[str, Reference]] = {}
    uses_differences: ClassVar[bool] = True
    uses_r1: ClassVar[bool] = False
    uses_transit_time: ClassVar[bool] = False
    rf_on_needs_m0: ClassVar[bool] = False
    fits_exchange_time: ClassVar[bool] = False
    drops_outliers: ClassVar[bool] = True
    follows_each_volume: ClassVar[bool] = False

    @classmethod
    def describes(cls, acquisition: Acquisition) -> bool:
        """Whether its physics is that of this kind of sequence at all, so that `--model` may ask for it."""
        return acquisition.labeling in cls.labelings and not (acquisition.look_locker or acquisition.echo_times)

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        """Whether `--model auto` takes it, if no model before it in the table applies."""
        raise NotImplementedError

    @classmethod
    def uses_m0(cls, situation: Situation) -> bool:
        """Whether it divides by an M0 image."""
        return True

    @classmethod
    def fits_transit_time(cls, situation: Situation) -> bool:
        """Whether its `signal` is fitted for the transit time."""
        return False

    @classmethod
    def assumed_transit_time(cls, situation: Situation) -> float:
        """The transit time (s) that it takes where none is given or fitted."""
        return 0.0

    def check(self, situation: Situation) -> None:
        """Raise `InputError` where the run cannot support the model."""
        self.check_solvable()

    def check_solvable(self) -> None:
        """That part of `check` without which `solve` gives no meaningful number, whatever its caller knows."""

    def doubts(self, situation: Situation) -> Iterator[Doubt]:
        """Where the run may be beyond the model's range."""
        return iter(())

    def notes(self, situation: Situation) -> Iterator[str]:
        """What else it assumes."""
        return iter(())

    def sentence(self) -> str:
        """What the methods paragraph says of it, with references as [@key]."""
        raise NotImplementedError

    def signal(self) -> KineticModel:
        """ΔM / M0 of unit flow at each timing, as a function of the transit time."""
        return KineticModel.of(self.acquisition, self.constants)

    def solve(self, data: Measured) -> Flow:
        """Flow without a fit of the transit time: by default, from `signal` at `att`."""
        return known_transit_flow(data, self.signal(), self.att)


def known_transit_flow(data: Measured, signal: KineticModel, att: float, dispersion: float = 0.0) -> Flow:
    """The flow of label that arrives after `att` (s), with a standard deviation of `dispersion` (s)."""
    ratio = data.deltam if data.m0 is None else divide(data.deltam, data.m0[:, None])
    return calibrated_flow(data, flow_at_transit(ratio, data.repeats, signal, data.tissue, att, dispersion)[1])


def calibrated_flow(data: Measured, unit_ratio: Array) -> Flow:
    """The least-squares flow, given the ΔM / M0 of unit flow: (voxels, timings). Without M0 it is not absolute."""
    if data.m0 is None:
        return linear_flow(data, unit_ratio, absolute=False)
    return linear_flow(data, unit_ratio * data.m0[:, None], absolute=True)


def linear_flow(data: Measured, unit: Array, absolute: bool) -> Flow:
    """The least-squares flow, given the ΔM of unit flow: (voxels, timings)."""
    return Flow(solve_flow(data.deltam, unit, data.repeats), absolute, unit)


def required(values: Array | None, what: str) -> Array:
    """A measurement without which a model cannot go on."""
    if values is None:
        raise InputError(f"the model needs {what}", "set that input of the step, or choose another model")
    return values
