"""The ICBM 2009a symmetric template that nilearn ships, on a 2 mm grid."""

from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aslflow.bids.images import load_volume
from aslflow.methods.grid import Array
from aslflow.methods.morphology import fill_holes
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
    return Template(t1w, gray, white, fill_holes(t1w > 0.2))


def _files() -> list[Path]:
    """nilearn's T1w, grey and white matter. Asking it for them imports pandas and scikit-learn, so that comes last."""
    folder = Path(str(distribution("nilearn").locate_file("nilearn"))) / "datasets" / "data"
    found = [folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz" for kind in ("t1", "gm", "wm")]
    if all(file.exists() for file in found):
        return found
    from nilearn.datasets import GM_MNI152_FILE_PATH, MNI152_FILE_PATH, WM_MNI152_FILE_PATH

    return [Path(file) for file in (MNI152_FILE_PATH, GM_MNI152_FILE_PATH, WM_MNI152_FILE_PATH)]


def _halved(data: Array) -> Array:
    """A 1 mm volume of odd sizes at 2 mm, from 0 to 1, by weights of 1, 2 and 1 along each axis."""
    top = data.max()
    for _ in range(3):
        # Each axis in turn comes last, which in a NIfTI volume is the one that is quickest to step along.
        even, odd = data[..., ::2], data[..., 1::2]
        data = 2 * even
        data[..., 1:] += odd
        data[..., :-1] += odd
        data[..., [0, -1]] += even[..., [0, -1]]
        data = np.moveaxis(data, 2, 0)
    return np.ascontiguousarray(data / (4**3 * top))
