"""How well a model forecasts, and which rows and stretches of time it finds unusual."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ngme.design.assembly import rows_of
from ngme.design.rows import Rows
from ngme.errors import NoRows
from ngme.prediction.distribution import predict_rows
from ngme.prediction.general import smooth_custom
from ngme.prediction.plan import Plan, make_plan, posterior_of, target_of
from ngme.prediction.predictor import Predictor
from ngme.prediction.query import Query
from ngme.tables.table import Table
from ngme_core.checks import stream_key
from ngme_core.codes import Floats, Ints
from ngme_core.predictive import MEAN

_CRPS_NODES = 24
_LEAST_CHANCE = 1e-7  # that the kernels can tell from zero, on either side


def one_step_scores(table: Table, predictor: Predictor, query: Query) -> pd.DataFrame:
    """PIT, log score and CRPS of each observed row's forecast.

    The CRPS is twice the quantile loss, integrated over the levels. Unlike E|X - y| that is finite for a Cauchy.
    A censored row is scored on the forecast censored at its limit, and its PIT is drawn from the range that is left.
    """
    found = predictor.rows(table, query)
    if np.isnan(found[0].y).all():
        raise NoRows("no row has a response to score")
    rows, estimate = found[0], predictor.estimate
    nodes, weights = np.polynomial.legendre.leggauss(_CRPS_NODES)
    levels, weights = np.sin(np.pi / 4 * (nodes + 1)) ** 2, np.pi / 4 * np.cos(np.pi / 2 * nodes) * weights
    gaussian = estimate.with_censoring(bool(rows.side.any())).model.families.gaussian
    query = replace(query, level=None, below=0.0, quantiles=() if gaussian else tuple(levels))
    out = predict_rows(
        rows, found[1]._replace(threshold=rows.y), estimate, query, predictor.threads, predictor.progress
    )
    if gaussian:
        z = (rows.y - out["mean"]) / out["sd"]
        crps = out["sd"] * (
            z * (2 * special.ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi)
        )
    else:
        misses = [rows.y - out[f"q{level:g}"] for level in levels]
        misses = [np.where(rows.side * miss < 0, 0, miss) for miss in misses]
        crps = 2 * sum(w * miss * (level - (miss < 0)) for w, miss, level in zip(weights, misses, levels, strict=True))
    pit, log_score = out["probability"], out["log_density"]
    if rows.side.any():
        share, beyond = (
            np.random.default_rng([query.seed, rows.part]).random(len(pit)),
            np.where(rows.side < 0, pit, 1 - pit),
        )
        log_score = np.where(rows.side == 0, log_score, np.log(np.maximum(beyond, _LEAST_CHANCE)))
        pit = pit + rows.side * share * beyond
    scores = pd.DataFrame({"pit": pit, "log_score": log_score, "crps": crps}, rows.position)
    return scores[~np.isnan(rows.y)]


class Latent(NamedTuple):
    """Posterior means given all of the fit's rows."""

    rows: pd.DataFrame  # by the user's labels: fitted, resid, and V of the noise
    subjects: pd.DataFrame  # U, then its V
    stretches: pd.DataFrame  # V / h of each process, with its part


def joined(parts: list[tuple[Latent, Ints, Ints]]) -> Latent:
    """What `latent_means` gives for each shard, with the rows and the subjects in the order of the whole table."""
    latents, row_places, subject_places = zip(*parts, strict=True)
    rows, subjects, stretches = (pd.concat(frames) for frames in zip(*latents, strict=True))
    by_row, by_subject = (np.argsort(np.concatenate(places)) for places in (row_places, subject_places))
    return Latent(rows.iloc[by_row], subjects.iloc[by_subject], stretches)


def latent_means(table: Table, predictor: Predictor) -> tuple[Latent, Ints, Ints]:
    """With the place of each row, and of each subject's first."""
    estimate, query = predictor.estimate, Query(level=None)
    model, rows = estimate.model, rows_of(table, predictor.encoder)
    target = target_of(rows, estimate, query, None, np.full(len(rows.y), np.nan))
    plan = make_plan(rows, target, estimate, query, np.empty(0))
    posterior = posterior_of(plan, estimate, predictor.threads)
    key, stretches = stream_key(np.random.default_rng([estimate.seed, rows.part, 3])), pd.DataFrame()
    if not model.banded:
        ratios, effects, elements = smooth_custom(plan, posterior, estimate, query, key)
        noise, sizes = ratios[: len(rows.y)], np.diff(elements.first)
        node = np.arange(len(elements.h)) - np.repeat(elements.first[:-1], sizes)
        stretches = pd.DataFrame({"subject": rows.ids.repeat(sizes), "node": node, "V": ratios[len(rows.y) :]})
        stretches["part"] = "process"
    else:
        _, ratios, effects = posterior.smooth(query.components(model), key, record=True, tolerance=query.tolerance)
        noise = ratios[plan.mesh.step_of_row, -1]
        own = [_stretches(rows, plan, i, ratios[:, i]).assign(part=part) for i, part in enumerate(model.process_parts)]
        stretches = pd.concat(own) if own else stretches
    conditional = posterior.answers[:, MEAN] * estimate.units.y
    effects[:, :-1] *= estimate.units.y
    columns = {"fitted": conditional, "resid": rows.y - conditional, "V": noise}
    by_row, places = pd.DataFrame(columns, table.frame.index[rows.position]), table.order[rows.position]
    by_subject = pd.DataFrame(effects, rows.ids.rename(predictor.encoder.group))
    return Latent(by_row, by_subject, stretches), places, np.minimum.reduceat(places, rows.starts[:-1])


def marginal_fit(table: Table, predictor: Predictor) -> pd.DataFrame:
    rows = rows_of(table, predictor.encoder)
    fitted = rows.X @ predictor.estimate.beta
    return pd.DataFrame({"fitted": fitted, "resid": rows.y - fitted}, rows.position)


def _stretches(rows: Rows, plan: Plan, process: int, ratios: Floats) -> pd.DataFrame:
    """The sum of V over the sum of h, between each visit and the one before."""
    mesh = plan.mesh
    h = np.where(mesh.cells["width"] < 0, 0, mesh.cells["mass"])[:, process]
    after_rows = np.repeat(mesh.step_of_row[rows.starts[1:] - 1], np.diff(mesh.first)) < np.arange(len(h))
    h = np.where(after_rows, 0, h)  # on the way to an event
    ending = np.minimum(np.searchsorted(mesh.step_of_row, np.arange(len(h))), len(rows.y) - 1)
    start = np.roll(rows.time, 1)
    from_origin = rows.origin is not None and not mesh.kinds[process].stationary
    start[rows.starts[:-1]] = rows.origin if from_origin else rows.time[rows.starts[:-1]]
    mass, total = (np.bincount(ending, weights, len(rows.y)) for weights in (h, h * ratios))
    real = (rows.time > start) & (mass > 0)
    columns = {
        "subject": rows.ids[rows.subject],
        "start": start,
        "end": rows.time,
        "V": total / np.where(real, mass, 1),
    }
    return pd.DataFrame(columns)[real]
