"""Series that are analysed together: fast CASL's two runs, and a crushed run with its uncrushed one."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aslflow.bids.images import read_header
from aslflow.bids.inputs.readout import SAME_ECHO
from aslflow.bids.inputs.run import Refusal, Run
from aslflow.bids.inputs.tables import read_events
from aslflow.bids.names import differing_entities, shared_entities
from aslflow.errors import InputError
from aslflow.methods.acquisition import PER_VOLUME, Acquisition


def join_partners(series: list[Run]) -> tuple[list[Run], list[Refusal]]:
    """Merge the series that belong together; refuse those that need a partner and have no fitting one."""
    halves = [run for run in series if _only_type(run)]
    runs, refusals = _join_crushed([run for run in series if not _only_type(run)]), []
    for run in halves:
        partner = _sole_partner(run, halves)
        named = shared_entities([run.asl_file, partner.asl_file]) if partner else run.entities
        try:
            if partner is None:
                raise _no_partner(run)
            if _only_type(run) == "control":
                runs.append(replace(_fast_casl(run, partner), entities=named))
        except InputError as error:
            refusals.append(Refusal(entities=named, error=error, sources=run.sources))
    return runs, refusals


def _only_type(run: Run) -> str | None:
    if run.acquisition.encoding:
        return None
    kinds = set(run.acquisition.volume_types) - {"m0scan", "n/a"}
    return kinds.pop() if kinds in ({"control"}, {"label"}) else None


def _closest(run: Run, others: list[Run]) -> Run | None:
    """The one run of the same session and task whose name is most like this one's."""
    apart = [(differing_entities(run.asl_file, other.asl_file), other) for other in others]
    ranked = sorted(((len(keys), i) for i, (keys, _) in enumerate(apart) if not keys & {"ses", "task"}))
    return apart[ranked[0][1]][1] if ranked and [size for size, _ in ranked].count(ranked[0][0]) == 1 else None


def _sole_partner(run: Run, halves: list[Run]) -> Run | None:
    partner = _closest(run, [other for other in halves if _only_type(other) != _only_type(run)])
    alike = [other for other in halves if _only_type(other) == _only_type(run)]
    return partner if partner and _closest(partner, alike) is run else None


def _no_partner(run: Run) -> InputError:
    kind = str(_only_type(run))
    other = "label" if kind == "control" else "control"
    example = f", such as {run.asl_file.name.replace(kind, other)}" if kind in run.asl_file.name else ""
    return InputError(
        f"all its volumes are {kind}, and it has no single readable partner run that is all {other}",
        f"for fast CASL add a run of the same task that differs in one entity{example}; else mend aslcontext.tsv",
        run.asl_file,
    )


def check_same_experiment(
    files: tuple[Path, Path], times: tuple[tuple[float, ...], ...], events: tuple[Path | None, ...]
) -> None:
    """Refuse two runs that cannot be compared volume by volume."""
    first, second = (read_header(file) for file in files)
    listed = [read_events(file) if file else [] for file in events]
    if first.volumes != second.volumes:
        difference = f"length ({first.volumes} and {second.volumes} volumes)"
    elif not first.shares_grid(second):
        difference = "grid"
    elif len(times[0]) != len(times[1]) or not np.allclose(times[0], times[1], rtol=1e-4):
        difference = "repetition time (TR)"
    elif listed[0] != listed[1]:
        difference = "events"
    else:
        return
    cause = f"it and {files[1].name} differ in {difference}"
    raise InputError(cause, "the two must repeat one paradigm with one protocol", files[0])


def check_same_echo(files: tuple[Path, Path], first: float | None, second: float | None) -> None:
    """Refuse two runs whose echo times (s) are known to differ: T2* would not cancel, and would pass for flow."""
    if first and second and abs(first - second) >= SAME_ECHO:
        cause = f"it and {files[1].name} differ in EchoTime ({first:g} and {second:g} s)"
        raise InputError(cause, "the two must share one readout; correct the sidecar if they do", files[0])


def _fast_casl(control: Run, label: Run) -> Run:
    both = (control.acquisition, label.acquisition)
    files = (control.asl_file, label.asl_file)
    check_same_experiment(files, tuple(a.volume_times for a in both), (control.events_file, label.events_file))
    check_same_echo(files, control.readout.echo_time, label.readout.echo_time)
    if both[0].timings != both[1].timings or both[0].flip_angle != both[1].flip_angle:
        cause = f"it and {label.asl_file.name} differ in labelling duration, delay or FlipAngle"
        raise InputError(cause, "the two must share one protocol", control.asl_file)
    return replace(_concatenate(control, label), fast_casl=True)


def _join_crushed(series: list[Run]) -> list[Run]:
    resting = [run for run in series if run.events_file is None and not (run.acquisition.encoding or run.echo_files)]
    crushed = [run for run in resting if run.acquisition.timings and all(t.crusher for t in run.acquisition.timings)]
    plain = [run for run in resting if not any(run.acquisition.crushers)]
    runs = list(series)
    for run in crushed:
        partner = _closest(run, [other for other in plain if _same_protocol(run, other)])
        if partner:
            note = f"{partner.asl_file.name} is its uncrushed partner, and has no maps of its own"
            merged = _concatenate(run, partner)
            runs = [other for other in runs if other is not run and other is not partner]
            runs.append(replace(merged, notes=(*merged.notes, note)))
    return runs


def _same_protocol(run: Run, other: Run) -> bool:
    facts = ("labeling", "suppressed", "has_pairs", "slice_times", "look_locker")
    alike = all(getattr(run.acquisition, fact) == getattr(other.acquisition, fact) for fact in facts)
    # One factor can make up for another echo time, but not for another set of them.
    own, others = ({timing.echo for timing in each.acquisition.timings} for each in (run, other))
    return (
        alike and (own == others or not others) and read_header(run.asl_file).shares_grid(read_header(other.asl_file))
    )


def _concatenate(first: Run, second: Run) -> Run:
    def filled(acquisition: Acquisition, name: str) -> tuple[object, ...]:
        return getattr(acquisition, name) or (0.0,) * len(acquisition.volume_types)

    joined = {
        name: filled(first.acquisition, name) + filled(second.acquisition, name)
        for name in PER_VOLUME
        if getattr(first.acquisition, name)
    }
    return replace(
        first,
        acquisition=replace(first.acquisition, **joined),  # type: ignore[arg-type]
        partner_file=second.asl_file,
        partner_readout=second.readout,
        sources=first.sources + second.sources,
        m0_volumes=first.m0_volumes + second.m0_volumes,
        doubts=tuple(dict.fromkeys(first.doubts + second.doubts)),
        notes=tuple(dict.fromkeys(first.notes + second.notes)),
    )
