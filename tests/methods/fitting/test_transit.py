"""The fit of flow and transit time, on blocks of tissue."""

import numpy as np
import pytest
from pytest import approx

from aslflow import InputError
from aslflow.methods import Constants, KineticModel, fit_transit_time
from aslflow.methods.fitting import regions
from aslflow.methods.fitting.pure_tissues import fit_pure_tissues
from aslflow.methods.fitting.transit import fit_pooled, fit_voxels
from aslflow.methods.models.kinetics import Tissue, by_label_share
from tests.methods.fitting.blocks import NOISE, PCASL, SHAPE, covered, curve, scan


@pytest.mark.parametrize("att", [0.63, 1.0, 1.77])
def test_without_noise_the_answer_is_finer_than_the_grid(att):
    maps = fit_voxels(*scan(curve(att=att), noise=1e-7, shape=(4, 4, 2))).maps
    assert maps.att == approx(att, abs=0.012) and maps.cbf == approx(60, rel=0.01)


def test_noise_does_not_pull_late_arrival_early(measured):
    curves, neighbors = scan(curve(42, 2.0), 1.5 * NOISE)
    region = regions.well_perfused(curves.ratio, neighbors)
    for name, fit in (("voxels", fit_voxels(curves, neighbors)), ("pooled", fit_pooled(curves, region))):
        assert abs(measured(f"{name} (%)", 100 * (fit.maps.cbf.mean() / 42 - 1))) < 4
        assert fit.maps.att.mean() == approx(2.0, abs=0.04)


