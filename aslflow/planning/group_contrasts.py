"""What a task contrast compares in each run. One name can stand for several comparisons, since baselines can differ."""

import re
from collections.abc import Sequence

import numpy as np

from aslflow.bids.derivatives.results import Absence, Result, by_subject
from aslflow.methods.expressions import as_label
from aslflow.methods.task.paradigm import Event, Paradigm

# Release 0.1.0 gave a baseline no weight, and named it only in this note.
_BASELINE_NOTE = re.compile(r"the conditions fill the scan: ['\"](.+)['\"] is taken as the baseline")
_REMEDY = "name both sides with --contrast at the participant level"


def comparison(result: Result, contrast: str) -> str:
    """The conditions that a run's contrast weighs, as in `left − right`; equal comparisons have equal words."""
    weights = {as_label(name): round(weight, 6) for name, weight in _weights(result, contrast).items()}
    terms = sorted((weight < 0, name, abs(weight)) for name, weight in weights.items() if weight)
    parts = [f"{'−' if minus else '+'} {'' if size == 1 else f'{size:g} × '}{name}" for minus, name, size in terms]
    return " ".join(parts).removeprefix("+ ") or "not recorded"


def _weights(result: Result, contrast: str) -> dict[str, float]:
    """A contrast's weight for each condition, with that of a baseline that is a task."""
    weights: dict[str, float] = result.sidecar.get("Contrasts", {}).get(contrast, {})
    notes = filter(None, map(_BASELINE_NOTE.fullmatch, result.sidecar.get("Assumptions", [])))
    baseline = next((note[1] for note in notes), None)
    if baseline is None or as_label(baseline) in map(as_label, weights):
        return weights
    paradigm = Paradigm(tuple(Event(0.0, 0.0, name) for name in weights), baseline)
    return paradigm.compared(np.array([weights[name] for name in paradigm.conditions]))


def comparing_alike(results: Sequence[Result], contrast: str) -> tuple[list[Result], list[Absence]]:
    """The runs in which a contrast compares what it does in most subjects of their task; and the others."""
    others: dict[str, str] = {}
    for kinds in _by_task(results, contrast).values():
        usual = max(sorted(kinds), key=lambda words: len(by_subject(kinds[words])))
        for words in kinds.keys() - {usual}:
            reason = f"its contrast {contrast} is {words}, and not {usual}, so it is not in those tests: {_REMEDY}"
            others |= {run.name: reason for run in kinds[words]}
    return [run for run in results if run.name not in others], [Absence(*item) for item in sorted(others.items())]


def between_tasks(results: Sequence[Result], contrast: str) -> list[str]:
    """A warning, if a contrast compares other conditions in one task than in another. That can be the design."""
    found = [(words, task) for task, kinds in sorted(_by_task(results, contrast).items()) for words in kinds]
    listed = "; ".join(f"{words} in {task}" for words, task in found)
    told = f"The contrast {contrast} differs among the tasks that the formula compares: {listed}."
    return [f"{told} If that is not meant, {_REMEDY}."] if len({words for words, _ in found}) > 1 else []


def _by_task(results: Sequence[Result], contrast: str) -> dict[str, dict[str, list[Result]]]:
    """For each task, the runs of each comparison."""
    tasks: dict[str, dict[str, list[Result]]] = {}
    for run in results:
        tasks.setdefault(run.entities.get("task", ""), {}).setdefault(comparison(run, contrast), []).append(run)
    return tasks
