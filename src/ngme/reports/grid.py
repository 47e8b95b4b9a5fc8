"""The reference grid of marginal means: the values at which covariates are held, and the design averaged over it."""

import ast
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.design.assembly import rows_of
from ngme.design.encoder import Encoder
from ngme.design.expression import Expression
from ngme.design.limits import MAX_COLUMNS
from ngme.design.rows import Rows
from ngme.engine.pool import Pool
from ngme.errors import ModelError, listed, nearest
from ngme.inference.estimate import Estimate
from ngme.inference.scaling import triangle
from ngme.state import FitState
from ngme.tables.levels import with_levels
from ngme.tables.table import Table
from ngme.tables.times import as_number
from ngme_core.codes import Floats

_FEW_VALUES = 24  # a column of numbers with no more may stand in `by`, as doses or visits do
_MOST_CELLS = 20_000_000
_ALIASED = 1e-7  # of a column's length, what the others leave of it
_ESTIMABLE = 1e-6  # the cosine between a combination and a direction that the design cannot see


class Covariates(NamedTuple):
    """What a fit remembers of the columns in its fixed effects. A saved fit of format 1 has none of it."""

    means: dict[str, float] = {}
    values: dict[str, list[Any]] = {}  # of each factor, and of numbers that have few
    sizes: Floats = np.empty(0)  # of the design's columns, if it has `aliases`
    aliases: Floats = np.empty(0)  # rows: combinations of those columns, each over its size, that vanish

    def estimable(self, L: Floats) -> np.ndarray:
        if not len(self.aliases):
            return np.ones(len(L), bool)
        L = L / self.sizes
        return np.abs(L @ self.aliases.T).max(axis=1) <= _ESTIMABLE * np.linalg.norm(L, axis=1)


def _describe(table: Table, encoder: Encoder) -> tuple[dict[str, Floats], dict[str, set[Any]]]:
    """The sum and the count of each column of numbers, and the first distinct values of each column."""
    frame, names = encoder.complete(table)[0], encoder.variables("fixed")
    numbers = [name for name in names if encoder.kinds[name] != "factor"]
    sums = {name: np.array([frame[name].sum(), frame[name].count()]) for name in numbers}
    return sums, {name: set(frame[name].dropna().unique()[: MAX_COLUMNS + 2].tolist()) for name in names}


def _design_triangle(rows: Rows) -> Floats:
    return triangle(rows.X)


def _aliases(R: Floats, held: np.ndarray) -> tuple[Floats, Floats]:
    """The free columns are independent, so any combination that vanishes has a held one in it."""
    sizes = np.where(R.any(axis=0), np.linalg.norm(R, axis=0), 1.0)
    R, vectors = R / sizes, np.eye(len(held))[:, held]
    vectors[~held] = -np.linalg.lstsq(R[:, ~held], R[:, held])[0]
    _, left, directions = np.linalg.svd(R @ vectors)
    return sizes, np.linalg.qr(vectors @ directions[left < _ALIASED].T).Q.T


def covariates_of(state: FitState) -> Covariates:
    if "covariates" not in state.known and state.source is not None:
        state.known["covariates"] = _measure(state.source.tables, state.encoder, state.estimate)._asdict()
    return Covariates(**state.known.get("covariates", {}))


def _measure(tables: Pool[Table], encoder: Encoder, estimate: Estimate) -> Covariates:
    sums, seen = zip(*tables.map(_describe, encoder), strict=True)
    values, rows = {}, estimate.counts.rows
    for name in seen[0]:
        found = set().union(*(own[name] for own in seen))
        if encoder.kinds[name] == "factor":
            values[name] = [level for level in _declared_levels(encoder, name) or () if level in found]
        elif len(found) <= (MAX_COLUMNS + 1 if _is_factor(encoder, name) else min(_FEW_VALUES, rows / 2)):
            values[name] = sorted(int(value) if value % 1 == 0 else value for value in found)
    totals = {name: np.sum([own[name] for own in sums], axis=0) for name in sums[0]}
    means = {name: float(total / count) for name, (total, count) in totals.items() if count}
    covariates = Covariates(means, values)
    if (held := np.isin(estimate.model.fixed_names, estimate.held)).any():
        sizes, aliases = _aliases(triangle(np.vstack(tables.derive(rows_of, encoder).map(_design_triangle))), held)
        return covariates._replace(sizes=sizes, aliases=aliases)
    return covariates


def _is_factor(encoder: Encoder, name: str) -> bool:
    """In the fixed effects, whatever else uses the column: if C(name) is there, or it only ever stands in C(...)."""
    uses = [expression for expression in encoder.formula.parts["fixed"].expressions if name in expression.names]
    declared = [expression for expression in uses if expression.declares_factor]
    by_itself = any(_declared_column(expression) == name for expression in declared)
    only_declared = len(declared) == len(uses) and name != encoder.time
    return encoder.kinds[name] == "factor" or by_itself or only_declared


def _declared_column(expression: Expression) -> str | None:
    """That of a bare column, or of C(column)."""
    tree = expression.tree
    first = tree.args[0] if expression.declares_factor and isinstance(tree, ast.Call) and tree.args else tree
    return first.id if isinstance(first, ast.Name) else None


