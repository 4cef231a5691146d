"""The group's page."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.images import load_volume
from aslflow.methods.quality.measures import far_from_others
from aslflow.methods.statistics.inference import SIGNIFICANT
from aslflow.record import Record
from aslflow.reports.drawing import Layer, Mosaic, limit
from aslflow.reports.maps import z_layer
from aslflow.reports.pages import MEASURES, write_page


def write_group_page(path: Path, record: Record) -> str:
    """Write the page from the record of the group's tables and maps."""
    runs = record.plots["runs"]
    return write_page(
        path,
        "group.html",
        title="Group",
        runs=runs,
        subjects=record.plots["subjects"],
        summary=record.plots["summary"],
        left_out=record.plots["left_out"],
        notes=record.notes,
        problems=record.problems,
        strips=[strip for key in MEASURES if (strip := _strip(key, runs))],
        figures=list(_figures(record)),
    )


def _strip(key: str, runs: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """A measure's dots and quartiles, placed on a drawing 340 wide."""
    rows = [row for row in runs if row.get(key) is not None]
    if not rows:
        return None
    values = np.array([row[key] for row in rows], dtype=float)

    def place(value: Any) -> Any:
        return np.round(170 + 310 * (value - (values.min() + values.max()) / 2) / (np.ptp(values) or 1), 1)

    dots = [
        {
            **row,
            "value": row[key],
            "x": place(row[key]),
            "y": round(11 + 28 * (index * 0.618 % 1), 1),
            "outlier": far,
        }
        for index, (row, far) in enumerate(zip(rows, far_from_others(values)))
    ]
    return {
        "key": key,
        "dots": dots,
        "box": place(np.percentile(values, [25, 50, 75])),
        "low": values.min(),
        "high": values.max(),
    }


def _figures(record: Record) -> Iterator[dict[str, Any]]:
    for name, entry in record.files.items():
        if not ("_stat-mean_" in name or "_stat-sd_" in name or "_stat-z_" in name):
            continue
        template, volume = load_template(), load_volume(entry["path"]).data
        layers = [Layer(np.where(template.mask, template.t1w, np.nan), "gray", 0, 1)]
        if "_stat-z_" in name:
            logp = load_volume(record.files[name.replace("_stat-z_", "_stat-logp_")]["path"]).data
            layers.append(z_layer(volume, 0, logp > SIGNIFICANT))
            caption = "Voxels with a family-wise corrected p under 0.05, two-sided."
        else:
            colors = "cividis" if "_stat-sd_" in name else "viridis" if name.endswith("att") else "inferno"
            layers.append(
                Layer(
                    np.where(volume != 0, volume, np.nan),
                    colors,
                    0,
                    limit(volume[volume != 0]),
                    entry["Units"].split(" to ")[0],
                )
            )
            caption = "Each voxel counts the subjects that have it in their field of view."
        path = Path(Mosaic(template.mask, AFFINE).draw(name, layers))
        title = f"{entry['Description']} (n = {len(entry['Participants'])})"
        yield {"path": path, "title": title, "caption": caption, "clusters": record.plots.get(name)}
