"""Colour scales that stay the same from page to page, so that two scans can be compared by eye."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps

from aslflow.methods.grid import Array

# Below zero the scale goes on for this share of its top, in blues that no positive value has.
NEGATIVE_SHARE = 0.25
_DEEP_BLUE, _PALE_BLUE = (10, 50, 140), (140, 230, 255)
# The top for people at rest (mL/100g/min), and those for brains whose median flow would fill it: children, rodents.
_FLOW_TOPS = (100.0, 200.0, 400.0, 800.0)
_FULL_AT_MEDIAN = 0.75
_RELATIVE_TOP = 2.5


class Scale(NamedTuple):
    """Values from `low` to `high` as 255 colours. Code 0 is for what is outside the brain, and is black."""

    low: float
    high: float
    colors: str
    units: str

    def codes(self, values: Array) -> Array:
        """Each value's place in `palette`; NaN is 0."""
        places = np.clip((values - self.low) / (self.high - self.low), 0, 1)
        return np.nan_to_num(1 + np.round(254 * places)).astype(np.uint8)

    @property
    def palette(self) -> Array:
        """Red, green and blue bytes for each code, (256, 3)."""
        values = np.linspace(self.low, self.high, 255)[:, None]
        positive = colormaps[self.colors](np.clip(values[:, 0] / self.high, 0, 1), bytes=True)[:, :3]
        depth = values / (self.low or -1)
        negative = (1 - depth) * _DEEP_BLUE + depth * _PALE_BLUE
        return np.vstack([[0, 0, 0], np.where(values < 0, negative, positive)]).astype(np.uint8)

    @property
    def gradient(self) -> str:
        """The scale as a CSS background."""
        return f"linear-gradient(to right, {', '.join(f'#{bytes(color).hex()}' for color in self.palette[1::2])})"

    @property
    def ticks(self) -> list[tuple[float, float]]:
        """Round values, each with its place along the scale (%)."""
        values = sorted({self.low, *np.linspace(0, self.high, 5 if self.high != _RELATIVE_TOP else 6).tolist()})
        return [(value, round(100 * (value - self.low) / (self.high - self.low), 1)) for value in values]


def flow_scale(median: float, absolute: bool = True) -> Scale:
    """The scale for flow: -25 to 100 mL/100g/min, doubled as often as a brain of this median flow needs."""
    if not absolute:
        return Scale(-NEGATIVE_SHARE * _RELATIVE_TOP, _RELATIVE_TOP, "inferno", "relative to the brain's mean")
    top = next((top for top in _FLOW_TOPS if abs(median) < _FULL_AT_MEDIAN * top), _FLOW_TOPS[-1])
    return Scale(-NEGATIVE_SHARE * top, top, "inferno", "mL/100g/min")
