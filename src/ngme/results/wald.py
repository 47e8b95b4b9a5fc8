"""Intervals and tests from estimates and their covariance."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from ngme.errors import ModelError, listed
from ngme.inference.estimate import Estimate
from ngme.model.model import Role
from ngme_core.codes import Floats


class WaldTest(NamedTuple):
    """The chi-square test that all contrasts hold. `contrasts` has each one's estimate, se and p-value."""

    statistic: float
    df: int
    pvalue: float
    contrasts: pd.DataFrame


def _have_role(estimate: Estimate, *roles: Role) -> np.ndarray:
    return np.array([parameter.role in roles for parameter in estimate.model.parameters], dtype=bool)


def intervals(estimate: Estimate, se: Floats, alpha: float) -> pd.DataFrame:
    """Symmetric on the log scale for a positive parameter, and on Fisher's z for a correlation.

    A scale within one standard error of zero, where the log scale breaks down, gets an interval from zero.
    """
    if not 0 < alpha < 1:
        raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}")
    value = estimate.params[:, None]
    scale, positive, corr = (
        _have_role(estimate, *own)[:, None] for own in ([Role.SD], [Role.NU, Role.RATE], [Role.CORR])
    )
    reach = special.ndtri(1 - alpha / 2) * se[:, None] * [-1, 1]
    with np.errstate(all="ignore"):
        logged = value * np.exp(np.clip(reach / value, -50, 50))
        fisher = np.tanh(np.arctanh(value) + reach / (1 - value**2))
    plain = value + reach
    bounds = np.select(
        [
            scale & (value <= se[:, None]),
            scale | positive,
            corr & (np.abs(value) < 1 - 1e-9),
            corr,
        ],
        [plain * [0, 1] + 0.0, logged, fisher, np.clip(plain, -1, 1)],
        plain,
    )
    return pd.DataFrame(np.where(se[:, None] > 0, bounds, value), estimate.model.names, ["lower", "upper"])


def p_values(estimate: Estimate, se: Floats, shift: float = 0.0) -> Floats:
    """Two-sided, against zero; NaN where zero is not inside the range, or the parameter is held.

    `shift` moves the estimate away from zero, and its standard error down, by that many Monte Carlo errors.
    """
    testable = _have_role(estimate, Role.COEFFICIENT, Role.MU, Role.CORR) & (se > 0)
    testable &= ~np.isin(estimate.model.names, estimate.boundary)
    size = np.maximum(np.abs(estimate.params) + shift * estimate.mcse, 0)
    z = size / np.where(testable, se, 1) * np.exp(shift * np.minimum(estimate.se_noise, 10))
    return np.where(testable, 2 * special.ndtr(-z), np.nan)


def wald_test(estimate: Estimate, covariance: Floats, contrasts: Any) -> WaldTest:
    names = estimate.model.names
    aliases = {name: f"p{i}_" for i, name in enumerate(names)}
    labels = None
    if isinstance(contrasts, str) or (isinstance(contrasts, list) and all(isinstance(c, str) for c in contrasts)):
        known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        text = contrasts if isinstance(contrasts, str) else ",".join(contrasts)
        contrasts = re.sub(rf"`?(?<![\w.])({known})(?![\w\[.])`?", lambda match: aliases[match[1]], text)
        labels = [re.sub(r"\bp(\d+)_", lambda m: names[int(m[1])], piece).strip() for piece in contrasts.split(",")]
        contrasts = re.sub(r"=\s*-", "= 0 - ", contrasts)  # formulaic would read one operator
    elif not isinstance(contrasts, tuple):
        contrasts = np.atleast_2d(np.asarray(contrasts, dtype=float))
        if contrasts.shape[1] == len(estimate.beta):
            contrasts = np.pad(contrasts, ((0, 0), (0, len(names) - len(estimate.beta))))
    try:
        parsed = LinearConstraints.from_spec(contrasts, list(aliases.values()))
    except (FormulaicError, ValueError, KeyError, RuntimeError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise ModelError(f"cannot read the contrasts ({reason}); the parameters are {listed(names, 30)}") from None
    R = np.asarray(parsed.constraint_matrix, dtype=float)
    effect, variance = R @ estimate.params - np.ravel(parsed.constraint_values), R @ covariance @ R.T
    se = np.sqrt(np.diag(variance).clip(0))
    if not len(se) or not (se > 0).all():
        raise ModelError("a contrast must involve a parameter that was estimated")
    correlation, z = variance / np.outer(se, se), effect / se
    df = int(np.linalg.matrix_rank(correlation, tol=1e-10, hermitian=True))
    statistic = float(z @ np.linalg.pinv(correlation, 1e-10, hermitian=True) @ z)
    table = pd.DataFrame({"estimate": effect, "se": se, "pvalue": 2 * special.ndtr(-np.abs(z))}, labels)
    return WaldTest(statistic, df, float(special.chdtrc(df, statistic)), table)
