"""Text files as editors and spreadsheets save them. Every text file is read here."""

import codecs
import csv
import gzip
import json
import re
import unicodedata
import zlib
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from aslflow.errors import InputError

MAX_TEXT_BYTES = 16 * 2**20
MAX_RECORDING_BYTES = 256 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = ("", "n/a", "na", "nan", "#n/a", "null")
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*([^\d\s.,+-][^\d]{0,12})?", re.IGNORECASE)
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    "min": 60.0,
}


def require_content(path: Path) -> None:
    """Refuse a file that is not there, such as a DataLad link whose content was never fetched."""
    if path.is_symlink() and not path.exists():
        raise InputError("this link's content is not there", "fetch it with `datalad get`, or mend the link", path)
    if not path.is_file():
        raise InputError("there is no such file", "check the path", path)


def read_text(path: Path, limit: int = MAX_TEXT_BYTES, notes: list[str] | None = None) -> str:
    """A file's text, whatever its encoding and line ends; it may be gzipped. A guess is added to `notes`."""
    require_content(path)
    try:
        with gzip.open(path, "rb") if path.suffix == ".gz" else path.open("rb") as file:
            raw = file.read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"it cannot be read ({error})", "check its permissions, or copy it again", path) from None
    if len(raw) > limit:
        raise InputError(f"it is larger than the limit of {limit >> 20} MB", "check that it is the right file", path)
    text, guessed = _decode(raw)
    if guessed and notes is not None:
        notes.append(f"{path.name} is not UTF-8: its other letters are read as Western European (Windows-1252)")
    text = unicodedata.normalize("NFC", text)
    text = re.sub("[\ufeff\u200b\x00\x1a]", "", re.sub("[\u00a0\u202f]", " ", text))
    return re.sub("\r+\n?", "\n", text)


def _decode(raw: bytes) -> tuple[str, bool]:
    """The text, and whether a code page had to be assumed for some of it."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    if encoding:
        return raw.decode(encoding, errors="replace"), False
    text, count = re.subn(
        "[\udc80-\udcff]+",
        lambda stray: stray[0].encode("ascii", "surrogateescape").decode("cp1252", errors="replace"),
        raw.decode("utf-8", errors="surrogateescape"),
    )
    return text, count > 0


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object; a title above it is skipped."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for key, value in pairs:
            if merged.setdefault(key, value) is not value and merged[key] != value:
                raise InputError(f"{key} is given twice, with different values", "keep one of them", path)
        return merged

    text = read_text(path)
    title = re.match(r'[^{\[":]*\n(?=\s*\{)|[^{\["\n]*\n(?=\s*\{)', text[:2000])
    if title:
        text = "\n" * title[0].count("\n") + text[title.end() :]
    try:
        content = json.loads(text, object_pairs_hook=unique, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"the JSON is broken in line {error.lineno}: {error.msg}", "mend that line", path) from None
    except (RecursionError, ValueError) as error:
        raise (error if isinstance(error, InputError) else InputError("the JSON is broken", "mend it", path)) from None
    if not isinstance(content, dict):
        raise InputError("the JSON is not an object", 'write {"Key": value, …}', path)
    return content


def split_number(value: object) -> tuple[float, str] | None:
    """A finite number and the unit after it, or None. A decimal comma is allowed.

    >>> split_number("1,8 s")
    (1.8, 's')
    """
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    match = _NUMBER.fullmatch(str(value)[:400].strip().replace("\u2212", "-"))
    if not match or abs(number := float(match[1].replace(",", "."))) == float("inf"):
        return None
    return number, (match[2] or "").strip(" .").lower()


def seconds_per(unit: str) -> float | None:
    """The length of a unit of time, or None if it is not one."""
    return _SECONDS.get(unit)


def may_group_thousands(value: object) -> bool:
    """Whether a number such as 1,234 could be read in two ways."""
    return isinstance(value, str) and bool(re.fullmatch(r"\s*[+-]?[1-9]\d{0,2},\d{3}\D*", value))


def column_key(name: str) -> str:
    """A column's name without regard to case and spacing."""
    return re.sub(r"[\s_-]+", "_", name.strip().lower())


def is_missing(cell: str) -> bool:
    """Whether a cell holds no value."""
    return cell.lower() in _MISSING


