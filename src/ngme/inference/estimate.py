"""A whole fit, from rows to estimates on the user's scale."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ngme.data.design import Rows
from ngme.errors import ModelError, listed
from ngme.inference.boundaries import ridge_notes, settle_boundaries
from ngme.inference.cohort import Cohort
from ngme.inference.control import Control
from ngme.inference.exact import fit_exactly, off_zero, start_from, starting_points
from ngme.inference.newton import Optimum
from ngme.inference.pool import Pool
from ngme.inference.progress import Tracker, progress_bar
from ngme.inference.rounding import rounding_of
from ngme.inference.shard import Engine, Shard
from ngme.inference.survey import Census, survey
from ngme.inference.switching import Search
from ngme.model.chart import Chart
from ngme.model.families import Normal
from ngme.model.model import Model, Units
from ngme_core.codes import Floats
from ngme_core.threads import one_blas_thread


@dataclass(frozen=True)
class Estimate:
    """The outcome of a fit. Arrays follow `model.names`."""

    model: Model  # after any switches
    units: Units
    census: Census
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

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.model.names, self.params.tolist(), strict=True))

    @property
    def beta(self) -> Floats:
        return self.params[: len(self.model.fixed_names)]

    @property
    def theta(self) -> Floats:
        return self.model.kernel_parameters(self.values, self.units)

    def centred(self, rows: Rows) -> Floats:
        """y less its fixed effects, in the kernels' unit."""
        return (rows.y - rows.X @ self.beta) / self.units.y


def _gaussian_version(model: Model) -> Model:
    for part in model.parts:
        model = model.with_family(part, Normal(skew=False))
    return model


def _first_point(cohort: Cohort, chart: Chart, start: Mapping[str, float], tracker: Tracker) -> Floats:
    """Of a non-Gaussian fit: the user's values, and for the rest those of the Gaussian fit."""
    z: Floats = np.zeros(chart.size)
    if not set(chart.coordinates) <= set(start):
        gaussian = chart.with_model(_gaussian_version(chart.model))
        points = starting_points(gaussian, {})
        first = points[0] if chart.basis.robust else fit_exactly(cohort, gaussian, points, tracker, rough=True).z
        z = start_from(chart, gaussian, first)
    return off_zero(chart, chart.encode(z, start)) if start else z


def _optimise(
    pool: Pool[Rows], cohort: Cohort, chart: Chart, start: Mapping[str, float], control: Control, tracker: Tracker
) -> Optimum:
    if chart.model.families.gaussian:
        return fit_exactly(cohort, chart, starting_points(chart, start), tracker)
    if not (chart.size or cohort.is_exact(chart)):
        nothing = np.empty((0, 0))
        return Optimum(chart, np.empty(0), nothing, nothing, nothing, np.zeros(len(chart.model.names)), None)
    return Search(cohort, control, tracker, rounding_of(pool)).run(chart, _first_point(cohort, chart, start, tracker))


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
        census, units, basis = survey(pool, model, held)
        chart, tracker = Chart(model, units, basis, held), Tracker(bar)
        if not np.isfinite(chart.theta(chart.encode(np.zeros(chart.size), start)[None])).all():
            raise ModelError("the correlations in fixed= or start= are impossible together, with the others at 0")
        cohort = Cohort(pool.derive(Shard, model, units, basis, engine), np.random.default_rng(seed), engine.sums_out)
        optimum = _optimise(pool, cohort, chart, start, control, tracker)

    chart, n = optimum.chart, census.subjects
    covariance = np.linalg.inv(optimum.information)
    params, J, boundary, notes = settle_boundaries(chart, optimum.z, covariance)
    influence, names = J @ covariance, chart.model.names
    mcse, se = (np.sqrt(np.einsum("ij,jk,ik->i", J, matrix, J).clip(0)) for matrix in (optimum.noise, covariance))
    loose = [names[i] for i in np.flatnonzero(mcse > control.tolerance * se)]
    notes += [] if optimum.failure else ridge_notes(names, J, covariance, boundary, loose)
    return Estimate(
        model=chart.model,
        units=units,
        census=census,
        held=tuple(name for name in chart.model.names if name in held),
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
        loglik=None if optimum.loglik is None else float(optimum.loglik - census.rows * np.log(units.y)),
        trace=tracker.trace(),
    )
