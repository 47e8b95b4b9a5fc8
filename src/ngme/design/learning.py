"""The second step to a fit's encoders: learning the types, levels and knots from the table's rows."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from ngme.design.algebra import FormulaPart
from ngme.design.causes import FOLLOW_UP_PARTS, CauseReader, in_periods
from ngme.design.cautions import (
    warn_of_certain_event,
    warn_of_response_in_scale,
    warn_of_reversed_flags,
    warn_of_untransformed_upper,
)
from ngme.design.design import Design, Screened
from ngme.design.encoder import CENSORING, ENDS, EXPOSURES, Encoder, pooled_problem
from ngme.design.expression import Expression
from ngme.design.limits import MAX_COLUMNS, check_size
from ngme.design.portability import beyond_vocabulary
from ngme.design.readings import with_response_levels
from ngme.design.terms import Numbers, Values, take
from ngme.design.vocabulary import Declared
from ngme.errors import DataError, FormulaError, listed, naming, warn
from ngme.tables.cells import tidied
from ngme.tables.columns import Use, content_of, type_of, typed
from ngme.tables.ids import ids_in
from ngme.tables.levels import warn_of_typos, with_levels
from ngme.tables.table import Table
from ngme_core.codes import Ints

_ONE_COLUMN_PARTS = (*ENDS, "weights", *CENSORING, *EXPOSURES, "entry", "end", "event")
_FLAG_PARTS = ("event", *CENSORING)
_FLAG_SPELLINGS = ("0", "1", "false", "true")
_WIDE_EXPRESSION = 20  # columns, from which an expression is named as the likely cause of too large a design
# Within these, an expression gives the same on a subset of the rows. The second is a share of its largest value.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-12


def learn(design: Design, table: Table) -> Design:
    """Return `design` with the types, levels, knots and centres of this table.

    An outcome learns from the rows that measure it, as it would in a fit of its own.
    """
    design = _with_types(design, table)
    screened = design.screened(table)
    for number in range(len(design.outcomes)):
        design.refuse_empty(screened, table, number)

    frames = [screened.complete(number) for number in range(len(design.outcomes))]
    rows = sum(map(len, frames))
    widths = _Widths(rows)
    outcomes = {}
    for (name, encoder), frame in zip(design.outcomes.items(), frames, strict=True):
        with naming(name):
            encoder = with_response_levels(encoder, frame, table)
            _learn_parts(encoder, list(encoder.formula.parts), frame, table, widths)
            warn_of_response_in_scale(encoder, frame, table)
            warn_of_reversed_flags(encoder, frame, table)
            warn_of_untransformed_upper(encoder)
        outcomes[name] = replace(encoder, ranges=_ranges(encoder, frame))

    for encoder in design.causes.values():
        _learn_cause(encoder, table, screened, widths)
    for encoder in design.encoders:
        for text in encoder.pooled:
            warn(pooled_problem(text))
    return replace(design, outcomes=outcomes)


class _Widths:
    """The columns of the parts that have been learnt so far, which together must stay within the limits."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._fixed = 0
        self._effects = 0

    def add(self, sizes: dict[str, int], hint: str) -> None:
        self._fixed += sum(sizes.get(name, 0) for name in ("fixed", "noise_scale", "event_terms"))
        self._effects += sum(size for name, size in sizes.items() if name.startswith("effects"))
        check_size(self._rows, fixed=self._fixed, effects=self._effects, hint=hint)


def _learn_parts(encoder: Encoder, parts: list[str], frame: pd.DataFrame, table: Table, widths: _Widths) -> None:
    """Fill in the encoder for these parts of its formula. Every term is computed on all rows of the frame."""
    values = _learn_expressions(encoder, parts, frame)
    _check_widths(encoder, parts, values, widths)
    _warn_of_typos(encoder, frame, table)
    _learn_column_names(encoder, parts, values)


