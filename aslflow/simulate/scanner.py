"""Protocols, and the images that they give of a head."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aslflow.simulate import physics
from aslflow.simulate.head import Array, Grid, Head
from aslflow.simulate.physics import Blood

# The share of the static signal that background suppression leaves, and that of the label which each pulse leaves.
_SUPPRESSED = 0.1
_PULSE_EFFICIENCY = 0.95
# The duration (s) of a bolus that outlasts every readout.
ENDLESS = 99.0


@dataclass(frozen=True)
class Protocol:
    """An ASL sequence. `timings` has the delay and the duration (s) of each pair, in the order of acquisition.

    In PASL the duration is the cut-off's time or, without a `cutoff`, the slab's own. `crushed` is one value
    for all pairs, or one for each.
    """

    labeling: str = "PCASL"
    timings: Sequence[tuple[float, float]] = ((1.8, 1.8),) * 8
    repetition_time: float = 4.5
    field: float = 3.0
    blood: Blood = Blood()
    pasl_type: str = "PICORE"
    cutoff: str | None = None
    slice_step: float = 0.0
    suppression_pulses: int = 0
    presaturated: bool = False
    crushed: bool | Sequence[bool] = False
    order: Sequence[str] = ("control", "label")

    @property
    def types(self) -> list[str]:
        """Each volume's type."""
        return [self.order[index % len(self.order)] for index in range(2 * len(self.timings))]

    @property
    def times(self) -> Array:
        """When each volume is read (s)."""
        return self.repetition_time * np.arange(2 * len(self.timings))

    def sidecar(self, grid: Grid) -> dict[str, Any]:
        """The BIDS keys that describe it."""
        delays, durations, crushed = (self._per_volume(values) for values in (*zip(*self.timings), self.crushed))
        keys = {
            "ArterialSpinLabelingType": self.labeling,
            "PostLabelingDelay": _collapsed(delays),
            "MagneticFieldStrength": self.field,
            "RepetitionTimePreparation": self.repetition_time,
            "EchoTime": 0.012,
            "TotalAcquiredPairs": len(self.timings),
            "BackgroundSuppression": self.suppression_pulses > 0,
            "VascularCrushing": bool(crushed.any()),
            "MRAcquisitionType": "2D" if self.slice_step or grid.shape[2] == 1 else "3D",
        }
        optional = {
            "BackgroundSuppressionNumberPulses": self.suppression_pulses or None,
            "VascularCrushingVENC": _collapsed(1.5 * crushed) or None,
            "SliceTiming": (self.slice_step * np.arange(grid.shape[2])).tolist()
            if keys["MRAcquisitionType"] == "2D"
            else None,
            "LabelingDuration": None if self.labeling == "PASL" else _collapsed(durations),
            "InPlanePresaturation": self.presaturated if self.presaturated != bool(self.cutoff) else None,
        }
        if self.labeling == "PASL":
            keys |= {"PASLType": self.pasl_type, "BolusCutOffFlag": bool(self.cutoff)}
            optional |= {
                "BolusCutOffTechnique": self.cutoff,
                "BolusCutOffDelayTime": self.cutoff and durations[0],
            }
        return keys | {key: value for key, value in optional.items() if value is not None}

    def signals(self, head: Head, slices: int, flow_course: Array | float = 0.0) -> Array:
        """Each compartment's signal, (compartments, slices, volumes); `flow_course` is the response in each volume."""
        delays, durations, crushed = (self._per_volume(values) for values in (*zip(*self.timings), self.crushed))
        # Volumes of one timing and one flow are alike, so each such kind is integrated once.
        kinds, back = np.unique([delays, durations, np.round(flow_course + 0 * delays, 3)], axis=1, return_inverse=True)
        delay, duration, course = kinds[:, None]
        pulsed, quipss = self.labeling == "PASL", self.cutoff == "QUIPSS"
        readout = (
            delay + duration * (not pulsed) + self.slice_step * np.arange(slices if self.slice_step else 1)[:, None]
        )
        bolus, factor = duration + ENDLESS * quipss, 1 + head.each("flow_gain")[:, None, None] * course
        label = physics.label_in_tissue(head, self.blood, pulsed, readout, bolus, factor, quipss * duration.max())
        arterial = physics.label_in_arteries(head, self.blood, pulsed, readout, bolus)
        label = label[..., back.ravel()] + arterial[..., back.ravel()] * (1 - crushed)
        label = label * _PULSE_EFFICIENCY**self.suppression_pulses
        static, control_share = self._static(head, readout - quipss * duration, duration)
        is_control = np.array(self.types) == "control"
        return static[..., back.ravel()] + label * (control_share - 1 + is_control)

    def flow_times(self) -> Array:
        """The middle of each volume's bolus (s)."""
        delays, durations = (self._per_volume(values) for values in zip(*self.timings))
        return self.times - (
            delays - np.minimum(durations, delays) / 2 if self.labeling == "PASL" else delays + durations / 2
        )

    def _static(self, head: Head, readout: Array, duration: Array) -> tuple[Array, float]:
        """The signal without any label, and how much of the label's difference the control has beyond it."""
        pulsed, kept = self.labeling == "PASL", _SUPPRESSED if self.suppression_pulses else 1.0
        if self.presaturated:
            return kept * physics.static_tissue(head, 0.0, readout), 0.5 * pulsed
        if pulsed and self.pasl_type == "FAIR" and not self.suppression_pulses:
            return physics.static_tissue(head, -1.0, readout, blood=self.blood), 1.0
        if head.each("rf_rate").any():
            return physics.static_tissue(head, 1.0, readout, duration), 0.0
        return kept * physics.static_tissue(head, 0.0, self.repetition_time + 0 * readout), 0.0

    def _per_volume(self, values: Any) -> Array:
        return np.repeat(np.broadcast_to(values, len(self.timings)), 2).astype(float)


def _collapsed(values: Array) -> float | list[float]:
    return values.tolist() if np.ptp(values) else float(values[0])


def mix(head: Head, grid: Grid, signals: Array, poses: Sequence[Array]) -> Array:
    """Images from signals (compartments, 1 or all slices, volumes), with one pose for all volumes or one each."""
    signals = np.broadcast_to(signals, (len(signals), grid.shape[2], signals.shape[2]))
    if len(poses) == 1:
        return np.einsum("xyzc,czt->xyzt", head.fractions(grid, poses[0]), signals, optimize=True)
    volumes = [np.einsum("xyzc,cz->xyz", head.fractions(grid, p), signals[..., i]) for i, p in enumerate(poses)]
    return np.stack(volumes, axis=3)


def magnitude(images: Array, noise: float, generator: np.random.Generator, memory: float = 0.0) -> Array:
    """The magnitude after complex noise. With `memory`, half of the tissue's noise lingers from volume to volume."""
    real = generator.standard_normal(images.shape, dtype=np.float32)
    if memory:
        slow = generator.standard_normal(images.shape, dtype=np.float32)
        for index in range(1, images.shape[3]):
            slow[..., index] = memory * slow[..., index - 1] + np.sqrt(1 - memory**2) * slow[..., index]
        real = (real + slow) / np.sqrt(2)
    return np.hypot(images + noise * real, noise * generator.standard_normal(images.shape, dtype=np.float32))
