"""The ICBM 2009a symmetric template that nilearn ships, on a 2 mm grid."""

from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aslflow.bids.images import load_volume
from aslflow.methods.grid import Array
from aslflow.threads import thread_map

SHAPE = (99, 117, 95)
AFFINE = np.array([[2.0, 0, 0, -98], [0, 2, 0, -134], [0, 0, 2, -72], [0, 0, 0, 1]])


class Template(NamedTuple):
    """Volumes on the grid of `SHAPE` and `AFFINE`: the T1w, from 0 to 1, two tissues' fractions, the brain."""

    t1w: Array
    gray: Array
    white: Array
    mask: Array

    @property
    def fluid(self) -> Array:
        """The fraction of CSF: the rest of the brain."""
        return np.clip(self.mask - self.gray - self.white, 0, 1)


@cache
def load_template() -> Template:
    """The template at 2 mm."""
    t1w, gray, white = thread_map(lambda file: _halved(load_volume(file).data), _files())
    return Template(t1w, gray, white, ndimage.binary_fill_holes(t1w > 0.2))


def _files() -> list[Path]:
    """nilearn's T1w, grey and white matter. Asking it for them imports pandas and scikit-learn, so that comes last."""
    folder = Path(str(distribution("nilearn").locate_file("nilearn"))) / "datasets" / "data"
    found = [folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz" for kind in ("t1", "gm", "wm")]
    if all(file.exists() for file in found):
        return found
    from nilearn.datasets import GM_MNI152_FILE_PATH, MNI152_FILE_PATH, WM_MNI152_FILE_PATH

    return [Path(file) for file in (MNI152_FILE_PATH, GM_MNI152_FILE_PATH, WM_MNI152_FILE_PATH)]


def _halved(data: Array) -> Array:
    """A 1 mm volume at 2 mm, from 0 to 1."""
    top = data.max()
    for axis in (2, 1, 0):
        padded = np.pad(data, [(1, 1) if other == axis else (0, 0) for other in range(3)], mode="edge")
        before, middle, after = (
            padded[(slice(None),) * axis + (slice(start, start + data.shape[axis], 2),)] for start in range(3)
        )
        data = 0.25 * (before + after) + 0.5 * middle
    return np.ascontiguousarray(data / top)
