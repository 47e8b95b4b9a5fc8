"""One look at a response that is not continuous: can its rows support the model, and where should the fit start?"""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ngme.design.responses import Response
from ngme.design.rows import Rows
from ngme.engine.pool import Pool, sum_by_field
from ngme.errors import DataError, ModelError, warn
from ngme.inference.least_squares import merged_triangle, triangle, whitener
from ngme.inference.residuals import pairs_across_subjects
from ngme.inference.separation import refuse_separation
from ngme.model.links import LINK_OF
from ngme.model.model import Model
from ngme.model.parameters import Role
from ngme_core.codes import Floats

_GAP_STEP = 0.7  # of a gap between cuts at the start, for a unit of its coordinate
_HUGE_OFFSET = 25.0  # the log of 7e10, which is more than any count of days or of people


class DiscreteBasis(NamedTuple):
    """The fields of `Basis` for the fixed effects."""

    origin: Floats
    fixed: Floats
    gaps: tuple[int, ...]


class _Tally(NamedTuple):
    by_level: Floats  # the rows of each level; or for a count its total, and then that of the trials with no event
    changes: int  # from one of a subject's rows, or trials, to the next
    huge_offsets: int


def _tally(rows: Rows, response: Response) -> _Tally:
    by_level: Floats
    if response.has_levels:
        by_level = np.bincount(rows.y.astype(np.int64), minlength=len(response.levels)).astype(float)
    else:
        by_level = np.array([rows.y.sum(), len(rows.y) if rows.trials is None else (rows.trials - rows.y).sum()])
    huge_offsets = 0 if rows.offset is None else int(np.count_nonzero(np.abs(rows.offset) > _HUGE_OFFSET))
    return _Tally(by_level, _count_changes(rows), huge_offsets)


def _count_changes(rows: Rows) -> int:
    if rows.trials is None:
        return int(np.count_nonzero(np.delete(np.diff(rows.y), pairs_across_subjects(rows))))
    events = np.bincount(rows.subject, rows.y)
    return int(np.count_nonzero((events > 0) & (events < np.bincount(rows.subject, rows.trials))))


def _check_support(model: Model, tally: _Tally, has_repeats: bool, held: Mapping[str, float]) -> None:
    (outcome,) = model.outcomes
    response = outcome.response
    if response.kind == "ordinal" and len(response.levels) < 2:
        raise DataError(f"every row has the grade {response.levels[0]!r}, so there is nothing to explain")
    if set(model.names) <= set(held):
        return
    for number in np.flatnonzero(tally.by_level == 0).tolist():
        if response.is_count:
            raise DataError("every trial is an event" if number else "every count is zero, so there is nothing to fit")
        if response.kind == "binary":
            raise DataError(f"the response is {response.levels[1 - number]!r} in every row, so there is nothing to fit")
        neighbours = model.fixed_names[: len(response.cut_names)][max(number - 1, 0) : number + 1]
        if not set(neighbours) <= set(held):
            raise DataError(
                f"no row has the grade {response.levels[number]!r}, so its cuts cannot be estimated. Leave it out of "
                "the levels, or merge it with a neighbour"
            )

    scales = [name for part in model.parts for name in model.named(part, Role.SD) if name not in held]
    if response.has_levels and scales and not has_repeats:
        raise DataError("every subject has one row, which cannot show how much the subjects differ")
    if (response.has_levels or response.has_trials) and scales and not tally.changes:
        raise DataError(f"the response never changes within a subject, so {scales[0]} would be infinite")


def _starting_cuts(names: tuple[str, ...], marginal: Floats, held: Mapping[str, float]) -> Floats:
    """Return the `marginal` ones, moved to pass through those that are held."""
    is_held = np.array([name in held for name in names], bool)
    if not is_held.any():
        return marginal
    held_names = [name for name in names if name in held]
    for lower, upper in pairwise(held_names):
        if not held[lower] < held[upper]:
            raise ModelError(f"the cuts must rise, and fixed= has {upper} at or below {lower}")
    values = np.array([held[name] for name in held_names])
    beyond = marginal - marginal.clip(marginal[is_held][0], marginal[is_held][-1])
    return np.interp(marginal, marginal[is_held], values) + beyond


