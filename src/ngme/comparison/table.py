"""Comparing fits of the same rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ngme.comparison import nesting
from ngme.comparison.embedding import embedded
from ngme.comparison.sketch import comparable_sketches
from ngme.errors import ModelError, listed, warn
from ngme.inference.difference import TARGET_ERROR, gain_over
from ngme.inference.estimate import Estimate
from ngme.state import FitState

_SWEEP_SHARE = 0.5  # of the two fits' sweeps, so that with its burn-in a path takes less time than they did
_PRECISE_ENOUGH = 2 * TARGET_ERROR  # the error of a difference between two llf with which a path is not worth running


class Gain(NamedTuple):
    """The larger fit's log-likelihood less the smaller's."""

    value: float
    error: float  # its Monte Carlo error


def comparison(fits: list[FitState], names: list[str] | None, likelihoods: bool) -> pd.DataFrame:
    """Return the table of `ngme.compare`: a row for each fit, which is tested against the one before it."""
    for number, fit in enumerate(fits, start=1):
        _check_same_rows(fits[0].estimate, fit.estimate, number)
        _check_restricted(fits[0], fit, number)

    rows = []
    for i, fit in enumerate(fits):
        row = _columns_of_one(fit, likelihoods)
        if i > 0:
            row.update(_columns_of_pair(fits[i - 1], fit, likelihoods))
        rows.append(row)
    return pd.DataFrame(rows, index=names or [_label(fit.estimate) for fit in fits])


def _label(estimate: Estimate) -> str:
    """Return a name such as "Normal effects, NIG irw, t noise"."""
    pieces = []
    for part, family in estimate.model.parts.items():
        process = estimate.model.process_parts.get(part)
        name = part
        if process:
            owner = estimate.model.owners[part]
            name = f"shared {process.name}" if owner is None else estimate.model.outcomes[owner].prefixed(process.name)
        pieces.append(f"{family.title} {name}")
    for outcome in estimate.model.outcomes:
        response = outcome.response
        if response.is_discrete:
            pieces.append(outcome.prefixed(response.kind if response.link == "log" else response.link))
    if estimate.model.repeated:
        pieces.append(estimate.model.repeated.structure + (" by arm" if estimate.model.repeated.labels.arms else ""))
    return ", ".join([*pieces, *estimate.model.groupings])


# Whether the likelihoods can be compared. `number` counts the other fit from 1.


def _check_same_rows(first: Estimate, other: Estimate, number: int) -> None:
    has_same_count = first.counts.rows == other.counts.rows
    if has_same_count and first.counts.fingerprint == other.counts.fingerprint:
        return
    kinds = [[outcome.response.kind for outcome in own.model.outcomes] for own in (first, other)]
    if has_same_count and kinds[0] != kinds[1]:
        raise ModelError(
            f"fits 1 and {number} take the response as {listed(kinds[0])} and as {listed(kinds[1])}, so their "
            "likelihoods cannot be compared"
        )
    if has_same_count and (first.model.causes or other.model.causes):
        raise ModelError(
            f"fits 1 and {number} are not of the same responses and events, so their likelihoods cannot be "
            "compared. To test the association, compare with a joint fit that has fixed={'event.value': 0}"
        )
    raise ModelError(
        f"fits 1 and {number} are of different rows or responses ({first.counts.rows:,} and {other.counts.rows:,} "
        "rows), so their likelihoods cannot be compared. Drop the rows with missing values first, and use one response"
    )


def _check_restricted(first: FitState, other: FitState, number: int) -> None:
    """A restricted likelihood is that of what the fixed effects leave, so it changes with them and their units."""
    if first.estimate.model.reml != other.estimate.model.reml:
        raise ModelError(f"of fits 1 and {number} only one is by REML, so their likelihoods cannot be compared")
    if not first.estimate.model.reml:
        return
    if not nesting.same_fixed_effects(first.estimate, other.estimate, comparable_sketches(first, other)):
        raise ModelError(
            f"fits 1 and {number} have different fixed effects, so their REML likelihoods cannot be compared. "
            "Fit both with reml=False, or use anova() or wald_test() on the larger"
        )


# The columns


def _columns_of_one(fit: FitState, likelihoods: bool) -> dict[str, object]:
    """Return a fit's row, with blanks for its test."""
    row: dict[str, object] = {"df": fit.estimate.df}
    if likelihoods:
        row["llf"], row["llf_se"] = fit.likelihood()
        row["aic"], row["bic"] = fit.criteria()
    row["converged"] = fit.estimate.failure is None
    row.update(statistic=np.nan, pvalue=np.nan, test="", difference=np.nan, difference_se=np.nan)
    return row


