"""What the subject did and when, and the responses that it should cause."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.expressions import as_label, contrast_weights
from aslflow.methods.grid import Array

# Names of rest. The first three must start a word, also in camel case: "forest" and "suffix" are tasks.
_REST = re.compile(r"(?<![A-Za-z])(?i:rest|base|fix)|(?<=[a-z])(Rest|Base|Fix)|^(?i:off|control|null)$")
# An event without duration is modelled as this long (s), so that its effect has a scale.
IMPULSE = 1.0
# The shortest cut-off period (s) of the drift model: SPM's default.
_USUAL_CUTOFF = 128.0

# The numbers below are choices, not taken from a paper.
# Drift is at least this many times slower than the task's cycle, so that it cannot absorb the task.
_CYCLES_PER_CUTOFF = 2.5
# Events that run to this many times the scan's length are not in seconds.
_MILLISECONDS_FACTOR = 20
# Events may outlast the scan by one volume, or by this long (s).
_END_SLACK = 1.0
# Conditions that fill this share of the scan leave no implicit rest; less is asked where one is named like rest.
_FILLED = 0.97
_FILLED_WITH_NAMED_REST = 0.8
# A block's response is tabulated at this step (s), until it has long levelled off (s).
_RESPONSE_STEP = 0.02
_RESPONSE_LENGTH = 64
# The response delayed by this (s), less the response itself, has about the shape of the undershoot.
_UNDERSHOOT_SHIFT = 7.0
# Copies of the response at these delays (s) together span early, late and overshooting responses.
_SPANNING_SHIFTS = (-2.0, 0.0, 3.0, 8.0)
# Task regressors may raise the variance of the resting level by this factor: three times its standard error.
_MOST_VARIANCE_INFLATION = 9


class Event(NamedTuple):
    """One trial or block: onset and duration in s from the first volume."""

    onset: float
    duration: float
    condition: str


class ResponseShape(NamedTuple):
    """A double-gamma haemodynamic response function. The defaults are SPM's.

    Attributes
    ----------
    delay, undershoot_delay : float
        The means of the two gamma variates (s).
    dispersion : float
        Their common scale (s).
    undershoot : float
        The weight of the second against the first.
    """

    delay: float = 6.0
    undershoot_delay: float = 16.0
    dispersion: float = 1.0
    undershoot: float = 1 / 6

    def rise(self, lags: Array) -> Array:
        """The response to a block that has lasted for `lags` (s); it levels off at 1."""
        main, late = (special.gammainc(mean / self.dispersion, lags / self.dispersion) for mean in self[:2])
        return (main - self.undershoot * late) / (1 - self.undershoot)


@dataclass(frozen=True)
class Paradigm:
    """The events of a task, and the regressors that follow from them.

    Parameters
    ----------
    events : tuple of Event
        The events to model, with times in s from the first volume.
    baseline : str, optional
        A condition of the events file that is taken as rest, and so is not among `events`.
    shape : ResponseShape, optional
        The haemodynamic response function; by default SPM's, from nilearn.

    Examples
    --------
    >>> Paradigm((Event(20.0, 60.0, "tap"),)).regressors(np.array([10.0, 70.0])).round(2).tolist()
    [[0.0], [1.0]]
    """

    events: tuple[Event, ...]
    baseline: str | None = None
    shape: ResponseShape | None = None

    @classmethod
    def for_scan(cls, events: Sequence[Event], times: Array) -> "Paradigm":
        """Check events against a scan, and set aside a condition that stands for rest.

        Parameters
        ----------
        events : sequence of Event
            All the events of the run.
        times : ndarray of shape (volumes,)
            When each volume starts (s).

        Returns
        -------
        Paradigm
            The events to model. Those without a duration last `IMPULSE`.

        Raises
        ------
        InputError
            If the events end after the scan.
        """
        step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
        end = times[-1] + step
        baseline = _baseline(events, end)
        kept = tuple(e._replace(duration=e.duration or IMPULSE) for e in events if e.condition != baseline)
        last = max(event.onset + event.duration for event in events if event.condition != baseline)
        if last > _MILLISECONDS_FACTOR * end:
            raise InputError(
                f"the events run to {last:g} and the scan lasts {end:g} s: they look like milliseconds",
                "give onset and duration in seconds",
            )
        if last > end + max(step, _END_SLACK):
            raise InputError(
                f"the events end at {last:g} s, after the scan, which ends at {end:g} s",
                "check that the events belong to this run, and the sidecar's repetition time",
            )
        return cls(kept, baseline)

    @property
    def conditions(self) -> list[str]:
        """The names of the modelled conditions, sorted."""
        return sorted({event.condition for event in self.events})

    def regressors(self, times: Array) -> Array:
        """The expected response to each condition at `times` (s); a long block levels off at 1."""
        lags = np.arange(0, _RESPONSE_LENGTH, _RESPONSE_STEP)
        if self.shape:
            rise = self.shape.rise(lags)
        else:
            rise = np.cumsum(_spm_response())
            lags = lags[: len(rise)]
        columns = np.zeros((len(times), len(self.conditions)))
        index = {condition: i for i, condition in enumerate(self.conditions)}
        for onset, duration, condition in self.events:
            begun, ended = (np.interp(times - edge, lags, rise, left=0) for edge in (onset, onset + duration))
            columns[:, index[condition]] += begun - ended
        return columns

    def with_undershoot(self, times: Array) -> Array:
        """`regressors`, and for each a term that takes up more or less undershoot without moving the plateau."""
        return np.hstack([self.regressors(times), self.regressors(times - _UNDERSHOOT_SHIFT) - self.regressors(times)])

    def any_response(self, times: Array) -> Array:
        """Regressors that span the usual responses, whatever their delay and overshoot: (times, n)."""
        return np.hstack([self.regressors(times - delay) for delay in _SPANNING_SHIFTS])

    def active(self, times: Array, lag: float = 0.0, recovery: float = 0.0) -> Array:
        """Which times lie in an event that is delayed by `lag` and drawn out by `recovery` (s)."""
        within = np.zeros(len(times), dtype=bool)
        for onset, duration, _ in self.events:
            within |= (times >= onset + lag) & (times < onset + duration + lag + recovery)
        return within

    def only(self, condition: str) -> "Paradigm":
        """The events of one condition."""
        return replace(self, events=tuple(event for event in self.events if event.condition == condition))

    def gap_after(self, some: "Paradigm") -> float:
        """The shortest time (s) from the onset of one of these events to that of any later event."""
        gaps = [other.onset - event.onset for event in some.events for other in self.events]
        return min((gap for gap in gaps if gap > 0), default=np.inf)

    def shortest_cutoff(self) -> float:
        """The shortest period (s) that drift may have without taking in the task."""
        gaps = [np.diff(sorted(e.onset for e in self.only(name).events)) for name in self.conditions]
        cycle = max([gap.max(initial=0) for gap in gaps] + [2 * event.duration for event in self.events])
        return max(_USUAL_CUTOFF, _CYCLES_PER_CUTOFF * cycle)

    def default_contrasts(self) -> dict[str, Array]:
        """Each condition against rest, by its label."""
        labels = [as_label(condition) for condition in self.conditions]
        if len(set(labels) - {""}) < len(labels):
            raise InputError(
                f"the conditions {', '.join(self.conditions)} do not all differ in letters and digits",
                "rename them in trial_type",
            )
        return dict(zip(labels, np.eye(len(labels))))

    def weights(self, expression: str) -> Array:
        """A contrast's weight for each condition."""
        rest = [self.baseline] if self.baseline else []
        terms = dict(zip(self.conditions + rest, np.eye(len(self.conditions) + 1)[:, :-1]))
        aliases = {alias: w for name, w in terms.items() for alias in (as_label(name), name.replace(" ", "_"))}
        return contrast_weights(expression, {k: v for k, v in (aliases | terms).items() if k}, list(terms))

    def compared(self, weights: Array) -> dict[str, float]:
        """A contrast's weights by condition, with the weight that they leave to a baseline that is a task too."""
        named = dict(zip(self.conditions, weights.tolist()))
        if self.baseline and not _REST.search(self.baseline):
            named[self.baseline] = 0.0 - float(weights.sum())
        return named