def _learn_cause(encoder: Encoder, table: Table, screened: Screened, widths: _Widths) -> None:
    reader = CauseReader(encoder, table, screened.labels)
    is_visit = screened.is_visit
    _learn_parts(encoder, ["event_terms"], reader.rows_to_learn_from(is_visit), table, widths)

    is_kept = np.isin(np.arange(len(reader.ids)), reader.subject[is_visit])
    for part in FOLLOW_UP_PARTS:
        if part not in encoder.options:
            continue
        frame, subject = reader.follow_up_frame(part)
        frame = frame[(subject >= 0) & is_kept[subject] & encoder.has_values(frame, part)]
        if not len(frame):
            raise DataError(f"no row has a value of {encoder.options[part].strip()!r}")
        _learn_parts(encoder, [part], frame, table, widths)
        if part == "event" and table.periods is None:
            warn_of_certain_event(encoder, frame, table)


def possible_times(design: Design, table: Table) -> dict[str, Any]:
    """For a model with no time, return the other columns that a prediction's time= might name.

    Such a column has numbers or dates, and changes within subjects.
    """
    if design.time or not design.group:
        return {}
    subject, _ = pd.factorize(ids_in(table, design.group))
    columns = {}
    for name in table.names:
        if name in design.columns:
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                column = typed(table, name, Use.QUANTITY)
        except DataError:
            continue
        if type_of(column) == Use.FACTOR:
            continue
        distinct_values = column.groupby(subject).nunique()
        if (distinct_values > 1).any():
            columns[name] = column.array
    return columns


# Types


def _with_types(design: Design, table: Table) -> Design:
    """Return the design with the kinds of all columns. Their dates count from one day."""
    typed_columns: list[dict[str, pd.Series]] = []
    for encoder in design.encoders:
        columns = {}
        for name in encoder.kinds:
            holder = table.periods if table.periods and in_periods(encoder, table, name) else table
            columns[name] = typed_column(encoder, holder, name)
        typed_columns.append(columns)
    date_origin = _date_origin([item for columns in typed_columns for item in columns.items()], design.time)

    encoders = map(_with_kinds, design.encoders, typed_columns, repeat(date_origin))
    outcomes = {name: next(encoders) for name in design.outcomes}
    causes = {name: next(encoders) for name in design.causes}
    return replace(design, outcomes=outcomes, causes=causes)


def _with_kinds(encoder: Encoder, columns: dict[str, pd.Series], date_origin: str) -> Encoder:
    """Return an encoder that knows each column's kind, and the levels of the factors that code works on."""
    kinds = {}
    for name, column in columns.items():
        column_type = type_of(column)
        kinds[name] = date_origin if column_type == Use.DATE else column_type.value

    within_code = set()
    for expression in encoder.formula.expressions:
        if not expression.is_column:
            within_code.update(expression.names)
    categories = {}
    ordered = []
    for name, column in columns.items():
        if kinds[name] != "factor" or name not in within_code or name == encoder.group:
            continue
        if column.cat.ordered:
            ordered.append(name)
        else:
            column = column.cat.remove_unused_categories()
        categories[name] = column.cat.categories.tolist()
    return replace(encoder, kinds=kinds, levels={}, states={}, names={}, categories=categories, ordered=ordered)


def _date_origin(columns: list[tuple[str, pd.Series]], time: str | None) -> str:
    """Return the day from which all dates count: the earliest of the time, or else of the first column of dates.

    Columns of dates that are all empty count as numbers.
    """
    dated = [(name, column) for name, column in columns if type_of(column) == Use.DATE and column.notna().any()]
    if not dated:
        return "number"
    of_time = [column for name, column in dated if name == time]
    column = of_time[0] if of_time else dated[0][1]
    return str(column.min().date())


def typed_column(encoder: Encoder, table: Table, name: str) -> pd.Series:
    """Return a column in the type that its place in the formula asks for."""
    role = _role_of(encoder, name)
    column = typed(table, name, _use_of(encoder, table, name, role))
    if role and type_of(column) == Use.FACTOR:
        raise _factor_in_numeric_role(table, name, column, role)

    count = table.counted.get(name)
    is_stored_duration = count is not None and not count.origin
    if is_stored_duration and (role or _is_used_outside_r(encoder, name)):
        warn(
            f"column {name!r} is a duration, so it counts in years, and not in the {count} in which it "
            "is stored. To count in those, convert it to plain numbers"
        )
    return column


