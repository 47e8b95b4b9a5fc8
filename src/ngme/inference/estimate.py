"""A whole fit, from rows to estimates on the user's scale."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ngme.design.rows import Rows
from ngme.engine.cohort import Cohort
from ngme.engine.pool import Pool
from ngme.engine.shard import Engine, Shard
from ngme.errors import ModelError, listed
from ngme.inference.boundaries import ridge_notes, settle_boundaries
from ngme.inference.clusters import can_correct, cluster_informations, cluster_scores, count_clusters
from ngme.inference.events import check_events
from ngme.inference.exact import fit_exactly, off_zero, start_from, starting_points
from ngme.inference.leverage import SmallSample, small_sample
from ngme.inference.limits import informed_at_ends
from ngme.inference.newton import Optimum, spread_of
from ngme.inference.progress import Tracker, progress_bar
from ngme.inference.restricted import fit_restricted
from ngme.inference.rounding import rounding_of
from ngme.inference.scaling import RowCounts, check_and_scale
from ngme.inference.switching import Search
from ngme.model.coordinates import Coordinates
from ngme.model.joint import Joint
from ngme.model.model import Model, Units
from ngme.spec import Control
from ngme_core.codes import Floats, Observed
from ngme_core.threads import one_blas_thread


@dataclass(frozen=True)
class Estimate:
    """The outcome of a fit. Arrays follow `model.names`."""

    model: Model  # after any switches
    units: Units
    counts: RowCounts
    held: tuple[str, ...]
    boundary: tuple[str, ...]
    params: Floats
    covariance: Floats
    robust_covariance: Floats
    mcse: Floats
    se_noise: Floats  # the Monte Carlo error of each standard error, as a share of it
    failure: str | None
    notes: tuple[str, ...]
    sweeps: int
    seed: int
    loglik: float | None  # where it is exact
    trace: pd.DataFrame
    # With REML: the change in the fixed effects' covariance over one standard error of the other parameters, along
    # each of their independent axes.
    fixed_slopes: Floats | None = None
    small_sample: SmallSample | None = None  # if the user named clusters, or has asked for it

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.model.names, self.params.tolist(), strict=True))

    @property
    def beta(self) -> Floats:
        return self.params[: len(self.model.fixed_names)]

    @property
    def df(self) -> int:
        """The number of estimated parameters."""
        return len(self.params) - len(self.held)

    def criteria(self, loglik: float) -> tuple[float, float]:
        """AIC and BIC."""
        return 2 * self.df - 2 * loglik, float(self.df * np.log(self.counts.rows) - 2 * loglik)

    @cached_property
    def theta(self) -> Floats:
        return self.model.kernel_parameters(self.values, self.units)

    def observed(self, rows: Rows) -> Observed:
        return self.model.observed(rows, self.values, self.units)

    def with_censoring(self, censored: bool) -> "Estimate":
        """For other rows than the fit's, which may have censored ones or none."""
        return replace(self, model=replace(self.model, censored=censored))

    def without_event(self) -> "Estimate":
        """The model of the measurements alone, at the same parameters. The covariances stay those of the whole."""
        model = replace(self.model, event=None)
        return replace(self, model=model, params=self.params[: len(model.names)])

    @property
    def joint(self) -> Joint:
        return Joint.at(self.model, self.units, self.beta)

    def centred(self, rows: Rows) -> Floats:
        """y less its fixed effects, in the kernels' unit."""
        return (rows.y - rows.X @ self.beta) / self.units.y


def _first_point(cohort: Cohort, coords: Coordinates, start: Mapping[str, float], tracker: Tracker) -> Floats:
    """Of a non-Gaussian fit: the user's values, and for the rest those of the Gaussian fit."""
    z: Floats = np.zeros(coords.size)
    if not set(coords.labels) <= set(start):
        gaussian = coords.with_model(coords.model.as_gaussian())
        points = starting_points(gaussian, {})
        first = points[0] if coords.basis.robust else fit_exactly(cohort, gaussian, points, tracker, rough=True).z
        z = start_from(coords, gaussian, first)
    return off_zero(coords, coords.encode(z, start)) if start else z


