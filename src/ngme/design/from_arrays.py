"""Checking the arrays that a wrapper gives in place of a formula and a table. Each has n rows, in any order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ngme.design.between import extrapolated, held
from ngme.design.follow_up import Recorded, carried_forward, one_per_subject
from ngme.design.history import History
from ngme.design.limits import check_size
from ngme.design.responses import Reading, Response, between_ends, chosen_order, discrete_rows, with_censoring
from ngme.design.rows import Measurements, Rows
from ngme.errors import DataError, ModelError, listed
from ngme.spec import Spec
from ngme.tables.ids import as_ids, id_keys
from ngme.tables.readers.frames import as_column
from ngme_core.checks import floats
from ngme_core.codes import Floats, Ints


def checked_numbers(value: ArrayLike, name: str, shape: tuple[int | None, ...]) -> Floats:
    """Return finite doubles of this shape, in which None stands for any length."""
    try:
        return floats(value, name, shape)
    except (TypeError, ValueError) as error:
        raise DataError(str(error)) from None


def optional_matrix(value: ArrayLike | None, name: str, n: int) -> Floats:
    """Return a matrix with n rows, which has no columns if none was given."""
    if value is None:
        return np.empty((n, 0))
    return checked_numbers(value, name, (n, None))


def checked_response(y: ArrayLike) -> Floats:
    """Return y as doubles, with NaN for a value that is NaN or masked."""
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(float), np.nan)
    values = np.asarray(y)
    without_gaps = values
    if values.dtype.kind == "f" and np.isnan(values).any():
        without_gaps = np.where(np.isnan(values), 0, values)
    checked_numbers(without_gaps, "y", (None,))
    return values.astype(float)


def _as_ids(labels: ArrayLike, name: str) -> pd.Series:
    return as_ids(pd.Series(as_column(labels), name=name))


def checked_subjects(subject: ArrayLike, n: int) -> pd.Series:
    if n > 0 and np.shape(subject) == (n,):
        ids = _as_ids(subject, "subject")
        if ids.notna().all():
            return ids
    raise DataError(
        f"subject must have one label for each of the {n} values of y, with none missing, and y at least one"
    )


def noise_terms(noise_scale: ArrayLike | None, weights: ArrayLike | None, n: int) -> Floats:
    """Return `Rows.S`: the covariates of the noise's log scale, and then any offset from the weights."""
    covariates = optional_matrix(noise_scale, "noise_scale", n)
    if weights is None:
        return covariates
    weights = checked_numbers(weights, "weights", (n,))
    not_positive = np.flatnonzero(weights <= 0)
    if len(not_positive):
        raise DataError(f"weights must be positive, and are not in row {listed(not_positive)}")
    return np.column_stack([covariates, -np.log(weights) / 2])


def censored_sides(left_censored: ArrayLike | None, right_censored: ArrayLike | None, n: int) -> Floats:
    """Return `Rows.side`."""
    below = _checked_flags(left_censored, "left_censored", n)
    above = _checked_flags(right_censored, "right_censored", n)
    on_both_sides = np.flatnonzero(below & above)
    if len(on_both_sides):
        raise DataError(f"the response is censored on both sides in row {listed(on_both_sides)}")
    side = np.zeros(n)
    side[below] = -1
    side[above] = 1
    return side


def rows_where(is_meant: np.ndarray) -> str:
    return f"row {listed(np.flatnonzero(is_meant))}"


def with_gaps(values: ArrayLike, name: str) -> Floats:
    """Return an end of the responses as doubles. It may be infinite, NaN or masked."""
    try:
        numbers: Floats = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be numbers") from None
    if numbers.ndim != 1:
        raise DataError(f"{name} must have one number for each row")
    return numbers


def as_series(y: ArrayLike) -> pd.Series:
    """Return a binary or a graded response, which may be text or a factor, as a column."""
    if np.ndim(y) != 1:
        raise DataError("y must have one value for each row")
    column = pd.Series(as_column(y)).reset_index(drop=True)
    return column.astype(float) if column.dtype.kind in "fiub" else column


def with_levels_of(response: Response, y: ArrayLike) -> Response:
    """Return it with any levels that it has in y."""
    if not response.has_levels:
        return response
    column = as_series(y).dropna()
    order = chosen_order(column)
    return response.with_levels_of(column, "y", order, lambda is_meant: f"row {listed(column.index[is_meant])}")


def checked_reading(response: Response, y: ArrayLike, spec: Spec, trials: Floats | None, n: int) -> Reading:
    """Return what y and the options say of each row. One with no response has NaN."""
    side = censored_sides(spec.left_censored, spec.right_censored, n)
    upper = None if spec.upper is None else with_gaps(spec.upper, "upper")
    if response.has_levels:
        column = as_series(y)
        values = response.level_numbers(column)
        is_given = column.notna().to_numpy()
    else:
        values = checked_response(y) if upper is None else with_gaps(y, "y")
        is_given = ~np.isnan(values)
    if len(values) != n:
        raise DataError(f"y must have {n} values, as the first outcome does, with NaN for any that is missing")

    if response.is_discrete:
        reading = discrete_rows(response, np.where(is_given, values, 0), trials, "y", rows_where)
    elif response.rounded:
        middle = np.where(is_given, values, 0)
        reading = between_ends(middle - response.rounded / 2, middle + response.rounded / 2, rows_where)
    elif upper is not None:
        if len(upper) != n:
            raise DataError(f"upper must have {n} values, as y does")
        is_given |= ~np.isnan(upper)
        low = np.where(np.isnan(values), np.where(is_given, -np.inf, 0), values)
        reading = between_ends(low, np.where(np.isnan(upper), np.inf, upper), rows_where)
    else:
        return Reading(values, side)
    if not response.is_discrete:
        reading = with_censoring(reading, values, side * is_given, rows_where)
    return reading._replace(y=np.where(is_given, reading.y, np.nan), side=reading.side * is_given)


