"""Warnings about a model that can be fitted, but is very likely not what its author means."""

import numpy as np
import pandas as pd

from ngme.design.encoder import CENSORING, ENDS, SCALE, Encoder
from ngme.errors import warn
from ngme.tables.table import Table
from ngme_core.codes import Floats

_MONOTONE_CORRELATION = 0.999  # the rank correlation from which one column is a function of the other
_FEWEST_DISTINCT_VALUES = 20  # with which such a correlation is no chance
_SAMPLE_ROWS = 5000
_STEP_IN_SDS = 1e-3  # by which a column is raised, to see which way the response moves


def warn_of_response_in_scale(encoder: Encoder, frame: pd.DataFrame, table: Table) -> None:
    """Warn if the weights or the noise's scale are a function of the response."""
    parts = [part for part in SCALE if part in encoder.options]
    if not parts:
        return
    if not encoder.pooled:
        stride = 1 + len(frame) // _SAMPLE_ROWS
        frame = frame.iloc[::stride]
    measured = encoder.measured_column
    response = encoder.vector("response", frame, table, strict=not encoder.has_intervals)
    for part in parts:
        columns = encoder.matrix(part, frame, table).T
        uses_response = measured in encoder.variables(part)
        if uses_response or any(_is_monotone_in(column, response) for column in columns):
            warn(
                f"{part} is a function of the response {measured!r}, so the fit maximises no likelihood, and is "
                "biased. For noise that grows with the level, take the response's log, or let noise_scale depend on "
                "covariates"
            )


def _is_monotone_in(column: Floats, response: Floats) -> bool:
    for values in (column, response):
        if len(np.unique(values)) < _FEWEST_DISTINCT_VALUES:
            return False
    column_ranks = pd.Series(column).rank()
    response_ranks = pd.Series(response).rank()
    correlation = np.corrcoef(column_ranks, response_ranks)[0, 1]
    return bool(abs(correlation) > _MONOTONE_CORRELATION)


def warn_of_reversed_flags(encoder: Encoder, frame: pd.DataFrame, table: Table) -> None:
    """Warn of a censoring flag that seems to be meant for a column, where the response falls as that column rises.

    A flag speaks of the formula's left side. Under 100 / y, a y below its limit is a left side above it.
    """
    for part, side in CENSORING.items():
        if part not in encoder.options:
            continue
        flagged = encoder.vector(part, frame, table) == 1
        if flagged.all() or not flagged.any():
            continue
        response = encoder.vector("response", frame, table, strict=not encoder.has_intervals)
        if _side_of_flagged(flagged, response) != -side:
            continue
        for name in _columns_that_lower_response(encoder, frame, table, response):
            if _side_of_flagged(flagged, frame[name].to_numpy()) == side:
                _warn_of_reversed_flag(encoder, part, name)


def _warn_of_reversed_flag(encoder: Encoder, part: str, column: str) -> None:
    (opposite_part,) = CENSORING.keys() - {part}
    direction = "below" if CENSORING[part] < 0 else "above"
    warn(
        f"{part} speaks of the left side, {encoder.names['response'][0]}, which falls as {column!r} rises. "
        f"If it is {column!r} that lies {direction} its limit, give the flag as {opposite_part}"
    )


def _columns_that_lower_response(encoder: Encoder, frame: pd.DataFrame, table: Table, response: Floats) -> list[str]:
    """Return the columns whose rise lowers the formula's left side in most rows."""
    names = []
    for name in encoder.variables("response"):
        if encoder.kinds[name] != "number":
            continue
        column = frame[name]
        raised = frame.assign(**{name: column + _STEP_IN_SDS * column.std()})
        falls = encoder.vector("response", raised, table, strict=False) < response
        if falls.mean() > 0.5:
            names.append(name)
    return names


def _side_of_flagged(flagged: np.ndarray, values: Floats) -> float:
    """Return -1 if the flagged values tend to lie below the others, and 1 if above."""
    difference = np.median(values[flagged]) - np.median(values[~flagged])
    return float(np.sign(difference))


def warn_of_untransformed_upper(encoder: Encoder) -> None:
    """Warn if the left side is computed from a column and the upper end is not, as they must be on one scale."""
    if "upper" not in encoder.options:
        return
    low, high = encoder.formula.expressions_of(*ENDS)
    if high.is_column and not low.is_column:
        warn(f"upper= must be on the scale of the left side, {low.text}. If {high.text} is not, transform it likewise")


def warn_of_certain_event(encoder: Encoder, frame: pd.DataFrame, table: Table) -> None:
    """Warn if the event's expression is always true, as a comparison with a value that no row has may be."""
    (expression,) = encoder.formula.expressions_of("event")
    if expression.is_column:
        return
    if (encoder.vector("event", frame, table) == 1).all():
        warn(f"every subject has the event, as {expression.text} is true in every row")
