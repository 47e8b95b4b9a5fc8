"""Marginal means and slopes: combinations of the fixed effects on a reference grid, and their differences."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ngme.errors import ModelError, did_you_mean, listed, warn
from ngme.prediction import rates
from ngme.prediction.query import SCALES
from ngme.reports.back import Back, undoing
from ngme.reports.covariance import Errors, errors_of, variances_of
from ngme.reports.covariates import covariates_of
from ngme.reports.grid import ReferenceGrid, as_list, crossed
from ngme.reports.multiplicity import adjusted, checked_adjustment
from ngme.reports.wald import check_alpha, critical_value
from ngme.state import FitState
from ngme.tables.cells import spell
from ngme_core.codes import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CONTRASTS = 5000
_CANCELLATION = 1e-7  # of an entry in a difference of slopes, which may be just the error of numerical derivatives

# Why a row cannot be estimated.
_ALIASED = "the rows have nothing to say about a combination of levels that it needs"
_UNDEFINED = "a term is undefined there"
_CORNER = "a term has a corner or a step there, or is undefined; between= gives the mean slope over a span"


@dataclass(frozen=True, repr=False)
class Marginal:
    """The result of `Fit.marginal_means` and `Fit.marginal_slopes`. Its `title` says what is estimated."""

    title: str
    _points: pd.DataFrame  # the values that differ between the table's rows, with those of `by` changing slowest
    _L: Floats  # (points, fixed effects): each estimate is a row of L times beta
    _first: int  # the place among all parameters of the first of those fixed effects
    _by: list[str]
    _grid: ReferenceGrid
    _errors: Errors
    _alpha: float
    _remarks: tuple[str, ...]
    _back: Back | None = None  # to the scale on which it is shown

    @property
    def table(self) -> pd.DataFrame:
        """A row for each level of `by`, and each value of a column to which `at` gave several."""
        table = self._estimates(self._L)
        table = _with_interval(table, critical_value(self._alpha, table["df"]))
        if self._back:
            table = self._back.table(table)
        return table.set_axis(_index_of(self._points))

    @property
    def notes(self) -> list[str]:
        """What was held where, and what cannot be estimated."""
        return list(self._remarks)

    def contrasts(self, control: Any = None, adjust: str | None = None) -> pd.DataFrame:
        """Differences between the levels of `by`, each with a `pvalue`. On the original scale of a log they are ratios.

        Args:
            control: Give each level less this one, in place of every pair.
            adjust: `"bonferroni"`, `"holm"`, `"tukey"` or `"dunnett"`. The last two both use the exact law of the
                largest t. The contrasts at each value of `at` are one family.

        Examples:
            >>> fit.marginal_means("sex").contrasts()["pvalue"].round(2).to_dict()
            {'m - f': 0.28}
        """
        method = checked_adjustment(adjust)
        labels, pairs = self._pairs(control)
        back = self._back
        as_ratios = back.of_ratios() if back and back.ratio else None
        L, estimates = self._differences(len(labels), pairs, back=None if as_ratios else back)
        family_count = len(L) // len(pairs)
        names = pd.DataFrame({"contrast": [f"{labels[i]} {'/' if as_ratios else '-'} {labels[j]}" for i, j in pairs]})
        families = self._points.drop(columns=self._by)[:family_count]
        points = names.merge(families, how="cross")

        table = self._estimates(L)
        table["estimate"] = table["estimate"].where(table["estimate"].isna(), estimates)
        _warn_of_inestimable(points, L, is_inestimable=table["estimate"].isna().to_numpy(), if_undefined=_UNDEFINED)
        pvalues, critical = self._adjusted(table, L, family_count, method)
        table = _with_interval(table, critical).assign(pvalue=pvalues)
        if as_ratios:
            table = as_ratios.table(table)
        return table.set_axis(_index_of(points))

    def plot(self, contrasts: bool = False, **options: Any) -> "Figure":
        """The estimates with their intervals, as bands along a number of `at`.

        Args:
            contrasts: Draw the differences.
            **options: Those of `contrasts`.

        Examples:
            >>> figure = fit.marginal_means("sex", at={"years": [0, 5, 10]}).plot()
        """
        from ngme.reports.plots import marginal

        differences = contrasts or bool(options)
        ratio = self._back and self._back.ratio
        if differences:
            table = self.contrasts(**options)
            title = f"{ratio} of the {self.title}" if ratio else f"difference in {self.title}"
        else:
            table = self.table
            title = self.title
        columns = [name for name in table.index.names if name in self._grid.names]
        numbers = [name for name in columns if not self._grid.is_factor(name)]
        along = numbers[-1] if numbers else None
        return marginal(table, along=along, title=title, no_difference=float(bool(ratio)) if differences else None)

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.5g}".format)
        return "\n".join([f"Marginal {self.title}", table, *self.notes])

    def _for_all_parameters(self, L: Floats) -> Floats:
        """Add columns of zeros for the parameters that are not this outcome's fixed effects."""
        later = len(self._errors.covariance) - self._first - L.shape[1]
        return np.pad(L, ((0, 0), (self._first, later)))

    def _estimates(self, L: Floats) -> pd.DataFrame:
        """Return the estimate, se and df of each row of L beta, or NaN where it is undefined or not estimable."""
        errors = self._errors
        is_defined = np.asarray(np.isfinite(L).all(axis=1))
        L = np.where(is_defined[:, None], L, 0)
        R = self._for_all_parameters(L)
        variance = variances_of(R, errors.covariance).clip(0)
        table = pd.DataFrame({"estimate": R @ errors.estimate.params, "se": np.sqrt(variance), "df": errors.df(R)})
        errors.warn_of_collapse(R, [self.title] * len(R))
        is_valid = is_defined & self._grid.covariates.are_estimable(L)
        table.loc[~is_valid] = np.nan
        return table

    def _pairs(self, control: Any) -> tuple[list[str], list[tuple[int, int]]]:
        """Return a label for each combination of the levels of `by`, and the two combinations of each contrast."""
        if not self._by:
            raise ModelError("there is nothing to contrast; give by=, or several values in at=")
        distinct = self._points[self._by].drop_duplicates()
        groups = list(distinct.itertuples(index=False, name=None))
        labels = [", ".join(map(spell, group)) for group in groups]
        places = range(len(groups))
        if control is None:
            pairs = [(later, earlier) for earlier, later in itertools.combinations(places, 2)]
        else:
            control_group = self._control_group(control)
            if control_group not in groups:
                raise ModelError(f"control {control!r} is not among the rows; {did_you_mean(control, labels)}")
            control_place = groups.index(control_group)
            pairs = [(place, control_place) for place in places if place != control_place]
        if not 0 < len(pairs) <= _MOST_CONTRASTS:
            raise ModelError(f"that would be {len(pairs):,} contrasts, and there can be from 1 to {_MOST_CONTRASTS:,}")
        return labels, pairs

    def _control_group(self, control: Any) -> tuple[Any, ...]:
        is_sequence = isinstance(control, tuple | list | np.ndarray | pd.Index)
        values = list(control) if is_sequence else [control]
        if len(values) != len(self._by):
            raise ModelError(f"control needs a value for each of {listed(self._by)}")
        return tuple(self._grid.checked_value(name, value) for name, value in zip(self._by, values, strict=True))

    def _differences(self, group_count: int, pairs: list[tuple[int, int]], back: Back | None) -> tuple[Floats, Floats]:
        """Return L and the estimate for each pair at each value of `at`, with the pairs changing slowest.

        Those of differences after a map `back` have the L of the delta method.
        """
        L = self._L
        estimates: Floats = self._for_all_parameters(L) @ self._errors.estimate.params
        if back:
            L = L * back.slope(estimates)[:, None]
            estimates = back.function(estimates)
        by_group = np.column_stack([L, estimates]).reshape(group_count, -1, L.shape[1] + 1)
        first, second = by_group[np.transpose(pairs)]
        difference = (first - second).reshape(-1, L.shape[1] + 1)
        cancels = np.abs(difference[:, :-1]) <= _CANCELLATION * np.abs(first.reshape(difference.shape)[:, :-1])
        L = np.where(cancels, 0, difference[:, :-1])
        return L, difference[:, -1] if back else self._for_all_parameters(L) @ self._errors.estimate.params

    def _adjusted(self, table: pd.DataFrame, L: Floats, family_count: int, method: str) -> tuple[Floats, Floats]:
        """Return each contrast's p-value and critical value, adjusted within its family."""
        estimates = table["estimate"].to_numpy()
        se = table["se"].to_numpy()
        df = table["df"].to_numpy()
        testable = (se > 0) & ~np.isnan(df)
        pvalues = np.full(len(L), np.nan)
        critical = np.where(np.isnan(df), np.nan, 0.0)
        for family in range(family_count):
            rows = np.arange(family, len(L), family_count)
            rows = rows[testable[rows]]
            R = self._for_all_parameters(L[rows])
            pvalues[rows], critical[rows] = adjusted(
                t=estimates[rows] / se[rows],
                df=df[rows],
                covariance=R @ self._errors.covariance @ R.T,
                alpha=self._alpha,
                method=method,
            )
        return pvalues, critical


