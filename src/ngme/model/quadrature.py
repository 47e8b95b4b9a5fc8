"""The nodes over which an event's hazard is integrated. Each stands for an interval of time around it."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from ngme.design.follow_up import follow_up_of
from ngme.design.history import History, subject_and_time
from ngme.design.rows import Rows
from ngme_core.codes import Floats, Ints

_NODES_PER_SPAN = 8  # in a mean follow-up
_FEWEST_NODES = 3  # in one piece of a follow-up
_MOST_NODES = 32
_MOST_MIDPOINTS = 64  # in one gap between visits
# Of the standard deviation of a signal's column. Smaller jumps fall on either side of the nodes, and average out.
_MATERIAL_JUMP = 0.25
_ROUNDING = 1e-9  # a relative change of a column that is no jump at all


class Quadrature(NamedTuple):
    """An entry for each node, sorted by subject and time."""

    subject: Ints
    time: Floats
    low: Floats  # the ends of the interval for which it stands
    high: Floats
    events: Floats  # (nodes, causes): 1 if the cause struck at `high`
    known_at: Floats  # the time of the latest entries of a `History` that may be carried forward to it


@cache
def _radau_rules() -> Floats:
    """Return Radau's rules on (0, 1], by the number of nodes n and the node: (n, node, 3).

    The last axis has the node, and the low and high end of an interval whose length is its weight. On (-1, 1] the nodes
    x are the roots of P(n-1) - P(n), for the Legendre polynomials P, and the weights go as (1 + x) / P(n-1)(x)².
    """
    rules = np.zeros((_MOST_NODES + 1, _MOST_NODES, 3))
    for n in range(1, len(rules)):
        previous_polynomial = [0] * (n - 1) + [1]
        x = legendre.legroots([*previous_polynomial, -1])
        x[-1] = 1.0  # exactly
        weights = (1 + x) / legendre.legval(x, previous_polynomial) ** 2
        edges = np.append(0, np.cumsum(weights))
        edges = edges / edges[-1]
        rules[n, :n] = np.column_stack([(1 + x) / 2, edges[:-1], edges[1:]])
    return rules


def _number_nodes(counts: Ints) -> tuple[Ints, Ints]:
    """Return each node's piece and its number within that, for so many nodes in each piece."""
    piece = np.repeat(np.arange(len(counts)), counts)
    first_nodes = np.cumsum(counts) - counts
    return piece, np.arange(len(piece)) - first_nodes[piece]


def _jumps(history: History, least_share: float) -> tuple[Ints, Floats]:
    """Return the subjects and times at which a column changes by more than this share of its standard deviation."""
    later = history.later_entries
    if not len(later):
        return later, history.time[later]
    design = history.at(np.arange(len(history.time)), history.time)
    carried_design = history.at(later - 1, history.time[later])
    has_jump = np.zeros(len(later), bool)
    for column, carried in zip(design.T, carried_design.T, strict=True):
        threshold = least_share * column.std() + _ROUNDING * np.abs(carried)
        has_jump |= np.abs(column[later] - carried) > threshold
    return history.subject[later[has_jump]], history.time[later[has_jump]]


