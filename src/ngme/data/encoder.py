"""From a table to a design. The encoder remembers a fit's levels, knots and centres, and applies them to new rows."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.utils.stateful_transforms import stateful_eval

from ngme.data.design import Rows, arrange, check_size
from ngme.data.formula import Expression, MixedFormula, expressions, parse
from ngme.data.table import Table
from ngme.data.vocabulary import BUILT_IN
from ngme.errors import DataError, FormulaError, ModelError, listed, nearest
from ngme_core.codes import Floats, Ints

YEAR = pd.Timedelta(days=365.25)

_parsed = lru_cache(maxsize=64)(parse)


@dataclass(frozen=True)
class Encoder:
    text: str
    group: str | None
    time: str | None
    kinds: dict[str, str]  # of each column in use: "number", "factor", "duration", or the date it counts from
    context: dict[str, Any] = field(default_factory=dict)  # what the formula takes from its caller
    levels: dict[str, list[Any]] = field(default_factory=dict)  # of each factor of the formula
    states: dict[str, Any] = field(default_factory=dict)  # of splines, centring and the like
    names: dict[str, list[str]] = field(default_factory=dict)  # the columns of each part
    origin: float | None = None  # of the process, on the scale of the time column

    @property
    def formula(self) -> MixedFormula:
        return _parsed(self.text)

    @property
    def columns(self) -> list[str]:
        return [*self.kinds, *([self.group] if self.group and self.group not in self.kinds else [])]

    def variables(self, *parts: str) -> list[str]:
        found = (name for part in parts for e in expressions(self.formula.parts[part]) for name in e.names)
        return [name for name in dict.fromkeys(found) if name in self.kinds]

    def time_value(self, value: Any, what: str) -> float:
        """A time that the user gave, as a number on the scale of the time column."""
        kind = self.kinds.get(self.time or "", "number")
        try:
            if kind[0].isdigit() and not isinstance(value, int | float):
                value = (pd.Timestamp(value) - pd.Timestamp(kind)) / YEAR
            if math.isfinite(value):
                return float(value)
        except (TypeError, ValueError):
            pass
        raise ModelError(f"{what} must be a {'date' if kind[0].isdigit() else 'finite number'}, not {value!r}")

    def frame(self, table: Table, names: Iterable[str]) -> pd.DataFrame:
        """The named columns as numbers and factors, indexed by position."""
        declared = _only_as_factors(self.formula) - {self.time}
        return pd.DataFrame(
            {
                name: self._convert(table, name, table.column(name, name in declared, self._wants_time(name)))
                for name in names
            },
            index=pd.RangeIndex(len(table.frame)),
            copy=False,
        )

    def _wants_time(self, name: str) -> bool:
        return name == self.time or self.kinds.get(name, "number")[0].isdigit()

    def _convert(self, table: Table, name: str, column: pd.Series) -> pd.Series:
        kind, found = self.kinds[name], _kind_of(column)
        if kind == "time":  # it only orders the rows, so any numbers or dates will do
            kind = "number" if found == "factor" else found
        if found != kind and not (found[0].isdigit() and kind[0].isdigit()) and column.notna().any():
            if kind != "factor":
                was = "dates" if kind[0].isdigit() else f"{kind}s"
                raise DataError(f"column {name!r} held {was} in the fit, and here has {column.dropna().iloc[0]!r}")
            return column
        if column.dtype.kind in "Mm":
            return (column - pd.Timestamp(kind) if column.dtype.kind == "M" else column) / YEAR
        if column.dtype.kind == "f" and (infinite := np.isinf(column.to_numpy())).any():
            raise DataError(f"column {name!r} is infinite in {table.where(np.flatnonzero(infinite))}")
        return column

    def matrix(self, part: str, frame: pd.DataFrame, table: Table) -> Floats:
        """The columns of "response", "fixed" or "effects" for complete rows of `self.frame`."""
        terms = self.formula.parts[part]
        if not len(terms) or not len(frame):
            return np.empty((len(frame), len(self.names[part])))
        plain = self._plain(terms, frame)
        matrix, names = plain or self._computed(part, frame, table)
        if self.names.setdefault(part, names) != names:
            raise DataError(f"these rows give the columns {listed(names)}, and the fit had {listed(self.names[part])}")
        if not (plain or np.isfinite(matrix).all()):
            bad = ~np.isfinite(matrix)
            column = int(bad.any(axis=0).argmax())
            raise DataError(
                f"{names[column]} is infinite or undefined in {table.where(frame.index[bad[:, column]])}; "
                "fix the value there or leave it empty"
            )
        return matrix

    def _plain(self, terms: SimpleFormula, frame: pd.DataFrame) -> tuple[Floats, list[str]] | None:
        """The matrix and its names if the terms are only an intercept and numeric columns, which need no formulaic."""
        columns: dict[str, Floats] = {}
        for factor in (term.factors[0] for term in terms if len(term.factors) == 1):
            if factor.eval_method == Factor.EvalMethod.LITERAL and factor.expr == "1":
                columns["Intercept"] = np.broadcast_to(1.0, len(frame))
            elif factor.eval_method == Factor.EvalMethod.LOOKUP and self.kinds[factor.expr] != "factor":
                columns[factor.expr] = frame[factor.expr].to_numpy(dtype=float)
        return (np.array(list(columns.values())).T, list(columns)) if len(columns) == len(terms) else None

    def _computed(self, part: str, frame: pd.DataFrame, table: Table) -> tuple[Floats, list[str]]:
        terms, data = self.formula.parts[part], self._prepared(frame[self.variables(part)])
        known = {e.text: self.levels[e.text] for e in expressions(terms) if e.text in self.levels}
        for expression in (e for e in expressions(terms) if e.text in known):
            values = self._evaluate(expression, data)
            if (unseen := ~values.isin(known[expression.text]).to_numpy()).any():
                raise DataError(
                    f"{expression.text} has the level {listed(values[unseen].unique().tolist())} in "
                    f"{table.where(frame.index[unseen])}, which the fit has not seen; it knows "
                    f"{listed(known[expression.text], 20)}"
                )
            if expression.is_column:
                data[expression.text] = values.astype("category").cat.set_categories(known[expression.text])
        coded = {text: (Factor.Kind.CATEGORICAL, {"categories": levels}) for text, levels in known.items()}
        spec = ModelSpec(terms, na_action="ignore", output="numpy", transform_state=self.states, encoder_state=coded)
        try:
            with np.errstate(all="ignore"):
                built = spec.get_model_matrix(data, context=BUILT_IN | self.context)
            return np.asarray(built, dtype=float), list(built.model_spec.column_names)
        except (FormulaicError, TypeError, ValueError) as error:
            raise FormulaError(f"cannot compute the {part} part of the formula: {error}") from error

    def _prepared(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows as formulaic gets them. Whole numbers in C(...) are integers, so that a level is 2 and not 2.0."""
        data = frame.reset_index(drop=True)
        for name in _only_as_factors(self.formula) & set(data):
            if data[name].dtype.kind == "f" and (data[name] % 1 == 0).all() and data[name].abs().max() < 2**53:
                data[name] = data[name].astype(np.int64)
        for name in {name for e in self.formula.expressions if not e.is_column for name in e.names} & set(data):
            if isinstance(data[name].dtype, pd.CategoricalDtype):
                data[name] = data[name].cat.remove_unused_categories()
        return data

    def _evaluate(self, expression: Expression, data: pd.DataFrame) -> Any:
        if expression.is_column:
            return data[expression.text]
        scope = BUILT_IN | self.context | {name: data[name] for name in data}
        try:
            with np.errstate(all="ignore"):
                value = stateful_eval(expression.text, scope, None, self.states, None)
        except Exception as error:  # the formula is the user's own code
            text = [name for name in expression.names if self.kinds.get(name) == "factor"]
            hint = f". Column {text[0]!r} holds text, such as {data[text[0]].iloc[0]!r}" if text else ""
            raise FormulaError(f"cannot compute {expression.text}: {error}{hint}") from error
        value = getattr(value, "__wrapped__", value)
        return pd.Series(value) if np.ndim(value) == 1 else value

    def complete(self, table: Table) -> tuple[pd.DataFrame, pd.Series | Ints]:
        """The rows that have every value that the model needs, and their subjects."""
        frame = self.frame(table, self.kinds)
        labels = table.labels(self.group) if self.group else pd.Series(frame.index)
        keep = ~reduce(np.logical_or, (pd.isna(column.array) for _, column in frame.items()), pd.isna(labels.array))
        if not keep.any():
            empty = [name for name in self.columns if table.raw(name).isna().all()]
            reason = f": column {listed(empty)} is empty" if empty and len(table.frame) else ""
            raise DataError(f"no row has every value that the model needs{reason}")
        return (frame, labels) if keep.all() else (frame[keep], labels[keep])

    def rows(self, table: Table) -> Rows:
        frame, labels = self.complete(table)
        check_size(len(frame), len(self.names["fixed"]), len(self.names["effects"]))
        y, X, D = (self.matrix(part, frame, table) for part in ("response", "fixed", "effects"))
        if y.shape[1] != 1:
            raise FormulaError(f"the response must be one column, and {self.formula.parts['response']} is {y.shape[1]}")
        time = frame[self.time].to_numpy() if self.time else np.zeros(len(frame))
        rows = arrange(y[:, 0], X, D, labels, time, frame.index.to_numpy())
        return replace(rows, dropped=len(table.frame) - len(frame), part=table.part).with_origin(self.origin)


