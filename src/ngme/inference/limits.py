"""The switching rules: a part that reaches the Normal or the Cauchy limit of its family becomes that family."""

from typing import NamedTuple

import numpy as np

from ngme.inference.louis import Review
from ngme.model.chart import Chart
from ngme.model.families import Family, Normal
from ngme_core.codes import Floats


class Switch(NamedTuple):
    part: str
    family: Family
    note: str


def _changeable(chart: Chart) -> list[str]:
    """The parts whose nu is estimated and whose mu is not held away from zero."""
    return [
        name
        for name, part in chart.parts.items()
        if part.nu in chart.coordinates and not any(chart.held.get(mu) for mu in part.mus)
    ]


def shape_bounds(chart: Chart) -> tuple[Floats, Floats]:
    """Limits on z. A process is Normal when even one gap's increment is, and Cauchy when a whole follow-up's is."""
    low, high = np.full(chart.size, -np.inf), np.full(chart.size, np.inf)
    for name, part in chart.parts.items():
        for i in chart.index([part.nu]):
            low[i] = np.log(part.family.least_nu)
            high[i] = np.log(part.family.normal_nu / (min(chart.units.gap, 1) if name == "process" else 1))
    return low, high


def _switch(chart: Chart, part: str, family: Family, reason: str) -> Switch:
    was = chart.model.parts[part].title
    return Switch(part, family, f"{part}: switched from {was} to {family.title}, because {reason}.")


def at_limit(chart: Chart, z: Floats) -> Switch | None:
    low, high = shape_bounds(chart)
    for name in _changeable(chart):
        part = chart.parts[name]
        (i,) = chart.index([part.nu])
        if z[i] >= high[i]:
            return _switch(chart, name, Normal(skew=False), "nu reached the Normal limit")
        # A held sigma would mean something else to a Cauchy part.
        if z[i] <= low[i] and (limit := part.family.lower_limit) and not part.plain:
            return _switch(chart, name, limit, "nu reached the Cauchy limit")
    return None


def indistinct(chart: Chart, state: Review) -> Switch | None:
    """A part whose shape the data cannot tell: it has vanished, or is close to Normal and no better than Normal.

    There the likelihood is flat, and its maximum would take millions of sweeps to find. Excess kurtosis falls as
    1 / nu and skewness as its root, so a standard error of log nu above 1 means a gain over the Normal of under
    1/2 in log-likelihood, or 2 with skew. AIC would choose the Normal.
    """
    se = state.se
    for name in _changeable(chart):
        part = chart.parts[name]
        scales = chart.index(part.sds + part.corrs)
        if scales and not part.plain and (np.abs(state.z[scales]) < np.minimum(0.5 * se[scales], 1)).all():
            return _switch(chart, name, Normal(skew=False), "its scale is too near zero for it to have a shape")
        (i,) = chart.index([part.nu])
        others = np.setdiff1d(np.arange(chart.size), chart.index(part.mus))
        variance = np.diag(np.linalg.inv(state.information[np.ix_(others, others)]))[others == i].item()
        if np.exp(state.z[i]) > part.family.normal_nu / 25 and variance > 1:
            return _switch(chart, name, Normal(skew=False), "the data cannot tell it from the Normal limit")
    return None
