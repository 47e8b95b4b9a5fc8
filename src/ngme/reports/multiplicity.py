"""P-values and intervals that hold for a family of contrasts at once."""

import numpy as np
import scipy
from scipy import special

from ngme.reports.wald import critical, f_tail, two_sided
from ngme_core.codes import Floats

ADJUSTMENTS = ("none", "bonferroni", "holm", "tukey", "dunnett")
_DIRECTIONS = 2**14  # which leave the largest t's critical value good to about 0.002
_NODES = 256  # quantiles of them that stand for all


def adjusted(t: Floats, df: Floats, covariance: Floats, alpha: float, method: str) -> tuple[Floats, Floats]:
    """Each contrast's p-value, and its interval's half width in standard errors. Holm's intervals are Bonferroni's."""
    p, count = two_sided(t, df), len(t)
    if method == "none" or count < 2:
        return p, critical(alpha, df)
    bonferroni, widest = np.minimum(count * p, 1), critical(alpha / count, df)
    if method == "bonferroni":
        return bonferroni, widest
    if method == "holm":
        order = np.argsort(p)
        p[order] = np.maximum.accumulate((count - np.arange(count)) * p[order])
        return np.minimum(p, 1), widest
    largest = _LargestT(covariance)
    exact = [largest.tail(*own) for own in zip(np.abs(t), df, strict=True)]
    widths = {own: largest.quantile(alpha, own) for own in set(df)}
    return np.clip(exact, p, bonferroni), np.array([widths[own] for own in df])


class _LargestT:
    """The law of the largest |t| of correlated contrasts: Tukey's for all pairs, and Dunnett's against a control.

    The t are A u times a radius, for a direction u in r dimensions, and radius² / r is an F. So the radius is
    integrated exactly, and only u by quasi-Monte Carlo.
    """

    def __init__(self, covariance: Floats) -> None:
        se = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(se, se))
        A = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-10]
        self._count, self._rank = A.shape
        u = special.ndtri(scipy.stats.qmc.Sobol(self._rank, seed=0).random(_DIRECTIONS).clip(1e-12))
        u /= np.linalg.norm(u, axis=1, keepdims=True)
        reach = np.concatenate([np.abs(some @ A.T).max(axis=1) for some in np.split(u, 64)])
        self._reach = np.sort(reach).reshape(_NODES, -1).mean(axis=1)

    def tail(self, t: float, df: float) -> float:
        return float(f_tail((t / self._reach) ** 2 / self._rank, self._rank, df).mean())

    def quantile(self, alpha: float, df: float) -> float:
        return float(
            scipy.optimize.brentq(lambda t: self.tail(t, df) - alpha, 0, 2 * critical(alpha / self._count, df))
        )
