import numpy as np
from pytest import approx

from tests.methods.acquisitions import pairs


def test_timings_are_sorted_and_flow_comes_from_the_crushed():
    types = ("m0scan", "n/a", "control", "label", "control", "label")
    acquisition = pairs((0, 2.0, 1.0), volume_types=types, crushers=(0, 0, 4, 4, 0, 0))
    assert acquisition.groups.tolist() == [-1, -1, 1, 1, 0, 0]
    assert acquisition.flow_timings == [1]
    assert acquisition.flow_samples == {(2.0, 1.8)}
    assert acquisition.readout_times == approx([0, 0, 3.8, 3.8, 2.8, 2.8])


def test_each_voxel_has_its_slices_delay():
    acquisition = pairs(slice_times=(0.0, 0.05, 0.1), slice_axis=1)
    assert acquisition.axis_across_slices == 1
    assert acquisition.slice_delays(np.ones((2, 3, 1), dtype=bool)) == approx([0, 0.05, 0.1] * 2)
    assert pairs().axis_across_slices is None


def test_a_refocusing_angle_is_no_excitation():
    assert pairs(flip_angle=30).excitation_angle == 30
    assert pairs(flip_angle=30, spin_echo=True).excitation_angle == 90


def test_one_echo_can_be_taken_from_a_series():
    both = pairs(repeats=2, echo_times=(0.01, 0.01, 0.03, 0.03))
    assert both.first_echoes.tolist() == [True, False]
    late = both.take(both.echo_volumes(-1))
    assert late.volume_times == (8, 12)
    assert late.echo_times == ()
