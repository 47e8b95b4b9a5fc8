"""What a formula may call. Each works row by row, or remembers what it learnt from the fit's rows."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
ELEMENTWISE = ("log", "log2", "log10", "exp", "abs", "sqrt", "log1p", "expm1", "sin", "cos", "tanh", "floor", "ceil")
STATEFUL = ("bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
FUNCTIONS = ("I", "C", *STATEFUL, *ELEMENTWISE, *CONTRASTS)
ATTRIBUTES = {
    "np": (*ELEMENTWISE, "maximum", "minimum", "where", "clip", "power", "pi"),
    "contr": ("treatment", "sum", "helmert", "diff", "poly", "SAS"),
}
NUMERIC_FUNCTIONS = (*STATEFUL, *ELEMENTWISE, *(f"np.{name}" for name in ATTRIBUTES["np"] if name != "where"))


class Declared(NamedTuple):
    """What C(...) gives. It takes the arguments of formulaic's."""

    data: Any
    contrasts: Any = None
    levels: Iterable[Any] | None = None
    spans_intercept: bool = True


def _extending(spline: Callable[..., Any]) -> Callable[..., Any]:
    """A B-spline basis that goes on past the fitted range, as R's does, so that a forecast is possible."""

    @functools.wraps(spline)
    def basis(*args: Any, **kwargs: Any) -> Any:
        return spline(*args, **{"extrapolation": "extend", **kwargs})

    return basis


BUILT_IN: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("I", *STATEFUL, *CONTRASTS, *ATTRIBUTES)},
    **{name: getattr(np, name) for name in ELEMENTWISE},
    "bs": _extending(TRANSFORMS["bs"]),
    "C": Declared,
}
