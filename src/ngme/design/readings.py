"""Reading one outcome's responses from a table: exact, censored, between two ends, or discrete."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ngme.design.encoder import CENSORING, Encoder
from ngme.design.responses import (
    Reading,
    Where,
    between_ends,
    check_counts,
    chosen_order,
    discrete_rows,
    with_censoring,
)
from ngme.design.vocabulary import Declared
from ngme.errors import DataError, FormulaError
from ngme.tables.censoring import transformed_sides
from ngme.tables.columns import content_of, labelled_factor, sides_in
from ngme.tables.table import Table, ValueLabels
from ngme_core.codes import Floats


def _rows_in(frame: pd.DataFrame, table: Table) -> Where:
    return lambda is_meant: table.where(frame.index[is_meant])


def with_response_levels(encoder: Encoder, frame: pd.DataFrame, table: Table) -> Encoder:
    """Return the encoder with the levels of a binary or a graded response, from the fit's rows."""
    if not encoder.response.has_levels:
        return encoder
    (expression,) = encoder.formula.expressions_of("response")
    values = encoder.evaluate(expression, frame, learning=True)
    if values.data.ndim > 1:
        raise FormulaError(f"the response must be one column, and {expression.text} is not")
    column = pd.Series(values.data)
    is_undefined = column.isna().to_numpy()
    if is_undefined.any():
        raise DataError(f"{expression.text} is undefined in {table.where(frame.index[is_undefined])}")

    order = None
    if isinstance(values, Declared):
        column = _as_numbers_if_possible(column, values) if encoder.response.kind == "ordinal" else column
        order = _given_order(encoder, column, values, table)
    response = encoder.response.with_levels_of(column, expression.text, order, _rows_in(frame, table))
    return replace(encoder, response=response)


def _as_numbers_if_possible(column: pd.Series, factor: Declared) -> pd.Series:
    """Grades such as "1" and "10", in a factor with no order, have that of their numbers."""
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if is_ordered or factor.levels is not None:
        return column
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    return column if numbers.isna().any() else numbers.astype(float)


def _given_order(encoder: Encoder, column: pd.Series, factor: Declared, table: Table) -> list[object] | None:
    """Return the levels in the user's order. Value labels have that of their codes, and text has none."""
    if factor.levels is not None:
        return list(factor.levels)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    names = encoder.variables("response")
    if len(names) == 1 and names[0] in table.value_labels:
        by_code = _labels_by_code(table, names[0])
        if set(column.cat.categories) <= set(by_code):
            return by_code
    was_factor = {content_of(table.raw(name)) for name in names} == {"factor"}
    return chosen_order(column) if column.cat.ordered or was_factor else None


def _labels_by_code(table: Table, name: str) -> list[object]:
    words = table.value_labels[name].words
    factor = labelled_factor(table.raw(name), ValueLabels(dict(sorted(words.items())), ordered=True))
    return [] if factor is None else factor.cat.categories.tolist()


def exposures(encoder: Encoder, frame: pd.DataFrame, table: Table) -> tuple[Floats | None, Floats | None]:
    """Return `Rows.trials` and `Rows.offset`."""
    trials = offset = None
    if "trials" in encoder.options:
        trials = encoder.vector("trials", frame, table)
        check_counts(trials, "trials", _rows_in(frame, table))
    if "offset" in encoder.options:
        offset = encoder.vector("offset", frame, table)
    return trials, offset


def read_response(encoder: Encoder, frame: pd.DataFrame, table: Table) -> Reading:
    """Return what these complete rows say."""
    response = encoder.response
    where = _rows_in(frame, table)
    if response.is_discrete:
        y = encoder.vector("response", frame, table, strict=not response.has_levels)
        trials, _ = exposures(encoder, frame, table)
        return discrete_rows(response, y, trials, encoder.names["response"][0], where)

    side = _censored_sides(encoder, frame, table)
    if not encoder.has_intervals:
        return Reading(encoder.vector("response", frame, table), side)
    if response.rounded:
        low, high = _rounding_ends(encoder, frame, table, response.rounded)
    else:
        low = _end(encoder, "response", frame, table, if_blank=-np.inf)
        high = _end(encoder, "upper", frame, table, if_blank=np.inf)
    limits = encoder.vector("response", frame, table, strict=False)
    return with_censoring(between_ends(low, high, where), limits, side, where)


