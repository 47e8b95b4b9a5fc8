"""Pictures of a fit."""

import textwrap
from dataclasses import replace
from numbers import Real
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from ngme.design.rows import Rows
from ngme.errors import DataError, ModelError
from ngme.model.density import density
from ngme.model.families import Normal
from ngme.prediction.query import Query
from ngme.prediction.scales import original_scale
from ngme.state import FitState
from ngme.tables.cells import spell
from ngme.tables.ids import id_key, id_keys, ids_in
from ngme.tables.readers import as_table
from ngme.tables.table import Table

_INK, _ACCENT, _GREY = "#1f4e79", "#c0392b", "#777777"


def _panels(count: int, most_across: int = 4) -> tuple[Figure, list[Axes]]:
    across = min(count, most_across)
    down = -(-count // across)
    figure, grid = plt.subplots(down, across, figsize=(3.4 * across, 2.6 * down), squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def trace(fit: FitState) -> Figure:
    """Each parameter's path, and the band of one standard error around its estimate."""
    estimate = fit.estimate
    path = estimate.trace
    errors = dict(zip(estimate.model.names, np.sqrt(np.diag(estimate.covariance).clip(0)), strict=True))
    names = [name for name, error in errors.items() if error > 0]
    if not names:
        raise ModelError("every parameter is held, so there is no trace")
    phase = path.index.get_level_values("phase")
    sampled = bool((phase != "gaussian").any()) and bool(estimate.mcse.any())
    path = path[~phase.isin(["gaussian", "trial"])] if sampled else path
    x = path.index.get_level_values("sweeps") if sampled else np.arange(1, len(path) + 1)
    figure, panels = _panels(len(names))
    for name, axes in zip(names, panels, strict=True):
        value = estimate.values[name]
        axes.axhspan(value - errors[name], value + errors[name], color=_ACCENT, alpha=0.15, lw=0)
        axes.plot(x, path.reindex(columns=[name])[name], color=_INK, lw=1.2)
        axes.set(title=name, xscale="log" if sampled else "linear")
    figure.supxlabel("Gibbs sweeps" if sampled else "Newton steps")
    return figure


def qq(fit: FitState, data: Any = None, **options: Any) -> Figure:
    """One-step-ahead PIT residuals on the Normal scale."""
    residuals = np.sort(stats.norm.ppf(np.asarray(fit.diagnostics(data, **options)["pit"]).clip(1e-7, 1 - 1e-7)))
    expected = stats.norm.ppf((np.arange(len(residuals)) + 0.5) / len(residuals))
    shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 2000)))
    figure, axes = plt.subplots(figsize=(4.8, 4.5), layout="constrained")
    axes.axline((0, 0), slope=1, color=_GREY, lw=1)
    axes.plot(expected[shown], residuals[shown], ".", color=_INK, ms=4)
    axes.set(xlabel="Normal quantile", ylabel="forecast residual", title="One-step-ahead residuals")
    return figure


def pit(fit: FitState, data: Any = None, **options: Any) -> Figure:
    """Their histogram, and the range in which 95% of the bars of a right model lie."""
    values, bins = np.asarray(fit.diagnostics(data, **options)["pit"]), 20
    figure, axes = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    axes.hist(values, np.linspace(0, 1, bins + 1).tolist(), density=True, color=_INK, edgecolor="white")
    low, high = stats.binom.ppf([0.025, 0.975], len(values), 1 / bins) * bins / len(values)
    axes.axhspan(low, high, color=_ACCENT, alpha=0.25, lw=0)
    axes.set(xlabel="probability integral transform", ylabel="density", title="One-step-ahead PIT", xlim=(0, 1))
    return figure


