"""The `ngme` command. Results go to stdout, and progress, warnings and errors to stderr."""

import importlib
import io
import os
import sys
from typing import Any

import click

from ngme import __version__

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130  # exit codes

# Where each command is, and its line in the help. It is imported only to run, so that the help needs no NumPy.
_COMMANDS = {
    "demo": ("fitting.demo", "Fit example data."),
    "fit": ("fitting.fit_command", "Fit a formula to a file."),
    "summary": ("fitting.summary", "Show a saved fit."),
    "anova": ("reports.anova", "Test each term of a saved fit."),
    "test": ("reports.wald_test", "Test contrasts in a saved fit."),
    "means": ("reports.means", "Marginal means of a saved fit."),
    "slopes": ("reports.slopes", "Marginal slopes of a saved fit."),
    "predict": ("predicting.predict", "Predict each row of a file."),
    "diagnostics": ("predicting.diagnostics", "Score each row's one-step forecast."),
    "predict-event": ("predicting.predict_event", "Give each row of a file its risk of the event."),
    "r": ("r.serve", ""),  # for the R package alone
}


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        """On Windows click would expand each argument as a path, so that the terms "~ arm" became a home folder."""
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")  # for what the console's code page lacks
        try:
            return super().main(*arguments, **{"windows_expand_args": False, **options})
        except OSError as error:  # the commands report their own files, which leaves stdout
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again as it ends
            click.echo(f"error: cannot write the output: {error.strerror}", err=True)
            sys.exit(BAD_INPUT)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, name = _COMMANDS[cmd_name][0].split(".")
        return getattr(importlib.import_module(f"ngme.cli.{module}"), name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, line) for name, (_, line) in _COMMANDS.items() if line])


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Linear mixed-effects models with heavy tails and skew.

    The exit code is 0 for success, 2 for bad input and 3 for a fit that has not converged.
    """
