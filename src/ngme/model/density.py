"""The families' densities, and how far each is from its limits."""

import numpy as np
import scipy

from ngme.errors import ModelError
from ngme.model.families import Family, Normal, family_for
from ngme_core.codes import Floats
from ngme_core.lanes import kernels


def _mixture(family: Family, nu: float, h: float) -> tuple[Floats, Floats]:
    """Values of V and their weights: the trapezoidal rule in log V, over the range that holds the mass."""
    if isinstance(family, Normal):
        return np.array([h]), np.ones(1)
    p, a, b = kernels.prior(family.name, nu, np.array([h], dtype=float))[:, 0]  # of V / h
    x = np.linspace(-60, 60, 24_001)
    for points in (1500, None):
        log_weight = p * x - (a * np.exp(x) + b * np.exp(-x)) / 2
        if points:
            inside = np.flatnonzero(log_weight > log_weight.max() - 30)
            x = np.linspace(x[inside[0]] - 0.005, x[inside[-1]] + 0.005, points)
    weight = np.exp(log_weight - log_weight.max())
    return h * np.exp(x), weight / weight.sum()


def density(family: Family, x: Floats, sigma: float = 1.0, mu: float = 0.0, nu: float = 1.0, h: float = 1.0) -> Floats:
    """Of mu (V - h) + sigma sqrt(V) N."""
    V, weight = _mixture(family, nu, h)
    return scipy.stats.norm.pdf(x[:, None], mu * (V - h), sigma * np.sqrt(V)) @ weight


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
    V, weight = _mixture(family, nu, 1.0)
    core = float(np.exp(weight @ np.log(V) / 2))
    edges = core * np.append(0, np.sinh(np.linspace(0, 14, 1500)[1:]))
    masses = -np.diff(scipy.stats.norm.sf(edges[:, None] / np.sqrt(V)) @ weight, append=0)

    def distance(log_scale: float) -> float:
        return float(np.abs(masses + np.diff(limits[limit].sf(edges / core * np.exp(-log_scale)), append=0)).sum())

    return float(
        scipy.optimize.minimize_scalar(distance, bounds=(-4, 4), method="bounded", options={"xatol": 1e-8}).fun
    )
