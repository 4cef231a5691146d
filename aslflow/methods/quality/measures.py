"""Measures of a CBF map's quality."""

import numpy as np

from aslflow.methods.filters import FWHM_PER_SIGMA, smooth_within
from aslflow.methods.grid import Array, divide


def spatial_cov(gray_cbf: Array) -> float:
    """The spatial coefficient of variation: under 0.67 is tissue contrast, over 1 is vascular artefact."""
    return float(divide(gray_cbf.std(), np.abs(gray_cbf.mean())))


def quality_index(cbf: Array, fractions: Array, mask: Array, zooms: Array) -> float:
    """The quality evaluation index (Dolui 2024), from 0 to 1. `fractions` is grey, white, CSF on axis 3."""
    smoothed, fractions = smooth_within(cbf, mask, 5 / FWHM_PER_SIGMA / zooms)[mask], fractions[mask]
    tissues = [smoothed[fraction > 0.7] for fraction in fractions.T]
    gray, expected = tissues[0], 2.5 * fractions[:, 0] + fractions[:, 1]
    if len(gray) < 2 or not smoothed.std() or not expected.std():
        return np.nan
    tissues = [values for values in tissues if len(values) > 1]
    pooled = sum(len(values) * values.var() for values in tissues) / sum(len(values) - 1 for values in tissues)
    similarity = max(np.corrcoef(smoothed, expected)[0, 1], 0)
    return combine_quality(similarity, pooled / abs(gray.mean()), float(np.mean(gray < 0)))


def combine_quality(similarity: float, dispersion: float, negative_share: float) -> float:
    """The index from its three parts."""
    structure = 1 - np.exp(-3.0126 * similarity**2.4419)
    return float(np.cbrt(structure * np.exp(-(0.054 * dispersion**0.9272 + 2.8478 * negative_share**0.5196))))


def dice(first: Array, second: Array) -> float:
    """The overlap of two masks, from 0 to 1."""
    return float(divide(2.0 * np.count_nonzero(first & second), np.array(first.sum() + second.sum())))


def far_from_others(values: Array) -> Array:
    """Which values lie more than 1.5 interquartile ranges outside the quartiles (Tukey); NaN never does."""
    if np.count_nonzero(np.isfinite(values)) < 5:
        return np.zeros(len(values), dtype=bool)
    low, high = np.nanpercentile(values, [25, 75])
    reach = 1.5 * max(high - low, 0.05 * abs(high))
    return (values < low - reach) | (values > high + reach)
