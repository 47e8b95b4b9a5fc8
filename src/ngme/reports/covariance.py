"""A fit's covariance of each kind, with the degrees of freedom and the cautions that go with it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ngme.errors import DataError, ModelError, did_you_mean, listed, warn
from ngme.inference.corrected import small_sample_of
from ngme.inference.estimate import Estimate
from ngme.inference.expected import expected_covariance
from ngme.inference.kenward_roger import KenwardRoger, kenward_roger
from ngme.inference.leverage import SmallSample
from ngme.model.parameters import Role
from ngme.state import FitState
from ngme_core.codes import Floats

SMALL_SAMPLE = "small-sample"
KENWARD_ROGER = "kenward-roger"
SANDWICHES = ("robust", SMALL_SAMPLE)
# The kinds of covariance, as a summary describes them.
ERROR_KINDS = {
    "observed": "observed information",
    "expected": "expected information",
    "robust": "cluster-robust sandwich",
    SMALL_SAMPLE: "cluster-robust sandwich with a small-sample correction (CR2)",
    KENWARD_ROGER: "Kenward and Roger's correction",
}
_SYNONYMS = {"sandwich": "robust"}

# A sandwich has collapsed where it shows on average less than this share of the variance. Then 95% intervals cover
# under 90%.
_LEAST_EXPECTED_SHARE = 0.7
# Where that is not known, it has if it is below this share of the model's variance, or half of its standard error.
_LEAST_SHARE_OF_MODEL = 0.25

_MOST_DF = 1e5  # beyond which those that come only from the levels of grouping factors are given as infinite


class Errors(NamedTuple):
    """An estimate with one kind of covariance. In its methods, each row of R is a combination of the parameters."""

    estimate: Estimate
    covariance: Floats
    kind: str

    @property
    def se(self) -> Floats:
        return standard_errors(self.covariance)

    @property
    def has_df(self) -> bool:
        """Whether tests and intervals use t and F, and not the Normal and chi-square."""
        return self.estimate.fixed_slopes is not None or self.kind == SMALL_SAMPLE

    @property
    def correction(self) -> SmallSample | None:
        """The small-sample correction, if this is that kind of covariance."""
        return self.estimate.small_sample if self.kind == SMALL_SAMPLE else None

    def df(self, R: Floats | None = None) -> Floats:
        """Return the degrees of freedom of each combination, by default of each parameter.

        They are infinite unless `has_df`. The plain sandwich has at most one less than its clusters, and the
        small-sample one has NaN where it has collapsed.
        """
        if R is None:
            R = np.eye(len(self.covariance))
        if self.correction:
            return self._small_sample_df(R, self.correction)
        if self.estimate.fixed_slopes is None:
            return np.full(len(R), np.inf)
        df = self._satterthwaite_df(R, self.estimate.fixed_slopes)
        if self.estimate.groupings and not self.estimate.model.reml:
            return self._df_without_reml(R, df, self.estimate.groupings.restricted_change)
        if self.kind == "robust":
            return np.minimum(df, self.estimate.counts.independent - 1)
        return df

    def _small_sample_df(self, R: Floats, correction: SmallSample) -> Floats:
        collapsed = self.has_collapsed(R)
        is_estimated = (R @ correction.loading).any(axis=1)
        df = np.where(collapsed, np.nan, np.inf)
        for i in np.flatnonzero(is_estimated & ~collapsed):
            df[i] = correction.df(R[[i]])
        return df

    def _satterthwaite_df(self, R: Floats, fixed_slopes: Floats) -> Floats:
        """Return 2 v² / Var(v) for each combination's variance v."""
        L = R[:, : len(self.estimate.beta)]
        variance = variances_of(R, self.estimate.covariance)
        divisor = np.where(variance > 0, variance, 1)
        with np.errstate(all="ignore"):
            changes = variances_of(L, fixed_slopes).T  # of v, along each axis of the variance parameters
            relative_changes = changes / divisor[:, None]
            return 2 / (relative_changes**2).sum(axis=1)

    def _df_without_reml(self, R: Floats, df: Floats, restricted_change: Floats) -> Floats:
        """Maximum likelihood understates the variance of few levels, and so the errors of what differs between them.

        A statistic is then a t times the root of the restricted variance over its own. Return the degrees of freedom
        of the t that varies as much.
        """
        variance = variances_of(R, self.estimate.covariance)
        change = variances_of(R[:, : len(restricted_change)], restricted_change).clip(0)
        with np.errstate(all="ignore"):
            spread = (1 + change / np.where(variance > 0, variance, 1)) / (1 - 2 / df)
            df = np.where(df > 2, 2 + 2 / (spread - 1), df)
        return np.where(df > _MOST_DF, np.inf, df)

    def has_collapsed(self, R: Floats) -> np.ndarray:
        """Return whether each combination rests on so few clusters that the sandwich misses much of its variance.

        The clusters' leverages tell. Without those, a coefficient's sandwich far below the model's variance does.
        """
        estimate = self.estimate
        if self.kind not in SANDWICHES:
            return np.zeros(len(R), bool)
        if estimate.small_sample:
            expected_shares = estimate.small_sample.shares(R, self.kind == SMALL_SAMPLE)
            return expected_shares < _LEAST_EXPECTED_SHARE
        sandwich_variance = variances_of(R, self.covariance)
        model_variance = variances_of(R, estimate.covariance)
        is_coefficient = have_role(estimate, Role.COEFFICIENT)
        involves_others = R[:, ~is_coefficient].any(axis=1)
        return ~involves_others & (sandwich_variance < _LEAST_SHARE_OF_MODEL * model_variance)

    def collapse_note(self, R: Floats | None = None, labels: Sequence[Any] = ()) -> str | None:
        """Return a caution that names the combinations, by default the parameters, whose sandwich has collapsed."""
        if R is None:
            R = np.eye(len(self.covariance))
            labels = self.estimate.model.names
        collapsed = [label for label, has_collapsed in zip(labels, self.has_collapsed(R), strict=True) if has_collapsed]
        if not collapsed:
            return None
        subject = f"The robust error of {listed(dict.fromkeys(collapsed))}"
        units = "clusters" if self.estimate.counts.clusters else "subjects"
        problem = f"{subject} is far too small where, as here, an effect rests on very few {units}"
        if self.kind == SMALL_SAMPLE:
            return f"{problem}. With a single one no correction helps, so there is no test or interval."
        if not self.estimate.small_sample:
            problem = f"{subject} is under half the model's own, so it may rest on very few {units}"
        return f"{problem}. kind='small-sample' corrects that, or shows that it cannot be done."

    def warn_of_collapse(self, R: Floats | None = None, labels: Sequence[Any] = ()) -> None:
        note = self.collapse_note(R, labels)
        if note:
            warn(note)


