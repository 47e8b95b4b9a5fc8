"""Nowcasts that are updated one result at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ngme.design.encoder import ENDS
from ngme.design.rows import Rows
from ngme.errors import DataError, ModelError
from ngme.model.quadrature import up_to_each_row
from ngme.prediction.discrete import predicts_by_quadrature
from ngme.prediction.distribution import matched_to_censoring
from ngme.prediction.plan import Target
from ngme.prediction.predictor import Predictor
from ngme.prediction.query import Query
from ngme.tables.ids import id_key
from ngme.tables.readers import as_table
from ngme.tables.table import Table
from ngme_core.checks import stream_key
from ngme_core.codes import Floats


@dataclass(frozen=True)
class _Patient:
    """What a monitor keeps of one patient: the filter's particles at some visit, and the results since.

    Only a window, or quadrature, makes it keep any results. With an event, `recent` also has the follow-up
    from that visit on, for the columns that are carried forward.
    """

    latest: float = -np.inf  # the time of the last response
    cloud: Floats | None = None  # the particles
    cloud_time: float = -np.inf
    recent: Rows | None = None
    updates: int = 0  # so far, which gives each its seed


class Monitor:
    """Follows any number of patients. An update costs the same however long the history is. See `Fit.monitor`."""

    def __init__(self, predictor: Predictor, query: Query) -> None:
        if query.uncertainty:
            raise ModelError("a monitor keeps one set of parameters; for uncertainty=True, call predict on the history")
        self._predictor = replace(predictor, progress=False)
        self._query = query
        self._patients: dict[str, _Patient] = {}

    def update(self, result: Any) -> Any:
        """Take in new results, and return their nowcasts.

        A result with no response is only predicted. If any result is refused, the monitor stays as it was.

        Args:
            result: One, as a dict or a Series, gives a Series. A frame of them gives a frame.

        Examples:
            >>> monitor = fit.monitor(time="years")
            >>> monitor.update({"id": 999, "years": 0.0, "sex": "f", "bili": 1.2}).index[:2].tolist()
            ['mean', 'sd']
        """
        is_single = isinstance(result, Mapping | pd.Series)
        table = as_table(pd.DataFrame([dict(result)]) if is_single else result)
        table = self._with_every_response(table.for_model([*self._predictor.design.columns, self._query.time]))
        table = self._predictor.design.with_subjects(table)
        rows, target = self._predictor.rows(table, self._query)
        if len(target.row) < len(table.frame):
            raise DataError("every result needs its subject, its time and all covariates")

        first_questions = np.searchsorted(target.row, rows.starts)
        updated = {}
        answers = []
        for subject, subject_id in enumerate(rows.ids):
            new_rows = rows.take(np.array([subject]))
            new_target = target.take(np.arange(first_questions[subject], first_questions[subject + 1]))
            new_target = new_target._replace(row=new_target.row - rows.starts[subject])
            patient, answer = self._advance(table, new_rows, new_target)
            updated[id_key(subject_id)] = patient
            answers.append(answer)
        self._patients.update(updated)  # only now, as none has been refused

        frame = pd.concat(answers).sort_index().set_axis(table.frame.index)
        return frame.iloc[0].rename(None) if is_single else frame

    def _with_every_response(self, table: Table) -> Table:
        """Add blanks for each outcome that these results do not mention, so long as they mention one."""
        responses = [encoder.variables(*ENDS) for encoder in self._predictor.design.outcomes.values()]
        if not any(set(names) <= set(table.names) for names in responses):
            return table
        absent = {name for names in responses for name in names}.difference(table.names)
        return replace(table, frame=table.frame.assign(**dict.fromkeys(absent, np.nan)))

    def _advance(self, table: Table, new: Rows, target: Target) -> tuple[_Patient, pd.DataFrame]:
        """Return one patient after their new rows, and the nowcasts of those."""
        patient = self._patients.get(id_key(new.ids[0]), _Patient())
        if new.time[0] < patient.latest:
            raise DataError(
                f"the result in {table.where(new.position[:1])} is earlier than one that subject {new.ids[0]} "
                "already has; a monitor takes results in order of time"
            )
        rows = new if patient.recent is None else new.after(patient.recent)
        if patient.cloud is not None:
            rows = replace(rows, origin=np.array([patient.cloud_time]), resumed=True)

        positions = new.position[target.row]
        target = target._replace(row=target.row + len(rows.y) - len(new.y))
        query = replace(self._query, seed=self._query.seed + patient.updates)
        answer = pd.DataFrame(self._predictor.columns(rows, target, query, patient.cloud), index=positions)
        return self._absorb(patient, rows, query), answer

    def _absorb(self, patient: _Patient, rows: Rows, query: Query) -> _Patient:
        """Fold into the patient's particles the results that no later window can reach back to."""
        has_response = ~np.isnan(rows.y)
        if not has_response.any():
            return patient
        latest = rows.time[has_response][-1]
        patient = replace(patient, latest=latest, updates=patient.updates + 1)

        is_settled = has_response & (rows.time <= latest - (query.window or 0))
        is_settled &= not predicts_by_quadrature(self._predictor.estimate)  # which needs every row
        recent = _only(rows, has_response & ~is_settled)
        if not is_settled.any():
            return replace(patient, recent=recent)

        past = _only(rows, is_settled)
        cloud_time = past.time[-1]
        if recent.follow_up:
            recent = replace(recent, follow_up=recent.follow_up.since(cloud_time))
        cloud = self._filtered(patient.cloud, past, query)
        return replace(patient, cloud=cloud, cloud_time=cloud_time, recent=recent)

    def _filtered(self, cloud: Floats | None, rows: Rows, query: Query) -> Floats:
        """Return the particles after these rows, from `cloud` or else from the prior."""
        estimate, cloud = matched_to_censoring(self._predictor.estimate, rows, query, cloud)
        if estimate.model.causes:
            mesh = estimate.joint.mesh(rows, up_to_each_row(rows, estimate.units.span), exact=True)
        else:
            mesh = estimate.model.mesh(rows, estimate.units, exact=True)
        posterior = estimate.posterior(rows, mesh, threads=1)
        particles = query.components(estimate.model)
        state = posterior.new_state(particles) if cloud is None else cloud.copy()
        key = stream_key(np.random.default_rng(query.seed))
        posterior.filter(particles, key, state=state, resume=cloud is not None)
        return state


def _only(rows: Rows, is_kept: np.ndarray) -> Rows:
    """Return some of a single subject's rows."""
    return rows.select(is_kept, starts=np.array([0, is_kept.sum()]))
