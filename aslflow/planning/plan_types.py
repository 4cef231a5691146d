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
    model : a name from the table of models.
    att : the transit time (s) where it is taken as known; None where it is fitted or not needed.
    fits_transit : whether the transit time comes from the data.
    m0_source : "saturation", "scan", "estimate", "control", "inversion", or None.
    m0 : the volumes of M0 scans that are used.
    uses_m0 : whether the model divides by that M0.
    r1_source : "saturation", "inversion", "map", "m0", "control", or None.
    finds_arteries : whether arterial voxels are masked by their uncrushed signal.
    segmentation : "r1", "t1w", or None.
    spaces : those beyond the run's own grid.
    record : the constants, assumptions and doubts so far.
    """

    acquisition: Acquisition
    constants: Constants
    model: str
    att: float | None
    fits_transit: bool
    m0_source: str | None
    m0: M0Choice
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
    def model_class(self) -> type[Model]:
        """The model's class."""
        return all_models()[self.model]
