"""What the commands share: exit codes, the reporting of errors, and the reading of files."""

import functools
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import ngme
from ngme.data.readers import read_table
from ngme.errors import ModelError, NgmeError, StorageError
from ngme.results import export
from ngme.results.summary import ERRORS

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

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
            if options["as_json"]:
                click.echo(export.as_json("error", {"message": str(error)}))
            click.echo(f"error: {error}", err=True)
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)

    return run


def reading(command: Command) -> Command:
    """Adds the options of `ngme.read`, and hands the command DATA as a table."""

    @click.option("--table", help="Sheet of a workbook, or data frame of an .rda file.")
    @click.option("--encoding", help="Of text in a file that does not state it.")
    @click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark, where the file leaves it open.")
    @click.option("--dayfirst/--monthfirst", default=None, help="How to read a date such as 03/04/2020.")
    @functools.wraps(command)
    def run(data: str, table: Any, encoding: Any, decimal: Any, dayfirst: Any, **options: Any) -> None:
        if out := options["out"]:
            if not Path(out).expanduser().resolve().parent.is_dir():
                raise StorageError(f"cannot write {out}: its folder does not exist")
            inputs = [Path(name) for name in (data, options.get("saved"), options.get("event_data")) if name]
            if Path(out).exists() and any(path.exists() and path.samefile(out) for path in inputs):
                raise StorageError(f"--out would overwrite the input {out}")
        command(data=read_table(data, table, encoding, decimal, dayfirst), **options)

    return run


def pairs(entries: tuple[str, ...], option: str) -> dict[str, Any]:
    if not all("=" in entry for entry in entries):
        raise ModelError(f"{option} takes NAME=VALUE")
    split = str.rsplit if option == "--fixed" else str.split
    return {name.strip(): value for name, value in (split(entry, "=", 1) for entry in entries)}


def loaded(path: str) -> ngme.Fit:
    fit = ngme.load(path)
    if not fit.converged:
        warnings.warn(f"this fit has {fit.message}", ngme.ConvergenceWarning, stacklevel=1)
    return fit
