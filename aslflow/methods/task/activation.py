"""Flow and BOLD responses from the unsubtracted series (Mumford 2006), and relative flow (Kim 1995)."""

from typing import NamedTuple

import numpy as np

from aslflow.methods.grid import Array, divide
from aslflow.methods.task.glm import LinearFit, z_scores

# The task-to-rest ratio of the static signal is kept in this range. Both ends are a choice far beyond any true BOLD
# response: they only keep a voxel of noise from dividing by 0.
_BOLD_RATIO_RANGE = (0.5, 2.0)
# Resting ΔM divides only where it is this many standard errors from 0: the usual two-sided 5% level, rounded.
_PERFUSED_ERRORS = 2.0
# The two blocks of a design's columns of interest. Each is a resting level, then a column for each condition.
_FLOW_BLOCK = 0
_BOLD_BLOCK = 1


class Statistic(NamedTuple):
    """An effect, its variance and its z, one value a voxel."""

    effect: Array
    variance: Array
    z: Array


class Responses:
    """Read the responses from a fitted `task_design`.

    Each method takes `weights`, a contrast with one weight for each condition, and gives one value a voxel.

    Parameters
    ----------
    fit : LinearFit
        The coefficients of the design's columns of interest.
    conditions : int
        The number of conditions.

    Attributes
    ----------
    has_bold : bool
        Whether the series has static signal; stored differences have none.
    resting_difference : ndarray of shape (voxels,)
        ΔM at rest, in the series' units.
    """

    def __init__(self, fit: LinearFit, conditions: int):
        self._fit = fit
        self._conditions = conditions
        self.has_bold = fit.coefficients.shape[1] > conditions + 1
        self.resting_difference = fit.coefficients[:, 0]
        self._static = fit.coefficients[:, conditions + 1] if self.has_bold else np.zeros(len(fit.coefficients))

    def bold(self, weights: Array) -> Statistic:
        """The change of the static signal, in per cent."""
        return self._statistic(self._place(weights, _BOLD_BLOCK), divide(100.0, self._static))

    def perfusion(self, weights: Array, unit: Array) -> Statistic:
        """The change of ΔM that BOLD does not account for, over `unit`, the ΔM of one unit of the result."""
        # BOLD scales each condition's ΔM by its own ratio, so the correction comes before the contrast.
        corrected = weights / self._bold_ratios()
        combined = self._place(corrected, _FLOW_BLOCK)
        if self.has_bold:
            share = divide(self.resting_difference, self._static)
            combined = combined - share[:, None] * self._place(corrected, _BOLD_BLOCK)
        return self._statistic(combined, divide(1.0, unit))

    def relative_flow(self, weights: Array) -> Array:
        """The change of flow in per cent of rest; 0 where the resting signal does not stand out from noise."""
        flow = self._columns(_FLOW_BLOCK)
        rest = self.resting_difference[:, None]
        covariance = self._fit.covariance[:, 0]
        # Beale's ratio estimator: a plain one comes out too large on average where its denominator is noisy.
        changes = divide(self._fit.coefficients[:, flow] * rest + covariance[:, flow], rest**2 + covariance[:, :1])
        return 100 * (relative_change(changes, self._bold_ratios()) @ weights) * self.perfused

    @property
    def one_percent(self) -> Array:
        """The `unit` that gives perfusion in per cent of rest."""
        return self.resting_difference * self.perfused / 100

    @property
    def perfused(self) -> Array:
        """Where the resting ΔM is more than twice its standard error, so that it can divide."""
        return np.abs(self.resting_difference) > _PERFUSED_ERRORS * np.sqrt(self._fit.covariance[:, 0, 0])

    def _bold_ratios(self) -> Array:
        """The static signal in each condition over that at rest, (voxels, conditions); 1 where there is none."""
        if not self.has_bold:
            return np.ones((len(self._static), self._conditions))
        changes = divide(self._fit.coefficients[:, self._columns(_BOLD_BLOCK)], self._static[:, None])
        return np.clip(1 + changes, *_BOLD_RATIO_RANGE)

    def _columns(self, block: int) -> slice:
        """Where a block's conditions lie among the coefficients."""
        first = 1 + block * (self._conditions + 1)
        return slice(first, first + self._conditions)

    def _place(self, weights: Array, block: int) -> Array:
        """The conditions' weights, for all voxels or a row for each, as a contrast over all the coefficients."""
        placed = np.zeros((*weights.shape[:-1], self._fit.coefficients.shape[1]))
        placed[..., self._columns(block)] = weights
        return placed

    def _statistic(self, weights: Array, scale: Array) -> Statistic:
        effect, variance = self._fit.contrast(weights)
        z = z_scores(divide(effect, np.sqrt(np.maximum(variance, 0))), self._fit.freedom)
        return Statistic(effect * scale, variance * scale**2, np.where(scale < 0, -z, z))


def relative_change(difference_change: Array | float, bold_ratio: Array | float) -> Array:
    """Correct a fractional change of ΔM for the BOLD effect, which scales ΔM too.

    Parameters
    ----------
    difference_change : ndarray or float
        The change of ΔM as a fraction of rest.
    bold_ratio : ndarray or float
        The static signal in the task over that at rest.

    Returns
    -------
    ndarray
        The change of flow as a fraction of rest.

    References
    ----------
    Kim 1995, Magnetic Resonance in Medicine 34:293-301. Equation 5.

    Examples
    --------
    >>> print(relative_change(0.598, 1.08).round(2))
    0.48
    """
    return np.divide(1 + difference_change, bold_ratio) - 1
