"""What a fit remembers of its covariates, so that marginal means and tests of terms need no rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.design.assembly import rows_of
from ngme.design.design import Design
from ngme.design.encoder import Encoder
from ngme.design.limits import MAX_COLUMNS
from ngme.design.rows import Rows
from ngme.engine.pool import Pool
from ngme.inference.estimate import Estimate
from ngme.inference.scaling import triangle
from ngme.reports.factors import (
    Cells,
    columns_by_term,
    connected_sets,
    declared_levels,
    factors_of,
    is_used_as_factor,
    nested_pairs,
)
from ngme.spec import prefixed
from ngme.state import FitState
from ngme.tables.table import Table
from ngme_core.codes import Floats

_ROWS = "ngme.rows"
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
    nested: list[list[str]] = []  # each factor that is nested in another, with that one
    cells: list[dict[str, Any]] | None = None  # the `Cells` of each set of factors that share a term or are nested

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
    combinations: pd.DataFrame  # of the factors' levels, with their rows in the last column


def covariates_of(state: FitState) -> list[Covariates]:
    """Return the covariates of each of a fit's outcomes. They are measured on first use, and then kept."""
    outcomes = range(len(state.design.outcomes))
    if "covariates" not in state.known and state.source is not None:
        measured = [_measure(state.source.tables, state.design, state.estimate, outcome) for outcome in outcomes]
        state.known["covariates"] = [covariates._asdict() for covariates in measured]
    return [Covariates(**fields) for fields in state.known.get("covariates", [{} for _ in outcomes])]


def _measure(tables: Pool[Table], design: Design, estimate: Estimate, outcome: int) -> Covariates:
    shards = tables.map(_describe_shard, design, outcome)
    encoder = design.encoder_of(outcome)
    values = _short_lists(shards, encoder, estimate.counts.outcomes[outcome].rows)
    nested, cells = _cells(pd.concat(shard.combinations for shard in shards), encoder, values)
    covariates = Covariates(means=_means(shards), values=values, nested=list(map(list, nested)), cells=cells)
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
    factors = factors_of(encoder)
    combinations = pd.DataFrame({_ROWS: [len(frame)]})
    if factors:
        combinations = frame.groupby(factors, observed=True).size().rename(_ROWS).reset_index()
    return _ShardColumns(totals, distinct, combinations)


def _cells(
    combinations: pd.DataFrame, encoder: Encoder, values: dict[str, list[Any]]
) -> tuple[list[tuple[str, str]], list[dict[str, Any]]]:
    """Return `Covariates.nested` and `.cells`."""
    factors = [name for name in factors_of(encoder) if name in values]
    places = pd.DataFrame({name: pd.Index(values[name]).get_indexer(combinations[name].to_numpy()) for name in factors})
    nested = nested_pairs(encoder, places)
    cells = []
    for names in map(sorted, connected_sets(factors, [*columns_by_term(encoder).values(), *nested])):
        levels, cell = np.unique(places[names].to_numpy(float), axis=0, return_inverse=True)
        cells.append(Cells(names, levels, np.bincount(cell.ravel(), combinations[_ROWS]).astype(float))._asdict())
    return nested, cells


def columns_of_nested_factors(tables: Pool[Table], design: Design, sample: Table) -> set[str]:
    """Return the fixed effects whose terms have a factor that is nested in another, or has one nested in it."""
    names: set[str] = set()
    for number, (outcome, encoder) in enumerate(design.outcomes.items()):
        combinations = pd.concat(shard.combinations for shard in tables.map(_describe_shard, design, number))
        nested = {name for pair in nested_pairs(encoder, combinations.drop(columns=_ROWS)) for name in pair}
        row = design.screened(sample).complete(number)[:1]
        in_term = columns_by_term(encoder)
        for term, columns in encoder.term_columns("fixed", row).items():
            if in_term[term] & nested:
                names.update(prefixed(outcome, encoder.names["fixed"][column]) for column in columns)
    return names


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
