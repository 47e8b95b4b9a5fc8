"""What a fit remembers of its covariates, so that marginal means and tests of terms need no rows."""

import ast
from typing import Any, NamedTuple

import numpy as np

from ngme.design.assembly import rows_of
from ngme.design.design import Design
from ngme.design.encoder import Encoder
from ngme.design.expression import Expression
from ngme.design.limits import MAX_COLUMNS
from ngme.design.rows import Rows
from ngme.engine.pool import Pool
from ngme.inference.estimate import Estimate
from ngme.inference.scaling import triangle
from ngme.state import FitState
from ngme.tables.table import Table
from ngme_core.codes import Floats

_FEW_VALUES = 24  # A column of numbers with no more may stand in `by`, as doses or visits do.
_MOST_LEVELS = MAX_COLUMNS + 1  # that a factor of a design can have
_ALIAS_TOLERANCE = 1e-7  # of a column's length, below which the others leave nothing of it
_ESTIMABLE_COSINE = 1e-6  # at most, between an estimable combination and a direction that the design cannot see


class Covariates(NamedTuple):
    """A description of the columns in one outcome's fixed effects. A saved fit of format 1 has none of it."""

    means: dict[str, float] = {}  # of each column of numbers
    values: dict[str, list[Any]] = {}  # of each factor, and of numbers that have few
    sizes: Floats = np.empty(0)  # the lengths of the design's columns, if it has `aliases`
    aliases: Floats = np.empty(0)  # Each row is a combination of those columns, each over its size, that vanishes.

    def are_estimable(self, L: Floats) -> np.ndarray:
        """Return whether the rows determine each combination L beta."""
        if not len(self.aliases):
            return np.ones(len(L), bool)
        L = L / self.sizes
        along_aliases = np.abs(L @ self.aliases.T).max(axis=1)
        return along_aliases <= _ESTIMABLE_COSINE * np.linalg.norm(L, axis=1)


class _ShardColumns(NamedTuple):
    totals: dict[str, Floats]  # the sum and the count of each column of numbers
    distinct: dict[str, set[Any]]  # the first distinct values of each column, enough to show that there are too many


def covariates_of(state: FitState) -> list[Covariates]:
    """Return the covariates of each of a fit's outcomes. They are measured on first use, and then kept."""
    outcomes = range(len(state.design.outcomes))
    if "covariates" not in state.known and state.source is not None:
        measured = [_measure(state.source.tables, state.design, state.estimate, outcome) for outcome in outcomes]
        state.known["covariates"] = [covariates._asdict() for covariates in measured]
    return [Covariates(**fields) for fields in state.known.get("covariates", [{} for _ in outcomes])]


def _measure(tables: Pool[Table], design: Design, estimate: Estimate, outcome: int) -> Covariates:
    shards = tables.map(_describe_shard, design, outcome)
    values = _short_lists(shards, design.encoder_of(outcome), estimate.counts.outcomes[outcome].rows)
    covariates = Covariates(means=_means(shards), values=values)
    columns = estimate.model.columns[outcome].X
    held = np.isin(estimate.model.fixed_names[columns], estimate.held)
    if not held.any():
        return covariates
    triangles = tables.derive(rows_of, design).map(_design_triangle, columns)
    sizes, aliases = _aliases(triangle(np.vstack(triangles)), held)
    return covariates._replace(sizes=sizes, aliases=aliases)


def _describe_shard(table: Table, design: Design, outcome: int) -> _ShardColumns:
    encoder = design.encoder_of(outcome)
    frame = design.screened(table).complete(outcome)
    totals = {}
    distinct = {}
    for name in encoder.variables("fixed"):
        column = frame[name]
        if encoder.kinds[name] != "factor":
            totals[name] = np.array([column.sum(), column.count()])
        values = column.dropna().unique()
        distinct[name] = set(values[: _MOST_LEVELS + 1].tolist())
    return _ShardColumns(totals, distinct)


def _means(shards: list[_ShardColumns]) -> dict[str, float]:
    means = {}
    for name in shards[0].totals:
        total, count = np.sum([shard.totals[name] for shard in shards], axis=0)
        if count:
            means[name] = float(total / count)
    return means


def _short_lists(shards: list[_ShardColumns], encoder: Encoder, rows: int) -> dict[str, list[Any]]:
    """Return the levels that occur of each factor, and the values of each column of numbers that has few."""
    lists = {}
    for name in shards[0].distinct:
        occurring = set().union(*(shard.distinct[name] for shard in shards))
        if encoder.kinds[name] == "factor":
            levels = declared_levels(encoder, name) or []
            lists[name] = [level for level in levels if level in occurring]
            continue
        most = _MOST_LEVELS if is_used_as_factor(encoder, name) else min(_FEW_VALUES, rows / 2)
        if len(occurring) <= most:
            lists[name] = sorted(int(value) if value % 1 == 0 else value for value in occurring)
    return lists


def _design_triangle(rows: Rows, columns: slice) -> Floats:
    return triangle(rows.X[:, columns])


def _aliases(R: Floats, held: np.ndarray) -> tuple[Floats, Floats]:
    """Return `Covariates.sizes` and `.aliases`, from the triangle R of the design's QR decomposition.

    The free columns are independent, so any combination that vanishes has a held one in it.
    """
    sizes = np.where(R.any(axis=0), np.linalg.norm(R, axis=0), 1.0)
    R = R / sizes
    # Each candidate is a held column less its regression on the free ones.
    regression = np.linalg.lstsq(R[:, ~held], R[:, held])[0]
    candidates = np.eye(len(held))[:, held]
    candidates[~held] = -regression
    _, residual_lengths, directions = np.linalg.svd(R @ candidates)
    vanishing = candidates @ directions[residual_lengths < _ALIAS_TOLERANCE].T
    return sizes, np.linalg.qr(vanishing).Q.T


def is_used_as_factor(encoder: Encoder, name: str) -> bool:
    """Return whether the fixed effects treat a column as a factor.

    For numbers that is so if C(name) is there, whatever else uses them, or if they only ever stand within C(...).
    """
    if encoder.kinds[name] == "factor":
        return True
    uses = [expression for expression in encoder.formula.expressions_of("fixed") if name in expression.names]
    declaring = [expression for expression in uses if expression.declares_factor]
    if any(_sole_column(expression) == name for expression in declaring):
        return True
    return len(declaring) == len(uses) and name != encoder.time


def _sole_column(expression: Expression) -> str | None:
    """Return the column of an expression that is just a column, or C(column)."""
    node = expression.tree
    if expression.declares_factor and isinstance(node, ast.Call) and node.args:
        node = node.args[0]
    return node.id if isinstance(node, ast.Name) else None


def declared_levels(encoder: Encoder, name: str) -> list[Any] | None:
    """Return a column's levels, as far as the formula's factors tell them."""
    for expression in encoder.formula.expressions:
        if _sole_column(expression) == name and expression.text in encoder.levels:
            return encoder.levels[expression.text]
    return encoder.categories.get(name)
