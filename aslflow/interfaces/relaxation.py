"""R1, and tissue classes from it."""

from dataclasses import replace

import numpy as np

from aslflow.bids.images import load_series
from aslflow.bids.names import parse_name
from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.interfaces.base import Brain, File, Inputs, Outputs, Step, acquisition_input, mask_input, traits
from aslflow.methods.calibration import look_locker, relaxation
from aslflow.methods.calibration.comparison import preparation_note
from aslflow.methods.calibration.controls import (
    as_the_controls_show,
    control_recovery_times,
    control_train,
    recovery_angle,
)
from aslflow.methods.constants import nominal_field, t1_gray
from aslflow.methods.grid import Array, divide, is_human_sized
from aslflow.methods.masking.reference_image import onto_grid
from aslflow.methods.subtraction.schemes import group_means
from aslflow.methods.tissue import classes as segmentation
from aslflow.record import Record

# Later analyses know such an R1 map by these words in its JSON, which released derivatives have too.
WITH_RF_ON = "with the labelling RF on"
_DESCRIPTIONS = {
    "saturation": f"the saturation series, {WITH_RF_ON} [@ye1997]",
    "m0": "M0 scans at several repetition times",
    "control": "the control images' recovery over the delays",
    "inversion": "a joint fit to the selective and non-selective inversion recovery",
    "map": "the dataset's own map",
}


class _FitInputs(Inputs):
    in_file = File(desc="the series to fit, or an R1map or T1map; only a map may be left unset, and then gives no R1")
    source = traits.Enum(
        *_DESCRIPTIONS,
        usedefault=True,
        desc="what in_file is: a saturation series, M0 at several TRs, an ASL series whose controls recover, "
        "a FAIR series, or a map",
    )
    times = traits.List(traits.Float, desc="for saturation and m0: each volume's saturation duration or TR (s)")
    acquisition = acquisition_input(mandatory=False)
    mask_file = mask_input()
    m0_series_file = File(exists=True, desc="for control: M0 volumes, which help to tell a presaturation")
    m0_times = traits.List(traits.Float, desc="for control: their repetition times (s)")
    to_t1w = traits.List(desc="for a map: the matrix from the mask's positions to the map's (mm)")


class _FitOutputs(Outputs):
    r1_file = File(desc="R1 (1/s); not set where the signal shows no recovery")
    fitted_m0_file = File(desc="the relaxed signal (the series' units)")
    saturation_ratio_file = File(desc="saturation: steady-state over relaxed signal")
    inversion_file = File(desc="inversion: the five volumes of `InversionFit` (the series' units; 1/s)")
    signed_file = File(desc="inversion: the series with the sign that its magnitude lost")