def densities(fit: FitState) -> Figure:
    """Each part's fitted density, beside the Normal with the same quartiles. The scale is logarithmic."""
    estimate = fit.estimate
    model, values = estimate.model, estimate.values
    curves = [(f"effects: {name}", "effects", f"sd[{name}]", f"mu[{name}]", 1.0) for name in model.effect_names]
    span = estimate.units.span
    curves += [(f"{part}: increment over {span:.3g}", part, "sigma", "mu", span) for part in model.process_parts]
    curves = [curve for curve in [*curves, ("noise", "noise", "sigma", "mu", 1.0)] if values[f"{curve[1]}.{curve[2]}"]]
    figure, panels = _panels(max(len(curves), 1), 3)
    for (title, part, scale, skew, h), axes in zip(curves, panels, strict=False):
        family = model.parts[part]
        shape = values[f"{part}.{scale}"], values.get(f"{part}.{skew}", 0.0), values.get(f"{part}.nu", 1.0), h
        x = shape[0] * h**family.time_power * 1e-3 * np.sinh(np.linspace(-14, 14, 1200)) - shape[1] * h
        mass = np.cumsum(density(family, x, *shape) * np.gradient(x))
        low, middle, high = np.interp([0.25, 0.5, 0.75], mass / mass[-1], x)
        sd = (high - low) / 1.349
        x = middle + sd * np.linspace(-7, 7, 400)
        fitted = density(family, x, *shape)
        axes.semilogy(x, fitted, color=_INK, label=family.describe())
        if not isinstance(family, Normal):
            axes.semilogy(x, stats.norm.pdf(x, middle, sd), "--", color=_GREY, label="Normal")
        axes.set(title=title, ylim=(1e-4 / sd, 2 * max(fitted.max(), 0.4 / sd)))
        axes.legend(loc="lower center", fontsize=8, frameon=False)
    panels[0].set_ylabel("density")
    return figure


def _subject_table(fit: FitState, subject: Any, data: Any, time: str | None) -> tuple[Any, Table]:
    table, group = fit.table() if data is None else as_table(data), fit.encoder.group
    table = table.for_model([*fit.encoder.columns, time])
    labels = id_keys(ids_in(table, group)) if group else None
    if labels is None or (subject is None and labels.nunique() != 1):
        raise ModelError("say which subject to plot: give subject=")
    subject = labels.dropna().iloc[0] if subject is None else subject
    chosen = labels == id_key(subject)
    if not chosen.any() and isinstance(subject, Real):  # 7 for 007, if that is the only such id
        chosen = pd.to_numeric(labels.astype(object), errors="coerce") == subject
        chosen &= labels[chosen].nunique() == 1
    own = table.take(np.flatnonzero(chosen))
    if not len(own.frame):
        raise DataError(f"the data have no subject {subject!r}")
    return subject, own


def _results(fit: FitState, own: Table, axes: Axes, kind: str, options: dict[str, Any]) -> tuple[Rows, str | None]:
    """Draw a subject's results with the band for the signal. It returns their rows, and the time's name."""
    signal = fit.predict(own, kind=kind, quantiles=[0.5], **options)
    encoder = fit.predictor().encoder_for(Query(kind, "rate", time=options.get("time")))
    rows = fit.predictor().rows(own, Query("nowcast", time=encoder.time))[0]
    signal, response = signal.iloc[rows.position], encoder.names["response"][0]
    if options.get("scale") == "original":
        original = original_scale(encoder, fit.varying())
        y, response = encoder.frame(own, [original.column]).to_numpy()[rows.position, 0], original.column
        rows = replace(rows, y=y, side=rows.side if original.rising else -rows.side)
    band = f"{100 * options.get('level', 0.95):g}% band"
    axes.fill_between(rows.time, signal["lower"], signal["upper"], color=_INK, alpha=0.2, lw=0, label=band)
    axes.plot(rows.time, signal["q0.5"], color=_INK, label=kind)
    for side, marker, label in ((0, "o", "measured"), (-1, "v", "below this"), (1, "^", "above this")):
        if (marked := rows.side == side).any():
            axes.plot(rows.time[marked], rows.y[marked], marker, color="black", ms=3.5 + 2 * abs(side), label=label)
    axes.set(ylabel=response)
    axes.legend(frameon=False, fontsize=9)
    return rows, encoder.time


