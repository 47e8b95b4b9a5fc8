"""The commands that predict from a saved fit."""

from typing import Any

import click
import pandas as pd

import ngme
from ngme.cli import export
from ngme.cli.common import loaded, number_or_text, pairs, reading, reporting
from ngme.prediction.query import KINDS, PARTICLES, SCALES, TARGETS
from ngme.storage.output import write_whole
from ngme.tables.ids import ids_in
from ngme.tables.readers.finished import plain_frame
from ngme.tables.table import Table


def _write(
    fit: ngme.Fit, data: Table, predictions: pd.DataFrame, asked: dict[str, Any], out: str | None, as_json: bool
) -> None:
    """With each row's subject and time."""
    group, time = fit._state.encoder.group, fit._state.encoder.time or asked.get("time")
    labels = plain_frame(data.keeping(name for name in (group, time) if name))
    if group and group in labels:
        labels = labels.assign(**{group: ids_in(data, group).astype(object).to_numpy()})
    frame = pd.concat([labels.rename(columns={name: f"{name}_" for name in predictions}), predictions], axis=1)
    if out:
        write_whole(out, export.as_csv(frame).encode())
    if as_json:
        content = {"kind": asked["kind"], "target": asked["target"], "columns": frame.to_dict("list")}
        content["note"] = predictions.attrs.get("note")
        click.echo(export.as_json("prediction", content))
    elif not out:
        click.echo(export.as_csv(frame).encode(), nl=False)  # UTF-8, whatever the console's code page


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
    fit = loaded(saved)
    data = data.for_model([*fit._state.encoder.columns, options["time"]])
    options["processes"] = options["processes"] or None
    predictions = fit.predict(data, derivatives=pairs(derivative, "--derivative"), **options)
    _write(fit, data, predictions, options, out, as_json)


@click.command("predict-event")
@click.argument("saved", metavar="FIT")
@click.argument("data")
@click.option(
    "--horizon", type=number_or_text, multiple=True, required=True, help="A length of time. Repeat it for several."
)
@click.option("--particles", type=int, default=PARTICLES)
@click.option("--seed", type=int, default=0)
@click.option("--out", help="Write CSV here, not to stdout.")
@reporting
@reading
def predict_event(
    saved: str, data: Table, horizon: tuple[float, ...], out: str | None, as_json: bool, **options: Any
) -> None:
    """Give each row of the file DATA its risk of the event, from a saved joint fit."""
    fit = loaded(saved)
    data = data.for_model(fit._state.encoder.columns)
    risks = fit.predict_event(data, horizon if len(horizon) > 1 else horizon[0], **options)
    _write(fit, data, risks, {"kind": "nowcast", "target": "event"}, out, as_json)


@click.command()
@click.argument("saved", metavar="FIT")
@click.argument("data")
@click.option("--time", help="The time column, for a model with no process.")
@click.option("--out", help="Write CSV here, not to stdout.")
@reporting
@reading
def diagnostics(saved: str, data: Table, time: str | None, out: str | None, as_json: bool) -> None:
    """Score the one-step forecast of each row of the file DATA."""
    fit = loaded(saved)
    data = data.for_model([*fit._state.encoder.columns, time])
    scores = fit.diagnostics(data, time=time).reindex(data.frame.index)
    _write(fit, data, scores, {"kind": "forecast", "target": "response", "time": time}, out, as_json)
