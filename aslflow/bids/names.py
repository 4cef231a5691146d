"""BIDS file names, and the files that apply to one by inheritance."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from aslflow.errors import InputError

IMAGE_EXTENSIONS = (".nii", ".nii.gz")


class Name(NamedTuple):
    """The parts of a file name, with the entities in their order."""

    entities: dict[str, str]
    suffix: str
    extension: str


def parse_name(path: str | Path) -> Name:
    """Split a file name.

    >>> parse_name("sub-01_task-tap_asl.nii.gz")
    Name(entities={'sub': '01', 'task': 'tap'}, suffix='asl', extension='.nii.gz')
    """
    *parts, last = Path(path).name.split("_")
    suffix, dot, extension = last.partition(".")
    return Name({key: value for key, _, value in (part.partition("-") for part in parts)}, suffix, dot + extension)


def join_entities(entities: Mapping[str, str]) -> str:
    """The start of a file name."""
    return "_".join(f"{key}-{value}" if value else key for key, value in entities.items())


def folder_of(entities: Mapping[str, str], datatype: str) -> Path:
    """Where a file with these entities lies within a dataset."""
    return Path(*(f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities), datatype)


def shared_entities(files: list[Path]) -> dict[str, str]:
    """The entities in which all the files agree."""
    first, *others = (parse_name(file).entities for file in files)
    return {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}


def differing_entities(first: Path, second: Path) -> set[str]:
    """The entities in which two files differ."""
    return {key for key, _ in parse_name(first).entities.items() ^ parse_name(second).entities.items()}


class Inheritance:
    """Finds the files of a dataset that apply to an image. Each folder is listed once."""

    def __init__(self, root: Path):
        self._root = root
        self._listings: dict[Path, list[tuple[Path, Name]]] = {}

    def applicable(self, image: Path, suffix: str, extension: str, **extra: str) -> list[Path]:
        """The files whose entities the image shares, the most general first; they must have `extra` too.

        Another image's own sidecar gives way entirely to a more specific one in its folder: it describes that
        other scan, whose optional keys, such as LabelingEfficiency, need not hold for this one.
        """
        found = []
        for level in self._levels(image, suffix, extension, extra):
            level = [path for path in level[:-1] if not _has_own_image(path)] + level[-1:]
            for first, second in zip(level, level[1:]):
                if not parse_name(first).entities.items() <= parse_name(second).entities.items():
                    raise InputError(f"{first.name} and {second.name} both apply to it", "merge the two", image)
            found += level
        return found

    def passed_over(self, image: Path, suffix: str, extension: str) -> list[Path]:
        """The other images' own sidecars that `applicable` leaves out."""
        levels = self._levels(image, suffix, extension, {})
        return [path for level in levels for path in level[:-1] if _has_own_image(path)]

    def nearest(self, image: Path, suffix: str, extension: str, **extra: str) -> Path | None:
        """The most specific of the files that apply."""
        return next(reversed(self.applicable(image, suffix, extension, **extra)), None)

    def _levels(self, image: Path, suffix: str, extension: str, extra: dict[str, str]) -> Iterator[list[Path]]:
        """For each folder from the root down, the files whose entities the image shares, the most general first."""
        wanted = parse_name(image).entities | extra
        for folder in reversed([folder for folder in image.parents if folder.is_relative_to(self._root)]):
            sizes = {
                path: len(name.entities)
                for path, name in self._listing(folder)
                if name[1:] == (suffix, extension) and extra.items() <= name.entities.items() <= wanted.items()
            }
            yield sorted(sizes, key=sizes.__getitem__)

    def _listing(self, folder: Path) -> list[tuple[Path, Name]]:
        if folder not in self._listings:
            names = sorted(name for name in os.listdir(folder) if "." in name and not name.startswith("."))
            self._listings[folder] = [(folder / name, parse_name(name)) for name in names]
        return self._listings[folder]


def _has_own_image(sidecar: Path) -> bool:
    return any(os.path.lexists(sidecar.with_suffix(extension)) for extension in IMAGE_EXTENSIONS)
