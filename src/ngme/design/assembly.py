"""Putting a table's matrices together into the `Rows` of a model."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ngme.design.between import FromFormula
from ngme.design.causes import FOLLOW_UP_PARTS, CauseReader
from ngme.design.design import Design
from ngme.design.encoder import Encoder
from ngme.design.follow_up import with_follow_up
from ngme.design.history import History
from ngme.design.limits import check_size
from ngme.design.readings import exposures, read_response
from ngme.design.rows import Measurements, Rows, arrange
from ngme.design.visits import check_visits
from ngme.errors import DataError, naming
from ngme.tables.ids import id_keys, ids_in
from ngme.tables.table import Table
from ngme_core.codes import Floats


def rows_of(table: Table, design: Design) -> Rows:
    """Return the table's measurements that have every value that the model needs, sorted by subject and time."""
    screened = design.screened(table)
    is_visit = screened.is_visit
    if not is_visit.any():
        design.refuse_empty(screened, table, outcome=0)
    encoders = design.outcomes.values()
    check_size(
        int(np.count_nonzero(screened.is_complete)),
        fixed=sum(len(encoder.names["fixed"]) for encoder in encoders),
        effects=sum(len(encoder.names["effects"]) for encoder in encoders),
    )

    outcomes = []
    for number, (name, encoder) in enumerate(design.outcomes.items()):
        with naming(name):
            outcomes.append(_measurements(encoder, screened.complete(number), table))
    rows = arrange(outcomes, screened.labels, design.times_in(table))
    if design.groupings:
        frames = map(screened.complete, range(len(outcomes)))
        rows = with_memberships(design, rows, table, frames, design.factors_in(table))
    rows = with_cells(design, rows, table)

    if design.cluster:
        clusters = id_keys(ids_in(table, design.cluster))
        rows = rows.with_clusters(clusters, rows.subject_in(screened.labels))
    if design.causes:
        rows = with_event(design, rows, table, screened.labels, FOLLOW_UP_PARTS)
    rows = replace(rows, dropped=int(np.count_nonzero(~is_visit)), shard=table.shard)
    return rows.with_origin(design.origin)


def with_memberships(
    design: Design, rows: Rows, table: Table, frames: Iterable[pd.DataFrame], factors: list[pd.Series]
) -> Rows:
    """Add the further grouping factors to the rows of this table. `frames` have those of each outcome."""
    terms = []
    for (name, encoder), frame in zip(design.outcomes.items(), frames, strict=True):
        with naming(name):
            terms.append((encoder.grouping_matrix(frame, table), frame.index.to_numpy()))
    return rows.with_memberships(terms, factors)


def with_cells(design: Design, rows: Rows, table: Table, is_checked: bool = True) -> Rows:
    """Add the visits and arms of any repeated measures to the rows of this table."""
    if not design.visits:
        return rows
    rows = replace(rows, cell=design.cells_in(table, strict=False)[rows.position].astype(np.int64))
    if is_checked:
        check_visits(rows, design.visits)
    return rows


def _measurements(encoder: Encoder, frame: pd.DataFrame, table: Table) -> Measurements:
    y, side, half = read_response(encoder, frame, table)
    trials, offset = exposures(encoder, frame, table)
    return Measurements(
        y=y,
        X=encoder.matrix("fixed", frame, table),
        D=encoder.matrix("effects", frame, table),
        S=noise_terms(encoder, frame, table),
        side=side,
        position=frame.index.to_numpy(),
        half=half,
        trials=trials,
        offset=offset,
    )


def noise_terms(encoder: Encoder, frame: pd.DataFrame, table: Table) -> Floats:
    """Return `Rows.S`: the covariates of the noise's log scale, and then any offset from the weights."""
    columns: list[Floats] = [np.empty((len(frame), 0))]
    if "noise_scale" in encoder.options:
        with_intercept = encoder.matrix("noise_scale", frame, table)
        columns.append(with_intercept[:, 1:])
    if "weights" in encoder.options:
        weights = encoder.matrix("weights", frame, table)
        not_positive = weights[:, 0] <= 0
        if not_positive.any():
            raise DataError(f"weights must be positive, and are not in {table.where(frame.index[not_positive])}")
        columns.append(-np.log(weights) / 2)
    return np.hstack(columns)


def with_event(design: Design, rows: Rows, table: Table, labels: pd.Series, parts: Iterable[str]) -> Rows:
    """Add what a joint model needs to the rows of this table, each of whose rows has its subject in `labels`.

    `parts` are those of the entry, the end and the event that are to be read.
    """
    design.refuse_pooled()
    causes = {}
    for name, encoder in design.causes.items():
        reader = CauseReader(encoder, table, labels)
        strata = np.full(len(rows.ids), "", object)
        if encoder.strata:
            stratum_labels = id_keys(ids_in(table, encoder.strata))
            strata = rows.label_of_subjects(stratum_labels, rows.subject_in(labels), "stratum")
        subjects = reader.subject[rows.position[rows.first_rows]]
        causes[name] = reader.recorded(subjects, parts, strata)

    signals = [_signal_history(encoder, rows, table, number) for number, encoder in enumerate(design.outcomes.values())]
    return with_follow_up(rows, causes, tuple(signals), design.time_kind)


def _signal_history(encoder: Encoder, rows: Rows, table: Table, outcome: int) -> History:
    """Return an outcome's X beside D and Z at any time, from each visit that has its covariates, measured or not."""
    between = FromFormula(encoder, encoder.formula.signal_parts)
    frame = encoder.frame(table, [*encoder.variables(*between.parts), str(encoder.time)])

    is_entry = rows.outcome == outcome
    others = np.flatnonzero(~np.isin(rows.position, rows.position[is_entry], kind="table"))
    others = others[encoder.has_values(frame.iloc[rows.position[others]], *between.parts)]
    candidates = frame.iloc[rows.position[others]]
    matrices = [encoder.matrix(part, candidates, table, strict=False) for part in between.parts]
    is_entry[others] = np.isfinite(np.hstack(matrices)).all(axis=1)

    carried = between.carried(frame.iloc[rows.position[is_entry]])
    return History.of(rows.subject[is_entry], rows.time[is_entry], carried, between, len(rows.ids))
