"""What a fit holds: its estimates, where its rows are, and what has been computed from them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ngme.design.assembly import rows_of
from ngme.design.design import Design
from ngme.design.learning import possible_times
from ngme.design.rows import Rows
from ngme.engine.distributed import DaskSource
from ngme.engine.partitions import LazyTable, open_data, with_event_table, with_subjects
from ngme.engine.pool import Pool
from ngme.engine.sources import LocalSource, TableSource
from ngme.errors import DataError, ModelError
from ngme.inference.estimate import Estimate
from ngme.inference.fitting import Recipe
from ngme.inference.flat import Flat
from ngme.inference.likelihood import log_likelihood
from ngme.prediction.diagnostics import one_step_scores
from ngme.prediction.landmarks import Contender, score_risks
from ngme.prediction.latent import Latent, join_latent, latent_means
from ngme.prediction.predictor import Predictor, predict, predict_event, simulate, varying_columns_of
from ngme.prediction.query import Asks, Query, cause_named
from ngme.spec import whole_number
from ngme.tables.readers import as_table
from ngme.tables.table import Table
from ngme.tables.times import lengths_of_time

_CHEAP_ROWS = 20_000  # Up to here, `summary` and `save` compute the likelihood without being asked.


class FitState:
    """All that lies behind a `Fit`.

    `source` has the fit's rows, and is None for a fit that was saved without them. `known` has what was computed after
    the fit and is saved with it, under the keys that docs/saved-fits.md lists.
    """

    def __init__(
        self,
        design: Design,
        estimate: Estimate,
        source: TableSource | None,
        recipe: Recipe,
        progress: bool | None = None,
        known: Mapping[str, Any] | None = None,
    ) -> None:
        self.design = design
        self.estimate = estimate
        self.source = source
        self.recipe = recipe
        self.progress = progress
        self.known = dict(known or {})
        if estimate.loglik is not None:
            self.known["likelihood"] = [estimate.loglik, 0.0]
        # Each of these is computed on first use.
        self.small_sample = estimate.small_sample
        self.sketches: dict[str, Any] = {}
        self._latent: Latent | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Take along only the columns that the model may use, and none that are on a cluster."""
        if not isinstance(self.source, LocalSource):
            return self.__dict__ | {"source": None}
        table = self.source.table
        typed_table = self.design.typed_table(table)
        frame = typed_table.frame.assign(**possible_times(self.design, table))
        source = LocalSource(replace(typed_table, frame=frame))
        return self.__dict__ | {"source": source}

    # Rows

    def source_for(
        self, data: Any = None, client: Any = None, query: Query | None = None, event_data: Any = None
    ) -> TableSource:
        """Return the source of these data, or by default of the fit's rows, on the cluster if there is a `client`.

        `event_data` is the event's own table for them.
        """
        if data is None:
            if event_data is not None:
                raise ModelError("event_data= goes with new data; the fit's own rows have their events already")
            if self.source is None:
                raise DataError("this fit holds no rows. Pass the data, or save the fit with include_data=True")
            if client is None or not isinstance(self.source, LocalSource):
                return self.source
            data = self.source.table

        design = self.design
        design.refuse_pooled()
        time = design.time
        if not time and query:
            time = query.time
        model_columns = [*design.columns, time]
        table = as_table(data) if client is None else open_data(data)
        if isinstance(table, Table):
            table = table.for_model(model_columns)
        table = with_subjects(table, design)
        if event_data is not None:
            if not design.causes:
                raise ModelError("the model has no event, so it takes no event_data")
            event_table = as_table(event_data).for_model(model_columns)
            table = with_event_table(client, table, event_table, design, may_have_others=True)

        if client is None and isinstance(table, Table):
            return LocalSource(table)
        return self._source_on_cluster(table, client, query, time)

    def _source_on_cluster(
        self, table: Table | LazyTable, client: Any, query: Query | None, time: str | None
    ) -> DaskSource:
        """Send the workers only the columns that the model and `query` need, if the query can tell."""
        group = self.design.group
        sort_keys = [group, time]
        model_columns = [*self.design.columns, time]

        kept = None
        query_columns = query.columns_used(table.names) if query else None
        if query_columns is not None:
            kept = [name for name in table.names if name in model_columns or name in query_columns]
        if query and query.kind == "population" and group not in table.names:
            group = None  # Such a prediction needs no subjects.
        return DaskSource(client, table, group, kept, sort_keys)

    def table(self) -> Table:
        """Return the fit's table, which must be in memory."""
        source = self.source_for()
        if not isinstance(source, LocalSource):
            raise DataError("the fit's rows are on a cluster, and this needs them in memory")
        return source.table

    def rows(self) -> Pool[Rows]:
        return self.source_for().tables.derive(rows_of, self.design)

    def varying(self) -> list[str]:
        """Return the columns that change within subjects."""
        if "varying" not in self.known and self.source is not None:
            by_shard = self.source.tables.map(varying_columns_of, self.design)
            self.known["varying"] = sorted(set().union(*by_shard))
        return list(self.known.get("varying", []))

    # Likelihood

    def likelihood(self, wanted_error: float | None = None) -> tuple[float, float]:
        """Return the log-likelihood and its Monte Carlo error. It is computed if it is not yet known well enough."""
        _, error = self.known.get("likelihood", (None, None))
        if error is None or (wanted_error is not None and error > wanted_error):
            if self.source is None and wanted_error is None:
                raise DataError("the likelihood was not computed before this fit was saved; ask for llf, then save")
            computed = log_likelihood(self.rows(), self.estimate, self.recipe.engine, self.progress, wanted_error)
            self.known["likelihood"] = list(computed)
        value, error = self.known["likelihood"]
        return value, error

    @property
    def has_rows(self) -> bool:
        """Whether the fit's rows are within reach."""
        cluster_has_gone = isinstance(self.source, DaskSource) and self.source.closed
        return self.source is not None and not cluster_has_gone

    def has_likelihood(self) -> bool:
        """Return whether the likelihood is known. It is computed first, if that is cheap."""
        is_cheap = self.estimate.counts.rows <= _CHEAP_ROWS and self.estimate.model.can_filter
        if self.has_rows and is_cheap:
            self.likelihood()
        return "likelihood" in self.known

    def criteria(self) -> tuple[float, float]:
        """Return AIC and BIC."""
        loglik, _ = self.likelihood()
        df = self.estimate.df
        aic = 2 * df - 2 * loglik
        bic = df * math.log(self.estimate.counts.rows) - 2 * loglik
        return aic, bic

    # Predictions

    def lengths(self, given: Any, what: str) -> Any:
        """Return lengths of time that the user gave, in the unit of the model's time."""
        return lengths_of_time(given, self.design.time_kind, what)

    def query(self, outcome: str | None = None, cause: str | None = None, **options: Any) -> Query:
        """Make the query for a prediction's options, among which lengths of time may be durations."""
        for name in ("window", "horizon"):
            if name in options:
                options[name] = self.lengths(options[name], name)
        if options.get("asks", Asks.OUTCOME) == Asks.OUTCOME:
            options["outcome"] = self.design.outcome_named(outcome)
        query = Query(cause=cause_named(self.estimate.model, cause), **options)
        is_discrete = self.design.encoder_of(query.outcome).response.is_discrete
        return replace(query, scale="model") if is_discrete and query.target == "response" else query  # its only scale

    def risk_query(self, horizon: Any, **options: Any) -> Query:
        """Make the query for the risk of the event alone."""
        if horizon is None:
            raise ModelError("say how far ahead to look: give horizon=, in the unit of the time")
        return self.query(kind="nowcast", level=None, horizon=horizon, recheck=False, asks=Asks.RISK, **options)

    def predictor(self, query: Query | None = None, source: TableSource | None = None) -> Predictor:
        """Check `query`, and return a predictor that can answer it where `source` is."""
        varying: tuple[str, ...] = ()
        if query:
            query.check(self.estimate.model)
            if query.target == "rate" or query.scale == "original":
                varying = tuple(self.varying())
        if isinstance(source, DaskSource):
            threads = source.threads
            progress: bool | None = False
        else:
            threads = self.recipe.engine.thread_count
            progress = self.progress
        flat = Flat(self.estimate, has_new_levels=source is not self.source)
        return Predictor(self.design, flat, threads, progress, varying)

    def predict(self, data: Any, client: Any = None, event_data: Any = None, **options: Any) -> pd.DataFrame:
        query = self.query(**options)
        source = self.source_for(data, client, query, event_data)
        are_fit_rows = data is None
        predictions = source.by_row(predict, self.predictor(query, source), query, are_fit_rows)
        note = query.note(self.estimate.model)
        if note and isinstance(predictions, pd.DataFrame):  # A Dask frame has no attrs.
            predictions.attrs["note"] = note
        return predictions

    def predict_event(
        self, data: Any, horizon: Any, client: Any = None, event_data: Any = None, **options: Any
    ) -> pd.DataFrame:
        query = self.risk_query(horizon, **options)
        source = self.source_for(data, client, query, event_data)
        are_fit_rows = data is None
        return source.by_row(predict_event, self.predictor(query, source), query, are_fit_rows)

    def simulate(self, data: Any, seed: int, events: bool = False) -> pd.DataFrame:
        """Return a column for each outcome, in which a level is its number, and then any for the `events`."""
        are_fit_rows = data is None
        return self.source_for(data).by_row(simulate, self.predictor(), seed, are_fit_rows, events)

    def diagnostics(self, data: Any, event_data: Any = None, **options: Any) -> pd.DataFrame:
        query = self.query(kind="forecast", target="response", **options)
        source = self.source_for(data, event_data=event_data)
        return source.by_row(one_step_scores, self.predictor(query, source), query)

    def contender(self, horizon: Any, data: Any = None, event_data: Any = None, **options: Any) -> Contender:
        """Return the fit for the scoring of its risks, on these data or by default on its own rows."""
        query = self.risk_query(horizon, **options)
        predictor = self.predictor(query)
        source = self.source_for(data, event_data=event_data)
        table = source.table if isinstance(source, LocalSource) else self.table()
        return Contender(table, predictor, query, self.recipe)

    def latent(self) -> Latent:
        """Return the posterior means of all that is not observed, for the fit's rows."""
        if self._latent is None:
            source = self.source_for()
            by_shard = source.tables.map(latent_means, self.predictor(source=source))
            self._latent = join_latent(by_shard)
        return self._latent


def event_scores_of(
    states: list[FitState], horizon: Any, at: Any, folds: int | None, **contender_options: Any
) -> pd.DataFrame:
    """Return the scores of the first fit's risks, with its gains over any second. `folds` cross-validates them."""
    if folds is not None:
        folds = whole_number(folds, "folds", least=2)
    contenders = [state.contender(horizon, **contender_options) for state in states]
    return score_risks(contenders, states[0].lengths(at, "at"), folds)
