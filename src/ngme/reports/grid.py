"""The reference grid of marginal means: the values at which covariates are held, and the design averaged over it."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ngme.design.encoder import Encoder
from ngme.design.limits import MAX_COLUMNS
from ngme.errors import MANY_CHOICES, ModelError, did_you_mean, listed
from ngme.reports.covariates import Covariates
from ngme.reports.factors import Cells, columns_by_term, connected_sets, declared_levels, is_used_as_factor, lies_within
from ngme.tables.levels import with_levels
from ngme.tables.table import Table
from ngme.tables.times import as_number
from ngme_core.codes import Floats

WEIGHTS = ("equal", "proportional")
_MOST_ENTRIES = 20_000_000  # of the design matrix of a grid


class ReferenceGrid:
    """The design at points that give some columns a value.

    At each point, the other numbers are at their means, and the levels of the other factors have these `weights`. A
    nested factor has only the levels that occur within the outer one's.
    """

    def __init__(self, encoder: Encoder, covariates: Covariates, weights: str = "equal") -> None:
        encoder.refuse_pooled()
        if not isinstance(weights, str) or weights not in WEIGHTS:
            raise ModelError(f"unknown weights {weights!r}; {did_you_mean(weights, WEIGHTS)}")
        self.is_proportional = weights == "proportional"
        if self.is_proportional and covariates.cells is None:
            raise ModelError("this fit was saved without the counts of its levels, which proportional weights need")
        self.encoder = encoder
        self.covariates = covariates
        self.names = encoder.variables("fixed")

    def is_factor(self, name: str) -> bool:
        return is_used_as_factor(self.encoder, name)

    def check_name(self, name: Any, argument: str) -> None:
        if name not in self.names:
            raise ModelError(
                f"{argument} names {name!r}, which is not in the fixed effects; {did_you_mean(name, self.names)}"
            )

    def _levels_or_none(self, name: str) -> list[Any] | None:
        return self.covariates.values.get(name) or declared_levels(self.encoder, name)

    def levels(self, name: str) -> list[Any]:
        """Return a factor's levels, or the values of a column of numbers that has few."""
        levels = self._levels_or_none(name)
        if not levels:
            raise ModelError(
                f"the fit has no short list of the values of {name!r}; choose some with at={{{name!r}: [...]}}"
            )
        return list(levels)

    def mean(self, name: str) -> float:
        if name not in self.covariates.means:
            raise ModelError(f"this fit was saved without the mean of {name!r}; give at={{{name!r}: ...}}")
        return self.covariates.means[name]

    def checked_values(self, name: str, given: Any) -> list[Any]:
        """Return the one or several values that the user gave for a column, as distinct levels or numbers."""
        values = as_list(given)
        if not values:
            raise ModelError(f"at gives {name!r} no value")
        if self.is_factor(name):
            return self._as_levels(name, values)
        kind = self.encoder.kinds[name]
        numbers = [as_number(value, kind, f"a value of {name!r}") for value in values]
        return list(dict.fromkeys(numbers))

    def checked_value(self, name: str, given: Any) -> Any:
        return self.checked_values(name, [given])[0]

    def _as_levels(self, name: str, values: list[Any]) -> list[Any]:
        """Return the levels that `values` stand for, in the factor's order."""
        levels = self._levels_or_none(name) or values
        wanted = with_levels(pd.Series(values, dtype=object), levels).tolist()
        unseen = [value for value in wanted if value not in levels]
        if unseen:
            raise ModelError(
                f"{name!r} has no level {listed(unseen)} in the fit; it has {listed(levels, MANY_CHOICES)}"
            )
        return [level for level in levels if level in wanted]

    def design(self, points: pd.DataFrame) -> Floats:
        """Return the averaged row of X for each point.

        The effects of factors that share no term add up. So each set of factors that do is crossed by itself, with the
        rest at their first level.
        """
        others = [name for name in self.names if name not in points]
        averaged = {name: self.levels(name) for name in others if self.is_factor(name)}
        reference_values = {}
        for name in others:
            reference_values[name] = averaged[name][0] if name in averaged else self.mean(name)
        points = points.assign(**reference_values)

        at_first_levels = self._mean_design(points, {})
        design = at_first_levels
        for names in connected_sets(averaged, [*columns_by_term(self.encoder).values(), *self.covariates.nested]):
            levels = {name: averaged[name] for name in names}
            design = design + self._mean_design(points, levels) - at_first_levels
        return design

    def _cells_of(self, name: str) -> Cells:
        for fields in self.covariates.cells or ():
            if name in fields["names"]:
                return Cells(**fields)
        raise ModelError(f"the fit has no counts of the levels of {name!r}; hold it with at=")

    def _rows_in(self, grid: pd.DataFrame, names: list[str]) -> Floats:
        """Return how many of the fit's rows have each point's levels of some factors, which are all of one set."""
        return self._looked_up(self._cells_of(names[0]).counts(names), grid, names)

    def _looked_up(self, counts: pd.Series, grid: pd.DataFrame, names: list[str]) -> Floats:
        places = [pd.Index(self.covariates.values[name]).get_indexer(grid[name].to_numpy()) for name in names]
        index = pd.MultiIndex.from_arrays(places) if len(names) > 1 else places[0]
        return counts.reindex(index, fill_value=0).to_numpy(float)

    def _lies_within(self, inner: str, outer: str) -> bool:
        cells = self._cells_of(inner)
        return lies_within(pd.DataFrame(cells.levels, columns=cells.names), inner, outer)

    def occurs(self, points: pd.DataFrame) -> np.ndarray:
        """Return whether each point has only combinations that occur of the nested factors among its columns."""
        occurs = np.ones(len(points), bool)
        for pair in self.covariates.nested:
            if set(pair) <= set(points) and self._lies_within(*pair):
                occurs &= self._rows_in(points, pair) > 0
        return occurs

    def _weights(self, grid: pd.DataFrame, averaged: list[str]) -> Floats:
        """Return the weight of each point of a grid, in an average over these factors, up to a constant."""
        weights: Floats = np.ones(len(grid))
        if self.is_proportional and averaged:
            weights = self._rows_in(grid, averaged)
        for inner, outer in self.covariates.nested:
            if inner in averaged or (outer in averaged and self._lies_within(inner, outer)):
                weights = weights * (self._rows_in(grid, [inner, outer]) > 0)
        for inner in averaged if not self.is_proportional else ():
            outers = [outer for name, outer in self.covariates.nested if name == inner]
            if outers:  # whose levels count equally, however many they have of the inner one
                sizes = self._cells_of(inner).counts([*outers, inner]).groupby(level=outers).size()
                weights = weights / np.maximum(self._looked_up(sizes, grid, outers), 1)
        return weights

    def _mean_design(self, points: pd.DataFrame, levels: Mapping[str, Sequence[Any]]) -> Floats:
        """Return each point's row of X, averaged over all combinations of these levels."""
        width = len(self.encoder.names["fixed"])
        if len(points) * _count_combinations(levels) * width > _MOST_ENTRIES:
            raise ModelError("the grid of these means would be too large; give fewer values, or hold factors with at=")
        combinations = crossed(dict(sorted(levels.items())))
        grid = points.drop(columns=list(levels)).merge(combinations, how="cross")
        frame = _typed_frame(self.encoder, grid)
        X = self.encoder.matrix("fixed", frame, Table(frame), strict=False)
        weights = self._weights(grid, sorted(levels)).reshape(len(points), len(combinations), 1)
        weights = np.where(weights.any(axis=1, keepdims=True), weights, 1)  # Such a point cannot be estimated anyway.
        X = np.where(weights > 0, X.reshape(len(points), len(combinations), width), 0)
        return (weights * X).sum(axis=1) / weights.sum(axis=1)


