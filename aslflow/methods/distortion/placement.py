"""Bringing a field onto a series whose head may have moved since, and testing that it straightens the series."""

from typing import NamedTuple

import numpy as np

from aslflow.methods.distortion.unwarping import Epi, regrid, unwarp
from aslflow.methods.grid import Array, voxel_sizes
from aslflow.methods.motion.interpolation import covered
from aslflow.methods.motion.rigid_registration import LEAST_IN_COMMON, ContrastTarget, Fit, can_register, centered_frame

# A misplaced field misleads the registration a little; after a second round it no longer does.
_ROUNDS = 2


class Field(NamedTuple):
    """A field (Hz), the matrix from its voxels to mm, and any undistorted image of the head on its grid."""

    hertz: Array
    affine: Array
    image: Array | None = None


class Placement(NamedTuple):
    """A field on a series' grid.

    Attributes
    ----------
    field : in Hz.
    before, after : the series' image without and with the correction.
    guide : the field map's undistorted image on that grid; None without one.
    misfits : the share of the local variance that the guide and the image do not share, before and after, each at
        its own best alignment; None where the two could not be registered.
    """

    field: Array
    before: Array
    after: Array
    guide: Array | None
    misfits: tuple[float, float] | None = None


def place_field(field: Field, epi: Epi, mask: Array, affine: Array, register: bool = True) -> Placement:
    """Resample a field onto a series, by the headers and by registering the field map's image to the series.

    Parameters
    ----------
    field : Field
        As estimated, on any grid.
    epi : Epi
        The series' mean image, or an M0 that stands in for it.
    mask, affine : array
        The series' brain, and its grid.
    register : bool
        False if `epi` shows no static tissue, so that the headers have to do.

    Returns
    -------
    Placement
    """
    to_epi = np.linalg.inv(epi.affine) @ affine
    to_field = np.linalg.inv(field.affine) @ affine
    before = regrid(epi.data, to_epi, mask.shape)
    measured = mask & covered(mask.shape, to_field, field.hertz.shape, margin=0.0)
    zooms = voxel_sizes(affine)
    frame = centered_frame(mask.shape, zooms)

    def placed(matrix: Array) -> Placement:
        hertz = regrid(field.hertz, matrix, mask.shape)
        guide = None if field.image is None else regrid(field.image, matrix, mask.shape)
        return Placement(hertz, before, unwarp(epi.data, hertz, epi.encoding, to_epi), guide)

    def registered(image: Array, placement: Placement) -> Fit:
        return ContrastTarget(image, measured, zooms).best_fit(np.asarray(placement.guide))

    by_header = placement = placed(to_field)
    if field.image is None or not (register and can_register(mask.shape) and measured.any()):
        return by_header
    for _ in range(_ROUNDS):
        to_field = to_field @ np.linalg.inv(frame) @ registered(placement.after, placement).matrix @ frame
        placement = placed(to_field)
    explained = [registered(image, placement).explained for image in (before, placement.after)]
    if max(explained) < LEAST_IN_COMMON:
        return by_header
    return placement._replace(misfits=(1 - explained[0], 1 - explained[1]))
