"""GE's eASL: a time-encoded sequence that the scanner decodes, and whose standard timing tags are wrong."""

from pathlib import Path

import numpy as np

from aslflow.bids.images import load_series
from aslflow.bids.inputs import vendors
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.timing import LONGEST_DELAY
from aslflow.doubts import Doubt
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import t1_blood
from aslflow.methods.models.time_encoding import equal_signal_blocks, summed_volume

_NAMES = ("PulseSequenceName", "SeriesDescription", "ProtocolName", "PulseSequenceDetails", "SequenceName")
_FEWEST_BLOCKS = 3


def without_sum(file: Path, sidecar: Sidecar, types: tuple[str, ...]) -> tuple[str, ...]:
    """The types, with any volume that is the sum of the other differences set aside. No key marks it."""
    differences = np.flatnonzero(np.array(types) == "deltam")
    if not vendors.is_ge_product(sidecar, types) or len(differences) <= _FEWEST_BLOCKS:
        return types
    found = summed_volume(load_series(file).data[..., differences].reshape(-1, len(differences), order="F"))
    if found is None:
        return types
    sidecar.note(f"volume {differences[found] + 1} is the sum of the other differences, and is left out")
    return tuple("n/a" if volume == differences[found] else kind for volume, kind in enumerate(types))


def check_delays(acquisition: Acquisition, sidecar: Sidecar) -> None:
    """Refuse eASL with one delay for all its volumes, and give the lists that its protocol implies."""
    types = acquisition.volume_types
    count = types.count("deltam")
    if not vendors.is_ge_product(sidecar, types) or count < _FEWEST_BLOCKS or len(acquisition.timings) > 1:
        return
    shortest = _protocol_time(sidecar, 4) or acquisition.timings[0].delay
    total = _protocol_time(sidecar, 5) or acquisition.timings[0].duration
    delays, durations = equal_signal_blocks(shortest, total, count, t1_blood(acquisition.field_strength))

    def listed(values: np.ndarray) -> str:
        remaining = iter(values)
        return "[" + ", ".join(f"{next(remaining):.3f}" if kind == "deltam" else "0" for kind in types) + "]"

    cause = f"GE's eASL has a delay for each of its {count} differences, and the sidecar has one for all"
    remedy = (
        f"for a shortest delay (CV4) of {shortest:g} s, a total labelling (CV5) of {total:g} s and {count} blocks "
        f'(CV6) of equal signal (CV7 = 0), write "PostLabelingDelay": {listed(delays)} and '
        f'"LabelingDuration": {listed(durations)}; check those four values on the scanner'
    )
    if sidecar.says(r"(?<![a-z])e.?asl|enhanced.?asl", *_NAMES) or "n/a" in types or _protocol_time(sidecar, 5):
        raise sidecar.error("PostLabelingDelay", cause, remedy)
    sidecar.doubt(Doubt("timing", f"{cause}; they are averaged as repeats", f"if they are not repeats, {remedy}"))


def _protocol_time(sidecar: Sidecar, number: int) -> float | None:
    """One of the protocol's control variables (s), where a converter has kept it."""
    times = [time for key in (f"CV{number}", f"GEPrivateCV{number}") for time in sidecar.seconds(key, LONGEST_DELAY)]
    return times[0] if times else None
