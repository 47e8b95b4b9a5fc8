"""Comparing fits of the same rows."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from ngme.comparison import nesting
from ngme.comparison.embedding import embedded
from ngme.comparison.sketch import sketches_of
from ngme.errors import ModelError, NgmeWarning
from ngme.inference.difference import GOAL, gain_over
from ngme.inference.estimate import Estimate
from ngme.state import FitState

_SWEEP_SHARE = 0.5  # of the two fits' sweeps, so that with its burn-in a path takes less time than they did


def _nested(one: FitState, other: FitState) -> tuple[FitState, FitState, int | None]:
    """The smaller and the larger, and `nesting.edges`."""
    small, large = sorted((one, other), key=lambda fit: fit.estimate.df)
    sketches = nesting.common_sketches(sketches_of(small), sketches_of(large))
    edges = nesting.edges(small.estimate, large.estimate, sketches)
    if edges is not None and sketches is None:
        message = "a fit holds too little of its design, so compare takes columns with one name for the same"
        warnings.warn(message, NgmeWarning, stacklevel=3)
    return small, large, edges


def _check_restricted(one: FitState, other: FitState, number: int) -> None:
    """A restricted likelihood is that of what the fixed effects leave, so it changes with them and their units."""
    reml = [fit.estimate.model.reml for fit in (one, other)]
    if any(reml) and not all(reml):
        raise ModelError(f"of fits 1 and {number} only one is by REML, so their likelihoods cannot be compared")
    if all(reml):
        sketches = nesting.common_sketches(sketches_of(one), sketches_of(other))
        if not nesting.same_fixed_effects(one.estimate, other.estimate, sketches):
            raise ModelError(
                f"fits 1 and {number} have different fixed effects, so their REML likelihoods cannot be compared. "
                "Fit both with reml=False, or use anova() or wald_test() on the larger"
            )


def _along_a_path(small: FitState, large: FitState) -> tuple[float, float] | None:
    """The larger's gain in log-likelihood, and its error. None if there are no rows, or no short path."""
    sketches = nesting.common_sketches(sketches_of(small), sketches_of(large))
    if large.source is None or sketches is None or large.estimate.loglik is not None:
        return None
    values = embedded(small.estimate, large.estimate, *sketches)
    if values is None:
        return None
    sweeps = _SWEEP_SHARE * (small.estimate.sweeps + large.estimate.sweeps)
    return gain_over(large.rows(), large.estimate, values, large.recipe.engine, sweeps)


def _by_each_llf(small: FitState, large: FitState) -> tuple[float, float]:
    large_llf, large_error = large.likelihood()
    small_llf, small_error = small.likelihood()
    return large_llf - small_llf, float(np.hypot(large_error, small_error))


def _gain(small: FitState, large: FitState) -> tuple[float, float]:
    """Of the larger of two nested fits, and its error, by the more precise of the ways at hand."""
    known = _by_each_llf(small, large) if all("likelihood" in fit.known for fit in (small, large)) else None
    if known and known[1] <= 2 * GOAL:
        return known
    found = [way for way in (known, _along_a_path(small, large)) if way]
    return min(found, key=lambda way: way[1]) if found else _by_each_llf(small, large)


def _against(before: FitState, fit: FitState, likelihoods: bool) -> dict[str, object]:
    """The columns that set a fit beside the one before it."""
    small, large, edges = _nested(before, fit)
    df = large.estimate.df - small.estimate.df
    if edges is None or not df:
        gain, error = _by_each_llf(small, large) if likelihoods else (np.nan, np.nan)
        test: dict[str, object] = {"test": "not nested" if edges is None else "same model"}
    else:
        gain, error = _gain(small, large)
        statistic, edges = max(2 * gain, 0.0), min(edges, df)
        name = f"chi2({df - edges} to {df}) mixture, on the boundary" if edges else f"chi2({df})"
        test = {"statistic": statistic, "pvalue": _tail(statistic, df, edges), "test": name}
    return test | {"difference": gain if small is before else -gain, "difference_se": error}


def _tail(statistic: float, df: int, edges: int) -> float:
    """Each parameter on an edge adds its degree of freedom only half of the time (Self and Liang 1987)."""
    if statistic <= 0:
        return 1.0
    free = np.arange(edges + 1)
    tails = np.where(df - edges + free > 0, special.chdtrc(np.maximum(df - edges + free, 1), statistic), 0)
    return float(special.comb(edges, free) @ tails / 2**edges)


def comparison(fits: list[FitState], names: list[str] | None, likelihoods: bool) -> pd.DataFrame:
    """See `ngme.compare`."""
    first, table = fits[0].estimate.counts, []
    for number, fit in enumerate(fits, 1):
        counts = fit.estimate.counts
        events = [bool(own.estimate.model.event) for own in (fits[0], fit)]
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
        row: dict[str, object] = {"df": fit.estimate.df}
        if likelihoods:
            row["llf"], row["llf_se"] = fit.likelihood()
            row["aic"], row["bic"] = fit.criteria()
        row |= {"converged": fit.estimate.failure is None, "statistic": np.nan, "pvalue": np.nan, "test": ""}
        row |= {"difference": np.nan, "difference_se": np.nan}
        if before is not None:
            row |= _against(before, fit, likelihoods)
        table.append(row)
    return pd.DataFrame(table, names or [_label(fit.estimate) for fit in fits])


def _label(estimate: Estimate) -> str:
    model = estimate.model
    return ", ".join(
        f"{family.title} {model.process_parts[part].name if part in model.process_parts else part}"
        for part, family in model.parts.items()
    )
