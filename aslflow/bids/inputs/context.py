"""What each volume of a series is."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aslflow.bids.text import is_missing, read_table, read_text
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition

_TYPES = ("control", "label", "m0scan", "deltam", "cbf", "norf", "n/a")


def read_context(path: Path) -> list[str]:
    """The words of an `aslcontext.tsv`; a plain list of volume types needs no header."""
    words = read_text(path).lower().split()
    if words and set(words) <= set(_TYPES):
        return words
    return read_table(path, ("volume_type",)).columns["volume_type"]


def checked_types(words: Sequence[str], volumes: int, file: Path) -> tuple[str, ...]:
    """One known type for each volume; volumes without RF are not used."""
    types = ["n/a" if is_missing(word) else word for word in (str(word).strip().lower() for word in words)]
    for row, word in enumerate(types, 1):
        if word not in _TYPES:
            raise InputError(f"volume_type {row} is {word[:40]!r}", f"write one of {', '.join(_TYPES)}", file)
    if len(types) != volumes:
        cause = f"aslcontext lists {len(types)} volumes and the image has {volumes}"
        raise InputError(cause, "give one row for each volume, M0 and dummy volumes included", file)
    return tuple("n/a" if word == "norf" else word for word in types)


def usable_volumes(acquisition: Acquisition) -> tuple[Acquisition, list[str]]:
    """Set aside the volumes that have no partner, and what the scanner derived from volumes that we have."""
    if acquisition.encoding:
        return acquisition, []
    types, groups, notes = np.array(acquisition.volume_types, dtype=object), acquisition.groups, []
    spare = sorted(
        volume
        for group in range(len(acquisition.timings))
        for volume in _unpaired(np.flatnonzero((groups == group) & (types != "deltam")), types)
    )
    if spare:
        types[spare] = "n/a"
        notes.append(f"left out for want of a partner with the same timing: volume {_listed(spare)}")
    if "control" in types and "deltam" in types:
        types[types == "deltam"] = "n/a"
        notes.append("the stored deltam volumes are left out, since the label and control images are there")
    if not {"control", "deltam", "cbf"} & set(types):
        raise InputError(
            "no control volume has a label volume with the same delay, duration and crusher",
            "check aslcontext.tsv and the sidecar's lists",
        )
    return replace(acquisition, volume_types=tuple(types)), notes


def _unpaired(members: Sequence[int] | np.ndarray, types: np.ndarray) -> list[int]:
    """The surplus of one type: those that find no partner beside them, and of these the last."""
    waiting: list[int] = []
    for volume in members:
        if waiting and types[waiting[-1]] != types[volume]:
            waiting.pop()
        else:
            waiting.append(int(volume))
    return waiting


def _listed(volumes: list[int]) -> str:
    return ", ".join(str(volume + 1) for volume in volumes[:10]) + (" and more" if len(volumes) > 10 else "")
