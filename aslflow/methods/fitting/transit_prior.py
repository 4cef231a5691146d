"""The spatial prior on transit time, and the posterior that it gives."""

import numpy as np

from aslflow.methods.fitting.likelihood import Curves
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.grid import Array

# How far (s) the transit times of neighbours differ, and how often they have nothing to do with each other.
_NEIGHBOR_BLUR = 0.12
_NEIGHBOR_FLOOR = 0.1
_SIGNAL_TOLERANCE = 0.2
# The prior is raised to a power, then blurred (s), by whichever of these the data favour.
_PRIOR_FORMS = [
    (1.0, 1e-3),
    (1.5, 1e-3),
    (2.2, 1e-3),
    *((2.2, blur) for blur in (0.03, 0.05, 0.08, 0.12, 0.2)),
]
_CHUNK = 4096


def _probability(log_density: Array) -> Array:
    density = np.exp(np.maximum(log_density - log_density.max(axis=1, keepdims=True), -40))
    density /= density.sum(axis=1, keepdims=True)
    return density


def _blur(grid: Array, width: float, floor: float) -> Array:
    """The matrix that widens a distribution on the grid, and lifts it so that no value is ruled out."""
    kernel = np.exp(-0.5 * ((grid[:, None] - grid) / width) ** 2)
    return ((1 - floor) * kernel / kernel.sum(axis=0) + floor / len(grid)).astype(np.float32)


def log_prior(likelihood: Array, curves: Curves, neighbors: Neighborhood | None) -> Array:
    """What the neighbours say of each voxel's transit time.

    Late label is faint, and would be outvoted by the bright voxels beside it: so only neighbours with
    about as much signal are heard. The rest of the brain is asked only where they cannot tell.
    """
    if neighbors is None:
        return np.broadcast_to(np.float32(0), likelihood.shape)
    grid, total = curves.transit_grid(), curves.weights.sum()
    signal, variance = curves.ratio @ curves.weights / total, curves.variance / total
    blur = _blur(grid, min(_NEIGHBOR_BLUR, grid[-1] / 15), _NEIGHBOR_FLOOR)
    messages = np.empty_like(likelihood)
    for rows in chunks(len(likelihood)):
        messages[rows] = np.log(_probability(likelihood[rows]) @ blur)
    prior = neighbors.matrix(neighbors.agreeing(signal, variance, _SIGNAL_TOLERANCE)) @ messages
    strong = np.flatnonzero(neighbors.mean(signal) >= np.percentile(signal, 55))
    return _calibrated(prior, likelihood, strong[:: max(1, len(strong) // 8000)], grid)


def _calibrated(prior: Array, likelihood: Array, sample: Array, grid: Array) -> Array:
    """Sharpen or widen the prior until it best predicts a sample's own data, which it has not seen.

    How alike neighbours are differs among brains and resolutions, and the error bars depend on it.
    """
    own, beliefs = (
        _probability(likelihood[sample]),
        {power: _probability(power * prior[sample]) for power, _ in _PRIOR_FORMS},
    )

    def score(form: tuple[float, float]) -> float:
        return float(
            np.log(np.einsum("vg,vg->v", beliefs[form[0]] @ _blur(grid, form[1], 0.002), own)).sum(dtype=float)
        )

    power, width = max(_PRIOR_FORMS, key=score)
    blur, powers = _blur(grid, width, 0.002), np.column_stack([grid, grid**2]).astype(np.float32)
    overall = np.log(beliefs[power].mean(axis=0) @ _blur(grid, grid[-1] / 10, 0.05))
    for rows in chunks(len(prior)):
        belief = _probability(power * prior[rows])
        mean, square = (belief @ powers).T
        doubt = np.clip(np.sqrt(np.abs(square - mean**2)) / (0.07 * grid[-1]) - 1, 0, 1)
        prior[rows] = np.log(belief @ blur) + doubt[:, None] * overall
    return prior


def chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def posterior_moments(likelihood: Array, prior: Array, grid: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of each voxel's posterior."""
    powers = np.column_stack([grid, grid**2])
    mean, square = np.concatenate(
        [_probability(likelihood[rows] + prior[rows]) @ powers for rows in chunks(len(prior))]
    ).T
    return mean, np.sqrt(np.maximum(square - mean**2, (grid[1] - grid[0]) ** 2 / 16))
