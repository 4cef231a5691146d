"""Giving a run's partner series the run's own scale."""

import numpy as np

from aslflow.bids.images import load_series, save_image
from aslflow.interfaces.base import File, Inputs, Outputs, Step, acquisition_input, traits
from aslflow.record import Record


class _Inputs(Inputs):
    in_file = File(mandatory=True, desc="the series whose volumes are the last of `acquisition`")
    acquisition = acquisition_input()
    gain = traits.Float(mandatory=True, desc="the factor that gives it the scale of the first series")


class _Outputs(Outputs):
    out_file = File(desc="the series on that scale")


class ScalePartner(Step):
    """Multiply a partner series by a factor. Its M0 volumes are left: `AlignM0` gives each a gain of its own."""

    input_spec, output_spec = _Inputs, _Outputs

    def _run(self, record: Record) -> None:
        series, affine = load_series(self.inputs.in_file, finite=False)
        is_m0 = self.inputs.acquisition.is_type("m0scan")[-series.shape[3] :]
        gains = np.where(is_m0, 1, self.inputs.gain).astype(np.float32)
        self.give(out_file=save_image("partner.nii", series * gains, affine))
