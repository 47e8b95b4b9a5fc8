"""Finding the subjects on whom the two chains disagree, and giving them more effort.

By Neyman's rule, a subject's share of the work should be in proportion to the root of its Monte Carlo variance for a
unit of work. That variance is read from the difference between its two chains. Where the rule asks for much more than
the usual work and the model has jumps, the chains are stuck, and get parallel tempering. They keep it, as a subject
that has been seen in two modes still has them while its chains happen to agree.

Both starts can also fall into one wrong mode, where no difference shows. A wrong mode has a large score, and in a
registry such errors add up. So where the cohort as a whole mixes badly, subjects with large scores are tempered too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ngme_core.codes import Floats, Ints
from ngme_core.schedule import TEMPERED_COST, Effort

_STUCK = 3.0  # times the usual work, from which tempering does more for its cost than further plain sweeps
_MOST_REPEATS = 64  # beyond which one subject would keep a thread busy while the others wait
_LARGE_SCORE = 3.0  # times the mean squared score, which about one subject in twenty exceeds


class _Sweeps(NamedTuple):
    """Of one chain in one iteration."""

    subjects: Ints
    totals: Floats  # of each one's scores
    sweeps: Ints

    def without(self, which: NDArray[np.bool_]) -> "_Sweeps":
        kept = ~which[self.subjects]
        return _Sweeps(self.subjects[kept], self.totals[kept], self.sweeps[kept])


class Allocation:
    def __init__(self, lengths: Ints) -> None:
        """`lengths` are the subjects' steps."""
        self.effort = Effort.plain(len(lengths))
        self._lengths = lengths
        # For each chain and subject, since it got its present sampler: its own sweeps, and the sum of their scores.
        self._sweeps = np.zeros((2, len(lengths)))
        self._totals: Floats | None = None
        self._latest: list[_Sweeps] = []  # not yet among those
        # For each subject: the mean of the variances that its chains have shown, and its sweeps at the last of them.
        self._variance = np.zeros(len(lengths))
        self._judged = np.zeros(len(lengths))

    def add(self, results: Sequence[tuple[Ints, Floats]], sweeps: int) -> None:
        """For each chain, its subjects and their mean scores over so many of the cohort's sweeps.

        They count only from the next call on. A subject that got more effort in the very excursion that called for it
        would leave that excursion early, which is a bias.
        """
        for chain, (subjects, totals, own_sweeps) in enumerate(self._latest):
            if self._totals is None:
                self._totals = np.zeros((*self._sweeps.shape, totals.shape[1]), np.float32)
            self._totals[chain, subjects] += totals
            self._sweeps[chain, subjects] += own_sweeps
        self._latest = []
        for subjects, scores in results:
            own_sweeps = sweeps * self.effort.repeats[subjects]
            self._latest.append(_Sweeps(subjects, own_sweeps[:, None] * scores, own_sweeps))

    def forget(self) -> None:
        """Keep the effort, but not the scores, which are in coordinates that no longer hold."""
        self._totals = None
        self._latest = []
        self._forget(np.ones(len(self._lengths), bool))

    def revise(self, whitener: Floats, has_jumps: bool) -> None:
        """Times `whitener`, one sweep's score of a chain that mixes well has a total variance of 1 for each step."""
        if self._totals is None:
            return
        mean_scores = self._totals / np.maximum(self._sweeps, 1)[:, :, None]
        first, second = mean_scores @ whitener
        self._update_variance(((second - first) ** 2).sum(axis=1))

        tempered = self.effort.tempered & has_jumps
        due = np.sqrt(self._variance / (self._lengths * np.where(tempered, TEMPERED_COST, 1)))
        # Powers of two leave so few levels that their subjects still fill the lanes.
        doublings = np.log2(np.clip(due, 1, _MOST_REPEATS)).round().astype(np.int64)
        repeats = np.maximum(2**doublings, self.effort.repeats // 2)  # one agreement may be luck

        stuck = due > _STUCK
        if self._variance.sum() > self._lengths.sum():
            squared_scores = (((first + second) / 2) ** 2).sum(axis=1)
            stuck |= squared_scores > _LARGE_SCORE * squared_scores.mean()
        stuck &= has_jumps & ~tempered
        repeats[stuck] = 1
        self._forget(stuck)
        self.effort = Effort(repeats, tempered | stuck)

    def _update_variance(self, squared_gaps: Floats) -> None:
        """That of a subject's mean score over n of its own sweeps, times n.

        One gap has a single degree of freedom. So all gaps so far count, each by the sweeps that were new in it.
        """
        variances = squared_gaps / (1 / np.maximum(self._sweeps, 1)).sum(axis=0)
        sweeps = np.where(self._sweeps.all(axis=0), self._sweeps.sum(axis=0), 0)
        new_share = (sweeps - self._judged) / np.maximum(sweeps, 1)
        self._variance += new_share * (variances - self._variance)
        self._judged = sweeps

    def _forget(self, which: NDArray[np.bool_]) -> None:
        self._sweeps[:, which] = 0
        self._variance[which] = 0
        self._judged[which] = 0
        if self._totals is not None:
            self._totals[:, which] = 0
        self._latest = [run.without(which) for run in self._latest]
