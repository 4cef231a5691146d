"""False alarms in simulated healthy people."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from aslflow.cli import main
from aslflow.simulate.dataset import Dataset
from aslflow.simulate.head import Grid, human, pose
from aslflow.simulate.scanner import Protocol, magnitude, mix

PEOPLE = 100
GRID = Grid((36, 42, 24), (5.0, 5.0, 6.0), (0, 0, 5))
PROTOCOLS = (
    Protocol(timings=[(1.8, 1.8)] * 8, suppression_pulses=2),
    Protocol(timings=[(1.8, 1.8)] * 12, slice_step=0.03),
    Protocol(timings=[(2.0, 1.5)] * 12, presaturated=True),
    Protocol(timings=[(delay, 1.4) for delay in (0.4, 0.8, 1.2, 1.6, 2.0)] * 3),
)


def healthy_person(dataset: Dataset, name: str, protocol: Protocol) -> None:
    """Flow, arrival, size, position, coil and noise are drawn anew."""
    random = dataset.generator
    flow, arrival = random.uniform(35, 90), random.uniform(0.7, 1.6)
    head = human().having("gray", cbf=flow, att=arrival).having("white", cbf=flow / 2.8, att=arrival + 0.3)
    head = replace(head, size=random.uniform(0.85, 1.0))
    position, noise = pose(random.uniform(-6, 6, 3), random.uniform(-8, 8, 3)), random.uniform(0.5, 2.5)
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in GRID.shape), indexing="ij")
    coil = np.exp(
        np.tensordot(random.uniform(-0.25, 0.25, 3), axes, 1) + random.uniform(0, 0.6) * (axes[0] ** 2 + axes[1] ** 2)
    )

    def imaged(sequence: Protocol) -> np.ndarray:
        clean = mix(head, GRID, sequence.signals(head, GRID.shape[2]), [position])
        return magnitude(clean * coil[..., None], noise, random)

    dataset.series(
        name,
        imaged(protocol),
        GRID,
        protocol.sidecar(GRID) | {"M0Type": "Separate", "InPlanePresaturation": "n/a"},
        protocol.types,
    )
    relaxed = imaged(Protocol(timings=[(1.8, 1.8)], repetition_time=6))[..., :1]
    dataset.m0_scan(name, relaxed, GRID, {"RepetitionTimePreparation": 6})


def false_alarms(folder: Path):
    dataset = Dataset(folder / "bids")
    for number in range(PEOPLE):
        healthy_person(dataset, f"sub-{number:03d}", PROTOCOLS[number % len(PROTOCOLS)])
    main([str(folder / "bids"), str(folder / "out"), "participant"])
    entries = [json.loads(log.read_text()) for log in folder.glob("out/sub-*/log/*_asl.json")]
    flagged = sum(entry["Status"] != "done" or bool(entry["Flags"]) for entry in entries)
    yield f"healthy people of {PEOPLE} who are flagged", flagged, "≤", 2
