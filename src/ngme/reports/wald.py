"""Wald tests, from estimates and their covariance."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ngme.errors import ModelError
from ngme.inference.leverage import SmallSample
from ngme.model.parameters import Role
from ngme.reports.covariance import (
    KENWARD_ROGER,
    SANDWICHES,
    Errors,
    correlation_of,
    have_role,
    standard_errors,
    variances_of,
)
from ngme.reports.hypotheses import Hypotheses
from ngme_core.codes import Floats

RANK_TOLERANCE = 1e-10  # below which an eigenvalue of a correlation matrix counts as zero
_MOST_SE_NOISE = 10  # A standard error with more relative Monte Carlo error says nothing, and exp must not overflow.


class _Test(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    contrasts: pd.DataFrame


class WaldTest(_Test):
    """The test that all contrasts hold. `contrasts` has each one's estimate, se and p-value.

    `statistic` is an F on `df` and `df_denom` degrees of freedom for a REML fit, further grouping factors or
    small-sample errors, and otherwise a chi-square.
    """

    df_denom: float = np.inf  # It is not one of the tuple's four entries, which programs unpack.

    def __repr__(self) -> str:
        unclosed = super().__repr__().removesuffix(")")
        return f"{unclosed}, df_denom={self.df_denom})"


def two_sided_p(t: Any, df: Any) -> Floats:
    """Return the p-value of a t, which is Normal where `df` is infinite."""
    lower = -np.abs(t)
    return 2 * np.where(np.isinf(df), special.ndtr(lower), special.stdtr(df, lower))


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}")


def critical_value(alpha: float, df: Any) -> Floats:
    """Return the half width of an interval, in standard errors."""
    check_alpha(alpha)
    level = 1 - alpha / 2
    return np.where(np.isinf(df), special.ndtri(level), special.stdtrit(df, level))


def f_tail(statistic: Any, df: int, df_denom: float) -> Floats:
    """Return the probability that an F exceeds `statistic`."""
    if np.isinf(df_denom):
        return special.chdtrc(df, df * statistic)
    return special.fdtrc(df, df_denom, statistic)


def p_values(errors: Errors, shift: float = 0.0) -> Floats:
    """Return each parameter's two-sided p-value against zero, or NaN if it is held or zero is not inside its range.

    `shift` moves the estimate away from zero, and its standard error down, by that many Monte Carlo errors.
    """
    estimate = errors.estimate
    se = errors.se
    on_boundary = np.isin(estimate.model.names, estimate.boundary)
    may_be_zero = have_role(estimate, Role.COEFFICIENT, Role.MU, Role.CORR)
    testable = may_be_zero & (se > 0) & ~on_boundary

    distance = np.maximum(np.abs(estimate.params) + shift * estimate.mcse, 0)
    se_shrinkage = np.exp(shift * np.minimum(estimate.se_noise, _MOST_SE_NOISE))
    t = distance / np.where(testable, se, 1) * se_shrinkage
    return np.where(testable, two_sided_p(t, errors.df()), np.nan)


def wald_test(errors: Errors, hypotheses: Hypotheses, title: str | None = None) -> WaldTest:
    """Test that all the hypotheses hold. `title` names the test in a warning."""
    R, values, labels = hypotheses
    effects = R @ errors.estimate.params - values
    covariance = R @ errors.covariance @ R.T
    se = standard_errors(covariance)
    if not len(se) or not (se > 0).all():
        raise ModelError("a contrast must involve a parameter that was estimated")
    if errors.kind in SANDWICHES:
        _check_sandwich(errors, R, title or ", ".join(labels or ["the contrast"]))

    t = effects / se
    precision = np.linalg.pinv(correlation_of(covariance), RANK_TOLERANCE, hermitian=True)
    chi_square = float(t @ precision @ t)
    rank = _rank(covariance)
    contrast_df = errors.df(R)
    table = pd.DataFrame({"estimate": effects, "se": se, "pvalue": two_sided_p(t, contrast_df)}, index=labels)
    if not errors.has_df:
        pvalue = float(special.chdtrc(rank, chi_square))
        return WaldTest(statistic=chi_square, df=rank, pvalue=pvalue, contrasts=table)

    if errors.correction:
        statistic, df, df_denom = _hotelling_f(errors, errors.correction, R, chi_square)
    elif errors.kind == KENWARD_ROGER and rank > 1:
        statistic, df, df_denom = _kenward_roger_f(errors, R, chi_square, rank)
    else:
        statistic, df, df_denom = _satterthwaite_f(errors, R, chi_square, rank)
    pvalue = float(f_tail(statistic, df, df_denom))
    test = WaldTest(statistic=statistic, df=df, pvalue=pvalue, contrasts=table.assign(df=contrast_df))
    test.df_denom = df_denom
    return test


def _rank(covariance: Floats) -> int:
    return int(np.linalg.matrix_rank(correlation_of(covariance), tol=RANK_TOLERANCE, hermitian=True))


def _hypothesis_rank(errors: Errors, R: Floats) -> int:
    """Count the independent contrasts by the model's covariance. A sandwich of few clusters may have a lower rank."""
    return _rank(R @ errors.estimate.covariance @ R.T)


