"""Noise as real scans have it: unequal among delays and voxels, and shared by neighbours."""

import numpy as np
from pytest import approx
from scipy import ndimage

from aslflow.methods.fitting.transit import fit_voxels
from tests.methods.fitting.blocks import NOISE, SHAPE, covered, curve, scan


def test_each_delay_has_its_own_variance():
    factors = np.array([3, 2, 1, 1, 1, 1])
    curves = scan(curve(), spoil=lambda noise: noise * np.tile(factors, 4)).curves
    assert np.mean(curves.precision**-0.5, axis=0) == approx(factors * NOISE / 2, rel=0.05)


def test_label_that_pulsates_is_noisier_where_it_is_bright():
    clean = np.where(np.indices(SHAPE)[0, ..., None] < 2, 10 * curve(att=0.3), curve())
    true = np.hypot(NOISE, 0.2 * clean)
    curves = scan(clean, spoil=lambda noise: noise * np.tile(true, 4) / NOISE).curves
    found = 2 * curves.precision.reshape(true.shape) ** -0.5
    assert np.mean(found[0] / true[0], axis=(0, 1)) == approx(1, abs=0.15)


def test_one_noisy_voxel_among_quiet_ones_keeps_its_noise():
    factors = np.where((np.indices(SHAPE) % 3 == 0).all(axis=0), 4.0, 1.0)
    curves = scan(curve(), spoil=lambda noise: noise * factors[..., None]).curves
    assert np.mean(curves.precision[factors.ravel() > 1] ** -0.5) == approx(4 * NOISE / 2, rel=0.25)


def test_error_bars_count_the_noise_that_neighbours_share():
    curves, neighbors = scan(
        curve(), spoil=lambda noise: 3 * ndimage.gaussian_filter(noise, (0.7, 0.7, 0.7, 0), mode="wrap")
    )
    maps = fit_voxels(curves, neighbors).maps
    # A Gaussian of 0.7 voxels correlates neighbours by 0.59 for each axis on which they differ.
    assert curves.correlation == approx((6 * 0.59 + 12 * 0.59**2 + 8 * 0.59**3) / 26, abs=0.03)
    assert 0.9 < covered(maps.cbf, maps.cbf_sd, 60) < 0.99 and covered(maps.att, maps.att_sd, 1.0) > 0.9