def errors_of(state: FitState, kind: str) -> Errors:
    """Return a fit's errors of one kind. Those that need a pass over the rows are computed once, and kept."""
    estimate = state.estimate
    kind = _SYNONYMS.get(kind, kind)
    if kind not in ERROR_KINDS:
        raise ModelError(f"unknown kind of covariance {kind!r}; {did_you_mean(kind, ERROR_KINDS)}")
    if kind in SANDWICHES:
        check_sandwich(estimate)

    if kind == "observed":
        return Errors(estimate, estimate.covariance, kind)
    if kind == "robust":
        return Errors(estimate, estimate.robust_covariance, kind)
    if kind == SMALL_SAMPLE:
        if state.small_sample is None:
            state.small_sample = small_sample_of(state.rows(), estimate, state.recipe.engine)
        return small_sample_errors(estimate, state.small_sample)
    if kind == KENWARD_ROGER:
        return kenward_roger_errors(estimate, kenward_roger_of(state))
    if "expected" not in state.known:
        state.known["expected"] = expected_covariance(state.rows(), estimate, state.recipe.engine)
    return Errors(estimate, state.known["expected"], kind)


def check_sandwich(estimate: Estimate) -> None:
    if estimate.counts.subjects < 2:
        raise ModelError("the sandwich needs more than one subject")
    if estimate.groupings:
        raise ModelError(
            "the sandwich needs independent subjects, and further grouping factors tie them together. Use "
            "kind='observed', or fit with cluster= in place of the factor's random effects"
        )


def kenward_roger_of(state: FitState) -> KenwardRoger:
    """Return a fit's correction. It is computed on first use, and then kept."""
    if "kenward_roger" not in state.known:
        if state.source is None and state.estimate.model.reml:
            raise DataError("Kenward and Roger's errors were not computed before this fit was saved; ask, then save")
        if state.source is None:
            raise ModelError("kind='kenward-roger' needs a fit with reml=True")
        state.known["kenward_roger"] = kenward_roger(state.rows(), state.estimate, state.recipe.engine)._asdict()
    return KenwardRoger(**state.known["kenward_roger"])


def kenward_roger_errors(estimate: Estimate, correction: KenwardRoger) -> Errors:
    p = len(estimate.beta)
    covariance = estimate.covariance.copy()
    covariance[:p, :p] += correction.adjustment.reshape(p, p)  # In a saved fit, an empty array has lost its shape.
    slopes = correction.slopes.reshape(len(correction.slopes), p, p)
    return Errors(replace(estimate, fixed_slopes=slopes), covariance, KENWARD_ROGER)


def small_sample_errors(estimate: Estimate, correction: SmallSample) -> Errors:
    return Errors(replace(estimate, small_sample=correction), correction.covariance, SMALL_SAMPLE)


def standard_errors(covariance: Floats) -> Floats:
    """Return the roots of the diagonal. One that rounding has made negative counts as zero."""
    return np.sqrt(np.diag(covariance).clip(0))


def variances_of(R: Floats, covariance: Floats) -> Floats:
    """Return the diagonal of R V R', for one covariance V or for each of a stack."""
    return ((R @ covariance) * R).sum(axis=-1)


def correlation_of(covariance: Floats) -> Floats:
    se = np.sqrt(np.diag(covariance))
    return covariance / np.outer(se, se)


def have_role(estimate: Estimate, *roles: Role) -> np.ndarray:
    """Return whether each parameter has one of these roles."""
    return np.array([parameter.role in roles for parameter in estimate.model.parameters], dtype=bool)