@dataclass(frozen=True)
class Table:
    """The cells of a table by `column_key`, the line of each row in its file, and what reading it assumed."""

    file: Path
    columns: dict[str, list[str]]
    lines: list[int]
    notes: list[str] = field(default_factory=list)

    def words(self, column: str) -> list[str | None]:
        """A column of names; spellings that differ only in case become the commonest one."""
        cells = self.columns[column]
        spelling = {cell.casefold(): cell for cell, _ in reversed(Counter(cells).most_common())}
        return [None if is_missing(cell) else spelling[cell.casefold()] for cell in cells]

    def quantities(self, column: str) -> list[tuple[float, str] | None]:
        """A column of numbers, each with its unit."""
        cells = self.columns[column]
        doubtful = self._may_group_thousands([cell for cell in cells if not is_missing(cell)])
        for line, cell in zip(self.lines, cells):
            if not is_missing(cell) and (split_number(cell) is None or cell in doubtful):
                cause = f"{column} in line {line} is {cell!r}, which is not plainly a number"
                raise InputError(cause, "write it with a decimal point and no other marks", self.file)
        return [split_number(cell) for cell in cells]

    def _may_group_thousands(self, cells: list[str]) -> list[str]:
        """Cells such as 1,200 among whole numbers; and such as 1.200, in a table with decimal commas."""
        decimal_commas = any(re.fullmatch(r"[\d.]+,\d\d?", cell) for column in self.columns.values() for cell in column)
        marked = [cell for cell in cells if ("." if decimal_commas else ",") in cell]
        grouped = all(may_group_thousands(cell.replace(".", ",")) for cell in marked)
        return marked if grouped and len(marked) < len(cells) else []

    def seconds(self, column: str) -> list[float | None]:
        """A column of times."""
        times: list[float | None] = []
        for line, quantity in zip(self.lines, self.quantities(column)):
            factor = seconds_per(quantity[1] or "s") if quantity else 1
            if factor is None:
                raise InputError(f"{column} in line {line} is not a time", "give seconds", self.file)
            times.append(quantity[0] * factor if quantity else None)
        return times


def read_table(path: Path, required: tuple[str, ...]) -> Table:
    """A table whose header has the required columns, with tabs, semicolons, commas or spaces between cells."""
    notes: list[str] = []
    lines = read_text(path, notes=notes).split("\n")
    for start, line in enumerate(lines[:200]):
        for delimiter in "\t;,| ":
            header = [column_key(cell) for cell in _cells(line, delimiter)]
            # Words of a title can be the required ones; a header has no others between spaces.
            plain = delimiter != " " or header[: len(required)] == list(required) and len(required) > 1
            if set(required) <= set(header) and plain:
                return replace(_body(path, header, lines, start + 1, delimiter), notes=notes)
    raise InputError(f"no header has the column {' and '.join(required)}", "add the header as the first line", path)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _is_comment(line: str, cells: list[str]) -> bool:
    """A spreadsheet's errors start with # too, in any language: #DIV/0!, #NAME?, #NV, ####. They are cells."""
    if not line.startswith("#") or is_missing(cells[0]):
        return False
    spreadsheet_error = re.fullmatch(r"#[^\s#]+[!?]|#[A-Z][A-Z/_.]+", cells[0])
    return not (spreadsheet_error or set(cells[0]) == {"#"} and len(cells[0]) > 2 and any(cells[1:]))


def _body(path: Path, header: list[str], lines: list[str], start: int, delimiter: str) -> Table:
    names = [name for name in header if name]
    if len(set(names)) < len(names):
        raise InputError("two columns have one name", "rename or remove one", path)
    rows, numbers = [], []
    for number, line in enumerate(lines[start:], start + 1):
        cells = _cells(line, delimiter)
        if not line.strip('\t;," ') or _is_comment(line, cells):
            continue
        if any(cells[len(header) :]):
            cause = f"line {number} has more cells than the header has columns"
            raise InputError(cause, "separate the cells by tabs, and write decimals with a point", path)
        rows.append(cells + [""] * len(header))
        numbers.append(number)
    return Table(path, {name: [row[i] for row in rows] for i, name in enumerate(header) if name}, numbers)
