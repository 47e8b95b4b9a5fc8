"""Subjects with no process, as integrals over their random effects. See lanes/integrals/integrand.pxd.

The kernels work in standard units. The effects are U = root x - mu, where x = skew V + sqrt(V) N and skew = root⁻¹ mu.
A row with the noise's scale s and its skew k = mu / sigma then has

    low, high = (y - X beta + D mu ∓ half) / s + k,        a = D root / s.

This module takes rows there, and brings the scores back by the chain rule. Arrays have the values of the parameters,
called points, on their first axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ngme_core import negative_binomial
from ngme_core.codes import NORMAL, Families, Floats, Ints, Layout, Observed
from ngme_core.lanes import kernels
from ngme_core.log_densities import Table, density_table, odds_table, prior_table

EXACT, TRIALS, INTERVAL, POISSON = kernels.ROW_KINDS

# The columns of `Means`.
_BY_LOW, _BY_HIGH, _BY_SHAPE, _BY_SKEW, _ROW_BY_X = range(5)
_LOG_INTEGRAL, _PRIOR_BY_NU, _MEAN_V, _MEAN_X = range(4)

_MOST_SKEW = 300.0  # in standard units. Beyond it the tables have too few digits. No fit's coordinates reach it.


class Accuracy(NamedTuple):
    roughness: float  # the most that passes; see lanes/integrals/lattice.pyx
    most_nodes: int  # about one peak


class Integrands(NamedTuple):
    """What the kernels take."""

    kind: Ints  # (rows,)
    ends: Floats  # (points, rows, 2)
    counts: Floats  # (points, rows, 2)
    loadings: Floats  # (points, rows, q)
    skew: Floats  # (points, q)
    priors: list[Table | None]
    densities: list[Table | None]
    odds: list[Table | None]
    with_shape: bool


class Means(NamedTuple):
    """What they give: posterior means, and for each subject any relative error that is left."""

    subjects: Floats  # (points, subjects, _MEAN_X + q)
    rows: Floats  # (points, rows, _ROW_BY_X + q)
    errors: Floats


class Discrete(NamedTuple):
    """Responses that are not continuous. Each row's y is then where its signal gives even odds, or a mean of 1."""

    law: str  # "logit", "probit", "poisson" or "negbin". The last has its dispersion as the noise's nu.
    counts: Floats | None = None  # (rows, 2): failures and successes, or 0 and the count. None for single grades.


class PlainRows(NamedTuple):
    """Rows of one outcome, each of which has a response."""

    y: Floats
    X: Floats
    D: Floats
    observed: Observed
    discrete: Discrete | None = None

    def take(self, rows: slice | Ints) -> "PlainRows":
        discrete = self.discrete
        if discrete and discrete.counts is not None:
            discrete = discrete._replace(counts=discrete.counts[rows])
        return PlainRows(self.y[rows], self.X[rows], self.D[rows], self.observed.take(rows), discrete)


# Adds up a number for each row (points, rows) times its row of a design (rows, m), to (points or subjects, m).
_RowSum = Callable[[Floats, Floats], Floats]


