"""What the subject's page needs of a run's published maps: the viewer's volumes, and the histogram of flow."""

import base64
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel import orientations

from aslflow.bids.derivatives.store import output_path
from aslflow.bids.images import load_mask, load_volume
from aslflow.methods.grid import Array, bounding_box, is_human_sized, voxel_sizes
from aslflow.reports.scales import Scale, flow_scale, transit_scale

# The viewer's bytes reach this far beyond the colour scale, so that it can still tell the value of a bright vessel.
_REACH = 2.0
# The histogram's edges, as shares of the scale's top. One of them is 0, so no bin mixes the signs.
_EDGES = np.linspace(-0.5, 1.5, 81)
_TISSUES = {1: "grey matter", 2: "white matter"}


class ScaledMap(NamedTuple):
    """A map with NaN outside the brain, and its scale."""

    title: str
    values: Array
    scale: Scale


class Histogram(NamedTuple):
    """Voxel counts between `edges`, by tissue; the outer bins hold all that is beyond them. Shares are in %."""

    edges: list[float]
    counts: dict[str, list[int]]
    median: float
    negative: float
    units: str


class RunVolumes:
    """A run's flow and transit time around its brain, with axes that point right, forward and up."""

    def __init__(self, output_dir: Path, entry: Mapping[str, Any]):
        names = ("cbf", "desc-normalized_cbf", "att", "desc-brain_mask", "desc-tissue_dseg")
        files = {name: path for name in names if (path := output_path(output_dir, entry, name))}
        self.maps: list[ScaledMap] = []
        flow = files.get("cbf") or files.get("desc-normalized_cbf")
        if not flow or "desc-brain_mask" not in files:
            return
        values, affine = load_volume(flow)
        self._turn = orientations.io_orientation(affine)
        self._zooms = voxel_sizes(affine)[np.argsort(self._turn[:, 0])]
        mask = load_mask(files["desc-brain_mask"])
        if not mask.any():
            return
        self._box = bounding_box(orientations.apply_orientation(mask, self._turn), 1)
        self._mask = self._cropped(mask)
        human = is_human_sized(self._mask, self._zooms)
        self._add("Blood flow", values, flow_scale(human, absolute="cbf" in files))
        if "att" in files:
            self._add("Transit time", load_volume(files["att"]).data, transit_scale(human))
        tissues = files.get("desc-tissue_dseg")
        self._tissues = self._cropped(load_volume(tissues).data) if tissues else None

    def _cropped(self, volume: Array) -> Array:
        return np.asarray(orientations.apply_orientation(volume, self._turn))[self._box]

    def _add(self, title: str, values: Array, scale: Scale) -> None:
        self.maps.append(ScaledMap(title, np.where(self._mask, self._cropped(values), np.nan), scale))

    def viewer(self, most_voxels: int) -> dict[str, Any]:
        """The maps as a byte a voxel, compressed. If their brain voxels are too many, the finest axes are thinned."""
        steps = np.ones(3, dtype=int)
        while self._mask.sum() * len(self.maps) / steps.prod() > most_voxels:
            steps[np.argmin(np.where(steps < self._mask.shape, steps * self._zooms, np.inf))] += 1
        kept = tuple(slice(None, None, step) for step in steps)
        return {
            "shape": self._mask[kept].shape,
            "zooms": (self._zooms * steps).round(4).tolist(),
            "thinned": bool(steps.prod() > 1),
            "maps": [_encoded(shown.values[kept], shown) for shown in self.maps],
        }

    def histogram(self) -> Histogram:
        """Flow in the whole brain, and in each tissue where those are known."""
        _, flow, scale = self.maps[0]
        edges = _EDGES * scale.high
        parts = {"brain": self._mask}
        if self._tissues is not None:
            parts |= {name: self._mask & (self._tissues == label) for label, name in _TISSUES.items()}
        counts = {name: np.histogram(flow[part].clip(edges[0], edges[-1]), edges)[0] for name, part in parts.items()}
        brain = flow[self._mask]
        return Histogram(
            edges.tolist(),
            {name: own.tolist() for name, own in counts.items() if own.any()},
            float(np.median(brain)),
            100 * float(np.mean(brain < 0)),
            scale.units,
        )


def _encoded(values: Array, shown: ScaledMap) -> dict[str, Any]:
    wide = shown.scale._replace(low=_REACH * shown.scale.low, high=_REACH * shown.scale.high)
    colors = shown.scale.palette[shown.scale.codes(np.r_[np.nan, np.linspace(wide.low, wide.high, 255)])]
    return {
        "title": shown.title,
        "units": wide.units,
        "low": wide.low,
        "high": wide.high,
        "palette": base64.b64encode(colors.tobytes()).decode(),
        "codes": base64.b64encode(zlib.compress(wide.codes(values).tobytes(order="F"), 1)).decode(),
    }
