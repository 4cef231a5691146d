"""Several echoes: a list in one sidecar, or a file for each."""

from dataclasses import replace

import numpy as np

from aslflow.bids.images import read_header
from aslflow.bids.inputs.run import Refusal, Run
from aslflow.bids.names import join_entities
from aslflow.doubts import Doubt
from aslflow.errors import InputError


def join_echoes(series: list[Run], refused: list[Refusal]) -> tuple[list[Run], list[Refusal]]:
    """Merge the series that differ only in `echo`. If one of them was refused, all are. A lone echo keeps its name."""

    def without_echo(entities: dict[str, str]) -> dict[str, str]:
        return {key: value for key, value in entities.items() if key != "echo"}

    families: dict[str, list[Run | Refusal]] = {}
    every: list[Run | Refusal] = [*series, *refused]
    for member in every:
        key = join_entities(without_echo(member.entities)) + " echoes" * ("echo" in member.entities)
        families.setdefault(key, []).append(member)
    runs, refusals = [], []
    for members in families.values():
        entities = without_echo(members[0].entities) if len(members) > 1 else members[0].entities
        errors = [member.error for member in members if isinstance(member, Refusal)]
        try:
            if errors:
                raise errors[0]
            runs.append(
                replace(_interleaved([member for member in members if isinstance(member, Run)]), entities=entities)
            )
        except InputError as error:
            refusals.append(Refusal(entities=entities, error=error))
    return runs, refusals


def _interleaved(echoes: list[Run]) -> Run:
    """One run whose echo varies fastest, from the shortest."""
    if len(echoes) == 1:
        return echoes[0]
    times = [run.readout.echo_time or 0.0 for run in echoes]
    if not all(times) or len(set(times)) < len(times) or any(run.acquisition.echo_times for run in echoes):
        raise InputError(
            "its echoes do not each have one EchoTime of their own",
            "give it in each file's sidecar",
            echoes[0].asl_file,
        )
    first, *others = echoes = [echoes[index] for index in np.argsort(times)]
    for other in others:
        if other.acquisition != first.acquisition or not read_header(other.asl_file).shares_grid(
            read_header(first.asl_file)
        ):
            cause = f"it and {other.asl_file.name} differ in more than EchoTime"
            raise InputError(cause, "the echoes of a run share their grid, volumes and timing", first.asl_file)
    count = len(first.acquisition.volume_types)
    repeated = first.acquisition.take(np.repeat(np.arange(count), len(echoes)))
    return replace(
        first,
        acquisition=replace(repeated, echo_times=tuple(sorted(times)) * count),
        echo_files=tuple(run.asl_file for run in others),
        m0_volumes=tuple(volume for volumes in zip(*(run.m0_volumes for run in echoes)) for volume in volumes),
        sources=tuple(dict.fromkeys(file for run in echoes for file in run.sources)),
        notes=tuple(dict.fromkeys(note for run in echoes for note in run.notes)),
        doubts=tuple(dict.fromkeys(doubt for run in echoes for doubt in run.doubts)) + _scale_doubts(echoes),
    )


def _scale_doubts(echoes: list[Run]) -> tuple[Doubt, ...]:
    """A scale that differs from one echo's file to the next would pass for decay."""
    units = [run.readout.unit for run in echoes if run.readout.unit]
    if all(np.isclose(unit.size, units[0].size, rtol=1e-3) for unit in units):
        return ()
    cause = f"by {units[0].keys}, the files of its echoes have different scales"
    remedy = "convert them to floating-point values (dcm2niix -p y); if they are such already, remove those keys"
    return (Doubt("assumed_scale", cause, remedy, size="CBF and the exchange time may be off by any amount"),)
