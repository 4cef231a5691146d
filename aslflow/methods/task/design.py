"""The design matrix of an unsubtracted series, with terms for flow and for BOLD (Mumford 2006)."""

from typing import NamedTuple

import numpy as np

from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, divide
from aslflow.methods.subtraction.denoising import RANK_TOLERANCE, harmless_nuisance
from aslflow.methods.task.paradigm import Paradigm, flow_times

# These limits are choices, not taken from a paper.
# With fewer residual degrees of freedom, little is left from which to estimate the noise.
_MIN_FREEDOM = 8
# With columns of unit length, a singular value of 0.03 multiplies some contrast's standard error by over 30.
_LEAST_SINGULAR_VALUE = 0.03
# A column this short belongs to a condition that does not occur within the scan.
_EMPTY_COLUMN = 1e-3
# The message names the columns that weigh this much in the collinear combination.
_NAMED_WEIGHT = 0.2
# The temporal derivative is a central difference over this time (s).
_DERIVATIVE_STEP = 1.0


class Design(NamedTuple):
    """The design matrix of an unsubtracted series.

    Attributes
    ----------
    matrix : ndarray of shape (volumes, columns)
        The regressors.
    names : list of str
        The name of each column.
    interest : int
        How many leading columns are of interest. They are resting ΔM and each condition's flow response; then, where
        there is static signal, its resting level and each condition's BOLD response.
    """

    matrix: Array
    names: list[str]
    interest: int


def bold_source(acquisition: Acquisition) -> str:
    """Which images flow leaves alone: "control", "label" or the "mean" of both."""
    if acquisition.pulsed and acquisition.presaturated:
        return "mean"
    return "label" if acquisition.fair else "control"


def label_coding(acquisition: Acquisition) -> Array:
    """How much of ΔM each volume holds beyond the image that shows BOLD alone."""
    if not acquisition.has_pairs:
        return np.ones(len(acquisition.volume_types))
    offset = {"control": 1.0, "label": 0.0, "mean": 0.5}[bold_source(acquisition)]
    return acquisition.is_type("control") - offset


def timing_gains(rows: Array, acquisition: Acquisition, used: Array) -> Array:
    """Measure how strong the signal is at each timing.

    Parameters
    ----------
    rows : ndarray of shape (voxels, volumes)
        The series.
    acquisition : Acquisition
        What each volume is, and its timing.
    used : ndarray of bool, shape (volumes,)
        The volumes to fit.

    Returns
    -------
    ndarray of shape (2, timings)
        The mean difference and the mean static signal, each relative to its strongest timing; 0 for a timing that is
        not used.
    """
    mean = rows.mean(axis=0, dtype=float)
    groups = acquisition.groups
    sizes = np.ones((2, len(acquisition.timings)))
    for group in np.unique(groups[used]):
        members = used & (groups == group)
        labels = members & acquisition.is_type("label")
        level = mean[members & ~labels].mean()
        sizes[0, group] = level - (mean[labels].mean() if labels.any() else 0)
        sizes[1, group] = level
    sizes[:, np.setdiff1d(np.arange(sizes.shape[1]), groups[used])] = 0
    return divide(sizes, np.take_along_axis(sizes, np.abs(sizes).argmax(axis=1)[:, None], axis=1))


