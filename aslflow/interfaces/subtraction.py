"""Label-control subtraction."""

import numpy as np

from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.interfaces.base import (
    Brain,
    File,
    Inputs,
    Outputs,
    Step,
    acquisition_input,
    mask_input,
    paradigm_input,
    traits,
)
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array
from aslflow.methods.motion.realignment import head_radius, in_millimeters
from aslflow.methods.quality import repeats
from aslflow.methods.subtraction.averaging import Averages, average, outlying_pairs, static_means, task_regressors
from aslflow.methods.subtraction.denoising import regress_motion
from aslflow.methods.subtraction.schemes import pair_volumes
from aslflow.record import Record

_SOURCES = {"pairwise": "ye1997", "adjacent": "kim1995", "surround": "wong1997", "sinc": "aguirre2002"}
# A run that keeps a smaller share of its pairs is flagged.
_LEAST_KEPT = 0.75
_DELTAM = "Mean control minus label, for each timing in Acquisition"


def _without(keep: Array, unwanted: Array, groups: Array) -> Array:
    """The kept pairs less the unwanted ones, except in a timing that would have none left."""
    fewer = keep & ~unwanted
    return np.where(np.bincount(groups, fewer)[groups] > 0, fewer, keep)


def motion_in_millimeters(motion: list[list[float]] | None, brain: Brain, volumes: int) -> Array:
    """Motion parameters with the rotations as arcs; zeros where there are none."""
    parameters = np.array(motion) if motion else np.zeros((volumes, 6))
    return in_millimeters(parameters, head_radius(brain.mask, brain.zooms))


class DifferenceInputs(Inputs):
    in_file = File(exists=True, mandatory=True, desc="ASL series, realigned")
    acquisition = acquisition_input()
    mask_file = mask_input()
    motion = traits.List(desc="from Realign (mm, rad): signal that follows it is regressed out")
    keep_outliers = traits.Bool(False, usedefault=True, desc="drop no pairs, or cycles")


class _Inputs(DifferenceInputs):
    method = traits.Enum(*_SOURCES, usedefault=True, desc="which volumes are subtracted from which")
    tissue_file = File(exists=True, desc="tissue classes, for SCORE's structural step")
    paradigm = paradigm_input()


class DifferenceOutputs(Outputs):
    deltam_file = File(desc="mean control minus label for each of `acquisition.timings` (the series' units)")
    differences_file = File(desc="the differences over time (the series' units)")
    difference_volumes = traits.List(desc="the volume at which each difference stands")
    noise_file = File(desc="the standard deviation of one difference, where there are repeats (the series' units)")
    control_file = File(desc="the mean control for each timing (the series' units)")
    repeats = traits.List(desc="the number of pairs kept for each timing")
    outliers = traits.List(desc="for each volume, whether it was dropped")


