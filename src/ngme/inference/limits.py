"""The range of each nu, and the parts that may be no better than the Normal or the Cauchy limit of their family."""

from typing import NamedTuple

import numpy as np

from ngme.inference.newton import NEAR_BOUND, Box
from ngme.inference.optimum import Optimum
from ngme.model.coordinates import Coordinates
from ngme.model.families import Family, Normal
from ngme_core.codes import Floats

_NEAR_NORMAL = 50.0  # a nu within this factor of the Normal limit is near it
_NEAR_CAUCHY = 3.0  # the same for the Cauchy limit
_VAGUE = 0.7  # the standard error of log nu above which Wald's test says that the limit gives up less than 1
_MOST_DISPERSION = 1e18  # of a negative binomial, which is then the Poisson for any count that a double can hold
_SKEWED = 2.0  # standard errors. A skew beyond them is worth twice what a switch may give up.


class Limit(NamedTuple):
    """A simpler family that a part might take."""

    part: str
    family: Family
    reason: str  # for the user
    vanished: bool = False  # the part's scale is about zero, so no other parameter need change


def shape_box(coords: Coordinates) -> Box:
    """Return the bounds that keep each log nu between the limits of its family, and a dispersion finite.

    A process is Normal when even one gap's increment is, and Cauchy when a whole follow-up's is.
    """
    box = Box.unbounded(coords.size)
    for part in coords.parts.values():
        shortest_length = min(coords.units.gap, 1) if part.process else 1
        for i in coords.index(part.nus):
            box.low[i] = np.log(part.family.least_nu)
            box.high[i] = np.log(part.family.normal_nu / shortest_length)
    box.high[coords.index(coords.dispersions.labels)] = np.log(_MOST_DISPERSION)
    return box


def information_at_limits(optimum: Optimum) -> Floats:
    """Return the information, raised to the scores' outer product for each nu that is at an end of its range.

    Such a nu is at no maximum, so its curvature says nothing.
    """
    box = shape_box(optimum.coords)
    distance_to_end = np.minimum(optimum.z - box.low, box.high - optimum.z)
    shortfall = np.maximum(np.diag(optimum.meat - optimum.information), 0)
    return optimum.information + np.diag(np.where(distance_to_end < NEAR_BOUND, shortfall, 0))


def box_at(coords: Coordinates, limit: Limit) -> Box:
    """Return the `shape_box`, with one part held at its limit and without skew."""
    box = shape_box(coords)
    part = coords.parts[limit.part]
    log_nu = coords.index(part.nus)
    if isinstance(limit.family, Normal):
        box.low[log_nu] = box.high[log_nu]
    else:
        box.high[log_nu] = box.low[log_nu]
    skews = coords.index(part.mus)
    box.low[skews] = 0
    box.high[skews] = 0
    return box


def nearby_limits(coords: Coordinates, z: Floats, information: Floats) -> list[Limit]:
    """Return the limits that are worth a trial. The local information only proposes them; the likelihood decides."""
    se = np.sqrt(np.diag(np.linalg.inv(information)))
    limits = [_nearby_limit(coords, name, z, se) for name in coords.parts]
    return [limit for limit in limits if limit is not None]


def _nearby_limit(coords: Coordinates, name: str, z: Floats, se: Floats) -> Limit | None:
    part = coords.parts[name]
    has_held_skew = any(coords.held.get(mu) for mu in part.mus)
    if has_held_skew or not coords.index(part.nus):
        return None

    scales = coords.index(part.sds + part.corrs)
    has_vanished = (np.abs(z[scales]) < np.minimum(se[scales], 1)).all()
    if has_vanished and not part.is_constrained:
        return Limit(name, Normal(skew=False), "its scale is too near zero for it to have a shape", vanished=True)

    (log_nu,) = coords.index(part.nus)
    skews = coords.index(part.mus)
    skew_shares = np.abs(np.sin(z[skews]))
    may_be_symmetric = (skew_shares < _SKEWED * se[skews]).all()
    if not (se[log_nu] > _VAGUE and may_be_symmetric):
        return None
    nu = np.exp(z[log_nu])
    if nu > part.family.normal_nu / _NEAR_NORMAL:
        return Limit(name, Normal(skew=False), "the data cannot tell it from the Normal limit")
    cauchy = part.family.lower_limit
    # A held sigma would mean something else to a Cauchy part.
    if cauchy and nu < part.family.least_nu * _NEAR_CAUCHY and not part.is_constrained:
        return Limit(name, cauchy, "the data cannot tell it from the Cauchy limit")
    return None
