"""A whole fit, from a model and its rows to an `Estimate` on the user's scale."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.cohort import Cohort
from ngme.engine.pool import Pool
from ngme.engine.shard import Engine
from ngme.errors import ModelError, listed
from ngme.inference.boundaries import ridge_notes, settle_boundaries
from ngme.inference.clusters import can_correct, cluster_informations, cluster_scores, count_clusters
from ngme.inference.estimate import Estimate
from ngme.inference.events import check_events
from ngme.inference.exact import goal_for
from ngme.inference.groupings.fitting import GroupedFit
from ngme.inference.leverage import small_sample
from ngme.inference.limits import information_at_limits
from ngme.inference.matrices import standard_deviations
from ngme.inference.maximum import maximise
from ngme.inference.optimum import Optimum
from ngme.inference.progress import Tracker, progress_bar
from ngme.inference.restricted import fit_restricted
from ngme.inference.scaling import RowCounts, check_and_scale
from ngme.model.coordinates import Coordinates
from ngme.model.model import Model
from ngme.spec import Control
from ngme_core.codes import Floats
from ngme_core.threads import one_blas_thread


def estimate_model(
    pool: Pool[Rows],
    model: Model,
    *,
    held: Mapping[str, float],
    start: Mapping[str, float],
    control: Control,
    engine: Engine,
    seed: int,
    progress: bool | None,
) -> Estimate:
    """Fit the model to the rows. `held` and `start` are natural values of some of its parameters."""
    repeated = [name for name, count in Counter(model.names).items() if count > 1]
    if repeated:
        raise ModelError(f"two parameters would be named {listed(repeated)}; rename the column, outcome or cause")

    with one_blas_thread(), progress_bar(progress, "fitting", "sweeps") as bar:
        counts, coords = _prepare(pool, model, held, engine)
        z = coords.point_at(start)[None]
        if not model.cuts_rise(coords.natural(z)).all():
            raise ModelError("the cuts in fixed= or start= must rise; give all of them to start=, or none")
        if not all(np.isfinite(values).all() for values in [coords.theta(z), *coords.grouping_roots(z)]):
            raise ModelError("the correlations in fixed= or start= are impossible together, with the others at 0")
        tracker = Tracker(bar)
        if model.groupings:
            grouped = GroupedFit(pool, counts, engine, seed, tracker).run(coords, start, control)
            estimate, _ = _on_natural_scale(grouped.optimum, counts, held, control, tracker, seed)
            no_sandwich = np.full_like(estimate.covariance, np.nan)
            return replace(
                estimate, fixed_slopes=grouped.fixed_slopes, groupings=grouped.groupings, robust_covariance=no_sandwich
            )

        cohort = Cohort.of(pool, coords, engine, seed)
        optimum = maximise(pool, cohort, coords, start, control, tracker)
        optimum = replace(optimum, information=information_at_limits(optimum))
        fixed_slopes = None
        if model.reml:
            optimum, fixed_slopes = fit_restricted(cohort, optimum, goal_for(cohort, coords), tracker)

        informations = None
        if counts.clusters and coords.size:
            scores = cluster_scores(cohort, optimum.coords, optimum.z, tracker.sweeps)
            optimum = replace(optimum, meat=scores.T @ scores)
        if can_correct(counts.clusters, coords) and np.isfinite(optimum.meat).all():
            informations = cluster_informations(pool, cohort, optimum.coords, optimum.z)

    estimate, influence = _on_natural_scale(optimum, counts, held, control, tracker, seed)
    correction = None if informations is None else small_sample(informations, scores, influence)
    return replace(estimate, fixed_slopes=fixed_slopes, small_sample=correction)


def _prepare(
    pool: Pool[Rows], model: Model, held: Mapping[str, float], engine: Engine
) -> tuple[RowCounts, Coordinates]:
    """Check that the rows can support the model, and return their counts and the optimiser's coordinates."""
    counts, units, basis = check_and_scale(pool, model, held)
    counts = replace(counts, clusters=count_clusters(pool))
    model = replace(model, censored=counts.censored > 0)
    if model.causes:
        if engine.solver != "banded":
            raise ModelError("a joint model needs solver='banded'")
        counts, event_units = check_events(pool, model, held, counts)
        units = replace(units, event=event_units)
    if model.reml and model.censored:
        raise ModelError("REML is not defined with censored responses; leave out reml=True")
    if model.repeated and model.censored:
        raise ModelError("repeated= does not combine with censored responses; use random effects or a process")
    if model.groupings and counts.clusters:
        raise ModelError("cluster= does not combine with further grouping factors; make the cluster one of them")
    return counts, Coordinates(model, units, basis, held)


def _on_natural_scale(
    optimum: Optimum, counts: RowCounts, held: Mapping[str, float], control: Control, tracker: Tracker, seed: int
) -> tuple[Estimate, Floats]:
    """Take an optimum to the user's parameters by the delta method.

    It also returns the influence (parameters, coordinates): the parameters' change for a unit of score.
    """
    coords = optimum.coords
    names = coords.model.names
    z_covariance = np.linalg.inv(optimum.information)
    params, J, boundary, notes = settle_boundaries(coords, optimum.z, z_covariance)
    influence = J @ z_covariance
    n = counts.independent
    sandwich = influence @ optimum.meat @ influence.T * n / max(n - 1, 1)

    mcse = optimum.monte_carlo_errors(J)
    if not optimum.failure:
        is_imprecise = mcse > control.tolerance * standard_deviations(J, z_covariance)
        imprecise = [names[i] for i in np.flatnonzero(is_imprecise)]
        notes += ridge_notes(names, J, z_covariance, boundary, imprecise)

    loglik = None
    if optimum.loglik is not None:
        loglik = float(optimum.loglik + counts.log_jacobian(coords.units))

    estimate = Estimate(
        model=coords.model,
        units=coords.units,
        counts=counts,
        held=tuple(name for name in names if name in held),
        boundary=tuple(boundary),
        params=params,
        covariance=influence @ J.T,
        robust_covariance=sandwich,
        mcse=mcse,
        se_noise=optimum.se_noise,
        failure=optimum.failure,
        notes=(*optimum.notes, *notes),
        sweeps=round(tracker.sweeps),
        seed=seed,
        loglik=loglik,
        trace=tracker.trace(),
    )
    return estimate, influence
