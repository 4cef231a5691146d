"""Dispersion of the bolus: arrival times that follow a gamma distribution of shape 2."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from aslflow.methods.grid import Array

_SHAPE = 2.0
# With this many arrival times, the curve of a bolus dispersed by 0.5 s is right to about 1% of its peak.
_NODES = 16


@cache
def _standard_offsets() -> Array:
    """The means of equally likely parts of the distribution, standardised to a mean of 0 and an SD of 1."""
    edges = special.gammaincinv(_SHAPE, np.linspace(0, 1, _NODES + 1))
    means = np.diff(special.gammainc(_SHAPE + 1, edges))
    return (means - means.mean()) / means.std()


def dispersed(signal: Callable[[Array], Array], mean: Array, deviation: float) -> Array:
    """Average a signal over the distribution of arrival times.

    Parameters
    ----------
    signal : callable
        The signal of a sharp bolus, given its arrival time (s).
    mean : array
        The mean arrival time (s).
    deviation : float
        Its standard deviation (s). No label arrives before it is made, so an early bolus is dispersed less.

    Examples
    --------
    >>> dispersed(lambda arrival: arrival**2, np.array([1.0]), 0.3).round(3)
    array([1.09])
    """
    if not deviation:
        return signal(mean)
    spread = np.minimum(deviation, mean / np.sqrt(_SHAPE))
    return np.asarray(sum(signal(mean + spread * offset) for offset in _standard_offsets())) / _NODES
