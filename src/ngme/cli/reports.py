"""The commands that test and summarise the fixed effects of a saved fit."""

from collections.abc import Callable
from typing import Any

import click
import pandas as pd

from ngme.cli import export
from ngme.cli.common import ERRORS_OPTION, Command, loaded, pairs, reporting
from ngme.reports.marginal import Marginal


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    names = [f"{name}_" if name in table else name or "row" for name in table.index.names]
    return table.rename_axis(names).reset_index().to_dict("records")


def _text(table: pd.DataFrame) -> str:
    return table.to_string(float_format="{:.5g}".format)


def _value(text: str) -> float | str:
    """A number, unless that would change the spelling of a level such as 01."""
    try:
        return text if text[:2].isdigit() and text[0] == "0" else float(text)
    except ValueError:
        return text.strip()


@click.command()
@click.argument("saved", metavar="FIT")
@ERRORS_OPTION
@reporting
def anova(saved: str, errors: str, as_json: bool) -> None:
    """Test each term of a saved fit."""
    table = loaded(saved).anova(errors)
    click.echo(export.as_json("anova", {"terms": _records(table)}) if as_json else _text(table))


@click.command("test")
@click.argument("saved", metavar="FIT")
@click.argument("contrasts")
@ERRORS_OPTION
@reporting
def wald_test(saved: str, contrasts: str, errors: str, as_json: bool) -> None:
    """Test CONTRASTS, such as "t:x = 0, x = 0", in a saved fit."""
    test = loaded(saved).wald_test(contrasts, errors)
    numbers = {name: getattr(test, name) for name in ("statistic", "df", "df_denom", "pvalue")}
    table, joint = test.contrasts.rename_axis("contrast"), ", ".join(f"{key} {x:.5g}" for key, x in numbers.items())
    click.echo(
        export.as_json("test", numbers | {"contrasts": _records(table)}) if as_json else f"{_text(table)}\n{joint}"
    )


def _marginal_options(command: Command) -> Command:
    options: list[Callable[[Any], Any]] = [
        click.argument("saved", metavar="FIT"),
        click.option("--by", multiple=True, metavar="COLUMN", help="Give a row for each of its levels."),
        click.option("--at", multiple=True, metavar="COLUMN=VALUES", help="Hold it at these, with commas between."),
        click.option("--contrasts", is_flag=True, help="Add the differences of all pairs."),
        click.option("--control", multiple=True, help="Add the differences from this level, one for each --by."),
        click.option("--adjust", help="For multiplicity: bonferroni, holm, tukey or dunnett."),
        click.option("--alpha", type=float, default=0.05, help="One less the level of the intervals."),
        ERRORS_OPTION,
        reporting,
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _show(kind: str, compute: Callable[..., Marginal], given: dict[str, Any]) -> None:
    at = {name: [*map(_value, values.split(","))] for name, values in pairs(given["at"], "--at").items()}
    result = compute(by=given["by"], at=at, kind=given["errors"], alpha=given["alpha"])
    wanted, control = any(given[name] for name in ("contrasts", "control", "adjust")), [*map(_value, given["control"])]
    contrasts = result.contrasts(control or None, given["adjust"]) if wanted else None
    if given["as_json"]:
        content = {"title": result.title, "rows": _records(result.table), "notes": result.notes}
        click.echo(export.as_json(kind, content | {"contrasts": None if contrasts is None else _records(contrasts)}))
    else:
        click.echo(str(result) + ("" if contrasts is None else f"\n\n{_text(contrasts)}"))


@click.command()
@_marginal_options
def means(saved: str, **given: Any) -> None:
    """Marginal means of a saved fit."""
    _show("means", loaded(saved).marginal_means, given)


@click.command()
@_marginal_options
@click.argument("column")
@click.option("--between", nargs=2, metavar="FROM TO", help="Take the mean slope over this span.")
def slopes(saved: str, column: str, between: tuple[str, str] | None, **given: Any) -> None:
    """Marginal slopes of a saved fit in COLUMN."""
    fit, span = loaded(saved), between and [*map(_value, between)]
    _show("slopes", lambda **options: fit.marginal_slopes(column, between=span, **options), given)
