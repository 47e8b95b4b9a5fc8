"""The exact likelihood of a Gaussian model with further grouping factors, as Newton's method sees it."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ngme.engine.cohort import Measurement
from ngme.engine.levels import Levels
from ngme.engine.subsample import EVERYONE, Sampling
from ngme.inference.exact import climb, optimum_at
from ngme.inference.groupings.system import System
from ngme.inference.newton import Box
from ngme.inference.optimum import Optimum
from ngme.inference.progress import Tracker
from ngme.inference.starts import off_zero
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run
from ngme_core.codes import Floats
from ngme_core.gram import Gram

# The step of the forward differences. The score and the Hessian take the same, so that they share Gram matrices.
_STEP = 1e-5
_LEAST_GOAL = 1e-4  # of log-likelihood left to gain, before a last Newton step
_BIAS_PER_ROW = 2 * _STEP**2  # the gain that the error of those differences can feign
_LEAST_START = 0.01  # the distance of a scale's coordinate from zero
_MACKAY_UPDATES = 2  # of the start
_CACHED_ENTRIES = 40_000_000  # in the Gram matrices that are kept


class GramLikelihood:
    """A likelihood in these coordinates. `gram_at` gives the Gram matrix at theta, or is a constant one."""

    def __init__(self, coords: Coordinates, levels: Levels, gram_at: Callable[[Floats], Gram] | Gram) -> None:
        self._coords = coords
        self._levels = levels
        self._gram_at = gram_at
        self._of_roots = coords.of_groupings
        self._of_c = [i for i in range(coords.fixed.stop, coords.size) if i not in self._of_roots]
        self._moving = [] if isinstance(gram_at, Gram) else self._of_c
        self.subjects = min(len(labels) for labels in levels.labels)  # as far as independent units go
        self._cached_gram = lru_cache(max(_CACHED_ENTRIES // levels.blocks.entries, 2))(self._gram)
        self._cached_system = lru_cache(1)(self._system)

    def _gram(self, of_c: tuple[float, ...]) -> Gram:
        if isinstance(self._gram_at, Gram):
            return self._gram_at
        z = np.zeros((1, self._coords.size))
        z[0, self._of_c] = of_c
        theta = self._coords.theta(z)
        if not np.isfinite(theta).all():
            raise np.linalg.LinAlgError("the parameters are impossible")
        return self._gram_at(theta)

    def gram(self, z: Floats) -> Gram:
        return self._cached_gram(tuple(z[self._of_c]))

    def _system(self, point: tuple[float, ...]) -> System:
        z = np.array(point)
        roots = [root[0] for root in self._coords.grouping_roots(z[None])]
        return System(self.gram(z), self._levels, roots)

    def system(self, z: Floats) -> System:
        return self._cached_system(tuple(z))

    def fixed_information(self, coords: Coordinates, points: Floats) -> Floats:
        """Return X'V⁻¹X at each point."""
        return np.array([self.system(z).fixed_information for z in points])

    def _score(self, z: Floats, system: System) -> Floats:
        coords = self._coords
        steps = _STEP * np.eye(coords.size)
        w = np.append(-z[coords.fixed], 1)
        score = np.zeros(coords.size)
        score[coords.fixed] = system.XX[:-1] @ w

        if self._moving:
            here, *moved = system.expected_loglik(w, [system.gram, *map(self.gram, z + steps[self._moving])])
            score[self._moving] = (moved - here) / _STEP

        points = np.vstack([z + steps[self._of_roots], z - steps[self._of_roots]])
        for roots, by_root in zip(coords.grouping_roots(points), system.root_scores(w), strict=True):
            ahead, behind = np.split(roots, 2)
            score[self._of_roots] += np.einsum("kij,ij->k", ahead - behind, by_root) / (2 * _STEP)
        return score

    def _curvature(self, z: Floats, system: System, score: Floats) -> Floats:
        fixed = self._coords.fixed
        curvature = np.zeros((len(z), len(z)))
        for i in [*self._moving, *self._of_roots]:
            probe = z + _STEP * np.eye(len(z))[i]
            curvature[i] = (score - self._score(probe, self._system(tuple(probe)))) / _STEP
        curvature[fixed] = curvature[:, fixed].T
        curvature[fixed, fixed] = system.fixed_information
        return (curvature + curvature.T) / 2

    def measure(self, coords: Coordinates, z: Floats, run: Run, sampling: Sampling = EVERYONE) -> Measurement:
        """The subjects are not independent, so it has no outer products."""
        zero = np.zeros((len(z), len(z)))
        try:
            with np.errstate(all="ignore"):
                system = self.system(z)
                score = self._score(z, system)
                curvature = self._curvature(z, system, score) if run.probe_every else None
        except np.linalg.LinAlgError:
            return Measurement.undefined(len(z))
        return Measurement(score, zero, zero, curvature, system.loglik(np.append(-z[coords.fixed], 1)))

    def maximise(self, z: Floats, goal: float, tracker: Tracker) -> Optimum:
        """Climb from z. Under a constant Gram matrix only beta and the roots move."""
        coords = self._coords
        box = Box.unbounded(coords.size)
        z = off_zero(coords, z, _LEAST_START)
        if not self._moving:
            box.low[self._of_c] = box.high[self._of_c] = z[self._of_c]
        z[coords.fixed] = -self.system(z).best_w[:-1]
        end = climb(self, coords, z, box=box, sampling=EVERYONE, goal=goal, tracker=tracker)
        return optimum_at(self, coords, box, end)


def goal_for_rows(rows: int) -> float:
    """Return the gain at which a climb stops."""
    return max(_LEAST_GOAL, _BIAS_PER_ROW * rows)


def with_starting_roots(coords: Coordinates, z: Floats, levels: Levels, gram: Gram) -> Floats:
    """Return z with a standard deviation for each term of each factor, and no correlations.

    Each starts from its own levels' residuals: a column's score at b = 0 has the mean square H + sd² H², if the other
    columns are ignored. MacKay's update then shares the variance out among the factors. Newton's steps would overshoot.
    """
    beta = np.linalg.solve(gram.XX[:-1, :-1], gram.XX[:-1, -1])
    scores = gram.ZX @ np.append(-beta, 1)
    H = gram.ZZ[levels.blocks.diagonal].clip(np.finfo(float).eps)
    # The error of a variance that is zero. A start must not be nearer to that stationary point.
    least = [1 / (H[columns].mean(axis=0) * np.sqrt(len(columns))) for columns in levels.columns]
    variances = [(scores**2 / H - 1)[columns].sum(axis=0) / H[columns].sum(axis=0) for columns in levels.columns]

    for _ in range(_MACKAY_UPDATES):
        variances = list(map(np.maximum, variances, least))
        system = System(gram, levels, [np.diag(np.sqrt(own)) for own in variances])
        squares = (system.E @ system.best_w) ** 2
        explained = system.explained_shares.clip(np.finfo(float).eps)
        for own, columns in zip(variances, levels.columns, strict=True):
            own *= squares[columns].sum(axis=0) / explained[columns].sum(axis=0)

    z = z.copy()
    for name, own in zip(coords.model.groupings, map(np.maximum, variances, least), strict=True):
        part = coords.parts[name]
        z[coords.index(part.sds)] = np.arcsinh(np.sqrt(own) / part.linear_below)[np.isin(part.sds, coords.labels)]
    return z
