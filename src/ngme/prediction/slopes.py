"""How fast the designs X and D change in time at the rows of a prediction, which is what a rate needs of them."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ngme.design.encoder import Encoder
from ngme.errors import ModelError, did_you_mean, listed, warn
from ngme.prediction import rates
from ngme.prediction.by_row import numbers_by_row
from ngme.prediction.query import Query
from ngme.tables.table import Table
from ngme_core.codes import Floats, Ints


def varying_columns(frame: pd.DataFrame, subject: Ints) -> list[str]:
    """Return the columns of `frame` that change within a subject. Its rows are sorted by their `subject`."""
    first_row = np.searchsorted(subject, subject)
    varying = []
    for name, column in frame.items():
        if column.dtype == "category":
            column = column.cat.codes
        values = column.to_numpy()
        if not np.array_equal(values, values[first_row], equal_nan=True):
            varying.append(str(name))
    return varying


def design_slopes(
    subject: Ints, frame: pd.DataFrame, table: Table, encoder: Encoder, query: Query, varying: Collection[str]
) -> Floats:
    """Return the derivatives in time of X, D and Z side by side, or their mean rates over the window.

    They are NaN where there is none. The rows of `frame` are sorted by their `subject`.
    `varying` changed within a subject in the fit.
    """
    encoder.refuse_pooled()
    speeds = _speeds(frame.index.to_numpy(), table, encoder, query)
    parts = encoder.formula.signal_parts
    covariates = encoder.covariates
    moving = {*varying, *varying_columns(frame[covariates], subject)}
    _warn_of_unknown_speeds([name for name in covariates if name in moving and name not in speeds], encoder)

    def design_after(steps: Floats, chosen: Ints | slice) -> Floats:
        """Return the design for the chosen rows, each a step later."""
        now = frame.iloc[chosen]
        moved = {name: now[name] + steps * speed[chosen] for name, speed in speeds.items() if np.any(speed)}
        later = now.assign(**moved)
        return np.hstack([encoder.matrix(part, later, table, strict=False) for part in parts])

    with np.errstate(invalid="ignore"):
        if query.window:
            slopes = rates.mean_rates(design_after, query.window, len(frame))
        else:
            here = design_after(np.zeros(len(frame)), slice(None))
            slopes = rates.derivatives(design_after, here, _time_scales(frame[encoder.time].to_numpy(), encoder))
    lacks_slope = ~np.isfinite(slopes).all(axis=1)
    if lacks_slope.any():
        _warn_of_no_rate(slopes, frame.index.to_numpy()[lacks_slope], table, encoder, query)
        slopes[lacks_slope] = np.nan
    return slopes


def _speeds(positions: Ints, table: Table, encoder: Encoder, query: Query) -> dict[Any, Floats]:
    """Return the derivative in time, at each row, of the time itself and of the covariates that the user names."""
    covariates = [name for name in encoder.covariates if name != encoder.time]
    speeds: dict[Any, Floats] = {encoder.time: np.ones(len(positions))}
    for name, given in query.derivatives.items():
        if name not in covariates:
            raise ModelError(f"derivatives names {name!r}, which is not a covariate; {did_you_mean(name, covariates)}")
        speeds[name] = numbers_by_row(given, table, f"the derivative of {name}")[positions]
    return speeds


def _time_scales(time: Floats, encoder: Encoder) -> Floats:
    """Return the length of time of which each row's finite difference is a tiny share."""
    low, high = encoder.ranges.get(encoder.time or "", (0.0, 0.0))
    if high > low:
        return np.full(len(time), high - low)
    return np.maximum(np.abs(time), 1)


def _warn_of_unknown_speeds(names: list[str], encoder: Encoder) -> None:
    if names:
        message = (
            f"{listed(names)} changes within subjects, but the rate treats it as constant. Give its derivative "
            f"in {encoder.time!r}, as in derivatives={{{names[0]!r}: ...}}; 0 silences this warning"
        )
        warn(message)


def _warn_of_no_rate(slopes: Floats, positions: Ints, table: Table, encoder: Encoder, query: Query) -> None:
    names = [name for part in encoder.formula.signal_parts for name in encoder.names[part]]
    column = np.flatnonzero(~np.isfinite(slopes).all(axis=0))[0]
    message = (
        f"the rate is NaN in {table.where(np.sort(positions))}, where {names[column]} has none in {encoder.time!r}"
    )
    if not query.window:
        message += "; window= gives the change over a time"
    warn(message)
