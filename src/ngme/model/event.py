"""An event, such as death, whose hazard depends on the signal: as the user describes one of its causes."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ngme.errors import ModelError, did_you_mean
from ngme.spec import for_each_outcome

LINKS = ("value", "rate")  # by the order of their derivative
BASELINES = ("piecewise", "weibull")

Association = str | Sequence[str] | Mapping[str, str | Sequence[str]]


def _check_choice(option: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"unknown {option} {value!r}; {did_you_mean(value, choices)}")


def _check_text(option: str, value: object, example: str) -> None:
    if not isinstance(value, str):
        raise ModelError(f"an event's {option} must be text, such as {example}, not {type(value).__name__}")


def _checked_links(association: Any) -> list[str]:
    """Return the links that the association with one outcome names, in the order of `LINKS`."""
    links = list(association) if isinstance(association, list | tuple) else [association]
    for link in links:
        _check_choice("association", link, LINKS)
    if not links:
        raise ModelError("association must be 'value', 'rate' or a list of both")
    return [link for link in LINKS if link in links]


def check_hazard_options(association: Association, baseline: str) -> None:
    _check_choice("baseline", baseline, BASELINES)
    for of_outcome in association.values() if isinstance(association, Mapping) else [association]:
        _checked_links(of_outcome)


def links_of(association: Association, outcomes: list[str]) -> tuple[tuple[str, str], ...]:
    """Return each outcome and link that `association` names, in the order of `outcomes` and of `LINKS`."""
    links = []
    for outcome, of_outcome in for_each_outcome(association, outcomes, "association").items():
        if of_outcome is not None:
            links += [(outcome, link) for link in _checked_links(of_outcome)]
    return tuple(links)


@dataclass(frozen=True, eq=False)
class Event:
    """The event of a joint model, with the hazard `h0(t) exp(w(t)'gamma + event.value m(t) + event.rate m'(t))`.

    Here m is the signal: the response without its noise. A dict of several makes them competing causes.

    Args:
        formula: Such as `"died ~ drug + age"`. Its left side is 1 for an event at `end`, and 0 for a subject who was
            last seen then. A covariate that changes from row to row holds from its row's time until the next.
        end: The column, or an expression, with the time at which follow-up ended.
        association: `"value"`, `"rate"` or a list of both. With several outcomes that holds for each. A dict gives
            each outcome its own, and none to those that it leaves out.
        baseline: `"piecewise"` is constant between quantiles of the event times. `"weibull"` is
            `shape t^(shape - 1)`.
        strata: A column, each of whose values has its own baseline.
        time: The time column. By default that of the process, or else of the random slope.
        entry: The column, or an expression, with the time from which a subject was at risk. By default 0, or with
            dates the first visit.
        data: A table or a file for the columns above, with one row a subject, or with start-stop rows from `entry` to
            `end`. By default the fit's table has them.
    """

    formula: str
    _: KW_ONLY
    end: str
    association: Association = "value"
    baseline: str = "piecewise"
    strata: str | None = None
    time: str | None = None
    entry: str | None = None
    data: Any = None

    def __post_init__(self) -> None:
        check_hazard_options(self.association, self.baseline)
        _check_text("formula", self.formula, "'died ~ age'")
        _check_text("end", self.end, "a column's name")
        for option in ("strata", "time", "entry"):
            if getattr(self, option) is not None:
                _check_text(option, getattr(self, option), "a column's name")
