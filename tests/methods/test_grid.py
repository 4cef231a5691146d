import tracemalloc
from itertools import product

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

from aslflow.methods import filters, grid, morphology, sampling
from aslflow.threads import using_threads

BOX = np.pad(np.ones((4, 3, 2), dtype=bool), 2)


def test_rows_return_to_their_voxels():
    image = np.random.default_rng(0).normal(size=(*BOX.shape, 3))
    assert grid.unmask(image[BOX], BOX) == approx(image * BOX[..., None])


def test_the_size_of_a_mask():
    assert grid.extent(BOX, np.array([1, 2, 3])) == approx([4, 6, 6])
    assert BOX[grid.bounding_box(BOX, 1)].shape == (6, 5, 4)
    assert morphology.dilate(BOX, 1).sum() == 6 * 5 * 4
    assert grid.is_human_sized(BOX, np.full(3, 30)) and not grid.is_human_sized(BOX, np.full(3, 5))


@pytest.mark.parametrize(
    "shape, zooms, axis", [((9, 2, 9), (1, 1, 3), 1), ((9,) * 3, (4, 2, 2), 0), ((9,) * 3, (2,) * 3, 2)]
)
def test_the_axis_across_slices(shape, zooms, axis):
    assert grid.slice_axis(shape, np.diag([*zooms, 1.0])) == axis


def test_nothing_leaks_in_from_outside_a_mask():
    image = np.where(BOX, 5.0, 900.0)
    assert filters.smooth_within(image, BOX, 2.0)[BOX] == approx(5, rel=1e-5)
    assert filters.smooth_rows(image[BOX][:, None], BOX, 2.0) == approx(5, rel=1e-5)
    points = np.array([[1.6, 2, 2], [1.4, 2, 2], [-9, 2, 2]]).T
    assert sampling.MaskedSampler(BOX, points)(image) == approx([5, 0, 0])


def test_holes_are_filled_and_islands_dropped():
    cube = np.pad(np.ones((5, 5, 5), dtype=bool), 3)
    spoiled = cube.copy()
    spoiled[5, 5, 5] = False
    spoiled[0, 0, 0] = True
    assert np.array_equal(morphology.closed(morphology.largest_component(spoiled), np.ones(3), 1.0), cube)


def test_grids_agree_but_for_rounding():
    assert grid.same_grid((4, 4, 4, 9), np.eye(4), (4, 4, 4), np.eye(4) + 1e-5)
    assert not grid.same_grid((4, 4, 4), np.eye(4), (4, 4, 4), np.eye(4) + 0.1 * np.eye(4, k=3))


def test_a_coarse_voxel_is_the_mean_of_the_fine_ones():
    fine = np.random.default_rng(1).normal(size=(6, 6, 6))
    to_fine = np.diag([3.0, 3, 3, 1])
    to_fine[:3, 3] = 1
    assert sampling.resample(fine, to_fine, (2, 2, 2)) == approx(fine[1::3, 1::3, 1::3], abs=1e-5)
    assert sampling.average_onto([fine], to_fine, (2, 2, 2))[..., 0] == approx(
        fine.reshape((2, 3) * 3).mean((1, 3, 5)), abs=1e-5
    )


LAYOUTS = {"C": np.ascontiguousarray, "F": np.asfortranarray, "cropped": lambda v: np.pad(v, 1)[1:-1, 1:-1, 1:-1]}
RANDOM_SHAPES = [(9, 12, 7), (8, 6, 1), (1, 2, 5)]


@pytest.fixture(params=product(RANDOM_SHAPES, LAYOUTS), ids=str)
def noise(request):
    shape, layout = request.param
    return LAYOUTS[layout](np.random.default_rng(0).normal(size=shape).astype(np.float32))


@pytest.mark.parametrize("mode", ["nearest", "reflect", "constant"])
def test_smoothing_is_scipys(noise, mode):
    sigma = np.array([1.0, 2.0, 0.0])
    assert filters.smooth(noise, sigma, mode) == approx(ndimage.gaussian_filter(noise, sigma, mode=mode), abs=1e-5)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_interpolation_is_scipys_within_and_beyond_the_grid(noise, order):
    points = np.random.default_rng(1).uniform(-2, 13, (3, 500))
    expected = ndimage.map_coordinates(noise, points, order=order, mode="nearest")
    both = sampling.sample_each([noise, np.ascontiguousarray(-noise)], points, order)
    assert both == approx(np.array([expected, -expected]), abs=2e-5)


@pytest.mark.parametrize("fade, mode", [(False, "nearest"), (True, "grid-constant")])
def test_resampling_is_scipys_and_the_same_on_any_number_of_threads(noise, fade, mode):
    matrix, shape = np.diag([0.2, 0.2, 0.2, 1]), (50, 60, 45)
    matrix[:3] += np.random.default_rng(2).uniform(-1, 1, (3, 4)) * [0.03, 0.03, 0.03, 2]
    found = sampling.resample_linearly(noise, matrix, shape, fade)
    assert np.abs(found - ndimage.affine_transform(noise, matrix, output_shape=shape, order=1, mode=mode)).max() < 2e-5
    with using_threads(3):
        assert np.array_equal(sampling.resample_linearly(noise, matrix, shape, fade), found)


def test_morphology_is_scipys(noise):
    few, many, reach, zooms = noise > 0.6, noise > -0.6, np.array([1, 2, 0]), np.array([1.0, 2.0, 3.5])
    assert np.array_equal(morphology.dilate(few, reach), ndimage.maximum_filter(few, 2 * reach + 1))
    assert np.array_equal(morphology.erode(many, reach), ndimage.minimum_filter(many, 2 * reach + 1))
    assert np.array_equal(morphology.fill_holes(many), ndimage.binary_fill_holes(many))
    faces = ndimage.generate_binary_structure(3, 1)
    assert np.array_equal(morphology.brightest_neighbor(noise), ndimage.maximum_filter(noise, footprint=faces))
    one = noise == noise.max()
    distances = np.minimum(ndimage.distance_transform_edt(~one, zooms), 4)
    assert np.minimum(morphology.distance_to(one, zooms, 4), 4) == approx(distances, abs=1e-5)


def test_smoothing_a_very_long_axis_needs_no_matrix_of_its_length_squared():
    line = np.zeros((4000, 1, 1), dtype=np.int16)
    line[2000] = 1
    tracemalloc.start()
    smoothed = filters.smooth(line, 2.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert smoothed[2000, 0, 0] == approx(1 / (2 * np.sqrt(2 * np.pi)), rel=1e-3) and peak < 1e6
