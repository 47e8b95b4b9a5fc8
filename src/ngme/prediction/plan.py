"""From rows and a target to the mesh and the questions that the kernels answer."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ngme.design.rows import Rows
from ngme.inference.estimate import Estimate
from ngme.model.quadrature import over_follow_up, up_to_each_row
from ngme.prediction.query import Query
from ngme_core.codes import Floats, Ints
from ngme_core.mesh import TIE, Mesh
from ngme_core.predictive import Asked, Posterior


class Target(NamedTuple):
    """Each has an entry for each row."""

    offset: Floats  # what the target takes from the fixed effects
    fixed: Floats  # its loadings on them
    effects: Floats  # and on U
    threshold: Floats  # the user's, on the model's scale
    operands: Floats  # see OriginalScale


def target_of(
    rows: Rows, estimate: Estimate, query: Query, slopes: tuple[Floats, Floats] | None, threshold: Floats
) -> Target:
    """`slopes` is the rate of change of X and of D."""
    X, D = slopes or (rows.X, rows.D)
    if query.target == "process":
        X, D = np.zeros_like(X), np.zeros_like(D)
    return Target(X @ estimate.beta, X, D, threshold, X[:, :0])


@dataclass(frozen=True)
class Plan:
    rows: Rows  # with the extra, unobserved rows at which windows open
    asking: Ints  # which of them are the user's, in the same order
    opening: Ints
    mesh: Mesh
    asked: Asked
    horizons: dict[str, int]  # the column of the kernels' risks for each of the query's


def _apart_before_entry(rows: Rows) -> Rows:
    """With dates, the hazard's clock starts at the first response. Earlier rows become a subject with its own clock."""
    assert rows.outcome is not None
    measured = np.logical_or.reduceat(~np.isnan(rows.y) & (rows.time < rows.outcome[:, 0]), rows.starts[:-1])
    early = (rows.time < rows.outcome[:, 0]) & ~measured[rows.subject]
    if not early.any():
        return rows
    outcome = rows.outcome.copy()
    outcome[early, :2] = rows.time[rows.starts[:-1]][rows.subject][early, None]  # the zero and the entry
    starts = np.union1d(rows.starts, rows.starts[:-1] + np.add.reduceat(early, rows.starts[:-1]))
    owner = rows.subject[starts[:-1]]
    origin = None if rows.origin is None else rows.origin[owner]
    return replace(rows, starts=starts, ids=rows.ids[owner], origin=origin, outcome=outcome)


def anchored(rows: Rows, estimate: Estimate, query: Query) -> Rows:
    """Start a walk at the first observed row, as the fit did, so that a row to predict changes no other.

    A nowcast or forecast may not look ahead for that row, so the rows before it become a subject of their own.
    """
    if rows.outcome is not None and query.causal and not rows.resumed:
        rows = _apart_before_entry(rows)
    if not estimate.model.has_walk or rows.origin is not None:
        return rows
    origin = rows.first_response_time
    if not query.causal:
        return replace(rows, origin=origin)
    early = np.add.reduceat(rows.time < origin[rows.subject], rows.starts[:-1])
    starts = np.union1d(rows.starts, rows.starts[:-1] + early)
    return replace(rows, starts=starts, ids=rows.ids[rows.subject[starts[:-1]]], origin=rows.time[starts[:-1]])


def tie_groups(rows: Rows, span: float) -> tuple[Ints, Ints]:
    """For each row, the first and the last row of its subject at the same time."""
    new = np.diff(rows.time, prepend=-np.inf) > TIE * span
    new[rows.starts[:-1]] = True
    firsts, group = np.flatnonzero(new), np.cumsum(new) - 1
    return firsts[group], np.append(firsts[1:], len(new))[group] - 1


def _with_windows(rows: Rows, window: float) -> tuple[Rows, Ints, Ints]:
    n, time = len(rows.y), np.concatenate([rows.time - window, rows.time])
    order = np.lexsort((time, np.tile(rows.subject, 2)))
    source, place = order % n, np.argsort(order)
    y = np.where(order < n, np.nan, rows.y[source])
    wider = replace(rows.select(source, 2 * rows.starts), y=y, time=time[order])
    return wider, place[n:], place[:n]


def make_plan(rows: Rows, target: Target, estimate: Estimate, query: Query, levels: Floats) -> Plan:
    model, units, given = estimate.model, estimate.units, rows
    asking = opening = np.arange(len(rows.y))
    log_scale = estimate.observed(rows).log_scale if query.target == "response" else None
    if model.processes and query.window:
        rows, asking, opening = _with_windows(rows, query.window)
    if query.kind == "population":
        rows = replace(rows, y=np.full(len(rows.y), np.nan))

    model = model if model.banded else replace(model, processes=())  # `smooth_custom` adds its process
    load, chosen = list[float](), query.chosen(estimate.model)
    for part, process in model.process_parts.items():
        own = np.zeros(process.order)  # on its level and its slope
        if part in chosen and query.target == "rate" and not query.window:
            own[1] = 1 / units.span
        elif part in chosen:
            own[0] = 1 / (query.window or 1)
        load.extend(own)
    if model.event:
        nodes = (up_to_each_row if query.causal else over_follow_up)(given, units.span)
        mesh = estimate.joint.mesh(given, nodes, True, rows)
    else:
        mesh = model.mesh(rows, units, exact=True)
    horizons = np.array([*query.horizons.values()])
    ahead, ends = estimate.joint.ahead(given, horizons) if len(horizons) else (None, horizons)
    earliest, latest = tie_groups(rows, units.span)
    step = mesh.step_of_row
    threshold = np.full((len(asking), 2), np.nan)
    threshold[:, int(query.above is not None)] = target.threshold / units.y
    asked = Asked(
        first=given.starts,
        at=step[(earliest if query.kind == "forecast" else latest)[asking]],
        opens=step[earliest[opening]],
        load=np.ascontiguousarray(np.hstack([np.tile(load, (len(asking), 1)), target.effects])),
        lag=-np.append(load, np.zeros(target.effects.shape[1])) * bool(query.window),
        offset=target.offset / units.y,
        noise_scale=np.ones(len(asking)) if log_scale is None else np.exp(log_scale),
        threshold=threshold,
        levels=levels,
        draws=query.draws,
        before=query.kind == "forecast",
        with_noise=query.target == "response",
        ahead=ahead,
    )
    return Plan(rows, asking, opening, mesh, asked, dict(zip(query.horizons, ends, strict=True)))


def posterior_of(plan: Plan, estimate: Estimate, threads: int) -> Posterior:
    rows, asked = plan.rows, plan.asked
    if estimate.model.families.gaussian:  # distribution.py does the rest, in full precision
        asked = asked._replace(threshold=np.full_like(asked.threshold, np.nan), levels=asked.levels[:0], draws=0)
    arrays = estimate.centred(rows), rows.D, estimate.observed(rows)
    return Posterior(plan.mesh, *arrays, estimate.model.families, estimate.theta, threads, asked)
