"""Measures of a CBF map's quality, partial-volume correction and regional means."""

import numpy as np
from scipy import ndimage

from aslflow.methods.grid import FWHM_PER_SIGMA, Array, divide, smooth_within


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


def correct_partial_volume(cbf: Array, fractions: Array, mask: Array, across: int) -> tuple[Array, Array]:
    """The flow of pure grey and of pure white matter, by regression in 5 × 5 voxels (Asllani 2008).

    `across` is the axis across the slices. A tissue's map is 0 where the voxel holds under 10% of it.
    """
    size = [1 if axis == across else 5 for axis in range(3)]
    gray, white = (np.where(mask, fractions[..., tissue], 0).astype(float) for tissue in (0, 1))
    gg, gw, ww, gy, wy = (
        ndimage.uniform_filter(product, size, mode="constant")
        for product in (gray * gray, gray * white, white * white, gray * cbf, white * cbf)
    )
    # Where one tissue is all but absent the regression is singular: lean, very lightly, on the whole brain's.
    overall = np.linalg.lstsq(np.column_stack([gray[mask], white[mask]]), cbf[mask], rcond=None)[0]
    ridge = 1e-3 * (gg + ww)
    gg, ww, gy, wy = gg + ridge, ww + ridge, gy + ridge * overall[0], wy + ridge * overall[1]
    determinant = gg * ww - gw**2
    return (
        divide(gy * ww - wy * gw, determinant) * (gray >= 0.1),
        divide(wy * gg - gy * gw, determinant) * (white >= 0.1),
    )


def regional_means(values: Array, labels: Array, wanted: Array) -> tuple[Array, Array]:
    """The mean of the values under each wanted label (NaN for an absent one), and how many there are."""
    counts = ndimage.sum_labels(np.ones(len(values)), labels, wanted) if len(values) else np.zeros(len(wanted))
    totals = ndimage.sum_labels(values, labels, wanted) if len(values) else counts
    return np.where(counts > 0, divide(totals, counts), np.nan), counts.astype(int)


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
