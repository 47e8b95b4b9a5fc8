"""The priors of V on NumPy arrays, for simulation and the general sparse solver."""

import numpy as np

from ngme_core.codes import Floats, Mixing
from ngme_core.gig import sample_gig


def prior(family: Mixing, nu: float, h: Floats | float) -> tuple[Floats | float, float, Floats | float]:
    """(p, a, b) of V's GIG distribution, for any family but the Normal."""
    priors: dict[Mixing, tuple[Floats | float, float, Floats | float]] = {
        Mixing.NIG: (-0.5, nu, nu * h**2),
        Mixing.GAL: (nu * h, 2 * nu, 0.0),
        Mixing.STUDENT: (-nu / 2, 0.0, nu),
        Mixing.CAUCHY: (-0.5, 0.0, h**2),
    }
    return priors[family]


def draw_mixing(
    family: Mixing,
    nu: float,
    h: Floats,
    rng: np.random.Generator,
    dimensions: Floats | float = 0.0,
    tilt: Floats | float = 0.0,
    evidence: Floats | float = 0.0,
) -> Floats:
    """V ~ GIG(p - dimensions / 2, a + tilt, b + evidence), where GIG(p, a, b) is the family's prior."""
    if family == Mixing.NORMAL:
        return h
    p, a, b = prior(family, nu, h)
    V = sample_gig(p - dimensions / 2, a + tilt, b + evidence + np.full(h.shape, 1e-200), rng)
    return np.maximum(V, 1e-100 * h)
