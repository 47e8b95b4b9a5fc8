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
from ngme.reports.covariance import ERROR_KINDS
from ngme.storage.output import check_writable
from ngme.tables.readers import read_table
from ngme.tables.table import Table

Command = Callable[..., None]
Options = dict[str, Any]  # a command's options, by click's names for them

ERRORS_OPTION = click.option(
    "--errors", type=click.Choice(list(ERROR_KINDS)), default="observed", help="Kind of standard error."
)
OUTCOME_OPTION = click.option("--outcome", metavar="NAME", help="Which one, if the fit has several.")
_READING_OPTIONS = ("encoding", "decimal", "dayfirst")  # which hold for the event's file too


def reporting(command: Command) -> Command:
    """Add --json to a command, and turn its bad input into a message and an exit code."""

    @click.option("--json", "as_json", is_flag=True, help="Write JSON to stdout.")
    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                command(**options)
        except NgmeError as error:
            click.echo(f"error: {error}", err=True)
            if options["as_json"]:
                click.echo(export.as_json("error", {"message": str(error)}))
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)

    return run


def _show_warning(message: Warning | str, *details: Any, **named_details: Any) -> None:
    click.echo(f"warning: {message}", err=True)


def reading(command: Command) -> Command:
    """Add the options of `ngme.read` to a command, and hand it DATA, and any event's file, as tables."""

    @click.option("--table", help="Sheet of a workbook, or data frame of an .rda file.")
    @click.option("--encoding", help="Of text in a file that does not state it.")
    @click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark, where the file leaves it open.")
    @click.option("--dayfirst/--monthfirst", default=None, help="How to read a date such as 03/04/2020.")
    @functools.wraps(command)
    def run(data: str, **options: Any) -> None:
        if options["out"]:
            other_inputs = [options.get(name) for name in ("saved", "event_data", "versus")]
            _check_output(options["out"], inputs=[data, *other_inputs])
        if "event_data" in options:
            options["event_data"] = read_event_table(data, options)
            del options["event_table"]
        settings = {name: options.pop(name) for name in ("table", *_READING_OPTIONS)}
        command(data=read_table(data, **settings), **options)

    return run


def with_event_file(command: Command) -> Command:
    """Add the options by which `reading` finds the event's own table."""
    sheet = click.option("--event-table", help="Their sheet or data frame, in that file or else in DATA.")
    file = click.option(
        "--event-data", metavar="FILE", help="For the event's columns: one row a subject, or start-stop rows."
    )
    return file(sheet(command))


def _check_output(out: str, inputs: list[str | None]) -> None:
    check_writable(out)
    for path in inputs:
        if path is not None and _is_same_file(out, path):
            raise StorageError(f"--out would overwrite the input {out}")


def _is_same_file(one: str, other: str) -> bool:
    try:
        return Path(one).expanduser().samefile(Path(other).expanduser())
    except OSError:
        return False


def read_event_table(data: str | None, options: Options) -> Table | None:
    """Read the event's table, if there is one: from its file, or from another sheet of the file `data`."""
    path = options["event_data"]
    if not path and options["event_table"]:
        path = data
    if not path:
        return None
    settings = {name: options[name] for name in _READING_OPTIONS}
    return read_table(path, table=options["event_table"], **settings)


def number_or_text(text: Any) -> Any:
    """Read a length of time, which is a number or a duration such as "90 days"."""
    try:
        return float(text)
    except ValueError:
        return text


def named_values(entries: tuple[str, ...], option: str, *, of_parameters: bool = False) -> dict[str, Any]:
    """Read an option's entries of the form NAME=VALUE.

    A parameter's name may itself have an equals sign, as I(x == 1) does. Otherwise it is the value that may.
    """
    values = {}
    for entry in entries:
        name, equals, value = entry.rpartition("=") if of_parameters else entry.partition("=")
        if not equals:
            raise ModelError(f"{option} takes NAME=VALUE")
        values[name.strip()] = value
    return values


def load_for_use(path: str) -> ngme.Fit:
    fit = ngme.load(path)
    warn_if_not_converged(fit)
    return fit


def warn_if_not_converged(fit: ngme.Fit) -> None:
    if not fit.converged:
        warnings.warn(f"this fit has {fit.message}", ngme.ConvergenceWarning, stacklevel=1)
