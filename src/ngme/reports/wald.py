"""Tests from estimates and their covariance."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ngme.errors import ModelError, NgmeWarning, listed
from ngme.inference.estimate import Estimate
from ngme.model.model import Role
from ngme.reports.hypotheses import Hypotheses
from ngme_core.codes import Floats

_RANK = 1e-10  # of the largest eigenvalue of a correlation matrix, below which one counts as zero
SMALL_SAMPLE = "small-sample"
SANDWICHES = ("robust", SMALL_SAMPLE)
_LEAST_SHARE = 0.7  # of the variance that a sandwich must show on average. With less, 95% intervals cover under 90%.
_FAR_BELOW = 0.25  # of the model's variance, which is half of its standard error


class _Test(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    contrasts: pd.DataFrame


class WaldTest(_Test):
    """The test that all contrasts hold. `contrasts` has each one's estimate, se and p-value.

    `statistic` is an F on `df` and `df_denom` degrees of freedom for a REML fit or small-sample errors, and
    otherwise a chi-square.
    """

    df_denom: float = np.inf  # not one of the tuple's four entries, which programs unpack

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, df_denom={self.df_denom})"


class Errors(NamedTuple):
    """An estimate with one kind of covariance."""

    estimate: Estimate
    covariance: Floats
    kind: str

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.covariance).clip(0))

    @property
    def has_df(self) -> bool:
        return self.estimate.model.reml or self.kind == SMALL_SAMPLE

    def df(self, R: Floats | None = None) -> Floats:
        """Of each combination R params, by default each parameter. They are infinite unless `has_df`.

        Satterthwaite's are 2 v² / Var(v), for the combination's variance v. The plain sandwich has at most one less
        than its clusters, and the small-sample one has NaN where it has collapsed.
        """
        estimate, R = self.estimate, np.eye(len(self.covariance)) if R is None else R
        if self.kind == SMALL_SAMPLE and estimate.small_sample:
            df = np.where(self.collapsed(R), np.nan, np.inf)
            for i in np.flatnonzero((R @ estimate.small_sample.loading).any(axis=1) & ~np.isnan(df)):
                df[i] = estimate.small_sample.df(R[[i]])
            return df
        if estimate.fixed_slopes is None:
            return np.full(len(R), np.inf)
        L = R[:, : len(estimate.beta)]
        variance = ((R @ estimate.covariance) * R).sum(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            shares = ((L @ estimate.fixed_slopes) * L).sum(axis=2).T / np.where(variance > 0, variance, 1)
            df = 2 / (shares**2).sum(axis=1)
        return np.minimum(df, estimate.counts.independent - 1) if self.kind == "robust" else df

    def collapsed(self, R: Floats) -> np.ndarray:
        """Whether each combination rests on so few clusters that the sandwich misses much of its variance.

        Their leverages tell. Without those, a coefficient's sandwich that is far below the model's variance does.
        """
        estimate = self.estimate
        if self.kind not in SANDWICHES:
            return np.zeros(len(R), bool)
        if estimate.small_sample:
            return estimate.small_sample.shares(R, self.kind == SMALL_SAMPLE) < _LEAST_SHARE
        sandwich, model = (((R @ own) * R).sum(axis=1) for own in (self.covariance, estimate.covariance))
        of_coefficients = ~R[:, ~have_role(estimate, Role.COEFFICIENT)].any(axis=1)
        return of_coefficients & (sandwich < _FAR_BELOW * model)

    def collapse_note(self, R: Floats | None = None, labels: Sequence[Any] = ()) -> str | None:
        """Of these combinations, or by default of the parameters."""
        if R is None:
            R, labels = np.eye(len(self.covariance)), self.estimate.model.names
        names = list(dict.fromkeys(label for label, is_so in zip(labels, self.collapsed(R), strict=True) if is_so))
        if not names:
            return None
        unit = "clusters" if self.estimate.counts.clusters else "subjects"
        problem = (
            f"The robust error of {listed(names)} is far too small where, as here, an effect rests on very few {unit}"
        )
        if self.kind == SMALL_SAMPLE:
            return f"{problem}. With a single one no correction helps, so there is no test or interval."
        if not self.estimate.small_sample:
            problem = (
                f"The robust error of {listed(names)} is under half the model's own, so it may rest on very few {unit}"
            )
        return f"{problem}. kind='small-sample' corrects that, or shows that it cannot be done."

    def warn_of_collapse(self, R: Floats | None = None, labels: Sequence[Any] = ()) -> None:
        if note := self.collapse_note(R, labels):
            warnings.warn(note, NgmeWarning, stacklevel=3)


def two_sided(t: Any, df: Any) -> Floats:
    """The p-value."""
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(t)), special.stdtr(df, -np.abs(t)))


def critical(alpha: float, df: Any) -> Floats:
    """The half width of an interval, in standard errors."""
    if not 0 < alpha < 1:
        raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}")
    return np.where(np.isinf(df), special.ndtri(1 - alpha / 2), special.stdtrit(df, 1 - alpha / 2))


def f_tail(statistic: Any, df: int, df_denom: float) -> Floats:
    return special.chdtrc(df, df * statistic) if np.isinf(df_denom) else special.fdtrc(df, df_denom, statistic)


def have_role(estimate: Estimate, *roles: Role) -> np.ndarray:
    return np.array([parameter.role in roles for parameter in estimate.model.parameters], dtype=bool)


def p_values(errors: Errors, shift: float = 0.0) -> Floats:
    """Two-sided, against zero; NaN where zero is not inside the range, or the parameter is held.

    `shift` moves the estimate away from zero, and its standard error down, by that many Monte Carlo errors.
    """
    estimate, se = errors.estimate, errors.se
    testable = have_role(estimate, Role.COEFFICIENT, Role.MU, Role.CORR) & (se > 0)
    testable &= ~np.isin(estimate.model.names, estimate.boundary)
    size = np.maximum(np.abs(estimate.params) + shift * estimate.mcse, 0)
    z = size / np.where(testable, se, 1) * np.exp(shift * np.minimum(estimate.se_noise, 10))
    return np.where(testable, two_sided(z, errors.df()), np.nan)


def _independent(R: Floats, covariance: Floats, rank: int) -> Floats:
    """So many combinations of R's rows, with the identity for their covariance."""
    R = R / np.sqrt(((R @ covariance) * R).sum(axis=1, keepdims=True))
    values, vectors = np.linalg.eigh(R @ covariance @ R.T)
    return (vectors[:, -rank:] / np.sqrt(values[-rank:])).T @ R


