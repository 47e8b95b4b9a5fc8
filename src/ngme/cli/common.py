"""What the commands share: exit codes, the reporting of errors, and the reading of files."""

import functools
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import ngme
from ngme.cli import BAD_INPUT, INTERRUPTED, export
from ngme.errors import ModelError, NgmeError, StorageError
from ngme.reports.summary import ERRORS
from ngme.storage.output import check_writable
from ngme.tables.readers import read_table
from ngme.tables.table import Table

_READING = ("encoding", "decimal", "dayfirst")  # options that hold for the event's file too
Command = Callable[..., None]
ERRORS_OPTION = click.option(
    "--errors", type=click.Choice(list(ERRORS)), default="observed", help="Kind of standard error."
)


def reporting(command: Command) -> Command:
    """Adds --json, and turns bad input into a message and an exit code."""

    @click.option("--json", "as_json", is_flag=True, help="Write JSON to stdout.")
    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
                command(**options)
        except NgmeError as error:
            click.echo(f"error: {error}", err=True)
            if options["as_json"]:
                click.echo(export.as_json("error", {"message": str(error)}))
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)

    return run


def _is_same_file(one: str, other: str | None) -> bool:
    try:
        return other is not None and Path(one).expanduser().samefile(Path(other).expanduser())
    except OSError:
        return False


def event_table(data: str | None, options: dict[str, Any]) -> Table | None:
    """From its own file, or from another sheet of the file `data`."""
    path = options["event_data"] or (options["event_table"] and data)
    return read_table(path, options["event_table"], *(options[name] for name in _READING)) if path else None


def reading(command: Command) -> Command:
    """Adds the options of `ngme.read`, and hands the command DATA, and any event's file, as tables."""

    @click.option("--table", help="Sheet of a workbook, or data frame of an .rda file.")
    @click.option("--encoding", help="Of text in a file that does not state it.")
    @click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark, where the file leaves it open.")
    @click.option("--dayfirst/--monthfirst", default=None, help="How to read a date such as 03/04/2020.")
    @functools.wraps(command)
    def run(data: str, **options: Any) -> None:
        if out := options["out"]:
            check_writable(out)
            if any(_is_same_file(out, path) for path in (data, options.get("saved"), options.get("event_data"))):
                raise StorageError(f"--out would overwrite the input {out}")
        if "event_data" in options:
            options["event_data"] = event_table(data, options)
        settings = (options.pop(name) for name in ("table", *_READING))
        command(data=read_table(data, *settings), **options)

    return run


def number_or_text(text: Any) -> Any:
    """A length of time is a number, or a duration such as "90 days"."""
    try:
        return float(text)
    except ValueError:
        return text


def pairs(entries: tuple[str, ...], option: str) -> dict[str, Any]:
    if not all("=" in entry for entry in entries):
        raise ModelError(f"{option} takes NAME=VALUE")
    split = str.rsplit if option in ("--fixed", "--start") else str.split
    return {name.strip(): value for name, value in (split(entry, "=", 1) for entry in entries)}


def loaded(path: str) -> ngme.Fit:
    fit = ngme.load(path)
    if not fit.converged:
        warnings.warn(f"this fit has {fit.message}", ngme.ConvergenceWarning, stacklevel=1)
    return fit
