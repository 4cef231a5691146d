"""Decoding time-encoded (Hadamard) ASL."""

import numpy as np

from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.interfaces.base import Brain, Step, constants_input, traits
from aslflow.interfaces.subtraction import (
    DifferenceInputs,
    DifferenceOutputs,
    motion_in_millimeters,
    note_kept,
    save_averages,
)
from aslflow.methods.grid import Array
from aslflow.methods.models import time_encoding
from aslflow.methods.subtraction.averaging import average
from aslflow.methods.subtraction.cycles import regress_cycle_motion
from aslflow.methods.subtraction.outliers import find_outliers
from aslflow.methods.subtraction.schemes import Differences
from aslflow.record import Record

# The voxels' slice times are summed up by these percentiles.
_SLICE_SAMPLE = (10, 30, 50, 70, 90)


class _Inputs(DifferenceInputs):
    constants = constants_input()


class _Outputs(DifferenceOutputs):
    matrix = traits.List(desc="the matrix that was used: a row for no block and one for each, +1 control, −1 label")


class DecodeHadamard(Step):
    """Decode a realigned time-encoded series into the difference of each block, and average its cycles.

    It takes the place of `Subtract`, and has its outputs. Those but `control_file` and `outliers` are for
    `acquisition.decoded`, which is what the steps that compute flow then take. Without a matrix in the sidecar, the
    one is taken under which the brain's mean clearly follows a kinetic curve best; if none does, the step asks for it.
    """

    input_spec, output_spec = _Inputs, _Outputs

    def _run(self, record: Record) -> None:
        acquisition = self.inputs.acquisition
        if acquisition.encoding is None:
            raise InputError(
                "it is not time-encoded", "add TimeEncodedMatrixSize, or use Subtract", self.inputs.in_file
            )
        brain = Brain.of(self.inputs.in_file, self.given("mask_file"))
        rows = brain.rows(self.inputs.in_file, len(acquisition.volume_types))
        # The volumes by cycle, echo and place in the cycle.
        layout = np.stack(
            [
                np.flatnonzero(acquisition.groups == echo).reshape(-1, acquisition.encoding.size)
                for echo in range(len(acquisition.timings))
            ],
            axis=1,
        )
        keep = self._kept_cycles(rows[:, layout[:, 0]], record)
        used = np.isin(np.arange(rows.shape[1]), layout[keep])
        if self.given("motion"):
            rows = self._without_motion(rows, brain, used, record)
        cycles = rows[:, layout]
        matrix = self._matrix(cycles[:, keep, 0].mean(axis=0, dtype=float), brain, record)
        blocks = time_encoding.decode(cycles, matrix)
        decoded = blocks.transpose(0, 1, 3, 2).reshape(len(rows), -1)
        kept = np.repeat(keep, decoded.shape[1] // len(keep))
        save_averages(
            self, average(decoded, acquisition.decoded, "pairwise", kept, None), acquisition.decoded, brain, record
        )
        # Each block is label in half of the volumes, so their mean lacks half of all the label.
        controls = (cycles[:, keep].mean(axis=3) + blocks[:, keep].sum(axis=3) / 2).mean(axis=1)
        record.motion["outliers"] = ((acquisition.groups >= 0) & ~used).tolist()
        record.facts["Subtraction"] = "hadamard"
        self.give(
            control_file=brain.save("control", controls), outliers=record.motion["outliers"], matrix=matrix.tolist()
        )

    def _kept_cycles(self, cycles: Array, record: Record) -> Array:
        """One bad volume spoils every block of its cycle, whatever the matrix. `cycles` is (voxels, cycles, N)."""
        count = cycles.shape[1]
        keep = np.ones(count, dtype=bool)
        if not self.inputs.keep_outliers:
            label = (cycles - cycles.mean(axis=2, keepdims=True)).transpose(2, 0, 1).reshape(-1, count)
            keep = ~find_outliers(Differences(label, np.zeros(count, dtype=int), np.arange(count)))
            record.methods.append(
                f"Outlying cycles ({count - keep.sum()} of {count}) were dropped by their distance from the median."
            )
        note_kept(keep, "cycles", record)
        return keep

    def _without_motion(self, rows: Array, brain: Brain, used: Array, record: Record) -> Array:
        acquisition = self.inputs.acquisition
        motion = motion_in_millimeters(self.inputs.motion, brain, len(used))
        places = np.array(acquisition.encoding.positions)
        rows, components = regress_cycle_motion(
            rows, acquisition.groups, places, used, motion, float(np.median(brain.zooms))
        )
        if components:
            record.methods.append(f"Principal components of the motion ({components}) were regressed out.")
        return rows

    def _matrix(self, means: Array, brain: Brain, record: Record) -> Array:
        """The sidecar's matrix, or the one that the brain's `means` (cycles, N) show."""
        acquisition = self.inputs.acquisition
        encoding, slice_delays = (
            acquisition.encoding,
            np.percentile(acquisition.slice_delays(brain.mask), _SLICE_SAMPLE),
        )
        found, residual = time_encoding.identify(means, encoding, self.constants(), slice_delays)
        if encoding.matrix is not None:
            matrix, source = np.array(encoding.matrix), "sidecar"
            own = time_encoding.residuals(means.mean(axis=0), matrix[None], encoding, self.constants(), slice_delays)[0]
            if found and time_encoding.clearly_beats(residual, own):
                cause = f"the blocks follow a kinetic curve under {found.description}, and not under TimeEncodedMatrix"
                record.weigh(
                    Doubt("timing", cause, "check the matrix's order and polarity, and the order of the delays")
                )
        elif found is None:
            cause = "no name settles the order and polarity of a matrix, and these data do not clearly show them"
            raise InputError(cause, "give TimeEncodedMatrix, from the sequence's author", self.inputs.in_file)
        else:
            matrix, source = found.matrix, "data"
            record.facts["TimeEncodedMatrixType"] = found.description
            record.notes.append(
                f"the matrix is not given: {found.description} fits clearly best (residual {residual:.0%})"
            )
        record.facts["TimeEncodedMatrix"] = matrix.tolist()
        record.add_constant("TimeEncodedMatrixSize", encoding.size, source)
        record.methods.append(
            f"The time-encoded series was decoded by a Hadamard matrix of size {encoding.size} "
            "[@dai2013; @teeuwisse2014]."
        )
        return matrix