def _columns_of_pair(before: FitState, fit: FitState, likelihoods: bool) -> dict[str, object]:
    """Return the columns that set a fit beside the one before it."""
    small, large = sorted((before, fit), key=lambda state: state.estimate.df)
    df = large.estimate.df - small.estimate.df
    on_boundary = _boundary_count(small, large)
    if on_boundary is not None and df > 0:
        gain = _best_gain(small, large)
        columns = _likelihood_ratio_test(gain.value, df, min(on_boundary, df))
    else:
        gain = _gain_by_each_llf(small, large) if likelihoods else Gain(np.nan, np.nan)
        columns = {"test": "not nested" if on_boundary is None else "same model"}
    columns["difference"] = gain.value if small is before else -gain.value
    columns["difference_se"] = gain.error
    return columns


def _boundary_count(small: FitState, large: FitState) -> int | None:
    """Return `nesting.boundary_count`, and warn if it rests only on the columns' names."""
    sketches = comparable_sketches(small, large)
    count = nesting.boundary_count(small.estimate, large.estimate, sketches)
    if count is not None and sketches is None:
        message = "a fit holds too little of its design, so compare takes columns with one name for the same"
        warn(message)
    return count


def _likelihood_ratio_test(gain: float, df: int, on_boundary: int) -> dict[str, object]:
    statistic = max(2 * gain, 0.0)
    name = f"chi2({df})"
    if on_boundary:
        name = f"chi2({df - on_boundary} to {df}) mixture, on the boundary"
    return {"statistic": statistic, "pvalue": _mixture_pvalue(statistic, df, on_boundary), "test": name}


def _mixture_pvalue(statistic: float, df: int, on_boundary: int) -> float:
    """Each parameter on a boundary adds its degree of freedom only half of the time (Self and Liang 1987)."""
    if statistic <= 0:
        return 1.0
    off_boundary = np.arange(on_boundary + 1)
    dfs = df - on_boundary + off_boundary
    tails = np.where(dfs > 0, special.chdtrc(np.maximum(dfs, 1), statistic), 0)
    return float(special.comb(on_boundary, off_boundary) @ tails / 2**on_boundary)


# The difference between two nested fits


def _best_gain(small: FitState, large: FitState) -> Gain:
    """Return the more precise of the two ways. The llf are computed for this only if there is no path."""
    if "likelihood" not in small.known or "likelihood" not in large.known:
        return _gain_along_path(small, large) or _gain_by_each_llf(small, large)
    by_llf = _gain_by_each_llf(small, large)
    if by_llf.error <= _PRECISE_ENOUGH:
        return by_llf
    by_path = _gain_along_path(small, large)
    if by_path and by_path.error < by_llf.error:
        return by_path
    return by_llf


def _gain_by_each_llf(small: FitState, large: FitState) -> Gain:
    large_llf, large_error = large.likelihood()
    small_llf, small_error = small.likelihood()
    return Gain(large_llf - small_llf, float(np.hypot(large_error, small_error)))


def _gain_along_path(small: FitState, large: FitState) -> Gain | None:
    """Return the integral of the score between the fits. None means that it cannot be had, or is not needed."""
    sketches = comparable_sketches(small, large)
    if large.source is None or sketches is None or large.estimate.loglik is not None or large.estimate.groupings:
        return None
    if large.estimate.model.has_discrete:
        return None
    values = embedded(small.estimate, large.estimate, *sketches)
    if values is None:
        return None
    sweeps = _SWEEP_SHARE * (small.estimate.sweeps + large.estimate.sweeps)
    gain = gain_over(large.rows(), large.estimate, values, large.recipe.engine, sweeps)
    return None if gain is None else Gain(*gain)
