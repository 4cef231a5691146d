"""The mosaics of a run's flow and transit time, and of how far to trust them."""

from collections.abc import Iterator

import numpy as np

from aslflow.bids.images import load_volume
from aslflow.methods.grid import Array, is_human_sized, voxel_sizes
from aslflow.record import Record
from aslflow.reports.drawing import Layer, Mosaic, limit
from aslflow.reports.maps import Shown
from aslflow.reports.scales import Scale, flow_scale, transit_scale

_FLOW = "Cortex should be brighter than white matter, with no bright rim or vessels. Negative values are blue."
_TRANSIT = "Expect later arrival in white matter and between arterial territories."
# Maps that get a strip of slices on a scale of their own: colours, short name, title and caption.
_OTHERS = {
    "stat-sd_cbf": ("cividis", "SD", "Uncertainty of blood flow", "One standard deviation."),
    "desc-normalized_stat-sd_cbf": ("cividis", "SD", "Uncertainty of blood flow", "One standard deviation."),
    "stat-sd_att": (
        "cividis",
        "SD",
        "Uncertainty of transit time",
        "One standard deviation; large where little label arrives.",
    ),
    "tex": ("viridis", "Tex", "Exchange time", "How long water stays in blood. Judge it by region, not by voxel."),
    "stat-sd_tex": ("cividis", "SD", "Uncertainty of exchange time", "One standard deviation, at the given T2."),
    "R1map": ("bone", "R1", "Relaxation rate", "White matter relaxes faster than grey."),
}


def scaled_layer(volume: Array, scale: Scale, what: str) -> Layer:
    """A map on one of the fixed scales."""
    return Layer(volume, scale.palette[1:], scale.low, scale.high, f"{what} ({scale.units.split(' to ')[0]})")


def flow_maps(record: Record) -> Iterator[Shown]:
    """Draw those of these maps that the record has. Flow and transit time have the same scale on every page."""
    mask, affine = load_volume(record.files["desc-brain_mask"]["path"])
    mask = mask > 0.5
    human = is_human_sized(mask, voxel_sizes(affine))
    full, strip = Mosaic(mask, affine), Mosaic(mask, affine, slices=7)

    def inside(name: str) -> Array:
        return np.where(mask, load_volume(record.files[name]["path"]).data, np.nan)

    if flow := next((name for name in ("cbf", "desc-normalized_cbf") if name in record.files), None):
        scale = flow_scale(human, absolute=flow == "cbf")
        yield Shown(full.draw(flow, [scaled_layer(inside(flow), scale, "CBF")]), "Blood flow", _FLOW)
        if "desc-pvGM_cbf" in record.files:
            path = strip.draw("desc-pvGM_cbf", [scaled_layer(inside("desc-pvGM_cbf"), scale, "CBF")])
            yield Shown(path, "Grey-matter flow", "Corrected for partial volume.")
    if "att" in record.files:
        layer = scaled_layer(inside("att"), transit_scale(human), "ATT")
        yield Shown(full.draw("att", [layer]), "Transit time", _TRANSIT)
    for name, (colors, what, title, caption) in _OTHERS.items():
        if name in record.files:
            values, units = inside(name), record.files[name]["Units"].split(" to ")[0]
            layer = Layer(values, colors, 0, 1.15 * limit(values[mask], 97), f"{what} ({units})")
            yield Shown(strip.draw(name, [layer]), title, caption)
