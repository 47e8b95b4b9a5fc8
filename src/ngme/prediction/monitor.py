"""Nowcasts that are updated one result at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ngme.design.rows import Rows
from ngme.errors import DataError, ModelError
from ngme.model.quadrature import up_to_each_row
from ngme.prediction.distribution import sampled_as_needed
from ngme.prediction.plan import Target
from ngme.prediction.predictor import Predictor
from ngme.prediction.query import Query
from ngme.tables.ids import id_key
from ngme.tables.readers import as_table
from ngme.tables.table import Table
from ngme_core.checks import stream_key
from ngme_core.codes import Floats
from ngme_core.predictive import Posterior


@dataclass(frozen=True)
class _Patient:
    """The filter's cloud at some visit, and the results since. Only a window makes it keep any.

    With an event it also keeps that visit's row, with no response, for the columns that are carried forward.
    """

    latest: float = -np.inf
    cloud: Floats | None = None
    cloud_time: float = -np.inf
    recent: Rows | None = None
    updates: int = 0


class Monitor:
    """Follows any number of patients. An update costs the same however long the history is. See `Fit.monitor`."""

    def __init__(self, predictor: Predictor, query: Query) -> None:
        if query.uncertainty:
            raise ModelError("a monitor keeps one set of parameters; for uncertainty=True, call predict on the history")
        self._predictor, self._query = replace(predictor, progress=False), query
        self._patients: dict[str, _Patient] = {}

    def update(self, result: Any) -> Any:
        """Take in new results, and return their nowcasts.

        A result with no response is only predicted. If any result is refused, the monitor stays as it was.

        Args:
            result: One, as a dict or a Series, gives a Series. A frame of them gives a frame.
        """
        single = isinstance(result, Mapping | pd.Series)
        table = as_table(pd.DataFrame([dict(result)]) if single else result)
        table = table.for_model([*self._predictor.encoder.columns, self._query.time])
        found = self._predictor.rows(table, self._query)
        if len(found[0].y) < len(table.frame):
            raise DataError("every result needs its subject, its time and all covariates")
        rows, target = found
        steps = [self._advance(table, rows.take(np.array([i])), target, rows.starts[i]) for i in range(len(rows.ids))]
        self._patients.update({id_key(name): patient for name, (patient, _) in zip(rows.ids, steps, strict=True)})
        answers = pd.concat([answer for _, answer in steps]).sort_index().set_axis(table.frame.index)
        return answers.iloc[0].rename(None) if single else answers

    def _advance(self, table: Table, new: Rows, target: Target, start: int) -> tuple[_Patient, pd.DataFrame]:
        patient, count = self._patients.get(id_key(new.ids[0]), _Patient()), len(new.y)
        if new.time[0] < patient.latest:
            raise DataError(
                f"the result in {table.where(new.position[:1])} is earlier than one that subject {new.ids[0]} "
                "already has; a monitor takes results in order of time"
            )
        rows = new if patient.recent is None else new.after(patient.recent)
        if patient.cloud is not None:
            rows = replace(rows, origin=np.array([patient.cloud_time]), resumed=True)
        old = len(rows.y) - count
        # The results that are kept for the window are asked about too, as the first new one, and not reported.
        own = Target(*(values[start + np.maximum(np.arange(-old, count), 0)] for values in target))
        query = replace(self._query, seed=self._query.seed + patient.updates)
        columns = self._predictor.columns(rows, own, query, patient.cloud)
        answer = pd.DataFrame({name: values[old:] for name, values in columns.items()}, new.position)
        return self._settle(patient, rows, query), answer

    def _settle(self, patient: _Patient, rows: Rows, query: Query) -> _Patient:
        """Fold into the cloud the results that no later window can reach back to."""
        seen = ~np.isnan(rows.y)
        if not seen.any():
            return patient
        latest = rows.time[seen][-1]
        settled = seen & (rows.time <= latest - (query.window or 0))

        def only(keep: np.ndarray) -> Rows:
            return rows.select(keep, np.array([0, keep.sum()]))

        patient = replace(patient, latest=latest, updates=patient.updates + 1)
        joint, kept = self._predictor.estimate.model.event is not None, seen.copy()
        kept[0] |= joint and rows.resumed
        if not settled.any():
            return replace(patient, recent=only(kept))
        past, recent = only(kept & (rows.time <= rows.time[settled][-1])), only(seen & ~settled)
        if joint:
            recent = recent.after(replace(past.select(np.array([-1]), np.array([0, 1])), y=np.full(1, np.nan)))
        estimate, cloud = sampled_as_needed(self._predictor.estimate, past, query, patient.cloud)
        model, particles = estimate.model, query.components(estimate.model)
        arrays = estimate.centred(past), past.D, estimate.observed(past)
        if joint:
            mesh = estimate.joint.mesh(past, up_to_each_row(past, estimate.units.span), exact=True)
        else:
            mesh = model.mesh(past, estimate.units, exact=True)
        posterior = Posterior(mesh, *arrays, model.families, estimate.theta, 1)
        cloud = posterior.new_state(particles) if cloud is None else cloud.copy()
        posterior.filter(
            particles, stream_key(np.random.default_rng(query.seed)), None, cloud, patient.cloud is not None
        )
        return replace(patient, cloud=cloud, cloud_time=past.time[-1], recent=recent)
