"""What one more subject costs, against the least that any program would: reading its series and writing its maps."""

import nibabel as nib
import numpy as np

from benchmarks.command import aslflow, fastest, linked_copies
from benchmarks.measure import shared, timed

_FEW, _MANY = 2, 8


def one_more_subject(folder):
    for name in ("siemens-mpld2d", "siemens-pcasl3d"):
        few, many = (
            _seconds(linked_copies(shared(f"real/{name}"), folder / f"{name}-{count}", count), folder)
            for count in (_FEW, _MANY)
        )
        cost = (many - few) / (_MANY - _FEW)
        yield (
            f"one more {name}, over reading and writing",
            cost / _floor(shared(f"real/{name}"), folder / name),
            "≤",
            10,
        )


def _seconds(bids, folder):
    return fastest(lambda: aslflow(bids, folder, "--ignore", "t1w"), 2).seconds


def _floor(bids, output):
    """The time (s) that nibabel takes to read a subject's series, and to write the maps that aslflow makes of it."""
    aslflow(bids, output.parent, "--ignore", "t1w", output=output)
    maps = [nib.load(file) for file in output.glob("sub-01/perf/*.nii.gz")]
    maps = [nib.Nifti1Image(np.asarray(image.dataobj), image.affine) for image in maps]

    def read_and_write():
        for file in bids.glob("sub-01/perf/*.nii*"):
            nib.load(file).get_fdata(dtype=np.float32)
        for image in maps:
            image.to_filename(output / "floor.nii.gz")

    return timed(read_and_write, 5)[0]
