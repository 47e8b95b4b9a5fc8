"""From rows and a target to the mesh and the questions that the kernels answer.

A row may ask one question: for the distribution of offset + load · state, where the state is each process's level and
slope, and then U. A rate over a window also takes lag · state from where the window opens.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.inference.estimate import Estimate
from ngme.model.model import Model
from ngme.model.quadrature import over_follow_up, up_to_each_row
from ngme.prediction.query import Query
from ngme_core.codes import Floats, Ints
from ngme_core.mesh import TIE, Mesh
from ngme_core.predictive import Asked, Posterior


class Target(NamedTuple):
    """What is to be predicted, apart from the processes. Each field has an entry for each question."""

    row: Ints  # that asks it, in rising order. The question is about that row's outcome.
    offset: Floats  # what the target takes from the fixed effects
    fixed: Floats  # its loadings on them
    effects: Floats  # its loadings on U
    threshold: Floats  # the user's, on the model's scale; NaN if there is none
    operands: Floats  # for going back to the response's unit; see `OriginalScale`

    def take(self, questions: np.ndarray | slice) -> "Target":
        """Return that of these questions, given by their places or by a mask."""
        return Target._make(values[questions] for values in self)

    def among(self, is_kept: NDArray[np.bool_]) -> "Target":
        """Return the questions of some of the rows, for those rows alone."""
        kept = self.take(is_kept[self.row])
        return kept._replace(row=(np.cumsum(is_kept) - 1)[kept.row])


def target_of(
    rows: Rows,
    asking: Ints,
    estimate: Estimate,
    query: Query,
    slopes: Floats | None = None,
    threshold: Floats | None = None,
) -> Target:
    """Return the query's target at the `asking` rows.

    For a rate, `slopes` are the rates of change there of the columns of X and then of D that the query's outcome has.
    """
    X = rows.X[asking]
    D = rows.D[asking]
    if slopes is not None:
        columns = estimate.model.columns[query.outcome]
        X[:, columns.X], D[:, columns.D] = np.split(slopes, [columns.X.stop - columns.X.start], axis=1)
    if query.target == "process":
        X = np.zeros_like(X)
        D = np.zeros_like(D)
    if threshold is None:
        threshold = np.full(len(asking), np.nan)
    return Target(asking, offset=X @ estimate.beta, fixed=X, effects=D, threshold=threshold, operands=X[:, :0])


# Where each subject's time starts


def anchored(rows: Rows, estimate: Estimate, query: Query) -> Rows:
    """Start a walk at the first observed row, as the fit did, so that a row to predict changes no other.

    A nowcast or forecast may not look ahead for that row, so the rows before it become a separate subject.
    """
    if rows.follow_up and query.is_causal and not rows.resumed:
        rows = _split_before_hazard_clock(rows)
    if not estimate.model.has_walk or rows.origin is not None:
        return rows
    origin = rows.first_response_time
    if not query.is_causal:
        return replace(rows, origin=origin)
    rows = _split_off(rows, is_early=rows.time < origin[rows.subject])
    return replace(rows, origin=rows.time[rows.starts[:-1]])


def _split_before_hazard_clock(rows: Rows) -> Rows:
    """With dates, the hazard's clock starts at the first response. Start another at the first of any earlier rows."""
    first_rows = rows.starts[:-1]
    is_before_zero = rows.time < follow_up_of(rows).zero[rows.subject]
    has_early_response = np.logical_or.reduceat(is_before_zero & ~np.isnan(rows.y), first_rows)
    is_early = is_before_zero & ~has_early_response[rows.subject]
    if not is_early.any():
        return rows
    rows = _split_off(rows, is_early)
    follow_up = follow_up_of(rows)
    starts_early = is_early[rows.first_rows]
    first_times = rows.time[rows.first_rows]
    zero = np.where(starts_early, first_times, follow_up.zero)
    entry = np.where(starts_early, first_times, follow_up.entry)
    return replace(rows, follow_up=replace(follow_up, zero=zero, entry=entry))


def _split_off(rows: Rows, is_early: NDArray[np.bool_]) -> Rows:
    """Make each subject's early rows, which come first among theirs, a separate subject with the same id."""
    first_rows = rows.starts[:-1]
    first_later_rows = first_rows + np.add.reduceat(is_early, first_rows)
    starts = np.union1d(rows.starts, first_later_rows)
    return rows.regrouped(np.arange(len(rows.y)), starts, subjects=rows.subject[starts[:-1]])


def tie_groups(rows: Rows, span: float) -> tuple[Ints, Ints]:
    """Return, for each row, the first and the last row of its subject at the same time."""
    is_new_time = np.diff(rows.time, prepend=-np.inf) > TIE * span
    is_new_time[rows.starts[:-1]] = True
    group = np.cumsum(is_new_time) - 1
    firsts = np.flatnonzero(is_new_time)
    lasts = np.append(firsts[1:], len(group)) - 1
    return firsts[group], lasts[group]


# The questions


@dataclass(frozen=True)
class Plan:
    """All that the kernels need to answer a query, apart from the parameters."""

    rows: Rows  # with the extra, unobserved rows at which windows open
    asking: Ints  # which of them put the target's questions, in the same order
    opening: Ints  # the row at which the window of each opens; without windows, the same as `asking`
    mesh: Mesh
    asked: Asked
    horizons: dict[str, int]  # the column of the kernels' risks for each of the query's


