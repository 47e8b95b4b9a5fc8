"""From a table to a design. The encoder remembers a fit's types, levels and knots, and applies them to new rows."""

import copy
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from ngme.design.blanks import blank_rows, may_fill, undefined_rows
from ngme.design.evaluation import CallerScope, Scope
from ngme.design.expression import Expression
from ngme.design.formula import EVENT_PARTS, OPTIONS, MixedFormula, parse
from ngme.design.terms import Values, as_values, coded, columns_by_term
from ngme.design.vocabulary import Declared
from ngme.errors import DataError, FormulaError, ModelError, NoRows, listed
from ngme.tables.censoring import with_marks
from ngme.tables.columns import Use, sides_in, type_of, typed
from ngme.tables.ids import ids_in
from ngme.tables.levels import with_levels
from ngme.tables.table import Table
from ngme.tables.times import YEAR, is_date
from ngme_core.codes import Floats

ANY_TIME = "time"  # the kind of a column that only orders the rows. If it has dates, they count as calendar years.
_CALENDAR_ZERO = 2000
SCALE = ("noise_scale", "weights")  # the parts of the formula that make S
CENSORING = {"left_censored": -1, "right_censored": 1}  # and those that give a row its side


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
    categories: dict[str, list[Any]] = field(default_factory=dict)  # of each column that is a factor within code
    ordered: list[str] = field(default_factory=list)  # those of them whose order has a meaning
    ranges: dict[str, list[float]] = field(default_factory=dict)  # of the columns that are not factors
    pooled: list[str] = field(default_factory=list)  # expressions that need the fit's other rows
    counting: bool = True  # see Scope
    options: dict[str, str] = field(default_factory=dict)  # see formula.OPTIONS and EVENT_PARTS
    cluster: str | None = None  # the column over which robust errors sum
    from_caller: bool = False  # whether the formula may run any code. It is never saved, and so false once loaded.

    def __getstate__(self) -> dict[str, Any]:
        """A module cannot be pickled, but its name can."""
        modules = {name: value.__name__ for name, value in self.context.items() if isinstance(value, ModuleType)}
        return self.__dict__ | {"context": self.context | modules, "modules": list(modules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {name: importlib.import_module(state["context"][name]) for name in state.pop("modules", ())}
        self.__dict__.update(state, context=state["context"] | modules)

    @property
    def formula(self) -> MixedFormula:
        return parse(self.text, tuple(self.options.items()))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.kinds, *filter(None, (self.group, self.cluster))]))

    @property
    def only_declared(self) -> set[str]:
        """The columns that the formula uses only within C(...)."""
        inside, outside = (
            {n for e in self.formula.expressions if e.declares_factor == side for n in e.names} for side in (1, 0)
        )
        return inside - outside - {self.time}

    @property
    def censorable(self) -> set[str]:
        """The columns in which a cell such as <0.5 is a limit: those that only the response uses."""
        return set(self.variables("response")) - {*self.variables("fixed", "effects", *SCALE), self.time}

    def variables(self, *parts: str) -> list[str]:
        """The columns that these parts of the formula use, as far as it has them."""
        given = [self.formula.parts[part] for part in parts if part in self.formula.parts]
        found = (name for part in given for expression in part.expressions for name in expression.names)
        return [name for name in dict.fromkeys(found) if name in self.kinds]

    def slope_column(self) -> str:
        """A model with no process has no time of its own, and borrows that of its random slope."""
        slopes = [name for name in self.variables("effects") if self.kinds[name] != "factor"]
        if len(slopes) != 1:
            raise ModelError("the model has no process, so say which column is the time: give time=")
        return slopes[0]

    @property
    def time_kind(self) -> str:
        """Without a time column, that of any column of dates or durations, since all of them count in years."""
        others = (kind for kind in self.kinds.values() if kind not in ("number", "factor"))
        return self.kinds[self.time] if self.time else next(others, "number")

    # Types

    def column(self, table: Table, name: str) -> pd.Series:
        """In the type that it had in the fit."""
        kind = self.kinds[name]
        use = Use.QUANTITY if kind == ANY_TIME else Use.DATE if is_date(kind) else Use(kind)
        column = typed(table, name, Use.RESPONSE if use == Use.NUMBER and name in self.censorable else use)
        found, known = type_of(column), self.categories.get(name)
        if use == Use.FACTOR:
            return column if known is None else self._recoded(table, column, known, name in self.ordered)
        if column.isna().all():
            return pd.Series(np.nan, column.index, name=name)
        if found == Use.FACTOR or use not in (found, Use.QUANTITY):
            wanted = "is the time, so it needs numbers or dates" if kind == ANY_TIME else f"held {use}s in the fit"
            raise DataError(f"column {name!r} {wanted}, and here has {column.dropna().tolist()[0]!r}")
        if found == Use.NUMBER and (infinite := np.isinf(column.to_numpy())).any():
            raise DataError(f"column {name!r} is infinite in {table.where(np.flatnonzero(infinite))}")
        return column

    def _recoded(self, table: Table, column: pd.Series, levels: list[Any], ordered: bool) -> pd.Series:
        factor = with_levels(column, levels, ordered)
        if ordered:
            _refuse_unseen(factor, levels, f"column {column.name!r}", table, column.index)
        return factor

    def frame(self, table: Table, names: Iterable[str]) -> pd.DataFrame:
        """The named columns as numbers and factors, indexed by position."""
        columns = {name: self.column(table, name) for name in names}
        for name, column in columns.items():
            if column.dtype.kind == "m":
                columns[name] = column / YEAR
            elif column.dtype.kind == "M" and self.kinds[name] == ANY_TIME:
                columns[name] = (column - pd.Timestamp(_CALENDAR_ZERO, 1, 1)) / YEAR + _CALENDAR_ZERO
            elif column.dtype.kind == "M" and is_date(self.kinds[name]):
                columns[name] = (column - pd.Timestamp(self.kinds[name])) / YEAR
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table.frame)), copy=False)

    def used(self, table: Table) -> Table:
        """Only the model's columns, typed, so that they need nothing else of their source."""
        columns = {name: self.column(table, name) for name in self.kinds}
        for name in self.marked(table):
            columns[name] = with_marks(columns[name], sides_in(table, name))
        columns |= {self.group: ids_in(table, self.group)} if self.group else {}
        if self.cluster and self.cluster not in columns:
            columns[self.cluster] = ids_in(table, self.cluster)
        return Table(pd.DataFrame(columns).set_axis(table.frame.index))

    # Blanks

    def known(self, frame: pd.DataFrame, *parts: str) -> np.ndarray:
        """The rows of `self.frame` that have a value for each of these parts, as far as the formula has them."""
        known = np.ones(len(frame), bool)
        for part in (part for part in parts if part in self.formula.parts):
            for expression in self.formula.parts[part].expressions:
                known &= ~self._blank(expression, frame, part)
        return known

    def lacking(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """The rows in which an expression with this column has no value."""
        parts = self.formula.parts.items()
        uses = [(expression, part) for part, own in parts for expression in own.expressions if name in expression.names]
        return np.any([self._blank(expression, frame, part) for expression, part in uses], axis=0)

    def _blank(self, expression: Expression, frame: pd.DataFrame, part: str) -> np.ndarray:
        blank = np.zeros(len(frame), bool)
        for name in self.kinds.keys() & expression.names:
            blank |= pd.isna(frame[name].array)
        is_time = part in ("entry", "end") and not expression.is_column  # to which any value of a blank is a filling
        must_compute = expression.code or (blank.any() and (is_time or may_fill(expression)))
        if not must_compute or not len(frame):
            return blank
        scope = replace(self, states=copy.deepcopy(self.states)).scope(expression.names, frame)
        find_rows = undefined_rows if is_time else blank_rows
        with self._computing(expression, scope):
            undefined = find_rows(expression.tree, scope)
        return undefined if expression.code else blank & undefined

    def spread_over_subjects(self, frame: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
        """The event's own columns hold for a subject, so that one of its rows may give them for all."""
        by_row = {*self.variables("response", "fixed", "effects", *OPTIONS), self.time}
        for part in (self.formula.parts[part] for part in EVENT_PARTS if part in self.options):
            by_row.update(name for own in part.expressions if by_row & set(own.names) for name in own.names)
        for name in self.variables(*EVENT_PARTS):
            if name in frame and name not in by_row and frame[name].isna().any():
                first = frame[name].groupby(pd.factorize(labels)[0]).transform("first")
                frame = frame.assign(**{name: frame[name].fillna(first)})
        return frame

    def screened(self, table: Table) -> tuple[pd.DataFrame, pd.Series, np.ndarray]:
        """All rows, their subjects, and whether each has every value that the model needs."""
        frame = self.frame(table, self.kinds)
        labels = ids_in(table, self.group) if self.group else pd.Series(frame.index)
        frame = self.spread_over_subjects(frame, labels)
        keep = self.known(frame, *self.formula.parts) & ~pd.isna(labels.array)
        return frame, labels, keep & frame[self.time].notna().to_numpy() if self.time else keep

    def complete(self, table: Table) -> tuple[pd.DataFrame, pd.Series]:
        """The rows that have every value that the model needs, and their subjects."""
        frame, labels, keep = self.screened(table)
        if not keep.any():
            needed = (name for name in self.columns if name in frame or name == self.group)
            empty = [name for name in needed if frame.get(name, labels).isna().all()]
            reason = f": column {listed(empty)} is empty" if empty and len(table.frame) else ""
            raise NoRows(f"no row has every value that the model needs{reason}")
        return (frame, labels) if keep.all() else (frame[keep], labels[keep])

    # Formula

    def scope(self, names: Iterable[str], frame: pd.DataFrame, learning: bool = False) -> Scope:
        """For code on these columns of `self.frame`."""
        data = frame[[name for name in dict.fromkeys(names) if name in self.kinds]].reset_index(drop=True)
        for name in self.only_declared & set(data):  # so that a level is 2, and not 2.0
            if data[name].dtype.kind == "f" and (data[name] % 1 == 0).all() and data[name].abs().max() < 2**53:
                data[name] = data[name].astype(np.int64)
        clock = next((self.kinds[name] for name in data if is_date(self.kinds[name])), None)
        make = CallerScope if self.from_caller else Scope
        return make(data, self.context, self.states, clock, learning, self.counting)

    @contextmanager
    def _computing(self, expression: Expression, scope: Scope) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except (DataError, Warning):
            raise
        except Exception as error:  # the formula is the user's own code
            hint = ""
            if text := [name for name in scope.columns if self.kinds[name] == "factor" and not expression.code]:
                hint = f". Column {text[0]!r} holds text, such as {scope.columns[text[0]].iloc[0]!r}"
            if scope.clock and not expression.code:
                hint += ". Here dates and their differences are numbers of years"
            raise FormulaError(f"cannot compute {expression.text}: {error}{hint}") from error

    def evaluate(self, expression: Expression, frame: pd.DataFrame, learning: bool = False) -> Values:
        """On complete rows of `self.frame`."""
        scope = self.scope(expression.names, frame, learning)
        with self._computing(expression, scope):
            return as_values(scope.value(expression.tree), len(frame))

    def matrix(self, part: str, frame: pd.DataFrame, table: Table, strict: bool = True) -> Floats:
        """The columns of a part of the formula, for complete rows of `self.frame`.

        A row that has none, through an unseen level or a value such as log(0), is an error, or NaN unless `strict`.
        """
        if not len(frame):
            return np.empty((0, len(self.names[part])))
        values, void = self._values(part, frame, table, strict)
        matrix, names = self.code(part, values, len(frame))
        if names != self.names[part]:
            raise DataError(f"these rows give the columns {listed(names)}, and the fit had {listed(self.names[part])}")
        if strict and not all(expression.is_column for expression in self.formula.parts[part].expressions):
            _refuse_undefined(~np.isfinite(matrix), names, table, frame.index)
        return np.where(void[:, None], np.nan, matrix) if void.any() else matrix

    def term_columns(self, part: str, frame: pd.DataFrame) -> dict[tuple[str, ...], list[int]]:
        """The columns of each term, which is known by its factors. Any one row will do."""
        return columns_by_term(self.formula.parts[part].terms, self._values(part, frame, Table(frame), False)[0])

    def _values(
        self, part: str, frame: pd.DataFrame, table: Table, strict: bool
    ) -> tuple[dict[str, Values], np.ndarray]:
        """Those of each expression, and the rows in which a factor has none."""
        values, void = {}, np.zeros(len(frame), bool)
        for expression in self.formula.parts[part].expressions:
            own, text = self.evaluate(expression, frame), expression.text
            if text in self.levels:
                own = own if isinstance(own, Declared) else Declared(pd.Series(own.data))
                levels = self.levels[text] if own.levels is None else list(own.levels)
                factor = with_levels(own.data, levels)
                if strict:
                    _refuse_undefined(factor.isna().to_numpy()[:, None], [text], table, frame.index)
                    _refuse_unseen(factor, levels, text, table, frame.index)
                own = own._replace(data=factor.cat.set_categories(levels))
                void |= own.data.isna().to_numpy()
                own = own._replace(data=own.data.fillna(levels[0]))
            elif isinstance(own, Declared):
                raise DataError(f"{text} gave numbers in the fit, and here gives {own.data.iloc[0]!r}")
            values[text] = own
        return values, void

    def code(self, part: str, values: dict[str, Values], rows: int) -> tuple[Floats, list[str]]:
        try:
            return coded(self.formula.parts[part].terms, values, rows)
        except (FormulaicError, TypeError, ValueError) as error:
            raise FormulaError(f"cannot compute the {part} part of the formula: {error}") from error

    def refuse_pooled(self) -> None:
        if self.pooled:
            raise FormulaError(pooled_problem(self.pooled[0]))

    def marked(self, table: Table) -> list[str]:
        """The columns of the response that have cells such as <0.5."""
        names = (name for name in self.censorable if self.kinds[name] == "number")
        return sorted(name for name in names if sides_in(table, name).any())


def pooled_problem(text: str) -> str:
    return (
        f"a row's value of {text} depends on the other rows, so it holds only for the fit's own rows, all together. "
        "Use center(x), scale(x), x.mean() or the like, which remember the fit's values, or make it a column first"
    )


def _refuse_unseen(factor: pd.Series, levels: list[Any], what: str, table: Table, positions: pd.Index) -> None:
    if (unseen := factor.cat.codes.to_numpy() >= len(levels)).any():
        raise DataError(
            f"{what} has the level {listed(factor[unseen].unique().tolist())} in {table.where(positions[unseen])}, "
            f"which the fit has not seen; it knows {listed(levels, 20)}"
        )


def _refuse_undefined(bad: np.ndarray, names: list[str], table: Table, positions: pd.Index) -> None:
    if bad.any():
        column = int(bad.any(axis=0).argmax())
        raise DataError(
            f"{names[column]} is infinite or undefined in {table.where(positions[bad[:, column]])}; "
            "fix the value there or leave it empty"
        )
