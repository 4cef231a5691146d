"""A T1w's brain and tissue fractions at its own resolution, from what was found on the working grid."""

from typing import NamedTuple

import numpy as np

from aslflow.methods.filters import smooth
from aslflow.methods.grid import Array, bounding_box, transform_points, translation
from aslflow.methods.morphology import brightest_neighbor, dilate, erode
from aslflow.methods.sampling import resample_linearly, sample, sample_each
from aslflow.methods.tissue.brain_outline import membranes
from aslflow.methods.tissue.fractions import Expectation, Levels, unmix
from aslflow.threads import thread_map

# Against noise, a voxel's intensity is pulled towards that of its surroundings (standard deviation, mm). The
# deep nuclei are large and faint. In the thin cortex the pull is slight and follows the image's `_detail`, which is
# 1.4 at 1 mm, 1.2 in a sharp scan at 2 mm, and under 1 in a coarse or interpolated one: so all get alike volumes.
# Below 0 it sharpens.
_SURROUNDINGS = 1.5
_CORTEX_PULL = {0.95: -0.1, 1.2: 0.13, 1.4: 0.28}
_NUCLEUS_PULL = 0.7
# The fractions are found for so many planes at a time, which bounds the memory.
_PLANES = 4
_ALL_FLUID = np.array([0, 0, 1])


class Guide(NamedTuple):
    """What is known on the working grid.

    Attributes
    ----------
    levels : the pure tissues' intensities.
    expected : what the template says of each voxel.
    tissue : the voxels of grey and white matter.
    to_working : the matrix from the T1w's voxels to those of this grid.
    """

    levels: Levels
    expected: Expectation
    tissue: Array
    to_working: Array


def enlarged_mask(brain: Array, to_working: Array, shape: tuple[int, ...]) -> Array:
    """The brain on the T1w's grid. Only the box around it is interpolated, which is a third of the head's."""
    voxels = transform_points(np.linalg.inv(to_working), np.array(np.nonzero(dilate(brain, 1))))
    first = np.clip(np.floor(voxels.min(axis=1)), 0, shape).astype(int)
    last = np.clip(np.ceil(voxels.max(axis=1)) + 1, 0, shape).astype(int)
    mask = np.zeros(shape, dtype=bool)
    inner = resample_linearly(brain.astype(np.float32), to_working @ translation(first), tuple(last - first))
    mask[tuple(map(slice, first, last))] = inner > 0.5
    return mask


def tissue_fractions(image: Array, mask: Array, zooms: Array, guide: Guide) -> Array:
    """Grey matter, white matter and CSF, on the first axis, in a mask of a T1w without its bias.

    They are in steps of 1/256, which compress well.
    """
    box = bounding_box(mask, 3)
    fractions = np.zeros((3, *mask.shape), dtype=np.float32)
    own, mask, boxed = np.ascontiguousarray(image[box]), mask[box], fractions[:, *box]
    around, broad = thread_map(lambda width: smooth(own, width * _SURROUNDINGS / zooms, "reflect", 2.5), (1, 2))
    cortex_pull = np.interp(_detail(own, around, broad, mask, zooms), list(_CORTEX_PULL), list(_CORTEX_PULL.values()))
    # Dura and vessels within the mask are as bright as tissue, but do not touch it. They count as fluid.
    near_tissue = brightest_neighbor(guide.tissue)
    corner = np.array([side.start for side in box])

    def fill(start: int) -> None:
        planes = slice(start, start + _PLANES)
        inside = mask[planes]
        places = transform_points(guide.to_working @ translation(corner + [start, 0, 0]), np.array(np.nonzero(inside)))
        here = Expectation(*sample_each(guide.expected, places))
        pull = cortex_pull + here.nucleus * (_NUCLEUS_PULL - cortex_pull)
        shares = unmix((1 - pull) * own[planes][inside] + pull * around[planes][inside], guide.levels, here)
        shares[sample(near_tissue, places, order=0) == 0] = _ALL_FLUID
        for fraction, share in zip(boxed, shares.T):
            fraction[planes][inside] = np.round(256 * share) / 256

    thread_map(fill, range(0, len(mask), _PLANES))
    boxed[:, membranes(mask & (boxed[2] < 0.5), mask, zooms)] = _ALL_FLUID[:, None]
    return fractions


def _detail(image: Array, smoothed: Array, broad: Array, mask: Array, zooms: Array) -> float:
    """What the smoothing took from the brain's inside, over what twice its width takes next."""
    inner = erode(mask, np.ceil(2 * _SURROUNDINGS / zooms).astype(int))
    return float(np.abs(image - smoothed)[inner].sum() / (np.abs(smoothed - broad)[inner].sum() + 1e-30))