def _declared_levels(encoder: Encoder, name: str) -> list[Any] | None:
    """A column's levels, as far as the formula's own tell them."""
    for expression in encoder.formula.expressions:
        if _declared_column(expression) == name and expression.text in encoder.levels:
            return encoder.levels[expression.text]
    return encoder.categories.get(name)


class ReferenceGrid:
    """Each point gives some columns a value. Other numbers are at their means, and other factors weighted equally."""

    def __init__(self, encoder: Encoder, covariates: Covariates) -> None:
        encoder.refuse_pooled()
        self.encoder, self.covariates, self.names = encoder, covariates, encoder.variables("fixed")

    def is_factor(self, name: str) -> bool:
        return _is_factor(self.encoder, name)

    def check(self, name: Any, argument: str) -> None:
        if name not in self.names:
            raise ModelError(
                f"{argument} names {name!r}, which is not in the fixed effects; {nearest(name, self.names)}"
            )

    def levels(self, name: str) -> list[Any]:
        if levels := self.covariates.values.get(name) or _declared_levels(self.encoder, name):
            return list(levels)
        raise ModelError(
            f"the fit has no short list of the values of {name!r}; choose some with at={{{name!r}: [...]}}"
        )

    def mean(self, name: str) -> float:
        if name not in self.covariates.means:
            raise ModelError(f"this fit was saved without the mean of {name!r}; give at={{{name!r}: ...}}")
        return self.covariates.means[name]

    def chosen(self, name: str, given: Any) -> list[Any]:
        """The user's values of a column, as levels or numbers."""
        given = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if not given:
            raise ModelError(f"at gives {name!r} no value")
        if not self.is_factor(name):
            return list(
                dict.fromkeys(as_number(value, self.encoder.kinds[name], f"a value of {name!r}") for value in given)
            )
        levels = self.covariates.values.get(name) or _declared_levels(self.encoder, name) or given
        found = with_levels(pd.Series(given, dtype=object), levels).tolist()
        if unseen := [value for value in found if value not in levels]:
            raise ModelError(f"{name!r} has no level {listed(unseen)} in the fit; it has {listed(levels, 20)}")
        return [level for level in levels if level in found]

    def frame(self, points: pd.DataFrame) -> pd.DataFrame:
        """Typed as the encoder's own frames are."""
        encoder, columns = self.encoder, {}
        for name, column in points.items():
            if encoder.kinds[str(name)] == "factor":
                levels = encoder.categories.get(str(name), ())
                columns[name] = with_levels(column, levels, name in encoder.ordered)
            else:
                columns[name] = column.astype(float)
        return pd.DataFrame(columns, points.index)

    def design(self, points: pd.DataFrame) -> Floats:
        """A row for each point.

        Factors that share no term add up, so each set that does is crossed by itself, with the rest at one level.
        """
        others = [name for name in self.names if name not in points]
        averaged = {name: self.levels(name) for name in others if self.is_factor(name)}
        base = points.assign(**{name: averaged[name][0] if name in averaged else self.mean(name) for name in others})
        total = first = self._mean_over(base, {})
        for names in self._linked(averaged):
            total = total + self._mean_over(base, {name: averaged[name] for name in names}) - first
        return total

    def _linked(self, names: Iterable[str]) -> list[set[str]]:
        part, sets = self.encoder.formula.parts["fixed"], [{name} for name in names]
        uses = {expression.text: expression.names for expression in part.expressions}
        for term in part.terms:
            inside = {name for factor in term.factors for name in uses.get(factor.expr, ())}
            if joined := [own for own in sets if own & inside]:
                sets = [own for own in sets if not own & inside] + [set().union(*joined)]
        return sets

    def _mean_over(self, points: pd.DataFrame, levels: Mapping[str, Sequence[Any]]) -> Floats:
        count, width = np.prod([len(own) for own in levels.values()], dtype=float), len(self.encoder.names["fixed"])
        if len(points) * count * width > _MOST_CELLS:
            raise ModelError("the grid of these means would be too large; give fewer values, or hold factors with at=")
        cells = crossed(dict(sorted(levels.items())))
        frame = self.frame(points.drop(columns=list(levels)).merge(cells, how="cross"))
        X = self.encoder.matrix("fixed", frame, Table(frame), strict=False)
        return X.reshape(len(points), len(cells), width).mean(axis=1)


def crossed(values: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """Every combination, with the last column changing fastest."""
    if np.prod([len(own) for own in values.values()], dtype=float) > _MOST_CELLS / MAX_COLUMNS:
        raise ModelError(f"there are too many combinations of {listed(values)}; give fewer values")
    return pd.DataFrame(list(itertools.product(*values.values())), columns=list(values))


def any_row(encoder: Encoder, part: str) -> pd.DataFrame:
    """One row on which a part of the formula can be computed."""
    row = {
        name: (_declared_levels(encoder, name) or [""])[0] if encoder.kinds[name] == "factor" else 1.0
        for name in encoder.variables(part)
    }
    row |= {name: np.mean(encoder.ranges[name]) for name in row if name in encoder.ranges}
    return ReferenceGrid(encoder, Covariates()).frame(pd.DataFrame([row]))
