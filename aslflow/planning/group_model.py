"""The formula of a group analysis: each run's values of its columns, the design's rows, and the contrasts."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aslflow.bids.derivatives.results import Absence, Result, by_subject, measure_names
from aslflow.bids.inputs.participants import Participants
from aslflow.bids.inputs.selection import ENTITY_KEYS, entity_key
from aslflow.bids.text import column_key
from aslflow.errors import InputError
from aslflow.methods.expressions import distinct_labels, is_named, split_contrast
from aslflow.methods.grid import Array
from aslflow.methods.statistics.design import GroupDesign, group_design, level_name
from aslflow.methods.statistics.formula import formula_categories, formula_columns, formula_terms
from aslflow.methods.statistics.hypothesis import MIN_FREEDOM, Hypothesis, hypothesis_of
from aslflow.settings import Settings

# Whole numbers with no more values than this may well be the codes of groups.
_FEW_CODES = 5
# How alike (difflib's ratio) a rare level must be to another to look like a slip: one wrong letter in five.
_LIKE_A_SLIP = 0.75


class RunColumn(NamedTuple):
    """A column's value for each run that has one, by the run's name; and why each other run has none."""

    values: dict[str, float | str]
    lacking: dict[str, str]
    synonyms: Mapping[str, str] = {}
    notes: Sequence[str] = ()
    is_measure: bool = False


class RunColumns:
    """All that a formula can name: the columns of the dataset's tables, then entities, then quality measures."""

    def __init__(self, participants: Participants, results: Sequence[Result]):
        self.results = results
        self.measures = measure_names(results)
        self._participants = participants
        self._subjects = list(by_subject(results))
        present = {key for result in results for key in result.entities} - {"sub"}
        self._entities = {name: key for name, key in ENTITY_KEYS.items() if key in present}

    @property
    def descriptive(self) -> list[str]:
        """The names of all but the quality measures."""
        return list(dict.fromkeys([*self._entities, *self._participants.columns(self._subjects)]))

    def read(self, name: str) -> RunColumn:
        """One column; raise `InputError` if it is unknown or cannot be read."""
        key = column_key(name)
        if key in self._participants.columns(self._subjects):
            return self._from_tables(name)
        if entity := next((own for own in self._entities.values() if own == entity_key(key)), None):
            return self._from_names(name, entity)
        if key in self.measures:
            values = {run.name: run.quality[key] for run in self.results if run.quality.get(key) is not None}
            return RunColumn(values, self._others(values, f"its {name} is n/a in its quality row"), is_measure=True)
        raise InputError(
            f"--group-formula names the column {name!r}, which is unknown",
            f"join with +, : or * some of the columns of participants.tsv and sessions.tsv, entities and quality "
            f"measures: {', '.join([*self.descriptive, *self.measures])}",
        )

    def _others(self, values: Mapping[str, object], reason: str) -> dict[str, str]:
        return {run.name: reason for run in self.results if run.name not in values}

    def _from_names(self, name: str, entity: str) -> RunColumn:
        labels = {run.name: run.entities[entity] for run in self.results if entity in run.entities}
        if entity in ("run", "echo"):
            labels = {run: label.lstrip("0") or "0" for run, label in labels.items()}
        synonyms = {f"{entity}-{run.entities[entity]}": labels[run.name] for run in self.results if run.name in labels}
        return RunColumn(dict(labels), self._others(labels, f"its name has no {name}"), synonyms)

    def _from_tables(self, name: str) -> RunColumn:
        variable = self._participants.variable(name, self._subjects)
        column = RunColumn({}, {}, variable.synonyms, variable.notes)
        for run in self.results:
            cell = self._participants.cell(name, run.subject, run.entities.get("ses"))
            if cell is None:
                listed = self._participants.row(run.subject) is not None
                column.lacking[run.name] = f"it is missing from {'sessions' if listed else 'participants'}.tsv"
            elif cell.text in variable.values:
                column.values[run.name] = variable.values[cell.text]
            else:
                column.lacking[run.name] = f"its {name} is n/a in {cell.file.name}"
        return column


