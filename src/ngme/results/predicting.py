"""The members of `Fit` that look at single rows and subjects."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ngme.data.times import lengths_of_time
from ngme.engine.sources import labelled
from ngme.errors import ModelError, nearest
from ngme.inference.control import whole_number
from ngme.prediction import predictor
from ngme.prediction.diagnostics import Latent, joined, latent_means, marginal_fit, one_step_scores
from ngme.prediction.event_scores import cross_validate_event
from ngme.prediction.monitor import Monitor
from ngme.prediction.query import PARTICLES, Query
from ngme.prediction.validation import cross_validate
from ngme.results.state import FitState


class Predicting(FitState):
    def _lengths(self, given: Any, what: str) -> Any:
        return lengths_of_time(given, self._encoder.time_kind, what)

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
    ) -> pd.DataFrame:
        """Each row's predictive distribution, given rows of the same subject.

        Args:
            data: By default the fit's rows. A row with no response is predicted and not conditioned on.
            kind: `"smooth"` conditions on all of a subject's rows, `"nowcast"` on those up to and at the row's time,
                `"forecast"` on those before it, and `"population"` on none.
            target: `"signal"` (y without noise), `"response"` (a new measurement), `"rate"` (the signal's derivative
                in time) or `"process"`.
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
            scale: `"original"` undoes the left side's log or the like. Thresholds, the `median` and the interval are
                then in the response's own unit.
            uncertainty: Allow for that of the parameters. It takes two more predictions for each.
        """
        window = self._lengths(window, "window")
        asked = kind, target, level, below, above, quantiles, draws, window, derivatives or {}
        query = Query(*asked, time, particles, seed, processes, scale, uncertainty)
        source = self._data(data, client, query)
        frame = source.by_row(predictor.predict, self._predictor(query, source), query, data is None)
        if isinstance(frame, pd.DataFrame) and (note := query.note(self._estimate.model)):
            frame.attrs["note"] = note
        return frame

    def predict_event(
        self,
        data: Any = None,
        horizon: float | Sequence[float] | None = None,
        *,
        particles: int = PARTICLES,
        seed: int = 0,
        client: Any = None,
    ) -> pd.DataFrame:
        """Each row's `probability` of the event within the horizon, given survival so far and the rows up to it.

        Args:
            data: By default the fit's rows. It needs the event's covariates, but not the outcome.
            horizon: A length of time. Several give a column each, such as `probability_2`.
            particles: The Monte Carlo effort.
            seed: Of that Monte Carlo.
            client: A Dask client, whose workers then predict.
        """
        query = _risk_query(self._lengths(horizon, "horizon"), particles=particles, seed=seed)
        source = self._data(data, client, query)
        return source.by_row(predictor.predict_event, self._predictor(query, source), query, data is None)

    def monitor(self, history: Any = None, target: str = "rate", **options: Any) -> Monitor:
        """An object whose `update` nowcasts each new result.

        Args:
            history: Results to take in first.
            target: As for `predict`.
            **options: Those of `predict`. For a joint model, `horizon` adds the `event_probability` within it.
        """
        options |= {name: self._lengths(options[name], name) for name in options.keys() & {"window", "horizon"}}
        query = Query("nowcast", target, **options)
        self._encoder.refuse_pooled()
        monitor = Monitor(self._predictor(query), query)
        if history is not None:
            monitor.update(history)
        return monitor

    def simulate(self, data: Any = None, seed: int | None = None, *, events: bool = False) -> pd.Series | pd.DataFrame:
        """A new response, on the scale of the formula's left side, with new random effects, process and noise.

        It is not censored.

        Args:
            data: The design. By default the fit's rows.
            seed: By default each call draws anew.
            events: For a joint model, also draw each subject's event, up to their `end` in `data`. The result is then
                a frame of the response, which is NaN after the event, the event, and the new end.
        """
        seed = None if seed is None else whole_number(seed, "seed", 0)
        if events and not self._estimate.model.event:
            raise ModelError("the model has no event to simulate; fit it with event=ngme.Event(...)")
        frame = self._data(data).by_row(predictor.simulate, self._predictor(), seed, data is None, events)
        return frame if events else frame[self._encoder.names["response"][0]]

    # Diagnostics

    def diagnostics(
        self, data: Any = None, *, time: str | None = None, particles: int = PARTICLES, seed: int = 0
    ) -> pd.DataFrame:
        """`pit`, `log_score` (higher is better) and `crps` (lower is better) of each row's one-step forecast.

        Args:
            data: By default the fit's rows.
            time: The time column, for a model with no process.
            particles: The Monte Carlo effort.
            seed: Of that Monte Carlo.
        """
        query, source = Query("forecast", "response", time=time, particles=particles, seed=seed), self._data(data)
        return source.by_row(one_step_scores, self._predictor(query, source), query)

    def cross_validate(self, folds: int = 5, *, time: str | None = None, seed: int = 0) -> pd.DataFrame:
        """`diagnostics` and `fold` for each row, from a fit that has not seen the row's subject.

        Args:
            folds: How many groups the subjects are dealt into. The model is fitted once without each.
            time: The time column, for a model with no process.
            seed: Of the dealing and the forecasts.
        """
        self._encoder.refuse_pooled()
        query = Query("forecast", "response", time=time, seed=seed)
        return labelled(self._table(), cross_validate, self._predictor(query), query, self._recipe, folds)

    def cross_validate_event(
        self, horizon: float, at: float | Sequence[float] | None = None, folds: int = 5, *, seed: int = 0
    ) -> pd.DataFrame:
        """How well the risks predict, from fits that have not seen the subject. The scores allow for censoring.

        Each landmark gets a row: the subjects `at_risk`, their `events` within the horizon, the mean risk `predicted`
        and `observed`, `brier` (lower is better), `brier_null` for one risk for all, and `auc`.

        Args:
            horizon: A length of time.
            at: The landmarks, at which the risks are given. By default the quartiles of the visits' times.
            folds: How many groups the subjects are dealt into. The model is fitted once without each.
            seed: Of the dealing and the risks.
        """
        query, at = _risk_query(self._lengths(horizon, "horizon"), seed=seed), self._lengths(at, "at")
        return cross_validate_event(self._table(), self._predictor(query), query, self._recipe, folds, at)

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
        """The response less `fittedvalues`."""
        return self._posterior().rows["resid"].rename(None)

    @property
    def marginal_fittedvalues(self) -> pd.Series:
        """The fixed effects alone."""
        return self._marginal()["fitted"].rename(None)

    @property
    def marginal_resid(self) -> pd.Series:
        """The response less the fixed effects."""
        return self._marginal()["resid"].rename(None)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Their posterior means, by subject."""
        return self._posterior().subjects.iloc[:, :-1].set_axis(list(self._estimate.model.effect_names), axis=1)

    def latent_variances(self, part: str = "noise") -> pd.Series | pd.DataFrame:
        """The posterior mean of V / h, which is far above 1 at an outlier or a jump.

        Args:
            part: For `"noise"` it is by row, and for `"effects"` by subject. For `"process"`, or in a sum
                `"process1"` and so on, it is by stretch between two visits.
        """
        if part not in self._estimate.model.parts:
            raise ModelError(f"the model has no part {part!r}; {nearest(part, self._estimate.model.parts)}")
        rows, subjects, stretches = self._posterior()
        if part in self._estimate.model.process_parts:
            return stretches[stretches["part"] == part].drop(columns="part").reset_index(drop=True)
        return (rows["V"] if part == "noise" else subjects.iloc[:, -1]).rename("V")


def _risk_query(horizon: Any, **options: Any) -> Query:
    if horizon is None:
        raise ModelError("say how far ahead to look: give horizon=, in the unit of the time")
    return Query("nowcast", level=None, horizon=horizon, recheck=False, **options)
