"""Maps in the T1w's and the template's space, and regional means."""

from functools import cached_property
from pathlib import Path

import numpy as np

from aslflow.anatomy import engine
from aslflow.anatomy.template import AFFINE, SHAPE
from aslflow.bids.derivatives.writing import write_columns
from aslflow.bids.images import Header, load_mask, load_volume, read_header, save_image
from aslflow.bids.inputs.atlas import Atlas, find_atlases
from aslflow.errors import InputError
from aslflow.interfaces.base import File, Inputs, Step, traits
from aslflow.methods.grid import Array, MaskedSampler, grid_points, inside, sample, transform_points
from aslflow.methods.quality.measures import regional_means
from aslflow.record import Record
from aslflow.settings import TEMPLATE

_REGIONAL = {"cbf": "mean_cbf", "desc-normalized_cbf": "mean_normalized_cbf", "att": "mean_att"}


class _Inputs(Inputs):
    mask_file = File(exists=True, mandatory=True, desc="brain mask on the ASL grid")
    spaces = traits.List(traits.Enum("T1w", TEMPLATE), desc="where to write the record's maps")
    atlases = traits.List(traits.Str, desc="label images, each followed by any table of names")
    subject = traits.Str(desc="an atlas that is named for another subject is skipped")
    anatomy = traits.Dict(desc="from ProcessT1w")
    to_t1w = traits.List(desc="from RegisterToT1w (mm)")
    to_template = traits.List(desc="from RegisterToTemplate (mm)")


class ResampleMaps(Step):
    """Resample the record's maps once to each other space, and average them over the regions of atlases."""

    input_spec = _Inputs

    def _run(self, record: Record) -> None:
        maps = {name: entry for name, entry in record.files.items() if entry["resample"]}
        for space in self.given("spaces", []):
            if self._is_registered_to(space):
                self._write_space(space, maps, record)
        for atlas in find_atlases([Path(file) for file in self.given("atlases", [])]):
            try:
                if atlas.entities.get("sub") in (None, self.given("subject", atlas.entities.get("sub"))):
                    self._write_regions(atlas, record)
            except InputError as error:
                record.add_problem(error.about(atlas.image), self.failure_flag)

    def _is_registered_to(self, space: str) -> bool:
        return bool(self.given("to_t1w") or space == TEMPLATE and self.given("to_template"))

    @cached_property
    def _template_positions(self) -> Array:
        """Where each voxel of the template lies in the ASL data (mm)."""
        if self.given("to_t1w"):
            in_t1w = engine.source_positions(self.inputs.anatomy["to_template"], SHAPE, AFFINE)
            return transform_points(np.linalg.inv(self.inputs.to_t1w), in_t1w)
        return grid_points(SHAPE, np.linalg.inv(self.inputs.to_template) @ AFFINE)

    def _sampler(self, positions: Array) -> MaskedSampler:
        to_voxels = np.linalg.inv(read_header(self.inputs.mask_file).affine)
        return MaskedSampler(load_mask(self.inputs.mask_file), transform_points(to_voxels, positions))

    def _write_space(self, space: str, maps: dict[str, dict[str, object]], record: Record) -> None:
        shape, affine = (SHAPE, AFFINE) if space == TEMPLATE else self._t1w_grid()
        positions = (
            self._template_positions
            if space == TEMPLATE
            else grid_points(shape, np.linalg.inv(self.inputs.to_t1w) @ affine)
        )
        sampler = self._sampler(positions)
        for name, entry in maps.items():
            path = save_image(
                f"{space}_{name}.nii", sampler(load_volume(str(entry["path"])).data).reshape(shape), affine
            )
            record.files[f"space-{space}_{name}"] = entry | {"path": path, "resample": False}
        path = save_image(f"{space}_mask.nii", sampler.covered.reshape(shape), affine)
        record.add_file(f"space-{space}_desc-brain_mask", path, None, "Where the maps in this space have data")
        record.methods.append("Maps were computed on the ASL grid and resampled once, linearly.")

    def _t1w_grid(self) -> tuple[tuple[int, ...], Array]:
        header = read_header(self.inputs.anatomy["t1w"])
        return header.shape, header.affine

    def _write_regions(self, atlas: Atlas, record: Record) -> None:
        labels, affine = load_volume(atlas.image)
        if np.abs(labels - labels.round()).max() > 0.01:
            raise InputError("its values are not whole numbers", "give a label image, resampled by nearest neighbour")
        voxels = np.nonzero(labels.round() > 0)
        sampler = self._sampler(self._in_asl(atlas, transform_points(affine, np.array(voxels)), record))
        labels, names = labels.round()[voxels].astype(int), atlas.names(record.notes)
        indices = np.union1d(labels, list(names)).astype(int)
        columns = {"index": indices, "name": [names.get(index, f"region {index}") for index in indices]}
        for name in (name for name in _REGIONAL if name in record.files):
            values = sampler(load_volume(record.files[name]["path"]).data)[sampler.covered]
            columns[_REGIONAL[name]], counts = regional_means(values, labels[sampler.covered], indices)
        columns |= {"n_voxels": counts, "coverage": regional_means(sampler.covered, labels, indices)[0]}
        path = write_columns(f"atlas-{atlas.name}.tsv", columns)
        description = "Regional means; n_voxels counts the atlas's voxels that have data, and coverage is their share"
        record.add_file(f"atlas-{atlas.name}_cbf", path, None, description)

    def _in_asl(self, atlas: Atlas, positions: Array, record: Record) -> Array:
        space = self._space_of(atlas, read_header(atlas.image), record)
        if space == "asl":
            return positions
        if not self._is_registered_to(space):
            raise InputError(
                f"it is in {space} space, to which this run is not registered",
                "give an atlas on the ASL grid",
            )
        if space == "T1w":
            return transform_points(np.linalg.inv(self.inputs.to_t1w), positions)
        voxels = transform_points(np.linalg.inv(AFFINE), positions)
        found = np.array([sample(axis.reshape(SHAPE), voxels) for axis in self._template_positions])
        return np.where(inside(SHAPE, voxels), found, 1e6)

    def _space_of(self, atlas: Atlas, header: Header, record: Record) -> str:
        named = atlas.entities.get("space", atlas.entities.get("tpl"))
        if named in ("asl", "T1w", TEMPLATE):
            return str(named)
        if named is None and self.given("anatomy") and header.shares_grid(read_header(self.inputs.anatomy["t1w"])):
            return "T1w"
        if named is None and header.shares_grid(read_header(self.inputs.mask_file)):
            return "asl"
        record.notes.append(f"the atlas {atlas.image.name} is assumed to be in {TEMPLATE} space")
        return TEMPLATE