class Standardised:
    """Some rows in standard units, at each row of `theta`."""

    def __init__(self, rows: PlainRows, families: Families, layout: Layout, theta: Floats) -> None:
        self._rows = rows
        self._layout = layout
        self._is_mixed = families.effects != NORMAL
        self._law = rows.discrete.law if rows.discrete else None
        self._root = theta[:, layout.root].reshape(len(theta), layout.q, layout.q)
        self._mu = theta[:, layout.skew]
        self._inverse_root = np.zeros_like(self._root)
        if self._is_mixed:
            self._root = _with_spread(self._root, self._mu)
            self._inverse_root = np.linalg.pinv(self._root)
        self._skew = np.einsum("nab,nb->na", self._inverse_root, self._mu)

        (noise,) = layout.noises
        self._noise_nu = np.exp(theta[:, noise.log_nu])
        self._sigma = np.ones(len(theta)) if self._law else np.exp(theta[:, noise.log_sigma])
        self._noise_skew = theta[:, noise.mu] / self._sigma
        self._precision = self._inverse_scales(theta)
        self._kind = self._kinds()
        self.integrands = Integrands(
            kind=self._kind,
            ends=self._ends(theta),
            counts=self._counts(),
            loadings=np.ascontiguousarray((rows.D @ self._root) * self._precision[:, :, None]),
            skew=np.ascontiguousarray(self._skew),
            priors=self._priors(families, np.exp(theta[:, layout.effects_nu])),
            densities=self._noise_tables(density_table, families, is_needed=not self._law),
            odds=self._noise_tables(odds_table, families, is_needed=self._has_odds_table),
            with_shape=self._law == "negbin" or (not self._law and families.noises[0].family != NORMAL),
        )

    # To standard units

    def _inverse_scales(self, theta: Floats) -> Floats:
        """Return 1 / s (points, rows or 1)."""
        observed = self._rows.observed
        inverse = 1 / self._sigma[:, None]
        if observed.log_scale is not None:
            inverse = inverse * np.exp(-observed.log_scale)
        if observed.S is not None:
            inverse = inverse * np.exp(-theta[:, self._rows.X.shape[1] : self._layout.p] @ observed.S.T)
        return inverse

    def _kinds(self) -> Ints:
        rows = self._rows
        if rows.discrete and rows.discrete.counts is not None:
            return np.full(len(rows.y), POISSON if self._law == "poisson" else TRIALS)
        kind = np.full(len(rows.y), EXACT)
        if rows.observed.side is not None:
            kind[rows.observed.side != 0] = TRIALS
        if rows.observed.half is not None:
            kind[rows.observed.half > 0] = INTERVAL
        return kind

    def _ends(self, theta: Floats) -> Floats:
        rows = self._rows
        beta = theta[:, : rows.X.shape[1]]
        middle = rows.y - beta @ rows.X.T
        if self._mu.any():
            middle += self._mu @ rows.D.T
        middle *= self._precision
        middle += np.log(self._noise_nu)[:, None] if self._law == "negbin" else self._noise_skew[:, None]
        half: Floats | float = 0.0
        if rows.observed.half is not None:
            change = 0.0 if rows.observed.half_slopes is None else beta @ rows.observed.half_slopes.T
            half = (rows.observed.half + change) * self._precision
        ends = np.empty((*middle.shape, 2))
        np.subtract(middle, half, out=ends[:, :, 0])
        np.add(middle, half, out=ends[:, :, 1])
        return ends

    def _counts(self) -> Floats:
        """A negative binomial counts the successes before k failures, for the dispersion k, at the odds mean / k."""
        rows = self._rows
        if rows.discrete and rows.discrete.counts is not None:
            counts = rows.discrete.counts
        else:
            side = np.zeros(len(rows.y)) if rows.observed.side is None else rows.observed.side
            counts = np.column_stack([side < 0, side > 0]).astype(float)
        shape = (len(self._sigma), *counts.shape)
        if self._law != "negbin":
            return np.broadcast_to(np.ascontiguousarray(counts), shape)
        by_point = np.broadcast_to(counts, shape).copy()
        by_point[:, :, 0] = self._noise_nu[:, None]
        return by_point

    def _priors(self, families: Families, nus: Floats) -> list[Table | None]:
        lengths = np.linalg.norm(self._skew, axis=1).tolist()
        return [prior_table(families.effects, nu, skew, self._layout.q) for nu, skew in zip(nus, lengths, strict=True)]

    @property
    def _has_odds_table(self) -> bool:
        return self._law == "probit" or (not self._law and bool((self._kind != EXACT).any()))

    def _noise_tables(
        self, table: Callable[[str, float, float], Table | None], families: Families, is_needed: bool
    ) -> list[Table | None]:
        if not is_needed:
            return [None] * len(self._sigma)
        return [
            table(families.noises[0].family, *shape) for shape in zip(self._noise_nu, self._noise_skew, strict=True)
        ]

    # And back

    def integrate(self, starts: Ints, accuracy: Accuracy, ticket: Ints) -> Means:
        """Return the means of the subjects who start at these rows."""
        points, rows, q = self.integrands.loadings.shape
        subjects = len(starts) - 1
        means = Means(
            np.empty((points, subjects, _MEAN_X + q)), np.empty((points, rows, _ROW_BY_X + q)), np.empty(subjects)
        )
        kernels.integrate(self.integrands, starts[:-1], starts[1:], accuracy, means, ticket)
        return means

    def logliks(self, means: Means, starts: Ints) -> Floats:
        """Return each subject's, at the first point."""
        return means.subjects[0, :, _LOG_INTEGRAL] + _sums_by_subject(self._log_constants(), starts)

    def _log_constants(self) -> Floats:
        """Return what the kernels leave out of each row's log-likelihood."""
        below, above = self.integrands.counts[0].T
        if self._law == "poisson":
            return -special.gammaln(above + 1)
        if self._law == "negbin":
            return negative_binomial.log_coefficient(below, above)
        if self._rows.discrete and self._rows.discrete.counts is not None:
            return -special.betaln(below + 1, above + 1) - np.log(below + above + 1)
        return np.where(self._kind == EXACT, np.log(self._precision[0]), 0)

    def effects(self, means: Means) -> Floats:
        """Return the posterior means of U and then of its V (subjects, q + 1), at the first point."""
        U = means.subjects[0, :, _MEAN_X:] @ self._root[0].T - self._mu[0]
        return np.column_stack([U, means.subjects[0, :, _MEAN_V]])

    def signal_scores(self, means: Means) -> Floats:
        """Return the score of an offset in each row's signal (points, rows)."""
        return -(means.rows[:, :, _BY_LOW] + means.rows[:, :, _BY_HIGH]) * self._precision

    def subject_scores(self, means: Means, starts: Ints) -> Floats:
        """Return each subject's score (subjects, size) at the first point."""
        first = slice(0, 1)
        return self._scores(means, first, lambda x, M: _sums_by_subject(x[0, :, None] * M, starts), means.subjects[0])

    def total_scores(self, means: Means, starts: Ints, weights: Floats) -> Floats:
        """Return the weighted sum of the subjects' scores at each point (points, size)."""
        of_rows = np.repeat(weights, np.diff(starts))[:, None]
        return self._scores(means, slice(None), lambda x, M: x @ (of_rows * M), weights @ means.subjects)

    def _scores(self, means: Means, points: slice, row_sum: _RowSum, of_prior: Floats) -> Floats:
        """`of_prior` has `Means.subjects`, summed as `row_sum` does.

        A score is the posterior mean of the integrand's (Fisher's identity). With g = -(by_low + by_high) / s for each
        row, and t = root'⁻¹ E[x - skew V] for the prior:

            beta: sum X' g,        root: sum D' E[g x'] - t skew',        mu: t - sum D' g.
        """
        rows = self._rows
        layout = self._layout
        of_rows = means.rows[points]
        precision = self._precision[points]
        by_signal = -(of_rows[:, :, _BY_LOW] + of_rows[:, :, _BY_HIGH]) * precision
        scores = np.zeros((len(of_prior), layout.size))

        by_beta = row_sum(by_signal, rows.X)
        if rows.observed.half_slopes is not None:
            by_beta += row_sum(
                (of_rows[:, :, _BY_HIGH] - of_rows[:, :, _BY_LOW]) * precision, rows.observed.half_slopes
            )
        scores[:, : rows.X.shape[1]] = by_beta

        by_root = np.zeros((len(scores), layout.q, layout.q))
        for column in range(layout.q):
            by_root[:, :, column] = -row_sum(of_rows[:, :, _ROW_BY_X + column] * precision, rows.D)
        if self._is_mixed:
            skew = self._skew[points]
            by_skew = of_prior[:, _MEAN_X:] - skew * of_prior[:, _MEAN_V, None]
            through_skew = (by_skew[:, None, :] @ self._inverse_root[points])[:, 0]
            by_root -= through_skew[:, :, None] * skew[:, None, :]
            scores[:, layout.skew] = through_skew - row_sum(by_signal, rows.D)
            scores[:, layout.effects_nu] = of_prior[:, _PRIOR_BY_NU]
        scores[:, layout.root] = by_root.reshape(len(scores), -1)

        if self._law == "negbin":
            scores[:, layout.noises[0].log_nu] = self._dispersion_score(of_rows, points, row_sum)
        elif not self._law:
            self._fill_noise_scores(scores, of_rows, points, row_sum)
        return scores

    def _dispersion_score(self, of_rows: Floats, points: slice, row_sum: _RowSum) -> Floats:
        """Return that of log k, which is added to each row's end, and whose k is its failures and in its constant."""
        dispersion = self._noise_nu[points, None]
        counts, of_row = np.unique(self.integrands.counts[0, :, 1], return_inverse=True)
        through_constant = negative_binomial.log_coefficient_slope(dispersion, counts)
        by_log = of_rows[:, :, _BY_LOW] + dispersion * (of_rows[:, :, _BY_SHAPE] + through_constant[:, of_row])
        return row_sum(by_log, np.ones((len(of_row), 1)))[:, 0]

    def _fill_noise_scores(self, scores: Floats, of_rows: Floats, points: slice, row_sum: _RowSum) -> None:
        """The ends less the skew, the loadings and an exact row's density all go as 1 / s. The skew is mu / sigma."""
        (noise,) = self._layout.noises
        skew = self._noise_skew[points]
        ends = self.integrands.ends[points]
        by_ends = of_rows[:, :, _BY_LOW] + of_rows[:, :, _BY_HIGH]
        through_effects = np.einsum("nrq,nrq->nr", self.integrands.loadings[points], of_rows[:, :, _ROW_BY_X:])
        through_ends = ends[:, :, 0] * of_rows[:, :, _BY_LOW] + ends[:, :, 1] * of_rows[:, :, _BY_HIGH]
        by_log_scale = through_effects - through_ends + skew[:, None] * by_ends - (self._kind == EXACT)

        ones = np.ones((len(self._kind), 1))
        by_skew = row_sum(by_ends + of_rows[:, :, _BY_SKEW], ones)[:, 0]
        scores[:, noise.log_sigma] = row_sum(by_log_scale, ones)[:, 0] - skew * by_skew
        scores[:, noise.mu] = by_skew / self._sigma[points]
        scores[:, noise.log_nu] = row_sum(of_rows[:, :, _BY_SHAPE], ones)[:, 0]
        if self._rows.observed.S is not None:
            scores[:, self._rows.X.shape[1] : self._layout.p] = row_sum(by_log_scale, self._rows.observed.S)

    # Predictions, at the first point

    def directions(self, D: Floats) -> tuple[Floats, Floats]:
        """Return b and c such that d'U = b'x + c, for each row of D."""
        return np.ascontiguousarray(D @ self._root[0]), -D @ self._mu[0]

    def marginals(self, first: Ints, last: Ints, D: Floats, accuracy: Accuracy, count: int) -> tuple[Floats, Floats]:
        """Return the values and the masses (questions, count) of each d'U, given the rows from `first` to `last`."""
        directions, shifts = self.directions(D)
        values = np.zeros((len(D), count))
        masses = np.full((len(D), count), 1 / count)
        if self._layout.q:
            kernels.marginals(self.integrands, first, last, accuracy, directions, values, masses)
        return values + shifts[:, None], masses


def _with_spread(root: Floats, mu: Floats) -> Floats:
    """Return the roots, with a little variance added along mu in any that has next to none there."""
    skew = np.linalg.pinv(root) @ mu[:, :, None]
    is_in_range = np.isclose((root @ skew)[:, :, 0], mu, rtol=1e-6, atol=1e-12).all(axis=1)
    is_fine = is_in_range & (np.linalg.norm(skew, axis=(1, 2)) <= _MOST_SKEW)
    widened = np.linalg.qr(np.concatenate([root.mT, mu[:, None] / _MOST_SKEW], axis=1)).R.mT
    return np.where(is_fine[:, None, None], root, widened)


def _sums_by_subject(by_row: Floats, starts: Ints) -> Floats:
    """Every subject has a row."""
    return np.add.reduceat(by_row, starts[:-1])
