"""The visits and the arms of repeated measures."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ngme.design.rows import Rows
from ngme.errors import DataError, listed
from ngme.tables.cells import spell
from ngme_core.codes import Floats

_NUMBER = re.compile(r"((?:(?<![\w-])-)?\d+(?:\.\d+)?)")  # The dash is a minus in "Day -14", and not in "Visit-2".


class Visits(NamedTuple):
    """Their labels, in order. Without arms there is one, which has no label."""

    visits: tuple[str, ...]
    arms: tuple[str, ...] = ()

    @classmethod
    def of(cls, visits: Sequence[Any], arms: Sequence[Any]) -> "Visits":
        """Make them from the levels of two factors."""
        return cls(tuple(spell(visits[i]) for i in _in_order(visits)), tuple(map(spell, arms)))

    @property
    def may_be_out_of_order(self) -> bool:
        """Whether the alphabet seems to have decided it, as between Day 7, Month 3 and Week 2."""
        words = {tuple(_pieces(visit)[::2]) for visit in self.visits}
        return len(words) > 1 and list(self.visits) == sorted(self.visits, key=_pieces)


def _pieces(label: str) -> list[Any]:
    """Return its words and its numbers by turns."""
    pieces: list[Any] = _NUMBER.split(label.replace("−", "-"))
    pieces[1::2] = map(float, pieces[1::2])
    return pieces


def _in_order(levels: Sequence[Any]) -> list[int]:
    """Return the places of the visits in their order. Text that is only alphabetical goes by the numbers in it."""
    places = list(range(len(levels)))
    if not all(isinstance(level, str) for level in levels) or list(levels) != sorted(levels):
        return places
    return sorted(places, key=lambda place: _pieces(levels[place]))


def cells_of(visit: Floats, arm: Floats | float, levels: Sequence[Any]) -> Floats:
    """Return `Rows.cell`, or NaN, from each row's place among the visits' `levels` and among the arms."""
    ranks = np.append(np.argsort(_in_order(levels)), np.nan)
    return arm * len(levels) + ranks[np.nan_to_num(visit, nan=-1).astype(np.int64)]


def check_visits(rows: Rows, labels: Visits) -> None:
    """Refuse a subject with two responses at one visit, or with two arms."""
    assert rows.cell is not None
    arm, visit = np.divmod(rows.cell, len(labels.visits))
    subject = rows.subject
    measured = np.flatnonzero(~np.isnan(rows.y))
    is_repeat = (np.diff(subject[measured]) == 0) & (np.diff(visit[measured]) == 0)
    if is_repeat.any():
        first, *others = measured[1:][is_repeat]
        message = f"subject {rows.ids[subject[first]]} has two rows for visit {labels.visits[visit[first]]}"
        if others:
            message += f", and {len(others):,} more rows repeat a visit"
        raise DataError(f"{message}. Keep one a visit; if sites reuse ids, give each subject an id of their own")
    changes_arm = arm != arm[rows.first_rows][subject]
    if changes_arm.any():
        ids = listed(rows.ids[np.unique(subject[changes_arm])])
        raise DataError(f"a subject must stay in one level of Repeated's by, and subject {ids} does not")
