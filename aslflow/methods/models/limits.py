"""The checks and doubts that several models share."""

from collections.abc import Iterator

import numpy as np

from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.models.base import Model, Situation

# Grey-matter transit times (s) at the early end of what healthy adults show, so that only a delay that is short
# for nearly everyone is flagged. A pulsed slab ends close to the brain; a labelling plane lies in the neck.
_HUMAN_TRANSIT_CONTINUOUS = 1.2
_HUMAN_TRANSIT_PULSED = 0.7
_RODENT_TRANSIT = 0.2
_RODENT_TRANSIT_PULSED = 0.05
# A labelled slab has emptied after about this long (s), which is why Wong 1997 cuts its bolus off at 0.7 s.
_LONGEST_PULSED_BOLUS = 1.15


def usual_transit_time(situation: Situation) -> float:
    """A transit time (s) that most subjects of this species reach with this labelling."""
    if situation.human:
        return _HUMAN_TRANSIT_PULSED if situation.acquisition.pulsed else _HUMAN_TRANSIT_CONTINUOUS
    return _RODENT_TRANSIT_PULSED if situation.acquisition.pulsed else _RODENT_TRANSIT


def check_inversion_time(acquisition: Acquisition) -> None:
    """Refuse a lone inversion time that is not after the bolus's cut-off."""
    delay, duration = min(acquisition.flow_samples)
    cutoff = acquisition.slice_saturation or (duration if np.isfinite(duration) else 0)
    if acquisition.pulsed and len(acquisition.flow_samples) == 1 and delay <= cutoff:
        cause = f"PostLabelingDelay ({delay:g} s) is not after BolusCutOffDelayTime ({cutoff:g} s)"
        raise InputError(cause, "in PASL, PostLabelingDelay is the whole inversion time TI: correct the sidecar")


def check_label_arrives(model: Model) -> None:
    """Refuse a known transit time that is not before the last image."""
    if model.att >= model.signal().times.max():
        raise InputError(f"with --att {model.att:g} no label arrives before the image", "give a shorter --att")


def check_no_fit_is_asked(situation: Situation, wanted: bool = False) -> None:
    """Refuse a fit of the transit time to one delay: by `--transit pooled`, or where the model has `wanted` one."""
    settings = situation.settings
    one_delay = len(situation.acquisition.flow_samples) == 1
    if one_delay and settings.att is None and (wanted or settings.transit == "pooled"):
        cause = "a transit-time fit needs two or more delays or labelling durations, and the run has one delay"
        raise InputError(cause, "give the transit time with --att, or leave out --model and --transit")


def unknown_transit_time(model: Model, situation: Situation) -> Iterator[Doubt]:
    """The cost of taking the transit time as 0, where one delay cannot give it."""
    if situation.settings.att is not None:
        return
    signal, usual = model.signal(), usual_transit_time(situation)
    if situation.acquisition.pulsed:
        rate = 1 / model.constants.t1_tissue
        kept = float(signal.in_tissue(usual, rate)[-1] / signal.in_tissue(0.0, rate)[-1])
    else:
        kept = float(np.exp(-usual / model.constants.t1_blood))
    cause = f"one delay cannot give the transit time: 0 is assumed, and {usual:g} s is usual"
    # A loss that all voxels share leaves normalised flow as it is.
    size = "" if situation.absolute else "normalised flow is too low where the label is late"
    yield Doubt("model_assumption", cause, "give it with --att", kept - 1 if situation.absolute else 0.0, size)


def labeling_doubts(situation: Situation) -> Iterator[Doubt]:
    """What the models that divide ΔM by a relaxed M0 cannot know of the labelling."""
    acquisition = situation.acquisition
    if not situation.absolute:
        return
    if acquisition.labeling == "CASL" and not (acquisition.separate_coil or situation.r1_with_rf_on):
        yield Doubt(
            "model_assumption",
            "in CASL with one coil the RF speeds the label's decay by magnetisation transfer, and no R1 was "
            "measured with the RF on",
            'add a saturation series; or, if a second coil labelled, write "CASLType": "double-coil"',
            size="CBF may be as little as half the truth",
        )
    bolus = max(duration for _, duration in acquisition.flow_samples)
    if acquisition.pulsed and situation.human and _LONGEST_PULSED_BOLUS < bolus < np.inf:
        cause = f"the bolus is taken to last {bolus:g} s, and a pulsed slab empties sooner"
        remedy = "check that BolusCutOffDelayTime is TI1, or give the true length with --bolus-duration"
        if situation.settings.bolus_duration is None:
            yield Doubt("model_assumption", cause, remedy, _LONGEST_PULSED_BOLUS / bolus - 1)
