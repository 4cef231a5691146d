"""A contrast as an ordinary regression, between people or within them, and the rearrangements that its null allows.

Repeated measures split into two independent strata, as in a split-plot analysis of variance. Each person's mean
tests what is fixed for a person. The differences among a person's rows test what varies within people, and give
the same effect and t as a regression with an intercept for each person.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from aslflow.errors import InputError
from aslflow.methods.grid import Array
from aslflow.methods.statistics.design import GroupDesign, Regressor

# A variance needs two degrees of freedom before its t has a mean.
MIN_FREEDOM = 2
# What is left of a column of length 1 that others explain, through rounding alone.
_COINCIDENT = 1e-6


@dataclass(frozen=True)
class Stratum:
    """The observations that a test uses: each person's mean, or the differences within each person."""

    subjects: Array
    within: bool

    @property
    def owners(self) -> Array:
        """The subject of each observation."""
        rows = np.bincount(self.subjects)
        return np.repeat(np.arange(len(rows)), rows - 1 if self.within else 1)

    def observations(self, rows: Array) -> Array:
        """Values of (rows, any) as (observations, any). A person who lacks a value in one row lacks it in all."""
        owners = self.owners
        found = np.empty((len(owners), rows.shape[1]), dtype=rows.dtype)
        for subject in np.unique(owners):
            own = rows[self.subjects == subject].astype(float)
            mean = own.mean(axis=0)
            # Helmert's contrasts are orthonormal: n rows give n - 1 differences with independent errors.
            found[owners == subject] = linalg.helmert(len(own)) @ (own - mean) if self.within else mean
        return found


@dataclass(frozen=True)
class Hypothesis:
    """That one regressor has no effect, whatever the nuisance regressors do.

    Attributes
    ----------
    regressor : a value for each observation, orthogonal to the nuisance; its coefficient is the contrast.
    nuisance : an orthonormal basis of the rest of the model, (observations, any).
    exchangeable : where people can be permuted, what each brings along, (subjects, k); None where signs are flipped.
    carrier : what `exchangeable` multiplies in each observation to give the regressor, (observations, k).
    """

    stratum: Stratum
    regressor: Array
    nuisance: Array
    exchangeable: Array | None
    carrier: Array

    @property
    def people(self) -> int:
        """How many people the test rests on."""
        return len(np.unique(self.stratum.owners))

    def rearranged(self, count: int, seed: int, batch: int) -> Iterator[Array]:
        """The regressor itself and `count` random rearrangements of it, in batches of (batch, observations).

        If there are no more than `count`, each one comes once, and the test is exact. Rearranging the regressor
        after taking the nuisance from it is Smith's method (Winkler 2014). People always move whole.
        """
        owners, random = self.stratum.owners, np.random.default_rng(seed)
        if self.exchangeable is None:
            matters = np.bincount(owners, self.regressor**2) > _COINCIDENT**2 * (self.regressor @ self.regressor)
            regressors = (signs[owners] * self.regressor for signs in _sign_flips(matters, count, random))
        else:
            scale = np.abs(self.carrier).max(axis=0) / np.abs(self.regressor).max()
            kinds = np.unique((self.exchangeable * scale).round(9) + 0.0, axis=0, return_inverse=True)[1].ravel()
            values = self.exchangeable[np.unique(kinds, return_index=True)[1]]
            places = np.unique(owners, return_inverse=True)[1]
            orders = _permutations(kinds, count, random)
            regressors = (np.sum(values[order[places]] * self.carrier, axis=1) for order in orders)
        while block := list(itertools.islice(regressors, batch)):
            yield np.array(block)


def hypothesis_of(design: GroupDesign, weights: Array) -> Hypothesis:
    """The test of a contrast; raise `InputError` if the design cannot estimate it.

    Parameters
    ----------
    design : from `group_design`.
    weights : one for each of its regressors.
    """
    strata = {regressor.varies_within for regressor, weight in zip(design.regressors, weights) if weight}
    if len(strata) > 1:
        raise InputError(
            "a contrast adds a term that varies within people to one that does not",
            "test them apart; to compare groups at one visit, choose it with --session-label",
        )
    stratum = Stratum(design.subjects, within=strata.pop())
    own = [regressor for regressor in design.regressors if regressor.varies_within == stratum.within]
    matrix = stratum.observations(np.column_stack([regressor.between * regressor.within for regressor in own]))
    _check(matrix, own, stratum, design.formula)
    # On columns of one length, a covariate's unit cannot upset the linear algebra.
    lengths = np.linalg.norm(matrix, axis=0)
    matrix = matrix / lengths
    weights = weights[[regressor.varies_within == stratum.within for regressor in design.regressors]] / lengths
    nuisance = linalg.orth(matrix @ linalg.null_space(weights[None])) if len(own) > 1 else matrix[:, :0]
    regressor = _unexplained(matrix @ weights / (weights @ weights), nuisance)
    if not stratum.within:
        return _between_people(design, stratum, regressor, nuisance)
    carrier = stratum.observations(np.column_stack([column.within for column in own]))
    if not _explains(nuisance, carrier[:, weights != 0]):
        return Hypothesis(stratum, regressor, nuisance, None, carrier)
    # An interaction such as group:session asks whether people's changes differ by group: their groups are permuted.
    first_rows = np.unique(design.subjects, return_index=True)[1][np.unique(stratum.owners)]
    shares = np.linalg.lstsq(matrix, regressor, rcond=None)[0] / lengths
    fixed = np.column_stack([column.between for column in own])[first_rows]
    return Hypothesis(stratum, regressor, nuisance, fixed * shares, carrier)


