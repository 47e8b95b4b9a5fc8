"""From the scale of the formula's left side back to the response's own unit.

The left side is taken apart into monotone steps around the response's column. So the quantiles of one scale are
those of the other, which the mean is not. Powers and reciprocals are taken to be of positive numbers.
"""

import ast
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ngme.design.encoder import Encoder
from ngme.design.evaluation import computed
from ngme.design.expression import Expression, code_of, parse_code
from ngme.errors import ModelError
from ngme_core.codes import Floats

Function = Callable[[Floats, Any], Floats]  # of the values, and of the step's other operand


class _Step(NamedTuple):
    forward: Function  # beyond their domains, both go to their ends
    back: Function
    sign: float = 1.0
    operand: Expression | float = 0.0  # an expression on other columns, or a number
    positive: bool = False  # whether the operand must be


def _plain(forward: Callable[[Floats], Floats], back: Callable[[Floats], Floats], low: float, least: float) -> _Step:
    """`low` is the start of the function's domain, and `least` that of its range."""
    return _Step(lambda x, _: np.where(x < low, -np.inf, forward(x)), lambda y, _: back(np.maximum(y, least)))


_FUNCTIONS = {
    "I": _plain(np.positive, np.positive, -np.inf, -np.inf),
    "log": _plain(np.log, np.exp, 0, -np.inf),
    "log2": _plain(np.log2, np.exp2, 0, -np.inf),
    "log10": _plain(np.log10, lambda y: 10.0**y, 0, -np.inf),
    "log1p": _plain(np.log1p, np.expm1, -1, -np.inf),
    "exp": _plain(np.exp, np.log, -np.inf, 0),
    "expm1": _plain(np.expm1, np.log1p, -np.inf, -1),
    "sqrt": _plain(np.sqrt, np.square, 0, 0),
    "cbrt": _plain(np.cbrt, lambda y: y**3, -np.inf, -np.inf),
    "arcsinh": _plain(np.arcsinh, np.sinh, -np.inf, -np.inf),
    "arcsin": _Step(lambda x, _: np.arcsin(x.clip(-1, 1)), lambda y, _: np.sin(y.clip(-np.pi / 2, np.pi / 2))),
    "logit": _Step(lambda x, _: special.logit(x.clip(0, 1)), lambda y, _: special.expit(y)),
}
_NEGATIVE = _Step(lambda x, _: -x, lambda y, _: -y, -1.0)
_ODDS = _Step(lambda x, top: x.clip(0) / (top - x).clip(0), lambda y, top: top / (1 + 1 / y.clip(0)), positive=True)


def _power(exponent: float) -> _Step:
    return _Step(
        lambda x, a: np.where(x < 0, -np.inf * a, np.abs(x) ** a),
        lambda y, a: np.abs(y.clip(0)) ** (1 / a),
        np.sign(exponent),
        exponent,
    )


@dataclass(frozen=True)
class OriginalScale:
    """`steps` go from the left side inwards."""

    encoder: Encoder
    column: str
    steps: tuple[_Step, ...]

    @property
    def rising(self) -> bool:
        return bool(np.prod([step.sign for step in self.steps]) > 0)

    @property
    def other_columns(self) -> list[str]:
        return [name for name in self.encoder.variables("response") if name != self.column]

    def operands(self, frame: pd.DataFrame) -> Floats:
        """A column for each step."""
        columns = np.empty((len(frame), len(self.steps)))
        for i, step in enumerate(self.steps):
            own = step.operand
            columns[:, i] = self.encoder.evaluate(own, frame).data if isinstance(own, Expression) else own
            if step.positive and (columns[:, i] <= 0).any():
                raise ModelError(f"scale='original' needs {getattr(own, 'text', own)} to be positive in every row")
        return columns

    def forward(self, values: Floats, operands: Floats) -> Floats:
        with np.errstate(all="ignore"):
            for step, operand in zip(self.steps[::-1], operands.T[::-1], strict=True):
                values = step.forward(values, operand)
        return values

    def back(self, values: Floats, operands: Floats) -> Floats:
        with np.errstate(all="ignore"):
            for step, operand in zip(self.steps, operands.T, strict=True):
                values = step.back(values, operand)
        return values

    def check(self, given: Floats, y: Floats, operands: Floats) -> None:
        """That the steps hold for the responses at hand, which are `given` in the column."""
        if not (np.isnan(y) | np.isclose(self.back(y, operands), given, atol=1e-9)).all():
            raise _refusal(self.encoder, f"it is not monotone over these values of {self.column!r}")


