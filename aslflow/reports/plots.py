"""The plots of one analysis."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aslflow.bids.images import load_volume
from aslflow.methods.grid import Array
from aslflow.record import Record
from aslflow.reports.drawing import BLUE, GRAY, GREEN, ORANGE, RED, label, new_figure, plot_row, save
from aslflow.reports.maps import Shown


def _columns(path: str) -> dict[str, Array]:
    header, *rows = (
        line.split("\t") for line in Path(path).read_text(encoding="utf-8").replace("n/a", "nan").splitlines()
    )
    return dict(zip(header, np.array(rows, dtype=float).T))


def motion(record: Record) -> Iterator[Shown]:
    """The centre of mass against its limit, and the displacement with the dropped pairs."""
    panels = [draw for key, draw in (("shifts", _shifts), ("displacement", _displacement)) if key in record.motion]
    if panels:
        figure, plots = plot_row(len(panels))
        captions = [draw(plot, record) for draw, plot in zip(panels, plots)]
        yield Shown(save(figure, "motion.png"), "Motion", " ".join(captions))


def _shifts(plot: Any, record: Record) -> str:
    shifts, bound = np.array(record.motion["shifts"], dtype=float), record.constants["CenterOfMassLimit"]["Value"]
    for values, name, color in zip(shifts.T, "xyz", (BLUE, ORANGE, GREEN)):
        plot.plot(np.arange(1, len(shifts) + 1), values, color=color, lw=1, label=name)
    plot.hlines([-bound, bound], 1, len(shifts), colors=RED, linestyles="--", lw=1, label="limit")
    label(plot, "volume", "centre of mass (voxels)", legend=True)
    return "The centre of each raw volume is compared with the first of its kind, along the image's axes."


def _displacement(plot: Any, record: Record) -> str:
    moved, dropped = np.array(record.motion["displacement"]), np.flatnonzero(record.motion.get("outliers", []))
    plot.plot(np.arange(1, len(moved) + 1), moved, color=GRAY, lw=1)
    plot.plot(dropped + 1, moved[dropped], "x", color=RED, label=f"dropped ({len(dropped)} volumes)")
    plot.set_ylim(np.array([-0.04, 1.1]) * max(moved.max(), 0.1))
    label(plot, "volume", "displacement (mm)", legend=True)
    return "Displacement is from one volume to the next."


def fitted_curve(record: Record) -> Iterator[Shown]:
    """The model over the grey-matter data."""
    if curve := record.curve:
        figure, (plot,) = plot_row(1)
        scale = 100 if curve["absolute"] else 1
        plot.plot(curve["time"], scale * np.array(curve["fit"]), color=BLUE, label="mean fit")
        plot.plot(curve["time"], scale * np.array(curve["data"]), "o", color=ORANGE, label="mean data")
        plot.set_ylim(bottom=min(0, scale * min(curve["data"])))
        label(
            plot,
            "time from the start of labelling (s)",
            "ΔM / M0 (%)" if curve["absolute"] else "ΔM",
            legend=True,
        )
        caption = "Grey matter, or else the well-perfused voxels. Early data above the fit are label in arteries."
        yield Shown(save(figure, "curve.png"), "Kinetic curve", caption)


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
    figure, (plot,) = plot_row(1)
    for (name, band), color in zip(bands.items(), (ORANGE, BLUE)):
        plot.axvspan(*band, color=color, alpha=0.25, lw=0, label=f"{name} matter")
    plot.stairs(*np.histogram(r1[r1 > 0], 80, (0, 1.5 * max(map(max, bands.values())))), color="black")
    label(plot, "R1 (1/s)", "voxels", legend=True)
    yield Shown(save(figure, "r1.png"), "R1 histogram", "Voxels between the bands are mixtures, and get no class.")


def design_matrix(record: Record) -> Iterator[Shown]:
    """The regressors, but for those that only leave a volume out."""
    if path := record.path("desc-design_timeseries"):
        columns = {name: values for name, values in _columns(path).items() if "left out" not in name}
        height = min(0.7 + 0.2 * len(columns), 8)
        figure = new_figure(height)
        plot = figure.add_axes((0.2, 0.5 / height, 0.78, 1 - 0.6 / height))
        rows = [values / (np.abs(values).max() or 1) for values in columns.values()]
        plot.imshow(rows, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
        plot.set_yticks(range(len(rows)), [name.partition(" ")[2][:28] for name in columns], size=9, parse_math=False)
        plot.set_xlabel("volume")
        yield Shown(
            save(figure, "design.png"),
            "Design matrix",
            "Each regressor over the volumes: red is positive, blue negative.",
        )


def cycle_average(record: Record, contrast: str) -> Iterator[Shown]:
    """The averaged flow and BOLD responses."""
    name = f"contrast-{contrast}_desc-response_timeseries"
    if path := record.path(name):
        columns = _columns(path)
        times = columns.pop("time")
        figure, plots = plot_row(len(columns))
        for plot, (kind, values), color in zip(plots, columns.items(), (BLUE, RED)):
            plot.axhline(0, color=GRAY, lw=0.5)
            plot.axvline(0, color=GRAY, lw=0.5)
            plot.plot(times, values, ".-", color=color)
            label(plot, "time from onset (s)", f"{kind.replace('bold', 'BOLD')} change (%)")
        yield Shown(
            save(figure, f"{name}.png"),
            f"Response: {contrast}",
            record.files[name]["Description"].split(";")[0] + ".",
        )


def dynamics(record: Record) -> Iterator[Shown]:
    """The flow series before and after deconvolution, beside BOLD and the kernel."""
    if not (path := record.path("desc-active_timeseries")):
        return
    columns = _columns(path)
    figure = new_figure(3.0)
    plot = figure.add_axes((0.07, 0.17, 0.91, 0.72))
    _shade_stimulus(plot, columns)
    for name, text, color in (("deconvolved_flow", "deconvolved", ORANGE), ("flow", "as measured", BLUE)):
        if name in columns:
            plot.plot(columns["time"], columns[name], color=color, lw=1, label=text)
    label(plot, "time (s)", f"{'CBF' if 'cbf' in record.files else 'ΔCBF'} (mL/100g/min)", legend=True)
    yield Shown(
        save(figure, "dynamic.png"),
        "Flow over time",
        "The mean of the active voxels; the stimulus is shaded.",
    )
    kernel = record.path("desc-transfer_kernel")
    figure, plots = plot_row(2 if kernel else 1)
    _shade_stimulus(plots[0], columns)
    plots[0].plot(columns["time"], columns["bold"], color=RED, lw=1)
    label(plots[0], "time (s)", "BOLD change (%)")
    if kernel:
        plots[1].plot(*_columns(kernel).values(), ".-", color=GRAY)
        label(plots[1], "lag (s)", "weight")
    yield Shown(
        save(figure, "bold.png"),
        "BOLD and the transfer function" if kernel else "BOLD",
        "BOLD in the same voxels" + (", and the lag that deconvolution removes." if kernel else "."),
    )


def _shade_stimulus(plot: Any, columns: dict[str, Array]) -> None:
    plot.spines[["top", "right"]].set_visible(False)
    plot.fill_between(
        columns["time"],
        0,
        1,
        where=columns["stimulus"] > 0,
        color="0.9",
        lw=0,
        transform=plot.get_xaxis_transform(),
    )
