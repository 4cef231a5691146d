"""What the steps of one analysis made, measured and assumed. Each step extends the record of the last."""

import copy
from dataclasses import dataclass, field
from typing import Any

from aslflow.errors import InputError

FLAGS = {
    "motion": "The head moved by more than the centre-of-mass limit.",
    "negative_cbf": "Mean flow is negative: label and control look swapped in aslcontext.tsv.",
    "implausible_cbf": "Mean flow is beyond a living brain's: check the M0's scale (--m0-scale) and the timing.",
    "assumed_scale": "GE's scale was applied without NumberOfExcitations: flow may be too high by that factor.",
    "outliers": "More than a quarter of the pairs were dropped as outliers.",
    "vascular": "Grey-matter flow varies as much as its mean: the label may still be in the arteries.",
    "anatomy_failed": "The T1w could not be used, so there are no results that need it.",
    "registration": "The registration failed or looks wrong: check the outlines.",
    "task_failed": "The task analysis failed, in whole or in part.",
    "incomplete": "A step that was asked for failed.",
}


@dataclass
class Record:
    """Plain values only, since Nipype hashes and stores them.

    Attributes
    ----------
    files : outputs by the end of their BIDS name, each with `path`, `resample` and its sidecar's keys.
    constants : by name, each with `Value` and `Source`.
    facts : further keys for every sidecar, such as the model.
    notes : what was assumed or mended.
    methods : the sentences of the methods paragraph, with references as [@key].
    problems : the messages of steps that failed while the run went on.
    plots : what the figures need beyond the outputs.
    """

    files: dict[str, dict[str, Any]] = field(default_factory=dict)
    constants: dict[str, dict[str, Any]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    measures: dict[str, Any] = field(default_factory=dict)
    flags: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    plots: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, content: dict[str, Any] | None) -> "Record":
        """A copy of a record that was passed between steps."""
        return cls(**copy.deepcopy(content or {}))

    def as_dict(self) -> dict[str, Any]:
        """The form in which Nipype sees the files inside."""
        return dict(vars(self))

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

    def add_problem(self, error: InputError, flag: str) -> None:
        """Record a failure that does not end the run."""
        self.problems.append(str(error))
        self.flag(flag)
