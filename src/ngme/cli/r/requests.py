"""What the R package may ask. Each request takes R's values, and gives what JSON can hold."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

import ngme
from ngme.api import fit_table
from ngme.cli import export, fitting
from ngme.cli.common import event_table, pairs
from ngme.cli.r.terms import Terms
from ngme.cli.spec import spec_of
from ngme.engine.partitions import with_event_table
from ngme.engine.sources import LocalSource
from ngme.errors import AliasedColumn, ModelError, NgmeWarning, nearest
from ngme.prediction.query import Query
from ngme.reports.covariance import errors_of
from ngme.reports.grid import covariates_of
from ngme.storage.archive import load_state
from ngme.storage.output import write_whole
from ngme.tables.readers import read_table
from ngme.tables.table import Table

_WITH_TERMS = ("noise_scale", "weights", "left_censored", "right_censored", "event", "end", "entry")
_OF_FILES = ("table", "encoding", "decimal", "dayfirst", "monthfirst")  # options that a data frame does not need
_OPPOSITES = {"dayfirst": "monthfirst", "switch": "no_switch"}
Content = dict[str, Any]


class Session(NamedTuple):
    folder: Path
    terms: Terms

    def loaded(self, fit: Content) -> ngme.Fit:
        """R keeps the `saved` file's bytes, and sends its `rows` and any event's `subjects` where they are needed.

        Those may be a file, with the options for `reading` it.
        """
        (self.folder / "fit.ngme").write_bytes(fit["saved"])
        state = load_state(self.folder / "fit.ngme")
        encoder = state.encoder
        rows = fit["rows"]
        if rows is not None and fit["subjects"] is not None:
            subjects = fit["subjects"]
            if not isinstance(subjects, Table):
                subjects = read_table(subjects, *fit["reading"])
            rows = with_event_table(None, rows, subjects.for_model(encoder.columns), encoder)
        state.source = None if rows is None else LocalSource(rows)
        return ngme.Fit(state)

    def loaded_for_use(self, fit: Content) -> ngme.Fit:
        loaded = self.loaded(fit)
        if not loaded.converged:
            warnings.warn(f"this fit has {loaded.message}", ngme.ConvergenceWarning, stacklevel=1)
        return loaded


def _columns(frame: pd.DataFrame) -> Content:
    return {str(name): column.tolist() for name, column in frame.items()}


def _given(options: Any) -> Content:
    """R's NULL leaves an option at its default, and so does FALSE unless the option has an opposite."""
    given = {}
    for name, value in (options or {}).items():
        if value is False and name in _OPPOSITES:
            given[_OPPOSITES[name]] = True
        elif value is not None and value is not False:
            given[name] = value
    return given


def _flags(options: Content) -> list[str]:
    """As on the command line, whose options these are. A float's repr loses nothing."""
    single = {parameter.name for parameter in fitting.fit_command.params if not parameter.multiple}
    flags = []
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        values = [f"{key}={item}" for key, item in value.items()] if isinstance(value, dict) else value
        values = values if isinstance(values, list) else [values]
        if name in single and len(values) != 1:
            raise ModelError(f"{name} takes one value, and not {len(values)}")
        flags += [flag if item is True else f"{flag}={item}" for item in values]
    return flags


def fit(session: Session, formula: str, rows: Table, options: Content) -> Content:
    options = _given(options)
    options |= {
        name: session.terms.filled_in(options[name]) for name in _WITH_TERMS if isinstance(options.get(name), str)
    }
    subjects = options.pop("event_data") if isinstance(options.get("event_data"), Table) else None
    is_fit = isinstance(options.get("start"), dict) and "saved" in options["start"]
    earlier = session.loaded(options.pop("start")) if is_fit else None
    step = options.pop("max_step") if isinstance(options.get("max_step"), pd.Timedelta) else None
    given = click.Command.make_context(fitting.fit_command, "ngme", [*_flags(options), "--", "", ""]).params
    given["event_data"] = subjects or event_table(None, given)
    given["max_step"] = step or given["max_step"]
    spec = spec_of(session.terms.filled_in(formula), given)
    held = spec.fixed | dict.fromkeys(session.terms.offsets, 1)

    while True:
        try:
            made = fit_table(replace(spec, fixed=held, start=earlier or spec.start), rows, None, {})
            break
        except AliasedColumn as error:
            held[error.column] = 0
            warnings.warn(f"the other columns stand in for {error.column}, so it is held at 0", NgmeWarning, 1)
    if given["llf"]:
        made._state.likelihood()
    content = report(session, made, given["errors"])
    made.save(session.folder / "fit.ngme")
    if given["out"]:
        write_whole(given["out"], (session.folder / "fit.ngme").read_bytes())
    return content | _description(made, session.terms)