@pytest.mark.parametrize("factor", [0.4, 1.6])
def test_a_lesion_of_eight_voxels_keeps_its_contrast(measured, factor):
    lesion = (np.indices(SHAPE) % 5 // 2 == 1).all(axis=0)
    cbf = fit_voxels(*scan(np.where(lesion[..., None], curve(60 * factor), curve()), 1.15 * NOISE)).maps.cbf
    contrast = cbf[lesion.ravel()].mean() - np.median(cbf)
    assert measured("kept (%)", 100 * contrast / (60 * factor - 60)) > 85


def test_each_slice_has_its_own_time_and_each_voxel_its_own_t1():
    later = 0.08 * np.arange(SHAPE[2])
    t1 = np.repeat([1.3, 0.85], SHAPE[1] // 2)
    table = {value: [curve(att=1.3, t1=value, later=time) for time in later] for value in set(t1)}
    tissue = Tissue(np.broadcast_to(1 / t1[:, None], SHAPE).ravel(), np.broadcast_to(later, SHAPE).ravel())
    maps = fit_voxels(*scan(np.array([table[value] for value in t1]), NOISE / 4, tissue=tissue)).maps
    assert maps.att.reshape(SHAPE).mean(axis=(0, 1)) == approx(1.3, abs=0.025)
    assert maps.cbf.reshape(SHAPE).mean(axis=(0, 2)) == approx(60, rel=0.03)


@pytest.mark.parametrize("spatial", [True, False])
def test_arterial_blood_is_found_where_it_is_and_shown_in_the_curve(spatial):
    artery = np.indices(SHAPE)[0] < 4
    blood = 0.005 * 2 * 0.85 / 0.9 * np.exp(-0.8 / 1.65) * (PCASL.delays < 0.8)
    curves, neighbors = scan(curve(att=1.3) + artery[..., None] * blood, NOISE / 3)
    fit, artery = fit_voxels(curves, neighbors if spatial else None), artery.ravel()
    assert fit.maps.cbf[artery].mean() == approx(60, rel=0.04) and fit.maps.abv[artery].mean() == approx(0.5, rel=0.15)
    assert np.mean(fit.maps.abv[~artery] > 0) < 0.01
    shown = regions.mean_curve(curves, fit, artery, absolute=True)
    assert shown["arterial"] == approx(blood, abs=6e-4) and shown["fit"] == approx(shown["data"], abs=6e-4)


def test_a_high_and_early_flow_does_not_pass_for_an_artery():
    tumor = (np.indices(SHAPE) < 4).all(axis=0)
    maps = fit_voxels(*scan(np.where(tumor[..., None], curve(150, 0.6), curve(att=1.2)))).maps
    assert maps.cbf[tumor.ravel()].mean() == approx(150, rel=0.03) and not maps.abv[tumor.ravel()].any()


@pytest.mark.parametrize("att, is_late", [(1.6, False), (2.7, True), (4.0, True)])
def test_label_that_the_delays_cannot_see_is_marked(att, is_late):
    territory = np.indices(SHAPE)[0] < 8
    curves, neighbors = scan(np.where(territory[..., None], curve(att=att), curve()), NOISE / 2)
    unseen = regions.unseen_arrival(curves, fit_voxels(curves, neighbors).maps, neighbors)
    marked = (unseen.late | unseen.silent).reshape(SHAPE)
    assert marked[:6].mean() == approx(float(is_late), abs=0.06) and not marked[9:].any()
    doubts = regions.late_arrival_doubts(unseen, np.ones(len(curves), dtype=bool), PCASL)
    assert [doubt.flag for doubt in doubts] == ["short_delay"] * is_late
    # Without tissue classes, a territory with no label at all could be fluid.
    assert len(list(regions.late_arrival_doubts(unseen, None, PCASL))) == (att == 2.7)


def test_mixed_voxels_give_the_flow_and_transit_time_of_each_tissue():
    gray = np.random.default_rng(2).uniform(0, 1, SHAPE)
    fractions = np.stack([gray, 1 - gray, 0 * gray], axis=3)
    clean = fractions[..., :2] @ np.array([curve(60, 0.9), curve(20, 1.5, 0.85)])
    fractions = fractions.reshape(-1, 3)
    curves = scan(clean, NOISE / 2, tissue=Tissue(1 / by_label_share(fractions, 1.3, 0.85), 0 * gray.ravel())).curves
    grid = (np.ones(SHAPE, dtype=bool), np.full(3, 3.5), 2)
    tissues = fit_pure_tissues(curves, fractions, *grid, (1.3, 0.85), lambda *data: fit_voxels(*data, arterial=False))
    for pure, share, (cbf, att) in zip(tissues, fractions.T, [(60, 0.9), (20, 1.5)]):
        assert pure.cbf[share > 0.1].mean() == approx(cbf, rel=0.05) and not pure.cbf[share < 0.1].any()
        assert pure.att[share > 0.1].mean() == approx(att, abs=0.05)


@pytest.mark.parametrize("timings", [[0, 1, 2, 3, 4, 5], [1, 3, 5]])
def test_images_without_repeats_take_their_noise_from_the_data(timings):
    model = KineticModel(False, PCASL.delays[timings], PCASL.durations[timings], Constants())
    deltam = 1000 * curve(att=1.2)[timings] + np.random.default_rng(0).standard_normal((*SHAPE, len(timings)))
    mask = np.indices(SHAPE)[0] > 0
    maps = fit_transit_time(deltam, np.full(SHAPE, 1000.0), model, mask, spatial_prior=False)
    assert maps.cbf[mask].mean() == approx(60, rel=0.03) and not maps.cbf[~mask].any()
    assert 0.9 < covered(maps.cbf[mask], maps.cbf_sd[mask], 60) < 0.99


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 1), (1, 4, 4)])
@pytest.mark.parametrize("cbf", [0.0, 60.0])
def test_tiny_and_empty_images_give_finite_maps(shape, cbf):
    maps = fit_transit_time(np.broadcast_to(curve(cbf), (*shape, 6)), np.ones(shape), PCASL, np.ones(shape))
    assert all(np.isfinite(values).all() for values in maps) and maps.cbf == approx(cbf, abs=1)


def test_one_delay_is_refused():
    model = KineticModel(False, np.array([1.8]), np.array([1.8]), Constants())
    with pytest.raises(InputError, match="two or more delays"):
        fit_transit_time(np.ones((2, 2, 2, 1)), np.ones((2, 2, 2)), model, np.ones((2, 2, 2)))
