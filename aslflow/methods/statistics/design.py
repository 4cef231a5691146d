"""A group's design matrix. A row is a subject, or one of a subject's visits or conditions."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aslflow.errors import InputError
from aslflow.methods.expressions import contrast_weights
from aslflow.methods.grid import Array
from aslflow.methods.statistics.formula import Factor, Term, formula_categories, formula_terms

Column = Sequence[float] | Sequence[str]


class Regressor(NamedTuple):
    """A column of the design, as the product of what is fixed for each person and what varies within people."""

    name: str
    term: Term
    between: Array
    within: Array
    varies_within: bool


@dataclass(frozen=True)
class GroupDesign:
    """A formula, worked out for some rows.

    Attributes
    ----------
    subjects : each row's subject, numbered from 0.
    regressors : the design's columns; the first is the intercept.
    table : each row's value of each of the formula's columns; those of a category are words.
    terms : the weights for every name that a contrast may use.
    """

    formula: str
    subjects: Array
    regressors: list[Regressor]
    table: dict[str, Array]
    terms: dict[str, Array]

    @property
    def matrix(self) -> Array:
        """The design matrix, (rows, regressors)."""
        return np.column_stack([regressor.between * regressor.within for regressor in self.regressors])

    @property
    def names(self) -> list[str]:
        """The regressors' names."""
        return [regressor.name for regressor in self.regressors]

    def origin(self, column: str) -> str:
        """Where a column's regressors are 0: a category's reference level, or the mean of numbers."""
        values = self.table[column]
        return str(min(values.tolist())) if _is_category(values) else f"{values.mean():.4g}"

    def weights(self, expression: str) -> Array:
        """A contrast's weight for each regressor."""
        return contrast_weights(expression, self.terms, self.names)

    def level_weights(self, weights: Array) -> tuple[str, dict[str | float, float]] | None:
        """The column whose levels a contrast compares, and each level's weight; None for any other contrast.

        A column of two numbers counts as two levels. Its coefficient is a slope: their difference over their distance.
        """
        terms = {regressor.term for regressor, weight in zip(self.regressors, weights) if weight}
        factors = terms.pop()
        if terms or len(factors) != 1 or factors[0].power != 1:
            return None
        column = factors[0].column
        levels = np.unique(self.table[column]).tolist()
        if isinstance(levels[0], str):
            others = [float(weights @ self.terms[f"{column}[{level}]"]) for level in levels[1:]]
        elif len(levels) == 2:
            others = [float(weights.sum()) / (levels[1] - levels[0])]
        else:
            return None
        return column, {level: w for level, w in zip(levels, [-sum(others), *others]) if abs(w) > 1e-9}


def group_design(
    formula: str,
    table: Mapping[str, Column],
    subjects: Sequence[object],
    synonyms: Mapping[str, Mapping[str, str]] | None = None,
) -> GroupDesign:
    """An intercept and the formula's terms. Numbers are centred; a category's first level is its reference.

    Parameters
    ----------
    formula : see `formula_terms`.
    table : each row's value of each column that the formula names.
    subjects : each row's subject.
    synonyms : for a column, other names by which a contrast may call its levels.

    >>> group_design("group + age", {"group": ["a", "b", "b"], "age": [20, 30, 40]}, [1, 2, 3]).names
    ['intercept', 'group[b]', 'age']
    """
    terms, categories = formula_terms(formula), formula_categories(formula)
    numbers = {subject: number for number, subject in enumerate(dict.fromkeys(subjects))}
    people = np.array([numbers[subject] for subject in subjects])
    values = {name: _values(name, column, name in categories) for name, column in table.items()}
    ones = np.ones(len(people))
    regressors = [Regressor("intercept", (), ones, ones, False)]
    for term in terms:
        regressors += _regressors(term, terms, values, people)
    return GroupDesign(formula, people, regressors, values, _contrast_names(regressors, values, synonyms or {}))


def level_name(value: float | str) -> str:
    """A value as the name of a level."""
    return value if isinstance(value, str) else f"{value:.12g}"


