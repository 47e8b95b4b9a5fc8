"""Reading linear hypotheses R params = values, from text or from matrices."""

import ast
import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ngme.errors import ModelError, listed
from ngme_core.codes import Floats


class Hypotheses(NamedTuple):
    R: Floats
    values: Floats
    labels: list[str] | None = None


def hypotheses_from(given: Any, names: list[str], fixed: int) -> Hypotheses:
    """A matrix may have columns for the `fixed` effects alone."""
    try:
        if isinstance(given, str) or (isinstance(given, list) and all(isinstance(own, str) for own in given)):
            return _from_text(given if isinstance(given, str) else ",".join(given), names)
        matrix, values = given if isinstance(given, tuple) else (given, 0.0)
        R = np.atleast_2d(np.asarray(matrix, dtype=float))
        if R.ndim != 2 or R.shape[1] not in (fixed, len(names)) or not np.isfinite(R).all():
            raise ValueError(f"a matrix needs {fixed} or {len(names)} columns of numbers")
        R = np.pad(R, ((0, 0), (0, len(names) - R.shape[1])))
        return Hypotheses(R, np.broadcast_to(np.ravel(np.asarray(values, dtype=float)), len(R)))
    except (SyntaxError, ValueError, TypeError, RecursionError) as error:
        reason = getattr(error, "msg", error)
        raise ModelError(f"cannot read the contrasts ({reason}); the parameters are {listed(names, 30)}") from None


def _from_text(text: str, names: list[str]) -> Hypotheses:
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    text = re.sub(rf"`?(?<![\w.])({known})(?![\w\[.])`?", lambda match: f"p{names.index(match[1])}_", text)
    forms, labels = [], []
    for piece in " ".join(text.split()).split(","):
        sides = piece.split("=")
        for equation in pairwise(sides) if len(sides) > 1 else [sides]:  # a = b = 0 is two
            left, *right = (_linear(ast.parse(side.strip(), mode="eval").body, len(names)) for side in equation)
            forms.append(left - sum(right))
            labels.append(re.sub(r"\bp(\d+)_", lambda match: names[int(match[1])], "=".join(equation)).strip())
    return Hypotheses(np.array(forms)[:, :-1], -np.array(forms)[:, -1], labels)


def _linear(node: ast.expr, size: int) -> Floats:
    """The coefficient of each parameter, and then the constant."""
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return np.append(np.zeros(size), number)
        case ast.Name(id=name):
            if not re.fullmatch(r"p\d+_", name) or int(name[1:-1]) >= size:
                raise ValueError(f"there is no parameter {name!r}")
            return np.eye(1, size + 1, int(name[1:-1]))[0]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=op, right=right):
            one, other = _linear(left, size), _linear(right, size)
            if isinstance(op, ast.Add | ast.Sub):
                return one + other if isinstance(op, ast.Add) else one - other
            if isinstance(op, ast.Mult) and not (one[:-1].any() and other[:-1].any()):
                return one * other[-1] if one[:-1].any() else other * one[-1]
            if isinstance(op, ast.Div) and other[-1] and not other[:-1].any():
                return one / other[-1]
    raise ValueError("each must be a sum of parameters times numbers")
