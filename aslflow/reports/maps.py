"""The mosaics of one analysis."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aslflow.anatomy.spaces import load_space
from aslflow.bids.images import load_mask, load_series, load_volume
from aslflow.methods.grid import Array
from aslflow.record import Record
from aslflow.reports.drawing import Layer, Mosaic, limit
from aslflow.settings import TEMPLATE

# More would take a page past its size.
MOST_CONTRASTS = 4
_Z_SHOWN = 3.1
_CYAN, _GREEN = "#00d0ff", "#00b000"


class Shown(NamedTuple):
    """A figure's file, and the words beside it."""

    path: str
    title: str
    caption: str


def contrasts(record: Record) -> list[str]:
    """The labels of the contrasts to show."""
    names = [name.split("_")[0] for name in record.files if name.startswith("contrast-")]
    return [name.removeprefix("contrast-") for name in dict.fromkeys(names)][:MOST_CONTRASTS]


class RunMaps:
    """Draws the maps that a record has."""

    def __init__(self, record: Record):
        self._record = record
        self._reference, affine = load_volume(record.path("aslref", "boldref") or record.backdrops["t1w_file"])
        self._mask = load_mask(str(record.path("desc-brain_mask")))
        self._gray = Layer(self._reference, "gray", 0, 1.1 * limit(self._reference[self._mask]))
        self._full, self._strip = Mosaic(self._mask, affine), Mosaic(self._mask, affine, slices=7)
        self._planes = Mosaic(self._mask, affine, per_row=4, three_planes=True)
        self._flow = next((name for name in ("cbf", "desc-normalized_cbf") if name in record.files), None)

    def _volume(self, name: str) -> Array:
        return load_volume(self._record.files[name]["path"]).data

    def _layer(self, name: str, colors: str, what: str) -> Layer:
        volume, units = self._volume(name), self._record.files[name]["Units"].split(" to ")[0]
        return Layer(
            np.where(self._mask, volume, np.nan),
            colors,
            0,
            1.15 * limit(volume[self._mask], 97),
            f"{what} ({units})",
        )

    def outlines(self) -> Iterator[Shown]:
        """The mask, the tissues and the registrations."""
        files = self._record.files
        if "label-WM_probseg" in files:
            yield from self._t1w()
            return
        if self._record.facts.get("Model") == "fixed effects":
            return
        lines, caption = [(self._mask, "red")], "Red is the brain mask: it should hold no scalp or eyes."
        for name, what in (
            ("desc-arterial_mask", "are arterial"),
            ("label-lesion_mask", "are reached by the lesion"),
            ("desc-active_mask", "follow the stimulus"),
        ):
            if name in files:
                lines, caption = (
                    [*lines, (self._volume(name), _GREEN)],
                    f"{caption} Voxels in green {what}.",
                )
        yield Shown(self._strip.draw("mask", [self._gray], lines), "Mask", caption)
        if self._flow:
            yield from self._tissues(self._layer(self._flow, "gray", "CBF"))

    def _t1w(self) -> Iterator[Shown]:
        lines = [(self._mask, "red"), (self._volume("label-WM_probseg"), _CYAN)]
        caption = "Red is the brain, and blue is white matter."
        if "label-lesion_mask" in self._record.files:
            lines.append((self._volume("label-lesion_mask"), _GREEN))
            caption += " Green is the lesion."
        yield Shown(self._planes.draw("t1w", [self._gray], lines), "T1w", caption)
        gray = Layer(np.where(self._mask, self._volume("label-GM_probseg"), np.nan), "magma", 0, 1, "Grey matter")
        caption = "Its share of each voxel: the cortex and the deep nuclei should be bright, and nothing outside them."
        yield Shown(self._strip.draw("gray", [gray]), "Grey matter", caption)

    def _tissues(self, flow: Layer) -> Iterator[Shown]:
        if "fractions_file" in self._record.backdrops:
            fractions = load_series(self._record.backdrops["fractions_file"]).data
            lines = [(fractions.sum(axis=3), "red"), (fractions[..., 1], _CYAN)]
            caption = (
                "The T1w's brain (red) and white matter (blue) on the CBF map: blue should enclose the dark parts."
            )
            yield Shown(self._planes.draw("registration", [flow], lines), "Registration to the T1w", caption)
        elif "desc-tissue_dseg" in self._record.files:
            classes = self._volume("desc-tissue_dseg")
            lines = [(classes == 1, "orange"), (classes == 2, _CYAN)]
            yield Shown(
                self._strip.draw("tissue", [flow], lines),
                "Tissue",
                "Grey (orange) and white matter (blue), by their R1.",
            )
        for name in self._record.files:
            match = re.fullmatch(rf"space-([^_]+)_{self._flow}", name)
            if match and match[1] != "T1w":
                yield self._in_template(match[1], flow._replace(volume=self._volume(name)))

    def _in_template(self, name: str, flow: Layer) -> Shown:
        space = load_space(name)
        mosaic = Mosaic(space.mask, space.affine, per_row=4, three_planes=True)
        lines = [(space.mask, "red"), (space.white_matter(), _CYAN)]
        path = mosaic.draw("template" if name == TEMPLATE else f"template-{name}", [flow], lines)
        title = "Registration to the template" if name == TEMPLATE else f"Registration to {name}"
        return Shown(path, title, "The template's brain (red) and white matter (blue) on the CBF map.")

    def activation(self, contrast: str) -> Iterator[Shown]:
        """The z maps of a contrast, and the papers' own map beside them."""
        for kind, title in (("perfusion", "Flow"), ("bold", "BOLD")):
            name = f"contrast-{contrast}_desc-{kind}_stat-z_statmap"
            if name in self._record.files:
                path = self._full.draw(name, [self._gray, z_layer(self._volume(name), _Z_SHOWN)])
                yield Shown(
                    path,
                    f"{title} activation: {contrast}",
                    f"|z| > {_Z_SHOWN}, not corrected for multiple tests.",
                )
        name = f"contrast-{contrast}_desc-perfusion_stat-r_statmap"
        if name in self._record.files:
            r, rule = self._volume(name), self._volume(f"contrast-{contrast}_desc-beforeafter_mask")
            path = self._strip.draw(
                name,
                [self._gray, Layer(np.where(r > 0.4, r, np.nan), "autumn", 0.4, 1, "r")],
                [(rule, _CYAN)],
            )
            caption = "Correlation with the paradigm; in blue outlines, flow exceeds the rest both before and after."
            yield Shown(path, f"The papers' maps: {contrast}", caption)


def z_layer(z: Array, threshold: float, keep: Array | None = None) -> Layer:
    """A statistic where it passes a threshold, or where `keep` is set."""
    shown = np.abs(z) > threshold if keep is None else keep
    top = max(limit(z[shown], 95), 5.0)
    return Layer(np.where(shown, z, np.nan), "coolwarm", -top, top, "z")
