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

from ngme_core.codes import NORMAL, Floats, Ints
from ngme_core.lanes import kernels

_STEP = 1e-4  # of a central difference in log nu or in the skew
_CACHED = 64  # tables of each kind. A Hessian asks for the same few in every chunk of subjects.
_LEAST_DECAY = 1e-3  # of the log of the mass in an octave, at the table's ends
_STENCIL = 5  # knots that give a slope
_OCTAVES, _CELLS_AN_OCTAVE = kernels.TABLE_CELLS


def _knots() -> Floats:
    """Return them in widths."""
    sizes = np.outer(2.0 ** np.arange(_OCTAVES), 1 + np.arange(_CELLS_AN_OCTAVE) / _CELLS_AN_OCTAVE)
    positive = np.append(sizes, 2.0**_OCTAVES) - 1
    return np.append(-positive[:0:-1], positive)


def _stencils(knots: Floats) -> tuple[Ints, Floats]:
    """Return each knot's neighbours, and their weights in its slope: that of the polynomial through them."""
    first = np.clip(np.arange(len(knots)) - _STENCIL // 2, 0, len(knots) - _STENCIL)
    neighbours = first[:, None] + np.arange(_STENCIL)
    offsets = knots[neighbours] - knots[:, None]
    span = np.ptp(offsets, axis=1, keepdims=True)
    powers = (offsets / span)[:, :, None] ** np.arange(_STENCIL)
    return neighbours, np.linalg.inv(powers)[:, 1] / span


_KNOTS = _knots()
_LENGTHS = np.diff(_KNOTS)
_LAST_TANGENT = _LENGTHS[-1] / np.log(_KNOTS[-1] / _KNOTS[-2])  # where log x has the slope of its last secant
_NEIGHBOURS, _SLOPE_WEIGHTS = _stencils(_KNOTS)

# Gauss and Legendre's rule, for the mass of each cell.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_INNER_POINTS = _KNOTS[:-1] + _LENGTHS * (_POINTS[:, None] + 1) / 2


class Table(NamedTuple):
    cubics: Floats  # (cells, functions, powers)
    width: float
    power_law_from: float  # the |x| beyond which the functions are linear in log |x|, or infinity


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


def _table(functions: list[Floats], width: float, is_power_law: bool) -> Table:
    """Join values at the knots by Hermite's cubics."""
    values = np.array(functions)
    slopes = np.einsum("fkn,kn->fk", values[:, _NEIGHBOURS], _SLOPE_WEIGHTS) / width
    start = width * _KNOTS[:-1]
    length = width * _LENGTHS
    secants = np.diff(values) / length
    linear = slopes[:, :-1].copy()
    square = (3 * secants - 2 * linear - slopes[:, 1:]) / length
    cube = (linear + slopes[:, 1:] - 2 * secants) / length**2
    ends = [0, -1]
    linear[:, ends] = secants[:, ends]
    square[:, ends] = cube[:, ends] = 0

    # From the powers of x - start to those of x.
    by_power = [
        values[:, :-1] - start * (linear - start * (square - start * cube)),
        linear - start * (2 * square - 3 * start * cube),
        square - 3 * start * cube,
        cube,
    ]
    power_law_from = width * _LAST_TANGENT if is_power_law else np.inf
    return Table(np.ascontiguousarray(np.transpose(by_power)), width, power_law_from)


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
    return _table([values, by_nu, by_skew], _core_width(family, nu), is_power_law=not a)


@lru_cache(maxsize=_CACHED)
def prior_table(family: str, nu: float, skew: float, dimension: int) -> Table | None:
    """Return that of the effects, for a `skew` of this length: R, its derivative in log nu, and E[V | x]."""
    if family == NORMAL:
        return None
    width = _core_width(family, nu)
    radius = width * _KNOTS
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
    return _table([values, by_nu, mean_v], width, is_power_law=not a)


def _log_density(family: str, nu: float, skew: float, x: Floats) -> Floats:
    return skew * x + _log_radial(family, nu, skew, 1, x)


@lru_cache(maxsize=_CACHED)
def density_table(family: str, nu: float, skew: float) -> Table | None:
    """Return that of a noise."""
    if family == NORMAL:
        return None
    x = _core_width(family, nu) * _KNOTS
    return _with_derivatives(lambda nu, skew: _log_density(family, nu, skew, x), family, nu, skew)


def _log_odds(family: str, nu: float, skew: float, width: float) -> Floats:
    """Return log(F / (1 - F)) at the knots. Beyond them the octaves' masses go on falling in one ratio."""
    inside = _log_density(family, nu, skew, width * _INNER_POINTS)
    largest = inside.max(axis=0)
    masses = largest + np.log(_LENGTHS * (_WEIGHTS @ np.exp(inside - largest)))

    def cumulative(outermost_first: Floats) -> Floats:
        last, before = np.logaddexp.reduce(outermost_first[: 2 * _CELLS_AN_OCTAVE].reshape(2, -1), axis=1)
        decay = max(before - last, _LEAST_DECAY)
        beyond = last - decay - np.log(-np.expm1(-decay))
        return np.logaddexp.accumulate(np.append(beyond, outermost_first))

    return cumulative(masses) - cumulative(masses[::-1])[::-1]


@lru_cache(maxsize=_CACHED)
def odds_table(family: str, nu: float, skew: float) -> Table:
    """Return that of a noise's distribution function."""
    if family == NORMAL:
        zeros = np.zeros(len(_KNOTS))
        log_odds = special.log_ndtr(_KNOTS) - special.log_ndtr(-_KNOTS)
        return _table([log_odds, zeros, zeros], width=1.0, is_power_law=False)
    width = _core_width(family, nu)
    return _with_derivatives(lambda nu, skew: _log_odds(family, nu, skew, width), family, nu, skew)