def _description(made: ngme.Fit, terms: Terms) -> Content:
    """What R's methods need to know of the design."""
    encoder, model, rows = made._state.encoder, made._state.estimate.model, made._state.table()
    factors = [expression.text for expression in encoder.formula.expressions]
    logical = [name for name in rows.names if rows.frame[name].dtype == "boolean"]
    slopes = made._state.estimate.fixed_slopes
    fixed = len(model.fixed_names)
    covariates = covariates_of(made._state)
    return {
        "fixed_names": [terms.as_in_r(name, factors, logical) for name in model.fixed_names],
        "effect_names": [terms.as_in_r(name, factors, logical) for name in model.effect_names],
        "offsets": terms.offsets,
        "omitted": (np.flatnonzero(~encoder.screened(rows)[2]) + 1).tolist(),
        "fixed_slopes": None if slopes is None else slopes.reshape(len(slopes), -1).tolist(),
        "fixed_covariance": made._state.estimate.covariance[:fixed, :fixed].ravel().tolist(),
        "aliases": (covariates.aliases / covariates.sizes).tolist(),
    }


def report(session: Session, fit: Content | ngme.Fit, errors: str, alpha: float = 0.05) -> Content:
    return export.fit_content(fit if isinstance(fit, ngme.Fit) else session.loaded(fit), errors, alpha)


def likelihood(session: Session, fit: Content) -> Content:
    loaded = session.loaded(fit)
    return {"llf": loaded.llf, "llf_se": loaded.llf_se}


def _keywords(method: Callable[..., Any], options: Content) -> Content:
    known = set(inspect.signature(method).parameters) - {"data", "client"}
    options = {name: value for name, value in _given(options).items() if name not in _OF_FILES}
    for name in ("below", "above", "horizon", "processes", "quantiles"):
        if isinstance(options.get(name), dict):  # R's vectors often have names that mean nothing
            values = list(options[name].values())
            options[name] = values if len(values) > 1 else values[0]
    if "derivative" in options:
        given = options.pop("derivative")
        options["derivatives"] = given if isinstance(given, dict) else pairs(tuple(np.atleast_1d(given)), "derivative")
    for name in options.keys() - known:
        raise ModelError(f"unknown argument {name!r}; {nearest(name, sorted(known))}")
    return options


def predict(session: Session, fit: Content, rows: Table | None, options: Content, places: list[int]) -> Content:
    """By default the fit's rows. With `places`, only those of them, and with their responses."""
    loaded = session.loaded_for_use(fit)
    rows = rows or loaded._state.table()
    rows = rows.take(np.array(places) - 1) if places else rows
    method = loaded.predict if options.get("horizon") is None else loaded.predict_event
    found = method(rows, **_keywords(method, options))
    if places:
        seen = loaded._state.predictor().rows(rows, Query("smooth"))[0]
        found["response"] = pd.Series(seen.y, found.index[seen.position])
    return _columns(found)


def diagnostics(session: Session, fit: Content, time: str | None) -> Content:
    return _columns(session.loaded_for_use(fit).diagnostics(time=time))


def fitted(session: Session, fit: Content) -> Content:
    loaded = session.loaded_for_use(fit)
    return _columns(pd.DataFrame({"fitted": loaded.fittedvalues, "residuals": loaded.resid}).sort_index())


def effects(session: Session, fit: Content) -> Content:
    found = session.loaded_for_use(fit).random_effects
    return {"ids": [str(label) for label in found.index], "columns": _columns(found)}


def simulate(session: Session, fit: Content, seeds: list[int]) -> Content:
    loaded = session.loaded_for_use(fit)
    return {f"sim_{i + 1}": loaded.simulate(seed=seed).tolist() for i, seed in enumerate(seeds)}


def anova(session: Session, fit: Content, errors: str) -> Content:
    return _columns(session.loaded_for_use(fit).anova(errors).reset_index())


def compare(session: Session, fits: list[Content]) -> Content:
    return _columns(ngme.compare(*map(session.loaded_for_use, fits)))


def design(session: Session, fit: Content, rows: Table) -> Content:
    """Of the fixed effects. A row in which a term has no value is NaN."""
    encoder = session.loaded(fit)._state.encoder
    frame = encoder.frame(rows, encoder.variables("fixed"))
    return _columns(pd.DataFrame(encoder.matrix("fixed", frame, rows, strict=False)))


def degrees_of_freedom(session: Session, fit: Content, errors: str, contrast: list[float]) -> Content:
    loaded = session.loaded(fit)
    R = np.pad([contrast], ((0, 0), (0, len(loaded.params) - len(contrast)))).astype(float)
    return {"df": errors_of(loaded._state, errors).df(R).item()}


REQUESTS: dict[str, Callable[..., Content]] = {
    request.__name__: request
    for request in (fit, report, likelihood, predict, diagnostics, fitted, effects, simulate)
    + (anova, compare, design, degrees_of_freedom)
}
