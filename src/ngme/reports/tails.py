"""Each non-Gaussian part in plain terms: its standard deviation, and how often it lies beyond three of them."""

import numpy as np
import pandas as pd

from ngme.inference.estimate import Estimate
from ngme.model.families import Normal
from ngme.model.model import Role
from ngme_core.codes import Floats

DEVIATIONS = 3.0


def tails_of(estimate: Estimate, upper: pd.Series) -> pd.DataFrame:
    """A process counts by its change over one unit of time.

    What does not exist is NaN, and so is what may not: that of a scale whose `upper` limit is infinite.
    """
    model, values, rows = estimate.model, estimate.values, dict[str, tuple[float, float]]()
    one: Floats = np.ones(1)
    for part, family in model.parts.items():
        if isinstance(family, Normal):
            continue
        scales, skews, shapes, rates = (
            np.array([values[name] for name in model.named(part, role)])
            for role in (Role.SD, Role.MU, Role.NU, Role.RATE)
        )
        labels, weights, h = [part], one, one
        if part == "effects":
            labels = [f"effects[{name}]" for name in model.effect_names]
        elif process := model.process_parts.get(part):
            what, weights, h = process.unit_change(rates)
            labels = [f"{part}: {what}"]
        scales = np.where(np.isinf(upper[model.named(part, Role.SD)]), np.inf, scales)
        for label, sigma, mu in zip(labels, scales, skews if family.skew else np.zeros(len(scales)), strict=True):
            sd = float(np.sqrt(family.variance(sigma, mu, shapes.prod()) * (weights**2 @ h)))
            if 0 < sd < np.inf:
                rows[label] = sd, family.beyond(DEVIATIONS, sigma * weights / sd, mu * weights / sd, shapes.prod(), h)
            else:
                rows[label] = np.nan if sd else 0.0, np.nan
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="part"), ["sd", "beyond_3sd"], float)
