import numpy as np
import pytest
from scipy import ndimage

from aslflow.methods.motion.interpolation import Spline, move_volume
from aslflow.methods.motion.rigid_registration import centered_frame, rigid_matrix, rigid_parameters
from tests.methods.motion.phantom import MASK, SHAPE, ZOOMS, head

NOISE = np.random.default_rng(0).normal(size=(9, 12, 7)).astype(np.float32)


@pytest.mark.parametrize("order", "CF")
def test_splines_are_scipys(order):
    volume = np.asarray(NOISE, order=order)
    points = np.random.default_rng(1).uniform(0, 6, (3, 50))
    assert np.allclose(Spline(volume)(points), ndimage.map_coordinates(volume, points, mode="nearest"), atol=1e-5)
    assert Spline(volume)(np.array([[-5.0], [3], [40]])) == pytest.approx(volume[0, 3, -1], abs=1e-5)


@pytest.mark.parametrize("order", "CF")
def test_three_passes_undo_a_motion_as_well_as_one_in_three_dimensions(order):
    parameters = np.array([2.0, -3.5, 1.0, *np.radians([4, -3, 6])])
    frame = centered_frame(SHAPE, ZOOMS)
    matrix = np.linalg.inv(frame) @ rigid_matrix(parameters) @ frame
    moved = np.asarray(head(parameters[:3], np.degrees(parameters[3:])), order=order)
    ours, scipys = (
        (each - head())[MASK].std() for each in (move_volume(moved, matrix), ndimage.affine_transform(moved, matrix))
    )
    assert ours < min(1.1 * scipys, 2)
    assert rigid_parameters(rigid_matrix(parameters)[None])[0] == pytest.approx(parameters)


def test_a_single_slice_moves_within_its_plane():
    shift = np.eye(4)
    shift[0, 3] = 2
    assert np.allclose(move_volume(NOISE[..., :1], shift)[:-2], NOISE[2:, :, :1], atol=1e-6)


@pytest.mark.parametrize("order", [2, 3])
def test_a_spline_on_its_grid_is_what_it_is_at_those_points(order):
    spline, voxels = Spline(NOISE, 0.8, order, interpolating=False), np.indices(NOISE.shape).reshape(3, -1)
    assert np.allclose(spline.on_grid().ravel(), spline(voxels), atol=1e-5)
    for axis, step in enumerate(0.25 * np.eye(3)[:, :, None]):
        assert np.allclose(spline.on_grid(axis).ravel(), 2 * (spline(voxels + step) - spline(voxels - step)), atol=1e-5)
