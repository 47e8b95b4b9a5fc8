"""The Gibbs chain for any sparse K, h and A, on one block-diagonal system for the whole cohort.

The unknowns are W and the N of U = mu (V - 1) + sqrt(V) root N. Their posterior is the weighted least-squares
fit of the rows [K, 0], [A, sqrt(V) D root] and [0, I], and every score follows from the rows' residuals and
the selected inverse. It shares only the samplers and transports of V with the banded kernels.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ngme_core.banded import Run, Swept
from ngme_core.codes import NORMAL, Families, Floats, Ints, Observed, Slots, layout_of
from ngme_core.lanes import kernels
from ngme_core.mixing import draw_mixing
from ngme_core.normal_equations import NormalEquations, sum_by
from ngme_core.operators import Operator, Operators, SparseProcess
from ngme_core.schedule import Effort

_FLOOR = 1e-6  # added to a V / h that can reach zero, because this solver forms 1 / V
_RATE_STEP = 1e-4
_JUMPY_RATIO = 30.0  # V / h of a start from jumps. With any K, no scale says how large a visible jump is.

Ratios = list[Floats]  # V / h of the effects, of each process, and of the noise


class _Part(NamedTuple):
    """A process or the noise. Its draws are the system's rows `span`: `scale` (mu (V - h) + sigma sqrt(V) N)."""

    family: str
    at: Slots
    span: slice
    h: Floats
    scale: Floats | float  # negative for a process, whose row of the system has its draw on the other side
    subject: Ints

    @property
    def floor(self) -> float:
        return _FLOOR * kernels.traits(self.family)[0]


class _Fitted(NamedTuple):
    """The factorised system. Its arrays run over the nodes, then the rows, then the effects."""

    entries: Floats
    weights: Floats
    target: Floats
    white: Floats
    parts: list[_Part]


