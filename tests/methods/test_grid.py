import numpy as np
import pytest
from pytest import approx

from aslflow.methods import grid

BOX = np.pad(np.ones((4, 3, 2), dtype=bool), 2)


def test_rows_return_to_their_voxels():
    image = np.random.default_rng(0).normal(size=(*BOX.shape, 3))
    assert grid.unmask(image[BOX], BOX) == approx(image * BOX[..., None])


def test_the_size_of_a_mask():
    assert grid.extent(BOX, np.array([1, 2, 3])) == approx([4, 6, 6])
    assert BOX[grid.bounding_box(BOX, 1)].shape == (6, 5, 4)
    assert grid.dilate(BOX, 1).sum() == 6 * 5 * 4
    assert grid.is_human_sized(BOX, np.full(3, 30)) and not grid.is_human_sized(BOX, np.full(3, 5))


@pytest.mark.parametrize(
    "shape, zooms, axis", [((9, 2, 9), (1, 1, 3), 1), ((9,) * 3, (4, 2, 2), 0), ((9,) * 3, (2,) * 3, 2)]
)
def test_the_axis_across_slices(shape, zooms, axis):
    assert grid.slice_axis(shape, np.diag([*zooms, 1.0])) == axis


def test_nothing_leaks_in_from_outside_a_mask():
    image = np.where(BOX, 5.0, 900.0)
    assert grid.smooth_within(image, BOX, 2.0)[BOX] == approx(5, rel=1e-5)
    assert grid.smooth_rows(image[BOX][:, None], BOX, 2.0) == approx(5, rel=1e-5)
    points = np.array([[1.6, 2, 2], [1.4, 2, 2], [-9, 2, 2]]).T
    assert grid.MaskedSampler(BOX, points)(image) == approx([5, 0, 0])


def test_holes_are_filled_and_islands_dropped():
    cube = np.pad(np.ones((5, 5, 5), dtype=bool), 3)
    spoiled = cube.copy()
    spoiled[5, 5, 5] = False
    spoiled[0, 0, 0] = True
    assert np.array_equal(grid.closed(grid.largest_component(spoiled), np.ones(3), 1.0), cube)


def test_grids_agree_but_for_rounding():
    assert grid.same_grid((4, 4, 4, 9), np.eye(4), (4, 4, 4), np.eye(4) + 1e-5)
    assert not grid.same_grid((4, 4, 4), np.eye(4), (4, 4, 4), np.eye(4) + 0.1 * np.eye(4, k=3))


def test_a_coarse_voxel_is_the_mean_of_the_fine_ones():
    fine = np.random.default_rng(1).normal(size=(6, 6, 6))
    to_fine = np.diag([3.0, 3, 3, 1])
    to_fine[:3, 3] = 1
    assert grid.resample(fine, to_fine, (2, 2, 2)) == approx(fine[1::3, 1::3, 1::3], abs=1e-5)
    assert grid.average_onto([fine], to_fine, (2, 2, 2))[..., 0] == approx(
        fine.reshape((2, 3) * 3).mean((1, 3, 5)), abs=1e-5
    )
