"""What kind of response an outcome has, and how a user's values become its rows. Formulas and `arrays` share this."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.errors import MANY_CHOICES, DataError, ModelError, did_you_mean, listed, warn
from ngme.spec import Spec
from ngme.tables import EXACT_INTEGER_LIMIT
from ngme.tables.cells import spell, tidied
from ngme.tables.levels import with_levels
from ngme_core.codes import Floats

CONTINUOUS = "continuous"
# The links of each kind. The first is its default.
KINDS = {
    CONTINUOUS: ("identity",),
    "binary": ("logit", "probit"),
    "ordinal": ("logit", "probit"),
    "poisson": ("log",),
    "negbin": ("log",),
}
BETWEEN = 2.0  # the side of a row whose response has two ends, or is a count
MAX_GRADES = 50  # Each has a parameter. A response with more is better taken as continuous.

_NO = ("0", "no", "n", "false", "f", "absent", "negative", "neg", "none", "off", "failure", "-")
_YES = ("1", "yes", "y", "true", "t", "present", "positive", "pos", "on", "success", "+")
_NO_FINDING = ("normal", "not detected", "undetected", "undetectable")
_FINDING = ("abnormal", "detected", "detectable")
_NUMBER_OF_WORD = dict.fromkeys(_NO + _NO_FINDING, 0.0) | dict.fromkeys(_YES + _FINDING, 1.0)
_GRADE_DECIMALS = 12  # so that 0.1 + 0.2 is the grade 0.3

# The options that only a continuous response has.
_OF_NOISE = ("noise_scale", "weights", "left_censored", "right_censored", "rounded", "upper")

Where = Callable[[np.ndarray], str]  # names the rows in which a mask is true


@dataclass(frozen=True)
class Response:
    """How an outcome is measured."""

    kind: str = CONTINUOUS
    link: str = "identity"
    has_trials: bool = False  # a binary one then counts the events among them
    rounded: float | None = None  # the step to which a continuous one is known
    levels: tuple[Any, ...] = ()  # no and yes, or the grades in their order, as the user spells them

    @classmethod
    def of(cls, spec: Spec) -> "Response":
        """Make it from one outcome's options, if they go together. It has no levels yet."""
        kind = CONTINUOUS if spec.response is None else spec.response
        if not isinstance(kind, str) or kind not in KINDS:
            advice = "for events among trials, give response='binary' and trials=" if kind == "binomial" else None
            raise ModelError(f"unknown response {kind!r}; {advice or did_you_mean(kind, KINDS)}")
        link = KINDS[kind][0] if spec.link is None else spec.link
        if not isinstance(link, str) or link not in KINDS[kind]:
            raise ModelError(f"the link of a {kind} response can be {listed(KINDS[kind])}, and not {link!r}")
        if spec.trials is not None and kind != "binary":
            raise ModelError("trials= goes with response='binary'")
        if kind == CONTINUOUS:
            return cls(rounded=_checked_step(spec))
        for option in _OF_NOISE:
            if getattr(spec, option) is not None:
                advice = "; for events among trials, give trials=" if (kind, option) == ("binary", "weights") else ""
                raise ModelError(f"{option}= is for a continuous response, and not for response={kind!r}{advice}")
        return cls(kind, link, has_trials=spec.trials is not None)

    @property
    def is_discrete(self) -> bool:
        return self.kind != CONTINUOUS

    @property
    def has_levels(self) -> bool:
        """Whether each row is one of a few levels. It is then a latent response between two cuts."""
        return self.kind in ("binary", "ordinal") and not self.has_trials

    @property
    def is_count(self) -> bool:
        """Whether each row counts events, with or without a number of trials."""
        return self.is_discrete and not self.has_levels

    @property
    def cut_names(self) -> list[str]:
        if self.kind != "ordinal":
            return []
        return [f"cut[{number}]" for number in range(1, len(self.levels))]

    @property
    def scores(self) -> Floats:
        """The number that stands for each level in a mean: 0 and 1, a grade's own number, or else 1, 2, ..."""
        if self.kind == "binary":
            return np.array([0.0, 1.0])
        if all(isinstance(level, Real) for level in self.levels) and (np.diff(np.array(self.levels, float)) > 0).all():
            return np.array(self.levels, float)
        return np.arange(1.0, len(self.levels) + 1)

    def as_numbers(self, y: Floats) -> Floats:
        """Return the `scores` of some of `Rows.y`, or those themselves if it has no levels."""
        if not self.has_levels:
            return y
        return np.where(np.isnan(y), np.nan, self.scores[np.nan_to_num(y).astype(np.int64)])

    def as_levels(self, numbers: pd.Series) -> pd.Series:
        """Return some of its `scores` as the user spells them."""
        if not self.has_levels or list(self.levels) == self.scores.tolist():
            return numbers
        codes = pd.Index(self.scores).get_indexer(pd.Index(numbers))
        levels = pd.Categorical.from_codes(codes, pd.Index(self.levels), ordered=self.kind == "ordinal")
        return pd.Series(levels, numbers.index, name=numbers.name)

    # Levels

    def with_levels_of(self, values: pd.Series, name: str, order: Sequence[Any] | None, where: Where) -> "Response":
        """Return it with the levels of these values, none of which is blank. `order` is any that the user has given."""
        if self.kind == "binary":
            return replace(self, levels=_no_and_yes(values, name, order, where))
        return replace(self, levels=_grades(_rounded(values), name, order))

    def level_numbers(self, values: pd.Series) -> Floats:
        """Return the place of each value among the levels, or NaN. Yes and no may be spelt in any usual way."""
        if self.kind == "binary" and list(map(_number_of_word, self.levels)) == [0, 1]:
            codes, distinct = pd.factorize(values)
            return np.array([*map(_number_of_word, distinct), np.nan])[codes]
        codes = with_levels(_rounded(values), self.levels).cat.codes.to_numpy()
        return np.where((codes >= 0) & (codes < len(self.levels)), codes, np.nan)


