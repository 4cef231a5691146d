"""The T1w, and the registration of a run to it or to the template."""

import numpy as np

from aslflow.anatomy import coregistration, engine
from aslflow.anatomy.t1w import process_t1w
from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.derivatives.anatomical import NAMES, TISSUES
from aslflow.bids.images import Image, load_mask, load_volume, read_header, save_image
from aslflow.errors import InputError
from aslflow.interfaces.base import File, Inputs, Outputs, Step, traits
from aslflow.methods.grid import Array, extent, is_human_sized
from aslflow.methods.quality.measures import dice
from aslflow.methods.tissue.classes import classify_fractions
from aslflow.record import Record
from aslflow.settings import TEMPLATE

# Below this overlap of the two brains, a registration is flagged.
_LEAST_DICE = 0.85
# A thinner slab (mm) shows too little of the head to find its place.
_THINNEST = 25.0
_DESCRIPTIONS = {
    "t1w": "The T1w, corrected for bias",
    "mask": "Brain mask",
    **{tissue: f"The share of each voxel that is {tissue}" for tissue in TISSUES},
    "to_template": "ITK transform that resamples a T1w-space image to the template",
    "from_template": "ITK transform that resamples a template-space image to the T1w",
}


class _T1wInputs(Inputs):
    in_file = File(mandatory=True, desc="T1w of a human head")
    derived = traits.Dict(desc="results to reuse: files under the keys t1w, mask, GM, WM, CSF, to_template")
    lesion_files = traits.List(traits.Str, desc="masks of lesions, drawn on the T1w")
    notes = traits.List(traits.Str, desc="what the search for these files has to say")


class _T1wOutputs(Outputs):
    anatomy = traits.Dict(
        desc="files: t1w (bias-corrected), mask, GM, WM and CSF (fractions), to_template and from_template (ITK)"
    )


class ProcessT1w(Step):
    """Correct a T1w's bias, extract its brain, segment it and register it to the template."""

    input_spec, output_spec = _T1wInputs, _T1wOutputs
    failure_flag = "anatomy_failed"

    def _run(self, record: Record) -> None:
        record.notes += self.given("notes", [])
        files = dict(self.given("derived", {}))
        source = files.get("t1w", self.inputs.in_file)
        if files:
            record.notes.append(f"reused from earlier derivatives: {', '.join(NAMES[key] for key in files)}")
            record.methods.append("Anatomical results were reused from earlier derivatives.")
        for key in {"mask", *TISSUES} & set(files):
            if not read_header(files[key]).shares_grid(read_header(source)):
                raise InputError(f"it is not on the grid of {source}", "leave out --derivatives", files[key])
        if not {"mask", *TISSUES, "to_template"} <= set(files):
            try:
                files = self._compute(source, files.get("mask"), record) | files
            except InputError as error:
                raise error.about(source) from None
        record.backdrops["t1w_file"] = files.get("t1w", source)
        record.measures["brain_volume"] = _liters(files["mask"])
        for key, file in files.items():
            record.add_file(NAMES[key], file, "fraction" if key in TISSUES else None, _DESCRIPTIONS[key])
        self.give(anatomy={"t1w": source} | files)

    def _compute(self, source: str, mask_file: str | None, record: Record) -> dict[str, str]:
        t1w = load_volume(source)
        found = process_t1w(t1w, load_mask(mask_file) if mask_file else None)
        volumes = {
            "t1w": found.corrected,
            "mask": found.mask,
            **dict(zip(TISSUES, np.moveaxis(found.fractions, 3, 0))),
        }
        record.methods.append(
            "The T1w was bias-corrected by N4 [@tustison2010], registered to the ICBM 2009a symmetric template "
            "[@fonov2011] by SyN [@avants2008] and segmented with Atropos [@avants2011]."
        )
        saved = {key: save_image(f"{key}.nii", volume, t1w.affine) for key, volume in volumes.items()}
        return saved | {"to_template": found.to_template, "from_template": found.from_template}


