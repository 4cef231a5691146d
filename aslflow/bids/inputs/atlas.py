"""Label images and the names of their regions: from files, from BIDS atlas datasets, or from TemplateFlow."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from aslflow.bids.images import read_header
from aslflow.bids.inputs import templateflow
from aslflow.bids.inputs.tables import read_label_names
from aslflow.bids.names import IMAGE_EXTENSIONS, parse_name
from aslflow.errors import InputError
from aslflow.methods.expressions import as_label
from aslflow.settings import ATLAS_NAME, TEMPLATE

# Standard spaces of BIDS that TemplateFlow has. Any other `space-`, such as a bare MNI, does not say which it is.
_STANDARD = re.compile(r"MNI152(Lin|NLin\w+)|MNI305|MNIColin27|MNIInfant|MNIPediatricAsym|NKI|OASIS30ANTs")
# An atlas that exists in several spaces is taken in the first of these that can be used.
_PREFERRED = (TEMPLATE, "MNI152NLin2009cAsym", "MNI152NLin6Asym")
# The entities that say where an atlas's image lies. All others, such as desc, seg and scale, tell its variants apart.
_PLACE = ("tpl", "space", "cohort", "res", "atlas", "sub", "ses")


class Atlas(NamedTuple):
    """A label image, the table of its names, and the entities of its file name."""

    name: str
    image: Path
    table: Path | None
    entities: dict[str, str]

    @property
    def space(self) -> str | None:
        """Its space, if the file's name says which: "asl", "T1w" or a template."""
        return space_of(self.image)

    def names(self, notes: list[str]) -> dict[int, str]:
        """The regions' names by their index; empty without a table."""
        return read_label_names(self.table, notes) if self.table else {}


def space_of(image: Path) -> str | None:
    """The space that a label image's name gives, if that is "asl", "T1w" or a template."""
    entities = parse_name(image).entities
    named = entities.get("space", entities.get("tpl"))
    if named is None or named in ("asl", "T1w", TEMPLATE):
        return named
    if named == entities.get("tpl") or _STANDARD.fullmatch(named) or templateflow.template_folder(named).is_dir():
        return f"{named}+{entities['cohort']}" if "cohort" in entities else named
    return None


def find_atlases(entries: Sequence[Path], datasets: Sequence[Path] = ()) -> list[Atlas]:
    """The atlases of `--atlas`, checked.

    Parameters
    ----------
    entries : paths
        Each is a label image, the table of the image before it, the folder of a BIDS atlas dataset, or NAME[:DESC].
    datasets : paths
        Folders in which a name is looked up before it is in the TemplateFlow folder.

    Raises
    ------
    InputError
        If one is unusable or missing; for a name, the remedy is the command that fetches it.
    """
    atlases: list[Atlas] = []
    for entry in entries:
        if entry.name.endswith(IMAGE_EXTENSIONS):
            atlases.append(_from_image(entry))
        elif is_atlas_name(entry):
            atlases.append(_from_image(_look_up(str(entry), datasets)))
        elif entry.is_dir():
            atlases += map(_from_image, _all_in_dataset(entry))
        elif atlases:
            atlases[-1] = atlases[-1]._replace(table=entry)
        else:
            cause = "it is not a NIfTI image" if entry.exists() else "there is no such file or folder"
            raise InputError(cause, "give --atlas a name, an atlas dataset, or a label image and then any table", entry)
    for atlas in atlases:
        if read_header(atlas.image).volumes > 1 or not atlas.name:
            raise InputError("it is not one volume of labels, with a name", "give a 3D label image", atlas.image)
        atlas.names([])
    return _told_apart(list({atlas.image: atlas for atlas in atlases}.values()))


def is_atlas_name(entry: Path) -> bool:
    """Whether an entry of `--atlas` is NAME[:DESC], and no path."""
    return re.fullmatch(ATLAS_NAME, str(entry)) is not None


def is_atlas_dataset(folder: Path) -> bool:
    """Whether a folder holds BIDS atlases, and no subjects."""
    return bool(label_images(folder)) and not any(folder.glob("sub-*"))


def _from_image(image: Path) -> Atlas:
    stem, entities = image.name.split(".nii")[0], parse_name(image).entities
    name = as_label(entities.get("atlas") or entities.get("seg") or stem.removesuffix("_dseg"))
    beside = [image.with_name(f"{stem}.tsv"), *tables_of(image), image.with_name(f"atlas-{name}_dseg.tsv")]
    return Atlas(name, image, next(filter(Path.exists, beside), None), entities)


