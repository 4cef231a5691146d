"""What was acquired, in seconds and one value a volume."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aslflow.methods.grid import Array

ASL_TYPES = ("control", "label", "deltam")


class Timing(NamedTuple):
    """What volumes must share to be subtracted: delay (s), duration (s) and crusher (cm/s, 0 for none)."""

    delay: float
    duration: float
    crusher: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """The physics of one ASL series.

    Attributes
    ----------
    labeling : "PCASL", "CASL" or "PASL".
    volume_types : "control", "label", "deltam", "cbf", "m0scan" or "n/a" (not used), for each volume.
    delays : post-labelling delay of the first slice (s); the inversion time in PASL.
    durations : labelling duration (s); in PASL the bolus duration, infinite without a cut-off.
    crushers : velocity encoding of the vascular crusher (cm/s), 0 where it is off; empty if never on.
    slice_times : time of each slice after the first (s), along `slice_axis`; empty for a 3D readout.
    volume_times, repetition_times : when each volume starts, and its time to recover (s); empty if unknown.
    slice_saturation : when QUIPSS I saturates the imaged slice (s); 0 for all other sequences.
    efficiency : labelling efficiency, where the sidecar gives one.
    stored_scale : a factor by which this scanner may have inflated the differences;
        `stored_scale_assumed` where the sidecar does not give all of it.
    """

    labeling: str
    volume_types: tuple[str, ...]
    delays: tuple[float, ...]
    durations: tuple[float, ...]
    field_strength: float = 3.0
    crushers: tuple[float, ...] = ()
    slice_times: tuple[float, ...] = ()
    slice_axis: int = 2
    volume_times: tuple[float, ...] = ()
    repetition_times: tuple[float, ...] = ()
    fair: bool = False
    slice_saturation: float = 0.0
    presaturated: bool = False
    suppressed: bool = False
    suppression_pulses: int | None = None
    separate_coil: bool = False
    efficiency: float | None = None
    flip_angle: float | None = None
    stored_scale: float | None = None
    stored_scale_assumed: bool = False

    @property
    def pulsed(self) -> bool:
        """Whether the label is one pulse (PASL), not a train or a continuous wave."""
        return self.labeling == "PASL"

    @property
    def has_cutoff(self) -> bool:
        """Whether the sequence fixes how long label accumulates."""
        return self.slice_saturation > 0 or all(np.isfinite(t.duration) for t in self.timings)

    @property
    def has_pairs(self) -> bool:
        """Whether there are label and control images, not only their differences."""
        return "control" in self.volume_types

    @property
    def inversion_recovery(self) -> bool:
        """Whether the static tissue is recovering from an inversion: FAIR with nothing else applied."""
        return self.fair and self.has_pairs and not (self.presaturated or self.suppressed)

    @property
    def axis_across_slices(self) -> int | None:
        """The axis along which a 2D readout's delay, and so its contrast, changes."""
        return self.slice_axis if any(self.slice_times) else None

    @property
    def timings(self) -> tuple[Timing, ...]:
        """The distinct timings, in ascending order: one for each volume of a mean difference image."""
        return tuple(sorted({t for t in self._volume_timings() if t is not None}))

    @property
    def groups(self) -> Array:
        """For each volume, its index in `timings`; −1 where it holds no label information."""
        index = {timing: i for i, timing in enumerate(self.timings)}
        return np.array([-1 if t is None else index[t] for t in self._volume_timings()], dtype=int)

    @property
    def flow_timings(self) -> list[int]:
        """The indices in `timings` from which flow is taken: the crushed ones, where there are any."""
        timings = self.timings
        return [i for i, t in enumerate(timings) if t.crusher > 0] or list(range(len(timings)))

    def is_type(self, *volume_types: str) -> Array:
        """Which volumes are of one of these types."""
        return np.isin(self.volume_types, volume_types)

    def slice_delays(self, mask: Array) -> Array:
        """For each voxel of the mask, how long after the first slice it was read (s)."""
        if not self.slice_times:
            return np.zeros(np.count_nonzero(mask))
        return np.array(self.slice_times)[np.nonzero(mask)[self.slice_axis]]

    def _volume_timings(self) -> list[Timing | None]:
        crushers = self.crushers or (0.0,) * len(self.volume_types)
        return [
            Timing(*values) if kind in ASL_TYPES else None
            for kind, *values in zip(self.volume_types, self.delays, self.durations, crushers)
        ]
