"""The plots of one analysis."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image as Bitmap

from aslflow.bids.images import load_volume
from aslflow.methods.grid import Array
from aslflow.record import Record
from aslflow.reports.charts import Chart, save_charts
from aslflow.reports.colors import BLUE, GRAY, GREEN, ORANGE, RED, round_ticks
from aslflow.reports.drawing import PAGE_WIDTH, Layer, Sheet
from aslflow.reports.maps import Shown

# The displacement's axis reaches at least this far (mm), so that a still head looks still.
_LEAST_DISPLACEMENT = 0.1
# In pixels: the height of a regressor, and the room for its name.
_REGRESSOR_HEIGHT = 20
_NAME_ROOM = 220


def _columns(path: str) -> dict[str, Array]:
    header, *lines = Path(path).read_text(encoding="utf-8").splitlines()
    rows = [line.replace("n/a", "nan").split("\t") for line in lines]
    return dict(zip(header.split("\t"), np.array(rows, dtype=float).T))


def motion(record: Record) -> Iterator[Shown]:
    """The centre of mass against its limit, and the displacement with the dropped pairs."""
    panels = [
        draw(record) for key, draw in (("shifts", _shifts), ("displacement", _displacement)) if key in record.motion
    ]
    if panels:
        charts, captions = zip(*panels)
        yield Shown(save_charts("motion", charts), "Motion", " ".join(captions))


def _shifts(record: Record) -> tuple[Chart, str]:
    shifts = np.array(record.motion["shifts"], dtype=float)
    bound = record.constants["CenterOfMassLimit"]["Value"]
    chart = Chart("volume", "centre of mass (voxels)", counts=True)
    for values, name, color in zip(shifts.T, "xyz", (BLUE, ORANGE, GREEN)):
        chart.line(np.arange(1, len(shifts) + 1), values, color, name)
    chart.line([1, len(shifts)], [bound, bound], RED, "limit", "dashed")
    chart.line([1, len(shifts)], [-bound, -bound], RED, style="dashed")
    return chart, "The centre of each raw volume is compared with the first of its kind, along the image's axes."


def _displacement(record: Record) -> tuple[Chart, str]:
    moved = np.array(record.motion["displacement"], dtype=float)
    dropped = np.flatnonzero(record.motion.get("outliers", []))
    chart = Chart("volume", "displacement (mm)", (0, _LEAST_DISPLACEMENT), counts=True)
    chart.line(np.arange(1, len(moved) + 1), moved, GRAY)
    chart.dots(dropped + 1, moved[dropped], RED, f"dropped ({len(dropped)} volumes)")
    return chart, "Displacement is from one volume to the next."


def r1_histogram(record: Record) -> Iterator[Shown]:
    """The R1 values with the bands that classify them."""
    if "R1Gray" not in record.constants:
        return
    r1 = load_volume(str(record.path("R1map"))).data
    bands = {
        name: record.constants[key]["Value"]
        for key, name in (("R1Gray", "grey"), ("R1White", "white"))
        if key in record.constants
    }
    chart = Chart("R1 (1/s)", "voxels", (0,))
    for (name, band), color in zip(bands.items(), (ORANGE, BLUE)):
        chart.spans(band, color, f"{name} matter")
    counts, edges = np.histogram(r1[r1 > 0], 80, (0, 1.5 * max(map(max, bands.values()))))
    chart.line(edges.repeat(2)[1:-1], counts.repeat(2), "black")
    yield Shown(save_charts("r1", [chart]), "R1 histogram", "Voxels between the bands are mixtures, and get no class.")


def design_matrix(record: Record) -> Iterator[Shown]:
    """The regressors, but for those that only leave a volume out."""
    if not (path := record.path("desc-design_timeseries")):
        return
    columns = {name: values for name, values in _columns(path).items() if "left out" not in name}
    rows = np.array([values / (np.abs(values).max() or 1) for values in columns.values()])
    width = PAGE_WIDTH - _NAME_ROOM - 20
    height = _REGRESSOR_HEIGHT * len(rows)
    sheet = Sheet(PAGE_WIDTH, height + 50)
    picture = Bitmap.fromarray(Layer(rows, "RdBu_r", -1, 1).paint(rows))
    sheet.picture.paste(picture.resize((width, height), Bitmap.Resampling.NEAREST), (_NAME_ROOM, 8))
    for number, name in enumerate(columns):
        sheet.write(name.partition(" ")[2][:28], _NAME_ROOM - 8, 8 + _REGRESSOR_HEIGHT * (number + 0.5), "rm")
    for volume in round_ticks(1, rows.shape[1], 10, whole=True):
        sheet.write(f"{volume:g}", _NAME_ROOM + width * (volume - 0.5) / rows.shape[1], height + 20, "mm")
    sheet.write("volume", _NAME_ROOM + width / 2, height + 38, "mm")
    caption = "Each regressor over the volumes: red is positive, blue negative."
    yield Shown(sheet.save("design.png"), "Design matrix", caption)


def cycle_average(record: Record, contrast: str) -> Iterator[Shown]:
    """The averaged flow and BOLD responses."""
    name = f"contrast-{contrast}_desc-response_timeseries"
    if path := record.path(name):
        columns = _columns(path)
        times = columns.pop("time")
        charts = []
        for (kind, values), color in zip(columns.items(), (BLUE, RED)):
            chart = Chart("time from onset (s)", f"{kind.replace('bold', 'BOLD')} change (%)")
            chart.line(times[[0, -1]], [0, 0], GRAY, style="faint")
            chart.line([0, 0], [np.nanmin([0, *values]), np.nanmax([0, *values])], GRAY, style="faint")
            chart.line(times, values, color)
            charts.append(chart)
        caption = record.files[name]["Description"].split(";")[0] + "."
        yield Shown(save_charts(name, charts), f"Response: {contrast}", caption)


def dynamics(record: Record) -> Iterator[Shown]:
    """The flow series before and after deconvolution, beside BOLD and the kernel."""
    if not (path := record.path("desc-active_timeseries")):
        return
    columns = _columns(path)
    flow = _over_stimulus(columns, f"{'CBF' if 'cbf' in record.files else 'ΔCBF'} (mL/100g/min)")
    for name, text, color in (("deconvolved_flow", "deconvolved", ORANGE), ("flow", "as measured", BLUE)):
        if name in columns:
            flow.line(columns["time"], columns[name], color, text)
    caption = "The mean of the active voxels; the stimulus is shaded."
    yield Shown(save_charts("dynamic", [flow], wide=True), "Flow over time", caption)
    charts = [_over_stimulus(columns, "BOLD change (%)")]
    charts[0].line(columns["time"], columns["bold"], RED)
    if kernel := record.path("desc-transfer_kernel"):
        lags, weights = _columns(kernel).values()
        charts.append(Chart("lag (s)", "weight"))
        charts[1].line(lags, weights, GRAY)
    yield Shown(
        save_charts("bold", charts),
        "BOLD and the transfer function" if kernel else "BOLD",
        "BOLD in the same voxels" + (", and the lag that deconvolution removes." if kernel else "."),
    )


def _over_stimulus(columns: dict[str, Array], y_label: str) -> Chart:
    """A chart over time, shaded where the stimulus is on."""
    chart = Chart("time (s)", y_label)
    changes = np.flatnonzero(np.diff(np.r_[False, columns["stimulus"] > 0, False]))
    chart.spans(columns["time"][np.minimum(changes, len(columns["time"]) - 1)], "#aaaaaa")
    return chart
