"""The switching rules: a part that reaches the Normal or the Cauchy limit of its family becomes that family."""

from typing import NamedTuple

import numpy as np

from ngme.inference.louis import Review
from ngme.inference.newton import ridged
from ngme.model.chart import Chart
from ngme.model.families import Family, Normal
from ngme_core.codes import Floats


class Switch(NamedTuple):
    chart: Chart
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
    return Switch(
        chart.with_model(chart.model.with_family(part, family)),
        f"{part}: switched from {was} to {family.title}, because {reason}.",
    )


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


def indistinct(chart: Chart, state: Review, subjects: int) -> Switch | None:
    """A part whose shape the data cannot tell: it has vanished, or is close to Normal and no better than Normal.

    There the likelihood is flat, and its maximum would take millions of sweeps to find. Excess kurtosis falls as
    1 / nu and skewness as its root, so the likelihood-ratio statistic against the Normal is about 1 to 4 times the
    information on log nu. Below an information of 2, AIC would choose the Normal over a symmetric family, and a
    test at the 1% level would not find the skew.
    """
    se = state.se
    for name, part in chart.parts.items():
        scales, free = chart.index(part.sds + part.corrs), not part.plain and part.nu not in chart.held
        if free and not isinstance(part.family, Normal) and (np.abs(state.z[scales]) < np.minimum(se[scales], 1)).all():
            return _switch(chart, name, Normal(skew=False), "its scale is too near zero for it to have a shape")
    for name in _changeable(chart):
        part = chart.parts[name]
        (i,) = chart.index([part.nu])
        others = np.setdiff1d(np.arange(chart.size), chart.index(part.mus))
        # Louis's estimate is noisy just here, so with enough subjects the outer product may speak too.
        matrices = [state.information] + [ridged(state.meat)] * (subjects > 10 * chart.size)
        variance = max(
            np.diag(np.linalg.inv(matrix[np.ix_(others, others)]))[others == i].item() for matrix in matrices
        )
        if np.exp(state.z[i]) > part.family.normal_nu / 50 and variance > 1 / 2:
            return _switch(chart, name, Normal(skew=False), "the data cannot tell it from the Normal limit")
    return None


def most_skewed(chart: Chart, state: Review) -> Switch | None:
    """A skew that is close to its limit, and within a standard error of it, stays there: sigma has all but vanished."""
    for part in chart.parts.values():
        for i in chart.index(part.mus if part.d == 1 and not part.plain else []):
            if abs(np.cos(state.z[i])) < min(0.35, state.se[i]):
                return Switch(chart.with_pin(part.mus[0], np.copysign(np.pi / 2, np.sin(state.z[i]))), "")
    return None