def marginal(
    state: FitState,
    by: str | Sequence[str] | None,
    at: Mapping[str, Any] | None,
    *,
    kind: str,
    alpha: float,
    outcome: str | None,
    weights: str,
    scale: str = "model",
    slope: str | None = None,
    between: Any = None,
) -> Marginal:
    """Return a fit's marginal means, or their slopes in the column `slope`."""
    number = state.design.outcome_named(outcome)
    grid = ReferenceGrid(state.design.encoder_of(number), covariates_of(state)[number], weights)
    if not isinstance(scale, str) or scale not in SCALES:
        raise ModelError(f"unknown scale {scale!r}; {did_you_mean(scale, SCALES)}")
    back = undoing(grid.encoder, state.varying()) if scale == "original" else None
    errors = errors_of(state, kind)
    check_alpha(alpha)
    by = [] if by is None else list(dict.fromkeys(as_list(by)))
    values = _grid_values(grid, by, at)
    points = crossed(values)
    occurs = grid.occurs(points[by])
    if occurs.any():
        points = points[occurs].reset_index(drop=True)

    response = grid.encoder.names["response"][0]
    if grid.encoder.response.is_discrete:
        response = f"the {grid.encoder.response.link} of {response}"
    held_or_averaged = [name for name in grid.names if name not in values]
    if_undefined = _UNDEFINED
    if slope is None:
        L = grid.design(points)
        title = back.title if back else f"mean of {response}"
        if back and grid.encoder.response.kind == "ordinal":
            L[:, 0] = -1  # of the first cut
    elif between is None:
        _check_slope_column(grid, slope)
        L = _derivatives(grid, points, slope)
        title = f"slope of {response} in {slope}"
        if_undefined = _CORNER
    else:
        _check_slope_column(grid, slope)
        L = _mean_slopes(grid, points, slope, between)
        title = f"slope of {response} in {slope} from {between[0]} to {between[1]}"
        held_or_averaged.remove(slope)

    constants = {}
    for name, choices in values.items():
        if len(choices) == 1 and name not in by:
            constants[name] = choices[0]
    notes = _notes_on_grid(grid, constants, held_or_averaged)
    if back and grid.encoder.response.is_discrete:
        notes.append("The random effects are at zero. For the mean over subjects, predict with kind='population'.")
    _warn_of_frozen_columns(grid, state.varying(), chosen=list(values), slope=slope)
    points = points.drop(columns=list(constants))
    is_estimable = grid.covariates.are_estimable(np.nan_to_num(L))
    notes += _warn_of_inestimable(points, L, is_inestimable=~is_estimable, if_undefined=if_undefined)
    return Marginal(
        title=title,
        _points=points,
        _L=L,
        _first=state.estimate.model.columns[number].X.start,
        _by=by or list(points),
        _grid=grid,
        _errors=errors,
        _alpha=alpha,
        _remarks=tuple(notes),
        _back=back,
    )


