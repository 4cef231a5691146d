"""The quality row and the confounds."""

from typing import Any

import numpy as np

from aslflow.bids.derivatives.quality_row import COLUMNS_OF_EVERY_RUN, QUALITY, QUALITY_COLUMNS
from aslflow.bids.derivatives.writing import write_columns, write_table
from aslflow.bids.images import load_mask, load_series, load_volume
from aslflow.interfaces.base import Brain, File, Inputs, Outputs, Step, traits
from aslflow.methods.grid import Array, is_human_sized, unmask
from aslflow.methods.quality import measures as quality
from aslflow.methods.quality import usability
from aslflow.methods.tissue.classes import CSF, GRAY, WHITE
from aslflow.record import Record

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
# A noise-free simulation would have no finite ratio.
_HIGHEST_SNR = 1000.0


class _QualityInputs(Inputs):
    cbf_file = File(exists=True, mandatory=True, desc="CBF (mL/100g/min, or normalised)")
    mask_file = File(exists=True, mandatory=True, desc="brain mask")
    fractions_file = File(exists=True, desc="the fractions of grey matter, white matter and CSF, as three volumes")
    att_file = File(exists=True, desc="transit time (s)")
    cbf_sd_file = File(exists=True, desc="the standard deviation of CBF, for the signal-to-noise ratio")
    timeseries_file = File(exists=True, desc="CBF over time, for that ratio where there is no standard deviation")
    tissue_file = File(exists=True, desc="nearly pure voxels: 1 grey matter, 2 white matter, 3 CSF")
    arterial_file = File(exists=True, desc="voxels to leave out of every mean")
    lesion_file = File(exists=True, desc="voxels that a lesion reaches, which are left out of every measure too")
    volumes = traits.Int(desc="the number of volumes, for the confounds table")
    shifts = traits.List(desc="from CenterOfMassCheck (voxels), for that table; by default the record's")
    motion = traits.List(desc="from Realign (mm, rad), likewise")
    displacement = traits.List(desc="from Realign (mm), likewise")
    outliers = traits.List(desc="from Subtract, likewise")
    human = traits.Bool(True, usedefault=True, desc="false for another species, whatever its brain's size")


class _QualityOutputs(Outputs):
    quality_file = File(desc="a table of one row: tissue means (mL/100g/min, s), motion (voxels, mm) and flags")
    confounds_file = File(desc="a table of a row a volume: shifts (voxels), motion (mm, rad) and outliers")


