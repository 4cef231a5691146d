"""Resting runs that differ only in timing, and are fitted together as one series of differences."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aslflow.bids.images import read_header
from aslflow.bids.inputs.run import Run
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import voxel_sizes
from aslflow.planning.plan_types import Plan

Member = tuple[Run, Plan]


def split_protocols(runs: Sequence[Member]) -> list[list[Member]]:
    """The sets of runs that together have more timings than any of them.

    Runs that differ in one entity are tried first, so that two repeats of a protocol give two fits.
    """
    protocols: dict[object, list[Member]] = {}
    for run, plan in runs:
        if _can_join(run, plan):
            protocols.setdefault(_all_but_timing(run, plan), []).append((run, plan))
    return [members for alike in protocols.values() for members in _by_entity(alike)]


def _can_join(run: Run, plan: Plan) -> bool:
    acquisition = plan.imaged
    special = run.fast_casl or acquisition.look_locker or acquisition.inversion_recovery or run.saturation_file
    return plan.model_class.uses_differences and plan.uses_m0 and not (special or plan.paradigm or plan.record.problems)


def _all_but_timing(run: Run, plan: Plan) -> object:
    acquisition, header = plan.acquisition, read_header(run.asl_file)
    return (
        tuple(map(run.entities.get, ("ses", "task"))),
        (acquisition.labeling, acquisition.field_strength, acquisition.slice_saturation, acquisition.suppressed),
        (np.round(acquisition.slice_times, 2).tobytes(), acquisition.slice_axis, run.readout.phase_encoding),
        (run.readout.echo_time, run.readout.flip_angle, frozenset(timing[2:] for timing in acquisition.timings)),
        (header.shape, voxel_sizes(header.affine).round(2).tobytes()),
        (plan.constants.labeling_efficiency, plan.m0_source, acquisition.has_cutoff),
    )


def _by_entity(alike: list[Member]) -> list[list[Member]]:
    keys = dict.fromkeys(key for run, _ in alike for key in run.entities)
    for key in keys:
        others: dict[object, list[Member]] = {}
        for run, plan in alike:
            others.setdefault(tuple(item for item in run.entities.items() if item[0] != key), []).append((run, plan))
        if found := list(filter(_adds_timings, others.values())):
            return found
    return [alike] if _adds_timings(alike) else []


def _adds_timings(members: list[Member]) -> bool:
    samples = [plan.acquisition.flow_samples for _, plan in members]
    return len(set().union(*samples)) > max(map(len, samples))


def joint_run(members: Sequence[Member], taken: Sequence[dict[str, str]]) -> Run:
    """A run of the members' mean differences. It has their shared entities, and `rec-joint` if those are `taken`."""
    first, plan = members[0]
    shared = {
        key: value for key, value in first.entities.items() if all(run.entities.get(key) == value for run, _ in members)
    }
    return replace(
        first,
        entities=shared | {"rec": "joint"} if shared in taken else shared,
        acquisition=_joint_acquisition([each.acquisition for _, each in members]),
        # Each member has made its own M0 ready for use.
        m0_type="Estimate" if plan.m0_source else "Absent",
        m0_files=(),
        m0_times=(),
        m0_volumes=(),
        partner_readout=None,
        events_file=None,
        joins_runs=True,
        sources=tuple(dict.fromkeys(file for run, _ in members for file in run.sources)),
        notes=(),
        doubts=(),
    )


def _joint_acquisition(acquisitions: Sequence[Acquisition]) -> Acquisition:
    """One difference for each timing of each."""
    delays, durations, crushers, echoes = zip(*(timing for each in acquisitions for timing in each.timings))
    return replace(
        acquisitions[0],
        volume_types=("deltam",) * len(delays),
        delays=delays,
        durations=durations,
        crushers=crushers if any(crushers) else (),
        echo_times=echoes if any(echoes) else (),
        volume_times=(),
        repetition_times=(),
    )
