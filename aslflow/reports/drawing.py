"""Mosaics and plots of one width and style. They use no pyplot, and so none of its global state."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from nibabel import orientations
from PIL import Image as Bitmap

from aslflow.methods.grid import Array, bounding_box, voxel_sizes

BLUE, ORANGE, GREEN, RED, GRAY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#777777"
_WIDTH, _DPI, _BAR_ROOM = 11.0, 100, 92
_SIDES = ("LR", "PA", "IS")


class Layer(NamedTuple):
    """A map to show: NaN is see-through. A layer with a `label` gets a colour bar."""

    volume: Array
    colors: str
    low: float
    high: float
    label: str | None = None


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
            self._tile[0] / min((_WIDTH * _DPI - _BAR_ROOM) / self._per_row, 400),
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
            plane, sizes = np.take(inner, index, axis), np.delete(self._zooms, axis) / self._pixel
            x, y = ((np.arange(int(count * size)) / size).astype(int) for count, size in zip(plane.shape, sizes))
            top = number // self._per_row * height + (height - len(y)) // 2
            left = number % self._per_row * width + (width - len(x)) // 2
            sheet[top : top + len(y), left : left + len(x)] = plane[np.ix_(x, y[::-1])].T
        return sheet

    def draw(self, name: str, layers: Sequence[Layer], outlines: Sequence[tuple[Array, str]] = ()) -> str:
        """Write the layers, then the outlines of masks in their colours, as `name`.jpg."""
        pixels = self._compose(layers, outlines)
        # One slice takes half of the page's width, so that two such figures sit side by side.
        whole = _WIDTH * _DPI // (2 if self._per_row == 1 else 1) - 8 * (self._per_row == 1)
        width = round(min(whole - _BAR_ROOM, (400 if self._per_row == 1 else 560) * pixels.shape[1] / pixels.shape[0]))
        pixels, left = _resized(pixels, width), (whole - _BAR_ROOM - width) / 2
        figure = Figure((whole / _DPI, max(len(pixels) + 6, 170) / _DPI), _DPI, facecolor="black")
        figure.figimage(pixels, round(left), round((figure.bbox.height - len(pixels)) / 2))
        for side, x in zip(_SIDES[int(self._cuts[0][0] == 0)], (left + 4, left + width / self._per_row - 14)):
            figure.text(x, figure.bbox.height - 17, side, color="white", weight="bold", transform=None)
        for layer in (layer for layer in layers if layer.label):
            _color_bar(figure, layer, left + width + 12)
        return save(figure, f"{name}.jpg")

    def _compose(self, layers: Sequence[Layer], outlines: Sequence[tuple[Array, str]]) -> Array:
        sheets = [self.picture(layer.volume) for layer in layers]
        pixels = np.zeros((*sheets[0].shape, 3), dtype=np.uint8)
        for layer, sheet in zip(layers, sheets):
            shown = np.isfinite(sheet)
            scaled = np.clip((sheet[shown] - layer.low) / ((layer.high - layer.low) or 1), 0, 1)
            pixels[shown] = colormaps[layer.colors](scaled, bytes=True)[:, :3]
        for mask, color in outlines:
            inside = self.picture(mask) > 0.5
            edge = inside ^ np.roll(inside, 1, 0) | inside ^ np.roll(inside, 1, 1)
            pixels[edge] = np.array(colors.to_rgb(color)) * 255
        return pixels


def _spread(mask: Array, axis: int, count: int) -> list[int]:
    """Evenly spaced slices among those that hold a fair part of the brain."""
    areas = mask.sum(axis=tuple({0, 1, 2} - {axis}))
    filled = np.flatnonzero(areas >= 0.12 * areas.max())
    places = (np.arange(count) + 0.5) / count * len(filled)
    return list(dict.fromkeys(filled[places.astype(int)].tolist()))


def _resized(pixels: Array, width: int) -> Array:
    height = round(width * pixels.shape[0] / pixels.shape[1])
    return np.asarray(Bitmap.fromarray(pixels).resize((width, max(height, 1)), Bitmap.Resampling.BILINEAR))


def _color_bar(figure: Figure, layer: Layer, left: float) -> None:
    """Drawn from a picture and a few texts: an axes with ticks would take longer than the mosaic itself."""
    middle, length = figure.bbox.height / 2, min(round(0.8 * figure.bbox.height), 240)
    ramp = colormaps[layer.colors](np.linspace(1, 0, length)[:, None] * np.ones(13), bytes=True)
    figure.figimage(ramp, round(left), round(middle - length / 2))
    style: dict[str, Any] = {
        "color": "white",
        "size": 9,
        "va": "center",
        "transform": None,
        "parse_math": False,
    }
    for tick in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(layer.low, layer.high):
        place = (tick - layer.low) / ((layer.high - layer.low) or 1)
        if -1e-6 <= place <= 1 + 1e-6:
            figure.text(left + 17, middle + (place - 0.5) * length, f"{tick + 0:g}", **style)
    figure.text(left + 58, middle, str(layer.label), rotation=90, **style)


def limit(values: Array, percentile: float = 98) -> float:
    """A colour scale's end that a few extreme voxels cannot stretch."""
    return float(np.percentile(np.abs(values), percentile)) or 1.0 if values.size else 1.0


def new_figure(height: float) -> Figure:
    """A figure of the page's width; `height` is in inches."""
    return Figure((_WIDTH, height), _DPI)


def plot_row(count: int, height: float = 2.7) -> tuple[Figure, list[Any]]:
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


def save(figure: Figure, name: str) -> str:
    """Draw a figure once, and write it as JPEG or PNG."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    Bitmap.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).save(name, quality=88, subsampling=0, compress_level=3)
    return os.path.abspath(name)