class Contrast(NamedTuple):
    """A contrast's label for file names, its weights, and its test."""

    label: str
    weights: Array
    hypothesis: Hypothesis


class Fit(NamedTuple):
    """The model on some runs: those that are averaged into each row, the design, and its contrasts."""

    rows: list[list[Result]]
    design: GroupDesign
    contrasts: list[Contrast]


@dataclass(frozen=True)
class GroupModel:
    """A formula with its contrasts and its columns; who lacks a value of them; and what reading them assumed."""

    formula: str = "1"
    expressions: tuple[str, ...] = ()
    columns: dict[str, RunColumn] = field(default_factory=dict, repr=False)
    missing: list[Absence] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, settings: Settings, source: RunColumns) -> "GroupModel | None":
        """The model that the settings ask for, if any; raise `InputError` for a wrong formula or name."""
        if not settings.group_formula:
            if settings.group_contrast:
                raise InputError("--group-contrast needs --group-formula", "name the columns of participants.tsv there")
            return None
        _contrast_labels(settings.group_contrast)
        columns = {name: source.read(name) for name in formula_columns(settings.group_formula)}
        notes = [note for column in columns.values() for note in column.notes]
        model = cls(settings.group_formula, settings.group_contrast, columns, _missing(columns, source.results), notes)
        notes += model._doubts([run for row in model.rows(source.results) for run in row])
        return model

    def uses(self, column: str) -> bool:
        """Whether the formula names this column."""
        return column in map(column_key, self.columns)

    @property
    def categories(self) -> dict[str, dict[str, str]]:
        """For each column of words, and each that the formula takes as a category: each run's level."""
        written = formula_categories(self.formula)
        return {
            name: {run: level_name(value) for run, value in column.values.items()}
            for name, column in self.columns.items()
            if name in written or any(isinstance(value, str) for value in column.values.values())
        }

    def rows(self, results: Sequence[Result]) -> list[list[Result]]:
        """The runs that have all the values. A subject's runs that agree in the formula's columns are one row.

        Quality measures differ between any two runs, so they part none, and are averaged along with the maps.
        """
        parting = [column.values for column in self.columns.values() if not column.is_measure]
        rows: dict[tuple[float | str, ...], list[Result]] = {}
        for run in results:
            if all(run.name in column.values for column in self.columns.values()):
                rows.setdefault((run.subject, *(values[run.name] for values in parting)), []).append(run)
        return [rows[key] for key in sorted(rows)]

    def fit(self, results: Sequence[Result]) -> Fit:
        """The design and contrasts for these runs; raise `InputError` if they cannot be estimated."""
        rows = self.rows(results)
        subjects = [row[0].subject for row in rows]
        if len(set(subjects)) <= MIN_FREEDOM:
            cause = f"too few subjects: {len(set(subjects))} have results and all the values of {self.formula!r}"
            raise InputError(cause, f"include at least {MIN_FREEDOM + 1}")
        table = {name: [_row_value(column, row) for row in rows] for name, column in self.columns.items()}
        synonyms = {name: column.synonyms for name, column in self.columns.items()}
        design = group_design(self.formula, table, subjects, synonyms)  # type: ignore[arg-type]
        contrasts = [Contrast(label, w, hypothesis_of(design, w)) for label, w in self._weights(design).items()]
        return Fit(rows, design, contrasts)

    def _weights(self, design: GroupDesign) -> dict[str, Array]:
        """The weights by label: those asked for, or each regressor by itself."""
        if self.expressions:
            weights = [design.weights(split_contrast(text)[1]) for text in self.expressions]
            return dict(zip(_contrast_labels(self.expressions), weights))
        regressors = design.regressors[1:] or design.regressors
        terms = [regressor.term for regressor in regressors]
        # A category of two levels is named by its column alone.
        names = [r.term[0].name if len(r.term) == terms.count(r.term) == 1 else r.name for r in regressors]
        labels = distinct_labels([name.replace(":", "By") for name in names])
        return {label: design.terms[regressor.name] for label, regressor in zip(labels, regressors)}

    def _doubts(self, runs: Sequence[Result]) -> list[str]:
        """What looks like a slip in the columns or the formula."""
        terms, categories = formula_terms(self.formula), self.categories
        doubts = []
        for name, column in self.columns.items():
            people: dict[float | str, set[str]] = {}
            for run in runs:
                people.setdefault(column.values[run.name], set()).add(f"sub-{run.subject}")
            if name in categories:
                doubts += _rare_levels(name, {level_name(value): own for value, own in people.items()})
            elif _look_like_codes(people) and not column.is_measure:
                doubts.append(
                    f"The values of {name} ({', '.join(f'{value:g}' for value in sorted(people))}) are taken as a "
                    f"slope. If they are groups, write C({name}), or list them as Levels in the table's JSON."
                )
        present = {frozenset(term) for term in terms}
        for term in (term for term in terms if len(term) > 1):
            if not any(frozenset(term) - {factor} in present for factor in term):
                names = [factor.name for factor in term]
                doubts.append(f"The formula has {':'.join(names)} without its parts; {'*'.join(names)} adds them.")
        return doubts


