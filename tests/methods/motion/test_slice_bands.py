from dataclasses import replace

import numpy as np
from pytest import approx

from aslflow.methods.calibration.controls import control_share
from aslflow.methods.motion.contrasts import Contrasts
from aslflow.methods.motion.realignment import apply_motion, estimate_motion
from aslflow.methods.motion.slice_bands import as_the_bands_show, find_bands, restore_bands, slice_profile
from tests.methods.acquisitions import pairs
from tests.methods.motion.phantom import MASK, ZOOMS, head, series

TIMES = 0.059 * (np.arange(20) % 10)
HCP = pairs((0.2,), repeats=2, duration=1.5, slice_times=tuple(TIMES))
RECOVERED = 1 - np.exp(-(1.7 + TIMES) / 1.3)
EDGES = MASK & np.isin(np.arange(20), [9, 10])


def realigned(volumes, with_bands=True):
    bands = find_bands(volumes, MASK, HCP)
    flat = volumes / bands.factors if with_bands else volumes
    matrices = estimate_motion(flat, MASK, ZOOMS, Contrasts.of(HCP, 4))
    aligned = apply_motion(flat, matrices, MASK)
    return restore_bands(aligned, bands, matrices, MASK, HCP) if with_bands else aligned


def test_the_worked_values():
    shares = control_share(replace(HCP, presaturated=True), TIMES[[0, 9]], 1.3)[:, 0]
    assert shares == approx([0.7296, 0.8202], abs=1e-4)
    assert 100 * 0.1 * np.ptp(shares) == approx(0.91, abs=0.005)
    bands = find_bands(series([head() * RECOVERED] * 4), MASK, HCP)
    assert bands.largest_step == approx(0.8202 / 0.7296 - 1, abs=0.01)
    assert slice_profile(MASK * RECOVERED, MASK, 2)[[0, 9, 10]] == approx(
        [np.nan, 0.8202, 0.7296], abs=1e-4, nan_ok=True
    )


def test_a_tenth_of_a_slice_across_an_edge_does_not_pass_for_label():
    volumes = series([head((0, 0, z)) * RECOVERED for z in (0, 0, 0, 0.6)])
    plain, ours = (np.diff(realigned(volumes, with_bands)[..., 2:])[EDGES] / 10 for with_bands in (False, True))
    assert np.abs(plain).mean() > 0.4 and np.abs(ours).mean() < 0.05


def test_tissue_that_has_moved_into_the_next_band_gets_the_label_of_its_own_slice():
    label = 0.01 * np.exp(-TIMES / 1.3)
    volumes = series([head((0, 0, z)) * (RECOVERED - label * (index % 2)) for index, z in enumerate((0, 0, 2, 2))])
    ours, plain = (-np.diff(realigned(volumes, on)).mean(axis=3, where=[True, False, True]) for on in (True, False))
    truth = head() * label
    assert np.abs(ours / truth - 1)[EDGES].mean() < 0.015 < 0.03 < np.abs(plain / truth - 1)[EDGES].mean()


def test_only_bands_are_taken_for_bands():
    plain = series([head()] * 4)
    assert find_bands(plain, MASK, replace(HCP, slice_times=tuple(0.04 * np.arange(20)))) is None
    assert not find_bands(plain, MASK, HCP).rates.any()
    assert as_the_bands_show(HCP, head(), MASK, 1.3) is HCP
    assert as_the_bands_show(HCP, head() * RECOVERED, MASK, 1.3).presaturated
    assert not as_the_bands_show(replace(HCP, presaturation_stated=True), head() * RECOVERED, MASK, 1.3).presaturated
