"""What was acquired, in seconds and one value a volume."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aslflow.methods.grid import Array

ASL_TYPES = ("control", "label", "deltam")
# An inversion recovery has four unknowns in each voxel.
LEAST_INVERSION_TIMES = 5
PER_VOLUME = ("volume_types", "delays", "durations", "crushers", "volume_times", "repetition_times", "echo_times")


class Timing(NamedTuple):
    """What volumes must share to be subtracted.

    That is their delay (s), duration (s), crusher (cm/s; 0 for none) and echo time (s; 0 in a series of one echo).
    """

    delay: float
    duration: float
    crusher: float = 0.0
    echo: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """Time encoding: the labelling is cut into blocks, each of which is label in half of a cycle's volumes.

    Attributes
    ----------
    positions : each volume's place in its cycle, from 0; −1 where it is not used.
    delays, durations : each block's (s), in the order of the matrix's rows after the first.
    matrix : a row for no block and then one for each, and a column for each place: +1 control, −1 label.
        None where the sidecar gives only its `name`, or not even that.
    """

    positions: tuple[int, ...]
    delays: tuple[float, ...]
    durations: tuple[float, ...]
    matrix: tuple[tuple[int, ...], ...] | None = None
    name: str = ""

    @property
    def size(self) -> int:
        """The number of volumes in a cycle, for each echo."""
        return len(self.delays) + 1


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """The physics of one ASL series.

    Attributes
    ----------
    labeling : "PCASL", "CASL", "PASL" or "VSASL".
    volume_types : "control", "label", "deltam", "cbf", "m0scan" or "n/a" (not used), for each volume.
    delays : post-labelling delay of the first slice (s); the inversion time in PASL.
    durations : labelling duration (s); in PASL the bolus duration, infinite without a cut-off.
    crushers : velocity encoding of the vascular crusher (cm/s), 0 where it is off; empty if never on.
    slice_times : time of each slice after the first (s), along `slice_axis`; empty for a 3D readout.
    volume_times, repetition_times : when each volume starts, and its time to recover (s); empty if unknown.
    fair : whether the label is FAIR's, whose control is the slice-selective inversion.
    slice_saturation : when QUIPSS I saturates the imaged slice (s); 0 for all other sequences.
    efficiency : labelling efficiency, where the sidecar gives one.
    presaturated : whether the slice is saturated as labelling starts; `presaturation_stated` unless that is a guess.
    suppression_times : when the suppression pulses are played, from the start of labelling (s); empty if unknown.
    saturation_delay : in VSASL, from a global saturation to the label (s); None without one.
    spin_echo : whether the readout is a train of spin echoes, whose `flip_angle` (degrees) refocuses.
    stored_scale : a factor by which this scanner may have inflated the differences against M0;
        `stored_scale_assumed` where the sidecar does not settle it, and `stored_scale_alternative` is then any
        rival; `stored_scale_expected` unless most such scans are without it.
        `stored_scale_name` is its name among the constants, and `stored_scale_reason` says what it is.
    echo_times : each volume's echo time (s), where the series has several; else empty.
    look_locker : whether the delays are the readouts, at `flip_angle`, that follow one label.
    encoding : that of a time-encoded series. Its volumes are then all "control", with the timing of the whole
        labelling, and `decoded` describes its blocks.
    cbf_factor : what turns stored `cbf` volumes into mL/100g/min; None if their units are not those of a flow.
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
    stored_scale_alternative: float | None = None
    stored_scale_expected: bool = True
    stored_scale_name: str = "GEScale"
    stored_scale_reason: str = "the scanner's stored scale"
    presaturation_stated: bool = False
    suppression_times: tuple[float, ...] = ()
    saturation_delay: float | None = None
    spin_echo: bool = False
    cbf_factor: float | None = 1.0
    echo_times: tuple[float, ...] = ()
    look_locker: bool = False
    encoding: Encoding | None = None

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
        return self.fair and self.has_pairs and not (self.presaturated or self.suppressed or self.look_locker)

    @property
    def inversion_series(self) -> bool:
        """Whether that recovery is sampled at enough inversion times to be fitted."""
        return self.inversion_recovery and len({timing.delay for timing in self.timings}) >= LEAST_INVERSION_TIMES

    @property
    def readout_times(self) -> Array:
        """When each volume's first slice is read, from the start of its labelling (s); 0 where it has no label."""
        times = np.array(self.delays) + (0 if self.pulsed else np.array(self.durations))
        return np.where(self.is_type(*ASL_TYPES), times, 0)

    @property
    def excitation_angle(self) -> float:
        """The angle (degrees) by which a readout tips the magnetisation; 90 unless the sidecar tells of a smaller."""
        return 90.0 if self.spin_echo else min(self.flip_angle or 90.0, 90.0)

    @property
    def axis_across_slices(self) -> int | None:
        """The axis along which a 2D readout's delay, and so its contrast, changes."""
        return self.slice_axis if any(self.slice_times) else None

    @cached_property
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

    @property
    def flow_samples(self) -> set[tuple[float, float]]:
        """The distinct delays and durations (s) from which flow is taken."""
        timings = self.timings
        return {timings[index][:2] for index in self.flow_timings}

    @property
    def first_echoes(self) -> Array:
        """Which of `timings` are read at the shortest echo time, to which M0 belongs."""
        echoes = np.array([timing.echo for timing in self.timings])
        return echoes == echoes.min()

    @property
    def decoded(self) -> "Acquisition":
        """A time-encoded series as its differences, by cycle, block and echo; any other series as it is."""
        if self.encoding is None:
            return self
        echoes = sorted({timing.echo for timing in self.timings})
        cycles = int(np.sum(self.groups >= 0)) // (self.encoding.size * len(echoes))
        blocks = list(zip(self.encoding.delays, self.encoding.durations))
        delays, durations, echo_times = zip(*((*block, echo) for block in blocks * cycles for echo in echoes))
        crusher = self.timings[0].crusher
        return replace(
            self,
            volume_types=("deltam",) * len(delays),
            delays=delays,
            durations=durations,
            crushers=(crusher,) * len(delays) if crusher else (),
            echo_times=echo_times if self.echo_times else (),
            volume_times=(),
            repetition_times=(),
            encoding=None,
        )

    def take(self, volumes: Array) -> "Acquisition":
        """The acquisition of a series that holds these volumes, by their indices."""

        def taken(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(values[volume] for volume in volumes) if values else ()

        encoding = self.encoding and replace(self.encoding, positions=taken(self.encoding.positions))
        lists: dict[str, Any] = {name: taken(getattr(self, name)) for name in PER_VOLUME}
        one_echo = len(set(np.array(lists["echo_times"] or [0.0] * len(volumes))[self.groups[volumes] >= 0])) < 2
        if one_echo:
            lists["echo_times"] = ()
        return replace(self, encoding=encoding, **lists)

    def echo_volumes(self, echo: int) -> Array:
        """The indices of the volumes of one echo, counted from the shortest; −1 is the longest."""
        return np.flatnonzero(np.array(self.echo_times) == sorted({timing.echo for timing in self.timings})[echo])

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
        echoes = self.echo_times or (0.0,) * len(self.volume_types)
        return [
            Timing(*values) if kind in ASL_TYPES else None
            for kind, *values in zip(self.volume_types, self.delays, self.durations, crushers, echoes)
        ]
