"""What the cells of a column of `participants.tsv` or `sessions.tsv` mean: numbers, or the levels of a category."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from aslflow.bids.text import Table, is_missing, split_number
from aslflow.errors import InputError

# Spellings that BIDS allows for sex and handedness, by the names of their columns; then those of any column.
_SYNONYMS = {
    "sex|gender": (("female", "f", "woman"), ("male", "m", "man"), ("other", "o")),
    "hand|side|hemisphere": (("left", "l"), ("right", "r"), ("ambidextrous", "a")),
    None: (("no", "n", "false"), ("yes", "y", "true")),
}
# A value at the end of a scale, as BIDS asks for ages from 89 up: 89+, >89, ≥90, <1.
_BOUND = re.compile(r"(?:[<>]=?|[≤≥])\s*(\d.*)|(\d[\d.,]*)\s*\+(\s*[^\W\d]*)")
_MEANS_MISSING = re.compile(r"missing|unknown|not (known|available|applicable|recorded|reported)|n/a", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_SECONDS_PER_YEAR = 365.25 * 24 * 3600


@dataclass(frozen=True)
class Variable:
    """The value of each cell's text; other names for its levels; and what reading it assumed."""

    values: Mapping[str, float | str]
    synonyms: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()


def read_variable(column: str, tables: Sequence[Table], description: Mapping[str, Any]) -> Variable:
    """Interpret a column over all the tables that have it; `description` is its entry in their JSON."""
    cells = [cell for table in tables for cell in table.columns[column] if not is_missing(cell)]
    levels = description.get("Levels")
    levels = dict.fromkeys(map(str, levels), "") if isinstance(levels, list) else levels
    meanings = {key: _meaning(text) for key, text in levels.items()} if isinstance(levels, dict) else {}
    numeric = [cell for cell in cells if split_number(cell) or re.fullmatch(r"[\d\s.,']+", cell)]
    if cells and all(_DATE.fullmatch(cell) for cell in cells) and not meanings:
        return _years(column, cells, tables[0])
    if 2 * len(numeric) <= len(cells):
        return _category(column, cells, meanings)
    # Levels may also explain just a few codes of a scale, such as 999 for an unknown age.
    distinct = set(map(_spelling, cells))
    listed = distinct & set(map(_spelling, meanings))
    if len(listed) >= 2 and 2 * len(listed) > len(distinct):
        return _category(column, cells, meanings)
    unknown = {_spelling(key) for key, text in meanings.items() if _MEANS_MISSING.fullmatch(text)}
    return _numbers(column, tables, {cell for cell in cells if _spelling(cell) in unknown})


def without_bound(cell: str) -> str:
    """The number in a cell such as `89+` or `>89`; any other cell as it is."""
    found = _BOUND.fullmatch(cell)
    return "".join(part for part in found.groups() if part) if found else cell


def _meaning(entry: object) -> str:
    text = entry.get("Description") if isinstance(entry, dict) else entry
    return text.strip() if isinstance(text, str) else ""


def _spelling(cell: str) -> str:
    """What is left of a level without its case, the marks between its words, and the zeros of `01` and `1.0`."""
    if (number := split_number(cell)) and not number[1]:
        return f"{number[0]:.12g}"
    return re.sub(r"(?<=[^\W\d])[\s_-]+(?=[^\W\d])|[\s_]+", "", cell.casefold())


def _numbers(column: str, tables: Sequence[Table], unknown: set[str]) -> Variable:
    values: dict[str, float] = {}
    units = set()
    for table in tables:
        cells = table.columns[column]
        plain = ["" if cell in unknown else without_bound(cell) for cell in cells]
        for cell, quantity in zip(cells, replace(table, columns=table.columns | {column: plain}).quantities(column)):
            if quantity:
                values[cell] = quantity[0]
                units.add(re.sub("^y.*", "y", quantity[1]).removesuffix("s"))
        if len(units - {""}) > 1:
            raise InputError(f"the column {column} mixes units", "write plain numbers in one unit", table.file)
    notes = [f"In {column}, {cell} is taken as {values[cell]:g}." for cell in values if without_bound(cell) != cell]
    notes += [f"In {column}, {cell} is taken as n/a, as its Levels say." for cell in sorted(unknown)]
    return Variable(values, notes=notes)


def _years(column: str, cells: Sequence[str], table: Table) -> Variable:
    try:
        times = {cell: datetime.fromisoformat(cell).replace(tzinfo=None) for cell in cells}
    except ValueError as error:
        raise InputError(f"{column} holds a date that cannot be ({error})", "write YYYY-MM-DD", table.file) from None
    first = min(times.values())
    years = {cell: (time - first).total_seconds() / _SECONDS_PER_YEAR for cell, time in times.items()}
    return Variable(years, notes=[f"The dates in {column} are taken as years from the first."])


def _category(column: str, cells: Sequence[str], meanings: Mapping[str, str]) -> Variable:
    """Each spelling becomes its level: the one that `Levels` lists or describes so, else the commonest of its kind."""
    words = _usual_words(column, {_spelling(cell) for cell in cells})

    def kind(text: str) -> str:
        return words.get(_spelling(text), _spelling(text))

    counts = Counter(cells)
    level_of = {kind(cell): cell for cell, _ in reversed(counts.most_common())}
    if len(words) > len(set(words.values())):
        # Were M and female to stand for their kinds, the reference level would hang on who typed more rows.
        level_of |= {word: word for word in words.values()}
    described = {text: key for key, text in meanings.items() if text and list(meanings.values()).count(text) == 1}
    level_of |= {kind(text): key for text, key in described.items()} | {kind(key): key for key in meanings}
    # Levels that are listed stay apart, even if only their case differs, as with the genotypes Aa and aa.
    values = {cell: cell if cell in meanings else level_of[kind(cell)] for cell in counts}
    notes = []
    for level in sorted(set(values.values())):
        spellings = sorted(cell for cell in values if values[cell] == level)
        if len(spellings) > 1:
            notes.append(f"In {column}, {' and '.join(spellings)} are taken as one level, {level}.")
        if meanings and level not in meanings:
            notes.append(f"In {column}, {level!r} is not among the Levels of its JSON ({', '.join(meanings)}).")
    return Variable(values, described | values, notes)


def _usual_words(column: str, spellings: set[str]) -> dict[str, str]:
    """The full word for each of these spellings, if the column's name or all its cells show what they are about."""
    for subject, sets in _SYNONYMS.items():
        words = {word: synonyms[0] for synonyms in sets for word in synonyms if word in spellings}
        if words and (subject and re.search(subject, column) or len(words) == len(spellings)):
            return words
    return {}
