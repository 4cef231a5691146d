"""The keys of time-encoded (Hadamard) ASL. BIDS has none, so they are ExploreASL's."""

from dataclasses import replace

import numpy as np

from aslflow.bids.inputs.readout import echo_times
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.timing import LONGEST_DELAY
from aslflow.bids.text import split_number
from aslflow.methods.acquisition import ASL_TYPES, Acquisition, Encoding
from aslflow.methods.grid import Array

_SIZE, _MATRIX, _NAME = "TimeEncodedMatrixSize", "TimeEncodedMatrix", "TimeEncodedMatrixType"
_DESCRIPTIONS = ("PulseSequenceType", "PulseSequenceDetails", "SeriesDescription", "ProtocolName", "SequenceName")


def read_encoding(sidecar: Sidecar, types: tuple[str, ...]) -> Encoding | None:
    """The encoding of a series that is not decoded yet; None for any other."""
    encoded = np.isin(types, ("control", "label"))
    if not encoded.any():
        return None
    if _SIZE not in sidecar and _MATRIX not in sidecar:
        if sidecar.mentions(r"hadamard|time.?encod|walsh", *_DESCRIPTIONS):
            cause = f"the sidecar tells of Hadamard encoding, and lacks {_SIZE}"
            raise sidecar.error(_SIZE, cause, f"add it, with {_MATRIX} or {_NAME}")
        return None
    matrix = _matrix(sidecar)
    size = round(sidecar.number(_SIZE, 2, 64) or len(matrix or ()))
    if size % 4 or matrix and len(matrix) != size:
        rows = f", and {_MATRIX} has {len(matrix)} rows" if matrix else ""
        raise sidecar.error(_SIZE, f"{_SIZE} is {size}{rows}", "give the volumes in a cycle: 4, 8, 12 or 16")
    echoes = _echoes(sidecar, encoded)
    positions = _positions(encoded, size, echoes, sidecar)
    delays, durations = (
        _blocks(sidecar, key, positions, size, echoes) for key in ("PostLabelingDelay", "LabelingDuration")
    )
    if len(set(delays)) < size - 1 or not all(durations):
        cause = f"PostLabelingDelay and LabelingDuration do not give the {size - 1} blocks each a delay and a duration"
        raise sidecar.error(
            "PostLabelingDelay", cause, f"give {size} values a cycle, of which the first is a placeholder"
        )
    name = sidecar.choice(_NAME, ("Hadamard", "Natural", "Sylvester", "Walsh")) if matrix is None else ""
    return Encoding(
        positions=tuple(positions.tolist()), delays=delays, durations=durations, matrix=matrix, name=name or ""
    )


def whole_labeling(encoding: Encoding) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """For each volume, the wait after the last block and the length of all the blocks together (s)."""
    wait = min(encoding.delays)
    length = round(float(np.max(np.add(encoding.delays, encoding.durations))) - wait, 9)
    return (wait,) * len(encoding.positions), (length,) * len(encoding.positions)


def as_encoded(acquisition: Acquisition, encoding: Encoding) -> Acquisition:
    """The series with its encoded volumes as one kind: `control` and `label` mean nothing in it."""
    types = [
        "control" if position >= 0 else "n/a" if kind in ASL_TYPES else kind
        for kind, position in zip(acquisition.volume_types, encoding.positions)
    ]
    return replace(acquisition, volume_types=tuple(types), encoding=encoding)


def _matrix(sidecar: Sidecar) -> tuple[tuple[int, ...], ...] | None:
    rows = sidecar.raw(_MATRIX)
    if rows is None:
        return None
    is_square = isinstance(rows, list) and all(np.ndim(row) == 1 and len(row) == len(rows) for row in rows)
    signs = [[split_number(str(cell)) for cell in row] for row in rows] if is_square else [[None]]
    if not all(sign in ((1.0, ""), (-1.0, "")) for row in signs for sign in row):
        raise sidecar.error(
            _MATRIX, f"{_MATRIX} is no square matrix of +1 and -1", "give N lists of N, one for each row"
        )
    matrix = np.array([[round(sign[0]) for sign in row if sign] for row in signs])
    if not np.array_equal(matrix @ matrix.T, len(matrix) * np.eye(len(matrix))):
        raise sidecar.error(
            _MATRIX, f"{_MATRIX} is not orthogonal", "check its signs: any two rows agree in half of their places"
        )
    if np.ptp(matrix[0]):
        remedy = "give a row for each block and a column for each volume, after a first row of equal signs"
        raise sidecar.error(_MATRIX, f"the first row of {_MATRIX} is not constant", remedy)
    return tuple(map(tuple, matrix.tolist()))


def _echoes(sidecar: Sidecar, encoded: Array) -> int:
    """The number of echoes, which must vary fastest."""
    times = np.array(echo_times(sidecar, len(encoded)) or [0.0] * len(encoded))[encoded]
    count = len(set(times))
    if len(set(times[:count])) < count or not np.array_equal(times, np.resize(times[:count], len(times))):
        cause = "in this time-encoded series the echoes of one label do not follow each other"
        raise sidecar.error("EchoTime", cause, "store the volumes so that the echo varies fastest")
    return count


def _positions(encoded: Array, size: int, echoes: int, sidecar: Sidecar) -> Array:
    rank = np.cumsum(encoded) - 1
    spare = int(encoded.sum()) % (size * echoes)
    if spare == encoded.sum():
        cause = f"the series has {spare} encoded volumes, and a cycle has {size * echoes}"
        raise sidecar.error(_SIZE, cause, f"check {_SIZE} and aslcontext.tsv")
    if spare:
        sidecar.note(f"the last cycle is incomplete: its {spare} volumes are left out")
    return np.where(encoded & (rank < encoded.sum() - spare), rank // echoes % size, -1)


def _blocks(sidecar: Sidecar, key: str, positions: Array, size: int, echoes: int) -> tuple[float, ...]:
    """Each block's value (s), from one for all, one cycle's, or one for each volume."""
    sidecar.require(key)
    values = np.array(sidecar.seconds(key, LONGEST_DELAY))
    if len(values) != len(positions) and len(values) in (size, size * echoes):
        return tuple(values[:: len(values) // size][1:].tolist())
    values = np.array(sidecar.per_volume(key, values.tolist(), len(positions)))
    blocks = [values[positions == place] for place in range(1, size)]
    if any(np.ptp(block) > 1e-6 for block in blocks):
        cause = f"{key} does not repeat in cycles of {size * echoes} volumes"
        raise sidecar.error(key, cause, f"check {_SIZE}; mark whole cycles as n/a, never single volumes")
    return tuple(float(block[0]) for block in blocks)
