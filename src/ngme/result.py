"""The result of a fit. It holds the estimates, and hands every computation on."""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ngme.comparison.table import comparison
from ngme.engine.sources import with_row_labels
from ngme.errors import ModelError, did_you_mean
from ngme.inference.options import seed_from
from ngme.model.model import Model
from ngme.prediction.diagnostics import marginal_fit
from ngme.prediction.monitor import Monitor
from ngme.prediction.query import PARTICLES
from ngme.prediction.validation import cross_validate
from ngme.reports import wald
from ngme.reports.anova import anova
from ngme.reports.covariance import errors_of
from ngme.reports.hypotheses import hypotheses_about
from ngme.reports.intervals import intervals
from ngme.reports.levels import level_effects
from ngme.reports.marginal import Marginal, marginal
from ngme.reports.summarising import summarise
from ngme.reports.summary import Summary
from ngme.spec import ONLY_OUTCOME, whole_number
from ngme.state import FitState, event_scores_of
from ngme.storage.archive import load_state, save_state

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """Made by `ngme.fit` and `ngme.load`. The Series follow the order of `params`."""

    def __init__(self, state: FitState) -> None:
        self._state = state

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        formulas = ", ".join(repr(encoder.text) for encoder in self._state.design.outcomes.values())
        return f"<ngme.Fit {formulas}: {self.nobs:,} rows, {status}>"

    @property
    def _model(self) -> Model:
        return self._state.estimate.model

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._model.names, copy=True)

    # Estimates

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._series(self._state.estimate.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors from the observed information; 0 for a parameter that is held."""
        errors = errors_of(self._state, "observed")
        return self._series(errors.se)

    @property
    def mcse(self) -> pd.Series:
        """Monte Carlo errors of the estimates."""
        return self._series(self._state.estimate.mcse)

    @property
    def pvalues(self) -> pd.Series:
        """Wald p-values against zero. NaN for a scale or a shape, whose test is `ngme.compare`."""
        errors = errors_of(self._state, "observed")
        return self._series(wald.p_values(errors))

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum, to its tolerance. If not, do not rely on it; see `message`."""
        return self._state.estimate.failure is None

    @property
    def message(self) -> str:
        """Whether the fit converged, and if not, why."""
        if self.converged:
            return "converged"
        return f"not converged: {self._state.estimate.failure}"

    @property
    def notes(self) -> list[str]:
        """Boundaries that were reached and families that were switched."""
        return list(self._state.estimate.notes)

    @property
    def families(self) -> dict[str, str]:
        """The family in which each part ended."""
        return {part: family.name for part, family in self._model.parts.items()}

    @property
    def nobs(self) -> int:
        """The number of rows that the fit used. With several outcomes, a row counts once for each that it has."""
        return self._state.estimate.counts.rows

    @property
    def nsubjects(self) -> int:
        """The number of subjects."""
        return self._state.estimate.counts.subjects

    @property
    def df(self) -> int:
        """The number of estimated parameters."""
        return self._state.estimate.df

    @property
    def trace(self) -> pd.DataFrame:
        """The parameters at each iteration, indexed by its phase and the sweeps so far."""
        return self._state.estimate.trace.copy()

    def cov_params(self, kind: str = "observed") -> pd.DataFrame:
        """The covariance of the estimates.

        Args:
            kind: From the `"observed"` or the `"expected"` information; the `"robust"` sandwich over subjects or
                clusters; that sandwich with a `"small-sample"` correction, which also has degrees of freedom; or, for a
                REML fit, `"kenward-roger"`.

        Examples:
            >>> print(fit.cov_params("robust").loc["years", "years"].round(5))
            0.0002
        """
        errors = errors_of(self._state, kind)
        errors.warn_of_collapse()
        names = self._model.names
        return pd.DataFrame(errors.covariance, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05, kind: str = "observed") -> pd.DataFrame:
        """Intervals, `lower` and `upper`, that stay within each parameter's range.

        Args:
            alpha: One less the level of the intervals.
            kind: Of the standard errors; see `cov_params`.

        Examples:
            >>> fit.conf_int().loc["years"].round(3).tolist()
            [0.152, 0.203]
        """
        errors = errors_of(self._state, kind)
        errors.warn_of_collapse()
        return intervals(errors, alpha)

    def wald_test(self, contrasts: Any, kind: str = "observed", *, outcome: str | None = None) -> wald.WaldTest:
        """Test linear contrasts of the parameters.

        Args:
            contrasts: Text such as `"fu + pwl = 0, sex = 0"`, a matrix R, or a pair (R, values).
            kind: Of the standard errors; see `cov_params`.
            outcome: With several, let the contrasts name this one's parameters without its name.

        Examples:
            >>> round(fit.wald_test("years = 0.15").pvalue, 3)
            0.037
        """
        errors = errors_of(self._state, kind)
        number = None if outcome is None else self._state.design.outcome_named(outcome)
        hypotheses = hypotheses_about(self._model, contrasts, number)
        return wald.wald_test(errors, hypotheses)

    def anova(self, kind: str = "observed", *, outcome: str | None = None) -> pd.DataFrame:
        """A Wald test of each term, after all others that do not contain it (type II).

        Args:
            kind: Of the standard errors; see `cov_params`.
            outcome: With several, test only this one's terms. By default all are tested.

        Examples:
            >>> fit.anova()["pvalue"].round(2).to_dict()
            {'years': 0.0, 'sex': 0.28}
        """
        errors = errors_of(self._state, kind)
        number = None if outcome is None else self._state.design.outcome_named(outcome)
        return anova(self._state, errors, number)

    def marginal_means(
        self,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        kind: str = "observed",
        alpha: float = 0.05,
        outcome: str | None = None,
        weights: str = "equal",
        scale: str = "model",
    ) -> Marginal:
        """The mean response for each level of `by`.

        Args:
            by: A column, or several.
            at: A value, or several, for any column. Other numbers are held at their means over the rows, and other
                factors are averaged over.
            kind: Of the standard errors; see `cov_params`.
            alpha: One less the level of the intervals.
            outcome: Which one, if there are several.
            weights: Of those other factors' levels: `"equal"`, or `"proportional"` to their rows.
            scale: `"original"` undoes the left side's log or the like, or the link. The contrasts of a log are then
                ratios, and those of a logit odds ratios.

        Examples:
            >>> fit.marginal_means("sex", at={"years": 5}).table["estimate"].round(2).to_dict()
            {'f': 1.36, 'm': 1.55}
        """
        return marginal(self._state, by, at, kind=kind, alpha=alpha, outcome=outcome, weights=weights, scale=scale)

    def marginal_slopes(
        self,
        column: str,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        between: Sequence[Any] | None = None,
        kind: str = "observed",
        alpha: float = 0.05,
        outcome: str | None = None,
        weights: str = "equal",
    ) -> Marginal:
        """The derivative of `marginal_means` in a column, or their mean slope over a span.

        Args:
            column: The one in which to take the slope, such as the time.
            by: As for `marginal_means`.
            at: Likewise.
            between: Two values of the column, for the mean slope between them.
            kind: Of the standard errors; see `cov_params`.
            alpha: One less the level of the intervals.
            outcome: Which one, if there are several.
            weights: As for `marginal_means`.

        Examples:
            >>> fit.marginal_slopes("years").table["estimate"].round(3).tolist()
            [0.177]
        """
        return marginal(
            self._state, by, at, kind=kind, alpha=alpha, outcome=outcome, weights=weights, slope=column, between=between
        )

    def summary(self, kind: str = "observed", alpha: float = 0.05) -> Summary:
        """The fit's report.

        Args:
            kind: Of the standard errors; see `cov_params`.
            alpha: One less the level of the intervals.

        Examples:
            >>> fit.summary().facts["Rows"]
            '1,945 in 312 subjects (id)'
        """
        errors = errors_of(self._state, kind)
        return summarise(self._state, errors, alpha)

    # Likelihood

    @property
    def llf(self) -> float:
        """The log-likelihood, or with REML the restricted one. Where it is not exact, it is computed on first use."""
        value, _ = self._state.likelihood()
        return value

    @property
    def llf_se(self) -> float:
        """The Monte Carlo error of `llf`."""
        _, error = self._state.likelihood()
        return error

    def refine_llf(self, error: float) -> float:
        """Compute `llf` again, to compare close models of a large cohort. Half the error takes four times as long.

        Args:
            error: The Monte Carlo error to aim for. `llf_se` then has the one that was reached.

        Examples:
            >>> round(fit.refine_llf(0.05), 1)
            -1525.3
        """
        if not (isinstance(error, Real) and error > 0):
            raise ModelError(f"error must be a positive number, not {error!r}")
        value, _ = self._state.likelihood(error)
        return value

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 df - 2 llf`. Lower is better."""
        aic, _ = self._state.criteria()
        return aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `df log(nobs) - 2 llf`. Lower is better."""
        _, bic = self._state.criteria()
        return bic

    # Predictions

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
        particles: int = PARTICLES,
        seed: int = 0,
        client: Any = None,
        processes: str | Sequence[str] | None = None,
        scale: str = "model",
        uncertainty: bool = False,
        outcome: str | None = None,
        event_data: Any = None,
    ) -> pd.DataFrame:
        """Each row's predictive distribution, given rows of the same subject.

        Args:
            data: By default the fit's rows. A row with no response is predicted and not conditioned on.
            kind: `"smooth"` conditions on all of a subject's rows, `"nowcast"` on those up to and at the row's time,
                `"forecast"` on those before it, and `"population"` on none.
            target: `"signal"` (y without noise, or on a link's scale), `"response"` (a new measurement), `"rate"` (the
                signal's derivative in time) or `"process"`. A binary response has a `probability`, and a graded one
                has one for each grade.
            below: Add the `probability` that the target is below this: a number, or one for each row.
            above: Or that it is above this.
            level: Of the central interval, `lower` to `upper`.
            quantiles: The levels of further quantiles.
            draws: How many draws to add for each row.
            window: Make the rate the mean change over this long before the row.
            derivatives: For the rate, the derivative of each ready-made column that changes with time.
            time: The time column, for a model with no process.
            particles: The Monte Carlo effort, where the prediction is not exact.
            seed: Of that Monte Carlo.
            client: A Dask client, whose workers then predict.
            processes: Those that the target includes: `"smooth"`, or names such as `"process1"`. By default all, but
                for a rate with no window only the smooth ones. The result's `attrs["note"]` says what is left out.
            scale: `"original"` undoes the left side's log or the like, or the link. Thresholds, the `median` and the
                interval are then in the response's own unit.
            uncertainty: Allow for that of the parameters. It takes two more predictions for each.
            outcome: Which one, if there are several. The rows of all of them are conditioned on.
            event_data: For a joint model, the event's own table for `data`, as `Event` takes it.

        Examples:
            >>> patient = data[data["id"] == 3]
            >>> fit.predict(patient, "nowcast", "rate", above=0.1)["probability"].round(2).tolist()
            [0.64, 0.57, 0.6, 0.65]
        """
        return self._state.predict(
            data,
            client,
            event_data,
            outcome=outcome,
            kind=kind,
            target=target,
            below=below,
            above=above,
            level=level,
            quantiles=quantiles,
            draws=draws,
            window=window,
            derivatives=derivatives,
            time=time,
            particles=particles,
            seed=seed,
            processes=processes,
            scale=scale,
            uncertainty=uncertainty,
        )

    def predict_event(
        self,
        data: Any = None,
        horizon: float | Sequence[float] | None = None,
        *,
        cause: str | None = None,
        particles: int = PARTICLES,
        seed: int = 0,
        client: Any = None,
        event_data: Any = None,
    ) -> pd.DataFrame:
        """Each row's `probability` of the event within the horizon, given survival so far and the rows up to it.

        Args:
            data: By default the fit's rows. It needs the event's covariates, but not how follow-up ended.
            horizon: A length of time. Several give a column each, such as `probability_2`.
            cause: Give the chance that this cause strikes first: its cumulative incidence. By default, that of any.
            particles: The Monte Carlo effort.
            seed: Of that Monte Carlo.
            client: A Dask client, whose workers then predict.
            event_data: The event's own table for `data`, as `Event` takes it.

        Examples:
            >>> death = ngme.Event("status == 2 ~ age", end="futime / 365.25")
            >>> joint = ngme.fit("log(bili) ~ years + (years | id)", data, event=death)
            >>> joint.predict_event(data[data["id"] == 3], horizon=[1, 5]).columns.tolist()
            ['probability_1', 'probability_5']
        """
        return self._state.predict_event(data, horizon, client, event_data, cause=cause, particles=particles, seed=seed)

    def monitor(self, history: Any = None, target: str = "rate", **options: Any) -> Monitor:
        """An object whose `update` nowcasts each new result.

        Args:
            history: Results to take in first.
            target: As for `predict`.
            **options: Those of `predict`. For a joint model, `horizon` adds the `event_probability` within it, of any
                `cause` or of one.

        Examples:
            >>> monitor = fit.monitor(data[data["id"] == 3], above=0.1)
            >>> result = {"id": 3, "years": 3.0, "sex": "m", "bili": 4.0}
            >>> print(monitor.update(result)["probability"].round(2))
            0.94
        """
        query = self._state.query(kind="nowcast", target=target, **options)
        self._state.design.refuse_pooled()
        monitor = Monitor(self._state.predictor(query), query)
        if history is not None:
            monitor.update(history)
        return monitor

    def simulate(self, data: Any = None, seed: int | None = None, *, events: bool = False) -> pd.Series | pd.DataFrame:
        """A new response, on the scale of the formula's left side, with new random effects, process and noise.

        It is not censored or rounded. With several outcomes, the result has a column for each.

        Args:
            data: The design. By default the fit's rows.
            seed: By default each call draws anew.
            events: For a joint model, also draw each subject's event, up to their `end` in `data`. The result is then
                a frame of the responses, which are NaN after the event, of each cause, and of the new end.

        Examples:
            >>> fit.simulate(seed=1).shape
            (1945,)
        """
        design = self._state.design
        seed = seed_from(seed)
        if events and not self._model.causes:
            raise ModelError("the model has no event to simulate; fit it with event=ngme.Event(...)")
        simulated = self._state.simulate(data, seed, events)
        for name, encoder in zip(simulated.columns, design.outcomes.values(), strict=False):
            simulated[name] = encoder.response.as_levels(simulated[name])
        if events or design.has_named_outcomes:
            return simulated
        return simulated[simulated.columns[0]]

    # Diagnostics

    def diagnostics(
        self,
        data: Any = None,
        *,
        time: str | None = None,
        particles: int = PARTICLES,
        seed: int = 0,
        outcome: str | None = None,
        event_data: Any = None,
    ) -> pd.DataFrame:
        """`pit`, `log_score` (higher is better) and `crps` (lower is better) of each row's one-step forecast.

        Args:
            data: By default the fit's rows.
            time: The time column, for a model with no process.
            particles: The Monte Carlo effort.
            seed: Of that Monte Carlo.
            outcome: Which one, if there are several. Its forecasts use the past of all.
            event_data: For a joint model, the event's own table for `data`, as `Event` takes it.

        Examples:
            >>> print(fit.diagnostics()["log_score"].mean().round(2))
            -0.78
        """
        return self._state.diagnostics(data, event_data, time=time, particles=particles, seed=seed, outcome=outcome)

    def cross_validate(
        self, folds: int = 5, *, time: str | None = None, seed: int = 0, outcome: str | None = None
    ) -> pd.DataFrame:
        """`diagnostics` and `fold` for each row, from a fit that has not seen the row's subject.

        Args:
            folds: How many groups the subjects are dealt into. The model is fitted once without each.
            time: The time column, for a model with no process.
            seed: Of the dealing and the forecasts.
            outcome: Which one, if there are several.

        Examples:
            >>> print(fit.cross_validate(folds=3)["log_score"].mean().round(1))
            -0.8
        """
        state = self._state
        state.design.refuse_pooled()
        query = state.query(kind="forecast", target="response", time=time, seed=seed, outcome=outcome)
        return with_row_labels(state.table(), cross_validate, state.predictor(query), query, state.recipe, folds)

    def cross_validate_event(
        self,
        horizon: float,
        at: float | Sequence[float] | None = None,
        folds: int = 5,
        *,
        seed: int = 0,
        cause: str | None = None,
        versus: "Fit | None" = None,
    ) -> pd.DataFrame:
        """How well the risks predict, from fits that have not seen the subject.

        Each landmark gets a row: the subjects `at_risk`, their `events` within the horizon, the mean risk `predicted`
        and `observed`, `brier` (lower is better), `brier_null` for one risk for all, and `auc`. The scores allow for
        censoring and for competing causes. Columns such as `auc_lower` and `auc_upper` have their 95% intervals.

        Args:
            horizon: A length of time.
            at: The landmarks, at which the risks are given. By default the quartiles of the visits' times.
            folds: How many groups the subjects are dealt into. The model is fitted once without each.
            seed: Of the dealing, the risks and the intervals.
            cause: Score the risks of this one. By default those of any.
            versus: Another joint fit of the same subjects. It adds `brier_gain` and `auc_gain`, with their intervals,
                which are positive where this fit does better.

        Examples:
            >>> death = ngme.Event("status == 2 ~ age", end="futime / 365.25")
            >>> joint = ngme.fit("log(bili) ~ years + (years | id)", data, event=death)
            >>> joint.cross_validate_event(horizon=2, at=3, folds=2)["at_risk"].tolist()
            [245]
        """
        folds = whole_number(folds, "folds", least=2)
        return event_scores_of(self._with_rival(versus), horizon, at, folds, seed=seed, cause=cause)

    def score_event(
        self,
        data: Any,
        horizon: float,
        at: float | Sequence[float] | None = None,
        *,
        seed: int = 0,
        cause: str | None = None,
        versus: "Fit | None" = None,
        event_data: Any = None,
    ) -> pd.DataFrame:
        """The scores of `cross_validate_event` on an outside cohort, with the fit as it is.

        Args:
            data: That cohort's rows, with how each follow-up ended.
            horizon: A length of time.
            at: The landmarks. By default the quartiles of that cohort's visits.
            seed: Of the risks and the intervals.
            cause: Score the risks of this one. By default those of any.
            versus: Another joint fit, over which to give the gains.
            event_data: The event's own table for `data`, as `Event` takes it.

        Examples:
            >>> death = ngme.Event("status == 2 ~ age", end="futime / 365.25")
            >>> joint = ngme.fit("log(bili) ~ years + (years | id)", data[data["trt"] == 0], event=death)
            >>> joint.score_event(data[data["trt"] == 1], horizon=2, at=3)["at_risk"].tolist()
            [126]
        """
        if data is None:
            raise ModelError("score_event needs another cohort's data; for the fit's own, use cross_validate_event")
        states = self._with_rival(versus)
        return event_scores_of(states, horizon, at, None, data=data, event_data=event_data, seed=seed, cause=cause)

    def _with_rival(self, versus: "Fit | None") -> list[FitState]:
        if versus is None:
            return [self._state]
        if not isinstance(versus, Fit):
            raise ModelError(f"versus must be another fit, not {type(versus).__name__}")
        return [self._state, versus._state]

    def _by_outcome(self, frame: pd.DataFrame) -> Any:
        """Return a frame that has a column for each outcome, as a Series if the fit is of a plain formula."""
        if self._state.design.has_named_outcomes:
            return frame.copy()
        return frame[ONLY_OUTCOME].rename(None)

    def _by_fixed_effects(self, residuals: bool) -> Any:
        source = self._state.source_for()
        return self._by_outcome(source.by_row(marginal_fit, self._state.predictor(), residuals))

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The posterior mean of the signal, or of a discrete response, in the fit's rows; a column for each outcome."""
        return self._by_outcome(self._state.latent().of_rows("fitted"))

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The response less `fittedvalues`."""
        return self._by_outcome(self._state.latent().of_rows("resid"))

    @property
    def marginal_fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fixed effects alone, or the mean that they give a discrete response."""
        return self._by_fixed_effects(residuals=False)

    @property
    def marginal_resid(self) -> pd.Series | pd.DataFrame:
        """The response less the fixed effects."""
        return self._by_fixed_effects(residuals=True)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Their posterior means, by subject. Those of any other grouping factor are in `random_effects_of`."""
        by_subject = self._state.latent().subjects
        effects = by_subject.iloc[:, :-1]  # The last column is their V.
        return effects.set_axis(list(self._model.effect_names), axis=1)

    def random_effects_of(self, factor: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The effects of each level of a grouping factor beside the subject, such as each site's.

        Under each of `estimate`, `se`, `lower` and `upper` there is a column for each term. The estimate is the
        posterior mean, and its error takes the parameters as known.

        Args:
            factor: Which one, if there are several.
            alpha: One less the level of the intervals.

        Examples:
            >>> sites = ngme.fit("log(bili) ~ years + (1 | id) + (1 | site)", data.eval("site = id % 10"))
            >>> sites.random_effects_of("site")["se"].shape
            (10, 1)
        """
        return level_effects(self._state.estimate, factor, alpha)

    def latent_variances(self, part: str = "noise") -> pd.Series | pd.DataFrame:
        """The posterior mean of V / h, which is far above 1 at an outlier or a jump.

        Args:
            part: For `"noise"` it is by row, and for `"effects"` by subject. For `"process"`, or in a sum
                `"process1"` and so on, it is by stretch between two visits. With several outcomes, a part has
                its name in `families`, such as `"bili.noise"`.

        Examples:
            >>> robust = ngme.fit("albumin ~ years + (1 | id)", data, noise="t")
            >>> print(data.loc[robust.latent_variances().idxmax(), "albumin"])
            8.01
        """
        model = self._model
        if part not in model.parts:
            raise ModelError(f"the model has no part {part!r}; {did_you_mean(part, model.parts)}")
        latent = self._state.latent()
        _, subjects, stretches = latent
        if part in model.noise_parts:
            outcome = model.outcomes[list(model.noise_parts).index(part)]
            return latent.of_rows("V")[outcome.name].dropna().rename("V")
        if part == "effects":
            return subjects.iloc[:, -1].rename("V")
        of_part = stretches[stretches["part"] == part]
        return of_part.drop(columns="part").reset_index(drop=True)

    # Pictures and files

    def plot(self, what: str = "trace", **options: Any) -> "Figure":
        """A matplotlib figure.

        Args:
            what: `"trace"`, `"qq"`, `"pit"`, `"density"`, `"patient"`, `"caterpillar"` or, for a joint model,
                `"survival"`.
            **options: For `"qq"` and `"pit"`, those of `diagnostics`. For `"patient"`, `subject` and those of
                `predict`. For `"survival"`, `subject`, `horizon`, `data`, `level`, `scale` and `cause`. With several
                outcomes these four need `outcome`, and the first and `"density"` may have it. For `"caterpillar"`,
                those of `random_effects_of`.

        Examples:
            >>> figure = fit.plot("patient", subject=3, above=0.1)
        """
        from ngme.reports.plots import PLOTS

        if what not in PLOTS:
            raise ModelError(f"unknown plot {what!r}; {did_you_mean(what, PLOTS)}")
        return PLOTS[what](self._state, **options)

    def save(self, path: str | os.PathLike[str], include_data: bool = False) -> None:
        """Write the fit to a file, which `ngme.load` opens in this and every later release.

        Args:
            path: Where to write it.
            include_data: Keep the columns that the model uses. Otherwise the file holds no subject's rows.

        Examples:
            >>> fit.save("bilirubin.ngme", include_data=True)
        """
        save_state(self._state, path, include_data)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit. No code from the file is run.

    Args:
        path: A file that `Fit.save` wrote.

    Examples:
        >>> fit.save("bilirubin.ngme")
        >>> ngme.load("bilirubin.ngme").nobs
        1945
    """
    return Fit(load_state(path))


def compare(*fits: Fit, names: list[str] | None = None, likelihoods: bool = True) -> pd.DataFrame:
    """A row for each fit, with its log-likelihood, AIC and BIC.

    `difference` is the fit's log-likelihood less that of the one before it, and `difference_se` its Monte Carlo error.
    Where the two are nested, either way round, it is computed directly if that is more precise, and the row has their
    likelihood-ratio test. Nesting is told from their groups and the spans of their columns, whatever those are called.
    A variance of zero, or a Normal or Cauchy limit, is on the boundary, and gets a mixture of chi-squares.

    Args:
        *fits: Two or more, of the same rows.
        names: A label for each. By default their families.
        likelihoods: False leaves out each fit's own `llf`, `aic` and `bic`, which for a registry take the most time.

    Examples:
        >>> smaller = ngme.fit("log(bili) ~ years + (years | id)", data)
        >>> ngme.compare(smaller, fit)["pvalue"].round(2).tolist()
        [nan, 0.28]
    """
    are_fits = len(fits) >= 2 and all(isinstance(fit, Fit) for fit in fits)
    if not are_fits or (names and len(names) != len(fits)):
        raise ModelError("compare takes two or more fits, and as many names if any")
    states = [fit._state for fit in fits]
    return comparison(states, names, likelihoods)
