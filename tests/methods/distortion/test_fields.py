import numpy as np
import pytest
from pytest import approx

from aslflow.errors import InputError
from aslflow.methods.distortion.opposite_pair import fit_pair
from aslflow.methods.distortion.phase_map import phase_in_radians, smooth_field, unwrap
from aslflow.methods.distortion.placement import Field, place_field
from aslflow.methods.distortion.unwarping import Epi, PhaseEncoding, direction_along, jacobian, unwarp, unwarp_mask
from tests.methods.motion.phantom import AFFINE, MASK, SHAPE, ZOOMS, head, positions
from tests.support import rms

FORWARD, BACKWARD = PhaseEncoding("j", 0.05), PhaseEncoding("j-", 0.05)


def hertz(points):
    return 40 * np.exp(-np.sum((points - (0, 35, 0)) ** 2, axis=-1) / (2 * 30**2))


FIELD = hertz(positions())


def acquired(sign, shift=(0, 0, 0), points=None):
    """Each voxel shows the tissue that the field shifts onto it, over the length that is squeezed into it."""

    def origin(heard):
        place = heard
        for _ in range(12):
            place = heard - sign * 0.05 * hertz(place - shift)[..., None] * (0, 6, 0)
        return place

    points = positions() if points is None else points
    lower, upper = origin(points - (0, 0.5, 0)), origin(points + (0, 0.5, 0))
    return head(shift, points=(lower + upper) / 2) * (upper - lower)[..., 1]


def test_the_worked_values():
    y = np.linspace(-30, 30, 601)
    field = 50 * np.exp(-(y**2) / 50).reshape(1, -1, 1)
    assert (PhaseEncoding("j", 0.06).per_hertz * field.max()).tolist() == approx([0, 3, 0])
    # The line is sampled ten times in each voxel.
    stretch = jacobian(field, PhaseEncoding("j", 0.6))
    assert (stretch.min(), stretch.max()) == approx((0.637, 1.363), abs=1.5e-3)
    density = np.diff(np.interp(np.r_[y - 0.05, 30.05], y + 0.06 * field.ravel(), y)) / 0.1
    flow = 60 * density.reshape(field.shape)
    without = unwarp(flow, field, PhaseEncoding("j", 0.6), is_signal=False)[:, 20:-20]
    assert (without.min(), without.max()) == approx((44.0, 94.2), abs=0.2)
    assert unwarp(flow, field, PhaseEncoding("j", 0.6))[:, 20:-20] == approx(60, abs=0.1)


def test_distortion_and_motion_are_undone_together_also_from_a_mirrored_grid():
    assert rms((acquired(-1) - head())[MASK]) > 100
    to_source = np.diag([1.0, -1, 1, 1])
    to_source[:3, 3] = (0.5, SHAPE[1] - 1, 0)
    corrected = unwarp(acquired(-1, (3, 0, 0))[:, ::-1], FIELD, FORWARD, to_source)
    assert rms((corrected - head())[MASK]) < 6
    assert direction_along(BACKWARD.heading(AFFINE), AFFINE @ to_source) == "j"
    assert np.mean(unwarp_mask(acquired(1) > 450, FIELD, FORWARD) != MASK) < 0.02


def test_a_pair_gives_field_motion_and_gain():
    fit = fit_pair(Epi(acquired(1), AFFINE, FORWARD), Epi(0.8 * acquired(-1, (2, 0, -1)), AFFINE, BACKWARD))
    assert 0.05 * rms((fit.field - FIELD)[MASK]) < 0.03
    assert fit.gain == approx(1.25, rel=0.01)
    assert fit.to_second[:3] @ [13.5, 15.5, 9.5, 1] == approx([13.5 + 1 / 3, 15.5, 9.5 - 1 / 6], abs=0.02)
    assert fit.correlation_before < 0.8 and fit.correlation_after > 0.995


def test_a_pair_of_single_slices_of_a_rat():
    tiny = np.diag([0.1, 0.1, 0.1, 1]) @ AFFINE
    one = positions()[:, :, 10:11]
    fit = fit_pair(Epi(acquired(1, points=one), tiny, FORWARD), Epi(acquired(-1, points=one), tiny, BACKWARD))
    assert 0.05 * rms((fit.field[..., 0] - FIELD[..., 10])[MASK[..., 10]]) < 0.03


@pytest.mark.parametrize("low, high", [(-np.pi, np.pi), (-4096, 4096), (0, 4096), (-3142, 3142), (-1, 1), (0, 1)])
def test_a_phase_that_wraps_is_scaled_unwrapped_and_smoothed(low, high):
    noise = np.random.default_rng(0).normal(size=SHAPE) * np.where(MASK, 0.1, 10)
    turns = (0.04 * FIELD + noise / (2 * np.pi) + 0.5) % 1
    phase, assumption = phase_in_radians(low + turns * (high - low))
    field = smooth_field(unwrap(phase, MASK) / (2 * np.pi * 0.04), MASK, ZOOMS, head())
    assert assumption is None and rms((field - FIELD)[MASK]) < 0.3 and np.abs(field - FIELD).max() < 15


def test_a_phase_that_does_not_show_its_scale_is_taken_as_siemens_and_noise_is_refused():
    for stored in (25.6 * (FIELD - 5), 2048 + 12.8 * (FIELD - 5)):
        phase, assumption = phase_in_radians(stored)
        assert np.allclose(phase, np.pi * (FIELD - 5) / 160) and "is taken for" in assumption
    with pytest.raises(InputError, match="unknown units"):
        phase_in_radians(1000 * FIELD)
    with pytest.raises(InputError, match="noise"):
        unwrap(np.random.default_rng(0).uniform(-3, 3, SHAPE), MASK)


@pytest.mark.parametrize("start, blank", [(0, 0), (-4096, -4096), (-4096, 0)])
def test_the_edge_of_a_blanked_background_is_no_wrap(start, blank):
    # From 0.5 to 0.6 rad, far from any wrap.
    true = 0.5 + FIELD / 400
    phase, assumption = phase_in_radians(np.where(MASK, start + (true / (2 * np.pi) + 0.5) * (4096 - start), blank))
    assert phase[MASK] == approx(true[MASK]) and "is taken for" in assumption


def test_a_field_follows_the_head_and_its_own_image_tells_the_sign():
    shift = np.array([5.0, -7, 3])
    field = Field(hertz(positions() - shift), AFFINE, np.sqrt(head(shift)))
    right, wrong = (place_field(field, Epi(acquired(1), AFFINE, each), MASK, AFFINE) for each in (FORWARD, BACKWARD))
    assert 0.05 * rms((right.field - FIELD)[MASK]) < 0.02
    assert right.misfits[1] < 0.7 * right.misfits[0] and wrong.misfits[1] > 1.2 * wrong.misfits[0]
    by_header = place_field(field._replace(image=None), Epi(acquired(1), AFFINE, FORWARD), MASK, AFFINE)
    assert by_header.misfits is None and np.allclose(by_header.field, field.hertz, atol=1e-3)
