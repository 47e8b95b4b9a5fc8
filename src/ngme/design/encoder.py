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
from ngme.design.caller import CallerScope
from ngme.design.evaluation import Scope
from ngme.design.expression import Expression
from ngme.design.formula import MixedFormula, parse, part_of
from ngme.design.responses import Response
from ngme.design.terms import Numbers, Values, as_values, columns_by_term, model_matrix
from ngme.design.vocabulary import Declared
from ngme.errors import MANY_CHOICES, DataError, FormulaError, listed
from ngme.tables import EXACT_INTEGER_LIMIT
from ngme.tables.censoring import with_marks
from ngme.tables.columns import Use, sides_in, type_of, typed
from ngme.tables.levels import with_levels
from ngme.tables.table import Table
from ngme.tables.times import YEAR, is_date
from ngme_core.codes import Floats

ANY_TIME = "time"  # the kind of a column that only orders the rows. If it has dates, they count as calendar years.
SCALE = ("noise_scale", "weights")  # the parts of the formula that make `Rows.S`
ENDS = ("response", "upper")  # the parts of which a row needs only one
EXPOSURES = ("trials", "offset")
CENSORING = {"left_censored": -1, "right_censored": 1}  # the parts that flag rows, and the side that each gives them

_REFERENCE_YEAR = 2000  # from whose start calendar years are counted


