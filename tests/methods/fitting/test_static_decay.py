"""Where the T2 of tissue is measured."""

import numpy as np

from aslflow.methods.fitting.static_decay import most_labelled, purest


def test_the_voxels_with_most_label_leave_out_the_vessels():
    chosen = np.flatnonzero(most_labelled(np.arange(101.0)[:, None] * [1, 0.5]))
    assert chosen.tolist() == list(range(88, 100))


def test_a_tissue_that_fills_no_voxel_by_half_has_no_pure_voxels():
    assert purest(np.array([0.1, 0.6, 0.7, 0.8, 0.9])).tolist() == [False] * 4 + [True]
    assert not purest(np.array([0.1, 0.4])).any()