# Intervals


def _end(encoder: Encoder, part: str, frame: pd.DataFrame, table: Table, if_blank: float) -> Floats:
    end = np.where(encoder.is_filled(frame, part), encoder.vector(part, frame, table, strict=False), if_blank)
    is_undefined = np.isnan(end)
    if is_undefined.any():
        where = table.where(frame.index[is_undefined])
        raise DataError(f"{encoder.names[part][0]} is undefined in {where}; fix the value there or leave it empty")
    return end


def _rounding_ends(encoder: Encoder, frame: pd.DataFrame, table: Table, step: float) -> tuple[Floats, Floats]:
    """Return the left side half a step either way in the measured column. Where it has no value, that end is open."""
    name = encoder.measured_column
    if name is None or encoder.kinds[name] not in ("number", "duration"):
        raise FormulaError("rounded= needs a column of numbers on the left side that is not also a covariate")
    column = frame[name]

    def left_side(steps: float) -> Floats:
        values = _response_with(encoder, frame, table, column + steps * step)
        return np.where(np.isfinite(values), values, np.nan)

    below = left_side(-0.5)
    above = left_side(0.5)
    if np.isnan(below + above).any():
        with np.errstate(invalid="ignore"):
            open_below = np.inf * (above - left_side(1))
            open_above = np.inf * (below - left_side(-1))
        below, above = np.where(np.isnan(below), open_below, below), np.where(np.isnan(above), open_above, above)
    is_undefined = np.isnan(below) | np.isnan(above)
    if is_undefined.any():
        where = table.where(frame.index[is_undefined])
        raise DataError(f"{encoder.names['response'][0]} is undefined in {where}; fix {name} there or leave it empty")
    return np.minimum(below, above), np.maximum(below, above)


# Censoring


def _censored_sides(encoder: Encoder, frame: pd.DataFrame, table: Table) -> Floats:
    """Return -1 where a row's response lies below its value, 1 where it lies above, and otherwise 0."""
    side = _sides_from_marks(encoder, frame, table)
    for part, flagged_side in CENSORING.items():
        if part not in encoder.options:
            continue
        flagged = _flagged_rows(encoder, part, frame, table)
        on_both_sides = flagged & (side == -flagged_side)
        if on_both_sides.any():
            raise DataError(f"the response is censored on both sides in {table.where(frame.index[on_both_sides])}")
        side[flagged] = flagged_side
    return side


def _flagged_rows(encoder: Encoder, part: str, frame: pd.DataFrame, table: Table) -> np.ndarray:
    flags = encoder.vector(part, frame, table)
    invalid = ~np.isin(flags, (0, 1))
    if invalid.any():
        where = table.where(frame.index[invalid])
        raise DataError(f"{part} must be true or false, or 1 or 0, and is {flags[invalid][0]:g} in {where}")
    return np.asarray(flags == 1)


def _sides_from_marks(encoder: Encoder, frame: pd.DataFrame, table: Table) -> Floats:
    """Return the response's sides as cells such as <0.5 give them."""
    side = np.zeros(len(frame))
    for name in encoder.marked_columns(table):
        column_sides = sides_in(table, name)[frame.index]
        marked = np.flatnonzero(column_sides)
        marked_twice = marked[side[marked] != 0]
        if marked_twice.size:
            raise DataError(f"two columns of the response are censored in {table.where(frame.index[marked_twice])}")
        if marked.size:
            marked_rows = frame.iloc[marked]
            response = partial(_response_with, encoder, marked_rows, table)
            side[marked] = transformed_sides(response, marked_rows[name], column_sides[marked], table)
    return side


def _response_with(encoder: Encoder, frame: pd.DataFrame, table: Table, column: pd.Series) -> Floats:
    """Compute the response with `column` in place of the frame's column of that name."""
    frame = frame.assign(**{str(column.name): column})
    return encoder.vector("response", frame, table, strict=False)
