"""The point of a larger model's parameters at which it is a smaller fit, for two fits that are known to be nested."""

import numpy as np

from ngme.comparison.columns import is_same_column, mean_predictor
from ngme.comparison.nesting import Pairing, valid_pairings
from ngme.comparison.sketch import Sketch
from ngme.inference.estimate import Estimate
from ngme.model.families import NIG, Cauchy, Normal
from ngme.model.parameters import Parameter, Role
from ngme_core.codes import Floats

_LIMIT = 1e8  # a nu, or its inverse, that stands for the limit of a family


def embedded(small: Estimate, large: Estimate, small_sketch: Sketch, large_sketch: Sketch) -> dict[str, float] | None:
    """Return values for all of the larger model's parameters that make it the smaller fit.

    None means that their meshes or clocks differ, or the columns of anything but their fixed effects.
    """
    pairing, _ = valid_pairings(small, large)[0]
    uses_clock = small.model.processes or small.model.causes
    if uses_clock and not is_same_column(small_sketch.time, large_sketch.time):
        return None
    if not _has_same_meshes(small, large, pairing):
        return None
    if not _shares_columns(small, large, small_sketch, large_sketch):
        return None

    values = {name: small.values.get(name, 0.0) for name in large.model.names}
    beta = _fixed_effects(small, large, small_sketch, large_sketch)
    values.update(zip(large.model.fixed_names, beta, strict=True))
    for part in large.model.parts:
        values.update(_part_values(small, large, part, pairing.get(part)))
    return values


def _has_same_meshes(small: Estimate, large: Estimate, pairing: Pairing) -> bool:
    paired = [part for part in large.model.process_parts if part in pairing]
    return all(np.isclose(small.units.steps[pairing[part]], large.units.steps[part]) for part in paired)


def _columns_by_name(estimate: Estimate, sketch: Sketch) -> dict[tuple[str, str], Floats]:
    """Return the columns of the effects, the noise's scale and the hazard, by their block and their name."""
    model = estimate.model
    scale_names = [name or f"weights of {own.name}" for own in model.outcomes for name in own.scale_columns]
    covariates = [name for hazard in model.causes for name in model.named(hazard.name)[hazard.of_covariates]]
    blocks = [
        ("effects", model.effect_names, sketch.D),
        ("scale", scale_names, sketch.S),
        ("event", covariates, sketch.W),
    ]
    columns = {}
    for block, names, matrix in blocks:
        for i, name in enumerate(names):
            columns[block, name] = matrix[:, i]
    return columns


def _shares_columns(small: Estimate, large: Estimate, small_sketch: Sketch, large_sketch: Sketch) -> bool:
    """Return whether each column of the smaller's effects, noise scale and hazard is the larger's of that name."""
    small_columns = _columns_by_name(small, small_sketch)
    large_columns = _columns_by_name(large, large_sketch)
    shared = [key for key in large_columns if key in small_columns]
    if shared != list(small_columns):  # the order matters too, as correlations are named by it
        return False
    if small.model.weighted != large.model.weighted:
        return False
    return all(is_same_column(small_columns[key], large_columns[key]) for key in shared)


def _fixed_effects(small: Estimate, large: Estimate, small_sketch: Sketch, large_sketch: Sketch) -> Floats:
    """Return the larger's beta that gives the smaller's mean, and keeps what the larger holds."""
    free_columns, offset = mean_predictor(large, large_sketch)
    wanted = small_sketch.X @ small.beta - offset
    norms = np.linalg.norm(free_columns, axis=0)
    is_free = ~np.isin(large.model.fixed_names, large.held)
    beta = large.beta.copy()
    beta[is_free] = np.linalg.lstsq(free_columns / norms, wanted)[0] / norms
    return beta


def _part_values(small: Estimate, large: Estimate, part: str, small_part: str | None) -> dict[str, float]:
    """Return the values for one of the larger's parts, for which the smaller has `small_part`, or none."""
    parameters = [parameter for parameter in large.model.parameters if parameter.block == part]
    values = {parameter.name: _value_of(parameter, small, large, small_part) for parameter in parameters}
    if small_part and isinstance(small.model.parts[small_part], Cauchy):
        for nu_name in large.model.named(part, Role.NU):
            for name in large.model.named(part, Role.SD):
                values[name] /= np.sqrt(values[nu_name])  # as the Cauchy's scale is sigma √nu
    return values


def _value_of(parameter: Parameter, small: Estimate, large: Estimate, small_part: str | None) -> float:
    small_family = small.model.parts[small_part] if small_part else None
    if parameter.role == Role.NU and isinstance(small_family, Normal):
        return _LIMIT * large.units.of(parameter)
    if parameter.role == Role.NU and isinstance(small_family, Cauchy):
        if isinstance(large.model.parts[parameter.block], NIG):
            return large.units.of(parameter) / _LIMIT
        return 1.0  # at which the t is the Cauchy

    small_name = f"{small_part}.{parameter.label}"
    if small_name in small.values:
        return small.values[small_name]
    if parameter.role in (Role.NU, Role.RATE):  # of a part that is absent, so any value will do
        return large.values[parameter.name]
    return 0.0
