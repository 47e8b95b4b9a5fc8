"""The families' densities, and how far each is from its limits."""

from functools import lru_cache

import numpy as np
import scipy

from ngme.errors import ModelError
from ngme.model.families import Family, Normal, family_for
from ngme_core.codes import Floats
from ngme_core.lanes import kernels

# The quadrature over V, in log V.
_LOG_V_RANGE = 60  # either side of zero, within which its mass is sought
_SEARCH_POINTS = 24_001
_SEARCH_STEP = 2 * _LOG_V_RANGE / (_SEARCH_POINTS - 1)
_NEGLIGIBLE = 30  # a log density so far below the highest holds no mass that counts
_NODES = 1500

# The bins in which two distributions are compared. Their edges are the width of the core times sinh(u).
_BINS = 1500
_LAST_EDGE = 14  # in u, which is 600,000 widths
_LOG_SCALE_RANGE = (-4, 4)  # of the limit's scale over that width, within which the closest is sought

_BLUR = 0.3  # widths of the core. Other variation always smooths a part so much, which removes the GAL's cusp.
_INFORMATION_POINTS = 200


def _mixing_quadrature(family: Family, nu: float, h: float) -> tuple[Floats, Floats]:
    """Return values of V and their weights: the trapezoidal rule in log V, over the range that holds the mass."""
    if isinstance(family, Normal):
        return np.array([h]), np.ones(1)
    p, a, b = kernels.prior(family.name, nu, np.array([h], dtype=float))[:, 0]  # V / h is GIG(p, a, b)

    def log_density(log_v: Floats) -> Floats:
        return p * log_v - (a * np.exp(log_v) + b * np.exp(-log_v)) / 2

    grid = np.linspace(-_LOG_V_RANGE, _LOG_V_RANGE, _SEARCH_POINTS)
    on_grid = log_density(grid)
    with_mass = grid[on_grid > on_grid.max() - _NEGLIGIBLE]

    nodes = np.linspace(with_mass[0] - _SEARCH_STEP, with_mass[-1] + _SEARCH_STEP, _NODES)
    log_weights = log_density(nodes)
    weights = np.exp(log_weights - log_weights.max())
    return h * np.exp(nodes), weights / weights.sum()


def density(family: Family, x: Floats, sigma: float = 1.0, mu: float = 0.0, nu: float = 1.0, h: float = 1.0) -> Floats:
    """Return the density of mu (V - h) + sigma sqrt(V) N at each x, for a standard Normal N."""
    V, weights = _mixing_quadrature(family, nu, h)
    given_v = scipy.stats.norm.pdf(x[:, None], loc=mu * (V - h), scale=sigma * np.sqrt(V))
    return given_v @ weights


def location_scale(family: Family, nu: float) -> float:
    """Return the standard deviation of the Normal with as much information on a shift, for sigma = 1 and no skew."""
    return _location_scale(family, round(float(np.log(nu)), 1))


@lru_cache(maxsize=1024)
def _location_scale(family: Family, log_nu: float) -> float:
    V, weights = _mixing_quadrature(family, np.exp(log_nu), 1.0)
    core_variance = np.exp(weights @ np.log(V))
    blur = _BLUR**2 * core_variance
    x = np.sqrt(core_variance) * np.sinh(np.linspace(0, _LAST_EDGE / 2, _INFORMATION_POINTS))[:, None]
    given_v = np.exp(-(x**2) / (2 * (V + blur))) / np.sqrt(V + blur)
    f = given_v @ weights + np.finfo(float).tiny
    slope = (given_v * x / (V + blur)) @ weights
    information = np.trapezoid(slope**2 / f, x[:, 0]) / np.trapezoid(f, x[:, 0])
    return float(np.sqrt(1 / information - blur))


def total_variation(family: Family | str, nu: float, limit: str = "normal") -> float:
    """The total-variation distance from a symmetric family to the closest Normal or Cauchy distribution.

    It is the largest difference between the probabilities that the two give to any event.

    Args:
        family: Its name, or an object such as `NIG()`.
        nu: Its shape.
        limit: `"normal"` or `"cauchy"`.

    Examples:
        >>> round(ngme.total_variation("nig", 1.0), 3)
        0.062
    """
    family = family_for("noise", family)
    limits = {"normal": scipy.stats.norm, "cauchy": scipy.stats.cauchy}
    if limit not in limits or not 0 < nu < np.inf:
        raise ModelError("nu must be positive, and the limit 'normal' or 'cauchy'")
    V, weights = _mixing_quadrature(family, nu, 1.0)
    core_width = float(np.exp(weights @ np.log(V) / 2))
    edges = core_width * np.sinh(np.linspace(0, _LAST_EDGE, _BINS))
    tails = scipy.stats.norm.sf(edges[:, None] / np.sqrt(V)) @ weights
    masses = -np.diff(tails, append=0)

    def distance(log_scale: float) -> float:
        """Both are symmetric, so the sum over the positive bins is half of that over all."""
        limit_tails = limits[limit].sf(edges / core_width * np.exp(-log_scale))
        limit_masses = -np.diff(limit_tails, append=0)
        return float(np.abs(masses - limit_masses).sum())

    closest = scipy.optimize.minimize_scalar(
        distance, bounds=_LOG_SCALE_RANGE, method="bounded", options={"xatol": 1e-8}
    )
    return float(closest.fun)
