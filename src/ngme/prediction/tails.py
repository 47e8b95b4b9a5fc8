"""Which moments of a predictive distribution exist, when a part's tails are as heavy as the Cauchy's or a t's."""

import numpy as np
from numpy.typing import NDArray

from ngme.design.rows import Rows
from ngme.inference.estimate import Estimate
from ngme.model.processes import Walk
from ngme.prediction.plan import tie_groups
from ngme.prediction.query import Query
from ngme_core.codes import Floats, Ints

Mask = NDArray[np.bool_]


def kernel_nu(estimate: Estimate, part: str) -> float:
    """Return a part's nu in the kernels' units, or 1 if its family has none."""
    return float(np.exp(estimate.theta[estimate.model.nu_slot(part)]))


def lacks_variance(estimate: Estimate) -> bool:
    """Return whether any part of the model has an infinite variance."""
    parts = estimate.model.parts.items()
    return any(family.finite_moments(kernel_nu(estimate, part)) <= 2 for part, family in parts)


def moment_order(rows: Rows, asking: Ints, estimate: Estimate, query: Query, has_past: bool) -> Floats | float:
    """Return, for each asking row, the order below which the moments of its prediction exist.

    A part's heavy tail counts until responses of the query's outcome have pinned it down. `has_past` says that a
    monitor has had earlier ones.
    """
    if not lacks_variance(estimate):
        return np.inf
    model = estimate.model
    outcome = model.outcomes[query.outcome]
    effects = len(outcome.effect_names)
    used, has_before, has_after = _responses_given(rows, estimate, query)
    if has_past:
        used = used + 1 + effects  # which is taken to be enough for the effects

    is_unpinned = dict.fromkeys(model.parts, np.zeros(len(used), bool))
    is_unpinned[outcome.noise_part] = np.full(len(used), query.target == "response")
    is_unpinned["effects"] = (used < effects) & (query.target != "process")
    for part in query.chosen_processes(model):
        if (
            isinstance(model.process_parts[part], Walk) and rows.origin is not None
        ):  # it is known to be zero at its origin
            has_moved = (rows.time > rows.origin[rows.subject]) | has_past
            is_unpinned[part] = has_moved & ~has_after
        else:
            is_enclosed = has_after & (has_before | has_past)
            is_unpinned[part] = ~is_enclosed

    order = np.full(len(used), np.inf)
    for part, family in model.parts.items():
        part_order: Floats | float = family.finite_moments(kernel_nu(estimate, part))
        if family.per_subject:  # each response then adds a degree of freedom
            part_order = part_order + used
        order = np.where(is_unpinned[part], np.minimum(order, part_order), order)
    return order[asking]


def _responses_given(rows: Rows, estimate: Estimate, query: Query) -> tuple[Ints, Mask, Mask]:
    """Count the responses on which each row's prediction is conditioned.

    It also returns whether the subject has one at or before the row's time, and whether one that is used is at or
    after it.
    """
    is_given = ~np.isnan(rows.y) & (rows.outcome == query.outcome) & (query.kind != "population")
    given_before = np.append(0, np.cumsum(is_given))  # by a row's place
    first_tied, last_tied = tie_groups(rows, estimate.units.span)
    start = rows.starts[:-1][rows.subject]
    if query.kind == "nowcast":
        stop = last_tied + 1
    elif query.kind == "forecast":
        stop = first_tied
    else:
        stop = rows.starts[1:][rows.subject]
    used = given_before[stop] - given_before[start]
    has_before = given_before[last_tied + 1] > given_before[start]
    has_after = given_before[stop] > given_before[first_tied]
    return used, has_before, has_after
