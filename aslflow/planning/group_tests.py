"""What a group analysis tests: which quantities, under which models, and under what names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aslflow.bids.derivatives.results import Absence, Result, by_subject
from aslflow.errors import InputError
from aslflow.methods.expressions import distinct_labels
from aslflow.methods.grid import Array
from aslflow.methods.statistics.design import GroupDesign, level_name
from aslflow.methods.statistics.hypothesis import MIN_FREEDOM, Hypothesis
from aslflow.methods.statistics.summaries import Change
from aslflow.planning.group_contrasts import between_tasks, comparing_alike
from aslflow.planning.group_model import Fit, GroupModel
from aslflow.record import Record

# The quality row's measures of global flow, in the order in which global scaling prefers them.
_GLOBAL_FLOW = ("mean_brain_cbf", "mean_gm_cbf")


@dataclass(frozen=True)
class Quantity:
    """Something that runs have a map of.

    Attributes
    ----------
    image, column : the end of that map's name, and its column in a run's regional table.
    words : what a page calls it.
    desc : the `desc` entity of its tests, if they need one.
    scalable : whether `--global-scaling` applies.
    essential : whether the command fails if the model cannot be fitted to it.
    condition, task : for a task's effect, the task contrast; and the task, where several share that contrast.
    """

    image: str
    column: str
    words: str
    desc: str = ""
    scalable: bool = False
    essential: bool = True
    condition: str = ""
    task: str = ""

    def stem(self, place: str, label: str) -> str:
        """The start of the names of a test's files; `place` is `space-X`, `atlas-X` or nothing."""
        parts = (self.task and f"task-{self.task}", place, f"contrast-{label}", self.desc and f"desc-{self.desc}")
        return "_".join(filter(None, parts))


CBF = Quantity("cbf", "mean_cbf", "CBF", scalable=True)
NORMALIZED = Quantity("desc-normalized_cbf", "mean_normalized_cbf", "normalised CBF")
TRANSIT = Quantity("att", "mean_att", "transit time", "att", essential=False)
PURE_GRAY = Quantity("desc-pvGM_cbf", "mean_pvgm_cbf", "CBF of pure grey matter", "pvGM", True, essential=False)
RESTING = (CBF, NORMALIZED, TRANSIT, PURE_GRAY)


def task_quantities(results: Sequence[Result]) -> Iterator[tuple[Quantity, list[Result]]]:
    """The effects of each task contrast, with the runs that have them and compare the same conditions."""
    for quantity, runs in _task_effects(results):
        yield quantity, comparing_alike(runs, quantity.condition)[0]


def comparing_otherwise(results: Sequence[Result]) -> list[Absence]:
    """The runs that `task_quantities` leaves out of a contrast."""
    absent = (row for effect, runs in _task_effects(results) for row in comparing_alike(runs, effect.condition)[1])
    return list(dict.fromkeys(absent))


def _task_effects(results: Sequence[Result]) -> Iterator[tuple[Quantity, list[Result]]]:
    runs: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        for found in set(result.matching(r"(?:space-[^_]+_)?contrast-([^_]+_desc-[^_]+)_stat-effect_statmap\.json")):
            condition, kind = found.split("_desc-")
            runs.setdefault((condition, kind), []).append(result)
    for (condition, kind), own in sorted(runs.items(), key=lambda item: (item[0][0], item[0][1] == "bold")):
        if kind in ("perfusion", "bold"):
            image, desc = f"contrast-{condition}_desc-{kind}_stat-effect_statmap", "bold" if kind == "bold" else ""
            yield Quantity(image, "", f"{condition}, {kind}", desc, condition=condition), own