class Subtract(Step):
    """Drop outlying pairs, regress out motion, subtract label from control and average each timing."""

    input_spec, output_spec = _Inputs, DifferenceOutputs

    def _run(self, record: Record) -> None:
        acquisition, paradigm = self.inputs.acquisition, self.given("paradigm")
        if acquisition.encoding:
            raise InputError("it is time-encoded, and has no pairs", "use DecodeHadamard", self.inputs.in_file)
        brain, pairs = Brain.of(self.inputs.in_file, self.given("mask_file")), pair_volumes(acquisition)
        if not len(pairs):
            raise InputError("it has no pairs or differences", "check aslcontext.tsv", self.inputs.in_file)
        rows = brain.rows(self.inputs.in_file, len(acquisition.volume_types))
        keep = self._kept_pairs(rows, brain, len(pairs), record)
        used, dropped = (np.isin(np.arange(rows.shape[1]), pairs[which]) for which in (keep, ~keep))
        regressed = 0
        if self.given("motion") and acquisition.has_pairs:
            rows, regressed = self._without_motion(rows, brain, used, record)
        averages = average(rows, acquisition, self.inputs.method, keep, paradigm, regressed)
        save_averages(self, averages, acquisition, brain, record)
        if acquisition.has_pairs:
            self.give(control_file=brain.save("control", static_means(rows, acquisition, used, paradigm)))
            record.facts["Subtraction"] = self.inputs.method
            record.methods.append(
                f"Differences came from {self.inputs.method} subtraction [@{_SOURCES[self.inputs.method]}]."
            )
        record.motion["outliers"] = dropped.tolist()
        self.give(outliers=dropped.tolist())

    def _kept_pairs(self, rows: Array, brain: Brain, count: int, record: Record) -> Array:
        acquisition, levels = self.inputs.acquisition, rows.mean(axis=0, dtype=float)
        strange, keep = repeats.strange_pairs(levels, acquisition), np.ones(count, dtype=bool)
        if not self.inputs.keep_outliers:
            tissues = brain.values(self.inputs.tissue_file) if self.given("tissue_file") else None
            keep = ~outlying_pairs(rows, self.inputs.acquisition, self.given("paradigm"), tissues)
            keep = _without(keep, strange, acquisition.groups[pair_volumes(acquisition)[:, 0]])
            rule = "their distance from the median" + ("" if tissues is None else " and by SCORE [@dolui2017]")
            record.methods.append(f"Outlying pairs ({count - keep.sum()} of {count}) were dropped by {rule}.")
        note_kept(keep, "pairs", record)
        if strange.any():
            record.weigh(repeats.strangers_doubt(strange, dropped=not keep[strange].any()))
        if not self.given("paradigm"):
            record.weigh(*repeats.pattern_doubts(levels, acquisition, ~strange))
        return keep

    def _without_motion(self, rows: Array, brain: Brain, used: Array, record: Record) -> tuple[Array, int]:
        acquisition, paradigm = self.inputs.acquisition, self.given("paradigm")
        motion = motion_in_millimeters(self.inputs.motion, brain, len(used))
        protected = task_regressors(acquisition, paradigm) if paradigm else None
        rows, components = regress_motion(rows, acquisition, used, motion, float(np.median(brain.zooms)), protected)
        if components:
            record.methods.append(f"Principal components of the motion ({components}) were regressed out.")
        return rows, components


def note_kept(keep: Array, what: str, record: Record) -> None:
    """Record how many pairs or cycles were kept, and doubt a run that lost many."""
    record.measures |= {"n_pairs_kept": int(keep.sum()), "n_pairs": len(keep)}
    if keep.mean() < _LEAST_KEPT:
        cause = f"{len(keep) - keep.sum()} of {len(keep)} {what} were dropped as outliers"
        record.weigh(
            Doubt("outliers", cause, "look at the motion", size=f"the {what} that are left may be spoiled too")
        )


def save_averages(step: Step, averages: Averages, acquisition: Acquisition, brain: Brain, record: Record) -> None:
    """Write the differences of a step with `DifferenceOutputs`."""
    if not averages.deltam.any():
        raise InputError("label and control are identical", "check aslcontext.tsv and the conversion from DICOM")
    deltam = record.add_file("deltam", brain.save("deltam", averages.deltam), "arbitrary", _DELTAM)
    record.files["deltam"] |= timing_keys(acquisition)
    record.backdrops["differences_file"] = brain.save("differences", averages.differences.values)
    step.give(
        deltam_file=deltam,
        differences_file=record.backdrops["differences_file"],
        difference_volumes=averages.differences.volumes.tolist(),
        noise_file=None if averages.noise is None else brain.save("noise", averages.noise),
        repeats=averages.repeats.tolist(),
    )


def timing_keys(acquisition: Acquisition) -> dict[str, list[float]]:
    """What the JSON of the mean differences says of each of their volumes (s)."""
    keys = {"PostLabelingDelay": [timing.delay for timing in acquisition.timings]}
    return keys | ({"EchoTime": [timing.echo for timing in acquisition.timings]} if acquisition.echo_times else {})
