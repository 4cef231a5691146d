"""The figure of a fit: the kinetic curve with its arterial part, the decay over any echoes, and the residuals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aslflow.methods.grid import Array
from aslflow.record import Record
from aslflow.reports.charts import Chart, save_charts
from aslflow.reports.colors import BLUE, GRAY, GREEN, ORANGE, RED
from aslflow.reports.maps import Shown

_TIME = "time from the start of labelling (s)"
_ECHO = "echo time (s)"
_REGION = "Grey matter, or else the well-perfused voxels."
# The decay is drawn for the images with most label, one for each of these colours.
_DECAY_COLORS = (BLUE, ORANGE, GREEN, RED)


class _Curve(NamedTuple):
    """The record's curve, with a value for each timing, in the units of the plot."""

    time: Array
    echo: Array
    data: Array
    fit: Array
    arterial: Array
    noise: Array

    def at(self, timings: Array) -> "_Curve":
        return _Curve(*(values[timings] for values in self))


def fitted_curve(record: Record) -> Iterator[Shown]:
    """Draw the whole fit over the mean data of grey matter with its residuals; with several echoes, their decay too."""
    saved = record.curve
    if not saved:
        return
    scale, unit = (100, "ΔM / M0 (%)") if saved["absolute"] else (1, "ΔM")
    signals = scale * np.array([saved["data"], saved["fit"], saved["arterial"], saved["noise"]])
    curve = _Curve(np.array(saved["time"]), np.array(saved.get("echo", [0.0] * len(saved["time"]))), *signals)
    first = curve.at(curve.echo == curve.echo.min())
    if len(first.time) > 1:
        caption = (
            f"{_REGION}{' The first echo is shown.' * bool(curve.echo.any())} Residuals that approach a voxel's noise "
            "mean that the model misses something: look at the timing, the T1 of tissue, and --dispersion."
        )
        yield Shown(save_charts("curve", _kinetics(first, unit)), "Kinetic curve", caption)
    if curve.echo.any():
        caption = (
            f"{_REGION} Lines are the fit, and each colour is a time from the start of labelling. Label that is still "
            "in blood decays more slowly. Residuals with a trend in all colours point to a wrong T2."
        )
        yield Shown(save_charts("decay", _decays(curve, unit)), "Decay over the echoes", caption)


def _kinetics(curve: _Curve, unit: str) -> list[Chart]:
    chart = Chart(_TIME, unit, (0,))
    chart.dots(curve.time, curve.data, ORANGE, "mean data")
    chart.line(curve.time, curve.fit, BLUE, "whole fit")
    if curve.arterial.any():
        chart.line(curve.time, curve.fit - curve.arterial, BLUE, "tissue", "dashed")
        chart.line(curve.time, curve.arterial, RED, "arteries")
    residuals = _residuals(_TIME, curve.time, curve.noise, unit)
    residuals.dots(curve.time, curve.data - curve.fit, ORANGE, "mean residual")
    return [chart, residuals]


def _decays(curve: _Curve, unit: str) -> list[Chart]:
    chart = Chart(_ECHO, unit, (0,))
    echoes = np.unique(curve.echo)
    residuals = _residuals(_ECHO, echoes, np.array([curve.noise[curve.echo == echo].mean() for echo in echoes]), unit)
    # Images that are read at one time, after labels of different length, each start again at the first echo.
    image = np.cumsum(np.r_[0, (np.diff(curve.echo) <= 0) | (np.diff(curve.time) > 0)])
    strongest = np.argsort(-np.bincount(image, curve.fit))[: len(_DECAY_COLORS)]
    for number, color in zip(sorted(strongest), _DECAY_COLORS):
        one = curve.at(image == number)
        chart.line(one.echo, one.fit, color, f"{one.time[0]:.3g} s")
        chart.dots(one.echo, one.data, color)
        residuals.dots(one.echo, one.data - one.fit, color)
    return [chart, residuals]


def _residuals(x_label: str, x: Array, noise: Array, unit: str) -> Chart:
    """The axes for residuals, with the noise of one voxel for scale."""
    chart = Chart(x_label, f"data less fit, {unit}")
    chart.line(x, 0 * x, GRAY, style="faint")
    chart.line(x, noise, GRAY, "noise of one voxel (SD)", "dashed")
    chart.line(x, -noise, GRAY, style="dashed")
    return chart
