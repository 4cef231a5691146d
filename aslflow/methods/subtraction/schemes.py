"""Label-control subtraction. Each scheme is a sparse matrix from volumes to differences."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array

# The half-width of the Lanczos window, in pairs. It is a choice: a wider one lets the series' ends reach further in.
_SINC_LOBES = 6


class Differences(NamedTuple):
    """Control minus label, (voxels, differences); and of each difference, its timing group and volume."""

    values: Array
    groups: Array
    volumes: Array


def pair_volumes(acquisition: Acquisition) -> Array:
    """The control and the label volume of each pair, (pairs, 2).

    In a timing that has no pairs, each stored difference pairs with itself.
    """
    groups = acquisition.groups
    pairs = []
    for group in range(len(acquisition.timings)):
        controls, labels, stored = (
            np.flatnonzero((groups == group) & acquisition.is_type(kind)) for kind in ("control", "label", "deltam")
        )
        pairs += list(zip(controls, labels)) or list(zip(stored, stored))
    return np.array(sorted(pairs, key=min), dtype=int).reshape(-1, 2)


def subtract(rows: Array, acquisition: Acquisition, method: str = "pairwise", keep: Array | None = None) -> Differences:
    """Subtract label from control images, within each delay, duration, crusher and echo.

    Parameters
    ----------
    rows : ndarray of shape (voxels, volumes)
        The series. Volumes that are stored as differences pass through, unless their timing has pairs too.
    acquisition : Acquisition
        What each volume is, and its timing.
    method : {"pairwise", "adjacent", "surround", "sinc"}, default="pairwise"
        Each control minus its label; every two neighbours (Kim 1995); each volume against the mean of its two
        neighbours (Wong 1997); or both series interpolated to every volume by a windowed sinc (Aguirre 2002).
    keep : ndarray of bool, shape (pairs,), optional
        Which pairs to use, in the order of their first volumes. By default all are used.

    Returns
    -------
    Differences
        A named tuple. `values` is control minus label, (voxels, differences), in the series' units. For each
        difference, `groups` gives its index in `acquisition.timings`, and `volumes` the volume at which it stands.

    Raises
    ------
    InputError
        If the rows do not have the acquisition's volumes, the method is unknown, or there is nothing to subtract.

    Examples
    --------
    >>> acquisition = Acquisition(
    ...     labeling="PCASL", volume_types=("control", "label") * 2, delays=(1.8,) * 4, durations=(1.8,) * 4
    ... )
    >>> subtract(np.array([[100.0, 99.0, 102.0, 100.0]]), acquisition, "adjacent").values
    array([[1., 3., 2.]])
    """
    pairs = pair_volumes(acquisition)[slice(None) if keep is None else keep]
    groups, count = acquisition.groups, len(acquisition.volume_types)
    if rows.shape[1:] != (count,):
        cause = f"the series' shape is {rows.shape}, where (voxels, {count}) is expected"
        raise InputError(cause, "give a row for each voxel, with the volumes that the acquisition describes")
    if method not in _SCHEMES:
        raise InputError(f"there is no subtraction named {method!r}", f"choose one of {', '.join(_SCHEMES)}")
    if not len(pairs):
        raise InputError("there are no pairs or differences", "check the volume types, and keep at least one pair")
    parts = []
    for group in np.unique(groups[pairs[:, 0]]):
        controls, labels = pairs[groups[pairs[:, 0]] == group].T
        if (controls == labels).all():
            parts.append((_pick(controls, count), controls))
        else:
            parts.append(_SCHEMES[method](controls, labels, count))
    volumes = np.concatenate([at for _, at in parts])
    order = np.argsort(volumes, kind="stable")
    # Single precision stays single, but whole numbers could hold neither the weights nor, if unsigned, the sign.
    dtype = np.result_type(rows.dtype, np.float32)
    matrix = sparse.vstack([part for part, _ in parts], format="csr")[order].astype(dtype)
    return Differences((matrix @ rows.T).T, groups[volumes[order]], volumes[order])


def group_means(values: Array, groups: Array) -> Array:
    """The mean of the columns in each group from 0 up: (voxels, groups). Negative groups are left out."""
    return np.stack([values[:, groups == g].mean(axis=1, dtype=float) for g in range(groups.max() + 1)], 1)


def difference_noise(pairwise: Differences) -> Array | None:
    """Each voxel's standard deviation of one difference, pooled over timings; None without repeats."""
    freedom = len(pairwise.groups) - len(np.unique(pairwise.groups))
    if freedom < 1:
        return None
    residuals = pairwise.values - group_means(pairwise.values, pairwise.groups)[:, pairwise.groups]
    return np.sqrt(np.sum(residuals**2, axis=1) / freedom)


def cycles(groups: Array) -> Array:
    """For each difference, which pass through all the timings it belongs to; surplus repeats share a pass."""
    counts = np.bincount(groups)
    passes = np.zeros(len(groups), dtype=int)
    for group in np.flatnonzero(counts):
        passes[groups == group] = np.arange(counts[group]) * counts[counts > 0].min() // counts[group]
    return passes


def _pick(volumes: Array, count: int) -> sparse.csr_array:
    """The matrix that selects these of `count` volumes."""
    return sparse.csr_array((np.ones(len(volumes)), (np.arange(len(volumes)), volumes)), (len(volumes), count))


def _pairwise(controls: Array, labels: Array, count: int) -> tuple[sparse.csr_array, Array]:
    return _pick(controls, count) - _pick(labels, count), np.minimum(controls, labels)


def _adjacent(controls: Array, labels: Array, count: int) -> tuple[sparse.csr_array, Array]:
    volumes = np.sort(np.r_[controls, labels])
    is_control = np.isin(volumes, controls)
    turns = np.flatnonzero(np.diff(is_control))
    # Runs of one type (all controls first, say) have few neighbours of the other: no volume may go unused.
    if len(np.union1d(turns, turns + 1)) < len(volumes):
        return _pairwise(controls, labels, count)
    first = is_control[turns]
    return _pairwise(volumes[turns + ~first], volumes[turns + first], count)


def _surround(controls: Array, labels: Array, count: int) -> tuple[sparse.csr_array, Array]:
    return _interpolated(controls, labels, count, lobes=1)


def _sinc(controls: Array, labels: Array, count: int) -> tuple[sparse.csr_array, Array]:
    return _interpolated(controls, labels, count, lobes=_SINC_LOBES)


def _interpolated(controls: Array, labels: Array, count: int, lobes: int) -> tuple[sparse.csr_array, Array]:
    at = np.sort(np.r_[controls, labels])
    return _interpolator(controls, at, count, lobes) - _interpolator(labels, at, count, lobes), at


def _interpolator(known: Array, at: Array, count: int, lobes: int) -> sparse.csr_array:
    """Linear interpolation for one lobe, else a Lanczos-windowed sinc; a constant stays exactly constant."""
    position = np.interp(at, known, np.arange(len(known)))
    taps = np.floor(position).astype(int)[:, None] + np.arange(1 - lobes, lobes + 1)
    distance = taps - position[:, None]
    weights = 1 - np.abs(distance) if lobes == 1 else np.sinc(distance) * np.sinc(distance / lobes)
    weights /= weights.sum(axis=1, keepdims=True)
    columns = known[np.clip(taps, 0, len(known) - 1)]
    rows = np.repeat(np.arange(len(at)), 2 * lobes)
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (len(at), count))


_SCHEMES = {"pairwise": _pairwise, "adjacent": _adjacent, "surround": _surround, "sinc": _sinc}
