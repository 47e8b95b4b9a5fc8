"""The model given V as one sparse weighted least-squares problem for the whole cohort, for any sparse K, h and A.

The unknowns are W and the N of U = mu (V - 1) + sqrt(V) root N. Their posterior is the fit of the equations

    [K, 0]                   one for each node
    [A, sqrt(V) D root]      one for each row, with each process's columns of A times its loading there
    [0, I]                   one for each random effect of each subject

and every score follows from the equations' residuals and the selected inverse.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ngme_core.codes import Families, Floats, Ints, Observed, Slots
from ngme_core.lanes import kernels
from ngme_core.normal_equations import NormalEquations, sum_by
from ngme_core.operators import Operator, Operators, SparseProcess

_FLOOR = 1e-6  # added to a V / h that can reach zero, because this solver forms 1 / V
_RATE_STEP = 1e-4  # of the central difference in the log of a rate

Ratios = list[Floats]  # V / h of the effects, of each process, and of each noise


class Part(NamedTuple):
    """A process or a noise. Each of its equations has the error `scale` (mu (V - h) + sigma sqrt(V) N)."""

    family: str
    slots: Slots
    equations: slice | Ints
    h: Floats
    scale: Floats | float  # negative for a process, whose equation has its error on the other side
    subject: Ints  # of each equation
    rows: slice | Ints | None = None  # those of a noise
    per_subject: bool = False  # whether a noise has one V a subject

    @property
    def floor(self) -> float:
        return _FLOOR if kernels.can_reach_zero(self.family) else 0.0


class Prior(NamedTuple):
    """Of one entry of the `Ratios`."""

    family: str
    log_nu: float
    h: Floats


class Solution(NamedTuple):
    """The problem at one set of parameters and V, factorised."""

    entries: Floats  # of the equations, sorted by equation
    weights: Floats  # of each equation
    target: Floats
    white: Floats  # the posterior mean, as `NormalEquations.whiten` gives it
    parts: list[Part]


class _Derivatives(NamedTuple):
    """Of log p(y | V)."""

    by_mean: Floats  # of each equation's error
    by_log_variance: Floats
    by_operator: Floats  # each entry of K and A, times its loading
    by_effects: Floats  # (rows, q): each entry of sqrt(V) D root


class LeastSquares:
    """A row whose y is NaN is not conditioned on."""

    def __init__(
        self, processes: Sequence[SparseProcess], starts: Ints, y: Floats, X: Floats, D: Floats, observed: Observed
    ) -> None:
        self.observed = observed
        self.has_response = ~np.isnan(y)
        self.D = D
        self._X = X
        self._y = np.nan_to_num(y)
        self._first_rows = starts[:-1]
        self.subjects = len(starts) - 1
        rates = tuple(process.rates for process in processes)
        self.layout = observed.layout(X.shape[1], D.shape[1], rates)
        self._operators = Operators(processes, self.subjects, len(y))

        self.subject_of_row = np.repeat(np.arange(self.subjects), np.diff(starts))
        self._subject_of_node = self._operators.subject_of_node
        self._subject_of_effect = np.repeat(np.arange(self.subjects), self.layout.q)
        K_subjects = self._subject_of_node[self._operators.K_pattern[0]]
        A_subjects = self.subject_of_row[self._operators.A_pattern[0]]
        self._subject_of_operator_entry = np.concatenate([K_subjects, A_subjects])

        A_rows, A_columns = self._operators.A_pattern
        node_ends = [span.stop for span in self._operators.spans]
        self._process_of_A_entry = np.searchsorted(node_ends, A_columns, side="right")
        self._noise_of_A_entry = np.zeros_like(A_rows) if observed.noise is None else observed.noise[A_rows]

        self.nodes = len(self._subject_of_node)
        self.row_equations = slice(self.nodes, self.nodes + len(y))
        self._equations = self.row_equations.stop + len(self._subject_of_effect)
        equation, unknown = self._pattern()
        self._order = np.argsort(equation, kind="stable")
        unknowns = self.nodes + len(self._subject_of_effect)
        self.system = NormalEquations(equation[self._order], unknown[self._order], self._equations, unknowns)

    def _pattern(self) -> tuple[Ints, Ints]:
        """The equation and the unknown of each entry: of K, of A, of the effects in the rows, and of I."""
        q = self.layout.q
        K_rows, K_columns = self._operators.K_pattern
        A_rows, A_columns = self._operators.A_pattern
        effects = np.arange(self.subjects * q)
        effect_rows = np.repeat(np.arange(len(self._y)), q)
        effect_columns = effects.reshape(self.subjects, q)[self.subject_of_row].ravel()
        equation = [K_rows, self.nodes + A_rows, self.nodes + effect_rows, self.row_equations.stop + effects]
        unknown = [K_columns, A_columns, self.nodes + effect_columns, self.nodes + effects]
        return np.concatenate(equation).astype(np.int64), np.concatenate(unknown).astype(np.int64)

    def _rows_of_noise(self, noise: int) -> Ints:
        if self.observed.noise is None:
            return np.arange(len(self._y))
        return np.flatnonzero(self.observed.noise == noise)

    def fresh_ratios(self) -> Ratios:
        """V = h."""
        cells = [span.stop - span.start for span in self._operators.spans]
        rows = [len(self._rows_of_noise(noise)) for noise in range(self.observed.noises)]
        return [np.ones(size) for size in (self.subjects, *cells, *rows)]

    def total(self, subject: Ints, values: Floats) -> Floats:
        """Each subject's sum."""
        return sum_by(subject, values, self.subjects)

    def _total_of_rows(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._first_rows)

    def _operator(self, theta: Floats) -> Operator:
        return self._operators.at([theta[slots.log_rates] for slots in self.layout.processes])

    def _loadings(self, theta: Floats) -> Floats:
        """The factor on each entry of K, which is 1, and of A."""
        noises = self.observed.noises
        owners = self.observed.owners_of(len(self.layout.processes))
        by_process = np.empty((len(owners), noises))
        for process, (owner, slots) in enumerate(zip(owners, self.layout.processes, strict=True)):
            by_process[process] = theta[slots.loadings] if owner is None else np.arange(noises) == owner
        of_K = np.ones(len(self._operators.K_pattern[0]))
        return np.append(of_K, by_process[self._process_of_A_entry, self._noise_of_A_entry])

    def _noise_scales(self, theta: Floats) -> Floats:
        if self.observed.log_scale is None:
            return np.ones(len(self._y))
        logs = self.observed.log_scale
        if self.observed.S is not None:
            gamma = theta[self._X.shape[1] : self.layout.p]
            logs = logs + self.observed.S @ gamma
        return np.exp(np.where(self.has_response, logs, 0))

    def _parts(self, families: Families, theta: Floats) -> list[Part]:
        """The processes, and then the noises."""
        parts = []
        h = self._operator(theta).h
        for family, slots, span in zip(families.processes, self.layout.processes, self._operators.spans, strict=True):
            parts.append(Part(family, slots, span, h[span], scale=-1.0, subject=self._subject_of_node[span]))
        scales = self._noise_scales(theta)
        for number, (noise, slots) in enumerate(zip(families.noises, self.layout.noises, strict=True)):
            rows = self._rows_of_noise(number)
            part = Part(
                family=noise.family,
                slots=slots,
                equations=self.nodes + rows,
                h=np.ones(len(rows)),
                scale=scales[rows],
                subject=self.subject_of_row[rows],
                rows=rows,
                per_subject=noise.per_subject,
            )
            parts.append(part)
        return parts

    def priors(self, families: Families, theta: Floats) -> list[Prior]:
        effects = Prior(families.effects, theta[self.layout.effects_nu], np.ones(self.subjects))
        parts = [Prior(part.family, theta[part.slots.log_nu], part.h) for part in self._parts(families, theta)]
        return [effects, *parts]

    def transports(self, families: Families, theta: Floats, ratios: Ratios) -> list[Floats]:
        """The drift and the residual score of each entry of the `ratios`; see lanes/families/transport.pyx."""
        transports = []
        for prior, ratio in zip(self.priors(families, theta), ratios, strict=True):
            transports.append(kernels.transport_of(prior.family, np.exp(prior.log_nu), prior.h, prior.h * ratio))
        return transports

    def solve(self, families: Families, theta: Floats, ratios: Ratios, excess: Floats) -> Solution:
        """`excess` is that of each censored response over its limit."""
        parts = self._parts(families, theta)
        weights = np.ones(self._equations)
        target = np.zeros(self._equations)
        for part, ratio in zip(parts, ratios[1:], strict=True):
            sigma = np.exp(theta[part.slots.log_sigma]) * part.scale
            weights[part.equations] = 1 / (sigma**2 * part.h * (ratio + part.floor))
            target[part.equations] = -part.scale * theta[part.slots.mu] * part.h * (ratio - 1)
        weights[self.row_equations] *= self.has_response

        V = ratios[0][self.subject_of_row]
        y = self._y + excess if families.censored else self._y
        fixed = self._X @ theta[: self._X.shape[1]]
        skew = (self.D @ theta[self.layout.skew]) * (V - 1)
        target[self.row_equations] += y - fixed - skew

        effects = np.sqrt(V)[:, None] * (self.D @ self.layout.root_of(theta))
        identity = np.ones(len(self._subject_of_effect))
        operator_entries = self._operator(theta).entries * self._loadings(theta)
        entries = np.concatenate([operator_entries, effects.ravel(), identity])[self._order]
        self.system.factorise(entries, weights)
        return Solution(entries, weights, target, self.system.whiten(target), parts)

    def white_effects(self, unknowns: Floats) -> Floats:
        """N (subjects, q)."""
        return unknowns[self.nodes :].reshape(self.subjects, self.layout.q)

    def fitted_variances(self, solution: Solution, covariances: Floats) -> Floats:
        """The posterior variance of each equation's left side, from the system's `covariances`."""
        return sum_by(self.system.row, covariances * solution.entries, self._equations)

    def logliks(self, theta: Floats, solution: Solution) -> Floats:
        """Each subject's log p(y | V)."""
        residual = solution.target - self.system.apply(self.system.colour(solution.white))
        log_weights = np.log(np.where(solution.weights > 0, solution.weights, 1))
        terms = log_weights - solution.weights * residual**2
        terms[self.row_equations] -= self.has_response * np.log(2 * np.pi)

        subject_of_equation = np.concatenate([self._subject_of_node, self.subject_of_row, self._subject_of_effect])
        subject_of_unknown = np.concatenate([self._subject_of_node, self._subject_of_effect])
        of_equations = self.total(subject_of_equation, terms)
        of_pivots = self.total(subject_of_unknown, self.system.log_pivots())
        return 0.5 * (of_equations - of_pivots) + self._operator(theta).log_determinant

    def scores(self, families: Families, theta: Floats, ratios: Ratios, solution: Solution) -> Floats:
        """(subjects, parameters): the score of each subject's log p(y | V)."""
        derivatives = self._derivatives(solution)
        effects_transport, *transports = self.transports(families, theta, ratios)
        scores = np.zeros((self.subjects, self.layout.size))
        by_row_mean = derivatives.by_mean[self.row_equations, None]
        scores[:, : self._X.shape[1]] = self._total_of_rows(self._X * by_row_mean)
        self._score_effects(scores, theta, derivatives, ratios[0], effects_transport)
        for part, ratio, transport in zip(solution.parts, ratios[1:], transports, strict=True):
            self._score_part(scores, theta, derivatives, part, ratio, transport)
        self._score_loadings(scores, theta, derivatives)
        return scores

    def _derivatives(self, solution: Solution) -> _Derivatives:
        system = self.system
        weights = solution.weights
        mean = system.colour(solution.white)
        covariances = system.covariances()
        residual = solution.target - system.apply(mean)
        by_mean = weights * residual
        variance = self.fitted_variances(solution, covariances)
        by_log_variance = 0.5 * (by_mean * residual + weights * variance - (weights > 0))

        by_entry = np.empty(len(self._order))
        by_entry[self._order] = by_mean[system.row] * mean[system.column] - weights[system.row] * covariances
        operator_entries = len(self._subject_of_operator_entry)
        by_effects = by_entry[operator_entries : operator_entries + self.D.size].reshape(self.D.shape)
        return _Derivatives(by_mean, by_log_variance, by_entry[:operator_entries], by_effects)

    def _score_effects(
        self, scores: Floats, theta: Floats, derivatives: _Derivatives, V: Floats, transport: Floats
    ) -> None:
        """Fill the scores of the effects' root, mu and log nu."""
        layout = self.layout
        drift, residual_score = transport
        outer_products = self.D[:, :, None] * derivatives.by_effects[:, None, :]
        by_scaled_root = self._total_of_rows(outer_products).reshape(self.subjects, -1)
        by_U = self._total_of_rows(self.D * derivatives.by_mean[self.row_equations, None])
        scores[:, layout.root] = np.sqrt(V)[:, None] * by_scaled_root
        scores[:, layout.skew] = (V - 1)[:, None] * by_U
        by_log_V = 0.5 * scores[:, layout.root] @ theta[layout.root] + V * (by_U @ theta[layout.skew])
        scores[:, layout.effects_nu] = drift * by_log_V + residual_score

    def _score_loadings(self, scores: Floats, theta: Floats, derivatives: _Derivatives) -> None:
        """Fill the scores of each shared process's loadings."""
        of_A = slice(len(self._operators.K_pattern[0]), None)
        by_loading = (derivatives.by_operator * self._operator(theta).entries)[of_A]
        subject = self._subject_of_operator_entry[of_A]
        for process, slots in enumerate(self.layout.processes):
            for noise, place in enumerate(range(self.layout.size)[slots.loadings]):
                has_it = (self._process_of_A_entry == process) & (self._noise_of_A_entry == noise)
                scores[:, place] = self.total(subject, by_loading * has_it)

    def _counts_prior(self, part: Part) -> np.ndarray | bool:
        """Whether each of a part's equations has a V of its own, whose prior then counts in the score."""
        if part.rows is None:
            return True
        if part.per_subject:
            return np.diff(part.subject, prepend=-1) > 0  # each subject's first
        return self.has_response[part.rows]

    def _score_part(
        self, scores: Floats, theta: Floats, derivatives: _Derivatives, part: Part, ratio: Floats, transport: Floats
    ) -> None:
        """Fill the scores of a part's parameters, and add a noise's share of those of gamma."""
        slots = part.slots
        mu = theta[slots.mu]
        drift, residual_score = transport
        by_log_variance = derivatives.by_log_variance[part.equations]
        by_mean = derivatives.by_mean[part.equations] * part.scale * part.h
        by_ratio = by_log_variance / (ratio + part.floor) + mu * by_mean
        by_log_nu = drift * ratio * by_ratio + residual_score * self._counts_prior(part)
        by_log_mu = mu * by_mean * (ratio - 1)
        scores[:, slots.log_sigma] = 2 * self.total(part.subject, by_log_variance)
        scores[:, slots.mu] = self.total(part.subject, by_mean * (ratio - 1))
        scores[:, slots.log_nu] = self.total(part.subject, by_log_nu)

        if part.rows is not None and self.observed.S is not None:
            by_log_scale = np.zeros(len(self._y))
            by_log_scale[part.rows] = 2 * by_log_variance + by_log_mu
            gamma = slice(self._X.shape[1], self.layout.p)
            scores[:, gamma] += self._total_of_rows(self.observed.S * by_log_scale[:, None])

        by_log_h = by_log_variance + by_log_mu + by_log_nu
        for rate in range(self.layout.size)[slots.log_rates]:
            slope = self._operator_slope(theta, rate)
            by_entries = derivatives.by_operator * self._loadings(theta)
            through_entries = self.total(self._subject_of_operator_entry, by_entries * slope.entries)
            through_h = self.total(part.subject, by_log_h * slope.h[part.equations] / part.h)
            scores[:, rate] = slope.log_determinant + through_entries + through_h

    def _operator_slope(self, theta: Floats, parameter: int) -> Operator:
        step = np.zeros(self.layout.size)
        step[parameter] = _RATE_STEP
        pairs = zip(self._operator(theta + step), self._operator(theta - step), strict=True)
        return Operator(*((higher - lower) / (2 * _RATE_STEP) for higher, lower in pairs))
