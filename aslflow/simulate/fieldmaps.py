"""An off-resonance field, the echo-planar images that it distorts, and the field maps that measure it.

An image is made forwards: each thin layer of tissue is recorded in the voxel whose frequency it has, so that signal
piles up and thins out by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aslflow.bids.derivatives.writing import write_json
from aslflow.simulate import physics
from aslflow.simulate.dataset import Dataset, save_scaled
from aslflow.simulate.head import Array, Grid, Head, human
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol, magnitude

# Layers of tissue in each voxel, along the phase encoding.
_LAYERS = 4
_STILL = np.eye(4)
_ECHO_TIMES = (0.005, 0.015)
_M0_TR = 6.0
_PER_HERTZ = {"Hz": 1.0, "rad/s": 2 * np.pi, "T": 1 / 42.577e6}


@dataclass(frozen=True)
class OffResonance:
    """A field that moves with the head: above the frontal sinus, and of the other sign above both ears.

    Each of its `bumps` is a Gaussian with a centre (mm), a standard deviation (mm) and a share of `peak` (Hz).
    """

    peak: float = 60.0
    bumps: Sequence[tuple[tuple[float, float, float], float, float]] = (
        ((0, 52, -5), 26.0, 1.0),
        ((-52, -5, -25), 20.0, -0.6),
        ((52, -5, -25), 20.0, -0.6),
    )

    def hertz(self, grid: Grid, position: Array = _STILL) -> Array:
        """The field at each voxel's centre, with the head in a pose."""
        to_head = np.linalg.inv(position) @ grid.affine
        points = np.moveaxis(np.indices(grid.shape), 0, 3) @ to_head[:3, :3].T + to_head[:3, 3]
        parts = [
            share * np.exp(-np.sum((points - at) ** 2, axis=3) / (2 * width**2)) for at, width, share in self.bumps
        ]
        return np.asarray(self.peak * np.sum(parts, axis=0))


@dataclass(frozen=True)
class EchoPlanar:
    """A readout: its grid, its `PhaseEncodingDirection` and its `TotalReadoutTime` (s)."""

    grid: Grid
    direction: str = "j-"
    readout_time: float = 0.05

    @property
    def keys(self) -> dict[str, Any]:
        """What its sidecar says of it."""
        return {"PhaseEncodingDirection": self.direction, "TotalReadoutTime": self.readout_time}

    def opposite(self) -> "EchoPlanar":
        """The same readout, the other way."""
        return replace(self, direction=self.direction[0] + ("" if "-" in self.direction else "-"))

    def fractions(self, head: Head, off_resonance: OffResonance, position: Array = _STILL) -> Array:
        """How much of each compartment is recorded in each voxel: (x, y, z, compartments)."""
        axis = "ijk".index(self.direction[0])
        finer = np.where(np.arange(3) == axis, _LAYERS, 1)
        shape: Any = tuple(np.multiply(self.grid.shape, finer).tolist())
        zooms: Any = tuple((self.grid.zooms / finer).tolist())
        layers = replace(self.grid, shape=shape, zooms=zooms)
        tissue = np.moveaxis(head.fractions(layers, position), axis, 2)
        cycles = np.moveaxis(off_resonance.hertz(layers, position), axis, 2) * self.readout_time
        # In voxels, with a voxel from n to n + 1. A readout that runs backwards takes a faster spin for a lower one.
        heard_at = (np.arange(shape[axis]) + 0.5) / _LAYERS + (-cycles if "-" in self.direction else cycles)
        edges = np.arange(self.grid.shape[axis] + 1)[:, None]
        thickness = np.maximum(np.abs(np.gradient(heard_at, axis=2)), 1e-3)
        below_edge = np.clip((edges - heard_at[:, :, None]) / thickness[:, :, None] + 0.5, 0, 1)
        return np.moveaxis(np.diff(below_edge, axis=2) @ tissue / _LAYERS, 2, axis)

    def images(self, head: Head, off_resonance: OffResonance, signals: Array, poses: Sequence[Array]) -> Array:
        """Images from signals (compartments, 1 or all slices, volumes), with one pose for all volumes or one each."""
        signals = np.broadcast_to(signals, (len(signals), self.grid.shape[2], signals.shape[2]))
        distinct, which = np.unique(poses, axis=0, return_inverse=True)
        fractions = [self.fractions(head, off_resonance, position) for position in distinct]
        parts = [
            np.einsum("xyzc,czt->xyzt", fractions[number], part)
            for number, part in zip(which.ravel(), np.split(signals, len(poses), axis=2))
        ]
        return np.concatenate(parts, axis=3)


