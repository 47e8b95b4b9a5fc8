"""A fit's covariance, of each kind."""

from dataclasses import replace

from ngme.errors import ModelError, nearest
from ngme.inference.corrected import small_sample_of
from ngme.inference.expected import expected_covariance
from ngme.reports.summary import ERRORS
from ngme.reports.wald import SANDWICHES, SMALL_SAMPLE, Errors
from ngme.state import FitState

_ALIASES = {"sandwich": "robust"}


def errors_of(state: FitState, kind: str) -> Errors:
    estimate = state.estimate
    kind = _ALIASES.get(kind, kind)
    if kind not in ERRORS:
        raise ModelError(f"unknown kind of covariance {kind!r}; {nearest(kind, ERRORS)}")
    if kind in SANDWICHES and estimate.counts.subjects < 2:
        raise ModelError("the sandwich needs more than one subject")

    if kind == "observed":
        return Errors(estimate, estimate.covariance, kind)
    if kind == "robust":
        return Errors(estimate, estimate.robust_covariance, kind)
    if kind == SMALL_SAMPLE:
        if state.small_sample is None:
            state.small_sample = small_sample_of(state.rows(), estimate, state.recipe.engine)
        return Errors(replace(estimate, small_sample=state.small_sample), state.small_sample.covariance, kind)
    if "expected" not in state.known:
        state.known["expected"] = expected_covariance(state.rows(), estimate, state.recipe.engine)
    return Errors(estimate, state.known["expected"], kind)
