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

_REST = re.compile(r"rest|base|fix|^off$|^control$|^null$", re.IGNORECASE)
# An event without duration is modelled as this long (s), so that its effect has a scale.
IMPULSE = 1.0


class Event(NamedTuple):
    """One trial or block: onset and duration in s from the first volume."""

    onset: float
    duration: float
    condition: str


class ResponseShape(NamedTuple):
    """A difference of two gamma variates: their means (s), their common scale (s), and the second's weight."""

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
    """The events to model; `baseline` names a listed condition that is taken as rest.

    Without a `shape`, the response is nilearn's SPM function.
    """

    events: tuple[Event, ...]
    baseline: str | None = None
    shape: ResponseShape | None = None

    @classmethod
    def for_scan(cls, events: Sequence[Event], times: Array) -> "Paradigm":
        """Check events against the volumes' times (s), and set aside a condition that stands for rest."""
        step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
        end = times[-1] + step
        baseline = _baseline(events, end)
        kept = tuple(e._replace(duration=e.duration or IMPULSE) for e in events if e.condition != baseline)
        last = max(event.onset + event.duration for event in events if event.condition != baseline)
        if last > 20 * end:
            raise InputError(
                f"the events run to {last:g} and the scan lasts {end:g} s: they look like milliseconds",
                "give onset and duration in seconds",
            )
        if last > end + max(step, 1.0):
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
        lags = np.arange(0, 64, 0.02)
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
        return np.hstack([self.regressors(times), self.regressors(times - 7.0) - self.regressors(times)])

    def any_response(self, times: Array) -> Array:
        """Regressors that span the usual responses, whatever their delay and overshoot: (times, n)."""
        return np.hstack([self.regressors(times - delay) for delay in (-2.0, 0.0, 3.0, 8.0)])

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
        return max(128.0, 2.5 * cycle)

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


@cache
def _spm_response() -> Array:
    """At steps of 0.02 s, with a sum of 1."""
    from nilearn.glm.first_level import spm_hrf

    return np.asarray(spm_hrf(1.0, oversampling=50))


def _baseline(events: Sequence[Event], end: float) -> str | None:
    names = list(dict.fromkeys(event.condition for event in sorted(events)))
    filled = Paradigm(tuple(events)).active(np.linspace(0, end, 2000, endpoint=False)).mean()
    restful = [name for name in names if _REST.search(name)]
    if len(names) < 2 or filled < (0.8 if restful else 0.97):
        return None
    return (restful or names)[0]


def flow_times(acquisition: Acquisition) -> Array:
    """When each volume sampled the flow (s): the middle of its bolus, which is before its image (Wong 1997)."""
    delays, durations = np.array(acquisition.delays), np.array(acquisition.durations)
    if acquisition.pulsed:
        lead = delays - (np.minimum(durations, delays) + acquisition.slice_saturation) / 2
    else:
        lead = delays + np.where(np.isfinite(durations), durations, 0) / 2
    return np.array(acquisition.volume_times) - lead


def resting_level(values: Array, regressors: Array) -> Array:
    """Each voxel's level without the task: the intercept of (voxels, times) on the task's regressors."""
    for count in range(regressors.shape[1], 0, -1):
        weights = np.linalg.pinv(np.column_stack([np.ones(len(regressors)), regressors[:, :count]]), rcond=1e-6)[0]
        # With too few values or too little rest, the last regressors go: they would leave mostly noise.
        if len(regressors) > 2 * count and abs(weights.sum() - 1) < 1e-3 and weights @ weights < 9 / len(weights):
            return values @ weights
    return values.mean(axis=1)
