"""The change of flow from BOLD runs at two flip angles (Kida 2004)."""

import numpy as np

from aslflow.methods.constants import CBF_PER_FLOW
from aslflow.methods.grid import Array, divide

# Only noise gives a ratio near or below 0; the floor keeps its logarithm finite.
_LEAST_DECAY_RATIO = 1e-3


def rate_change(
    low: Array, high: Array, flip_angles: tuple[float, float], repetition_time: float, t1: Array | float
) -> Array:
    """Compute the change of R1 from the signal changes of a spoiled gradient echo at two flip angles.

    Parameters
    ----------
    low, high : ndarray
        The change of signal at the low and at the high angle, as fractions of rest.
    flip_angles : tuple of float
        The low and the high angle (degrees).
    repetition_time : float
        The repetition time (s).
    t1 : ndarray or float
        T1 at rest (s).

    Returns
    -------
    ndarray
        The change of R1 (1/s). A change of T2* scales both runs alike, and cancels.

    References
    ----------
    Kida et al. 2004, Journal of Cerebral Blood Flow and Metabolism 24:1369-1381.

    Examples
    --------
    >>> print(rate_change(np.array(0.013), np.array(0.022), (19, 59), 0.5, 1.8).round(6))
    0.009483
    """
    # The steady state is sin θ · (1 − E) / (1 − E · cos θ), with E = exp(−TR · R1). Solve the runs' ratio for E.
    cos_low, cos_high = (float(value) for value in np.cos(np.radians(flip_angles)))
    resting = np.exp(-repetition_time / t1)
    ratio = divide(1 + high, 1 + low) * (1 - resting * cos_low) / (1 - resting * cos_high)
    changed = divide(1 - ratio, cos_low - ratio * cos_high)
    return -np.log(np.maximum(changed / resting, _LEAST_DECAY_RATIO)) / repetition_time


def flow_change(change_of_rate: Array, partition_coefficient: float) -> Array:
    """The change of CBF (mL/100g/min) that causes a change of R1 (1/s)."""
    return CBF_PER_FLOW * partition_coefficient * change_of_rate
