"""Separation: a direction of the fixed effects along which the likelihood of a discrete response rises for ever.

Each row gives one or two margins, which are linear in the fixed effects: an event wants its signal high, a grade wants
it above one cut and below the next, and so on. The data are separated if some direction lowers no margin and raises one
(Albert and Anderson 1984). That is just when the sum of log expit(margin) has no maximum. Newton's method then takes
whole steps in that direction, while its gains vanish.
"""

import numpy as np
from scipy import special

from ngme.design.rows import Rows
from ngme.engine.pool import Pool, sum_by_field
from ngme.errors import DataError, listed
from ngme.model.model import Model
from ngme_core.codes import Floats

_MOST_ITERATIONS = 60
_SETTLED = 0.05  # the most that a step may change a margin, near a maximum
_LEAST_FALL = 1e-4  # of the largest rise. A margin that falls by less stays as it is.
_RIDGE = 1e-12  # on the curvature, as a share of its mean diagonal
_INVOLVED = 0.01  # of the largest term's part in the direction, from which another is named
_MOST_NAMED = 8


def _margins(rows: Rows, model: Model, basis: Floats) -> Floats:
    """Return the derivatives of all margins (margins, coordinates)."""
    response = model.outcomes[0].response
    signal = rows.X @ basis
    has_floor = rows.y > 0
    if response.has_levels:
        has_ceiling = rows.y < len(response.levels) - 1
    else:
        has_ceiling = rows.y < (np.inf if rows.trials is None else rows.trials)
    above_floor = signal[has_floor]
    below_ceiling = -signal[has_ceiling]
    if response.kind == "ordinal":
        above_floor -= basis[rows.y[has_floor].astype(np.int64) - 1]
        below_ceiling += basis[rows.y[has_ceiling].astype(np.int64)]
    return np.vstack([above_floor, below_ceiling])


def _score_and_curvature(margins: Floats, z: Floats) -> tuple[Floats, Floats]:
    shortfall = special.expit(-(margins @ z))
    return shortfall @ margins, (margins.T * (shortfall * (1 - shortfall))) @ margins


def _fall_and_rise(margins: Floats, step: Floats) -> tuple[float, float]:
    changes = margins @ step
    return -changes.min(initial=0), changes.max(initial=0)


def _sums_of_squares(rows: Rows) -> Floats:
    return np.einsum("ij,ij->j", rows.X, rows.X)


def refuse_separation(pool: Pool[Rows], model: Model, basis: Floats) -> None:
    """Raise an error that names the terms, if the columns of `basis` hold such a direction."""
    if not basis.size:
        return
    margins = pool.derive(_margins, model, basis)
    z = np.zeros(basis.shape[1])
    for _ in range(_MOST_ITERATIONS):
        score, curvature = sum_by_field(margins.map(_score_and_curvature, z))
        step = np.linalg.solve(curvature + _RIDGE * np.diag(curvature).mean() * np.eye(len(z)), score)
        fall, rise = np.max(margins.map(_fall_and_rise, step), axis=0)
        if max(fall, rise) < _SETTLED:
            return
        if fall < _LEAST_FALL * rise:
            raise _separation_error(model, basis @ step, np.sum(pool.map(_sums_of_squares), axis=0))
        z += step


def _separation_error(model: Model, direction: Floats, sums_of_squares: Floats) -> DataError:
    parts = np.abs(direction) * np.sqrt(sums_of_squares)
    names = [name for name, part in zip(model.fixed_names, parts, strict=True) if part > _INVOLVED * parts.max()]
    terms = [name for name in names if name.rpartition(".")[2] != "Intercept"] or names
    what = "zero counts" if model.outcomes[0].response.link == "log" else "responses"
    return DataError(
        f"separation: {listed(terms, _MOST_NAMED)} predicts some of the {what} perfectly, so the likelihood rises "
        "for ever as that coefficient grows. Merge the level with another, leave the term out, or hold it with fixed="
    )
