"""The values of a formula's factors, and the matrix that formulaic codes from them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.transforms import C

from ngme.design.vocabulary import Declared
from ngme_core.codes import Floats


class Numbers(NamedTuple):
    """One column, or several with their `fields`, as of a spline. `metadata` tells formulaic how to name them."""

    data: Floats
    fields: tuple[Any, ...] = ()
    metadata: Any = None


Values = Numbers | Declared


def as_values(value: Any, rows: int) -> Values:
    """From what an expression gave. A factor's data are a Series."""
    if isinstance(value, Declared):
        return value._replace(data=pd.Series(_one_for_each(getattr(value.data, "__wrapped__", value.data), rows)))
    metadata, value = getattr(value, "__formulaic_metadata__", None), getattr(value, "__wrapped__", value)
    if isinstance(value, Mapping | pd.DataFrame):
        fields = tuple(key for key in value if not str(key).startswith("__"))
        return Numbers(np.column_stack([_one_for_each(value[key], rows) for key in fields]) * 1.0, fields, metadata)
    if np.ndim(value) == 2 and len(value) == rows:
        fields = tuple(getattr(metadata, "column_names", None) or range(np.shape(value)[1]))
        return Numbers(np.asarray(value, dtype=float), fields, metadata)
    series = pd.Series(_one_for_each(value, rows), copy=False).infer_objects()
    if series.dtype.kind in "Mmc":
        raise ValueError(f"it gives values of the type {series.dtype}, and not numbers or text")
    return Numbers(series.to_numpy(float, na_value=np.nan)) if series.dtype.kind in "fiub" else Declared(series)


def _one_for_each(value: Any, rows: int) -> Any:
    if np.shape(value) != (rows,):
        raise ValueError("it does not give one value for each row")
    return value.array if isinstance(value, pd.Series | pd.Index) else value


def take(values: Values, rows: Any) -> Values:
    if isinstance(values, Numbers):
        return values._replace(data=values.data[rows])
    return values._replace(data=values.data.iloc[rows].reset_index(drop=True))


def _for_formulaic(values: Values) -> Any:
    if isinstance(values, Declared):
        levels = values.data.cat.categories.tolist()
        return C(values.data, values.contrasts, levels=levels, spans_intercept=values.spans_intercept)
    if not values.fields:
        return values.data
    columns = dict(zip(values.fields, values.data.T, strict=True))
    return FactorValues(columns, metadata=values.metadata) if values.metadata else columns


def coded(terms: SimpleFormula, values: Mapping[str, Values], rows: int) -> tuple[Floats, list[str]]:
    """The matrix and its columns' names. A factor's values must be categorical."""
    columns: dict[str, Floats] = {}
    for factor in (term.factors[0] for term in terms if len(term.factors) == 1):
        own = values.get(factor.expr)
        if own is None and factor.expr == "1":
            columns["Intercept"] = np.broadcast_to(1.0, rows)
        elif isinstance(own, Numbers) and not own.fields:
            columns[factor.expr] = own.data
    if len(columns) == len(terms):  # the usual case, and far quicker than formulaic
        return np.array(list(columns.values())).reshape(len(columns), rows).T, list(columns)
    built = _model_matrix(terms, values, rows)
    return np.asarray(built, dtype=float), list(built.model_spec.column_names)


def columns_by_term(terms: SimpleFormula, values: Mapping[str, Values]) -> dict[tuple[str, ...], list[int]]:
    """From the values of one row."""
    places = _model_matrix(terms, values, 1).model_spec.term_indices
    return {tuple(factor.expr for factor in term.factors): list(own) for term, own in places.items()}


def _model_matrix(terms: SimpleFormula, values: Mapping[str, Values], rows: int) -> Any:
    context = {text: _for_formulaic(own) for text, own in values.items()}
    spec = ModelSpec(terms, na_action="ignore", output="numpy")
    with np.errstate(all="ignore"):
        return spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