def _between_people(design: GroupDesign, stratum: Stratum, regressor: Array, nuisance: Array) -> Hypothesis:
    """People who missed a visit differ in what their mean is made of, so that is allowed for too."""
    size = np.linalg.norm(regressor)
    for column in (column for column in design.regressors if column.varies_within):
        means = stratum.observations(column.within[:, None])[:, 0]
        left = _unexplained(means - means.mean(), nuisance)
        if np.linalg.norm(left) > _COINCIDENT * np.linalg.norm(column.within):
            nuisance = np.column_stack([nuisance, left / np.linalg.norm(left)])
            regressor = _unexplained(regressor, nuisance)
        if np.linalg.norm(regressor) < _COINCIDENT * size:
            raise InputError(
                f"between people, a contrast and {column.name} coincide: those compared had different visits",
                "choose the visits that all have with --session-label",
            )
    _check_count(len(regressor), nuisance.shape[1] + 1, stratum, design.formula)
    constant = np.ones((len(regressor), 1))
    # With a constant in the null model, people are exchangeable. Only a test of the mean itself has to flip signs,
    # which assumes symmetric errors.
    exchangeable = regressor[:, None] if _explains(nuisance, constant) else None
    return Hypothesis(stratum, regressor, nuisance, exchangeable, constant)


def _unexplained(columns: Array, basis: Array) -> Array:
    return columns - basis @ (basis.T @ columns)


def _explains(basis: Array, columns: Array) -> bool:
    left = np.linalg.norm(_unexplained(columns, basis), axis=0)
    return bool(np.all(left <= _COINCIDENT * np.linalg.norm(columns, axis=0)))


def _check_count(observations: int, terms: int, stratum: Stratum, formula: str) -> None:
    if observations < terms + MIN_FREEDOM:
        counted = f"{observations} repeated visits" if stratum.within else observations
        raise InputError(
            f"too few subjects: {counted} cannot support the {terms} terms of the model {formula!r}",
            f"include at least {terms + MIN_FREEDOM}, or use fewer terms",
        )


def _check(matrix: Array, regressors: Sequence[Regressor], stratum: Stratum, formula: str) -> None:
    """Refuse a design that has too few rows, or whose terms coincide, and name those terms."""
    _check_count(len(matrix), len(regressors), stratum, formula)
    sizes = [np.linalg.norm(regressor.between * regressor.within) or 1.0 for regressor in regressors]
    _, singular, directions = np.linalg.svd(matrix / sizes, full_matrices=False)
    involved = np.linalg.norm(directions[singular < _COINCIDENT], axis=0) > np.sqrt(_COINCIDENT)
    names = [regressor.name for regressor, taking_part in zip(regressors, involved) if taking_part]
    place = " within people" if stratum.within else ""
    if len(names) == 1:
        cause = f"{formula!r} cannot be estimated: there are no data for {names[0]}{place}"
        raise InputError(cause, "leave that term out, or merge levels")
    if names:
        listed = f"{', '.join(names[:-1])} and {names[-1]}"
        raise InputError(f"{formula!r} cannot be estimated: the terms {listed} coincide{place}", "leave one out")


def _sign_flips(matters: Array, count: int, random: np.random.Generator) -> Iterator[Array]:
    """A sign for each subject, all positive at first. Only those who matter to the contrast are flipped.

    A two-sided test cannot tell an arrangement from its mirror image, so one of them keeps the sign.
    """
    flipped = np.flatnonzero(matters)[1:]
    free = len(flipped)
    choices: Iterator[Sequence[int] | Array]
    if 2**free <= count:
        choices = itertools.product((1, -1), repeat=free)
    else:
        choices = itertools.chain([(1,) * free], (random.choice((1, -1), free) for _ in range(count)))
    for choice in choices:
        signs = np.ones(len(matters))
        signs[flipped] = choice
        yield signs


def _permutations(kinds: Array, count: int, random: np.random.Generator) -> Iterator[Array]:
    """Orders of the subjects' kinds, the given one first."""
    yield kinds
    distinct = math.factorial(len(kinds)) // math.prod(map(math.factorial, np.bincount(kinds).tolist()))
    if distinct <= count:
        yield from (order for order in _every_order(kinds) if not np.array_equal(order, kinds))
    else:
        yield from (random.permutation(kinds) for _ in range(count))


def _every_order(kinds: Array) -> Iterator[Array]:
    """Each distinct order: every choice of places for one kind, with every order of the others in the rest."""
    others = kinds[kinds != kinds[0]]
    if not len(others):
        yield kinds
        return
    for places in itertools.combinations(range(len(kinds)), len(others)):
        for rest in _every_order(others):
            order = np.full(len(kinds), kinds[0])
            order[list(places)] = rest
            yield order
