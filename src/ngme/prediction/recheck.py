"""More effort for the nowcasts on which two filters disagree.

They first get more particles. But after a swing, the right account of the past may need several jumps that were each
too unlikely for any filter to keep. A nowcast is also the smoothed value at the end of the row's own history, and the
tempered smoother can revise the whole of that. Every choice here rests on earlier rows alone, as a nowcast must.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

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

FLIPPING = 5.0  # times the tolerance: an error with which a referral could flip
_MORE_PARTICLES = 6  # times as many
_LOST_ACCOUNT = 1.0  # a gap in log p(y so far) which shows that one filter has lost an account that the other has
_LINGERING = 3  # rows after a disagreement, in which the filters may agree again only by luck
_LONGEST_HISTORY = 100  # rows. A row costs the smoother its whole history, so later ones keep the filter's answer.
_ROWS_AT_ONCE = 300_000  # of all histories together, which bounds the memory

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Recheck:
    rows: Rows
    target: Target
    estimate: Estimate
    query: Query
    threads: int
    rng: np.random.Generator

    def run(self, plan: Plan, posterior: Posterior) -> tuple[Floats, Floats]:
        """For a posterior that was filtered once: better answers, and each row's Monte Carlo error."""
        particles = self.query.components(self.estimate.model)
        answers = posterior.answers.copy()  # which every further run overwrites
        errors, doubtful = self._filter_again(posterior, particles, None)

        refiltered = self._and_later(doubtful, np.inf)
        subjects = np.unique(self.rows.subject[refiltered])
        posterior.filter(_MORE_PARTICLES * particles, stream_key(self.rng), subjects)
        new_errors, still = self._filter_again(posterior, _MORE_PARTICLES * particles, subjects)
        still |= np.maximum(errors, _error_from(posterior.answers, answers)) > FLIPPING * self.query.tolerance
        answers[refiltered] = posterior.answers[refiltered]
        errors[refiltered] = new_errors[refiltered]

        smoothed = self._and_later(refiltered & still, _LINGERING)
        for some, own_plan in self._histories(smoothed, plan.asked.levels):
            smoother = posterior_of(own_plan, self.estimate, self.threads)
            key, tolerance = stream_key(self.rng), self.query.tolerance
            errors[some] = smoother.smooth(particles, key, tolerance=tolerance, efforts=predictive.TEMPERED).errors
            answers[some] = smoother.answers
        return answers, errors

    def _filter_again(self, posterior: Posterior, particles: int, subjects: Ints | None) -> tuple[Floats, Mask]:
        """Each row's error, by the difference from the last run, and whether the row is doubtful."""
        answers, evidence = posterior.answers.copy(), posterior.questions.evidence.copy()
        posterior.filter(particles, stream_key(self.rng), subjects)
        errors = _error_from(posterior.answers, answers)
        lost = np.abs(posterior.questions.evidence - evidence) > _LOST_ACCOUNT * self.query.looseness
        return errors, lost | (errors > self.query.tolerance)

    def _and_later(self, chosen: Mask, count: float) -> Mask:
        """These rows, and the next so many of their subjects."""
        place = np.arange(len(chosen))
        latest = np.maximum.accumulate(np.where(chosen, place, -1))
        return (latest >= self.rows.starts[self.rows.subject]) & (place - latest <= count)

    def _histories(self, chosen: Mask, levels: Floats) -> Iterator[tuple[Ints, Plan]]:
        """Some of these rows at a time, and a plan in which each is the one question of a subject of its own."""
        rows, query = self.rows, replace(self.query, horizon=None)
        lengths = tie_groups(rows, self.estimate.units.span)[1] + 1 - rows.starts[rows.subject]
        wanted = np.flatnonzero(chosen & (lengths <= _LONGEST_HISTORY))
        pieces = np.cumsum(lengths[wanted]) // _ROWS_AT_ONCE
        for piece in np.unique(pieces):
            some = wanted[pieces == piece]
            subjects = rows.subject[some]
            starts = np.append(0, np.cumsum(lengths[some]))
            shift = rows.starts[subjects] - starts[:-1]  # from a row's place among the histories to that in `rows`
            source = np.arange(starts[-1]) + np.repeat(shift, lengths[some])
            origin = None if rows.origin is None else rows.origin[subjects]
            histories = replace(rows.select(source, starts), ids=rows.ids[subjects], origin=origin, cluster=None)

            target = Target(*(values[source] for values in self.target))
            plan = make_plan(histories, target, self.estimate, query, levels)
            yield some, replace(plan, asked=plan.asked.one_each(some - shift))


def _error_from(one: Floats, other: Floats) -> Floats:
    """Of each row's probability, by two sets of answers. With no threshold, the most that a Normal's could have."""
    gaps = np.abs(one - other)
    probability = np.fmax(gaps[:, predictive.BELOW], gaps[:, predictive.ABOVE])
    variance = np.minimum(one, other)[:, predictive.VARIANCE]
    by_mean = gaps[:, predictive.MEAN] / np.sqrt(2 * np.pi * variance + 1e-18)
    return np.where(np.isnan(probability), by_mean, probability) / np.sqrt(2)
