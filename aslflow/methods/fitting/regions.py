"""Regions of a fitted brain: the well-perfused voxels, their mean curve, and where the arrival cannot be seen."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aslflow.doubts import Doubt
from aslflow.methods.fitting.curves import Curves, TransitFit, WholeFit, row_sums
from aslflow.methods.fitting.neighbors import Neighborhood, noise_of_mean
from aslflow.methods.grid import Array
from aslflow.methods.models.kinetics import Signal
from aslflow.record import MeanCurve

# Between these percentiles of the label lies most grey matter; above them are vessels.
_WELL_PERFUSED = (55, 95)
# The last image must see this share of the bolus arrive, or else flow is extrapolated from its first part.
_SEEN_SHARE = 0.85
# Of a long bolus, this much (s) is enough: continuous label has then reached 70% of its plateau, and a slab is empty.
_ENOUGH_CONTINUOUS = 1.5
_ENOUGH_PULSED = 0.8
# A neighbourhood has no label if its mean is under this many standard errors.
_LEAST_Z = 2.0
# Grey matter without label counts as late only where the typical voxel's label would be seen at a quarter.
_TYPICAL_Z = 4 * _LEAST_Z
# A run is flagged if more than this share of it is late: a third of one middle cerebral artery's territory.
_MOST_LATE = 0.1


def well_perfused(ratio: Array, neighbors: Neighborhood) -> Array:
    """Choose the voxels with much label, short of the brightest vessels: a stand-in for grey matter.

    A voxel is chosen by its neighbours' label, weighted by the brain's mean curve. Chosen by its own sum over the
    timings, it would bring noise that lifts the empty early images, which looks like an early arrival.

    Parameters
    ----------
    ratio : array of (voxels, timings)
        ΔM / M0.
    neighbors : Neighborhood

    Returns
    -------
    array of bool
    """
    signal = neighbors.mean_of_others(ratio @ ratio.mean(axis=0))
    low, high = np.percentile(signal, _WELL_PERFUSED)
    chosen = (signal >= low) & (signal <= high)
    return chosen if chosen.any() else signal >= low


def mean_curve(curves: Curves, fit: WholeFit, region: Array, absolute: bool) -> MeanCurve:
    """Average the data and the fit over a region, for the page.

    Parameters
    ----------
    curves, fit
        The data and their fit.
    region : array of bool
    absolute : bool
        Whether the data were divided by an M0.

    Returns
    -------
    MeanCurve
    """
    shares = region / region.sum()
    arterial = shares @ fit.arterial
    order = np.argsort(curves.model.times, kind="stable")
    return MeanCurve(
        time=curves.model.times[order].tolist(),
        data=(shares @ curves.ratio)[order].tolist(),
        fit=((shares * fit.maps.cbf) @ fit.maps.unit + arterial)[order].tolist(),
        arterial=arterial[order].tolist(),
        noise=np.sqrt(shares @ (1 / curves.precision))[order].tolist(),
        absolute=absolute,
    )


def latest_visible_arrival(model: Signal) -> float:
    """The latest transit time (s) at which the first slice's last image still shows most of the bolus.

    Examples
    --------
    >>> from aslflow.methods import Constants, KineticModel
    >>> round(latest_visible_arrival(KineticModel(False, np.array([1.0, 2.0]), np.full(2, 1.4), Constants())), 2)
    2.21
    """
    enough = np.minimum(model.durations, _ENOUGH_PULSED if model.pulsed else _ENOUGH_CONTINUOUS)
    return float(np.max(model.times - np.minimum(_SEEN_SHARE * enough, model.times / 2)))


class Unseen(NamedTuple):
    """The voxels whose label comes too `late` for the delays, and those that are `silent`: none comes at all.

    `surely_late` is late by more than the transit time's standard deviation.
    `sensitive` is whether the scan is good enough for silence to mean something.
    """

    late: Array
    surely_late: Array
    silent: Array
    sensitive: bool


def unseen_arrival(curves: Curves, fit: TransitFit, neighbors: Neighborhood) -> Unseen:
    """Find the voxels whose arrival the delays cannot see.

    Parameters
    ----------
    curves : Curves
    fit : TransitFit
    neighbors : Neighborhood

    Returns
    -------
    Unseen
    """
    template = np.abs(curves.ratio.mean(axis=0)) + np.float32(1e-12)
    z = row_sums(curves.ratio, curves.precision * template) / np.sqrt(curves.precision @ template**2)
    z = neighbors.mean(z) / np.sqrt(noise_of_mean(neighbors.count, neighbors.count, curves.correlation))
    excess = fit.att - latest_visible_arrival(curves.model) - curves.tissue.slice_delay
    return Unseen(excess > 0, excess > fit.att_sd, z < _LEAST_Z, bool(np.percentile(z, 75) > _TYPICAL_Z))


def late_arrival_doubts(unseen: Unseen, gray: Array | None, model: Signal) -> Iterator[Doubt]:
    """Doubt a run in which many voxels are late.

    Parameters
    ----------
    unseen : Unseen
    gray : array of bool, optional
        Grey matter, where it is known. Elsewhere, a voxel without label may be CSF or deep white matter.
    model : Signal
    """
    if gray is None:
        share = unseen.surely_late.mean()
    else:
        share = (unseen.surely_late | unseen.silent & unseen.sensitive)[gray].mean()
    if share > _MOST_LATE:
        yield Doubt(
            "short_delay",
            f"in {share:.0%} of {'the brain' if gray is None else 'grey matter'} the label has not arrived by "
            f"{latest_visible_arrival(model):.1f} s, which is the latest that these delays can follow",
            "leave out the voxels of desc-unseen_mask, and acquire longer delays",
            size="CBF there is extrapolated, and may be far too low",
        )