def make_plan(rows: Rows, target: Target, estimate: Estimate, query: Query, levels: Floats) -> Plan:
    """Return the plan for the target's questions, with quantiles at these `levels`."""
    units = estimate.units
    mesh_rows, asking, opening = _rows_of_mesh(rows, target, estimate.model, query)
    model = estimate.model
    if not model.banded:
        model = model.without_processes()  # `smooth_custom` adds its process
    if model.causes:
        nodes = up_to_each_row(rows, units.span) if query.is_causal else over_follow_up(rows, units.span)
        mesh = estimate.joint.mesh(rows, nodes, exact=True, mesh_rows=mesh_rows)
    else:
        mesh = model.mesh(mesh_rows, units, exact=True)

    ahead = None
    risk_columns = {}
    if query.horizons:
        ahead, last_nodes = estimate.joint.ahead(rows, target.row, np.array(list(query.horizons.values())))
        risk_columns = dict(zip(query.horizons, last_nodes, strict=True))

    # A forecast is asked before all rows at its time, and anything else after them.
    first_tied, last_tied = tie_groups(mesh_rows, units.span)
    asked_at = first_tied if query.kind == "forecast" else last_tied
    outcome = rows.outcome[target.row]
    process_loads = _process_loads(model, query, estimate)
    lag = np.zeros(process_loads.shape[1] + target.effects.shape[1])
    if query.window:
        lag[: process_loads.shape[1]] = -process_loads[query.outcome]
    load = np.hstack([process_loads[outcome], target.effects])
    unit = units.y_of(outcome)

    step_of_row = mesh.step_of_row
    asked = Asked(
        first=np.searchsorted(target.row, rows.starts),
        at=step_of_row[asked_at[asking]],
        opens=step_of_row[first_tied[opening]],
        load=np.ascontiguousarray(load),
        lag=lag,
        offset=target.offset / unit,
        noise_scale=_noise_scales(rows, estimate, query)[target.row],
        threshold=_below_and_above(target.threshold / unit, query),
        levels=levels,
        draws=query.draws,
        before=query.kind == "forecast",
        with_noise=query.target == "response",
        ahead=ahead,
        noise=query.outcome,
    )
    return Plan(mesh_rows, asking, opening, mesh, asked, horizons=risk_columns)


def _rows_of_mesh(rows: Rows, target: Target, model: Model, query: Query) -> tuple[Rows, Ints, Ints]:
    """Return `Plan.rows`, `Plan.asking` and `Plan.opening`."""
    asking = opening = target.row
    if model.processes and query.window:
        rows, asking, opening = _with_window_openings(rows, asking, query.window)
    if query.kind == "population":
        rows = replace(rows, y=np.full(len(rows.y), np.nan))
    return rows, asking, opening


def _with_window_openings(rows: Rows, asking: Ints, window: float) -> tuple[Rows, Ints, Ints]:
    """Add an unobserved copy of each asking row, one window earlier. Also return the new places of both."""
    copies = len(asking)
    source = np.append(asking, np.arange(len(rows.y)))
    times = np.append(rows.time[asking] - window, rows.time)
    order = np.lexsort((times, rows.subject[source]))
    y = np.where(order < copies, np.nan, rows.y[source[order]])
    starts = rows.starts + np.searchsorted(asking, rows.starts)
    extended = replace(rows.select(source[order], starts), y=y, time=times[order])

    places = np.argsort(order)
    return extended, places[copies + asking], places[:copies]


def _process_loads(model: Model, query: Query, estimate: Estimate) -> Floats:
    """Return, for each outcome, the target's loading on the level and on any slope of each of the model's processes."""
    chosen = query.chosen_processes(estimate.model)
    wants_slope = query.target == "rate" and not query.window
    loadings = estimate.model.loadings(estimate.theta)
    blocks = [np.empty((len(loadings), 0))]
    for i, (part, process) in enumerate(model.process_parts.items()):
        on_state = np.zeros(process.order)
        if part in chosen and wants_slope:
            on_state[1] = 1 / estimate.units.span
        elif part in chosen:
            on_state[0] = 1 / (query.window or 1)
        blocks.append(np.outer(loadings[:, i], on_state))
    return np.hstack(blocks)


def _noise_scales(rows: Rows, estimate: Estimate, query: Query) -> Floats:
    """Return the factor on the noise of each response that is predicted."""
    log_scale = estimate.observed(rows).log_scale if query.target == "response" else None
    if log_scale is None:
        return np.ones(len(rows.y))
    return np.exp(log_scale)


def _below_and_above(threshold: Floats, query: Query) -> Floats:
    """Return the kernels' two columns of thresholds. The one that the query does not ask for is NaN."""
    columns = np.full((len(threshold), 2), np.nan)
    columns[:, 0 if query.above is None else 1] = threshold
    return columns


def posterior_of(plan: Plan, estimate: Estimate, threads: int) -> Posterior:
    """Return the posterior that is to answer the plan's questions."""
    asked = plan.asked
    if estimate.model.families.gaussian:  # the mean and the variance suffice, and `distribution.py` does the rest
        no_threshold = np.full_like(asked.threshold, np.nan)
        asked = asked._replace(threshold=no_threshold, levels=asked.levels[:0], draws=0)
    return estimate.posterior(plan.rows, plan.mesh, threads, asked)
