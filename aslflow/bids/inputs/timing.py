"""Repetition times, and whether a sidecar's timing is possible. An impossible value is never used."""

import numpy as np

from aslflow.bids.images import Header
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.doubts import Doubt
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import t1_blood
from aslflow.methods.grid import Array

# Longer than these (s), a time is in milliseconds.
LONGEST_DELAY = 20.0
LONGEST_REPETITION = 99.0
# Protocols round their times, so one may fall this share short of the sum of others.
_ROUNDING = 0.02
# A repetition time below this (s) is that between the excitations of one readout, and not that of an M0 image.
SHORTEST_M0_REPETITION = 0.3
# A usual time (s) from one slice of a 2D readout to the next.
_USUAL_SLICE_TIME = 0.035
# A late slice loses label at this rate (1/s), that of blood at 3 T. It only sizes a doubt.
_USUAL_DECAY = 1 / t1_blood(3.0)
_PREPARATION_FIRST = ("RepetitionTimePreparation", "RepetitionTime")


def recovery_times(sidecar: Sidecar, header: Header, shortest: Array | float = 0.0) -> tuple[float, ...]:
    """How long the tissue recovers before each volume (s); 0 where unknown, and empty if that is everywhere.

    `shortest` (s) is the least that is possible, for each volume or for all.
    """
    return _repetitions(sidecar, header, _PREPARATION_FIRST, shortest)


def volume_times(
    sidecar: Sidecar, header: Header, shortest: Array | float = 0.0, echo_times: tuple[float, ...] = ()
) -> tuple[float, ...]:
    """When each volume starts (s); empty if unknown. With `echo_times`, each echo runs through the same times."""
    if "VolumeTiming" in sidecar:
        times = sidecar.seconds("VolumeTiming", LONGEST_REPETITION * header.volumes)
        if len(times) != header.volumes or np.any(np.diff(times) < (0 if echo_times else 1e-9)):
            cause = f"VolumeTiming is not {header.volumes} rising times, one for each volume"
            raise sidecar.error("VolumeTiming", cause, "correct it, or remove it")
        return tuple(times)
    varies = np.ptp(_stated(sidecar, "RepetitionTimePreparation", header)) > 0
    steps = _repetitions(sidecar, header, _PREPARATION_FIRST if varies else _PREPARATION_FIRST[::-1], shortest)
    if not steps or not all(steps):
        return ()
    starts, echoes = np.zeros(len(steps)), np.array(echo_times or [0.0] * len(steps))
    for echo in np.unique(echoes):
        starts[echoes == echo] = np.r_[0, np.cumsum(np.array(steps)[echoes == echo])[:-1]]
    return tuple(starts.round(9).tolist())


def _stated(sidecar: Sidecar, key: str, header: Header) -> Array:
    values = sidecar.per_volume(key, sidecar.seconds(key, LONGEST_REPETITION), header.volumes)
    return np.array(values or [0.0] * header.volumes)


def _possible(times: Array, shortest: Array | float) -> Array:
    """The times with 0 for each value that some volume shows to be too short, wherever that value stands."""
    return np.where(np.isin(times, times[times < (1 - _ROUNDING) * shortest]), 0, times)


def _repetitions(sidecar: Sidecar, header: Header, keys: tuple[str, ...], shortest: Array | float) -> tuple[float, ...]:
    """Each volume's value from the first key that gives it a possible one, else from the header."""
    times = np.zeros(header.volumes)
    for key in keys:
        if not times.all() and key in sidecar:
            stated = _stated(sidecar, key, header)
            possible = _possible(stated, shortest)
            times = np.where(times > 0, times, possible)
            if not stated.all():
                sidecar.note(f"{key} of 0 is not used")
            if np.any(stated > possible):
                sidecar.note(f"{key} of {stated[stated > possible][0]:g} s is impossibly short, and is not used")
    from_header = _possible(np.full(header.volumes, header.repetition_time or 0.0), shortest)
    if not times.all() and from_header.all():
        times = np.where(times > 0, times, from_header)
        sidecar.note(f"the repetition time of {header.repetition_time:g} s is taken from the image's header")
    return tuple(times.tolist()) if times.any() else ()


def check_timing(acquisition: Acquisition, sidecar: Sidecar, header: Header) -> None:
    """Doubt a timing that cannot have been played as the sidecar tells it."""
    if acquisition.timings:
        if not acquisition.look_locker:
            _check_repetition(acquisition, sidecar, header)
        _check_slices(acquisition, sidecar)
        _check_pulses(acquisition, sidecar)


def _check_repetition(acquisition: Acquisition, sidecar: Sidecar, header: Header) -> None:
    """Where the two contradict each other, either the repetition time or the delay may be the wrong one."""
    needed = acquisition.readout_times
    key = next((key for key in _PREPARATION_FIRST if _stated(sidecar, key, header).any()), _PREPARATION_FIRST[0])
    stated = _stated(sidecar, key, header)
    short = (stated > 0) & (stated < (1 - _ROUNDING) * needed)
    if not short.any():
        return
    volume = int(np.argmax(np.where(short, needed, 0)))
    # A value far too short, beside a RepetitionTime that fits, is that of one excitation and casts no doubt.
    confirmed = _stated(sidecar, "RepetitionTime", header)[volume] >= needed[volume]
    if not (confirmed and stated[volume] < 0.75 * needed[volume]):
        sidecar.doubt(
            Doubt(
                "timing",
                f"{key} ({stated[volume]:g} s) is shorter than labelling and delay together ({needed[volume]:g} s), "
                "so one of them is wrong",
                "check all three; in PCASL, PostLabelingDelay starts at the end of labelling, unlike an inflow time",
                size="a delay that is 0.2 s too long already makes CBF 13% too high",
            )
        )


def _check_slices(acquisition: Acquisition, sidecar: Sidecar) -> None:
    slices = acquisition.slice_times
    if not slices:
        return
    remedy = "give the time of each slice within the readout, usually 0.03 to 0.05 s apart"
    bands = 1.0
    with sidecar.optional():
        bands = sidecar.number("MultibandAccelerationFactor", 1, 100) or 1.0
    usual = _USUAL_SLICE_TIME * (len(slices) / bands - 1)
    repetitions, needed = np.array(acquisition.repetition_times or [0.0]), acquisition.readout_times
    if not any(slices) and usual > 0:
        cause = f"SliceTiming has all {len(slices)} slices of a 2D readout at one time"
        sidecar.doubt(Doubt("timing", cause, remedy, float(np.expm1(-usual * _USUAL_DECAY))))
    elif np.any((repetitions > 0) & (needed > 0) & (repetitions < (1 - _ROUNDING) * (needed + max(slices)))):
        cause = (
            f"SliceTiming runs to {max(slices):g} s, which after labelling and delay is past the repetition time, "
            "as when a converter spreads the slices over the whole TR"
        )
        sidecar.doubt(Doubt("timing", cause, remedy, float(np.expm1((max(slices) - usual) * _USUAL_DECAY))))


def _check_pulses(acquisition: Acquisition, sidecar: Sidecar) -> None:
    last_pulse, readout = max(acquisition.suppression_times, default=0), acquisition.readout_times.max()
    if last_pulse > (1 + _ROUNDING) * readout:
        sidecar.doubt(
            Doubt(
                "timing",
                f"BackgroundSuppressionPulseTime has a pulse at {last_pulse:g} s, after the readout at {readout:g} s",
                "check it, PostLabelingDelay and LabelingDuration; the pulses count from the start of labelling",
                size="a delay that is 0.2 s too short already makes CBF 11% too low",
            )
        )
