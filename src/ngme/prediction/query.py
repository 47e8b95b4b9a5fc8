"""What a user asks of a prediction, checked against the model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from numbers import Real
from typing import Any

import numpy as np

from ngme.errors import ModelError, did_you_mean, warn
from ngme.model.model import Model
from ngme.model.processes import Process
from ngme.spec import whole_number
from ngme.tables.times import lengths_of_time

KINDS = ("smooth", "nowcast", "forecast", "population")
TARGETS = ("signal", "response", "rate", "process")
SCALES = ("model", "original")
RISK = "event_probability"  # the name of its column
PARTICLES = 640  # by default
_TOLERANCE = 0.03  # for a probability's Monte Carlo error. Two seeds then differ by 0.1 only at 2.4 standard deviations
_MOST_PARTICLES = 2**20
WIDEST = 16  # particles that the widest kernel takes at once
_FEWEST_VECTORS = 2  # of that many particles, where they differ


class Asks(Enum):
    """The questions that a row of the user's table puts."""

    OUTCOME = auto()  # one, about the query's outcome
    EVERY_OUTCOME = auto()  # one about each
    RISK = auto()  # one, about any outcome, as only the event's risk is wanted


def quantile_name(level: float) -> str:
    """Return the name of the column with this quantile."""
    return f"q{level:g}"


def draw_name(number: int) -> str:
    """Return the name of the column with this draw."""
    return f"draw_{number}"


