"""Pictures of a fit: its path, its residuals, its densities and its marginal means."""

import math
import re
import textwrap
from typing import Any, NamedTuple, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from ngme.errors import ModelError
from ngme.inference.estimate import Estimate
from ngme.model.density import density
from ngme.model.families import Family, Normal
from ngme.model.parameters import Role
from ngme.reports.covariance import standard_errors
from ngme.reports.levels import level_effects
from ngme.reports.subject_plots import ACCENT, GREY, INK, patient, survival
from ngme.state import FitState
from ngme.tables.cells import spell
from ngme_core.codes import Floats

_PANEL_WIDTH = 3.4  # inches
_PANEL_HEIGHT = 2.6
_EXTREME_PIT = 1e-7  # A PIT is kept so far from 0 and 1, whose Normal quantiles are infinite.
_MOST_QQ_POINTS = 2000
_PIT_BINS = 20
_NORMAL_IQR = 1.349  # the distance between a standard Normal's quartiles
_NORMAL_PEAK = 0.4  # its greatest density
# Points that are dense near 0 and reach 600, on which a density of scale 1 can be summed whatever its peak and tails.
_QUARTILE_GRID = 1e-3 * np.sinh(np.linspace(-14, 14, 1200))
_SHOWN_SDS = np.linspace(-7, 7, 400)
_MOST_LEVEL_LABELS = 5  # that fit side by side without being slanted
_MOST_NAMED_LEVELS = 40  # of a caterpillar
_LEVEL_HEIGHT = 0.16  # inches, for each of those
_LABEL_WIDTH = 45  # characters in a line of an axis's label


