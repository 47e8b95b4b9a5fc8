"""Repeated measures: y = X beta + sqrt(V) e, with one V a subject, and e Normal with a covariance over the visits.

With W the inverse of that covariance at a subject's d visits, the residuals r, u = W r and Q = r'u,

    log p(y) = (log |W| - d log 2 pi) / 2 + log E[V^(-d/2) exp(-Q / 2V)],

and with w = E[1 / V | y] the scores are w X'u for beta, and (w u u' - W) / 2 for the covariance. V is a GIG before and
after the data, so all of it is exact. Subjects with one pattern of visits share their W.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ngme_core.banded import Run, Swept
from ngme_core.codes import NORMAL, Families, Floats, Ints, Layout
from ngme_core.lanes import kernels
from ngme_core.schedule import Effort

_NU_STEP = 1e-4  # of the central difference in log nu
_ROUNDING = 1e-15  # of the largest eigenvalue of a cross-product, below which another is not known


def _log_gig_integral(p: Floats, a: float, b: Floats) -> Floats:
    """Return the log of the integral of V^(p - 1) exp(-(a V + b / V) / 2)."""
    if a == 0:
        return special.gammaln(-p) + p * np.log(b / 2)
    x = np.sqrt(a * b)
    return np.log(2 * special.kve(p, x)) - x + p / 2 * np.log(b / a)


def _log_mixture(family: str, log_nu: float, d: Ints, Q: Floats) -> Floats:
    """Return log E[V^(-d/2) exp(-Q / 2V)]."""
    if family == NORMAL:
        return -Q / 2
    p, a, b = kernels.prior(family, np.exp(log_nu), np.ones(1))[:, 0]
    return _log_gig_integral(p - d / 2, a, b + Q) - _log_gig_integral(p, a, b)


class _Evaluated(NamedTuple):
    """Each subject's terms at one theta. Arrays over the visits are zero at those that a subject lacks."""

    u: Floats  # (subjects, visits)
    w: Floats
    by_nu: Floats
    loglik: Floats
    W: Floats  # (patterns, visits, visits)


class _Patterns:
    """Some subjects, sorted by their arm and the visits that they have. `subjects` and `rows` are the chain's."""

    def __init__(self, subjects: Ints, row_at: Ints, arm: Ints, X: Floats) -> None:
        """`row_at` (all subjects, visits) has the row of each visit, or -1."""
        keys = np.column_stack([arm[subjects], row_at[subjects] >= 0])
        codes = keys @ 2 ** np.arange(keys.shape[1])[::-1]
        _, examples, pattern = np.unique(codes, return_index=True, return_inverse=True)
        order = np.argsort(pattern, kind="stable")
        self.subjects = subjects[order]
        self.pattern = pattern[order]
        self.edges = np.searchsorted(self.pattern, np.arange(len(examples) + 1))
        self.arm = keys[examples, 0]  # of each pattern
        self._has_visit = keys[examples, 1:].astype(bool)

        self.is_row = self._has_visit[self.pattern]
        self.rows = row_at[self.subjects][self.is_row]
        self.counts = self.is_row.sum(axis=1)
        self.X = X[self.rows]

    def precisions(self, covariances: Floats) -> tuple[Floats, Floats]:
        """Return W and log |W| of each pattern, from the covariance of each arm."""
        has_both = self._has_visit[:, :, None] & self._has_visit[:, None, :]
        padded = np.where(has_both, covariances[self.arm], np.eye(has_both.shape[1]))
        return np.linalg.inv(padded) * has_both, -np.linalg.slogdet(padded)[1]

    def by_visit(self, by_row: Floats) -> Floats:
        padded = np.zeros(self.is_row.shape + by_row.shape[1:])
        padded[self.is_row] = by_row
        return padded

    @cached_property
    def condensed(self) -> tuple[Floats, Ints]:
        """Few designs (any, visits, p) that have the same cross-products in each pattern as X, and their patterns.

        Most columns of X at one visit are multiples of those at another, so a handful can stand for thousands.
        """
        X = self.by_visit(self.X)
        designs = []
        for start, stop in pairwise(self.edges):
            wide = X[start:stop].reshape(stop - start, -1)
            if len(wide) > wide.shape[1]:
                wide = _spanning_rows(wide.T @ wide)
            else:
                variances, axes = np.linalg.eigh(wide @ wide.T)
                wide = axes[:, variances > len(wide) * _ROUNDING * variances[-1]].T @ wide
            designs.append(wide.reshape(len(wide), *X.shape[1:]))
        return np.concatenate(designs), np.repeat(np.arange(len(designs)), [len(design) for design in designs])


def _spanning_rows(product: Floats) -> Floats:
    """Return the fewest rows R with R'R = product."""
    variances, axes = np.linalg.eigh(product)
    is_kept = variances > len(product) * _ROUNDING * variances.max(initial=0)
    return (axes[:, is_kept] * np.sqrt(variances[is_kept])).T


def covariances_in(theta: Floats, layout: Layout, visits: int) -> Floats:
    """Return that of each arm. Their lower triangles lie where an event's parameters would."""
    i, j = np.tril_indices(visits)
    entries = theta[layout.event].reshape(-1, len(i))
    covariances = np.empty((len(entries), visits, visits))
    covariances[:, i, j] = entries
    covariances[:, j, i] = entries
    return covariances


