"""A prewhitened linear model for each voxel, with its noise colour estimated without the fit's bias."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from aslflow.methods.grid import Array, divide

# Label alternates at the highest frequency there is, where one lag describes the noise poorly.
_ORDER = 3
_BIN = 0.04
_CHUNK = 8192


class LinearFit(NamedTuple):
    """The leading coefficients (voxels, k), their covariance (voxels, k, k), and the degrees of freedom."""

    coefficients: Array
    covariance: Array
    freedom: int

    def contrast(self, weights: Array) -> tuple[Array, Array]:
        """The effect and its variance, for weights (k) or (voxels, k)."""
        weights = np.broadcast_to(weights, self.coefficients.shape)
        variance = np.einsum("vi,vij,vj->v", weights, self.covariance, weights)
        return np.sum(weights * self.coefficients, axis=1), variance


def fit_prewhitened(rows: Array, design: Array, keep: int, smooth: Callable[[Array], Array]) -> LinearFit:
    """Fit (voxels, volumes) to a design of full rank under autoregressive noise; keep its first columns.

    `smooth` averages (voxels, n) over nearby voxels: one voxel's estimate of its noise colour is too rough.
    """
    from nilearn.glm import ARModel

    basis = np.linalg.qr(design)[0]
    lagged = np.vstack([_residual_products(rows[s : s + _CHUNK], basis) for s in range(0, len(rows), _CHUNK)])
    covariances = smooth(divide(lagged, lagged[:, :1])) @ np.linalg.inv(_bias(basis)).T
    codes = np.round(_reflections(divide(covariances, covariances[:, :1])) / _BIN).astype(int)
    keys = np.ravel_multi_index(tuple(codes.T + 50), (101,) * _ORDER)
    order = np.argsort(keys, kind="stable")
    coefficients, covariance = np.zeros((len(rows), keep)), np.zeros((len(rows), keep, keep), np.float32)
    for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        model = ARModel(design, _ar_coefficients(codes[members[0]] * _BIN))
        for voxels in np.split(members, range(_CHUNK, len(members), _CHUNK)):
            result = model.fit(rows[voxels].T)
            coefficients[voxels] = result.theta[:keep].T
            covariance[voxels] = result.dispersion[:, None, None] * result.cov[:keep, :keep]
    return LinearFit(coefficients, covariance, len(design) - design.shape[1])


def _residual_products(rows: Array, basis: Array) -> Array:
    residual = rows - (rows @ basis) @ basis.T
    count = len(basis)
    return np.column_stack(
        [np.einsum("vt,vt->v", residual[:, lag:], residual[:, : count - lag]) for lag in range(_ORDER + 1)]
    )


def _bias(basis: Array) -> Array:
    """How the noise's autocovariances show in those of a fit's residuals (Worsley 2002)."""
    count = len(basis)
    padded = np.pad(basis, ((_ORDER, _ORDER), (0, 0)))
    shifted = [basis] + [
        padded[_ORDER - lag :][:count] + padded[_ORDER + lag :][:count] for lag in range(1, _ORDER + 1)
    ]
    matrix = np.diag([count] + [2.0 * (count - lag) for lag in range(1, _ORDER + 1)])
    for row, first in enumerate(shifted):
        for column, second in enumerate(shifted):
            matrix[row, column] += np.sum((basis.T @ first) * (basis.T @ second)) - 2 * np.sum(first * second)
    matrix[1:] /= 2
    return matrix


def _reflections(correlations: Array) -> Array:
    """Partial autocorrelations by the Levinson recursion; kept inside ±1, they give a stable filter."""
    coefficients, error = np.zeros((len(correlations), 0)), np.ones(len(correlations))
    reflections = []
    for lag in range(1, _ORDER + 1):
        predicted = np.sum(coefficients * correlations[:, lag - 1 : 0 : -1], axis=1)
        reflection = np.clip((correlations[:, lag] - predicted) / error, -0.92, 0.92)
        coefficients = np.column_stack([coefficients - reflection[:, None] * coefficients[:, ::-1], reflection])
        error *= 1 - reflection**2
        reflections.append(reflection)
    return np.column_stack(reflections)


def _ar_coefficients(reflections: Array) -> Array:
    coefficients = np.zeros(0)
    for reflection in reflections:
        coefficients = np.r_[coefficients - reflection * coefficients[::-1], reflection]
    return coefficients


def z_scores(t: Array, freedom: Array | float) -> Array:
    """The normal deviates with the tail probability of these t values."""
    tail = special.stdtr(freedom, -np.abs(t))
    return np.sign(t) * -special.ndtri(np.maximum(tail, 1e-300))


def fixed_effects(effects: Array, variances: Array, freedoms: Array) -> tuple[Array, Array, Array]:
    """Combine runs (the first axis) by their precision: effect, variance and z. A variance of 0 is missing."""
    precision = divide(1.0, variances)
    variance = divide(1.0, precision.sum(axis=0))
    effect = np.sum(precision * effects, axis=0) * variance
    freedom = np.maximum(np.tensordot(freedoms, precision > 0, axes=1), 1)
    return effect, variance, z_scores(divide(effect, np.sqrt(variance)), freedom)
