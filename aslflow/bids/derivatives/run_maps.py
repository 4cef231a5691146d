"""A finished run's maps and regional means, as plain values with NaN where it has no data."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aslflow.bids.derivatives.results import Absence, Result, read_rows
from aslflow.bids.images import Image, load_mask, load_volume
from aslflow.bids.inputs.atlas import Atlas
from aslflow.bids.inputs.atlas_labels import Labels, RunPlace, serving
from aslflow.bids.names import join_entities, parse_name
from aslflow.bids.text import read_json
from aslflow.methods.grid import Array, transform_points
from aslflow.methods.sampling import MaskedSampler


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
    atlases : its label images, if `--atlas` gave them; there may be one for each subject or session.
    """

    def __init__(self, name: str, atlases: Sequence[Atlas] = ()):
        self.name = name
        self.notes: list[str] = []
        self._labels = [Labels(atlas, self.notes) for atlas in atlases]

    def table(self, result: Result, columns: dict[str, str]) -> list[dict[str, Any]]:
        """A row for each region, or none. `columns` has the map behind each column that is to be computed."""
        file = result.file(f"atlas-{self.name}_cbf.tsv")
        return read_rows(file, "index") if file.exists() else self.means(result, columns)

    def means(self, result: Result, columns: dict[str, str]) -> list[dict[str, Any]]:
        """Like `table`, always from the maps."""
        place = _place_of(result)
        labels = serving(self._labels, place)
        if labels is None:
            return []
        space = labels.space(place)
        maps = {
            column: _values_at(load_map(result, space, name), labels.positions)
            for column, name in columns.items()
            if result.has(in_space(space, name))
        }
        if not maps:
            return []
        _, covered = next(iter(maps.values()))
        table = labels.columns(maps, covered)
        return [dict(zip(table, row)) for row in zip(*table.values())]

    def space(self, result: Result) -> str | None:
        """The space in which the run would need maps; None if no label image serves it."""
        place = _place_of(result)
        labels = serving(self._labels, place)
        return labels.space(place) if labels else None


def _values_at(image: Image, positions: Array) -> tuple[Array, Array]:
    """A map at positions (3, n; mm), and which of those have data."""
    sampler = MaskedSampler(np.isfinite(image.data), transform_points(np.linalg.inv(image.affine), positions))
    return sampler(image.data), sampler.covered


def _place_of(result: Result) -> RunPlace:
    """The run's sessions and grids. The T1w shows its grid even where no map was written on it."""
    sources = map(parse_name, result.sidecar.get("Sources", []))
    t1w = next((name.entities for name in sources if name.suffix == "T1w"), {})
    subject = next(folder for folder in result.stem.parents if folder.name == f"sub-{result.subject}")
    corrected = sorted(subject.glob(f"**/anat/{join_entities(t1w) or 'sub-*'}_desc-preproc_T1w.nii.gz"))
    images = {"asl": _masks_in(result, "asl"), "T1w": _masks_in(result, "T1w") + corrected}
    return RunPlace(result.subject, result.entities.get("ses"), t1w.get("ses"), images)


def _masks_in(result: Result, space: str) -> list[Path]:
    mask = in_space(space, "desc-brain_mask")
    return [result.file(f"{mask}.nii.gz")] if result.has(mask) else []
