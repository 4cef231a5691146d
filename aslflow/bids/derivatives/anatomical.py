"""A T1w's results in the derivatives of sMRIPrep, fMRIPrep or aslflow, which name them alike."""

from collections.abc import Sequence
from pathlib import Path

from aslflow.bids.names import parse_name
from aslflow.settings import TEMPLATE

TISSUES = ("GM", "WM", "CSF")
NAMES = {
    "t1w": "desc-preproc_T1w",
    "mask": "desc-brain_mask",
    **{tissue: f"label-{tissue}_probseg" for tissue in TISSUES},
    "to_template": f"from-T1w_to-{TEMPLATE}_mode-image_xfm",
    "from_template": f"from-{TEMPLATE}_to-T1w_mode-image_xfm",
}


def find_anatomical(folders: Sequence[Path], t1w: Path) -> dict[str, str]:
    """The files, by the keys of `NAMES`, from the first folder that has at least this T1w's brain mask."""
    entities = parse_name(t1w).entities
    for folder in folders:
        subject = folder / f"sub-{entities.get('sub')}"
        files = sorted([*subject.glob("anat/sub-*"), *subject.glob("ses-*/anat/sub-*")])
        starts = [
            file.name.partition(f"_{NAMES['mask']}.nii")[0] for file in files if f"_{NAMES['mask']}.nii" in file.name
        ]
        # sMRIPrep drops the entities in which the T1w images that it averaged differ.
        fitting = [start for start in starts if parse_name(f"{start}_T1w").entities.items() <= entities.items()]
        if fitting:
            start = max(fitting, key=len)
            wanted = {f"{start}_{name}{end}": key for key, name in NAMES.items() for end in (".nii", ".nii.gz", ".h5")}
            return {wanted[file.name]: str(file) for file in files if file.name in wanted}
    return {}