def _refusal(encoder: Encoder, reason: str) -> ModelError:
    return ModelError(f"scale='original' cannot undo {encoder.names['response'][0]}: {reason}")


def original_scale(encoder: Encoder, varying: Collection[str]) -> OriginalScale:
    """The response is the left side's first column, or the first that changes within subjects, as in base - y."""
    column = min(encoder.variables("response"), key=lambda name: name not in varying)
    response = encoder.formula.parts["response"].expressions[0]
    node = parse_code(response.text) if response.code else response.tree  # a term of R's is labelled in Python
    steps: list[_Step] = []
    while not isinstance(node, ast.Name):
        node, more = _unwrap(node, column, encoder)
        steps += more
    return OriginalScale(encoder, column, tuple(steps))


def _unwrap(node: ast.expr, column: str, encoder: Encoder) -> tuple[ast.expr, list[_Step]]:
    """The operand that holds the column, and the steps from the node to it."""

    def columns_in(part: ast.expr) -> set[str]:
        """A summary such as y.mean() is a constant."""
        return {own.id for own in computed(part, encoder.states) if isinstance(own, ast.Name)} & set(encoder.kinds)

    def inside(part: ast.expr) -> bool:
        return column in columns_in(part)

    def value(part: ast.expr) -> float | None:
        try:
            return None if columns_in(part) else float(encoder.scope((), pd.DataFrame()).value(part))
        except (ArithmeticError, NameError, TypeError, ValueError):
            raise _refusal(encoder, f"{code_of(part)} is no number") from None

    def operand(part: ast.expr) -> Expression | float:
        return Expression.of(part) if (number := value(part)) is None else number

    match node:
        case ast.Call(func=function, args=[first], keywords=[]) if code_of(function).split(".")[-1] in _FUNCTIONS:
            return first, [_FUNCTIONS[code_of(function).split(".")[-1]]]
        case ast.Call(func=ast.Name(id="center" | "scale" | "standardize"), args=[first]) if (
            code_of(node) in encoder.states
        ):
            state = encoder.states[code_of(node)]
            centre, size = float(state["center"] or 0), float(state.get("scale") or 1)
            return first, [_Step(lambda x, _: (x - centre) / size, lambda y, _: y * size + centre)]
        case (
            ast.Call(func=ast.Attribute(attr="power"), args=[first, exponent])
            | ast.BinOp(left=first, op=ast.Pow(), right=exponent)
        ) if number := value(exponent):
            return first, [_power(number)]
        case ast.UnaryOp(op=ast.USub(), operand=first):
            return first, [_NEGATIVE]
        case ast.BinOp(left=left, op=ast.Div(), right=ast.BinOp(left=top, op=ast.Sub(), right=again)) if code_of(
            left
        ) == code_of(again) and not inside(top):
            return left, [_ODDS._replace(operand=operand(top))]
        case ast.BinOp(left=left, op=op, right=right) if inside(left) != inside(right):
            on_left = inside(left)
            first, other = (left, operand(right)) if on_left else (right, operand(left))
            sign = 1.0 if isinstance(other, Expression) else float(np.sign(other))
            times = _Step(np.multiply, np.divide, sign, other, isinstance(other, Expression))
            plus = _Step(np.add, np.subtract, operand=other)
            match op, on_left:
                case ast.Add(), _:
                    return first, [plus]
                case ast.Sub(), True:
                    return first, [plus._replace(forward=np.subtract, back=np.add)]
                case ast.Sub(), False:
                    return first, [plus, _NEGATIVE]
                case ast.Mult(), _:
                    return first, [times]
                case ast.Div(), True:
                    return first, [times._replace(forward=np.divide, back=np.multiply)]
                case ast.Div(), False:
                    return first, [times, _power(-1.0)]
    raise _refusal(encoder, f"it knows logs, powers, logits and arithmetic around one column, and not {code_of(node)}")
