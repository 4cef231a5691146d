"""The dispersion and the duration of the bolus."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from aslflow.methods import Constants, KineticModel
from aslflow.methods.fitting.bolus import fit_bolus_duration, fit_dispersion
from aslflow.methods.fitting.transit import fit_voxels
from aslflow.methods.models.kinetics import Tissue
from tests.methods.fitting.blocks import NOISE, PCASL, SHAPE, curve, scan


def test_the_dispersed_curve_is_that_of_many_parcels():
    signal = 60 * Tissue(np.array([1 / 1.3]), np.zeros(1)).signal(PCASL, 1.2, dispersion=0.5)[0]
    assert signal == approx(curve(att=1.2, dispersion=0.5), abs=0.01 * signal.max())


@pytest.mark.parametrize("dispersion", [0.0, 0.35])
def test_dispersion_is_told_from_a_spread_of_transit_times(measured, dispersion):
    clean = np.array([curve(att=att, dispersion=dispersion) for att in np.linspace(0.8, 1.6, SHAPE[2])])
    curves, neighbors = scan(clean)
    found = fit_dispersion(curves, np.ones(len(curves), dtype=bool), neighbors)
    assert measured("dispersion (s)", found) == approx(dispersion, rel=0.2)
    cbf = fit_voxels(replace(curves, dispersion=found), neighbors).maps.cbf
    assert abs(measured("error (%)", 100 * (cbf.mean() / 60 - 1))) < 3


@pytest.mark.parametrize("duration, expected", [(0.9, 0.9), (3.0, np.inf)])
def test_the_duration_of_a_bolus_without_a_cut_off(duration, expected):
    model = KineticModel(True, np.linspace(0.4, 2.5, 8), np.full(8, np.inf), Constants())
    curves, neighbors = scan(curve(att=0.7, model=model.with_bolus(duration)), 1.5 * NOISE, model)
    assert fit_bolus_duration(curves, np.ones(len(curves), dtype=bool), neighbors) == approx(expected, abs=0.04)
