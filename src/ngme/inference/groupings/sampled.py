"""Further grouping factors in a model that is not Gaussian. A level has many rows, so its posterior is nearly Normal.

That Normal is found as in a variational approximation. Each iteration of the ascent draws the effects b from it
and gives them to the chains as an offset, so the other parameters' scores are means over b. The chains return the score
of b, whose running mean moves the Normal's centre, as in Fisher's scoring.

The precision comes from a working Gaussian model, whose parts have as much information on a shift as the model's own.
One factor scales its Gram matrix to the model's own information. With the scores in place of y, it is a Gaussian model
like any other, and the groupings' covariances maximise its likelihood.

A change of b is offset by the change of beta that undoes most of it. What the ascent takes for beta is then nearly
independent of b, so that it converges as fast as without them, and the two covariances add up.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ngme.engine.cohort import Cohort, Measurement
from ngme.engine.grouped_shard import EffectScores, GroupedShard, Offsets
from ngme.engine.levels import Levels
from ngme.engine.pool import Pool, sum_by_field
from ngme.engine.shard import Request, Sums
from ngme.engine.subsample import EVERYONE, Sampling
from ngme.inference.groupings.gaussian import GramLikelihood, goal_for_rows, with_starting_roots
from ngme.inference.groupings.system import System
from ngme.inference.optimum import Optimum
from ngme.inference.progress import Tracker
from ngme.model.coordinates import Coordinates
from ngme.model.density import location_scale
from ngme_core.banded import Run
from ngme_core.codes import Floats
from ngme_core.gram import Gram

_APPROACH_GAIN = 0.5  # the weight of the latest iteration in the running means, before the averaging
_STALE = 0.1  # the move of a coordinate after which the working model is made anew
_FACTOR_RANGE = (0.02, 50.0)  # of the information over the working model's. Scores beyond it are far from any optimum.
_LEAST_LEVELS = 1e-6  # added to an effective number of levels, as all of them may be zero
_NEAR_ZERO = 1.0  # the coordinate of a standard deviation that is a tenth of the residuals'
_UNSETTLED = 0.5  # standard errors, by which on average the centre may lie from the mean of the draws


class _Means(NamedTuple):
    """Running means of the offsets that the chains had, and of the scores there."""

    effects: Floats
    fixed: Floats
    effect_score: Floats
    fixed_score: Floats


class GroupedCohort(Cohort):
    """A cohort whose measurements are those of the model without its groupings. `whole` are coordinates with them."""

    gains_by_long_iterations = False  # Each has only one draw of b.

    def __init__(self, shards: Pool[GroupedShard], seed: int, whole: Coordinates, levels: Levels) -> None:
        # Its shards may integrate, but b is drawn, so it is never exact.
        super().__init__(shards, np.random.default_rng(seed), sums_out=True, integrates=False)  # type: ignore[arg-type]
        self._grouped_shards = shards
        self._shards_integrate = all(shards.map(GroupedShard.integrates))
        self._levels = levels
        self._twin = whole.with_model(whole.model.as_gaussian())
        self._twin_z: Floats = np.zeros(self._twin.size)
        self.subjects_by_column = np.sum(shards.map(GroupedShard.subjects_by_column), axis=0)

        self._effects: Floats = np.zeros(levels.blocks.columns)  # the centre
        self._fixed: Floats = np.zeros(whole.fixed.stop)  # and what goes with it
        self._means = _Means(self._effects, self._fixed, self._effects, self._fixed)
        self._squares: Floats = np.zeros(levels.blocks.columns)
        self._gain = 0.0  # of the run under way
        self._runs = 0  # that have added to the means
        self._runs_in_phase = 0
        self._is_averaging = False

    def gram(self, thetas: Floats) -> Gram:
        return Gram(*sum_by_field(self._grouped_shards.map(GroupedShard.gram, thetas)))

    def is_exact(self, coords: Coordinates) -> bool:
        return False

    # The working model

    def _make_working_model(self, coords: Coordinates, z: Floats) -> None:
        plain_twin = coords.with_model(coords.model.as_gaussian())
        (theta,) = plain_twin.theta(plain_twin.point_from(coords, z)[None])
        (own_theta,) = coords.theta(z[None])
        for part, family in coords.model.parts.items():
            nu = np.exp(own_theta[coords.model.nu_slot(part)])
            scale = location_scale(family, nu) * (1 if coords.parts[part].is_constrained else family.widening(nu))
            if part == "effects":
                theta[coords.layout.root] *= scale
            else:
                theta[coords.model.slots[part].log_sigma] += np.log(scale)
        self._working = self.gram(theta[None])
        if self._shards_integrate:
            self._of_shift = sum(self._grouped_shards.map(GroupedShard.shift_information, coords.model, own_theta))
        self._made_at = dict(zip(coords.labels[coords.fixed.stop :], z[coords.fixed.stop :], strict=True))
        self._regression = np.linalg.solve(self._working.XX[:-1, :-1], self._working.ZX[:, :-1].T)  # of Z on X

    def _is_stale(self, coords: Coordinates, z: Floats) -> bool:
        now = dict(zip(coords.labels, z, strict=True))
        return any(abs(now.get(label, np.inf) - value) > _STALE for label, value in self._made_at.items())

    def _information_factor(self) -> float:
        """Return the model's information on b over the working model's. Quadrature gives that of a common shift."""
        if self._shards_integrate:
            ones = np.ones((len(self._effects), 1))
            ratio = self._of_shift / self._levels.blocks.times(self._working.ZZ, ones).sum()
        else:
            ratio = self._ratio_of_squared_scores()
        return float(np.clip(ratio, *_FACTOR_RANGE))

    def _ratio_of_squared_scores(self) -> float:
        """Return them over the working model's information, less what fitting b takes from them.

        Each grouping factor counts by its effective number of levels, so one with no variance changes nothing.
        """
        blocks = self._levels.blocks
        (leverages,) = blocks.bands_of_product(self.system.gram.ZZ, self.system.covariance, width=1)
        expected = self._working.ZZ[blocks.diagonal] * (1 - leverages / self.subjects_by_column)
        ratios = [self._squares[columns].sum() / expected[columns].sum() for columns in self._levels.columns]
        weights = [leverages[columns].sum() + _LEAST_LEVELS for columns in self._levels.columns]
        return float(np.average(ratios, weights=weights))

    def _with_scores(self, gram: Gram) -> Gram:
        """Return it for the y whose residuals from the mean offsets have the mean scores, apart from those of beta."""
        means = self._means
        B = gram.ZX[:, :-1]
        fitted = self._levels.blocks.times(gram.ZZ, means.effects[:, None])[:, 0] - B @ (
            self._regression @ means.effects
        )
        score = means.effect_score - means.fixed_score @ self._regression
        return gram._replace(ZX=np.column_stack([B, fitted + score]), XX=np.pad(gram.XX[:-1, :-1], (0, 1)))

    def _fit_roots(self, gram: Gram) -> Optimum:
        """They climb from where they were. Zero is a stationary point, so one near it starts afresh."""
        twin = self._twin
        sds = twin.index([name for grouping in twin.model.groupings for name in twin.parts[grouping].sds])
        if (np.abs(self._twin_z[sds]) < _NEAR_ZERO).any():
            self._twin_z = with_starting_roots(twin, self._twin_z, self._levels, gram)
        likelihood = GramLikelihood(twin, self._levels, gram)
        optimum = likelihood.maximise(self._twin_z, goal_for_rows(0), Tracker())
        self._twin_z = optimum.z
        self.system: System = likelihood.system(optimum.z)
        return optimum

    def _move_centre(self) -> None:
        self._effects = self.system.LE @ self.system.best_w
        self._fixed = self._means.fixed - self._regression @ (self._effects - self._means.effects)

    def start(self, coords: Coordinates, z: Floats) -> None:
        """Start b from the Gaussian model, or from zero where outliers would swamp that."""
        self._make_working_model(coords, z)
        gram = self._with_scores(self._working) if coords.basis.robust else self._working
        self._fit_roots(gram)
        self._move_centre()

    # An iteration

    def measure(
        self, coords: Coordinates, z: Floats, run: Run, sampling: Sampling = EVERYONE, batch: int | None = None
    ) -> Measurement:
        """A run of sweeps over everyone also moves the centre. A sub-sample leaves it where it is."""
        self._gain = self._next_gain(batch is not None) if run.sweeps and sampling == EVERYONE else 0.0
        measured = super().measure(coords, z, run, sampling, batch)
        if coords.model.families.exact:  # whose kernels leave it out
            measured = measured._replace(square=measured.outer)
        if self._gain and measured.is_finite:
            self._learn(coords, z)
        return measured

    def _next_gain(self, is_averaging: bool) -> float:
        """In the averaging, the weights rise linearly, so that its start is soon forgotten."""
        self._runs_in_phase = 1 + (self._runs_in_phase if is_averaging == self._is_averaging else 0)
        self._is_averaging = is_averaging
        if not self._runs:
            return 1.0
        return 2 / (self._runs_in_phase + 2) if is_averaging else _APPROACH_GAIN

    def _sweep(self, request: Request) -> Sums:
        """Only in a batch does each chain have its own draw, so that their difference shows that noise too."""
        errors: Floats = np.zeros((2, len(self._effects)))
        if self._gain:
            errors[:] = self.system.draw_errors(self._rng, 1 if request.batch is None else 2)
        fixed = self._fixed - (errors @ self._regression.T if self._gain else np.zeros((2, 1)))
        offsets = Offsets(self._effects + errors, fixed, self._gain)

        by_shard = self._grouped_shards.map(GroupedShard.sweep_with, self._with_cold_burn(request), offsets)
        sums = Sums(*sum_by_field(sums for sums, _ in by_shard))
        scores = EffectScores(*sum_by_field(scores for _, scores in by_shard))
        self._squares = scores.squares
        self._latest = _Means(
            offsets.effects.mean(axis=0), fixed.mean(axis=0), scores.score, sums.score[: fixed.shape[1]]
        )
        return sums

    def _learn(self, coords: Coordinates, z: Floats) -> None:
        """The roots, which cost a climb, are fitted again after 1, 2, 4, ... runs of a phase."""
        self._runs += 1
        self._means = _Means(
            *(old + self._gain * (new - old) for old, new in zip(self._means, self._latest, strict=True))
        )
        is_stale = self._is_stale(coords, z)
        is_due = self._runs_in_phase.bit_count() == 1
        if is_stale or (is_due and coords.model.has_discrete):
            self._make_working_model(coords, z)
        if is_stale or is_due:
            self._fit_roots(self._with_scores(self._working.scaled(self._information_factor())))
        else:
            self.system = self.system.with_response(self._with_scores(self.system.gram))
        self._move_centre()

    # The end

    def with_groupings(self, plain: Optimum) -> Optimum:
        """Return the optimum of the whole model, from that of the ascent. `system` is then the final one."""
        self._make_working_model(plain.coords, plain.z)
        of_roots = self._fit_roots(self._with_scores(self._working.scaled(self._information_factor())))
        self._move_centre()

        model = plain.coords.model
        outcomes = zip(model.outcomes, self._twin.model.outcomes, strict=True)
        with_terms = tuple(replace(own, grouping_names=twin.grouping_names) for own, twin in outcomes)
        coords = plain.coords.with_model(replace(model, outcomes=with_terms))
        places = np.eye(coords.size)[:, coords.index(plain.coords.labels)]
        # From the twin's coordinates, in which only beta and the roots mean anything.
        from_twin = np.zeros((coords.size, self._twin.size))
        from_twin[coords.fixed, coords.fixed] = np.linalg.inv(coords.stretch)
        from_twin[coords.of_groupings, self._twin.of_groupings] = 1

        twin_z = of_roots.z.copy()
        twin_z[coords.fixed] = self._fixed
        twin_covariance = np.linalg.inv(of_roots.information)
        twin_covariance[coords.fixed, coords.fixed] -= np.linalg.inv(self.system.gram.XX[:-1, :-1])
        added = from_twin @ twin_covariance @ from_twin.T
        covariance = np.linalg.inv(plain.information)
        # The centre has had the same sweeps as the other parameters, and so about the same share of noise.
        noise_share = np.mean(np.diag(plain.noise) / np.diag(covariance)) if len(covariance) else 0.0
        se_noise = dict(zip(model.names, plain.se_noise, strict=True))
        return Optimum(
            coords=coords,
            z=places @ plain.z + from_twin @ twin_z,
            information=np.linalg.inv(places @ covariance @ places.T + added),
            meat=np.zeros_like(added),
            noise=places @ plain.noise @ places.T + noise_share * added,
            se_noise=np.array([se_noise.get(name, 0.0) for name in coords.model.names]),
            failure=plain.failure or of_roots.failure or self._unsettled(),
            notes=plain.notes,
            half_gap=None if plain.half_gap is None else places @ plain.half_gap,
        )

    def _unsettled(self) -> str | None:
        gap = (self._effects - self._means.effects)[:, None]
        information = self.system.gram.ZZ
        squared_distance = (gap * self._levels.blocks.times(information, gap)).sum()
        explained = self.system.gram.ZX[:, :-1].T @ gap
        squared_distance -= (explained * (self._regression @ gap)).sum()
        if squared_distance > _UNSETTLED**2 * len(gap):
            return f"the effects of {' and '.join(self._twin.model.groupings)} were still moving"
        return None
