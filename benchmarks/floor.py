"""What one more subject costs, against the least that any program would: reading its series and writing its maps."""

from functools import partial

import nibabel as nib
import numpy as np

from benchmarks.command import aslflow, linked_copies
from benchmarks.measure import in_turns, shared, timed

_FEW, _MANY = 2, 8


def one_more_subject(folder):
    for name in ("siemens-mpld2d", "siemens-pcasl3d"):
        source = shared(f"real/{name}")
        cohorts = [linked_copies(source, folder / f"{name}-{count}", count) for count in (_FEW, _MANY)]
        commands = [partial(aslflow, bids, folder, "--ignore", "t1w") for bids in cohorts]
        few, many, floor = in_turns([*commands, _floor(source, folder / name)])
        cost = (many.seconds - few.seconds) / (_MANY - _FEW)
        yield f"one more {name}, over reading and writing", cost / floor, "≤", 10


def _floor(bids, output):
    """A function that times nibabel (s) as it reads a subject's series, and writes the maps that aslflow makes."""
    aslflow(bids, output.parent, "--ignore", "t1w", output=output)
    maps = [nib.load(file) for file in output.glob("sub-01/perf/*.nii.gz")]
    maps = [nib.Nifti1Image(np.asarray(image.dataobj), image.affine) for image in maps]

    def read_and_write():
        for file in bids.glob("sub-01/perf/*.nii*"):
            nib.load(file).get_fdata(dtype=np.float32)
        for image in maps:
            image.to_filename(output / "floor.nii.gz")

    return lambda: timed(read_and_write, 2)[0]
