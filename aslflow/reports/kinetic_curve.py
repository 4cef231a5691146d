"""The figure of a fit: the mean kinetic curve with its arterial part, and what the fit leaves."""

from collections.abc import Iterator

import numpy as np

from aslflow.record import Record
from aslflow.reports.charts import Chart, save_charts
from aslflow.reports.colors import BLUE, GRAY, ORANGE, RED
from aslflow.reports.maps import Shown

_TIME = "time from the start of labelling (s)"


def fitted_curve(record: Record) -> Iterator[Shown]:
    """Draw the whole fit over the mean data of grey matter, and the residuals beside it."""
    curve = record.curve
    if not curve:
        return
    scale, unit = (100, "ΔM / M0 (%)") if curve["absolute"] else (1, "ΔM")
    time = np.array(curve["time"])
    data, fit, arterial, noise = scale * np.array([curve["data"], curve["fit"], curve["arterial"], curve["noise"]])
    chart = Chart(_TIME, unit, (0,))
    chart.dots(time, data, ORANGE, "mean data")
    chart.line(time, fit, BLUE, "whole fit")
    if arterial.any():
        chart.line(time, fit - arterial, BLUE, "tissue", "dashed")
        chart.line(time, arterial, RED, "arteries")
    residuals = Chart(_TIME, f"data less fit, {unit}")
    residuals.line(time, 0 * time, GRAY, style="faint")
    residuals.line(time, noise, GRAY, "noise of one voxel (SD)", "dashed")
    residuals.line(time, -noise, GRAY, style="dashed")
    residuals.dots(time, data - fit, ORANGE, "mean residual")
    caption = (
        "Grey matter, or else the well-perfused voxels. Residuals that approach a voxel's noise mean that the model "
        "misses something: look at the timing, the T1 of tissue, and --dispersion."
    )
    yield Shown(save_charts("curve", [chart, residuals]), "Kinetic curve", caption)
