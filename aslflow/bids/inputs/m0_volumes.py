"""What a sidecar says of each M0 volume."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aslflow.bids.images import Header
from aslflow.bids.inputs.readout import Readout, read_readouts
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.timing import LONGEST_DELAY, SHORTEST_M0_REPETITION, recovery_times
from aslflow.bids.names import parse_name
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition

_SATURATION_KEYS = ("SaturationTime", "SaturationRecoveryTime")
_PREPARATION_KEYS = ("InversionTime", "PostLabelingDelay")


@dataclass(frozen=True, kw_only=True)
class M0Volume:
    """One volume that is meant as M0. Times are in s.

    Attributes
    ----------
    recovery_time : since the tissue was last saturated: by the readout before, or by a pulse if `saturated`.
    preparation_time : since an inversion or a saturation, of which the keys do not say which; None without one.
    phase_time : when it is read in a Look-Locker train of its own; None if it is not in one.
    suppressed : whether its sidecar tells of background suppression.
    direction : its file's `dir` entity.
    may_be_relaxed : whether it may have had far longer than `recovery_time`.
    """

    file: Path
    recovery_time: float
    readout: Readout = Readout()
    saturated: bool = False
    preparation_time: float | None = None
    phase_time: float | None = None
    suppressed: bool = False
    direction: str | None = None
    may_be_relaxed: bool = False


def separate_m0(
    file: Path, sidecar: Sidecar, header: Header, series: Acquisition, saturation_time: float | None
) -> list[M0Volume]:
    """The volumes of an M0 scan; `saturation_time` (s) is any that the scanner is known to use."""
    count = header.volumes
    saturations = [saturation_time] * count if saturation_time else _saturation_times(sidecar, count)
    times = saturations or recovery_times(sidecar, header, SHORTEST_M0_REPETITION)
    if series.look_locker and not times:
        times = (max(series.repetition_times, default=0.0),) * count
    if not times or not all(times):
        raise _no_repetition_time(sidecar)
    preparations = _varied_preparations(sidecar, count, np.ones(count, dtype=bool))
    shared = M0Volume(
        file=file,
        recovery_time=0.0,
        saturated=bool(saturations),
        suppressed=bool(sidecar.flag("BackgroundSuppression")),
        direction=parse_name(file).entities.get("dir"),
    )
    volumes = [
        replace(shared, recovery_time=time, readout=readout, preparation_time=preparation)
        for time, readout, preparation in zip(
            times, read_readouts(sidecar, count), preparations or [_lone_inversion(sidecar, series)] * count
        )
    ]
    return _as_look_locker(volumes, series, sidecar.flag("LookLocker"))


def saturation_volumes(file: Path, sidecar: Sidecar, count: int) -> list[M0Volume]:
    """The volumes of a saturation series. Its fit gives the relaxed signal, so they need no time to recover."""
    volume = M0Volume(file=file, recovery_time=np.inf, direction=parse_name(file).entities.get("dir"))
    readouts = [Readout()] * count
    with sidecar.optional():
        readouts = read_readouts(sidecar, count)
    with sidecar.optional():
        volume = replace(volume, suppressed=bool(sidecar.flag("BackgroundSuppression")))
    return [replace(volume, readout=readout) for readout in readouts]


def included_m0(
    file: Path, sidecar: Sidecar, series: Acquisition, saturation_time: float | None, may_be_relaxed: bool
) -> list[M0Volume]:
    """The `m0scan` volumes of a series."""
    count, is_m0 = len(series.volume_types), series.is_type("m0scan")
    times = [saturation_time] * count if saturation_time else series.repetition_times or [0.0] * count
    if np.min(np.array(times)[is_m0]) < SHORTEST_M0_REPETITION:
        raise _no_repetition_time(sidecar)
    readouts, preparations = read_readouts(sidecar, count), _varied_preparations(sidecar, count, is_m0)
    volumes = [
        M0Volume(
            file=file,
            recovery_time=times[volume],
            readout=readouts[volume],
            saturated=bool(saturation_time),
            preparation_time=preparations[volume] if preparations else None,
            may_be_relaxed=may_be_relaxed,
        )
        for volume in np.flatnonzero(is_m0)
    ]
    return _as_look_locker(volumes, series, None)


def _as_look_locker(volumes: list[M0Volume], series: Acquisition, stated: bool | None) -> list[M0Volume]:
    """Beside a Look-Locker series, M0 volumes with their own times, or as many as its phases, are such a train."""
    if not series.look_locker or stated is False:
        return volumes
    phases = np.unique(series.readout_times[series.groups >= 0])
    if all(volume.preparation_time for volume in volumes) and len(volumes) > 2:
        # Like the series' own, they are counted from the end of any labelling.
        times = np.array([volume.preparation_time for volume in volumes]) + phases[0] - series.timings[0].delay
    elif len(volumes) % len(phases) == 0:
        times = np.resize(phases, len(volumes))
    elif stated and len(volumes) > 1:
        cause = f"its {len(volumes)} volumes are Look-Locker phases, and it gives no times for them"
        raise InputError(cause, "add PostLabelingDelay, with a value for each", volumes[0].file)
    else:
        return volumes
    return [replace(volume, preparation_time=None, phase_time=float(time)) for volume, time in zip(volumes, times)]


def _saturation_times(sidecar: Sidecar, count: int) -> list[float]:
    key = next((key for key in _SATURATION_KEYS if key in sidecar), _SATURATION_KEYS[0])
    times = sidecar.per_volume(key, sidecar.seconds(key, LONGEST_DELAY), count)
    return times if all(times) else []


def _varied_preparations(sidecar: Sidecar, count: int, is_m0: np.ndarray) -> list[float | None]:
    """The times of a key that differs among the M0 volumes; empty if none does."""
    for key in _PREPARATION_KEYS:
        if isinstance(sidecar.raw(key), list):
            with sidecar.optional():
                times = sidecar.per_volume(key, sidecar.seconds(key, LONGEST_DELAY), count)
                if np.ptp(np.array(times)[is_m0]) > 0:
                    return [time or None for time in times]
    return []


def _lone_inversion(sidecar: Sidecar, series: Acquisition) -> float | None:
    """An M0 scan's one InversionTime, unless it is the series' own timing, which converters copy from the protocol."""
    with sidecar.optional():
        for time in filter(None, sidecar.seconds("InversionTime", LONGEST_DELAY)):
            if not np.isclose(time, [*series.delays, *series.readout_times], atol=0.02).any():
                return time
            sidecar.note("the M0's InversionTime is the series' own timing, so M0 is taken to have no inversion")
    return None


def _no_repetition_time(sidecar: Sidecar) -> InputError:
    key = "RepetitionTimePreparation"
    cause = f"{key} of the M0 is missing, 0 or impossibly short, and nothing else gives it"
    return sidecar.error(key, cause, "add it, in seconds")
