"""Model formulas such as `group*session + age**2`.

patsy and formulaic evaluate a formula's terms as Python. Here a formula is only parsed, so users' text never runs.
"""

import re
from typing import NamedTuple

from aslflow.errors import InputError

# Beyond any model that a study can estimate; these keep a slip from expanding into thousands of terms.
_MAX_FACTORS = 4
_MAX_LENGTH = 1000
_MAX_NESTING = 20

_SYNTAX = "join columns with +, : or *, and write age**2 for a square and C(site) for a category"
# As mixed models spell it; people's own levels are always allowed for.
_RANDOM_INTERCEPT = re.compile(r"\(\s*1\s*\|\s*(?:sub|subject|participant|participant_id)\s*\)")
# R and patsy need I() around a power.
_WRAPPED_POWER = re.compile(r"\bI\(([^+*:()^]+(?:\*\*|\^)\s*\d\s*)\)")
_TOKEN = re.compile(r"\s*(C\([^()]*\)|\*\*|[+*:()^]|[^+*:()^]+)")


class Factor(NamedTuple):
    """A column as a formula uses it: raised to a power, or taken as a category whatever it holds."""

    column: str
    power: int = 1
    as_category: bool = False

    @property
    def name(self) -> str:
        """Its name in a design."""
        return self.column if self.power == 1 else f"{self.column}**{self.power}"


Term = tuple[Factor, ...]


def formula_terms(formula: str) -> list[Term]:
    """The terms of a formula, without the intercept that every model has.

    Parameters
    ----------
    formula : `a + b`, the interaction `a:b`, `a*b` for all three, brackets, `a**2` and the category `C(a)`.
        Anything before a `~` is passed over.

    >>> [[factor.name for factor in term] for term in formula_terms("group*(age + age**2)")]
    [['group'], ['age'], ['age**2'], ['group', 'age'], ['group', 'age**2']]
    """
    text = _RANDOM_INTERCEPT.sub("1", formula.rpartition("~")[2])
    text = _WRAPPED_POWER.sub(r"\1", text)
    if len(text) > _MAX_LENGTH or text.count("(") > _MAX_NESTING:
        raise InputError(f"the formula {formula[:80]!r} is too long", "use fewer terms")
    return [term for term in _Parser(formula, text).parse() if term]


def formula_columns(formula: str) -> list[str]:
    """The columns that a formula uses, as it spells them."""
    return list(dict.fromkeys(factor.column for term in formula_terms(formula) for factor in term))


def formula_categories(formula: str) -> set[str]:
    """The columns that a formula writes as `C(column)`."""
    return {factor.column for term in formula_terms(formula) for factor in term if factor.as_category}


class _Parser:
    """Recursive descent: a method for each level of precedence, each of which returns a list of terms."""

    def __init__(self, formula: str, text: str):
        self._formula = formula
        self._tokens = [token.strip() for token in _TOKEN.findall(text.strip())]

    def parse(self) -> list[Term]:
        terms = self._sum()
        if self._tokens:
            raise self._unreadable()
        return terms

    def _sum(self) -> list[Term]:
        terms = self._product()
        while self._take("+"):
            terms = _distinct(terms + self._product())
        return terms

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while self._take("*"):
            others = self._interaction()
            terms = sorted(_distinct(terms + others + self._crossed(terms, others)), key=len)
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._operand()
        while self._take(":"):
            terms = self._crossed(terms, self._operand())
        return terms

    def _operand(self) -> list[Term]:
        if self._take("("):
            return self._bracketed()
        name = self._name()
        if name.startswith("C("):
            return [(Factor(name[2:-1].strip(), as_category=True),)]
        if self._take("**", "^"):
            power = self._name()
            if power not in ("2", "3", "4"):
                raise self._unreadable()
            return [(Factor(name, int(power)),)]
        return [() if name == "1" else (Factor(name),)]

    def _bracketed(self) -> list[Term]:
        terms = self._sum()
        if not self._take(")"):
            raise self._unreadable()
        return terms

    def _crossed(self, first: list[Term], second: list[Term]) -> list[Term]:
        terms = _distinct([tuple(dict.fromkeys(a + b)) for a in first for b in second])
        if max(map(len, terms)) > _MAX_FACTORS:
            raise InputError(f"{self._formula!r} has an interaction of over {_MAX_FACTORS} columns", "use fewer")
        return terms

    def _take(self, *operators: str) -> bool:
        found = bool(self._tokens) and self._tokens[0] in operators
        if found:
            del self._tokens[0]
        return found

    def _name(self) -> str:
        if not self._tokens or self._tokens[0] in ("", "+", "*", "**", "^", ":", "(", ")"):
            raise self._unreadable()
        name = self._tokens.pop(0)
        if self._tokens[:1] == ["("]:
            raise InputError(f"the formula names the function {name!r}, which is unknown", _SYNTAX)
        return name

    def _unreadable(self) -> InputError:
        return InputError(f"the formula {self._formula!r} cannot be read", _SYNTAX)


def _distinct(terms: list[Term]) -> list[Term]:
    """Each term once: `a:b` and `b:a` are the same."""
    first: dict[frozenset[Factor], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())
