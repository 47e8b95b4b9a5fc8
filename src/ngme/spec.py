"""All that a user asks of a fit. Python, `arrays`, the command line and R each make this one record."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

from ngme.errors import ModelError, did_you_mean, listed

T = TypeVar("T")
ByOutcome: TypeAlias = T | Mapping[str, T]

# The options of which each outcome may have its own. Each is one value for all, or a dict by the outcomes' names.
OUTCOME_OPTIONS = (
    "response",
    "link",
    "trials",
    "offset",
    "rounded",
    "upper",
    "noise_scale",
    "weights",
    "left_censored",
    "right_censored",
    "process",
    "noise",
)

ONLY_OUTCOME = ""  # the name of a plain formula's outcome, whose parameters have no prefix
ONLY_CAUSE = "event"  # the name of a plain event's cause

# Each already stands for a group of parameters.
RESERVED_NAMES = ("effects", "noise", "process", "shared", "fixed", "scale", "loading")


@dataclass(frozen=True, kw_only=True)
class Control:
    """Settings that no ordinary fit needs.

    Args:
        tolerance: Stop when every Monte Carlo error is at most this share of its standard error, or along a flat
            ridge when next to no likelihood is left to gain.
        max_sweeps: Give up after this many sweeps. By default 15,000 for a registry, and up to 200,000 for smaller
            data.
        subsample: The share of the subjects in each iteration. By default a large cohort approaches its optimum on a
            sub-sample and averages on all subjects, which is fastest; 1 uses all of them throughout.
        sampler: `"grouped"`, whose every sub-sample has a design of full rank, or `"simple"`.
        switch: Let a part that fits no better than its Normal or Cauchy limit become that family.
    """

    tolerance: float = 0.1
    max_sweeps: int | None = None
    subsample: float | None = None
    sampler: str = "grouped"
    switch: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, Real) or not 0 < self.tolerance < math.inf:
            raise ModelError(f"tolerance must be positive, not {self.tolerance!r}")
        if self.max_sweeps is not None:
            whole_number(self.max_sweeps, "max_sweeps", least=1)
        if self.subsample is not None and not _is_share(self.subsample):
            raise ModelError(f"subsample must be above 0 and at most 1, not {self.subsample!r}")
        if self.sampler not in ("grouped", "simple"):
            raise ModelError(f"sampler must be 'grouped' or 'simple', not {self.sampler!r}")


@dataclass(frozen=True, kw_only=True)
class Spec:
    """The arguments of `ngme.fit`, which describes them, as they were given. Each is checked where it is first used.

    To add an option, add it here. A test then fails until every way in offers it.
    """

    # Each of these stands for columns: by their names or a formula, or for `arrays` by their values.
    formula: Any = None
    groups: Any = None
    noise_scale: Any = None
    weights: Any = None
    left_censored: Any = None
    right_censored: Any = None
    upper: Any = None
    trials: Any = None
    offset: Any = None
    cluster: Any = None
    event: Any = None
    repeated: Any = None

    # The model
    response: Any = "continuous"
    link: Any = None
    rounded: Any = None
    process: Any = None
    shared: Any = None
    effects: Any = "normal"
    noise: Any = "normal"
    reml: bool = False
    fixed: Any = None

    # How it is fitted
    start: Any = None
    seed: int | None = 0
    threads: int | None = None
    progress: bool | None = None
    solver: str | None = None
    control: Control | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Spec":
        """Make the record from those of a call's arguments that have the name of an option."""
        names = [option.name for option in fields(cls)]
        return cls(**{name: arguments[name] for name in names if name in arguments})

    @property
    def causes(self) -> dict[str, Any]:
        """Each cause of the event, by its name."""
        if self.event is None:
            return {}
        if isinstance(self.event, Mapping):
            return dict(self.event)
        return {ONLY_CAUSE: self.event}

    def by_outcome(self, names: list[str]) -> dict[str, "Spec"]:
        """Return, for each of these outcomes, the record with that outcome's own options."""
        defaults = Spec()
        options: dict[str, dict[str, Any]] = {name: {} for name in names}
        for option in OUTCOME_OPTIONS:
            values = for_each_outcome(getattr(self, option), names, option, default=getattr(defaults, option))
            for name in names:
                options[name][option] = values[name]
        return {name: replace(self, **options[name]) for name in names}


def prefixed(outcome: str, label: str) -> str:
    """Return the name of one of an outcome's parameters or parts."""
    return f"{outcome}.{label}" if outcome else label


def named_outcomes(given: Any) -> dict[str, Any]:
    """Return the user's formula, or responses, by the names of the outcomes."""
    if not isinstance(given, Mapping):
        return {ONLY_OUTCOME: given}
    check_names(given, "outcome")
    return dict(given)


def outcome_number(name: str | None, names: list[str]) -> int:
    """Return the place among a fit's outcomes of the one that the user asks for. An only one need not be named."""
    if name is None and len(names) > 1:
        raise ModelError(f"say which outcome: give outcome=, one of {listed(names, len(names))}")
    if name is None:
        return 0
    if names == [ONLY_OUTCOME]:
        raise ModelError("the fit has one outcome, with no name; leave out outcome=")
    if name not in names:
        raise ModelError(f"the fit has no outcome {name!r}; {did_you_mean(name, names)}")
    return names.index(name)


def check_names(named: Mapping[Any, Any], what: str) -> None:
    """Check the keys of a dict of outcomes or of causes."""
    if not named:
        raise ModelError(f"a dict of {what}s needs at least one")
    for name in named:
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"the name of each {what} must be text, and {name!r} is not a name")
        if name in RESERVED_NAMES:
            raise ModelError(f"no {what} can be named {name!r}, as parameters already are; choose another name")


def for_each_outcome(given: Any, names: list[str], option: str, default: Any = None) -> dict[str, Any]:
    """Return an option's value for each outcome, from one value for all or a dict that may leave some out."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if given and names == [ONLY_OUTCOME]:
        raise ModelError(f"{option} is a dict by outcome, so the outcomes need names: give them in a dict too")
    for name in given:
        if name not in names:
            raise ModelError(f"{option} names {name!r}, which is not an outcome; {did_you_mean(name, names)}")
    return {name: given.get(name, default) for name in names}


def whole_number(value: object, name: str, least: int) -> int:
    """Check the option `name`, and return it as an int."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def _is_share(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) <= 1
