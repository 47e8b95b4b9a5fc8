"""The tables of a family's log density and log odds, for lanes/integrals/tables.pxd.

With V ~ GIG(p, a, b), the density of x = skew V + sqrt(V) N in d dimensions is

    exp(skew'x) (2 pi)^(-d / 2) I(p - d / 2, a + |skew|², b + |x|²) / I(p, a, b),

where I(p, a, b) is the integral of V^(p - 1) exp(-(a V + b / V) / 2).
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ngme_core.codes import NORMAL, Floats
from ngme_core.lanes import kernels

_KNOTS = kernels.TABLE_KNOTS
_CELL = _KNOTS[1] - _KNOTS[0]
_STEP = 1e-4  # of a central difference in log nu or in the skew
_CACHED = 64  # tables of each kind. A Hessian asks for the same few in every chunk of subjects.
_LEAST_DECAY = 1e-3  # of the log density of s in a unit of s, at the table's ends

# Gauss and Legendre's rule, for the mass of each cell.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_INNER_POINTS = _KNOTS[:-1, None] + _CELL * (_POINTS + 1) / 2


class Table(NamedTuple):
    cubics: Floats  # (cells, functions, powers)
    width: float


def _log_bessel(order: float, z: Floats) -> Floats:
    """Return log(K(z) e^z) for an order that is a multiple of 1/2, by the recurrence, which is far quicker."""
    order = abs(order)
    if order % 1:
        lower = current = np.sqrt(np.pi / (2 * z))
        reached = 0.5
    elif order == 0:
        return np.log(special.k0e(z))
    else:
        lower = special.k0e(z) if order > 1 else z
        current = special.k1e(z)
        reached = 1.0
    while reached < order:
        lower, current = current, lower + 2 * reached / z * current
        reached += 1
    return np.log(current)


def _log_integral(p: float, a: float, b: Floats) -> Floats:
    """Return log I(p, a, b)."""
    if a == 0:
        return special.gammaln(-p) + p * np.log(b / 2)
    z = np.sqrt(a * b)
    return np.log(2) + p / 2 * np.log(b / a) + _log_bessel(p, z) - z


def _mixing(family: str, nu: float) -> tuple[float, float, float]:
    p, a, b = kernels.prior(family, nu, np.ones(1))[:, 0]
    return p, a, b


def _log_radial(family: str, nu: float, skew: float, dimension: int, radius: Floats) -> Floats:
    """Return the log density less skew'x."""
    p, a, b = _mixing(family, nu)
    given_x = _log_integral(p - dimension / 2, a + skew**2, b + radius**2)
    return given_x - _log_integral(p, a, np.array(b)) - dimension / 2 * np.log(2 * np.pi)


def _core_width(family: str, nu: float) -> float:
    _, _, b = _mixing(family, nu)
    return float(min(np.sqrt(b), 1))


def _table(functions: list[Floats], width: float) -> Table:
    """Join values at the knots by Hermite's cubics, with slopes from differences of the fourth order."""
    values = np.column_stack(functions)
    rises = np.diff(values, axis=0)
    slopes = np.vstack([rises[:1], rises[:1], (7 * (rises[1:-2] + rises[2:-1]) - rises[:-3] - rises[3:]) / 12])
    slopes = np.vstack([slopes, rises[-1:], rises[-1:]])
    left = slopes[:-1]
    right = slopes[1:]
    cubics = np.stack([values[:-1], left, 3 * rises - 2 * left - right, left + right - 2 * rises], axis=2)
    cubics[[0, -1], :, 2:] = 0
    return Table(cubics, width)


def _by_log_nu(function: Callable[[float], Floats], nu: float) -> Floats:
    return (function(nu * np.exp(_STEP)) - function(nu * np.exp(-_STEP))) / (2 * _STEP)


def _with_derivatives(function: Callable[[float, float], Floats], family: str, nu: float, skew: float) -> Table:
    """Return the table of function(nu, skew) with its derivatives in both. Only the NIG has a skew."""
    values = function(nu, skew)
    by_nu = _by_log_nu(lambda other: function(other, skew), nu)
    by_skew = np.zeros_like(values)
    _, a, _ = _mixing(family, nu)
    if a:
        by_skew = (function(nu, skew + _STEP) - function(nu, skew - _STEP)) / (2 * _STEP)
    return _table([values, by_nu, by_skew], _core_width(family, nu))


@lru_cache(maxsize=_CACHED)
def prior_table(family: str, nu: float, skew: float, dimension: int) -> Table | None:
    """Return that of the effects, for a `skew` of this length: R, its derivative in log nu, and E[V | x]."""
    if family == NORMAL:
        return None
    width = _core_width(family, nu)
    radius = width * np.sinh(_KNOTS)
    p, a, b = _mixing(family, nu)
    p -= dimension / 2
    a += skew**2
    b_given_x = b + radius**2
    if a:
        mean_v = np.exp(_log_integral(p + 1, a, b_given_x) - _log_integral(p, a, b_given_x))
    else:  # A t with no more than 2 degrees of freedom left has no mean, and its mode stands in.
        mean_v = b_given_x / (2 * (-p - 1 if p < -1 else 1 - p))
    values = _log_radial(family, nu, skew, dimension, radius)
    by_nu = _by_log_nu(lambda other: _log_radial(family, other, skew, dimension, radius), nu)
    return _table([values, by_nu, mean_v], width)


def _log_density(family: str, nu: float, skew: float, x: Floats) -> Floats:
    return skew * x + _log_radial(family, nu, skew, 1, x)


@lru_cache(maxsize=_CACHED)
def density_table(family: str, nu: float, skew: float) -> Table | None:
    """Return that of a noise."""
    if family == NORMAL:
        return None
    x = _core_width(family, nu) * np.sinh(_KNOTS)
    return _with_derivatives(lambda nu, skew: _log_density(family, nu, skew, x), family, nu, skew)


def _log_odds(family: str, nu: float, skew: float, width: float) -> Floats:
    """Return log(F / (1 - F)) at the knots. Beyond them the density of s goes on falling exponentially."""
    of_s = _log_density(family, nu, skew, width * np.sinh(_INNER_POINTS)) + np.log(np.cosh(_INNER_POINTS))
    largest = of_s.max(axis=1)
    masses = largest + np.log(np.exp(of_s - largest[:, None]) @ _WEIGHTS)

    def cumulative(outermost_first: Floats) -> Floats:
        decay = max(outermost_first[1] - outermost_first[0], _LEAST_DECAY * _CELL)
        beyond = outermost_first[0] - decay - np.log(-np.expm1(-decay))
        return np.logaddexp.accumulate(np.append(beyond, outermost_first))

    return cumulative(masses) - cumulative(masses[::-1])[::-1]


@lru_cache(maxsize=_CACHED)
def odds_table(family: str, nu: float, skew: float) -> Table:
    """Return that of a noise's distribution function."""
    if family == NORMAL:
        x = np.sinh(_KNOTS)
        return _table([special.log_ndtr(x) - special.log_ndtr(-x), 0 * x, 0 * x], width=1.0)
    width = _core_width(family, nu)
    return _with_derivatives(lambda nu, skew: _log_odds(family, nu, skew, width), family, nu, skew)