@dataclass(frozen=True, eq=False)
class PlannedTest:
    """One contrast on one quantity. `rows` has the runs that are averaged into each row of the design."""

    quantity: Quantity
    label: str
    rows: list[list[Result]]
    design: GroupDesign
    weights: Array
    hypothesis: Hypothesis

    @property
    def participants(self) -> list[str]:
        """Those whom the test rests on."""
        subjects = list(by_subject(row[0] for row in self.rows))
        return [f"sub-{subjects[number]}" for number in np.unique(self.hypothesis.stratum.owners)]

    @property
    def terms(self) -> dict[str, float]:
        """The contrast's weight for each regressor."""
        return dict(zip(self.design.names, self.weights.tolist()))

    @property
    def meaning(self) -> str:
        """The contrast in words, which say which way it points and where other terms stand."""
        if levels := self.design.level_weights(self.weights):
            weights = [(f"{levels[0]}[{level_name(level)}]", weight) for level, weight in levels[1].items()]
        else:
            weights = list(zip([self._intercept(), *self.design.names[1:]], self.weights.tolist()))
        ordered = sorted(weights, key=lambda item: item[1] < 0)
        parts = [f"{'−' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):g} × '}{name}" for name, w in ordered if w]
        return " ".join(parts).removeprefix("+ ") + self._held()

    def _intercept(self) -> str:
        """The intercept in words. Beside a category it is the mean of the reference level, and not of all."""
        between = [regressor for regressor in self.design.regressors if not regressor.varies_within]
        columns = dict.fromkeys(factor.column for regressor in between for factor in regressor.term)
        where = " and ".join(f"{column} is {self.design.origin(column)}" for column in columns)
        return f"the mean (where {where})" if where else "the mean"

    def _held(self) -> str:
        """Beside an interaction, a term is the effect at the other's reference level or mean, or over all visits."""
        tested = {factor for r, w in zip(self.design.regressors, self.weights) if w for factor in r.term}
        held = {}
        for regressor, weight in zip(self.design.regressors, self.weights):
            for other in (set(regressor.term) - tested) if tested and tested < set(regressor.term) else ():
                if regressor.varies_within and not self.hypothesis.stratum.within:
                    held[other.column] = "on each person's mean"
                elif not weight:
                    held[other.column] = f"where {other.column} is {self.design.origin(other.column)}"
        return "".join(f", {text}" for text in sorted(set(held.values())))

    def changes(self, values: Array) -> Iterator[tuple[str, Change]]:
        """For a contrast of levels within people, each person's change in `values`, which has the design's rows."""
        levels = self.design.level_weights(self.weights) if self.hypothesis.stratum.within else None
        if not levels:
            return
        column, weights = levels
        for number, subject in enumerate(by_subject(row[0] for row in self.rows)):
            own = self.design.subjects == number
            if change := Change.of(values[own], self.design.table[column][own].tolist(), weights):
                yield f"sub-{subject}", change


@dataclass(frozen=True, eq=False, repr=False)
class Finding:
    """A test's result, for the page.

    Attributes
    ----------
    place : `space-X` for maps, `atlas-X` for regions, or nothing for the measures of the whole brain.
    rows : the significant clusters; or a row for each region or measure.
    arrangements : how many permutations its p values rest on.
    """

    test: PlannedTest
    place: str
    units: str
    rows: list[dict[str, Any]]
    arrangements: int


def plan_tests(
    quantity: Quantity, results: Sequence[Result], model: GroupModel | None, record: Record
) -> list[list[PlannedTest]]:
    """The tests of a quantity on these runs, in sets that share their rows. What cannot be tested goes to `record`."""
    if not quantity.condition:
        return [_tests(quantity, results, model, record)] if model else []
    tasks = sorted({result.entities.get("task", "") for result in results})
    planned = []
    for task in tasks:
        own = [result for result in results if result.entities.get("task", "") == task]
        single = replace(quantity, task=task if len(tasks) > 1 else "")
        if (count := len(by_subject(own))) <= MIN_FREEDOM:
            record.notes.append(f"Too few subjects to test {quantity.words}: {count} of at least {MIN_FREEDOM + 1}.")
            continue
        planned.append(_planned(single, GroupModel().fit(own), [quantity.condition]))
        if model and not model.uses("task"):
            planned.append(_tests(single, own, model, record))
    if model and model.uses("task"):
        record.notes += between_tasks(results, quantity.condition)
        planned.append(_tests(replace(quantity, essential=False), results, model, record))
    return planned


def _tests(quantity: Quantity, results: Sequence[Result], model: GroupModel, record: Record) -> list[PlannedTest]:
    try:
        fit = model.fit(results)
    except InputError as error:
        if quantity.essential:
            record.add_problem(error, "incomplete")
        else:
            record.notes.append(f"The formula is not tested on {quantity.words}: {error}")
        return []
    labels = [contrast.label for contrast in fit.contrasts]
    if quantity.condition:
        return _planned(quantity, fit, [f"{label}In{quantity.condition}" for label in labels])
    # A task contrast's one-sample test has that contrast's name.
    conditions = [task.condition for task, _ in task_quantities(results)]
    return _planned(quantity, fit, distinct_labels(labels, conditions))


def _planned(quantity: Quantity, fit: Fit, labels: Sequence[str]) -> list[PlannedTest]:
    return [
        PlannedTest(quantity, label, fit.rows, fit.design, contrast.weights, contrast.hypothesis)
        for label, contrast in zip(labels, fit.contrasts)
    ]


def global_factors(rows: Sequence[Sequence[Result]]) -> tuple[str, Array]:
    """The measure of global flow, and for each row the factor that brings it to the mean of all."""
    for name in _GLOBAL_FLOW:
        if all((run.quality.get(name) or 0) > 0 for row in rows for run in row):
            levels = np.array([np.mean([run.quality[name] for run in row]) for row in rows])
            return name, levels.mean() / levels
    raise InputError("--global-scaling needs a positive mean_brain_cbf in every run", "exclude the runs without one")
