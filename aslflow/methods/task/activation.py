"""Flow and BOLD responses from the unsubtracted series (Mumford 2006), and relative flow (Kim 1995)."""

from typing import NamedTuple

import numpy as np

from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, divide
from aslflow.methods.subtraction.denoising import harmless_nuisance
from aslflow.methods.task.glm import LinearFit, z_scores
from aslflow.methods.task.paradigm import Paradigm, flow_times

_MIN_FREEDOM = 8


class Design(NamedTuple):
    """A design matrix whose first `interest` columns are, in order: resting ΔM, each condition's flow
    response and, where there is static signal, its resting level and each condition's BOLD response."""

    matrix: Array
    names: list[str]
    interest: int


class Statistic(NamedTuple):
    """An effect, its variance and its z, one value a voxel."""

    effect: Array
    variance: Array
    z: Array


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


def task_design(
    acquisition: Acquisition, paradigm: Paradigm, used: Array, motion: Array, gains: Array | None = None
) -> Design:
    """The model of a series; each volume that is not `used` gets a column of its own, which leaves it out.

    `motion` is (volumes, components). With several timings, `gains` (2, timings) gives the size of the
    difference and of the static signal at each, relative to the strongest.
    """
    times, groups = np.array(acquisition.volume_times), acquisition.groups
    gains = np.ones((2, len(acquisition.timings))) if gains is None else gains
    interest, names = task_columns(acquisition, paradigm, gains)
    others = np.eye(gains.shape[1])[groups][:, np.setdiff1d(groups[used], max(groups[used], key=gains[0].__getitem__))]
    latencies = np.empty((len(times), 0))
    if acquisition.has_pairs:
        others = np.hstack([others, others * label_coding(acquisition)[:, None]])
        # BOLD is ten times the label, so the part of it that comes early or late must not be left to pass for flow.
        latencies = (paradigm.regressors(times + 0.5) - paradigm.regressors(times - 0.5)) * gains[1, groups, None]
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
    matrix, names = np.hstack([core.matrix, drift])[used], core.names + ["drift"] * drift.shape[1]
    if np.linalg.matrix_rank(matrix, 1e-6) < len(names) or len(matrix) < len(names) + _MIN_FREEDOM:
        raise InputError(
            f"the design cannot be estimated: {len(matrix)} volumes are too few for the task and its drift",
            "model fewer conditions, or use a longer run",
        )
    for name, columns in nuisance.items():
        chosen = harmless_nuisance(matrix, np.char.startswith(names, "flow"), columns[used])
        matrix, names = np.hstack([matrix, chosen]), names + [name] * chosen.shape[1]
    left_out = int(np.sum(~used))
    whole = np.zeros((len(used), len(names) + left_out))
    whole[used, : len(names)], whole[~used, len(names) :] = matrix, np.eye(left_out)
    return Design(whole, names + ["left out"] * left_out, core.interest)


def _drift(times: Array, cutoff: float) -> Array:
    """A slope and cosines down to the cut-off period (s), from nilearn."""
    from nilearn.glm.first_level import make_first_level_design_matrix

    cosines = make_first_level_design_matrix(times, drift_model="cosine", high_pass=1 / cutoff).to_numpy()
    return np.column_stack([(times - times.mean()) / np.ptp(times), cosines[:, :-1]])


def _check_estimable(matrix: Array, names: list[str]) -> None:
    norms = np.linalg.norm(matrix, axis=0)
    _, sizes, directions = np.linalg.svd(divide(matrix, norms), full_matrices=False)
    if len(sizes) < matrix.shape[1] or sizes[-1] < 0.03 or norms.min() < 1e-3:
        tangled = [name for name, weight in zip(names, directions[-1]) if abs(weight) > 0.2]
        raise InputError(
            f"the design cannot be estimated: the data cannot tell apart {', '.join(tangled)}",
            "give each condition times of its own within the scan, and leave time for rest",
        )