def survival(
    fit: FitState, subject: Any = None, data: Any = None, horizon: float | None = None, **options: Any
) -> Figure:
    """A subject's results, beside their chance to stay free of the event after the last of them."""
    subject, own = _subject_table(fit, subject, data, None)
    horizon = fit.estimate.units.span if horizon is None else fit.lengths(horizon, "horizon")
    Query(horizon=horizon).check(fit.estimate.model)
    ahead, effort = np.linspace(0, horizon, 33), {key: options[key] for key in ("particles", "seed") if key in options}
    risks = fit.predict_event(own, ahead[1:].tolist(), **effort)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    rows, time = _results(fit, own, left, "nowcast", options)
    right.plot(rows.time[-1] + ahead, 1 - np.append(0, risks.iloc[rows.position[-1]]), color=_ACCENT)
    left.set(xlabel=time, title=f"Subject {subject}")
    right.set(xlabel=time, ylabel="probability of no event", ylim=(0, 1.02), title="From the last result on")
    return figure


def patient(
    fit: FitState,
    subject: Any = None,
    data: Any = None,
    kind: str = "nowcast",
    below: float | None = None,
    **options: Any,
) -> Figure:
    """A subject's results with the band for the signal, over the probability that the rate passes a threshold."""
    subject, own = _subject_table(fit, subject, data, options.get("time"))
    limit = {"above": options.pop("above")} if "above" in options else {"below": -0.05 if below is None else below}
    shared = {key: own for key, own in options.items() if key in ("time", "level", "particles", "seed", "uncertainty")}
    shared["scale"] = options.pop("scale", "model")
    rate = fit.predict(own, kind=kind, target="rate", **limit, **options)
    figure, (top, bottom) = plt.subplots(2, figsize=(7, 5), sharex=True, height_ratios=(3, 2), layout="constrained")
    rows, time = _results(fit, own, top, kind, shared)
    top.set(title=f"Subject {subject}")
    ((direction, value),) = limit.items()
    bottom.plot(rows.time, rate["probability"].iloc[rows.position], "o-", color=_ACCENT, ms=3.5)
    bottom.set(xlabel=time, ylabel=f"P(rate {'<' if direction == 'below' else '>'} {value:g})", ylim=(-0.04, 1.04))
    return figure


def marginal(table: pd.DataFrame, along: Any, title: str, differences: bool) -> Figure:
    """Curves with bands `along` a level of the table's index, if it has many values, and else points with bars."""
    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    if differences:
        axes.axhline(0, color=_GREY, lw=1)
    rest = [name for name in table.index.names if name != along]
    if along is not None and table.index.get_level_values(along).nunique() > 2:
        curves = table.groupby(level=rest if len(rest) > 1 else rest[0], sort=False) if rest else [(None, table)]
        for label, own in curves:
            own = own.sort_index(level=along)
            (line,) = axes.plot(x := own.index.get_level_values(along), own["estimate"], label=_words(label))
            axes.fill_between(x, own["lower"], own["upper"], color=line.get_color(), alpha=0.2, lw=0)
        axes.set(xlabel=along)
        if rest:
            axes.legend(title=_words(tuple(rest)), frameon=False)
    else:
        axes.vlines(x := np.arange(len(table)), table["lower"], table["upper"], color=_INK)
        axes.plot(x, table["estimate"], "o", color=_INK)
        axes.set_xticks(x, [_words(label) for label in table.index], rotation=45 * (len(table) > 5))
        axes.set(xlabel=_words(tuple(filter(None, table.index.names))), xlim=(-0.5, len(table) - 0.5))
    axes.set(ylabel=textwrap.fill(title, 45))
    return figure


def _words(label: Any) -> str:
    return ", ".join(map(spell, label)) if isinstance(label, tuple) else spell(label)


PLOTS: dict[str, Any] = {
    "trace": trace,
    "qq": qq,
    "pit": pit,
    "density": densities,
    "patient": patient,
    "survival": survival,
}
