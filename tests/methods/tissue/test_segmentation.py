"""The mixture, the outline and the fractions, on a head of nested shells."""

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

from aslflow.methods.tissue import brain_outline, t1w_head
from aslflow.methods.tissue.fractions import Expectation, Levels, pure_levels, unmix
from aslflow.methods.tissue.mixture import DEEP, FLUID, GRAY, OTHER, WHITE, fit_mixture

X, Y, Z = np.indices((44, 44, 44)) - 21.5
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
# From the centre: a ventricle, a nucleus, white matter, cortex, fluid, bone, scalp and air.
SHELL = np.digitize(RADIUS, [4, 6, 11, 16, 17.5, 19, 21])
IMAGE = np.array([0.3, 0.85, 1.0, 0.7, 0.3, 0.1, 1.4, 0], dtype=np.float32)[SHELL]
CLASS = np.array([FLUID, DEEP, WHITE, GRAY, FLUID, FLUID, OTHER, OTHER])[SHELL]
BEYOND = 2 * (RADIUS - 17)
AFFINE = np.diag([2.0, 2, 2, 1])


@pytest.fixture(scope="module")
def fitted():
    priors = ndimage.gaussian_filter(np.moveaxis(np.eye(5)[CLASS], 3, 0), (0, 1, 1, 1)) + 0.02
    bias = 300 * np.exp(0.03 * X + 0.0006 * Y**2)
    image = bias * (IMAGE + np.random.default_rng(0).normal(0, 0.02, IMAGE.shape))
    return image, bias, priors, fit_mixture(image, priors, RADIUS < 21, np.ones(IMAGE.shape))


def test_the_mixture_finds_the_classes_and_a_bias_of_a_factor_3(fitted):
    _, bias, _, mixture = fitted
    brain = RADIUS < 16
    assert np.mean(mixture.posteriors.argmax(axis=0)[brain] == CLASS[brain]) > 0.98
    assert (mixture.bias / bias)[brain] == approx(1, abs=0.04)


def test_the_levels_are_those_of_the_pure_tissues(fitted):
    image, _, priors, mixture = fitted
    assert pure_levels(image / mixture.bias, mixture, priors[GRAY], RADIUS < 8) == approx(
        (0.3, 0.7, 0.85, 1.0, 0.02), abs=0.04
    )


def test_the_outline_holds_the_brain_and_does_not_cross_a_bridge_to_the_scalp():
    image = np.where((abs(X) < 1) & (abs(Y) < 1) & (RADIUS > 16) & (RADIUS < 19), 0.7, IMAGE)
    tissue = brain_outline.find_tissue(image, (image > 0.5) * 1.0, BEYOND, darkest=0.5)
    brain = brain_outline.outline(image, tissue, BEYOND, fluid=0.3)
    assert brain[RADIUS < 16].all() and not brain[SHELL >= 6].any() and not tissue[SHELL == 0].any()


def test_a_thin_sheet_over_the_cortex_is_a_membrane_but_only_in_a_fine_image():
    cortex, dura, mask = Z < 10, Z == 13.5, Z < 15
    found = brain_outline.membranes(cortex | dura, mask, np.ones(3))
    assert found[dura].all() and not found[cortex].any()
    assert not brain_outline.membranes(cortex | dura, mask, np.full(3, 2.0)).any()


@pytest.mark.parametrize(
    "value, nucleus, white, gray_possible, fractions",
    [
        (0.8, 0, 0.5, 1, (0.5, 0.5, 0)),
        (0.8, 1, 0.5, 1, (1, 0, 0)),
        (0.6, 0, 0.5, 0, (0, 0.5, 0.5)),
        (1.0, 0, 0.01, 1, (0, 1, 0)),
        (0.0, 0, 0.5, 1, (0, 0, 1)),
    ],
    ids=["mixed", "the thalamus", "a ventricle's wall", "pure against the prior", "bone"],
)
def test_fractions_by_hand(value, nucleus, white, gray_possible, fractions):
    expected = Expectation(*np.array([[nucleus], [white], [gray_possible]], dtype=float))
    assert unmix(np.array([value]), Levels(0.2, 0.6, 0.8, 1.0, 0.02), expected)[0] == approx(fractions)


def test_a_noisy_background_is_removed_and_a_dark_one_left():
    noise = np.random.default_rng(0).uniform(0, 1.2, IMAGE.shape).astype(np.float32)
    ratio = np.where(RADIUS > 16, noise, IMAGE)
    for offset in (0, -0.6):
        cleaned = t1w_head.without_background_noise(ratio + np.float32(offset), AFFINE)
        assert cleaned[RADIUS > 19].mean() < 0.05 and cleaned[RADIUS < 14] == approx(IMAGE[RADIUS < 14], abs=0.05)
    assert t1w_head.without_background_noise(IMAGE, AFFINE) is IMAGE


def test_the_head_its_top_and_its_centre_are_found_under_a_bias():
    depth, shading = t1w_head.find_head(IMAGE * 2 ** (X / 21))
    assert (depth > 0)[RADIUS < 19].all() and shading[33, 22, 22] > 1.1 * shading[10, 22, 22]
    assert t1w_head.locate_head(depth > 1, AFFINE)[0] == approx([43, 43, 85], abs=3)
    assert t1w_head.thickest_part(IMAGE, AFFINE) == approx([43, 43, 43], abs=2)
    folded = t1w_head.folded(IMAGE, depth)
    assert folded[SHELL == 6].max() < 0.8 * folded[SHELL == 2].min()


def test_a_blurred_image_is_sharpened_towards_what_it_was():
    blurred = ndimage.gaussian_filter(IMAGE, 0.8)
    assert np.std(t1w_head.sharpened(blurred, RADIUS < 15) - IMAGE) < 0.8 * np.std(blurred - IMAGE)


def test_the_working_grid_keeps_positions():
    volume, affine = np.zeros((20, 20, 20), dtype=np.float32), np.diag([-1.0, 1, 1, 1])[:, [1, 0, 2, 3]]
    volume[4:8, 10:14, 6:10] = 1
    cut, grid = t1w_head.crop(*(moved := t1w_head.upright(volume, affine)), moved[0] > 0)
    assert (grid @ [*ndimage.center_of_mass(cut), 1])[:3] == approx([-11.5, 5.5, 7.5], abs=0.01)
