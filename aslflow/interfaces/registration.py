"""The registration of a run to its T1w or to the template, and the tissues that it brings to the ASL grid."""

import numpy as np

from aslflow.anatomy import coregistration, engine, normalization
from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.derivatives.anatomical import TISSUES
from aslflow.bids.images import Image, load_mask, load_volume, read_header, require_grid, save_image
from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.interfaces.base import Brain, File, Inputs, Outputs, Step, traits
from aslflow.methods.grid import Array, grid_points, is_human_sized, transform_points
from aslflow.methods.morphology import dilate
from aslflow.methods.quality.measures import dice
from aslflow.methods.tissue import regions, resolution
from aslflow.methods.tissue.classes import classify_fractions
from aslflow.record import Record
from aslflow.settings import TEMPLATE

# Below this overlap of the two brains, a registration is flagged.
_LEAST_DICE = 0.85
# A voxel that gets this share of its signal from a lesion is left out of the tissues.
_LESION_SHARE = 0.1


class _RegisterInputs(Inputs):
    reference_file = File(exists=True, mandatory=True, desc="M0, control or difference image")
    perfusion_file = File(exists=True, desc="a difference image beside it, which shows the cortex")
    mask_file = File(exists=True, mandatory=True, desc="the ASL data's brain mask")


class _Registration(Step):
    def _note_failure(self, error: InputError, record: Record) -> None:
        """Like an unusable T1w, this is flagged, and the run still counts as finished."""
        record.flag("registration")
        record.notes.append(f"the registration failed: {error}")

    def _load(self) -> tuple[list[Array], Image]:
        files = list(filter(None, map(self.given, ("reference_file", "perfusion_file"))))
        require_grid(self.inputs.mask_file, *files)
        brain = Image(*Brain.of(self.inputs.mask_file, self.inputs.mask_file))
        if not is_human_sized(brain.data, brain.zooms):
            raise InputError("the brain is too small to be human, so it is not registered", "use --ignore t1w")
        return [load_volume(file).data for file in files], brain

    def _judge(self, overlap: float, space: str, matrix: Array, record: Record) -> None:
        record.measures["registration_dice"] = overlap
        if overlap < _LEAST_DICE:
            cause = f"the ASL data's brain overlaps that in {space} space by a Dice of only {overlap:.2f}"
            size = "tissue means and maps in other spaces may be misplaced"
            record.weigh(Doubt("registration", cause, "check the outlines on the subject's page", size=size))
        path = engine.write_affine("transform.txt", np.linalg.inv(matrix))
        record.add_file(f"from-asl_to-{space}_mode-image_xfm", path, None, "ITK affine transform")


class _ToT1wInputs(_RegisterInputs):
    anatomy = traits.Dict(desc="from ProcessT1w")
    anatomy_record = traits.Dict(desc="ProcessT1w's record, which says what it did or why it failed")
    segment = traits.Bool(True, usedefault=True, desc="give tissue classes on the ASL grid")


class _ToT1wOutputs(Outputs):
    to_t1w = traits.List(desc="the 4 × 4 matrix from ASL positions to the T1w's (mm)")
    fractions_file = File(desc="the fractions of grey matter, white matter and CSF, blurred as the ASL image is")
    tissue_file = File(desc="voxels that are at least 70% one tissue: 1 grey matter, 2 white matter, 3 CSF")
    regions_file = File(desc="1 left and 2 right grey matter, 3 deep white matter, 4 lesion")
    lesion_file = File(desc="the voxels that a lesion's signal reaches, if there is one")
    brain_file = File(desc="the voxels in and at the T1w's brain, if it and the registration can be trusted")


