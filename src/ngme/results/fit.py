"""The result of a fit. It holds the estimates, and hands every computation on."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ngme.engine.sources import LocalSource
from ngme.errors import DataError, ModelError, nearest
from ngme.inference.corrected import small_sample_of
from ngme.inference.expected import expected_covariance
from ngme.inference.likelihood import log_likelihood
from ngme.prediction.validation import Recipe
from ngme.results import sketch, storage, wald
from ngme.results.anova import anova
from ngme.results.grid import ReferenceGrid
from ngme.results.hypotheses import hypotheses_from
from ngme.results.intervals import intervals
from ngme.results.marginal import Marginal, marginal
from ngme.results.predicting import Predicting
from ngme.results.summary import ERRORS, Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALIASES = {"sandwich": "robust"}
_CHEAP_ROWS = 20_000  # up to here, `summary` and `save` compute the likelihood without being asked


class Fit(Predicting):
    """Made by `ngme.fit` and `ngme.load`. The Series follow the order of `params`."""

    def __repr__(self) -> str:
        return f"<ngme.Fit {self._encoder.text!r}: {self.nobs:,} rows, {'' if self.converged else 'NOT '}converged>"

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._estimate.model.names, copy=True)

    # Estimates

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._series(self._estimate.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors from the observed information; 0 for a parameter that is held."""
        return self._series(self._errors("observed").se)

    @property
    def mcse(self) -> pd.Series:
        """Monte Carlo errors of the estimates."""
        return self._series(self._estimate.mcse)

    @property
    def pvalues(self) -> pd.Series:
        """Wald p-values against zero. NaN for a scale or a shape, whose test is `ngme.compare`."""
        return self._series(wald.p_values(self._errors("observed")))

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum, to its tolerance. If not, do not rely on it; see `message`."""
        return self._estimate.failure is None

    @property
    def message(self) -> str:
        """Whether the fit converged, and if not, why."""
        return "converged" if self.converged else f"not converged: {self._estimate.failure}"

    @property
    def notes(self) -> list[str]:
        """Boundaries that were reached and families that were switched."""
        return list(self._estimate.notes)

    @property
    def families(self) -> dict[str, str]:
        """The family in which each part ended."""
        return {part: family.name for part, family in self._estimate.model.parts.items()}

    @property
    def nobs(self) -> int:
        """The number of rows that the fit used."""
        return self._estimate.counts.rows

    @property
    def nsubjects(self) -> int:
        """The number of subjects."""
        return self._estimate.counts.subjects

    @property
    def df(self) -> int:
        """The number of estimated parameters."""
        return len(self._estimate.params) - len(self._estimate.held)

    @property
    def trace(self) -> pd.DataFrame:
        """The parameters at each iteration, indexed by its phase and the sweeps so far."""
        return self._estimate.trace.copy()

    def cov_params(self, kind: str = "observed") -> pd.DataFrame:
        """The covariance of the estimates.

        Args:
            kind: From the `"observed"` or the `"expected"` information; the `"robust"` sandwich over subjects or
                clusters; or that sandwich with a `"small-sample"` correction, which also has degrees of freedom.
        """
        errors, names = self._errors(kind), self._estimate.model.names
        errors.warn_of_collapse()
        return pd.DataFrame(errors.covariance, names, names, copy=True)

    def _errors(self, kind: str) -> wald.Errors:
        kind = _ALIASES.get(kind, kind)
        if kind not in ERRORS:
            raise ModelError(f"unknown kind of covariance {kind!r}; {nearest(kind, ERRORS)}")
        if kind in wald.SANDWICHES and self.nsubjects < 2:
            raise ModelError("the sandwich needs more than one subject")
        if kind == "expected":
            if kind not in self._known:
                self._known[kind] = expected_covariance(self._rows(), self._estimate, self._recipe.engine)
            return wald.Errors(self._estimate, self._known[kind], kind)
        if kind == wald.SMALL_SAMPLE:
            self._small_sample = self._small_sample or small_sample_of(
                self._rows(), self._estimate, self._recipe.engine
            )
            return wald.Errors(
                replace(self._estimate, small_sample=self._small_sample), self._small_sample.covariance, kind
            )
        estimate = self._estimate
        return wald.Errors(estimate, estimate.robust_covariance if kind == "robust" else estimate.covariance, kind)

    def conf_int(self, alpha: float = 0.05, kind: str = "observed") -> pd.DataFrame:
        """Intervals, `lower` and `upper`, that stay within each parameter's range.

        Args:
            alpha: One less the level of the intervals.
            kind: Of the standard errors; see `cov_params`.
        """
        errors = self._errors(kind)
        errors.warn_of_collapse()
        return intervals(errors, alpha)

    def wald_test(self, contrasts: Any, kind: str = "observed") -> wald.WaldTest:
        """Test linear contrasts of the parameters.

        Args:
            contrasts: Text such as `"fu + pwl = 0, sex = 0"`, a matrix R, or a pair (R, values).
            kind: Of the standard errors; see `cov_params`.
        """
        model = self._estimate.model
        return wald.wald_test(self._errors(kind), hypotheses_from(contrasts, model.names, len(model.fixed_names)))

    def anova(self, kind: str = "observed") -> pd.DataFrame:
        """A Wald test of each term, after all others that do not contain it (type II).

        Args:
            kind: Of the standard errors; see `cov_params`.
        """
        return anova(self._encoder, self._errors(kind), self._covariates())

    def marginal_means(
        self,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        kind: str = "observed",
        alpha: float = 0.05,
    ) -> Marginal:
        """The mean response for each level of `by`.

        Args:
            by: A column, or several.
            at: A value, or several, for any column. Other numbers are held at their means over the rows, and the
                levels of other factors are weighted equally.
            kind: Of the standard errors; see `cov_params`.
            alpha: One less the level of the intervals.
        """
        return marginal(
            ReferenceGrid(self._encoder, self._covariates()), self._errors(kind), self._varying(), by, at, alpha
        )

    def marginal_slopes(
        self,
        column: str,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        between: Sequence[Any] | None = None,
        kind: str = "observed",
        alpha: float = 0.05,
    ) -> Marginal:
        """The derivative of `marginal_means` in a column, or their mean slope over a span.

        Args:
            column: The one in which to take the slope, such as the time.
            by: As for `marginal_means`.
            at: Likewise.
            between: Two values of the column, for the mean slope between them.
            kind: Of the standard errors; see `cov_params`.
            alpha: One less the level of the intervals.
        """
        grid = ReferenceGrid(self._encoder, self._covariates())
        return marginal(grid, self._errors(kind), self._varying(), by, at, alpha, column, between)

    def summary(self, kind: str = "observed", alpha: float = 0.05) -> Summary:
        """The fit's report.

        Args:
            kind: Of the standard errors; see `cov_params`.
            alpha: One less the level of the intervals.
        """
        errors, known = self._errors(kind), self._cheap_likelihood()
        return summarise(self._encoder, errors, alpha, (self.llf, self.llf_se, self.aic, self.bic) if known else None)

    # Likelihood

    def _likelihood(self) -> list[float]:
        if "likelihood" not in self._known:
            if self._source is None:
                raise DataError("the likelihood was not computed before this fit was saved; ask for llf, then save")
            self._known["likelihood"] = list(
                log_likelihood(self._rows(), self._estimate, self._recipe.engine, self._progress)
            )
        return list(self._known["likelihood"])

    def _cheap_likelihood(self) -> bool:
        if self._has_rows() and self.nobs <= _CHEAP_ROWS and self._estimate.model.can_filter:
            self._likelihood()
        return "likelihood" in self._known

    @property
    def llf(self) -> float:
        """The log-likelihood, or with REML the restricted one. Where it is not exact, it is computed on first use."""
        return self._likelihood()[0]

    @property
    def llf_se(self) -> float:
        """The Monte Carlo error of `llf`."""
        return self._likelihood()[1]

    def refine_llf(self, error: float) -> float:
        """Compute `llf` again, to compare close models of a large cohort. Half the error takes four times as long.

        Args:
            error: The Monte Carlo error to aim for. `llf_se` then has the one that was reached.
        """
        if not (isinstance(error, Real) and error > 0):
            raise ModelError(f"error must be a positive number, not {error!r}")
        if self._known.get("likelihood", [0, np.inf])[1] > error:
            found = log_likelihood(self._rows(), self._estimate, self._recipe.engine, self._progress, error)
            self._known["likelihood"] = list(found)
        return self.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 df - 2 llf`. Lower is better."""
        return 2 * self.df - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `df log(nobs) - 2 llf`. Lower is better."""
        return float(self.df * np.log(self.nobs) - 2 * self.llf)

    # Pictures and files

    def plot(self, what: str = "trace", **options: Any) -> "Figure":
        """A matplotlib figure.

        Args:
            what: `"trace"`, `"qq"`, `"pit"`, `"density"`, `"patient"` or, for a joint model, `"survival"`.
            **options: For `"qq"` and `"pit"`, those of `diagnostics`. For `"patient"`, `subject` and those of
                `predict`. For `"survival"`, `subject`, `horizon`, `data`, `level` and `scale`.
        """
        from ngme.results.plots import PLOTS

        if what not in PLOTS:
            raise ModelError(f"unknown plot {what!r}; {nearest(what, PLOTS)}")
        return PLOTS[what](self, **options)

    def save(self, path: str | os.PathLike[str], include_data: bool = False) -> None:
        """Write the fit to a file, which `ngme.load` opens in this and every later release.

        Args:
            path: Where to write it.
            include_data: Keep the columns that the model uses. Otherwise the file holds no subject's rows.
        """
        storage.check_savable(self._encoder, self._estimate)
        self._cheap_likelihood()
        self._describe_rows()
        known = self._known | {"sketch": sketch.as_record(self._sketches(), self.nobs)}
        table = self._encoder.used(self._table()) if include_data else None
        storage.save(storage.SavedFit(self._encoder, self._estimate, known, table), path)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit. No code from the file is run.

    Args:
        path: A file that `Fit.save` wrote.
    """
    encoder, estimate, known, table = storage.load(path)
    return Fit(encoder, estimate, None if table is None else LocalSource(table), Recipe(estimate.model), known=known)
