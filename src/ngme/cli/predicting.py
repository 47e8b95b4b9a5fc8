"""The commands that predict from a saved fit."""

from typing import Any

import click
import pandas as pd

import ngme
from ngme.cli import export
from ngme.cli.common import (
    OUTCOME_OPTION,
    load_for_use,
    named_values,
    number_or_text,
    reading,
    reporting,
    with_event_file,
)
from ngme.prediction.query import KINDS, PARTICLES, SCALES, TARGETS
from ngme.state import event_scores_of
from ngme.storage.output import write_whole
from ngme.tables.ids import ids_in
from ngme.tables.readers.finished import plain_frame
from ngme.tables.table import Table

_CAUSE_OPTION = click.option("--cause", metavar="NAME", help="Of competing causes, this one; by default any.")


def _with_labels(predictions: pd.DataFrame, data: Table, *, group: str | None, time: str | None) -> pd.DataFrame:
    """Put each row's subject and time first. One that is named like a column of the predictions gets an underscore."""
    label_names = [name for name in (group, time) if name]
    labels = plain_frame(data.keeping(label_names))
    if group and group in labels:
        ids = ids_in(data, group).astype(object)
        labels = labels.assign(**{group: ids.to_numpy()})
    labels = labels.rename(columns={name: f"{name}_" for name in predictions})
    return pd.concat([labels, predictions], axis=1)


def _write(
    fit: ngme.Fit, data: Table, predictions: pd.DataFrame, *, query: dict[str, Any], out: str | None, as_json: bool
) -> None:
    """Write predictions as CSV or JSON. `query` has their kind and target, and any time that the user named."""
    design = fit._state.design
    frame = _with_labels(
        predictions, design.with_subjects(data), group=design.group, time=design.time or query.get("time")
    )
    about = {"kind": query["kind"], "target": query["target"], "note": predictions.attrs.get("note")}
    _write_table(frame, "prediction", about, out=out, as_json=as_json)


def _write_table(frame: pd.DataFrame, json_type: str, about: dict[str, Any], *, out: str | None, as_json: bool) -> None:
    if out:
        write_whole(out, export.as_csv(frame).encode())
    if as_json:
        click.echo(export.as_json(json_type, about | {"columns": frame.to_dict("list")}))
    elif not out:
        click.echo(export.as_csv(frame).encode(), nl=False)  # This is UTF-8, whatever the console's code page.


@click.command()
@click.argument("saved", metavar="FIT")
@click.argument("data")
@click.option("--kind", type=click.Choice(KINDS), default="smooth")
@click.option("--target", type=click.Choice(TARGETS), default="signal")
@click.option("--below", type=float, help="Add the probability of being below this.")
@click.option("--above", type=float, help="Add the probability of being above this.")
@click.option("--level", type=float, default=0.95, help="Of the interval.")
@click.option("--window", type=number_or_text, help="Take the rate over this long before each row.")
@click.option("--derivative", multiple=True, metavar="COLUMN=EXPRESSION", help="Of a column that changes with time.")
@click.option("--time", help="The time column, for a model with no process.")
@click.option("--processes", multiple=True, help="Include only these: smooth, or process1, process2, ...")
@click.option("--scale", type=click.Choice(SCALES), default="model", help="original undoes a log or the like.")
@OUTCOME_OPTION
@with_event_file
@click.option("--uncertainty", is_flag=True, help="Allow for the uncertainty of the parameters.")
@click.option("--particles", type=int, default=PARTICLES)
@click.option("--seed", type=int, default=0)
@click.option("--out", help="Write CSV here, not to stdout.")
@reporting
@reading
def predict(
    saved: str, data: Table, derivative: tuple[str, ...], out: str | None, as_json: bool, **options: Any
) -> None:
    """Predict each row of the file DATA from a saved fit."""
    fit = load_for_use(saved)
    data = data.for_model([*fit._state.design.columns, options["time"]])
    options["processes"] = options["processes"] or None
    derivatives = named_values(derivative, "--derivative")
    predictions = fit.predict(data, derivatives=derivatives, **options)
    _write(fit, data, predictions, query=options, out=out, as_json=as_json)


@click.command("predict-event")
@click.argument("saved", metavar="FIT")
@click.argument("data")
@click.option(
    "--horizon", type=number_or_text, multiple=True, required=True, help="A length of time. Repeat it for several."
)
@_CAUSE_OPTION
@with_event_file
@click.option("--particles", type=int, default=PARTICLES)
@click.option("--seed", type=int, default=0)
@click.option("--out", help="Write CSV here, not to stdout.")
@reporting
@reading
def predict_event(
    saved: str, data: Table, horizon: tuple[float, ...], out: str | None, as_json: bool, **options: Any
) -> None:
    """Give each row of the file DATA its risk of the event, from a saved joint fit."""
    fit = load_for_use(saved)
    data = data.for_model(fit._state.design.columns)
    one_or_several = horizon[0] if len(horizon) == 1 else horizon
    risks = fit.predict_event(data, one_or_several, **options)
    query = {"kind": "nowcast", "target": "event"}
    _write(fit, data, risks, query=query, out=out, as_json=as_json)


@click.command("score-event")
@click.argument("saved", metavar="FIT")
@click.argument("data")
@click.option("--horizon", type=number_or_text, required=True, help="A length of time.")
@click.option("--at", type=number_or_text, multiple=True, help="A landmark; by default the quartiles of the visits.")
@_CAUSE_OPTION
@click.option("--folds", type=int, help="DATA are the fit's own: cross-validate, by fitting again without each fold.")
@click.option("--versus", metavar="FIT", help="Add the gains over this other fit.")
@with_event_file
@click.option("--seed", type=int, default=0)
@click.option("--out", help="Write CSV here, not to stdout.")
@reporting
@reading
def score_event(
    saved: str, data: Table, at: tuple[float, ...], versus: str | None, out: str | None, as_json: bool, **options: Any
) -> None:
    """Score a saved joint fit's risks on the cohort in the file DATA."""
    states = [load_for_use(path)._state for path in (saved, versus) if path]
    scores = event_scores_of(states, data=data, at=list(at) or None, **options).reset_index()
    _write_table(scores, "scores", {}, out=out, as_json=as_json)


@click.command()
@click.argument("saved", metavar="FIT")
@click.argument("data")
@click.option("--time", help="The time column, for a model with no process.")
@OUTCOME_OPTION
@with_event_file
@click.option("--out", help="Write CSV here, not to stdout.")
@reporting
@reading
def diagnostics(saved: str, data: Table, time: str | None, out: str | None, as_json: bool, **options: Any) -> None:
    """Score the one-step forecast of each row of the file DATA."""
    fit = load_for_use(saved)
    data = data.for_model([*fit._state.design.columns, time])
    scores = fit.diagnostics(data, time=time, **options).reindex(data.frame.index)
    query = {"kind": "forecast", "target": "response", "time": time}
    _write(fit, data, scores, query=query, out=out, as_json=as_json)
