"""Standard spaces by name: the template that is shipped, and those of the user's TemplateFlow folder."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.images import Image, load_volume
from aslflow.bids.inputs.templateflow import PREFERRED_VOXEL, TemplateFiles, find_template
from aslflow.errors import InputError
from aslflow.methods.grid import Array, is_human_sized
from aslflow.settings import TEMPLATE

# NIfTI's codes for what an affine leads to.
_MNI_152, _OTHER_TEMPLATE = 4, 5


class Space(NamedTuple):
    """A template on the grid that maps in its space have.

    Attributes
    ----------
    name : the label of the `space-` entity.
    affine : the matrix from the grid's voxels to mm.
    t1w : the template's T1w, from 0 to about 1 in the brain. It may show the scalp too.
    mask : its brain.
    """

    name: str
    affine: Array
    t1w: Array
    mask: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of the grid."""
        return self.mask.shape

    @property
    def code(self) -> int:
        """NIfTI's `sform_code` for an image in this space."""
        return _MNI_152 if self.name.startswith("MNI152") else _OTHER_TEMPLATE

    def white_matter(self) -> Array:
        """A mask that is good enough for an outline: where there is no tissue map, the brightest third of the brain."""
        if self.name == TEMPLATE:
            return load_template().white > 0.5
        return self.mask & (self.t1w > np.percentile(self.t1w[self.mask], 66))


def load_space(name: str = TEMPLATE) -> Space:
    """A template's grid, image and brain.

    Parameters
    ----------
    name : str
        The default template, or one in the user's TemplateFlow folder; a cohort follows a plus sign.

    Returns
    -------
    Space
        At the resolution that is nearest to 2 mm. Its arrays are shared between calls: do not change them.

    Raises
    ------
    InputError
        If the template is not downloaded; the remedy is the command that fetches it.

    Examples
    --------
    >>> load_space().shape
    (99, 117, 95)
    """
    if name == TEMPLATE:
        template = load_template()
        return Space(name, AFFINE, template.t1w, template.mask)
    return _read_space(name, find_template(name))


@cache
def _read_space(name: str, files: TemplateFiles) -> Space:
    t1w, affine = _thinned(load_volume(files.t1w))
    brain = load_volume(files.mask)
    to_mask = np.linalg.inv(brain.affine) @ affine
    mask = ndimage.affine_transform(brain.data, to_mask, output_shape=t1w.shape, order=1) > 0.5
    # FSL's mask leaves out parts of the ventricles.
    mask = ndimage.binary_fill_holes(mask | ndimage.binary_closing(mask, iterations=2))
    if not mask.any() or not is_human_sized(mask, Image(mask, affine).zooms):
        raise InputError("it does not show a human brain", "choose a human template", files.mask)
    return Space(name, affine, np.maximum(t1w, 0) / np.float32(np.percentile(t1w[mask], 99.9)), mask)


def _thinned(image: Image) -> Image:
    """A template that is there only at a finer resolution, at about 2 mm: finer maps would only be larger."""
    steps = np.maximum(np.round(PREFERRED_VOXEL / image.zooms), 1).astype(int)
    smoothed = ndimage.gaussian_filter(image.data, 0.4 * (steps - 1))
    kept = smoothed[tuple(slice(None, None, step) for step in steps)]
    return Image(np.ascontiguousarray(kept), image.affine @ np.diag([*steps, 1]))