def _checked_step(spec: Spec) -> float | None:
    if spec.offset is not None:
        raise ModelError("offset= is for a response that is not continuous; subtract it on the left side instead")
    step = spec.rounded
    if step is None:
        return None
    if isinstance(step, bool) or not isinstance(step, Real) or not 0 < float(step) < math.inf:
        raise ModelError(f"rounded must be a positive step, such as 0.1, not {step!r}; if it varies, give upper=")
    if spec.upper is not None:
        raise ModelError("give rounded= or upper=, not both")
    return float(step)


def _number_of_word(value: Any) -> float:
    return _NUMBER_OF_WORD.get(tidied(value).casefold(), np.nan)


def _rounded(values: pd.Series) -> pd.Series:
    return values.round(_GRADE_DECIMALS) if values.dtype == np.float64 else values


def chosen_order(column: pd.Series) -> list[Any] | None:
    """Return a factor's levels, unless it is unordered and they are only sorted, as software leaves them."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    levels = column.cat.categories.tolist()
    spellings = [spell(level) for level in levels]
    is_sorted = spellings in (sorted(spellings), sorted(spellings, key=str.casefold))
    return levels if column.cat.ordered or not is_sorted else None


def _plain(value: Any) -> Any:
    """Return a level as Python's own type, with no decimal point on a whole number."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


def _no_and_yes(values: pd.Series, name: str, order: Sequence[Any] | None, where: Where) -> tuple[Any, ...]:
    """Words such as no and yes mean what they say. Of any other two, the second is the event."""
    present = [_plain(value) for value in values.value_counts().loc[lambda counts: counts > 0].index]
    by_number: dict[float, Any] = {}
    for value in reversed(present):  # so that the commonest spelling stays
        by_number[_number_of_word(value)] = value
    others = [value for value in present if np.isnan(_number_of_word(value))]
    if not others:
        return by_number.get(0.0, 0), by_number.get(1.0, 1)

    levels = _no_before_yes(present) if order is None else [_plain(level) for level in order]
    if len(levels) > 2:
        levels = [level for level in levels if level in present]
    are_numbers = not isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.kind == "f"
    if len(levels) == 2 and not are_numbers:
        return tuple(levels)
    stray = others[-1]
    advice = "give trials= if it counts events, or write" if are_numbers else "empty such cells, or write"
    raise DataError(
        f"a binary response must be 0 or 1, no or yes, or a factor of two levels, and {name} has {stray!r} in "
        f"{where((values == stray).to_numpy())}; {advice} the event on the left side, as in {name} == {present[0]!r}"
    )


def _no_before_yes(levels: list[Any]) -> list[Any]:
    """Return them in the alphabet's order, but for a word such as none, which is first, or yes, which is last."""
    return sorted(levels, key=lambda level: (np.nan_to_num(_number_of_word(level), nan=0.5), spell(level)))


