"""The shape of the response, from the data, where they show clearly that it is not the standard one.

A long block's plateau comes out a tenth too low under the standard shape if the true response has no
overshoot, and a third too high if it has as much as Glover's.
"""

from dataclasses import replace

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, divide
from aslflow.methods.task.activation import Design, task_columns
from aslflow.methods.task.paradigm import Paradigm, ResponseShape

# A shorter block (s) never shows its plateau, which then cannot be told from the overshoot.
_SHORTEST_BLOCK = 15.0
# The task must explain this share of the strongest voxels' variance, which noise alone never does.
_CLEAR_RESPONSE = 0.8
_BOUNDS = ((1.0, 8.0, 0.2, 0.0), (9.0, 20.0, 2.0, 0.6))


def fit_response_shape(
    rows: Array, used: Array, design: Design, acquisition: Acquisition, paradigm: Paradigm, gains: Array
) -> ResponseShape | None:
    """The shape that fits the strongest voxels of (voxels, volumes); None unless it halves their misfit."""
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
    # Each series is weighed by its misfit, which only after a first fit is its noise.
    for _ in range(3):
        scale = np.linalg.norm(residuals(best), axis=1, keepdims=True) + 1e-12
        best = least_squares(
            lambda p, s=scale: (residuals(p) / s).ravel(), best, bounds=_BOUNDS, x_scale=start, max_nfev=20
        ).x
    before, after = (np.sum(residuals(parameters) ** 2, axis=1) for parameters in (start, best))
    return ResponseShape(*best.round(3).tolist()) if np.any(after < 0.5 * before) else None


def _clear_responses(rows: Array, matrix: Array, names: list[str]) -> Array:
    """The mean series of the voxels with the strongest flow, and the strongest BOLD, where these are clear."""
    found, left = [], np.sum(_unexplained(rows, matrix) ** 2, axis=1)
    for kind in ("flow:", "BOLD"):
        without = matrix[:, ~np.char.startswith(names, kind)]
        shares = 1 - divide(left, np.sum(_unexplained(rows, without) ** 2, axis=1))
        best = np.argsort(np.where(left > 0, shares, 0))[-max(5, len(rows) // 200) :]
        series = rows[best].mean(axis=0, dtype=float)[None]
        share = 1 - divide(np.sum(_unexplained(series, matrix) ** 2), np.sum(_unexplained(series, without) ** 2))
        if share > _CLEAR_RESPONSE and np.median(shares[best]) > 60 / (60 + len(matrix)):
            found.append(series[0])
    return np.array(found)


def _unexplained(rows: Array, matrix: Array) -> Array:
    left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    basis = left[:, sizes > 1e-8 * sizes[0]].astype(rows.dtype)
    return rows - (rows @ basis) @ basis.T
