"""The paradigm and the constants for two flip angles."""

import numpy as np

from aslflow.bids.inputs.run import FlipPair
from aslflow.bids.inputs.tables import read_paradigm
from aslflow.errors import InputError
from aslflow.methods.constants import Constants, t1_gray
from aslflow.methods.task.paradigm import Paradigm
from aslflow.record import Record
from aslflow.settings import Settings


def plan_dual_flip(
    pair: FlipPair, settings: Settings, has_r1: bool, record: Record
) -> tuple[Paradigm | None, Constants]:
    """Decide them, and record where they came from; `has_r1` if a resting run measured R1."""
    record.notes += pair.notes
    times = pair.repetition_time * np.arange(pair.volumes)
    if settings.t1_tissue is None and not has_r1:
        if pair.field_strength is None:
            cause = "the T1 of tissue is unknown: no resting ASL run measures it, and MagneticFieldStrength is missing"
            raise InputError(cause, "give --t1-tissue", pair.low_files[0])
        record.notes.append(
            "no resting ASL run measures T1: that of grey matter at this field is assumed; see --t1-tissue"
        )
    constants = Constants(
        t1_tissue=settings.t1_tissue or t1_gray(pair.field_strength or 3.0),
        partition_coefficient=settings.partition_coefficient or Constants.partition_coefficient,
    )
    if settings.t1_tissue is None and has_r1:
        record.add_constant("TissueR1", "the resting run's R1 map", "data")
    record.add_constant("T1Tissue", constants.t1_tissue, "flag" if settings.t1_tissue else "default")
    source = "flag" if settings.partition_coefficient else "default"
    record.add_constant("PartitionCoefficient", constants.partition_coefficient, source)
    return read_paradigm(pair.events_file, times, record.notes), constants