def task_design(
    acquisition: Acquisition, paradigm: Paradigm, used: Array, motion: Array, gains: Array | None = None
) -> Design:
    """Build the general linear model of an unsubtracted ASL series.

    Parameters
    ----------
    acquisition : Acquisition
        What each volume is, and its timing.
    paradigm : Paradigm
        The task's events.
    used : ndarray of bool, shape (volumes,)
        The volumes to fit. Each other volume gets a spike regressor, which leaves it out and keeps the time axis whole.
    motion : ndarray of shape (volumes, components)
        Motion regressors. Those that would harm the flow terms are left out.
    gains : ndarray of shape (2, timings), optional
        From `timing_gains`; by default all timings are equally strong.

    Returns
    -------
    Design
        The columns of interest, then those of timing, drift, BOLD latency, motion and left-out volumes.

    Raises
    ------
    InputError
        If the conditions cannot be told from each other or from rest, or the run is too short.

    References
    ----------
    Mumford et al. 2006, NeuroImage 33:103-114.
    """
    times = np.array(acquisition.volume_times)
    groups = acquisition.groups
    gains = np.ones((2, len(acquisition.timings))) if gains is None else gains
    interest, names = task_columns(acquisition, paradigm, gains)
    # The resting columns describe the strongest timing; every other timing gets levels of its own.
    strongest = max(groups[used], key=lambda group: gains[0, group])
    others = np.eye(gains.shape[1])[groups][:, np.setdiff1d(groups[used], strongest)]
    latencies = np.empty((len(times), 0))
    if acquisition.has_pairs:
        others = np.hstack([others, others * label_coding(acquisition)[:, None]])
        # BOLD is ten times the label, so its temporal derivative takes up a latency that would pass for flow.
        early, late = (paradigm.regressors(times + side * _DERIVATIVE_STEP / 2) for side in (1, -1))
        latencies = (early - late) * gains[1, groups, None]
    core = Design(np.hstack([interest, others]), names + ["timing"] * others.shape[1], len(names))
    _check_estimable(core.matrix[used], names)
    nuisance = {"BOLD latency": latencies, "motion": motion}
    return _with_nuisance(core, _drift(times, paradigm.shortest_cutoff()), nuisance, used)


def task_columns(acquisition: Acquisition, paradigm: Paradigm, gains: Array) -> tuple[Array, list[str]]:
    """A design's columns of interest, and their names."""
    flow_gain, static_gain = gains[:, acquisition.groups, None]
    rest = np.ones((len(flow_gain), 1))
    columns = (
        np.hstack([rest, paradigm.regressors(flow_times(acquisition))]) * label_coding(acquisition)[:, None] * flow_gain
    )
    names = ["flow at rest", *(f"flow: {name}" for name in paradigm.conditions)]
    if not acquisition.has_pairs:
        return columns, names
    static = np.hstack([rest, paradigm.regressors(np.array(acquisition.volume_times))]) * static_gain
    return np.hstack([columns, static]), [
        *names,
        "static",
        *(f"BOLD: {name}" for name in paradigm.conditions),
    ]


def _with_nuisance(core: Design, drift: Array, nuisance: dict[str, Array], used: Array) -> Design:
    """The design with its drift, those nuisance columns that do not harm the flow terms, and spike regressors."""
    matrix = np.hstack([core.matrix, drift])[used]
    names = core.names + ["drift"] * drift.shape[1]
    if np.linalg.matrix_rank(matrix, RANK_TOLERANCE) < len(names) or len(matrix) < len(names) + _MIN_FREEDOM:
        raise InputError(
            f"the design cannot be estimated: {len(matrix)} volumes are too few for the task and its drift",
            "model fewer conditions, or use a longer run",
        )
    for name, columns in nuisance.items():
        chosen = harmless_nuisance(matrix, np.char.startswith(names, "flow"), columns[used])
        matrix = np.hstack([matrix, chosen])
        names += [name] * chosen.shape[1]
    left_out = int(np.sum(~used))
    whole = np.zeros((len(used), len(names) + left_out))
    whole[used, : len(names)] = matrix
    whole[~used, len(names) :] = np.eye(left_out)
    return Design(whole, names + ["left out"] * left_out, core.interest)


def _drift(times: Array, cutoff: float) -> Array:
    """A slope and cosines down to the cut-off period (s), from nilearn."""
    from nilearn.glm.first_level import make_first_level_design_matrix

    cosines = make_first_level_design_matrix(times, drift_model="cosine", high_pass=1 / cutoff).to_numpy()
    return np.column_stack([(times - times.mean()) / np.ptp(times), cosines[:, :-1]])


def _check_estimable(matrix: Array, names: list[str]) -> None:
    """Refuse a design whose columns are nearly collinear, and name those that are."""
    norms = np.linalg.norm(matrix, axis=0)
    _, sizes, directions = np.linalg.svd(divide(matrix, norms), full_matrices=False)
    if len(sizes) < matrix.shape[1] or sizes[-1] < _LEAST_SINGULAR_VALUE or norms.min() < _EMPTY_COLUMN:
        tangled = [name for name, weight in zip(names, directions[-1]) if abs(weight) > _NAMED_WEIGHT]
        raise InputError(
            f"the design cannot be estimated: the data cannot tell apart {', '.join(tangled)}",
            "give each condition times of its own within the scan, and leave time for rest",
        )