def tables_of(image: Path) -> list[Path]:
    """The tables that apply to an atlas's image by BIDS's inheritance, the most specific first."""
    entities = parse_name(image).entities
    depth = next((level + 2 for level, folder in enumerate(image.parents[:3]) if folder.name.startswith("tpl-")), 1)
    found = [
        (-len(own), level, table)
        for level, folder in enumerate(image.parents[:depth])
        for table in folder.glob("*atlas-*_dseg.tsv")
        if (own := parse_name(table).entities).items() <= entities.items()
    ]
    return [table for *_, table in sorted(found)]


def _told_apart(atlases: list[Atlas]) -> list[Atlas]:
    """Two variants of one atlas get their DESC added to their names, or else one's table would replace the other's.

    The images of different subjects and sessions keep one name, under which the group level gathers their tables.
    """
    variants: dict[tuple[str, str | None], set[tuple[str, ...]]] = {}
    for atlas in atlases:
        variants.setdefault((atlas.name, atlas.entities.get("sub")), set()).add(variant_of(atlas.image))
    named: dict[tuple[str | None, ...], Atlas] = {}
    for atlas in atlases:
        subject, session = atlas.entities.get("sub"), atlas.entities.get("ses")
        name = atlas.name + as_label("".join(variant_of(atlas.image))) * (len(variants[atlas.name, subject]) > 1)
        if (name, subject, session) in named:
            cause = f"it and {named[name, subject, session].image.name} are both named {name}"
            raise InputError(cause, "give one of them, or rename one", atlas.image)
        named[name, subject, session] = atlas._replace(name=name)
    return list(named.values())


def variant_of(image: Path) -> tuple[str, ...]:
    """What tells an image from the others of its atlas, such as ("100Parcels7Networks",)."""
    return tuple(value for key, value in parse_name(image).entities.items() if key not in _PLACE)


def label_images(root: Path) -> list[Path]:
    """The atlases' images in a BIDS atlas dataset or a TemplateFlow folder, with any placeholders."""
    folders = ("tpl-*", "tpl-*/anat", "tpl-*/cohort-*", "tpl-*/cohort-*/anat")
    return sorted(file for folder in folders for file in root.glob(f"{folder}/tpl-*_atlas-*_dseg.nii*"))


def images_named(name: str, images: Iterable[Path]) -> list[Path]:
    """Those of the images that NAME[:DESC] means; they are all of one variant.

    Raises
    ------
    InputError
        If it could mean several variants.
    """
    atlas, *wanted = name.split(":")
    fitting = [
        image
        for image in images
        if parse_name(image).entities.get("atlas") == atlas and set(wanted) <= set(variant_of(image))
    ]
    fitting = [image for image in fitting if set(variant_of(image)) == set(wanted)] or fitting
    variants = sorted({":".join((atlas, *variant_of(image))) for image in fitting})
    if len(variants) > 1:
        raise InputError(f"the atlas {name} has several variants", f"name one of {', '.join(variants)}")
    return fitting


def in_best_space(images: Sequence[Path]) -> list[Path]:
    """Of one atlas's images, those in the space that suits best: one whose template is there, and then a usual one."""

    def rank(space: str) -> tuple[bool, int, str]:
        missing = space != TEMPLATE and not templateflow.has_template(space)
        return missing, _PREFERRED.index(space) if space in _PREFERRED else len(_PREFERRED), space

    best = min({str(space_of(image)) for image in images}, key=rank)
    return [image for image in images if str(space_of(image)) == best]


def _look_up(name: str, datasets: Sequence[Path]) -> Path:
    home = templateflow.templateflow_home()
    for root in (*datasets, home):
        images = images_named(name, filter(templateflow.is_downloaded, label_images(root)))
        if images and (image := templateflow.nearest_resolution(in_best_space(images))):
            if root == home and any(not templateflow.is_downloaded(table) for table in tables_of(image)[:1]):
                raise InputError(f"the names of the atlas {name} are not in {home}", templateflow.fetch_advice(name))
            return image
    places = " or ".join(str(root) for root in (*filter(label_images, datasets), home))
    raise InputError(f"the atlas {name} is not in {places}", templateflow.fetch_advice(name))


def _all_in_dataset(root: Path) -> list[Path]:
    """One image for each variant of each atlas."""
    variants: dict[tuple[str, ...], list[Path]] = {}
    for image in label_images(root):
        variants.setdefault((parse_name(image).entities["atlas"], *variant_of(image)), []).append(image)
    if not variants:
        cause = "it has no tpl-SPACE/[anat/]tpl-SPACE_atlas-NAME_dseg.nii.gz"
        raise InputError(cause, "give --atlas a BIDS atlas dataset, a label image or a name", root)
    chosen = (in_best_space(images) for images in variants.values())
    return [templateflow.nearest_resolution(images) or images[0] for images in chosen]
