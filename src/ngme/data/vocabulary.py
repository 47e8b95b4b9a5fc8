"""What a formula may call. Formulas run as Python, so one that is read from a file is held to this list."""

import ast
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ngme.data.formula import Expression

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
NUMPY_FUNCTIONS = ("abs", "sqrt", "log1p", "expm1", "sin", "cos", "tanh", "floor", "ceil")
FUNCTIONS = (
    *("I", "C", "bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize"),
    *("log", "log2", "log10", "exp", *NUMPY_FUNCTIONS, *CONTRASTS),
)
ATTRIBUTES = {
    "np": (*NUMPY_FUNCTIONS, "log", "log2", "log10", "exp", "maximum", "minimum", "where", "clip", "power", "pi"),
    "contr": ("treatment", "sum", "helmert", "diff", "poly", "SAS"),
}
_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Load),
    *(ast.operator, ast.unaryop, ast.cmpop),
)


def _extending(spline: Callable[..., Any]) -> Callable[..., Any]:
    """A B-spline basis that goes on past the fitted range, as R's does, so that a forecast is possible."""

    def basis(*args: Any, **kwargs: Any) -> Any:
        return spline(*args, **{"extrapolation": "extend", **kwargs})

    basis.__dict__.update(spline.__dict__)
    return basis


BUILT_IN: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in (*FUNCTIONS, *ATTRIBUTES) if name in TRANSFORMS},
    **{name: getattr(np, name) for name in NUMPY_FUNCTIONS},
    "bs": _extending(TRANSFORMS["bs"]),
}


def beyond_vocabulary(expression: Expression, known: Collection[str]) -> str | None:
    """The first piece of `expression` that is not arithmetic on the `known` names or a listed function."""
    if expression.is_column:
        return None
    for name in expression.names:
        if name.startswith("__") or not (name in known or name in ATTRIBUTES or name in CONTRASTS):
            return name
    for node in ast.walk(expression.tree):
        match node:
            case ast.Call(func=ast.Name(id=name)):
                allowed = name in FUNCTIONS and name not in known
            case ast.Call(func=ast.Attribute()) | ast.Name():
                allowed = True
            case ast.Attribute(value=ast.Name(id=name), attr=attribute):
                allowed = attribute in ATTRIBUTES.get(name, ()) and name not in known
            case ast.keyword(arg=str(name)):
                allowed = not name.startswith("_") and name != "out"
            case ast.Constant(value=str(text)):
                # formulaic pastes a call's text into code of its own, where a quote would end the string.
                allowed = text.isprintable() and not re.search(r"""["'`\\]""", text)
            case ast.Constant(value=value):
                allowed = isinstance(value, int | float | None)
            case _:
                allowed = isinstance(node, _SYNTAX)
        if not allowed:
            return ast.unparse(node) or type(node).__name__
    return None
