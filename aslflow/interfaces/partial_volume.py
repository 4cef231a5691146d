"""Partial-volume correction, and the means of the tissues that a T1w shows."""

import numpy as np

from aslflow.bids.images import load_mask, load_series, load_volume
from aslflow.interfaces.base import CBF_UNITS, Brain, File, Inputs, Outputs, Step
from aslflow.methods.grid import Array, slice_axis
from aslflow.methods.tissue import regions
from aslflow.methods.tissue.partial_volume import correct_flow
from aslflow.record import Record

_REGIONS = {
    "mean_left_gm_cbf": regions.LEFT_GRAY,
    "mean_right_gm_cbf": regions.RIGHT_GRAY,
    "mean_deep_wm_cbf": regions.DEEP_WHITE,
    "mean_lesion_cbf": regions.LESION,
}
# A corrected mean is over the voxels that get this share of their signal from the tissue, and so tell most of it.
_MAIN_TISSUE = 0.5


class _MapInputs(Inputs):
    cbf_file = File(exists=True, mandatory=True, desc="CBF (mL/100g/min, or normalised)")
    mask_file = File(exists=True, mandatory=True, desc="brain mask")
    fractions_file = File(exists=True, desc="the fractions of grey matter, white matter and CSF, as three volumes")
    lesion_file = File(exists=True, desc="voxels that a lesion's signal reaches, which are left out")


class _PartialVolumeOutputs(Outputs):
    gray_file = File(desc="the CBF of pure grey matter, in the input's units")
    white_file = File(desc="the CBF of pure white matter, in the input's units")


class CorrectPartialVolume(Step):
    """Regress CBF on the tissue fractions in each 5 × 5 neighbourhood (Asllani 2008)."""

    input_spec, output_spec = _MapInputs, _PartialVolumeOutputs

    def _run(self, record: Record) -> None:
        if not self.given("fractions_file"):
            record.notes.append("--pvc needs tissue fractions from a T1w, and there are none: flow is not corrected")
            return
        brain = Brain.of(self.inputs.cbf_file, self.inputs.mask_file)
        cbf, fractions = load_volume(self.inputs.cbf_file).data, load_series(self.inputs.fractions_file).data
        healthy = brain.mask & ~load_mask(self.inputs.lesion_file) if self.given("lesion_file") else brain.mask
        maps = correct_flow(cbf, fractions, healthy, slice_axis(cbf.shape, brain.affine))
        normalized = record.files.get("desc-normalized_cbf")
        units = normalized["Units"] if normalized else CBF_UNITS
        for label, name, values in zip(("GM", "WM"), ("gray", "white"), maps):
            description = "CBF of the pure tissue; 0 where the voxel holds under 10% of it"
            path = brain.save(name, values[brain.mask])
            self.give(**{f"{name}_file": record.add_file(f"desc-pv{label}_cbf", path, units, description, True)})
        record.methods.append("Partial volume was corrected by regression in 5 × 5 voxels [@asllani2008].")


class _TissueInputs(_MapInputs):
    regions_file = File(exists=True, desc="from RegisterToT1w")
    arterial_file = File(exists=True, desc="voxels to leave out of every mean")
    gray_file = File(exists=True, desc="from CorrectPartialVolume")
    white_file = File(exists=True, desc="from CorrectPartialVolume")


class MeasureTissues(Step):
    """Add to the record's measures the CBF of each hemisphere, deep white matter, a lesion and the pure tissues."""

    input_spec = _TissueInputs

    def _run(self, record: Record) -> None:
        if "desc-normalized_cbf" in record.files:
            return
        brain = Brain.of(self.inputs.cbf_file, self.inputs.mask_file)
        cbf = brain.values(self.inputs.cbf_file)
        clean = np.ones(len(cbf), dtype=bool)
        if self.given("arterial_file"):
            clean = brain.values(self.inputs.arterial_file) == 0
        if self.given("regions_file"):
            labels = brain.values(self.inputs.regions_file)
            for name, label in _REGIONS.items():
                _add_mean(record, name, cbf[clean & (labels == label)])
        for tissue, (name, port) in enumerate({"mean_pvgm_cbf": "gray_file", "mean_pvwm_cbf": "white_file"}.items()):
            if self.given(port) and self.given("fractions_file"):
                pure, share = brain.values(self.given(port)), brain.rows(self.inputs.fractions_file)[:, tissue]
                _add_mean(record, name, pure[clean & (share >= _MAIN_TISSUE) & (pure != 0)])


def _add_mean(record: Record, name: str, values: Array) -> None:
    if values.size:
        record.measures[name] = float(values.mean(dtype=float))