class Responses:
    """The responses in a fitted `task_design`, for any weights of the conditions."""

    def __init__(self, fit: LinearFit, conditions: int):
        self._fit, self._conditions = fit, conditions
        self.has_bold = fit.coefficients.shape[1] > conditions + 1
        self.resting_difference = fit.coefficients[:, 0]
        self._static = fit.coefficients[:, conditions + 1] if self.has_bold else np.zeros(len(fit.coefficients))

    def bold(self, weights: Array) -> Statistic:
        """The change of the static signal, in per cent."""
        return self._statistic(self._place(weights, 1), divide(100.0, self._static))

    def perfusion(self, weights: Array, unit: Array) -> Statistic:
        """The change of ΔM that BOLD does not account for, over `unit`, the ΔM of one unit of the result."""
        combined, ratio = self._place(weights, 0), np.ones(len(unit))
        if self.has_bold:
            share = divide(self.resting_difference, self._static)
            combined = combined - share[:, None] * self._place(weights, 1)
            ratio = np.clip(1 + self.bold(weights).effect / 100, 0.5, 2)
        return self._statistic(combined, divide(1.0, unit * ratio))

    def relative_flow(self, weights: Array) -> Array:
        """The change of flow in per cent of rest; 0 where the resting signal does not stand out from noise."""
        placed, rest, covariance = self._place(weights, 0), self.resting_difference, self._fit.covariance[:, 0]
        # Beale's ratio: a plain one comes out too large on average where its denominator is noisy.
        change = divide(self._fit.coefficients @ placed * rest + covariance @ placed, rest**2 + covariance[:, 0])
        ratio = np.clip(1 + self.bold(weights).effect / 100, 0.5, 2) if self.has_bold else 1.0
        return 100 * relative_change(change, ratio) * self.perfused

    @property
    def one_percent(self) -> Array:
        """The `unit` that gives perfusion in per cent of rest."""
        return self.resting_difference * self.perfused / 100

    @property
    def perfused(self) -> Array:
        """Where the resting ΔM is more than twice its standard error, so that it can divide."""
        return np.abs(self.resting_difference) > 2 * np.sqrt(self._fit.covariance[:, 0, 0])

    def _place(self, weights: Array, block: int) -> Array:
        placed = np.zeros(self._fit.coefficients.shape[1])
        placed[1 + block * (self._conditions + 1) :][: self._conditions] = weights
        return placed

    def _statistic(self, weights: Array, scale: Array) -> Statistic:
        effect, variance = self._fit.contrast(weights)
        z = z_scores(divide(effect, np.sqrt(np.maximum(variance, 0))), self._fit.freedom)
        return Statistic(effect * scale, variance * scale**2, np.where(scale < 0, -z, z))


def relative_change(difference_change: Array | float, bold_ratio: Array | float) -> Array:
    """Kim's fractional change of flow, from that of ΔM and the task-to-rest ratio of the static signal.

    >>> relative_change(0.598, 1.08).round(2)
    np.float64(0.48)
    """
    return np.divide(1 + difference_change, bold_ratio) - 1


def timing_gains(rows: Array, acquisition: Acquisition, used: Array) -> Array:
    """The size of the difference and of the static signal at each timing, relative to the strongest: (2, n)."""
    mean, groups = rows.mean(axis=0, dtype=float), acquisition.groups
    sizes = np.ones((2, len(acquisition.timings)))
    for group in np.unique(groups[used]):
        members = used & (groups == group)
        labels = members & acquisition.is_type("label")
        level = mean[members & ~labels].mean()
        sizes[:, group] = level - (mean[labels].mean() if labels.any() else 0), level
    sizes[:, np.setdiff1d(np.arange(sizes.shape[1]), groups[used])] = 0
    return divide(sizes, np.take_along_axis(sizes, np.abs(sizes).argmax(axis=1)[:, None], axis=1))
