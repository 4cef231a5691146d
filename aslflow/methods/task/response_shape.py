"""The shape of the response, from the data, where they show clearly that it is not the standard one.

A long block's plateau comes out a tenth too low under the standard shape if the true response has no
overshoot, and a third too high if it has as much as Glover's.
"""

from dataclasses import replace

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, divide
from aslflow.methods.task.design import Design, task_columns
from aslflow.methods.task.paradigm import Paradigm, ResponseShape

# These limits are choices, not taken from a paper.
# A shorter block (s) never shows its plateau, which then cannot be told from the overshoot.
_SHORTEST_BLOCK = 15.0
# The task must explain this share of the strongest voxels' variance, which noise alone never does.
_CLEAR_RESPONSE = 0.8
# The strongest voxels are one in this many, and at least a few.
_STRONGEST_ONE_IN = 200
_FEWEST_VOXELS = 5
# Their median F statistic must be about this large: a partial R² of F / (F + volumes).
_LEAST_F = 60
# The fitted shape is used only if it leaves less than this share of the standard shape's squared error.
_BETTER_FIT = 0.5
_LOWEST = ResponseShape(delay=1.0, undershoot_delay=8.0, dispersion=0.2, undershoot=0.0)
_HIGHEST = ResponseShape(delay=9.0, undershoot_delay=20.0, dispersion=2.0, undershoot=0.6)
# The rounds of reweighting, and the evaluations in each.
_ROUNDS = 3
_EVALUATIONS = 20


def fit_response_shape(
    rows: Array, used: Array, design: Design, acquisition: Acquisition, paradigm: Paradigm, gains: Array
) -> ResponseShape | None:
    """Fit a double-gamma response to the mean series of the most active voxels.

    Parameters
    ----------
    rows : ndarray of shape (voxels, volumes)
        The series.
    used : ndarray of bool, shape (volumes,)
        The volumes to fit.
    design : Design
        The design under the standard response.
    acquisition : Acquisition
        What each volume is, and its timing.
    paradigm : Paradigm
        The task's events.
    gains : ndarray of shape (2, timings)
        From `timing_gains`.

    Returns
    -------
    ResponseShape or None
        None where the blocks are short, no response is clear, or the fit does not halve the squared error.
    """
    from scipy.optimize import least_squares

    if np.median([event.duration for event in paradigm.events]) < _SHORTEST_BLOCK:
        return None
    series = _clear_responses(rows[:, used], design.matrix[used], design.names)
    if not series.size:
        return None
    others = design.matrix[used][:, np.isin(design.names, ("timing", "drift", "motion"))]

    def residuals(parameters: Array) -> Array:
        columns = task_columns(acquisition, replace(paradigm, shape=ResponseShape(*parameters)), gains)[0]
        return _unexplained(series, np.hstack([columns[used], others]))

    start = np.array(ResponseShape())
    best = start
    # Iteratively reweighted least squares: only after a first fit is a series' misfit its noise.
    for _ in range(_ROUNDS):
        scale = np.linalg.norm(residuals(best), axis=1, keepdims=True) + 1e-12
        best = least_squares(
            lambda p, s=scale: (residuals(p) / s).ravel(),
            best,
            bounds=(_LOWEST, _HIGHEST),
            x_scale=start,
            max_nfev=_EVALUATIONS,
        ).x
    before, after = (np.sum(residuals(parameters) ** 2, axis=1) for parameters in (start, best))
    return ResponseShape(*best.round(3).tolist()) if np.any(after < _BETTER_FIT * before) else None


def _clear_responses(rows: Array, matrix: Array, names: list[str]) -> Array:
    """The mean series of the voxels with the strongest flow, and the strongest BOLD, where these are clear."""
    found = []
    left = np.sum(_unexplained(rows, matrix) ** 2, axis=1)
    for kind in ("flow:", "BOLD"):
        without = matrix[:, ~np.char.startswith(names, kind)]
        shares = 1 - divide(left, np.sum(_unexplained(rows, without) ** 2, axis=1))
        best = np.argsort(np.where(left > 0, shares, 0))[-max(_FEWEST_VOXELS, len(rows) // _STRONGEST_ONE_IN) :]
        series = rows[best].mean(axis=0, dtype=float)[None]
        share = 1 - divide(np.sum(_unexplained(series, matrix) ** 2), np.sum(_unexplained(series, without) ** 2))
        if share > _CLEAR_RESPONSE and np.median(shares[best]) > _LEAST_F / (_LEAST_F + len(matrix)):
            found.append(series[0])
    return np.array(found)


def _unexplained(rows: Array, matrix: Array) -> Array:
    """The least-squares residuals of each row, under a design of any rank."""
    left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    basis = left[:, sizes > 1e-8 * sizes[0]].astype(rows.dtype)
    return rows - (rows @ basis) @ basis.T
