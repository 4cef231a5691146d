"""What realignment leaves behind: outlying pairs, and signal that follows the head's position."""

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, divide
from aslflow.methods.subtraction.schemes import Differences, group_means

# Motion below this share of a voxel (0.03 mm of 3.5) is mostly a trace of the label itself.
_REAL_MOTION = 0.03 / 3.5
_MAX_INFLATION = 2.0
_MAX_VOXELS = 8000


def find_outliers(pairwise: Differences, tissues: Array | None = None) -> Array:
    """Which pairs stand far from the median of their own timing. At least half of each timing stays.

    With `tissues` (a class for each voxel, 0 for none) the structural step of SCORE (Dolui 2017) follows.
    """
    stride = max(1, len(pairwise.values) // _MAX_VOXELS)
    outliers = np.zeros(len(pairwise.groups), dtype=bool)
    for group in np.unique(pairwise.groups):
        members = np.flatnonzero(pairwise.groups == group)
        if len(members) < 3:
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
    count = values.shape[1]
    center = np.median(values, axis=1, keepdims=True)
    distance = np.sqrt(np.mean((values - center) ** 2, axis=0))
    typical = np.median(distance)
    spread = 1.4826 * np.median(np.abs(distance - typical))
    # A pair helps the mean until its noise is about √2 times the others'; few pairs give a poor yardstick.
    limit = max(typical + 3 * spread, (1.4 + 2 / count) * typical, 0.1 * np.sqrt(np.mean(center**2)))
    return distance > limit


def _score(values: Array, tissues: Array, outliers: Array) -> Array:
    """Drop the pair most like the mean for as long as that makes each tissue clearly more uniform."""
    classes = [values[tissues == t] for t in np.unique(tissues[tissues > 0])]
    if not classes:
        return outliers
    centered = np.vstack([members - members.mean(axis=0) for members in classes])
    scatter, kept = centered.T @ centered, ~outliers
    while kept.sum() > max(3, (len(kept) + 1) // 2):
        trial = kept.copy()
        trial[np.argmax(np.where(kept, scatter @ kept, -np.inf))] = False
        if trial @ scatter @ trial / trial.sum() ** 2 > 0.97 * (kept @ scatter @ kept) / kept.sum() ** 2:
            break
        kept = trial
    return ~kept


def motion_components(motion: Array, voxel_size: float) -> Array:
    """The principal components of the motion (volumes, 6; mm) that are large enough to be real."""
    left, sizes, _ = np.linalg.svd(motion - motion.mean(axis=0), full_matrices=False)
    return (left * sizes)[:, sizes / np.sqrt(len(motion)) > _REAL_MOTION * voxel_size]


def harmless_nuisance(design: Array, wanted: Array, nuisance: Array) -> Array:
    """The nuisance columns, in order, that do not more than double the variance of the `wanted` terms."""

    def variance(extra: Array) -> Array:
        full = np.column_stack([design, extra])
        return np.diag(np.linalg.pinv(full.T @ full, hermitian=True))[: design.shape[1]][wanted]

    chosen = nuisance[:, :0]
    limit, spare = _MAX_INFLATION * variance(chosen), len(design) - np.linalg.matrix_rank(design)
    for column in nuisance.T:
        trial = np.column_stack([chosen, column / max(np.linalg.norm(column), 1e-12)])
        independent = np.linalg.matrix_rank(np.column_stack([design, trial]), 1e-6) == (
            np.linalg.matrix_rank(design) + trial.shape[1]
        )
        if independent and 2 * trial.shape[1] <= spare and (variance(trial) <= limit).all():
            chosen = trial
    return chosen


def regress_motion(
    rows: Array,
    acquisition: Acquisition,
    used: Array,
    motion: Array,
    voxel_size: float,
    protected: Array | None = None,
) -> tuple[Array, int]:
    """Take out of (voxels, volumes) what follows the motion, fitted together with the label.

    Only the `used` volumes are fitted and changed. `protected` holds further regressors, (volumes, n), whose
    signal must stay. Returns the cleaned rows and the number of motion components.
    """
    components = motion_components(motion[used], voxel_size)
    if not components.size:
        return rows, 0
    members = np.eye(len(acquisition.timings))[acquisition.groups[used]]
    label = np.where(acquisition.is_type("label")[used], -0.5, 0.5)[:, None]
    extra = np.empty((len(label), 0)) if protected is None else protected[used]
    design = np.hstack([members * label, members, extra, extra * label])
    data = rows[:, used]
    # Motion shows in proportion to the static signal, which suppression makes differ between delays.
    brightness = members @ (np.abs(data).mean(axis=0) @ members / members.sum(axis=0))
    wanted = np.arange(design.shape[1]) < members.shape[1]
    nuisance = harmless_nuisance(design, wanted, components * brightness[:, None])
    if not nuisance.size:
        return rows, 0
    cleaned = rows.copy()
    cleaned[:, used] -= _shrunken_fit(data, design, nuisance) @ nuisance.T
    return cleaned, nuisance.shape[1]


def _shrunken_fit(data: Array, design: Array, nuisance: Array) -> Array:
    """The nuisance coefficients, shrunk to 0 in voxels where they explain no more than noise would."""
    inverse = np.linalg.pinv(design)
    residual, partial = data - (data @ inverse.T) @ design.T, nuisance - design @ (inverse @ nuisance)
    coefficients = residual @ np.linalg.pinv(partial).T
    explained = np.sum((coefficients @ partial.T) ** 2, axis=1)
    freedom = len(design) - np.linalg.matrix_rank(design) - nuisance.shape[1]
    by_chance = (np.sum(residual**2, axis=1) - explained) * nuisance.shape[1] / freedom
    return coefficients * np.clip(1 - divide(by_chance, explained), 0, 1)[:, None]
