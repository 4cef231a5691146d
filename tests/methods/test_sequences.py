"""Look-Locker, time encoding and suppression, against values from stepping the magnetisation through time."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg

from aslflow.errors import InputError
from aslflow.methods import Acquisition, Constants, KineticModel
from aslflow.methods.acquisition import Encoding
from aslflow.methods.calibration import look_locker, suppression
from aslflow.methods.models import time_encoding
from aslflow.methods.models.look_locker import LookLocker
from aslflow.methods.subtraction.cycles import regress_cycle_motion

RATE = 1 / 1.3 + 0.01 / 0.9
SINE = np.sin(np.radians(35))
TRAIN = look_locker.Train(2.0 + 0.3 * np.arange(8), 35, presaturated=True)


def test_look_locker_differences():
    delays = tuple(0.2 + 0.3 * np.arange(8))
    acquisition = Acquisition(
        labeling="PCASL",
        volume_types=("deltam",) * 8,
        delays=delays,
        durations=(1.8,) * 8,
        flip_angle=35,
        look_locker=True,
    )
    signal = LookLocker(acquisition, Constants()).signal()
    assert 100 * 60 * SINE * signal.in_tissue(1.0, RATE)[:4] == approx([0.4103, 0.4240, 0.4329, 0.3818], abs=1e-4)


def stepped_controls(t1, presaturated, repetition_time=5.0):
    """Several repetitions of the train, in steps of a millisecond."""
    level, readouts = 1.0, set(np.round(TRAIN.times * 1000).astype(int))
    for _ in range(3):
        level, signals = level * (not presaturated), []
        for step in range(1, round(repetition_time * 1000) + 1):
            level += (1 - level) * -np.expm1(-0.001 / t1)
            if step in readouts:
                signals.append(level)
                level *= np.cos(np.radians(35))
    return np.array(signals)


def test_look_locker_controls():
    assert SINE * look_locker.static_share(TRAIN, np.array(1.3))[[0, -1]] == approx([0.4504, 0.3436], abs=1e-4)


@pytest.mark.parametrize("presaturated", [True, False])
def test_m0_t1_and_the_preparation_come_from_the_controls(presaturated):
    rows = 900 * np.array([stepped_controls(t1, presaturated) for t1 in (1.0, 1.4)])
    fit, found = look_locker.fit_either_train(rows, TRAIN._replace(repetition_time=5.0), np.zeros(2), 1.3)
    assert found == presaturated and fit.m0 == approx(900, rel=2e-3) and 1 / fit.rate == approx([1.0, 1.4], rel=5e-3)


def blocks(size, att=1.0):
    delays = 0.2 + 2.8 / (size - 1) * np.arange(size - 1)[::-1]
    encoding = Encoding(positions=(), delays=tuple(delays), durations=(2.8 / (size - 1),) * (size - 1))
    return encoding, 6000 * KineticModel(False, delays, np.array(encoding.durations), Constants()).in_tissue(att, RATE)


def encoded(matrix, differences):
    return 100 - differences @ (matrix[1:] < 0)


def test_walsh_blocks():
    natural = linalg.hadamard(8)
    walsh = natural[np.argsort((np.diff(natural) != 0).sum(axis=1))]
    decoded = time_encoding.decode(encoded(walsh, blocks(8)[1]), walsh)
    assert decoded[[4, 3, 2]] == approx([0.3540, 0.2591, 0.1896], abs=1e-4)


@pytest.mark.parametrize("size", [4, 8, 12, 16])
def test_each_candidate_is_found_or_refused_and_never_mistaken(size):
    options, random, found = time_encoding.candidates(size), np.random.default_rng(size), 0
    for index in random.permutation(len(options))[:10]:
        matrix = options[index].matrix
        assert np.array_equal(matrix @ matrix.T, size * np.eye(size))
        encoding, differences = blocks(size, random.uniform(0.7, 1.6))
        cycles = encoded(matrix, differences) + random.normal(0, 0.002, (3, size))
        choice, _ = time_encoding.identify(cycles, encoding, Constants(), np.zeros(1))
        assert choice is None or np.array_equal(choice.matrix, matrix)
        found += choice is not None
    assert found >= (8 if size in (8, 16) else 0)


def test_a_matrix_that_no_name_stands_for_is_refused():
    encoding, differences = blocks(8)
    matrix = linalg.hadamard(8)[[0, 5, 1, 7, 2, 6, 3, 4]]
    assert time_encoding.identify(encoded(matrix, differences)[None], encoding, Constants(), np.zeros(1))[0] is None


def test_easls_delays_and_its_sum():
    delays, durations = time_encoding.equal_signal_blocks(1.0, 3.5, 7, 1.65)
    assert delays == approx([1.000, 1.222, 1.478, 1.781, 2.153, 2.635, 3.317], abs=5e-4) and durations.sum() == approx(
        3.5
    )
    volumes = np.random.default_rng(0).random((50, 3))
    assert time_encoding.summed_volume(np.column_stack([volumes, volumes.sum(axis=1)])) == 3
    assert time_encoding.summed_volume(np.column_stack([volumes, volumes[:, 0]])) is None


def test_motion_is_regressed_out_and_the_cycle_stays():
    random, places = np.random.default_rng(0), np.arange(48) % 8
    motion = np.outer(np.cumsum(random.normal(0, 0.2, 48)), [1, 0, 0, 0, 0, 0])
    label = random.normal(0, 1, (5, 8))[:, places]
    rows = 100 + label + np.outer(np.arange(1, 6), motion[:, 0] - motion[:, 0].mean())
    cleaned, count = regress_cycle_motion(rows, 0 * places, places, places >= 0, motion, 3.5)
    assert count == 1 and cleaned == approx(100 + label, abs=0.01)


def suppressed(times, **changes):
    keys = {"volume_types": ("control", "label"), "delays": (2.0, 2.0), "durations": (1.8, 1.8), "suppressed": True}
    return Acquisition(labeling="PCASL", suppression_times=times, **keys | changes)


def test_what_suppression_leaves():
    assert suppression.control_share(suppressed((2.05, 3.276)), np.array([0, 0.7315]), 1.3) == approx(
        [0.1302, 0.5045], abs=1e-4
    )
    assert suppression.judge_controls(suppressed((2.05, 3.276)), 1.3).matters


@pytest.mark.parametrize(
    "times, words", [((), "lacks"), ((2.05, 3.9), "before one readout"), ((2.05, 3.38), "near the null")]
)
def test_controls_that_cannot_give_m0(times, words):
    with pytest.raises(InputError, match=words):
        suppression.judge_controls(suppressed(times), 1.3)
