"""Partial-volume correction of several delays: grey and white matter each get a curve, and each curve a fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aslflow.methods.fitting.curves import Curves, WholeFit
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.fitting.noise import measured_curves
from aslflow.methods.grid import Array, unmask
from aslflow.methods.models.kinetics import Tissue
from aslflow.methods.tissue.partial_volume import LEAST_FRACTION, correct_flow

# A tissue's measured rate is the median over its purest voxels: those above this percentile of its fraction.
_PUREST = 90


class PureTissue(NamedTuple):
    """The flow (mL/100g/min) and transit time (s) of one tissue; 0 in voxels that hold too little of it."""

    cbf: Array
    att: Array


def fit_pure_tissues(
    curves: Curves,
    fractions: Array,
    mask: Array,
    zooms: Array,
    across: int,
    t1: tuple[float, float] | None,
    fit: Callable[[Curves, Neighborhood], WholeFit],
) -> Iterator[PureTissue]:
    """Separate the two tissues' signals at each timing by local regression (Asllani 2008), and fit each.

    A mixed voxel's curve is the sum of two with different arrivals and T1. Its fitted flow is therefore not the sum
    of their flows, which a regression on the finished map would assume.

    Parameters
    ----------
    curves : Curves
        Without their arterial part.
    fractions : array of (voxels, 3)
        The shares of grey matter, white matter and CSF.
    mask, zooms, across
        The grid: its voxels, their edges (mm), and the axis across the slices.
    t1 : (float, float), optional
        That of grey and of white matter (s). By default each has the rate of its purest voxels.
    fit : callable
        Fits one tissue's curves.

    Yields
    ------
    PureTissue
        Grey matter, then white.
    """
    images = correct_flow(unmask(curves.ratio, mask), unmask(fractions, mask), mask, across)
    weights = np.median(curves.precision, axis=0)
    for index, image in enumerate(images):
        present = fractions[:, index] >= LEAST_FRACTION
        result = PureTissue(np.zeros(len(curves)), np.zeros(len(curves)))
        if present.any():
            tissue = _pure(curves.tissue[present], fractions[present, index], None if t1 is None else t1[index])
            neighbors = Neighborhood(unmask(present, mask), zooms)
            ratio = image[mask][present]
            own = measured_curves(ratio, np.ones(len(ratio)), weights / weights.mean(), curves.model, tissue, neighbors)
            maps = fit(replace(own, dispersion=curves.dispersion, transit_time=curves.transit_time), neighbors).maps
            result.cbf[present] = maps.cbf
            result.att[present] = maps.att
        yield result


def _pure(tissue: Tissue, fraction: Array, t1: float | None) -> Tissue:
    """The same voxels, with the rates of the pure tissue."""
    purest = fraction >= np.percentile(fraction, _PUREST)
    rate = np.full(len(fraction), np.median(tissue.rate[purest]) if t1 is None else 1 / t1)
    rf_on = None if tissue.rate_rf_on is None else np.full(len(fraction), np.median(tissue.rate_rf_on[purest]))
    t2 = None if tissue.t2 is None else np.full(len(fraction), np.median(tissue.t2[purest]))
    return replace(tissue, rate=rate, rate_rf_on=rf_on, t2=t2)