def _row_value(column: RunColumn, row: Sequence[Result]) -> float | str:
    values = [column.values[run.name] for run in row]
    return float(np.mean(np.array(values, dtype=float))) if column.is_measure else values[0]


def _contrast_labels(expressions: Sequence[str]) -> list[str]:
    """Names that the user gave must differ; expressions that name themselves are told apart."""
    given = [split_contrast(text)[0] for text in expressions if is_named(text)]
    if twice := [label for label in given if [other.lower() for other in given].count(label.lower()) > 1]:
        raise InputError(f"two contrasts are named {twice[0]}", "give names that differ in letters or digits")
    made = distinct_labels([text.replace("-", "Minus") for text in expressions if not is_named(text)], given)
    return [(given if is_named(text) else made).pop(0) for text in expressions]


def _missing(columns: Mapping[str, RunColumn], results: Sequence[Result]) -> list[Absence]:
    """The runs that lack a value; a subject all of whose runs lack the same is named once."""
    missing = []
    for subject, runs in by_subject(results).items():
        reasons = {
            run.name: " and ".join(
                dict.fromkeys(c.lacking[run.name] for c in columns.values() if run.name in c.lacking)
            )
            for run in runs
        }
        if len(set(reasons.values())) == 1:
            reasons = {f"sub-{subject}": reasons[runs[0].name]}
        missing += [Absence(name, f"{why}, so it is not in the model") for name, why in reasons.items() if why]
    return missing


def _look_like_codes(people: Mapping[float | str, set[str]]) -> bool:
    values = [float(value) for value in people]
    small = all(value.is_integer() and 0 <= value <= 2 * _FEW_CODES for value in values)
    return small and 2 < len(values) <= _FEW_CODES and max(map(len, people.values())) > 1


def _rare_levels(column: str, people: Mapping[str, set[str]]) -> list[str]:
    """Levels of one person, and those of two that are spelled almost like a commoner one."""
    doubts = []
    for level, own in sorted(people.items()):
        commoner = [other for other in people if len(people[other]) > len(own)]
        like = difflib.get_close_matches(level, commoner, 1, _LIKE_A_SLIP)
        if len(own) == 1 or len(own) == 2 and like:
            doubts.append(
                f"In {column}, the level {level!r} has only {'one person' if len(own) == 1 else 'two people'}, "
                f"{' and '.join(sorted(own))}{f'; is it a slip for {like[0]!r}?' if like else '.'} "
                "Remedy: mend it, merge it with another level, or write n/a."
            )
    return doubts