def _checked_flags(value: ArrayLike | None, name: str, n: int) -> np.ndarray:
    if value is None:
        return np.zeros(n, bool)
    flags = checked_numbers(value, name, (n,))
    if not np.isin(flags, (0, 1)).all():
        raise DataError(f"{name} must be true or false in every row")
    return flags.astype(bool)


def checked_labels(labels: ArrayLike, name: str, n: int) -> pd.Series:
    """Return clusters or strata as a factor."""
    if np.shape(labels) != (n,):
        raise DataError(f"{name} must have one label for each of the {n} values of y")
    return id_keys(_as_ids(labels, name))


def checked_levels(labels: ArrayLike, name: str, n: int) -> tuple[Floats, list[Any]]:
    """Return the place of each row's visit or arm among their levels, and those levels in order."""
    if isinstance(labels, str) or np.shape(labels) != (n,):
        raise DataError(f"Repeated's {name} must be an array with a label for each of the {n} values of y")
    factor = pd.Categorical(as_column(labels)).remove_unused_categories()
    if (factor.codes < 0).any():
        raise DataError(f"Repeated's {name} is missing in row {listed(np.flatnonzero(factor.codes < 0))}")
    return factor.codes.astype(float), factor.categories.tolist()


def checked_rates(
    outcome: Measurements, response: Response, X_rate: ArrayLike | None, D_rate: ArrayLike | None, needed_for: str
) -> tuple[Floats, Floats]:
    """Return the rates of change of an outcome's X and D."""
    if D_rate is None and outcome.D.shape[1] == 0:
        D_rate = outcome.D
    if X_rate is None or D_rate is None:
        raise ModelError(f"{needed_for} needs X_rate and D_rate, the rates of change of X and D")
    n, width = outcome.X.shape
    of_X = checked_numbers(X_rate, "X_rate", (n, width - len(response.cut_names)))
    return with_cuts(of_X, response), checked_numbers(D_rate, "D_rate", outcome.D.shape)


def with_cuts(X: Floats, response: Response) -> Floats:
    """Return X after a column of zeros for each cut, as `Encoder.matrix_of_values` does."""
    cuts = len(response.cut_names)
    return np.pad(X, ((0, 0), (cuts, 0))) if cuts else X


def signal_history(rows: Rows, design: Floats, rates: Floats) -> History:
    """Return an outcome's X, D and Z at any time, from each of `rows`. The arrays have all n, in the given order."""
    at_rows = [matrix[rows.position] for matrix in (design, rates)]
    return History(rows.starts, rows.time, np.column_stack([rows.time, *at_rows]), extrapolated)


def recorded_cause(
    rows: Rows,
    subject: Ints,
    time: Floats,
    *,
    entry: ArrayLike | None,
    end: ArrayLike | None,
    happened: ArrayLike | None,
    covariates: ArrayLike | None,
    strata: ArrayLike | None,
) -> Recorded:
    """Check the arrays of one cause. `subject` comes from `Rows.subject_in`, and `time` is in the given order."""
    n = len(subject)
    is_used = subject >= 0
    given = {"entry": entry, "end": end, "happened": happened}
    by_subject = {}
    for name, values in given.items():
        column = np.full(n, np.nan) if values is None else checked_numbers(values, name, (n,))
        by_subject[name] = one_per_subject(column[is_used], subject[is_used], rows.ids, name)

    W = optional_matrix(covariates, "covariates", n)
    check_size(n, fixed=W.shape[1], effects=0)
    carried = carried_forward(W, subject, time)
    changes = carried.is_change
    history = History.of(carried.subject[changes], carried.time[changes], carried.values[changes], held, len(rows.ids))

    labels = np.full(len(rows.ids), "", object)
    if strata is not None:
        labels = rows.label_of_subjects(checked_labels(strata, "strata", n), subject, "stratum")
    return Recorded(**by_subject, names=tuple(given), strata=labels, covariates=history)


def column_names(outcome: Measurements, weighted: bool, response: Response) -> dict[str, list[str]]:
    """Make up names for the columns of each part of an outcome's design, in the form of `Encoder.names`."""
    scale_columns = outcome.S.shape[1] - 1 if weighted else outcome.S.shape[1]
    cuts = response.cut_names
    names = {
        "fixed": cuts + _numbered("x", outcome.X.shape[1] - len(cuts)),
        "effects": _numbered("d", outcome.D.shape[1]),
        "noise_scale": ["Intercept", *_numbered("s", scale_columns)],
    }
    if weighted:
        names["weights"] = []
    return names


def term_names(Z: Floats) -> list[str]:
    return _numbered("z", Z.shape[1])


def covariate_names(covariates: History) -> Sequence[str]:
    return _numbered("w", covariates.carried.shape[1])


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{i}" for i in range(count)]
