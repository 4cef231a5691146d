"""A finished run's maps and regional means, as plain values with NaN where it has no data."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aslflow.bids.derivatives.results import Absence, Result, read_rows
from aslflow.bids.images import Image, load_mask, load_volume, read_header
from aslflow.bids.inputs.atlas import Atlas
from aslflow.bids.text import read_json
from aslflow.errors import InputError
from aslflow.methods.grid import Array, transform_points
from aslflow.methods.sampling import MaskedSampler
from aslflow.methods.tissue.regions import regional_means
from aslflow.settings import TEMPLATE


def in_space(space: str, name: str) -> str:
    """The end of a map's name in a space; `asl` is the input's grid."""
    return name if space == "asl" else f"space-{space}_{name}"


def load_map(result: Result, space: str, name: str) -> Image:
    """A map, with NaN outside the run's field of view."""
    values, affine = load_volume(result.file(f"{in_space(space, name)}.nii.gz"))
    mask = in_space(space, "desc-brain_mask")
    # A tissue's own flow is 0 wherever there is too little of that tissue.
    by_mask = result.has(mask) and not name.startswith("desc-pv")
    seen = load_mask(result.file(f"{mask}.nii.gz")) if by_mask else values != 0
    return Image(np.where(seen, values, np.float32(np.nan)), affine)


def units_of(result: Result, space: str, name: str) -> str:
    """The units that a map's JSON states."""
    sidecar = result.file(f"{in_space(space, name)}.json")
    return str(read_json(sidecar).get("Units", "")) if sidecar.exists() else ""


def in_usual_units(results: Sequence[Result], units: Sequence[str], words: str) -> tuple[list[Result], list[Absence]]:
    """The runs that have a quantity, called `words`, in the commonest of their `units`; and the others."""
    counts = Counter(units)
    usual = max(sorted(counts), key=counts.__getitem__, default="")
    others = [Absence(run.name, f"its {words} is not in {usual}") for run, own in zip(results, units) if own != usual]
    return [run for run, own in zip(results, units) if own == usual], others


class RegionReader:
    """An atlas's regional means: from a run's own table, or else from its maps.

    Parameters
    ----------
    name : the atlas's label.
    atlases : its label images, if `--atlas` gave them; there may be one for each subject.
    """

    def __init__(self, name: str, atlases: Sequence[Atlas] = ()):
        self.name = name
        self.notes: list[str] = []
        self._labels = [_Labels(atlas, self.notes) for atlas in atlases]

    def table(self, result: Result, columns: dict[str, str]) -> list[dict[str, Any]]:
        """A row for each region, or none. `columns` has the map behind each column that is to be computed."""
        file = result.file(f"atlas-{self.name}_cbf.tsv")
        return read_rows(file, "index") if file.exists() else self.means(result, columns)

    def means(self, result: Result, columns: dict[str, str]) -> list[dict[str, Any]]:
        """Like `table`, always from the maps."""
        labels = self._labels_of(result)
        return labels.means(result, columns) if labels else []

    def space(self, result: Result) -> str:
        """The space in which the run would need maps."""
        labels = self._labels_of(result)
        return labels.space(result) if labels else "asl"

    def _labels_of(self, result: Result) -> "_Labels | None":
        return next((own for own in self._labels if own.atlas.entities.get("sub") in (None, result.subject)), None)


def _images_in(result: Result, space: str) -> list[Path]:
    """Images on the grid of one of a run's own spaces. The T1w shows its grid even where no map was written on it."""
    mask = in_space(space, "desc-brain_mask")
    images = [result.file(f"{mask}.nii.gz")] if result.has(mask) else []
    if space == "T1w":
        subject = next(folder for folder in result.stem.parents if folder.name == f"sub-{result.subject}")
        images += sorted(subject.glob("**/anat/sub-*_desc-preproc_T1w.nii.gz"))
    return images


class _Labels:
    """One label image."""

    def __init__(self, atlas: Atlas, notes: list[str]):
        self.atlas = atlas
        self._notes = notes
        self._header = read_header(atlas.image)
        self._names = atlas.names(notes)

    @cached_property
    def _voxels(self) -> tuple[Array, Array]:
        """The label of each voxel that has one, and its position (mm)."""
        labels, affine = load_volume(self.atlas.image)
        if np.abs(labels - labels.round()).max() > 0.01:
            remedy = "give a label image, resampled by nearest neighbour"
            raise InputError("its values are not whole numbers", remedy, self.atlas.image)
        voxels = np.nonzero(labels.round() > 0)
        return labels.round()[voxels].astype(int), transform_points(affine, np.array(voxels))

    def space(self, result: Result) -> str:
        """The one that its name states; else the run's own space whose grid it has; else the default template."""
        if named := self.atlas.space:
            return named
        for space in ("asl", "T1w"):
            if any(self._header.shares_grid(read_header(file)) for file in _images_in(result, space)):
                return space
        self._notes.append(f"The atlas {self.atlas.image.name} is assumed to be in {TEMPLATE} space.")
        return TEMPLATE

    def means(self, result: Result, columns: dict[str, str]) -> list[dict[str, Any]]:
        space, (labels, positions) = self.space(result), self._voxels
        indices = np.union1d(labels, list(self._names)).astype(int)
        found: dict[str, Array] = {}
        extent: dict[str, Array] = {}
        for column, name in columns.items():
            if result.has(in_space(space, name)):
                values, affine = load_map(result, space, name)
                sampler = MaskedSampler(np.isfinite(values), transform_points(np.linalg.inv(affine), positions))
                found[column], counts = regional_means(
                    sampler(values)[sampler.covered], labels[sampler.covered], indices
                )
                extent = extent or {"n_voxels": counts, "coverage": regional_means(sampler.covered, labels, indices)[0]}
        table = (
            {"index": indices.tolist(), "name": [self._names.get(i, f"region {i}") for i in indices]} | found | extent
        )
        return [dict(zip(table, row)) for row in zip(*table.values())] if found else []
