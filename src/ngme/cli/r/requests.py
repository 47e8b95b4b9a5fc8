"""What the R package may ask. Each request takes R's values, and gives what JSON can hold."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ngme
from ngme.api import fit_table
from ngme.cli import export
from ngme.cli.common import warn_if_not_converged
from ngme.cli.r.arguments import parse_fit_arguments, prediction_keywords
from ngme.cli.r.terms import Terms
from ngme.engine.partitions import with_event_table
from ngme.engine.sources import LocalSource
from ngme.errors import AliasedColumn, warn
from ngme.reports.covariance import errors_of
from ngme.reports.covariates import covariates_of
from ngme.spec import Spec, named_outcomes
from ngme.state import FitState, event_scores_of
from ngme.storage.archive import load_state
from ngme.storage.output import write_whole
from ngme.tables.readers import read_table
from ngme.tables.table import Table

Content = dict[str, Any]
_DEFAULT_ALPHA = 0.05


class Session(NamedTuple):
    """What every request has: the folder of the exchange, and the terms that R evaluates."""

    folder: Path
    terms: Terms

    @property
    def fit_path(self) -> Path:
        return self.folder / "fit.ngme"

    def load(self, fit: Content) -> ngme.Fit:
        """Open a fit that R has sent.

        R keeps the `saved` file's bytes, and sends its `rows` and any event's `subjects` where they are needed. Those
        may be a file, with the options for `reading` it.
        """
        self.fit_path.write_bytes(fit["saved"])
        state = load_state(self.fit_path)
        rows = fit["rows"]
        if rows is not None and fit["subjects"] is not None:
            subjects = fit["subjects"]
            if not isinstance(subjects, Table):
                subjects = read_table(subjects, *fit["reading"])
            subjects = subjects.for_model(state.design.columns)
            rows = with_event_table(None, rows, subjects, state.design)
        state.source = None if rows is None else LocalSource(state.design.with_subjects(rows))
        return ngme.Fit(state)

    def load_for_use(self, fit: Content) -> ngme.Fit:
        loaded = self.load(fit)
        warn_if_not_converged(loaded)
        return loaded


def _columns(frame: pd.DataFrame) -> Content:
    return {str(name): column.tolist() for name, column in frame.items()}


def fit(session: Session, formula: str | dict[str, str], rows: Table, options: Content) -> Content:
    """Fit a model, and leave its file in the folder for R to keep."""
    spec, options = parse_fit_arguments(formula, options, session.terms, session.load)
    result = _fit_without_aliased_columns(spec, rows)
    if options["llf"]:
        result._state.likelihood()
    content = export.fit_content(result, options["errors"], _DEFAULT_ALPHA)
    result.save(session.fit_path)
    if options["out"]:
        write_whole(options["out"], session.fit_path.read_bytes())
    offsets = session.terms.offsets_in(named_outcomes(spec.formula))
    return content | _describe_design(result._state, session.terms) | {"offsets": offsets}


def _fit_without_aliased_columns(spec: Spec, rows: Table) -> ngme.Fit:
    """Hold each column at 0 for which the others can stand in, as R's users expect."""
    while True:
        try:
            return fit_table(spec, rows)
        except AliasedColumn as error:
            spec = replace(spec, fixed=spec.fixed | {error.column: 0})
            warn(f"the other columns stand in for {error.column}, so it is held at 0")


def _describe_design(state: FitState, terms: Terms) -> Content:
    """Return what R's methods need to know of the design."""
    estimate = state.estimate
    model = estimate.model
    table = state.table()
    logical_columns = [name for name in table.names if table.frame[name].dtype == "boolean"]
    screened = state.design.screened(table)

    fixed_names: list[str] = []
    effect_names: list[str] = []
    by_outcome = {}
    for number, (outcome, covariates) in enumerate(zip(model.outcomes, covariates_of(state), strict=True)):
        factors = [expression.text for expression in state.design.encoder_of(number).formula.expressions]
        in_r = partial(terms.name_in_r, factors=factors, logical_columns=logical_columns)
        fixed_names += [outcome.prefixed(in_r(name)) for name in outcome.fixed_names]
        effect_names += [outcome.prefixed(in_r(name)) for name in outcome.effect_names]
        by_outcome[outcome.name or "only"] = {
            "omitted": _from_one(~screened.is_complete[number]),
            "columns": _from_one(model.outcome_of_columns("X") == number),
            "aliases": (covariates.aliases / covariates.sizes).tolist(),
        }

    fixed_slopes = None
    if estimate.fixed_slopes is not None and model.reml:
        axes = len(estimate.fixed_slopes)
        fixed_slopes = estimate.fixed_slopes.reshape(axes, -1).tolist()
    fixed_count = len(model.fixed_names)
    fixed_covariance = estimate.covariance[:fixed_count, :fixed_count]
    return {
        "fixed_names": fixed_names,
        "effect_names": effect_names,
        "omitted": _from_one(~screened.is_visit),
        "fixed_slopes": fixed_slopes,
        "fixed_covariance": fixed_covariance.ravel().tolist(),
        "by_outcome": by_outcome,
    }


