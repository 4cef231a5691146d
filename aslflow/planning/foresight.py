"""The doubts that calibration will raise, as far as the keys foretell them. `--check-only` shows them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aslflow.doubts import Doubt
from aslflow.methods.calibration import controls, m0, stored_scale
from aslflow.planning.plan_types import Plan


def foreseen_doubts(plan: Plan) -> Iterator[Doubt]:
    """Those that are certain, and those that only the images can still refute."""
    acquisition, t1 = plan.imaged, plan.constants.t1_tissue
    if not plan.uses_m0:
        return
    undecided = list(plan.calibration.suspicions.values())
    if plan.m0_source == "control" and plan.r1_source != "control" and not acquisition.look_locker:
        slice_delay = np.array(acquisition.slice_times or [0.0])
        yield from controls.unknown_preparation(acquisition, slice_delay, t1)
        yield from m0.short_recovery(
            controls.mean_control_times(acquisition, slice_delay), t1, controls.recovery_angle(acquisition)
        )
    elif plan.m0_source == "scan" and plan.r1_source != "m0" and not plan.m0.preparation_times:
        yield from m0.short_recovery(np.array(plan.m0.times), t1, plan.m0.flip_angle)
        undecided += [m0.relaxed_first_volume(plan.m0.times[0], t1, plan.m0.flip_angle)] * plan.m0.may_be_relaxed
    if acquisition.stored_scale_assumed and acquisition.stored_scale_expected and plan.m0_source:
        undecided.append(stored_scale.assumed_scale(f"the differences may need {acquisition.stored_scale_reason}"))
    yield from (replace(doubt, cause=f"{doubt.cause} (unless the images refute it)") for doubt in undecided)
