"""When the model of several echoes applies, and what it assumes."""

from dataclasses import replace

import numpy as np
import pytest

from aslflow import InputError, Settings
from aslflow.methods import Acquisition, Constants
from aslflow.methods.constants import default_constants
from aslflow.methods.models.base import Situation
from aslflow.methods.models.kinetic import Kinetic
from aslflow.methods.models.multi_echo import MultiEcho


def acquired(*delays, duration=1.0):
    count = 2 * len(delays)
    return Acquisition(
        labeling="PCASL",
        volume_types=("deltam",) * count,
        delays=tuple(np.repeat(delays, 2)),
        durations=(duration,) * count,
        echo_times=(0.06, 0.01) * len(delays),
    )


def test_it_alone_describes_several_echoes_and_orders_them_as_the_differences():
    acquisition = acquired(0.5, 1.5)
    assert MultiEcho.describes(acquisition) and not Kinetic.describes(acquisition)
    assert not MultiEcho.describes(replace(acquisition, echo_times=()))
    model = MultiEcho(acquisition, default_constants(acquisition))
    assert model.signal().echoes.tolist() == [0.01, 0.06] * 2
    assert (model.constants.t2_tissue, model.constants.t2_blood) == (0.085, 0.165)
    assert not list(model.doubts(Situation(acquisition=acquisition)))


@pytest.mark.parametrize("delay, assumed", [(1.5, 1.2), (0.2, 0.8)])
def test_one_delay_is_doubted_unless_the_transit_time_is_given(delay, assumed):
    situation = Situation(acquisition=acquired(delay))
    model = MultiEcho(situation.acquisition, Constants(), MultiEcho.assumed_transit_time(situation))
    model.check(situation)
    assert model.att == assumed and [doubt.flag for doubt in model.doubts(situation)] == ["model_assumption"]
    assert not list(model.doubts(replace(situation, settings=Settings(att=assumed))))


@pytest.mark.parametrize("constants, att, words", [(Constants(t2_tissue=0.2), 1.0, "T2"), (Constants(), 3.0, "--att")])
def test_impossible_options_are_refused(constants, att, words):
    with pytest.raises(InputError, match=words):
        MultiEcho(acquired(1.5), constants, att).check(Situation(acquisition=acquired(1.5)))