class RegisterToT1w(_Registration):
    """Register the ASL data rigidly to the T1w, and bring its tissues to the ASL grid and resolution."""

    input_spec, output_spec = _ToT1wInputs, _ToT1wOutputs

    def _run(self, record: Record) -> None:
        self._take_over(Record.from_dict(self.given("anatomy_record")), record)
        if not self.given("anatomy"):
            return record.flag("anatomy_failed")
        images, brain = self._load()
        files = self.inputs.anatomy
        t1w, tissues = load_volume(files["t1w"]), [load_volume(files[tissue]).data for tissue in TISSUES]
        lesion = load_mask(files["lesion"]) if "lesion" in files else None
        if lesion is not None:
            tissues = [tissue * ~lesion for tissue in tissues]
        if coregistration.is_thin(brain):
            matrix = np.eye(4)
            record.notes.append("the slab is too thin to register: the headers are assumed to align it with the T1w")
        else:
            matrix = coregistration.fit_to_t1w(images, brain, t1w, tissues, lesion).matrix
            record.methods.append("The ASL data were registered rigidly to the T1w's tissue maps.")
        volumes = tissues if lesion is None else [*tissues, lesion.astype(np.float32)]
        shares = coregistration.onto_asl(volumes, t1w.affine, matrix, brain)
        blurred = resolution.blur(shares, self._blur(images[-1], shares, brain, record), brain.zooms)
        kept = self._compare_brains(shares.sum(axis=3), brain, matrix, record)
        self._save_tissues(shares, blurred, Image(kept, brain.affine), matrix, record)
        self.give(to_t1w=matrix.tolist())

    def _take_over(self, earlier: Record, record: Record) -> None:
        """What is said of the T1w holds for every run that uses it."""
        record.methods += earlier.methods
        record.notes += earlier.notes + [f"the T1w is not used: {problem}" for problem in earlier.problems]
        record.flag(*earlier.flags)
        record.doubts += earlier.doubts

    def _blur(self, perfusion: Array, shares: Array, brain: Image, record: Record) -> Array:
        """The blur (FWHM, mm) along each axis. A slab that is only placed by its header cannot show it."""
        judged = brain.data & (shares[..., :3].sum(axis=3) > 0) & ~dilate(shares[..., 3:].sum(axis=3) > 0, 2)
        is_thin = coregistration.is_thin(brain)
        widths = np.zeros(3) if is_thin else resolution.estimate_blur(perfusion, shares, judged, brain.zooms)
        record.add_constant("ImageBlurFWHM", widths.tolist(), "default" if is_thin else "data")
        record.measures |= dict(zip(("blur_x", "blur_y", "blur_z"), widths.tolist()))
        if widths.any():
            record.methods.append(
                f"Tissue fractions were blurred by {' × '.join(f'{width:g}' for width in widths)} mm (FWHM), "
                "at which they explained the difference image best."
            )
        return widths

    def _compare_brains(self, share: Array, brain: Image, matrix: Array, record: Record) -> Array:
        """Judge the registration; if it is good, give the T1w's brain. Returns the ASL mask without scalp and eyes."""
        reach = regions.brain_reach(share, brain.zooms)
        # Scalp in the ASL mask is no fault of the registration, provided that the mask holds the whole brain too.
        holds_brain = np.mean(brain.data[share > 0.5]) > _LEAST_DICE if (share > 0.5).any() else False
        kept = brain.data & reach if holds_brain else brain.data
        overlap = dice(kept, share > 0.5)
        self._judge(overlap, "T1w", matrix, record)
        if not holds_brain or overlap < _LEAST_DICE or "segmentation" in record.flags or coregistration.is_thin(brain):
            return brain.data
        self.give(brain_file=save_image("brain.nii", reach, brain.affine))
        return kept

    def _save_tissues(self, shares: Array, blurred: Array, brain: Image, matrix: Array, record: Record) -> None:
        """`shares` are each voxel's own, and `blurred` those of its signal; a fourth volume is the lesion."""
        healthy = brain.data & (blurred[..., 3:].sum(axis=3) < _LESION_SHARE)
        own, fractions = (volumes[..., :3] * brain.data[..., None] for volumes in (shares, blurred))
        # Unmasked, so that the figure shows where the T1w's brain reaches beyond the ASL data's.
        record.backdrops["fractions_file"] = save_image("shares.nii", shares[..., :3], brain.affine)
        self.give(fractions_file=save_image("fractions.nii", fractions, brain.affine))
        labels = np.zeros(healthy.shape, dtype=np.uint8)
        if self.inputs.segment:
            largest = classify_fractions(own, 0) * (own.sum(axis=3) >= 0.5)
            description = "The largest share: 1 grey matter, 2 white matter, 3 CSF"
            record.add_file("desc-tissue_dseg", save_image("dseg.nii", largest, brain.affine), None, description)
            record.facts["Segmentation"] = "t1w"
            classes = classify_fractions(own) * healthy
            self.give(tissue_file=save_image("tissue.nii", classes, brain.affine))
            labels = regions.tissue_regions(classes, fractions, self._on_left(brain, matrix)) * healthy
        if shares.shape[3] > 3:
            core = regions.lesion_core(blurred[..., 3]) & brain.data
            labels[core] = regions.LESION
            path = save_image("lesion.nii", brain.data & ~healthy | core, brain.affine)
            record.add_file("label-lesion_mask", path, None, "The voxels that the lesion's signal reaches")
            self.give(lesion_file=path)
        self.give(regions_file=save_image("regions.nii", labels, brain.affine))

    def _on_left(self, brain: Image, matrix: Array) -> Array:
        to_template = np.linalg.inv(normalization.affine_part(self.inputs.anatomy["to_template"])) @ matrix
        return (
            transform_points(to_template, grid_points(brain.data.shape, brain.affine))[0].reshape(brain.data.shape) < 0
        )


