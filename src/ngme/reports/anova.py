"""A test for each term of the formula."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from ngme.design.encoder import Encoder
from ngme.errors import NgmeWarning
from ngme.reports.grid import Covariates, any_row
from ngme.reports.hypotheses import Hypotheses
from ngme.reports.wald import Errors, wald_test
from ngme_core.codes import Floats

_COLUMNS = ["statistic", "df", "df_denom", "pvalue"]
_RANK = 1e-7  # of a column's length, below which the others leave nothing of it


def anova(encoder: Encoder, errors: Errors, covariates: Covariates) -> pd.DataFrame:
    """Type II: a term is tested in the model without the terms that contain it.

    There its coefficients b would be b - V_bc V_cc⁻¹ c, for the containing terms' c and the covariance V. So the test
    does not depend on how factors are coded, or on where a number has its zero.
    """
    estimate, tests = errors.estimate, {}
    model, encoder = estimate.model, replace(encoder, pooled=[])
    parts = {"fixed": (list(model.fixed_names), "{}"), "noise_scale": (["", *model.named("scale")], "noise.scale[{}]")}
    parts["event_terms"] = model.named("event"), "event.{}"
    columns = _in_free_columns(errors, covariates)
    for part in (part for part in parts if part in encoder.names):
        names, label = parts[part]
        terms = {
            factors: [model.names.index(names[i]) for i in places]
            for factors, places in encoder.term_columns(part, any_row(encoder, part)).items()
            if factors != ("1",)
        }
        for factors, own in terms.items():
            above = [i for wider, places in terms.items() if set(wider) > set(factors) for i in places]
            if columns[:, own].any():
                title = label.format(":".join(factors))
                tests[title] = _row(errors, _hypothesis(errors, columns, own, above), title)
    for name in (f"event.{link}" for link in (model.event.links if model.event else ())):
        if name not in estimate.held:
            tests[name] = _row(errors, np.eye(len(model.names))[[model.names.index(name)]], name)
    return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="term"), _COLUMNS)


def _row(errors: Errors, R: Floats, title: str) -> list[float]:
    if not len(R):
        message = f"{title} has no test: the other terms can stand in for all of its columns"
        warnings.warn(message, NgmeWarning, stacklevel=4)
        return [np.nan, 0, np.nan, np.nan]
    test = wald_test(errors, Hypotheses(R, np.zeros(len(R))), title)
    return [getattr(test, column) for column in _COLUMNS]


def _in_free_columns(errors: Errors, covariates: Covariates) -> Floats:
    """Column j is parameter j's column of the design, as a combination of the free parameters' columns.

    One that is held only because the others can stand in for it still belongs to its term. Any other held one is zero.
    """
    estimate = errors.estimate
    held = np.isin(estimate.model.names, estimate.held)
    columns = np.diag(~held).astype(float)
    if len(covariates.aliases):
        aliases = np.pad(covariates.aliases, ((0, 0), (0, len(held) - len(covariates.sizes))))
        sizes = np.pad(covariates.sizes, (0, len(held) - len(covariates.sizes)), constant_values=1)
        inverse = np.linalg.pinv(aliases[:, held])
        aliased = np.isclose(np.diag(inverse @ aliases[:, held]), 1)
        combinations = -(inverse @ aliases[:, ~held]).T * aliased
        combinations[np.abs(combinations) < _RANK] = 0
        columns[np.ix_(~held, held)] = combinations * sizes[held] / sizes[~held, None]
    return columns


def _hypothesis(errors: Errors, columns: Floats, own: list[int], above: list[int]) -> Floats:
    """R: the combinations that vanish without the term and those above it, less their regression on those that
    vanish without the terms above it alone.
    """
    V = errors.estimate.covariance
    block = np.flatnonzero(columns[:, own + above].any(axis=1))
    se = np.sqrt(np.diag(V))[block]
    scaled = columns[block] / se[:, None]
    scaled /= np.where(scaled.any(axis=0), np.linalg.norm(scaled, axis=0), 1)

    def vanishing_without(removed: list[int]) -> Floats:
        """As orthonormal columns, in standard errors."""
        others = np.delete(scaled, removed, axis=1)
        return linalg.null_space(np.vstack([others.T, np.zeros(len(block))]), _RANK)

    wider, narrower = vanishing_without(own + above), vanishing_without(above)
    new = np.linalg.svd(wider - narrower @ (narrower.T @ wider))[0][:, : wider.shape[1] - narrower.shape[1]]
    correlation = V[np.ix_(block, block)] / np.outer(se, se)
    regression = np.linalg.solve(narrower.T @ correlation @ narrower, narrower.T @ correlation @ new)
    return ((new - narrower @ regression).T / se) @ columns[block]
