"""Mosaics and other pictures of one width and style.

`charts` draws line plots at next to no cost. For what it cannot draw there is `plot_row`, with matplotlib: that takes
some tenths of a second to import, and is used without pyplot, and so without its global state.
"""

import importlib.util
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel import orientations
from PIL import Image as Bitmap
from PIL import ImageColor, ImageDraw, ImageFont

from aslflow.methods.grid import Array, bounding_box, voxel_sizes
from aslflow.reports.colors import BLUE, GRAY, GREEN, ORANGE, RED, color_table, round_ticks

__all__ = ["BLUE", "GRAY", "GREEN", "ORANGE", "RED", "Layer", "Mosaic", "Sheet", "label", "limit", "plot_row", "save"]

# In pixels: a figure's width, and the part of it that a colour bar takes.
PAGE_WIDTH = 1100
BAR_ROOM = 92
_DPI = 100
_SIDES = ("LR", "PA", "IS")


class Layer(NamedTuple):
    """A map to show: NaN is see-through. A layer with a `label` gets a colour bar.

    `colors` is the name of a colour map, or rows of red, green and blue bytes from `low` to `high`.
    """

    volume: Array
    colors: str | Array
    low: float
    high: float
    label: str | None = None

    def paint(self, values: Array) -> Array:
        """The colour of each value, as three bytes."""
        places = np.clip((values - self.low) / ((self.high - self.low) or 1), 0, 1)
        table = color_table(self.colors) if isinstance(self.colors, str) else self.colors
        return np.take(table, (places * (len(table) - 1) + 0.5).astype(np.intp), axis=0)


@cache
def _font() -> ImageFont.FreeTypeFont:
    """matplotlib's own, found without importing it: Pillow's has no Greek."""
    package = importlib.util.find_spec("matplotlib")
    assert package and package.origin
    path = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
    # Where a distribution has moved it among the system's fonts, Pillow finds it by its name.
    return ImageFont.truetype(str(path) if path.exists() else path.name, 13, layout_engine=ImageFont.Layout.BASIC)


class Sheet:
    """A black picture with white words. A figure of matplotlib's would take several times as long to draw."""

    def __init__(self, width: int, height: int):
        self.picture = Bitmap.new("RGB", (width, height))
        self.pen = ImageDraw.Draw(self.picture)

    def write(self, text: str, x: float, y: float, anchor: str = "lm") -> None:
        """Write at a pixel; by default the text's left end is there. See Pillow's text anchors."""
        self.pen.text((x, y), text, "white", _font(), anchor)

    def color_bar(self, layer: Layer, left: int) -> None:
        """Draw a layer's scale, which takes `BAR_ROOM`."""
        length = min(round(0.8 * self.picture.height), 240)
        top = (self.picture.height - length) // 2
        ramp = layer.paint(np.linspace(layer.high, layer.low, length)[:, None] * np.ones(13))
        self.picture.paste(Bitmap.fromarray(ramp), (left, top))
        for tick in round_ticks(layer.low, layer.high):
            self.write(f"{tick:g}", left + 17, top + (layer.high - tick) / (layer.high - layer.low) * length)
        title = Sheet(self.picture.height, 18)
        title.write(str(layer.label), self.picture.height / 2, 9, "mm")
        self.picture.paste(title.picture.rotate(90, expand=True), (left + 58, 0))

    def save(self, name: str) -> str:
        """Write it as JPEG or PNG."""
        return _write(self.picture, name)


