"""Contrasts as users write them. They are parsed as sums of named terms, and never run."""

import ast
import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from aslflow.errors import InputError
from aslflow.methods.grid import Array

_MAX_LENGTH = 1000
_SIGNS = str.maketrans({"+": "Plus", "-": "Minus", "<": "Under", ">": "Over", ".": "p", "/": "Per"})


def as_label(name: str) -> str:
    """The letters and digits of a name, as BIDS wants them in a file name."""
    return re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))


def distinct_labels(names: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """A label for each name. No two are alike, nor like any that is `taken`, even where file names ignore case.

    Where letters and digits do not tell names apart their signs are spelled out; failing that, they are numbered.

    >>> distinct_labels(["age", "e4+", "e4-"])
    ['age', 'e4Plus', 'e4Minus']
    """
    plain = [as_label(name).lower() for name in names]
    used, labels = {"", *(label.lower() for label in taken)}, []
    for name, letters in zip(names, plain):
        label = stem = as_label(name.translate(_SIGNS) if plain.count(letters) > 1 else name)
        number = 1
        while label.lower() in used:
            number += 1
            label = f"{stem}No{number}"
        used.add(label.lower())
        labels.append(label)
    return labels


def is_named(contrast: str) -> bool:
    """Whether a contrast starts with `NAME=`. The sign in a level such as `age[>=65]` names nothing."""
    return bool(re.match(r"[^=\[<>]*=", contrast))


def split_contrast(text: str) -> tuple[str, str]:
    """The label and the expression of `NAME=EXPRESSION`; an expression alone names itself."""
    name, expression = text.split("=", 1) if is_named(text) else (text.replace("-", "Minus"), text)
    label = as_label(name)
    if not label:
        raise InputError(f"the contrast {text!r} has no name", "write NAME=EXPRESSION, as in gain=left-right")
    return label, expression


def contrast_weights(expression: str, terms: Mapping[str, Array], known: list[str]) -> Array:
    """The weights that an expression such as `(left + right)/2 - sham` gives; `known` is for messages.

    >>> contrast_weights("a - 0.5*b", {"a": np.array([1, 0]), "b": np.array([0, 1])}, ["a", "b"])
    array([ 1. , -0.5])
    """
    names = sorted(terms, key=len, reverse=True)
    pattern = r"(?<![\w.])[`'\"]?(" + "|".join(map(re.escape, names)) + r")[`'\"]?(?![\w.])"
    text = re.sub(pattern, lambda match: f"_{names.index(match[1])}_", expression[:_MAX_LENGTH]).strip()
    remedy = f"write a sum or difference of {', '.join(known)}, each times a number if need be"
    if unknown := [w for w in re.findall(r"(?<![\w.])[^\W\d]\w*", text) if not re.fullmatch(r"_\d+_", w)]:
        raise InputError(f"the contrast {expression!r} names {unknown[0]!r}, which is unknown", remedy)
    try:
        weights = _evaluate(ast.parse(text, mode="eval").body, {f"_{i}_": terms[n] for i, n in enumerate(names)})
    except (SyntaxError, ValueError, KeyError, ArithmeticError, RecursionError):
        weights = 0.0
    if len(expression) > _MAX_LENGTH or isinstance(weights, float) or not 0 < np.abs(weights).sum() < np.inf:
        raise InputError(f"the contrast {expression!r} is no weighted sum that compares anything", remedy)
    return weights


def _evaluate(node: ast.AST, terms: Mapping[str, Array]) -> Array | float:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return terms[name].astype(float)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _evaluate(node.operand, terms) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
        case ast.BinOp():
            return _combine(node.op, _evaluate(node.left, terms), _evaluate(node.right, terms))
    raise ValueError("not arithmetic")


def _combine(operator: ast.AST, left: Array | float, right: Array | float) -> Array | float:
    numbers = isinstance(left, float) + isinstance(right, float)
    if isinstance(operator, ast.Add | ast.Sub) and numbers != 1:
        return left + right if isinstance(operator, ast.Add) else left - right
    if isinstance(operator, ast.Mult) and numbers:
        return left * right
    if isinstance(operator, ast.Div) and isinstance(right, float):
        return left * (1 / right)
    raise ValueError("not linear")
