"""A model's rows as the kernels take them. One of a binary or a graded response is censored, between two cuts."""

from collections.abc import Mapping

import numpy as np

from ngme.design.rows import Rows
from ngme.model.coordinates import Basis
from ngme.model.links import cuts_in, middles_and_halves
from ngme.model.model import Model
from ngme.model.parameters import Units
from ngme_core.codes import Floats, Observed
from ngme_core.integrals import Discrete, PlainRows


def _through_cuts(rows: Rows, model: Model, beta: Floats) -> tuple[Floats, Floats]:
    """Return the middle of each graded row's interval and half of its width, with 0 in other rows.

    Both are linear in `beta`, which may also be a matrix with a row for each fixed effect.
    """
    middle = np.zeros((len(rows.y), *beta.shape[1:]))
    half = np.zeros_like(middle)
    for number, (outcome, columns) in enumerate(zip(model.outcomes, model.columns, strict=True)):
        if outcome.response.kind == "ordinal":
            is_own = (rows.outcome == number) & ~np.isnan(rows.y)
            grade = rows.y[is_own].astype(np.int64)
            middles, halves = middles_and_halves(cuts_in(outcome.response, beta[columns.X]))
            middle[is_own] = middles[grade]
            half[is_own] = halves[grade]
    return middle, half


def centred(rows: Rows, model: Model, units: Units, beta: Floats) -> Floats:
    """Return y less its fixed effects, in the kernels' unit."""
    y = rows.y
    if model.has_discrete:
        is_discrete = np.array([outcome.response.is_discrete for outcome in model.outcomes])[rows.outcome]
        middle, _ = _through_cuts(rows, model, beta)
        y = np.where(is_discrete & ~np.isnan(y), middle, y)
    if rows.offset is not None:
        y = y - rows.offset
    return (y - rows.X @ beta) / units.y_of(rows.outcome)


def fixed_columns(rows: Rows, model: Model, basis: Basis) -> Floats:
    """Return X in the optimiser's basis. A cut that rises moves its rows as a signal that falls does."""
    X = rows.X @ basis.fixed
    if model.has_cuts:
        X -= _through_cuts(rows, model, basis.fixed)[0]
    return X


def _without_scale(rows: Rows, model: Model, units: Units, beta: Floats) -> Observed:
    """Return each row's noise and censoring."""
    observed = model.noises._replace(noise=rows.outcome if len(model.outcomes) > 1 else None)
    if not model.censored:
        return observed
    half: Floats | None = None if rows.half is None else rows.half / units.y_of(rows.outcome)
    if model.has_cuts:
        half = _through_cuts(rows, model, beta)[1] + (0 if half is None else half)
    side = np.minimum(rows.side, 1)  # The kernels tell a row with two ends by its `half`.
    return observed._replace(side=side, half=half)


def observed_at(rows: Rows, model: Model, units: Units, values: Mapping[str, float]) -> Observed:
    """Return each row's noise, its scale and its censoring, to go with the `kernel_parameters` of these values."""
    observed = _without_scale(rows, model, units, np.array([values[name] for name in model.fixed_names]))
    if not model.scale_columns:
        return observed
    return observed._replace(log_scale=model.centred_scale_terms(rows, units) @ model.scale_coefficients(values))


def observed_in_basis(rows: Rows, model: Model, units: Units, basis: Basis) -> Observed:
    """Return the same for a fit, with the designs of the noise's scale and the grades' widths in its basis."""
    observed = _without_scale(rows, model, units, basis.origin)
    if model.censored and model.has_cuts:
        observed = observed._replace(half_slopes=_through_cuts(rows, model, basis.fixed)[1])
    if not model.scale_columns:
        return observed
    S = model.centred_scale_terms(rows, units)
    return observed._replace(S=S @ basis.scale, log_scale=S @ basis.scale_origin)


def plain_rows(rows: Rows, model: Model, y: Floats, X: Floats, D: Floats, observed: Observed) -> PlainRows:
    """Return the rows of a model that `can_integrate`, from their arrays in the kernels' units."""
    (outcome,) = model.outcomes
    response = outcome.response
    if not response.is_discrete:
        return PlainRows(y, X, D, observed)
    if response.has_levels:
        return PlainRows(y, X, D, observed, Discrete(response.link))
    if rows.trials is None:
        return PlainRows(y, X, D, observed, Discrete(response.kind, np.column_stack([np.zeros(len(y)), rows.y])))
    return PlainRows(y, X, D, observed, Discrete(response.link, np.column_stack([rows.trials - rows.y, rows.y])))
