"""Fixed effects over the runs of one task."""

from pathlib import Path
from typing import Any

import numpy as np

from aslflow.bids.images import Image, load_mask, load_volume, read_header, save_image
from aslflow.bids.text import read_json
from aslflow.interfaces.base import Inputs, Step, traits
from aslflow.methods.expressions import as_label
from aslflow.methods.grid import Array, divide, grid_points
from aslflow.methods.masking.reference_image import align_to_reference
from aslflow.methods.sampling import MaskedSampler
from aslflow.methods.task.glm import fixed_effects
from aslflow.record import Record

_EFFECT = "_stat-effect_statmap"


class _Inputs(Inputs):
    runs = traits.List(traits.Str, mandatory=True, desc="each run's derivatives: their path up to the entities' end")
    register = traits.Bool(True, usedefault=True, desc="correct the motion between runs")


class CombineRuns(Step):
    """Combine the contrast maps of a task's runs by fixed effects: their inverse-variance weighted mean.

    Native maps are brought onto the first run's grid; maps in a shared space are combined as they are. A contrast whose
    units or weights differ among the runs is left out, with a note. The files are listed in the output `record`.
    """

    input_spec = _Inputs

    def _run(self, record: Record) -> None:
        runs = self.inputs.runs
        reference = load_volume(f"{runs[0]}_aslref.nii.gz")
        mask = load_mask(f"{runs[0]}_desc-brain_mask.nii.gz")
        self._samplers = {run: self._sampler(run, reference, mask) for run in runs[1:]}
        found = {
            run: [f.name[len(Path(run).name) + 1 :] for f in Path(run).parent.glob(f"{Path(run).name}_*{_EFFECT}.json")]
            for run in runs
        }
        for stem in sorted({name.removesuffix(f"{_EFFECT}.json") for names in found.values() for name in names}):
            having = [run for run in runs if f"{stem}{_EFFECT}.json" in found[run]]
            self._combine(stem, having, reference, record)
        record.add_file(
            "desc-brain_mask", save_image("mask.nii", mask, reference.affine), None, "The first run's brain"
        )
        record.add_file("aslref", save_image("ref.nii", *reference), "arbitrary", "The first run's reference image")
        record.facts |= {"Model": "fixed effects", "Runs": [Path(run).name for run in runs]}
        record.methods.append("The runs of a task were combined by fixed effects, weighted by their precision.")

    def _sampler(self, run: str, reference: Image, mask: Array) -> MaskedSampler:
        """What brings a run's maps onto the reference's grid."""
        own = load_volume(f"{run}_aslref.nii.gz")
        to_own = (
            align_to_reference(*own, *reference, mask)
            if self.inputs.register
            else np.linalg.inv(own.affine) @ reference.affine
        )
        return MaskedSampler(load_mask(f"{run}_desc-brain_mask.nii.gz"), grid_points(mask.shape, to_own))

    def _combine(self, stem: str, runs: list[str], reference: Image, record: Record) -> None:
        """Write the combined maps of one contrast, whose names begin with `stem`."""
        sidecars = [read_json(Path(f"{run}_{stem}{_EFFECT}.json")) for run in runs]
        if len({sidecar["Units"] for sidecar in sidecars}) > 1:
            record.notes.append(f"{stem} is not combined: its units differ among the runs")
            return
        label = stem.partition("contrast-")[2].partition("_")[0]
        if len({_weights(sidecar, label) for sidecar in sidecars}) > 1:
            note = (
                f"contrast-{label} is not combined: it compares different conditions in the runs, as when each has "
                "another baseline; name the two that you want with --contrast"
            )
            record.notes += [] if note in record.notes else [note]
            return
        affine = read_header(f"{runs[0]}_{stem}{_EFFECT}.nii.gz").affine if "space-" in stem else reference.affine
        effects, variances = (
            self._stack(runs, f"{stem}_stat-{kind}_statmap", reference) for kind in ("effect", "variance")
        )
        combined = fixed_effects(effects, variances, np.array([sidecar["DegreesOfFreedom"] for sidecar in sidecars]))
        units = sidecars[0]["Units"]
        for kind, volume, unit in zip(("effect", "variance", "z"), combined, (units, f"({units})^2", "z")):
            name = f"{stem}_stat-{kind}_statmap"
            record.add_file(name, save_image(f"{name}.nii", volume, affine), unit, f"The contrast's {kind} over runs")
        if stem.endswith("_desc-perfusion"):
            name = stem.replace("_desc-perfusion", "_desc-relative_cbf")
            changes = self._stack(runs, name, reference)
            weights = divide(1.0, variances) * (changes != 0)
            mean = divide(np.sum(weights * changes, axis=0), weights.sum(axis=0))
            record.add_file(name, save_image(f"{name}.nii", mean, affine), "%", "Change of flow over runs")

    def _stack(self, runs: list[str], name: str, reference: Image) -> Array:
        """One map of each run on a common grid, with the runs on the first axis."""
        volumes = {run: load_volume(f"{run}_{name}.nii.gz").data for run in runs}
        moved = self._samplers if "space-" not in name else {}
        return np.array(
            [moved[run](v).reshape(reference.data.shape) if run in moved else v for run, v in volumes.items()]
        )


def _weights(sidecar: dict[str, Any], label: str) -> frozenset[tuple[str, float]]:
    """The conditions that a run's contrast compares, each with its weight."""
    weights = sidecar.get("Contrasts", {}).get(label, {})
    return frozenset((as_label(name), round(weight, 6)) for name, weight in weights.items() if round(weight, 6))
