"""Label images and the names of their regions."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from aslflow.bids.images import read_header
from aslflow.bids.inputs.tables import read_label_names
from aslflow.bids.names import IMAGE_EXTENSIONS, parse_name
from aslflow.errors import InputError
from aslflow.methods.expressions import as_label


class Atlas(NamedTuple):
    """A label image, the table of its names, and the entities of its file name."""

    name: str
    image: Path
    table: Path | None
    entities: dict[str, str]

    def names(self, notes: list[str]) -> dict[int, str]:
        """The regions' names by their index; empty without a table."""
        return read_label_names(self.table, notes) if self.table else {}


def find_atlases(files: Sequence[Path]) -> list[Atlas]:
    """The atlases of `--atlas`, checked: each image's names are in the table after it, or beside it."""
    atlases: list[Atlas] = []
    for file, following in zip(files, [*files[1:], None]):
        if not file.name.endswith(IMAGE_EXTENSIONS):
            if not atlases:
                raise InputError("it is not a NIfTI image", "give --atlas the label image, then any table", file)
            continue
        stem, entities = file.name.split(".nii")[0], parse_name(file).entities
        name = as_label(entities.get("atlas") or entities.get("seg") or stem.removesuffix("_dseg"))
        beside = [file.with_name(f"{stem}.tsv"), file.with_name(f"atlas-{name}_dseg.tsv")]
        named = following and not following.name.endswith(IMAGE_EXTENSIONS)
        atlases.append(Atlas(name, file, following if named else next(filter(Path.exists, beside), None), entities))
        if read_header(file).volumes > 1 or not name:
            raise InputError("it is not one volume of labels, with a name", "give a 3D label image", file)
        atlases[-1].names([])
    return atlases
