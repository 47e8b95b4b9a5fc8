"""A factor's levels: noticing slips in them, and finding them again in new rows."""

import difflib
import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ngme.errors import DataError, NgmeWarning, listed
from ngme.tables.cells import MISSING, spell, tidied

_ALIKE = 0.75  # difflib's ratio for four letters of which one is wrong


def _bare(word: str) -> str:
    """Without markup, colour codes, spaces and emphasis, and in ordinary letters."""
    return re.sub(r"</?[a-z]\w*>|\x1b\[[\d;]*m|[\s*_`]", "", unicodedata.normalize("NFKC", word).casefold())


def _nearly_spells(word: str, other: str) -> bool:
    """Levels with other digits, such as two sites, are no slip."""
    word, other = _bare(word), _bare(other)
    if re.findall(r"\d+", word) != re.findall(r"\d+", other):
        return False
    swapped = len(word) > 2 and sorted(word) == sorted(other)
    return swapped or difflib.SequenceMatcher(None, word, other).ratio() >= _ALIKE


def warn_of_slips(factor: pd.Series, from_sheet: bool) -> None:
    counts = {level: n for level, n in factor.value_counts(sort=False).items() if n and isinstance(level, str)}
    words = pd.Index(list(counts), dtype=object)
    alike = words[words.map(str.casefold).duplicated(keep=False)].tolist()
    slips = [f"levels that differ only in case: {listed(alike)}"] * bool(alike)
    for word in (word for word, n in counts.items() if n == 1 and word not in alike):
        if meant := [other for other, n in counts.items() if n > 1 and _nearly_spells(word, other)]:
            slips.append(f"the level {word!r} in one row only, and it nearly spells {meant[0]!r}")
    if from_sheet and (void := [word for word in counts if word in MISSING]):
        slips.append(f"the text {listed(void)}, which is a level; empty those cells if they are missing")
    for slip in slips:
        warnings.warn(f"column {factor.name!r} has {slip}", NgmeWarning, stacklevel=2)


def _number(value: Any) -> float | None:
    text = spell(value).lower()
    try:
        return float({"true": "1", "false": "0"}.get(text, text.replace(",", ".")))
    except ValueError:
        return None


def _find(value: Any, levels: Sequence[Any], spelled: list[str]) -> Any:
    """The level that a value of another type stands for, as 2 does for "2". Text must be spelt as the level is."""
    text = tidied(value)
    matches = [level for level, own in zip(levels, spelled, strict=True) if own == text]
    if not matches and (number := _number(text)) is not None and abs(number) < 2**53:
        other_type = (level for level in levels if not (isinstance(level, str) and isinstance(value, str)))
        matches = [level for level in other_type if _number(level) == number]
    return matches[0] if len(matches) == 1 else value


def comparable_level(value: Any, factor: pd.Series | pd.Categorical, check: bool) -> Any:
    """The level that `value` stands for. With `check`, one that the factor cannot take does not pass in silence."""
    levels = pd.Categorical(factor).categories.tolist()
    if value is None or value in levels:
        return value
    found = _find(value, levels, [tidied(level) for level in levels])
    if found in levels or not check:
        return found
    name = getattr(factor, "name", None)
    problem = (
        f"{repr(name) if name else 'a factor'} is compared with {value!r}, but its levels are {listed(levels, 20)}"
    )
    words = [level for level in levels if isinstance(level, str) and _number(level) is None]
    if words and not isinstance(value, str):
        raise DataError(f"{problem}. Compare it with one of those, in quotes, and not with its code")
    if meant := [word for word in words if word.casefold() == value.strip().casefold()]:
        raise DataError(f"{problem}; did you mean {meant[0]!r}?")
    warnings.warn(f"{problem}, so the result is the same in every row", NgmeWarning, stacklevel=2)
    return value


def with_levels(values: pd.Series, levels: Sequence[Any], ordered: bool = False) -> pd.Series:
    """A factor with these levels, followed by any values that are none of them."""
    codes, uniques = pd.factorize(values)
    found, place = uniques.tolist(), {level: i for i, level in enumerate(levels)}
    if strange := [i for i, value in enumerate(found) if value not in place]:
        spelled = [tidied(level) for level in levels]
        for i in strange[: len(levels) + 100]:  # where there are more, most are unseen anyway
            found[i] = _find(found[i], levels, spelled)
    recoded = np.array([*(place.setdefault(value, len(place)) for value in found), -1])
    factor = pd.Categorical.from_codes(recoded[codes], pd.Index(list(place), tupleize_cols=False), ordered)
    return pd.Series(factor, values.index, name=values.name)


def merged_levels(orders: Sequence[Sequence[Any]]) -> list[Any]:
    """One order for a factor that comes in pieces, whatever the pieces: their own if they share one, else sorted."""
    levels = sorted({level for order in orders for level in order}, key=lambda level: (isinstance(level, str), level))
    whole = {tuple(order) for order in orders if len(order) == len(levels)}
    if len(whole) == 1:
        place = {level: i for i, level in enumerate(whole.pop())}
        if all((np.diff([place[level] for level in order]) > 0).all() for order in orders):
            return list(place)
    return levels
