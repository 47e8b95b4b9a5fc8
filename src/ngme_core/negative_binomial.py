"""The factor Gamma(k + y) / (Gamma(k) y!) of a negative binomial's mass, for any dispersion k and any count y.

Near the Poisson limit k is so large that a difference of two log gammas has no digits left. Stirling's series has.
"""

import numpy as np
from scipy import special

from ngme_core.codes import Floats

_STIRLING_FROM = 1e4  # the k at which the first term that is left out is below 1e-14


def log_coefficient(k: Floats | float, y: Floats) -> Floats:
    plain = special.gammaln(k + y) - special.gammaln(k)
    series = (k - 0.5) * np.log1p(y / k) + y * (np.log(k + y) - 1) - y / (12 * k * (k + y))
    return np.where(k < _STIRLING_FROM, plain, series) - special.gammaln(y + 1)


def log_coefficient_slope(k: Floats, y: Floats) -> Floats:
    """Return its derivative in k."""
    plain = special.digamma(k + y) - special.digamma(k)
    series = np.log1p(y / k) + y / (2 * k * (k + y)) + y * (2 * k + y) / (12 * (k * (k + y)) ** 2)
    return np.where(k < _STIRLING_FROM, plain, series)
