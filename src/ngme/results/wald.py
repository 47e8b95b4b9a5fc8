"""Tests from estimates and their covariance."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ngme.errors import ModelError
from ngme.inference.estimate import Estimate
from ngme.model.model import Role
from ngme.results.hypotheses import Hypotheses
from ngme_core.codes import Floats

_RANK = 1e-10  # of the largest eigenvalue of a correlation matrix, below which one counts as zero


class _Test(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    contrasts: pd.DataFrame


class WaldTest(_Test):
    """The test that all contrasts hold. `contrasts` has each one's estimate, se and p-value.

    `statistic` is an F on `df` and `df_denom` degrees of freedom for a REML fit, and otherwise a chi-square.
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

    def df(self, R: Floats | None = None) -> Floats:
        """Of each combination R params, by default each parameter. They are infinite but for REML.

        Satterthwaite's are 2 v² / Var(v), for the combination's variance v. The sandwich has at most one less than
        its clusters.
        """
        estimate, R = self.estimate, np.eye(len(self.covariance)) if R is None else R
        if estimate.fixed_slopes is None:
            return np.full(len(R), np.inf)
        L = R[:, : len(estimate.beta)]
        variance = ((R @ estimate.covariance) * R).sum(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            shares = ((L @ estimate.fixed_slopes) * L).sum(axis=2).T / np.where(variance > 0, variance, 1)
            df = 2 / (shares**2).sum(axis=1)
        return np.minimum(df, estimate.counts.independent - 1) if self.kind == "robust" else df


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


def _joint_df(errors: Errors, R: Floats, rank: int) -> float:
    """Those of the F whose mean is that of the statistic, a sum of independent t² (Fai and Cornelius 1996)."""
    axes = np.linalg.eigh(R @ errors.estimate.covariance @ R.T)[1][:, -rank:]
    df = errors.df(axes.T @ R)
    if rank == 1 or df.min() <= 2 or np.isinf(df.min()):
        return float(df.min())
    return float(2 + 1 / np.mean(1 / (df - 2)))


def _rank(variance: Floats) -> int:
    se = np.sqrt(np.diag(variance))
    return int(np.linalg.matrix_rank(variance / np.outer(se, se), tol=_RANK, hermitian=True))


def wald_test(errors: Errors, hypotheses: Hypotheses) -> WaldTest:
    estimate, (R, values, labels) = errors.estimate, hypotheses
    effect, variance = R @ estimate.params - values, R @ errors.covariance @ R.T
    se = np.sqrt(np.diag(variance).clip(0))
    if not len(se) or not (se > 0).all():
        raise ModelError("a contrast must involve a parameter that was estimated")
    df, z, clusters = _rank(variance), effect / se, estimate.counts.clusters
    if errors.kind == "robust" and 0 < clusters <= (wanted := _rank(R @ estimate.covariance @ R.T)):
        raise ModelError(f"{clusters} clusters are too few for a robust test of {wanted} contrasts at once")
    statistic = float(z @ np.linalg.pinv(variance / np.outer(se, se), _RANK, hermitian=True) @ z)
    table = pd.DataFrame({"estimate": effect, "se": se, "pvalue": two_sided(z, errors.df(R))}, labels)
    if not estimate.model.reml:
        return WaldTest(statistic, df, float(special.chdtrc(df, statistic)), table)
    df_denom = _joint_df(errors, R, df)
    test = WaldTest(statistic / df, df, float(f_tail(statistic / df, df, df_denom)), table.assign(df=errors.df(R)))
    test.df_denom = df_denom
    return test