def _is_positive_length(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < np.inf


@dataclass(frozen=True)
class Query:
    """The options of a prediction, which `Fit.predict` describes."""

    kind: str = "smooth"
    target: str = "signal"
    level: float | None = 0.95
    below: Any = None
    above: Any = None
    quantiles: Sequence[float] = ()
    draws: int = 0
    window: float | None = None
    derivatives: Mapping[str, Any] = field(default_factory=dict)
    time: str | None = None
    particles: int = PARTICLES
    seed: int = 0
    processes: str | Sequence[str] | None = None
    scale: str = "model"
    uncertainty: bool = False
    horizon: float | Sequence[float] | None = None  # also give the event's probability within it
    recheck: bool = True  # give more effort where two starts disagree
    outcome: int = 0  # whose target it is
    cause: int | None = None  # whose risk it is; None for that of any event
    asks: Asks = Asks.OUTCOME

    def __post_init__(self) -> None:
        self._check_choices()
        self._set("window", lengths_of_time(self.window, "number", "window"))  # a duration would pass for an integer
        self._set("horizon", lengths_of_time(self.horizon, "number", "horizon"))
        self._set("derivatives", self.derivatives or {})
        self._set("quantiles", tuple(np.atleast_1d(self.quantiles).tolist()))
        self._check_summaries()
        self._check_target()
        self._check_horizon()
        self._check_sizes()

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)  # as the class is frozen

    def _check_choices(self) -> None:
        for name, choices in {"kind": KINDS, "target": TARGETS, "scale": SCALES}.items():
            value = getattr(self, name)
            if value not in choices:
                raise ModelError(f"unknown {name} {value!r}; {did_you_mean(value, choices)}")

    def _check_summaries(self) -> None:
        if self.below is not None and self.above is not None:
            raise ModelError("give below= or above=, not both")
        levels = list(self.quantiles)
        if self.level is not None:
            levels.append(self.level)
        for level in levels:
            if not (isinstance(level, Real) and 0 < level < 1):
                raise ModelError(f"a level or a quantile must lie between 0 and 1, and {level!r} does not")

    def _check_target(self) -> None:
        if self.window is not None and not _is_positive_length(self.window):
            raise ModelError(f"window must be a positive length of time, not {self.window!r}")
        if self.target != "rate" and (self.window or self.derivatives):
            raise ModelError("window= and derivatives= belong to target='rate'")
        if self.scale == "original" and self.target not in ("signal", "response"):
            raise ModelError(
                f"scale='original' is for the signal and the response, not the {self.target}. Of a log, the rate is "
                "already relative: -0.05 is a loss of about 5% in a unit of time"
            )

    def _check_horizon(self) -> None:
        if self.horizon is None:
            return
        lengths = np.atleast_1d(self.horizon).tolist()
        if not lengths or not all(map(_is_positive_length, lengths)):
            raise ModelError(f"horizon must be a positive length of time, or several, not {self.horizon!r}")

    def _check_sizes(self) -> None:
        whole_number(self.seed, "seed", 0)
        particles = whole_number(self.particles, "particles", 1)
        draws = whole_number(self.draws, "draws", 0)
        if max(particles, draws) > _MOST_PARTICLES:
            raise ModelError(f"particles and draws can be at most {_MOST_PARTICLES:,}")

    @property
    def is_causal(self) -> bool:
        """Whether a row's prediction must not depend on later rows."""
        return self.kind in ("nowcast", "forecast")

    @property
    def has_threshold(self) -> bool:
        return self.below is not None or self.above is not None

    @property
    def looseness(self) -> float:
        """How many times the usual Monte Carlo error is accepted, by a user who asks for fewer particles."""
        if not self.recheck:
            return np.inf
        return float(np.sqrt(max(PARTICLES / self.particles, 1)))

    @property
    def tolerance(self) -> float:
        """The Monte Carlo error of a probability above which a subject gets more effort."""
        return _TOLERANCE * self.looseness

    @property
    def horizons(self) -> dict[str, float]:
        """The horizons, by the names of their columns."""
        if self.horizon is None:
            return {}
        lengths = np.atleast_1d(self.horizon).tolist()
        if np.ndim(self.horizon) == 0:
            return {RISK: lengths[0]}
        return {f"{RISK}_{length:g}": length for length in lengths}

    def only_quantiles(self, levels: Sequence[float]) -> "Query":
        """Return the query for the same distribution's moments and these quantiles, with no other summaries."""
        return replace(self, level=None, below=None, above=None, quantiles=levels, draws=0)

    def columns_used(self, names: list[str]) -> list[str] | None:
        """Return those of `names` that the threshold or a derivative may use, or None if a function might use any."""
        options = [self.below, self.above, *self.derivatives.values()]
        if any(map(callable, options)):
            return None
        expressions = [option for option in options if isinstance(option, str)]
        return [name for name in names if any(name in expression for expression in expressions)]

    def components(self, model: Model) -> int:
        """Return how many Normals make up a predictive distribution: only one vector of them if they are all alike."""
        if model.families.gaussian:
            return WIDEST
        vectors = math.ceil(self.particles / WIDEST)
        return WIDEST * max(vectors, _FEWEST_VECTORS)

    def _processes_at_hand(self, model: Model) -> dict[str, Process]:
        """Return those in the signals that are asked about."""
        if self.asks == Asks.OUTCOME:
            return model.processes_of(self.outcome)
        return model.process_parts

    def chosen_processes(self, model: Model) -> list[str]:
        """Return the processes that are part of the target. By default a derivative takes those that have one."""
        parts = list(self._processes_at_hand(model))
        smooth = [part for part in parts if model.process_parts[part].order > 1]
        if self.processes is None:
            is_derivative = self.target == "rate" and not self.window
            return smooth if is_derivative and smooth else parts

        names = {self.processes} if isinstance(self.processes, str) else set(self.processes)
        prefixed = model.outcomes[self.outcome].prefixed
        names = {prefixed(name) if isinstance(name, str) and prefixed(name) in parts else name for name in names}
        choices = ["smooth", *parts]
        for name in names:
            if name not in choices:
                raise ModelError(f"processes names {name!r}; {did_you_mean(name, choices)}")
        if "smooth" in names:
            names.update(smooth)
        return [part for part in parts if part in names]

    def note(self, model: Model) -> str | None:
        """Return what the target leaves out, if anything."""
        left_out = []
        for part, process in self._processes_at_hand(model).items():
            if part not in self.chosen_processes(model):
                left_out.append(f"{part} ({process.title})")
        if not left_out:
            return None
        return f"the {self.target} leaves out {' and '.join(left_out)}"

    def check(self, model: Model) -> None:
        """Refuse what this model cannot answer, and warn if a process is left out unasked."""
        chosen = [model.process_parts[part] for part in self.chosen_processes(model)]
        if self.horizons and not model.causes:
            raise ModelError("the model has no event to predict; fit it with event=ngme.Event(...)")
        if model.repeated and self.target == "rate":
            raise ModelError("repeated measures have no rate; marginal_slopes or marginal_means give the mean change")
        if self.target == "process" and not chosen:
            among = " among those chosen" if self._processes_at_hand(model) else ""
            raise ModelError(f"the model has no process to predict{among}")
        if self.target == "response" and len(chosen) < len(self._processes_at_hand(model)):
            raise ModelError("a response has every process in it, so processes= does not go with target='response'")
        if self.is_causal and not model.can_filter:
            raise ModelError(
                f"a {self.kind} must not depend on later visits, but the {model.processes[0].title} process at one "
                "time depends on its increments and mesh at later ones. Use kind='smooth', or fit "
                "Matern(..., causal=True)"
            )
        rough = [process for process in chosen if process.order < 2]
        if self.target == "rate" and self.window is None and rough:
            raise ModelError(
                f"the {rough[0].title} process has no derivative; give window=, to get the change over that time"
            )
        note = self.note(model)
        if note and self.processes is None:
            message = (
                f"{note}, which has no derivative: it is that of the smooth parts alone. "
                "processes='smooth' asks for just that, and window= for all"
            )
            warn(message)


def cause_named(model: Model, name: str | None) -> int | None:
    """Return `Query.cause` for the one that the user asks for."""
    if name is None:
        return None
    if not model.causes:
        raise ModelError("the model has no event, so it has no cause; fit it with event=ngme.Event(...)")
    names = [hazard.name for hazard in model.causes]
    if name not in names:
        raise ModelError(f"the fit has no cause {name!r}; {did_you_mean(name, names)}")
    return names.index(name)
