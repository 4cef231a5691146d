"""The file of `--exclude`: a row for each subject, session or run to leave out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from aslflow.bids.inputs.participants import bare_label
from aslflow.bids.inputs.selection import entities_of, entity_key
from aslflow.bids.names import join_entities
from aslflow.bids.text import is_missing, read_table
from aslflow.errors import InputError


@dataclass(frozen=True)
class Exclusion:
    """A row. It covers every run that has its entities; if it is `exact`, only the run that has no others."""

    entities: dict[str, str]
    exact: bool
    reason: str
    line: int

    @property
    def name(self) -> str:
        """Its entities, as in a file name."""
        return join_entities(self.entities)

    def covered(self, names: Iterable[str]) -> list[str]:
        """Those of these runs that it covers.

        A spreadsheet turns `01` into `1`, so labels are compared as numbers if none is spelled as the row has it.
        """
        runs = {name: entities_of(name) for name in names}
        for key, label in self.entities.items():
            labels = {name: entities[key].casefold() for name, entities in runs.items() if key in entities}
            same = [name for name in labels if labels[name] == label.casefold()]
            alike = [name for name in labels if label.isdecimal() and labels[name].lstrip("0") == label.lstrip("0")]
            runs = {name: runs[name] for name in same or alike}
        return [name for name, entities in runs.items() if not self.exact or len(entities) == len(self.entities)]


def read_exclusions(path: Path, notes: list[str]) -> list[Exclusion]:
    """The rows of a table with `participant_id`, any other entities, and `reason`. What is assumed goes to `notes`."""
    table = read_table(path, ("participant_id",))
    notes += table.notes
    if unknown := [name for name in table.columns if not entity_key(name) and name not in ("name", "reason")]:
        notes.append(f"In {path.name}, {', '.join(unknown)} is no entity, so it does not narrow what a row excludes.")
    rows = [dict(zip(table.columns, cells)) for cells in zip(*table.columns.values())]
    return [_exclusion(row, line, path) for row, line in zip(rows, table.lines)]


def _exclusion(row: Mapping[str, str], line: int, path: Path) -> Exclusion:
    cells = {column: text for column, text in row.items() if not is_missing(text)}
    if "participant_id" not in cells:
        raise InputError(f"line {line} has no participant_id", "give one in each row", path)
    # Users also paste a run's whole name in place of the subject's.
    subject, _, others = cells.pop("participant_id").partition("_")
    entities = {"sub": _label(subject, "sub")} | (entities_of(others) if others else {})
    entities |= {key: _label(text, key) for column, text in cells.items() if (key := entity_key(column))}
    named = entities_of(cells["name"]) if cells.get("name", "").startswith("sub-") else {}
    if any(
        label.casefold().lstrip("0") != named.get(key, "").casefold().lstrip("0")
        for key, label in entities.items()
        if named
    ):
        raise InputError(f"in line {line}, {cells['name']} is not the run that the other cells name", "mend one", path)
    return Exclusion(named or entities, bool(named), cells.get("reason", ""), line)


def _label(text: str, entity: str) -> str:
    return text[len(text) - len(bare_label(text, entity)) :]
