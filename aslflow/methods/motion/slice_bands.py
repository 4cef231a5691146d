"""Realignment across the bands of a multiband or interleaved readout (Suzuki 2019).

Where neighbouring slices are read far apart in time, static tissue that recovers from a presaturation or suppression
differs between them, and so does the label. These bands stay with the scanner while the head moves. So they are divided
out before the volumes are registered and resampled, and put back afterwards: each voxel then has the signal of its own
slice's time, as in a head that never moved.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, divide

# Slice times whose steps change by less than this (s) run smoothly through the head.
_LEAST_JUMP = 0.1
# A step at the bands' edges of less than this share of the signal is as likely to be anatomy.
_LEAST_STEP = 0.01
# The logarithm of the largest step that is undone. Beyond it the signal is near its null, and the bands are no factor.
_LARGEST_STEP = 1.5
# A slice needs this many voxels of brain, with brain above and below, to show a step.
_LEAST_VOXELS = 20
# A slice with less than this share of the largest one's brain is mostly rim, and is left out of a profile.
_LEAST_AREA = 0.25
# The carried slice times are tabulated at this many places in each slice.
_TABLE_STEPS = 32


class SliceBands(NamedTuple):
    """The bands of a series.

    Attributes
    ----------
    axis : that across the slices.
    times : each slice's (s).
    rates : for each volume, the slope of its static signal's logarithm against the slice's time (1/s).
    """

    axis: int
    times: Array
    rates: Array

    @property
    def factors(self) -> Array:
        """Each slice's signal over that of a slice read at time 0, to be broadcast over the series."""
        factors = np.exp(np.outer(self.times, self.rates)).astype(np.float32)
        return np.expand_dims(factors, tuple({0, 1, 2} - {self.axis}))

    @property
    def largest_step(self) -> float:
        """By how much the static signal jumps at a band's edge, as a share of the darker side."""
        return float(np.expm1(np.abs(self.rates).max() * np.abs(np.diff(self.times)).max()))


def find_bands(series: Array, mask: Array, acquisition: Acquisition) -> SliceBands | None:
    """Measure the bands of each timing from the steps at their edges; no key needs to tell of a presaturation.

    Parameters
    ----------
    series, mask : array
        The volumes as they were acquired, and their brain.
    acquisition : Acquisition
        It gives the slices' times.

    Returns
    -------
    SliceBands or None
        None if the slices are read in order. The rates are 0 where the static signal shows no bands.
    """
    times = np.array(acquisition.slice_times)
    if not _jumps(times):
        return None
    axis = acquisition.slice_axis
    groups = np.where(acquisition.is_type("control", "label"), acquisition.groups, -1)
    rates = np.zeros(len(groups))
    for group in np.unique(groups[groups >= 0]):
        rate = _static_rate(series[..., groups == group].mean(axis=3), mask, axis, times)
        rates[groups == group] = rate if abs(rate) * np.ptp(times) > _LEAST_STEP else 0.0
    return SliceBands(axis, times, rates)


def as_the_bands_show(acquisition: Acquisition, control: Array, mask: Array, t1: float) -> Acquisition:
    """Settle by its bands whether an unsuppressed series of one timing was presaturated, where no key says so.

    Parameters
    ----------
    acquisition : Acquisition
        As the sidecar has it.
    control, mask : array
        The mean control, and its brain.
    t1 : float
        That of grey matter (s).

    Returns
    -------
    Acquisition
        The same one, unless the bands are as strong as a presaturation would make them.
    """
    times = np.array(acquisition.slice_times)
    known = acquisition.presaturation_stated or acquisition.suppressed or acquisition.fair
    if known or len(acquisition.flow_samples) > 1 or not _jumps(times):
        return acquisition
    recovered = -np.expm1(-(acquisition.readout_times.max() + np.array([0, times.max()])) / t1)
    expected = np.log(recovered[1] / recovered[0])
    step = _static_rate(control, mask, acquisition.slice_axis, times) * times.max()
    if step < max(expected / 2, _LEAST_STEP):
        return acquisition
    return replace(acquisition, presaturated=True, presaturation_stated=True)


def _jumps(times: Array) -> bool:
    return len(times) > 2 and bool(np.abs(np.diff(times, 2)).max() >= _LEAST_JUMP)


