"""What goes with a T1w: its lesion mask, and its results in the derivatives of sMRIPrep, fMRIPrep or aslflow."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aslflow.bids.inputs.atlas import is_atlas_dataset
from aslflow.bids.inputs.spaces import other_templates, template_files
from aslflow.bids.names import IMAGE_EXTENSIONS, parse_name
from aslflow.settings import TEMPLATE, Settings

TISSUES = ("GM", "WM", "CSF")
# The entities whose values are numbers, so that leading zeros mean nothing.
_INDICES = ("run", "echo", "flip", "inv", "chunk")


def transform_keys(space: str) -> tuple[str, str]:
    """The keys, among a T1w's files, of the transforms to a template and from it."""
    name = "template" if space == TEMPLATE else space
    return f"to_{name}", f"from_{name}"


def anatomical_names(spaces: Sequence[str] = ()) -> dict[str, str]:
    """The ends of the names of a T1w's results by their keys, with the transforms of these templates."""
    names = {"t1w": "desc-preproc_T1w", "mask": "desc-brain_mask", "lesion": "label-lesion_mask"}
    names |= {tissue: f"label-{tissue}_probseg" for tissue in TISSUES}
    for space in (TEMPLATE, *spaces):
        forward, inverse = transform_keys(space)
        names[forward] = f"from-T1w_to-{space}_mode-image_xfm"
        names[inverse] = f"from-{space}_to-T1w_mode-image_xfm"
    return names


NAMES = anatomical_names()


def find_anatomical(folders: Sequence[Path], t1w: Path, spaces: Sequence[str] = ()) -> dict[str, str]:
    """A T1w's results by their keys, from the first folder that has at least its brain mask."""
    # The lesion always comes from the raw dataset, where it may have been redrawn since.
    names = {key: name for key, name in anatomical_names(spaces).items() if key != "lesion"}
    entities, mask_ending = _entities(t1w.name), f"_{names['mask']}.nii"
    for folder in folders:
        subject = folder / f"sub-{entities.get('sub')}"
        files = sorted([*subject.glob("anat/sub-*"), *subject.glob("ses-*/anat/sub-*")])
        starts = [file.name.partition(mask_ending)[0] for file in files if mask_ending in file.name]
        # sMRIPrep drops the entities in which the T1w images that it averaged differ.
        fitting = [start for start in starts if _entities(f"{start}_T1w").items() <= entities.items()]
        if fitting:
            start = max(fitting, key=len)
            wanted = {f"{start}_{name}{end}": key for key, name in names.items() for end in (*IMAGE_EXTENSIONS, ".h5")}
            return {wanted[file.name]: str(file) for file in files if file.name in wanted}
    return {}


def find_lesions(t1w: Path) -> list[Path]:
    """The `label-lesion_roi` masks beside a T1w whose other entities are the T1w's, or some of them."""
    entities = _entities(t1w.name)
    return [file for file in _lesions(t1w.parent) if _drawn_on(_entities(file.name)).items() <= entities.items()]


def _lesions(folder: Path) -> list[Path]:
    files = sorted(file for ending in IMAGE_EXTENSIONS for file in folder.glob(f"sub-*_roi{ending}"))
    return [file for file in files if parse_name(file).entities.get("label", "").lower() == "lesion"]


def _drawn_on(entities: Mapping[str, str]) -> dict[str, str]:
    """The entities of a mask that say which image it belongs to."""
    return {
        key: value
        for key, value in entities.items()
        if key not in ("label", "desc") and (key, value) not in (("space", "T1w"), ("space", "orig"), ("mod", "T1w"))
    }


def _entities(name: str) -> dict[str, str]:
    return {
        key: str(int(value)) if key in _INDICES and value.isdecimal() else value
        for key, value in parse_name(name).entities.items()
    }


def t1w_inputs(t1w: Path, settings: Settings) -> dict[str, Any]:
    """The inputs of `ProcessT1w` for a T1w of a dataset."""
    spaces = other_templates(settings)
    derived = find_anatomical(settings.derivatives, t1w, spaces)
    lesions = find_lesions(t1w)
    notes = []
    folders = ", ".join(folder.name for folder in settings.derivatives if not is_atlas_dataset(folder))
    if folders and not derived:
        notes.append(f"--derivatives has no {NAMES['mask']} for {t1w.name} in {folders}: nothing is reused")
    if not lesions and t1w.parent.name == "anat":
        subject = t1w.parents[2 if "ses" in parse_name(t1w).entities else 1]
        others = [file for folder in (subject / "anat", *subject.glob("ses-*/anat")) for file in _lesions(folder)]
        notes += [f"{file.name} is not used, since it is not named after {t1w.name}" for file in sorted(others)]
    return {
        "in_file": str(t1w),
        "derived": derived,
        "lesion_files": [str(file) for file in lesions],
        "notes": notes,
        "spaces": spaces,
    }


def t1w_dependencies(t1w: Path, settings: Settings) -> list[Path]:
    """The files outside the raw dataset that a T1w's results depend on."""
    derived = find_anatomical(settings.derivatives, t1w, other_templates(settings))
    return [*map(Path, derived.values()), *template_files(settings)]


def t1w_names(settings: Settings) -> dict[str, str]:
    """The ends of the names of the results that a T1w can have under these settings, by their keys."""
    return anatomical_names(other_templates(settings))