def _from_one(flags: np.ndarray) -> list[int]:
    """Return the places of those that are true, as R counts."""
    return (np.flatnonzero(flags) + 1).tolist()


def report(session: Session, fit: Content, errors: str, alpha: float = _DEFAULT_ALPHA) -> Content:
    return export.fit_content(session.load(fit), errors, alpha)


def likelihood(session: Session, fit: Content) -> Content:
    loaded = session.load(fit)
    return {"llf": loaded.llf, "llf_se": loaded.llf_se}


def predict(session: Session, fit: Content, rows: Table | None, options: Content, places: list[int]) -> Content:
    """Predict `rows`, by default the fit's. With `places`, counted from 1, predict only those, with their response."""
    loaded = session.load_for_use(fit)
    if rows is None:
        rows = loaded._state.table()
    if places:
        rows = rows.take(np.array(places) - 1)
    method = loaded.predict if options.get("horizon") is None else loaded.predict_event
    predictions = method(rows, **prediction_keywords(method, options))
    if places:
        encoder = loaded._state.design.encoder_of(loaded._state.design.outcome_named(options.get("outcome")))
        frame = encoder.frame(rows, encoder.variables("response"))
        y = encoder.vector_with_blanks("response", frame, rows, strict=False)
        predictions["response"] = encoder.response.as_numbers(y)
    return _columns(predictions)


def score_event(session: Session, fits: list[Content], rows: Table | None, options: Content) -> Content:
    """Score the first fit's risks on `rows`, or else on its own by cross-validation. Any second is its rival."""
    states = [session.load_for_use(fit)._state for fit in fits]
    scores = event_scores_of(states, data=rows, **options)
    return _columns(scores.reset_index())


def diagnostics(session: Session, fit: Content, time: str | None, outcome: str | None) -> Content:
    loaded = session.load_for_use(fit)
    return _columns(loaded.diagnostics(time=time, outcome=outcome))


def fitted(session: Session, fit: Content) -> Content:
    """Return the fitted values and the residuals. Several outcomes have a column each."""
    loaded = session.load_for_use(fit)
    return {
        "fitted": _by_outcome(loaded.fittedvalues.sort_index()),
        "residuals": _by_outcome(loaded.resid.sort_index()),
    }


def _by_outcome(values: pd.Series | pd.DataFrame) -> Any:
    return _columns(values) if isinstance(values, pd.DataFrame) else values.tolist()


def effects(session: Session, fit: Content) -> Content:
    """Return the subjects' random effects, and then the `groupings`: each further factor's, with their errors."""
    loaded = session.load_for_use(fit)
    groupings = {}
    for name in loaded._state.design.groupings:
        table = loaded.random_effects_of(name)
        groupings[name] = _labelled(table.xs("estimate", axis=1)) | {"se": _columns(table.xs("se", axis=1))}
    return _labelled(loaded.random_effects) | {"groupings": groupings}


def _labelled(frame: Any) -> Content:
    return {"ids": [str(label) for label in frame.index], "columns": _columns(frame)}


def simulate(session: Session, fit: Content, seeds: list[int]) -> Content:
    loaded = session.load_for_use(fit)
    columns = {}
    for number, seed in enumerate(seeds, start=1):
        simulated = loaded._state.simulate(None, seed)
        has_names = loaded._state.design.has_named_outcomes
        columns[f"sim_{number}"] = _by_outcome(simulated if has_names else simulated.iloc[:, 0])
    return columns


def anova(session: Session, fit: Content, errors: str, outcome: str | None) -> Content:
    table = session.load_for_use(fit).anova(errors, outcome=outcome)
    return _columns(table.reset_index())


def compare(session: Session, fits: list[Content]) -> Content:
    loaded = [session.load_for_use(fit) for fit in fits]
    return _columns(ngme.compare(*loaded))


def design(session: Session, fit: Content, rows: Table, outcome: int) -> Content:
    """Return the fixed effects' matrix of an outcome, counted from 1. A row in which a term has no value is NaN."""
    encoder = session.load(fit)._state.design.encoder_of(outcome - 1)
    frame = encoder.frame(rows, encoder.variables("fixed"))
    X = encoder.matrix("fixed", frame, rows, strict=False)
    return _columns(pd.DataFrame(X))


def degrees_of_freedom(session: Session, fit: Content, errors: str, contrast: list[float]) -> Content:
    """Return those of one combination of the fixed effects."""
    loaded = session.load(fit)
    R = np.zeros((1, len(loaded.params)))
    R[0, : len(contrast)] = contrast
    df = errors_of(loaded._state, errors).df(R)
    return {"df": df.item()}


# By the names that R asks for. R also names their arguments.
REQUESTS: dict[str, Callable[..., Content]] = {
    "fit": fit,
    "report": report,
    "likelihood": likelihood,
    "predict": predict,
    "score_event": score_event,
    "diagnostics": diagnostics,
    "fitted": fitted,
    "effects": effects,
    "simulate": simulate,
    "anova": anova,
    "compare": compare,
    "design": design,
    "degrees_of_freedom": degrees_of_freedom,
}
