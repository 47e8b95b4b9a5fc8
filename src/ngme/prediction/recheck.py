"""More effort for the nowcasts on which two filters disagree.

They first get more particles. But after a swing, the main mode of the posterior may need several jumps that were each
too unlikely for any filter to keep. A nowcast is also the smoothed value at the end of the history up to its row, and
the tempered smoother can revise the whole of that. Every choice here rests on earlier rows alone, as a nowcast must.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ngme.design.rows import Rows
from ngme.inference.estimate import Estimate
from ngme.prediction.plan import Plan, Target, make_plan, posterior_of, tie_groups
from ngme.prediction.query import Query
from ngme_core import predictive
from ngme_core.checks import stream_key
from ngme_core.codes import Floats, Ints
from ngme_core.predictive import Posterior

GROSS_ERROR = 5.0  # times the tolerance: the error of a probability with which the seed could change a decision
_MORE_PARTICLES = 6  # times as many
_LOST_MODE = 1.0  # a gap in log p(y so far) which shows that one filter has lost a mode that the other has
_LINGERING = 3  # rows after a disagreement, in which the filters may agree again only by luck
# In rows for each outcome. A row costs the smoother its whole history, so later ones keep the filter's answer.
_LONGEST_HISTORY = 100
_ROWS_AT_ONCE = 300_000  # of all histories together, which bounds the memory
_TINY = 1e-18  # stands for a variance of zero

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Recheck:
    """Improves the nowcasts of these rows."""

    rows: Rows
    target: Target
    estimate: Estimate
    query: Query
    threads: int
    rng: np.random.Generator

    def run(self, plan: Plan, posterior: Posterior) -> tuple[Floats, Floats]:
        """Return better answers for a posterior that was filtered once, and the Monte Carlo error of each."""
        particles = self.query.components(self.estimate.model)
        answers = posterior.answers.copy()  # which every further run overwrites
        errors, disagree = self._filter_again(posterior, particles, subjects=None)

        # From a subject's first disagreement on, two larger filters take over.
        is_refiltered = self._with_later_rows(disagree, count=np.inf)
        subjects = np.unique(self._subject[is_refiltered])
        more_particles = _MORE_PARTICLES * particles
        posterior.filter(more_particles, stream_key(self.rng), subjects)
        new_errors, still_disagree = self._filter_again(posterior, more_particles, subjects)
        small_filter_errors = np.maximum(errors, _error_between(posterior.answers, answers))
        still_disagree |= small_filter_errors > GROSS_ERROR * self.query.tolerance
        answers[is_refiltered] = posterior.answers[is_refiltered]
        errors[is_refiltered] = new_errors[is_refiltered]

        # Where those disagree too, the tempered smoother does.
        is_smoothed = self._with_later_rows(is_refiltered & still_disagree, count=_LINGERING)
        for rows in self._in_chunks(is_smoothed):
            smoother = posterior_of(self._plan_of_histories(rows, plan.asked.levels), self.estimate, self.threads)
            smoothed = smoother.smooth(
                particles, stream_key(self.rng), tolerance=self.query.tolerance, efforts=predictive.TEMPERED
            )
            errors[rows] = smoothed.errors
            answers[rows] = smoother.answers
        return answers, errors

    @cached_property
    def _subject(self) -> Ints:
        """Of each question."""
        return self.rows.subject[self.target.row]

    def _filter_again(self, posterior: Posterior, particles: int, subjects: Ints | None) -> tuple[Floats, Mask]:
        """Return each row's error, by the difference from the last run, and whether the two runs disagree there."""
        last_answers = posterior.answers.copy()
        last_evidence = posterior.questions.evidence.copy()
        posterior.filter(particles, stream_key(self.rng), subjects)
        errors = _error_between(posterior.answers, last_answers)
        evidence_gap = np.abs(posterior.questions.evidence - last_evidence)
        has_lost_mode = evidence_gap > _LOST_MODE * self.query.looseness
        return errors, has_lost_mode | (errors > self.query.tolerance)

    def _with_later_rows(self, is_chosen: Mask, count: float) -> Mask:
        """Return a mask of the chosen rows, and of the next so many of their subjects."""
        places = np.arange(len(is_chosen))
        last_chosen = np.maximum.accumulate(np.where(is_chosen, places, -1))
        is_same_subject = last_chosen >= np.searchsorted(self._subject, self._subject)
        return is_same_subject & (places - last_chosen <= count)

    @cached_property
    def _history_lengths(self) -> Ints:
        """How many of its subject's rows lie at or before each question's time."""
        _, last_tied = tie_groups(self.rows, self.estimate.units.span)
        return last_tied[self.target.row] + 1 - self.rows.starts[self._subject]

    def _in_chunks(self, is_chosen: Mask) -> Iterator[Ints]:
        """Yield the chosen rows whose histories are short enough, as many at a time as memory allows."""
        longest = _LONGEST_HISTORY * len(self.estimate.model.outcomes)
        rows = np.flatnonzero(is_chosen & (self._history_lengths <= longest))
        chunk_of_row = np.cumsum(self._history_lengths[rows]) // _ROWS_AT_ONCE
        for chunk in np.unique(chunk_of_row):
            yield rows[chunk_of_row == chunk]

    def _plan_of_histories(self, chosen: Ints, levels: Floats) -> Plan:
        """Return a plan in which each chosen row's history is a separate subject, whose one question is that row."""
        rows = self.rows
        subjects = self._subject[chosen]
        lengths = self._history_lengths[chosen]
        starts = np.append(0, np.cumsum(lengths))
        shift = rows.starts[subjects] - starts[:-1]  # from a row's place among the histories to that in `rows`
        source = np.arange(starts[-1]) + np.repeat(shift, lengths)
        histories = rows.regrouped(source, starts, subjects)

        target = self.target.take(chosen)
        target = target._replace(row=target.row - shift)
        return make_plan(histories, target, self.estimate, replace(self.query, horizon=None), levels)


def _error_between(one: Floats, other: Floats) -> Floats:
    """Return the Monte Carlo error of each row's probability, from two independent sets of answers.

    With no threshold, it is the most by which the gap between their means could change a Normal's probability.
    """
    gaps = np.abs(one - other)
    probability_gap = np.fmax(gaps[:, predictive.BELOW], gaps[:, predictive.ABOVE])
    variance = np.minimum(one[:, predictive.VARIANCE], other[:, predictive.VARIANCE])
    gap_by_means = gaps[:, predictive.MEAN] / np.sqrt(2 * np.pi * variance + _TINY)
    return np.where(np.isnan(probability_gap), gap_by_means, probability_gap) / np.sqrt(2)