class _CleanInputs(Inputs):
    mask_file = File(exists=True, mandatory=True, desc="the ASL data's brain mask")
    brain_file = File(exists=True, desc="from RegisterToT1w; without it the mask stays as it is")


class _CleanOutputs(Outputs):
    mask_file = File(desc="the mask without scalp and eyes")


class CleanMask(Step):
    """Take from the ASL mask what the T1w shows to be no brain. Nothing is added to it."""

    input_spec, output_spec = _CleanInputs, _CleanOutputs

    def _run(self, record: Record) -> None:
        mask_file = self.inputs.mask_file
        if self.given("brain_file"):
            require_grid(mask_file, self.inputs.brain_file)
            cleaned = load_mask(mask_file) & load_mask(self.inputs.brain_file)
            mask_file = save_image("mask.nii", cleaned, read_header(mask_file).affine)
            record.add_file("desc-brain_mask", mask_file, None, "Brain mask")
            record.methods.append("The mask was limited to the T1w's brain.")
        self.give(mask_file=mask_file)


class _ToTemplateInputs(_RegisterInputs):
    to_t1w = traits.List(desc="if this is set, the way to the template is through the T1w, and nothing is done")


class _ToTemplateOutputs(Outputs):
    to_template = traits.List(desc="the 4 × 4 matrix from ASL positions to the template's (mm)")


class RegisterToTemplate(_Registration):
    """Register the ASL data to the default template directly, by an affine transform."""

    input_spec, output_spec = _ToTemplateInputs, _ToTemplateOutputs

    def _run(self, record: Record) -> None:
        if self.given("to_t1w"):
            return
        images, brain = self._load()
        if coregistration.is_thin(brain):
            raise InputError("the slab is too thin to find its place in the template", "add a T1w")
        matrix = coregistration.register_to_template(images, brain)
        other = coregistration.onto_asl([load_template().mask.astype(np.float32)], AFFINE, matrix, brain)[..., 0]
        self._judge(dice(brain.data, other > 0.5), TEMPLATE, matrix, record)
        record.methods.append(
            "The ASL data were registered to the ICBM 2009a symmetric template [@fonov2011], affinely."
        )
        self.give(to_template=matrix.tolist())
