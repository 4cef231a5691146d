"""The magnetisation, integrated in small steps of time. Arrays broadcast, with compartments on the first axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from aslflow.simulate.head import Array, Head

PARTITION = 0.9
_STEP = 0.008


@dataclass(frozen=True)
class Blood:
    """The label: blood's T1 (s), the share that is inverted, and whether it stays in the vessels."""

    t1: float = 1.65
    efficiency: float = 0.85
    stays: bool = False


def _column(head: Head, name: str) -> Array:
    return head.each(name)[:, None, None].astype(float)


def integrate(start: Array | float, slope: Callable[[Array, Array, Array], Array], end: Array) -> Array:
    """Follow dM/dt = slope(M, t, dt) from 0 to each `end` (s), by the midpoint rule."""
    steps = int(np.max(end) / _STEP) + 50
    dt, value = end / steps, start + 0 * end
    for index in range(steps):
        middle = (index + 0.5) * dt
        value = value + dt * slope(value + dt / 2 * slope(value, middle, dt), middle, dt)
    return value


def _within(time: Array, dt: Array, begin: Array | float, end: Array | float) -> Array:
    """The share of a step that lies between two times."""
    return np.clip((np.minimum(time + dt / 2, end) - np.maximum(time - dt / 2, begin)) / np.maximum(dt, 1e-12), 0, 1)


def label_in_tissue(
    head: Head,
    blood: Blood,
    pulsed: bool,
    readout: Array,
    bolus: Array,
    flow_factor: Array,
    saturation: float = 0.0,
) -> Array:
    """The magnetisation that the label takes from each compartment by the readout (s).

    A `saturation` of the slice wipes out all that arrived before it.
    """
    flow, arrival = _column(head, "cbf") / 6000 * flow_factor, _column(head, "att")
    loss = 1 / blood.t1 if blood.stays else 1 / _column(head, "t1") + flow / PARTITION
    supply = flow * 2 * blood.efficiency * _column(head, "m0") / PARTITION

    def slope(label: Array, time: Array, dt: Array) -> Array:
        age = time if pulsed else arrival
        inflow = supply * np.exp(-age / blood.t1) * _within(time, dt, np.maximum(arrival, saturation), arrival + bolus)
        return inflow - label * (loss + (0 if pulsed else _column(head, "rf_rate") * _within(time, dt, 0, bolus)))

    return integrate(0.0, slope, readout)


def label_in_arteries(head: Head, blood: Blood, pulsed: bool, readout: Array, bolus: Array) -> Array:
    """The label in each compartment's arteries, which it reaches in half the tissue's transit time."""
    arrival = _column(head, "att") / 2
    there = (readout > arrival) & (readout < arrival + bolus)
    left = np.exp(-(readout if pulsed else arrival) / blood.t1)
    return _column(head, "blood") * 2 * blood.efficiency * _column(head, "m0") / PARTITION * there * left


def static_tissue(
    head: Head, start: float, time: Array, rf_until: Array | float = 0.0, blood: Blood | None = None
) -> Array:
    """The unlabelled magnetisation at `time` (s) after it was `start` times the relaxed one.

    With `blood`, blood that was prepared alike flows in, as after a non-selective inversion.
    """
    m0, t1, flow = _column(head, "m0"), _column(head, "t1"), _column(head, "cbf") / 6000

    def slope(value: Array, at: Array, dt: Array) -> Array:
        exchange = 0 if blood is None else flow / PARTITION * (m0 * (1 + (start - 1) * np.exp(-at / blood.t1)) - value)
        return (m0 - value) / t1 + exchange - value * _column(head, "rf_rate") * _within(at, dt, 0, rf_until)

    return integrate(start * m0, slope, time)


def response(blocks: Sequence[tuple[float, float]], times: Array, delay: float = 5.0, undershoot: float = 0.0) -> Array:
    """A stimulus (onsets and durations, s) as it comes out of a chain of leaky stages; 1 on a long block."""
    clock = np.arange(min(times.min(), 0) - 0.1, times.max() + 0.1, 0.01)
    drive = sum(((clock >= onset) & (clock < onset + length)).astype(float) for onset, length in blocks) + 0 * clock

    def lagged(values: Array, stages: int, total: float) -> Array:
        keep = total / stages / (total / stages + 0.01)
        for _ in range(stages):
            values = signal.lfilter([1 - keep], [1, -keep], values)
        return values

    fast = lagged(drive, 6, delay)
    return np.interp(times, clock, fast + undershoot * (fast - lagged(fast, 8, 2 * delay)))


def pulse_train(
    head: Head, flip: float, step: float, flow_course: Callable[[Array], Array], count: int, inverted: float
) -> Array:
    """The signal of `count` pulses `step` s apart, from rest: (compartments, pulses).

    `inverted` is the share of arriving blood that is labelled, and `flow_course` the response at given times.
    """
    m0, t1, fine = head.each("m0"), head.each("t1"), max(2, round(step / 0.005))
    course = flow_course((np.arange(count * fine) + 0.5) * step / fine).reshape(count, fine)
    value, signals, dt = m0.astype(float), [], step / fine
    resting, gain, arterial = (
        head.each("cbf") / 6000 / PARTITION,
        head.each("flow_gain"),
        m0 * (1 - 2 * inverted),
    )
    for levels in course:
        signals.append(value * np.sin(np.radians(flip)))
        value = value * np.cos(np.radians(flip))
        for level in levels:
            value = value + dt * ((m0 - value) / t1 + resting * (1 + gain * level) * (arterial - value))
    return np.array(signals).T
