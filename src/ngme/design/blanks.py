"""The rows in which an expression has no value, because a column that it needs is blank.

A blank spreads through any operation. That must be tracked beside the values, since to NumPy a blank is
simply not above 2. It stops at a function that fills blanks or asks for them, and in a branch that is not taken.
"""

import ast

import numpy as np
import pandas as pd

from ngme.design.evaluation import Scope
from ngme.design.expression import Expression
from ngme.design.terms import as_values
from ngme.design.vocabulary import FROM_R

# By the last part of their names. Each gives a blank itself where it has no value.
_HANDLING_BLANKS = (
    *("fmin", "fmax", "nanmin", "nanmax", "nanmean", "nansum", "nan_to_num", "fillna", "combine_first"),
    *("isnan", "isfinite", "isna", "isnull", "notna", "notnull", FROM_R),
)
_BRANCHING = ("where", "mask")


def _name(call: ast.Call) -> str:
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


def may_fill(expression: Expression) -> bool:
    return any(_name(call) in (*_HANDLING_BLANKS, *_BRANCHING) for call in expression.calls)


def undefined_rows(node: ast.expr, scope: Scope) -> np.ndarray:
    """Those in which the value itself is blank."""
    value = scope.value(node)
    if scope.is_summary(value):
        return np.zeros(len(scope.columns), bool)
    blank = np.asarray(pd.isna(as_values(value, len(scope.columns)).data))
    return np.asarray(blank.reshape(len(blank), -1).any(axis=1))


def _is_true(node: ast.expr, scope: Scope) -> np.ndarray:
    return np.asarray(scope.value(node), bool)


def blank_rows(node: ast.AST, scope: Scope) -> np.ndarray:
    match node:
        case ast.Name(id=name) if name in scope.columns:
            return scope.columns[name].isna().to_numpy()
        case ast.Call() if scope.remembers(node):
            return np.zeros(len(scope.columns), bool)
        case ast.Call() if _name(node) in _HANDLING_BLANKS:
            return undefined_rows(node, scope)
        case ast.Call(args=[condition, first, second]) if _name(node) == "where":
            return _blank_in_branch(condition, first, second, scope)
        case ast.Call(func=ast.Attribute(value=kept, attr="where"), args=[condition, other]):
            return _blank_in_branch(condition, kept, other, scope)
        case ast.Call(func=ast.Attribute(value=kept, attr="mask"), args=[condition, other]):
            return _blank_in_branch(condition, other, kept, scope)
        case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as op, right=right):
            deciding = isinstance(op, ast.BitOr)  # true decides an or, and false an and
            blanks = [blank_rows(side, scope) for side in (left, right)]
            decided = [_is_true(side, scope) == deciding for side in (left, right)]
            return (blanks[0] | blanks[1]) & ~(decided[0] & ~blanks[0]) & ~(decided[1] & ~blanks[1])
    blank = np.zeros(len(scope.columns), bool)
    for child in ast.iter_child_nodes(node):
        blank = blank | blank_rows(child, scope)
    if blank.any() and isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return blank & (not scope.is_summary(scope.value(node)))  # as x.mean() is
    return blank


def _blank_in_branch(condition: ast.expr, if_true: ast.expr, if_false: ast.expr, scope: Scope) -> np.ndarray:
    taken = np.where(_is_true(condition, scope), blank_rows(if_true, scope), blank_rows(if_false, scope))
    return blank_rows(condition, scope) | taken
