"""Computing the code inside a formula's terms, so that no row's value depends on the other rows.

What a fit learns from all of its rows is kept in `states`, by the code that gave it: the knots of `bs(x)`, the centre
of `center(x)`, and also a summary such as `x.mean()`, which is never computed again.
"""

import ast
import datetime
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ngme.data.expression import Expression, code_of
from ngme.data.times import YEAR, on_clock
from ngme.data.vocabulary import ATTRIBUTES, BUILT_IN, CONTRASTS, FUNCTIONS, STATEFUL

_SUMMARY = "= "  # before the code of a summary in `states`

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow, ast.MatMult: operator.matmul},
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Any]] = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.Invert: operator.inv}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
}


def _kind(value: Any) -> str:
    return "b" if isinstance(value, bool) else getattr(getattr(value, "dtype", None), "kind", "")


@dataclass(frozen=True)
class Scope:
    columns: pd.DataFrame
    context: Mapping[str, Any]  # what the formula takes from its caller
    states: dict[str, Any]
    clock: str | None  # the date from which date columns count
    learning: bool = False
    counting: bool = True  # whether true + true is 2. In fits of format 1 it is true.

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Call() if _SUMMARY + code_of(node) in self.states:
                return self.states[_SUMMARY + code_of(node)]
            case ast.Name(id=name):
                return self.columns[name] if name in self.columns else self._outside(name)
            case ast.Attribute(value=ast.Name(id=name), attr=attribute) if name in ATTRIBUTES and (
                attribute in ATTRIBUTES[name] or name not in self.columns
            ):
                return getattr(self._outside(name), attribute)
            case ast.Attribute(value=owner, attr=attribute):
                return getattr(self.value(owner), attribute)
            case ast.Subscript(value=owner, slice=index):
                return self.value(owner)[self.value(index)]
            case ast.List(elts=items) | ast.Tuple(elts=items) if not any(isinstance(i, ast.Starred) for i in items):
                return (list if isinstance(node, ast.List) else tuple)(map(self.value, items))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC | _LOGIC:
                return self._operate(op, self.value(left), self.value(right))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC | _LOGIC:
                return self._operate(op, self.value(operand))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _COMPARISONS for op in ops):
                sides = [self.value(side) for side in (left, *rest)]
                result = self._compare(ops[0], *sides[:2])
                for link, one, other in zip(ops[1:], sides[1:], sides[2:], strict=False):
                    result = result & self._compare(link, one, other)
                return result
            case ast.Call(args=arguments, keywords=keywords) if not (
                any(isinstance(argument, ast.Starred) for argument in arguments) or any(not k.arg for k in keywords)
            ):
                return self._call(node)
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, BUILT_IN | dict(self.context) | dict(self.columns.items()))

    def _outside(self, name: str) -> Any:
        return self.context[name] if name in self.context else BUILT_IN[name]

    def _in_years(self, value: Any) -> Any:
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return pd.Timedelta(value) / YEAR
        return on_clock(value, self.clock) if self.clock and isinstance(value, datetime.date | np.datetime64) else value

    def _operate(self, op: ast.AST, *operands: Any) -> Any:
        if type(op) in _LOGIC:  # a column of true and false is one of 1 and 0 by now
            truths = (x != 0 if _kind(x) == "f" and np.isin(x, (0, 1)).all() else x for x in operands)
            return _LOGIC[type(op)](*truths)
        numbers = (x * 1 if self.counting and _kind(x) == "b" else self._in_years(x) for x in operands)
        return _ARITHMETIC[type(op)](*numbers)

    def _compare(self, op: ast.AST, *sides: Any) -> Any:
        def comparable(side: Any, other: Any) -> Any:
            if isinstance(side, str) and _kind(other) in ("f", "i"):
                if self.clock is None:
                    raise TypeError(f"it compares numbers with the text {side!r}")
                return on_clock(side, self.clock)
            is_factor = isinstance(getattr(side, "dtype", None), pd.CategoricalDtype)
            by_words = is_factor and isinstance(other, pd.Series) and isinstance(op, ast.Eq | ast.NotEq)
            return side.astype(object) if by_words else self._in_years(side)

        return _COMPARISONS[type(op)](comparable(*sides), comparable(*sides[::-1]))

    def _call(self, node: ast.Call) -> Any:
        code = code_of(node)
        function = self._outside(node.func.id) if isinstance(node.func, ast.Name) else self.value(node.func)
        arguments = [self.value(argument) for argument in node.args]
        options = {str(option.arg): self.value(option.value) for option in node.keywords}
        if isinstance(function, np.ufunc):
            if len(arguments) != function.nin:  # one more would be written to
                raise TypeError(f"{function.__name__} takes {function.nin} argument{'s' * (function.nin > 1)}")
            arguments = [self._in_years(argument) for argument in arguments]
        if getattr(function, "__is_stateful_transform__", False):  # formulaic's protocol, which users' own follow too
            return function(*arguments, **options, _state=self.states.setdefault(code, {}))
        result = function(*arguments, **options)
        of_columns = any(isinstance(part, ast.Name) and part.id in self.columns for part in ast.walk(node))
        if self.learning and of_columns and self._is_summary(result):
            self.states[_SUMMARY + code] = result
        return result

    def _is_summary(self, value: Any) -> bool:
        if isinstance(value, np.ndarray | pd.Series | pd.Index):
            return len(self.columns) not in value.shape
        return isinstance(value, Number | str | np.generic)


def computed(node: ast.AST, states: Collection[str]) -> Iterator[ast.AST]:
    """The nodes that `Scope.value` visits. It stops at a remembered summary."""
    if not (isinstance(node, ast.Call) and _SUMMARY + code_of(node) in states):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from computed(child, states)


def beyond_vocabulary(expression: Expression, known: Collection[str], states: Collection[str]) -> str | None:
    """The first piece of `expression` that is not arithmetic on the `known` names or a listed function.

    Any other code may depend on other rows, and may do anything, so a file must not hold it.
    """
    called = [call.func for call in expression.calls]
    for node in () if expression.is_column else computed(expression.tree, states):
        match node:
            case ast.Call(func=ast.Name(id=name)):
                allowed = name in FUNCTIONS and (name not in STATEFUL or code_of(node) in states)
            case ast.Call(func=ast.Attribute()):
                allowed = True
            case ast.Name(id=name):
                allowed = node in called or name in known or name in ATTRIBUTES or name in CONTRASTS
            case ast.Attribute(value=ast.Name(id=name), attr=attribute):
                allowed = attribute in ATTRIBUTES.get(name, ())
            case ast.keyword(arg=str(name)):
                allowed = not name.startswith("_") and name != "out"
            case ast.Constant(value=value):
                allowed = isinstance(value, str | int | float | None)
            case ast.BinOp() | ast.UnaryOp() | ast.Compare() | ast.List() | ast.Tuple() | ast.Load():
                allowed = True
            case _:
                allowed = type(node) in _ARITHMETIC | _LOGIC | _COMPARISONS
        if not allowed:
            return code_of(node) or type(node).__name__
    return None
