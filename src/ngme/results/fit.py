"""The result of a fit. It holds the estimates, and hands every computation on."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ngme.data.design import Rows
from ngme.data.encoder import Encoder
from ngme.data.readers import as_table
from ngme.data.table import Table
from ngme.engine.distributed import DaskSource
from ngme.engine.partitions import open_data
from ngme.engine.pool import Pool
from ngme.engine.sources import LocalSource, TableSource, labelled
from ngme.errors import DataError, ModelError, nearest
from ngme.inference.control import whole_number
from ngme.inference.estimate import Estimate
from ngme.inference.expected import expected_covariance
from ngme.inference.likelihood import log_likelihood
from ngme.prediction import predictor
from ngme.prediction.diagnostics import Latent, joined, latent_means, marginal_fit, one_step_scores
from ngme.prediction.monitor import Monitor
from ngme.prediction.predictor import Predictor
from ngme.prediction.query import Query
from ngme.prediction.validation import Recipe, cross_validate
from ngme.results import sketch, storage, wald
from ngme.results.anova import anova
from ngme.results.grid import Covariates, ReferenceGrid, covariates_of
from ngme.results.hypotheses import hypotheses_from
from ngme.results.marginal import Marginal, marginal
from ngme.results.summary import ERRORS, Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHEAP_ROWS = 20_000  # up to here, `summary` and `save` compute the likelihood without being asked


class Fit:
    """Made by `ngme.fit` and `ngme.load`. The Series follow the order of `params`."""

    def __init__(
        self,
        encoder: Encoder,
        estimate: Estimate,
        source: TableSource | None,
        recipe: Recipe,
        progress: bool | None = None,
        known: Mapping[str, Any] | None = None,
    ) -> None:
        self._encoder, self._estimate, self._source = encoder, estimate, source
        self._recipe, self._progress = recipe, progress
        self._known = dict(known or {})
        self._latent: Latent | None = None
        self._sketch = sketch.from_record(self._known.get("sketch", {})) if source is None else {}
        if estimate.loglik is not None:
            self._known["likelihood"] = [estimate.loglik, 0.0]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle takes along only the columns that the model uses, and none that are on a cluster."""
        local = isinstance(self._source, LocalSource)
        return self.__dict__ | {"_source": LocalSource(self._encoder.used(self._table())) if local else None}

    def __repr__(self) -> str:
        return f"<ngme.Fit {self._encoder.text!r}: {self.nobs:,} rows, {'' if self.converged else 'NOT '}converged>"

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._estimate.model.names, copy=True)

    def _data(self, data: Any = None, client: Any = None, query: Query | None = None) -> TableSource:
        """A cluster gets only the columns that `query` needs."""
        encoder = self._encoder
        if data is None and self._source is None:
            raise DataError("this fit holds no rows. Pass the data, or save the fit with include_data=True")
        if data is None and self._source and (client is None or not isinstance(self._source, LocalSource)):
            return self._source
        if data is not None or client is not None:
            encoder.refuse_pooled()
        keys = [encoder.group, encoder.time or (query.time if query else None)]
        table = self._table() if data is None else as_table(data) if client is None else open_data(data)
        table = table.for_model([*encoder.columns, *keys]) if isinstance(table, Table) else table
        if client is None and isinstance(table, Table):
            return LocalSource(table)
        needed = query.columns(table.names) if query else None
        kept = None if needed is None else [name for name in table.names if name in (*encoder.columns, *keys, *needed)]
        anonymous = query and query.kind == "population" and encoder.group not in table.names
        return DaskSource(client, table, None if anonymous else encoder.group, kept, keys)

    def _table(self) -> Table:
        if not isinstance(source := self._data(), LocalSource):
            raise DataError("the fit's rows are on a cluster, and this needs them in memory")
        return source.table

    def _rows(self) -> Pool[Rows]:
        return self._data().tables.derive(self._encoder.rows)

    def _predictor(self, query: Query | None = None, source: TableSource | None = None) -> Predictor:
        if query:
            query.check(self._estimate.model)
        varying = self._varying() if query and (query.target == "rate" or query.scale == "original") else []
        remote = isinstance(source, DaskSource)
        threads = source.threads if isinstance(source, DaskSource) else self._recipe.engine.thread_count
        return Predictor(self._encoder, self._estimate, threads, False if remote else self._progress, tuple(varying))

    def _varying(self) -> list[str]:
        if "varying" not in self._known and self._source is not None:
            self._known["varying"] = sorted(set().union(*self._source.tables.map(predictor.varying_in, self._encoder)))
        return list(self._known.get("varying", []))

    def _covariates(self) -> Covariates:
        if "covariates" not in self._known and self._source is not None:
            self._known["covariates"] = covariates_of(self._source.tables, self._encoder, self._estimate)._asdict()
        return Covariates(**self._known.get("covariates", {}))

    def _sketches(self) -> sketch.Sketches:
        if not self._sketch and self._source is not None:
            self._sketch = sketch.sketches_of(self._rows())
        return self._sketch

    # Estimates

    @property
    def params(self) -> pd.Series:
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
        return self._estimate.counts.rows

    @property
    def nsubjects(self) -> int:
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
        """From the "observed" or the "expected" information, or the "robust" sandwich over subjects or clusters."""
        kind, estimate = {"sandwich": "robust"}.get(kind, kind), self._estimate
        if kind not in ERRORS:
            raise ModelError(f"unknown kind of covariance {kind!r}; {nearest(kind, ERRORS)}")
        if kind == "robust" and self.nsubjects < 2:
            raise ModelError("the sandwich needs more than one subject")
        if kind == "expected" and kind not in self._known:
            self._known[kind] = expected_covariance(self._rows(), estimate, self._recipe.engine)
        matrix = {"observed": estimate.covariance, "robust": estimate.robust_covariance}.get(
            kind, self._known.get(kind)
        )
        return pd.DataFrame(matrix, estimate.model.names, estimate.model.names, copy=True)

    def _errors(self, kind: str) -> wald.Errors:
        return wald.Errors(self._estimate, self.cov_params(kind).to_numpy(), {"sandwich": "robust"}.get(kind, kind))

    def conf_int(self, alpha: float = 0.05, kind: str = "observed") -> pd.DataFrame:
        """Intervals, `lower` and `upper`, that stay within each parameter's range."""
        return wald.intervals(self._errors(kind), alpha)

    def wald_test(self, contrasts: Any, kind: str = "observed") -> wald.WaldTest:
        """Test linear contrasts: text such as "fu + pwl = 0, sex = 0", a matrix R, or a pair (R, values)."""
        model = self._estimate.model
        return wald.wald_test(self._errors(kind), hypotheses_from(contrasts, model.names, len(model.fixed_names)))

    def anova(self, kind: str = "observed") -> pd.DataFrame:
        """A Wald test of each term, after all others that do not contain it (type II)."""
        return anova(self._encoder, self._errors(kind))

    def marginal_means(
        self,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        kind: str = "observed",
        alpha: float = 0.05,
    ) -> Marginal:
        """The mean response for each level of `by`, with `table`, `contrasts()` and `plot()`.

        at: a value, or several, for any column. Other numbers are held at their means over the rows, and the levels of
            other factors are weighted equally.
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
        """The derivative of `marginal_means` in a column, or their mean slope `between` two of its values."""
        grid = ReferenceGrid(self._encoder, self._covariates())
        return marginal(grid, self._errors(kind), self._varying(), by, at, alpha, column, between)

    def summary(self, kind: str = "observed", alpha: float = 0.05) -> Summary:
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
        if self._source is not None and self.nobs <= _CHEAP_ROWS and self._estimate.model.can_filter:
            self._likelihood()
        return "likelihood" in self._known

    @property
    def llf(self) -> float:
        """The log-likelihood, or with REML the restricted one. Where it is not exact, it is computed on first use."""
        return self._likelihood()[0]

    @property
    def llf_se(self) -> float:
        """Its Monte Carlo error."""
        return self._likelihood()[1]

    @property
    def aic(self) -> float:
        return 2 * self.df - 2 * self.llf

    @property
    def bic(self) -> float:
        return float(self.df * np.log(self.nobs) - 2 * self.llf)

    # Prediction

    def predict(
        self,
        data: Any = None,
        kind: str = "smooth",
        target: str = "signal",
        *,
        below: Any = None,
        above: Any = None,
        level: float = 0.95,
        quantiles: Sequence[float] = (),
        draws: int = 0,
        window: float | None = None,
        derivatives: Mapping[str, Any] | None = None,
        time: str | None = None,
        particles: int = 1024,
        seed: int = 0,
        client: Any = None,
        processes: str | Sequence[str] | None = None,
        scale: str = "model",
        uncertainty: bool = False,
    ) -> pd.DataFrame:
        """Each row's predictive distribution, given rows of the same subject in `data` (by default the fit's).

        kind: "smooth" conditions on all of them, "nowcast" on those up to and at the row's time, "forecast" on
            those before it, "population" on none. A row with no response is predicted and not conditioned on.
        target: "signal" (y without noise), "response" (a new measurement), "rate" (the signal's derivative in
            time) or "process".
        below, above: add the `probability` that the target is below or above this.
        level, quantiles, draws: the interval `lower` to `upper`, further quantiles, and draws for each row.
        window: make the rate the mean change over this long before the row.
        derivatives: for the rate, the derivative of each ready-made column that changes with time.
        time: the time column, for a model with no process.
        particles: the Monte Carlo effort for a non-Gaussian model, or for censored rows.
        processes: those that the target includes: "smooth", or names such as "process1". By default all, but for a
            rate with no window only the smooth ones. The result's attrs["note"] says what is left out.
        scale: "original" undoes the left side's log or the like. Thresholds, the `median` and the interval are then in
            the response's own unit.
        uncertainty: allow for that of the parameters. It takes two more predictions for each.
        """
        query = Query(
            kind,
            target,
            level,
            below,
            above,
            quantiles,
            draws,
            window,
            derivatives or {},
            time,
            particles,
            seed,
            processes,
            scale,
            uncertainty,
        )
        source = self._data(data, client, query)
        frame = source.by_row(predictor.predict, self._predictor(query, source), query, data is None)
        if isinstance(frame, pd.DataFrame) and (note := query.note(self._estimate.model)):
            frame.attrs["note"] = note
        return frame

    def monitor(self, history: Any = None, target: str = "rate", **options: Any) -> Monitor:
        """An object whose `update` nowcasts each new result. The options are those of `predict`."""
        query = Query("nowcast", target, **options)
        self._encoder.refuse_pooled()
        monitor = Monitor(self._predictor(query), query)
        if history is not None:
            monitor.update(history)
        return monitor

    def simulate(self, data: Any = None, seed: int | None = None) -> pd.Series:
        """A new response, on the scale of the formula's left side, with new random effects, process and noise.

        It is not censored.
        """
        seed = None if seed is None else whole_number(seed, "seed", 0)
        return self._data(data).by_row(predictor.simulate, self._predictor(), seed, data is None)[
            self._encoder.names["response"][0]
        ]

    # Diagnostics

    def diagnostics(
        self, data: Any = None, *, time: str | None = None, particles: int = 1024, seed: int = 0
    ) -> pd.DataFrame:
        """`pit`, `log_score` (higher is better) and `crps` (lower is better) of each row's one-step forecast."""
        query, source = Query("forecast", "response", time=time, particles=particles, seed=seed), self._data(data)
        return source.by_row(one_step_scores, self._predictor(query, source), query)

    def cross_validate(self, folds: int = 5, *, time: str | None = None, seed: int = 0) -> pd.DataFrame:
        """`diagnostics` and `fold` for each row, from a fit that has not seen the row's subject."""
        self._encoder.refuse_pooled()
        query = Query("forecast", "response", time=time, seed=seed)
        return labelled(self._table(), cross_validate, self._predictor(query), query, self._recipe, folds)

    def _posterior(self) -> Latent:
        if self._latent is None:
            source = self._data()
            parts = source.tables.map(latent_means, self._predictor(source=source))
            self._latent = joined(parts)
        return self._latent

    def _marginal(self) -> pd.DataFrame:
        return self._data().by_row(marginal_fit, self._predictor())

    @property
    def fittedvalues(self) -> pd.Series:
        """The posterior mean of the signal, for the rows that the fit used."""
        return self._posterior().rows["fitted"].rename(None)

    @property
    def resid(self) -> pd.Series:
        return self._posterior().rows["resid"].rename(None)

    @property
    def marginal_fittedvalues(self) -> pd.Series:
        """The fixed effects alone."""
        return self._marginal()["fitted"].rename(None)

    @property
    def marginal_resid(self) -> pd.Series:
        return self._marginal()["resid"].rename(None)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Their posterior means, by subject."""
        return self._posterior().subjects.iloc[:, :-1].set_axis(list(self._estimate.model.effect_names), axis=1)

    def latent_variances(self, part: str = "noise") -> pd.Series | pd.DataFrame:
        """The posterior mean of V / h, which is far above 1 at an outlier or a jump.

        For "noise" it is by row, for "effects" by subject, and for a process by stretch between two visits.
        """
        if part not in self._estimate.model.parts:
            raise ModelError(f"the model has no part {part!r}; {nearest(part, self._estimate.model.parts)}")
        rows, subjects, stretches = self._posterior()
        if part in self._estimate.model.process_parts:
            return stretches[stretches["part"] == part].drop(columns="part").reset_index(drop=True)
        return (rows["V"] if part == "noise" else subjects.iloc[:, -1]).rename("V")

    def plot(self, what: str = "trace", **options: Any) -> "Figure":
        """ "trace", "qq", "pit", "density", or "patient" with subject= and the options of `predict`."""
        from ngme.results.plots import PLOTS

        if what not in PLOTS:
            raise ModelError(f"unknown plot {what!r}; {nearest(what, PLOTS)}")
        return PLOTS[what](self, **options)

    # Storage

    def save(self, path: str | os.PathLike[str], include_data: bool = False) -> None:
        """Write the fit to a file. It holds no subject's rows unless `include_data` asks for them."""
        storage.check_savable(self._encoder, self._estimate)
        self._cheap_likelihood()
        self._varying()
        self._covariates()
        known = self._known | {"sketch": sketch.as_record(self._sketches(), self.nobs)}
        table = self._encoder.used(self._table()) if include_data else None
        storage.save(storage.SavedFit(self._encoder, self._estimate, known, table), path)


def load(path: str | os.PathLike[str]) -> Fit:
    """A fit written by `Fit.save`. No code from the file is run."""
    encoder, estimate, known, table = storage.load(path)
    return Fit(encoder, estimate, None if table is None else LocalSource(table), Recipe(estimate.model), known=known)
