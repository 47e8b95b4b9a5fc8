"""What a formula may call. Each works row by row, or remembers what it learnt from the fit's rows."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
ELEMENTWISE = ("log", "log2", "log10", "exp", "abs", "sqrt", "log1p", "expm1", "sin", "cos", "tanh", "floor", "ceil")
STATEFUL = ("bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
FROM_R = "from_r"  # see foreign.py
FUNCTIONS = ("I", "C", FROM_R, *STATEFUL, *ELEMENTWISE, *CONTRASTS)
ATTRIBUTES = {
    "np": (*ELEMENTWISE, "maximum", "minimum", "where", "clip", "power", "pi", "fmin", "fmax", "isnan", "nan_to_num"),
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


def _fill(column: pd.Series, value: Any) -> pd.Series:
    """Unlike pandas's fillna, it may give a factor a new level."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        new = [level for level in pd.Series(value).dropna().unique() if level not in column.cat.categories]
        return column.cat.add_categories(new).fillna(value.astype(object) if isinstance(value, pd.Series) else value)
    return column.fillna(value)


METHODS: dict[str, Callable[..., Any]] = {"fillna": _fill, "isna": pd.Series.isna, "notna": pd.Series.notna}
BUILT_IN: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("I", *STATEFUL, *CONTRASTS, *ATTRIBUTES)},
    **{name: getattr(np, name) for name in ELEMENTWISE},
    "bs": _extending(TRANSFORMS["bs"]),
    "C": Declared,
}
