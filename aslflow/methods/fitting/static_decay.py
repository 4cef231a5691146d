"""The T2 of tissue, from the static signal at several echoes."""

import numpy as np
from scipy import optimize

from aslflow.methods.grid import Array

# The T2 (s) of CSF. Such a slow decay also takes up the floor that noise gives to magnitude images.
_T2_FLUID = 1.5
# A measured T2 is believed within this factor of the expected one,
_PLAUSIBLE_FACTOR = 2.0
# if the fit leaves less than this share of the first echo's signal, and tissue gives at least this share of that.
_MOST_RESIDUAL = 0.02
_LEAST_TISSUE = 0.6
# A third of white matter moves T2 by up to 10%, and the exchange time by 40%. So T2 is measured only above this
# percentile of the tissue's fraction; or else between these percentiles of the label, above which are vessels.
_PUREST = 75
_MOST_LABEL = (88, 99)


def most_labelled(ratio: Array) -> Array:
    """The purest grey matter, judged by the label: `ratio` is ΔM / M0, (voxels, timings)."""
    signal = ratio @ ratio.mean(axis=0)
    low, high = np.percentile(signal, _MOST_LABEL)
    return (signal >= low) & (signal <= high)


def purest(fraction: Array) -> Array:
    """The voxels that hold most of a tissue, given its fraction in each; none if it fills no voxel by half."""
    main = fraction > 0.5
    return fraction >= np.percentile(fraction[main], _PUREST) if main.any() else main


def fit_t2(signal: Array, echoes: Array, expected: float) -> float | None:
    """Fit the T2 of tissue to a region's mean static signal.

    The label never reaches CSF, of which even the best voxels hold a little. With three or more echoes it is
    therefore fitted as a second, slow decay.

    Parameters
    ----------
    signal : array
        The mean of each volume.
    echoes : array
        The echo time of each (s).
    expected : float
        The tabulated T2 (s).

    Returns
    -------
    float or None
        In s; None where the signal does not decay as tissue does.

    Examples
    --------
    >>> echoes = np.array([0.02, 0.06, 0.1, 0.14])
    >>> round(fit_t2(900 * np.exp(-echoes / 0.07) + 100 * np.exp(-echoes / 1.5), echoes, 0.085), 3)
    0.07
    """
    distinct = len(np.unique(echoes))
    first = int(np.argmin(echoes))
    if distinct < 2 or not signal[first] > 0:
        return None

    def fit(t2: float) -> tuple[Array, float]:
        decays = np.exp(-(echoes - echoes[first])[:, None] / np.array([t2, _T2_FLUID])[: min(distinct - 1, 2)])
        return optimize.nnls(decays, signal / signal[first])

    candidates = np.geomspace(expected * _PLAUSIBLE_FACTOR, expected / _PLAUSIBLE_FACTOR, 401)
    best = int(np.argmin([fit(t2)[1] for t2 in candidates]))
    shares, residual = fit(candidates[best])
    believed = 0 < best < len(candidates) - 1 and residual / np.sqrt(len(echoes)) < _MOST_RESIDUAL
    return float(candidates[best]) if believed and shares[0] > _LEAST_TISSUE else None
