"""The noise of each voxel at each timing, and how much of it neighbours share."""

from dataclasses import replace

import numpy as np
from scipy import special

from aslflow.methods.fitting.curves import SAMPLE_SIZE, Curves, row_sums, sample_of
from aslflow.methods.fitting.likelihood import Search, best_flow
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.grid import Array, divide
from aslflow.methods.models.kinetics import Signal, Tissue
from aslflow.methods.subtraction.schemes import Differences

# No single difference follows the model more closely than this share of its signal.
_MODEL_ERROR = 0.015
# The mean of a neighbourhood's variances has about this many times the degrees of freedom of one.
_NEIGHBORS_WORTH = 20.0
# Fewer timings than this leave a fit too few residuals to tell the noise.
_LEAST_TIMINGS_FOR_RESIDUALS = 4
# The transit and exchange times of that fit: a coarse grid will do.
_FIRST_FIT_POINTS = (32, 6)
# From this many timings on, a fit leaves enough of each one's noise to tell them apart.
_MANY_TIMINGS = 20
# Pulsation is measured in the voxels above this percentile of the label.
_BRIGHT = 90
# Limits that keep noise-free data finite: the least variance of a timing, and the least power of a voxel, as shares
# of the mean; and the highest correlation.
_QUIETEST = 0.01
_FAINTEST = 1e-3
_MOST_CORRELATION = 0.9
# So many images of noise give its correlation between neighbours to about 0.01.
_IMAGES_FOR_CORRELATION = 6
# A variance by timing from fewer squared residuals than this is less sure than one variance for all.
_LEAST_RESIDUALS = 200


def measured_curves(
    deltam: Array,
    m0: Array,
    repeats: Array,
    model: Signal,
    tissue: Tissue,
    neighbors: Neighborhood,
    noise: Array | None = None,
    differences: Differences | None = None,
    transit_time: float | None = None,
) -> Curves:
    """Prepare mean differences for fitting: divide them by M0, and find their noise.

    Parameters
    ----------
    deltam : array of (voxels, timings)
    m0 : array
        The relaxed signal of tissue; ones where there is none.
    repeats : array
        The number of differences behind each timing.
    model, tissue, transit_time
        As in `Curves`.
    neighbors : Neighborhood
    noise : array, optional
        Each voxel's standard deviation of one difference. Without it, the residuals of a first fit stand in.
    differences : Differences, optional
        The single differences, which show how that noise varies by timing and is shared by neighbours.

    Returns
    -------
    Curves
    """
    repeats = np.asarray(repeats, dtype=np.float32)
    deltam = np.ascontiguousarray(deltam, dtype=np.float32)
    m0 = m0.astype(np.float32)[:, None]
    curves = Curves(deltam / m0, np.broadcast_to(repeats, deltam.shape), model, tissue, transit_time=transit_time)
    shape = np.ones((1, len(repeats)), dtype=np.float32)
    if noise is None:
        residuals, freedom = _fit_residuals(curves, neighbors)
        residuals *= m0 * np.sqrt(repeats)
        groups = np.arange(len(repeats))
        shape = _variance_without_repeats(residuals)
        level = row_sums(residuals, residuals / shape) / freedom
    else:
        freedom = max(float(repeats.sum()) - len(repeats), 1.0)
        residuals = deltam[:, :0]
        groups = np.arange(0)
        if differences is not None:
            residuals, groups = _repeat_residuals(differences, len(repeats))
            shape = _variance_by_timing(residuals, groups, deltam)
        level = noise.astype(np.float32) ** 2 / (shape @ np.maximum(repeats - 1, 1e-3) / freedom)
    level = _moderated(level, freedom, neighbors)
    if curves.distinct_times < len(repeats):
        shape = shape * _echo_inflation(residuals, groups, deltam.mean(axis=0) / shape.mean(axis=0), model)
    power = row_sums(curves.ratio, curves.ratio) * repeats.mean() / len(repeats)
    floor = _MODEL_ERROR**2 * np.maximum(power, _FAINTEST * power.mean()) + 1e-20
    variance = np.maximum(level[:, None] / m0**2 * shape, floor[:, None])
    # Without repeats the residuals also hold the model's error, which neighbours share; so they should.
    correlation = _correlation(residuals, level, neighbors)
    return replace(curves, precision=(repeats / variance).astype(np.float32), correlation=correlation)


def _fit_residuals(curves: Curves, neighbors: Neighborhood) -> tuple[Array, float]:
    """What each voxel's best fit leaves, and its degrees of freedom; with few timings, what its neighbours leave."""
    timings = curves.ratio.shape[1]
    if timings < _LEAST_TIMINGS_FOR_RESIDUALS:
        return np.column_stack([column - neighbors.mean(column) for column in curves.ratio.T]), timings
    search = Search(curves, _FIRST_FIT_POINTS)
    residuals = np.empty_like(curves.ratio)
    for batch in search.batches():
        match, power = search.normal_equations(curves, batch)
        flow = best_flow(match, power, 1e-30)
        best = np.argmax(flow * match, axis=0)
        unit = np.concatenate([search.tables[table][best[run]] for table, run in batch.runs])
        residuals[batch.voxels] = curves.ratio[batch.voxels] - flow[best, np.arange(len(best)), None] * unit
    return residuals, timings - 1 - np.count_nonzero(np.array(search.shape) > 1)


