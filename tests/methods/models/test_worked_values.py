"""The values worked out by hand from the papers' formulas."""

import numpy as np
import pytest
from pytest import approx

from aslflow.methods import constants
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import Constants
from aslflow.methods.models.kinetics import KineticModel, Tissue, flow_series
from aslflow.methods.models.steady_state import steady_state_signal
from tests.methods.acquisitions import pairs


def model(pulsed, delay, duration, saturation=0.0, **values):
    return KineticModel(pulsed, np.array([delay]), np.array([duration]), Constants(**values), saturation)


def test_consensus_pcasl():
    assert 0.01 / model(False, 1.8, 1.8).in_blood()[0] == approx(86.30, abs=0.005)


def test_consensus_quipss_two():
    assert 0.01 / model(True, 1.8, 0.8, labeling_efficiency=0.98).in_blood()[0] == approx(102.52, abs=0.005)


def test_consensus_quipss_one_counts_the_time_after_its_saturation():
    assert 0.01 / model(True, 1.8, np.inf, 1.0, labeling_efficiency=0.98).in_blood()[0] == approx(102.52, abs=0.005)


def test_wongs_q():
    pasl = model(True, 1.4, np.inf, t1_blood=1.3)
    assert pasl.in_tissue(1.0, 1 / 0.9 + 0.01 / 0.9) / pasl.in_tissue(1.0, 1 / 1.3) == approx(0.9326, abs=5e-5)


def test_kims_fair_signal():
    difference = 60 * model(True, 1.1, np.inf, t1_blood=0.94, labeling_efficiency=1).in_tissue(0.0, 1 / 0.94)
    assert 100 * difference / (1 - 2 * np.exp(-1.1 / 0.94)) == approx(2.0, abs=0.05)


def test_silvas_fair():
    unit = model(True, 1.4, np.inf, t1_blood=1.6, labeling_efficiency=1).in_tissue(0.0, 1 / 1.35)
    assert 0.01 / unit == approx(50.11, abs=0.005)


def test_yes_efficiency_at_the_capillary():
    unit = model(False, 0.0, 50.0, t1_blood=1.2, labeling_efficiency=0.88).in_tissue(0.71, 0.8, rate_rf_on=1.6)
    # In the steady state, ΔM/M0 = 2·α·f/(λ·R1).
    assert unit * 6000 * 0.9 * 1.6 / 2 == approx(0.487, abs=5e-4)


@pytest.mark.parametrize("control, label, delta", [(0.272484, 0.259177, 0), (1, 0.956675, 0.077143)])
def test_steady_state(control, label, delta):
    tissue = Tissue(np.array([1 / 1.7]), np.zeros(1))
    values = Constants(labeling_efficiency=0.8, mt_delta=delta)
    unit = steady_state_signal(np.array([[control]]), np.array([[label]]), values, tissue, 0.0)
    assert (control - label) / unit == approx(100, abs=0.05)


@pytest.mark.parametrize("pulsed", [False, True])
def test_exchange_time_and_rf_against_a_sum_over_arrivals(pulsed):
    arrivals, readout = 0.7 + 1.5 * (np.arange(30000) + 0.5) / 30000, 2.6
    in_tissue = np.clip(readout - arrivals - 0.3, 0, None)
    with_rf = 0 if pulsed else np.clip(1.5 - arrivals - 0.3, 0, None)
    in_blood = (readout if pulsed else 0.7 + readout - arrivals) - in_tissue
    expected = 1.5 * np.mean(np.exp(-in_blood / 1.65 - 0.9 * (in_tissue - with_rf) - 2.0 * with_rf))
    found = model(pulsed, 2.6 if pulsed else 1.1, 1.5, exchange_time=0.3).in_tissue(0.7, 0.9, rate_rf_on=2.0)
    assert found * 6000 * 0.9 / (2 * 0.85) == approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "field, blood, gray",
    [(1.5, 1.35, 1.19), (2.89, 1.65, 1.3), (4, 1.756, 1.35), (7, 2.087, 1.93), (11.7, 2.603, 1.93)],
)
def test_t1_by_field(field, blood, gray):
    assert (constants.t1_blood(field), constants.t1_gray(field)) == approx((blood, gray))


@pytest.mark.parametrize(
    "facts, expected",
    [
        ({}, 0.85),
        ({"suppressed": True}, 0.8075),
        ({"suppressed": True, "suppression_pulses": 4}, 0.6923),
        ({"suppressed": True, "efficiency": 0.72}, 0.72),
    ],
)
def test_labeling_efficiency(facts, expected):
    acquisition = Acquisition(labeling="PCASL", volume_types=(), delays=(), durations=(), **facts)
    assert constants.labeling_efficiency(acquisition) == approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "hematocrit, field, t1", [(0.42, 1.5, 1.634), (0.42, 3, 1.766), (0.42, 7, 2.264), (0.25, 3, 2.006)]
)
def test_t1_of_blood_by_hematocrit(hematocrit, field, t1):
    assert constants.t1_blood_by_hematocrit(hematocrit, field) == approx(t1, abs=5e-4)


def test_arterial_signal_lasts_while_the_bolus_passes():
    # 1% of blood holds 2 · 0.85 · 0.01 / 0.9 · e^−(0.5/1.65) of M0.
    assert model(False, 0.2, 1.8).in_arteries(0.5) == approx(0.01395, abs=1e-5)
    assert model(False, 0.8, 1.8).in_arteries(0.5) == 0


def test_a_measured_r1_replaces_the_assumed_one_where_there_is_one():
    mask = np.ones((2, 1, 1), dtype=bool)
    r1 = np.array([1.2, 0.0])
    assert Tissue.of(pairs(), mask, Constants(), r1, "apparent").apparent_rate(Constants()) == approx([1.2, 1 / 1.3])
    with_rf = Tissue.of(pairs(), mask, Constants(), r1, "rf_on")[:1]
    assert with_rf.rate == approx([1 / 1.3]) and with_rf.rate_rf_on == approx([1.2])
    assert Tissue.of(pairs(labeling="PASL"), mask, Constants(), r1, "rf_on").rate_rf_on is None


def test_a_flow_series_has_a_value_for_each_pass():
    differences = np.array([[120.0, 60, 140, 70]])
    assert flow_series(differences, np.array([[2.0, 1.0]]), np.array([0, 1, 0, 1]))[0] == approx([60, 70])
    assert flow_series(differences, np.array([[2.0]]), np.zeros(4, dtype=int))[0] == approx([60, 30, 70, 35])
