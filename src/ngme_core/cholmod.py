"""The Gibbs chain for any sparse K, h and A, on the one system of least_squares.py.

It shares only the samplers and transports of V with the banded kernels.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from scipy import special

from ngme_core.banded import Run, Swept
from ngme_core.codes import NORMAL, Families, Floats, Ints, Observed
from ngme_core.lanes import kernels
from ngme_core.least_squares import LeastSquares, Part, Ratios, Solution
from ngme_core.mixing import draw_mixing
from ngme_core.operators import SparseProcess
from ngme_core.schedule import Effort

_STARTING_JUMP = 30.0  # V / h of a start from jumps. With any K, no scale says how large a visible jump is.

# What a sweep costs, in steps of the banded kernels.
_STEPS_AN_EQUATION = 25
_OVERHEAD_EQUATIONS = 200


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
        self._problem = LeastSquares(processes, starts, y, X, D, observed or Observed())
        self.steps = _STEPS_AN_EQUATION * (max(self._problem.nodes, len(y)) + _OVERHEAD_EQUATIONS)
        self.lengths = np.diff(starts)
        self.restart()

    def restart(self) -> None:
        self.ratios: Ratios = self._problem.fresh_ratios()
        self.excess: Floats = np.zeros(self.lengths.sum())  # of each censored response over its y
        self._last_theta: Floats | None = None

    def another(self) -> Self:
        other = copy.copy(self)
        other.restart()
        return other

    def set_effort(self, effort: Effort) -> float:
        return 1.0  # all subjects are in one system

    def _transported(self, families: Families, old_theta: Floats, new_theta: Floats) -> Ratios:
        """The chain's V / h, carried along its transport from one set of parameters to another."""
        old_priors = self._problem.priors(families, old_theta)
        new_priors = self._problem.priors(families, new_theta)
        transports = self._problem.transports(families, old_theta, self.ratios)
        moved = []
        for ratio, (drift, _), old, new in zip(self.ratios, transports, old_priors, new_priors, strict=True):
            change = new.log_nu - old.log_nu + np.log(new.h / old.h)
            furthest = kernels.furthest_shift(old.family)
            moved.append(ratio * np.exp(np.clip(drift * change, -furthest, furthest)))
        return moved

    def _impute(self, noise: Floats, precision: Floats, rng: np.random.Generator) -> None:
        """Draw the censored responses given the path. `noise` is each row's deviation from its mean, and follows."""
        observed = self._problem.observed
        if observed.side is None:
            return
        censored = np.flatnonzero(observed.side * self._problem.has_response)
        side = observed.side[censored]
        inverse_sd = np.sqrt(precision[censored])
        to_y = (noise[censored] - self.excess[censored]) * inverse_sd
        half = 0.0 if observed.half is None else observed.half[censored] * inverse_sd
        is_interval = np.greater(half, 0)
        side = np.where(is_interval, np.copysign(1, to_y), side)  # so that its mass is taken from the smaller tail
        near = side * to_y - half
        far = np.where(is_interval, side * to_y + half, np.inf)
        log_beyond_near = special.log_ndtr(-near)
        share_inside = -np.expm1(special.log_ndtr(-far) - log_beyond_near)
        log_tail = log_beyond_near + np.log1p(-share_inside * rng.random(len(censored)))
        drawn = side * np.clip(-special.ndtri_exp(log_tail), near, far)
        change = (drawn - to_y) / inverse_sd - self.excess[censored]
        self.excess[censored] += change
        noise[censored] += change

    def _draw_effects_V(self, family: str, theta: Floats, unknowns: Floats, rng: np.random.Generator) -> Floats:
        layout = self._problem.layout
        skew = layout.white_skew(theta)
        V = self.ratios[0][:, None]
        shifted = skew * V + np.sqrt(V) * self._problem.white_effects(unknowns)  # root⁻¹ (U + mu)
        nu = np.exp(theta[layout.effects_nu])
        h = np.ones(self._problem.subjects)
        return draw_mixing(family, nu, h, rng, count=layout.q, skew_term=skew @ skew, squares=(shifted**2).sum(axis=1))

    def _draw_ratios(
        self, part: Part, theta: Floats, ratio: Floats, residual: Floats, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        """A part's new V / h, given the residuals and the weights of its equations."""
        sigma = np.exp(theta[part.slots.log_sigma])
        skew = theta[part.slots.mu] / sigma
        nu = np.exp(theta[part.slots.log_nu])

        # (error + mu h) / sigma. With a floor the error is a sum of two Normals, and this draws the one that V scales.
        share = ratio / (ratio + part.floor)
        scaled = skew * ratio * part.h + share * residual / (sigma * part.scale)
        if part.floor:
            scaled += np.sqrt(share * part.floor * part.h) * rng.standard_normal(len(part.h))
        count = (weights > 0).astype(float)
        squares = count * scaled**2

        if not part.per_subject:
            return draw_mixing(part.family, nu, part.h, rng, count, skew**2 * count, squares) / part.h
        count = self._problem.total(part.subject, count)
        squares = self._problem.total(part.subject, squares)
        V = draw_mixing(part.family, nu, np.ones(len(count)), rng, count, skew**2 * count, squares)
        return V[part.subject]

    def _gibbs_step(self, families: Families, theta: Floats, solution: Solution, rng: np.random.Generator) -> None:
        system = self._problem.system
        if not system.holds(solution.entries):
            system.factorise(solution.entries, solution.weights)
        unknowns = system.colour(solution.white + rng.standard_normal(len(solution.white)))
        residual = solution.target - system.apply(unknowns)
        if families.censored:
            rows = self._problem.row_equations
            self._impute(residual[rows], solution.weights[rows], rng)

        ratios = [self._draw_effects_V(families.effects, theta, unknowns, rng)]
        for part, ratio in zip(solution.parts, self.ratios[1:], strict=True):
            equations = part.equations
            ratios.append(self._draw_ratios(part, theta, ratio, residual[equations], solution.weights[equations], rng))
        self.ratios = ratios

    def _resume(self, families: Families, theta: Floats, from_jumps: bool) -> None:
        """Bring the chain's V to these families and parameters."""
        if self._last_theta is not None:
            self.ratios = self._transported(families, self._last_theta, theta)
        self._last_theta = theta
        if from_jumps:
            for part in range(1, 1 + len(families.processes)):
                self.ratios[part] = np.maximum(self.ratios[part], _STARTING_JUMP)
        for part, prior in enumerate(self._problem.priors(families, theta)):
            if prior.family == NORMAL:
                self.ratios[part] = np.ones_like(self.ratios[part])

    def _solutions(self, families: Families, theta: Floats, run: Run) -> Iterator[Solution]:
        """The factorised system at each sweep that counts. The caller may factorise others in between."""
        self._resume(families, theta, run.from_jumps)
        rng = np.random.default_rng(run.key)
        for sweep in range(run.burn + max(run.sweeps, 1)):
            solution = self._problem.solve(families, theta, self.ratios, self.excess)
            if sweep >= run.burn:
                yield solution
            if sweep < run.burn + run.sweeps and not families.gaussian:
                self._gibbs_step(families, theta, solution, rng)

    def _scores_at_probe(self, families: Families, theta: Floats, probe: Floats) -> Floats:
        ratios = self._transported(families, theta, probe)
        solution = self._problem.solve(families, probe, ratios, self.excess)
        return self._problem.scores(families, probe, ratios, solution)

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept:
        problem = self._problem
        if weights is None:
            weights = np.ones(problem.subjects)
        base = theta[0]
        probes = theta[1:]
        size = problem.layout.size
        sweeps = max(run.sweeps, 1)
        probe_every = min(run.probe_every, sweeps)

        mean = np.zeros((problem.subjects, size))
        square = np.zeros((size, size))
        change = np.zeros((len(probes), size))
        logliks = np.full(problem.subjects, np.nan)
        try:
            for sweep, solution in enumerate(self._solutions(families, base, run), 1):
                scores = problem.scores(families, base, self.ratios, solution)
                mean += scores / sweeps
                square += (scores.T * weights) @ scores / sweeps
                if run.loglik:
                    logliks = problem.logliks(base, solution)
                if probe_every and sweep % probe_every == 0:
                    for j, probe in enumerate(probes):
                        difference = self._scores_at_probe(families, base, probe) - scores
                        change[j] += weights @ difference / (sweeps // probe_every)
        except np.linalg.LinAlgError:  # to the optimiser, a point at which nothing is finite
            mean[:] = np.nan
        taken = np.flatnonzero(weights)
        return Swept(taken, weights[taken], mean[taken], logliks[taken] if run.loglik else None, square, change)

    def moments(self, families: Families, theta: Floats, run: Run) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each sweep, given its V: the mean and variance of every row's A W + D U, and the mean of U."""
        problem = self._problem
        system = problem.system
        rows = problem.row_equations
        for solution in self._solutions(families, theta, run):
            unknowns = system.colour(solution.white)
            V = self.ratios[0][:, None]
            prior_mean = (V - 1) * theta[problem.layout.skew]
            U = prior_mean + np.sqrt(V) * problem.white_effects(unknowns) @ problem.layout.root_of(theta).T
            mean = system.apply(unknowns)[rows] + (problem.D * prior_mean[problem.subject_of_row]).sum(axis=1)
            variance = problem.fitted_variances(solution, system.covariances())[rows]
            yield mean, variance, U
