"""The spatial prior on flow: a bilateral filter, with the standard deviation of its result."""

import numpy as np

from aslflow.methods.fitting.neighbors import Neighborhood, noise_of_mean
from aslflow.methods.grid import Array

# Two flows are alike within this many times the variance of their difference: first as measured, and then as that
# first pass has cleaned them. A lesion of eight voxels then keeps 90% of a contrast of five standard deviations.
_PILOT_TOLERANCE = 1.2
_TOLERANCE = 2.2
# Voxels whose static signal differs by more than about this share hold different mixtures of tissue. Twice as much
# lowers the flow of pure grey matter by another 1%.
_STATIC_TOLERANCE = 0.012
# Tissue alone makes neighbours differ by this share. A real image differs by more, from noise, vessels and CSF, and
# that excess is tolerated too.
_TISSUE_SCATTER = 0.03
# The weights follow the voxel's own noise, and so the result does, by this share of the neighbours' scatter. Without
# a guide they follow nothing else. These and the next two were set for 95% coverage in simulated heads.
_FEEDBACK = 0.13
_FEEDBACK_WITHOUT_GUIDE = 0.2
# The squared error is a blend of the filtered noise and of Stein's estimate, which also counts the bias but is
# noisy; it is never less than a share of the first.
_STEIN_SHARE = 0.4
_LEAST_NOISE_SHARE = 0.8
# A voxel that moved by over three standard deviations is an outlier, and must not widen its neighbours' error bars.
_MOST_RISK = 9.0


def filter_flow(flow: Array, sd: Array, neighbors: Neighborhood, correlation: float = 0.0) -> tuple[Array, Array]:
    """Average each voxel with the neighbours that are alike in static signal and, within noise, in flow.

    Parameters
    ----------
    flow, sd : array
        Each voxel's own estimate and its standard deviation.
    neighbors : Neighborhood
    correlation : float
        That of the noise between neighbours, which averaging does not remove.

    Returns
    -------
    flow, sd : array
        The averages, and standard deviations that count the bias which averaging brings.
    """
    flow = flow.astype(np.float32)
    variance = np.maximum(sd, 1e-9).astype(np.float32) ** 2
    guided = neighbors.guided(max(_STATIC_TOLERANCE, neighbors.guide_scatter() - _TISSUE_SCATTER))
    weights = neighbors.alike(guided, [(flow, _PILOT_TOLERANCE * variance)])
    pilot = (flow + neighbors.total(flow, weights)) / (1 + neighbors.weight_sum(weights))
    weights = neighbors.alike(guided, [(pilot, _TOLERANCE * variance)])
    total, squares, shift, spread = _weighted_gaps(flow, variance, weights, neighbors)
    shift /= 1 + total
    spread = spread / (1 + total) - shift**2
    # How much of the result follows the voxel's own noise, also by way of the weights.
    feedback = _FEEDBACK if neighbors.has_guide else _FEEDBACK_WITHOUT_GUIDE
    own = np.minimum(1 / (1 + total) + feedback * spread / variance, 1)
    noise = own**2 + (1 - own) ** 2 * noise_of_mean(total, squares, correlation) + 2 * own * (1 - own) * correlation
    # Stein's unbiased estimate of the squared error is too noisy in one voxel, and so is averaged.
    risk = neighbors.mean(np.minimum(shift**2 / variance, _MOST_RISK) + 2 * (own + (1 - own) * correlation) - 1)
    error = np.maximum(_LEAST_NOISE_SHARE * noise, (1 - _STEIN_SHARE) * noise + _STEIN_SHARE * risk)
    return flow + shift, np.sqrt(variance * error)


def _weighted_gaps(flow: Array, variance: Array, weights: list[Array], neighbors: Neighborhood) -> list[Array]:
    """Over each voxel's neighbours, the sums of w, w², w·gap and w·gap². A noisier neighbour counts for less."""
    values = neighbors.spread(flow)
    variances = neighbors.spread(variance, outside=1)
    sums = [np.zeros_like(values) for _ in range(4)]
    directions = zip(weights, neighbors.pairs(values), neighbors.pairs(variances), *map(neighbors.pairs, sums))
    for weight, (first, second), pair_variances, *targets in directions:
        weight /= np.maximum(*pair_variances)
        for side, gap in enumerate((second - first, first - second)):
            total, squares, shift, spread = (target[side] for target in targets)
            term = weight * pair_variances[side]
            total += term
            squares += term * term
            term *= gap
            shift += term
            term *= gap
            spread += term
    return [neighbors.collect(values) for values in sums]