def _panels(count: int, most_across: int = 4) -> tuple[Figure, list[Axes]]:
    across = min(count, most_across)
    down = math.ceil(count / across)
    size = (_PANEL_WIDTH * across, _PANEL_HEIGHT * down)
    figure, grid = plt.subplots(down, across, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def trace(state: FitState, outcome: str | None = None) -> Figure:
    """Draw the path of each parameter, or of one outcome's, and the band of one standard error around its estimate."""
    estimate = state.estimate
    se = pd.Series(standard_errors(estimate.covariance), estimate.model.names)
    names = list(se.index[se > 0])
    if outcome is not None:
        state.design.outcome_named(outcome)
        names = [name for name in names if re.search(rf"(^|[\[,]){re.escape(outcome)}[.\]]", name)]
    if not names:
        raise ModelError("every parameter is held, so there is no trace")

    path = estimate.trace
    phase = path.index.get_level_values("phase")
    is_sampled = (phase != "gaussian").any() and estimate.mcse.any()
    if is_sampled:
        path = path[~phase.isin(["gaussian", "trial"])]
        x = path.index.get_level_values("sweeps")
    else:
        x = np.arange(1, len(path) + 1)
    path = path.reindex(columns=names)

    figure, panels = _panels(len(names))
    for name, axes in zip(names, panels, strict=True):
        value = estimate.values[name]
        axes.axhspan(value - se[name], value + se[name], color=ACCENT, alpha=0.15, lw=0)
        axes.plot(x, path[name], color=INK, lw=1.2)
        axes.set(title=name, xscale="log" if is_sampled else "linear")
    figure.supxlabel("Gibbs sweeps" if is_sampled else "Newton steps")
    return figure


def qq(state: FitState, data: Any = None, **options: Any) -> Figure:
    """Draw the one-step-ahead PIT residuals, on the Normal scale, against Normal quantiles."""
    pits = np.asarray(state.diagnostics(data, **options)["pit"])
    pits = pits.clip(_EXTREME_PIT, 1 - _EXTREME_PIT)
    residuals = np.sort(stats.norm.ppf(pits))
    levels = (np.arange(len(pits)) + 0.5) / len(pits)
    expected = stats.norm.ppf(levels)
    # Thin the crowded middle, and keep the tails.
    evenly_spaced = np.linspace(expected[0], expected[-1], _MOST_QQ_POINTS)
    shown = np.unique(np.searchsorted(expected, evenly_spaced))

    figure, axes = plt.subplots(figsize=(4.8, 4.5), layout="constrained")
    axes.axline((0, 0), slope=1, color=GREY, lw=1)
    axes.plot(expected[shown], residuals[shown], ".", color=INK, ms=4)
    axes.set(xlabel="Normal quantile", ylabel="forecast residual", title="One-step-ahead residuals")
    return figure


def pit(state: FitState, data: Any = None, **options: Any) -> Figure:
    """Draw the histogram of the PITs, and the range in which 95% of the bars of a right model lie."""
    pits = np.asarray(state.diagnostics(data, **options)["pit"])
    edges = np.linspace(0, 1, _PIT_BINS + 1).tolist()
    count_limits = stats.binom.ppf([0.025, 0.975], len(pits), 1 / _PIT_BINS)
    low, high = count_limits * _PIT_BINS / len(pits)

    figure, axes = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    axes.hist(pits, edges, density=True, color=INK, edgecolor="white")
    axes.axhspan(low, high, color=ACCENT, alpha=0.25, lw=0)
    axes.set(xlabel="probability integral transform", ylabel="density", title="One-step-ahead PIT", xlim=(0, 1))
    return figure


class _Distribution(NamedTuple):
    """That of a random effect, of the noise, or of a process's increment over the time h."""

    family: Family
    sigma: float
    mu: float
    nu: float
    h: float

    @classmethod
    def of(cls, estimate: Estimate, part: str, scale: str = "sigma", skew: str = "mu", h: float = 1.0) -> Self:
        """`scale` and `skew` name the parameters within the part."""
        values = estimate.values
        return cls(
            family=estimate.model.parts[part],
            sigma=values[f"{part}.{scale}"],
            mu=values.get(f"{part}.{skew}", 0.0),
            nu=values.get(f"{part}.nu", 1.0),
            h=h,
        )

    def density(self, x: Floats) -> Floats:
        return density(self.family, x, self.sigma, self.mu, self.nu, self.h)

    def quartiles(self) -> Floats:
        scale = self.sigma * self.h**self.family.time_power
        x = scale * _QUARTILE_GRID - self.mu * self.h
        mass = np.cumsum(self.density(x) * np.gradient(x))
        return np.interp([0.25, 0.5, 0.75], mass / mass[-1], x)


def densities(state: FitState, outcome: str | None = None) -> Figure:
    """Draw each part's fitted density, beside the Normal with the same quartiles. The scale is logarithmic."""
    estimate = state.estimate
    model = estimate.model
    span = estimate.units.span
    numbers = range(len(model.outcomes)) if outcome is None else [state.design.outcome_named(outcome)]
    parts = {}
    for number in numbers:
        for name in model.effect_names[model.columns[number].D]:
            parts[f"effects: {name}"] = _Distribution.of(estimate, "effects", scale=f"sd[{name}]", skew=f"mu[{name}]")
        for part in model.processes_of(number):
            parts[f"{part}: increment over {span:.3g}"] = _Distribution.of(estimate, part, h=span)
        noise = model.outcomes[number].noise_part
        for name in model.named(noise, Role.SD):
            parts[name if model.repeated else noise] = _Distribution.of(estimate, noise, name.removeprefix(f"{noise}."))
    titles = [title for title, distribution in parts.items() if distribution.sigma != 0]

    figure, panels = _panels(max(len(titles), 1), most_across=3)
    for title, axes in zip(titles, panels, strict=False):
        _draw_density(axes, parts[title], title)
    panels[0].set_ylabel("density")
    return figure


def _draw_density(axes: Axes, distribution: _Distribution, title: str) -> None:
    lower_quartile, median, upper_quartile = distribution.quartiles()
    sd = (upper_quartile - lower_quartile) / _NORMAL_IQR
    x = median + sd * _SHOWN_SDS
    fitted = distribution.density(x)
    axes.semilogy(x, fitted, color=INK, label=distribution.family.describe())
    if not isinstance(distribution.family, Normal):
        axes.semilogy(x, stats.norm.pdf(x, median, sd), "--", color=GREY, label="Normal")
    peak = max(fitted.max(), _NORMAL_PEAK / sd)
    axes.set(title=title, ylim=(1e-4 / sd, 2 * peak))
    axes.legend(loc="lower center", fontsize=8, frameon=False)


def caterpillar(state: FitState, factor: str | None = None, alpha: float = 0.05) -> Figure:
    """Draw the effects of a further grouping factor's levels with their intervals, in the order of the first term's."""
    table = level_effects(state.estimate, factor, alpha)
    terms = list(table["estimate"])
    table = table.sort_values(("estimate", terms[0]))
    y = np.arange(len(table))
    size = (1 + _PANEL_WIDTH * len(terms), max(_PANEL_HEIGHT, 1 + _LEVEL_HEIGHT * min(len(y), _MOST_NAMED_LEVELS)))
    figure, panels = plt.subplots(1, len(terms), figsize=size, sharey=True, squeeze=False, layout="constrained")
    for term, axes in zip(terms, panels.flat, strict=True):
        axes.axvline(0, color=GREY, lw=1)
        axes.hlines(y, table["lower", term], table["upper", term], color=ACCENT, lw=1)
        axes.plot(table["estimate", term], y, ".", color=INK)
        axes.set(title=term, xlabel=f"effect, with its {100 * (1 - alpha):g}% interval")
    is_named = len(y) <= _MOST_NAMED_LEVELS
    panels[0, 0].set_yticks(y if is_named else [], list(map(spell, table.index)) if is_named else [], fontsize=8)
    panels[0, 0].set_ylabel(str(table.index.name))
    return figure


def marginal(table: pd.DataFrame, along: Any, title: str, no_difference: float | None) -> Figure:
    """Draw curves with bands `along` a level of the table's index, if it has many values, and else points with bars.

    Contrasts get a line at the value that means `no_difference`.
    """
    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    if no_difference is not None:
        axes.axhline(no_difference, color=GREY, lw=1)
    if along is not None and table.index.get_level_values(along).nunique() > 2:
        _draw_curves(axes, table, along)
    else:
        _draw_points(axes, table)
    axes.set(ylabel=textwrap.fill(title, _LABEL_WIDTH))
    return figure


def _draw_curves(axes: Axes, table: pd.DataFrame, along: Any) -> None:
    """Draw a curve for each combination of the index's other levels."""
    others = [name for name in table.index.names if name != along]
    curves: Any = [(None, table)]
    if others:
        levels = others if len(others) > 1 else others[0]  # pandas warns of a list of one.
        curves = table.groupby(level=levels, sort=False)
    for label, curve in curves:
        curve = curve.sort_index(level=along)
        x = curve.index.get_level_values(along)
        (line,) = axes.plot(x, curve["estimate"], label=_label_text(label))
        axes.fill_between(x, curve["lower"], curve["upper"], color=line.get_color(), alpha=0.2, lw=0)
    axes.set(xlabel=along)
    if others:
        axes.legend(title=_label_text(tuple(others)), frameon=False)


def _draw_points(axes: Axes, table: pd.DataFrame) -> None:
    x = np.arange(len(table))
    axes.vlines(x, table["lower"], table["upper"], color=INK)
    axes.plot(x, table["estimate"], "o", color=INK)
    rotation = 45 if len(table) > _MOST_LEVEL_LABELS else 0
    axes.set_xticks(x, [_label_text(label) for label in table.index], rotation=rotation)
    names = tuple(name for name in table.index.names if name)
    axes.set(xlabel=_label_text(names), xlim=(-0.5, len(table) - 0.5))


def _label_text(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(spell, label))
    return spell(label)


# What `Fit.plot` can draw.
PLOTS: dict[str, Any] = {
    "trace": trace,
    "qq": qq,
    "pit": pit,
    "density": densities,
    "patient": patient,
    "survival": survival,
    "caterpillar": caterpillar,
}
