"""The `ngme` command. Results go to stdout, and progress, warnings and errors to stderr."""

import functools
import itertools
import sys
from typing import Any

import click
import pandas as pd

import ngme
from ngme.cli import reports
from ngme.cli.common import ERRORS_OPTION, NOT_CONVERGED, loaded, pairs, reading, reporting
from ngme.data.formula import OPTIONS
from ngme.data.ids import ids_in
from ngme.data.readers.finished import plain_frame
from ngme.data.table import Table
from ngme.errors import ModelError
from ngme.model.families import FAMILIES
from ngme.model.processes import PROCESSES
from ngme.prediction.query import KINDS, SCALES, TARGETS
from ngme.results import export
from ngme.results.storage import write_whole

_FAMILY = click.Choice(list(FAMILIES), case_sensitive=False)


def _show(fit: ngme.Fit, errors: str, as_json: bool) -> None:
    click.echo(export.as_json("fit", export.fit_content(fit, errors)) if as_json else fit.summary(errors))


@click.group(commands=list(reports.COMMANDS), context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ngme.__version__)
def main() -> None:
    """Linear mixed-effects models with heavy tails and skew.

    The exit code is 0 for success, 2 for bad input and 3 for a fit that has not converged.
    """


@main.command("fit")
@click.argument("data")
@click.argument("formula")
@click.option("--time", help="The process's time column.")
@click.option(
    "--process",
    multiple=True,
    type=click.Choice([*PROCESSES, "causal-matern"], case_sensitive=False),
    help="Repeat it for a sum of processes.",
)
@click.option("--driver", multiple=True, type=_FAMILY, help="Family of the increments: once for all, or once for each.")
@click.option("--effects", type=_FAMILY, default="normal", help="Family of the random effects.")
@click.option("--noise", type=_FAMILY, default="normal", help="Family of the noise.")
@click.option(
    "--skew", multiple=True, type=click.Choice(["effects", "process", "noise", "none"]), help="Skew only these parts."
)
@click.option("--per-subject", is_flag=True, help="Give the noise one V a subject.")
@click.option("--groups", help="The column of subjects, if the formula has no random effects.")
@click.option("--noise-scale", metavar="TERMS", help="Terms of the log of the noise's scale, such as '~ sex + time'.")
@click.option("--weights", metavar="COLUMN", help="It divides the noise's variance.")
@click.option("--left-censored", metavar="COLUMN", help="Where it is true, the response lies below its value.")
@click.option("--right-censored", metavar="COLUMN", help="Where it is true, the response lies above its value.")
@click.option("--reml", is_flag=True, help="Fit a Gaussian model by restricted maximum likelihood.")
@click.option("--cluster", metavar="COLUMN", help="Robust errors sum over these, such as hospitals.")
@click.option("--max-step", type=float, help="The widest mesh cell.")
@click.option("--fixed", multiple=True, metavar="NAME=VALUE", help="Hold a parameter.")
@click.option("--max-sweeps", type=int, help="Give up after this many Gibbs sweeps.")
@click.option("--seed", type=int, default=0)
@click.option("--threads", type=int)
@click.option("--progress/--no-progress", default=None, help="By default, shown on a terminal.")
@click.option("--out", help="Save the fit here.")
@ERRORS_OPTION
@reporting
@reading
def fit_command(data: Table, formula: str, out: str | None, errors: str, as_json: bool, **given: Any) -> None:
    """Fit FORMULA, such as "y ~ x + (1 | id)", to the file DATA."""

    def family(part: str, name: str | None, **more: bool) -> Any:
        return FAMILIES[name or "normal"](skew=part in given["skew"] if given["skew"] else None, **more)

    names, drivers, processes = given["process"], given["driver"] or (None,), []
    if bool(names) != bool(given["time"]) or (not names and (given["driver"] or given["max_step"])):
        raise ModelError("a process needs both --process and --time; --driver and --max-step belong to it")
    if len(drivers) not in (1, len(names)):
        raise ModelError("give --driver once for all processes, or once for each")
    for name, driver in zip(names, itertools.cycle(drivers)):
        make = functools.partial(ngme.Matern, causal=True) if name == "causal-matern" else PROCESSES[name]
        processes.append(make(given["time"], family("process", driver), max_step=given["max_step"]))
    fit = ngme.fit(
        formula,
        data,
        process=processes,
        effects=family("effects", given["effects"]),
        noise=family("noise", given["noise"], per_subject=given["per_subject"]),
        fixed=pairs(given["fixed"], "--fixed"),
        control=ngme.Control(max_sweeps=given["max_sweeps"]),
        **{key: given[key] for key in ("groups", "seed", "threads", "progress", "reml", "cluster", *OPTIONS)},
    )
    try:
        if out:
            fit.cov_params(errors)
            fit.save(out)
    finally:  # a fit that cannot be saved is still shown
        if not (as_json and sys.exception()):
            _show(fit, errors, as_json)
    if not fit.converged:
        sys.exit(NOT_CONVERGED)


