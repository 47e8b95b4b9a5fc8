"""From the scale of the formula's left side back to the response's unit.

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
from ngme.design.evaluation import visited_nodes
from ngme.design.expression import Expression, code_of, parse_code
from ngme.errors import ModelError
from ngme.model.links import LINK_OF
from ngme_core.codes import Floats

Function = Callable[[Floats, Any], Floats]  # of the values, and of the step's other operand

_ROUNDING = 1e-9  # within which undoing the left side must give a response of about zero back


class _Step(NamedTuple):
    """One monotone operation of the left side. Beyond their domains, both of its functions go to their ends."""

    forward: Function  # towards the model's scale
    back: Function
    sign: float = 1.0  # -1 if it falls
    operand: Expression | float = 0.0  # an expression on other columns, or a number
    needs_positive_operand: bool = False


def _rising(
    forward: Callable[[Floats], Floats],
    back: Callable[[Floats], Floats],
    least_input: float = -np.inf,
    least_output: float = -np.inf,
) -> _Step:
    """Return the step of a rising function with no operand."""
    return _Step(
        forward=lambda x, _: np.where(x < least_input, -np.inf, forward(x)),
        back=lambda y, _: back(np.maximum(y, least_output)),
    )


_FUNCTIONS = {
    "I": _rising(np.positive, np.positive),
    "log": _rising(np.log, np.exp, least_input=0),
    "log2": _rising(np.log2, np.exp2, least_input=0),
    "log10": _rising(np.log10, lambda y: 10.0**y, least_input=0),
    "log1p": _rising(np.log1p, np.expm1, least_input=-1),
    "exp": _rising(np.exp, np.log, least_output=0),
    "expm1": _rising(np.expm1, np.log1p, least_output=-1),
    "sqrt": _rising(np.sqrt, np.square, least_input=0, least_output=0),
    "cbrt": _rising(np.cbrt, lambda y: y**3),
    "arcsinh": _rising(np.arcsinh, np.sinh),
    "arcsin": _rising(lambda x: np.arcsin(x.clip(-1, 1)), lambda y: np.sin(y.clip(-np.pi / 2, np.pi / 2))),
    "logit": _rising(lambda x: special.logit(x.clip(0, 1)), special.expit),
}
_STANDARDISERS = ("center", "scale", "standardize")
_NEGATIVE = _Step(forward=lambda x, _: -x, back=lambda y, _: -y, sign=-1.0)


def _odds(top: Expression | float) -> _Step:
    """Return the step x / (top - x)."""
    return _Step(
        forward=lambda x, top: x.clip(0) / (top - x).clip(0),
        back=lambda y, top: top / (1 + 1 / y.clip(0)),
        operand=top,
        needs_positive_operand=True,
    )


def _power(exponent: float) -> _Step:
    return _Step(
        forward=lambda x, power: np.where(x < 0, -np.inf * power, np.abs(x) ** power),
        back=lambda y, power: np.abs(y.clip(0)) ** (1 / power),
        sign=np.sign(exponent),
        operand=exponent,
    )


def _standardised(state: dict[str, Any]) -> _Step:
    """Return the step of `scale` or its like, from what that has learnt in the fit."""
    centre = float(state["center"] or 0)
    scale = float(state.get("scale") or 1)
    return _Step(forward=lambda x, _: (x - centre) / scale, back=lambda y, _: y * scale + centre)


def _scaled(forward: Function, back: Function, factor: Expression | float) -> _Step:
    """Return the step of multiplying or dividing. A factor that differs between rows must be positive in all."""
    if isinstance(factor, Expression):
        return _Step(forward, back, operand=factor, needs_positive_operand=True)
    return _Step(forward, back, sign=float(np.sign(factor)), operand=factor)


def _arithmetic(operator: ast.operator, operand: Expression | float, column_is_left: bool) -> list[_Step]:
    """Return the steps, from the outside in, of +, -, * or / between the column and an operand. Any other has none."""
    plus = _Step(np.add, np.subtract, operand=operand)
    times = _scaled(np.multiply, np.divide, operand)
    match operator:
        case ast.Add():
            return [plus]
        case ast.Mult():
            return [times]
        case ast.Sub() if column_is_left:
            return [_Step(np.subtract, np.add, operand=operand)]
        case ast.Sub():
            return [plus, _NEGATIVE]
        case ast.Div() if column_is_left:
            return [_scaled(np.divide, np.multiply, operand)]
        case ast.Div():
            return [times, _power(-1.0)]
    return []


@dataclass(frozen=True)
class OriginalScale:
    """The map between the response's `column` and the formula's left side. Its `steps` go from the outside in."""

    encoder: Encoder
    column: str
    steps: tuple[_Step, ...]

    @property
    def rising(self) -> bool:
        """Whether the left side rises with the column."""
        return bool(np.prod([step.sign for step in self.steps]) > 0)

    @property
    def other_columns(self) -> list[str]:
        """The other columns of the left side."""
        if self.encoder.response.is_discrete:
            return []
        return [name for name in self.encoder.variables("response") if name != self.column]

    def operands(self, frame: pd.DataFrame) -> Floats:
        """Return each step's operand at each row: (rows, steps)."""
        operands = np.empty((len(frame), len(self.steps)))
        for i, step in enumerate(self.steps):
            if isinstance(step.operand, Expression):
                operands[:, i] = self.encoder.evaluate(step.operand, frame).data
                text = step.operand.text
            else:
                operands[:, i] = step.operand
                text = str(step.operand)
            if step.needs_positive_operand and (operands[:, i] <= 0).any():
                raise ModelError(f"scale='original' needs {text} to be positive in every row")
        return operands

    def forward(self, values: Floats, operands: Floats) -> Floats:
        """Take a value for each row from the response's unit to the model's scale."""
        with np.errstate(all="ignore"):
            for step, operand in zip(self.steps[::-1], operands.T[::-1], strict=True):
                values = step.forward(values, operand)
        return values

    def back(self, values: Floats, operands: Floats) -> Floats:
        """Take a value for each row from the model's scale to the response's unit."""
        with np.errstate(all="ignore"):
            for step, operand in zip(self.steps, operands.T, strict=True):
                values = step.back(values, operand)
        return values

    def check(self, responses: Floats, y: Floats, operands: Floats) -> None:
        """Refuse the map unless it takes the left side's values `y` back to the column's `responses`."""
        is_recovered = np.isclose(self.back(y, operands), responses, atol=_ROUNDING)
        if not (is_recovered | np.isnan(y)).all():
            raise _refusal(self.encoder, f"it is not monotone over these values of {self.column!r}")