def _check_sandwich(errors: Errors, R: Floats, title: str) -> None:
    """Refuse more contrasts than the clusters can test, and warn if the sandwich has collapsed along any of them."""
    estimate = errors.estimate
    clusters = estimate.counts.clusters
    rank = _hypothesis_rank(errors, R)
    if errors.kind == "robust" and 0 < clusters <= rank:
        raise ModelError(f"{clusters} clusters are too few for a robust test of {rank} contrasts at once")
    if estimate.small_sample:
        R = estimate.small_sample.independent(R, rank)
    errors.warn_of_collapse(R, [title] * len(R))


def _hotelling_f(errors: Errors, correction: SmallSample, R: Floats, chi_square: float) -> tuple[float, int, float]:
    """Take the statistic as Hotelling's T², and return it as an F with its two degrees of freedom."""
    rank = _hypothesis_rank(errors, R)
    axes = correction.independent(R, rank)
    if errors.has_collapsed(axes).any():
        return np.nan, rank, np.nan
    wishart_df = correction.df(axes)
    if not wishart_df > rank - 1:
        return np.nan, rank, np.nan
    df_denom = wishart_df - rank + 1
    scaled = chi_square * (df_denom / wishart_df)
    return scaled / rank, rank, df_denom


def _satterthwaite_f(errors: Errors, R: Floats, chi_square: float, rank: int) -> tuple[float, int, float]:
    """Return the statistic of a REML fit as an F, with its two degrees of freedom.

    The statistic is a sum of independent t², and the F is the one with the same mean (Fai and Cornelius 1996). The t
    are taken along the axes of the covariance's uncertainty, which no coding of the hypothesis changes.
    """
    estimate = errors.estimate
    assert estimate.fixed_slopes is not None
    R = _whitened(R, estimate.covariance, rank)
    L = R[:, : len(estimate.beta)]
    slopes = L @ estimate.fixed_slopes @ L.T
    uncertainty = (slopes @ slopes).sum(axis=0)
    _, axes = np.linalg.eigh(uncertainty)
    t_df = errors.df(axes.T @ R)

    least = t_df.min()
    has_no_mean = least <= 2
    if rank == 1 or has_no_mean or np.isinf(least):
        df_denom = least
    else:
        df_denom = 2 + 1 / np.mean(1 / (t_df - 2))
    return chi_square / rank, rank, float(df_denom)


def _kenward_roger_f(errors: Errors, R: Floats, chi_square: float, rank: int) -> tuple[float, int, float]:
    """Return the scaled F whose mean and variance match the statistic's. The letters are Kenward and Roger's (1997).

    For one contrast it is Satterthwaite's. So it is where there are too few subjects for those moments to exist.
    """
    estimate = errors.estimate
    assert estimate.fixed_slopes is not None
    L = _whitened(R, estimate.covariance, rank)[:, : len(estimate.beta)]
    slopes = L @ estimate.fixed_slopes @ L.T
    A1 = (np.trace(slopes, axis1=1, axis2=2) ** 2).sum()
    A2 = (slopes**2).sum()
    with np.errstate(all="ignore"):
        B = (A1 + 6 * A2) / (2 * rank)
        g = ((rank + 1) * A1 - (rank + 4) * A2) / ((rank + 2) * A2)
        c1, c2, c3 = np.array([g, rank - g, rank + 2 - g]) / (3 * rank + 2 * (1 - g))
        mean = 1 / (1 - A2 / rank)
        variance = 2 / rank * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
        rho = variance / (2 * mean**2)
        df_denom = 4 + (rank + 2) / (rank * rho - 1)
        scale = df_denom / (mean * (df_denom - 2))
    if not (0 < df_denom < np.inf and 0 < scale < np.inf):
        return _satterthwaite_f(errors, R, chi_square, rank)
    return float(scale * chi_square / rank), rank, float(df_denom)


def _whitened(R: Floats, covariance: Floats, rank: int) -> Floats:
    """Return `rank` combinations of R's rows that have the identity for their covariance."""
    se = np.sqrt(variances_of(R, covariance))
    R = R / se[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(R @ covariance @ R.T)
    whitener = eigenvectors[:, -rank:] / np.sqrt(eigenvalues[-rank:])
    return whitener.T @ R
