import numpy as np
import pytest

from aslflow.methods.quality import repeats
from tests.methods.acquisitions import pairs

ACQUISITION = pairs(repeats=24)


def levels(differences):
    labels = 900 - differences + np.random.default_rng(0).normal(0, 0.3, 24)
    return np.column_stack([np.full(24, 900.0), labels]).ravel()


def test_an_m0_among_the_controls_is_a_stranger():
    spoiled = levels(8)
    spoiled[0] = 1100
    strange = repeats.strange_pairs(spoiled, ACQUISITION)
    assert np.flatnonzero(strange).tolist() == [0]
    assert not repeats.strangers_doubt(strange, dropped=True).matters
    assert repeats.strangers_doubt(strange, dropped=False).matters


@pytest.mark.parametrize(
    "differences, words", [(8, ""), (np.tile([10, 7, 4], 8), "every 3 pairs"), (np.repeat([8, -8], 12), "its sign")]
)
def test_patterns_that_repeats_cannot_have(differences, words):
    doubts = list(repeats.pattern_doubts(levels(differences), ACQUISITION, np.ones(24, dtype=bool)))
    assert [words in doubt.cause for doubt in doubts] == ([True] if words else [])
