"""The size of the residuals from the fixed effects, which sets the units of a fit, also among huge outliers."""

from typing import NamedTuple

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.pool import Pool
from ngme.inference.least_squares import merged_triangle, triangle
from ngme_core.codes import Floats

# For a Normal, the standard deviation over the median absolute value, and over that of a difference between two.
_SD_PER_MEDIAN = 1.48
_SD_PER_MEDIAN_CHANGE = 1.05
_ROUNDING = 1e-12  # of the responses. Smaller residuals are those of an exact fit.

_SWAMPED = 4  # times the robust standard deviation, from which the plain one shows huge outliers
_MOST_ITERATIONS = 25
_CONVERGED = 0.02  # robust standard deviations, by which the fitted values last changed
_LEAST_WITHIN = 0.05  # of the robust standard deviation


class Regression(NamedTuple):
    """A regression on the fixed effects alone."""

    beta: Floats
    sd: float  # of its residuals
    within: float  # their standard deviation within a subject, over `sd`


def within_sum_of_squares(rows: Rows, beta: Floats, in_time: bool) -> float:
    """Return the residuals' sum of squares within subjects: about their means, or `in_time` from row to row."""
    residuals = rows.y - rows.X @ beta
    if in_time:
        changes = np.diff(residuals)
        changes[pairs_across_subjects(rows)] = 0
        return float(changes @ changes) / 2
    means = np.add.reduceat(residuals, rows.starts[:-1]) / rows.counts
    residuals -= np.repeat(means, rows.counts)
    return float(residuals @ residuals)


def pairs_across_subjects(rows: Rows) -> np.ndarray:
    """Return the places in a `np.diff` over the rows at which one subject ends and the next begins."""
    return rows.starts[1:-1] - 1


def changes_within_subjects(rows: Rows, values: Floats, is_used: np.ndarray) -> Floats:
    """Return the absolute changes of `values` from each row to its subject's next, where both are used."""
    changes = np.delete(np.diff(np.where(is_used, values, np.nan)), pairs_across_subjects(rows))
    return np.abs(changes[~np.isnan(changes)])


def _median_or_zero(values: Floats) -> float:
    return float(np.median(values)) if len(values) else 0.0


def _robust_sds(rows: Rows, beta: Floats) -> tuple[float, float]:
    """Return robust standard deviations of the residuals, overall and within subjects.

    Rows with one end are left out, as their limits are tied, which would pass for precision.
    """
    if not len(rows.y):  # a shard may have none of this outcome
        return np.nan, np.nan
    residuals = rows.y - rows.X @ beta
    is_used = np.abs(rows.side) != 1
    median = _median_or_zero(np.abs(residuals[is_used]))
    if median <= _ROUNDING * np.median(np.abs(rows.y)):
        median = 0.0
    median_change = _median_or_zero(changes_within_subjects(rows, residuals, is_used))
    return _SD_PER_MEDIAN * median, _SD_PER_MEDIAN_CHANGE * median_change


def _weighted_triangle(rows: Rows, beta: Floats, basis: Floats, sd: float) -> Floats:
    """Return the triangle of X basis beside the residuals r, with Cauchy's weights 1 / (1 + (r / sd)²)."""
    residuals = rows.y - rows.X @ beta
    root_weights = 1 / np.hypot(1, residuals / sd)[:, None]
    return triangle(root_weights * (rows.X @ basis), root_weights * residuals[:, None])


def robust_regression(pool: Pool[Rows], plain: Regression, basis: Floats) -> Regression | None:
    """Return iteratively reweighted least squares, if a few huge values have swamped the plain regression.

    beta moves only within the columns of `basis`, for which X basis is orthonormal.
    """
    beta = plain.beta
    for iteration in range(_MOST_ITERATIONS):
        sd, within_sd = np.nanmedian(pool.map(_robust_sds, beta), axis=0)
        if not sd > 0:
            return None
        if iteration == 0 and plain.sd < _SWAMPED * sd:
            return None
        R = merged_triangle(pool.map(_weighted_triangle, beta, basis, sd))
        change = np.linalg.lstsq(R[:-1, :-1], R[:-1, -1])[0]
        beta = beta + basis @ change
        if np.linalg.norm(change) < _CONVERGED * sd:
            break
    return Regression(beta, sd, within=float(np.clip(within_sd / sd, _LEAST_WITHIN, 1)))