def _liters(mask_file: str) -> float:
    mask = load_volume(mask_file)
    return float(np.count_nonzero(mask.data > 0.5) * mask.zooms.prod() / 1e6)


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
        brain = Image(load_mask(self.inputs.mask_file), read_header(self.inputs.mask_file).affine)
        if not is_human_sized(brain.data, brain.zooms):
            raise InputError("the brain is too small to be human, so it is not registered", "use --ignore t1w")
        files = filter(None, map(self.given, ("reference_file", "perfusion_file")))
        return [load_volume(file).data for file in files], brain

    def _judge(self, brain: Image, other: Array, space: str, matrix: Array, record: Record) -> None:
        record.measures["registration_dice"] = overlap = dice(brain.data, other > 0.5)
        if overlap < _LEAST_DICE:
            record.flag("registration")
        path = engine.write_affine("transform.txt", np.linalg.inv(matrix))
        record.add_file(f"from-asl_to-{space}_mode-image_xfm", path, None, "ITK affine transform")


class _ToT1wInputs(_RegisterInputs):
    anatomy = traits.Dict(desc="from ProcessT1w")
    anatomy_record = traits.Dict(desc="ProcessT1w's record, which says what it did or why it failed")
    segment = traits.Bool(True, usedefault=True, desc="give tissue classes on the ASL grid")


class _ToT1wOutputs(Outputs):
    to_t1w = traits.List(desc="the 4 × 4 matrix from ASL positions to the T1w's (mm)")
    fractions_file = File(desc="the fractions of grey matter, white matter and CSF in each ASL voxel")
    tissue_file = File(desc="voxels that are at least 70% one tissue: 1 grey matter, 2 white matter, 3 CSF")


class RegisterToT1w(_Registration):
    """Register the ASL data rigidly to the T1w, and average its tissues over each ASL voxel."""

    input_spec, output_spec = _ToT1wInputs, _ToT1wOutputs

    def _run(self, record: Record) -> None:
        earlier = Record.from_dict(self.given("anatomy_record"))
        record.methods += earlier.methods
        record.notes += earlier.notes + [f"the T1w is not used: {problem}" for problem in earlier.problems]
        if not self.given("anatomy"):
            return record.flag("anatomy_failed")
        (images, brain), files = self._load(), self.inputs.anatomy
        t1w, tissues = load_volume(files["t1w"]), [load_volume(files[tissue]).data for tissue in TISSUES]
        if extent(brain.data, brain.zooms).min() < _THINNEST:
            matrix = np.eye(4)
            record.notes.append("the slab is too thin to register: the headers are assumed to align it with the T1w")
        else:
            matrix = coregistration.register_to_t1w(images, brain, t1w, tissues)
            record.methods.append("The ASL data were registered rigidly to the T1w's tissue maps.")
        fractions = coregistration.onto_asl(tissues, t1w.affine, matrix, brain)
        self._judge(brain, fractions.sum(axis=3), "T1w", matrix, record)
        self._save_tissues(fractions * brain.data[..., None], brain.affine, record)
        self.give(to_t1w=matrix.tolist())

    def _save_tissues(self, fractions: Array, affine: Array, record: Record) -> None:
        record.backdrops["fractions_file"] = save_image("fractions.nii", fractions, affine)
        self.give(fractions_file=record.backdrops["fractions_file"])
        if self.inputs.segment:
            classes = save_image("dseg.nii", classify_fractions(fractions, 0) * (fractions.sum(axis=3) >= 0.5), affine)
            record.add_file(
                "desc-tissue_dseg", classes, None, "The largest share: 1 grey matter, 2 white matter, 3 CSF"
            )
            record.facts["Segmentation"] = "t1w"
            self.give(tissue_file=save_image("tissue.nii", classify_fractions(fractions), affine))


class _ToTemplateInputs(_RegisterInputs):
    to_t1w = traits.List(desc="if this is set, the way to the template is through the T1w, and nothing is done")


class _ToTemplateOutputs(Outputs):
    to_template = traits.List(desc="the 4 × 4 matrix from ASL positions to the template's (mm)")


class RegisterToTemplate(_Registration):
    """Register the ASL data to the template directly, by an affine transform."""

    input_spec, output_spec = _ToTemplateInputs, _ToTemplateOutputs

    def _run(self, record: Record) -> None:
        if self.given("to_t1w"):
            return
        images, brain = self._load()
        if extent(brain.data, brain.zooms).min() < _THINNEST:
            raise InputError("the slab is too thin to find its place in the template", "add a T1w")
        matrix = coregistration.register_to_template(images, brain)
        other = coregistration.onto_asl([load_template().mask.astype(np.float32)], AFFINE, matrix, brain)[..., 0]
        self._judge(brain, other, TEMPLATE, matrix, record)
        record.methods.append(
            "The ASL data were registered to the ICBM 2009a symmetric template [@fonov2011], affinely."
        )
        self.give(to_template=matrix.tolist())
