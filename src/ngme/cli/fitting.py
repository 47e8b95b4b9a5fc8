"""The commands that make a fit or show one."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import click

import ngme
from ngme.api import fit_table
from ngme.cli import NOT_CONVERGED, export
from ngme.cli.by_name import NamedChoice
from ngme.cli.common import ERRORS_OPTION, Command, number_or_text, reading, reporting, with_event_file
from ngme.cli.spec import NO_LINK, spec_of
from ngme.design.responses import KINDS
from ngme.inference.options import SOLVERS
from ngme.model.event import BASELINES, LINKS
from ngme.model.families import FAMILIES
from ngme.model.links import LINK_OF
from ngme.model.processes import PROCESSES
from ngme.model.repeated import STRUCTURES
from ngme.reports.covariance import errors_of
from ngme.tables.table import Table

_PROCESS_KINDS = [*PROCESSES, "causal-matern"]
_SKEWED_PARTS = ["effects", "process", "shared", "noise", "none"]


def _by_name(flag: str, words: Iterable[str] | str, help: str) -> Callable[[Command], Command]:
    """Return an option that may be given for each outcome or cause. `words` are its choices, or say what it takes."""
    if isinstance(words, str):
        return click.option(flag, multiple=True, metavar=f"[NAME=]{words}", help=help)
    return click.option(flag, multiple=True, type=NamedChoice(words), help=help)


def _show(fit: ngme.Fit, *, errors: str, as_json: bool, alpha: float = 0.05) -> None:
    if as_json:
        click.echo(export.as_json("fit", export.fit_content(fit, errors, alpha)))
    else:
        click.echo(fit.summary(errors, alpha))


@click.command("fit")
@click.argument("data")
@click.argument("formula", nargs=-1, required=True)
@_by_name("--response", KINDS, help="What kind it is; by default continuous.")
@_by_name("--link", ["identity", *LINK_OF], help="For a binary or an ordinal response; by default logit.")
@_by_name("--trials", "COLUMN", help="A binary response is the number of events among so many.")
@_by_name("--offset", "COLUMN", help="It is added to the signal of a discrete response, such as 'log(days)'.")
@_by_name("--rounded", "STEP", help="The response's column is rounded to this step.")
@_by_name("--upper", "COLUMN", help="The response lies between the left side and this.")
@click.option("--time", help="The time column, for a process or an event.")
@_by_name("--process", _PROCESS_KINDS, help="Repeat it for a sum of processes.")
@click.option("--shared", type=click.Choice(_PROCESS_KINDS, case_sensitive=False), help="One behind all outcomes.")
@_by_name("--driver", FAMILIES, help="Family of the increments: once for all, or once for each. NAME may be shared.")
@click.option(
    "--effects",
    type=click.Choice(list(FAMILIES), case_sensitive=False),
    default="normal",
    help="Family of the random effects.",
)
@_by_name("--noise", FAMILIES, help="Family of the noise.")
@_by_name("--skew", _SKEWED_PARTS, help="Skew only these parts.")
@click.option("--per-subject", is_flag=True, help="Give the noise one V a subject.")
@click.option("--per-subject-in", multiple=True, metavar="NAME", help="Likewise, only in this outcome.")
@click.option("--groups", help="The column of subjects; by default the formula's factor with the most levels.")
@click.option("--repeated", metavar="COLUMN", help="The visits of repeated measures (MMRM). It needs --groups.")
@click.option("--structure", type=click.Choice(list(STRUCTURES)), help="Of their covariance; by default us.")
@click.option("--repeated-by", metavar="COLUMN", help="Each of its levels, such as an arm, has its own covariance.")
@_by_name("--noise-scale", "TERMS", help="Terms of the log of the noise's scale, such as '~ sex + time'.")
@_by_name("--weights", "COLUMN", help="It divides the noise's variance.")
@_by_name("--left-censored", "COLUMN", help="Where it is true, the response lies below its value.")
@_by_name("--right-censored", "COLUMN", help="Where it is true, the response lies above its value.")
@click.option("--reml", is_flag=True, help="Fit a Gaussian model by restricted maximum likelihood.")
@click.option("--cluster", metavar="COLUMN", help="Robust errors sum over these, such as hospitals.")
@_by_name("--event", "FORMULA", help="For a joint model, such as 'died ~ age'; or one for each cause. It needs --end.")
@click.option("--end", metavar="COLUMN", help="The time at which the event's follow-up ended.")
@click.option("--entry", metavar="COLUMN", help="The time at which it began; by default 0.")
@_by_name(
    "--association",
    [*LINKS, NO_LINK],
    help="What the hazard depends on; by default the value. NAME is a cause, an outcome, or CAUSE.OUTCOME.",
)
@_by_name("--baseline", BASELINES, help="Of the hazard; by default piecewise.")
@_by_name("--strata", "COLUMN", help="Each of its values has its own baseline.")
@with_event_file
@click.option("--origin", type=number_or_text, help="The time or date at which a walk is zero.")
@click.option("--max-step", type=float, help="The widest mesh cell.")
@click.option("--fixed", multiple=True, metavar="NAME=VALUE", help="Hold a parameter.")
@click.option("--start", multiple=True, metavar="FIT|NAME=VALUE", help="Start from a saved fit, or from these values.")
@click.option("--tolerance", type=float, help="The Monte Carlo error to reach, as a share of the standard error.")
@click.option("--subsample", type=float, help="The share of the subjects in each iteration.")
@click.option("--sampler", type=click.Choice(["grouped", "simple"]), help="Of those sub-samples.")
@click.option("--switch/--no-switch", default=None, help="Let a family become its Normal or Cauchy limit; the default.")
@click.option("--solver", type=click.Choice(SOLVERS))
@click.option("--max-sweeps", type=int, help="Give up after this many Gibbs sweeps.")
@click.option("--seed", type=int, default=0)
@click.option("--threads", type=int)
@click.option("--progress/--no-progress", default=None, help="By default, shown on a terminal.")
@click.option("--llf", is_flag=True, help="Compute the likelihood even where that takes a while.")
@click.option("--out", help="Save the fit here.")
@ERRORS_OPTION
@reporting
@reading
def fit_command(
    data: Table, formula: tuple[str, ...], out: str | None, errors: str, as_json: bool, **options: Any
) -> None:
    """Fit FORMULA, such as "y ~ x + (1 | id)", to the file DATA.

    For several outcomes give a formula each, as "NAME = y ~ x + (1 | id)". An option that shows [NAME=] then holds for
    all of them, or with a name in front for that one. Competing causes have names in the same way.
    """
    fit = fit_table(spec_of(formula, options), data)
    try:
        # What is computed here is shown and saved with the fit.
        if options["llf"]:
            fit._state.likelihood()
        if out:
            errors_of(fit._state, errors)
            fit.save(out)
    except BaseException:
        if not as_json:  # A fit that cannot be saved is still shown. In JSON, the error takes its place.
            _show(fit, errors=errors, as_json=False)
        raise
    _show(fit, errors=errors, as_json=as_json)
    if not fit.converged:
        sys.exit(NOT_CONVERGED)


@click.command()
@click.argument("saved", metavar="FIT")
@click.option("--alpha", type=float, default=0.05, help="One less the level of the intervals.")
@ERRORS_OPTION
@reporting
def summary(saved: str, alpha: float, errors: str, as_json: bool) -> None:
    """Show a saved fit."""
    _show(ngme.load(saved), errors=errors, as_json=as_json, alpha=alpha)


@click.command()
@click.argument("which", type=click.Choice(["pbc", "renal"]), default="pbc")
@reporting
def demo(which: str, as_json: bool) -> None:
    """Fit the real pbcseq data, or a simulated renal cohort of full size."""
    fit = _fit_pbc() if which == "pbc" else _fit_renal()
    _show(fit, errors="observed", as_json=as_json)
    if not fit.converged:
        sys.exit(NOT_CONVERGED)


def _fit_pbc() -> ngme.Fit:
    click.echo("Bilirubin in the Mayo Clinic trial of primary biliary cirrhosis (real data)\n", err=True)
    data = ngme.datasets.pbcseq()
    data["years"] = data["day"] / 365.25
    process = ngme.IntegratedRandomWalk("years", ngme.NIG(skew=False))
    return ngme.fit("log(bili) ~ years + age + sex + (1 | id)", data, process=process, noise="nig")


def _fit_renal() -> ngme.Fit:
    click.echo("Kidney function in a simulated cohort of 22,910 patients\n", err=True)
    data = ngme.datasets.simulate_renal()
    process = ngme.IntegratedRandomWalk("fu", ngme.NIG(skew=True))
    return ngme.fit(ngme.datasets.RENAL_FORMULA, data, process=process, noise="nig")
