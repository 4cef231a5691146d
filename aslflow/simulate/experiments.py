"""The experiments that `aslflow-simulate` knows: today's usual scans, and those of Ye, Kim, Wong, Silva and Kida."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from aslflow.bids.derivatives.writing import write_table
from aslflow.errors import InputError
from aslflow.simulate import echoes, physics, sequences
from aslflow.simulate.cohorts import crossover
from aslflow.simulate.dataset import Blocks, Dataset
from aslflow.simulate.fieldmaps import distortion
from aslflow.simulate.head import Array, Grid, Head, human, pose, rat
from aslflow.simulate.multiband import multiband
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import ENDLESS, Protocol, magnitude, mix

WHOLE = Grid((48, 56, 36), (4.0, 4.0, 5.0))
COARSE = Grid((30, 36, 22), (6.0, 6.0, 8.0))
SLAB = Grid((40, 48, 5), (4.5, 4.5, 6.0), (0, 0, 15))
SLICE = Grid((48, 56, 1), (3.75, 3.75, 5.0), (0, 0, 15))
RAT_SLICE = Grid((32, 36, 1), (0.6, 0.6, 1.0), (0, 0, 1.5))
T1W = Grid((96, 112, 96), (2.0, 2.0, 2.0))

# Ye et al. 1997, Table 1: transit time (s), and the CBF of grey and of white matter.
YE_TABLE = (
    (0.96, 75, 25),
    (1.16, 74, 15),
    (1.05, 80, 13),
    (0.91, 47, 26),
    (0.91, 109, 35),
    (0.71, 101, 24),
    (0.90, 79, 24),
)
# A centre in the template and a radius (mm).
DEFICIT = ((-42.0, -30.0, 30.0), 25.0)


def pcasl(dataset: Dataset) -> None:
    """Single-delay 3D PCASL with background suppression; the label stays in blood, as the consensus assumes."""
    dataset.asl(
        "sub-01",
        human(),
        WHOLE,
        Protocol(timings=[(1.8, 1.8)] * 3, blood=Blood(stays=True), suppression_pulses=2),
        noise=0.5,
    )


def anatomy(dataset: Dataset) -> None:
    """PCASL with a T1w, between which the head has moved."""
    protocol = Protocol(timings=[(1.8, 1.8)] * 2, blood=Blood(stays=True))
    dataset.asl("sub-01", human(), COARSE, protocol, noise=0.5, poses=[pose((4, -6, 5), (8, 0, -5))])
    dataset.t1w("sub-01", human(), Grid((64, 76, 64), (3.0, 3.0, 3.0)))


def multi_delay(dataset: Dataset) -> None:
    """2D PCASL at six delays, with a territory whose blood comes late."""
    head = (
        human()
        .having("white", t1=1.3)
        .with_region("late", *DEFICIT, att=lambda att: att + 0.8, cbf=lambda cbf: 0.6 * cbf)
    )
    timings = [(delay, 1.4) for delay in (0.25, 0.6, 0.95, 1.3, 1.65, 2.0)] * 2
    dataset.asl("sub-01", head, SLAB, Protocol(timings=timings, slice_step=0.04), "Included")


def ye_subject(dataset: Dataset, name: str, row: tuple[float, float, float], thinning: int = 1) -> None:
    """One subject in Ye's protocol; `thinning` keeps a share of the repeats, with less noise to match."""
    att, gray, white = row
    head = replace(human(), crisp=True).having("gray", cbf=gray, att=att, t1=1.19, rf_rate=0.78)
    head = head.having("white", cbf=white, att=att, t1=0.65, rf_rate=1.05).having("scalp", m0=0)
    for center in ((0, 40, 25), (-50, -10, 25), (50, -15, 25), (0, -65, 25)):
        head = head.with_region("artery", center, 10, blood=0.05)
    cycles = [(0.75, 18), (0.83, 18), (1.0, 18), (1.1, 18), (1.3, 18), (1.4, 18), (1.6, 18), (3.6, 108)]
    timings = [(0.0, duration) for duration, count in cycles for _ in range(2 * count // thinning)]
    plain = [(0.0, 3.6)] * (36 // thinning)
    protocol = Protocol(
        "CASL", timings + plain, 3.7, 1.5, Blood(1.2, 0.88), order=("control", "label", "label", "control")
    )
    protocol = replace(protocol, crushed=[True] * len(timings) + [False] * len(plain))
    noise = 6 / np.sqrt(thinning)
    dataset.asl(name, head, SLICE, protocol, noise=noise, LabelingEfficiency=0.88)
    times = np.array([0.0] * 8 + [0.16, 0.25, 0.33, 0.42, 0.5, 0.67, 0.84, 1.2, 1.5, 1.9, 2.2, 2.7] * 2)
    series = mix(head, SLICE, physics.static_tissue(head, 1.0, times[None], 9.0), [np.eye(4)])
    keys = {"RepetitionTimePreparation": 8.0, "SaturationDuration": times.tolist()}
    dataset.m0_scan(name, magnitude(series, noise, dataset.generator), SLICE, keys)


def ye(dataset: Dataset) -> None:
    """Ye's CASL: eight labelling durations, crushers and a saturation series. Analyse it with --t1-blood 1.2."""
    ye_subject(dataset, "sub-01", YE_TABLE[0], thinning=18)


def steady_state(dataset: Dataset) -> None:
    """Silva's steady-state CASL in a rat at 9.4 T. Analyse it with --t1-tissue 1.8."""
    protocol = Protocol("CASL", [(0.0, 10.0)] * 8, 10.5, 9.4, Blood(2.35, 0.8))
    dataset.asl("sub-01", rat(), RAT_SLICE, protocol, "Absent", LabelingEfficiency=0.8)


def fair_t1(dataset: Dataset, name: str = "sub-01", head: Head | None = None) -> None:
    """FAIR at ten inversion times in a rat at 7 T, as magnitudes."""
    timings = [(ti, ENDLESS) for ti in (0.1, 0.3, 0.6, 0.9, 1.6, 2.0, 2.6, 3.4, 4.5, 6.5)]
    protocol = Protocol("PASL", timings, 15.0, 7.0, Blood(2.087, 1.0), "FAIR")
    dataset.asl(name, head or rat(), RAT_SLICE, protocol, "Absent", noise=0.5)


def activated(head: Head) -> Head:
    """A head with regions in which flow and BOLD, flow alone and BOLD alone respond."""
    head = head.with_region("both", (-42, -22, 25), 22, flow_gain=0.48, bold_gain=0.06)
    return head.with_region("flow", (42, -22, 25), 22, flow_gain=0.48).with_region(
        "bold", (0, -75, 25), 22, bold_gain=0.06
    )


def _blocks(protocol: Protocol, length: float = 40.0) -> Blocks:
    return [(onset, length) for onset in np.arange(length, protocol.times[-1] - 1.5 * length, 2 * length)]


def kim(dataset: Dataset) -> None:
    """Kim's FAIR during a task: one TI at 4 T, without M0."""
    protocol = Protocol("PASL", [(1.4, ENDLESS)] * 40, 2.55, 4.0, Blood(1.756, 0.98), "FAIR")
    head = activated(
        replace(human(), crisp=True).having("gray", att=0.2).having("white", att=0.3).having("scalp", m0=0)
    )
    dataset.task("sub-01_task-motor", head, SLICE, protocol, _blocks(protocol), "Absent")


def wong(dataset: Dataset) -> None:
    """Wong's PICORE QUIPSS II during a task, in two runs."""
    protocol = Protocol(
        "PASL", [(1.4, 0.7)] * 36, 2.0, 1.5, Blood(1.35, 0.98, True), cutoff="QUIPSSII", presaturated=True
    )
    head = activated(human().having("gray", att=0.5, t1=1.19).having("white", att=0.6))
    for run in (1, 2):
        dataset.task(f"sub-01_task-motor_run-{run}", head, SLICE, protocol, _blocks(protocol, 25), noise=0.5)


def stimulated_rat(flow_gain: float = 0.6, bold_gain: float = 0.03) -> Head:
    """A rat at a resting CBF of 80, with one patch of cortex that responds."""
    head = rat(cbf=80).having("white", cbf=80).having("scalp", m0=0)
    return head.with_region("active", (-42, -22, 25), 26, flow_gain=flow_gain, bold_gain=bold_gain)


def rat_flow(blocks: Blocks) -> Callable[[Array], Array]:
    """A rat's flow response, which takes about a second."""
    return lambda times: physics.response(blocks, times, delay=1.2)


def _pulsed_run(
    dataset: Dataset,
    head: Head,
    grid: Grid,
    blocks: Blocks,
    flip: float,
    times: Array,
    inverted: float,
    noise: float,
) -> Array:
    signals = physics.pulse_train(head, flip, times[1], rat_flow(blocks), len(times), inverted)
    signals = signals * (1 + head.each("bold_gain")[:, None] * physics.response(blocks, times, delay=2.5))
    images = mix(head, grid, signals[:, None], [np.eye(4)])
    return magnitude(images, noise, dataset.generator) * (images > 0)


def fast_casl(
    dataset: Dataset,
    head: Head | None = None,
    blocks: Blocks = ((14.0, 4.0), (30.0, 8.0)),
    noise: float = 0.1,
) -> None:
    """Silva's fast CASL in a rat: a control and a label run at a TR of 0.108 s. Use --deconvolve --t1-tissue 1.8."""
    head, grid = head or stimulated_rat(), Grid((16, 18, 1), (1.1, 1.1, 2.0), RAT_SLICE.center)
    times = np.arange(0, sum(blocks[-1]) + 14, 0.108)
    keys = Protocol("CASL", [(0.0, 0.078)], 0.108, 9.4).sidecar(grid) | {"TotalAcquiredPairs": len(times)}
    keys |= {"M0Type": "Absent", "FlipAngle": 11, "LabelingEfficiency": 0.59}
    for kind, inverted in (("control", 0.0), ("label", 0.59)):
        images = _pulsed_run(dataset, head, grid, blocks, 11, times, inverted, noise)
        dataset.series(f"sub-01_task-paw_acq-{kind}", images, grid, keys, [kind] * len(times))
    dataset.events(dataset.path("sub-01_task-paw", "perf", "events.tsv"), blocks)
    dataset.truth("sub-01_task-paw", head, grid)


def dual_flip(
    dataset: Dataset,
    head: Head | None = None,
    blocks: Blocks = ((20.0, 8.0), (55.0, 16.0)),
    noise: float = 0.1,
) -> None:
    """Kida's two flip angles in a rat, with resting FAIR and a laser-Doppler recording. Use --dual-flip."""
    head, times = head or stimulated_rat(), np.arange(0, sum(blocks[-1]) + 25, 0.5)
    fair_t1(dataset, head=head)
    for name, flip in (("low", 19), ("high", 59)):
        keys = {"TaskName": "paw", "RepetitionTime": 0.5, "FlipAngle": flip, "MagneticFieldStrength": 7}
        images = _pulsed_run(dataset, head, RAT_SLICE, blocks, flip, times, 0.0, noise)
        dataset.image(f"sub-01_task-paw_acq-{name}", "func", "bold", images, RAT_SLICE, keys)
    dataset.events(dataset.path("sub-01_task-paw", "func", "events.tsv"), blocks)
    clock = np.arange(-3, times[-1] + 3, 0.25)
    dataset.recording(
        "paw", 200 * (1 + 0.6 * rat_flow(blocks)(clock)) + dataset.generator.normal(0, 2, len(clock)), 4, -3
    )


def cohort(dataset: Dataset, subjects: int = 12, with_t1w: bool = True) -> None:
    """Twelve people in different head positions; half have a deficit on the left, and half a T1w."""
    rows, random = [], dataset.generator
    for number in range(1, subjects + 1):
        name, patient, level = f"sub-{number:02d}", number % 2 == 0, random.normal(1, 0.03)
        head = human().having("gray", cbf=60 * level).having("white", cbf=22 * level)
        head = head.with_region("deficit", *DEFICIT, cbf=lambda cbf: 0.4 * cbf) if patient else head
        head = replace(head, size=random.uniform(0.88, 0.98))
        position = pose(random.uniform(-8, 8, 3), random.uniform(-10, 10, 3))
        dataset.asl(
            name,
            head,
            WHOLE,
            Protocol(timings=[(1.8, 1.8)] * 2, blood=Blood(stays=True)),
            noise=0.5,
            poses=[position],
        )
        if with_t1w and number % 4 < 2:
            dataset.t1w(name, head, T1W, pose(random.uniform(-5, 5, 3), random.uniform(-8, 8, 3)))
        rows.append(
            {
                "participant_id": name,
                "group": "patient" if patient else "control",
                "age": random.integers(50, 80),
            }
        )
    write_table(dataset.root / "participants.tsv", rows)


# Each docstring is also the experiment's line in --help, and the name of its dataset.
EXPERIMENTS: dict[str, Callable[[Dataset], None]] = {
    experiment.__name__.replace("_", "-"): experiment
    for experiment in (
        pcasl,
        anatomy,
        multi_delay,
        distortion,
        ye,
        steady_state,
        fair_t1,
        kim,
        wong,
        fast_casl,
        dual_flip,
        sequences.look_locker,
        sequences.time_encoded,
        echoes.multi_echo,
        sequences.split_delays,
        sequences.two_echo_task,
        multiband,
        cohort,
        crossover,
    )
}


def simulate(experiment: str, output_dir: str | Path, seed: int = 0) -> Path:
    """Write one of `EXPERIMENTS` as a BIDS dataset, and return its folder."""
    if experiment not in EXPERIMENTS:
        raise InputError(f"the experiment {experiment!r} is unknown", f"choose from {', '.join(EXPERIMENTS)}")
    make = EXPERIMENTS[experiment]
    make(Dataset(Path(output_dir), str(make.__doc__), seed))
    return Path(output_dir)