def _role_of(encoder: Encoder, name: str) -> str | None:
    """Return "time", or the part of the formula that is just this column, if there is one."""
    if name == encoder.time:
        return "time"
    role = None
    for part, expression in _one_column_parts(encoder).items():
        may_be_factor = part == "response" and encoder.response.has_levels
        if expression.is_column and expression.text == name and not may_be_factor:
            role = part
    return role


def _one_column_parts(encoder: Encoder) -> dict[str, Expression]:
    """Return the expression of each part of the formula that must be one column."""
    parts = encoder.formula.parts
    return {name: parts[name].expressions[0] for name in _ONE_COLUMN_PARTS if name in parts}


def _use_of(encoder: Encoder, table: Table, name: str, role: str | None) -> Use:
    if role in _FLAG_PARTS and content_of(table.raw(name)) == "factor":
        levels = table.raw(name).cat.categories
        are_flags = all(tidied(level).lower() in _FLAG_SPELLINGS for level in levels)
        return Use.NUMBER if are_flags else Use.QUANTITY
    if role or any(name in expression.quantities for expression in encoder.formula.expressions):
        return Use.RESPONSE if name in encoder.censorable else Use.QUANTITY
    if name not in encoder.only_declared:
        return Use.ANY
    is_id_as_text = name == encoder.group and name in table.untyped
    if is_id_as_text and _would_merge_as_numbers(table, name):
        return Use.FACTOR
    return Use.DECLARED


def _would_merge_as_numbers(table: Table, name: str) -> bool:
    as_numbers = typed(table, name, Use.DECLARED)
    return bool(as_numbers.nunique() < table.raw(name).nunique())


def _is_used_outside_r(encoder: Encoder, name: str) -> bool:
    return any(name in expression.names and not expression.is_from_r for expression in encoder.formula.expressions)


def _factor_in_numeric_role(table: Table, name: str, factor: pd.Series, role: str) -> DataError:
    example = ""
    if factor.notna().any():
        example = table.raw(name).dropna().iloc[0]
    message = f"the {role} {name!r} must be numeric, but it is text or a factor, such as {example!r}"
    if role in _FLAG_PARTS:
        message += f". Write {name} == '...', with one of its levels {listed(factor.cat.categories)}"
    if role == "response":
        message += ". For yes and no give response='binary', and for grades response='ordinal'"
    return DataError(message)


# Values


def _learn_expressions(encoder: Encoder, parts: list[str], frame: pd.DataFrame) -> dict[str, Values]:
    """Compute every expression of these parts, and fill in the encoder's `states`, `levels` and `pooled`."""
    values_by_text = {}
    for expression in dict.fromkeys(encoder.formula.expressions_of(*parts)):
        values = encoder.evaluate(expression, frame, learning=True)
        if _depends_on_other_rows(encoder, expression, frame, values):
            encoder.pooled.append(expression.text)
        if isinstance(values, Declared):
            encoder.levels[expression.text] = _levels_of(values)
        values_by_text[expression.text] = values
    return values_by_text


def _levels_of(factor: Declared) -> list[Any]:
    """Return the levels that C(...) was given, or else those that occur."""
    if factor.levels is not None:
        return list(factor.levels)
    occurring = factor.data.astype("category").cat.remove_unused_categories()
    return list(occurring.cat.categories.tolist())


def _learn_column_names(encoder: Encoder, parts: list[str], values: dict[str, Values]) -> None:
    """Fill in the encoder's `names`. A matrix of one row is enough for that."""
    for part in parts:
        sample = {}
        for expression in encoder.formula.expressions_of(part):
            text = expression.text
            sample[text] = _one_row(values[text], encoder.levels.get(text))
        _, encoder.names[part] = encoder.matrix_of_values(part, sample, rows=1)


def _one_row(values: Values, levels: list[Any] | None) -> Values:
    if isinstance(values, Numbers):
        return take(values, [0])
    if not levels:
        raise DataError("a factor of the formula is undefined in every row")
    return values._replace(data=with_levels(pd.Series(levels[:1]), levels))


def _warn_of_typos(encoder: Encoder, frame: pd.DataFrame, table: Table) -> None:
    for name in map(str, frame):
        was_checked = name in table.joined or in_periods(encoder, table, name)
        if encoder.kinds[name] != "factor" or name == encoder.group or was_checked:
            continue
        if encoder.response.kind == "binary" and name == encoder.measured_column:  # whose spellings may differ
            continue
        if len(frame[name].cat.categories) <= MAX_COLUMNS:
            warn_of_typos(frame[name], table.is_from_grid)


