"""Colour scales that stay the same from page to page, so that two scans can be compared by eye."""

from typing import NamedTuple

import numpy as np

from aslflow.methods.grid import Array
from aslflow.reports.colors import color_table

# Below zero a scale goes on in blues that no positive value has.
_DEEP_BLUE = (10, 50, 140)
_PALE_BLUE = (140, 230, 255)
_FLOW_UNITS = "mL/100g/min"


class Scale(NamedTuple):
    """Values from `low` to `high` as 255 colours. Code 0 is for what is outside the brain, and is black."""

    low: float
    high: float
    step: float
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
        positive = color_table(self.colors)[np.round(255 * np.clip(values[:, 0] / self.high, 0, 1)).astype(int)]
        depth = values / (self.low or -1)
        negative = (1 - depth) * _DEEP_BLUE + depth * _PALE_BLUE
        return np.vstack([[0, 0, 0], np.where(values < 0, negative, positive)]).astype(np.uint8)

    @property
    def gradient(self) -> str:
        """The scale as a CSS background."""
        return f"linear-gradient(to right, {', '.join(f'#{bytes(color).hex()}' for color in self.palette[1::2])})"

    @property
    def ticks(self) -> list[tuple[float, float]]:
        """The values at each `step`, each with its place along the scale (%)."""
        values = np.arange(self.low, self.high + self.step / 2, self.step).round(3).tolist()
        return [(value, round(100 * (value - self.low) / (self.high - self.low), 1)) for value in values]


RELATIVE = Scale(-0.5, 2.5, 0.5, "inferno", "relative to the brain's mean")


def flow_scale(human: bool, absolute: bool = True) -> Scale:
    """The scale for flow. It never follows the data, or a map that is twice too high would look like any other."""
    if not absolute:
        return RELATIVE
    # A rodent's flow is two to four times a person's.
    return Scale(-25, 100, 25, "inferno", _FLOW_UNITS) if human else Scale(-100, 400, 100, "inferno", _FLOW_UNITS)


def transit_scale(human: bool) -> Scale:
    """The scale for transit time."""
    return Scale(0, 3, 0.5, "viridis", "s") if human else Scale(0, 1, 0.25, "viridis", "s")
