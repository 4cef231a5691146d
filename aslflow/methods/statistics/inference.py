"""Statistics over subjects. Maps are (subjects, voxels), with NaN outside a subject's field of view."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from aslflow.methods.grid import Array, divide
from aslflow.methods.task.glm import z_scores

# A voxel is tested where at least this share of the subjects has it.
MIN_COVERAGE = 0.75
SIGNIFICANT = -np.log10(0.05)
# Values in a batch of voxels: few enough to stay in the processor's cache through all the permutations.
_CHUNK = 2**17


class Inference(NamedTuple):
    """A contrast's effect, z, and −log10 of the family-wise corrected p; 0 in voxels that were not tested."""

    effect: Array
    z: Array
    logp: Array


def known_mean(values: Sequence[float | None]) -> float:
    """The mean of the values that are known; NaN if none is."""
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else np.nan


def mean_and_sd(maps: Array) -> tuple[Array, Array, Array]:
    """The mean, the sample standard deviation and the number of subjects in each voxel."""
    count, total, square = np.zeros((3, maps.shape[1]))
    for values in maps:
        known = np.nan_to_num(values).astype(float)
        count, total, square = count + np.isfinite(values), total + known, square + known**2
    mean = divide(total, count)
    return mean, np.sqrt(divide(np.maximum(square - total * mean, 0), np.maximum(count - 1, 0))), count


def permutation_test(maps: Array, design: Array, weights: Array, permutations: int = 1000, seed: int = 0) -> Inference:
    """Test a contrast in each voxel, two-sided, against the largest t of each permutation (nilearn)."""
    tested = design @ weights / (weights @ weights)
    nuisance = design @ linalg.null_space(weights[None])
    result, t, maxima = np.zeros((3, maps.shape[1])), np.zeros(maps.shape[1]), np.zeros(permutations)
    needed = max(MIN_COVERAGE * len(maps), design.shape[1] + 2)
    batch = max(1, _CHUNK // len(maps))
    for start in range(0, maps.shape[1], batch):
        voxels = start + np.flatnonzero(np.isfinite(maps[:, start : start + batch]).sum(axis=0) >= needed)
        effect, z, residual = _fit_available(maps[:, voxels].astype(float), tested, nuisance)
        voxels, valid = voxels[z != 0], z != 0
        if len(voxels):
            result[:2, voxels] = effect[valid], z[valid]
            t[voxels], largest = _permute(residual[:, valid], tested, nuisance, permutations, seed)
            # One seed gives every batch of voxels the same permutations.
            maxima = np.maximum(maxima, largest)
    exceeding = permutations - np.searchsorted(np.sort(maxima), np.abs(t) * (1 - 1e-9))
    result[2] = np.log10((permutations + 1) / (exceeding + 1))
    return Inference(*result)


def _fit_available(maps: Array, tested: Array, nuisance: Array) -> tuple[Array, Array, Array]:
    """Effect and z from the subjects that each voxel has; and the null model's residuals, 0 where missing."""
    present, values = np.isfinite(maps), np.nan_to_num(maps)

    def unexplained(columns: Array) -> Array:
        if not nuisance.size:
            return columns * present
        coefficients = np.einsum("vij,vj->vi", inverse, (columns * present).T @ nuisance)
        return (columns - nuisance @ coefficients.T) * present

    products = (nuisance[:, :, None] * nuisance[:, None, :]).reshape(len(maps), -1)
    normal = (present.T @ products).reshape(maps.shape[1], nuisance.shape[1], nuisance.shape[1])
    inverse = np.linalg.pinv(normal, hermitian=True) if normal.size else normal
    residual, regressor = unexplained(values), unexplained(tested[:, None])
    power = np.sum(regressor**2, axis=0)
    effect = divide(np.sum(residual * regressor, axis=0), power * (power > 1e-9 * (tested @ tested)))
    freedom = present.sum(axis=0) - nuisance.shape[1] - 1
    variance = np.sum((residual - effect * regressor) ** 2, axis=0) / freedom
    variance *= variance > 1e-20 * np.sum(values**2, axis=0)
    return effect, z_scores(divide(effect, np.sqrt(divide(variance, power))), freedom), residual


def _permute(residual: Array, tested: Array, nuisance: Array, count: int, seed: int) -> tuple[Array, Array]:
    from nilearn.mass_univariate import permuted_ols

    found = permuted_ols(
        tested[:, None].round(12),
        residual,
        nuisance.round(12) if nuisance.size else None,
        model_intercept=False,
        n_perm=count,
        random_state=seed,
        verbose=0,
    )
    return found["t"][0], np.abs(np.ravel(found["h0_max_t"]))
