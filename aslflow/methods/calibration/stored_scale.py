"""Whether a scanner's stored scale applies, by the flow that the data imply with and without it."""

import numpy as np

from aslflow.doubts import Doubt
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import Constants
from aslflow.methods.grid import Array
from aslflow.methods.models.kinetics import KineticModel, solve_flow

# An adult's mean over a brain mask, and the most that a child or a dilated brain reaches (mL/100g/min).
USUAL_BRAIN_CBF = 40.0
HIGHEST_BRAIN_CBF = 130.0
# No error of the rough estimate explains a flow above this.
_FAR_TOO_HIGH = 200.0
# The label is taken to arrive after this share of the latest readout's time: about 1 s in a person.
_ROUGH_ARRIVAL = 0.3


def rough_flow(deltam: Array, m0: Array, acquisition: Acquisition, constants: Constants) -> float:
    """The size of the brain's mean CBF (mL/100g/min), to within a third, from ΔM (voxels, timings) and M0."""
    acquisition = acquisition.decoded
    model = KineticModel.of(acquisition, constants)
    unit = model.in_tissue(_ROUGH_ARRIVAL * model.times.max(), 1 / constants.t1_blood)
    ratio = deltam[:, acquisition.flow_timings].mean(axis=0) / m0.mean()
    return float(
        np.abs(solve_flow(ratio[None], unit[None], acquisition.first_echoes[acquisition.flow_timings].astype(float)))[0]
    )


def stored_scale(flow: float, acquisition: Acquisition) -> float:
    """The factor by which the differences are too large: 1, unless `flow` is impossible and a known one mends it."""
    if flow <= _FAR_TOO_HIGH:
        return 1.0
    factors = [1.0, *filter(None, (acquisition.stored_scale, acquisition.stored_scale_alternative))]
    return min(factors, key=lambda factor: abs(np.log(flow / factor / USUAL_BRAIN_CBF)))


def assumed_scale(cause: str) -> Doubt:
    """The doubt about a factor that the keys do not settle."""
    remedy = "check the protocol, and give the true factor with --m0-scale"
    return Doubt("assumed_scale", cause, remedy, size="with another factor, CBF is off severalfold")
