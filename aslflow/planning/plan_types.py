"""The plan of a run: every decision that its workflow carries out."""

from dataclasses import dataclass

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import Constants
from aslflow.methods.models import all_models
from aslflow.methods.models.base import Model
from aslflow.methods.task.paradigm import Paradigm
from aslflow.planning.m0_choice import M0Choice
from aslflow.record import Record


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How a run is analysed.

    Attributes
    ----------
    acquired : the series as it is stored, and realigned.
    acquisition : what flow is computed from: the same, or its decoded blocks, or its first echo.
    model : a name from the table of models.
    att : the transit time (s) where it is taken as known; None where it is fitted or not needed.
    fits_transit : whether the transit time comes from the data.
    m0_source : "saturation", "scan", "estimate", "control", "inversion", "suppressed", or None.
    m0_phase_times : when the M0 volumes are read (s), if they are a Look-Locker train.
    m0 : the volumes of M0 scans that are used.
    saturation : what makes a saturation series comparable with the ASL series.
    partner_gain : the factor that gives a partner series the run's scale.
    uses_m0 : whether the model divides by that M0.
    r1_source : "saturation", "inversion", "map", "m0", "control", or None.
    finds_arteries : whether arterial voxels are masked by their uncrushed signal.
    segmentation : "r1", "t1w", or None.
    spaces : those beyond the run's own grid.
    record : the constants, assumptions and doubts so far.
    """

    acquired: Acquisition
    acquisition: Acquisition
    constants: Constants
    model: str
    att: float | None
    fits_transit: bool
    m0_source: str | None
    m0: M0Choice
    saturation: M0Choice
    partner_gain: float
    m0_phase_times: tuple[float, ...]
    uses_m0: bool
    r1_source: str | None
    finds_arteries: bool
    segmentation: str | None
    subtraction: str
    spaces: tuple[str, ...]
    uses_t1w: bool
    paradigm: Paradigm | None
    record: Record

    @property
    def imaged(self) -> Acquisition:
        """The images of static tissue that go with `acquisition`: for decoded blocks, the encoded series."""
        if not self.acquired.encoding:
            return self.acquisition
        return self.acquired.take(self.acquired.echo_volumes(0)) if self.splits_echoes else self.acquired

    @property
    def calibration(self) -> M0Choice:
        """Of the M0 scans and the saturation series, the one that calibrates, and whose doubts therefore count."""
        return self.saturation if self.m0_source == "saturation" else self.m0

    @property
    def splits_echoes(self) -> bool:
        """Whether flow is taken from the first of several echoes alone."""
        return bool(self.acquired.echo_times) and not self.acquisition.echo_times

    @property
    def model_class(self) -> type[Model]:
        """The model's class."""
        return all_models()[self.model]
