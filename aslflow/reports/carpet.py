"""The carpet plot: every difference of a run as a column, in which one bad pair shows as a stripe."""

from collections.abc import Iterator

import numpy as np
from nibabel import orientations
from PIL import Image as Bitmap

from aslflow.bids.images import load_mask, load_series, load_volume
from aslflow.methods.grid import Array
from aslflow.record import Record
from aslflow.reports.colors import round_ticks
from aslflow.reports.drawing import BAR_ROOM, PAGE_WIDTH, Sheet
from aslflow.reports.flow_maps import scaled_layer
from aslflow.reports.maps import Shown
from aslflow.reports.scales import RELATIVE

# In pixels: the carpet's height, and the room for words at its left and below it.
_HEIGHT = 240
_LEFT = 70
_BELOW = 40
# A line is the mean of many voxels, or noise would hide all else.
_LINES = 80
_TISSUES = {1: "grey", 2: "white", 3: "CSF", 0: "other"}
_MOST_TICKS = 12


def carpet(record: Record) -> Iterator[Shown]:
    """The differences that were kept, in the order of their acquisition, if there are several."""
    if "differences_file" not in record.backdrops:
        return
    differences, affine = load_series(record.backdrops["differences_file"])
    if differences.shape[3] < 2:
        return
    mask = load_mask(record.files["desc-brain_mask"]["path"])
    tissues = record.path("desc-tissue_dseg")
    bands = carpet_bands(differences, mask, load_volume(tissues).data if tissues else None, affine)
    caption = (
        "Each column is one control less its label, relative to the mean of all; each line is the mean of "
        "neighbouring voxels, from the top of the brain down. Columns of one delay should look alike."
    )
    if dropped := record.measures.get("n_pairs", 0) - record.measures.get("n_pairs_kept", 0):
        caption += f" Pairs that were dropped as outliers ({dropped}) are not shown."
    yield Shown(_draw(bands), "Carpet of the differences", caption)


def carpet_bands(differences: Array, mask: Array, tissues: Array | None, affine: Array) -> dict[str, Array]:
    """For each tissue, or for the brain, its lines of the carpet: (lines, differences), over the mean of them all."""
    turn = orientations.io_orientation(affine)

    def downward(volume: Array) -> Array:
        """With the axis from top to bottom first, so that a mask picks its voxels slice by slice."""
        return np.moveaxis(orientations.apply_orientation(volume, turn), (2, 1), (0, 1))[::-1, ::-1]

    rows = downward(differences)[downward(mask)]
    level = abs(float(rows.mean())) or 1.0
    classes = np.zeros(len(rows)) if tissues is None else downward(tissues)[downward(mask)]
    bands = {}
    for label, name in ({0: "brain"} if tissues is None else _TISSUES).items():
        own = rows[classes == label]
        if lines := min(round(_LINES * len(own) / len(rows)), len(own)):
            bands[name] = np.array([part.mean(axis=0) for part in np.array_split(own, lines)]) / level
    return bands


def _draw(bands: dict[str, Array]) -> str:
    values = np.vstack(list(bands.values()))
    layer = scaled_layer(values, RELATIVE, "ΔM")
    width, count = PAGE_WIDTH - _LEFT - BAR_ROOM, values.shape[1]
    sheet = Sheet(PAGE_WIDTH, _HEIGHT + _BELOW)
    # Where there are more differences than pixels, none may be skipped.
    resampling = Bitmap.Resampling.NEAREST if count <= width else Bitmap.Resampling.BOX
    sheet.picture.paste(Bitmap.fromarray(layer.paint(values)).resize((width, _HEIGHT), resampling), (_LEFT, 0))
    top = 0.0
    for name, band in bands.items():
        height = _HEIGHT * len(band) / len(values)
        if height > 12:
            sheet.write(name, _LEFT - 8, top + height / 2, "rm")
        top += height
        sheet.pen.line([(_LEFT - 6, top), (_LEFT + width - 1, top)], "white")
    for number in round_ticks(1, count, _MOST_TICKS, whole=True):
        sheet.write(f"{number:g}", _LEFT + width * (number - 0.5) / count, _HEIGHT + 11, "mm")
    sheet.write("difference", _LEFT + width / 2, _HEIGHT + 29, "mm")
    sheet.color_bar(layer, _LEFT + width + 12)
    return sheet.save("carpet.png")
