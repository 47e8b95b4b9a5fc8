"""Comparing fits of the same rows."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ngme.errors import ModelError, NgmeWarning
from ngme.inference.estimate import Estimate
from ngme.results import nesting

if TYPE_CHECKING:
    from ngme.results.fit import Fit


def _nested(one: "Fit", other: "Fit") -> tuple["Fit", "Fit", int | None]:
    """The smaller and the larger, and `nesting.edges`."""
    small, large = sorted((one, other), key=lambda fit: fit.df)
    sketches = nesting.common_sketches(small._sketches(), large._sketches())
    edges = nesting.edges(small._estimate, large._estimate, sketches)
    if edges is not None and sketches is None:
        message = "a fit holds too little of its design, so compare takes columns with one name for the same"
        warnings.warn(message, NgmeWarning, stacklevel=3)
    return small, large, edges


def _check_restricted(one: "Fit", other: "Fit", number: int) -> None:
    """A restricted likelihood is that of what the fixed effects leave, so it changes with them and their units."""
    reml = [fit._estimate.model.reml for fit in (one, other)]
    if any(reml) and not all(reml):
        raise ModelError(f"of fits 1 and {number} only one is by REML, so their likelihoods cannot be compared")
    if all(reml):
        sketches = nesting.common_sketches(one._sketches(), other._sketches())
        if not nesting.same_fixed_effects(one._estimate, other._estimate, sketches):
            raise ModelError(
                f"fits 1 and {number} have different fixed effects, so their REML likelihoods cannot be compared. "
                "Fit both with reml=False, or use anova() or wald_test() on the larger"
            )


def _tail(statistic: float, df: int, edges: int) -> float:
    """Each parameter on an edge adds its degree of freedom only half of the time (Self and Liang 1987)."""
    if statistic <= 0:
        return 1.0
    free = np.arange(edges + 1)
    tails = np.where(df - edges + free > 0, special.chdtrc(np.maximum(df - edges + free, 1), statistic), 0)
    return float(special.comb(edges, free) @ tails / 2**edges)


def compare(*fits: "Fit", names: list[str] | None = None) -> pd.DataFrame:
    """A row for each fit, with its log-likelihood, AIC and BIC.

    Where a fit and the one before it are nested, either way round, the row also has their likelihood-ratio test. That
    is told from their groups and the spans of their columns, whatever those are called.
    A variance of zero, or a Normal or Cauchy limit, is on the boundary, and gets a mixture of chi-squares.

    Args:
        *fits: Two or more, of the same rows.
        names: A label for each. By default their families.
    """
    if len(fits) < 2 or not all(hasattr(fit, "_estimate") for fit in fits) or len(names or fits) != len(fits):
        raise ModelError("compare takes two or more fits, and as many names if any")
    first, table = fits[0]._estimate.counts, []
    for number, fit in enumerate(fits, 1):
        counts = fit._estimate.counts
        events = [bool(own._estimate.model.event) for own in (fits[0], fit)]
        if any(events) and counts.rows == first.rows and counts.fingerprint != first.fingerprint:
            raise ModelError(
                f"fits 1 and {number} are not of the same responses and events, so their likelihoods cannot be "
                "compared. To test the association, compare with a joint fit that has fixed={'event.value': 0}"
            )
        if (counts.rows, counts.fingerprint) != (first.rows, first.fingerprint):
            raise ModelError(
                f"fits 1 and {number} are of different rows or responses ({first.rows:,} and {counts.rows:,} rows), so "
                "their likelihoods cannot be compared. Drop the rows with missing values first, and use one response"
            )
        _check_restricted(fits[0], fit, number)
    for before, fit in zip([None, *fits], fits, strict=False):
        row: dict[str, object] = {"df": fit.df, "llf": fit.llf, "llf_se": fit.llf_se, "aic": fit.aic, "bic": fit.bic}
        row |= {"converged": fit.converged, "statistic": np.nan, "pvalue": np.nan, "test": ""}
        if before is not None:
            small, large, edges = _nested(before, fit)
            df = large.df - small.df
            if edges is None or not df:
                row["test"] = "not nested" if edges is None else "same model"
            else:
                statistic, edges = max(2 * (large.llf - small.llf), 0.0), min(edges, df)
                test = f"chi2({df - edges} to {df}) mixture, on the boundary" if edges else f"chi2({df})"
                row |= {"statistic": statistic, "pvalue": _tail(statistic, df, edges), "test": test}
        table.append(row)
    return pd.DataFrame(table, names or [_label(fit._estimate) for fit in fits])


def _label(estimate: Estimate) -> str:
    model = estimate.model
    return ", ".join(
        f"{family.title} {model.process_parts[part].name if part in model.process_parts else part}"
        for part, family in model.parts.items()
    )
