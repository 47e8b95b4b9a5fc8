"""Reading linear hypotheses R params = values, from text or from matrices."""

import ast
import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ngme.errors import ModelError, listed
from ngme.model.model import Model
from ngme_core.codes import Floats

_MOST_NAMES_LISTED = 30
# Python cannot parse a name such as effects.sd[t], so in text the parameter at place 3 becomes p3_.
_PLACEHOLDER = re.compile(r"\bp(\d+)_")


class Hypotheses(NamedTuple):
    """The hypotheses R params = values."""

    R: Floats  # (hypotheses, parameters)
    values: Floats
    labels: list[str] | None = None


def hypotheses_about(model: Model, given: Any, outcome: int | None = None) -> Hypotheses:
    """Read hypotheses about a model's parameters. Those of the `outcome` go by their names in a fit of it alone."""
    if outcome is None:
        return hypotheses_from(given, model.names, fixed=range(len(model.fixed_names)))
    prefix = model.outcomes[outcome].prefixed("")
    names = [name.removeprefix(prefix) for name in model.names]
    return hypotheses_from(given, names, fixed=range(len(names))[model.columns[outcome].X])


def hypotheses_from(given: Any, names: list[str], fixed: range) -> Hypotheses:
    """Read text, a list of texts, a matrix or a pair (matrix, values).

    `names` are those of all parameters. A matrix may have columns for the places `fixed` alone, the fixed effects.
    """
    try:
        if isinstance(given, str):
            return _from_text(given, names)
        if isinstance(given, list) and all(isinstance(item, str) for item in given):
            return _from_text(",".join(given), names)
        if not isinstance(given, tuple):
            given = (given, 0.0)
        matrix, values = given
        return _from_matrix(matrix, values, size=len(names), fixed=fixed)
    except (SyntaxError, ValueError, TypeError, RecursionError) as error:
        reason = getattr(error, "msg", error)
        choices = listed(names, _MOST_NAMES_LISTED)
        raise ModelError(f"cannot read the contrasts ({reason}); the parameters are {choices}") from None


def _from_matrix(matrix: Any, values: Any, *, size: int, fixed: range) -> Hypotheses:
    R = np.atleast_2d(np.asarray(matrix, dtype=float))
    has_right_shape = R.ndim == 2 and R.shape[1] in (len(fixed), size)
    if not has_right_shape or not np.isfinite(R).all():
        raise ValueError(f"a matrix needs {len(fixed)} or {size} columns of numbers")
    if R.shape[1] < size:
        R = np.pad(R, ((0, 0), (fixed.start, size - fixed.stop)))
    values = np.asarray(values, dtype=float).ravel()
    return Hypotheses(R, np.broadcast_to(values, len(R)))


def _from_text(text: str, names: list[str]) -> Hypotheses:
    forms = []
    labels = []
    for sides in _equations(_with_placeholders(text, names)):
        form = _parse_side(sides[0], len(names))
        if len(sides) == 2:
            form = form - _parse_side(sides[1], len(names))
        forms.append(form)
        labels.append(_with_names("=".join(sides), names).strip())
    matrix = np.array(forms)
    return Hypotheses(R=matrix[:, :-1], values=-matrix[:, -1], labels=labels)


def _with_placeholders(text: str, names: list[str]) -> str:
    longest_first = sorted(names, key=len, reverse=True)
    any_name = "|".join(map(re.escape, longest_first))
    whole_name = rf"`?(?<![\w.])({any_name})(?![\w\[.])`?"
    return re.sub(whole_name, lambda match: f"p{names.index(match[1])}_", text)


def _with_names(text: str, names: list[str]) -> str:
    return _PLACEHOLDER.sub(lambda match: names[int(match[1])], text)


def _equations(text: str) -> list[tuple[str, ...]]:
    """Return the sides of each equation. a = b = 0 is two equations, and one with a single side equals zero."""
    one_line = " ".join(text.split())
    equations: list[tuple[str, ...]] = []
    for chain in one_line.split(","):
        sides = chain.split("=")
        if len(sides) == 1:
            equations.append((chain,))
        else:
            equations += pairwise(sides)
    return equations


def _parse_side(text: str, size: int) -> Floats:
    tree = ast.parse(text.strip(), mode="eval")
    return _linear_form(tree.body, size)


def _linear_form(node: ast.expr, size: int) -> Floats:
    """Return the coefficient of each of `size` parameters in an expression, and then its constant."""
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return np.append(np.zeros(size), number)
        case ast.Name(id=name):
            return _parameter_form(name, size)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _linear_form(operand, size)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_linear_form(operand, size)
        case ast.BinOp(left=left, op=op, right=right):
            form = _combined_form(op, _linear_form(left, size), _linear_form(right, size))
            if form is not None:
                return form
    raise ValueError("each must be a sum of parameters times numbers")


def _parameter_form(name: str, size: int) -> Floats:
    placeholder = _PLACEHOLDER.fullmatch(name)
    if not placeholder or int(placeholder[1]) >= size:
        raise ValueError(f"there is no parameter {name!r}")
    form = np.zeros(size + 1)
    form[int(placeholder[1])] = 1
    return form


def _combined_form(op: ast.operator, left: Floats, right: Floats) -> Floats | None:
    """Apply an operator to two linear forms. The result is None if it would not be linear."""
    left_is_constant = not left[:-1].any()
    right_is_constant = not right[:-1].any()
    match op:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if left_is_constant:
            return right * left[-1]
        case ast.Mult() if right_is_constant:
            return left * right[-1]
        case ast.Div() if right_is_constant and right[-1] != 0:
            return left / right[-1]
    return None
