"""Marginal means and slopes: combinations of the fixed effects on a reference grid, and their differences."""

import itertools
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ngme.errors import ModelError, NgmeWarning, listed, nearest
from ngme.prediction import rates
from ngme.reports.grid import ReferenceGrid, crossed
from ngme.reports.wald import Errors, critical
from ngme.tables.cells import spell
from ngme_core.codes import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CONTRASTS = 5000
_CANCELLED = 1e-7  # of an entry in a difference of slopes, what may be the error of their numerical derivatives
_ALIASED = "the rows have nothing to say about a combination of levels that it needs"
_UNDEFINED = "a term is undefined there"
_CORNER = "a term has a corner or a step there, or is undefined; between= gives the mean slope over a span"


@dataclass(frozen=True, repr=False)
class Marginal:
    """The result of `Fit.marginal_means` and `Fit.marginal_slopes`. Its `title` says what is estimated."""

    title: str
    _points: pd.DataFrame
    _L: Floats
    _by: list[str]
    _grid: ReferenceGrid
    _errors: Errors
    _alpha: float
    _remarks: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each level of `by`, and each value of a column to which `at` gave several."""
        table = self._estimates(self._L)
        return _with_interval(table, critical(self._alpha, table["df"])).set_axis(_index(self._points))

    @property
    def notes(self) -> list[str]:
        """What was held where, and what cannot be estimated."""
        return list(self._remarks)

    def _padded(self, L: Floats) -> Floats:
        return np.pad(L, ((0, 0), (0, len(self._errors.covariance) - L.shape[1])))

    def _estimates(self, L: Floats) -> pd.DataFrame:
        known = np.asarray(np.isfinite(L).all(axis=1))
        R = self._padded(np.where(known[:, None], L, 0))
        variance = ((R @ self._errors.covariance) * R).sum(axis=1).clip(0)
        columns = {"estimate": R @ self._errors.estimate.params, "se": np.sqrt(variance), "df": self._errors.df(R)}
        self._errors.warn_of_collapse(R, [self.title] * len(R))
        known &= self._grid.covariates.estimable(R[:, : L.shape[1]])
        return pd.DataFrame({name: np.where(known, values, np.nan) for name, values in columns.items()})

    def _pairs(self, control: Any) -> tuple[list[str], list[tuple[int, int]]]:
        """The levels that are compared, and the two of each contrast."""
        if not self._by:
            raise ModelError("there is nothing to contrast; give by=, or several values in at=")
        cells = list(self._points[self._by].drop_duplicates().itertuples(index=False, name=None))
        labels = [", ".join(map(spell, cell)) for cell in cells]
        pairs = [(later, earlier) for earlier, later in itertools.combinations(range(len(cells)), 2)]
        if control is not None:
            given = list(control) if isinstance(control, tuple | list | np.ndarray | pd.Index) else [control]
            if len(given) != len(self._by):
                raise ModelError(f"control needs a value for each of {listed(self._by)}")
            cell = tuple(self._grid.chosen(name, [value])[0] for name, value in zip(self._by, given, strict=True))
            if cell not in cells:
                raise ModelError(f"control {control!r} is not among the rows; {nearest(control, labels)}")
            pairs = [(other, cells.index(cell)) for other in range(len(cells)) if cells[other] != cell]
        if not 0 < len(pairs) <= _MOST_CONTRASTS:
            raise ModelError(f"that would be {len(pairs):,} contrasts, and there can be from 1 to {_MOST_CONTRASTS:,}")
        return labels, pairs

    def contrasts(self, control: Any = None, adjust: str | None = None) -> pd.DataFrame:
        """Differences between the levels of `by`, each with a `pvalue`.

        Args:
            control: Give each level less this one, in place of every pair.
            adjust: `"bonferroni"`, `"holm"`, `"tukey"` or `"dunnett"`. The last two both use the exact law of the
                largest t. The contrasts at each value of `at` are one family.
        """
        from ngme.reports.multiplicity import ADJUSTMENTS, adjusted

        if (method := str(adjust).lower()) not in ADJUSTMENTS:
            raise ModelError(f"unknown adjustment {adjust!r}; {nearest(adjust, ADJUSTMENTS)}")
        labels, pairs = self._pairs(control)
        one, other = self._L.reshape(len(labels), -1, self._L.shape[1])[np.transpose(pairs)]
        L = np.where(np.abs(one - other) <= _CANCELLED * np.abs(one), 0, one - other).reshape(-1, one.shape[2])
        names = pd.DataFrame({"contrast": [f"{labels[i]} - {labels[j]}" for i, j in pairs]})
        points = names.merge(self._points.drop(columns=self._by)[: one.shape[1]], how="cross")
        table = self._estimates(L)
        _warn_of(points, table["estimate"].isna().to_numpy(), L, _UNDEFINED)
        p, width = np.full(len(L), np.nan), np.where(table["df"].isna(), np.nan, 0.0)
        for family in np.arange(len(L)).reshape(len(pairs), -1).T:
            family = family[((table["se"] > 0) & table["df"].notna()).to_numpy()[family]]
            own, R = table.iloc[family], self._padded(L[family])
            t, covariance = (own["estimate"] / own["se"]).to_numpy(), R @ self._errors.covariance @ R.T
            p[family], width[family] = adjusted(t, own["df"].to_numpy(), covariance, self._alpha, method)
        return _with_interval(table, width).assign(pvalue=p).set_axis(_index(points))

    def plot(self, contrasts: bool = False, **options: Any) -> "Figure":
        """The estimates with their intervals, as bands along a number of `at`.

        Args:
            contrasts: Draw the differences.
            **options: Those of `contrasts`.
        """
        from ngme.reports.plots import marginal

        differences = contrasts or bool(options)
        table = self.contrasts(**options) if differences else self.table
        numbers = [name for name in table.index.names if name in self._grid.names and not self._grid.is_factor(name)]
        return marginal(
            table, numbers[-1] if numbers else None, "difference in " * differences + self.title, differences
        )

    def __repr__(self) -> str:
        return "\n".join([f"Marginal {self.title}", self.table.to_string(float_format="{:.5g}".format), *self.notes])


def _with_interval(table: pd.DataFrame, width: Floats) -> pd.DataFrame:
    return table.assign(lower=table["estimate"] - width * table["se"], upper=table["estimate"] + width * table["se"])


def _index(points: pd.DataFrame) -> pd.Index:
    if points.shape[1] > 1:
        return pd.MultiIndex.from_frame(points)
    return pd.Index(points.iloc[:, 0]) if points.shape[1] else pd.Index(["overall"])


def _warn_of(points: pd.DataFrame, lacking: np.ndarray, L: Floats, undefined: str) -> list[str]:
    finite, notes = np.isfinite(L).all(axis=1), []
    for rows, reason in ((lacking & finite, _ALIASED), (~finite, undefined)):
        if rows.any():
            notes.append(f"Row {listed(_index(points)[rows].tolist())} cannot be estimated: {reason}.")
            warnings.warn(notes[-1], NgmeWarning, stacklevel=4)
    return notes


def _values(
    grid: ReferenceGrid, by: str | Sequence[str] | None, at: Mapping[str, Any] | None
) -> tuple[list[str], dict[str, Any]]:
    """`by` as a list, and the values of its columns and then of those of `at`."""
    names: list[Any] = []
    if isinstance(by, Iterable) and not isinstance(by, str):
        names = list(dict.fromkeys(by))
    elif by is not None:
        names = [by]
    at = {} if at is None else at
    if not isinstance(at, Mapping):
        raise ModelError("at must map columns to their values, as in {'time': [1, 3]}")
    for argument, given in (("by", names), ("at", at)):
        for name in given:
            grid.check(name, argument)
    return names, {name: grid.chosen(name, at[name]) if name in at else grid.levels(name) for name in [*names, *at]}


def _slopes(grid: ReferenceGrid, points: pd.DataFrame, name: str, between: Any) -> Floats:
    if grid.is_factor(name) and any(isinstance(level, str) for level in grid.levels(name)):
        raise ModelError(
            f"{name!r} is a factor, so it has no slope. For the change from one of its levels to another, take the "
            f"contrasts of marginal_means({name!r})"
        )
    if between is not None:
        ends = [grid.chosen(name, [end])[0] for end in between] if np.shape(between) == (2,) else []
        if len(set(ends)) != 2 or any(isinstance(end, str) for end in ends) or name in points:
            raise ModelError(f"between must be two different numbers, and then {name!r} cannot be in by or at")
        first, last = (grid.design(points.assign(**{name: end})) for end in ends)
        return (last - first) / (ends[1] - ends[0])
    if grid.is_factor(name):
        raise ModelError(f"{name!r} is a factor in the fit, so it has no derivative; give two levels as between=")
    points = points if name in points else points.assign(**{name: grid.mean(name)})
    low, high = grid.encoder.ranges.get(name, (0.0, 0.0))

    def design(steps: Floats, rows: Ints | slice) -> Floats:
        some = points.iloc[rows]
        return grid.design(some.assign(**{name: some[name] + steps}))

    with np.errstate(invalid="ignore"):
        return rates.derivatives(design, grid.design(points), np.full(len(points), high - low or 1.0))


def marginal(
    grid: ReferenceGrid,
    errors: Errors,
    varying: Collection[str],
    by: str | Sequence[str] | None,
    at: Mapping[str, Any] | None,
    alpha: float,
    slope: str | None = None,
    between: Any = None,
) -> Marginal:
    """The means, or their slopes in the column `slope`. `varying` are the columns that change within subjects."""
    critical(alpha, np.inf)
    by, values = _values(grid, by, at)
    points, title = crossed(values), f"mean of {grid.encoder.names['response'][0]}"
    if slope is not None:
        grid.check(slope, "marginal_slopes")
        title = f"slope of {grid.encoder.names['response'][0]} in {slope}"
    L = grid.design(points) if slope is None else _slopes(grid, points, slope, between)
    title += "" if between is None else f" from {between[0]} to {between[1]}"

    rest = [name for name in grid.names if name not in values and not (name == slope and between is not None)]
    means = [name for name in rest if not grid.is_factor(name)]
    single = [name for name, own in values.items() if len(own) == 1 and name not in by]
    remarks = {
        "Held at": [f"{name} = {spell(values[name][0])}" for name in single],
        "Held at their means": [f"{name} = {grid.mean(name):.5g}" for name in means],
        "Averaged over the levels of": [name for name in rest if grid.is_factor(name)],
    }
    notes = [f"{words}: {', '.join(items)}." for words, items in remarks.items() if items]
    moved = [name for name in [*values, slope or ""] if name in varying and not grid.is_factor(name)]
    if moved and (left := [name for name in means if name in varying and name != slope]):
        message = (
            f"{listed(left)} changes within subjects, but stays at its mean while {moved[0]!r} moves. If it is made "
            f"from {moved[0]!r}, write it in the formula, as in np.maximum({moved[0]} - 1, 0); else give it in at="
        )
        warnings.warn(message, NgmeWarning, stacklevel=3)
    points = points.drop(columns=single)
    lacking = ~grid.covariates.estimable(np.nan_to_num(L))
    notes += _warn_of(points, lacking, L, _UNDEFINED if slope is None or between is not None else _CORNER)
    return Marginal(title, points, L, by or list(points), grid, errors, alpha, tuple(notes))
