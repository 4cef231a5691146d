"""The BOLD runs of a task at two flip angles."""

from pathlib import Path

import numpy as np

from aslflow.bids.images import read_header
from aslflow.bids.inputs.partners import check_same_echo, check_same_experiment
from aslflow.bids.inputs.readout import DEGREES, echo_times
from aslflow.bids.inputs.run import FlipPair, Refusal
from aslflow.bids.inputs.sequence import TESLA
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.timing import volume_times
from aslflow.bids.names import Inheritance, parse_name, shared_entities
from aslflow.errors import InputError


def find_flip_pairs(files: list[Path], inheritance: Inheritance) -> tuple[list[FlipPair], list[Refusal]]:
    """One pair for each session and task."""
    tasks: dict[tuple[str | None, ...], list[Path]] = {}
    for file in files:
        tasks.setdefault(tuple(map(parse_name(file).entities.get, ("ses", "task"))), []).append(file)
    pairs, refusals = [], []
    for runs in tasks.values():
        try:
            pairs.append(_pair(runs, inheritance))
        except InputError as error:
            refusals.append(Refusal(entities=shared_entities(runs), error=error, datatype="func"))
    return pairs, refusals


def _pair(files: list[Path], inheritance: Inheritance) -> FlipPair:
    sidecars = [Sidecar.of(file, "bold", inheritance) for file in files]
    for sidecar in sidecars:
        sidecar.require("FlipAngle")
    angles = [sidecar.number("FlipAngle", 0.1, 120, DEGREES) or 0.0 for sidecar in sidecars]
    _check_angles(files, angles)
    times = [volume_times(sidecar, read_header(file)) for sidecar, file in zip(sidecars, files)]
    events = [inheritance.nearest(file, "events", ".tsv") for file in files]
    for other in range(1, len(files)):
        check_same_experiment((files[0], files[other]), (times[0], times[other]), (events[0], events[other]))
    if len(times[0]) < 10 or events[0] is None:
        cause = f"it and {files[1].name} need a RepetitionTime, ten or more volumes and an events file"
        raise InputError(cause, "add what is missing", files[0])
    low, high = (
        {file: sidecar for file, sidecar, angle in zip(files, sidecars, angles) if angle == wanted}
        for wanted in (min(angles), max(angles))
    )
    check_same_echo((min(high), min(low)), _mean_echo_time(high), _mean_echo_time(low))
    recordings = (inheritance.nearest(file, "physio", ".tsv.gz", recording="ldf") for file in files)
    recording = next(filter(None, recordings), None)
    described = inheritance.applicable(recording, "physio", ".json") if recording else []
    others = [*(file for sidecar in sidecars for file in sidecar.files), *events, recording, *described]
    return FlipPair(
        entities=shared_entities(files),
        low_files=tuple(low),
        high_files=tuple(high),
        flip_angles=(min(angles), max(angles)),
        repetition_time=round(float(np.median(np.diff(times[0]))), 9),
        volumes=len(times[0]),
        field_strength=sidecars[0].number("MagneticFieldStrength", 0.01, 25, TESLA),
        events_file=events[0],
        recording_file=recording,
        recording_sidecars=tuple(described),
        sources=(*files, *filter(None, others)),
        notes=tuple(dict.fromkeys(note for sidecar in sidecars for note in sidecar.notes)),
    )


def _mean_echo_time(runs: dict[Path, Sidecar]) -> float | None:
    """The runs of one angle are averaged, and their BOLD effect grows with the echo time (s)."""
    times = [time for file, sidecar in runs.items() for time in echo_times(sidecar, read_header(file).volumes)]
    return float(np.mean(times)) if times else None


def _check_angles(files: list[Path], angles: list[float]) -> None:
    if len(files) == 1:
        cause = f"it has no partner: no other _bold run of its task has a FlipAngle other than {angles[0]:g}"
    elif len(set(angles)) != 2:
        listed = ", ".join(f"{file.name} {angle:g}" for file, angle in zip(files, angles))
        cause = f"the task's flip angles are {'equal' if len(set(angles)) == 1 else 'more than two'} ({listed})"
    else:
        return
    raise InputError(cause, "--dual-flip needs runs of one task at exactly two values of FlipAngle", files[0])