def _kind_of(column: pd.Series) -> str:
    if column.dtype.kind == "M":
        return str(column.min().date()) if column.notna().any() else "number"
    return {"f": "number", "m": "duration"}.get(column.dtype.kind, "factor")


def _only_as_factors(formula: MixedFormula) -> set[str]:
    """The columns that the formula uses only within C(...)."""
    inside, outside = (
        {n for e in formula.expressions if e.declares_factor == side for n in e.names} for side in (1, 0)
    )
    return inside - outside


def describe(
    text: str, names: list[str], groups: str | None, time: str | None, namespace: Mapping[str, Any]
) -> Encoder:
    """An encoder that knows its formula and which columns it needs, and nothing yet of their values."""
    formula = parse(text, names)
    if groups is not None and not isinstance(groups, str):
        raise ModelError("groups must be the name of a column")
    if groups and formula.group and groups != formula.group:
        raise FormulaError(
            f"ngme fits one grouping factor, but the formula has {formula.group!r} and groups={groups!r}"
        )
    columns, context = [], {}
    for expression in formula.expressions:
        for name in expression.functions:
            if name not in BUILT_IN:
                if not callable(namespace.get(name)):
                    raise FormulaError(f"the formula calls the unknown function {name!r}; {nearest(name, BUILT_IN)}")
                context[name] = namespace[name]
        for name in expression.names:
            value = namespace.get(name)
            if name in names or expression.is_column:
                columns.append(name)
            elif name in BUILT_IN:
                continue
            elif isinstance(value, ModuleType) or (value is not None and np.size(value) <= 100):
                context[name] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            else:
                columns.append(name)
    kinds = dict.fromkeys([*columns, *([time] if time else [])], "number")
    return Encoder(formula.text, formula.group or groups, time, kinds, context)


