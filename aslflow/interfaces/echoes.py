"""Putting the echoes of a run into one series, and taking them apart again."""

from typing import cast

import numpy as np

from aslflow.bids.images import load_series, save_image
from aslflow.errors import InputError
from aslflow.interfaces.base import File, InputMultiObject, Inputs, Outputs, Step, acquisition_input, traits
from aslflow.record import MotionTrace, Record


class _StackInputs(Inputs):
    in_file = File(mandatory=True, desc="the series of the first echo")
    echo_files = InputMultiObject(File, mandatory=True, desc="those of the later echoes")


class _StackOutputs(Outputs):
    out_file = File(desc="one series, in which the echo varies fastest")


class StackEchoes(Step):
    """Interleave the files of a run's echoes."""

    input_spec, output_spec = _StackInputs, _StackOutputs

    def _run(self, record: Record) -> None:
        first, *later = (load_series(file, finite=False) for file in (self.inputs.in_file, *self.inputs.echo_files))
        if any(echo.data.shape != first.data.shape for echo in later):
            raise InputError(
                "its echoes differ in shape", "give the series that the run describes", self.inputs.in_file
            )
        stacked = np.stack([echo.data.T for echo in (first, *later)], axis=1)
        self.give(out_file=save_image("echoes.nii", stacked.reshape(-1, *stacked.shape[2:]).T, first.affine))


class _SplitInputs(Inputs):
    in_file = File(exists=True, mandatory=True, desc="a realigned series of several echoes")
    acquisition = acquisition_input()
    shifts = traits.List(desc="from CenterOfMassCheck (voxels)")
    motion = traits.List(desc="from Realign (mm, rad)")
    displacement = traits.List(desc="from Realign (mm)")


class _SplitOutputs(Outputs):
    first_file = File(desc="the series of the first echo")
    second_file = File(desc="that of the second, if it has the same volumes")
    shifts = traits.List(desc="those of the first echo's volumes (voxels)")
    motion = traits.List(desc="likewise (mm, rad)")
    displacement = traits.List(desc="likewise (mm)")


class SplitEchoes(Step):
    """Take the first echo for flow and the second for BOLD, with the motion that they share."""

    input_spec, output_spec = _SplitInputs, _SplitOutputs

    def _run(self, record: Record) -> None:
        acquisition, (series, affine) = self.inputs.acquisition, load_series(self.inputs.in_file)
        first, second = (acquisition.echo_volumes(echo) for echo in (0, 1))
        self.give(first_file=save_image("first.nii", series[..., first], affine))
        labeled = [volumes[acquisition.groups[volumes] >= 0] for volumes in (first, second)]
        if len(labeled[0]) == len(labeled[1]):
            # An M0 or a dummy may have been read at the first echo alone.
            partners = first.copy()
            partners[acquisition.groups[first] >= 0] = labeled[1]
            self.give(second_file=save_image("second.nii", series[..., partners], affine))
        for name in ("shifts", "motion", "displacement"):
            self.give(**{name: self.given(name) and [self.given(name)[volume] for volume in first]})
        traces = cast(dict[str, list[object]], record.motion)
        record.motion = cast(MotionTrace, {name: [rows[volume] for volume in first] for name, rows in traces.items()})
