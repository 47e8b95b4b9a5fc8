"""The `ngme` command. Results go to stdout, and progress, warnings and errors to stderr."""

import importlib
import io
import os
import sys
from typing import Any, NamedTuple

import click

from ngme import __version__

# Exit codes.
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130


class _LazyCommand(NamedTuple):
    """Where a command is, and its line in the help. It is imported only to run, so that the help needs no NumPy."""

    module: str
    function: str
    help: str


_COMMANDS = {
    "demo": _LazyCommand("fitting", "demo", "Fit example data."),
    "fit": _LazyCommand("fitting", "fit_command", "Fit a formula to a file."),
    "summary": _LazyCommand("fitting", "summary", "Show a saved fit."),
    "anova": _LazyCommand("reports", "anova", "Test each term of a saved fit."),
    "test": _LazyCommand("reports", "wald_test", "Test contrasts in a saved fit."),
    "means": _LazyCommand("reports", "means", "Marginal means of a saved fit."),
    "slopes": _LazyCommand("reports", "slopes", "Marginal slopes of a saved fit."),
    "effects": _LazyCommand("reports", "effects", "Each site's effect in a saved fit."),
    "predict": _LazyCommand("predicting", "predict", "Predict each row of a file."),
    "diagnostics": _LazyCommand("predicting", "diagnostics", "Score each row's one-step forecast."),
    "predict-event": _LazyCommand("predicting", "predict_event", "Give each row of a file its risk of the event."),
    "score-event": _LazyCommand("predicting", "score_event", "Score those risks against what happened."),
    "r": _LazyCommand("r", "serve", help=""),  # It is for the R package alone, and so is not listed.
}


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")  # for what the console's code page lacks
        # On Windows click would expand each argument as a path, so that the terms "~ arm" became a home folder.
        options.setdefault("windows_expand_args", False)
        try:
            return super().main(*arguments, **options)
        except OSError as error:  # The commands report the errors of their files, so this is stdout's.
            _discard_stdout()
            click.echo(f"error: cannot write the output: {error.strerror}", err=True)
            sys.exit(BAD_INPUT)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command = _COMMANDS.get(cmd_name)
        if command is None:
            return None
        module = importlib.import_module(f"ngme.cli.{command.module}")
        return getattr(module, command.function)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        lines = [(name, command.help) for name, command in _COMMANDS.items() if command.help]
        with formatter.section("Commands"):
            formatter.write_dl(lines)


def _discard_stdout() -> None:
    """Send stdout nowhere, or Python would try to write it again as it ends."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, sys.stdout.fileno())


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Linear mixed-effects models with heavy tails and skew.

    The exit code is 0 for success, 2 for bad input and 3 for a fit that has not converged.
    """
