"""The point of a larger model's parameters at which it is a smaller fit, for two fits that are known to be nested."""

import numpy as np

from ngme.comparison.nesting import count_edges, pairings, same_column
from ngme.comparison.sketch import Sketch
from ngme.inference.estimate import Estimate
from ngme.model.families import NIG, Cauchy, Normal
from ngme.model.model import Role
from ngme_core.codes import Floats

_LIMIT = 1e8  # a nu, or its inverse, that stands for the limit of a family


def _share_columns(small: Estimate, large: Estimate, one: Sketch, other: Sketch) -> bool:
    """Whether each column of the smaller's effects, noise scale and hazard is the larger's of that name."""

    def named(estimate: Estimate, sketch: Sketch) -> dict[tuple[str, str], Floats]:
        model = estimate.model
        scale = [*model.scale_names, *["(weights)"] * model.weighted]
        hazard = model.event.covariates if model.event else ()
        blocks = {"effects": (model.effect_names, sketch.D), "scale": (scale, sketch.S), "event": (hazard, sketch.W)}
        return {(block, name): M[:, i] for block, (names, M) in blocks.items() for i, name in enumerate(names)}

    inner, outer = named(small, one), named(large, other)
    in_order = [key for key in outer if key in inner] == list(inner)  # as correlations are named by it
    same_weights = small.model.weighted == large.model.weighted
    return in_order and same_weights and all(same_column(column, outer[key]) for key, column in inner.items())


def _part_values(small: Estimate, large: Estimate, part: str, own_part: str | None) -> dict[str, float]:
    """Of the larger's `part`, where the smaller has `own_part`, or none."""
    values, family = {}, small.model.parts[own_part] if own_part else None
    for parameter in (own for own in large.model.parameters if own.block == part):
        absent = large.values[parameter.name] if parameter.role in (Role.NU, Role.RATE) else 0.0
        values[parameter.name] = small.values.get(f"{own_part}.{parameter.label}", absent)
        if parameter.role == Role.NU and isinstance(family, Normal):
            values[parameter.name] = _LIMIT * large.units.of(parameter)
        elif parameter.role == Role.NU and isinstance(family, Cauchy):
            is_nig = isinstance(large.model.parts[part], NIG)
            values[parameter.name] = large.units.of(parameter) / _LIMIT if is_nig else 1.0
    if isinstance(family, Cauchy):  # its scale is sigma √nu
        nu = np.prod([values[name] for name in large.model.named(part, Role.NU)])
        values |= {name: values[name] / np.sqrt(nu) for name in large.model.named(part, Role.SD)}
    return values


def embedded(small: Estimate, large: Estimate, one: Sketch, other: Sketch) -> dict[str, float] | None:
    """None if their meshes or clocks differ, or the columns of anything but their fixed effects."""
    pairing = next(own for own in pairings(small, large) if count_edges(small, large, own) is not None)
    processes = [(pairing[part], part) for part in large.model.process_parts if part in pairing]
    same_steps = all(np.isclose(small.units.steps[own], large.units.steps[part]) for own, part in processes)
    same_clock = not (processes or small.model.event) or same_column(one.time, other.time)
    if not (same_steps and same_clock and _share_columns(small, large, one, other)):
        return None

    values = {name: small.values.get(name, 0.0) for name in large.model.names}
    beta, free = large.beta.copy(), ~np.isin(large.model.fixed_names, large.held)
    sizes = np.linalg.norm(other.X[:, free], axis=0)
    rest = one.X @ small.beta - other.X[:, ~free] @ beta[~free]
    beta[free] = np.linalg.lstsq(other.X[:, free] / sizes, rest)[0] / sizes
    values |= zip(large.model.fixed_names, beta, strict=True)
    for part in large.model.parts:
        values |= _part_values(small, large, part, pairing.get(part))
    return values
