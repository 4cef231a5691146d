"""Line plots as SVG. They take a millisecond, where a figure of matplotlib's takes fifty and its import far more."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aslflow.methods.grid import Array
from aslflow.reports.colors import round_ticks
from aslflow.reports.drawing import PAGE_WIDTH

# In pixels: a chart's height, the room around its data, and about the width of a letter.
_HEIGHT = 270
_LEFT = 72
_RIGHT = 20
_TOP = 30
_BELOW = 48
_LETTER = 7
# The axes reach this share beyond the data.
_MARGIN = 0.04
_STYLES = {
    "line": 'stroke-width="1.3"',
    "dashed": 'stroke-width="1" stroke-dasharray="5 4"',
    "faint": 'stroke-width="0.6"',
    "dots": 'stroke-width="7" stroke-linecap="round"',
    "span": 'stroke-width="10" opacity="0.3"',
}


class _Mark(NamedTuple):
    style: str
    x: Array
    y: Array
    color: str
    name: str


@dataclass
class Chart:
    """One pair of axes. Marks are drawn in the order in which they are added; one with a `name` is in the legend.

    Attributes
    ----------
    x_label, y_label : the axes' names, with their units.
    y_covers : values that the vertical axis shows, whatever the data.
    counts : whether x is a count, such as that of volumes, and has whole ticks.
    """

    x_label: str
    y_label: str
    y_covers: Sequence[float] = ()
    counts: bool = False
    _marks: list[_Mark] = field(default_factory=list, init=False)

    def line(self, x: ArrayLike, y: ArrayLike, color: str, name: str = "", style: str = "line") -> None:
        """Join points, with a gap at each NaN. The style is "line", "dashed" or "faint"."""
        self._marks.append(_Mark(style, np.asarray(x, dtype=float), np.asarray(y, dtype=float), color, name))

    def dots(self, x: ArrayLike, y: ArrayLike, color: str, name: str = "") -> None:
        """Mark points."""
        self.line(x, y, color, name, "dots")

    def spans(self, limits: ArrayLike, color: str, name: str = "") -> None:
        """Shade the whole height between each pair of x values."""
        self.line(np.ravel(limits), [], color, name, "span")

    def svg(self, left: float, width: float) -> Iterator[str]:
        """Its elements, in a part of the picture."""
        x_axis = _Axis([mark.x for mark in self._marks], left + _LEFT, left + width - _RIGHT)
        y_axis = _Axis([np.array(self.y_covers), *(mark.y for mark in self._marks)], _HEIGHT - _BELOW, _TOP)
        legend = x_axis.start
        for mark in self._marks:
            yield _shape(mark, x_axis, y_axis)
            if mark.name:
                yield _path(
                    f"M{legend + 9} 14h0" if mark.style == "dots" else f"M{legend} 14h18", mark.color, mark.style
                )
                yield _text(mark.name, legend + 24, 18, "start")
                legend += 44 + _LETTER * len(mark.name)
        frame = f"M{x_axis.start} {y_axis.end}V{y_axis.start}H{x_axis.end}"
        for tick in round_ticks(x_axis.low, x_axis.high, 8, self.counts):
            frame += f"M{x_axis.place(tick):.1f} {y_axis.start}v4"
            yield _text(f"{tick:g}", x_axis.place(tick), y_axis.start + 19)
        for tick in round_ticks(y_axis.low, y_axis.high):
            frame += f"M{x_axis.start} {y_axis.place(tick):.1f}h-4"
            yield _text(f"{tick:g}", x_axis.start - 8, y_axis.place(tick) + 4, "end")
        yield _path(frame, "#1c2530", "line")
        yield _text(self.x_label, (x_axis.start + x_axis.end) / 2, _HEIGHT - 8)
        yield f'<g transform="rotate(-90)">{_text(self.y_label, -(y_axis.start + y_axis.end) / 2, left + 16)}</g>'


class _Axis:
    """From values to the pixels between `start` and `end`."""

    def __init__(self, values: Sequence[Array], start: float, end: float):
        known = np.concatenate([np.zeros(0), *values])
        known = known[np.isfinite(known)] if np.isfinite(known).any() else np.zeros(1)
        margin = _MARGIN * np.ptp(known) or _MARGIN * abs(known[0]) or 1.0
        self.low = float(known.min() - margin)
        self.high = float(known.max() + margin)
        self.start = round(start)
        self.end = round(end)

    def place(self, values: ArrayLike) -> Array:
        return self.start + (np.asarray(values) - self.low) / (self.high - self.low) * (self.end - self.start)


def _shape(mark: _Mark, x_axis: _Axis, y_axis: _Axis) -> str:
    x, y = x_axis.place(mark.x), y_axis.place(mark.y)
    if mark.style == "span":
        boxes = "".join(f"M{a:.1f} {y_axis.start}V{y_axis.end}H{b:.1f}V{y_axis.start}z" for a, b in x.reshape(-1, 2))
        return f'<path d="{boxes}" fill="{mark.color}" opacity="0.3"/>'
    if mark.style != "dots":
        x, y = _thinned(x, y, x_axis.end - x_axis.start)
    known = np.isfinite(x + y)
    starts = ~np.r_[False, known[:-1]] | (mark.style == "dots")
    points = zip(starts[known].tolist(), x[known].tolist(), y[known].tolist())
    steps = "".join(f"M{a:.1f} {b:.1f}h0" if start else f"L{a:.1f} {b:.1f}" for start, a, b in points)
    return _path(steps, mark.color, mark.style)


def _thinned(x: Array, y: Array, pixels: int) -> tuple[Array, Array]:
    """Of a line with many points to a pixel, the lowest and highest in each, so that no spike is lost."""
    if len(x) <= 2 * pixels:
        return x, y
    starts = np.linspace(0, len(x), pixels, endpoint=False).astype(int)
    return x[starts].repeat(2), np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)]).ravel()


def _path(steps: str, color: str, style: str) -> str:
    return f'<path d="{steps}" fill="none" stroke="{color}" stroke-linejoin="round" {_STYLES[style]}/>'


def _text(words: str, x: float | Array, y: float | Array, anchor: str = "middle") -> str:
    printable = "".join(character if character.isprintable() else " " for character in words)
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(printable)}</text>'


def save_charts(name: str, charts: Sequence[Chart], wide: bool = False) -> str:
    """Write charts side by side as `name`.svg. One alone is narrower than the page, unless it is `wide`."""
    width = PAGE_WIDTH / max(len(charts), 1 if wide else 1.5)
    elements = [element for number, chart in enumerate(charts) for element in chart.svg(number * width, width)]
    size = round(width * len(charts))
    Path(f"{name}.svg").write_text(
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{size}" height="{_HEIGHT}" viewBox="0 0 {size} {_HEIGHT}" '
        f'font-family="system-ui, sans-serif" font-size="13" fill="#1c2530">{"".join(elements)}</svg>',
        encoding="utf-8",
    )
    return os.path.abspath(f"{name}.svg")
