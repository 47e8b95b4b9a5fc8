"""What a fit holds: its estimates, where its rows are, and what has been computed from them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ngme.data.design import Rows
from ngme.data.encoder import Encoder
from ngme.data.learning import possible_times
from ngme.data.readers import as_table
from ngme.data.table import Table
from ngme.engine.distributed import DaskSource
from ngme.engine.partitions import open_data
from ngme.engine.pool import Pool
from ngme.engine.sources import LocalSource, TableSource
from ngme.errors import DataError
from ngme.inference.estimate import Estimate
from ngme.prediction import predictor
from ngme.prediction.diagnostics import Latent
from ngme.prediction.predictor import Predictor
from ngme.prediction.query import Query
from ngme.prediction.validation import Recipe
from ngme.results import sketch
from ngme.results.grid import Covariates, covariates_of


class FitState:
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
        self._small_sample = estimate.small_sample
        self._sketch = sketch.from_record(self._known.get("sketch", {})) if source is None else {}
        if estimate.loglik is not None:
            self._known["likelihood"] = [estimate.loglik, 0.0]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle takes along only the columns that the model may use, and none that are on a cluster."""
        if not isinstance(self._source, LocalSource):
            return self.__dict__ | {"_source": None}
        table = self._table()
        used = self._encoder.used(table)
        frame = used.frame.assign(**possible_times(self._encoder, table))
        return self.__dict__ | {"_source": LocalSource(replace(used, frame=frame))}

    def _has_rows(self) -> bool:
        return self._source is not None and not (isinstance(self._source, DaskSource) and self._source.closed)

    def _describe_rows(self) -> None:
        """Compute what a saved fit keeps of its rows, while they are within reach."""
        self._varying()
        self._covariates()
        self._sketches()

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
