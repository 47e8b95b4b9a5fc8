"""Whether one fitted model is a special case of another. That rests on their groups and columns, not on names.

Throughout, `small` is the fit that may be a special case of `large`.
"""

from collections.abc import Callable
from functools import partial
from itertools import permutations

import numpy as np

from ngme.comparison.columns import (
    DIFFERENT,
    LinearPredictor,
    hazard_predictor,
    hazard_terms,
    is_in_span,
    is_same_column,
    mean_predictor,
    scale_predictor,
)
from ngme.comparison.sketch import Sketch
from ngme.comparison.structures import groupings_on_boundary, visits_nest
from ngme.inference.estimate import Estimate
from ngme.model.families import NIG, Cauchy, Family, Normal, StudentT
from ngme.model.model import SHARED
from ngme.model.parameters import Role
from ngme.model.processes import Process
from ngme_core.codes import Floats

_SAME_VOLUME = 1e-4  # in logs, which is also the shift of the restricted log-likelihood

Pairing = dict[str, str]  # the smaller model's part, for each of the larger's that has one


def boundary_count(small: Estimate, large: Estimate, sketches: tuple[Sketch, Sketch] | None) -> int | None:
    """Return how many parameters of `large` are at an end of their range in `small`, or None if it is no special case.

    Without `sketches` only the columns' names can tell.
    """
    if list(small.model.noise_parts) != list(large.model.noise_parts):  # which have the outcomes' names
        return None
    if not _hazards_nest(small, large, by_name=sketches is None):
        return None
    of_groupings = groupings_on_boundary(small, large)
    of_responses = _responses_on_boundary(small, large)
    counts = valid_pairings(small, large)
    if not counts or of_groupings is None or of_responses is None or not visits_nest(small, large):
        return None
    designs_nest = _columns_nest(small, large, *sketches) if sketches else _names_nest(small, large)
    if not designs_nest:
        return None
    return of_groupings + of_responses + min(count for _, count in counts)


def _responses_on_boundary(small: Estimate, large: Estimate) -> int | None:
    """Return how many Poisson outcomes are negative binomial in the larger, or None if the responses do not nest."""
    count = 0
    for own, other in zip(small.model.outcomes, large.model.outcomes, strict=True):
        is_limit = (own.response.kind, other.response.kind) == ("poisson", "negbin")
        if not is_limit and (own.response.kind, own.response.link) != (other.response.kind, other.response.link):
            return None
        for name in [other.dispersion, *map(other.prefixed, other.response.cut_names)]:
            if name in large.held and small.held_values.get(name) != large.values[name]:
                return None
        count += is_limit
    return count


# The random parts


def valid_pairings(small: Estimate, large: Estimate) -> list[tuple[Pairing, int]]:
    """Return each pairing under which the random parts nest, with its number of parameters on a boundary."""
    valid = []
    for pairing in _pairings(small, large):
        count = _boundary_count_of(small, large, pairing)
        if count is not None:
            valid.append((pairing, count))
    return valid


def _pairings(small: Estimate, large: Estimate) -> list[Pairing]:
    """Return each way to give every part of the smaller model a part of its kind in the larger."""
    small_processes = small.model.process_parts
    large_processes = large.model.process_parts
    by_name = {part: part for part in ("effects", *small.model.noise_parts) if part in small.model.parts}
    pairings = []
    for large_parts in permutations(large_processes, len(small_processes)):
        pairing = dict(zip(large_parts, small_processes, strict=True))
        if all(_kind_of(large, part) == _kind_of(small, pairing[part]) for part in pairing):
            pairings.append(pairing | by_name)
    return pairings


def _kind_of(estimate: Estimate, part: str) -> tuple[Process, int | None]:
    """Return what a process must have in common with its partner: its dynamics and its outcome."""
    return estimate.model.process_parts[part].identity, estimate.model.owners[part]


