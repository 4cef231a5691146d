"""The model of several echoes and its fit, against the simulator's stepping through time."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from aslflow.methods import Constants
from aslflow.methods.fitting.static_decay import fit_t2
from aslflow.methods.fitting.transit import fit_pooled, fit_voxels
from aslflow.methods.models.kinetics import Tissue
from aslflow.methods.models.multi_echo import EchoSignal
from aslflow.simulate.echoes import label_at_echoes
from aslflow.simulate.head import Compartment, Head
from tests.methods.fitting.blocks import NOISE, covered, scan

DELAYS = (0.2, 0.6, 1.0, 1.4, 1.9)
ECHOES = (0.014, 0.05, 0.1, 0.18)
MODEL = EchoSignal(False, np.repeat(DELAYS, 4), np.ones(20), Constants(), echoes=np.tile(ECHOES, 5))
SHAPE = (12, 12, 6)
RATE = 1 / 1.3 + 0.01 / 0.9


def stepped(tex, t2=0.085):
    """A row for each exchange time."""
    head = Head((Compartment("gray", m0=1, t1=1.3, t1w=0, cbf=60, att=1.0),) * len(tex), ())
    timings = [(delay, 1.0) for delay in DELAYS]
    return label_at_echoes(head, timings, ECHOES, np.array(tex), np.broadcast_to(t2, len(tex))).reshape(len(tex), -1)


@pytest.fixture(scope="module")
def curves():
    return dict(zip((0.15, 0.3, 0.33, 0.6), stepped([0.15, 0.3, 0.33, 0.6])))


def test_the_worked_values():
    model = EchoSignal(False, np.full(3, 1.1), np.ones(3), Constants(), echoes=np.array([0, 0.04, 0.12]), tex=0.3)
    assert 100 * 60 * model.in_tissue(1.0, RATE) == approx([0.6886, 0.4560, 0.2012], abs=1e-4)


def test_the_model_is_finite_where_its_rates_meet():
    times = [1 / (1 / 0.085 - 1 / 0.165), 1 / (RATE - 1 / 1.65)]
    assert 60 * MODEL.with_exchange(np.array(times)[:, None]).in_tissue(1.0, RATE) == approx(stepped(times), abs=2e-6)


@pytest.mark.parametrize("tex, noise", [(0.33, 0.001), (0.3, 0.3)])
def test_quiet_data_do_not_cling_to_the_grid(curves, measured, tex, noise):
    data = scan(curves[tex], noise * NOISE, MODEL, (6, 6, 4))
    for fit in (fit_voxels(*data), fit_pooled(data.curves, np.ones(144, dtype=bool))):
        assert measured("Tex", np.median(fit.tex)) == approx(tex, rel=0.07)
        assert fit.maps.cbf.mean() == approx(60, rel=0.02) and fit.maps.att.mean() == approx(1.0, abs=0.02)


def test_a_region_with_a_leaky_barrier_stands_out(curves):
    leaky = np.indices(SHAPE)[0] < 5
    tex = fit_voxels(*scan(np.where(leaky[..., None], curves[0.15], curves[0.6]), NOISE / 2, MODEL, SHAPE)).tex
    assert np.median(tex.reshape(SHAPE)[[1, -2]], axis=(1, 2)) == approx([0.15, 0.6], rel=0.15)


def test_each_voxel_may_have_its_own_t2():
    t2 = np.where(np.indices(SHAPE)[0] < 6, 0.07, 0.1).ravel()
    clean = stepped([0.3, 0.3], np.array([0.07, 0.1]))[(t2 > 0.08).astype(int)].reshape(*SHAPE, -1)
    tissue = replace(Tissue(np.full(len(t2), 1 / 1.3), 0 * t2), t2=t2)
    tex = fit_voxels(scan(clean, NOISE / 10, MODEL, SHAPE, tissue).curves).tex
    assert [np.median(tex[t2 == value]) for value in (0.07, 0.1)] == approx([0.3, 0.3], rel=0.08)


def test_error_bars_count_the_noise_that_echoes_share(curves):
    def shared(noise):
        return noise / 2 + np.repeat(noise[..., ::-4], 4, axis=3) * np.tile(np.exp(-np.array(ECHOES) / 0.085), 20)

    maps = fit_voxels(scan(curves[0.3], NOISE, MODEL, SHAPE, spoil=shared).curves).maps
    assert 0.92 < covered(maps.cbf, maps.cbf_sd, 60) < 0.99


@pytest.mark.parametrize(
    "echoes, tissue, fluid, expected",
    [([0.02, 0.07], 1, 0, 0.07), (ECHOES, 1, 0.2, 0.07), (ECHOES, 0.3, 1, None), (ECHOES, 0, 0, None)],
    ids=["two echoes", "with some CSF", "mostly CSF", "empty"],
)
def test_t2_from_the_static_signal(echoes, tissue, fluid, expected):
    echoes = np.array(echoes)
    signal = tissue * np.exp(-echoes / 0.07) + fluid * np.exp(-echoes / 2.0)
    assert fit_t2(signal, echoes, 0.085) == (expected and approx(expected, rel=0.02))
