"""The voxels whose differences are arterial."""

from aslflow.interfaces.base import Brain, File, Inputs, Outputs, Step, acquisition_input, traits
from aslflow.methods.tissue import classes
from aslflow.record import Record


class _Inputs(Inputs):
    deltam_file = File(exists=True, mandatory=True, desc="mean differences for each timing")
    m0_file = File(exists=True, mandatory=True, desc="from Calibrate")
    mask_file = File(exists=True, mandatory=True, desc="brain mask")
    tissue_file = File(exists=True, desc="tissue classes, to measure the crusher's effect in grey matter")
    acquisition = acquisition_input()
    threshold = traits.Float(desc="uncrushed ΔM/M0 above which a voxel is arterial: a fraction, 0.05 by default")


class _Outputs(Outputs):
    arterial_file = File(desc="mask of arterial voxels")


class FindArteries(Step):
    """Mask the voxels with arterial signal, and measure how much it would inflate flow (Ye 1997)."""

    input_spec, output_spec = _Inputs, _Outputs

    def _run(self, record: Record) -> None:
        brain = Brain.of(self.inputs.deltam_file, self.inputs.mask_file)
        timings = self.inputs.acquisition.timings
        ratio = brain.rows(self.inputs.deltam_file, len(timings)) / brain.values(self.inputs.m0_file)[:, None]
        threshold = self.given("threshold", classes.ARTERIAL_RATIO)
        arterial = classes.arterial_voxels(ratio, timings, threshold)
        arterial_file = brain.save("arterial", arterial)
        record.add_file("desc-arterial_mask", arterial_file, None, "Voxels whose uncrushed ΔM/M0 is past the threshold")
        record.add_constant("ArterialThreshold", threshold, "flag" if self.given("threshold") else "default")
        record.methods.append(
            f"Voxels with an uncrushed ΔM/M0 above {threshold:.1%} were left out of tissue means as arterial [@ye1997]."
        )
        gray = brain.values(self.inputs.tissue_file) == classes.GRAY if self.given("tissue_file") else True
        record.measures["uncrushed_overestimate"] = classes.crusher_excess(ratio[gray & ~arterial], timings)
        record.measures["uncrushed_overestimate_brain"] = classes.crusher_excess(ratio, timings)
        self.give(arterial_file=arterial_file)
