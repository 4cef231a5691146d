"""Where the template expects each tissue, as priors for the mixture."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aslflow.anatomy.template import AFFINE, SHAPE, load_template
from aslflow.methods.filters import smooth
from aslflow.methods.grid import Array, transform_points
from aslflow.methods.morphology import distance_to
from aslflow.methods.sampling import sample_each
from aslflow.methods.tissue.mixture import OTHER
from aslflow.threads import thread_map

# Ellipsoids that hold the right thalamus, putamen and caudate, read off the template's T1w: the centre and the
# radii (mm), and how far the long axis runs inwards for each mm forwards.
_NUCLEI = (
    ((11, -19, 7), (14, 18, 11), 0.15),
    ((25, 0, 2), (8, 21, 13), 0.3),
    ((13, 8, 11), (9, 20, 16), 0.1),
)
# The template's grey-matter map comes from intensity, and so is low in the bright parts of these nuclei. Within
# the ellipsoids, this range of it is stretched to run from 0 to 1.
_FAINT_GRAY = (0.12, 0.4)
# Between these distances (mm) from the template's grey matter, a person's becomes impossible; but not near the
# surface, between these depths, where a sulcus may run anywhere.
_GRAY_REACH = (2.5, 6.0)
_SULCAL_DEPTH = (-16.0, -10.0)
# The mixture looks for brain this far (mm) beyond the template's.
REACH = 8.0
# No step tells apart distances from the brain's surface that are larger than this (mm).
_FARTHEST = 20.0


class Priors(NamedTuple):
    """What the template says of each voxel of a grid.

    Attributes
    ----------
    classes : the probability of each of the mixture's classes, on the first axis.
    beyond : the distance (mm) beyond the template's brain, negative inside; exact up to 20 mm.
    gray_possible : 0 in the depth of the white matter and along the ventricles' walls, and 1 elsewhere.
    """

    classes: Array
    beyond: Array
    gray_possible: Array


@cache
def _template_maps() -> Array:
    """Cortex, white matter, CSF and deep grey matter, then `gray_possible` and `beyond`, on the first axis."""
    template = load_template()
    x, y, z = (2.0 * index + origin for index, origin in zip(np.indices(SHAPE, sparse=True), AFFINE[:3, 3]))
    zone = np.zeros(SHAPE, dtype=np.float32)
    for center, radii, slant in _NUCLEI:
        offsets = (np.abs(x) - center[0] + slant * (y - center[1]), y - center[1], z - center[2])
        radius = np.sqrt(sum((offset / length) ** 2 for offset, length in zip(offsets, radii)))
        zone = np.maximum(zone, np.interp(radius, [0.95, 1.15], [1, 0]))
    solid = template.gray + template.white
    deep = zone * np.maximum(np.interp(template.gray / (solid + 1e-6), _FAINT_GRAY, [0, 1]) * solid, template.gray)
    cortex = template.gray * (1 - zone)
    # The opening removes the thin line of false grey matter that the template has along its own ventricles.
    sure = ndimage.binary_opening(template.gray > 0.5, np.ones((2, 2, 2))) | (deep > 0.5)
    regions = ((template.mask, _FARTHEST), (~template.mask, _FARTHEST), (sure, _GRAY_REACH[1]))
    height, depth, from_gray = thread_map(lambda each: distance_to(each[0], np.full(3, 2.0), each[1]), regions)
    beyond = np.clip(height - depth, -_FARTHEST, _FARTHEST)
    near_gray = np.interp(from_gray, _GRAY_REACH, [1, 0])
    possible = np.maximum(near_gray, np.interp(beyond, _SULCAL_DEPTH, [0, 1]))
    white = np.maximum(solid - cortex - deep, 0)
    return np.array([cortex, white, template.fluid, deep, possible, beyond], dtype=np.float32)


def priors_at(positions: Array, shape: tuple[int, ...], blur: float) -> Priors:
    """The priors on a 2 mm grid whose voxels lie at these positions (3, n; mm) of the template.

    `blur` is the standard deviation (mm) by which the registration may be off.
    """
    voxels, maps = transform_points(np.linalg.inv(AFFINE), positions), _template_maps()
    # The template's grid ends just below its brain stem; what lies further out is further away.
    off_grid = np.linalg.norm(voxels - np.clip(voxels, 0, np.array(SHAPE)[:, None] - 1), axis=0)
    gray_possible, beyond = sample_each(maps[OTHER:], voxels).reshape(2, *shape)
    beyond += 2 * off_grid.reshape(shape)
    near = beyond < REACH + 2
    priors = np.zeros((OTHER + 1, *shape), dtype=np.float32)
    for prior, values in zip(priors, sample_each(maps[:OTHER], voxels.compress(near.ravel(), axis=1))):
        prior[near] = values
        prior[:] = smooth(prior, blur / 2, "reflect", 3)
    gray, white, fluid, _, other = priors
    outside = np.clip(1 - priors.sum(axis=0), 0, 1)
    # An average brain is surer of itself than any one brain bears out: gyri differ, and ventricles grow with age.
    inside = 1 - outside
    gray += 0.03 * inside + 0.05 * outside * np.clip(1 - beyond / REACH, 0, 1)
    white += 0.03 * inside
    fluid += 0.05 * inside + 0.5 * outside
    other += 0.001 + 0.5 * outside
    return Priors(priors / priors.sum(axis=0), beyond, gray_possible)
