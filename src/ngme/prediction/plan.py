"""From rows and a target to the mesh and the questions that the kernels answer."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ngme.data.design import Rows
from ngme.inference.estimate import Estimate
from ngme.inference.shard import mesh_of
from ngme.model.processes import Walk
from ngme.prediction.query import Query
from ngme_core.codes import Floats, Ints, Mixing
from ngme_core.mesh import TIE, Mesh
from ngme_core.predictive import Asked


class Target(NamedTuple):
    """For each row: what the target takes from the fixed effects, its loadings on U, and the user's threshold."""

    offset: Floats
    effects: Floats
    threshold: Floats


def target_of(
    rows: Rows, estimate: Estimate, query: Query, slopes: tuple[Floats, Floats] | None, threshold: Floats
) -> Target:
    """`slopes` is the rate of change of X and of D."""
    X, D = slopes or (rows.X, rows.D)
    keep = float(query.target != "process")
    return Target(keep * (X @ estimate.beta), keep * D, threshold)


@dataclass(frozen=True)
class Plan:
    rows: Rows  # with the extra, unobserved rows at which windows open
    asking: Ints  # which of them are the user's, in the same order
    opening: Ints
    mesh: Mesh
    asked: Asked


def anchored(rows: Rows, estimate: Estimate, query: Query) -> Rows:
    """Start a walk at the first observed row, as the fit did, so that a row to predict changes no other.

    A nowcast or forecast may not look ahead for that row, so the rows before it become a subject of their own.
    """
    if not isinstance(estimate.model.process, Walk) or rows.origin is not None:
        return rows
    first = np.minimum.reduceat(np.where(np.isnan(rows.y), np.inf, rows.time), rows.starts[:-1])
    earliest = rows.time[rows.starts[:-1]]
    origin = np.where(np.isfinite(first), first, earliest)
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
    wider = replace(rows, y=y, X=rows.X[source], D=rows.D[source], time=time[order], starts=2 * rows.starts)
    return wider, place[n:], place[:n]


def make_plan(rows: Rows, target: Target, estimate: Estimate, query: Query, levels: Floats) -> Plan:
    model, units, first = estimate.model, estimate.units, rows.starts
    asking = opening = np.arange(len(rows.y))
    order = model.process.order if model.process else 0
    load, lag = np.zeros((len(asking), order)), 0.0
    if order and query.window:
        rows, asking, opening = _with_windows(rows, query.window)
        load[:, 0], lag = 1 / query.window, -1 / query.window
    elif order:
        load[:, int(query.target == "rate")] = 1 / units.span if query.target == "rate" else 1
    if query.kind == "population":
        rows = replace(rows, y=np.full(len(rows.y), np.nan))

    if model.process and not model.process.banded:
        model = replace(model, process=None)
        load = load[:, :0]
    mesh = mesh_of(rows, model, units, exact=model.families.process == Mixing.NORMAL)
    earliest, latest = tie_groups(rows, units.span)
    step = mesh.step_of_row
    threshold = np.full((len(asking), 2), np.nan)
    threshold[:, int(query.above is not None)] = target.threshold / units.y
    asked = Asked(
        first=first,
        at=step[(earliest if query.kind == "forecast" else latest)[asking]],
        opens=step[earliest[opening]],
        load=np.ascontiguousarray(np.hstack([load, target.effects])),
        offset=target.offset / units.y,
        lag=lag if model.process else 0.0,
        threshold=threshold,
        levels=levels,
        draws=query.draws,
        before=query.kind == "forecast",
        with_noise=query.target == "response",
    )
    return Plan(rows, asking, opening, mesh, asked)
