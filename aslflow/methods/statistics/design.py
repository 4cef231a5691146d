"""A group's design matrix from a formula such as `group + age`, which is parsed and never run."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aslflow.errors import InputError
from aslflow.methods.expressions import contrast_weights
from aslflow.methods.grid import Array

Column = Sequence[float] | Sequence[str]


class GroupDesign(NamedTuple):
    """A matrix with a row a subject, its columns' names, and every name that a contrast may use."""

    matrix: Array
    names: list[str]
    terms: dict[str, Array]

    def weights(self, expression: str) -> Array:
        """A contrast's weight for each column."""
        return contrast_weights(expression, self.terms, self.names)


def formula_terms(formula: str) -> list[tuple[str, ...]]:
    """The terms of a formula: `a + b`, the interaction `a:b`, and `a*b` for all three. `C(a)` is a category."""
    terms: list[tuple[str, ...]] = []
    for part in formula.rpartition("~")[2].split("+"):
        factors = [factor.strip() for factor in re.split("[*:]", part)]
        if not all(factors) or len(factors) > 4:
            raise InputError(f"the formula {formula!r} cannot be read", "join columns with +, : or *")
        sizes = range(1, len(factors) + 1) if "*" in part else [len(factors)]
        terms += [term for size in sizes for term in itertools.combinations(factors, size) if term != ("1",)]
    return list(dict.fromkeys(terms))


def column_of(factor: str) -> str:
    """The table's column behind a factor."""
    return re.sub(r"^C\(\s*(.*?)\s*\)$", r"\1", factor)


def group_design(formula: str, table: Mapping[str, Column], count: int) -> GroupDesign:
    """An intercept and the formula's terms. Numbers are centred; a category's first level is its reference."""
    columns, levels = {"intercept": np.ones(count)}, {}
    for term in formula_terms(formula):
        coded = [_code(factor, table[column_of(factor)]) for factor in term]
        for parts in itertools.product(*(code.items() for code, _ in coded)):
            columns[":".join(name for name, _ in parts)] = np.prod([values for _, values in parts], axis=0)
        if len(term) == 1 and coded[0][1]:
            levels[column_of(term[0])] = coded[0][1]
    matrix, names = np.column_stack(list(columns.values())), list(columns)
    _check(matrix, formula)
    own = dict(zip(names, np.eye(len(names))))
    return GroupDesign(matrix, names, _aliases(own, levels) | own)


def _code(factor: str, values: Column) -> tuple[dict[str, Array], list[str]]:
    name = column_of(factor)
    if len(set(values)) < 2:
        raise InputError(f"the column {name!r} has one value for all subjects", "leave it out of the formula")
    if factor == name and not isinstance(values[0], str):
        return {name: np.array(values, dtype=float) - np.mean(np.array(values, dtype=float))}, []
    words = np.array([value if isinstance(value, str) else f"{value:g}" for value in values])
    levels = sorted(set(words.tolist()))
    return {f"{name}[{level}]": (words == level).astype(float) for level in levels[1:]}, levels


def _aliases(own: dict[str, Array], levels: dict[str, list[str]]) -> dict[str, Array]:
    """A level by itself and in other tools' spellings; the reference level weighs nothing."""
    aliases = {"Intercept": own["intercept"]}
    every = [level for found in levels.values() for level in found]
    for name, found in levels.items():
        for level in found:
            weights = own.get(f"{name}[{level}]", 0 * own["intercept"])
            spellings = [f"{name}[{level}]", f"{name}[T.{level}]", f"{name}_{level}", f"C({name})[T.{level}]"]
            plain = [level] if every.count(level) == 1 and not re.fullmatch(r"[\d.-]+", level) else []
            aliases |= dict.fromkeys(spellings + plain, weights)
        if len(found) == 2:
            aliases[name] = own[f"{name}[{found[1]}]"]
    return aliases


def _check(matrix: Array, formula: str) -> None:
    count, terms = matrix.shape
    if count < terms + 2:
        raise InputError(
            f"too few subjects: {count} cannot support the {terms} terms of the model {formula!r}",
            f"include at least {terms + 2} subjects, or use fewer terms",
        )
    if np.linalg.matrix_rank(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-12), 1e-6) < terms:
        raise InputError(f"the terms of {formula!r} duplicate each other", "leave one of them out")
