import numpy as np
from pytest import approx
from scipy import signal

from aslflow.methods.dynamic.deconvolution import deconvolve
from aslflow.methods.dynamic.kernels import (
    Kernel,
    at_volume_times,
    average_kernels,
    exponential_kernel,
    fit_gamma_kernel,
)


def test_a_series_that_ends_in_mid_response_does_not_ring():
    true, lagging = (np.arange(600) > 300) * 50.0 + 80, [80.0]
    for value in true[1:]:
        lagging.append(0.9 * lagging[-1] + 0.1 * value)
    noisy = lagging + np.random.default_rng(0).normal(0, 0.05, (1, 600))
    error = deconvolve(noisy, exponential_kernel(0.9, 0.1))[0] - true
    assert np.abs(np.r_[error[:50], error[-50:]]).max() < 2.5


def test_kernels_on_different_steps_are_averaged():
    last = np.array([0, 0, 1.0])
    mean = average_kernels([Kernel(np.array([0, 1.0, 2]), last), Kernel(np.array([0, 0.5, 1]), last)])
    assert (mean.weights.sum(), mean.weights @ mean.times) == approx((1, 1.5))


def test_the_lag_of_a_recursive_filter_is_removed():
    true = 50 + 30 * np.exp(-(((np.arange(300) - 120) / 20) ** 2))
    lagging = 50 + signal.lfilter([0.1], [1, -0.9], true - 50) + np.random.default_rng(0).normal(0, 0.05, 300)
    assert np.abs(lagging - true).max() > 9
    assert deconvolve(lagging[None], exponential_kernel(0.9, 0.1))[0] == approx(true, abs=0.7)


def test_the_fitted_kernel_has_the_true_mean_lag():
    true = 1.0 * (np.arange(240) % 80 >= 50)
    # Two stages that each keep 0.8 of their past lag by 2·0.8/0.2 = 8 steps.
    lagging = signal.lfilter([0.04], [1, -1.6, 0.64], true)
    kernel, r = fit_gamma_kernel(true, 3 + 7 * lagging, 0.25)
    assert kernel.times @ kernel.weights == approx(2.0, abs=0.1)
    assert r > 0.999


def test_a_recordings_pulsation_does_not_alias():
    fine = np.arange(0, 10, 0.01)
    times = np.arange(1.0, 9)
    assert at_volume_times(fine + np.cos(10 * np.pi * fine), fine, times) == approx(times, abs=1e-3)