def learn(encoder: Encoder, table: Table) -> Encoder:
    """`encoder` with the types, levels, knots and centres of this table."""
    declared = _only_as_factors(encoder.formula) - {encoder.time}
    kinds = {name: _kind_of(table.column(name, name in declared, name == encoder.time)) for name in encoder.kinds}
    encoder = replace(encoder, kinds=kinds, levels={}, states={}, names={})
    response = expressions(encoder.formula.parts["response"])
    for role, name in [("time", encoder.time), *(("response", e.text) for e in response if e.is_column)]:
        if name and kinds[name] == "factor":
            example = table.raw(name).dropna().iloc[0]
            raise DataError(f"the {role} {name!r} must be numeric, but it is text or a factor, such as {example!r}")
    frame = encoder.complete(table)[0]
    data, widths = encoder._prepared(frame), {}
    for expression in encoder.formula.expressions:
        # Two rows tell the type of an expression. All are needed only for levels, knots or centres.
        values = None if expression.stateful else encoder._evaluate(expression, data.iloc[:2])
        if not (isinstance(values, pd.Series) and values.dtype.kind in "fiub") or expression.declares_factor:
            values = encoder._evaluate(expression, data)
        widths[expression.text] = len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
        if isinstance(values, pd.Series) and (expression.declares_factor or values.dtype.kind not in "fiub"):
            levels = values.astype("category").cat.remove_unused_categories().cat.categories.tolist()
            encoder.levels[expression.text], widths[expression.text] = levels, max(len(levels) - 1, 1)
    fixed, effects = (
        sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in encoder.formula.parts[part])
        for part in ("fixed", "effects")
    )
    widest = max(widths, key=lambda text: widths[text])
    check_size(len(frame), fixed, effects, f". {widest} alone gives {widths[widest]:,}" * (widths[widest] > 20))
    for part, terms in encoder.formula.parts.items():
        encoder.names.update({} if len(terms) else {part: []})
        encoder.matrix(part, frame.iloc[:2], table)
    return encoder
