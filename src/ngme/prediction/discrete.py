"""Predictions of an outcome that is not continuous: by quadrature if the model allows, and else by the filter."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ngme.design.responses import Response
from ngme.design.rows import Rows
from ngme.errors import ModelError
from ngme.inference.estimate import Estimate
from ngme.model.families import Normal
from ngme.model.links import cuts_in, level_chances
from ngme.prediction.distribution import predict_rows, quantile_levels
from ngme.prediction.laws import Counts, Law, Levels
from ngme.prediction.plan import Target
from ngme.prediction.query import Asks, Query, draw_name
from ngme.prediction.signals import Signals, prior_exponential_mean, summarise_signals
from ngme.prediction.tails import moment_order
from ngme.prediction.uncertainty import Columns
from ngme.tables.cells import spell
from ngme_core.codes import Floats


def predicts_by_quadrature(estimate: Estimate) -> bool:
    return estimate.model.has_discrete and estimate.model.can_integrate


def predict_outcome(
    rows: Rows,
    target: Target,
    estimate: Estimate,
    query: Query,
    threads: int,
    progress: bool | None = None,
    cloud: Floats | None = None,
) -> Columns:
    """Return `predict_rows` for an outcome of any kind."""
    if not estimate.model.outcomes[query.outcome].response.is_discrete or query.asks != Asks.OUTCOME:
        return predict_rows(rows, target, estimate, query, threads, progress, cloud)
    if query.uncertainty:
        raise ModelError("uncertainty=True is for a continuous outcome; marginal_means has intervals for any")
    prediction = DiscretePrediction(rows, target, estimate, query, threads, progress, cloud)
    if query.target == "response":
        return prediction.of_response()
    if predicts_by_quadrature(estimate):
        return prediction.of_signal()
    return predict_rows(rows, target, estimate, query, threads, progress, cloud)


@dataclass(frozen=True)
class DiscretePrediction:
    """The arguments of `predict_rows`."""

    rows: Rows
    target: Target
    estimate: Estimate
    query: Query
    threads: int
    progress: bool | None = None
    cloud: Floats | None = None

    @property
    def _response(self) -> Response:
        return self.estimate.model.outcomes[self.query.outcome].response

    def _uniforms(self, count: int) -> Floats:
        """Return so many for each question."""
        return np.random.default_rng([self.query.seed, self.rows.shard]).random((count, len(self.target.row)))

    def _points(self) -> dict[str, Floats]:
        """Return each question's level for the columns that are quantiles. A draw is one at a random level."""
        levels = quantile_levels(self.estimate, self.query)
        if self._response.link == "log" and not isinstance(self.estimate.model.effects, Normal):
            levels = {"median": 0.5} | levels  # as the count may have no mean
        points = {name: np.full(len(self.target.row), level) for name, level in levels.items()}
        return points | {draw_name(number): row for number, row in enumerate(self._uniforms(self.query.draws))}

    # The signal

    def of_signal(self) -> Columns:
        points = self._points()

        def summarise(signals: Signals, some: slice) -> Columns:
            mean = signals.mean_of(signals.values)
            columns = {"mean": mean, "sd": np.sqrt(signals.mean_of((signals.values - mean[:, None]) ** 2))}
            columns.update({name: signals.quantile(level[some]) for name, level in points.items()})
            if self.query.has_threshold:
                below = signals.below(self.target.threshold[some])
                columns["probability"] = below if self.query.above is None else 1 - below
            return columns

        columns = summarise_signals(self.rows, self.target, self.estimate, self.query, self.threads, summarise)
        order = moment_order(self.rows, self.target.row, self.estimate, self.query, has_past=False)
        columns["mean"] = np.where(order > 1, columns["mean"], np.nan)
        columns["sd"] = np.where(order > 2, columns["sd"], np.where(order > 1, np.inf, np.nan))
        return columns

    # The response

    def _over_laws(self, summarise: Callable[[Law, slice], Columns]) -> Columns:
        """Return the columns that `summarise` makes of the laws of some of the questions, for all of them."""
        rows = self.rows
        estimate = self.estimate
        response = self._response
        offset = np.zeros(len(self.target.row)) if rows.offset is None else rows.offset[self.target.row]
        cuts = cuts_in(response, estimate.beta[estimate.model.columns[self.query.outcome].X])
        if not predicts_by_quadrature(estimate):
            by_cut = [self._latent_below(cut - offset) for cut in cuts]
            law = Levels(response, np.column_stack([columns["probability"] for columns in by_cut]))
            return summarise(law, slice(None)) | {name: by_cut[0][name] for name in self.query.horizons}

        name = estimate.model.outcomes[0].dispersion
        dispersion = estimate.values[name] if name else np.inf

        def of_signals(signals: Signals, some: slice) -> Columns:
            if response.has_levels:
                below = np.einsum("nk,nkc->nc", signals.masses, level_chances(response, cuts, signals.values))
                return summarise(Levels(response, below), some)
            trials = None if rows.trials is None else rows.trials[self.target.row[some]]
            law = Counts(response, signals, trials, dispersion)
            columns = summarise(law, some)
            if "mean" in columns and response.link == "log":
                columns |= self._with_prior_tails(law, signals, with_offset.take(some))
            return columns

        with_offset = self.target._replace(offset=self.target.offset + offset)
        return summarise_signals(rows, with_offset, estimate, self.query, self.threads, of_signals)

    def _latent_below(self, threshold: Floats) -> Columns:
        """Return the filter's prediction that signal + noise is below the threshold. Each call draws the same."""
        query = replace(self.query.only_quantiles(()), below=0.0)
        target = self.target._replace(threshold=threshold)
        return predict_rows(self.rows, target, self.estimate, query, self.threads, self.progress, self.cloud)

    def _with_prior_tails(self, law: Counts, signals: Signals, target: Target) -> Columns:
        """Return a count's mean and sd. Until rows pin its effects down, those lie far out in the prior's tail."""
        moments = []
        for power in (1, 2):
            of_prior = np.exp(power * target.offset) * prior_exponential_mean(self.estimate, power * target.effects)
            of_posterior, is_cut_off = signals.exponential_mean(power)
            is_of_prior = (signals.given == 0) | (is_cut_off & np.isinf(of_prior))
            moments.append(np.where(is_of_prior, of_prior, of_posterior))
        with np.errstate(invalid="ignore", over="ignore"):
            mean, variance = law.moments_from(*moments)
        return {"mean": mean, "sd": np.sqrt(variance)}

    def of_response(self) -> Columns:
        response = self._response
        points = self._points()

        def summarise(law: Law, some: slice) -> Columns:
            mean, variance = law.moments()
            columns = {"mean": mean, "sd": np.sqrt(variance)}
            columns.update({name: response.as_numbers(law.quantile(level[some])) for name, level in points.items()})
            if self.query.has_threshold:
                columns["probability"] = self._beyond(law, self.target.threshold[some])
            elif response.kind == "binary" and response.has_levels:
                columns["probability"] = mean
            if isinstance(law, Levels) and response.kind == "ordinal":
                for level, masses in zip(response.levels, law.masses.T, strict=True):
                    columns[f"probability[{spell(level)}]"] = masses
            return columns

        return self._over_laws(summarise)

    def _beyond(self, law: Law, threshold: Floats) -> Floats:
        """Return the probability strictly below, or above, each threshold."""
        is_below = self.query.above is None
        if self._response.has_levels:
            count = np.searchsorted(self._response.scores, threshold, side="left" if is_below else "right")
            last = np.where(np.isnan(threshold), np.nan, count - 1)
        else:
            last = np.ceil(threshold) - 1 if is_below else np.floor(threshold)
        return law.cumulative(last) if is_below else 1 - law.cumulative(last)

    def scores(self) -> Columns:
        """Return the randomised PIT, the log score and the CRPS of each question's own response."""
        y = np.nan_to_num(self.rows.y[self.target.row])
        (shares,) = self._uniforms(1)

        def summarise(law: Law, some: slice) -> Columns:
            below = law.cumulative(y[some] - 1)
            pit = below + shares[some] * (law.cumulative(y[some]) - below)
            return {"pit": pit, "log_score": law.log_mass(y[some]), "crps": law.crps(y[some])}

        return self._over_laws(summarise)
