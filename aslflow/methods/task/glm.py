"""The general linear model with autoregressive (AR) noise, fitted by prewhitening, and fixed effects over runs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from aslflow.methods.grid import Array, divide

# The order of the AR model, a choice. Label alternates at the Nyquist frequency, where AR(1) describes noise poorly.
_ORDER = 3
# Voxels whose partial autocorrelations round to the same multiples of this share a filter: chosen for speed.
_BIN = 0.04
# A filter is stable while they stay inside ±1. The margin is a choice: two bins.
_LARGEST_PARTIAL_CORRELATION = 0.92
# Voxels that are fitted at once, which bounds the memory.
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
    """Fit a linear model to each voxel, by generalised least squares under AR(3) noise.

    The noise's autocorrelation comes from the residuals of an ordinary fit, corrected for the bias that fitting gives
    them (Worsley 2002).

    Parameters
    ----------
    rows : ndarray of shape (voxels, volumes)
        The series.
    design : ndarray of shape (volumes, columns)
        A design matrix of full rank.
    keep : int
        How many leading coefficients to return.
    smooth : callable
        Averages an array (voxels, n) over nearby voxels, since one voxel's autocorrelation is too noisy.

    Returns
    -------
    LinearFit
        The coefficients, their covariance and the residual degrees of freedom.
    """
    from nilearn.glm import ARModel

    basis = np.linalg.qr(design)[0]
    lagged = np.vstack([_residual_products(rows[s : s + _CHUNK], basis) for s in range(0, len(rows), _CHUNK)])
    covariances = smooth(divide(lagged, lagged[:, :1])) @ np.linalg.inv(_bias(basis)).T
    codes = np.round(_partial_autocorrelations(divide(covariances, covariances[:, :1])) / _BIN).astype(int)
    coefficients = np.zeros((len(rows), keep))
    covariance = np.zeros((len(rows), keep, keep), np.float32)
    for members in _equal_rows(codes):
        model = ARModel(design, _ar_coefficients(codes[members[0]] * _BIN))
        for voxels in np.split(members, range(_CHUNK, len(members), _CHUNK)):
            result = model.fit(rows[voxels].T)
            coefficients[voxels] = result.theta[:keep].T
            covariance[voxels] = result.dispersion[:, None, None] * result.cov[:keep, :keep]
    return LinearFit(coefficients, covariance, len(design) - design.shape[1])


def _equal_rows(codes: Array) -> list[Array]:
    """The indices of each set of equal rows, in an array of integers."""
    shifted = codes - codes.min()
    keys = np.ravel_multi_index(tuple(shifted.T), (shifted.max() + 1,) * codes.shape[1])
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _residual_products(rows: Array, basis: Array) -> Array:
    """The unscaled autocovariances of the least-squares residuals, from lag 0 to the AR order."""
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


def _partial_autocorrelations(correlations: Array) -> Array:
    """Partial autocorrelations (reflection coefficients) from autocorrelations, by the Levinson-Durbin recursion."""
    coefficients = np.zeros((len(correlations), 0))
    error = np.ones(len(correlations))
    reflections = []
    for lag in range(1, _ORDER + 1):
        predicted = np.sum(coefficients * correlations[:, lag - 1 : 0 : -1], axis=1)
        reflection = (correlations[:, lag] - predicted) / error
        reflection = np.clip(reflection, -_LARGEST_PARTIAL_CORRELATION, _LARGEST_PARTIAL_CORRELATION)
        coefficients = np.column_stack([coefficients - reflection[:, None] * coefficients[:, ::-1], reflection])
        error *= 1 - reflection**2
        reflections.append(reflection)
    return np.column_stack(reflections)


def _ar_coefficients(reflections: Array) -> Array:
    """The coefficients of the AR model that has these partial autocorrelations."""
    coefficients = np.zeros(0)
    for reflection in reflections:
        coefficients = np.r_[coefficients - reflection * coefficients[::-1], reflection]
    return coefficients


def z_scores(t: Array, freedom: Array | float) -> Array:
    """The normal deviates with the tail probability of these t values."""
    tail = special.stdtr(freedom, -np.abs(t))
    return np.sign(t) * -special.ndtri(np.maximum(tail, 1e-300))


def fixed_effects(effects: Array, variances: Array, freedoms: Array) -> tuple[Array, Array, Array]:
    """Combine runs by their inverse-variance weighted mean.

    Parameters
    ----------
    effects, variances : ndarray of shape (runs, ...)
        Each run's estimate and its variance. A variance of 0 means that the run has no value there.
    freedoms : ndarray of shape (runs,)
        Each run's degrees of freedom.

    Returns
    -------
    effect, variance, z : ndarray
        The combined estimate, its variance and its z score.

    Examples
    --------
    >>> print(fixed_effects(np.array([2.0, 6.0]), np.array([1.0, 3.0]), np.array([50, 50]))[0])
    3.0
    """
    precision = divide(1.0, variances)
    variance = divide(1.0, precision.sum(axis=0))
    effect = np.sum(precision * effects, axis=0) * variance
    freedom = np.maximum(np.tensordot(freedoms, precision > 0, axes=1), 1)
    return effect, variance, z_scores(divide(effect, np.sqrt(variance)), freedom)
