"""Writing files that appear whole or not at all."""

import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip

from aslflow.bids.text import split_number

PARTIAL_PREFIX = ".partial-"


@contextmanager
def whole(path: Path) -> Iterator[Path]:
    """A hidden path to write to, which takes the place of `path` once the block has ended well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}-{path.name}"[-240:])
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> str:
    """Write UTF-8, unless the file has this text already; return the absolute path."""
    content = text.encode("utf-8", errors="replace")
    if not (os.path.isfile(path) and Path(path).read_bytes() == content):
        with whole(Path(path)) as partial:
            partial.write_bytes(content)
    return os.path.abspath(path)


def write_json(path: str | Path, content: Mapping[str, Any]) -> str:
    """Write JSON; numbers that are not finite become null."""
    return write_text(path, json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n")


def plain(value: Any) -> Any:
    """The same value in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.8g}") if math.isfinite(value) else None
    return str(value) if isinstance(value, Path) else value


def write_table(path: str | Path, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> str:
    """Write a TSV with these columns and any others that the rows have; what a row lacks is n/a."""
    names = list(dict.fromkeys([*columns, *(name for row in rows for name in row)]))
    lines: list[list[Any]] = [names, *([row.get(name) for name in names] for row in rows)]
    return write_text(path, "".join("\t".join(map(_cell, line)) + "\n" for line in lines))


def write_columns(path: str | Path, columns: Mapping[str, Any]) -> str:
    """Write a TSV from columns of one length."""
    return write_table(path, [dict(zip(columns, row)) for row in zip(*columns.values())], list(columns))


def _cell(value: Any) -> str:
    value = plain(value)
    if value is None or value == "":
        return "n/a"
    if not isinstance(value, str):
        return f"{value:.6g}" if isinstance(value, float) else str(int(value))
    text = re.sub(r"\s+", " ", value).strip()
    # A spreadsheet would run text that starts like a formula; a quote would swallow the cells after it.
    number = split_number(text)
    return f"'{text}" if text[:1] in '=+-@"' and not (number and not number[1]) else text


def copy_whole(source: str | Path, target: Path) -> None:
    """Copy a file, and compress it if the target's name says so."""
    with whole(target) as partial, open(source, "rb") as reader, partial.open("wb") as writer:
        if target.suffix == ".gz" and Path(source).suffix != ".gz":
            # ISA-L writes ordinary gzip, several times as fast as zlib.
            with igzip.IGzipFile("", "wb", 1, writer, mtime=0) as packer:
                shutil.copyfileobj(reader, packer, 2**22)
        else:
            shutil.copyfileobj(reader, writer, 2**22)
