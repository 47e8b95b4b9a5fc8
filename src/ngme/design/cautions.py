"""Warnings about a model that can be fitted, but is very likely not what its author means."""

import warnings

import numpy as np
import pandas as pd

from ngme.design.encoder import CENSORING, SCALE, Encoder
from ngme.errors import NgmeWarning
from ngme.tables.table import Table
from ngme_core.codes import Floats

_SAME_ORDER = 0.999  # the rank correlation from which one column is a function of the other
_FEWEST_VALUES = 20  # with which that is no chance
_SAMPLE = 5000  # rows
_NUDGE = 1e-3  # standard deviations


def _warn(message: str) -> None:
    warnings.warn(message, NgmeWarning, stacklevel=2)


def _measured(encoder: Encoder) -> str | None:
    """The response's own column. In y - base that is not the covariate, and in count / n not the denominator."""
    covariates = encoder.variables("fixed", "effects")
    return next((name for name in encoder.variables("response") if name not in covariates), None)


def _follows(column: Floats, response: Floats) -> bool:
    if min(len(np.unique(column)), len(np.unique(response))) < _FEWEST_VALUES:
        return False
    ranks = [pd.Series(values).rank() for values in (column, response)]
    return bool(abs(np.corrcoef(*ranks)[0, 1]) > _SAME_ORDER)


def warn_of_response_in_scale(encoder: Encoder, frame: pd.DataFrame, table: Table) -> None:
    measured = _measured(encoder)
    frame = frame.iloc[:: 1 + len(frame) // _SAMPLE] if not encoder.pooled else frame
    for part in (part for part in SCALE if part in encoder.options):
        response = encoder.matrix("response", frame, table)[:, 0]
        columns = encoder.matrix(part, frame, table).T
        if measured in encoder.variables(part) or any(_follows(column, response) for column in columns):
            _warn(
                f"{part} is a function of the response {measured!r}, so the fit maximises no likelihood, and is "
                "biased. For noise that grows with the level, take the response's log, or let noise_scale depend on "
                "covariates"
            )


def _falling_columns(encoder: Encoder, frame: pd.DataFrame, table: Table) -> list[str]:
    """Those in which the left side falls, in most rows."""
    response = encoder.matrix("response", frame, table)[:, 0]
    falling = []
    for name in (name for name in encoder.variables("response") if encoder.kinds[name] == "number"):
        raised = frame.assign(**{name: frame[name] + _NUDGE * frame[name].std()})
        if (encoder.matrix("response", raised, table, strict=False)[:, 0] < response).mean() > 0.5:
            falling.append(name)
    return falling


def warn_of_reversed_flags(encoder: Encoder, frame: pd.DataFrame, table: Table) -> None:
    """A flag speaks of the left side. Under 100 / y, a y below its limit is a left side above it."""
    for part in (part for part in CENSORING if part in encoder.options):
        flagged = encoder.matrix(part, frame, table)[:, 0] == 1
        if flagged.all() or not flagged.any():
            continue
        if _side_of(flagged, encoder.matrix("response", frame, table)[:, 0]) != -CENSORING[part]:
            continue
        for name in _falling_columns(encoder, frame, table):
            if _side_of(flagged, frame[name].to_numpy()) == CENSORING[part]:
                (other,) = CENSORING.keys() - {part}
                _warn(
                    f"{part} speaks of the left side, {encoder.names['response'][0]}, which falls as {name!r} rises. "
                    f"If it is {name!r} that lies {'below' if CENSORING[part] < 0 else 'above'} its limit, give the "
                    f"flag as {other}"
                )


def _side_of(flagged: np.ndarray, values: Floats) -> float:
    """-1 if the flagged values tend to lie below the others, and 1 if above."""
    return float(np.sign(np.median(values[flagged]) - np.median(values[~flagged])))


def warn_of_certain_event(encoder: Encoder, frame: pd.DataFrame, table: Table) -> None:
    """That is what a comparison with a value that no row has comes to, by whatever code it is made."""
    if "event" not in encoder.options:
        return
    (expression,) = encoder.formula.parts["event"].expressions
    if not expression.is_column and (encoder.matrix("event", frame, table) == 1).all():
        _warn(f"every subject has the event, as {expression.text} is true in every row")
