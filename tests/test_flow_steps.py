"""The steps that compute flow, each used alone: which T1 they take, what they record, and what they accept."""

import numpy as np
import pytest
from pytest import approx

from aslflow import InputError, interfaces
from aslflow.methods import Acquisition, Constants
from tests.methods.acquisitions import pairs
from tests.support import PLAIN_CBF, load, save

# Silva's worked signals, which give a CBF of 100 under these constants. Flow is in proportion to 1/T1.
CONTROL, LABEL = 0.272484, 0.259177
SILVA = Constants(t1_tissue=1.7, labeling_efficiency=0.8)
STEADY = pairs((0.0,), labeling="CASL", duration=8.0)
PULSED = pairs(labeling="PASL", duration=0.8)


@pytest.fixture
def compute(tmp_path):
    """Run a step on a row of voxels; each file is given as its values. Returns CBF and the record."""

    def run(step=interfaces.ComputeCBF, voxels=2, **inputs):
        for name in [name for name in inputs if name.endswith("_file")]:
            values = np.atleast_2d(inputs[name])
            image = np.broadcast_to(values, (voxels, values.shape[1]))[:, None, None]
            inputs[name] = save(tmp_path / f"{name}.nii", image)
        outputs = step(**inputs).run(cwd=tmp_path).outputs
        return load(outputs.cbf_file).ravel(), outputs.record

    return run


def steady_state(compute, acquisition=STEADY, **inputs):
    signals = {"deltam_file": CONTROL - LABEL, "control_file": CONTROL}
    return compute(model="steady-state", acquisition=acquisition, constants=SILVA, **signals | inputs)


def test_pasl_has_no_use_for_an_r1_under_the_rf(compute):
    inputs = {"model": "kinetic", "att": 0.7, "acquisition": PULSED, "deltam_file": 0.005, "m0_file": 1.0}
    cbf, record = compute(**inputs, r1_file=1.6, r1_kind="rf_on", fractions_file=np.eye(3)[:2])
    # Buxton's Eq. 3, with label that arrived between 0.3 and 1.1 s ago; flow adds to the tissue's rate.
    excess = 1 / np.array([1.3, 0.85]) + cbf / 5400 - 1 / 1.65
    kept = (np.exp(-0.3 * excess) - np.exp(-1.1 * excess)) / excess
    assert cbf == approx(5400 * 0.005 / (2 * 0.98 * np.exp(-1.8 / 1.65) * kept), rel=0.01)
    assert record["constants"]["TissueR1"]["Value"] == "the tissue fractions" and "RF on" in record["notes"][0]


def test_fast_casl_has_no_use_for_an_r1_under_the_rf(compute):
    acquisition = Acquisition(
        labeling="CASL",
        volume_types=("control",) * 40 + ("label",) * 40,
        delays=(0.0,) * 80,
        durations=(0.08,) * 80,
        volume_times=tuple(0.1 * np.arange(40)) * 2,
        flip_angle=11,
    )
    inputs = {"acquisition": acquisition, "constants": SILVA, "r1_file": 1.6, "r1_kind": "rf_on"}
    cbf, record = compute(interfaces.FastCASL, in_file=np.repeat([CONTROL, LABEL], 40), **inputs)
    assert cbf == approx(100, abs=0.1) and "TissueR1" not in record["constants"] and "RF on" in record["notes"][0]


def test_the_steady_state_cites_the_formula_that_it_used(compute):
    cbf, record = steady_state(compute, r1_file=1.6, r1_kind="rf_on", m0_file=1.0)
    assert cbf == approx(5400 * 1.6 * (CONTROL - LABEL) / (2 * 0.8), rel=1e-3)
    assert "@ye1997" in record["methods"][0] and "@silva" not in record["methods"][0]
    cbf, record = steady_state(compute, r1_file=1.6, r1_kind="rf_on")
    assert cbf == approx(100, abs=0.1) and "@silva" in record["methods"][0] and "TissueR1" not in record["constants"]


@pytest.mark.parametrize("uncovered, flags", [(1, []), (6, ["model_assumption"])])
def test_voxels_beyond_an_r1_map_are_told_of(compute, uncovered, flags):
    covered = np.arange(20) >= uncovered
    cbf, record = steady_state(compute, voxels=20, r1_file=covered[:, None] / 0.85)
    assert cbf == approx(np.where(covered, 200, 100), abs=0.2) and record["flags"] == flags
    assert f"{uncovered} of the brain's 20 voxels" in str(record["notes"] + record["doubts"])


def test_voxels_beyond_an_r1_map_take_their_t1_from_their_fractions(compute):
    cbf, record = steady_state(compute, r1_file=[[1 / 0.85], [0]], fractions_file=[0, 1, 0])
    assert cbf == approx([200, 100 * 1.3 / 0.85], abs=0.2)
    assert not record["flags"] and "tissue fractions" in record["notes"][0]


def test_two_flip_angles_tell_of_voxels_beyond_the_r1_map(tmp_path):
    series = save(tmp_path / "series.nii", np.ones((8, 4, 4, 20)))
    r1 = save(tmp_path / "r1.nii", np.ones((4, 4, 4)))
    inputs = {"flip_angles": (20.0, 60.0), "repetition_time": 0.5, "t1_tissue": 1.8}
    record = (
        interfaces.DualFlip(low_file=series, high_file=series, r1_file=r1, **inputs).run(cwd=tmp_path).outputs.record
    )
    assert "of the brain's 128 voxels" in record["doubts"][0]["Cause"]


def test_a_model_without_a_transit_time_ignores_any(compute):
    cbf, record = compute(acquisition=pairs(), deltam_file=0.01, m0_file=1.0, att=1200.0)
    assert cbf == approx(PLAIN_CBF, rel=1e-3) and not record["flags"]


@pytest.mark.parametrize("att", [-1.0, 4.0, 1200.0])
def test_an_impossible_transit_time_is_refused(compute, att):
    with pytest.raises(InputError, match="deltam_file.nii: .*att"):
        compute(model="kinetic", acquisition=pairs(), deltam_file=0.01, att=att)


@pytest.mark.parametrize("duration", [np.inf, 2.0])
def test_a_bolus_that_outlasts_the_inversion_time_is_computed_and_flagged(compute, duration):
    cbf, record = compute(acquisition=pairs((1.2,), labeling="PASL", duration=duration), deltam_file=0.01, m0_file=1.0)
    assert cbf == approx(5400 * 0.01 * np.exp(1.2 / 1.65) / (2 * 0.98 * 1.2), rel=1e-3)
    assert record["flags"] == ["model_assumption"]


def test_the_steady_state_takes_stored_differences_with_a_control_of_the_users(compute):
    stored = Acquisition(labeling="CASL", volume_types=("deltam",), delays=(0.0,), durations=(8.0,))
    assert steady_state(compute, stored)[0] == approx(100, abs=0.1)


def test_the_steady_state_refuses_a_pulsed_label(compute):
    with pytest.raises(InputError, match="continuous"):
        steady_state(compute, PULSED)
