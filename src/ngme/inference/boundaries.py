"""Estimates at the edge of their range or on a flat ridge: putting the former exactly there, and saying so."""

from typing import NamedTuple

import numpy as np

from ngme.inference.matrices import FLAT, standard_deviations
from ngme.model.coordinates import Coordinates
from ngme.model.part_coordinates import PartCoordinates
from ngme_core.codes import Floats

# The standard errors within which a coordinate counts as at its boundary. Other fits stop less precisely.
_NEAR_IF_GAUSSIAN = 0.02
_NEAR = 0.3
_NEGLIGIBLE_SD = 0.05  # standard errors, below which one of several effects' standard deviations is zero
_FLAT_DISPERSION = 10.0  # the standard error of its log, at which the Poisson gives up 0.005 of log-likelihood
_PERFECT_CORRELATION = 1 - 1e-9


class Settled(NamedTuple):
    """The natural parameters, with those that are near a boundary put on it."""

    params: Floats
    jacobian: Floats  # (parameters, coordinates)
    boundary: list[str]  # the names of those at a boundary
    notes: list[str]  # for the summary


class _Edge(NamedTuple):
    """A coordinate that is at a boundary, the parameters that are so too, and a note for the user."""

    coordinate: int
    names: list[str]
    note: str


def settle_boundaries(coords: Coordinates, z: Floats, covariance: Floats) -> Settled:
    """Return the natural parameters at z, which has this covariance, and what is to be said of their boundaries.

    A boundary is a stationary point of the coordinates, where the tangent is zero. The Jacobian takes the secant over
    one standard error there, which says how far from the boundary the parameter could be.
    """
    se = np.sqrt(np.diag(covariance))
    secant_steps = np.minimum(se, 1)
    near = (_NEAR_IF_GAUSSIAN if coords.model.families.gaussian else _NEAR) * secant_steps

    z = z.copy()
    zero_scales = [i for i in scale_coordinates(coords) if abs(z[i]) < near[i]]
    z[zero_scales] = 0
    edges = []
    for name, part in coords.parts.items():
        edges += _skew_edges(coords, name, z, near)
        edges += _rate_edges(coords, part, z, near)
    edges += _dispersion_edges(coords, se)
    boundary = [name for edge in edges for name in edge.names]
    notes = [edge.note for edge in edges]

    params = coords.natural(z[None])[0]
    jacobian = coords.natural_jacobian(z)
    for i in zero_scales + [edge.coordinate for edge in edges]:
        moved = z.copy()
        moved[i] += secant_steps[i]
        moved_params = coords.natural(moved[None])[0]
        jacobian[:, i] = (moved_params - params) / secant_steps[i]

    errors = standard_deviations(jacobian, covariance)
    for part in coords.parts.values():
        if set(coords.index(part.sds)).isdisjoint(zero_scales):
            continue
        zero, perfect = _degenerate_parameters(coords, part, params, errors)
        boundary += zero + perfect
        for name in zero:
            params[coords.model.names.index(name)] = 0
            notes.append(f"{name} is at its boundary, zero: the data show no such variation.")
        if not zero:
            notes.append("The covariance of the random effects is at its boundary: it is singular.")
    return Settled(params, jacobian, boundary, notes)


def _dispersion_edges(coords: Coordinates, se: Floats) -> list[_Edge]:
    """A negative binomial's limit is the Poisson, and the likelihood is flat in the log of a dispersion near that."""
    edges = []
    for name, i in zip(coords.dispersions.labels, coords.index(coords.dispersions.labels), strict=True):
        if se[i] > _FLAT_DISPERSION:
            note = f"{name} is at its boundary: the counts vary no more than a Poisson's, so use response='poisson'."
            edges.append(_Edge(i, [name], note))
    return edges


def scale_coordinates(coords: Coordinates) -> list[int]:
    """Return the places in z of all sigmas and standard deviations. Each has its boundary at zero."""
    return coords.index([name for part in coords.parts.values() for name in part.sds])


def _skew_edges(coords: Coordinates, name: str, z: Floats, near: Floats) -> list[_Edge]:
    """Return an edge if the angle of this part's skew is near a right angle."""
    part = coords.parts[name]
    angles = coords.index(part.mus)
    if part.is_constrained or not angles:
        return []
    cosine = np.cos(np.linalg.norm(z[angles]))
    if not abs(cosine) < near[angles].max():
        return []
    note = (
        f"{name}: the skew is at its boundary, the most that the {part.family.title} family allows, so mu "
        "carries nearly all of the variation. The scale's interval takes that as given."
    )
    largest_angle = angles[np.abs(z[angles]).argmax()]
    return [_Edge(largest_angle, part.sds if part.dimension == 1 else [], note)]


def _rate_edges(coords: Coordinates, part: PartCoordinates, z: Floats, near: Floats) -> list[_Edge]:
    """Return an edge for each of a process's rates that is near an end of its range."""
    if not part.process:
        return []
    edges = []
    for name, rate in zip(part.rates, part.process.rates, strict=True):
        if name not in coords.labels:
            continue
        i = coords.labels.index(name)
        radius = part.rate_ranges[name].radius
        angle = z[i] / radius
        distance_to_end = abs(np.cos(angle)) * radius
        if distance_to_end < near[i]:
            meaning = rate.at_high if np.sin(angle) > 0 else rate.at_low
            edges.append(_Edge(i, [name], f"{name} is at the boundary of its range: the process {meaning}."))
    return edges


def _degenerate_parameters(
    coords: Coordinates, part: PartCoordinates, params: Floats, errors: Floats
) -> tuple[list[str], list[str]]:
    """Return the standard deviations that are zero and the correlations that are ±1, in a part that is singular."""
    value = dict(zip(coords.model.names, params, strict=True))
    error = dict(zip(coords.model.names, errors, strict=True))
    zero = [name for name in part.sds if name not in coords.held]
    if part.dimension > 1:
        zero = [name for name in zero if value[name] < _NEGLIGIBLE_SD * error[name]]
    free_corrs = [name for name in part.corrs if name not in coords.held]
    return zero, [name for name in free_corrs if abs(value[name]) > _PERFECT_CORRELATION]


def ridge_notes(
    names: list[str], J: Floats, covariance: Floats, boundary: list[str], imprecise: list[str]
) -> list[str]:
    """Return a note on any parameters that owe most of their variance to directions in which the likelihood is flat.

    `imprecise` are those that converged on a ridge with a Monte Carlo error above the tolerance.
    """
    variances, directions = np.linalg.eigh(covariance)
    by_direction = (J @ directions) ** 2 * variances
    from_ridges = by_direction[:, variances > 1 / FLAT].sum(axis=1)
    on_ridge = from_ridges > by_direction.sum(axis=1) / 2
    vague = [name for name, is_on_ridge in zip(names, on_ridge, strict=True) if is_on_ridge or name in imprecise]
    already_noted = set(boundary) - set(imprecise)
    if set(vague) <= already_noted:
        return []

    if len(vague) > 1:
        note = (
            f"The likelihood is nearly flat along a ridge: the data cannot separate {', '.join(vague)}. Other values "
            "in their intervals fit almost as well, so trust only the intervals."
        )
    else:
        note = f"The likelihood is nearly flat in {vague[0]}: the data say little about it. Trust only its interval."
    if imprecise:
        note += f" Next to no likelihood is left to gain, but the Monte Carlo error of {', '.join(imprecise)} is high."
    return [note]
