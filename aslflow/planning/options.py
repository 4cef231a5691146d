"""The checks of a call that need no run, so that a mistake in one stops it before any work."""

from pathlib import Path

from aslflow.bids.inputs.dataset import read_filters, subject_labels
from aslflow.bids.inputs.spaces import space_files
from aslflow.bids.inputs.tables import read_kernel
from aslflow.errors import InputError
from aslflow.methods.expressions import split_contrast
from aslflow.planning.constants import check_columns
from aslflow.settings import Settings


def check_options(settings: Settings, bids_dir: Path, output_dir: Path) -> None:
    """Read the files that options name; raise `InputError` for one that cannot be used."""
    read_filters(settings)
    check_columns(settings, bids_dir, subject_labels(bids_dir, settings))
    space_files(settings)
    for contrast in settings.contrast:
        split_contrast(contrast)
    if settings.transfer_function:
        read_kernel(settings.transfer_function)
    for folder in settings.derivatives:
        if not folder.is_dir():
            raise InputError("there is no such folder", "check --derivatives", folder)
        if folder.resolve() == output_dir.resolve():
            raise InputError(
                "--derivatives is the output folder", "leave it out: what is there is reused anyway", folder
            )
