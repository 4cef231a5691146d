"""The T1w: its brain, its tissues and its transforms, computed or reused."""

from pathlib import Path

import numpy as np

from aslflow.anatomy import checks, normalization
from aslflow.anatomy.spaces import load_space
from aslflow.anatomy.t1w import process_t1w
from aslflow.bids.derivatives.anatomical import TISSUES, anatomical_names, transform_keys
from aslflow.bids.images import Image, load_mask, load_volume, orientation_notes, read_header, save_image
from aslflow.errors import InputError
from aslflow.interfaces.base import File, Inputs, Outputs, Step, traits
from aslflow.methods.grid import Array
from aslflow.methods.tissue.fractions import Levels
from aslflow.record import Record
from aslflow.settings import TEMPLATE
from aslflow.threads import thread_map

_DESCRIPTIONS = {
    "t1w": "The T1w, corrected for bias",
    "mask": "Brain mask",
    "lesion": "The lesion, which has no tissue class",
    **{tissue: f"The share of each voxel that is {tissue}" for tissue in TISSUES},
    "to": "ITK transform that resamples a T1w-space image to the template",
    "from": "ITK transform that resamples a template-space image to the T1w",
}


class _T1wInputs(Inputs):
    in_file = File(mandatory=True, desc="T1w of a human head")
    derived = traits.Dict(desc="results to reuse: files under the keys t1w, mask, GM, WM, CSF, to_template")
    lesion_files = traits.List(traits.Str, desc="masks of lesions, drawn on the T1w")
    spaces = traits.List(traits.Str, desc="templates to register to, beside the default one")
    notes = traits.List(traits.Str, desc="what the search for these files has to say")


class _T1wOutputs(Outputs):
    anatomy = traits.Dict(
        desc="files: t1w (bias-corrected), mask, GM, WM and CSF (fractions), any lesion, to_template and "
        "from_template (ITK), and to_NAME and from_NAME for each other template"
    )


