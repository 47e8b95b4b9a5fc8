"""An event, such as death, whose hazard depends on the signal."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ngme.errors import ModelError, nearest
from ngme_core.codes import Floats

LINKS = ("value", "rate")  # by the order of their derivative
BASELINES = ("piecewise", "weibull")
_MOST_PIECES = 6
_EVENTS_A_PIECE = 15  # at least, which gives its log hazard a standard error of about a quarter


def checked_links(association: str | Sequence[str], baseline: str) -> tuple[str, ...]:
    given = list(association) if isinstance(association, list | tuple) else [association]
    for name, value, choices in [("baseline", baseline, BASELINES), *(("association", own, LINKS) for own in given)]:
        if not isinstance(value, str) or value not in choices:
            raise ModelError(f"unknown {name} {value!r}; {nearest(value, choices)}")
    if not given:
        raise ModelError("association must be 'value', 'rate' or a list of both")
    return tuple(link for link in LINKS if link in given)


@dataclass(frozen=True, eq=False)
class Event:
    """The event of a joint model, with the hazard `h0(t) exp(w'gamma + event.value m(t) + event.rate m'(t))`.

    Here m is the signal: the response without its noise.

    Args:
        formula: Such as `"died ~ drug + age"`. Its left side is 1 for an event at `end`, and 0 for a subject who was
            last seen then. Its columns are constant within a subject.
        end: The column, or an expression, with the time at which follow-up ended.
        association: `"value"`, `"rate"` or a list of both.
        baseline: `"piecewise"` is constant between quantiles of the event times. `"weibull"` is
            `shape t^(shape - 1)`.
        time: The time column. By default that of the process, or else of the random slope.
        entry: The column, or an expression, with the time from which a subject was at risk. By default 0, or with
            dates the first visit.
        data: A table or a file with one row a subject, for the columns above. By default the fit's table has them.
    """

    formula: str
    _: KW_ONLY
    end: str
    association: str | Sequence[str] = "value"
    baseline: str = "piecewise"
    time: str | None = None
    entry: str | None = None
    data: Any = None

    def __post_init__(self) -> None:
        checked_links(self.association, self.baseline)
        for name in ("formula", "end", "time", "entry"):
            if not isinstance(value := getattr(self, name), str) and (value is not None or name in ("formula", "end")):
                example = "'died ~ age'" if name == "formula" else "a column's name"
                raise ModelError(f"an event's {name} must be text, such as {example}, not {type(value).__name__}")


def knots_for(times: Floats) -> tuple[float, ...]:
    """Quantiles of the event times, with some events after the last."""
    pieces = int(np.clip(len(times) // _EVENTS_A_PIECE, 1, _MOST_PIECES))
    knots = np.unique(np.quantile(times, np.arange(1, pieces) / pieces, method="lower")) if pieces > 1 else times[:0]
    return tuple(knots[knots < times.max(initial=0)].tolist())


@dataclass(frozen=True)
class EventUnits:
    """The kernels see each time over `time`, the signal less `signal`, and the covariates standardised."""

    time: float
    signal: float
    centres: tuple[float, ...]
    scales: tuple[float, ...]
    crude: float  # the log of the events over the time at risk, in that unit


@dataclass(frozen=True)
class Hazard:
    """The event's part of a model. Its parameters, in the order of `labels`, are a row of each array here."""

    covariates: tuple[str, ...]  # with no intercept
    links: tuple[str, ...]
    knots: tuple[float, ...] | None  # None for the Weibull

    @property
    def labels(self) -> list[str]:
        baseline = ["shape"] if self.knots is None else [f"baseline[{k + 1}]" for k in range(len(self.knots))]
        return ["Intercept", *self.covariates, *self.links, *baseline]

    @property
    def derivatives(self) -> tuple[int, ...]:
        return tuple(LINKS.index(link) for link in self.links)

    @property
    def coefficients(self) -> slice:
        """Those whose exponentials are hazard ratios."""
        return slice(1, 1 + len(self.covariates) + len(self.links))

    def kernel_knots(self, units: EventUnits) -> tuple[float, ...] | None:
        return None if self.knots is None else tuple(knot / units.time for knot in self.knots)

    def _sizes(self, units: EventUnits, y: float, span: float) -> Floats:
        return np.array([*units.scales, *(y / span**order for order in self.derivatives)])

    def _shift(self, natural: Floats, units: EventUnits) -> Floats:
        """The kernels' intercept less the user's."""
        centres = [*units.centres, *(units.signal * (link == "value") for link in self.links)]
        shape = natural[:, -1] if self.knots is None else 1.0
        return natural[:, self.coefficients] @ centres + shape * np.log(units.time)

    def to_kernel(self, natural: Floats, units: EventUnits, y: float, span: float) -> Floats:
        """`y` and `span` are the kernels' units of the response and of time."""
        theta = natural.copy()
        theta[:, 0] += self._shift(natural, units)
        theta[:, self.coefficients] *= self._sizes(units, y, span)
        if self.knots is None:
            theta[:, -1] = np.log(natural[:, -1])
        return theta

    def from_kernel(self, theta: Floats, units: EventUnits, y: float, span: float) -> Floats:
        natural = theta.copy()
        natural[:, self.coefficients] /= self._sizes(units, y, span)
        if self.knots is None:
            natural[:, -1] = np.exp(theta[:, -1])
        natural[:, 0] -= self._shift(natural, units)
        return natural
