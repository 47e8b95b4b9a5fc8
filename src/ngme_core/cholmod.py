"""The Gibbs chain for any sparse K, h and A, on one block-diagonal system for the whole cohort.

The unknowns are W and the N of U = mu (V - 1) + sqrt(V) root N. Their posterior is the weighted least-squares
fit of the rows [K, 0], [A, sqrt(V) D root] and [0, I], and every score follows from the rows' residuals and
the selected inverse. It shares only the samplers and transports of V with the banded kernels.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.linalg import splu

from ngme_core import codes
from ngme_core.banded import Run, Swept
from ngme_core.codes import Families, Floats, Ints, Layout, Mixing
from ngme_core.elements import Elements
from ngme_core.lanes import kernels
from ngme_core.mixing import draw_mixing
from ngme_core.normal_equations import NormalEquations, sum_by

_GAL_FLOOR = 1e-6  # added to a GAL's V / h, because this solver forms 1 / V
_RATE_STEP = 1e-4
_LOG_NU = (codes.EFFECTS_LOG_NU, codes.PROCESS_LOG_NU, codes.NOISE_LOG_NU)

Ratios = list[Floats]  # V / h of the effects, the process and the noise


class _Fitted(NamedTuple):
    """The factorised system. Its arrays run over the nodes, then the rows, then the effects."""

    entries: Floats
    weights: Floats
    target: Floats
    white: Floats
    h: Floats


class CholmodChain:
    """A `Chain`. A row whose y is NaN is not conditioned on."""

    def __init__(self, elements: Callable[[float], Elements], starts: Ints, y: Floats, X: Floats, D: Floats) -> None:
        self._elements, self._X, self._D = elements, X, D
        self._seen, self._y = ~np.isnan(y), np.nan_to_num(y)
        self._layout = Layout(X.shape[1], D.shape[1])
        one, other = elements(1.0), elements(1.7)
        self._n, q = len(starts) - 1, D.shape[1]
        nodes, rows = len(one.h), len(y)
        self._nodes, self._rows = slice(0, nodes), slice(nodes, nodes + rows)
        self._of_node, self._of_row = (np.repeat(np.arange(self._n), np.diff(at)) for at in (one.first, starts))
        self._of_effect = np.repeat(np.arange(self._n), q)
        self._K_at, self._A_at = (abs(one.K) + abs(other.K)).nonzero(), (abs(one.A) + abs(other.A)).nonzero()
        own = np.arange(self._n * q)
        row = [self._K_at[0], nodes + self._A_at[0], nodes + np.repeat(np.arange(rows), q), nodes + rows + own]
        effect_columns = nodes + own.reshape(self._n, q)[self._of_row].ravel()
        column = [self._K_at[1], self._A_at[1], effect_columns, nodes + own]
        self._order = np.argsort(np.concatenate(row), kind="stable")
        at_row, at_column = (np.concatenate(part).astype(np.int64)[self._order] for part in (row, column))
        self._system = NormalEquations(at_row, at_column, nodes + rows + len(own), nodes + len(own))
        self._of_entry = np.concatenate([self._of_node[self._K_at[0]], self._of_row[self._A_at[0]]])
        self._operator = lru_cache(maxsize=8)(self._compute_operator)
        self.steps = 25 * (max(nodes, rows) + 200)  # what a sweep costs, in steps of the banded kernels
        self.lengths = np.diff(starts)
        self.restart()

    def restart(self) -> None:
        self.ratios: Ratios = [np.ones(self._n), np.ones(self._nodes.stop), np.ones(len(self._y))]
        self._last: Floats | None = None

    def share_effort(self, difficulty: Floats) -> float:
        return 1.0  # all subjects are in one system

    def repeats(self) -> Ints:
        return np.ones(self._n, np.int64)

    def rival(self, theta: Floats) -> None:
        return None  # it could give no subject more sweeps for disagreeing

    def adopt(self, rival: Self, subjects: Ints) -> None:
        raise NotImplementedError("this chain has no rival")

    def _total(self, owner: Ints, values: Floats) -> Floats:
        return sum_by(owner, values, self._n)

    def _compute_operator(self, log_kappa: float) -> tuple[Floats, Floats, Floats]:
        """The entries of K and A, h, and each subject's log |det K|."""
        K, h, A, _ = self._elements(float(np.exp(log_kappa)))
        if not len(h):
            return np.empty(0), h, np.zeros(self._n)
        try:
            lu = splu(K.tocsc())
        except RuntimeError as error:
            raise np.linalg.LinAlgError("K is singular") from error
        pivots = np.log(np.abs(lu.U.diagonal()))[lu.perm_c]
        observed = A[self._A_at] if len(self._A_at[0]) else np.empty(0)
        return np.concatenate([K[self._K_at], observed]), h, self._total(self._of_node, pivots)

    def _solve(self, families: Families, theta: Floats, ratios: Ratios) -> _Fitted:
        layout, V = self._layout, ratios[0][self._of_row]
        entries, h, _ = self._operator(theta[codes.LOG_KAPPA])
        effects = np.sqrt(V)[:, None] * (self._D @ layout.root_of(theta))
        ones = np.ones(len(self._of_effect))
        process_variance = np.exp(2 * theta[codes.PROCESS_LOG_SIGMA]) * h * (ratios[1] + _floor(families.process))
        noise_variance = np.exp(2 * theta[codes.NOISE_LOG_SIGMA]) * (ratios[2] + _floor(families.noise))
        weights = np.concatenate([1 / process_variance, self._seen / noise_variance, ones])
        centred = self._y - self._X @ theta[layout.beta] - (self._D @ theta[layout.skew]) * (V - 1)
        means = theta[codes.PROCESS_MU] * h * (ratios[1] - 1), centred - theta[codes.NOISE_MU] * (ratios[2] - 1)
        target = np.concatenate([*means, 0 * ones])
        entries = np.concatenate([entries, effects.ravel(), ones])[self._order]
        self._system.factorise(entries, weights)
        return _Fitted(entries, weights, target, self._system.whiten(target), h)

    def _transports(self, families: Families, theta: Floats, ratios: Ratios) -> list[Floats]:
        masses = np.ones(self._n), self._operator(theta[codes.LOG_KAPPA])[1], np.ones(len(self._y))
        return [
            kernels.transport_of(family, np.exp(theta[at]), h, h * ratio)
            for family, at, h, ratio in zip(families[:3], _LOG_NU, masses, ratios, strict=True)
        ]

    def _moved(self, families: Families, old: Floats, new: Floats, ratios: Ratios) -> Ratios:
        """V / h carried along its transport from one set of parameters to another."""
        stretch = np.log(self._operator(new[codes.LOG_KAPPA])[1] / self._operator(old[codes.LOG_KAPPA])[1])
        furthest = [np.inf if family == Mixing.CAUCHY else 3.0 for family in families[:3]]  # as in transport.pxi
        return [
            ratio * np.exp(np.clip(drift * (new[at] - old[at] + extra), -most, most))
            for ratio, (drift, _), at, extra, most in zip(
                ratios, self._transports(families, old, ratios), _LOG_NU, (0, stretch, 0), furthest, strict=True
            )
        ]

    def _scores(self, families: Families, theta: Floats, ratios: Ratios, fitted: _Fitted) -> Floats:
        system, layout, nodes, rows, total = self._system, self._layout, self._nodes, self._rows, self._total
        x, covariances = system.colour(fitted.white), system.covariances()
        residual = fitted.target - system.apply(x)
        pull = fitted.weights * residual
        variance = sum_by(system.row, covariances * fitted.entries, len(pull))
        by_log_variance = 0.5 * (pull * residual + fitted.weights * variance - (fitted.weights > 0))
        by_entry = np.empty(len(self._order))
        by_entry[self._order] = pull[system.row] * x[system.column] - fitted.weights[system.row] * covariances
        (drift, rest), (node_drift, node_rest), (row_drift, row_rest) = self._transports(families, theta, ratios)
        scores = np.zeros((self._n, layout.size))
        first_rows = np.flatnonzero(np.diff(self._of_row, prepend=-1))

        def by_subject(values: Floats) -> Floats:
            return np.add.reduceat(values, first_rows)

        scores[:, layout.beta] = by_subject(self._X * pull[rows, None])
        operator_entries = len(self._of_entry)
        by_effects = by_entry[operator_entries : operator_entries + self._D.size].reshape(self._D.shape)
        by_root = by_subject(self._D[:, :, None] * by_effects[:, None, :]).reshape(self._n, -1)
        by_mean, V = by_subject(self._D * pull[rows, None]), ratios[0]
        scores[:, layout.root], scores[:, layout.skew] = np.sqrt(V)[:, None] * by_root, (V - 1)[:, None] * by_mean
        by_log_V = 0.5 * scores[:, layout.root] @ theta[layout.root] + V * (by_mean @ theta[layout.skew])
        scores[:, codes.EFFECTS_LOG_NU] = drift * by_log_V + rest

        V, mu = ratios[2], theta[codes.NOISE_MU]
        by_log_V = V * (by_log_variance[rows] / (V + _floor(families.noise)) + mu * pull[rows])
        scores[:, codes.NOISE_LOG_SIGMA] = 2 * by_subject(by_log_variance[rows])
        scores[:, codes.NOISE_MU] = by_subject(pull[rows] * (V - 1))
        prior = row_rest[first_rows] if families.shared_noise else by_subject(row_rest * self._seen)
        scores[:, codes.NOISE_LOG_NU] = by_subject(row_drift * by_log_V) + prior

        V, mu, by_mean = ratios[1], theta[codes.PROCESS_MU], -pull[nodes] * fitted.h
        by_log_ratio = V * (by_log_variance[nodes] / (V + _floor(families.process)) + mu * by_mean)
        by_nu = node_drift * by_log_ratio + node_rest
        scores[:, codes.PROCESS_LOG_SIGMA] = 2 * total(self._of_node, by_log_variance[nodes])
        scores[:, codes.PROCESS_MU] = total(self._of_node, by_mean * (V - 1))
        scores[:, codes.PROCESS_LOG_NU] = total(self._of_node, by_nu)
        up, down = (self._operator(theta[codes.LOG_KAPPA] + step) for step in (_RATE_STEP, -_RATE_STEP))
        entry_slope, h_slope, logdet_slope = ((a - b) / (2 * _RATE_STEP) for a, b in zip(up, down, strict=True))
        by_log_h = by_log_variance[nodes] + mu * by_mean * (V - 1) + by_nu
        scores[:, codes.LOG_KAPPA] = (
            logdet_slope
            + total(self._of_entry, by_entry[:operator_entries] * entry_slope)
            + total(self._of_node, by_log_h * h_slope / fitted.h)
        )
        return scores

    def _logliks(self, theta: Floats, fitted: _Fitted) -> Floats:
        system = self._system
        residual = fitted.target - system.apply(system.colour(fitted.white))
        terms = np.log(np.where(fitted.weights > 0, fitted.weights, 1)) - fitted.weights * residual**2
        terms[self._rows] -= self._seen * np.log(2 * np.pi)
        of_rows = self._total(np.concatenate([self._of_node, self._of_row, self._of_effect]), terms)
        of_pivots = self._total(np.concatenate([self._of_node, self._of_effect]), system.log_pivots())
        return 0.5 * (of_rows - of_pivots) + self._operator(theta[codes.LOG_KAPPA])[2]

    def _gibbs_step(self, families: Families, theta: Floats, fitted: _Fitted, rng: np.random.Generator) -> None:
        system, (effects, process, noise) = self._system, self.ratios
        x = system.colour(fitted.white + rng.standard_normal(len(fitted.white)))
        residual = fitted.target - system.apply(x)
        nu = np.exp(theta[list(_LOG_NU)])

        def evidence(family: Mixing, at: int, ratio: Floats, h: Floats | float, error: Floats) -> tuple[float, Floats]:
            """(mu / sigma)² and ((draw + mu h) / sigma)², with the floor's own Normal share taken out."""
            sigma, floor = np.exp(theta[at]), _floor(family)
            share, skew = ratio / (ratio + floor), theta[at + 1] / sigma
            jitter = np.sqrt(share * floor * h) * rng.standard_normal(len(ratio)) if floor else 0
            return skew**2, (skew * ratio * h + share * error / sigma + jitter) ** 2

        skew, q, V = self._layout.white_skew(theta), self._layout.q, effects[:, None]
        shifted = skew * V + np.sqrt(V) * x[self._nodes.stop :].reshape(self._n, q)
        ones = np.ones(self._n)
        effects = draw_mixing(families.effects, nu[0], ones, rng, q, skew @ skew, (shifted**2).sum(axis=1))
        told = evidence(families.process, codes.PROCESS_LOG_SIGMA, process, fitted.h, -residual[self._nodes])
        process = draw_mixing(families.process, nu[1], fitted.h, rng, 1, *told) / fitted.h
        tilt, squares = evidence(families.noise, codes.NOISE_LOG_SIGMA, noise, 1.0, residual[self._rows])
        counts, squares = self._seen.astype(float), squares * self._seen
        if families.shared_noise:
            counts, squares = self._total(self._of_row, counts), self._total(self._of_row, squares)
        noise = draw_mixing(families.noise, nu[2], np.ones(len(counts)), rng, counts, tilt * counts, squares)
        self.ratios = [effects, process, noise[self._of_row] if families.shared_noise else noise]

    def _states(self, families: Families, theta: Floats, run: Run) -> Iterator[_Fitted]:
        """The factorised system at each sweep that counts. The caller may factorise others in between."""
        if self._last is not None:
            self.ratios = self._moved(families, self._last, theta, self.ratios)
        for part, family in enumerate(families[:3]):
            if family == Mixing.NORMAL:
                self.ratios[part] = np.ones_like(self.ratios[part])
        self._last, rng = theta, np.random.default_rng(run.key)
        for sweep in range(-run.burn, max(run.sweeps, 1)):
            fitted = self._solve(families, theta, self.ratios)
            if sweep >= 0:
                yield fitted
            if sweep < run.sweeps and not families.gaussian:
                if not self._system.holds(fitted.entries):
                    self._system.factorise(fitted.entries, fitted.weights)
                self._gibbs_step(families, theta, fitted, rng)

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept:
        weights = np.ones(self._n) if weights is None else weights
        size, count = self._layout.size, max(run.sweeps, 1)
        every = min(run.probe_every, count)
        total, square, change = np.zeros((self._n, size)), np.zeros((size, size)), np.zeros((len(theta) - 1, size))
        logliks = np.full(self._n, np.nan)
        try:
            for sweep, fitted in enumerate(self._states(families, theta[0], run), 1):
                scores = self._scores(families, theta[0], self.ratios, fitted)
                total += scores / count
                square += (scores.T * weights) @ scores / count
                if run.loglik:
                    logliks = self._logliks(theta[0], fitted)
                for j, probe in enumerate(theta[1:] if every and sweep % every == 0 else ()):
                    ratios = self._moved(families, theta[0], probe, self.ratios)
                    moved = self._scores(families, probe, ratios, self._solve(families, probe, ratios))
                    change[j] += weights @ (moved - scores) / (count // every)
        except np.linalg.LinAlgError:  # to the optimiser, a point at which nothing is finite
            total[:] = np.nan
        taken = np.flatnonzero(weights)
        return Swept(taken, weights[taken], total[taken], logliks[taken] if run.loglik else None, square, change)

    def moments(self, families: Families, theta: Floats, run: Run) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each sweep, given its V: the mean and variance of every row's A W + D U, and the mean of U."""
        system, layout = self._system, self._layout
        for fitted in self._states(families, theta, run):
            x, V = system.colour(fitted.white), self.ratios[0][:, None]
            variance = sum_by(system.row, system.covariances() * fitted.entries, len(fitted.target))
            centre = (V - 1) * theta[layout.skew]
            mean = system.apply(x)[self._rows] + (self._D * centre[self._of_row]).sum(axis=1)
            white = x[self._nodes.stop :].reshape(self._n, layout.q)
            yield mean, variance[self._rows], centre + np.sqrt(V) * white @ layout.root_of(theta).T


def _floor(family: Mixing) -> float:
    return _GAL_FLOOR if family == Mixing.GAL else 0.0
