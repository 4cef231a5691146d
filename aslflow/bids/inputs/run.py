"""The checked description of a run, which is all that later steps know of its sidecars."""

from dataclasses import dataclass, field
from pathlib import Path

from aslflow.bids.inputs.fieldmap import FieldMap
from aslflow.bids.inputs.m0_volumes import M0Volume
from aslflow.bids.inputs.readout import Readout
from aslflow.bids.names import folder_of, join_entities
from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition


@dataclass(frozen=True, kw_only=True)
class Named:
    """Something that has outputs: its entities, the files it is read from, and what reading it left open."""

    entities: dict[str, str]
    sources: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()

    @property
    def name(self) -> str:
        """The start of the outputs' names."""
        return join_entities(self.entities)


@dataclass(frozen=True, kw_only=True)
class Run(Named):
    """One ASL run. Times are in s.

    Attributes
    ----------
    partner_file : a second series, whose volumes follow those of `asl_file` in `acquisition`: the label run
        of fast CASL, or an uncrushed run.
    echo_files : the series of the later echoes; `acquisition` has each volume's echoes one after another.
    m0_type : "Separate", "Included", "Estimate" or "Absent".
    m0_files, m0_times : separate M0 scans, and the repetition time of each of their volumes.
    m0_volumes : all that is known of those volumes, or of the included ones; the plan chooses among them.
    m0_saturation_time : how long after a saturation this scanner reads any M0, where that is known.
    readout : that of the label and control volumes, for comparison with the M0's.
    m0_estimate : the M0 of blood.
    saturation_file, saturation_times : a saturation series, and the duration for each of its volumes.
    saturation_volumes : what else its sidecar says of each of them.
    partner_readout : the readout of `partner_file`, for comparison with `readout`.
    relaxation_file : an R1 or T1 map.
    fieldmap : what corrects its distortion.
    human : False where the dataset names another species, or the field of view is too small for a person.
    joins_runs : whether it is no file, but the mean differences of several runs.
    bids_dir : the dataset that it was read from, if any.
    """

    asl_file: Path
    acquisition: Acquisition
    m0_type: str
    partner_file: Path | None = None
    echo_files: tuple[Path, ...] = ()
    fast_casl: bool = False
    m0_files: tuple[Path, ...] = ()
    m0_times: tuple[float, ...] = ()
    m0_volumes: tuple[M0Volume, ...] = ()
    m0_saturation_time: float | None = None
    readout: Readout = Readout()
    m0_estimate: float | None = None
    saturation_file: Path | None = None
    saturation_times: tuple[float, ...] = ()
    saturation_volumes: tuple[M0Volume, ...] = ()
    partner_readout: Readout | None = None
    relaxation_file: Path | None = None
    t1w_file: Path | None = None
    events_file: Path | None = None
    human: bool = True
    joins_runs: bool = False
    bids_dir: Path | None = None
    fieldmap: FieldMap | None = None

    @property
    def series_files(self) -> tuple[Path, ...]:
        """All the files that hold its series: the first, any later echoes, and any partner."""
        return (self.asl_file, *self.echo_files, *filter(None, [self.partner_file]))

    @property
    def m0_file(self) -> Path | None:
        """The first separate M0 scan, if there is one."""
        return self.m0_files[0] if self.m0_files else None

    @property
    def folder(self) -> Path:
        """Where the outputs lie within a derivative dataset."""
        return folder_of(self.entities, "perf")


@dataclass(frozen=True, kw_only=True)
class FlipPair(Named):
    """BOLD runs of one paradigm at a low and a high flip angle (degrees), and a laser-Doppler recording."""

    low_files: tuple[Path, ...]
    high_files: tuple[Path, ...]
    flip_angles: tuple[float, float]
    repetition_time: float
    volumes: int
    field_strength: float | None
    events_file: Path
    recording_file: Path | None = None
    recording_sidecars: tuple[Path, ...] = ()

    @property
    def folder(self) -> Path:
        """Where the outputs lie within a derivative dataset."""
        return folder_of(self.entities, "func")


@dataclass(frozen=True, kw_only=True)
class Refusal(Named):
    """A run that cannot be read."""

    error: InputError
    datatype: str = "perf"


@dataclass
class Subject:
    """What a subject's folder holds."""

    label: str
    runs: list[Run] = field(default_factory=list)
    flip_pairs: list[FlipPair] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
