"""Whether two fits nest in their further grouping factors, and in their covariances over visits."""

from ngme.inference.estimate import Estimate
from ngme.model.parameters import Role

# The structures of the correlations of which each is a special case.
_WIDER = {"cs": ("cs", "toep", "us"), "ar1": ("ar1", "toep", "us"), "toep": ("toep", "us"), "us": ("us",)}


def _labels(estimate: Estimate) -> dict[str, list[str]]:
    factors = estimate.groupings.factors if estimate.groupings else ()
    return {name: factor.labels for name, factor in zip(estimate.model.groupings, factors, strict=True)}


def groupings_on_boundary(small: Estimate, large: Estimate) -> int | None:
    """Return how many more standard deviations the larger's factors have, or None if the smaller's are no special case.

    A factor is known by its name and its levels, and its terms by their names.
    """
    large_labels = _labels(large)
    if any(large_labels.get(name) != labels for name, labels in _labels(small).items()):
        return None
    if not {name for grouping in small.model.groupings for name in small.model.named(grouping)} <= set(large.values):
        return None
    count = 0
    for parameter in large.model.parameters:
        if parameter.block not in large_labels:
            continue
        name = parameter.name
        is_free_in_small = name in small.values and name not in small.held
        value = small.values.get(name, 0.0)
        if name in large.held and (is_free_in_small or value != large.values[name]):
            return None
        count += parameter.role == Role.SD and name not in large.held and not is_free_in_small and value == 0
    return count


def visits_nest(small: Estimate, large: Estimate) -> bool:
    """Return whether the smaller's covariance over visits is a special case. Independent noise is one of any."""
    inner = small.model.repeated
    outer = large.model.repeated
    if inner is None or outer is None:
        return inner is None
    has_same_visits = inner.labels.visits == outer.labels.visits and inner.labels.arms in ((), outer.labels.arms)
    return has_same_visits and outer.kind in _WIDER[inner.kind] and outer.is_heterogeneous >= inner.is_heterogeneous
