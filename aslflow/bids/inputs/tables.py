"""The tables that users write: events, label names, kernels and recordings."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.text import MAX_RECORDING_BYTES, is_missing, read_table, read_text, split_number
from aslflow.errors import InputError
from aslflow.methods.dynamic.kernels import Kernel
from aslflow.methods.grid import Array
from aslflow.methods.task.paradigm import IMPULSE, Event, Paradigm


def read_events(path: Path, notes: list[str] | None = None) -> list[Event]:
    """The events that have a type; without a `trial_type` column all are "task". Guesses are added to `notes`."""
    table = read_table(path, ("onset", "duration"))
    names = table.words("trial_type") if "trial_type" in table.columns else []
    events = []
    for row, (onset, duration) in enumerate(zip(table.seconds("onset"), table.seconds("duration"))):
        name = names[row] if any(names) else "task"
        if name is None:
            table.notes.append(f"the events of {path.name} that have no trial_type are not modelled")
        elif onset is None:
            table.notes.append(f"the event in line {table.lines[row]} of {path.name} has no onset, and is not modelled")
        elif (duration or 0) < 0:
            cause = f"the event in line {table.lines[row]} has a negative duration"
            raise InputError(cause, "correct or remove it", path)
        else:
            events.append(Event(onset, duration or 0.0, name))
    if any(event.duration == 0 for event in events):
        table.notes.append(f"events without a duration are modelled as {IMPULSE:g} s long")
    if notes is not None:
        notes += dict.fromkeys(table.notes)
    return sorted(events)


def read_paradigm(path: Path, times: Sequence[float] | Array, notes: list[str] | None = None) -> Paradigm | None:
    """The events, checked against the volumes' times (s); None for a file without any."""
    events = read_events(path, notes)
    if events and not len(times):
        raise InputError("the times of the run's volumes are unknown", "add RepetitionTime to its sidecar", path)
    try:
        return Paradigm.for_scan(events, np.asarray(times)) if events else None
    except InputError as error:
        raise error.about(path) from None


def read_label_names(path: Path, notes: list[str]) -> dict[int, str]:
    """The regions of an atlas, from a table with `index` and `name` (or `label`)."""
    table = read_table(path, ("index",))
    notes += table.notes
    names = table.columns.get("name", table.columns.get("label"))
    if names is None:
        raise InputError("it has no column `name`", "give each region's index and name", path)
    return {round(index[0]): name for index, name in zip(table.quantities("index"), names) if index and index[0]}


def read_kernel(path: str | Path) -> Kernel:
    """A transfer function from a table with the columns `time` (s) and `weight`."""
    table = read_table(Path(path), ("time", "weight"))
    times = np.array(table.seconds("time"), dtype=float)
    weights = np.array([quantity[0] if quantity else np.nan for quantity in table.quantities("weight")])
    steps = np.diff(times)
    if len(times) < 2 or not (
        steps.min() > 0 and np.ptp(steps) < 0.02 * steps.min() and 0 <= times[0] <= times[-1] < 600
    ):
        raise InputError("its times are not evenly spaced seconds from 0 up", "give a row for each time step", path)
    if not weights.sum() > 0:
        raise InputError("its weights do not add up to more than 0", "give a number in each row", path)
    return Kernel(times, weights / weights.sum())


def read_recording(path: Path, sidecar: Sidecar) -> tuple[Array, Array]:
    """A laser-Doppler recording: the samples' times (s from the first volume) and values."""
    sidecar.require("SamplingFrequency", "StartTime", "Columns")
    rate = sidecar.number("SamplingFrequency", 1e-3, 1e6, {"hz": 1}) or 0.0
    start = split_number(sidecar.raw("StartTime"))
    if start is None or start[1] not in ("", "s"):
        raise sidecar.error("StartTime", "StartTime is not a number of seconds", "correct it")
    column = _flow_column(sidecar)
    rows = [re.split("[\t;]", line) for line in read_text(path, MAX_RECORDING_BYTES).splitlines() if line.strip()]
    cells = [row[column].strip() if column < len(row) else "" for row in rows]
    samples = [split_number(cell) for cell in cells]
    # BIDS gives these files no header, but many have one. A gap in the first line keeps its time.
    if samples and samples[0] is None and not is_missing(cells[0]):
        del samples[0]
    known = np.flatnonzero([sample is not None for sample in samples])
    if len(known) < max(2, 0.9 * len(samples)):
        raise InputError("it holds too few numbers", "give one sample a line, with tabs between columns", path)
    return start[0] + known / rate, np.array([sample[0] for sample in samples if sample is not None])


def _flow_column(sidecar: Sidecar) -> int:
    names = [str(name) for name in np.atleast_1d(sidecar.raw("Columns"))]
    flows = [i for i, name in enumerate(names) if re.search("ldf|flow|flux|doppler|cbf|perf", name, re.IGNORECASE)]
    if len(names) > 1 and len(flows) != 1:
        raise sidecar.error("Columns", f"which of the Columns {names} is the flow is unclear", "name it ldf")
    return flows[0] if flows else 0