def _boundary_count_of(small: Estimate, large: Estimate, pairing: Pairing) -> int | None:
    """Return the number of vanished scales and of families at a limit, or None if the paired parts do not nest."""
    blocks = {part: pairing.get(part) for part in large.model.parts}
    if SHARED in pairing:
        blocks["loading"] = "loading"
    if not _keeps_held(small, large, blocks):
        return None
    count = 0
    for part, large_family in large.model.parts.items():
        large_scales = sum(_may_be_positive(large, part))
        if part not in pairing:
            count += large_scales
            continue
        small_scales = sum(_may_be_positive(small, pairing[part]))
        at_limit = _shapes_at_limit(small.model.parts[pairing[part]], large_family)
        if at_limit is None:
            return None
        count += at_limit
        if not large.model.repeated:  # whose further scales are equal in the smaller, and not zero
            count += max(large_scales - small_scales, 0)
    return count


def _shapes_at_limit(small: Family, large: Family) -> int | None:
    """Return 1 if one family is a limit of the other, 0 if it is an inner case of it, and None if it is neither."""
    if isinstance(small, Normal) and not isinstance(large, Cauchy):
        return 1 if large.has_shape else 0
    if small.per_subject != large.per_subject or (small.skew and not large.skew):
        return None
    if isinstance(small, Cauchy) and isinstance(large, NIG):
        return 1
    if isinstance(small, Cauchy) and isinstance(large, StudentT):
        return 0  # the t passes through the Cauchy at nu = 1
    return 0 if type(small) is type(large) else None


def _may_be_positive(estimate: Estimate, part: str) -> list[bool]:
    """Return, for each scale of a part, whether it is anything but held at zero."""
    held = estimate.held_values
    return [held.get(name) != 0 for name in estimate.model.named(part, Role.SD)]


def _holds_any(estimate: Estimate, *parts: str) -> bool:
    return any(name in estimate.held for part in parts for name in estimate.model.named(part))


def _keeps_held(small: Estimate, large: Estimate, blocks: dict[str, str | None]) -> bool:
    """Return whether `small` holds all that `large` holds in these blocks, at the same values.

    `blocks` gives the smaller's block for each of the larger's, or None if it lacks that part.
    """
    for parameter in large.model.parameters:
        if parameter.name not in large.held or parameter.block not in blocks:
            continue
        value = large.values[parameter.name]
        small_block = blocks[parameter.block]
        if small_block is None:  # of a part that is absent, only the size matters
            is_kept = value == 0 or parameter.role not in (Role.SD, Role.MU)
        else:
            name = parameter._replace(block=small_block).name
            is_estimated = name in small.values and name not in small.held
            is_kept = not is_estimated and small.values.get(name, 0) == value
        if not is_kept:
            return False
    return True


# The event


def _hazards_nest(small: Estimate, large: Estimate, by_name: bool) -> bool:
    """Return whether they nest in their links and baselines, and `by_name` in their covariates too."""
    if _baselines(small) != _baselines(large):
        return False

    small_names = _hazard_names(small, by_name)
    large_names = _hazard_names(large, by_name)
    small_free = set(small_names) - set(small.held)
    large_free = set(large_names) - set(large.held)
    large_held = set(large_names) & set(large.held)
    keeps_held = all(small.values.get(name, 0.0) == large.values[name] for name in large_held)
    extras_are_zero = all(small.values[name] == 0 for name in small_names if name not in large_names)
    return small_free <= large_free and keeps_held and extras_are_zero


def _baselines(estimate: Estimate) -> list[tuple[object, ...]]:
    return [(hazard.name, hazard.strata, hazard.knots) for hazard in estimate.model.causes]


def _hazard_names(estimate: Estimate, with_covariates: bool) -> list[str]:
    """Return the names of the event's parameters, with or without the `hazard_terms`."""
    names = estimate.model.event_names
    if with_covariates:
        return names
    terms = {name for cause in range(len(estimate.model.causes)) for name in hazard_terms(estimate, cause)}
    return [name for name in names if name not in terms]


# The designs