class FitR1(Step):
    """Fit the longitudinal relaxation rate in every voxel."""

    input_spec, output_spec = _FitInputs, _FitOutputs

    def _run(self, record: Record) -> None:
        source, mask_file = self.inputs.source, self.given("mask_file")
        if not self.given("in_file"):
            if source == "map":
                return
            raise InputError(f"the source {source!r} needs in_file", "set it")
        brain = Brain.of(mask_file if source == "map" and mask_file else self.inputs.in_file, mask_file)
        if source in ("control", "inversion") and not self.given("acquisition"):
            raise InputError(f"the source {source!r} needs the acquisition", "set it")
        rate = getattr(self, f"_from_{source}")(brain, record)
        if rate is not None:
            description = _DESCRIPTIONS[source]
            r1_file = record.add_file("R1map", brain.save("r1", rate), "1/s", f"R1 from {description.split(' [')[0]}")
            record.methods.append(f"R1 came from {description}.")
            self.give(r1_file=r1_file)

    def _timed_rows(self, brain: Brain, least: int) -> tuple[Array, Array]:
        times = np.array(self.given("times", []))
        if len(set(times)) < least:
            raise InputError(
                f"R1 needs {least} or more different times",
                "give each volume's in `times`",
                self.inputs.in_file,
            )
        return brain.rows(self.inputs.in_file, len(times)), times

    def _from_saturation(self, brain: Brain, record: Record) -> Array:
        fit = relaxation.fit_exponential(*self._timed_rows(brain, 3))
        self.give(
            fitted_m0_file=brain.save("m0", fit.initial),
            saturation_ratio_file=brain.save("ratio", divide(fit.final, fit.initial)),
        )
        return fit.rate

    def _from_m0(self, brain: Brain, record: Record) -> Array | None:
        rows, times = self._timed_rows(brain, 2)
        return self._recovery(rows, times, np.zeros(len(rows)), brain)

    def _from_control(self, brain: Brain, record: Record) -> Array | None:
        claimed = self.inputs.acquisition
        controls, slice_delay = claimed.is_type("control"), claimed.slice_delays(brain.mask)
        rows = brain.rows(self.inputs.in_file, len(controls))[:, controls]
        if claimed.look_locker:
            return self._from_train(rows, slice_delay, brain, record)
        m0_times = np.array(self.given("m0_times", []))
        m0 = (brain.rows(self.inputs.m0_series_file, len(m0_times)), m0_times) if len(m0_times) else None
        means, t1 = group_means(rows, claimed.groups[controls]), t1_gray(claimed.field_strength)
        shown = as_the_controls_show(claimed, means, slice_delay, t1, m0)
        record.notes += [] if shown is claimed else [preparation_note(shown)]
        times = control_recovery_times(shown)[controls]
        if not times.all() or recovery_angle(shown) < 90:
            return None
        return self._recovery(rows, times, slice_delay * shown.presaturated, brain)

    def _from_train(self, rows: Array, slice_delay: Array, brain: Brain, record: Record) -> Array | None:
        """The controls (voxels, volumes) of a Look-Locker series."""
        claimed = self.inputs.acquisition
        train = control_train(claimed)
        means = group_means(rows, np.searchsorted(train.times, claimed.readout_times[claimed.is_type("control")]))
        if claimed.presaturation_stated:
            fit = look_locker.fit_train(means, train, slice_delay)
        else:
            fit, presaturated = look_locker.fit_either_train(means, train, slice_delay, t1_gray(claimed.field_strength))
            if presaturated != claimed.presaturated:
                record.notes.append(preparation_note(replace(claimed, presaturated=presaturated)))
        if np.median(fit.residual) > look_locker.LARGEST_RESIDUAL:
            cause = f"the controls do not follow a Look-Locker curve at {train.flip_angle:g}°"
            record.weigh(Doubt("timing", cause, "check FlipAngle, and that PostLabelingDelay is in the volumes' order"))
            return None
        self.give(fitted_m0_file=brain.save("m0", fit.m0))
        return fit.rate

    def _recovery(self, rows: Array, times: Array, slice_delay: Array, brain: Brain) -> Array | None:
        first = slice_delay <= np.median(slice_delay)
        if not relaxation.shows_recovery(rows[first], times + slice_delay[first].mean()):
            return None
        fit = relaxation.fit_saturation_recovery(rows, times, slice_delay)
        self.give(fitted_m0_file=brain.save("m0", fit.final))
        return fit.rate

    def _from_inversion(self, brain: Brain, record: Record) -> Array:
        acquisition = self.inputs.acquisition
        used, slice_delay = acquisition.groups >= 0, acquisition.slice_delays(brain.mask)
        rows = brain.rows(self.inputs.in_file, len(used)).copy()
        times, selective = np.array(acquisition.delays)[used], acquisition.is_type("control")[used]
        fit = relaxation.fit_inversion_recovery(rows[:, used], times, selective, slice_delay)
        if relaxation.is_magnitude(rows[:, used]):
            rows[:, used] *= np.sign(fit.signed(times + slice_delay[:, None], selective))
        self.give(
            fitted_m0_file=brain.save("m0", fit.relaxed),
            inversion_file=brain.save("inversion", np.column_stack(fit)),
            signed_file=brain.save("signed", rows),
        )
        return fit.nonselective

    def _from_map(self, brain: Brain, record: Record) -> Array:
        file = self.inputs.in_file
        values, affine = load_series(file)
        suffix = parse_name(file).suffix
        is_t1 = suffix != "R1map"
        if suffix not in ("R1map", "T1map"):
            record.notes.append("the map's name ends in neither _R1map nor _T1map: its values are taken as T1")
        rates, rescaled = relaxation.as_rates(values[..., :1], is_t1)
        if rescaled:
            record.notes.append(f"the {'T1' if is_t1 else 'R1'} map can only be in milliseconds: converted")
        to_map = np.linalg.inv(affine) @ np.array(self.given("to_t1w", np.eye(4))) @ brain.affine
        total, share = onto_grid(np.concatenate([rates, rates > 0], axis=3), to_map, brain.mask.shape, 1)[brain.mask].T
        if np.mean(share > 0.5) < 0.5:
            raise InputError("it covers less than half of the ASL series' brain", "check its header", file)
        return divide(total, share) * (share > 0.5)