def _optimise(
    pool: Pool[Rows],
    cohort: Cohort,
    coords: Coordinates,
    start: Mapping[str, float],
    control: Control,
    tracker: Tracker,
) -> Optimum:
    if coords.model.families.gaussian:
        return fit_exactly(cohort, coords, starting_points(coords, start), tracker)
    if not (coords.size or cohort.is_exact(coords)):
        nothing = np.empty((0, 0))
        return Optimum(coords, np.empty(0), nothing, nothing, nothing, np.zeros(len(coords.model.names)), None)
    return Search(cohort, control, tracker, rounding_of(pool)).run(coords, _first_point(cohort, coords, start, tracker))


def estimate(
    pool: Pool[Rows],
    model: Model,
    held: Mapping[str, float],
    start: Mapping[str, float],
    control: Control,
    engine: Engine,
    seed: int,
    progress: bool | None,
) -> Estimate:
    if repeated := [name for name in set(model.names) if model.names.count(name) > 1]:
        raise ModelError(f"two parameters would be named {listed(repeated)}; rename the column")
    with one_blas_thread(), progress_bar(progress, "fitting", "sweeps") as bar:
        counts, units, basis = check_and_scale(pool, model, held)
        counts = replace(counts, clusters=count_clusters(pool))
        model = replace(model, censored=counts.left + counts.right > 0)
        if model.event:
            if engine.solver != "banded":
                raise ModelError("a joint model needs solver='banded'")
            counts, event_units = check_events(pool, model, held, counts)
            units = replace(units, event=event_units)
        if model.reml and model.censored:
            raise ModelError("REML is not defined with censored responses; leave out reml=True")
        coords, tracker = Coordinates(model, units, basis, held), Tracker(bar)
        if not np.isfinite(coords.theta(coords.encode(np.zeros(coords.size), start)[None])).all():
            raise ModelError("the correlations in fixed= or start= are impossible together, with the others at 0")
        cohort = Cohort(pool.derive(Shard, model, units, basis, engine), np.random.default_rng(seed), engine.sums_out)
        optimum, fixed_slopes = _optimise(pool, cohort, coords, start, control, tracker), None
        information = informed_at_ends(optimum.coords, optimum.z, optimum.information, optimum.meat)
        optimum = replace(optimum, information=information)
        if model.reml:
            optimum, fixed_slopes = fit_restricted(cohort, optimum, tracker)
        informations = None
        if counts.clusters and coords.size:
            scores = cluster_scores(cohort, optimum.coords, optimum.z, tracker.sweeps)
            optimum = replace(optimum, meat=scores.T @ scores)
        if can_correct(counts.clusters, coords) and np.isfinite(optimum.meat).all():
            informations = cluster_informations(pool, cohort, optimum.coords, optimum.z)

    coords, n = optimum.coords, counts.independent
    covariance = np.linalg.inv(optimum.information)
    params, J, boundary, notes = settle_boundaries(coords, optimum.z, covariance)
    influence, names = J @ covariance, coords.model.names
    mcse, se = optimum.monte_carlo_errors(J), spread_of(J, covariance)
    loose = [names[i] for i in np.flatnonzero(mcse > control.tolerance * se)]
    notes += [] if optimum.failure else ridge_notes(names, J, covariance, boundary, loose)
    return Estimate(
        model=coords.model,
        units=units,
        counts=counts,
        held=tuple(name for name in coords.model.names if name in held),
        boundary=tuple(boundary),
        params=params,
        covariance=influence @ J.T,
        robust_covariance=influence @ optimum.meat @ influence.T * n / max(n - 1, 1),
        mcse=mcse,
        se_noise=optimum.se_noise,
        failure=optimum.failure,
        notes=(*optimum.notes, *notes),
        sweeps=round(tracker.sweeps),
        seed=seed,
        loglik=None if optimum.loglik is None else float(optimum.loglik - counts.rows * np.log(units.y)),
        trace=tracker.trace(),
        fixed_slopes=fixed_slopes,
        small_sample=small_sample(informations, scores, influence) if informations is not None else None,
    )
