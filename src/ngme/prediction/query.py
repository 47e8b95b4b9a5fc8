"""What a user asks of a prediction, checked against the model."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from ngme.errors import ModelError, NgmeWarning, nearest
from ngme.model.model import Model
from ngme.spec import whole_number
from ngme.tables.times import lengths_of_time

KINDS = ("smooth", "nowcast", "forecast", "population")
TARGETS = ("signal", "response", "rate", "process")
SCALES = ("model", "original")
RISK = "event_probability"
PARTICLES = 640
_TOLERANCE = 0.03  # two seeds then differ by 0.1 only at 2.4 standard deviations
_MOST_PARTICLES = 2**20
WIDEST = 16  # particles that the widest kernel takes at once


@dataclass(frozen=True)
class Query:
    """See `Fit.predict`."""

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

    def __post_init__(self) -> None:
        for name, choices in (("kind", KINDS), ("target", TARGETS), ("scale", SCALES)):
            if (value := getattr(self, name)) not in choices:
                raise ModelError(f"unknown {name} {value!r}; {nearest(value, choices)}")
        for name in ("window", "horizon"):  # NumPy's durations would pass for whole numbers
            object.__setattr__(self, name, lengths_of_time(getattr(self, name), "number", name))
        object.__setattr__(self, "derivatives", self.derivatives or {})
        object.__setattr__(self, "quantiles", tuple(np.atleast_1d(self.quantiles).tolist()))
        if self.below is not None and self.above is not None:
            raise ModelError("give below= or above=, not both")
        for level in [*self.quantiles, *([] if self.level is None else [self.level])]:
            if not (isinstance(level, Real) and 0 < level < 1):
                raise ModelError(f"a level or a quantile must lie between 0 and 1, and {level!r} does not")
        if self.window is not None and not (isinstance(self.window, Real) and 0 < self.window < float("inf")):
            raise ModelError(f"window must be a positive length of time, not {self.window!r}")
        if self.target != "rate" and (self.window or self.derivatives):
            raise ModelError("window= and derivatives= belong to target='rate'")
        if self.scale == "original" and self.target not in ("signal", "response"):
            raise ModelError(
                f"scale='original' is for the signal and the response, not the {self.target}. Of a log, the rate is "
                "already relative: -0.05 is a loss of about 5% in a unit of time"
            )
        lengths = [] if self.horizon is None else np.atleast_1d(self.horizon).tolist() or [None]
        if not all(isinstance(length, Real) and 0 < float(length) < np.inf for length in lengths):
            raise ModelError(f"horizon must be a positive length of time, or several, not {self.horizon!r}")
        whole_number(self.seed, "seed", 0)
        if max(whole_number(self.particles, "particles", 1), whole_number(self.draws, "draws", 0)) > _MOST_PARTICLES:
            raise ModelError(f"particles and draws can be at most {_MOST_PARTICLES:,}")

    @property
    def causal(self) -> bool:
        return self.kind in ("nowcast", "forecast")

    @property
    def looseness(self) -> float:
        """How many times the usual Monte Carlo error is accepted, by a user who asks for fewer particles."""
        return float(np.sqrt(max(PARTICLES / self.particles, 1))) if self.recheck else np.inf

    @property
    def tolerance(self) -> float:
        """For a probability's Monte Carlo error."""
        return _TOLERANCE * self.looseness

    @property
    def horizons(self) -> dict[str, float]:
        """By the names of their columns."""
        if self.horizon is None:
            return {}
        return {RISK + f"_{own:g}" * (np.ndim(self.horizon) > 0): own for own in np.atleast_1d(self.horizon).tolist()}

    def columns(self, names: list[str]) -> list[str] | None:
        """Those of `names` that the threshold or a derivative may use. None if a function might use any."""
        given = [self.below, self.above, *self.derivatives.values()]
        if any(map(callable, given)):
            return None
        return [name for name in names if any(isinstance(code, str) and name in code for code in given)]

    def components(self, model: Model) -> int:
        """How many Normals make up a predictive distribution: only one vector of them if they are all the same."""
        return WIDEST if model.families.gaussian else WIDEST * max(-(-self.particles // WIDEST), 2)

    def chosen(self, model: Model) -> list[str]:
        """The processes that are part of the target."""
        smooth = [part for part, process in model.process_parts.items() if process.order > 1]
        if self.processes is None:
            return smooth if smooth and self.target == "rate" and not self.window else list(model.process_parts)
        names = [self.processes] if isinstance(self.processes, str) else list(self.processes)
        for name in set(names) - {"smooth", *model.process_parts}:
            raise ModelError(f"processes names {name!r}; {nearest(name, ['smooth', *model.process_parts])}")
        return [part for part in model.process_parts if part in names or ("smooth" in names and part in smooth)]

    def note(self, model: Model) -> str | None:
        """What the target leaves out, if anything."""
        left_out = [
            f"{part} ({own.title})" for part, own in model.process_parts.items() if part not in self.chosen(model)
        ]
        return f"the {self.target} leaves out {' and '.join(left_out)}" if left_out else None

    def check(self, model: Model) -> None:
        chosen = [model.process_parts[part] for part in self.chosen(model)]
        if self.horizons and not model.event:
            raise ModelError("the model has no event to predict; fit it with event=ngme.Event(...)")
        if self.target == "process" and not chosen:
            raise ModelError("the model has no process to predict" + " among those chosen" * bool(model.processes))
        if self.target == "response" and len(chosen) < len(model.processes):
            raise ModelError("a response has every process in it, so processes= does not go with target='response'")
        if self.causal and not model.can_filter:
            raise ModelError(
                f"a {self.kind} must not depend on later visits, but the {model.processes[0].title} process at one "
                "time depends on its increments and mesh at later ones. Use kind='smooth', or fit "
                "Matern(..., causal=True)"
            )
        if self.target == "rate" and self.window is None and (rough := [own for own in chosen if own.order < 2]):
            raise ModelError(
                f"the {rough[0].title} process has no derivative; give window=, to get the change over that time"
            )
        if self.processes is None and (note := self.note(model)):
            message = f"{note}, which has no derivative: it is that of the smooth parts alone"
            warnings.warn(f"{message}. processes='smooth' asks for just that, and window= for all", NgmeWarning, 4)