def _grid_values(grid: ReferenceGrid, by: list[str], at: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    """Return the values of the columns of `by`, and then of those of `at`."""
    if at is None:
        at = {}
    if not isinstance(at, Mapping):
        raise ModelError("at must map columns to their values, as in {'time': [1, 3]}")
    for name in by:
        grid.check_name(name, "by")
    for name in at:
        grid.check_name(name, "at")
    values = {}
    for name in [*by, *at]:
        values[name] = grid.checked_values(name, at[name]) if name in at else grid.levels(name)
    return values


# Slopes


def _check_slope_column(grid: ReferenceGrid, name: str) -> None:
    grid.check_name(name, "marginal_slopes")
    if grid.is_factor(name) and any(isinstance(level, str) for level in grid.levels(name)):
        raise ModelError(
            f"{name!r} is a factor, so it has no slope. For the change from one of its levels to another, take the "
            f"contrasts of marginal_means({name!r})"
        )


def _mean_slopes(grid: ReferenceGrid, points: pd.DataFrame, name: str, between: Any) -> Floats:
    """Return L for the change between two values of a column, over their distance."""
    ends = []
    if np.shape(between) == (2,):
        ends = [grid.checked_value(name, end) for end in between]
    distinct_numbers = {end for end in ends if not isinstance(end, str)}
    if len(distinct_numbers) != 2 or name in points:
        raise ModelError(f"between must be two different numbers, and then {name!r} cannot be in by or at")
    start, stop = ends
    at_start = grid.design(points.assign(**{name: start}))
    at_stop = grid.design(points.assign(**{name: stop}))
    return (at_stop - at_start) / (stop - start)


def _derivatives(grid: ReferenceGrid, points: pd.DataFrame, name: str) -> Floats:
    """Return L for the derivative in a column, which is at its mean unless the points have it."""
    if grid.is_factor(name):
        raise ModelError(f"{name!r} is a factor in the fit, so it has no derivative; give two levels as between=")
    if name not in points:
        points = points.assign(**{name: grid.mean(name)})
    least, greatest = grid.encoder.ranges.get(name, (0.0, 0.0))
    spans = np.full(len(points), greatest - least or 1.0)

    def design_after(steps: Floats, rows: Ints | slice) -> Floats:
        selected = points.iloc[rows]
        return grid.design(selected.assign(**{name: selected[name] + steps}))

    with np.errstate(invalid="ignore"):
        return rates.derivatives(design_after, grid.design(points), spans)


# Notes and warnings


def _notes_on_grid(grid: ReferenceGrid, constants: dict[str, Any], held_or_averaged: list[str]) -> list[str]:
    """Say what was done with the columns that do not tell the table's rows apart."""
    factors = [name for name in held_or_averaged if grid.is_factor(name)]
    numbers = [name for name in held_or_averaged if name not in factors]
    items_by_heading = {
        "Held at": [f"{name} = {spell(value)}" for name, value in constants.items()],
        "Held at their means": [f"{name} = {grid.mean(name):.5g}" for name in numbers],
        "Averaged in proportion to the rows over" if grid.is_proportional else "Averaged over the levels of": factors,
        "Nested": [f"{inner} in {outer}" for inner, outer in grid.covariates.nested],
    }
    return [f"{heading}: {', '.join(items)}." for heading, items in items_by_heading.items() if items]


def _warn_of_frozen_columns(
    grid: ReferenceGrid, varying: Collection[str], *, chosen: list[str], slope: str | None
) -> None:
    """Warn if one number that is `varying` within subjects is moved, while another stays at its mean."""
    if slope is not None:
        chosen = [*chosen, slope]
    varying_numbers = [name for name in grid.names if name in varying and not grid.is_factor(name)]
    moved = [name for name in chosen if name in varying_numbers]
    frozen = [name for name in varying_numbers if name not in chosen]
    if moved and frozen:
        message = (
            f"{listed(frozen)} changes within subjects, but stays at its mean while {moved[0]!r} moves. If it is made "
            f"from {moved[0]!r}, write it in the formula, as in np.maximum({moved[0]} - 1, 0); else give it in at="
        )
        warn(message)


def _warn_of_inestimable(
    points: pd.DataFrame, L: Floats, *, is_inestimable: np.ndarray, if_undefined: str
) -> list[str]:
    """Warn of the rows that have no estimate, and return the messages. `if_undefined` explains an L with NaN."""
    is_defined = np.isfinite(L).all(axis=1)
    rows_by_reason = {_ALIASED: is_inestimable & is_defined, if_undefined: ~is_defined}
    notes = []
    for reason, rows in rows_by_reason.items():
        if rows.any():
            labels = _index_of(points)[rows].tolist()
            note = f"Row {listed(labels)} cannot be estimated: {reason}."
            warn(note)
            notes.append(note)
    return notes


def _with_interval(table: pd.DataFrame, critical: Floats) -> pd.DataFrame:
    half_width = critical * table["se"]
    return table.assign(lower=table["estimate"] - half_width, upper=table["estimate"] + half_width)


def _index_of(points: pd.DataFrame) -> pd.Index:
    column_count = points.shape[1]
    if column_count == 0:
        return pd.Index(["overall"])
    if column_count == 1:
        return pd.Index(points.iloc[:, 0])
    return pd.MultiIndex.from_frame(points)
