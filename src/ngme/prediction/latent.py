"""The posterior means of what is latent, which show the rows, subjects and stretches of time that are unusual."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.assembly import rows_of
from ngme.design.rows import Rows
from ngme.inference import streams
from ngme.inference.estimate import Estimate
from ngme.inference.integration.effects import posteriors_of
from ngme.model.model import Model
from ngme.prediction.custom import smooth_custom
from ngme.prediction.discrete import predict_outcome, predicts_by_quadrature
from ngme.prediction.plan import Plan, make_plan, posterior_of, target_of
from ngme.prediction.predictor import Predictor, by_outcome
from ngme.prediction.query import Asks, Query
from ngme.tables.table import Table
from ngme_core.checks import stream_key
from ngme_core.codes import Floats, Ints
from ngme_core.mesh import Mesh
from ngme_core.predictive import MEAN, Posterior


class Latent(NamedTuple):
    """Posterior means given all of the fit's rows."""

    rows: pd.DataFrame  # by the user's labels. Under each of fitted, resid and V of the noise, each outcome's.
    subjects: pd.DataFrame  # U, then its V
    stretches: pd.DataFrame  # V / h of each process, with its part

    def of_rows(self, name: str) -> pd.DataFrame:
        """Return "fitted", "resid" or "V", with a column for each outcome."""
        columns = self.rows.loc[:, self.rows.columns.get_level_values(0) == name]
        return columns.droplevel(0, axis=1)


def latent_means(table: Table, predictor: Predictor) -> tuple[Latent, Ints, Ints]:
    """Return one shard's posterior means, and the places in the whole table of its rows and of its subjects' first."""
    estimate = predictor.estimate
    rows = predictor.flat.rows(rows_of(table, predictor.design))
    every_row = np.arange(len(rows.y))
    if predicts_by_quadrature(estimate):
        effects = posteriors_of(rows, estimate, predictor.threads).effects
        fitted: Floats = np.empty(len(rows.y))
        noise_v: Floats = np.ones(len(rows.y))
        stretches = pd.DataFrame()
    else:
        fitted, noise_v, effects, stretches = _smoothed(rows, estimate, predictor.threads)
    for number, outcome in enumerate(estimate.model.outcomes):
        if outcome.response.is_discrete:
            own = np.flatnonzero(rows.outcome == number)
            query = Query(target="response", level=None, outcome=number, seed=estimate.seed)
            target = target_of(rows, own, estimate, query)
            fitted[own] = predict_outcome(rows, target, estimate, query, predictor.threads, progress=False)["mean"]

    effects[:, :-1] *= estimate.units.y_of(estimate.model.outcome_of_columns("D"))  # all but V
    if predictor.flat.fitted.model.repeated:  # whose effects stand for the noise
        fitted = rows.X @ estimate.beta
        noise_v = effects[rows.subject, -1]
        effects = effects[:, -1:]
    columns = {"fitted": fitted, "resid": responses_of(rows, estimate.model) - fitted, "V": noise_v}
    frames = {name: by_outcome(values, rows, every_row, predictor.design) for name, values in columns.items()}
    by_row = pd.concat(frames, axis=1)
    row_places = table.order[by_row.index]
    by_row.index = table.frame.index[by_row.index]

    by_subject = pd.DataFrame(effects, index=rows.ids.rename(predictor.design.group))
    subject_places = np.minimum.reduceat(table.order[rows.position], rows.starts[:-1])
    return Latent(by_row, by_subject, stretches), row_places, subject_places


def responses_of(rows: Rows, model: Model) -> Floats:
    """Return `Rows.y`, with each level as the number that stands for it."""
    y = rows.y.copy()
    for number, outcome in enumerate(model.outcomes):
        is_own = rows.outcome == number
        y[is_own] = outcome.response.as_numbers(y[is_own])
    return y


