"""Colour maps and round ticks. A subject's page needs no more of matplotlib, whose import costs more than the page."""

from functools import cache

import numpy as np

from aslflow.methods.grid import Array

# From Okabe and Ito's palette, which the colour-blind can tell apart.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
GRAY = "#777777"

# Evenly spaced samples of matplotlib's colour maps of these names.
_STOPS = {
    "inferno": "000003 10092f 32095d 570f6d 781c6d 992864 bb3754 d74b3e ed6825 f98e08 fbb51a f3de52 fcfea4",
    "viridis": "440154 472c7b 3a528b 2c728e 20908c 28ae7f 5ec961 addc30 fde724",
    "cividis": "00224d 1a386f 434e6b 61646f 7c7b78 9b9376 bbad6c dec957 fde737",
    "coolwarm": "3a4cc0 6182ea 8daffd b8cff8 dddcdb f4c3ab f39879 dc5e4b b30326",
    "RdBu_r": "053061 2064aa 4393c3 90c4dd d1e5f0 f7f6f6 fddbc7 f3a380 d6604d b0172a 67001f",
    "bone": "000000 1c1b26 38374d 545473 707b8f 8ca1ab a8c7c7 d4e3e3 ffffff",
    "gray": "000000 ffffff",
    "autumn": "ff0000 ffff00",
}


@cache
def color_table(name: str) -> Array:
    """A colour map as 256 rows of red, green and blue bytes. Any of matplotlib's names will do."""
    places = np.linspace(0, 1, 256)
    if name not in _STOPS:
        from matplotlib import colormaps

        return np.asarray(colormaps[name](places, bytes=True))[:, :3]
    stops = np.frombuffer(bytes.fromhex(_STOPS[name]), np.uint8).reshape(-1, 3)
    channels = [np.interp(places, np.linspace(0, 1, len(stops)), channel) for channel in stops.T]
    return np.column_stack(channels).round().astype(np.uint8)


def round_ticks(low: float, high: float, most: int = 6, whole: bool = False) -> list[float]:
    """Round values from `low` to `high`, with at most so many steps between them.

    >>> round_ticks(-25, 100, 5)
    [-25.0, 0.0, 25.0, 50.0, 75.0, 100.0]
    """
    if not 0 < high - low < np.inf:
        return []
    least = max((high - low) / most, 1 if whole else 0)
    power = 10 ** np.floor(np.log10(least))
    factors = (1, 2, 5, 10) if whole else (1, 2, 2.5, 5, 10)
    step = next(factor * power for factor in factors if factor * power >= least * (1 - 1e-9))
    numbers = np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1)
    return [float(f"{number * step:.10g}") + 0.0 for number in numbers]
