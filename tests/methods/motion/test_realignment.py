from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import hadamard

from aslflow.methods.acquisition import Encoding
from aslflow.methods.motion.center_of_mass import center_of_mass_shifts, comparable_volumes
from aslflow.methods.motion.contrasts import Contrasts
from aslflow.methods.motion.realignment import (
    apply_motion,
    estimate_motion,
    framewise_displacement,
    head_radius,
    world_parameters,
)
from aslflow.methods.motion.rigid_registration import ContrastTarget, rigid_parameters
from tests.methods.acquisitions import pairs
from tests.methods.motion.phantom import AFFINE, MASK, SHAPE, ZOOMS, head, positions, series

STILL = head()
# Label in one half of the head, which pulls an image's centre as a shift would.
ONE_SIDED = STILL * (positions()[..., 1] > 0)


def motion(volumes, acquisition, **options):
    contrasts = Contrasts.of(acquisition, len(volumes), **options)
    return world_parameters(estimate_motion(series(volumes), MASK, ZOOMS, contrasts), SHAPE, AFFINE)


def test_motion_is_found_and_undone():
    moved = series([STILL, STILL, *[head((1.5, -1, 2), (1, 0, -2))] * 2])
    matrices = estimate_motion(moved, MASK, ZOOMS, Contrasts.of(None, 4))
    found = world_parameters(matrices, SHAPE, AFFINE)
    assert found[3, :3] == approx([1.5, -1, 2], abs=0.02) and np.degrees(found[3, 3:]) == approx([1, 0, -2], abs=0.03)
    assert (apply_motion(moved, matrices, MASK)[..., 3] - STILL)[MASK].std() < 2
    assert framewise_displacement(found, 50) == approx([0, 0, 4.5 + 50 * np.radians(3), 0], abs=0.08)
    assert head_radius(MASK, ZOOMS) == approx(np.sqrt((65**2 + 75**2 + 45**2) / 5), rel=0.03)


def test_neither_label_nor_delay_nor_task_passes_for_motion():
    acquisition = pairs((0.5, 1.5), repeats=2)
    volumes = [STILL, STILL - 0.02 * ONE_SIDED, 0.5 * STILL + 0.02 * ONE_SIDED, 0.5 * STILL] * 2
    assert not motion(volumes, acquisition).round(9).any()
    task = np.repeat([0.0, 1, 0, 1], 2)
    patch = STILL * (np.linalg.norm(positions() - (30, 30, 10), axis=3) < 25)
    assert not motion([STILL + 0.05 * level * patch for level in task], pairs(repeats=4), task=task).round(9).any()


@pytest.mark.parametrize("cycles", [2, 3])
def test_one_jerk_between_two_cycles_of_delays_is_no_drift(cycles):
    """A drift, less offsets that grow through each cycle, gives the same steps; it would move label against control."""
    shifts = np.repeat(np.arange(cycles) > 0, 6) * 0.8
    shares = np.tile([0, 0.03, 0, 0.02, 0, 0.01], cycles)
    volumes = [head((0, y, 0)) * (1 - share) for y, share in zip(shifts, shares)]
    assert motion(volumes, pairs((0.5, 1.0, 1.5), repeats=cycles))[:, 1] == approx(shifts, abs=0.02)


def test_delays_that_follow_each_other_are_aligned_across_their_contrast():
    volumes = [STILL] * 2 + [20 * np.sqrt(head((0, 5, 0)))] * 2
    assert motion(volumes, pairs((0.5, 1.5)))[2, :3] == approx([0, 5, 0], abs=0.15)


def encoded(cycles):
    plain = pairs(repeats=2 * cycles)
    encoding = Encoding(positions=(0, 1, 2, 3) * cycles, delays=(1.0, 1.5, 2.0), durations=(0.5,) * 3)
    return replace(plain, volume_types=("control",) * 4 * cycles, encoding=encoding)


