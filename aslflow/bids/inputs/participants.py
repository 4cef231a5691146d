"""What `participants.tsv` says of each subject."""

import re
from pathlib import Path

from aslflow.bids.text import Table, is_missing, read_table, split_number
from aslflow.errors import InputError


class Participants:
    """A `participants.tsv`, by subject label."""

    def __init__(self, path: Path):
        self.table: Table = read_table(path, ("participant_id",))
        self._rows: dict[str, list[int]] = {}
        for row, name in enumerate(self.table.columns["participant_id"]):
            self._rows.setdefault(re.sub("^sub-", "", name, flags=re.IGNORECASE).casefold(), []).append(row)

    def row(self, label: str) -> int | None:
        """The subject's row, if it has one."""
        rows = self._rows.get(label.casefold(), [])
        if len({tuple(cells[row] for cells in self.table.columns.values()) for row in rows}) > 1:
            raise InputError(f"sub-{label} has several rows that differ", "keep one", self.table.file)
        return rows[0] if rows else None

    def values(self, column: str) -> list[float | None] | list[str | None]:
        """A column as numbers if it holds numbers, else as words."""
        cells = [cell for cell in self.table.columns[column] if not is_missing(cell)]
        numeric = [cell for cell in cells if split_number(cell) or re.fullmatch(r"[\d\s.,']+", cell)]
        if 2 * len(numeric) <= len(cells):
            return self.table.words(column)
        quantities = self.table.quantities(column)
        units = {re.sub("^y.*", "y", quantity[1]).removesuffix("s") for quantity in quantities if quantity}
        if len(units - {""}) > 1:
            raise InputError(f"the column {column} mixes units", "write plain numbers in one unit", self.table.file)
        return [quantity[0] if quantity else None for quantity in quantities]

    def is_human(self, label: str) -> bool:
        """Whether the subject's species, if given, is ours."""
        row = self.row(label)
        species = self.table.columns["species"][row] if row is not None and "species" in self.table.columns else ""
        return is_missing(species) or bool(re.search("homo|human", species, re.IGNORECASE))
