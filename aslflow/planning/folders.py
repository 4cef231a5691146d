"""Where a call may write."""

from pathlib import Path

from aslflow.errors import InputError


def check_folders(bids_dir: Path, output_dir: Path, work_dir: Path | None = None) -> None:
    """Refuse folders that would put our files among the raw data, or into another dataset."""
    raw = bids_dir.resolve()
    if not raw.is_dir():
        raise InputError("there is no such folder", "give the root of the BIDS dataset", bids_dir)
    for folder in filter(None, (output_dir, work_dir)):
        if folder.resolve().is_relative_to(raw) and not folder.resolve().is_relative_to(raw / "derivatives"):
            raise InputError(
                "it is inside the input dataset", "choose a folder outside it, or in its derivatives/", folder
            )
        if folder.is_file():
            raise InputError("it is a file", "choose a folder", folder)
    description = output_dir / "dataset_description.json"
    if description.is_file() and b"aslflow" not in description.read_bytes():
        raise InputError("it holds another dataset", "choose a folder for aslflow alone", output_dir)