def _repeat_residuals(differences: Differences, timings: int) -> tuple[Array, Array]:
    """Each repeated difference less its timing's mean, scaled to the noise of one; and its timing."""
    counts = np.bincount(differences.groups, minlength=timings)[differences.groups]
    repeated = counts > 1
    same = differences.groups[:, None] == differences.groups[repeated]
    centering = (np.eye(len(counts))[:, repeated] - same / counts[repeated]) / np.sqrt(1 - 1 / counts[repeated])
    return (centering.T.astype(np.float32) @ differences.values.T).T, differences.groups[repeated]


def _variance_by_timing(residuals: Array, groups: Array, deltam: Array) -> Array:
    """The variance at each voxel and timing, up to a factor for each voxel.

    It has a part for each timing, since motion shows in proportion to a static signal that suppression makes differ
    between delays; and a part in proportion to the label's square, since the label pulsates with the heart.
    """
    timings = deltam.shape[1]
    sample = sample_of(deltam, 2 * SAMPLE_SIZE)
    counts = np.bincount(groups, minlength=timings)
    repeated = counts > 0
    if not repeated.any() or len(sample) * counts[repeated].min() < 2 * _LEAST_RESIDUALS:
        return np.ones((1, timings), dtype=np.float32)
    variance = residuals[sample] ** 2 @ np.eye(timings)[groups][:, repeated] / counts[repeated]
    label = deltam[sample][:, repeated].astype(float) ** 2
    strength = label.sum(axis=1)
    weak = strength <= np.median(strength)
    strong = strength >= np.percentile(strength, _BRIGHT)
    static = np.full(timings, variance[weak].mean())
    if not static[0] > 0:
        return np.ones((1, timings), dtype=np.float32)
    static[repeated] = np.maximum(variance[weak].mean(axis=0), _QUIETEST * static[0])
    pulsation = max(float(divide(np.sum(variance[strong] - static[repeated]), label[strong].sum())), 0.0)
    return ((static + pulsation * deltam**2) / static.mean()).astype(np.float32)


def _variance_without_repeats(residuals: Array) -> Array:
    """The variance of each timing over the typical one's, as a row. A fit hides noise, so none is taken as less."""
    variance = np.mean(residuals[sample_of(residuals**2)] ** 2, axis=0, keepdims=True)
    if variance.size < _MANY_TIMINGS or len(residuals) < _LEAST_RESIDUALS or not np.median(variance) > 0:
        return np.ones_like(variance)
    return np.maximum(variance / np.median(variance), 1)


def _echo_inflation(residuals: Array, groups: Array, weights: Array, model: Signal) -> np.float32:
    """How many times noisier a weighted sum over the echoes of one image is than it would be if they were independent.

    Motion and pulsation spoil all the echoes of an excitation alike.
    """
    image = np.unique(model.times + 1j * np.minimum(model.durations, model.times), return_inverse=True)[1]
    repeat = np.tril(groups[:, None] == groups, -1).sum(axis=1)
    excitation = np.unique(image[groups] * len(groups) + repeat, return_inverse=True)[1]
    weighted = residuals[sample_of(residuals**2)] * weights[groups]
    together = weighted @ (excitation[:, None] == np.arange(excitation.max(initial=0) + 1))
    return np.float32(max(float(divide(np.sum(together**2), np.sum(weighted**2))), 1))


def _moderated(variance: Array, freedom: float, neighbors: Neighborhood) -> Array:
    """Shrink each voxel's variance towards its neighbours', by empirical Bayes.

    A few repeats give a poor variance, but a pulsating vessel really is noisier than its surroundings. The scatter
    of the log ratios, beyond what their degrees of freedom explain, tells how far a voxel's own is to be believed.
    """
    around = neighbors.mean_of_others(variance)
    sample = sample_of(variance, among=(variance > 0) & (around > 0))
    if len(sample) < 2:
        return around
    scatter = np.var(np.log(variance[sample] / around[sample])) - special.polygamma(1, freedom / 2)
    prior_freedom = min(2 / max(float(scatter), 1e-6) + 1, _NEIGHBORS_WORTH * freedom)
    # The posterior mean, which exceeds the pooled estimate where that rests on few degrees of freedom.
    return (freedom * variance + prior_freedom * around) / np.float32(max(freedom + prior_freedom - 2, 1))


def _correlation(residuals: Array, variance: Array, neighbors: Neighborhood) -> float:
    """The mean correlation of the noise between a voxel and its neighbours."""
    scale = divide(1.0, np.sqrt(variance))
    products = np.zeros(len(neighbors.steps))
    power = 0.0
    for column in sample_of(np.einsum("vi,vi->i", residuals, residuals), _IMAGES_FOR_CORRELATION):
        box = neighbors.spread(residuals[:, column] * scale)
        products += [first @ second for first, second in neighbors.pairs(box)]
        power += float(box @ box) / len(variance)
    closeness = np.array([nearness.max(initial=0) for nearness in neighbors.nearness])
    expected = power * sum(float(nearness.sum()) for nearness in neighbors.nearness)
    return float(np.clip(products @ closeness / expected, 0, _MOST_CORRELATION)) if expected else 0.0
