"""What `participants.tsv` and the `sessions.tsv` files say of each subject and session."""

import os
import re
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from aslflow.bids.inputs.variables import Variable, read_variable, without_bound
from aslflow.bids.text import Table, column_key, is_missing, read_json, read_table, split_number
from aslflow.errors import InputError

_IDENTIFIERS = ("participant_id", "session_id")
_HUMAN = re.compile(r"homo|sapiens|(?<!non)(?<!non[ _-])human", re.IGNORECASE)


class Cell(NamedTuple):
    """The text of a cell, and where it stands."""

    text: str
    file: Path
    line: int


def bare_label(text: str, entity: str) -> str:
    """A label without its entity, and without regard to case: `Sub-A1` and `a1` are the same."""
    return re.sub(f"^{re.escape(entity)}-", "", text.casefold())


class _Sheet:
    """A table, with its rows by subject. A subject's own `sessions.tsv` has no column for that."""

    def __init__(self, table: Table, subject: str = ""):
        self.table = table
        self._rows: dict[str, list[int]] = {}
        names = [subject] * len(table.lines) if subject else table.columns["participant_id"]
        for row, name in enumerate(names):
            self._rows.setdefault(bare_label(name, "sub"), []).append(row)

    def rows(self, subject: str, session: str | None = None) -> list[int]:
        """A subject's rows; with a session, only those that are not another session's."""
        rows = self._rows.get(subject.casefold(), [])
        sessions = self.table.columns.get("session_id")
        if session is None or sessions is None:
            return rows
        own = [row for row in rows if bare_label(sessions[row], "ses") == session.casefold()]
        return own or [row for row in rows if is_missing(sessions[row])]


class Participants:
    """A dataset's `participants.tsv`, and the `sessions.tsv` of each subject that is asked about.

    Labels are given without `sub-` and `ses-`. Any of the files may be absent, and each is read when first needed.

    Parameters
    ----------
    path : the `participants.tsv` at the dataset's root.
    """

    def __init__(self, path: Path):
        self._path = path
        self._sessions: dict[str, _Sheet | None] = {}

    @cached_property
    def _main(self) -> _Sheet | None:
        return _Sheet(read_table(self._path, ("participant_id",))) if os.path.lexists(self._path) else None

    @cached_property
    def _all_sessions(self) -> _Sheet | None:
        path = self._path.with_name("sessions.tsv")
        return _Sheet(read_table(path, _IDENTIFIERS)) if os.path.lexists(path) else None

    def _sheets(self, subjects: Iterable[str]) -> list[_Sheet]:
        """The tables that speak of these subjects, the most specific first."""
        own = []
        for subject in subjects:
            if subject not in self._sessions:
                path = self._path.parent / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
                found = os.path.lexists(path)
                self._sessions[subject] = _Sheet(read_table(path, ("session_id",)), subject) if found else None
            own.append(self._sessions[subject])
        return [sheet for sheet in (*own, self._all_sessions, self._main) if sheet]

    def columns(self, subjects: Iterable[str]) -> list[str]:
        """The columns that the tables have for any of these subjects, as `column_key` spells them."""
        names = (name for sheet in reversed(self._sheets(subjects)) for name in sheet.table.columns)
        return [name for name in dict.fromkeys(names) if name not in _IDENTIFIERS]

    def cell(self, column: str, subject: str, session: str | None = None) -> Cell | None:
        """The session's cell if the subject's `sessions.tsv` has that column, else the subject's; None without one."""
        key = column_key(column)
        for sheet in self._sheets([subject]):
            if key in sheet.table.columns and sheet.rows(subject):
                rows, cells = sheet.rows(subject, session), sheet.table.columns[key]
                if len({cells[row] for row in rows}) > 1:
                    raise InputError(
                        f"sub-{subject} has several rows that differ in {key}", "keep one", sheet.table.file
                    )
                return Cell(cells[rows[0]], sheet.table.file, sheet.table.lines[rows[0]]) if rows else None
        return None

    def value(self, column: str, subject: str, session: str | None = None) -> float | str | None:
        """A session's or subject's value: a number without its unit, any other text as it is, or None for n/a.

        Only this one cell is interpreted, so a slip in another subject's does no harm. `cell` says where it stands.
        """
        cell = self.cell(column, subject, session)
        if cell is None or is_missing(cell.text):
            return None
        number = split_number(without_bound(cell.text))
        return number[0] if number else cell.text

    def variable(self, column: str, subjects: Iterable[str]) -> Variable:
        """A column's meaning, from all its cells in these subjects' tables and from the JSON that describes it."""
        key = column_key(column)
        tables = [sheet.table for sheet in self._sheets(subjects) if key in sheet.table.columns]
        sidecars = [self._path.with_name("sessions.json"), *(table.file.with_suffix(".json") for table in tables)]
        description: dict[str, Any] = {}
        for sidecar in filter(os.path.lexists, dict.fromkeys(sidecars)):
            entry = {column_key(name): entry for name, entry in read_json(sidecar).items()}.get(key)
            description = (entry if isinstance(entry, dict) else {}) | description
        found = read_variable(key, tables, description)
        notes = dict.fromkeys([*(note for table in tables for note in table.notes), *found.notes])
        return Variable(found.values, found.synonyms, list(notes))

    def row(self, label: str) -> int | None:
        """The subject's first row in `participants.tsv`, if it has one."""
        return next(iter(self._main.rows(label)), None) if self._main else None

    def is_human(self, label: str) -> bool:
        """Whether the subject's species, if given, is ours."""
        row = self.row(label)
        species = self._main.table.columns.get("species") if self._main else None
        name = species[row] if species and row is not None else ""
        return is_missing(name) or bool(_HUMAN.search(name))