def _rough_signals(rows: Rows, response: Response, of_levels: Floats) -> Floats:
    """Return what each row by itself says of its signal. Half an event keeps that finite."""
    function = LINK_OF[response.link].function
    if response.has_levels:
        signals = of_levels[rows.y.astype(np.int64)]
    elif rows.trials is None:
        signals = function(rows.y + 0.5)
    else:
        signals = function((rows.y + 0.5) / (rows.trials + 1))
    return signals if rows.offset is None else signals - rows.offset


def _triangle_of_shard(
    rows: Rows, response: Response, of_levels: Floats, origin: Floats, free: list[int], shifts: int
) -> Floats:
    """Return that of the columns of the `shifts` of all cuts and of the `free` terms, beside the rough signals."""
    residuals = _rough_signals(rows, response, of_levels) - rows.X @ origin
    counted = slice(None) if rows.trials is None else rows.trials > 0
    residuals = residuals[counted, None]
    return triangle(np.full((len(residuals), shifts), -1.0), rows.X[counted][:, free], residuals)


def scale_discrete(
    pool: Pool[Rows], model: Model, held: Mapping[str, float], rows: int, subjects: int
) -> DiscreteBasis:
    """Refuse rows that cannot support this model of one outcome. Otherwise return the basis of its fixed effects.

    The origin is a regression of the rough signals. If no cut is held, the first coordinate shifts them all. Each other
    free cut has a coordinate that widens the gap below it.
    """
    response = model.outcomes[0].response
    tally = _Tally(*sum_by_field(pool.map(_tally, response)))
    _check_support(model, tally, has_repeats=rows > subjects, held=held)
    if tally.huge_offsets:
        warn(f"the offset is beyond ±{_HUGE_OFFSET:g} in {tally.huge_offsets:,} rows; give the log of an exposure")
    names = model.fixed_names
    n_cuts = len(response.cut_names)
    origin = np.array([held.get(name, 0.0) for name in names])

    of_levels = np.empty(0)
    if response.has_levels:
        shares = (tally.by_level + 0.5) / (tally.by_level + 0.5).sum()
        below = np.cumsum(shares)
        marginal_cuts = LINK_OF[response.link].function(below[:-1])
        cuts = _starting_cuts(names[:n_cuts], marginal_cuts, held) if n_cuts else np.zeros(1)
        of_levels = LINK_OF[response.link].function(below - shares / 2) + np.mean(cuts - marginal_cuts)
        origin[:n_cuts] = cuts[:n_cuts]

    free_cuts = [i for i in range(n_cuts) if names[i] not in held]
    shifts = 1 if n_cuts and len(free_cuts) == n_cuts else 0
    terms = [i for i in range(n_cuts, len(names)) if names[i] not in held]
    R = merged_triangle(pool.map(_triangle_of_shard, response, of_levels, origin, terms, shifts))
    # From the regression's coefficients to the fixed effects.
    to_beta = np.eye(len(names))[:, free_cuts[:shifts] + terms]
    to_beta[:n_cuts, :shifts] = 1
    white = to_beta @ whitener(R[:-1, :-1], [names[i] for i in free_cuts[:shifts] + terms], rows, "fixed-effects")
    if white.size:
        origin += to_beta @ solve_triangular(R[:-1, :-1], R[:-1, -1])

    gaps = np.zeros((len(names), len(free_cuts) - shifts))
    for column, cut in enumerate(free_cuts[shifts:]):
        next_held = next((i for i in range(cut, n_cuts) if i not in free_cuts), n_cuts)
        gaps[cut:next_held, column] = _GAP_STEP * (origin[cut] - origin[cut - 1] if cut else 1)
    fixed = np.hstack([white[:, :shifts], gaps, white[:, shifts:]])
    refuse_separation(pool, model, fixed)
    return DiscreteBasis(origin, fixed, gaps=tuple(range(shifts, len(free_cuts))))