def _smoothed(rows: Rows, estimate: Estimate, threads: int) -> tuple[Floats, Floats, Floats, pd.DataFrame]:
    """Return the mean of each row's signal, and then those of `_smooth_banded`."""
    query = Query(level=None, asks=Asks.EVERY_OUTCOME)
    target = target_of(rows, np.arange(len(rows.y)), estimate, query)
    plan = make_plan(rows, target, estimate, query, levels=np.empty(0))
    posterior = posterior_of(plan, estimate, threads)
    key = stream_key(np.random.default_rng([estimate.seed, rows.shard, streams.LATENT_MEANS]))
    smooth = _smooth_banded if estimate.model.banded else _smooth_custom
    noise_v, effects, stretches = smooth(plan, posterior, estimate, query, key)
    return posterior.answers[:, MEAN] * estimate.units.y_of(rows.outcome), noise_v, effects, stretches


def join_latent(parts: list[tuple[Latent, Ints, Ints]]) -> Latent:
    """Join the `latent_means` of all shards, with the rows and the subjects in the order of the whole table."""
    latents, row_places, subject_places = zip(*parts, strict=True)
    row_order = np.argsort(np.concatenate(row_places))
    subject_order = np.argsort(np.concatenate(subject_places))
    return Latent(
        rows=pd.concat([latent.rows for latent in latents]).iloc[row_order],
        subjects=pd.concat([latent.subjects for latent in latents]).iloc[subject_order],
        stretches=pd.concat([latent.stretches for latent in latents]),
    )


def _smooth_banded(
    plan: Plan, posterior: Posterior, estimate: Estimate, query: Query, key: int
) -> tuple[Floats, Floats, pd.DataFrame]:
    """Return the means of the noise's V, of U beside its V, and of the processes' V / h between visits."""
    model = estimate.model
    smoothed = posterior.smooth(query.components(model), key, record=True, tolerance=query.tolerance)
    by_process = []
    for i, part in enumerate(model.process_parts):
        stretches = _between_visits(plan.rows, plan.mesh, i, smoothed.ratios[:, i])
        by_process.append(stretches.assign(part=part))
    noise_v = smoothed.ratios[plan.mesh.step_of_row, len(model.processes) + plan.rows.outcome]
    return noise_v, smoothed.effects, pd.concat(by_process) if by_process else pd.DataFrame()


def _smooth_custom(
    plan: Plan, posterior: Posterior, estimate: Estimate, query: Query, key: int
) -> tuple[Floats, Floats, pd.DataFrame]:
    """Return the same for a custom process, whose nodes have no times and are given by their numbers."""
    smoothed = smooth_custom(plan, posterior, estimate, query, key)
    first_nodes = smoothed.elements.first
    counts = np.diff(first_nodes)
    columns = {
        "subject": plan.rows.ids.repeat(counts),
        "node": np.arange(len(smoothed.node_ratios)) - np.repeat(first_nodes[:-1], counts),
        "V": smoothed.node_ratios,
        "part": next(iter(estimate.model.process_parts)),
    }
    return smoothed.noise_v, smoothed.effects, pd.DataFrame(columns)


def _between_visits(rows: Rows, mesh: Mesh, process: int, ratios: Floats) -> pd.DataFrame:
    """Return the sum of V over the sum of h from each visit back to the one before. `ratios` are each step's V / h."""
    cells = mesh.cells[:, process]
    steps = np.arange(len(cells))
    step_of_row = mesh.step_of_row
    last_row_steps = np.repeat(step_of_row[rows.starts[1:] - 1], np.diff(mesh.first))
    is_after_last_row = steps > last_row_steps  # on the way to an event
    is_outside_visits = cells["width"] < 0  # in a margin of the symmetric Matérn's mesh
    h = np.where(is_outside_visits | is_after_last_row, 0, cells["mass"])

    n = len(rows.y)
    next_row = np.minimum(np.searchsorted(step_of_row, steps), n - 1)
    total_h = np.bincount(next_row, weights=h, minlength=n)
    total_v = np.bincount(next_row, weights=h * ratios, minlength=n)

    first_rows = rows.starts[:-1]
    start = np.roll(rows.time, 1)
    start[first_rows] = rows.time[first_rows]
    if rows.origin is not None and not mesh.kinds[process].stationary:
        start[first_rows] = rows.origin
    has_length = (rows.time > start) & (total_h > 0)
    columns = {
        "subject": rows.ids[rows.subject],
        "start": start,
        "end": rows.time,
        "V": total_v / np.where(has_length, total_h, 1),
    }
    return pd.DataFrame(columns)[has_length]