@cache
def _spm_response() -> Array:
    """SPM's canonical haemodynamic response function, at steps of `_RESPONSE_STEP` and with a sum of 1."""
    from nilearn.glm.first_level import spm_hrf

    return np.asarray(spm_hrf(1.0, oversampling=round(1 / _RESPONSE_STEP)))


def _baseline(events: Sequence[Event], end: float) -> str | None:
    """The condition that stands for rest, if the events leave none in a scan that ends at `end` (s)."""
    names = list(dict.fromkeys(event.condition for event in sorted(events)))
    filled = Paradigm(tuple(events)).active(np.linspace(0, end, 2000, endpoint=False)).mean()
    restful = [name for name in names if _REST.search(name)]
    if len(names) < 2 or filled < (_FILLED_WITH_NAMED_REST if restful else _FILLED):
        return None
    return (restful or names)[0]


def flow_times(acquisition: Acquisition) -> Array:
    """Give the time at which each volume sampled the flow: the middle of its bolus, which is before its image.

    Parameters
    ----------
    acquisition : Acquisition
        What each volume is, and its timing.

    Returns
    -------
    ndarray of shape (volumes,)
        The volumes' times (s), less TI − TI1/2 in PASL, and less PLD + τ/2 in continuous labelling.

    References
    ----------
    Wong et al. 1997, NMR in Biomedicine 10:237-249.
    """
    delays = np.array(acquisition.delays)
    durations = np.array(acquisition.durations)
    if acquisition.pulsed:
        lead = delays - (np.minimum(durations, delays) + acquisition.slice_saturation) / 2
    else:
        lead = delays + np.where(np.isfinite(durations), durations, 0) / 2
    return np.array(acquisition.volume_times) - lead


def resting_level(values: Array, regressors: Array) -> Array:
    """Estimate each voxel's level without the task, as the intercept of a regression.

    Parameters
    ----------
    values : ndarray of shape (voxels, times)
        The signal.
    regressors : ndarray of shape (times, n)
        The task's regressors, the most important first.

    Returns
    -------
    ndarray of shape (voxels,)
        The intercept; the plain mean where not even the first regressor can be estimated.
    """
    for count in range(regressors.shape[1], 0, -1):
        weights = np.linalg.pinv(np.column_stack([np.ones(len(regressors)), regressors[:, :count]]), rcond=1e-6)[0]
        # With too few values or too little rest, the last regressors go: they would leave mostly noise.
        estimable = len(regressors) > 2 * count and abs(weights.sum() - 1) < 1e-3
        if estimable and weights @ weights < _MOST_VARIANCE_INFLATION / len(weights):
            return values @ weights
    return values.mean(axis=1)
