"""A head made of compartments, from the anatomy that nilearn ships, and the grids that image it."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from aslflow.anatomy.template import AFFINE, load_template

Array = np.ndarray
_CENTER = np.array([0.0, -18.0, 10.0])


@dataclass(frozen=True)
class Compartment:
    """One tissue in one region. Times are in s, CBF in mL/100g/min, rates in 1/s; gains are fractions.

    `rf_rate` is the extra relaxation under the labelling RF, `blood` the arterial volume (a fraction).
    """

    tissue: str
    m0: float
    t1: float
    t1w: float
    cbf: float = 0.0
    att: float = 1.0
    rf_rate: float = 0.0
    blood: float = 0.0
    flow_gain: float = 0.0
    bold_gain: float = 0.0
    region: str = ""


@dataclass(frozen=True)
class Grid:
    """Voxels (mm) around the point `center` of the scanner."""

    shape: tuple[int, int, int]
    zooms: tuple[float, float, float]
    center: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @property
    def affine(self) -> Array:
        """The matrix from voxels to the scanner's mm."""
        affine = np.diag([*self.zooms, 1.0])
        affine[:3, 3] = self.center - np.array(self.zooms) * (np.array(self.shape) - 1) / 2
        return affine


def pose(shift: Any = (0, 0, 0), degrees: Any = (0, 0, 0)) -> Array:
    """The matrix that turns a head about its centre, then shifts it (mm)."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift
    return matrix


@dataclass(frozen=True)
class Head:
    """Compartments, each with its share of every voxel of the template. `size` scales the whole head.

    In a `crisp` head each imaged voxel is one compartment, as the papers' tables assume.
    """

    compartments: tuple[Compartment, ...]
    shares: tuple[Array, ...]
    size: float = 1.0
    crisp: bool = False
    _blurred: dict[tuple[float, ...], list[Array]] = field(default_factory=dict, init=False, compare=False)

    def having(self, tissue: str, **changes: Any) -> "Head":
        """The head with other properties for a tissue."""
        changed = tuple(replace(c, **changes) if c.tissue == tissue else c for c in self.compartments)
        return replace(self, compartments=changed)

    def with_region(self, name: str, center: Any, radius: float, **changes: Any) -> "Head":
        """Give the grey and white matter in a ball of the template (mm) other properties; callables change them."""
        positions = np.indices(self.shares[0].shape).T * 2.0 + AFFINE[:3, 3]
        ball = (np.linalg.norm(positions - center, axis=-1) <= radius).T
        compartments, shares = list(self.compartments), list(self.shares)
        for index, old in enumerate(self.compartments):
            if old.tissue in ("gray", "white") and not old.region:
                new = {key: value(getattr(old, key)) if callable(value) else value for key, value in changes.items()}
                compartments.append(replace(old, region=name, **new))
                shares.append(shares[index] * ball)
                shares[index] = shares[index] * ~ball
        return replace(self, compartments=tuple(compartments), shares=tuple(shares))

    def each(self, name: str) -> Array:
        """One property of every compartment."""
        return np.array([getattr(compartment, name) for compartment in self.compartments])

    def fractions(self, grid: Grid, position: Array | None = None) -> Array:
        """Each compartment's share of each voxel, (x, y, z, compartments), with the head in a `pose`."""
        placed = (
            (np.eye(4) if position is None else position) @ np.diag([self.size] * 3 + [1]) @ pose(-_CENTER) @ AFFINE
        )
        if grid.zooms not in self._blurred:
            # The spread of a voxel's box, less that of the template's own.
            sigma = 0.29 * np.sqrt(np.maximum((np.array(grid.zooms) / self.size / 2) ** 2 - 1, 0))
            self._blurred[grid.zooms] = [ndimage.gaussian_filter(share, sigma) for share in self.shares]
        matrix = np.linalg.inv(placed) @ grid.affine
        found = np.stack(
            [
                ndimage.affine_transform(v, matrix, output_shape=grid.shape, order=2, prefilter=False)
                for v in self._blurred[grid.zooms]
            ],
            axis=3,
        )
        return (
            np.eye(found.shape[3])[found.argmax(axis=3)] * (found.sum(axis=3) > 0.5)[..., None] if self.crisp else found
        )


@cache
def _shares() -> tuple[Array, ...]:
    template = load_template()
    # The template is an average of many heads; one person's tissues are far more distinct.
    sharp = np.array([template.gray, template.white, template.fluid]) ** 4
    brain = sharp / np.maximum(sharp.sum(axis=0), 1e-12) * template.mask
    depth = ndimage.distance_transform_edt(~template.mask, 2.0)
    return (*brain.astype(np.float32), ((depth > 8) & (depth < 14)).astype(np.float32))


def human() -> Head:
    """A healthy adult at 3 T, with a scalp."""
    compartments = (
        Compartment("gray", m0=1000, t1=1.3, t1w=600, cbf=60, att=0.9),
        Compartment("white", m0=900, t1=0.9, t1w=950, cbf=22, att=1.2),
        Compartment("csf", m0=1150, t1=3.5, t1w=200),
        Compartment("scalp", m0=450, t1=0.5, t1w=900),
    )
    return Head(compartments, _shares())


def rat(t1: float = 1.8, cbf: float = 100.0) -> Head:
    """The same shapes at a tenth of the size, with a rodent's flow and its short transit."""
    head = human().having("gray", t1=t1, cbf=cbf, att=0.0).having("white", t1=t1, cbf=0.5 * cbf, att=0.0)
    return replace(head, size=0.1, crisp=True)