def _static_rate(volume: Array, mask: Array, axis: int, times: Array) -> float:
    """The slope of a volume's logarithm against its slices' times (1/s), in the median voxel."""
    bends = _bends(np.log(np.where(volume > 0, volume, 1)), mask & (volume > 0), axis)
    return _rate(np.array([np.median(each) if len(each) else 0 for each in bends]), bends, times)


def _bends(volume: Array, mask: Array, axis: int) -> list[Array]:
    """For each inner slice, the second differences across the slices in its brain; none if it has too little."""
    volume = np.moveaxis(volume, axis, 0)
    mask = np.moveaxis(mask, axis, 0)
    inner = mask[:-2] & mask[1:-1] & mask[2:]
    return [bend[used & (used.sum() >= _LEAST_VOXELS)] for bend, used in zip(np.diff(volume, 2, axis=0), inner)]


def _rate(typical: Array, bends: list[Array], times: Array) -> float:
    """Regress each slice's typical second difference on that of the times, in which smooth anatomy has no part."""
    jumps = np.diff(times, 2)
    weights = jumps * [len(each) for each in bends]
    limit = _LARGEST_STEP / np.ptp(times)
    return float(np.clip(divide(weights @ typical, weights @ jumps), -limit, limit))


def restore_bands(aligned: Array, bands: SliceBands, matrices: Array, mask: Array, acquisition: Acquisition) -> Array:
    """Give a realigned series, whose bands were divided out, the signal of each slice's own time.

    Parameters
    ----------
    aligned : array
        The series over `bands.factors`, realigned. It is overwritten.
    bands : SliceBands
        From `find_bands`.
    matrices : array of shape (volumes, 4, 4)
        The motion that was undone.
    mask : array of bool
        The brain.
    acquisition : Acquisition
        It says which volumes are label and control.

    Returns
    -------
    array
    """
    for group in range(len(acquisition.timings)):
        controls, labels = (acquisition.is_type(kind) & (acquisition.groups == group) for kind in ("control", "label"))
        if controls.any() and labels.any():
            difference = aligned[..., controls].mean(axis=3) - aligned[..., labels].mean(axis=3)
            carried = carried_times(bands, matrices[labels], mask)
            excess = _excess_label(difference, carried, bands, mask)
            for index in np.flatnonzero(labels):
                aligned[..., index] += excess
    aligned *= bands.factors
    return aligned


def carried_times(bands: SliceBands, matrices: Array, mask: Array) -> Array:
    """When the tissue of each voxel in a mask was read (s), on average over volumes that moved so."""
    places = np.arange((len(bands.times) - 1) * _TABLE_STEPS + 1) / _TABLE_STEPS
    table = ndimage.map_coordinates(bands.times, [places], order=3, mode="nearest")
    voxels = np.array(np.nonzero(mask), dtype=float)
    total = np.zeros(voxels.shape[1])
    for row in matrices[:, bands.axis]:
        total += table.take(np.round((row[:3] @ voxels + row[3]) * _TABLE_STEPS).astype(int), mode="clip")
    return total / len(matrices)


def _excess_label(difference: Array, carried: Array, bands: SliceBands, mask: Array) -> Array:
    """The part of a mean difference that is there because its tissue was read at the carried time, and not its own.

    How the label changes with time is measured, like the static signal's change, from the steps between the slices.
    """
    slices = np.nonzero(mask)[bands.axis]
    counts = np.bincount(slices, minlength=len(bands.times))
    slice_times = np.where(counts > 0, divide(np.bincount(slices, carried, len(counts)), counts), bands.times)
    bends = _bends(difference, mask, bands.axis)
    level = difference[mask].mean(dtype=float)
    rate = _rate(divide(np.array([each.mean() if len(each) else 0 for each in bends]), level), bends, slice_times)
    excess = np.zeros(mask.shape, dtype=np.float32)
    excess[mask] = difference[mask] * -np.expm1(rate * (bands.times[slices] - carried))
    return excess


def slice_profile(volume: Array, mask: Array, axis: int) -> Array:
    """The median of each slice's brain; NaN where there is little of it."""
    planes = zip(np.moveaxis(volume, axis, 0), np.moveaxis(mask, axis, 0))
    least = _LEAST_AREA * mask.sum(axis=tuple({0, 1, 2} - {axis})).max()
    return np.array([np.median(plane[used]) if used.sum() > least else np.nan for plane, used in planes])