def _joint_df(errors: Errors, R: Floats, rank: int) -> float:
    """Those of the F whose mean is that of the statistic, a sum of independent t² (Fai and Cornelius 1996).

    The t are taken along the axes of the covariance's own uncertainty, which no coding of the hypothesis changes.
    """
    estimate = errors.estimate
    assert estimate.fixed_slopes is not None
    R = _independent(R, estimate.covariance, rank)
    L = R[:, : len(estimate.beta)]
    slopes = L @ estimate.fixed_slopes @ L.T
    df = errors.df(np.linalg.eigh((slopes @ slopes).sum(axis=0))[1].T @ R)
    if rank == 1 or df.min() <= 2 or np.isinf(df.min()):
        return float(df.min())
    return float(2 + 1 / np.mean(1 / (df - 2)))


def _rank(variance: Floats) -> int:
    se = np.sqrt(np.diag(variance))
    return int(np.linalg.matrix_rank(variance / np.outer(se, se), tol=_RANK, hermitian=True))


def wald_test(errors: Errors, hypotheses: Hypotheses, title: str | None = None) -> WaldTest:
    """`title` names the test in a warning."""
    estimate, (R, values, labels) = errors.estimate, hypotheses
    effect, variance = R @ estimate.params - values, R @ errors.covariance @ R.T
    se = np.sqrt(np.diag(variance).clip(0))
    if not len(se) or not (se > 0).all():
        raise ModelError("a contrast must involve a parameter that was estimated")
    df, z, clusters = _rank(variance), effect / se, estimate.counts.clusters
    if errors.kind in SANDWICHES:
        wanted = _rank(R @ estimate.covariance @ R.T)
        if errors.kind == "robust" and 0 < clusters <= wanted:
            raise ModelError(f"{clusters} clusters are too few for a robust test of {wanted} contrasts at once")
        axes = estimate.small_sample.independent(R, wanted) if estimate.small_sample else R
        errors.warn_of_collapse(axes, [title or ", ".join(labels or ["the contrast"])] * len(axes))
    statistic = float(z @ np.linalg.pinv(variance / np.outer(se, se), _RANK, hermitian=True) @ z)
    table = pd.DataFrame({"estimate": effect, "se": se, "pvalue": two_sided(z, errors.df(R))}, labels)
    if not errors.has_df:
        return WaldTest(statistic, df, float(special.chdtrc(df, statistic)), table)
    if errors.kind == SMALL_SAMPLE and estimate.small_sample:  # Hotelling's T², as an F
        df = wanted
        wishart = np.nan if errors.collapsed(axes).any() else estimate.small_sample.df(axes)
        df_denom = wishart - df + 1 if wishart > df - 1 else np.nan
        statistic *= df_denom / wishart
    else:
        df_denom = _joint_df(errors, R, df)
    test = WaldTest(statistic / df, df, float(f_tail(statistic / df, df, df_denom)), table.assign(df=errors.df(R)))
    test.df_denom = df_denom
    return test
