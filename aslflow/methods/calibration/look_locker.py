"""The static signal under Look-Locker readouts, and M0 and T1 from it."""

from typing import NamedTuple

import numpy as np

from aslflow.methods.grid import Array, divide

_T1_GRID = np.geomspace(0.3, 6, 120)
# Above this share of the signal, a typical voxel's residual says that the curve is not the one that was acquired.
LARGEST_RESIDUAL = 0.03


class Train(NamedTuple):
    """Readouts at `times` (s, rising) from the start of labelling, by `flip_angle` (degrees).

    Unless the slice is `presaturated` then, the train repeats every `repetition_time` (s; 0 if it is long).
    """

    times: Array
    flip_angle: float
    presaturated: bool
    repetition_time: float = 0.0


def static_share(train: Train, t1: Array, slice_delay: Array | float = 0.0) -> Array:
    """The share of M0 that each readout finds. `t1` and `slice_delay` (s) broadcast; readouts add a last axis.

    >>> train = Train(2.0 + 0.3 * np.arange(8), 35, presaturated=True)
    >>> (np.sin(np.radians(35)) * static_share(train, np.array(1.3)))[[0, -1]].round(4).tolist()
    [0.4504, 0.3436]
    """
    kept = np.cos(np.radians(train.flip_angle))

    def through(first: Array) -> list[Array]:
        shares = [first]
        for step in np.diff(train.times):
            shares.append(1 - (1 - kept * shares[-1]) * np.exp(-step / t1))
        return shares

    start = -np.expm1(-(train.times[0] + slice_delay) / t1)
    if not train.presaturated:
        # The last readout of one label is linear in its first, which gives the steady state in closed form.
        left = np.exp(-(train.repetition_time - np.ptp(train.times)) / t1) * (train.repetition_time > 0)
        from_none, from_all = (through(np.full(start.shape, value))[-1] for value in (0.0, 1.0))
        start = (1 - left + left * kept * from_none) / (1 - left * kept * (from_all - from_none))
    return np.stack(through(start), axis=-1)


class TrainFit(NamedTuple):
    """M0 on the readouts' own scale, R1 (1/s), and the residual as a share of the signal; one value a voxel."""

    m0: Array
    rate: Array
    residual: Array


def fit_train(rows: Array, train: Train, slice_delay: Array) -> TrainFit:
    """Fit (voxels, readouts) for M0 and T1, with the flip angle fixed: a grid search, refined by a parabola."""
    t1 = np.empty(len(rows))
    for delay in np.unique(slice_delay):
        voxels, table = slice_delay == delay, static_share(train, _T1_GRID, delay)
        score = rows[voxels].astype(float) @ (table / np.linalg.norm(table, axis=1, keepdims=True)).T
        best = np.clip(score.argmax(axis=1), 1, len(_T1_GRID) - 2)
        left, middle, right = (score[np.arange(len(best)), best + step] for step in (-1, 0, 1))
        vertex = np.clip(divide(right - left, 2 * (2 * middle - left - right)), -1, 1)
        t1[voxels] = _T1_GRID[best] * (_T1_GRID[1] / _T1_GRID[0]) ** vertex
    share = static_share(train, t1, slice_delay)
    m0 = np.sum(rows * share, axis=1) / np.sum(share**2, axis=1)
    return TrainFit(
        m0, 1 / t1, divide(np.linalg.norm(rows - m0[:, None] * share, axis=1), np.linalg.norm(rows, axis=1))
    )


def fit_either_train(rows: Array, train: Train, slice_delay: Array, t1_gray: float) -> tuple[TrainFit, bool]:
    """The fit with or without presaturation, whichever is better; and whether that is with it.

    A late first readout makes the two alike, so a brain's median T1 far from grey matter's (s) also counts against one.
    """
    fits = {
        each: fit_train(rows, train._replace(presaturated=each), slice_delay)
        for each in (train.presaturated, not train.presaturated)
    }

    def cost(presaturated: bool) -> float:
        fit = fits[presaturated]
        return float(np.median(fit.residual) + 1e-3 * np.log(np.median(fit.rate) * t1_gray) ** 2)

    best = min(fits, key=cost)
    return fits[best], best
