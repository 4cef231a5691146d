"""Small acquisitions for the tests of the array code."""

from aslflow.methods.acquisition import Acquisition


def pairs(delays=(1.8,), repeats=1, labeling="PCASL", duration=1.8, tr=4.0, **facts):
    """Control and label at each delay (s), with all the delays in each repeat."""
    each = tuple(delay for delay in delays for _ in range(2)) * repeats
    usual = {
        "volume_types": ("control", "label") * (len(each) // 2),
        "durations": (duration,) * len(each),
        "volume_times": tuple(tr * volume for volume in range(len(each))),
        "repetition_times": (tr,) * len(each),
    }
    return Acquisition(labeling=labeling, delays=each, **usual | facts)


def flags(doubts):
    return [doubt.flag for doubt in doubts if doubt.matters]