def _ranges(encoder: Encoder, frame: pd.DataFrame) -> dict[str, list[float]]:
    """Return the least and greatest value of the time and of each covariate that is not a factor."""
    covariates = [*encoder.covariates, encoder.time]
    ranges = {}
    for name, kind in encoder.kinds.items():
        if name in covariates and kind != "factor":
            column = frame[name]
            ranges[name] = [float(column.min()), float(column.max())]
    return ranges


def _check_widths(encoder: Encoder, parts: list[str], values: dict[str, Values], total: _Widths) -> None:
    """Check the number of columns that each part will have, before any matrix is made."""
    widths = {text: _width_of(encoder, text, values[text]) for text in values}
    for name, expression in _one_column_parts(encoder).items():
        if name in parts and (expression.text in encoder.levels or widths[expression.text] > 1):
            raise FormulaError(f"the {name} must be one column of numbers, and {expression.text} is not")

    sizes = {name: _width_of_part(encoder.formula.parts[name], widths) for name in parts}
    hint = ""
    if max(widths.values(), default=0) > _WIDE_EXPRESSION:
        widest = max(widths, key=lambda text: widths[text])
        hint = f". {widest} alone gives {widths[widest]:,}"
    total.add(sizes, hint)


def _width_of(encoder: Encoder, text: str, values: Values) -> int:
    if isinstance(values, Numbers):
        return max(len(values.fields), 1)
    contrast_count = len(encoder.levels[text]) - 1
    return max(contrast_count, 1)


def _width_of_part(part: FormulaPart, widths: dict[str, int]) -> int:
    total = 0
    for term in part.terms:
        total += math.prod(widths.get(factor.expr, 1) for factor in term.factors)
    return total


# Expressions that depend on other rows


def _depends_on_other_rows(encoder: Encoder, expression: Expression, frame: pd.DataFrame, values: Values) -> bool:
    """Return whether an expression gives other `values` on subsets of the rows. The vocabulary's functions never do."""
    constants = [name for name, value in encoder.context.items() if np.ndim(value) == 0 and not callable(value)]
    if not beyond_vocabulary(expression, [*encoder.kinds, *constants], encoder.states):
        return False
    names = [name for name in dict.fromkeys(expression.names) if name in encoder.kinds]
    if not names:
        names = list(frame)[:1]
    for rows in _contrasting_subsets(frame, names):
        try:
            on_subset = encoder.evaluate(expression, frame.iloc[rows])
        except FormulaError:
            if len(rows) == 1:  # Much honest code fails on a single row.
                continue
            return True
        if not _agrees_on_rows(on_subset, values, rows):
            return True
    return False


def _contrasting_subsets(frame: pd.DataFrame, names: list[str]) -> Iterator[Ints]:
    """Yield subsets of the rows that differ as much as can be: each column's thirds, shuffled, and its extremes."""
    rng = np.random.default_rng(0)
    for name in names:
        ranks, _ = pd.factorize(frame[name], sort=True)
        order = np.argsort(ranks, kind="stable")
        for third in np.array_split(order, 3):
            if len(third):
                yield rng.permutation(third)
        yield order[:1]
        yield order[-1:]


def _agrees_on_rows(on_subset: Values, on_all: Values, rows: Ints) -> bool:
    actual = on_subset.data
    expected = take(on_all, rows).data
    both_numbers = isinstance(on_subset, Numbers) and isinstance(on_all, Numbers)
    if both_numbers and actual.shape == expected.shape:
        finite = np.nan_to_num(on_all.data, posinf=0, neginf=0)
        tolerance = _ABSOLUTE_TOLERANCE * np.abs(finite).max()
        return np.allclose(actual, expected, rtol=_RELATIVE_TOLERANCE, atol=tolerance, equal_nan=True)
    actual_objects = pd.Series(list(actual), dtype=object)
    expected_objects = pd.Series(list(expected), dtype=object)
    return bool(actual_objects.equals(expected_objects))
