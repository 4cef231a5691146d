"""Maps in the T1w's space and in templates, and regional means."""

from pathlib import Path
from typing import Any

import numpy as np

from aslflow.anatomy import engine, normalization
from aslflow.anatomy.spaces import load_space
from aslflow.bids.derivatives.anatomical import transform_keys
from aslflow.bids.derivatives.writing import write_columns
from aslflow.bids.images import Image, load_mask, load_volume, read_header, save_image
from aslflow.bids.inputs.atlas import find_atlases
from aslflow.bids.inputs.atlas_labels import Labels, RunPlace, serving
from aslflow.errors import InputError
from aslflow.interfaces.base import File, Inputs, Step, traits
from aslflow.methods.grid import Array, grid_points, inside, transform_points
from aslflow.methods.sampling import MaskedSampler, sample
from aslflow.record import Record
from aslflow.settings import TEMPLATE

_REGIONAL = {
    "cbf": "mean_cbf",
    "desc-normalized_cbf": "mean_normalized_cbf",
    "att": "mean_att",
    "tex": "mean_tex",
    "desc-pvGM_cbf": "mean_pvgm_cbf",
    "desc-pvWM_cbf": "mean_pvwm_cbf",
}
# In these maps a 0 means that there is too little of the tissue, and must not be averaged with values.
_SPARSE = ("desc-pvGM_cbf", "desc-pvWM_cbf")
# A position (mm) that is outside any image.
_NOWHERE = 1e6


class _Inputs(Inputs):
    mask_file = File(exists=True, mandatory=True, desc="brain mask on the ASL grid")
    spaces = traits.List(traits.Str, desc="where to write the record's maps: T1w, and templates by name")
    atlases = traits.List(traits.Str, desc="atlases' names or datasets; or label images, each before any table")
    atlas_datasets = traits.List(traits.Str, desc="folders in which to look for atlases that are given by name")
    subject = traits.Str(desc="an atlas that is named for another subject is skipped")
    session = traits.Str(desc="the run's session, which chooses among atlases that are named for sessions")
    t1w_session = traits.Str(desc="the session of its T1w, whose atlases in T1w space serve the run too")
    anatomy = traits.Dict(desc="from ProcessT1w")
    to_t1w = traits.List(desc="from RegisterToT1w (mm)")
    to_template = traits.List(desc="from RegisterToTemplate (mm)")


