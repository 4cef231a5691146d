"""The participant level's results, as the group level reads them."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from aslflow.bids.derivatives.quality_row import QUALITY
from aslflow.bids.derivatives.store import changed_source, read_entry, subject_entries
from aslflow.bids.inputs.participants import Participants
from aslflow.bids.inputs.selection import Selection, entities_of
from aslflow.bids.names import join_entities, parse_name
from aslflow.bids.text import is_missing, read_json, read_table, split_number
from aslflow.errors import InputError
from aslflow.settings import Settings

# These analyses have no quality row, and may share their name with one that has.
_NOT_RUNS = ("anat", "combined", "dualflip")
_ASL_FILE = re.compile(r"sub-[^_ ]+(_[a-zA-Z]+-[^_ ]+)*_asl\.nii(\.gz)?")
_NEVER_PROCESSED = "it has no participant-level results"


@dataclass(frozen=True)
class Result:
    """A finished run: the start of its files' paths, its quality row, that row's sidecar, and who wrote them."""

    stem: Path
    quality: dict[str, Any] = field(repr=False)
    sidecar: dict[str, Any] = field(repr=False)
    version: str | None = None

    @property
    def name(self) -> str:
        """Its entities, as its files' names start."""
        return self.stem.name

    @cached_property
    def entities(self) -> dict[str, str]:
        """The run's entities."""
        return entities_of(self.name)

    @property
    def subject(self) -> str:
        """Its subject's label."""
        return self.entities["sub"]

    @property
    def flags(self) -> list[str]:
        """Its flags."""
        return [flag for flag in str(self.quality.get("flags") or "").split(",") if flag]

    @property
    def members(self) -> list[str]:
        """The names of the runs that it is a joint fit of, if it is one."""
        return list(self.sidecar.get("JointOf", []))

    @property
    def series(self) -> list[str]:
        """The names of the raw ASL series that it was made from."""
        return _series_names(self.sidecar.get("Sources", []))

    @cached_property
    def endings(self) -> list[str]:
        """What follows the entities in the names of its files, and of any run whose name extends its own."""
        start = f"{self.name}_"
        return sorted(name.removeprefix(start) for name in os.listdir(self.stem.parent) if name.startswith(start))

    def file(self, ending: str) -> Path:
        """One of its files, which need not exist."""
        return Path(f"{self.stem}_{ending}")

    def has(self, name: str) -> bool:
        """Whether it has the image whose name ends so."""
        return f"{name}.nii.gz" in self.endings

    def matching(self, pattern: str) -> list[str]:
        """What a regular expression's group finds in the endings of its files."""
        return [found[1] for ending in self.endings if (found := re.fullmatch(pattern, ending))]


@dataclass(frozen=True)
class Absence:
    """A subject, session or run that is left out of some or all of the group's results, and why."""

    name: str
    reason: str


def by_subject(results: Iterable[Result]) -> dict[str, list[Result]]:
    """Each subject's runs."""
    subjects: dict[str, list[Result]] = {}
    for result in results:
        subjects.setdefault(result.subject, []).append(result)
    return subjects


def measure_names(results: Iterable[Result]) -> list[str]:
    """The numeric columns that any of these quality rows has."""
    rows = [result.quality for result in results]
    words = {name for row in rows for name, value in row.items() if isinstance(value, str)} | {"flags"}
    return [name for name in dict.fromkeys(name for row in rows for name in row) if name not in words]


def read_rows(path: Path, required: str) -> list[dict[str, Any]]:
    """The rows of one of our own tables, with numbers as numbers and n/a as None; a `name` stays text."""
    columns = read_table(path, (required,)).columns

    def value(name: str, cell: str) -> Any:
        if name == "name":
            # A region may be called 17, or NA.
            return cell
        quantity = split_number(cell)
        return None if is_missing(cell) else quantity[0] if quantity and not quantity[1] else cell

    return [{name: value(name, cell) for name, cell in zip(columns, row)} for row in zip(*columns.values())]


def find_results(output_dir: Path, bids_dir: Path, settings: Settings) -> tuple[list[Result], list[Absence]]:
    """The selected runs that are finished and up to date; and those that failed, are stale or were never processed."""
    wanted = {label.removeprefix("sub-") for label in settings.participant_label}
    present = {path.name[4:] for root in (output_dir, bids_dir) for path in root.glob("sub-*") if path.is_dir()}
    away, selection = _raw_data_are_elsewhere(bids_dir, present), Selection(settings)
    results, left_out = [], []
    for label in sorted(wanted or present):
        own, absent = _subject_results(output_dir, None if label in away else bids_dir, label, selection.takes)
        results += own
        left_out += absent
    return results, left_out


