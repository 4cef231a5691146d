"""Placing a dataset's own map of R1 or T1 on a run."""

import numpy as np

from aslflow.anatomy.coregistration import register_to_r1_map
from aslflow.bids.images import Image, load_mask, load_series, load_volume, read_header
from aslflow.bids.names import parse_name
from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.interfaces.base import File, Inputs, Outputs, Step, traits
from aslflow.methods.calibration.relaxation import as_rates
from aslflow.record import Record


class _Inputs(Inputs):
    in_file = File(mandatory=True, desc="an R1map or T1map")
    reference_file = File(exists=True, mandatory=True, desc="M0, control or difference image")
    perfusion_file = File(exists=True, desc="a difference image beside it, which shows the cortex")
    mask_file = File(exists=True, mandatory=True, desc="the ASL data's brain mask")
    same_session = traits.Bool(True, usedefault=True, desc="whether the headers can stand in for a registration")


class _Outputs(Outputs):
    map_file = File(desc="the map; not set if it cannot be placed")
    to_map = traits.List(desc="the 4 × 4 matrix from ASL positions to the map's (mm)")


class RegisterToR1Map(Step):
    """Register the ASL data rigidly to a map of R1 or T1."""

    input_spec, output_spec = _Inputs, _Outputs

    def _run(self, record: Record) -> None:
        file = self.inputs.in_file
        values, affine = load_series(file)
        rates = Image(as_rates(values[..., 0], parse_name(file).suffix != "R1map")[0], affine)
        brain = Image(load_mask(self.inputs.mask_file), read_header(self.inputs.mask_file).affine)
        images = [load_volume(f).data for f in map(self.given, ("reference_file", "perfusion_file")) if f]
        try:
            matrix = register_to_r1_map(images, brain, rates)
            record.methods.append("The ASL data were registered rigidly to the map of R1.")
        except InputError as error:
            name = parse_name(file).suffix
            if not self.inputs.same_session:
                cause = f"the {name} is of another session and cannot be registered ({error.cause}), so it is not used"
                size = "with grey matter's T1 everywhere, white-matter CBF is about a quarter too low"
                return record.weigh(Doubt("model_assumption", cause, "give the session a map of its own", size=size))
            record.notes.append(f"the {name} cannot be registered ({error.cause}): the headers are assumed to align it")
            matrix = np.eye(4)
        self.give(map_file=file, to_map=matrix.tolist())
