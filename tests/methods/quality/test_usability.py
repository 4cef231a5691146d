import numpy as np
import pytest
from pytest import approx

from aslflow.methods.quality import usability
from tests.methods.acquisitions import flags

X, Y, Z = np.indices((24, 24, 24)) - 11.5
BALL = X**2 + Y**2 + Z**2 < 11**2


@pytest.mark.parametrize(
    "cbf, human, expected",
    [(45, True, []), (-45, True, ["negative_cbf"]), (200, True, ["implausible_cbf"]), (200, False, [])],
)
def test_the_level_of_flow(cbf, human, expected):
    assert flags(usability.level_doubts(cbf, True, human)) == expected


def test_noise_is_measured_with_and_without_repeats():
    random = np.random.default_rng(0)
    assert usability.spatial_noise(random.normal(50, 10, BALL.sum()), BALL) == approx(10, rel=0.1)
    volumes = random.normal(0, 1, (2000, 50))
    pairwise = volumes[:, ::2] - volumes[:, 1::2]
    adjacent = np.diff(volumes) * (-1) ** np.arange(49)
    # Both are means of 25 pairs: √(2/25).
    assert usability.temporal_noise(pairwise) == approx(0.283, rel=0.05)
    assert usability.temporal_noise(adjacent) == approx(0.283, rel=0.05)


def test_noise_does_not_pass_for_arteries():
    assert usability.variation(np.array([5.0, 15.0]), snr=1 / 0.3) == approx(0.4)
    assert flags(usability.vascular_doubts(1.3, 4.0, "grey matter")) == ["vascular"]
    assert not flags(usability.vascular_doubts(1.3, 0.5, "grey matter"))
    assert flags(usability.noise_doubts({"snr": 0.5})) == ["low_snr"]
    assert not flags(usability.noise_doubts({"snr": 4.0, "negative_share": 0.02}))


@pytest.mark.parametrize("left, index, words", [(60, 0, []), (30, -2 / 3, ["the left side has 50%"])])
def test_an_unlabelled_side(left, index, words):
    means, errors = usability.territory_means(np.where(X < 0, left, 60.0)[BALL], BALL, np.eye(4))
    assert usability.asymmetry(means) == approx(index)
    assert [doubt.cause[:21] for doubt in usability.asymmetry_doubts(means, errors, shaded=False)] == words


def test_half_a_ball_is_half_cut_off():
    assert usability.cut_off_share(BALL) == 0
    assert usability.cut_off_share(BALL[..., :12]) == approx(0.5)
    assert flags(usability.coverage_doubts(0.5)) == ["coverage"]
    assert usability.is_slab(BALL[..., 10:14], np.full(3, 6.0))
    assert not usability.is_slab(BALL, np.full(3, 6.0))
