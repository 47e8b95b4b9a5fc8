"""Each subject's mean score in each batch of sweeps, and the Monte Carlo noise that they show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ngme_core.codes import Floats, Ints


class Spread(NamedTuple):
    outer: Floats  # the sum of s s' for the subjects' expected scores s
    noise: Floats  # the covariance of the sum of their mean scores
    correction: Floats  # that sum, less what it would be if all of a subject's batches counted alike


@dataclass
class _Batch:
    total: Floats  # over each subject's own sweeps. Single precision is ample for a noise, and halves the memory.
    repeats: Ints
    sweeps: int = 0
    plain: Floats | float = 0.0  # the sum over subjects, in which each has counted once


def _mean(batches: Sequence[_Batch]) -> tuple[Floats, Floats]:
    """Each subject's mean score over its own sweeps, and their number."""
    total, count = batches[0].total.astype(float), np.sum([own.sweeps * own.repeats for own in batches], axis=0)
    for batch in batches[1:]:
        total += batch.total
    total /= count[:, None]
    return total, count[:, None]


class Batches:
    """A subject's batches count by its own sweeps in them. So once it gets many, it matters little where it stuck."""

    def __init__(self) -> None:
        self._batches: dict[int, _Batch] = {}

    def add(self, number: int, subjects: Ints, scores: Floats, sweeps: int, repeats: Ints) -> None:
        """`repeats` are every subject's sweeps for one of `sweeps`, and stay the same through a batch."""
        if number not in self._batches:
            self._batches[number] = _Batch(np.zeros((len(repeats), scores.shape[1]), np.float32), repeats)
        batch = self._batches[number]
        batch.total[subjects] += (sweeps * repeats[subjects])[:, None] * scores
        batch.sweeps, batch.plain = batch.sweeps + sweeps, batch.plain + sweeps * scores.sum(axis=0)

    def keep(self, numbers: list[int]) -> int:
        """Forget the others, and return how many there are."""
        self._batches = {number: batch for number, batch in self._batches.items() if number in numbers}
        return len(self._batches)

    @property
    def sweeps(self) -> int:
        return sum(batch.sweeps for batch in self._batches.values())

    @property
    def means(self) -> Floats:
        return _mean(list(self._batches.values()))[0]

    def spread(self, width: int, whitener: Floats | None) -> tuple[Spread, Floats]:
        """From the means of each `width` batches in a row, as single ones would miss slow changes.

        Subjects are independent, so a few means of each give many degrees of freedom. Also returned is each subject's
        difficulty: the total variance of its mean score times `whitener`, if there is one, times its sweeps.
        """
        batches = list(self._batches.values())
        runs = [batches[start : start + width] for start in range(len(batches) - width + 1)]
        mean, count = _mean(batches)
        weight = len(runs) * count - sum(batch.sweeps * batch.repeats[:, None] for run in runs for batch in run)
        noise, own_noise = np.zeros((mean.shape[1],) * 2), np.zeros(len(mean))
        for run in runs:
            deviation, own = _mean(run)
            deviation -= mean
            deviation *= np.sqrt(own / weight)
            noise += deviation.T @ deviation
            if whitener is not None:
                deviation = deviation @ whitener
                own_noise += np.einsum("ij,ij->i", deviation, deviation)
        plain = sum(batch.plain for batch in batches) / self.sweeps
        return Spread(mean.T @ mean - noise, noise, mean.sum(axis=0) - plain), own_noise * count[:, 0]