def _raw_data_are_elsewhere(bids_dir: Path, labels: set[str]) -> set[str]:
    """The subjects without a folder that still belong to the dataset: its table lists them, or it has no folders."""
    absent = {label for label in labels if not (bids_dir / f"sub-{label}").is_dir()}
    if absent == labels:
        return absent
    try:
        participants = Participants(bids_dir / "participants.tsv")
        return {label for label in absent if participants.row(label) is not None}
    except InputError:
        return set()


def _subject_results(
    output_dir: Path, bids_dir: Path | None, label: str, takes: Callable[[str, Sequence[str]], bool]
) -> tuple[list[Result], list[Absence]]:
    entries = {e["Name"]: e for e in subject_entries(output_dir, label).values() if e["Kind"] not in _NOT_RUNS}
    reasons = {name: reason for name, entry in entries.items() if (reason := _unusable(entry, bids_dir))}
    results = []
    for table in sorted((output_dir / f"sub-{label}").glob(f"**/perf/sub-*_{QUALITY}.tsv")):
        stem = table.with_name(table.name.removesuffix(f"_{QUALITY}.tsv"))
        if stem.name in reasons:
            continue
        log = output_dir / f"sub-{label}" / "log" / f"{stem.name}_asl.json"
        if damaged := _damaged(table, log):
            reasons[stem.name] = damaged
        else:
            sidecar, version = read_entry(table.with_suffix(".json")), entries.get(stem.name, {}).get("Version")
            results.append(Result(stem, _quality_row(table), sidecar, version))
    series = {name: _series_names(entries.get(name, {}).get("Sources", [])) for name in reasons}
    series |= {result.name: result.series for result in results}
    if bids_dir:
        reasons |= dict.fromkeys(_unprocessed(bids_dir / f"sub-{label}", series, reasons), _NEVER_PROCESSED)
    if not results and not reasons:
        return [], [Absence(f"sub-{label}", _NEVER_PROCESSED)]
    return (
        [result for result in results if takes(result.name, result.series)],
        [Absence(name, reason) for name, reason in sorted(reasons.items()) if takes(name, series.get(name, []))],
    )


def _quality_row(table: Path) -> dict[str, Any]:
    return read_rows(table, "flags")[0]


def _damaged(table: Path, log: Path) -> str | None:
    """Why a run's quality table, its JSON or its log cannot be read.

    Without the JSON a joint fit would count beside its members, and without the log a stale run would pass as current.
    """
    readers = {table: _quality_row, table.with_suffix(".json"): read_json} | ({log: read_json} if log.exists() else {})
    for file, read in readers.items():
        try:
            read(file)
        except (InputError, IndexError):
            state = "is damaged: remove it, and" if file.exists() else "is missing:"
            return f"{file.name} {state} repeat the participant level"
    return None


def _unusable(entry: Mapping[str, Any], bids_dir: Path | None) -> str | None:
    if entry["Status"] != "done":
        return f"{entry['Status']}: {entry['Error']}" if "Error" in entry else "it was interrupted"
    if bids_dir and (changed := changed_source(entry, bids_dir)):
        return f"{changed} has changed or gone since: repeat the participant level"
    return None


def _series_names(files: Iterable[str | Path]) -> list[str]:
    names = [parse_name(file) for file in files if _ASL_FILE.fullmatch(Path(file).name)]
    return [join_entities(name.entities) for name in names if name.entities.get("part", "mag") == "mag"]


def _unprocessed(folder: Path, series: Mapping[str, Sequence[str]], failed: Iterable[str]) -> list[str]:
    """A subject's raw series that are in no result and no failure; `series` has those that each was made from."""
    raw = _series_names([*folder.glob(f"perf/{folder.name}_*"), *folder.glob(f"ses-*/perf/{folder.name}_*")])
    known = {*series, *(name for names in series.values() for name in names)}
    # A pair of series that was refused has no sources, and is named for the entities that the two share.
    pairs = [entities_of(name).items() for name in failed if name not in raw and not series[name]]
    return [name for name in raw if name not in known and not any(p <= entities_of(name).items() for p in pairs)]
