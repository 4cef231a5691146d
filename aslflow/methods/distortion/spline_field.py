"""A smooth field as a sum of cubic B-splines on a regular lattice, and what fitting one needs."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse.linalg import LinearOperator, cg

from aslflow.methods.filters import along_axis, separable
from aslflow.methods.grid import Array, extent

# The length of an adult's head (mm), for which the lengths of the fits are stated.
_ADULT_HEAD = 180.0
# Knots closer than this (voxels) would fit the noise.
_CLOSEST_KNOTS = 1.5
# Beside the bending energy, a slope costs as much as a bend over this length (mm), so that the field levels off
# where there are no data.
_LEVELING_LENGTH = 60.0


def head_scale(head: Array, zooms: Array) -> float:
    """A head's size as a share of an adult's, or 1 if it is larger."""
    return min(float(extent(head, zooms).max()) / _ADULT_HEAD, 1.0)


class SplineLattice:
    """Knots over a grid.

    Parameters
    ----------
    shape : tuple of int
        The grid's.
    zooms : array
        Its voxel's edges (mm of an adult's head).
    spacing : float
        The knots' distance (mm of an adult's head).
    """

    def __init__(self, shape: tuple[int, ...], zooms: Array, spacing: float):
        steps = np.maximum(spacing / zooms, _CLOSEST_KNOTS)
        self.bases = [_basis(size, step) for size, step in zip(shape, steps)]
        self.shape = tuple(basis.shape[1] for basis in self.bases)
        lengths = steps * zooms
        self._cell = float(np.prod(steps * [size > 1 for size in shape] + [size == 1 for size in shape]))
        self._slopes = [_roughness(count, length) for count, length in zip(self.shape, lengths)]

    def field(self, coefficients: Array) -> Array:
        """The field on the grid."""
        return separable(self.bases, coefficients)

    def fit(self, field: Array) -> Array:
        """The coefficients that give a smooth field, by least squares."""
        return separable([np.linalg.pinv(basis, rcond=1e-3) for basis in self.bases], field)

    def bending(self, coefficients: Array) -> Array:
        """Half the gradient of the bending energy, which is summed over the grid's voxels (per mm⁴)."""
        slope = self._laplacian(coefficients)
        return self._cell * (self._laplacian(slope) + slope / _LEVELING_LENGTH**2)

    @property
    def bending_diagonal(self) -> float:
        """What `bending` multiplies an inner coefficient by, for a preconditioner."""
        middle = np.array([matrix.diagonal().max() for matrix in self._slopes])
        return float(self._cell * (middle.sum() ** 2 + np.sum(middle**2) / 2))

    def _laplacian(self, coefficients: Array) -> Array:
        first, second, third = (along_axis(matrix, coefficients, axis) for axis, matrix in enumerate(self._slopes))
        return first + second + third


def _basis(size: int, step: float) -> Array:
    """The value of each spline at each voxel of a line, with the knots centred on it: (voxels, splines)."""
    if size == 1:
        return np.ones((1, 1), dtype=np.float32)
    intervals = int((size - 1) / step) + 1
    knots = (np.arange(-3, intervals + 4) - intervals / 2) * step + (size - 1) / 2
    return BSpline.design_matrix(np.arange(size, dtype=float), knots, 3).toarray().astype(np.float32)


def _roughness(count: int, length: float) -> Array:
    """The matrix whose quadratic form is the summed squared slope of a line of coefficients `length` mm apart."""
    slopes = np.diff(np.eye(count), axis=0) / length
    return slopes.T @ slopes


def gather(bases: Sequence[Array], volume: Array) -> Array:
    """Each spline's weighted sum over a volume: the transpose of `SplineLattice.field`."""
    return separable([basis.T for basis in bases], volume)


def solve(normal: Callable[[Array], Array], right: Array, diagonal: Array, steps: int, tolerance: float) -> Array:
    """Solve normal equations, given as a function of a flat vector, by Jacobi-preconditioned conjugate gradients."""
    shape = (right.size, right.size)
    operator = LinearOperator(shape, normal, dtype=float)
    preconditioner = LinearOperator(shape, lambda vector: vector / diagonal, dtype=float)
    return np.asarray(cg(operator, right.astype(float), rtol=tolerance, maxiter=steps, M=preconditioner)[0])