def _refusal(encoder: Encoder, reason: str) -> ModelError:
    return ModelError(f"scale='original' cannot undo {encoder.names['response'][0]}: {reason}")


def original_scale(encoder: Encoder, varying: Collection[str]) -> OriginalScale:
    """Take the left side apart.

    The response is its first column that is `varying` within subjects, as y is in base - y, or else its first.
    """
    columns = encoder.variables("response")
    column = next((name for name in columns if name in varying), columns[0])
    if encoder.response.is_discrete:
        return _of_link(encoder, column)
    response = encoder.formula.parts["response"].expressions[0]
    node = parse_code(response.text) if response.code else response.tree  # a term of R's is labelled in Python
    parser = _Parser(encoder, column)
    steps: list[_Step] = []
    while not isinstance(node, ast.Name):
        node, outer_steps = parser.unwrap(node)
        steps += outer_steps
    return OriginalScale(encoder, column, tuple(steps))


def _of_link(encoder: Encoder, column: str) -> OriginalScale:
    """A discrete response's signal goes back to a probability, or to a rate."""
    if encoder.response.kind == "ordinal":
        raise ModelError(
            "a graded response has no one original scale; target='response' gives each grade's probability"
        )
    link = LINK_OF[encoder.response.link]
    highest = link.inverse(np.array(np.inf))
    return OriginalScale(encoder, column, (_rising(lambda x: link.function(x.clip(0, highest)), link.inverse),))


class _Parser:
    """Peels the operations of a left side off the response's column, one at a time."""

    def __init__(self, encoder: Encoder, column: str) -> None:
        self._encoder = encoder
        self._column = column

    def unwrap(self, node: ast.expr) -> tuple[ast.expr, list[_Step]]:
        """Return the node's argument that holds the column, and the steps from the node to it."""
        unwrapped = None
        if isinstance(node, ast.Call):
            unwrapped = self._unwrap_call(node)
        elif isinstance(node, ast.BinOp):
            unwrapped = self._unwrap_binary(node)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            unwrapped = node.operand, [_NEGATIVE]
        if unwrapped is None:
            reason = f"it knows logs, powers, logits and arithmetic around one column, and not {code_of(node)}"
            raise _refusal(self._encoder, reason)
        return unwrapped

    def _unwrap_call(self, node: ast.Call) -> tuple[ast.expr, list[_Step]] | None:
        function = code_of(node.func)
        name = function.split(".")[-1]
        if len(node.args) == 1:
            if name in _FUNCTIONS and not node.keywords:
                return node.args[0], [_FUNCTIONS[name]]
            if function in _STANDARDISERS and code_of(node) in self._encoder.states:
                return node.args[0], [_standardised(self._encoder.states[code_of(node)])]
        if len(node.args) == 2 and function.endswith(".power"):
            return self._unwrap_power(*node.args)
        return None

    def _unwrap_power(self, base: ast.expr, exponent: ast.expr) -> tuple[ast.expr, list[_Step]] | None:
        number = self._number(exponent)
        if not number:
            return None
        return base, [_power(number)]

    def _unwrap_binary(self, node: ast.BinOp) -> tuple[ast.expr, list[_Step]] | None:
        if isinstance(node.op, ast.Pow):
            return self._unwrap_power(node.left, node.right)
        match node:
            case ast.BinOp(left=x, op=ast.Div(), right=ast.BinOp(left=top, op=ast.Sub(), right=subtracted)):
                if code_of(x) == code_of(subtracted) and not self._holds_column(top):
                    return x, [_odds(self._operand(top))]

        column_is_left = self._holds_column(node.left)
        if column_is_left == self._holds_column(node.right):
            return None
        inner, other = (node.left, node.right) if column_is_left else (node.right, node.left)
        steps = _arithmetic(node.op, self._operand(other), column_is_left)
        return (inner, steps) if steps else None

    def _columns_in(self, node: ast.expr) -> set[str]:
        """Return the columns on which a node depends row by row. A summary such as y.mean() is a constant."""
        names = {part.id for part in visited_nodes(node, self._encoder.states) if isinstance(part, ast.Name)}
        return names & set(self._encoder.kinds)

    def _holds_column(self, node: ast.expr) -> bool:
        return self._column in self._columns_in(node)

    def _number(self, node: ast.expr) -> float | None:
        """Return the value of a constant node, or None if it depends on columns."""
        if self._columns_in(node):
            return None
        try:
            return float(self._encoder.scope((), pd.DataFrame()).value(node))
        except (ArithmeticError, NameError, TypeError, ValueError):
            raise _refusal(self._encoder, f"{code_of(node)} is no number") from None

    def _operand(self, node: ast.expr) -> Expression | float:
        number = self._number(node)
        return Expression.of(node) if number is None else number
