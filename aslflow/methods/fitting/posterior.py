"""From a posterior over the grid to each voxel's transit and exchange times, and then to its flow."""

from functools import cache
from typing import NamedTuple

import numpy as np

from aslflow.methods.fitting.curves import Curves, row_sums
from aslflow.methods.fitting.likelihood import Search
from aslflow.methods.grid import Array

# A posterior narrower than this (grid steps) falls between the points, and its median would cling to the nearest.
_UNRESOLVED = 0.45
# No standard deviation is given as less than this (grid steps).
_FINEST = 0.25
_CHUNK_SIZE = 2**14


class Estimate(NamedTuple):
    """What the posterior says, with one value a voxel.

    Attributes
    ----------
    att, att_sd : the transit time and its standard deviation (s).
    log_tex, log_tex_sd : likewise, of the logarithm of the exchange time; 0 where the model has none.
    flow, flow_sd : a first estimate of flow, and how much it varies over the posterior of those times.
    """

    att: Array
    att_sd: Array
    log_tex: Array
    log_tex_sd: Array
    flow: Array
    flow_sd: Array


def summarize(posterior: Array, flow: Array, search: Search) -> Estimate:
    """The medians and standard deviations under a posterior.

    Parameters
    ----------
    posterior : array of (states, voxels)
        On any scale in each voxel. It is overwritten.
    flow : array of (states, voxels)
        The best flow in each state.
    search : Search
    """
    grid = posterior.reshape(*search.shape, -1)
    if search.exchange is None:
        att, att_sd, total = _center_and_width(posterior, search.transit)
        log_tex = log_tex_sd = np.zeros_like(att)
    else:
        att, att_sd, total = _center_and_width(grid.sum(axis=1), search.transit)
        log_tex, log_tex_sd, _ = _center_and_width(grid.sum(axis=0), np.log(search.exchange))
    posterior *= flow
    mean = posterior.sum(axis=0) / total
    variance = np.einsum("sv,sv->v", posterior, flow) / total - mean**2
    return Estimate(att, att_sd, log_tex, log_tex_sd, mean, np.sqrt(np.maximum(variance, 0)))


def _center_and_width(density: Array, axis: Array) -> tuple[Array, Array, Array]:
    """The median, standard deviation and total of densities (points, voxels) on an evenly spaced axis.

    The median, because late arrivals all look alike: their long tail would pull a mean late, and flow up with it.
    """
    points = len(axis)
    total, first, second = np.arange(points, dtype=np.float32) ** np.arange(3, dtype=np.float32)[:, None] @ density
    deviation = np.sqrt(np.maximum(second / total - (first / total) ** 2, 0))
    if points == 1:
        return np.full(len(total), axis[0]), 0 * deviation, total
    cumulative = _lower_triangle(points) @ density
    half = total / 2
    cell = (cumulative < half).sum(axis=0, dtype=np.uint16).astype(int)
    places = cell * len(total) + np.arange(len(total))
    median = np.maximum(cell + 0.5 - (cumulative.take(places) - half) / density.take(places), 0)
    narrow = np.flatnonzero((deviation < _UNRESOLVED) & (cell > 0) & (cell < points - 1))
    # Laplace's approximation: the parabola through the logarithm of the peak and the two points beside it.
    before, at, after = np.log(density.take(places[narrow] + len(total) * np.array([[-1], [0], [1]])) + 1e-37)
    curvature = np.maximum(2 * at - before - after, 1)
    median[narrow] = cell[narrow] + np.clip((after - before) / (2 * curvature), -0.5, 0.5)
    deviation[narrow] = np.minimum(curvature**-0.5, _UNRESOLVED)
    step = axis[1] - axis[0]
    return axis[0] + step * median, step * np.maximum(deviation, _FINEST), total


@cache
def _lower_triangle(points: int) -> Array:
    """The matrix of a cumulative sum, which is several times faster than `cumsum` across rows."""
    return np.tri(points, dtype=np.float32)


def solve_flow(curves: Curves, att: Array, tex: Array | None, guess: Array) -> tuple[Array, Array, Array]:
    """Weighted least squares for flow, on the exact model at each voxel's own times and rate.

    Parameters
    ----------
    curves : Curves
    att, tex : array
        The transit and exchange times (s); the second is None where the model has none.
    guess : array
        A first estimate of flow, for the outflow of label.

    Returns
    -------
    cbf, sd : array
        Flow, and the standard deviation that noise gives it at those times.
    unit : array of (voxels, timings)
        The signal of unit flow.
    """
    unit = np.empty_like(curves.ratio)
    step = max(_CHUNK_SIZE // unit.shape[1], 512)
    for start in range(0, len(unit), step):
        rows = slice(start, start + step)
        unit[rows] = curves.unit_signal(curves.tissue[rows], att[rows], None if tex is None else tex[rows], guess[rows])
    weighted = unit * curves.precision
    power = np.maximum(row_sums(weighted, unit), 1e-30)
    return row_sums(weighted, curves.ratio) / power, power**-0.5, unit
