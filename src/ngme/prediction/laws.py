"""The predictive distribution of a response that is not continuous, for each of some questions.

Such a response is a whole number from 0 on: a count, or the number of its level.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from ngme.design.responses import Response
from ngme.model.links import LINK_OF
from ngme.prediction.signals import Signals
from ngme.tables import EXACT_INTEGER_LIMIT
from ngme_core import negative_binomial
from ngme_core.codes import Floats, Ints

_LEAST_PROBABILITY = 1e-300  # stands for zero in a log score
_CRPS_TAIL = 1e-3  # Beyond the quantiles at this level, its squares add next to nothing.
_CRPS_TERMS = 40  # on either side of the response. More are summed in strides.
_LEAST_WIDTH = 0.7  # of a count's likelihood, in spacings of the signal's values, that those can resolve
_LARGEST_SIGNAL = 300.0  # whose exponential can still be squared


class Law(ABC):
    """`highest` is each question's largest possible response."""

    highest: Floats

    @abstractmethod
    def at_most(self, k: Floats, questions: Ints) -> Floats:
        """Return P(y ≤ k) of these questions, for whole k from 0 to below their highest."""

    @abstractmethod
    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance, as the user counts the response."""

    def cumulative(self, k: Floats) -> Floats:
        """Return P(y ≤ k) for any whole k, and NaN for NaN."""
        result = np.where(np.isnan(k), np.nan, k >= self.highest)
        inner = np.flatnonzero((k >= 0) & (k < self.highest))
        result[inner] = self.at_most(k[inner], inner)
        return result

    def log_mass(self, k: Floats) -> Floats:
        return np.log(np.maximum(self.cumulative(k) - self.cumulative(k - 1), _LEAST_PROBABILITY))

    def quantile(self, level: Floats) -> Floats:
        """Return the least k with P(y ≤ k) ≥ level, or infinity if that is too large to count.

        It doubles k, and then halves the range that is left.
        """
        too_low = np.full(len(level), -1.0)
        enough = np.minimum(self.highest, EXACT_INTEGER_LIMIT)
        while (enough - too_low > 1).any():
            open_questions = np.flatnonzero(enough - too_low > 1)
            low = too_low[open_questions]
            k = np.minimum(2 * low + 2, (low + enough[open_questions]) // 2)
            is_enough = self.at_most(k, open_questions) >= level[open_questions]
            enough[open_questions[is_enough]] = k[is_enough]
            too_low[open_questions[~is_enough]] = k[~is_enough]
        return np.where(enough < EXACT_INTEGER_LIMIT, enough, np.inf)

    def crps(self, y: Floats) -> Floats:
        """Return the sum over k of (P(y ≤ k) - [y ≤ k])², which is the ranked probability score."""
        low = self.quantile(np.full(len(y), _CRPS_TAIL))
        high = self.quantile(np.full(len(y), 1 - _CRPS_TAIL))
        low, high = np.minimum([low, high], EXACT_INTEGER_LIMIT)
        inside = np.clip(y, low, high)
        return np.abs(y - inside) + self._squares(low, inside, step=0.0) + self._squares(inside, high, step=1.0)

    def _squares(self, start: Floats, stop: Floats, step: float) -> Floats:
        """Return the sum of (P(y ≤ k) - step)² from `start` to before `stop`. Long strides grow with k, as tails do."""
        shares = np.linspace(0, 1, _CRPS_TERMS + 1)[:, None]
        geometric = np.round((start + 1) * ((stop + 1) / (start + 1)) ** shares) - 1
        edges = np.where(stop - start > _CRPS_TERMS, geometric, np.minimum(start + shares * _CRPS_TERMS, stop).round())
        total = np.zeros(len(start))
        for left, right in zip(edges[:-1], edges[1:], strict=True):
            some = np.flatnonzero(right > left)
            middle = (left[some] + right[some] - 1) // 2
            total[some] += (right - left)[some] * (self.at_most(middle, some) - step) ** 2
        return total


class Levels(Law):
    """That of a binary or a graded response. `below` (questions, levels - 1) has P(y ≤ k)."""

    def __init__(self, response: Response, below: Floats) -> None:
        self._below = np.maximum.accumulate(below.clip(0, 1), axis=1)
        self._scores = response.scores
        self.highest = np.full(len(below), float(below.shape[1]))
        self.masses = np.diff(self._below, prepend=0, append=1)

    def at_most(self, k: Floats, questions: Ints) -> Floats:
        return self._below[questions, k.astype(np.int64)]

    def moments(self) -> tuple[Floats, Floats]:
        mean = self.masses @ self._scores
        return mean, (self.masses * (self._scores - mean[:, None]) ** 2).sum(axis=1)

    def crps(self, y: Floats) -> Floats:
        is_reached = np.arange(self._below.shape[1]) >= y[:, None]
        return (self._below - is_reached) ** 2 @ np.diff(self._scores)


class Counts(Law):
    """A mixture over `signals`, with their offsets. `dispersion` is infinite unless it is negative binomial."""

    def __init__(self, response: Response, signals: Signals, trials: Floats | None, dispersion: float) -> None:
        self._link = LINK_OF[response.link]
        self._signals = signals._replace(values=signals.values.clip(-_LARGEST_SIGNAL, _LARGEST_SIGNAL))
        self._spacing = np.gradient(signals.values, axis=1)
        self._trials = trials
        self._dispersion = dispersion
        self.highest = np.full(len(signals.values), np.inf) if trials is None else trials

    def _resolved(self, k: Floats, questions: Ints) -> tuple[Floats, Floats]:
        """Return the signals, and the factor by which each has been drawn towards the one that gives the mean k.

        A large count's likelihood is narrower than their spacing. This widens it just enough for the sum to see it.
        """
        if self._trials is None:
            centre = np.log(k + 0.5)
            width = np.sqrt(1 / (k + 0.5) + 1 / self._dispersion)
        else:
            trials = self._trials[questions] + 1
            share = (k + 0.5) / trials
            centre = self._link.function(share)
            error = np.sqrt(share * (1 - share) / trials) / 2
            width = self._link.function(share + error) - self._link.function(share - error)
        factor = width[:, None] / np.maximum(width[:, None], _LEAST_WIDTH * self._spacing[questions])
        return centre[:, None] + factor * (self._signals.values[questions] - centre[:, None]), factor

    def at_most(self, k: Floats, questions: Ints) -> Floats:
        signals, _ = self._resolved(k, questions)
        k = k[:, None]
        if self._trials is not None:
            given = special.betainc(self._trials[questions, None] - k, k + 1, self._link.inverse(-signals))
        elif np.isinf(self._dispersion):
            given = special.pdtr(k, np.exp(signals))
        else:
            given = special.betainc(self._dispersion, k + 1, special.expit(np.log(self._dispersion) - signals))
        return (self._signals.masses[questions] * given).sum(axis=1)

    def log_mass(self, k: Floats) -> Floats:
        signals, factor = self._resolved(k, np.arange(len(k)))
        k = k[:, None]
        if self._trials is not None:
            failures = self._trials[:, None] - k
            chances = special.xlogy(k, self._link.inverse(signals)) + special.xlogy(
                failures, self._link.inverse(-signals)
            )
            given = chances - special.betaln(failures + 1, k + 1) - np.log(failures + k + 1)
        elif np.isinf(self._dispersion):
            given = k * signals - np.exp(signals) - special.gammaln(k + 1)
        else:
            log_odds = signals - np.log(self._dispersion)
            chances = k * special.log_expit(log_odds) + self._dispersion * special.log_expit(-log_odds)
            given = chances + negative_binomial.log_coefficient(self._dispersion, k)
        return special.logsumexp(given, b=factor * self._signals.masses, axis=1)

    def moments(self) -> tuple[Floats, Floats]:
        means = self._link.inverse(self._signals.values)
        return self.moments_from(self._signals.mean_of(means), self._signals.mean_of(means**2))

    def moments_from(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Return them from the first two moments of the inverse link of the signal."""
        between = np.where(np.isinf(second), np.inf, second - first**2).clip(0)
        if self._trials is not None:
            return self._trials * first, self._trials * (first - second) + self._trials**2 * between
        return first, first + between + np.where(np.isinf(second), 0, second / self._dispersion)
