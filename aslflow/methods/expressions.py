"""Contrasts as users write them. They are parsed as sums of named terms, and never run."""

import ast
import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from aslflow.errors import InputError
from aslflow.methods.grid import Array

_MAX_LENGTH = 1000


def as_label(name: str) -> str:
    """The letters and digits of a name, as BIDS wants them in a file name."""
    return re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))


def split_contrast(text: str) -> tuple[str, str]:
    """The label and the expression of `NAME=EXPRESSION`; an expression alone names itself."""
    name, equals, expression = text.partition("=")
    label = as_label(name if equals else name.replace("-", "Minus"))
    if not label:
        raise InputError(f"the contrast {text!r} has no name", "write NAME=EXPRESSION, as in gain=left-right")
    return label, expression if equals else name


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
