"""The log-likelihood of a non-Gaussian model, with its Monte Carlo error."""

import numpy as np
from scipy.special import logsumexp

from ngme.data.design import Rows
from ngme.inference.estimate import Estimate
from ngme.inference.pool import Pool, added
from ngme.inference.progress import progress_bar, watcher
from ngme.inference.shard import Engine, chain_of, mesh_of
from ngme.model.families import NIG, Cauchy
from ngme.model.model import LOG_NU, LOG_SIGMA, MU
from ngme_core.banded import Run
from ngme_core.checks import stream_key
from ngme_core.codes import Families, Floats, Layout
from ngme_core.predictive import Posterior
from ngme_core.threads import one_blas_thread

_GOAL = 0.1  # the standard error to aim for, where the budget allows
_USEFUL = 2.0  # and the largest with which close models can still be compared
# In particles times steps: what any data get, what each step gets, and the most that is spent to reach _USEFUL.
_LEAST_WORK, _WORK_A_STEP, _MOST_WORK = 8e7, 4000, 2e9
_RUNS = 8  # independent filters for each subject
_PILOT_PARTICLES = 128
_PARTICLES = (256, 1024, 4096, 16_384, 65_536)
_PATH_NODES = 24


def log_likelihood(pool: Pool[Rows], estimate: Estimate, engine: Engine, progress: bool | None) -> tuple[float, float]:
    process = estimate.model.process
    method = _by_filter if process is None or process.can_filter else _by_path
    with one_blas_thread():
        value, variance = added(pool.map(method, estimate, engine, progress))
    return float(value - estimate.census.rows * np.log(estimate.units.y)), float(np.sqrt(variance))


def _by_filter(rows: Rows, estimate: Estimate, engine: Engine, progress: bool | None) -> tuple[float, float]:
    """A pilot run decides how many particles each subject gets, and fresh runs give the estimate.

    A filter's estimate of p(y) is unbiased, so its log is too low by half its variance, and over thousands of
    subjects that would add up to many standard errors. The jackknife over independent runs removes it.
    """
    rng, mesh = np.random.default_rng([estimate.seed, rows.part, 1]), mesh_of(rows, estimate.model, estimate.units)
    posterior = Posterior(
        mesh, estimate.centred(rows), rows.D, estimate.model.families, estimate.theta, engine.thread_count
    )
    lengths, share = np.diff(mesh.first), len(rows.y) / estimate.census.rows
    pilot = posterior.filter(_PILOT_PARTICLES, stream_key(rng), np.repeat(np.arange(len(lengths)), 4)).reshape(-1, 4)
    unit_variance = _PILOT_PARTICLES * np.minimum(pilot.var(axis=1, ddof=1), 25)
    unit_variance += 0.1 * lengths * unit_variance.sum() / lengths.sum()  # four runs can agree by luck
    effort = np.sqrt(unit_variance / lengths) + 1e-12
    useful = min((effort @ lengths) ** 2 / (_USEFUL**2 * share), _MOST_WORK * share)
    budget = max(_LEAST_WORK * share, _WORK_A_STEP * lengths.sum(), useful)
    wanted = effort * min(effort @ lengths / (_GOAL**2 * share), budget / (effort @ lengths)) / _RUNS
    level = np.searchsorted(2 * np.array(_PARTICLES[:-1]), wanted)

    runs = np.empty((len(lengths), _RUNS))
    with progress_bar(progress, "likelihood", "runs", runs.size) as bar:
        for index in np.unique(level):
            subjects = np.flatnonzero(level == index)
            logliks = posterior.filter(
                _PARTICLES[index], stream_key(rng), np.repeat(subjects, _RUNS), watch=watcher(bar)
            )
            runs[subjects] = logliks.reshape(-1, _RUNS)
    whole = logsumexp(runs, axis=1) - np.log(_RUNS)
    without = np.column_stack([logsumexp(np.delete(runs, r, axis=1), axis=1) for r in range(_RUNS)]) - np.log(_RUNS - 1)
    value = _RUNS * whole - (_RUNS - 1) * without.mean(axis=1)
    return float(value.sum()), float((_RUNS - 1) * without.var(axis=1).sum())


def _by_path(rows: Rows, estimate: Estimate, engine: Engine, progress: bool | None) -> tuple[float, float]:
    """For a process with no order in time: integrate the score along a path from a Gaussian model.

    The path lets every nu fall from infinity as cot² of an angle, which reaches the Cauchy at a right angle.
    Nothing here takes the log of an estimate, so there is no bias to pile up.
    """
    model, end, layout = estimate.model, estimate.theta, Layout(0, rows.D.shape[1])
    angles = {}
    for part, family in estimate.model.parts.items():
        if isinstance(family, Cauchy):
            model, angles[part] = model.with_family(part, NIG(per_subject=family.per_subject)), np.pi / 2
        elif family.has_shape:
            angles[part] = np.arctan(np.exp(-end[LOG_NU[part]] / 2))

    def point(t: float) -> Floats:
        theta = end.copy()
        for part, angle in angles.items():
            nu = np.tan(1e-3 + (angle - 1e-3) * t**2) ** -2.0
            widening = model.parts[part].widening(nu) / estimate.model.parts[part].widening(np.exp(end[LOG_NU[part]]))
            theta[LOG_NU[part]] = np.log(nu)
            if part == "effects":
                theta[layout.root] *= widening
                theta[layout.skew] *= t
            else:
                theta[LOG_SIGMA[part]] += np.log(widening)
                theta[MU[part]] *= t
        return theta

    rng = np.random.default_rng([estimate.seed, rows.part, 1])
    chain = chain_of(rows, model, estimate.units, engine, estimate.centred(rows), rows.X[:, :0], rows.D)
    exact = chain.sweep(Families(), point(0)[None], Run(loglik=True)).logliks
    assert exact is not None
    value, variance = float(exact.sum()), 0.0
    sweeps = int(np.clip(1e8 * len(rows.y) / estimate.census.rows / (4 * _PATH_NODES * chain.steps), 25, 500))
    nodes, weights = np.polynomial.legendre.leggauss(_PATH_NODES)
    with progress_bar(progress, "likelihood", "points", _PATH_NODES) as bar:
        for t, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            theta, direction = point(t)[None], (point(t + 1e-6) - point(t - 1e-6)) / 2e-6
            chain.sweep(model.families, theta, Run(burn=max(40, sweeps // 2), key=stream_key(rng)))
            runs = [chain.sweep(model.families, theta, Run(sweeps, key=stream_key(rng))) for _ in range(4)]
            slopes = weight * np.array([run.scores @ direction for run in runs])
            value, variance = value + slopes.mean(axis=0).sum(), variance + slopes.var(axis=0, ddof=1).sum() / 4
            bar.update()
    return value, variance
