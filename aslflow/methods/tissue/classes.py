"""Tissue classes from R1, and the voxels that hold arteries (Ye 1997)."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from aslflow.methods.acquisition import Timing
from aslflow.methods.grid import Array

GRAY, WHITE, CSF = 1, 2, 3
Band = tuple[float, float]

# At 1.5 T with the labelling RF on (1/s).
YE_GRAY: Band = (1.35, 1.85)
YE_WHITE: Band = (2.27, 2.94)
# Fluid has next to no macromolecules, so the RF leaves it more than this share of its signal.
_FLUID_RATIO = 0.7
_HALF_WIDTH = 0.15
ARTERIAL_RATIO = 0.05


def histogram_bands(r1: Array, t1_gray: float) -> tuple[Band, Band | None]:
    """Bands of ±15% around the two peaks of the R1 values (1/s); no white band if there is one peak.

    `t1_gray` (s) only keeps the peak of CSF from being taken for grey matter.
    """
    edges = np.geomspace(0.55 / t1_gray, 6 / t1_gray, 241)
    centers = np.sqrt(edges[1:] * edges[:-1])
    density = ndimage.gaussian_filter1d(np.histogram(r1, edges)[0].astype(float), 3.5, mode="nearest")
    inner = np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:])) + 1
    main = inner[np.argmax(density[inner])] if len(inner) else int(np.argmax(density))
    rivals = [peak for peak in inner if 1.2 < max(centers[peak], centers[main]) / centers[min(peak, main)] < 2.2]
    prominence = [density[peak] - density[min(peak, main) : max(peak, main)].min() for peak in rivals]
    if not rivals or max(prominence) < 0.02 * density[main]:
        return _band(centers[main]), None
    gray, white = sorted(centers[[main, rivals[int(np.argmax(prominence))]]])
    middle = float(np.sqrt(gray * white))
    return (_band(gray)[0], min(_band(gray)[1], middle)), (max(_band(white)[0], middle), _band(white)[1])


def _band(peak: float) -> Band:
    return float(peak * (1 - _HALF_WIDTH)), float(peak * (1 + _HALF_WIDTH))


def is_fluid(saturation_ratio: Array) -> Array:
    """Which voxels are CSF, by their steady-state signal under the RF over their relaxed signal."""
    return saturation_ratio > _FLUID_RATIO


def classify(r1: Array, gray: Band, white: Band | None, fluid: Array | None = None) -> Array:
    """1 for grey, 2 for white, 3 for CSF; voxels between the bands are mixtures and stay 0.

    Without `fluid`, CSF is what relaxes far more slowly than grey matter.
    """
    classes = np.zeros(r1.shape, dtype=np.uint8)
    for label, band in ((GRAY, gray), (WHITE, white)):
        if band is not None:
            classes[(r1 >= band[0]) & (r1 <= band[1])] = label
    classes[(r1 > 0) & (r1 < 0.7 * gray[0]) if fluid is None else fluid] = CSF
    return classes


def classify_fractions(fractions: Array, threshold: float = 0.7) -> Array:
    """The same classes from fractions of grey, white and CSF on the last axis."""
    return np.where(fractions.max(axis=-1) >= threshold, fractions.argmax(axis=-1) + 1, 0).astype(np.uint8)


def arterial_voxels(ratio: Array, timings: Sequence[Timing], threshold: float = ARTERIAL_RATIO) -> Array:
    """The voxels whose ΔM/M0, (voxels, timings), exceeds the threshold at any uncrushed timing."""
    return ratio[:, [not timing.crusher for timing in timings]].max(axis=1) > threshold


def crusher_excess(ratio: Array, timings: Sequence[Timing]) -> float:
    """By how much (%) uncrushed data would overestimate flow, from the timings that were acquired both ways."""
    both = [
        (timings.index(timing._replace(crusher=0.0)), index)
        for index, timing in enumerate(timings)
        if timing.crusher and timing._replace(crusher=0.0) in timings
    ]
    if not both or not ratio.size:
        return np.nan
    uncrushed, crushed = ratio.sum(axis=0)[np.array(both)].sum(axis=0)
    return float(100 * (uncrushed / crushed - 1))
