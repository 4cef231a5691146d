"""Checks of a finished segmentation, whichever program made it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aslflow.anatomy import engine
from aslflow.anatomy.template import AFFINE, SHAPE, load_template
from aslflow.bids.images import Image
from aslflow.doubts import Doubt
from aslflow.methods.filters import smooth_within
from aslflow.methods.grid import Array, grid_points, inside, transform_points
from aslflow.methods.sampling import sample, sample_each
from aslflow.methods.tissue.fractions import Levels
from aslflow.threads import thread_map

# Wider than healthy brains vary from the second year to old age: the mask's volume (L), grey matter's share of
# the tissue, and CSF's share of the mask.
_VOLUME = (0.75, 2.2)
_GRAY_SHARE = (0.42, 0.72)
_MOST_FLUID = 0.4
# Nine real heads correlate with the template by 0.82 or more, and by 0.71 with much enlarged ventricles; one that
# is upside down or back to front does by 0.54.
_LEAST_FIT = 0.62
# A hemisphere's tissue differs from the other's by a few per cent.
_MOST_ASYMMETRY = 0.15
# A cut through the brain stem and the tips of the cerebellum is smaller than this (cm²).
_LARGEST_CUT = 35.0
# Grey and white matter lie this many standard deviations of the noise apart, or more; real heads have over 6.
_LEAST_CONTRAST = 3.0
_REMEDY = "look at the T1w's outlines on the subject's page; mark any lesion, give --derivatives, or use --ignore t1w"


class Findings(NamedTuple):
    """What is measured of a segmentation.

    Attributes
    ----------
    brain_volume, gray_volume, white_volume : in litres.
    fluid_share : CSF's share of all that has a class.
    template_fit : the correlation of the warped grey and white matter with the template's; the lower of the two.
    tissue_asymmetry : the difference between the hemispheres' volumes of tissue, over their mean.
    cut_area : the area of tissue (cm²) on the faces of the T1w's grid, where the field of view cuts the brain.
    """

    brain_volume: float
    gray_volume: float
    white_volume: float
    fluid_share: float
    template_fit: float
    tissue_asymmetry: float
    cut_area: float


def examine(mask: Image, fractions: Sequence[Array], to_template: str, lesion: Array | None = None) -> Findings:
    """Measure a brain mask and its fractions of grey, white and CSF. A lesion is left out of the comparisons."""
    liters = float(mask.zooms.prod()) / 1e6
    gray, white, fluid = (float(fraction.sum(dtype=float)) * liters for fraction in fractions)
    template = load_template()
    voxels = transform_points(np.linalg.inv(mask.affine), engine.source_positions(to_template, SHAPE, AFFINE))
    seen = inside(mask.data.shape, voxels).reshape(SHAPE) & template.mask
    if lesion is not None:
        seen &= sample(lesion.view(np.uint8), voxels, order=0).reshape(SHAPE) == 0
    warped = np.zeros((2, *SHAPE), dtype=np.float32)
    warped[:, seen] = sample_each(fractions[:2], voxels[:, seen.ravel()])
    fits = thread_map(lambda pair: _likeness(*pair, seen), zip(warped, (template.gray, template.white)))
    # The template is symmetric, so voxels are compared with their mirror images.
    paired = seen & seen[::-1]
    tissue = warped.sum(axis=0) * _stretch(voxels.reshape(3, *SHAPE))
    on_left = grid_points(SHAPE, AFFINE)[0].reshape(SHAPE) < 0
    left, right = (float(tissue[paired & side].sum()) for side in (on_left, on_left[::-1]))
    return Findings(
        brain_volume=np.count_nonzero(mask.data) * liters,
        gray_volume=gray,
        white_volume=white,
        fluid_share=fluid / max(gray + white + fluid, 1e-9),
        template_fit=min(fits),
        tissue_asymmetry=2 * abs(left - right) / max(left + right, 1e-9),
        cut_area=_cut_area(fractions[0], mask.zooms) + _cut_area(fractions[1], mask.zooms),
    )


def _cut_area(fraction: Array, zooms: Array) -> float:
    """The second slice from each face is taken, since the first is often dimmed."""
    faces = (np.moveaxis(fraction, axis, 0)[[1, -2]].sum() * zooms.prod() / zooms[axis] for axis in range(3))
    return float(sum(faces)) / 100


def _stretch(positions: Array) -> Array:
    """The volume that each voxel of the template stands for (the Jacobian), from its positions, (3, x, y, z)."""
    first, second, third = np.gradient(positions.astype(np.float32), axis=(1, 2, 3))
    return np.abs(np.sum(first * np.cross(second, third, axis=0), axis=0))


def _likeness(own: Array, expected: Array, region: Array) -> float:
    """The correlation of two maps, after a smoothing by 2 mm that forgives a person's own gyri."""
    first, second = (smooth_within(volume, region, 1.0)[region] for volume in (own, expected))
    return float(np.corrcoef(first, second)[0, 1]) if region.sum() > 1 and first.std() and second.std() else 0.0


def segmentation_doubts(found: Findings, levels: Levels | None = None) -> list[Doubt]:
    """One doubt that names all that looks wrong, or none. `levels` are known where the tissues were not reused."""
    gray_share = found.gray_volume / max(found.gray_volume + found.white_volume, 1e-9)
    faults = {
        f"its brain has {found.brain_volume:.2f} L": not _VOLUME[0] <= found.brain_volume <= _VOLUME[1],
        f"{gray_share:.0%} of its tissue is grey matter": not _GRAY_SHARE[0] <= gray_share <= _GRAY_SHARE[1],
        f"{found.fluid_share:.0%} of its brain is CSF": found.fluid_share > _MOST_FLUID,
        f"its tissues correlate with the template's by {found.template_fit:.2f}": found.template_fit < _LEAST_FIT,
        f"its hemispheres' tissue differs by {found.tissue_asymmetry:.0%}": found.tissue_asymmetry > _MOST_ASYMMETRY,
        f"its field of view cuts through {found.cut_area:.0f} cm² of brain": found.cut_area > _LARGEST_CUT,
        "its grey and white matter hardly differ": bool(
            levels and levels.white - levels.gray < _LEAST_CONTRAST * levels.noise
        ),
    }
    causes = [cause for cause, is_so in faults.items() if is_so]
    size = "tissue means, corrected maps and maps in a template may be off by more than 10%"
    cause = f"the T1w's segmentation is unusual ({'; '.join(causes)})"
    return [Doubt("segmentation", cause, _REMEDY, size=size)] if causes else []
