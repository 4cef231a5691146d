"""The figure of a multiband readout's bands."""

from collections.abc import Iterator

import numpy as np

from aslflow.record import Record
from aslflow.reports.charts import Chart, save_charts
from aslflow.reports.colors import BLUE, ORANGE
from aslflow.reports.maps import Shown


def slice_bands(record: Record) -> Iterator[Shown]:
    """The static signal of each slice, with its bands and without."""
    if "bands_file" not in record.backdrops:
        return
    banded, flattened = np.load(record.backdrops["bands_file"])
    chart = Chart("slice", "median signal in the brain")
    chart.line(np.arange(len(banded)), banded, ORANGE, "as acquired")
    chart.line(np.arange(len(banded)), flattened, BLUE, "without the bands")
    caption = (
        "Slices that are read later have recovered for longer. These bands were divided out for the realignment, and "
        "put back after it. The blue line should have no steps where the orange one has."
    )
    yield Shown(save_charts("bands", [chart]), "Bands of the slices", caption)
