"""Each subject's mean score in each batch of sweeps, and the Monte Carlo noise that they show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ngme_core.codes import Floats, Ints


class Spread(NamedTuple):
    outer: Floats  # the sum of s s' for the subjects' expected scores s
    noise: Floats  # the covariance of the sum of their mean scores


def _added(totals: Sequence[Floats]) -> Floats:
    out = totals[0].astype(float)
    for total in totals[1:]:
        out += total
    return out


class Batches:
    """The totals are in single precision, which is ample for a noise and halves a large fit's extra memory."""

    def __init__(self, subjects: int) -> None:
        self._subjects = subjects
        self._totals: dict[int, tuple[Floats, int]] = {}

    def add(self, batch: int, subjects: Ints, scores: Floats, sweeps: int) -> None:
        total, before = self._totals.get(batch) or (np.zeros((self._subjects, scores.shape[1]), np.float32), 0)
        total[subjects] += sweeps * scores
        self._totals[batch] = total, before + sweeps

    def keep(self, batches: list[int]) -> int:
        """Forget the others, and return how many there are."""
        self._totals = {batch: kept for batch, kept in self._totals.items() if batch in batches}
        return len(self._totals)

    @property
    def sweeps(self) -> int:
        return sum(sweeps for _, sweeps in self._totals.values())

    @property
    def means(self) -> Floats:
        return _added([total for total, _ in self._totals.values()]) / self.sweeps

    def spread(self, width: int, whitener: Floats | None) -> tuple[Spread, Floats]:
        """From the means of each `width` batches in a row, as single ones would miss slow changes.

        Subjects are independent, so a few means of each give many degrees of freedom. Also returned is each subject's
        own share of the noise: the total variance of its mean score times `whitener`, if there is one.
        """
        (totals, sweeps), mean = zip(*self._totals.values(), strict=True), self.means
        noise, own_noise, weight = np.zeros((mean.shape[1],) * 2), np.zeros(len(mean)), 0
        for start in range(len(totals) - width + 1):
            own = sum(sweeps[start : start + width])
            deviation = _added(totals[start : start + width]) / own - mean
            noise += own * deviation.T @ deviation
            if whitener is not None:
                own_noise += own * ((deviation @ whitener) ** 2).sum(axis=1)
            weight += sum(sweeps) - own
        return Spread(mean.T @ mean - noise / weight, noise / weight), own_noise / weight