class MeasureQuality(Step):
    """Measure the CBF map, raise its flags, and write the record's measures as tables."""

    input_spec, output_spec = _QualityInputs, _QualityOutputs

    def _run(self, record: Record) -> None:
        brain = Brain.of(self.inputs.cbf_file, self.inputs.mask_file)
        cbf, absolute = brain.values(self.inputs.cbf_file), "desc-normalized_cbf" not in record.files
        regions = self._regions(brain)
        means = {f"mean_{name}_cbf": _mean(cbf, region) for name, region in regions.items()}
        human = self.inputs.human and is_human_sized(brain.mask, brain.zooms)
        record.measures |= (means if absolute else {}) | self._structure(cbf, regions, brain, absolute)
        record.weigh(*usability.level_doubts(means["mean_brain_cbf"], absolute, human))
        # Swapped label and control have their own flag, and are otherwise judged as if they were not.
        upright = cbf * np.sign(means["mean_brain_cbf"])
        self._judge_signal(upright, regions, brain, record)
        if human:
            self._judge_extent(upright, regions["brain"], brain, absolute, record)
        if "qei_cbf" in record.measures:
            record.methods.append("Quality was scored by the QEI [@dolui2024].")
        row = record.measures | {"flags": ",".join(record.flags)}
        path = write_table("quality.tsv", [row], list(COLUMNS_OF_EVERY_RUN))
        self.give(quality_file=record.add_file(QUALITY, path, None, "Quality measures and flags"))
        record.files[QUALITY] |= {name: {"Description": text} for name, text in QUALITY_COLUMNS.items()}
        if self.given("volumes"):
            self.give(confounds_file=_confounds(self._motion(record), self.inputs.volumes, record))

    def _motion(self, record: Record) -> dict[str, Any]:
        names = {"shifts": "shifts", "parameters": "motion", "displacement": "displacement", "outliers": "outliers"}
        return {**record.motion} | {key: self.given(name) for key, name in names.items() if self.given(name)}

    def _judge_signal(self, cbf: Array, regions: dict[str, Array], brain: Brain, record: Record) -> None:
        tissue = regions["brain"]
        record.measures |= {"snr": self._signal_to_noise(cbf, tissue, brain), "negative_share": _mean(cbf < 0, tissue)}
        where = "gm" if regions["gm"].sum() > 1 else "brain"
        record.measures["spatial_cov_brain"] = usability.variation(cbf[tissue], record.measures["snr"])
        variation = usability.variation(cbf[regions[where]], record.measures["snr"])
        record.weigh(
            *usability.vascular_doubts(
                variation, record.measures["snr"], "grey matter" if where == "gm" else "the brain"
            )
        )
        swapped = "negative_cbf" in record.flags
        record.weigh(*usability.noise_doubts(record.measures | ({"qei_cbf": np.nan} if swapped else {})))

    def _signal_to_noise(self, cbf: Array, tissue: Array, brain: Brain) -> float:
        """The brain's mean flow over the standard error of a typical voxel's."""
        if self.given("cbf_sd_file"):
            noise = float(np.median(brain.values(self.inputs.cbf_sd_file)[tissue]))
        elif self.given("timeseries_file") and (series := brain.rows(self.inputs.timeseries_file)).shape[1] > 2:
            noise = usability.temporal_noise(series[tissue])
        else:
            noise = usability.spatial_noise(cbf, brain.mask)
        return min(_mean(cbf, tissue) / max(noise, 1e-30), _HIGHEST_SNR)

    def _judge_extent(self, cbf: Array, tissue: Array, brain: Brain, absolute: bool, record: Record) -> None:
        means, errors = usability.territory_means(cbf[tissue], unmask(tissue, brain.mask), brain.affine)
        record.measures["asymmetry"] = usability.asymmetry(means)
        record.weigh(*usability.asymmetry_doubts(means, errors, shaded=not absolute))
        if usability.is_slab(brain.mask, brain.zooms):
            record.notes.append("the image is a thin slab, so its means are not those of a whole brain")
        else:
            record.measures["cut_off_share"] = usability.cut_off_share(brain.mask)
            record.weigh(*usability.coverage_doubts(record.measures["cut_off_share"]))

    def _regions(self, brain: Brain) -> dict[str, Array]:
        nothing = np.zeros(brain.mask.sum())
        files = map(self.given, ("tissue_file", "arterial_file", "lesion_file"))
        tissue, arterial, lesion = (brain.values(file) if file else nothing for file in files)
        clean = (arterial == 0) & (lesion == 0)
        return {
            "gm": clean & (tissue == GRAY),
            "wm": clean & (tissue == WHITE),
            "brain": clean & (tissue != CSF),
        }

    def _structure(self, cbf: Array, regions: dict[str, Array], brain: Brain, absolute: bool) -> dict[str, float]:
        measures: dict[str, float] = {}
        gray = regions["gm"]
        if self.given("att_file"):
            att = brain.values(self.inputs.att_file)
            measures |= {"gm_att": _mean(att, gray), "brain_att": _mean(att, regions["brain"])}
        if gray.sum() > 1:
            measures["spatial_cov"] = quality.spatial_cov(cbf[gray])
        if self.given("fractions_file") and absolute:
            image, fractions = (
                load_volume(self.inputs.cbf_file).data,
                load_series(self.inputs.fractions_file).data,
            )
            healthy = brain.mask & ~load_mask(self.inputs.lesion_file) if self.given("lesion_file") else brain.mask
            measures["qei_cbf"] = quality.quality_index(image, fractions, healthy, brain.zooms)
        return measures


def _mean(values: Array, region: Array) -> float:
    return float(values[region].mean(dtype=float)) if region.any() else np.nan


def _confounds(motion: dict[str, Any], volumes: int, record: Record) -> str:
    def known(name: str, width: int) -> Array:
        return np.array(motion.get(name, np.full((volumes, width), np.nan)), dtype=float).reshape(volumes, -1).T

    columns: dict[str, Any] = dict(zip(("com_x", "com_y", "com_z"), known("shifts", 3)))
    columns |= dict(zip(_MOTION, known("parameters", 6)))
    columns["framewise_displacement"] = known("displacement", 1)[0]
    columns["outlier"] = motion.get("outliers", [False] * volumes)
    description = (
        "A row a volume: shift of the centre of mass along the image's axes (voxels), translations (mm) and "
        "rotations (rad) along the scanner's, displacement from the volume before (mm), and 1 for a dropped pair"
    )
    return record.add_file("desc-confounds_timeseries", write_columns("confounds.tsv", columns), None, description)
