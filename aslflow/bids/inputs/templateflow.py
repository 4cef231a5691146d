"""Templates and atlases in the user's TemplateFlow folder.

The paths are built here because TemplateFlow's client downloads whatever it is asked for, and an analysis never
uses a network. The client leaves empty files or dead links for what it has not downloaded: those count as absent.
"""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from platformdirs import user_cache_dir

from aslflow.bids.images import read_header
from aslflow.bids.names import IMAGE_EXTENSIONS, parse_name
from aslflow.errors import InputError
from aslflow.methods.grid import voxel_sizes

# Maps in every template are written on the grid that is nearest to this (mm), which is finer than ASL's.
PREFERRED_VOXEL = 2.0


class TemplateFiles(NamedTuple):
    """A template's T1w and its brain mask."""

    t1w: Path
    mask: Path


def templateflow_home() -> Path:
    """The folder in which TemplateFlow's client, and so fMRIPrep, keeps its files."""
    # Older clients used the second on every platform.
    usual = [Path(user_cache_dir("templateflow")), Path.home() / ".cache" / "templateflow"]
    return Path(os.path.abspath(os.environ.get("TEMPLATEFLOW_HOME") or next(filter(Path.is_dir, usual), usual[0])))


def split_cohort(space: str) -> tuple[str, str | None]:
    """A space's template and its cohort, if it has one.

    >>> split_cohort("MNIPediatricAsym+2")
    ('MNIPediatricAsym', '2')
    """
    template, _, cohort = space.partition("+")
    return template, cohort or None


def template_folder(space: str) -> Path:
    """Where the files of a space lie."""
    template, cohort = split_cohort(space)
    folder = templateflow_home() / f"tpl-{template}"
    return folder / f"cohort-{cohort}" if cohort else folder


def is_downloaded(file: Path) -> bool:
    """Whether a file has content, and is no placeholder."""
    return file.is_file() and file.stat().st_size > 0


def nearest_resolution(files: Iterable[Path]) -> Path | None:
    """Of the images that are downloaded, the one whose voxels are nearest to the preferred size."""

    def distance(file: Path) -> float:
        return float(abs(voxel_sizes(read_header(file).affine).mean() - PREFERRED_VOXEL))

    return min(filter(is_downloaded, sorted(files)), key=distance, default=None)


def is_template_t1w(file: Path) -> bool:
    """Whether a name is that of a template's T1w, of the head or of the brain."""
    return _is_image(file, "T1w", [{}, {"desc": "brain"}])


def is_template_mask(file: Path) -> bool:
    """Whether a name is that of a template's brain mask."""
    return _is_image(file, "mask", [{"desc": "brain"}, {"label": "brain"}])


def _is_image(file: Path, suffix: str, variants: list[dict[str, str]]) -> bool:
    name = parse_name(file)
    others = {key: value for key, value in name.entities.items() if key not in ("tpl", "cohort", "res")}
    return name.suffix == suffix and name.extension in IMAGE_EXTENSIONS and others in variants


def find_template(space: str) -> TemplateFiles:
    """The files of a template, such as MNI152NLin6Asym.

    Raises
    ------
    InputError
        If they are not downloaded; the remedy is the command that fetches them.
    """
    if not re.fullmatch(r"[A-Za-z0-9]+(\+[A-Za-z0-9]+)?", space):
        raise InputError(f"{space!r} is no template's name", "give one of TemplateFlow's, such as MNI152NLin6Asym")
    files = list(template_folder(space).glob("tpl-*"))
    t1w = nearest_resolution(filter(is_template_t1w, files))
    mask = nearest_resolution(filter(is_template_mask, files))
    if t1w and mask:
        return TemplateFiles(t1w, mask)
    refuse_without_cohort(space)
    cause = f"the template {space} has no {'brain mask' if t1w else 'T1w'} in {templateflow_home()}"
    raise InputError(cause, fetch_advice(space.replace("+", ":cohort-")))


def refuse_without_cohort(space: str) -> None:
    """Raise `InputError` if a template comes in cohorts, and the name has none."""
    cohorts = sorted(cohort.name for cohort in template_folder(space).glob("cohort-*"))
    if cohorts:
        remedy = f"name one of {', '.join(cohorts)}, as in {space}:{cohorts[0]}"
        raise InputError(f"the template {space} has several cohorts", remedy)


def has_template(space: str) -> bool:
    """Whether a template's files are downloaded."""
    files = list(filter(is_downloaded, template_folder(space).glob("tpl-*")))
    return any(map(is_template_t1w, files)) and any(map(is_template_mask, files))


def fetch_advice(arguments: str) -> str:
    """The remedy for something that is not downloaded."""
    return f"run `aslflow-fetch {arguments}` where there is a network, or set TEMPLATEFLOW_HOME to a folder that has it"
