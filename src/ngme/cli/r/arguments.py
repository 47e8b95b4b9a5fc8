"""From the arguments of R's functions to a `Spec`, or to the keywords of a prediction.

Those of a fit are the command line's options, and go through its parser, so that the two cannot differ.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click
import numpy as np
import pandas as pd

import ngme
from ngme.cli.common import Options, named_values, read_event_table
from ngme.cli.fitting import fit_command
from ngme.cli.r.terms import Terms
from ngme.cli.spec import spec_of
from ngme.design.formula import OPTIONS
from ngme.errors import ModelError, did_you_mean
from ngme.spec import Spec, named_outcomes
from ngme.tables.table import Table

_MAY_HAVE_TERMS = (*OPTIONS, "event", "end", "entry")
# Each outcome or cause has one of these, so that several need names.
_ONE_FOR_EACH = (*_MAY_HAVE_TERMS, "response", "link", "rounded", "noise", "baseline", "strata")
_FILE_OPTIONS = ("table", "encoding", "decimal", "dayfirst", "monthfirst")  # which a data frame does not need
_VECTOR_OPTIONS = ("below", "above", "horizon", "processes", "quantiles")
_OPPOSITES = {"dayfirst": "monthfirst", "switch": "no_switch"}


def parse_fit_arguments(
    formula: str | dict[str, str], arguments: Options, terms: Terms, load: Callable[[dict[str, Any]], ngme.Fit]
) -> tuple[Spec, Options]:
    """Return the `Spec`, and all options as the command line would have them. `load` opens one of R's fits."""
    arguments = _without_defaults(arguments)
    for name in _MAY_HAVE_TERMS:
        if name in arguments:
            arguments[name] = terms.with_calls(arguments[name])

    # A data frame, a fit and a duration cannot be written as flags.
    event_table = _pop_if_instance(arguments, "event_data", Table)
    max_step = _pop_if_instance(arguments, "max_step", pd.Timedelta)
    earlier_fit = None
    start = arguments.get("start")
    if isinstance(start, dict) and "saved" in start:
        earlier_fit = load(arguments.pop("start"))

    words = [*_as_flags(arguments), "--", "", ""]  # The last two stand for DATA and FORMULA.
    options = click.Command.make_context(fit_command, "ngme", words).params
    options["event_data"] = event_table or read_event_table(None, options)
    options["max_step"] = max_step or options["max_step"]
    formula = terms.with_calls(formula)
    spec = spec_of(tuple(_as_entries(formula)), options)
    held = spec.fixed | dict.fromkeys(terms.offsets_in(named_outcomes(formula)), 1)
    return replace(spec, fixed=held, start=earlier_fit or spec.start), options


def _pop_if_instance(arguments: Options, name: str, wanted_type: type) -> Any:
    if isinstance(arguments.get(name), wanted_type):
        return arguments.pop(name)
    return None


def _without_defaults(arguments: Options | None) -> Options:
    """Drop what is NULL, which leaves an option at its default. So does FALSE, unless the option has an opposite."""
    given = {}
    for name, value in (arguments or {}).items():
        if value is False and name in _OPPOSITES:
            given[_OPPOSITES[name]] = True
        elif value is not None and value is not False:
            given[name] = value
    return given


def _as_flags(arguments: Options) -> list[str]:
    """Write arguments as on the command line. The text of a float loses nothing."""
    may_repeat = {parameter.name for parameter in fit_command.params if parameter.multiple}
    flags = []
    for name, value in arguments.items():
        entries = _as_entries(value)
        takes_one = name not in may_repeat or (name in _ONE_FOR_EACH and isinstance(value, list))
        if takes_one and len(entries) != 1:
            raise ModelError(f"{name} takes one value, and not {len(entries)}")
        flag = "--" + name.replace("_", "-")
        for entry in entries:
            flags.append(flag if entry is True else f"{flag}={entry}")
    return flags


def _as_entries(value: Any) -> list[Any]:
    """Return what follows each use of an option's flag. The names of nested lists are joined by a dot."""
    if isinstance(value, list):
        return value
    if not isinstance(value, dict):
        return [value]
    entries = []
    for name, item in value.items():
        joint = "." if isinstance(item, dict) else "="
        entries += [f"{name}{joint}{entry}" if name else entry for entry in _as_entries(item) if entry is not None]
    return entries


def prediction_keywords(method: Callable[..., Any], arguments: Options) -> Options:
    """Return the keywords for `Fit.predict` or `Fit.predict_event`."""
    keywords = {name: value for name, value in _without_defaults(arguments).items() if name not in _FILE_OPTIONS}
    for name in _VECTOR_OPTIONS:
        if isinstance(keywords.get(name), dict):  # R's vectors often have names that mean nothing.
            values = list(keywords[name].values())
            keywords[name] = values if len(values) > 1 else values[0]
    if "derivative" in keywords:
        derivatives = keywords.pop("derivative")
        if not isinstance(derivatives, dict):
            derivatives = named_values(tuple(np.atleast_1d(derivatives)), "derivative")
        keywords["derivatives"] = derivatives

    accepted = set(inspect.signature(method).parameters) - {"data", "client"}
    for name in keywords:
        if name not in accepted:
            raise ModelError(f"unknown argument {name!r}; {did_you_mean(name, sorted(accepted))}")
    return keywords