@dataclass(frozen=True)
class Encoder:
    """The formula of one outcome or one cause, and all that a fit has learnt of its columns.

    Its methods take rows through three forms: a `Table`, as the source has it; a `frame` of numbers and factors,
    indexed by position in that table; and the `matrix` of each part of the formula.
    """

    text: str  # the formula of an outcome, or "" for a cause
    group: str | None  # the column of subjects
    time: str | None  # the process's column of times
    # The type of each column in use: "number", "factor", "duration", or the date from which it counts.
    kinds: dict[str, str]
    # The functions, modules and constants that the formula takes from its caller.
    context: dict[str, Any] = field(default_factory=dict)
    # The levels of each expression that is a factor.
    levels: dict[str, list[Any]] = field(default_factory=dict)
    # What splines, centring and summaries remember, by their code.
    states: dict[str, Any] = field(default_factory=dict)
    # The names of the columns of each part's matrix.
    names: dict[str, list[str]] = field(default_factory=dict)
    # The levels of each column that is a factor within code, and which of those columns are ordered.
    categories: dict[str, list[Any]] = field(default_factory=dict)
    ordered: list[str] = field(default_factory=list)
    # The least and greatest value of each column that is not a factor.
    ranges: dict[str, list[float]] = field(default_factory=dict)
    # The expressions whose value in one row depends on the fit's other rows.
    pooled: list[str] = field(default_factory=list)
    # Whether true + true is 2. In fits of format 1 it is true.
    counting: bool = True
    # The text of each further part of the formula. See `formula.OPTIONS` and `formula.EVENT_PARTS`.
    options: dict[str, str] = field(default_factory=dict)
    # The column of the strata of a cause's baseline.
    strata: str | None = None
    # How an outcome is measured.
    response: Response = Response()
    # Whether the formula may run any code. It is never saved, and so is false once loaded.
    from_caller: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """Replace each module in the context by its name, as a module cannot be pickled."""
        module_names = {name: value.__name__ for name, value in self.context.items() if isinstance(value, ModuleType)}
        context = self.context | module_names
        return self.__dict__ | {"context": context, "modules": list(module_names)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        context = dict(state["context"])
        for name in state.pop("modules", ()):
            context[name] = importlib.import_module(context[name])
        self.__dict__.update(state, context=context)

    # The formula's columns

    @property
    def formula(self) -> MixedFormula:
        return parse(self.text, tuple(self.options.items()), self.group)

    @property
    def is_cause(self) -> bool:
        return "event" in self.options

    @property
    def label_columns(self) -> list[str]:
        """Those that it reads as labels: of the subjects, the other grouping factors and the strata."""
        of_groupings = [name for columns in self.formula.groupings.values() for name in columns]
        names = [self.group, *self.formula.subject_columns, *of_groupings, self.strata]
        return [name for name in dict.fromkeys(names) if name]

    @property
    def columns(self) -> list[str]:
        """Every column that it needs."""
        return list(dict.fromkeys([*self.kinds, *self.label_columns]))

    @property
    def covariates(self) -> list[str]:
        """The columns on which an outcome's signal depends."""
        return self.variables(*self.formula.signal_parts)

    @property
    def only_declared(self) -> set[str]:
        """The columns that the formula uses only within C(...)."""
        inside = set()
        outside = {self.time}
        for expression in self.formula.expressions:
            if expression.declares_factor:
                inside.update(expression.names)
            else:
                outside.update(expression.names)
        return inside - outside

    @property
    def censorable(self) -> set[str]:
        """The columns in which a cell such as <0.5 is a limit: those that only the response uses."""
        if self.response.is_discrete:
            return set()
        used_elsewhere = {*self.covariates, *self.variables(*SCALE), self.time}
        return set(self.variables("response")) - used_elsewhere

    @property
    def measured_column(self) -> str | None:
        """The column that the response measures: y in y - base, and count in count / n."""
        covariates = self.covariates
        return next((name for name in self.variables("response") if name not in covariates), None)

    @property
    def has_intervals(self) -> bool:
        """Whether its continuous responses may have two ends."""
        return bool(self.response.rounded) or "upper" in self.options

    def variables(self, *parts: str) -> list[str]:
        """Return the columns that these parts of the formula use. A part that it lacks is ignored."""
        names = []
        for expression in self.formula.expressions_of(*parts):
            names += expression.names
        return [name for name in dict.fromkeys(names) if name in self.kinds]

    @property
    def time_kind(self) -> str:
        """The kind of the time column. Without one, that of any dates or durations, as all of them count in years."""
        if self.time:
            return self.kinds[self.time]
        for kind in self.kinds.values():
            if kind not in ("number", "factor"):
                return kind
        return "number"

    # From a table to a frame

    def column(self, table: Table, name: str) -> pd.Series:
        """Return a column in the type that it had in the fit."""
        kind = self.kinds[name]
        if kind == "factor":
            return self._factor_column(table, name)
        if kind == "number" and name in self.censorable:
            column = typed(table, name, Use.RESPONSE)
        else:
            column = typed(table, name, _use_of(kind))
        if column.isna().all():
            return pd.Series(np.nan, column.index, name=name)
        is_end = "upper" in self.options and name in self.variables(*ENDS) and name not in self.covariates
        _check_quantity(column, name, kind, table, may_be_infinite=is_end and name != self.time)
        return column

    def _factor_column(self, table: Table, name: str) -> pd.Series:
        column = typed(table, name, Use.FACTOR)
        levels = self.categories.get(name)
        if levels is None:
            return column
        ordered = name in self.ordered
        factor = with_levels(column, levels, ordered)
        if ordered:  # A new level would have no place in the order.
            _refuse_unseen(factor, levels, what=f"column {column.name!r}", table=table, positions=column.index)
        return factor

    def frame(self, table: Table, names: Iterable[str]) -> pd.DataFrame:
        """Return the named columns as numbers and factors, indexed by position."""
        columns = {name: _times_in_years(self.column(table, name), self.kinds[name]) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table.frame)), copy=False)

    def typed_columns(self, table: Table, names: Iterable[str]) -> dict[str, pd.Series]:
        """Return these columns, typed, so that they need nothing else of their source."""
        columns = {name: self.column(table, name) for name in names}
        for name in self.marked_columns(table):
            columns[name] = with_marks(columns[name], sides_in(table, name))
        return columns

    def marked_columns(self, table: Table) -> list[str]:
        """Return the columns of the response that have cells such as <0.5."""
        numeric = [name for name in self.censorable if self.kinds[name] == "number"]
        return sorted(name for name in numeric if sides_in(table, name).any())

    # Blanks

    def has_values(self, frame: pd.DataFrame, *parts: str) -> np.ndarray:
        """Return whether each row has a value for all of these parts. A part that the formula lacks is ignored."""
        has_value = np.ones(len(frame), bool)
        for part in parts:
            if part == "response" and "upper" in self.options:
                has_value &= self.is_filled(frame, part) | self.is_filled(frame, "upper")
            elif part != "upper":
                has_value &= self.is_filled(frame, part)
        return has_value

    def is_filled(self, frame: pd.DataFrame, part: str) -> np.ndarray:
        """Return the same for one part, even if it is an end of the response, of which a row needs only one."""
        is_filled = np.ones(len(frame), bool)
        for expression in self.formula.expressions_of(part):
            is_filled &= ~self._is_blank(expression, frame, part)
        return is_filled

    def blank_where_used(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """Return whether, in each row, some expression with this column has no value."""
        blank = np.zeros(len(frame), bool)
        for part in self.formula.parts:
            for expression in self.formula.expressions_of(part):
                if name in expression.names:
                    blank |= self._is_blank(expression, frame, part)
        return blank

    def _is_blank(self, expression: Expression, frame: pd.DataFrame, part: str) -> np.ndarray:
        """Return whether an expression has no value, in each row. It is computed only if it may fill a blank."""
        has_blank_column = np.zeros(len(frame), bool)
        for name in self.kinds.keys() & expression.names:
            has_blank_column |= pd.isna(frame[name].array)
        if not len(frame):
            return has_blank_column

        # For an event's times, any value that code gives in place of a blank counts as filling it.
        is_event_time = part in ("entry", "end") and not expression.is_column
        if expression.is_from_r:
            return self._computed_blanks(expression, frame, is_event_time)
        if has_blank_column.any() and (is_event_time or may_fill(expression)):
            return has_blank_column & self._computed_blanks(expression, frame, is_event_time)
        return has_blank_column

    def _computed_blanks(self, expression: Expression, frame: pd.DataFrame, by_value: bool) -> np.ndarray:
        """Find an expression's blanks by its value, or else by following its columns' blanks through the code."""
        scratch = replace(self, states=copy.deepcopy(self.states))  # Nothing may be learnt from these rows.
        scope = scratch.scope(expression.names, frame)
        with self._explaining_errors(expression, scope):
            if by_value:
                return undefined_rows(expression.tree, scope)
            return blank_rows(expression.tree, scope)

    # From a frame to matrices

    def scope(self, names: Iterable[str], frame: pd.DataFrame, learning: bool = False) -> Scope:
        """Return the scope in which to compute code on these columns of a frame."""
        names = [name for name in dict.fromkeys(names) if name in self.kinds]
        columns = frame[names].reset_index(drop=True)
        for name in self.only_declared.intersection(names):
            if _holds_whole_floats(columns[name]):  # A level must be named 2, and not 2.0.
                columns[name] = columns[name].astype(np.int64)

        date_origins = [self.kinds[name] for name in names if is_date(self.kinds[name])]
        scope_class = CallerScope if self.from_caller else Scope
        return scope_class(
            columns=columns,
            context=self.context,
            states=self.states,
            date_origin=date_origins[0] if date_origins else None,
            learning=learning,
            booleans_add=self.counting,
        )

    @contextmanager
    def _explaining_errors(self, expression: Expression, scope: Scope) -> Iterator[None]:
        """Turn whatever the user's code raises into a `FormulaError`, with the likely causes."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (DataError, Warning):
            raise
        except Exception as error:
            hints = "" if expression.is_from_r else self._hints_on_types(scope)
            raise FormulaError(f"cannot compute {expression.text}: {error}{hints}") from error

    def _hints_on_types(self, scope: Scope) -> str:
        hints = ""
        factors = [name for name in scope.columns if self.kinds[name] == "factor"]
        if factors:
            example = scope.columns[factors[0]].iloc[0]
            hints += f". Column {factors[0]!r} holds text, such as {example!r}"
        if scope.date_origin:
            hints += ". Here dates and their differences are numbers of years"
        return hints

    def evaluate(self, expression: Expression, frame: pd.DataFrame, learning: bool = False) -> Values:
        """Compute an expression on complete rows of a frame. A response that has levels gives their numbers."""
        scope = self.scope(expression.names, frame, learning)
        with self._explaining_errors(expression, scope):
            values = as_values(scope.value(expression.tree), len(frame))
        if self.response.levels and expression in self.formula.expressions_of("response"):
            return Numbers(self.response.level_numbers(pd.Series(values.data)))
        return values

    def matrix(self, part: str, frame: pd.DataFrame, table: Table, strict: bool = True) -> Floats:
        """Return the (rows, columns) matrix of a part of the formula, for complete rows of a frame.

        A row may have no value, through an unseen level or something like log(0). That is an error if `strict`, which
        names the row in `table`. Otherwise the row is not finite.
        """
        fit_names = self.names[part]
        if not len(frame):
            return np.empty((0, len(fit_names)))
        values, lacks_level = self._evaluate_part(part, frame, table, strict)
        matrix, names = self.matrix_of_values(part, values, len(frame))
        if names != fit_names:
            raise DataError(f"these rows give the columns {listed(names)}, and the fit had {listed(fit_names)}")

        only_columns = all(expression.is_column for expression in self.formula.expressions_of(part))
        if strict and not only_columns:
            _refuse_undefined(~np.isfinite(matrix), names, table, frame.index)
        if lacks_level.any():
            return np.where(lacks_level[:, None], np.nan, matrix)
        return matrix

    def vector(self, part: str, frame: pd.DataFrame, table: Table, strict: bool = True) -> Floats:
        """Return the `matrix` of a part that is one column, such as the response."""
        return self.matrix(part, frame, table, strict)[:, 0]

    def vector_with_blanks(self, part: str, frame: pd.DataFrame, table: Table, strict: bool = True) -> Floats:
        """Return the `vector` of rows that need not be complete, with NaN where it has no value."""
        values = np.full(len(frame), np.nan)
        has_value = self.is_filled(frame, part)
        values[has_value] = self.vector(part, frame[has_value], table, strict)
        return values

    def grouping_matrix(self, frame: pd.DataFrame, table: Table) -> Floats:
        """Return Z: the `matrix` of one further grouping factor after another."""
        matrices = [self.matrix(part_of(name), frame, table) for name in self.formula.groupings]
        return np.hstack([np.empty((len(frame), 0)), *matrices])

    def levels_of(self, part: str) -> list[Any]:
        """Return those of a part that is one factor."""
        (expression,) = self.formula.expressions_of(part)
        return self.levels[expression.text]

    def level_numbers(self, part: str, table: Table, strict: bool) -> Floats:
        """Return each row's place among those levels, or NaN. Another level is an error if `strict`."""
        frame = self.frame(table, self.variables(part))
        has_value = self.has_values(frame, part)
        numbers = np.full(len(frame), np.nan)
        if has_value.any():
            values, lacks_level = self._evaluate_part(part, frame[has_value], table, strict)
            (factor,) = values.values()
            assert isinstance(factor, Declared)
            numbers[has_value] = np.where(lacks_level, np.nan, factor.data.cat.codes)
        return numbers

    def term_columns(self, part: str, frame: pd.DataFrame) -> dict[tuple[str, ...], list[int]]:
        """Return the matrix's columns for each term, which is named by its factors. Any one row will do as `frame`."""
        values, _ = self._evaluate_part(part, frame, Table(frame), strict=False)
        by_term = columns_by_term(self.formula.parts[part].terms, values)
        if not self._has_cuts(part):
            return by_term
        shift = len(self.response.cut_names) - len(by_term.pop(("1",), []))
        return {term: [column + shift for column in columns] for term, columns in by_term.items()}

    def _has_cuts(self, part: str) -> bool:
        return part == "fixed" and self.response.kind == "ordinal"

    def _evaluate_part(
        self, part: str, frame: pd.DataFrame, table: Table, strict: bool
    ) -> tuple[dict[str, Values], np.ndarray]:
        """Return the values of each expression, and whether each row lacks a level of the fit's in some factor.

        Such a row gets the factor's first level, so that a matrix can be made.
        """
        values_by_text = {}
        lacks_level = np.zeros(len(frame), bool)
        for expression in self.formula.expressions_of(part):
            text = expression.text
            values = self.evaluate(expression, frame)
            if text in self.levels:
                values = self._with_fit_levels(text, values, table=table, positions=frame.index, strict=strict)
                lacks_level |= values.data.isna().to_numpy()
                first_level = values.data.cat.categories[0]
                values = values._replace(data=values.data.fillna(first_level))
            elif isinstance(values, Declared):
                raise DataError(f"{text} gave numbers in the fit, and here gives {values.data.iloc[0]!r}")
            values_by_text[text] = values
        return values_by_text, lacks_level

    def _with_fit_levels(
        self, text: str, values: Values, *, table: Table, positions: pd.Index, strict: bool
    ) -> Declared:
        """Give a factor's values the levels that it had in the fit. Any other value is refused, or becomes blank."""
        if not isinstance(values, Declared):
            values = Declared(pd.Series(values.data))
        levels = self.levels[text] if values.levels is None else list(values.levels)
        factor = with_levels(values.data, levels)
        if strict:
            is_blank = factor.isna().to_numpy()
            _refuse_undefined(is_blank[:, None], [text], table, positions)
            _refuse_unseen(factor, levels, what=text, table=table, positions=positions)
        return values._replace(data=factor.cat.set_categories(levels))

    def matrix_of_values(self, part: str, values: dict[str, Values], rows: int) -> tuple[Floats, list[str]]:
        """Return a part's matrix and the names of its columns, from the values of its expressions.

        The cuts between grades are fixed effects in place of the intercept. They are no part of the signal, so their
        columns are zero.
        """
        try:
            matrix, names = model_matrix(self.formula.parts[part].terms, values, rows)
        except (FormulaicError, TypeError, ValueError) as error:
            raise FormulaError(f"cannot compute the {part} part of the formula: {error}") from error
        if not self._has_cuts(part):
            return matrix, names
        cuts = self.response.cut_names
        first = int(names[:1] == ["Intercept"])
        return np.hstack([np.zeros((rows, len(cuts))), matrix[:, first:]]), cuts + names[first:]

    def refuse_pooled(self) -> None:
        """Raise an error if some term can be computed only for the fit's rows, all together."""
        if self.pooled:
            raise FormulaError(pooled_problem(self.pooled[0]))


def pooled_problem(text: str) -> str:
    """Return the message about an expression that depends on the other rows."""
    return (
        f"a row's value of {text} depends on the other rows, so it holds only for the fit's own rows, all together. "
        "Use center(x), scale(x), x.mean() or the like, which remember the fit's values, or make it a column first"
    )


def _use_of(kind: str) -> Use:
    if kind == ANY_TIME:
        return Use.QUANTITY
    if is_date(kind):
        return Use.DATE
    return Use(kind)


def _check_quantity(column: pd.Series, name: str, kind: str, table: Table, may_be_infinite: bool) -> None:
    """Check that a typed column has the type that its `kind` asks for, and is finite."""
    actual_type = type_of(column)
    if kind == ANY_TIME:
        is_right_type = actual_type != Use.FACTOR
        expectation = "is the time, so it needs numbers or dates"
    else:
        is_right_type = actual_type == _use_of(kind)
        expectation = f"held {_use_of(kind)}s in the fit"
    if not is_right_type:
        example = column.dropna().tolist()[0]
        raise DataError(f"column {name!r} {expectation}, and here has {example!r}")

    if actual_type == Use.NUMBER and not may_be_infinite:
        infinite = np.isinf(column.to_numpy())
        if infinite.any():
            raise DataError(f"column {name!r} is infinite in {table.where(np.flatnonzero(infinite))}")


def _times_in_years(column: pd.Series, kind: str) -> pd.Series:
    """Return dates and durations as numbers of years, and any other column as it is."""
    holds_dates = column.dtype.kind == "M"
    if column.dtype.kind == "m":
        return column / YEAR
    if holds_dates and kind == ANY_TIME:
        elapsed = column - pd.Timestamp(_REFERENCE_YEAR, 1, 1)
        return elapsed / YEAR + _REFERENCE_YEAR
    if holds_dates and is_date(kind):
        return (column - pd.Timestamp(kind)) / YEAR
    return column


def _holds_whole_floats(column: pd.Series) -> bool:
    if column.dtype.kind != "f":
        return False
    is_whole = (column % 1 == 0).all()
    return bool(is_whole and column.abs().max() < EXACT_INTEGER_LIMIT)


def _refuse_unseen(factor: pd.Series, levels: list[Any], *, what: str, table: Table, positions: pd.Index) -> None:
    """Refuse the levels that `with_levels` had to add after the fit's `levels`."""
    unseen = factor.cat.codes.to_numpy() >= len(levels)
    if unseen.any():
        new_levels = factor[unseen].unique().tolist()
        raise DataError(
            f"{what} has the level {listed(new_levels)} in {table.where(positions[unseen])}, "
            f"which the fit has not seen; it knows {listed(levels, MANY_CHOICES)}"
        )


def _refuse_undefined(undefined: np.ndarray, names: list[str], table: Table, positions: pd.Index) -> None:
    """Name the first column of a matrix that has `undefined` entries, and their rows."""
    if undefined.any():
        column = int(undefined.any(axis=0).argmax())
        where = table.where(positions[undefined[:, column]])
        raise DataError(f"{names[column]} is infinite or undefined in {where}; fix the value there or leave it empty")
