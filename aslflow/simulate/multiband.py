"""A multiband readout of presaturated slices, as in the Human Connectome Project."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aslflow.simulate import physics
from aslflow.simulate.dataset import Dataset
from aslflow.simulate.head import Array, Grid, Head, human, pose
from aslflow.simulate.scanner import Protocol, magnitude, mix

# The project's timing (s): each band of ten slices is read in 0.059 s a slice, and the delays come one after another.
SLICE_TIME = 0.059
SLICES_IN_BAND = 10
DURATION = 1.5
DELAYS = (0.2, 0.7, 1.2, 1.7, 2.2)
_M0_TR = 8.0
_GRID = Grid((22, 26, 30), (8.0, 8.0, 5.2))


def band_signals(head: Head, protocol: Protocol, slices: int) -> Array:
    """Each compartment's signal, (compartments, slices, volumes), stepped from the presaturation to its readout."""
    delays, back = np.unique([delay for delay, _ in protocol.timings], return_inverse=True)
    readout = DURATION + delays + SLICE_TIME * np.arange(SLICES_IN_BAND)[:, None]
    m0, t1, flow = (head.each(name)[:, None, None] for name in ("m0", "t1", "cbf"))

    def recovery(value: Array, time: Array, step: Array) -> Array:
        # The pulse saturates only the slices, so the blood that flows in is relaxed.
        return (m0 - value) / t1 + flow / 6000 / physics.PARTITION * (m0 - value)

    control = physics.integrate(0.0 * m0, recovery, readout)
    label = control - physics.label_in_tissue(head, protocol.blood, False, readout, np.array(DURATION), np.array(1.0))
    one_band = np.stack([control[..., back], label[..., back]], axis=3).reshape(len(m0), SLICES_IN_BAND, -1)
    return one_band[:, np.arange(slices) % SLICES_IN_BAND]


def multiband(
    dataset: Dataset,
    head: Head | None = None,
    grid: Grid = _GRID,
    delays: Sequence[float] = DELAYS,
    repeats: int = 2,
    noise: float = 0.3,
    poses: Sequence[Array] | None = None,
    **keys: Any,
) -> None:
    """Multiband PCASL at five delays with presaturated slices, in a head that drifts by 1 mm across the bands."""
    head = head or human().having("white", t1=1.3)
    protocol = Protocol(timings=[(delay, DURATION) for delay in delays for _ in range(repeats)], repetition_time=4.6)
    if poses is None:
        poses = [pose((0, 0, height)) for height in np.linspace(0, 1, len(protocol.types))]
    signals = band_signals(head, protocol, grid.shape[2])
    distinct, which = np.unique(poses, axis=0, return_inverse=True)
    which = np.broadcast_to(which.ravel(), signals.shape[2])
    images = np.empty((*grid.shape, len(which)))
    for number, position in enumerate(distinct):
        images[..., which == number] = mix(head, grid, signals[..., which == number], [position])
    images = magnitude(images, noise, dataset.generator)
    own = {
        "MRAcquisitionType": "2D",
        "SliceTiming": (SLICE_TIME * (np.arange(grid.shape[2]) % SLICES_IN_BAND)).round(3).tolist(),
        "MultibandAccelerationFactor": -(-grid.shape[2] // SLICES_IN_BAND),
        "M0Type": "Separate",
    }
    sidecar = protocol.sidecar(grid) | own | keys
    dataset.series("sub-01", images, grid, sidecar, protocol.types)
    if sidecar["M0Type"] == "Separate":
        relaxed = mix(head, grid, physics.static_tissue(head, 0.0, np.array([[_M0_TR]])), poses[:1])
        dataset.m0_scan(
            "sub-01", magnitude(relaxed, noise, dataset.generator), grid, {"RepetitionTimePreparation": _M0_TR}
        )
    dataset.truth("sub-01", head, grid, poses[0])
