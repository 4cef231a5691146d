"""The bolus's duration and dispersion, of which a run has one each: both by maximum marginal likelihood.

Each candidate is scored by the likelihood of many voxels, with their transit times integrated out under a
distribution that is estimated alongside. Giving each voxel its best transit time instead would favour whichever
candidate fits noise best. So, a little, does each voxel's own flow; hence local means are fitted, not single voxels.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aslflow.methods.fitting.curves import Curves, sample_of
from aslflow.methods.fitting.likelihood import Search, log_likelihood, relative
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.fitting.surroundings import local_means
from aslflow.methods.grid import Array

_EM_ROUNDS = 40
# A voxel that every transit time fits this much worse (in log-likelihood) than noise would holds a vessel.
_OUTLIER = 8.0
# The simpler bolus is kept unless another gains this much: χ² of 12, times five for the overlap of local means.
_LEAST_GAIN = 30.0
# The candidates for the dispersion, as shares of the last readout's time: to 0.7 s in a human protocol.
_DISPERSIONS = np.linspace(0, 0.21, 8)
# Less than this is what averaging over tissues and neighbours gives to a sharp bolus, and would move CBF by under 1%.
_LEAST_DISPERSION = 0.045
# Those for the duration start here (s), and there are this many; each search is then refined between the best's peers.
_SHORTEST_BOLUS = 0.3
_DURATIONS = 12
_REFINEMENTS = 11
# Flow, transit time and one property of the bolus leave no residual in fewer timings.
LEAST_TIMINGS = 4


def fit_bolus_duration(curves: Curves, region: Array, neighbors: Neighborhood) -> float:
    """Fit the duration of a pulsed bolus without a cut-off.

    Parameters
    ----------
    curves : Curves
    region : array of bool
        Well-perfused voxels.
    neighbors : Neighborhood

    Returns
    -------
    float
        In s; infinite where the data do not show the bolus's end.
    """
    if curves.distinct_times < LEAST_TIMINGS:
        return np.inf
    sample = local_means(curves, neighbors)[sample_of(curves.ratio, among=region)]
    latest = max(curves.model.times.max(), 2 * _SHORTEST_BOLUS)
    candidates = np.linspace(_SHORTEST_BOLUS, latest, _DURATIONS)
    return _best(lambda duration: replace(sample, model=sample.model.with_bolus(duration)), candidates, np.inf)


def fit_dispersion(curves: Curves, region: Array, neighbors: Neighborhood) -> float:
    """Fit the standard deviation of the arrival time within a voxel.

    Parameters
    ----------
    curves : Curves
    region : array of bool
        Well-perfused voxels.
    neighbors : Neighborhood

    Returns
    -------
    float
        In s; 0 where the data do not call for any.
    """
    sample = local_means(curves, neighbors)[sample_of(curves.ratio, among=region)]
    latest = curves.model.times.max()
    found = _best(lambda spread: replace(sample, dispersion=spread), _DISPERSIONS * latest, 0.0)
    return found if found > _LEAST_DISPERSION * latest else 0.0


def _best(with_value: Callable[[float], Curves], candidates: Array, simplest: float) -> float:
    """The value with the highest marginal likelihood, or the simplest unless that one is clearly better."""
    best = int(np.argmax([_marginal_likelihood(with_value(value)) for value in candidates]))
    finer = np.linspace(candidates[max(best - 1, 0)], candidates[min(best + 1, len(candidates) - 1)], _REFINEMENTS)
    scores = [_marginal_likelihood(with_value(value)) for value in finer]
    best = int(np.argmax(scores))
    if scores[best] - _marginal_likelihood(with_value(simplest)) < _LEAST_GAIN:
        return simplest
    value = finer[best]
    if 0 < best < len(finer) - 1:
        before, at, after = scores[best - 1 : best + 2]
        value += (finer[1] - finer[0]) * (after - before) / (2 * (2 * at - before - after))
    return round(float(value), 3)


def _marginal_likelihood(curves: Curves) -> float:
    """The voxels' log-likelihood under the distribution of states that suits them all best."""
    search = Search(curves)
    batch = search.batch(np.arange(len(curves)))
    fit = log_likelihood(*search.normal_equations(curves, batch), 1e-30)
    noise_alone = 0.5 * curves.power[batch.voxels] - curves.ratio.shape[1] / 2
    outlier = noise_alone - _OUTLIER
    np.maximum(fit, outlier, out=fit)
    peak = fit.max(axis=0)
    likelihood = relative(fit) + np.float32(1e-12)
    density = np.full(len(fit), 1 / len(fit), dtype=np.float32)
    for _ in range(_EM_ROUNDS):
        density = density * (likelihood @ (1 / (density @ likelihood))) / len(curves) + np.float32(1e-12)
    return float(np.sum(np.log(density @ likelihood, dtype=float) + peak))