def _with_covariate_changes(rows: Rows, cuts: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    """Return these subjects and times, with those at which any cause's covariates change, sorted."""
    cuts = cuts + [_jumps(history, least_share=0.0) for history in follow_up_of(rows).covariates]
    subjects, times = zip(*cuts, strict=True)
    keys = np.sort(subject_and_time(np.concatenate(subjects), np.concatenate(times)), kind="stable")
    return keys.real.astype(np.int64), keys.imag


def _ends_and_events(rows: Rows) -> tuple[Floats, Floats]:
    """Return each subject's end, and what happened there. Where that is unknown, nothing did by the last response."""
    follow_up = follow_up_of(rows)
    response_times = np.where(np.isnan(rows.y), -np.inf, rows.time)
    last_response = np.maximum.reduceat(response_times, rows.starts[:-1])
    is_known = ~np.isnan(follow_up.end + follow_up.any_happened)
    end = np.where(is_known, follow_up.end, np.maximum(last_response, follow_up.entry))
    return end, np.where(is_known[:, None], follow_up.happened, 0.0)


def _smooth_pieces(rows: Rows, end: Floats) -> tuple[Ints, Floats, Floats]:
    """Cut each follow-up where a column jumps, and return each piece's subject, start and stop."""
    follow_up = follow_up_of(rows)
    cuts = [(np.arange(len(end)), follow_up.entry)]
    cuts += [_jumps(history, _MATERIAL_JUMP) for history in follow_up.signals]
    subject, start = _with_covariate_changes(rows, cuts)
    start = start.clip(follow_up.entry[subject], end[subject])
    stop = np.where(_is_last(subject), end[subject], np.roll(start, -1))
    return subject, start, stop


def _is_last(subject: Ints) -> NDArray[np.bool_]:
    """Return whether each entry is the last of its subject."""
    return np.diff(subject, append=-1) != 0


def over_follow_up(rows: Rows, span: float) -> Quadrature:
    """Return nodes from each subject's entry to their end, or to their last response if the end is not known.

    Radau's rule has a node at the end. Without one, a jump just before an event would raise its density without limit.
    """
    end, happened = _ends_and_events(rows)
    piece_subject, start, stop = _smooth_pieces(rows, end)
    counts = np.ceil(_NODES_PER_SPAN * (stop - start) / span).clip(_FEWEST_NODES, _MOST_NODES)
    counts = np.where(stop > start, counts, 0).astype(np.int64)

    piece, number = _number_nodes(counts)
    shares = _radau_rules()[counts[piece], number].T
    time, low, high = start[piece] * (1 - shares) + stop[piece] * shares
    subject = piece_subject[piece]
    events = np.where(_is_last(subject)[:, None], happened[subject], 0.0)
    return Quadrature(subject, time, low, high, events, known_at=np.nextafter(time, -np.inf))


def midpoints(subject: Ints, start: Floats, stop: Floats, counts: Ints, causes: int) -> Quadrature:
    """Return the midpoint rule with so many equal cells from each start to its stop, in which nothing new is known."""
    piece, number = _number_nodes(counts)
    widths = (stop - start) / np.maximum(counts, 1)
    width = widths[piece]
    low = start[piece] + number * width
    return Quadrature(
        subject=subject[piece],
        time=low + width / 2,
        low=low,
        high=low + width,
        events=np.zeros((len(piece), causes)),
        known_at=start[piece],
    )


def up_to_each_row(rows: Rows, span: float) -> Quadrature:
    """Return nodes that depend only on the gap between visits in which they lie, so the past never sees the future."""
    follow_up = follow_up_of(rows)
    earliest = follow_up.entry
    if rows.resumed and rows.origin is not None:
        earliest = np.maximum(earliest, rows.origin)

    subject, stop = _with_covariate_changes(rows, [(rows.subject, rows.time)])
    stop = np.minimum(stop, rows.time[rows.starts[1:] - 1][subject])
    is_first = np.diff(subject, prepend=-1) != 0
    start = np.maximum(np.where(is_first, -np.inf, np.roll(stop, 1)), earliest[subject])
    counts = np.ceil(_NODES_PER_SPAN * (stop - start) / span)
    counts = counts.clip(0, _MOST_MIDPOINTS).astype(np.int64)
    return midpoints(subject, start, stop, counts, causes=len(follow_up.covariates))


def interleaved(rows: Rows, subject: Ints, time: Floats) -> tuple[Rows, NDArray[np.bool_]]:
    """Return the rows with these further times among them, and which of their times are the further ones.

    Only the times and the subjects' starts grow, so the result is fit only for laying a mesh. A walk still starts where
    it did.
    """
    places = np.searchsorted(subject_and_time(rows.subject, rows.time), subject_and_time(subject, time))
    times = np.insert(rows.time, places, time)
    is_added = np.insert(np.zeros(len(rows.time), bool), places, True)
    added_before = np.searchsorted(subject, np.arange(len(rows.starts)))
    origin = rows.time[rows.starts[:-1]] if rows.origin is None else rows.origin
    return replace(rows, time=times, starts=rows.starts + added_before, origin=origin), is_added
