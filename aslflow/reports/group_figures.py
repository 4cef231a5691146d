"""The pictures of the group's page."""

import base64
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image as Bitmap

from aslflow.anatomy.spaces import Space, load_space
from aslflow.bids.derivatives.results import Result
from aslflow.bids.derivatives.run_maps import load_map
from aslflow.bids.images import load_volume
from aslflow.errors import InputError
from aslflow.methods.grid import Array, is_human_sized, voxel_sizes
from aslflow.methods.statistics.inference import ALPHA
from aslflow.planning.group_tests import Finding, PlannedTest
from aslflow.record import Record
from aslflow.reports.drawing import Layer, Mosaic, limit, new_figure, save
from aslflow.reports.scales import Scale, flow_scale

_THUMBNAIL_SLICES = 5
# In pixels. At about 8 kB each, the thumbnails of a thousand runs keep the page under 15 MB.
_THUMBNAIL_SIZE = (340, 80)
_THUMBNAIL_QUALITY = 80
_Z_SHOWN = 5.0
# A design with more rows than this has no room for their names.
_NAMED_ROWS = 24


class Picture(NamedTuple):
    """A figure's file, and the words beside it."""

    path: Path
    title: str
    caption: str


class _Slices(NamedTuple):
    """A few slices of a run's flow at the thumbnail's size."""

    sheet: Array
    absolute: bool
    human: bool


def thumbnails(results: Sequence[Result]) -> tuple[dict[str, str], list[Scale]]:
    """Each run's flow as a data URL, by the run's name; and their one scale, or two if some have no M0."""
    runs = {result.name: found for result in results if (found := _slices(result))}
    human = 2 * sum(run.human for run in runs.values()) >= len(runs)
    scales = {name: flow_scale(human, run.absolute) for name, run in runs.items()}
    return {name: _thumbnail(run.sheet, scales[name]) for name, run in runs.items()}, sorted(set(scales.values()))


def _slices(result: Result) -> _Slices | None:
    """On the grid of the acquisition if that map is there, which shows its faults best."""
    spaces = ["asl", *result.matching(r"space-([^_]+)_(?:desc-normalized_)?cbf\.nii\.gz")]
    for space, name in itertools.product(spaces, ("cbf", "desc-normalized_cbf")):
        try:
            values, affine = load_map(result, space, name)
        except InputError:
            continue
        mask = np.isfinite(values)
        sheet = Mosaic(mask, affine, slices=_THUMBNAIL_SLICES).picture(values)
        step = max(sheet.shape[1] / _THUMBNAIL_SIZE[0], sheet.shape[0] / _THUMBNAIL_SIZE[1])
        rows, columns = ((np.arange(int(size / step)) * step).astype(int) for size in sheet.shape)
        human = bool(mask.any()) and is_human_sized(mask, voxel_sizes(affine))
        return _Slices(sheet[np.ix_(rows, columns)], name == "cbf", human)
    return None


def _thumbnail(sheet: Array, scale: Scale) -> str:
    picture, file = Bitmap.new("RGB", _THUMBNAIL_SIZE), io.BytesIO()
    corner = [(whole - own) // 2 for whole, own in zip(_THUMBNAIL_SIZE, sheet.shape[::-1])]
    picture.paste(Bitmap.fromarray(scale.palette[scale.codes(sheet)]), (corner[0], corner[1]))
    picture.save(file, "JPEG", quality=_THUMBNAIL_QUALITY)
    return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"


def _anatomy(space: Space) -> Layer:
    return Layer(np.where(space.mask, space.t1w, np.nan), "gray", 0, 1)


def mean_maps(record: Record) -> Iterator[Picture]:
    """The mean and the standard deviation of each quantity, in each space."""
    for name, entry in record.files.items():
        if "_stat-mean_" in name or "_stat-sd_" in name:
            space = load_space(name.split("_")[0].removeprefix("space-"))
            volume = load_volume(entry["path"]).data
            colors = "cividis" if "_stat-sd_" in name else "viridis" if name.endswith("att") else "inferno"
            units = entry.get("Units", "").split(" to ")[0]
            layer = Layer(np.where(volume != 0, volume, np.nan), colors, 0, limit(volume[volume != 0]), units)
            path = Mosaic(space.mask, space.affine).draw(name, [_anatomy(space), layer])
            caption = f"In {space.name} space. Each voxel counts the subjects that have it in their field of view."
            yield Picture(Path(path), f"{entry['Description']} (n = {len(entry['Participants'])})", caption)


def contrast_maps(finding: Finding, record: Record) -> Iterator[Picture]:
    """A test's effect and z without a threshold, with what is significant outlined."""
    space = load_space(finding.place.removeprefix("space-"))
    stem = finding.test.quantity.stem(finding.place, finding.test.label)
    effect, z, logp = (
        load_volume(record.files[f"{stem}_stat-{kind}_statmap"]["path"]).data for kind in ("effect", "z", "logp")
    )
    significant = logp > np.float32(-np.log10(ALPHA))
    caption = f"In {space.name} space, without a threshold. Green outlines a corrected p under {ALPHA}, two-sided."
    units = finding.units.split(" to ")[0] or "effect"
    for title, volume, end, label, mosaic in (
        ("Effect", effect, limit(effect[z != 0], 99.5), units, Mosaic(space.mask, space.affine, slices=7)),
        ("z", z, _Z_SHOWN, "z", Mosaic(space.mask, space.affine)),
    ):
        layer = Layer(np.where(z != 0, volume, np.nan), "RdBu_r", -end, end, label)
        path = mosaic.draw(f"{stem}_{title}", [_anatomy(space), layer], [(significant, "#00c000")])
        yield Picture(Path(path), title, caption)


def design_matrix(test: PlannedTest, name: str) -> Picture:
    """The design, with the contrast's weights beside the regressors' names."""
    matrix = test.design.matrix
    height = 0.9 + 0.26 * len(test.weights) + 0.5 * (len(matrix) <= _NAMED_ROWS)
    figure = new_figure(height)
    bottom = (height - 0.26 * len(test.weights) - 0.1) / height
    plot: Any = figure.add_axes((0.3, bottom, 0.68, 0.26 * len(test.weights) / height))
    plot.imshow(
        (matrix / np.abs(matrix).max(axis=0)).T, "gray", vmin=-1, vmax=1, aspect="auto", interpolation="nearest"
    )
    labels = [f"{name[:40]}  {f'({weight:+g})' if weight else ''}" for name, weight in test.terms.items()]
    plot.set_yticks(range(len(labels)), labels, parse_math=False)
    if len(matrix) <= _NAMED_ROWS:
        names = [row[0].name if len(row) == 1 else f"sub-{row[0].subject}" for row in test.rows]
        plot.set_xticks(range(len(names)), [name[:24] for name in names], rotation=45, ha="right", size=8)
    else:
        plot.set_xlabel("Rows, by subject")
    caption = "A line for each regressor, with the contrast's weight in brackets. White is positive, and grey is 0."
    return Picture(Path(save(figure, f"{name}.png")), "Design matrix", caption)
