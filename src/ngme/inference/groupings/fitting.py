"""The maximum of a model with further grouping factors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ngme.design.groupings import factors_with_reused_ids
from ngme.design.rows import Rows
from ngme.engine.grouped_shard import GroupedShard
from ngme.engine.levels import Levels, levels_of
from ngme.engine.pool import Pool
from ngme.engine.shard import Engine
from ngme.errors import DataError, about, warn
from ngme.inference.exact import fit_exactly
from ngme.inference.groupings.effects import GroupingsFit, describe_groupings
from ngme.inference.groupings.gaussian import GramLikelihood, goal_for_rows, with_starting_roots
from ngme.inference.groupings.sampled import GroupedCohort
from ngme.inference.limits import information_at_limits
from ngme.inference.maximum import first_point
from ngme.inference.optimum import Optimum
from ngme.inference.progress import Tracker
from ngme.inference.restricted import fit_restricted
from ngme.inference.rounding import rounding_of
from ngme.inference.scaling import RowCounts
from ngme.inference.starts import starting_points, with_user_start
from ngme.inference.switching import Search
from ngme.model.coordinates import Coordinates
from ngme.model.model import Model
from ngme.spec import Control
from ngme_core.banded import Run
from ngme_core.codes import Floats

_FEW_SUBJECTS = 5  # in a typical level, below which the Normal approximation to its effects is rough
_FEW_ONE_SIDED = 0.1  # of the levels, up to which those with no event do that approximation little harm
_SETTLING_RUNS = 40  # that find the effects where every other parameter is held,
_SETTLING_SWEEPS = 20  # each of so many sweeps


class Grouped(NamedTuple):
    optimum: Optimum
    fixed_slopes: Floats  # see `Estimate`
    groupings: GroupingsFit


class GroupedFit:
    """One fit of these rows."""

    def __init__(self, pool: Pool[Rows], counts: RowCounts, engine: Engine, seed: int, tracker: Tracker) -> None:
        self._pool = pool
        self._counts = counts
        self._engine = engine
        self._seed = seed
        self._tracker = tracker

    def run(self, coords: Coordinates, start: Mapping[str, float], control: Control) -> Grouped:
        levels = levels_of(self._pool, coords.model)
        self._check_levels(coords, levels)
        if coords.model.families.gaussian:
            return self._exactly(coords, levels, start)
        grouped = self._by_ascent(coords, levels, start, control)
        ended = grouped.optimum
        if ended.failure or not ended.coords.model.families.gaussian:
            return grouped
        # Every part has switched to the Normal.
        coords = coords.with_model(ended.coords.model)
        exact = self._exactly(coords, levels, {})
        return exact._replace(optimum=replace(exact.optimum, notes=ended.notes))

    def _check_levels(self, coords: Coordinates, levels: Levels) -> None:
        model = coords.model
        for name, labels in zip(model.groupings, levels.labels, strict=True):
            if not coords.parts[name].labels:
                continue
            if len(labels) == 1:
                raise DataError(f"the grouping factor {name!r} has the one level {labels[0]!r}; leave its bracket out")
            if len(labels) == self._counts.rows:
                is_poisson = model.outcomes[0].response.kind == "poisson"
                advice = "; for counts that vary more, take response='negbin'" if is_poisson else ""
                problem = f"each level of {name!r} has one row, so its effects cannot be told from the noise"
                raise DataError(problem + advice)
        for name in sorted(set().union(*self._pool.map(factors_with_reused_ids, list(model.groupings)))):
            warn(
                f"the same ids seem to be used at several levels of {name!r}, and each id counts as one subject. "
                f"If those are different subjects, write (1 | {name}/id), with your column of ids for id"
            )

    def _cohort(self, coords: Coordinates, levels: Levels) -> GroupedCohort:
        shards = self._pool.derive(GroupedShard, coords.model, coords.units, coords.basis, self._engine, levels)
        return GroupedCohort(shards, self._seed, coords, levels)

    def _exactly(self, coords: Coordinates, levels: Levels, start: Mapping[str, float]) -> Grouped:
        cohort = self._cohort(coords, levels)
        plain = coords.with_model(coords.model.without_groupings())
        rough = fit_exactly(cohort, plain, starting_points(plain, _known_to(plain, start)), Tracker(), rough=True)

        likelihood = GramLikelihood(coords, levels, cohort.gram)
        z = coords.point_from(plain, rough.z)
        z = with_user_start(coords, with_starting_roots(coords, z, levels, likelihood.gram(z)), start)
        goal = goal_for_rows(self._counts.rows)
        optimum = likelihood.maximise(z, goal, self._tracker)
        restricted_slopes = None
        if coords.model.reml:
            optimum, restricted_slopes = fit_restricted(likelihood, optimum, goal, self._tracker)

        w = np.append(-optimum.z[coords.fixed], 1)
        groupings, slopes = describe_groupings(likelihood.system(optimum.z), coords, optimum.z, w)
        return Grouped(optimum, slopes if restricted_slopes is None else restricted_slopes, groupings)

    def _by_ascent(self, coords: Coordinates, levels: Levels, start: Mapping[str, float], control: Control) -> Grouped:
        rounding = rounding_of(self._pool, coords.model)
        cohort = self._cohort(coords, levels)
        plain = coords.with_model(coords.model.without_groupings())
        start = _known_to(plain, start)
        cohort.start(plain, first_point(cohort, plain, start, Tracker()))
        if plain.size:
            z = first_point(cohort, plain, start, self._tracker)
            optimum = Search(cohort, control, self._tracker, rounding).run(plain, z)
            optimum = replace(optimum, information=information_at_limits(optimum))
        else:
            optimum = self._with_all_held(cohort, plain)

        optimum = cohort.with_groupings(optimum)
        self._tracker.record("average", optimum.coords, optimum.z)
        groupings, slopes = describe_groupings(cohort.system, optimum.coords, optimum.z, cohort.system.best_w)
        notes = optimum.notes + _notes_on_small_levels(coords, levels, cohort.subjects_by_column)
        notes += _notes_on_one_sided_levels(self._pool, coords.model, levels)
        return Grouped(replace(optimum, notes=notes), slopes, groupings)

    def _with_all_held(self, cohort: GroupedCohort, plain: Coordinates) -> Optimum:
        z = np.empty(0)
        for _ in range(_SETTLING_RUNS):
            cohort.measure(plain, z, Run(_SETTLING_SWEEPS), batch=cohort.new_batch())
            self._tracker.record("average", plain, z, _SETTLING_SWEEPS)
        return Optimum.without_noise(plain, z, information=np.empty((0, 0)), meat=np.empty((0, 0)))


def _known_to(coords: Coordinates, values: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in values.items() if name in coords.model.names}


def _notes_on_small_levels(coords: Coordinates, levels: Levels, subjects_by_column: np.ndarray) -> list[str]:
    notes = []
    for name, columns in zip(coords.model.groupings, levels.columns, strict=True):
        subjects = np.median(subjects_by_column[columns[:, 0]])
        if subjects < _FEW_SUBJECTS:
            notes.append(
                f"A typical level of {name} has only {subjects:g} subjects. In a model that is not Gaussian its "
                "effects are integrated approximately, so the standard deviations, their errors and llf are rough."
            )
    return notes


def _rows_by_side(rows: Rows, levels: Levels, outcome: int) -> np.ndarray:
    """Return how many of each column's rows are above the lowest response, and below the highest (2, columns)."""
    is_own = rows.outcome == outcome
    is_above = rows.y > 0
    is_below = rows.side != 1 if rows.trials is None else rows.y < rows.trials
    columns = levels.columns_of(rows)
    return np.array(
        [np.bincount(columns[is_own & on].ravel(), minlength=levels.blocks.columns) for on in (is_above, is_below)]
    )


def _notes_on_one_sided_levels(pool: Pool[Rows], model: Model, levels: Levels) -> list[str]:
    """A level with no event has a posterior with one long tail, for which a Normal is a poor stand-in."""
    notes = []
    for number, outcome in enumerate(model.outcomes):
        if not outcome.response.is_discrete:
            continue
        above, below = np.sum(pool.map(_rows_by_side, levels, number), axis=0)
        for name, columns in zip(model.groupings, levels.columns, strict=True):
            count = np.count_nonzero((above == 0)[columns[:, 0]] != (below == 0)[columns[:, 0]])
            if count > _FEW_ONE_SIDED * len(columns):
                note = (
                    f"{count:,} of the {len(columns):,} levels of {name} have only the lowest response, or only the "
                    "highest. Their effects are integrated approximately, so the estimates may be some tenths of a "
                    "standard error too near zero, and the errors up to a third too small."
                )
                notes.append(about(outcome.name, note))
    return notes
