"""The ICBM 2009a symmetric template that nilearn ships, on a 2 mm grid."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aslflow.bids.images import Image, load_volume
from aslflow.methods.grid import Array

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


def fine_volumes() -> list[Image]:
    """The T1w, grey matter and white matter at 1 mm, each from 0 to 1."""
    from nilearn.datasets import GM_MNI152_FILE_PATH, MNI152_FILE_PATH, WM_MNI152_FILE_PATH

    volumes = [load_volume(path) for path in (MNI152_FILE_PATH, GM_MNI152_FILE_PATH, WM_MNI152_FILE_PATH)]
    return [Image(data / data.max(), affine) for data, affine in volumes]


@cache
def load_template() -> Template:
    """The template at 2 mm."""
    volumes = []
    for data, _ in fine_volumes():
        for axis in range(3):
            data = ndimage.correlate1d(data, [0.25, 0.5, 0.25], axis)[(slice(None),) * axis + (slice(None, None, 2),)]
        volumes.append(np.ascontiguousarray(data))
    return Template(volumes[0], volumes[1], volumes[2], ndimage.binary_fill_holes(volumes[0] > 0.2))