def _columns_nest(small: Estimate, large: Estimate, small_sketch: Sketch, large_sketch: Sketch) -> bool:
    """Return whether the groups, the linear predictors, the random effects' columns and the clocks nest."""
    model = small.model
    has_v_by_subject = any(noise.per_subject for noise in model.noise_parts.values())
    uses_groups = model.effect_names or model.processes or has_v_by_subject or model.repeated
    if uses_groups and small_sketch.groups != large_sketch.groups:
        return False
    predictors: list[Callable[[Estimate, Sketch], LinearPredictor]] = [mean_predictor, scale_predictor]
    predictors += [partial(hazard_predictor, cause=cause) for cause in range(len(model.causes))]
    for predictor_of in predictors:
        if not predictor_of(small, small_sketch).is_within(predictor_of(large, large_sketch), small_sketch.ones):
            return False
    if not _effects_nest(small, large, small_sketch, large_sketch):
        return False
    return not model.processes or _has_same_clock(small, large, small_sketch, large_sketch)


def _effects_nest(small: Estimate, large: Estimate, small_sketch: Sketch, large_sketch: Sketch) -> bool:
    small_columns = small_sketch.D[:, _may_be_positive(small, "effects")]
    large_columns = large_sketch.D[:, _may_be_positive(large, "effects")]
    if not is_in_span(small_columns, large_columns, small_sketch.ones):
        return False
    if not _holds_any(large, "effects"):
        return True
    # What is held has a meaning only for the very same columns.
    large_by_name = dict(zip(large.model.effect_names, large_sketch.D.T, strict=True))
    for name, column in zip(small.model.effect_names, small_sketch.D.T, strict=True):
        if name not in large_by_name or not is_same_column(column, large_by_name[name]):
            return False
    return True


def _has_same_clock(small: Estimate, large: Estimate, small_sketch: Sketch, large_sketch: Sketch) -> bool:
    """Return whether their times differ only in unit and origin, which changes no process whose parameters are free."""
    clock = np.column_stack([large_sketch.ones, large_sketch.time])
    norms = np.linalg.norm(clock, axis=0)
    coefficients = np.linalg.lstsq(clock / norms, small_sketch.time)[0] / norms
    unit_ratio = coefficients[1]
    if unit_ratio <= 0 or not is_in_span(small_sketch.time[:, None], clock, small_sketch.ones):
        return False
    if _holds_any(large, *large.model.process_parts) and not np.isclose(unit_ratio, 1, rtol=DIFFERENT):
        return False
    if small.model.has_walk:  # which must also start at the same moment
        return is_same_column(small_sketch.age, unit_ratio * large_sketch.age)
    return True


def _names_nest(small: Estimate, large: Estimate) -> bool:
    """Return whether the designs nest, if columns with one name are the same."""
    inner = small.model
    outer = large.model
    has_subsets = (
        set(inner.fixed_names) <= set(outer.fixed_names)
        and set(inner.effect_names) <= set(outer.effect_names)
        and set(inner.named("scale")) <= set(outer.named("scale"))
        and {process.time for process in inner.processes} <= {process.time for process in outer.processes}
    )
    if not has_subsets or inner.weighted != outer.weighted:
        return False
    uses_groups = inner.effect_names or inner.processes
    if uses_groups and small.counts.subjects != large.counts.subjects:
        return False
    return _keeps_held(small, large, {"fixed": "fixed", "scale": "scale"})


# For REML


def same_fixed_effects(one: Estimate, other: Estimate, sketches: tuple[Sketch, Sketch] | None) -> bool:
    """Return whether their free columns have one span and one volume in it, and the held ones make one offset."""
    if sketches is None:
        has_same_names = set(one.model.fixed_names) == set(other.model.fixed_names)
        return has_same_names and _held_fixed_effects(one) == _held_fixed_effects(other)
    one_sketch, other_sketch = sketches
    first = mean_predictor(one, one_sketch)
    second = mean_predictor(other, other_sketch)
    if first.free.shape != second.free.shape or not first.is_within(second, one_sketch.ones):
        return False
    return abs(_log_volume(first.free) - _log_volume(second.free)) < _SAME_VOLUME


def _held_fixed_effects(estimate: Estimate) -> dict[str, float]:
    return {name: value for name, value in estimate.held_values.items() if name in estimate.model.fixed_names}


def _log_volume(columns: Floats) -> float:
    """Return log |X'X| / 2."""
    pivots = np.diag(np.linalg.qr(columns).R)
    return float(np.log(np.abs(pivots)).sum())
