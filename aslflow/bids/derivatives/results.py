"""The participant level's results, as the group level reads them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aslflow.bids.derivatives.quality_row import QUALITY
from aslflow.bids.derivatives.store import changed_source, read_entry, subject_entries
from aslflow.bids.inputs.dataset import is_selected
from aslflow.bids.inputs.participants import Participants
from aslflow.bids.names import parse_name
from aslflow.bids.text import is_missing, read_table, split_number
from aslflow.errors import InputError
from aslflow.settings import Settings


@dataclass(frozen=True)
class Result:
    """A finished run: the start of its files' paths, its quality row, and that row's sidecar."""

    stem: Path
    quality: dict[str, Any]
    sidecar: dict[str, Any]

    @property
    def entities(self) -> dict[str, str]:
        """The run's entities."""
        return parse_name(f"{self.stem.name}_x").entities

    @property
    def subject(self) -> str:
        """Its subject's label."""
        return self.entities["sub"]

    @property
    def flags(self) -> list[str]:
        """Its flags."""
        return str(self.quality.get("flags") or "").split(",")

    def file(self, ending: str) -> Path:
        """One of its files, which need not exist."""
        return Path(f"{self.stem}_{ending}")

    def matching(self, pattern: str) -> list[str]:
        """What a regular expression's group finds in the endings of its files."""
        start = f"{self.stem.name}_"
        names = sorted(file.name[len(start) :] for file in self.stem.parent.iterdir() if file.name.startswith(start))
        return [found[1] for name in names if (found := re.fullmatch(pattern, name))]


def by_subject(results: Sequence[Result]) -> dict[str, list[Result]]:
    """Each subject's runs, without those whose label and control are swapped."""
    subjects: dict[str, list[Result]] = {}
    for result in results:
        if "negative_cbf" not in result.flags:
            subjects.setdefault(result.subject, []).append(result)
    return subjects


def absence(name: str, reason: str) -> dict[str, str]:
    """A row of the table of who was left out."""
    return {"participant_id": name.split("_")[0], "name": name, "reason": reason}


def read_rows(path: Path, required: str) -> list[dict[str, Any]]:
    """The rows of one of our own tables, with numbers as numbers and n/a as None."""
    columns = read_table(path, (required,)).columns

    def value(name: str, cell: str) -> Any:
        quantity = None if name == "name" else split_number(cell)
        return None if is_missing(cell) else quantity[0] if quantity and not quantity[1] else cell

    return [{name: value(name, cell) for name, cell in zip(columns, row)} for row in zip(*columns.values())]


def find_results(output_dir: Path, bids_dir: Path, settings: Settings) -> tuple[list[Result], list[dict[str, str]]]:
    """The selected runs that are finished and up to date, and the others with their reasons."""
    wanted = {label.removeprefix("sub-") for label in settings.participant_label}
    present = {path.name[4:] for root in (output_dir, bids_dir) for path in root.glob("sub-*") if path.is_dir()}
    results, left_out = [], []
    away = _raw_data_are_elsewhere(bids_dir, present)
    for label in sorted(wanted or present):
        own, absent = _subject_results(output_dir, None if label in away else bids_dir, label, settings)
        results += own
        left_out += absent if own or absent else [absence(f"sub-{label}", "it has no participant-level results")]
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
    output_dir: Path, bids_dir: Path | None, label: str, settings: Settings
) -> tuple[list[Result], list[dict[str, str]]]:
    reasons = {}
    for entry in subject_entries(output_dir, label).values():
        if entry["Kind"] == "asl" and is_selected(entry["Entities"], settings):
            if entry["Status"] != "done":
                reasons[entry["Name"]] = (
                    f"{entry['Status']}: {entry['Error']}" if "Error" in entry else "it was interrupted"
                )
            elif bids_dir and (changed := changed_source(entry, bids_dir)):
                reasons[entry["Name"]] = f"{changed} has changed or gone since: repeat the participant level"
    results = []
    for table in sorted((output_dir / f"sub-{label}").glob(f"**/perf/sub-*_{QUALITY}.tsv")):
        stem = table.with_name(table.name.removesuffix(f"_{QUALITY}.tsv"))
        if stem.name not in reasons and is_selected(parse_name(table).entities, settings):
            sidecar = read_entry(table.with_suffix(".json"))
            try:
                results.append(Result(stem, read_rows(table, "flags")[0], sidecar))
            except (InputError, IndexError):
                reasons[stem.name] = f"{table.name} is damaged: remove it, and repeat the participant level"
    return results, [absence(name, reason) for name, reason in reasons.items()]