def as_list(given: Any) -> list[Any]:
    """Return one value, or several, as a list. Text is one value."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [given]


def _count_combinations(values: Mapping[str, Sequence[Any]]) -> int:
    return math.prod(len(choices) for choices in values.values())


def crossed(values: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """Return every combination of the columns' values, with the last column changing fastest."""
    if _count_combinations(values) > _MOST_ENTRIES / MAX_COLUMNS:
        raise ModelError(f"there are too many combinations of {listed(values)}; give fewer values")
    combinations = itertools.product(*values.values())
    return pd.DataFrame(list(combinations), columns=list(values))


def _typed_frame(encoder: Encoder, points: pd.DataFrame) -> pd.DataFrame:
    """Give points the types of `Encoder.frame`."""
    columns = {}
    for name, column in points.items():
        if encoder.kinds[str(name)] == "factor":
            levels = encoder.categories.get(str(name), ())
            columns[name] = with_levels(column, levels, ordered=name in encoder.ordered)
        else:
            columns[name] = column.astype(float)
    return pd.DataFrame(columns, points.index)


def any_row(encoder: Encoder, part: str) -> pd.DataFrame:
    """Make up one row on which a part of the formula can be computed."""
    row = {name: _any_value(encoder, name) for name in encoder.variables(part)}
    return _typed_frame(encoder, pd.DataFrame([row]))


def _any_value(encoder: Encoder, name: str) -> Any:
    if name in encoder.ranges:
        return np.mean(encoder.ranges[name])
    if encoder.kinds[name] != "factor":
        return 1.0
    levels = declared_levels(encoder, name)
    return levels[0] if levels else ""
