"""Several echoes, through the command."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from aslflow import interfaces
from aslflow.simulate import echoes, physics, sequences
from aslflow.simulate.head import Grid, human, pose
from aslflow.simulate.scanner import Protocol, magnitude, mix
from tests.methods.acquisitions import pairs
from tests.methods.fitting.test_echoes import DELAYS, ECHOES, stepped
from tests.support import EXAMPLES, save, shared, truth
from tests.test_sequences import CRISP, HEAD, NOISE, SMALL, errors, varied

GRID = Grid((40, 48, 6), (4.0, 4.0, 5.0), (0, 0, 15))


def gray_of(root):
    return truth(root, "sub-01_label-gray_probseg") > 0.9


def constant(found, name):
    entry = found.sidecar("tex")["Constants"][name]
    return entry["Value"], entry["Source"]


@pytest.mark.parametrize("tex", [0.15, 0.3, 0.6])
def test_flow_transit_and_exchange_at_the_phantoms_noise(aslflow, dataset, measured, tex):
    head = varied(HEAD)
    # Half the repeats of the phantom, with the noise of their mean.
    each = tex * np.array([{"r0": 1.4, "r1": 0.7, "r2": 1.25, "r3": 0.8}.get(name, 1) for name in head.each("region")])
    echoes.multi_echo(dataset, head, GRID, each, noise=NOISE / np.sqrt(2))
    label = head.fractions(GRID) * head.each("cbf")
    true = label @ each / np.maximum(label.sum(axis=3), 1e-9)
    found, gray = aslflow(dataset.root, "--no-realign"), gray_of(dataset.root)
    names = ("CBF (%)", "ATT (s)", "CBF covered", "ATT covered")
    cbf, att, *covered = map(measured, names, errors(found, dataset.root))
    assert abs(cbf) < 3 and abs(att) < 0.05 and all(90 <= share <= 98 for share in covered), (cbf, att, covered)
    assert abs(measured("Tex (%)", 100 * np.median(found.map("tex")[gray] / true[gray] - 1))) < 15
    within = np.abs(found.map("tex") - true) < 1.96 * found.map("stat-sd_tex")
    assert measured("Tex covered", 100 * within[gray].mean()) > 90
    assert constant(found, "T2Tissue") == (approx(0.075, rel=0.02), "data") and not found.quality()["flags"]


def test_one_delay_assumes_a_transit_time_and_says_so(aslflow, dataset):
    head = CRISP.having("gray", att=1.0)
    echoes.multi_echo(dataset, head, SMALL, timings=[(1.1, 1.0)], noise=0.05, m0_echoes=[0.014])
    assumed, gray = aslflow(dataset.root, output="assumed"), gray_of(dataset.root)
    assert constant(assumed, "TransitTime") == (1.2, "default") and "model_assumption" in assumed.quality()["flags"]
    given = aslflow(dataset.root, "--att", 1.0, "--smooth-kernel", 0)
    assert not given.quality()["flags"] and not given.files("_att.nii.gz")
    assert constant(given, "T2Tissue") == (approx(0.075, rel=0.02), "data")
    assert np.median(given.map("tex")[gray]) == approx(0.3, rel=0.08)
    assert np.median(given.map("cbf")[gray]) == approx(60, rel=0.03)


def test_the_users_t2_wins_and_other_models_take_the_first_echo(aslflow, dataset):
    echoes.multi_echo(dataset, replace(human(), crisp=True), SMALL, repeats=1, noise=0.05)
    found, gray = aslflow(dataset.root, "--t2-tissue", 0.085, "--transit", "pooled"), gray_of(dataset.root)
    # A T2 that is too long leaves no slow decay for the blood to explain.
    assert constant(found, "T2Tissue") == (0.085, "flag") and np.median(found.map("tex")[gray]) < 0.25
    first = aslflow(dataset.root, "--model", "kinetic", output="first")
    assert "the first is taken" in first.said and not first.files("_tex.nii.gz")
    assert "is not below that of blood" in aslflow(dataset.root, "--t2-blood", 0.08, status=1, output="bad").said


def time_encoded_echoes(dataset, times, tex=0.3, **changes):
    """Two cycles of seven blocks at four echo times (s), after an M0. Tissue decays in 70 ms."""
    matrix, delays, t2 = sequences.walsh_matrix(8), 0.2 + 0.4 * np.arange(7)[::-1], np.full(4, 0.07)
    blocks = echoes.label_at_echoes(CRISP, [(delay, 0.4) for delay in delays], times, tex, t2)
    m0 = physics.static_tissue(CRISP, 0.0, np.array([[6.0]])) * np.exp(-times / 0.07)
    encoded = 0.2 * m0 - np.einsum("bv,cbe->cve", matrix[1:] < 0, blocks)
    signals = np.concatenate([m0, encoded, encoded], axis=1).reshape(4, 1, -1)
    keys = Protocol(timings=[(0.2, 0.4)], repetition_time=6.0).sidecar(SMALL) | {
        "PostLabelingDelay": np.repeat([0, 0, *delays, 0, *delays], 4).round(3).tolist(),
        "EchoTime": times.tolist() * 17,
        "TimeEncodedMatrixSize": 8,
        "TimeEncodedMatrix": matrix.tolist(),
        "BackgroundSuppression": True,
        "LabelingEfficiency": 0.85,
        "M0Type": "Included",
    }
    images = magnitude(mix(CRISP, SMALL, signals, [pose()]), 0.05, dataset.generator)
    dataset.series("sub-01", images, SMALL, keys | changes, ["m0scan"] * 4 + ["control", "label"] * 32)
    dataset.truth("sub-01", CRISP, SMALL)


@pytest.mark.parametrize(
    "times, sequence, options",
    [((0.01, 0.025, 0.04, 0.055), "EPI", ()), ((0.014, 0.05, 0.1, 0.18), "GRASE", ("--model", "kinetic"))],
)
def test_time_encoded_echoes_without_an_exchange_model_give_the_first(aslflow, dataset, times, sequence, options):
    # Label that leaves the blood at once decays as M0 does, which is what the kinetic model takes it to do.
    time_encoded_echoes(dataset, np.array(times), tex=0.02, PulseSequenceType=sequence)
    found, gray = aslflow(dataset.root, "--smooth-kernel", 0, *options), gray_of(dataset.root)
    assert found.sidecar()["Model"] == "kinetic" and "the first" in found.said and not found.files("_tex.nii.gz")
    assert [np.median(found.map(name)[gray]) for name in ("cbf", "att")] == approx([60, 0.9], rel=0.03)


def test_time_encoded_echoes_with_an_included_m0(aslflow, dataset):
    time_encoded_echoes(dataset, np.array([0.014, 0.05, 0.1, 0.18]))
    found, gray = aslflow(dataset.root, "--smooth-kernel", 0), gray_of(dataset.root)
    assert constant(found, "T2Tissue") == (approx(0.07, rel=0.02), "data")
    assert [np.median(found.map(name)[gray]) for name in ("cbf", "att")] == approx([60, 0.9], rel=0.03)
    assert np.median(found.map("tex")[gray]) == approx(0.3, rel=0.1)


def test_a_lesion_is_left_out_of_the_mean_exchange_time(tmp_path):
    lesion = np.indices((6, 6, 2))[0] < 3
    step = interfaces.FitExchangeTime(
        acquisition=pairs(np.repeat(DELAYS, 4), duration=1.0, echo_times=tuple(np.repeat(ECHOES * 5, 2))),
        deltam_file=save(tmp_path / "deltam.nii", stepped([0.6, 0.15])[lesion.astype(int)]),
        lesion_file=save(tmp_path / "lesion.nii", lesion),
        spatial_prior=False,
    )
    assert step.run(cwd=tmp_path).outputs.record["measures"]["brain_tex"] == approx(0.6, rel=0.1)


def test_the_example_has_its_figure_and_its_mean(aslflow):
    found = aslflow(EXAMPLES / "multi-echo")
    assert found.quality()["brain_tex"] == approx(0.3, rel=0.1)
    assert "Decay over the echoes" in (found.root / "sub-01.html").read_text()


def test_real_echoes(aslflow, measured):
    found = aslflow(shared("real/multi-echo-crop"))
    flow = found.map("cbf")
    strong = flow > np.percentile(flow[flow != 0], 60)
    assert 0.1 < measured("Tex", np.median(found.map("tex")[strong])) < 1
    assert constant(found, "T2Tissue") == (0.085, "default") and "T2 of tissue is assumed" in json.dumps(
        found.sidecar()
    )