class ProcessT1w(Step):
    """Correct a T1w's bias, extract its brain, segment it, register it to the templates, and check the result."""

    input_spec, output_spec = _T1wInputs, _T1wOutputs
    failure_flag = "anatomy_failed"

    def _run(self, record: Record) -> None:
        record.notes += self.given("notes", [])
        spaces = list(dict.fromkeys([TEMPLATE, *self.given("spaces", [])]))
        files = self._reused(spaces, record)
        source = files.get("t1w", self.inputs.in_file)
        record.notes += orientation_notes(source)
        lesion, levels = self._lesion(source, record), None
        unregistered = [space for space in spaces if transform_keys(space)[0] not in files]
        try:
            if not {"mask", *TISSUES} <= set(files) or unregistered and "t1w" not in files:
                computed, levels = self._segment(source, files.get("mask"), lesion, record)
                levels = None if "GM" in files else levels
                files = computed | files
            files |= self._register(files, spaces, lesion, record)
        except InputError as error:
            raise error.about(source) from None
        if lesion is not None:
            files["lesion"] = save_image("lesion.nii", lesion, read_header(source).affine)
        self._check(files, lesion, levels, record)
        record.backdrops["t1w_file"] = files.get("t1w", source)
        names = anatomical_names(spaces)
        for key, file in files.items():
            units = "fraction" if key in TISSUES else None
            record.add_file(names[key], file, units, _DESCRIPTIONS[key.partition("_")[0]])
        self.give(anatomy={"t1w": source} | files)

    def _note_failure(self, error: InputError, record: Record) -> None:
        record.notes += self.given("notes", [])
        super()._note_failure(error, record)

    def _reused(self, spaces: list[str], record: Record) -> dict[str, str]:
        names = anatomical_names(spaces)
        files = {key: file for key, file in self.given("derived", {}).items() if key in names}
        source = files.get("t1w", self.inputs.in_file)
        lacking = [tissue for tissue in TISSUES if tissue not in files]
        if 0 < len(lacking) < len(TISSUES):
            # The fractions of two segmentations would not add up to 1.
            record.notes.append(f"the derivatives have no map of {' or '.join(lacking)}, so no tissue map is reused")
            files = {key: file for key, file in files.items() if key not in TISSUES}
        for key in {"mask", *TISSUES} & set(files):
            if not read_header(files[key]).shares_grid(read_header(source)):
                raise InputError(f"it is not on the grid of {source}", "leave out --derivatives", files[key])
        if files:
            record.notes.append(f"reused from earlier derivatives: {', '.join(names[key] for key in files)}")
            record.methods.append("Anatomical results were reused from earlier derivatives.")
        return files

    def _lesion(self, source: str, record: Record) -> Array | None:
        """All the lesions as one mask on the grid of `source`."""
        files, header = self.given("lesion_files", []), read_header(source)
        if not files:
            return None
        # An earlier program may have averaged several T1w images, in another one's position.
        to_raw = np.eye(4)
        if not header.shares_grid(read_header(self.inputs.in_file)):
            to_raw = normalization.match_t1w(load_volume(source), load_volume(self.inputs.in_file))
        lesion = np.zeros(header.shape, dtype=bool)
        for file in files:
            drawn = load_volume(file)
            if not drawn.data.any():
                record.notes.append(f"the lesion mask {Path(file).name} is empty")
                continue
            placed = normalization.place_mask(drawn, to_raw @ header.affine, header.shape)
            if placed.sum() * abs(np.linalg.det(header.affine)) < 0.5 * _volume(drawn):
                raise InputError("it lies outside the T1w", "draw it on the T1w, and keep that image's header", file)
            lesion |= placed
        if not lesion.any():
            return None
        record.methods.append("The lesion was left out of registration, of the tissue classes and of their means.")
        return lesion

    def _segment(
        self, source: str, mask_file: str | None, lesion: Array | None, record: Record
    ) -> tuple[dict[str, str], Levels]:
        t1w = load_volume(source)
        found = process_t1w(t1w, load_mask(mask_file) if mask_file else None, lesion)
        volumes = {"t1w": found.corrected, "mask": found.mask} | dict(zip(TISSUES, np.moveaxis(found.fractions, 3, 0)))
        record.methods.append(
            "The T1w was registered to the ICBM 2009a symmetric template [@fonov2011] by SyN [@avants2008], and "
            "segmented by a Gaussian mixture under that template's priors, with a polynomial bias field, "
            "after the unified segmentation [@ashburner2005]."
        )
        saved = dict(zip(volumes, thread_map(lambda key: save_image(f"{key}.nii", volumes[key], t1w.affine), volumes)))
        return saved | {"to_template": found.to_template, "from_template": found.from_template}, found.levels

    def _register(
        self, files: dict[str, str], spaces: list[str], lesion: Array | None, record: Record
    ) -> dict[str, str]:
        """The transforms that are still missing."""
        missing = [space for space in spaces if transform_keys(space)[0] not in files]
        if not missing:
            return {}
        t1w = load_volume(files["t1w"])
        brain = Image(t1w.data * load_mask(files["mask"]), t1w.affine)
        transforms: dict[str, str] = {}
        for space in missing:
            transforms |= dict(zip(transform_keys(space), normalization.normalize(brain, load_space(space), lesion)))
            record.methods.append(f"The T1w's brain was registered to the template {space} by SyN [@avants2008].")
        return transforms

    def _check(self, files: dict[str, str], lesion: Array | None, levels: Levels | None, record: Record) -> None:
        mask = load_volume(files["mask"])
        fractions = thread_map(lambda tissue: load_volume(files[tissue]).data, TISSUES)
        for tissue, fraction in zip(TISSUES, fractions):
            if fraction.max() > 1.01:
                cause = f"its values reach {fraction.max():g}, so they are not shares of a voxel"
                raise InputError(cause, "scale it from 0 to 1, or leave out --derivatives", files[tissue])
        found = checks.examine(Image(mask.data > 0.5, mask.affine), fractions, files["to_template"], lesion)
        record.measures |= found._asdict()
        record.weigh(*checks.segmentation_doubts(found, levels))


def _volume(mask: Image) -> float:
    """Of the voxels that a mask marks (mm³)."""
    return float(np.count_nonzero(normalization.marked(mask.data)) * mask.zooms.prod())
