"""Each non-Gaussian part in plain terms: its standard deviation, and how often it lies beyond three of them."""

import numpy as np
import pandas as pd

from ngme.inference.estimate import Estimate
from ngme.model.families import Normal
from ngme.model.parameters import Role
from ngme_core.codes import Floats

DEVIATIONS = 3.0


def tails_of(estimate: Estimate, upper: pd.Series) -> pd.DataFrame:
    """Return the `sd` and `beyond_3sd` of each non-Gaussian part. A process counts by its change over one unit of time.

    What does not exist is NaN, and so is what may not: that of a scale whose `upper` limit is infinite.
    """
    rows: dict[str, tuple[float, float]] = {}
    for part, family in estimate.model.parts.items():
        if not isinstance(family, Normal):
            rows |= _tails_of_part(estimate, part, upper)
    index = pd.Index(list(rows), name="part")
    return pd.DataFrame(list(rows.values()), index=index, columns=["sd", "beyond_3sd"], dtype=float)


def _tails_of_part(estimate: Estimate, part: str, upper: pd.Series) -> dict[str, tuple[float, float]]:
    """Return a row for the noise, for a process, or for each random effect."""
    model = estimate.model
    family = model.parts[part]
    unbounded = np.isinf(upper[model.named(part, Role.SD)])
    scales = np.where(unbounded, np.inf, _values_of(estimate, part, Role.SD))
    skews = _values_of(estimate, part, Role.MU) if family.skew else np.zeros(len(scales))
    nu = _values_of(estimate, part, Role.NU).prod()  # This is 1 for a family that has none.

    # The part is a weighted sum of independent increments, over cells of width h. Only a process has more than one.
    labels = [part]
    weights: Floats = np.ones(1)
    h: Floats = np.ones(1)
    if part == "effects":
        labels = [f"effects[{name}]" for name in model.effect_names]
    elif model.repeated:
        labels = [
            part + name.removeprefix("noise.sd").removeprefix("noise.sigma") for name in model.named(part, Role.SD)
        ]
    elif part in model.process_parts:
        rates = _values_of(estimate, part, Role.RATE)
        what, weights, h = model.process_parts[part].unit_change(rates)
        labels = [f"{part}: {what}"]

    rows = {}
    for label, sigma, mu in zip(labels, scales, skews, strict=True):
        variance = family.variance(sigma, mu, nu) * (weights**2 @ h)
        sd = float(np.sqrt(variance))
        if sd == 0:
            rows[label] = (0.0, np.nan)
        elif np.isfinite(sd):
            beyond = family.tail_probability(DEVIATIONS, sigma * weights / sd, mu * weights / sd, nu, h)
            rows[label] = (sd, beyond)
        else:
            rows[label] = (np.nan, np.nan)
    return rows


def _values_of(estimate: Estimate, part: str, role: Role) -> Floats:
    values = estimate.values
    return np.array([values[name] for name in estimate.model.named(part, role)])
