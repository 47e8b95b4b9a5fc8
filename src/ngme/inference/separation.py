"""Separation: a direction of the fixed effects along which the likelihood of a discrete response rises for ever.

Each row gives one or two margins, which are linear in the fixed effects: an event wants its signal high, a grade wants
it above one cut and below the next, and so on. The data are separated if some direction lowers no margin and raises one
(Albert and Anderson 1984). That is just when the sum of log expit(margin) has no maximum. Newton's method then takes
whole steps in that direction, while its gains vanish.
"""

import numpy as np
from scipy import special
from scipy.linalg import null_space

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
_MOST_TRIED = 20  # terms, without each of which the search is repeated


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


def _separating_direction(pool: Pool[Rows], model: Model, basis: Floats) -> Floats | None:
    """Return one among the columns of `basis`, as a change of the fixed effects."""
    if not basis.size:
        return None
    margins = pool.derive(_margins, model, basis)
    z = np.zeros(basis.shape[1])
    for _ in range(_MOST_ITERATIONS):
        score, curvature = sum_by_field(margins.map(_score_and_curvature, z))
        step = np.linalg.solve(curvature + _RIDGE * np.diag(curvature).mean() * np.eye(len(z)), score)
        fall, rise = np.max(margins.map(_fall_and_rise, step), axis=0)
        if max(fall, rise) < _SETTLED:
            return None
        if fall < _LEAST_FALL * rise:
            return basis @ step
        z += step
    return None


def refuse_separation(pool: Pool[Rows], model: Model, basis: Floats) -> None:
    """Raise an error that names the terms, if the columns of `basis` hold such a direction."""
    direction = _separating_direction(pool, model, basis)
    if direction is None:
        return
    response = model.outcomes[0].response
    names = model.fixed_names
    sizes = np.sqrt(np.sum(pool.map(_sums_of_squares), axis=0))
    terms = [i for i in range(len(response.cut_names), len(names)) if names[i].rpartition(".")[2] != "Intercept"]

    # Where all rows are separated, any term can join in. So leave out those that are not needed, the least first.
    parts = np.abs(direction) * sizes
    for term in sorted(terms, key=lambda term: parts[term])[-_MOST_TRIED:]:
        without = basis @ null_space(basis[term, None])
        other = _separating_direction(pool, model, without)
        if other is not None:
            basis = without
            direction = other

    parts = np.abs(direction) * sizes
    involved = np.flatnonzero(parts > _INVOLVED * parts.max()).tolist()
    culprits = [names[i] for i in involved if i in terms] or [names[i] for i in involved]
    subject = listed(culprits, _MOST_NAMED)
    if len(involved) > len(culprits) and all("[T." in name for name in culprits):
        subject += ", or the reference level,"
    what = "zero counts" if response.link == "log" else "responses"
    raise DataError(
        f"separation: {subject} predicts some of the {what} perfectly, so the likelihood rises for ever as that "
        "coefficient grows. Merge the level with another, leave the term out, or hold it with fixed="
    )
