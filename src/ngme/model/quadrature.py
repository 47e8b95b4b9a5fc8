"""The nodes over which an event's hazard is integrated. Each stands for an interval of time around it."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme_core.codes import Floats, Ints

_NODES_A_SPAN = 8  # in a mean follow-up
_NODES = (3, 32)  # the fewest and the most in one piece of a follow-up
_MOST_MIDPOINTS = 64  # in one gap between visits
_MATERIAL = 0.25  # of a column's standard deviation. Smaller jumps fall on either side of the nodes, and average out.


class Quadrature(NamedTuple):
    """Sorted by subject and time."""

    subject: Ints
    time: Floats
    low: Floats
    high: Floats
    events: Floats  # 1 if the event happened at `high`
    carrier: Ints  # the row whose columns are carried forward to it


@cache
def _radau_rules() -> Floats:
    """[n, j]: the node, and the low and high end of its weight, of Radau's rule with n nodes on (0, 1]."""
    rules = np.zeros((_NODES[1] + 1, _NODES[1], 3))
    for n in range(1, len(rules)):
        x = np.append(legendre.legroots([0] * (n - 1) + [1, -1])[:-1], 1.0)
        edges = np.append(0, np.cumsum((1 + x) / legendre.legval(x, [0] * (n - 1) + [1]) ** 2))
        rules[n, :n] = np.column_stack([(1 + x) / 2, edges[:-1] / edges[-1], edges[1:] / edges[-1]])
    return rules


def _within(counts: Ints) -> tuple[Ints, Ints]:
    """For so many nodes in each piece: each node's piece, and its number there."""
    piece = np.repeat(np.arange(len(counts)), counts)
    return piece, np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]


def rows_before(rows: Rows, subject: Ints, time: Floats) -> Ints:
    """How many of all rows come before each of these times. Complex numbers sort by their real part first."""
    return np.searchsorted(rows.subject + 1j * rows.time, subject + 1j * time)


def carriers(rows: Rows, subject: Ints, time: Floats) -> Ints:
    """The subject's last row before each time, or else its first."""
    return np.maximum(rows_before(rows, subject, time) - 1, rows.starts[subject])


def _jumps(rows: Rows) -> Ints:
    """The rows at which a column that is carried forward changes materially."""
    assert rows.between and rows.carried is not None
    later = np.flatnonzero(np.diff(rows.subject, prepend=-1) == 0)
    carried = rows.between(rows.carried[later - 1], rows.time[later])
    jumped = np.zeros(len(later), bool)
    for column, before in zip([*rows.X.T, *rows.D.T], carried.T, strict=True):
        jumped |= np.abs(column[later] - before) > _MATERIAL * column.std() + 1e-9 * np.abs(before)
    return later[jumped]


def over_follow_up(rows: Rows, span: float) -> Quadrature:
    """From each subject's entry to their end, or to their last response if the outcome is not known.

    Radau's rule has a node at the end. Without one, a jump just before an event would raise its density without limit.
    """
    _, entry, end, happened, _ = follow_up_of(rows)
    last = np.maximum.reduceat(np.where(np.isnan(rows.y), -np.inf, rows.time), rows.starts[:-1])
    known, jumps = ~np.isnan(end + happened), _jumps(rows)
    end, happened = np.where(known, end, np.maximum(last, entry)), np.where(known, happened, 0.0)
    subject = np.append(np.arange(len(end)), rows.subject[jumps])
    low = np.append(entry, rows.time[jumps]).clip(entry[subject], end[subject])
    order = np.lexsort((low, subject))
    subject, low = subject[order], low[order]
    high = np.where(np.diff(subject, append=-1) == 0, np.roll(low, -1), end[subject])
    counts = np.where(high > low, np.ceil(_NODES_A_SPAN * (high - low) / span).clip(*_NODES), 0).astype(np.int64)
    piece, number = _within(counts)
    shares, subject = _radau_rules()[counts[piece], number].T, subject[piece]
    time, low, high = low[piece] * (1 - shares) + high[piece] * shares
    count = happened[subject] * (np.diff(subject, append=-1) != 0)
    return Quadrature(subject, time, low, high, count, carriers(rows, subject, time))


def midpoints(row: Ints, low: Floats, high: Floats, counts: Ints, rows: Rows) -> Quadrature:
    """So many equal cells between each `low` and `high`, to which that `row` is carried."""
    piece, number = _within(counts)
    width = ((high - low) / np.maximum(counts, 1))[piece]
    start, row = low[piece] + number * width, row[piece]
    return Quadrature(rows.subject[row], start + width / 2, start, start + width, np.zeros(len(row)), row)


def up_to_each_row(rows: Rows, span: float) -> Quadrature:
    """Nodes that depend only on their own gap between visits, so that the past never sees the future."""
    first, entry = rows.starts[:-1], follow_up_of(rows).entry[rows.subject]
    earlier = np.arange(len(rows.y)) - 1
    earlier[first] = first
    low = np.maximum(rows.time[earlier], entry)
    low[first] = low[first] if rows.resumed else entry[first]
    counts = np.ceil(_NODES_A_SPAN * (rows.time - low) / span).clip(0, _MOST_MIDPOINTS).astype(np.int64)
    return midpoints(earlier, low, rows.time, counts, rows)


def interleaved(rows: Rows, subject: Ints, time: Floats) -> tuple[Rows, np.ndarray]:
    """Rows fit only for laying a mesh, with these further times among their own; and which are the further ones.

    A walk still starts where it did.
    """
    before = rows_before(rows, subject, time)
    added = np.insert(np.zeros(len(rows.time), bool), before, True)
    starts = rows.starts + np.searchsorted(subject, np.arange(len(rows.starts)))
    origin = rows.time[rows.starts[:-1]] if rows.origin is None else rows.origin
    return replace(rows, time=np.insert(rows.time, before, time), starts=starts, origin=origin), added
