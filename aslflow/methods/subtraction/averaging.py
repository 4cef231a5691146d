"""From a realigned series to its mean differences: outliers out, motion regressed, the task set aside."""

from typing import NamedTuple

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array
from aslflow.methods.subtraction.outliers import find_outliers, without_task
from aslflow.methods.subtraction.schemes import Differences, difference_noise, pair_volumes, subtract
from aslflow.methods.task.paradigm import Paradigm, flow_times, resting_level


class Averages(NamedTuple):
    """ΔM at rest (voxels, timings), the pairs behind each timing, the noise of one pair, and the series."""

    deltam: Array
    repeats: Array
    noise: Array | None
    differences: Differences


def task_regressors(acquisition: Acquisition, paradigm: Paradigm) -> Array:
    """What a task may change in each volume: the responses of flow and of BOLD, (volumes, n)."""
    times = np.array(acquisition.volume_times)
    return np.hstack([paradigm.regressors(flow_times(acquisition)), paradigm.with_undershoot(times)])


def outlying_pairs(rows: Array, acquisition: Acquisition, paradigm: Paradigm | None, tissues: Array | None) -> Array:
    """Which of the pairs of `pair_volumes` to drop."""
    return find_outliers(_pairwise_at_rest(rows, acquisition, paradigm, None), tissues)


def _pairwise_at_rest(
    rows: Array, acquisition: Acquisition, paradigm: Paradigm | None, keep: Array | None
) -> Differences:
    pairwise = subtract(rows, acquisition, keep=keep)
    if paradigm is None:
        return pairwise
    controls, labels = pair_volumes(acquisition)[slice(None) if keep is None else keep].T
    regressors = task_regressors(acquisition, paradigm)
    # BOLD that rises between a pair's two images leaks into their difference.
    return without_task(pairwise, np.hstack([regressors[controls], regressors[controls] - regressors[labels]]))


def average(
    rows: Array, acquisition: Acquisition, method: str, keep: Array, paradigm: Paradigm | None, regressed: int = 0
) -> Averages:
    """Subtract the kept pairs, and average each timing.

    Parameters
    ----------
    rows : array of (voxels, volumes)
    acquisition : Acquisition
    method : {"pairwise", "adjacent", "surround", "sinc"}
    keep : array of bool
        Which of the pairs of `pair_volumes` to use.
    paradigm : Paradigm, optional
        A task, whose response is kept out of the means.
    regressed : int
        How many nuisance terms were regressed out of the rows.

    Returns
    -------
    Averages
    """
    pairwise = _pairwise_at_rest(rows, acquisition, paradigm, keep)
    plain = method == "pairwise" and paradigm is None
    differences = pairwise if plain else subtract(rows, acquisition, method, keep)
    task = np.empty((len(differences.volumes), 0))
    if paradigm:
        # BOLD is many times the label, and what subtraction leaves of it at each onset would bias the mean.
        leak = subtract(paradigm.any_response(np.array(acquisition.volume_times)).T, acquisition, method, keep)
        flow = paradigm.with_undershoot(flow_times(acquisition))[differences.volumes]
        task = np.hstack([flow, leak.values.T]) if acquisition.has_pairs else flow
    means = [
        resting_level(differences.values[:, members], task[members])
        for members in (differences.groups == group for group in range(len(acquisition.timings)))
    ]
    return Averages(np.column_stack(means), np.bincount(pairwise.groups), _noise(pairwise, regressed), differences)


def _noise(pairwise: Differences, regressed: int) -> Array | None:
    """The standard deviation of one difference, as it bears on their mean.

    A regression fits part of the noise, and so leaves residuals that look quieter than the mean really is.
    """
    noise = difference_noise(pairwise)
    freedom = 2 * (len(pairwise.groups) - len(np.unique(pairwise.groups)))
    return None if noise is None else noise * np.sqrt(freedom / max(freedom - regressed, 1))


def static_means(rows: Array, acquisition: Acquisition, used: Array, paradigm: Paradigm | None) -> Array:
    """The control image at rest for each timing: (voxels, timings)."""
    task = paradigm.with_undershoot(np.array(acquisition.volume_times)) if paradigm else np.empty((len(used), 0))
    controls = used & acquisition.is_type("control")
    groups = [controls & (acquisition.groups == group) for group in range(len(acquisition.timings))]
    return np.column_stack([resting_level(rows[:, members], task[members]) for members in groups])