class ResampleMaps(Step):
    """Resample the record's maps once to each other space, and average them over the regions of atlases."""

    input_spec = _Inputs

    def _run(self, record: Record) -> None:
        self._brain = Image(load_mask(self.inputs.mask_file), read_header(self.inputs.mask_file).affine)
        self._known_positions: dict[str, Array] = {}
        maps = {name: entry for name, entry in record.files.items() if entry["resample"]}
        for space in self.given("spaces", []):
            if self._is_registered_to(space):
                self._write_space(space, maps, record)
        entries, datasets = ([Path(name) for name in self.given(port, [])] for port in ("atlases", "atlas_datasets"))
        atlases = [Labels(atlas, record.notes) for atlas in find_atlases(entries, datasets)]
        own = [labels for labels in atlases if labels.is_for(self.given("subject"))]
        for name in dict.fromkeys(labels.atlas.name for labels in own):
            self._use_atlas([labels for labels in own if labels.atlas.name == name], record)

    def _use_atlas(self, images: list[Labels], record: Record) -> None:
        t1w = [Path(self.inputs.anatomy["t1w"])] if self.given("anatomy") else []
        grids = {"asl": [Path(self.inputs.mask_file)], "T1w": t1w}
        place = RunPlace(self.given("subject"), self.given("session"), self.given("t1w_session"), grids)
        labels = serving(images, place)
        if labels is None:
            record.notes.append(
                f"no image of the atlas {images[0].atlas.name} is plainly for this run, so it gets no table: "
                "name one for its subject and session, or for no session"
            )
            return
        try:
            self._write_regions(labels, labels.space(place), record)
        except InputError as error:
            record.add_problem(error.about(labels.atlas.image), self.failure_flag)

    def _is_registered_to(self, space: str) -> bool:
        return bool(self.given("to_t1w") or space != "T1w" and self.given("to_template"))

    def _template_positions(self, name: str, record: Record) -> Array:
        """Where each voxel of a template lies in the ASL data: (3, n) in mm."""
        if name not in self._known_positions:
            space = load_space(name)
            if self.given("to_t1w"):
                in_t1w = engine.source_positions(self._transform_to(name), space.shape, space.affine)
                self._known_positions[name] = transform_points(np.linalg.inv(self.inputs.to_t1w), in_t1w)
            else:
                self._known_positions[name] = grid_points(space.shape, self._affine_to_asl(name, record) @ space.affine)
        return self._known_positions[name]

    def _transform_to(self, name: str) -> str:
        file = self.inputs.anatomy.get(transform_keys(name)[0])
        if file is None:
            raise InputError(f"the T1w is not registered to {name}", "name it in the `spaces` of ProcessT1w")
        return str(file)

    def _affine_to_asl(self, name: str, record: Record) -> Array:
        """Without a T1w the way leads through the default template, which alone has tissue maps to register to."""
        matrix = np.linalg.inv(self.inputs.to_template) @ normalization.affine_to_default(name)
        if name != TEMPLATE:
            path = engine.write_affine(f"to_{name}.txt", matrix)
            record.add_file(f"from-asl_to-{name}_mode-image_xfm", path, None, "ITK affine transform")
            record.methods.append(f"An affine fit of the two templates led on to {name}.")
        return matrix

    def _values_at(self, name: str, record: Record, voxels: Array, usual: MaskedSampler) -> tuple[Array, Array]:
        """One of the record's maps at voxel coordinates of the ASL grid, and which of those have data."""
        volume = load_volume(record.files[name]["path"]).data
        sampler = MaskedSampler(self._brain.data & (volume != 0), voxels) if name in _SPARSE else usual
        return sampler(volume), sampler.covered

    def _write_space(self, name: str, maps: dict[str, dict[str, Any]], record: Record) -> None:
        if name == "T1w":
            header = read_header(self.inputs.anatomy["t1w"])
            shape, affine = header.shape, header.affine
            code = 1
            positions = grid_points(shape, np.linalg.inv(self.inputs.to_t1w) @ affine)
        else:
            space = load_space(name)
            shape, affine = space.shape, space.affine
            code = space.code
            positions = self._template_positions(name, record)
        voxels = transform_points(np.linalg.inv(self._brain.affine), positions)
        sampler = MaskedSampler(self._brain.data, voxels)
        for kind, entry in maps.items():
            values = self._values_at(kind, record, voxels, sampler)[0]
            path = save_image(f"{name}_{kind}.nii", values.reshape(shape), affine, code=code)
            record.files[f"space-{name}_{kind}"] = entry | {"path": path, "resample": False}
        path = save_image(f"{name}_mask.nii", sampler.covered.reshape(shape), affine, code=code)
        record.add_file(f"space-{name}_desc-brain_mask", path, None, "Where the maps in this space have data")
        record.methods.append("Maps were computed on the ASL grid and resampled once, linearly.")

    def _write_regions(self, labels: Labels, space: str, record: Record) -> None:
        atlas = labels.atlas
        voxels = transform_points(np.linalg.inv(self._brain.affine), self._in_asl(space, labels.positions, record))
        sampler = MaskedSampler(self._brain.data, voxels)
        kinds = [kind for kind in _REGIONAL if kind in record.files]
        maps = {_REGIONAL[kind]: self._values_at(kind, record, voxels, sampler) for kind in kinds}
        columns = labels.columns(maps, sampler.covered)
        path = write_columns(f"atlas-{atlas.name}.tsv", columns)
        description = "Regional means; n_voxels counts the atlas's voxels that have data, and coverage is their share"
        record.add_file(f"atlas-{atlas.name}_cbf", path, None, description)
        record.files[f"atlas-{atlas.name}_cbf"] |= {"AtlasFile": atlas.image.name, "AtlasSpace": space}

    def _in_asl(self, space: str, positions: Array, record: Record) -> Array:
        """Positions (3, n; mm) of a space, in the ASL data."""
        if space == "asl":
            return positions
        if not self._is_registered_to(space):
            cause = f"it is in {space} space, to which this run is not registered"
            raise InputError(cause, "give an atlas on the ASL grid")
        if space == "T1w":
            return transform_points(np.linalg.inv(self.inputs.to_t1w), positions)
        template = load_space(space)
        voxels = transform_points(np.linalg.inv(template.affine), positions)
        found = [sample(axis.reshape(template.shape), voxels) for axis in self._template_positions(space, record)]
        return np.where(inside(template.shape, voxels), found, _NOWHERE)
