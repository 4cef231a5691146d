from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from aslflow.errors import InputError
from aslflow.methods.constants import Constants
from aslflow.methods.models import all_models
from aslflow.methods.models.base import Measured, Situation
from aslflow.methods.models.kinetics import Tissue
from aslflow.settings import Settings
from tests.methods.acquisitions import pairs

CASL = pairs((0.0,), labeling="CASL", duration=6.0, tr=8.0)
FAIR = pairs((0.1, 0.5, 1.0, 2.0, 4.0), labeling="PASL", duration=np.inf, fair=True)
UNCUT = pairs((1.4,), labeling="PASL", duration=np.inf)
VSASL = pairs((0.1,), labeling="VSASL", duration=1.4, saturation_delay=2.0)
STORED = pairs(volume_types=("cbf", "m0scan"))
GRAY = Tissue(np.array([1 / 1.3]), np.zeros(1))


def model(name, acquisition, att=0.0, **constants):
    return all_models()[name](acquisition, Constants(**constants), att)


def one_voxel(deltam, tissue=GRAY, **others):
    return Measured(np.atleast_2d(deltam), np.ones(np.size(deltam)), tissue, **others)


@pytest.mark.parametrize(
    "name, acquisition, has_m0, cites",
    [
        ("consensus", pairs(), True, "alsop2015"),
        ("kinetic", pairs((0.5, 1.5)), True, "buxton1998"),
        ("kinetic", UNCUT, True, "buxton1998"),
        ("steady-state", CASL, True, "silva2003"),
        ("fair-t1", FAIR, False, "kida2004"),
        ("vsasl", VSASL, True, "wong2006"),
        ("scanner", STORED, True, "scanner"),
    ],
)
def test_the_first_model_that_applies_accepts_the_run(name, acquisition, has_m0, cites):
    situation = Situation(acquisition=acquisition, has_m0=has_m0)
    assert (
        next(n for n, kind in all_models().items() if kind.describes(acquisition) and kind.applies(situation)) == name
    )
    chosen = model(name, acquisition)
    chosen.check(situation)
    assert cites in chosen.sentence()
    assert chosen.uses_m0(situation) == (name in ("consensus", "kinetic", "vsasl"))
    assert bool(list(chosen.notes(situation))) == (acquisition in (UNCUT, STORED))


@pytest.mark.parametrize(
    "chosen, words",
    [
        (model("consensus", UNCUT), "needs a bolus duration"),
        (model("consensus", pairs((0.6,), labeling="PASL", duration=0.7)), "not after BolusCutOffDelayTime"),
        (model("kinetic", pairs()), "two or more delays"),
        (model("kinetic", pairs((0.5, 1.5)), att=4.0), "no label arrives"),
        (model("steady-state", replace(CASL, suppressed=True)), "unsuppressed"),
        (model("fair-t1", pairs()), "needs FAIR"),
        (model("scanner", pairs()), "needs a cbf volume"),
        (model("scanner", replace(STORED, cbf_factor=None)), "no units of flow"),
        (model("vsasl", VSASL, labeling_efficiency=np.nan), "needs LabelingEfficiency"),
    ],
)
def test_a_run_that_cannot_support_a_model_is_refused(chosen, words):
    with pytest.raises(InputError, match=words):
        chosen.check(Situation(acquisition=chosen.acquisition))


@pytest.mark.parametrize(
    "name, acquisition, facts, words",
    [
        ("consensus", pairs(), {}, None),
        ("consensus", pairs((0.2,)), {}, "to arrive"),
        ("consensus", pairs((0.3,)), {"human": False}, None),
        ("consensus", pairs(labeling="CASL"), {}, "magnetisation transfer"),
        ("consensus", pairs((2.6,), labeling="PASL", duration=1.6), {}, "empties sooner"),
        ("kinetic", pairs((0.2, 0.4), duration=1.0), {}, "the last image"),
        ("kinetic", UNCUT, {}, "cannot give the transit time"),
        ("kinetic", replace(UNCUT, fair=True, delays=(0.5, 0.5)), {"settings": Settings(att=0.1)}, "null"),
        # Grey matter's null is at 1.3 · ln 2 = 0.90 s, and only five TIs let a fit restore the sign before it.
        ("kinetic", pairs((0.5, 1.2, 2.0), labeling="PASL", duration=np.inf, fair=True), {}, "null"),
        ("kinetic", pairs((1.0, 1.5, 2.0), labeling="PASL", duration=np.inf, fair=True), {}, None),
        ("kinetic", FAIR, {}, None),
        ("steady-state", CASL, {"settings": Settings(att=0.2)}, None),
        ("steady-state", replace(CASL, separate_coil=True), {}, "--mt-delta"),
        ("steady-state", CASL, {"fast_casl": True}, "between its readouts"),
        ("steady-state", replace(CASL, durations=(1.0, 1.0)), {}, "no steady state"),
        ("vsasl", VSASL, {"has_m0": False}, "darkened"),
    ],
)
def test_a_model_doubts_a_run_beyond_its_range(name, acquisition, facts, words):
    causes = " ".join(d.cause for d in model(name, acquisition).doubts(Situation(acquisition=acquisition, **facts)))
    assert words in causes if words else not causes


def test_the_consensus_formula_takes_the_longest_delay():
    flow = model("consensus", pairs((0.5, 1.8))).solve(one_voxel([77.0, 10.0], m0=np.array([1000.0])))
    assert flow.absolute and flow.cbf == approx([86.30], abs=0.005)
    assert not model("consensus", pairs()).solve(one_voxel(10.0)).absolute


def test_the_kinetic_model_against_a_magnetisation_stepped_through_time():
    label = 0.0
    for time in np.arange(0.0005, 3.6, 0.001):
        inflow = 2 * 0.85 * 0.01 / 0.9 * np.exp(-1 / 1.65) * (1 < time < 2.8)
        label += 0.001 * (inflow - label * (1 / 1.3 + 0.01 / 0.9))
    assert model("kinetic", pairs(), att=1.0).solve(one_voxel(label, m0=np.ones(1))).cbf == approx([60], abs=0.1)


def test_steady_state_flow_from_the_control_or_from_m0():
    tissue = Tissue(np.array([1 / 1.7]), np.zeros(1))
    chosen = model("steady-state", CASL, labeling_efficiency=0.8)
    assert chosen.solve(one_voxel(0.013307, tissue, control=np.array([[0.272484]]))).cbf == approx([100], abs=0.05)
    # With the RF on, ΔM/M0 = 2·α·f/(λ·R1).
    data = one_voxel(2 * 0.8 * 0.01 / (0.9 * 1.6), replace(tissue, rate_rf_on=np.array([1.6])), m0=np.ones(1))
    assert chosen.solve(data).cbf == approx([60], abs=0.05)
    with pytest.raises(InputError, match="control_file"):
        chosen.solve(one_voxel(0.01))


def test_velocity_selective_flow():
    flow = model("vsasl", VSASL, labeling_efficiency=0.56).solve(one_voxel(0.4930, m0=np.array([100.0])))
    assert flow.cbf == approx([60], abs=0.01)


def test_flow_by_t1_difference():
    flow = model("fair-t1", FAIR, t1_blood=2.5).solve(one_voxel(0.0, inversion=np.array([[1, 2, 0.52, 0.5, 0.001]])))
    assert flow.cbf == approx([86.4]) and flow.sd == approx([4.32])