class CholmodChain:
    """A `Chain`. A row whose y is NaN is not conditioned on."""

    def __init__(
        self,
        processes: Sequence[SparseProcess],
        starts: Ints,
        y: Floats,
        X: Floats,
        D: Floats,
        observed: Observed | None = None,
    ) -> None:
        self._X, self._D, self._observed = X, D, observed or Observed()
        self._seen, self._y = ~np.isnan(y), np.nan_to_num(y)
        self._n, q, rows = len(starts) - 1, D.shape[1], len(y)
        self._layout = layout_of(X.shape[1] + self._observed.width, q, tuple(own.rates for own in processes))
        self._operators = operators = Operators(processes, self._n, rows)
        self._of_node, self._of_row = operators.subject_of_node, np.repeat(np.arange(self._n), np.diff(starts))
        nodes, self._K_at, self._A_at = len(self._of_node), operators.K_at, operators.A_at
        self._rows, self._first_rows = slice(nodes, nodes + rows), starts[:-1]
        self._of_effect = np.repeat(np.arange(self._n), q)
        own = np.arange(self._n * q)
        row = [self._K_at[0], nodes + self._A_at[0], nodes + np.repeat(np.arange(rows), q), nodes + rows + own]
        effect_columns = nodes + own.reshape(self._n, q)[self._of_row].ravel()
        column = [self._K_at[1], self._A_at[1], effect_columns, nodes + own]
        self._order = np.argsort(np.concatenate(row), kind="stable")
        at_row, at_column = (np.concatenate(part).astype(np.int64)[self._order] for part in (row, column))
        self._system = NormalEquations(at_row, at_column, nodes + rows + len(own), nodes + len(own))
        self._of_entry = np.concatenate([self._of_node[self._K_at[0]], self._of_row[self._A_at[0]]])
        self.steps = 25 * (max(nodes, rows) + 200)  # what a sweep costs, in steps of the banded kernels
        self.lengths = np.diff(starts)
        self.restart()

    def restart(self) -> None:
        sizes = self._n, *(span.stop - span.start for span in self._operators.spans), len(self._y)
        self.ratios: Ratios = [np.ones(size) for size in sizes]
        self.excess: Floats = np.zeros(len(self._y))  # of each censored response over its limit
        self._last: Floats | None = None

    def another(self) -> Self:
        other = copy.copy(self)
        other.restart()
        return other

    def set_effort(self, effort: Effort) -> float:
        return 1.0  # all subjects are in one system

    def _total(self, owner: Ints, values: Floats) -> Floats:
        return sum_by(owner, values, self._n)

    def _operator(self, theta: Floats) -> Operator:
        return self._operators.at([theta[at.log_rates] for at in self._layout.processes])

    def _parts(self, families: Families, theta: Floats) -> list[_Part]:
        """The processes, and then the noise."""
        h, (S, log_scale, _), layout = self._operator(theta).h, self._observed, self._layout
        own = zip(families.processes, layout.processes, self._operators.spans, strict=True)
        parts = [_Part(family, at, span, h[span], -1.0, self._of_node[span]) for family, at, span in own]
        logs = 0.0 if log_scale is None else log_scale + (0 if S is None else S @ theta[self._X.shape[1] : layout.p])
        scale = np.exp(np.where(self._seen, logs, 0))
        return [*parts, _Part(families.noise, layout.noise, self._rows, np.ones(len(self._y)), scale, self._of_row)]

    def _solve(self, families: Families, theta: Floats, ratios: Ratios) -> _Fitted:
        layout, V, parts = self._layout, ratios[0][self._of_row], self._parts(families, theta)
        weights, target = (
            np.ones(self._rows.stop + len(self._of_effect)),
            np.zeros(self._rows.stop + len(self._of_effect)),
        )
        for part, ratio in zip(parts, ratios[1:], strict=True):
            weights[part.span] = 1 / (
                (np.exp(theta[part.at.log_sigma]) * part.scale) ** 2 * part.h * (ratio + part.floor)
            )
            target[part.span] = -part.scale * theta[part.at.mu] * part.h * (ratio - 1)
        weights[self._rows] *= self._seen
        y = self._y + self.excess * families.censored
        target[self._rows] += y - self._X @ theta[: self._X.shape[1]] - (self._D @ theta[layout.skew]) * (V - 1)
        effects = np.sqrt(V)[:, None] * (self._D @ layout.root_of(theta))
        entries = np.concatenate([self._operator(theta).entries, effects.ravel(), np.ones(len(self._of_effect))])
        self._system.factorise(entries[self._order], weights)
        return _Fitted(entries[self._order], weights, target, self._system.whiten(target), parts)

    def _priors(self, families: Families, theta: Floats) -> list[tuple[str, float, Floats]]:
        """The family, log nu and h of each of the `Ratios`."""
        effects = families.effects, theta[self._layout.effects_nu], np.ones(self._n)
        return [effects, *((part.family, theta[part.at.log_nu], part.h) for part in self._parts(families, theta))]

    def _transports(self, families: Families, theta: Floats, ratios: Ratios) -> list[Floats]:
        priors = zip(self._priors(families, theta), ratios, strict=True)
        return [kernels.transport_of(family, np.exp(log_nu), h, h * ratio) for (family, log_nu, h), ratio in priors]

    def _moved(self, families: Families, old: Floats, new: Floats, ratios: Ratios) -> Ratios:
        """V / h carried along its transport from one set of parameters to another."""
        moved, priors = [], zip(self._priors(families, old), self._priors(families, new), strict=True)
        transports = self._transports(families, old, ratios)
        for ratio, (drift, _), ((family, before, h), (_, after, new_h)) in zip(ratios, transports, priors, strict=True):
            furthest = kernels.traits(family)[1]
            moved.append(ratio * np.exp(np.clip(drift * (after - before + np.log(new_h / h)), -furthest, furthest)))
        return moved

    def _scores(self, families: Families, theta: Floats, ratios: Ratios, fitted: _Fitted) -> Floats:
        system, layout, total = self._system, self._layout, self._total
        x, covariances = system.colour(fitted.white), system.covariances()
        residual = fitted.target - system.apply(x)
        gradient = fitted.weights * residual  # in the mean of each row of the system
        variance = sum_by(system.row, covariances * fitted.entries, len(gradient))
        by_log_variance = 0.5 * (gradient * residual + fitted.weights * variance - (fitted.weights > 0))
        by_entry = np.empty(len(self._order))
        by_entry[self._order] = gradient[system.row] * x[system.column] - fitted.weights[system.row] * covariances
        (drift, rest), *transports = self._transports(families, theta, ratios)
        scores, p, of_rows = np.zeros((self._n, layout.size)), self._X.shape[1], gradient[self._rows, None]

        def by_subject(values: Floats) -> Floats:
            return np.add.reduceat(values, self._first_rows)

        scores[:, :p] = by_subject(self._X * of_rows)
        by_operator, by_effects = np.split(by_entry[: len(self._of_entry) + self._D.size], [len(self._of_entry)])
        by_root = by_subject(self._D[:, :, None] * by_effects.reshape(self._D.shape)[:, None, :]).reshape(self._n, -1)
        by_mean, V = by_subject(self._D * of_rows), ratios[0]
        scores[:, layout.root], scores[:, layout.skew] = np.sqrt(V)[:, None] * by_root, (V - 1)[:, None] * by_mean
        by_log_V = 0.5 * scores[:, layout.root] @ theta[layout.root] + V * (by_mean @ theta[layout.skew])
        scores[:, layout.effects_nu] = drift * by_log_V + rest

        for part, V, (drift, rest) in zip(fitted.parts, ratios[1:], transports, strict=True):
            at, by_variance, by_mean = part.at, by_log_variance[part.span], gradient[part.span] * part.scale * part.h
            if is_noise := part.span == self._rows:
                rest = rest * (np.isin(np.arange(len(V)), self._first_rows) if families.shared_noise else self._seen)
            by_nu = drift * V * (by_variance / (V + part.floor) + theta[at.mu] * by_mean) + rest
            by_log_mu = theta[at.mu] * by_mean * (V - 1)
            scores[:, at.log_sigma] = 2 * total(part.subject, by_variance)
            scores[:, at.mu], scores[:, at.log_nu] = total(part.subject, by_mean * (V - 1)), total(part.subject, by_nu)
            if is_noise and self._observed.S is not None:
                scores[:, p : layout.p] = by_subject(self._observed.S * (2 * by_variance + by_log_mu)[:, None])
            for rate in range(layout.size)[at.log_rates]:
                step = _RATE_STEP * (np.arange(layout.size) == rate)
                pairs = zip(self._operator(theta + step), self._operator(theta - step), strict=True)
                slope = Operator(*((up - down) / (2 * _RATE_STEP) for up, down in pairs))
                by_h = total(part.subject, (by_variance + by_log_mu + by_nu) * slope.h[part.span] / part.h)
                scores[:, rate] = slope.log_determinant + total(self._of_entry, by_operator * slope.entries) + by_h
        return scores

    def _logliks(self, theta: Floats, fitted: _Fitted) -> Floats:
        system = self._system
        residual = fitted.target - system.apply(system.colour(fitted.white))
        terms = np.log(np.where(fitted.weights > 0, fitted.weights, 1)) - fitted.weights * residual**2
        terms[self._rows] -= self._seen * np.log(2 * np.pi)
        of_rows = self._total(np.concatenate([self._of_node, self._of_row, self._of_effect]), terms)
        of_pivots = self._total(np.concatenate([self._of_node, self._of_effect]), system.log_pivots())
        return 0.5 * (of_rows - of_pivots) + self._operator(theta).log_determinant

    def _impute(self, noise: Floats, precision: Floats, rng: np.random.Generator) -> None:
        """Draw the censored responses given the path. `noise` is each row's deviation from its mean, and follows."""
        if self._observed.side is not None:
            own = np.flatnonzero(self._observed.side * self._seen)
            side, root = self._observed.side[own], np.sqrt(precision[own])
            bound = side * (noise[own] - self.excess[own]) * root
            beyond = -special.ndtri_exp(special.log_ndtr(-bound) + np.log1p(-rng.random(len(own)))) - bound
            change = side * np.maximum(beyond, 0) / root - self.excess[own]
            self.excess[own] += change
            noise[own] += change

    def _gibbs_step(self, families: Families, theta: Floats, fitted: _Fitted, rng: np.random.Generator) -> None:
        system, layout = self._system, self._layout
        x = system.colour(fitted.white + rng.standard_normal(len(fitted.white)))
        residual = fitted.target - system.apply(x)
        if families.censored:
            self._impute(residual[self._rows], fitted.weights[self._rows], rng)
        skew, V, nu = layout.white_skew(theta), self.ratios[0][:, None], np.exp(theta[layout.effects_nu])
        squares = ((skew * V + np.sqrt(V) * x[self._rows.start :].reshape(self._n, layout.q)) ** 2).sum(axis=1)
        ratios = [draw_mixing(families.effects, nu, np.ones(self._n), rng, layout.q, skew @ skew, squares)]
        for part, ratio in zip(fitted.parts, self.ratios[1:], strict=True):
            # ((draw + mu h) / sigma)², with the floor's own Normal share taken out.
            sigma, share, h = np.exp(theta[part.at.log_sigma]), ratio / (ratio + part.floor), part.h
            tilt, counts = theta[part.at.mu] / sigma, (fitted.weights[part.span] > 0) * 1.0
            jitter = np.sqrt(share * part.floor * h) * rng.standard_normal(len(h)) if part.floor else 0
            squares = counts * (tilt * ratio * h + share * residual[part.span] / (sigma * part.scale) + jitter) ** 2
            if shared := families.shared_noise and part.span == self._rows:
                counts, squares, h = self._total(part.subject, counts), self._total(part.subject, squares), h[: self._n]
            new = draw_mixing(part.family, np.exp(theta[part.at.log_nu]), h, rng, counts, tilt**2 * counts, squares) / h
            ratios.append(new[part.subject] if shared else new)
        self.ratios = ratios

    def _states(self, families: Families, theta: Floats, run: Run) -> Iterator[_Fitted]:
        """The factorised system at each sweep that counts. The caller may factorise others in between."""
        if self._last is not None:
            self.ratios = self._moved(families, self._last, theta, self.ratios)
        if run.from_jumps:
            self.ratios[1:-1] = [np.maximum(ratio, _JUMPY_RATIO) for ratio in self.ratios[1:-1]]
        for part, family in enumerate((families.effects, *families.processes, families.noise)):
            if family == NORMAL:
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
            white = x[self._rows.start :].reshape(self._n, layout.q)
            yield mean, variance[self._rows], centre + np.sqrt(V) * white @ layout.root_of(theta).T