def _values(name: str, column: Column, as_category: bool) -> Array:
    if len(set(column)) < 2:
        raise InputError(f"the column {name!r} has one value for all subjects", "leave it out of the formula")
    if as_category or isinstance(column[0], str):
        return np.array([level_name(value) for value in column])
    return np.array(column, dtype=float)


def _is_category(values: Array) -> bool:
    return values.dtype.kind == "U"


def _varies_within(values: Array, subjects: Array) -> bool:
    first_rows = np.unique(subjects, return_index=True)[1]
    own = values[first_rows][subjects]
    # Means over runs can differ in their last digits.
    return not (np.array_equal(values, own) if _is_category(values) else np.allclose(values, own, rtol=1e-12, atol=0))


def _regressors(term: Term, model: list[Term], table: Mapping[str, Array], subjects: Array) -> list[Regressor]:
    """A term's columns: one for each combination of its factors' codes."""
    # In `group + group:age` no term gives the reference group a slope, so every group gets its own, as in R.
    present = {frozenset(other) for other in [(), *model]}
    unmatched = [f for f in term if _is_category(table[f.column]) and frozenset(term) - {f} not in present]
    codes = [_code(factor, table[factor.column], every_level=unmatched == [factor]) for factor in term]
    varying = [_varies_within(table[factor.column], subjects) for factor in term]
    regressors = []
    for parts in itertools.product(*(code.items() for code in codes)):
        between, within = np.ones((2, len(subjects)))
        for (_, values), varies in zip(parts, varying):
            (within if varies else between)[:] *= values
        regressors.append(Regressor(":".join(name for name, _ in parts), term, between, within, any(varying)))
    return regressors


def _code(factor: Factor, values: Array, every_level: bool) -> dict[str, Array]:
    """A number less its mean; or an indicator for each level but the reference (treatment coding)."""
    if not _is_category(values):
        return {factor.name: (values - values.mean()) ** factor.power}
    if factor.power != 1:
        raise InputError(f"{factor.column!r} is a category, and has no power", f"write {factor.column} alone")
    levels = np.unique(values)[0 if every_level else 1 :]
    return {f"{factor.column}[{level}]": (values == level).astype(float) for level in levels}


def _contrast_names(
    regressors: list[Regressor], table: Mapping[str, Array], synonyms: Mapping[str, Mapping[str, str]]
) -> dict[str, Array]:
    """The weights of each regressor, of each term that has one regressor, and of each level."""
    own = {regressor.name: row for regressor, row in zip(regressors, np.eye(len(regressors)))}
    names = {"Intercept": own["intercept"]}
    terms = [regressor.term for regressor in regressors]
    for regressor in regressors[1:]:
        spellings = [regressor.name.split(":")] if regressor.name.count(":") < len(regressor.term) else []
        if terms.count(regressor.term) == 1:
            spellings.append([factor.name for factor in regressor.term])
        for order in (order for parts in spellings for order in itertools.permutations(parts)):
            name = ":".join(order)
            names |= dict.fromkeys((name, name.replace("**", "^"), f"I({name})"), own[regressor.name])
    categories = {term[0].column for term in terms if len(term) == 1 and _is_category(table[term[0].column])}
    levels = {
        column: {**synonyms.get(column, {}), **{level: level for level in table[column].tolist()}}
        for column in sorted(categories)
    }
    return _level_names(levels, table, own) | names | own


def _level_names(
    levels: Mapping[str, Mapping[str, str]], table: Mapping[str, Array], own: Mapping[str, Array]
) -> dict[str, Array]:
    """A level by itself and in other tools' spellings; the reference level weighs nothing."""
    names: dict[str, Array] = {}
    every = [word for words in levels.values() for word in words]
    for column, words in levels.items():
        for word, level in words.items():
            if level not in table[column]:
                continue
            spellings = [f"{column}[{word}]", f"{column}[T.{word}]", f"{column}_{word}", f"C({column})[T.{word}]"]
            # A bare word must name one level only, and must not pass for a weight.
            if every.count(word) == 1 and not re.fullmatch(r"[\d.+-]+", word):
                spellings.append(word)
            names |= dict.fromkeys(spellings, own.get(f"{column}[{level}]", 0 * own["intercept"]))
    return names