class Mosaic:
    """Slices through a brain, upright and with the subject's left on the left, whatever the file's axes."""

    def __init__(self, mask: Array, affine: Array, slices: int = 14, per_row: int = 7, three_planes: bool = False):
        self._turn = orientations.io_orientation(affine)
        upright = self._upright(mask)
        self._zooms = voxel_sizes(affine)[np.argsort(self._turn[:, 0])]
        self._box = bounding_box(upright, np.array(upright.shape) / 25) if upright.any() else (slice(None),) * 3
        inner = upright[self._box]
        across = int(np.argmin(upright.shape)) if min(upright.shape) < 5 else 2
        self._cuts = [(across, index) for index in _spread(inner, across, slices)]
        if three_planes and min(upright.shape) >= 5:
            self._cuts = [(axis, index) for axis, n in ((2, 4), (1, 2), (0, 2)) for index in _spread(inner, axis, n)]
        self._per_row = min(per_row, len(self._cuts))
        planes = [np.delete(inner.shape * self._zooms, axis) for axis, _ in self._cuts]
        self._tile = np.max(planes, axis=0)
        self._pixel = min(
            np.delete(self._zooms, across).min(),
            self._tile[0] / min((PAGE_WIDTH - BAR_ROOM) / self._per_row, 400),
        )

    def _upright(self, volume: Array) -> Array:
        return np.asarray(orientations.apply_orientation(volume, self._turn))

    def picture(self, volume: Array) -> Array:
        """The slices side by side, in square pixels that each show the nearest voxel."""
        inner, (width, height) = (
            self._upright(volume)[self._box],
            np.ceil(self._tile / self._pixel).astype(int),
        )
        rows = -(-len(self._cuts) // self._per_row)
        sheet = np.full((rows * height, self._per_row * width), np.nan, dtype=np.float32)
        for number, (axis, index) in enumerate(self._cuts):
            plane, sizes = np.moveaxis(inner, axis, 0)[index], np.delete(self._zooms, axis) / self._pixel
            x, y = ((np.arange(int(count * size)) / size).astype(int) for count, size in zip(plane.shape, sizes))
            top = number // self._per_row * height + (height - len(y)) // 2
            left = number % self._per_row * width + (width - len(x)) // 2
            sheet[top : top + len(y), left : left + len(x)] = plane[np.ix_(x, y[::-1])].T
        return sheet

    def draw(self, name: str, layers: Sequence[Layer], outlines: Sequence[tuple[Array, str]] = ()) -> str:
        """Write the layers, then the outlines of masks in their colours, as `name`.jpg."""
        pixels = self._compose(layers, outlines)
        # One slice takes half of the page's width, so that two such figures sit side by side.
        whole = PAGE_WIDTH // 2 - 8 if self._per_row == 1 else PAGE_WIDTH
        tallest = 400 if self._per_row == 1 else 560
        width = round(min(whole - BAR_ROOM, tallest * pixels.shape[1] / pixels.shape[0]))
        height = max(round(width * pixels.shape[0] / pixels.shape[1]), 1)
        left = (whole - BAR_ROOM - width) // 2
        sheet = Sheet(whole, max(height + 6, 170))
        slices = Bitmap.fromarray(pixels).resize((width, height), Bitmap.Resampling.BILINEAR)
        sheet.picture.paste(slices, (left, (sheet.picture.height - height) // 2))
        for side, x in zip(_SIDES[int(self._cuts[0][0] == 0)], (left + 4, left + width / self._per_row - 14)):
            sheet.write(side, x, 12)
        for layer in (layer for layer in layers if layer.label):
            sheet.color_bar(layer, left + width + 12)
        return sheet.save(f"{name}.jpg")

    def _compose(self, layers: Sequence[Layer], outlines: Sequence[tuple[Array, str]]) -> Array:
        sheets = [self.picture(layer.volume) for layer in layers]
        pixels = np.zeros((*sheets[0].shape, 3), dtype=np.uint8)
        for layer, sheet in zip(layers, sheets):
            shown = np.isfinite(sheet)
            pixels[shown] = layer.paint(sheet[shown])
        for mask, color in outlines:
            inside = self.picture(mask) > 0.5
            edge = inside ^ np.roll(inside, 1, 0) | inside ^ np.roll(inside, 1, 1)
            pixels[edge] = ImageColor.getrgb(color)
        return pixels


def _spread(mask: Array, axis: int, count: int) -> list[int]:
    """Evenly spaced slices among those that hold a fair part of the brain."""
    areas = mask.sum(axis=tuple({0, 1, 2} - {axis}))
    filled = np.flatnonzero(areas >= 0.12 * areas.max())
    places = (np.arange(count) + 0.5) / count * len(filled)
    return list(dict.fromkeys(filled[places.astype(int)].tolist()))


def limit(values: Array, percentile: float = 98) -> float:
    """A colour scale's end that a few extreme voxels cannot stretch."""
    return float(np.percentile(np.abs(values), percentile)) or 1.0 if values.size else 1.0


def new_figure(height: float) -> Any:
    """A figure of matplotlib's, of the page's width; `height` is in inches."""
    from matplotlib.figure import Figure

    return Figure((PAGE_WIDTH / _DPI, height), _DPI)


def plot_row(count: int, height: float = 2.7) -> tuple[Any, list[Any]]:
    """A figure with plots side by side; one alone is narrower than the page."""
    figure, span = new_figure(height), 1 / max(count, 1.5)
    start, plots = (1 - count * span) / 2, []
    for index in range(count):
        plot = figure.add_axes((start + index * span + 0.068, 0.5 / height, span - 0.085, 1 - 0.8 / height))
        plot.spines[["top", "right"]].set_visible(False)
        plot.locator_params(nbins=5)
        plots.append(plot)
    return figure, plots


def label(plot: Any, x: str, y: str, legend: bool = False) -> None:
    """Name the axes; a legend goes above the plot, where it hides nothing."""
    plot.set_xlabel(x)
    plot.set_ylabel(y)
    if legend:
        plot.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=5,
            frameon=False,
            fontsize=9,
            borderpad=0,
            borderaxespad=0.3,
            handlelength=1.4,
            columnspacing=1.2,
        )


def save(figure: Any, name: str) -> str:
    """Draw a figure of matplotlib's once, and write it as JPEG or PNG."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return _write(Bitmap.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]), name)


def _write(picture: Bitmap.Image, name: str) -> str:
    picture.save(name, quality=88, subsampling=0, compress_level=1)
    return os.path.abspath(name)