def test_the_pattern_of_a_time_encoding_is_no_motion_and_a_drift_under_it_is():
    label = np.tile(np.array([0.03, 0.01, 0.02]) @ (hadamard(4)[1:] < 0), 3)
    volumes = [STILL - share * ONE_SIDED for share in label]
    assert not motion(volumes, encoded(3)).round(9).any()
    assert np.abs(center_of_mass_shifts(series(volumes), MASK, comparable_volumes(encoded(3), 12))).max() < 1e-6
    drift = np.linspace(0, 1, 12)
    volumes = [head((0, y, 0)) - share * ONE_SIDED for y, share in zip(drift, label)]
    assert motion(volumes, encoded(3))[:, 1] == approx(drift, abs=0.03)


@pytest.mark.parametrize("stored", [np.arange(8), np.r_[0:8:2, 1:8:2]], ids=["echo by echo", "in blocks"])
def test_the_echoes_of_one_excitation_take_the_first_ones_motion(stored):
    acquisition = replace(pairs(repeats=2).take(np.repeat(np.arange(4), 2)), echo_times=(0.01, 0.1) * 4)
    shifts = np.repeat([0, 0, 2, 2], 2)
    noise = np.random.default_rng(0).uniform(size=SHAPE)
    volumes = [noise if index % 2 else head((shifts[index], 0, 0)) for index in stored]
    assert motion(volumes, acquisition.take(stored))[:, 0] == approx(shifts[stored], abs=0.02)


def test_look_locker_phases_that_are_stored_apart_stay_aligned():
    """Each phase starts where the head began, however far it had drifted when the one before it ended."""
    by_phase = np.array([0, 1, 4, 5, 2, 3, 6, 7])
    acquisition = replace(pairs((0.3, 0.6), repeats=2), look_locker=True).take(by_phase)
    drift = 0.15 * np.array([0, 2, 4, 6, 1, 3, 5, 7])
    volumes = [head((y, 0, 0)) * level for y, level in zip(drift, np.repeat([1, 0.7], 4))]
    found = motion(volumes, acquisition)[:, 0]
    assert found == approx(drift, abs=0.03)
    in_trains = acquisition.take(np.array([0, 4, 1, 5, 2, 6, 3, 7]))
    assert Contrasts.of(in_trains, 8).order.tolist() == list(range(8))


def test_a_volume_that_is_not_used_takes_its_neighbours_motion():
    acquisition = replace(pairs(repeats=3), volume_types=("m0scan", "control", "label", "control", "label", "n/a"))
    found = motion([STILL * 0, STILL, STILL, head((2, 0, 0)), head((2, 0, 0)), STILL * 0], acquisition)
    assert found[:, 0] == approx([0, 0, 0, 2, 2, 2], abs=0.02)


def test_the_centre_of_mass_follows_a_shift():
    volumes = series([STILL, STILL, head((0, 3, 0)), STILL * 0])
    shifts = center_of_mass_shifts(volumes, MASK, comparable_volumes(pairs(repeats=2), 4))
    assert shifts[2] == approx([0, 0.5, 0], abs=0.02) and np.isnan(shifts[3]).all()
    assert np.isnan(center_of_mass_shifts(volumes[..., :2], MASK, comparable_volumes(pairs(), 2))).all()
    assert not comparable_volumes(None, 3).any()


def test_another_contrast_is_registered_from_afar_and_noise_is_not():
    target = ContrastTarget(STILL, MASK, ZOOMS, across=2)
    found = target.find_real_motion(np.sqrt(head((14, -10, 0), (0, 0, 8))))
    assert rigid_parameters(found[None])[0] == approx([14, -10, 0, 0, 0, np.radians(8)], abs=0.3)
    assert target.find_real_motion(np.sqrt(STILL)) is None
    assert target.register(np.random.default_rng(0).uniform(size=SHAPE)).doubt == np.inf


def test_stored_look_locker_differences_have_no_motion():
    acquisition = replace(pairs((0.3, 0.6)), volume_types=("deltam",) * 4, look_locker=True)
    assert not motion([STILL] * 4, acquisition).any()
