"""Pictures of one subject's results and predictions."""

from dataclasses import replace
from numbers import Real
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ngme.design.responses import BETWEEN
from ngme.design.rows import Rows
from ngme.errors import DataError, ModelError
from ngme.prediction.query import Query
from ngme.prediction.scales import original_scale
from ngme.state import FitState
from ngme.tables.ids import id_key, id_keys, ids_in
from ngme.tables.readers import as_table
from ngme.tables.table import Table

# The colours of all plots.
INK = "#1f4e79"
ACCENT = "#c0392b"
GREY = "#777777"

_DEFAULT_RATE = -0.05  # a loss of 5% a year, if the response is a log and the time is in years
_SURVIVAL_POINTS = 33
# The options of a rate that hold for the band too.
_SIGNAL_OPTIONS = ("time", "level", "particles", "seed", "uncertainty", "outcome")
# For each side of `Rows`: the marker, its size and its label.
_MARKERS = {0: ("o", 3.5, "measured"), -1: ("v", 5.5, "below this"), 1: ("^", 5.5, "above this")}


def patient(
    state: FitState,
    subject: Any = None,
    data: Any = None,
    kind: str = "nowcast",
    below: float | None = None,
    **options: Any,
) -> Figure:
    """Draw a subject's results with the band for the signal, over the probability that the rate passes a threshold."""
    subject, table = _subject_table(state, subject, data, options.get("time"))
    signal_options = {name: options[name] for name in _SIGNAL_OPTIONS if name in options}
    signal_options["scale"] = options.pop("scale", "model")
    if "above" in options:
        threshold = options["above"]
        sign = ">"
    else:
        threshold = _DEFAULT_RATE if below is None else below
        options["below"] = threshold
        sign = "<"
    rate = state.predict(table, kind=kind, target="rate", **options)

    figure, (top, bottom) = plt.subplots(2, figsize=(7, 5), sharex=True, height_ratios=(3, 2), layout="constrained")
    rows, time_name = _draw_results(top, state, table, kind=kind, options=signal_options)
    top.set(title=f"Subject {subject}")
    bottom.plot(rows.time, rate["probability"].iloc[rows.position], "o-", color=ACCENT, ms=3.5)
    bottom.set(xlabel=time_name, ylabel=f"P(rate {sign} {threshold:g})", ylim=(-0.04, 1.04))
    return figure


def survival(
    state: FitState,
    subject: Any = None,
    data: Any = None,
    horizon: float | None = None,
    cause: str | None = None,
    **options: Any,
) -> Figure:
    """Draw a subject's results, beside their chance to stay free of the event, or of one cause, after the last."""
    subject, table = _subject_table(state, subject, data, time=None)
    horizon = state.estimate.units.span if horizon is None else state.lengths(horizon, "horizon")
    Query(horizon=horizon).check(state.estimate.model)
    ahead = np.linspace(0, horizon, _SURVIVAL_POINTS)
    effort = {name: options[name] for name in ("particles", "seed") if name in options}
    risks = state.predict_event(table, ahead[1:].tolist(), cause=cause, **effort)

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    rows, time_name = _draw_results(left, state, table, kind="nowcast", options=options)
    left.set(xlabel=time_name, title=f"Subject {subject}")
    last_risks = np.append(0, risks.iloc[rows.position[-1]])
    right.plot(rows.time[-1] + ahead, 1 - last_risks, color=ACCENT)
    label = f"probability of no {cause or 'event'}"
    right.set(xlabel=time_name, ylabel=label, ylim=(0, 1.02), title="From the last result on")
    return figure


def _subject_table(state: FitState, subject: Any, data: Any, time: str | None) -> tuple[Any, Table]:
    """Return the subject and their rows. Data with a single subject need not name it."""
    design = state.design
    table = state.table() if data is None else as_table(data)
    table = design.with_subjects(table.for_model([*design.columns, time]))
    keys = id_keys(ids_in(table, design.group)) if design.group else None
    if keys is None or (subject is None and keys.nunique() != 1):
        raise ModelError("say which subject to plot: give subject=")
    if subject is None:
        subject = keys.dropna().iloc[0]
    positions = _rows_of_subject(keys, subject)
    if not len(positions):
        raise DataError(f"the data have no subject {subject!r}")
    return subject, table.take(positions)


def _rows_of_subject(keys: pd.Series, subject: Any) -> np.ndarray:
    """Return the positions of a subject's rows. The number 7 also finds 007, if that is the only such id."""
    matches = keys == id_key(subject)
    if not matches.any() and isinstance(subject, Real):
        same_number = pd.to_numeric(keys.astype(object), errors="coerce") == subject
        if keys[same_number].nunique() == 1:
            matches = same_number
    return np.flatnonzero(matches)


def _draw_results(
    axes: Axes, state: FitState, table: Table, *, kind: str, options: dict[str, Any]
) -> tuple[Rows, str | None]:
    """Draw a subject's results with the band for the signal. Return their rows, and the name of the time."""
    outcome = state.design.outcome_named(options.get("outcome"))
    response = state.design.encoder_of(outcome).response
    if response.is_discrete:  # whose signal is on another scale than its results
        signal = state.predict(table, kind=kind, **(options | {"target": "response"}))
    else:
        signal = state.predict(table, kind=kind, quantiles=[0.5], **options)
    predictor = state.predictor()
    encoder = predictor.design_for(Query(kind=kind, target="rate", time=options.get("time"))).encoder_of(outcome)
    rows, target = predictor.rows(table, Query(kind="nowcast", time=encoder.time, outcome=outcome))
    rows = rows.select(target.row, starts=np.array([0, len(target.row)]))
    signal = signal.iloc[rows.position]
    response_name = encoder.names["response"][0]
    rows = replace(rows, side=np.where(rows.side == BETWEEN, 0, rows.side))
    if response.is_discrete:
        rows = replace(rows, y=response.as_numbers(rows.y), side=0 * rows.side)
    elif options.get("scale") == "original":
        original = original_scale(encoder, state.varying())
        response_name = original.column
        y = encoder.frame(table, [response_name])[response_name].to_numpy()
        side = rows.side if original.rising else -rows.side
        rows = replace(rows, y=y[rows.position], side=side)

    band_label = f"{100 * options.get('level', 0.95):g}% band"
    axes.fill_between(rows.time, signal["lower"], signal["upper"], color=INK, alpha=0.2, lw=0, label=band_label)
    axes.plot(rows.time, signal["mean" if response.is_discrete else "q0.5"], color=INK, label=kind)
    _draw_measurements(axes, rows)
    axes.set(ylabel=response_name)
    axes.legend(frameon=False, fontsize=9)
    return rows, encoder.time


def _draw_measurements(axes: Axes, rows: Rows) -> None:
    for side, (marker, size, label) in _MARKERS.items():
        on_side = rows.side == side
        if on_side.any():
            axes.plot(rows.time[on_side], rows.y[on_side], marker, color="black", ms=size, label=label)
