"""A `Chain` that samples nothing, as it integrates each subject's random effects by quadrature."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import numpy as np

from ngme_core.banded import Chain, Run, Swept
from ngme_core.codes import NORMAL, Families, Floats, Ints, Layout
from ngme_core.integrals import Accuracy, PlainRows, Standardised
from ngme_core.lanes import kernels
from ngme_core.schedule import Effort
from ngme_core.threads import is_cancelled, share_out

T = TypeVar("T")

# The most roughness that passes at first, by the number of effects. With two, rows that all lie on one side make
# oblique edges, which need more care. With three they do too, but nodes cost most there. A fit refines them if it must.
_ROUGHNESS = (1e-2, 1e-2, 2e-3, 5e-3)
_MOST_NODES = (4096, 4096, 40_000, 100_000)  # about one peak, likewise
_ROUGHNESS_WITH_OUTLIERS = 2e-3  # Heavy-tailed noise has small, sharp side peaks, which a larger one would overlook.
# Each refinement has so much less roughness, and so many times the nodes.
_FINER = 0.15
_MORE_NODES = 3
_REPORTED = 2  # the refinements of a likelihood that no fit has checked

_CHUNK = 60_000  # rows times points, whose arrays stay in the cache
_FEWEST_CHUNKS = 2
_LEAST_CHUNK = 400  # rows
_STEPS_A_ROW = (1, 4, 50, 1000)  # its cost at one point, in steps of a sweep, by the number of effects


def can_integrate(families: Families, q: int) -> bool:
    """Return whether such a model's likelihood is an integral that the kernels take. A GAL's density has a cusp."""
    if families.processes or families.event or len(families.noises) > 1 or q > kernels.EFFECT_LIMIT:
        return False
    (noise,) = families.noises
    return not noise.per_subject and not any(map(kernels.can_reach_zero, {families.effects, noise.family} - {NORMAL}))


def accuracy_for(rows: PlainRows, families: Families, refinements: int = 0) -> Accuracy:
    q = rows.D.shape[1]
    has_outliers = not rows.discrete and families.noises[0].family != NORMAL
    roughness = _ROUGHNESS_WITH_OUTLIERS if has_outliers else _ROUGHNESS[q]
    return Accuracy(roughness * _FINER**refinements, _MOST_NODES[q] * _MORE_NODES**refinements)


def in_threads(work: Callable[[int, Ints], T], pieces: int, threads: int, steps: float) -> list[T]:
    """Return work(piece, ticket) for each of so many pieces, which together cost so many steps of a sweep."""
    results: dict[int, T] = {}
    numbers = itertools.count()

    def work_through(ticket: Ints) -> None:
        with np.errstate(all="ignore"):  # the optimiser steps back from what is not finite
            for number in numbers:
                if number >= pieces or is_cancelled(ticket):
                    break
                results[number] = work(number, ticket)

    share_out(work_through, min(threads, max(pieces, 1)), steps)
    return [results[number] for number in range(pieces)]


class Posteriors(NamedTuple):
    """Of each subject."""

    logliks: Floats
    errors: Floats  # of those, where the nodes ran out; otherwise 0
    effects: Floats  # the means of U and then of its V


class _Chunk(NamedTuple):
    """Some subjects, with their rows together."""

    places: slice  # among those of the call
    rows: slice | Ints
    starts: Ints


class IntegratedChain:
    """`closed_form` serves the families that need no quadrature, such as those of the Gaussian start.

    The chunks do not depend on the number of threads, so neither do the results.
    """

    def __init__(
        self, rows: PlainRows, starts: Ints, layout: Layout, threads: int = 1, closed_form: Chain | None = None
    ) -> None:
        self.lengths = np.diff(starts)
        self.steps = int(starts[-1])
        self._rows = rows
        self._starts = starts
        self._layout = layout
        self._threads = threads
        self._closed_form = closed_form

    def restart(self) -> None:
        """It has no state."""

    def another(self) -> Self:
        return self

    def set_effort(self, effort: Effort) -> float:
        return 1.0

    def _chunks(self, subjects: Ints, cost: int) -> list[_Chunk]:
        lengths = self.lengths[subjects]
        starts = np.append(0, np.cumsum(lengths))
        count = max(starts[-1] * cost // _CHUNK, min(_FEWEST_CHUNKS, starts[-1] // _LEAST_CHUNK), 1)
        edges = np.unique(np.searchsorted(starts, np.linspace(0, starts[-1], count + 1)))
        every_row = None
        if len(subjects) < len(self.lengths):
            every_row = np.arange(starts[-1]) + np.repeat(self._starts[subjects] - starts[:-1], lengths)
        chunks = []
        for first, last in itertools.pairwise(edges):
            rows = slice(starts[first], starts[last])
            own_starts = starts[first : last + 1] - starts[first]
            chunks.append(_Chunk(slice(first, last), rows if every_row is None else every_row[rows], own_starts))
        return chunks

    def _over_chunks(self, work: Callable[[_Chunk, Ints], T], subjects: Ints, cost: int) -> list[T]:
        """`cost` is that of a row, over that at one point with the first nodes."""
        chunks = self._chunks(subjects, cost)
        steps = self.lengths[subjects].sum() * (1 + cost) * _STEPS_A_ROW[self._layout.q]
        return in_threads(lambda number, ticket: work(chunks[number], ticket), len(chunks), self._threads, steps)

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept:
        if families.exact and self._closed_form:
            return self._closed_form.sweep(families, theta, run, weights)
        subjects = np.arange(len(self.lengths)) if weights is None else np.flatnonzero(weights)
        own_weights = np.ones(len(subjects)) if weights is None else weights[subjects]
        change = np.zeros((len(theta) - 1, self._layout.size))
        points = theta if run.probe_every else theta[:1]
        accuracy = accuracy_for(self._rows, families, run.refinements)
        scores = np.empty((len(subjects), self._layout.size))
        logliks = np.empty(len(subjects))
        offset_scores = np.zeros(self.steps) if run.offset_scores else None

        def work(chunk: _Chunk, ticket: Ints) -> Floats:
            standardised = Standardised(self._rows.take(chunk.rows), families, self._layout, points)
            means = standardised.integrate(chunk.starts, accuracy, ticket)
            scores[chunk.places] = standardised.subject_scores(means, chunk.starts)
            logliks[chunk.places] = standardised.logliks(means, chunk.starts)
            if offset_scores is not None:
                offset_scores[chunk.rows] = standardised.signal_scores(means)[0]
            if len(points) == 1:
                return change
            totals = standardised.total_scores(means, chunk.starts, own_weights[chunk.places])
            return totals[1:] - totals[0]

        total_change = sum(self._over_chunks(work, subjects, len(points)), change)
        with np.errstate(all="ignore"):
            square = (scores.T * own_weights) @ scores
        return Swept(subjects, own_weights, scores, logliks, square, total_change, offset_scores)

    def posteriors(self, families: Families, theta: Floats, refinements: int = _REPORTED) -> Posteriors:
        """Return them at one value of the parameters."""
        accuracy = accuracy_for(self._rows, families, refinements)

        def work(chunk: _Chunk, ticket: Ints) -> Posteriors:
            standardised = Standardised(self._rows.take(chunk.rows), families, self._layout, theta[None])
            means = standardised.integrate(chunk.starts, accuracy, ticket)
            return Posteriors(standardised.logliks(means, chunk.starts), means.errors, standardised.effects(means))

        by_chunk = self._over_chunks(work, np.arange(len(self.lengths)), cost=_MORE_NODES**refinements)
        return Posteriors(*map(np.concatenate, zip(*by_chunk, strict=True)))
