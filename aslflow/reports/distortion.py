"""The figure of the distortion correction."""

from collections.abc import Iterator

import numpy as np
from PIL import Image as Bitmap

from aslflow.bids.images import load_mask, load_series
from aslflow.record import Record
from aslflow.reports.drawing import PAGE_WIDTH, Layer, Mosaic, Sheet, limit
from aslflow.reports.maps import Shown

_OUTLINE = "#00d0ff"
# Blue, black and orange, for shifts of either sign.
_SHIFT_COLORS = np.array(
    [np.interp(np.linspace(-1, 1, 255), [-1, 0, 1], part) for part in ([60, 20, 255], [170, 20, 170], [255, 20, 40])]
).T.astype(np.uint8)
_TITLE_HEIGHT = 20


def distortion(record: Record) -> Iterator[Shown]:
    """The series before and after the correction under one outline, and the shifts."""
    if "distortion_file" not in record.backdrops:
        return
    volumes, affine = load_series(record.backdrops["distortion_file"])
    before, after, shifts = np.moveaxis(volumes[..., :3], 3, 0)
    mask = load_mask(str(record.path("desc-brain_mask")))
    mosaic = Mosaic(mask, affine, slices=7)
    white = 1.1 * limit(before[mask])
    largest = max(limit(shifts[mask], 99.5), 0.5)
    applied = "desc-preproc_fieldmap" in record.files
    rows = {
        "As acquired": Layer(before, "gray", 0, white),
        "Corrected" if applied else "As the correction would have left it": Layer(after, "gray", 0, white),
        "Field times readout time": Layer(np.where(mask, shifts, np.nan), _SHIFT_COLORS, -largest, largest, "voxels"),
    }
    pictures = [
        Bitmap.open(mosaic.draw(f"row{n}", [layer], [(mask, _OUTLINE)])) for n, layer in enumerate(rows.values())
    ]
    height = pictures[0].height + _TITLE_HEIGHT
    sheet = Sheet(min(pictures[0].width, PAGE_WIDTH), height * len(rows))
    for number, (title, picture) in enumerate(zip(rows, pictures)):
        with picture:
            sheet.picture.paste(picture, (0, number * height + _TITLE_HEIGHT))
        sheet.write(title, 4, number * height + _TITLE_HEIGHT / 2)
    caption = (
        "The outline is the final brain mask. After the correction, the frontal and temporal lobes should be neither "
        "stretched nor squeezed into a bright rim."
        if applied
        else "The correction failed its check, and was left out: all maps are of the series as it was acquired."
    )
    yield Shown(sheet.save("distortion.jpg"), "Distortion correction", caption)