@dataclass(frozen=True)
class Session:
    """One head in one field, and the scans of it that go into a dataset under `name`."""

    dataset: Dataset
    head: Head
    off_resonance: OffResonance = OffResonance()
    name: str = "sub-01"
    noise: float = 1.0

    def _intended(self) -> dict[str, str]:
        target = self.dataset.path(self.name, "perf", "asl.nii.gz").relative_to(self.dataset.root)
        return {"IntendedFor": f"bids::{target.as_posix()}"}

    def asl(self, readout: EchoPlanar, protocol: Protocol, poses: Sequence[Array] = (_STILL,), **keys: Any) -> None:
        """A distorted series, which expects a separate M0, and its undistorted truth."""
        grid = readout.grid
        images = readout.images(self.head, self.off_resonance, protocol.signals(self.head, grid.shape[2]), poses)
        sidecar = protocol.sidecar(grid) | {"M0Type": "Separate"} | readout.keys | keys
        self.dataset.series(self.name, self._noisy(images), grid, sidecar, protocol.types)
        self.dataset.truth(self.name, self.head, grid, poses[0])
        truth = self.dataset.root / "derivatives" / "truth" / f"{self.name}_fieldmap.nii.gz"
        save_scaled(truth, self.off_resonance.hertz(grid, poses[0]), grid)

    def m0(
        self, readout: EchoPlanar, datatype: str = "perf", entity: str = "", position: Array = _STILL, gain: float = 1.0
    ) -> None:
        """A distorted M0 scan; `entity` is added to its name, as `_dir-PA`."""
        signals = gain * physics.static_tissue(self.head, 0.0, np.array([[_M0_TR]]))
        image = self._noisy(readout.images(self.head, self.off_resonance, signals, [position]))
        keys = {"RepetitionTimePreparation": _M0_TR, "EchoTime": 0.012} | readout.keys | self._intended()
        self.dataset.image(self.name + entity, datatype, "m0scan", image, readout.grid, keys)

    def phases(self, grid: Grid, position: Array = _STILL, difference: bool = True) -> None:
        """A gradient-echo field map in Siemens' units: the difference of two echoes' phases, or both of them."""
        x, y, _ = np.indices(grid.shape) / np.reshape(grid.shape, (3, 1, 1, 1))
        start = self._gradient_echo(grid, position) * np.exp(1j * (5 * x - 3 * y**2))
        noise = self.dataset.generator.normal(0, 5 * self.noise, (2, *grid.shape, 2)) @ [1, 1j]
        turns = np.multiply.outer(_ECHO_TIMES, self.off_resonance.hertz(grid, position))
        first, second = start * np.exp(2j * np.pi * turns) + noise
        images: dict[str, tuple[Array, dict[str, float]]] = {
            "phase1": (first, {"EchoTime": _ECHO_TIMES[0]}),
            "phase2": (second, {"EchoTime": _ECHO_TIMES[1]}),
        }
        if difference:
            images = {"phasediff": (second * first.conj(), dict(zip(("EchoTime1", "EchoTime2"), _ECHO_TIMES)))}
        for suffix, (echo, keys) in images.items():
            stored = np.round(np.angle(echo) * 4096 / np.pi)
            self.dataset.image(self.name, "fmap", suffix, stored, grid, keys | self._intended())
        self.dataset.image(self.name, "fmap", "magnitude1", np.abs(first), grid, {})

    def fieldmap(self, grid: Grid, units: str = "Hz", position: Array = _STILL) -> None:
        """The field itself, in "Hz", "rad/s" or "T", with its magnitude image."""
        values = self.off_resonance.hertz(grid, position) * _PER_HERTZ[units]
        write_json(self.dataset.path(self.name, "fmap", "fieldmap.json"), {"Units": units} | self._intended())
        # A field in tesla is far below the usual step of an image.
        save_scaled(self.dataset.path(self.name, "fmap", "fieldmap.nii.gz"), values, grid, finest=1e-12)
        image = self._noisy(self._gradient_echo(grid, position)[..., None])
        self.dataset.image(self.name, "fmap", "magnitude", image, grid, {})

    def _gradient_echo(self, grid: Grid, position: Array) -> Array:
        """An undistorted image at a short repetition time, whose contrast is not the M0's."""
        signals = physics.static_tissue(self.head, 0.0, np.array([[1.5]]))[:, 0, 0]
        return np.asarray(self.head.fractions(grid, position) @ signals)

    def _noisy(self, images: Array) -> Array:
        return magnitude(images, self.noise, self.dataset.generator)


def distortion(dataset: Dataset) -> None:
    """PCASL whose frontal lobes are shifted by three voxels, with a second M0 of the opposite phase encoding."""
    session = Session(dataset, human(), noise=0.5)
    readout = EchoPlanar(Grid((40, 52, 18), (4.5, 4.5, 8.0)))
    session.asl(readout, Protocol(timings=[(1.8, 1.8)] * 2, blood=Blood(stays=True)))
    session.m0(readout)
    session.m0(readout.opposite(), "fmap", "_dir-PA")
