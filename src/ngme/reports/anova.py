"""A test for each term of the formula."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ngme.design.design import Design
from ngme.design.encoder import Encoder
from ngme.errors import warn
from ngme.model.model import Model
from ngme.reports.covariance import Errors
from ngme.reports.covariates import Covariates, covariates_of
from ngme.reports.grid import any_row
from ngme.reports.hypotheses import Hypotheses
from ngme.reports.wald import wald_test
from ngme.state import FitState
from ngme_core.codes import Floats

_COLUMNS = ["statistic", "df", "df_denom", "pvalue"]
_RANK_TOLERANCE = 1e-7  # of a column's length, below which the others leave nothing of it


class _TestedPart(NamedTuple):
    """A part of some formula whose terms are tested."""

    encoder: Encoder
    part: str
    before: str  # what the table's name for a term has before the term,
    after: str  # and after it
    parameters: list[str]  # of each column. That of an intercept does not matter.


def anova(state: FitState, errors: Errors, outcome: int | None) -> pd.DataFrame:
    """Return type II tests, in which a term is tested in the model without the terms that contain it.

    There its coefficients b would be b - V_bc V_cc⁻¹ c, for the containing terms' c and the covariance V. So the test
    does not depend on how factors are coded, or on where a number has its zero.

    With an `outcome`, only its own terms are tested, and the hazards' links to it.
    """
    estimate = errors.estimate
    model = estimate.model
    columns = _in_free_columns(errors, covariates_of(state))
    tests = {}
    for tested in _tested_parts(state.design, model, outcome):
        for title, term, containing in _terms(tested, model):
            if columns[:, term].any():
                R = _type_two_contrasts(estimate.covariance, columns, term=term, containing=containing)
                tests[title] = _test_row(errors, R, title)

    identity = np.eye(len(model.names))
    for hazard in model.causes:
        for link, name in zip(model.links_of(hazard), model.named(hazard.name)[hazard.of_links], strict=True):
            if name not in estimate.held and outcome in (None, link.noise):
                tests[name] = _test_row(errors, identity[[model.names.index(name)]], name)
    return pd.DataFrame(list(tests.values()), index=pd.Index(list(tests), name="term"), columns=_COLUMNS)


def _tested_parts(design: Design, model: Model, chosen: int | None) -> Iterator[_TestedPart]:
    for number, (outcome, encoder) in enumerate(zip(model.outcomes, design.outcomes.values(), strict=True)):
        if chosen not in (None, number):
            continue
        yield _TestedPart(encoder, "fixed", outcome.prefixed(""), "", list(model.fixed_names[model.columns[number].X]))
        if "noise_scale" in encoder.names:
            names = [name for name in outcome.scale_columns if name]
            yield _TestedPart(encoder, "noise_scale", f"{outcome.noise_part}.scale[", "]", ["", *names])
    if chosen is None:
        for hazard, encoder in zip(model.causes, design.causes.values(), strict=True):
            names = model.named(hazard.name)[hazard.of_covariates]
            yield _TestedPart(encoder, "event_terms", f"{hazard.name}.", "", ["", *names])


def _terms(tested: _TestedPart, model: Model) -> Iterator[tuple[str, list[int], list[int]]]:
    """Yield each term's title, the places of its parameters, and those of the terms that contain it."""
    encoder = replace(tested.encoder, pooled=[])  # Only the layout of the columns matters here, and not their values.
    parameters = {}  # by a term's factors
    for factors, columns in encoder.term_columns(tested.part, any_row(encoder, tested.part)).items():
        if factors != ("1",):
            parameters[factors] = [model.names.index(tested.parameters[column]) for column in columns]

    for factors, places in parameters.items():
        containing = []
        for other_factors, other_places in parameters.items():
            if set(other_factors) > set(factors):
                containing += other_places
        yield tested.before + ":".join(factors) + tested.after, places, containing


def _test_row(errors: Errors, R: Floats, title: str) -> list[float]:
    """Return the table's row for the test of R params = 0."""
    if not len(R):
        message = f"{title} has no test: the other terms can stand in for all of its columns"
        warn(message)
        return [np.nan, 0, np.nan, np.nan]
    test = wald_test(errors, Hypotheses(R, np.zeros(len(R))), title)
    return [getattr(test, column) for column in _COLUMNS]


def _in_free_columns(errors: Errors, covariates: list[Covariates]) -> Floats:
    """Return a square matrix whose column j is parameter j's column of the design, in terms of the free parameters'.

    A parameter that is held only because the others can stand in for it still belongs to its term. The column of any
    other held one is zero.
    """
    estimate = errors.estimate
    held = np.isin(estimate.model.names, estimate.held)
    free = ~held
    columns = np.diag(free).astype(float)
    aliases = np.empty((0, len(held)))
    sizes = np.ones(len(held))
    for own, places in zip(covariates, estimate.model.columns, strict=True):
        if len(own.aliases):
            aliases = np.vstack([aliases, np.pad(own.aliases, ((0, 0), (places.X.start, len(held) - places.X.stop)))])
            sizes[places.X] = own.sizes
    if not len(aliases):
        return columns

    # Each alias says that a combination of columns vanishes. Solve these for the held columns.
    inverse = np.linalg.pinv(aliases[:, held])
    is_aliased = np.isclose(np.diag(inverse @ aliases[:, held]), 1)
    combinations = -(inverse @ aliases[:, free]).T
    combinations[:, ~is_aliased] = 0
    combinations[np.abs(combinations) < _RANK_TOLERANCE] = 0
    columns[np.ix_(free, held)] = combinations * sizes[held] / sizes[free, None]
    return columns


def _type_two_contrasts(covariance: Floats, columns: Floats, *, term: list[int], containing: list[int]) -> Floats:
    """Return the matrix R of a term's test. `columns` come from `_in_free_columns`.

    Its rows are the combinations that vanish without the term and those that contain it, less their regression on the
    combinations that vanish without the containing terms alone. All is done in units of standard errors.
    """
    involved = np.flatnonzero(columns[:, term + containing].any(axis=1))
    se = np.sqrt(np.diag(covariance))[involved]
    correlation = covariance[np.ix_(involved, involved)] / np.outer(se, se)
    scaled = columns[involved] / se[:, None]
    lengths = np.linalg.norm(scaled, axis=0)
    scaled /= np.where(scaled.any(axis=0), lengths, 1)

    without_both = _vanishing_without(scaled, term + containing)
    without_containing = _vanishing_without(scaled, containing)
    rank = without_both.shape[1] - without_containing.shape[1]
    projection = without_containing @ (without_containing.T @ without_both)
    directions, _, _ = np.linalg.svd(without_both - projection)
    of_term = directions[:, :rank]

    weighted = without_containing.T @ correlation
    regression = np.linalg.solve(weighted @ without_containing, weighted @ of_term)
    residuals = of_term - without_containing @ regression
    return (residuals.T / se) @ columns[involved]


def _vanishing_without(columns: Floats, removed: list[int]) -> Floats:
    """Return orthonormal columns that span the combinations that are zero in a model without the `removed` columns."""
    kept = np.delete(columns, removed, axis=1)
    never_empty = np.vstack([kept.T, np.zeros(len(columns))])
    return linalg.null_space(never_empty, _RANK_TOLERANCE)
