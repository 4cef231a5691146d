"""PCASL with several echoes: the label in blood and in tissue, stepped through the delay and then the echo train."""

from collections.abc import Mapping, Sequence

import numpy as np

from aslflow.simulate import physics
from aslflow.simulate.dataset import Dataset
from aslflow.simulate.head import Array, Grid, Head, human, pose
from aslflow.simulate.physics import PARTITION, Blood
from aslflow.simulate.scanner import Protocol, magnitude, mix

_STEP = 0.002
_GRID = Grid((32, 38, 3), (5.5, 5.5, 6.0), (0, 0, 15))
_T2 = {"gray": 0.075, "white": 0.075, "csf": 1.0, "scalp": 0.05}
_T2_BLOOD = 0.165
_TIMINGS = tuple((delay, 1.0) for delay in (0.2, 0.6, 1.0, 1.4, 1.9))
_ECHOES = (0.014, 0.042, 0.07, 0.11, 0.16, 0.22)


def label_at_echoes(
    head: Head, timings: Sequence[tuple[float, float]], echoes: Sequence[float], tex: Array | float, t2: Array
) -> Array:
    """The label's signal, (compartments, timings, echoes), for pairs of delay and duration and rising echoes (s).

    `tex` is the exchange time and `t2` the T2 of each compartment (s).
    """
    supply = Blood()
    flow, att, t1, m0 = (head.each(name)[:, None] for name in ("cbf", "att", "t1", "m0"))
    flow = flow / 6000
    exchange = 1 / np.reshape(tex, (-1, 1))
    delays, durations = np.array(timings).T
    inflow = 2 * supply.efficiency * m0 / PARTITION * flow * np.exp(-att / supply.t1)
    pools = np.zeros((2, len(flow), len(delays)))

    def advance(pools: Array, step: Array | float, losses: tuple[Array | float, Array], source: Array | float) -> Array:
        def slope(blood: Array, tissue: Array) -> Array:
            return np.array([source - blood * (losses[0] + exchange), blood * exchange - tissue * losses[1]])

        return pools + step * slope(*(pools + step / 2 * slope(*pools)))

    count = round(max(delays + durations) / _STEP)
    step = (delays + durations) / count
    for index in range(count):
        arriving = np.clip(
            (np.minimum((index + 1) * step, att + durations) - np.maximum(index * step, att)) / step, 0, 1
        )
        pools = advance(pools, step, (1 / supply.t1, 1 / t1 + flow / PARTITION), inflow * arriving)
    signals = []
    for interval in np.diff([0, *echoes]):
        for _ in range(100):
            pools = advance(pools, interval / 100, (1 / _T2_BLOOD, 1 / t2[:, None]), 0.0)
        signals.append(pools.sum(axis=0))
    return np.stack(signals, axis=2)


def multi_echo(
    dataset: Dataset,
    head: Head | None = None,
    grid: Grid = _GRID,
    tex: Array | float = 0.3,
    timings: Sequence[tuple[float, float]] = _TIMINGS,
    repeats: int = 2,
    noise: float = 0.3,
    t2: Mapping[str, float] = _T2,
    m0_echoes: Sequence[float] = _ECHOES,
) -> None:
    """PCASL at five delays and six spin echoes, with an exchange time of 0.3 s and an M0 scan of the same echoes."""
    head = head or human().having("white", t1=1.3)
    decay_times = np.array([t2[tissue] for tissue in head.each("tissue")])
    label = label_at_echoes(head, timings, _ECHOES, tex, decay_times)

    def static(recovery: float, echoes: Sequence[float]) -> Array:
        recovered = physics.static_tissue(head, 0.0, np.array([[recovery]]))
        return recovered * np.exp(-np.array(echoes) / decay_times[:, None, None])

    def imaged(signals: Array) -> Array:
        return magnitude(mix(head, grid, signals, [pose()]), noise, dataset.generator)

    protocol = Protocol(timings=[timing for timing in list(timings) * repeats for _ in _ECHOES])
    control = np.broadcast_to(static(protocol.repetition_time, _ECHOES), label.shape)
    signals = np.tile(np.stack([control, control - label], axis=2).reshape(len(label), 1, -1), repeats)
    pairs = len(timings) * repeats
    keys = {"EchoTime": list(_ECHOES) * 2 * pairs, "TotalAcquiredPairs": pairs, "M0Type": "Separate"}
    types = (["control"] * len(_ECHOES) + ["label"] * len(_ECHOES)) * pairs
    dataset.series("sub-01", imaged(signals), grid, protocol.sidecar(grid) | keys, types)
    m0_keys = {"RepetitionTimePreparation": 8.0, "EchoTime": list(m0_echoes) if len(m0_echoes) > 1 else m0_echoes[0]}
    dataset.m0_scan("sub-01", imaged(static(8.0, m0_echoes)), grid, m0_keys)
    dataset.truth("sub-01", head, grid)
