"""Look-Locker, time-encoded and split protocols, and a task with two echoes, each stepped through time."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from aslflow.simulate import physics
from aslflow.simulate.dataset import Dataset
from aslflow.simulate.head import Array, Grid, Head, human, pose
from aslflow.simulate.physics import PARTITION, Blood
from aslflow.simulate.scanner import Protocol, magnitude, mix

_STEP = 0.002
_GRID = Grid((32, 38, 6), (5.5, 5.5, 6.0), (0, 0, 15))
_STILL = (np.eye(4),)
_KEYS = {"MagneticFieldStrength": 3, "EchoTime": 0.012, "M0Type": "Separate", "MRAcquisitionType": "3D"}


def _head() -> Head:
    return human().having("white", t1=1.3)


def read_out(
    head: Head,
    blood: Blood,
    labeled: Callable[[Array], Array],
    readouts: Sequence[float] | Array,
    flip: float,
    start: float,
) -> Array:
    """Step the tissue's magnetisation from `start` times its relaxed value through a train of readouts.

    `labeled` gives the inverted share of the blood that arrives at a time, for each compartment. Returns the
    signal at each readout (s) by `flip` degrees: (compartments, readouts).
    """
    m0, t1, exchange = head.each("m0"), head.each("t1"), head.each("cbf") / 6000 / PARTITION
    static, label, now, signals = start * m0, np.zeros(len(m0)), 0.0, []
    for readout in readouts:
        count = int(np.ceil((readout - now) / _STEP))
        step = (readout - now) / count
        for time in now + step * (np.arange(count) + 0.5):
            arriving = 2 * blood.efficiency * m0 * labeled(np.full(len(m0), time))
            label = label * np.exp(-step * (1 / t1 + exchange)) + step * exchange * arriving * np.exp(-step / 2 / t1)
            static = m0 + (static - m0) * np.exp(-step / t1)
        signals.append((static - label) * np.sin(np.radians(flip)))
        static, label, now = static * np.cos(np.radians(flip)), label * np.cos(np.radians(flip)), readout
    return np.array(signals).T


def continuous_label(head: Head, blood: Blood, blocks: Sequence[tuple[float, float]]) -> Callable[[Array], Array]:
    """Blood that was labelled between the starts and ends of `blocks` (s), and has relaxed on its way."""
    att = head.each("att")
    return lambda time: (
        sum((start <= time - att) & (time - att < end) for start, end in blocks) * np.exp(-att / blood.t1)
    )


def pulsed_label(head: Head, blood: Blood, bolus: float) -> Callable[[Array], Array]:
    """Blood that was labelled at 0, in a slab that empties in `bolus` s."""
    att = head.each("att")
    return lambda time: ((att <= time) & (time < att + bolus)) * np.exp(-time / blood.t1)


def _write(
    dataset: Dataset,
    head: Head,
    grid: Grid,
    signals: Array,
    types: Sequence[str],
    keys: dict[str, object],
    noise: float,
    poses: Sequence[Array] = _STILL,
) -> None:
    """A run of `signals` (compartments, volumes), with any M0 scan at its flip angle, and its truth."""
    images = magnitude(mix(head, grid, signals[:, None], poses), noise, dataset.generator)
    sidecar = {key: value for key, value in (_KEYS | keys).items() if value is not None}
    dataset.series("sub-01", images, grid, sidecar, types)
    if sidecar["M0Type"] == "Separate":
        flip = float(str(keys.get("FlipAngle", 90)))
        relaxed = physics.static_tissue(head, 0.0, np.array([[8.0]])) * np.sin(np.radians(flip))
        m0 = magnitude(mix(head, grid, relaxed, poses[:1]), noise, dataset.generator)
        dataset.m0_scan("sub-01", m0, grid, {"RepetitionTimePreparation": 8.0, "FlipAngle": flip})
    dataset.truth("sub-01", head, grid, poses[0])


def look_locker(
    dataset: Dataset,
    head: Head | None = None,
    grid: Grid = _GRID,
    pulsed: bool = False,
    repeats: int = 2,
    noise: float = 0.3,
    **keys: object,
) -> None:
    """PCASL with eight Look-Locker readouts of 35° after each label, and presaturated slices."""
    head, blood = head or _head(), Blood(efficiency=0.98 if pulsed else 0.85)
    delays = 0.4 + 0.3 * np.arange(8) if pulsed else 0.2 + 0.3 * np.arange(8)
    labeled = pulsed_label(head, blood, 0.9) if pulsed else continuous_label(head, blood, [(0, 1.8)])
    control, label = (
        read_out(head, blood, arriving, delays + 1.8 * (not pulsed), 35, start=0.0)
        for arriving in (lambda time: 0 * time, labeled)
    )
    own: dict[str, object] = {
        "ArterialSpinLabelingType": "PASL" if pulsed else "PCASL",
        "LabelingDuration": None if pulsed else 1.8,
        "BolusCutOffFlag": False if pulsed else None,
        "PostLabelingDelay": np.tile(delays, 2 * repeats).round(3).tolist(),
        "BackgroundSuppression": False,
        "LookLocker": True,
        "FlipAngle": 35,
        "RepetitionTimePreparation": 4.5,
        "TotalAcquiredPairs": 8 * repeats,
    }
    types = (["control"] * 8 + ["label"] * 8) * repeats
    _write(dataset, head, grid, np.hstack([control, label] * repeats), types, own | keys, noise)


def walsh_matrix(size: int) -> Array:
    """Rows of +1 and −1 by their number of sign changes, for a power of two."""
    matrix = np.ones((1, 1), dtype=int)
    while len(matrix) < size:
        matrix = np.array([np.r_[row, sign * row] for row in matrix for sign in (1, -1)])
    return matrix[np.argsort(np.abs(np.diff(matrix)).sum(axis=1))]


def time_encoded(
    dataset: Dataset,
    head: Head | None = None,
    grid: Grid = _GRID,
    matrix: Array | None = None,
    cycles: int = 3,
    noise: float = 0.3,
    poses: Sequence[Array] = _STILL,
    static_share: float = 0.1,
    **keys: object,
) -> None:
    """Time-encoded PCASL: seven blocks of 0.4 s under a Walsh matrix that the sidecar only names."""
    head, blood = head or _head(), Blood(efficiency=0.85)
    matrix = walsh_matrix(8) if matrix is None else matrix
    length, wait = 2.8 / (len(matrix) - 1), 0.2
    starts = length * np.arange(len(matrix) - 1)
    columns = [
        read_out(
            head,
            blood,
            continuous_label(head, blood, [(start, start + length) for start in starts[signs < 0]]),
            [3.0],
            90,
            0.0,
        )
        for signs in matrix[1:].T
    ]
    suppressed = (1 - static_share) * read_out(head, blood, lambda time: 0 * time, [3.0], 90, 0.0)
    own: dict[str, object] = {
        "ArterialSpinLabelingType": "PCASL",
        "LabelingDuration": round(length, 6),
        "PostLabelingDelay": [0.0, *(wait + starts[::-1]).round(6)] * cycles,
        "LabelingEfficiency": blood.efficiency,
        "BackgroundSuppression": static_share < 1,
        "TimeEncodedMatrixSize": len(matrix),
        "TimeEncodedMatrixType": "Walsh",
        "RepetitionTimePreparation": 3.5,
        "TotalAcquiredPairs": cycles,
    }
    signals = np.hstack(columns * cycles) - suppressed
    _write(dataset, head, grid, signals, ["control", "label"] * (signals.shape[1] // 2), own | keys, noise, poses)


def split_delays(
    dataset: Dataset, head: Head | None = None, grid: Grid = _GRID, repeats: int = 2, noise: float = 0.3
) -> None:
    """A run for each of four delays, with the head a little elsewhere in each."""
    head = head or _head()
    for number, delay in enumerate((0.4, 0.9, 1.4, 1.9)):
        protocol = Protocol(timings=[(delay, 1.5)] * repeats, suppression_pulses=2)
        position = pose((0.9 * number, -0.6 * number, 0), (0, 0, 0.5 * number))
        dataset.asl(f"sub-01_acq-pld{round(1000 * delay):04d}", head, grid, protocol, noise=noise, poses=[position])
    dataset.truth("sub-01", head, grid)


def two_echo_task(dataset: Dataset) -> None:
    """A task with two gradient echoes, each in a file: the first shows flow, and the second BOLD."""
    head = replace(human(), crisp=True).having("scalp", m0=0).with_region("both", (-42, -22, 25), 26, flow_gain=0.5)
    protocol = Protocol(timings=[(1.5, 1.5)] * 24, repetition_time=3.5, blood=Blood(stays=True))
    grid, blocks = Grid((32, 38, 1), (5.5, 5.5, 6.0), (0, 0, 15)), [(28.0, 28.0), (98.0, 28.0)]
    flow, bold = (physics.response(blocks, times, 5.5) for times in (protocol.flow_times(), protocol.times))
    # R2* is 21 /s at rest, and falls by 1 /s in the active region.
    decay_rate = 21 - (head.each("region") == "both")[:, None, None] * bold
    for number, echo in enumerate((0.01, 0.04), 1):
        clean = mix(head, grid, protocol.signals(head, 1, flow) * np.exp(-decay_rate * echo), _STILL)
        keys = protocol.sidecar(grid) | {"EchoTime": echo, "M0Type": "Absent"}
        dataset.series(
            f"sub-01_task-motor_echo-{number}", magnitude(clean, 0.2, dataset.generator), grid, keys, protocol.types
        )
    dataset.events(dataset.path("sub-01_task-motor", "perf", "events.tsv"), blocks)
    dataset.truth("sub-01_task-motor", head, grid)
