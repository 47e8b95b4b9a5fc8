"""The rate of change of a design's columns, where it exists."""

from collections.abc import Callable

import numpy as np

from ngme_core.codes import Floats, Ints

_NUDGE = 2.0**-20  # of the time's range. A power of two, so that steps in time are exact in floating point.
_WIDER = 8  # times the nudge. On a smooth curve the two sides' slopes then differ so many times as much.
_SAME_SLOPE = 1e-3  # the relative difference of the two sides' slopes below which there is no corner
_ROUNDING = 1e3 * np.finfo(float).eps

Design = Callable[[Floats, Ints | slice], Floats]  # the columns of some rows, each moved on by a step in time


def mean_rates(design: Design, window: float, count: int) -> Floats:
    """Over the window before each row."""
    return (design(np.zeros(count), slice(None)) - design(np.full(count, -window), slice(None))) / window


def derivatives(design: Design, here: Floats, scale: Floats) -> Floats:
    """By central differences, with steps in proportion to each row's `scale`. NaN at a step or a corner."""
    step = _NUDGE * 2.0 ** np.round(np.log2(scale))

    def sides(step: Floats, rows: Ints | slice) -> tuple[Floats, Floats]:
        return tuple((design(own, rows) - here[rows]) / own[:, None] for own in (step, -step))  # type: ignore[return-value]

    ahead, behind = sides(step, slice(None))
    rates, rows = (ahead + behind) / 2, np.flatnonzero((ahead != behind).any(axis=1))
    gap, size = np.abs(ahead[rows] - behind[rows]), np.abs(here[rows])
    noise = _ROUNDING * np.maximum(size, size.max(axis=1, initial=0, keepdims=True) * _NUDGE)
    bent = gap > _SAME_SLOPE * np.abs(rates[rows]) + noise / step[rows, None]
    if (suspect := bent.any(axis=1)).any():
        rows, gap, bent = rows[suspect], gap[suspect], bent[suspect]
        wide = np.abs(np.subtract(*sides(_WIDER * step[rows], rows)))
        rates[rows] = np.where(bent & ~(wide > 2 * gap), np.nan, rates[rows])
    return rates
