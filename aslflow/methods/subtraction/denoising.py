"""Nuisance regression of the signal that follows the head's position, which realignment leaves behind."""

import numpy as np
from scipy import linalg

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, divide

# Motion below this share of a voxel (0.03 mm of 3.5) is mostly a trace of the label itself. It was chosen on a
# simulated drift of 2 mm, where regressing all six parameters multiplied the variance of ΔM by 60.
_REAL_MOTION = 0.03 / 3.5
# The largest variance inflation that nuisance terms may cause in the terms of interest: a choice.
_MAX_INFLATION = 2.0
# A singular value below this counts as 0.
RANK_TOLERANCE = 1e-6


def motion_components(motion: Array, voxel_size: float) -> Array:
    """The principal components of the motion (volumes, 6; mm) that are large enough to be real."""
    left, sizes, _ = np.linalg.svd(motion - motion.mean(axis=0), full_matrices=False)
    return (left * sizes)[:, sizes / np.sqrt(len(motion)) > _REAL_MOTION * voxel_size]


def harmless_nuisance(design: Array, wanted: Array, nuisance: Array) -> Array:
    """Choose, by forward selection, the nuisance regressors that leave the terms of interest estimable.

    Parameters
    ----------
    design : ndarray of shape (volumes, columns)
        The model without them.
    wanted : ndarray of bool, shape (columns,)
        The terms of interest, whose variance may at most double.
    nuisance : ndarray of shape (volumes, n)
        The candidates, the most important first.

    Returns
    -------
    ndarray of shape (volumes, chosen)
        Those chosen, at unit length. They take at most half of the residual degrees of freedom.
    """

    def variance(extra: Array) -> Array:
        full = np.column_stack([design, extra])
        return np.diag(np.linalg.pinv(full.T @ full, hermitian=True))[: design.shape[1]][wanted]

    chosen = nuisance[:, :0]
    limit = _MAX_INFLATION * variance(chosen)
    spare = len(design) - np.linalg.matrix_rank(design)
    for column in nuisance.T:
        trial = np.column_stack([chosen, column / max(np.linalg.norm(column), 1e-12)])
        independent = np.linalg.matrix_rank(np.column_stack([design, trial]), RANK_TOLERANCE) == (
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
    """Regress the motion's principal components out of a series, in one model with the label.

    Parameters
    ----------
    rows : ndarray of shape (voxels, volumes)
        The series.
    acquisition : Acquisition
        What each volume is, and its timing.
    used : ndarray of bool, shape (volumes,)
        The volumes to fit. Only these are changed.
    motion : ndarray of shape (volumes, 6)
        Translations and rotations, all as displacements (mm).
    voxel_size : float
        The typical edge of a voxel (mm).
    protected : ndarray of shape (volumes, n), optional
        Further regressors whose signal must stay, such as a task's.

    Returns
    -------
    cleaned : ndarray of shape (voxels, volumes)
        The series without what follows the motion.
    components : int
        How many components were removed.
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
    in_all_volumes = np.zeros((len(used), nuisance.shape[1]), dtype=rows.dtype)
    in_all_volumes[used] = nuisance
    # Transposed, the product lies in memory volume by volume, as the rows do.
    return rows - (in_all_volumes @ shrunken_fit(data, design, nuisance).T.astype(rows.dtype)).T, nuisance.shape[1]


def shrunken_fit(data: Array, design: Array, nuisance: Array) -> Array:
    """The nuisance coefficients under positive-part Stein shrinkage by 1 − 1/F: 0 where they explain only noise."""
    data = data.astype(float)
    basis = linalg.orth(design)
    partial = nuisance - basis @ (basis.T @ nuisance)
    coefficients = data @ np.linalg.pinv(partial).T
    explained = np.sum((coefficients @ (partial.T @ partial)) * coefficients, axis=1)
    left = np.einsum("vt,vt->v", data, data) - np.sum((data @ basis) ** 2, axis=1) - explained
    freedom = len(design) - basis.shape[1] - nuisance.shape[1]
    by_chance = left * nuisance.shape[1] / freedom
    return coefficients * np.clip(1 - divide(by_chance, explained), 0, 1)[:, None]
