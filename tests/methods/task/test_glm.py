import numpy as np
from pytest import approx
from scipy import signal

from aslflow.methods.task.glm import fit_prewhitened, fixed_effects, z_scores


def test_null_voxels_with_coloured_noise_have_a_standard_normal_z():
    noise = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(3000, 140)))[:, 20:]
    design = np.column_stack([np.arange(120) // 10 % 2, np.tile([0.5, -0.5], 60), np.ones(120)])
    fit = fit_prewhitened(noise + 100, design, 2, lambda values: np.broadcast_to(values.mean(axis=0), values.shape))
    assert fit.freedom == 117
    # Ordinary least squares gives about 1.5 for the blocks, and 0.6 for the alternation.
    for weights in np.eye(2):
        effect, variance = fit.contrast(weights)
        assert z_scores(effect / np.sqrt(variance), fit.freedom).std() == approx(1, abs=0.06)


def test_z_has_the_tail_of_t():
    assert z_scores(np.array([2.228, -2.228]), 10) == approx([1.96, -1.96], abs=1e-3)


def test_fixed_effects_weigh_by_precision_and_skip_what_is_missing():
    effect, variance, z = fixed_effects(np.array([[2.0, 2], [6, 9]]), np.array([[1.0, 1], [3, 0]]), np.full(2, 1e6))
    assert effect == approx([3, 2])
    assert variance == approx([0.75, 1])
    assert z == approx([3.464, 2], abs=1e-3)
