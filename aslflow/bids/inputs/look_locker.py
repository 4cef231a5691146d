"""Whether a series is read out by Look-Locker: several small excitations after each label."""

import numpy as np

from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.timing import LONGEST_REPETITION
from aslflow.doubts import Doubt
from aslflow.methods.acquisition import Acquisition

_SAME_SPACING = 0.05


def is_look_locker(acquisition: Acquisition, sidecar: Sidecar) -> bool:
    """By its key or, without one, by its timing. Refuses such a series if its readouts cannot be modelled."""
    stated, proof = sidecar.flag("LookLocker"), _proof(acquisition, sidecar)
    if proof and not stated:
        taken = "it is analysed as Look-Locker" if stated is None else "LookLocker is false, and is obeyed"
        size = "the wrong one of the two readouts moves CBF by 15% or more"
        sidecar.doubt(Doubt("timing", f"{proof}: {taken}", 'write "LookLocker": true if that is so', size=size))
    if not (stated or proof and stated is None) or not acquisition.timings:
        return False
    if not 0 < (acquisition.flip_angle or 0) < 90:
        cause = f"Look-Locker ASL needs a FlipAngle below 90°, and the sidecar has {acquisition.flip_angle or 'none'}"
        raise sidecar.error("FlipAngle", cause, "give that of the readouts, in degrees")
    delays = [acquisition.timings[index].delay for index in acquisition.flow_timings]
    if len(set(delays)) < 2:
        cause = "Look-Locker ASL has several readouts after each label, and PostLabelingDelay has one value"
        raise sidecar.error("PostLabelingDelay", cause, "give each volume's own, in the order of the image")
    if len({timing.duration for timing in acquisition.timings}) > 1 or len(
        {(t.delay, t.echo) for t in acquisition.timings}
    ) < len(delays):
        cause = "the readouts of Look-Locker ASL follow one label, and these have several durations or crushers"
        raise sidecar.error("LookLocker", cause, "give one labelling duration and one crusher")
    return True


def _proof(acquisition: Acquisition, sidecar: Sidecar) -> str | None:
    """Images that follow each other as closely as their delays do can only come from one label."""
    steps = np.diff(np.unique([timing.delay for timing in acquisition.timings]))
    if len(steps) < 2 or np.ptp(steps) > 2 * _SAME_SPACING * steps.mean():
        return None
    for key in ("RepetitionTime", "RepetitionTimePreparation", "RepetitionTimeExcitation"):
        with sidecar.optional():
            times = sidecar.seconds(key, LONGEST_REPETITION)
            if times and abs(np.median(times) / steps.mean() - 1) < _SAME_SPACING:
                return f"{key} is the delays' own spacing of {steps.mean():.3g} s, as only Look-Locker readouts have it"
    return None