_Bands = tuple[segmentation.Band, segmentation.Band | None]


class _SegmentInputs(Inputs):
    r1_file = File(exists=True, desc="R1 (1/s)")
    mask_file = mask_input()
    saturation_ratio_file = File(exists=True, desc="from FitR1 on a saturation series: above 0.7 is CSF")
    field_strength = traits.Float(3.0, usedefault=True, desc="T; Ye's bands hold for a saturation series at 1.5")
    gray_band = traits.Tuple(traits.Float, traits.Float, desc="the R1 of grey matter, low and high (1/s)")
    white_band = traits.Tuple(traits.Float, traits.Float, desc="the R1 of white matter, low and high (1/s)")
    required = traits.Bool(True, usedefault=True, desc="fail without an R1 map")


class _SegmentOutputs(Outputs):
    tissue_file = File(desc="1 grey matter, 2 white matter, 3 CSF, 0 mixed")


class SegmentR1(Step):
    """Classify tissue by bands of R1: Ye's (1997), the user's, or those around the histogram's peaks."""

    input_spec, output_spec = _SegmentInputs, _SegmentOutputs

    def _run(self, record: Record) -> None:
        if not self.given("r1_file"):
            if self.inputs.required:
                cause = "segmentation by R1 needs a source of R1, and the run's images show no recovery"
                raise InputError(cause, "add a saturation series, an R1map or a T1map, or leave out --segmentation r1")
            return
        brain = Brain.of(self.inputs.r1_file, self.given("mask_file"))
        r1, ratio_file = brain.values(self.inputs.r1_file), self.given("saturation_ratio_file")
        fluid = segmentation.is_fluid(brain.values(ratio_file)) if ratio_file else None
        (gray, white), source = self._bands(r1, fluid)
        if white is None and not self._one_class_will_do(brain):
            cause = "the R1 histogram has one peak, so grey and white matter cannot be told apart"
            return record.notes.append(f"{cause}, and there are no tissue means; add a T1w, or see --r1-gm and --r1-wm")
        self._note_bands(gray, white, source, record)
        tissue_file = brain.save("tissue", segmentation.classify(r1, gray, white, fluid))
        record.add_file("desc-tissue_dseg", tissue_file, None, "1 grey matter, 2 white matter, 3 CSF, 0 mixed; from R1")
        record.facts["Segmentation"] = "r1"
        record.methods.append("Tissue was classified by bands of R1 [@ye1997].")
        self.give(tissue_file=tissue_file)

    def _bands(self, r1: Array, fluid: Array | None) -> tuple[_Bands, str]:
        """The bands of grey and of white matter, and the source of those that the user did not give."""
        field = self.inputs.field_strength
        found: _Bands = (segmentation.YE_GRAY, segmentation.YE_WHITE)
        source = "default"
        if fluid is None or nominal_field(field) != 1.5:
            found = segmentation.histogram_bands(r1 if fluid is None else r1[~fluid], t1_gray(field))
            source = "data"
        return (self.given("gray_band", found[0]), self.given("white_band", found[1])), source

    def _one_class_will_do(self, brain: Brain) -> bool:
        """A rodent's brain is nearly all grey matter. Nearly half of a person's is white, with a third of the flow."""
        return self.inputs.required or self.given("gray_band") or not is_human_sized(brain.mask, brain.zooms)

    def _note_bands(
        self, gray: segmentation.Band, white: segmentation.Band | None, source: str, record: Record
    ) -> None:
        if white is None:
            record.notes.append("the R1 histogram has one peak, which is taken as grey matter; see --r1-gm and --r1-wm")
        for name, band, key in (("R1Gray", gray, "gray_band"), ("R1White", white, "white_band")):
            if band:
                record.add_constant(name, list(band), "flag" if self.given(key) else source)
