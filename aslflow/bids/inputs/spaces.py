"""The templates and atlases that the options ask for."""

from pathlib import Path

from aslflow.bids.images import read_header
from aslflow.bids.inputs.atlas import Atlas, find_atlases
from aslflow.bids.inputs.templateflow import find_template
from aslflow.errors import InputError
from aslflow.settings import TEMPLATE, Settings


def chosen_atlases(settings: Settings) -> list[Atlas]:
    """The atlases of `--atlas`. A name is also looked up in the folders of `--derivatives`."""
    return find_atlases(settings.atlas, settings.derivatives)


def other_templates(settings: Settings) -> list[str]:
    """The templates, beside the default one, in which maps are wanted or atlases lie."""
    spaces = [*settings.output_spaces, *(atlas.space for atlas in chosen_atlases(settings))]
    return [space for space in dict.fromkeys(spaces) if space and space not in ("asl", "T1w", TEMPLATE)]


def template_files(settings: Settings) -> list[Path]:
    """The files of those templates.

    Raises
    ------
    InputError
        If any is missing; the remedy is the command that fetches it.
    """
    atlases = {atlas.space: atlas.image for atlas in chosen_atlases(settings)}
    files: list[Path] = []
    for space in other_templates(settings):
        try:
            files += find_template(space)
        except InputError as error:
            if space in settings.output_spaces:
                raise
            raise InputError(f"it lies in another space, and {error.cause}", error.remedy, atlases[space]) from None
    return files


def space_files(settings: Settings) -> list[Path]:
    """Every file of the templates and atlases, checked: call this before any work. A run's results depend on them."""
    files = template_files(settings)
    for file in files:
        read_header(file)
    return files + [file for atlas in chosen_atlases(settings) for file in (atlas.image, atlas.table) if file]
