"""What the steps of one analysis made, measured and assumed. Each step extends the record of the last."""

import copy
import json
from dataclasses import dataclass, field
from typing import Any, TypedDict

from aslflow import __version__
from aslflow.doubts import Doubt, sentence
from aslflow.errors import InputError, RunExcluded

# These travel as text. Nipype visits each item of a list some ten times in every step, which would cost a long
# series a tenth of its time.
_PACKED = ("motion", "curve")


class MotionTrace(TypedDict, total=False):
    """A row a volume: shift of the centre of mass (voxels), rigid parameters (mm, rad), displacement (mm)."""

    shifts: list[list[float]]
    parameters: list[list[float]]
    displacement: list[float]
    outliers: list[bool]


class MeanCurve(TypedDict, total=False):
    """A region's mean signal and fit against the time from the start of labelling (s); ΔM/M0 if `absolute`.

    `arterial` is the part of the fit that is label in arteries, and `noise` the standard deviation of one voxel.
    With several echoes, `echo` is each point's echo time (s).
    """

    time: list[float]
    data: list[float]
    fit: list[float]
    arterial: list[float]
    noise: list[float]
    echo: list[float]
    absolute: bool


class Backdrops(TypedDict, total=False):
    """Working images that the figures show, and that are no outputs of this analysis."""

    t1w_file: str
    fractions_file: str
    differences_file: str
    distortion_file: str
    bands_file: str


class Failure(TypedDict):
    """Why an analysis ended early; `excluded` if by a rule of the user's."""

    cause: str
    remedy: str
    file: str | None
    excluded: bool


def as_failure(error: InputError) -> Failure:
    """An error in plain values."""
    return Failure(cause=error.cause, remedy=error.remedy, file=error.file, excluded=isinstance(error, RunExcluded))


def as_error(failure: Failure) -> InputError:
    """The error that a failure stands for."""
    return (RunExcluded if failure["excluded"] else InputError)(failure["cause"], failure["remedy"], failure["file"])


class DrawnFigure(TypedDict):
    """A picture for the page."""

    path: str
    title: str
    caption: str


@dataclass
class Record:
    """Plain values only, since Nipype hashes and stores them.

    Attributes
    ----------
    files : outputs by the end of their BIDS name, each with `path`, `resample` and its sidecar's keys.
    constants : by name, each with `Value` and `Source`.
    facts : further keys for every sidecar, such as the model.
    flags, doubts : the flags that were raised, and their causes, sizes and remedies.
    notes : what was assumed or mended.
    methods : the sentences of the methods paragraph, with references as [@key].
    problems : the messages of steps that failed while the run went on.
    motion, curve, backdrops : what the figures show beyond the outputs.
    figures : the pictures that were drawn.
    fingerprint : of the version and, where derivatives are written, of all inputs and options. It reaches every
        step, and so keeps Nipype's cache from serving what other code or other contents gave.
    carries_failure, failure : with the first, a step that fails does not raise. It leaves the second, which later
        steps pass on untouched, so that the failure reaches the log and the page.
    """

    files: dict[str, dict[str, Any]] = field(default_factory=dict)
    constants: dict[str, dict[str, Any]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    measures: dict[str, Any] = field(default_factory=dict)
    flags: list[str] = field(default_factory=list)
    doubts: list[dict[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    motion: MotionTrace = field(default_factory=MotionTrace)
    curve: MeanCurve = field(default_factory=MeanCurve)
    backdrops: Backdrops = field(default_factory=Backdrops)
    figures: list[DrawnFigure] = field(default_factory=list)
    fingerprint: str = __version__
    carries_failure: bool = False
    failure: Failure | None = None

    @classmethod
    def from_dict(cls, content: dict[str, Any] | None) -> "Record":
        """A copy of a record that was passed between steps."""
        fields = copy.deepcopy(content or {})
        return cls(**fields | {name: json.loads(fields[name]) for name in _PACKED if name in fields})

    def as_dict(self) -> dict[str, Any]:
        """The form in which Nipype sees the files inside."""
        return vars(self) | {name: json.dumps(getattr(self, name)) for name in _PACKED}

    def add_file(self, name: str, path: str, units: str | None, description: str, resample: bool = False) -> str:
        """Add an output; one with `resample` is also wanted in the other spaces."""
        self.files[name] = {"path": path, "resample": resample, "Description": description}
        if units:
            self.files[name]["Units"] = units
        return path

    def path(self, *names: str) -> str | None:
        """The file of the first of these outputs that exists."""
        return next((self.files[name]["path"] for name in names if name in self.files), None)

    def add_constant(self, name: str, value: Any, source: str) -> None:
        """Record a constant, and whether a flag, the sidecar, a default or the data gave it."""
        self.constants[name] = {"Value": value, "Source": source}

    def flag(self, *words: str) -> None:
        """Raise flags from `FLAGS`."""
        self.flags += [word for word in words if word not in self.flags]

    def weigh(self, *doubts: Doubt) -> None:
        """Raise a flag for each doubt that matters, and note the others."""
        for doubt in doubts:
            if not doubt.matters:
                self.notes.append(sentence(doubt.explained()).removesuffix("."))
            elif doubt.explained() not in self.doubts:
                self.flag(doubt.flag)
                self.doubts.append(doubt.explained())

    def add_problem(self, error: InputError, flag: str) -> None:
        """Record a failure that does not end the run."""
        self.problems.append(str(error))
        self.flag(flag)