class RepeatedChain:
    """A `Chain` that samples nothing. Each row has a `cell`, which is its arm times `visits`, plus its visit."""

    def __init__(self, starts: Ints, cell: Ints, visits: int, y: Floats, X: Floats, layout: Layout) -> None:
        self.lengths = np.diff(starts)
        self.steps = len(y)
        self._y = y
        self._X = X
        self._layout = layout
        self._visits = visits
        self._arm = cell[starts[:-1]] // visits
        subjects = np.arange(len(self.lengths))
        self._row_at = np.full((len(subjects), visits), -1)
        self._row_at[subjects.repeat(self.lengths), cell % visits] = np.arange(len(y))
        self._everyone = _Patterns(subjects, self._row_at, self._arm, X)

    def restart(self) -> None:
        pass

    def another(self) -> Self:
        return self

    def set_effort(self, effort: Effort) -> float:
        return 1.0

    def fixed_information(self, theta: Floats) -> Floats:
        """Return X'W X of the Gaussian model."""
        X, pattern = self._everyone.condensed
        W, _ = self._everyone.precisions(covariances_in(theta, self._layout, self._visits))
        shape = (len(X) * self._visits, X.shape[2])
        return X.reshape(shape).T @ (W[pattern] @ X).reshape(shape)

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept:
        patterns = self._everyone
        if weights is not None:
            patterns = _Patterns(np.flatnonzero(weights), self._row_at, self._arm, self._X)
        weights = np.ones(len(patterns.subjects)) if weights is None else weights[patterns.subjects]
        family = families.noises[0].family
        size = self._layout.size

        with np.errstate(all="ignore"):  # the optimiser steps back from what is not finite
            here = self._evaluate(patterns, family, theta[0])
            scores = self._scores(patterns, here)
            change = np.zeros((len(theta) - 1, size))
            if run.probe_every:
                for number, probe in enumerate(theta[1:]):
                    change[number] = self._total_score(patterns, self._evaluate(patterns, family, probe), weights)
                change -= self._total_score(patterns, here, weights)

        offset_scores = None
        if run.offset_scores:
            offset_scores = np.zeros(self.steps)
            offset_scores[patterns.rows] = (here.u * here.w[:, None])[patterns.is_row]
        return Swept(patterns.subjects, weights, scores, here.loglik, np.zeros((size, size)), change, offset_scores)

    def _evaluate(self, patterns: _Patterns, family: str, theta: Floats) -> _Evaluated:
        W, log_determinants = patterns.precisions(covariances_in(theta, self._layout, self._visits))
        r = patterns.by_visit(self._y[patterns.rows] - patterns.X @ theta[self._layout.linear])
        u = np.empty_like(r)
        for number, (start, stop) in enumerate(pairwise(patterns.edges)):
            u[start:stop] = r[start:stop] @ W[number]
        Q = np.einsum("ij,ij->i", r, u)
        d = patterns.counts

        log_nu = theta[self._layout.noises[0].log_nu]
        mixture = _log_mixture(family, log_nu, d, Q)
        w = np.exp(_log_mixture(family, log_nu, d + 2, Q) - mixture)
        by_nu = _log_mixture(family, log_nu + _NU_STEP, d, Q) - _log_mixture(family, log_nu - _NU_STEP, d, Q)
        loglik = mixture + (log_determinants[patterns.pattern] - d * np.log(2 * np.pi)) / 2
        return _Evaluated(u, w, by_nu / (2 * _NU_STEP), loglik, W)

    def _in_lower_triangle(self, by_entry: Floats) -> Floats:
        """Return the scores of a covariance's own entries, from twice its derivatives in all (any, visits, visits)."""
        i, j = np.tril_indices(self._visits)
        return by_entry[:, i, j] * np.where(i == j, 0.5, 1.0)

    def _scores(self, patterns: _Patterns, here: _Evaluated) -> Floats:
        """Return those of each subject."""
        layout = self._layout
        weighted = here.u * here.w[:, None]
        scores = np.zeros((len(weighted), layout.size))
        first_rows = np.cumsum(patterns.counts) - patterns.counts
        scores[:, layout.linear] = np.add.reduceat(patterns.X * weighted[patterns.is_row][:, None], first_rows)
        scores[:, layout.noises[0].log_nu] = here.by_nu

        by_entry = self._in_lower_triangle(weighted[:, :, None] * here.u[:, None, :] - here.W[patterns.pattern])
        entries = by_entry.shape[1]
        places = layout.event.start + entries * patterns.arm[patterns.pattern][:, None] + np.arange(entries)
        np.put_along_axis(scores, places, by_entry, axis=1)
        return scores

    def _total_score(self, patterns: _Patterns, here: _Evaluated, weights: Floats) -> Floats:
        """Return the weighted sum of `_scores`, in far less time."""
        layout = self._layout
        weighted = here.u * (here.w * weights)[:, None]
        total = np.zeros(layout.size)
        total[layout.linear] = weighted[patterns.is_row] @ patterns.X
        total[layout.noises[0].log_nu] = weights @ here.by_nu

        by_arm = np.zeros_like(covariances_in(total, layout, self._visits))
        np.add.at(by_arm, patterns.arm, -np.bincount(patterns.pattern, weights)[:, None, None] * here.W)
        edges = patterns.edges[np.searchsorted(patterns.arm, np.arange(len(by_arm) + 1))]
        for arm, (start, stop) in enumerate(pairwise(edges)):
            by_arm[arm] += weighted[start:stop].T @ here.u[start:stop]
        total[layout.event] = self._in_lower_triangle(by_arm).ravel()
        return total
