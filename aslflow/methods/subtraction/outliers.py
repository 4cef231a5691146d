"""Outlying pairs, by a robust distance from the median and by SCORE (Dolui 2017)."""

import numpy as np

from aslflow.methods.grid import Array
from aslflow.methods.subtraction.schemes import Differences, group_means

# The standard deviation of a normal distribution over its median absolute deviation.
_SD_PER_MAD = 1.4826
# Among many pairs, one more lowers the variance of the mean until its noise is √2 times the others'.
_HARMFUL_NOISE = 1.4

# The numbers below are choices, not taken from a paper.
# Few pairs give a poor estimate of the typical noise, so that factor grows by this over their number.
_FEW_PAIRS_MARGIN = 2
# An outlier is also this many robust standard deviations out, and off by this share of the difference itself.
_OUTLIER_SDS = 3
_LEAST_SHARE_OF_SIGNAL = 0.1
# Of two pairs, neither can be called the outlier.
_FEWEST_PAIRS = 3
# SCORE goes on only while each step brings the variance down to this share, so that chance drops nothing.
_SCORE_IMPROVEMENT = 0.97
# About this many voxels are enough to judge a pair.
_MAX_VOXELS = 8000


def find_outliers(pairwise: Differences, tissues: Array | None = None) -> Array:
    """Find the pairs that are far from the median of their own timing. At least half of each timing stays.

    Parameters
    ----------
    pairwise : Differences
        The pairwise differences.
    tissues : ndarray of int, shape (voxels,), optional
        Each voxel's tissue class, 0 for none. With it, the structural step of SCORE follows.

    Returns
    -------
    ndarray of bool, shape (pairs,)
        The pairs to drop.

    References
    ----------
    Dolui et al. 2017, Journal of Magnetic Resonance Imaging 45:1786-1797.
    """
    stride = max(1, len(pairwise.values) // _MAX_VOXELS)
    outliers = np.zeros(len(pairwise.groups), dtype=bool)
    for group in np.unique(pairwise.groups):
        members = np.flatnonzero(pairwise.groups == group)
        if len(members) < _FEWEST_PAIRS:
            continue
        values = pairwise.values[::stride, members].astype(float)
        far = _far_from_median(values)
        outliers[members] = far if tissues is None else _score(values, tissues[::stride], far)
    return outliers


def without_task(pairwise: Differences, regressors: Array) -> Differences:
    """The differences less what regressors (differences, n) explain, so that activation is no outlier."""
    centered = regressors - group_means(regressors.T, pairwise.groups).T[pairwise.groups]
    explained = (pairwise.values @ np.linalg.pinv(centered, rcond=1e-3).T) @ centered.T
    return pairwise._replace(values=pairwise.values - explained)


def _far_from_median(values: Array) -> Array:
    """Which columns have an outlying root-mean-square distance from the voxelwise median."""
    count = values.shape[1]
    center = np.median(values, axis=1, keepdims=True)
    distance = np.sqrt(np.mean((values - center) ** 2, axis=0))
    typical = np.median(distance)
    spread = _SD_PER_MAD * np.median(np.abs(distance - typical))
    unusual = typical + _OUTLIER_SDS * spread
    harmful = (_HARMFUL_NOISE + _FEW_PAIRS_MARGIN / count) * typical
    noticeable = _LEAST_SHARE_OF_SIGNAL * np.sqrt(np.mean(center**2))
    return distance > max(unusual, harmful, noticeable)


def _score(values: Array, tissues: Array, outliers: Array) -> Array:
    """SCORE: drop the pair that covaries most with the mean, while that lowers the variance within tissues."""
    classes = [values[tissues == t] for t in np.unique(tissues[tissues > 0])]
    if not classes:
        return outliers
    centered = np.vstack([members - members.mean(axis=0) for members in classes])
    scatter = centered.T @ centered
    kept = ~outliers
    while kept.sum() > max(_FEWEST_PAIRS, (len(kept) + 1) // 2):
        trial = kept.copy()
        trial[np.argmax(np.where(kept, scatter @ kept, -np.inf))] = False
        if trial @ scatter @ trial / trial.sum() ** 2 > _SCORE_IMPROVEMENT * (kept @ scatter @ kept) / kept.sum() ** 2:
            break
        kept = trial
    return ~kept