def _grades(values: pd.Series, name: str, order: Sequence[Any] | None) -> tuple[Any, ...]:
    present = [_plain(value) for value in values.unique()]
    if len(present) > MAX_GRADES:
        raise DataError(
            f"{name} has {len(present):,} different values, and a graded response can have at most {MAX_GRADES}; "
            "take it as continuous, with rounded= if it has many ties"
        )
    if order is not None:
        return tuple(map(_plain, order))
    if not all(isinstance(value, Real) for value in present):
        column = name.removeprefix("C(").removesuffix(")") if name.startswith("C(") else name
        raise DataError(
            f"the grades of {name} are text with no order: {listed(sorted(map(spell, present)), MANY_CHOICES)}. Give "
            f"them from the lowest to the highest, as in C({column}, levels=[...]) on the left side, or make the "
            "column an ordered factor, as with pd.Categorical(..., categories=[...], ordered=True)"
        )
    grades = sorted(present)
    steps = np.diff(grades)
    if len(steps) and steps.min() == 1 and steps.max() > 1:
        below = grades[int(np.argmax(steps > 1))]
        warn(f"no row of {name} has the grade {below + 1}, so the grade after {below} is the next that occurs")
    return tuple(grades)


class Reading(NamedTuple):
    """What some rows say of their responses. The fields are those of `Rows`."""

    y: Floats
    side: Floats
    half: Floats | None = None


def between_ends(low: Floats, high: Floats, where: Where) -> Reading:
    """Return rows that lie between these ends, of which one may be infinite."""
    is_reversed = high < low
    if is_reversed.any():
        first = np.argmax(is_reversed)
        raise DataError(f"the upper end, {high[first]:g}, is below the lower, {low[first]:g}, in {where(is_reversed)}")
    has_low = np.isfinite(low)
    has_high = np.isfinite(high)
    if not (has_low | has_high).all():
        raise DataError(f"neither end of the response is a finite number in {where(~(has_low | has_high))}")
    with np.errstate(invalid="ignore"):
        half = np.where(has_low & has_high, high / 2 - low / 2, 0)
    y = np.where(has_low, low + half, high)
    side = np.select([~has_low, ~has_high, half > 0], [-1, 1, BETWEEN], 0.0)
    return Reading(y, side, half)


def with_censoring(reading: Reading, limits: Floats, side: Floats, where: Where) -> Reading:
    """Let the rows that the user has flagged with a `side` lie beyond their `limits`, whatever their other end."""
    is_flagged = side != 0
    lacks_limit = is_flagged & ~np.isfinite(limits)
    if lacks_limit.any():
        raise DataError(f"the response is censored in {where(lacks_limit)}, but has no finite limit there")
    assert reading.half is not None
    y = np.where(is_flagged, limits, reading.y)
    return Reading(y, np.where(is_flagged, side, reading.side), np.where(is_flagged, 0, reading.half))


def discrete_rows(response: Response, y: Floats, trials: Floats | None, name: str, where: Where) -> Reading:
    """Check the counts, or the numbers of the levels. The lowest and the highest level have one end."""
    if response.has_levels:
        is_stray = np.isnan(y)
        if is_stray.any():
            raise DataError(f"{name} is none of {listed(response.levels, MANY_CHOICES)} in {where(is_stray)}")
        return Reading(y, side=np.select([y == 0, y == len(response.levels) - 1], [-1, 1], BETWEEN))
    of_share = "; give the number of events, and not their share of the trials"
    of_rate = "; for a rate, count the events and give the log of the exposure as offset="
    check_counts(y, name, where, advice=of_share if response.has_trials else of_rate)
    if trials is not None and (y > trials).any():
        raise DataError(f"{name} is more than the number of trials in {where(y > trials)}")
    return Reading(y, side=np.full(len(y), BETWEEN))


def check_counts(counts: Floats, name: str, where: Where, advice: str = "") -> None:
    """`advice` is for a count that is not whole."""
    problems = [
        (counts < 0, "negative", ""),
        (counts % 1 != 0, "not a whole number", advice),
        (counts > EXACT_INTEGER_LIMIT, "too large", ""),
    ]
    for is_wrong, problem, remedy in problems:
        if is_wrong.any():
            raise DataError(
                f"{name} must be a count, and {counts[is_wrong][0]:g} is {problem}, in {where(is_wrong)}{remedy}"
            )
