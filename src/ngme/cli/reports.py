"""The commands that test and summarise the fixed effects of a saved fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click
import pandas as pd

from ngme.cli import export
from ngme.cli.common import ERRORS_OPTION, OUTCOME_OPTION, Command, Options, load_for_use, named_values, reporting
from ngme.prediction.query import SCALES
from ngme.reports.grid import WEIGHTS
from ngme.reports.marginal import Marginal


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """Return a table's rows for JSON, with its index. A level that is named like a column gets an underscore."""
    index_names = []
    for name in table.index.names:
        if name in table:
            name = f"{name}_"
        index_names.append(name or "row")
    return table.rename_axis(index_names).reset_index().to_dict("records")


def _as_text(table: pd.DataFrame) -> str:
    return table.to_string(float_format="{:.5g}".format)


def _number_or_level(text: str) -> float | str:
    """Read a number, unless that would change the spelling of a level such as 01."""
    has_leading_zero = text.startswith("0") and text[:2].isdigit()
    if has_leading_zero:
        return text
    try:
        return float(text)
    except ValueError:
        return text.strip()


@click.command()
@click.argument("saved", metavar="FIT")
@OUTCOME_OPTION
@ERRORS_OPTION
@reporting
def anova(saved: str, outcome: str | None, errors: str, as_json: bool) -> None:
    """Test each term of a saved fit."""
    table = load_for_use(saved).anova(errors, outcome=outcome)
    if as_json:
        click.echo(export.as_json("anova", {"terms": _records(table)}))
    else:
        click.echo(_as_text(table))


@click.command("test")
@click.argument("saved", metavar="FIT")
@click.argument("contrasts")
@OUTCOME_OPTION
@ERRORS_OPTION
@reporting
def wald_test(saved: str, contrasts: str, outcome: str | None, errors: str, as_json: bool) -> None:
    """Test CONTRASTS, such as "t:x = 0, x = 0", in a saved fit."""
    test = load_for_use(saved).wald_test(contrasts, errors, outcome=outcome)
    joint_test = {name: getattr(test, name) for name in ("statistic", "df", "df_denom", "pvalue")}
    table = test.contrasts.rename_axis("contrast")
    if as_json:
        click.echo(export.as_json("test", {**joint_test, "contrasts": _records(table)}))
    else:
        click.echo(_as_text(table))
        click.echo(", ".join(f"{name} {value:.5g}" for name, value in joint_test.items()))


@click.command()
@click.argument("saved", metavar="FIT")
@click.option("--factor", help="Which one, if the fit has several beside the subject.")
@click.option("--alpha", type=float, default=0.05, help="One less the level of the intervals.")
@reporting
def effects(saved: str, factor: str | None, alpha: float, as_json: bool) -> None:
    """The effect of each site, or each level of another grouping factor, in a saved fit."""
    wide = load_for_use(saved).random_effects_of(factor, alpha)
    table = pd.DataFrame(wide.stack(level=1, future_stack=True)).rename_axis([wide.index.name, "term"])
    if as_json:
        click.echo(export.as_json("effects", {"rows": _records(table)}))
    else:
        click.echo(_as_text(table))


def _marginal_options(command: Command) -> Command:
    """Add what `means` and `slopes` share to a command."""
    decorators: list[Callable[[Any], Any]] = [
        click.argument("saved", metavar="FIT"),
        click.option("--by", multiple=True, metavar="COLUMN", help="Give a row for each of its levels."),
        click.option("--at", multiple=True, metavar="COLUMN=VALUES", help="Hold it at these, with commas between."),
        click.option("--contrasts", is_flag=True, help="Add the differences of all pairs."),
        click.option("--control", multiple=True, help="Add the differences from this level, one for each --by."),
        click.option("--adjust", help="For multiplicity: bonferroni, holm, tukey or dunnett."),
        click.option("--alpha", type=float, default=0.05, help="One less the level of the intervals."),
        click.option("--weights", type=click.Choice(WEIGHTS), default="equal", help="Of the other factors' levels."),
        OUTCOME_OPTION,
        ERRORS_OPTION,
        reporting,
    ]
    for decorate in reversed(decorators):
        command = decorate(command)
    return command


def _show_marginal(json_type: str, compute: Callable[..., Marginal], options: Options) -> None:
    """Call `compute` with the options, and show its result with any contrasts."""
    at = {}
    for name, values in named_values(options["at"], "--at").items():
        at[name] = [_number_or_level(value) for value in values.split(",")]
    passed_on = {name: options[name] for name in ("by", "alpha", "outcome", "weights")}
    result = compute(at=at, kind=options["errors"], **passed_on)

    contrasts = None
    if options["contrasts"] or options["control"] or options["adjust"]:
        control = [_number_or_level(value) for value in options["control"]]
        contrasts = result.contrasts(control or None, options["adjust"])

    if options["as_json"]:
        content = {
            "title": result.title,
            "rows": _records(result.table),
            "notes": result.notes,
            "contrasts": None if contrasts is None else _records(contrasts),
        }
        click.echo(export.as_json(json_type, content))
        return
    click.echo(str(result))
    if contrasts is not None:
        click.echo(f"\n{_as_text(contrasts)}")


@click.command()
@_marginal_options
@click.option("--scale", type=click.Choice(SCALES), default="model", help="original undoes a log or the like.")
def means(saved: str, scale: str, **options: Any) -> None:
    """Marginal means of a saved fit."""
    fit = load_for_use(saved)
    _show_marginal("means", partial(fit.marginal_means, scale=scale), options)


@click.command()
@_marginal_options
@click.argument("column")
@click.option("--between", nargs=2, metavar="FROM TO", help="Take the mean slope over this span.")
def slopes(saved: str, column: str, between: tuple[str, str] | None, **options: Any) -> None:
    """Marginal slopes of a saved fit in COLUMN."""
    fit = load_for_use(saved)
    ends = None
    if between:
        ends = [_number_or_level(end) for end in between]
    _show_marginal("slopes", partial(fit.marginal_slopes, column, between=ends), options)