@main.command()
@click.argument("saved", metavar="FIT")
@ERRORS_OPTION
@reporting
def summary(saved: str, errors: str, as_json: bool) -> None:
    """Show a saved fit."""
    _show(ngme.load(saved), errors, as_json)


@main.command()
@click.argument("saved", metavar="FIT")
@click.argument("data")
@click.option("--kind", type=click.Choice(KINDS), default="smooth")
@click.option("--target", type=click.Choice(TARGETS), default="signal")
@click.option("--below", type=float, help="Add the probability of being below this.")
@click.option("--above", type=float, help="Add the probability of being above this.")
@click.option("--level", type=float, default=0.95, help="Of the interval.")
@click.option("--window", type=float, help="Take the rate over this long before each row.")
@click.option("--derivative", multiple=True, metavar="COLUMN=EXPRESSION", help="Of a column that changes with time.")
@click.option("--time", help="The time column, for a model with no process.")
@click.option("--processes", multiple=True, help="Include only these: smooth, or process1, process2, ...")
@click.option("--scale", type=click.Choice(SCALES), default="model", help="original undoes a log or the like.")
@click.option("--uncertainty", is_flag=True, help="Allow for the uncertainty of the parameters.")
@click.option("--particles", type=int, default=1024)
@click.option("--seed", type=int, default=0)
@click.option("--out", help="Write CSV here, not to stdout.")
@reporting
@reading
def predict(
    saved: str, data: Table, derivative: tuple[str, ...], out: str | None, as_json: bool, **options: Any
) -> None:
    """Predict each row of the file DATA from a saved fit."""
    fit = loaded(saved)
    data = data.for_model([*fit._encoder.columns, options["time"]])
    options["processes"] = options["processes"] or None
    predictions = fit.predict(data, derivatives=pairs(derivative, "--derivative"), **options)
    group, time = fit._encoder.group, fit._encoder.time or options["time"]
    labels = plain_frame(data.keeping(name for name in (group, time) if name))
    if group and group in labels:
        labels = labels.assign(**{group: ids_in(data, group).astype(object).to_numpy()})
    frame = pd.concat([labels.rename(columns={name: f"{name}_" for name in predictions}), predictions], axis=1)
    if out:
        write_whole(out, export.as_csv(frame).encode())
    if as_json:
        content = {"kind": options["kind"], "target": options["target"], "columns": frame.to_dict("list")}
        content["note"] = predictions.attrs.get("note")
        click.echo(export.as_json("prediction", content))
    elif not out:
        click.echo(export.as_csv(frame), nl=False)


@main.command()
@click.argument("which", type=click.Choice(["pbc", "renal"]), default="pbc")
@reporting
def demo(which: str, as_json: bool) -> None:
    """Fit the real pbcseq data, or a simulated renal cohort of full size."""
    if which == "pbc":
        click.echo("Bilirubin in the Mayo Clinic trial of primary biliary cirrhosis (real data)\n", err=True)
        data = ngme.datasets.pbcseq().assign(years=lambda frame: frame["day"] / 365.25)
        formula, time = "log(bili) ~ years + age + sex + (1 | id)", "years"
    else:
        click.echo("Kidney function in a simulated cohort of 22,910 patients\n", err=True)
        data, formula, time = ngme.datasets.simulate_renal(), ngme.datasets.RENAL_FORMULA, "fu"
    process = ngme.IntegratedRandomWalk(time, ngme.NIG(skew=which == "renal"))
    fit = ngme.fit(formula, data, process=process, noise="nig")
    _show(fit, "observed", as_json)
    if not fit.converged:
        sys.exit(NOT_CONVERGED)
