"""The points from which the optimisers start."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ngme.inference.boundaries import scale_coordinates
from ngme.model.coordinates import Coordinates
from ngme.model.part_coordinates import PartCoordinates
from ngme.model.visit_coordinates import VisitCoordinates
from ngme_core.codes import Floats

_MOST_STARTS = 400  # at each of which the likelihood is computed
_LEAST_BETWEEN_SHARE = 0.1  # of the residuals' variance, with which the effects and the processes start
_NOISE_BESIDE_PROCESS = 0.8  # of the variation within subjects, as a process explains some of that
_NEXT_PROCESS_RATIO = 0.8  # each further process starts so much smaller, as two alike would start on a saddle

# The least distance of a scale's coordinate from zero.
_LEAST_SCALE = 0.05
_LEAST_SCALE_WITH_TAILS = 1.0  # a part that vanishes in the Gaussian fit may not do so with heavy tails

Choice = tuple[tuple[int, float], ...]  # some coordinates, each with a value


def starting_points(coords: Coordinates, start: Mapping[str, float]) -> list[Floats]:
    """Return a point for each choice of the rates and the loadings that are neither held nor given in `start`."""
    if coords.model.repeated:
        return [with_user_start(coords, z, start) for z in _visit_starts(coords)]
    z = _with_starting_scales(coords)
    choices_by_part = [_rate_choices(coords, part, start) for part in coords.parts.values()]
    choices_by_part += _loading_choices(coords, start)
    combinations = list(itertools.product(*choices_by_part))
    kept = np.random.default_rng(0).permutation(len(combinations))[:_MOST_STARTS]

    points = []
    for number in sorted(kept):
        point = z.copy()
        for i, value in itertools.chain(*combinations[number]):
            point[i] = value
        points.append(with_user_start(coords, point, start))
    return points


def _visit_starts(coords: Coordinates) -> list[Floats]:
    """Return the residuals' covariance. If that is impossible in this structure, or with what is held, its diagonal."""
    noise = coords.parts["noise"]
    assert isinstance(noise, VisitCoordinates) and coords.basis.visit_start is not None
    values = {name: float(value) for name, (value,) in noise.values_of(coords.basis.visit_start[None]).items()}
    z = coords.point_at(values)
    if np.isfinite(coords.theta(z[None])).all():
        return [z]
    return [coords.point_at(values | dict.fromkeys(noise.corrs, 0.0))]


def _with_starting_scales(coords: Coordinates) -> Floats:
    """Return a point that shares out each outcome's variance between subjects, and gives the rest to its noise."""
    model = coords.model
    between_sds = []
    sizes: dict[str, Any] = {}
    for number, outcome in enumerate(model.outcomes):
        processes = model.processes_of(number)
        between_variance = max(1 - coords.units.within[outcome.noise_part] ** 2, _LEAST_BETWEEN_SHARE)
        components = max(len(outcome.effect_names) + len(processes), 1)
        between_sds.append(np.sqrt(between_variance / components))
        sizes[outcome.noise_part] = _NOISE_BESIDE_PROCESS if processes else 1.0
        for place, name in enumerate(processes):
            sizes.setdefault(name, between_sds[number] * _NEXT_PROCESS_RATIO**place)
    sizes["effects"] = np.array(between_sds)[model.outcome_of_columns("D")]

    z = np.zeros(coords.size)
    for name, part in coords.parts.items():
        scales = np.broadcast_to(sizes[name] * part.typical_scale, len(part.sds))
        is_free = np.isin(part.sds, coords.labels)
        z[coords.index(part.sds)] = np.arcsinh(scales[is_free] / part.linear_below)
    return z


def _loading_choices(coords: Coordinates, start: Mapping[str, float]) -> list[list[Choice]]:
    """Return, for each open loading, the starts 1 and -1. Between them lies a process that the outcome lacks."""
    open_loadings = coords.index([name for name in coords.loadings.labels if name not in start])
    return [[((i, np.arcsinh(sign)),) for sign in (1.0, -1.0)] for i in open_loadings]


def _rate_choices(coords: Coordinates, part: PartCoordinates, start: Mapping[str, float]) -> list[Choice]:
    """Return the distinct starts for a part's open rates. With none, there is one choice, which sets nothing."""
    open_rates = [name for name in part.rates if name in coords.labels and name not in start]
    if not (part.process and open_rates):
        return [()]
    choices = []
    for rates in part.process.rate_starts(coords.units.span, coords.units.gap):
        rate_of = dict(zip(part.rates, rates, strict=True))
        values = [part.rate_ranges[name].coordinate(rate_of[name]) for name in open_rates]
        choices.append(tuple(zip(coords.index(open_rates), values, strict=True)))
    return list(dict.fromkeys(choices))


def with_user_start(coords: Coordinates, z: Floats, start: Mapping[str, float]) -> Floats:
    """Return the point z, changed to have the natural values that the user gave in `start`."""
    if not start:
        return z
    return off_zero(coords, coords.encode(z, start))


def off_zero(coords: Coordinates, z: Floats, least: float = _LEAST_SCALE) -> Floats:
    """Return z with its scales away from zero. That is a stationary point, which an ascent could not leave."""
    scales = scale_coordinates(coords)
    distances = np.maximum(np.abs(z[scales]), least)
    z = z.copy()
    z[scales] = np.copysign(distances, z[scales])
    return z


def start_from_gaussian(coords: Coordinates, gaussian: Coordinates, z: Floats) -> Floats:
    """Return the start of a non-Gaussian fit, from a point of its Gaussian version. Heavy tails get a narrower core."""
    z = off_zero(coords, coords.point_from(gaussian, z), least=_LEAST_SCALE_WITH_TAILS)
    for part in coords.parts.values():
        names = part.sds if part.is_constrained else part.sds + part.corrs
        scales = coords.index(names)
        z[scales] = np.arcsinh(np.sinh(z[scales]) * part.family.start_scale)
    return z
