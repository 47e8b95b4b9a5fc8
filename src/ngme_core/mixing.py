"""Draws of V on NumPy arrays, for simulation and the general sparse solver."""

import numpy as np

from ngme_core.codes import NORMAL, Floats
from ngme_core.gig import sample_gig
from ngme_core.lanes import kernels


def draw_mixing(
    family: str,
    nu: float,
    h: Floats,
    rng: np.random.Generator,
    dimensions: Floats | float = 0.0,
    tilt: Floats | float = 0.0,
    evidence: Floats | float = 0.0,
) -> Floats:
    """V ~ GIG(p - dimensions / 2, a + tilt, b + evidence), where GIG(p, a, b) is the family's prior."""
    if family == NORMAL:
        return h
    p, a, b = kernels.prior(family, nu, np.ascontiguousarray(h))  # of V / h
    V = sample_gig(p - dimensions / 2, a / h + tilt, b * h + evidence + 1e-200, rng)
    return np.maximum(V, 1e-100 * h)
