"""The log-likelihood of a model in which something is sampled, with its Monte Carlo error."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.engine.pool import Pool, added
from ngme.engine.shard import Engine, chain_of
from ngme.inference.estimate import Estimate
from ngme.inference.progress import progress_bar, watcher
from ngme.model.families import NIG, Cauchy
from ngme.model.model import Model
from ngme.model.quadrature import over_follow_up
from ngme_core.banded import BandedChain, Chain, Run
from ngme_core.checks import stream_key
from ngme_core.codes import Families, Floats
from ngme_core.predictive import Posterior
from ngme_core.threads import one_blas_thread

_GOAL = 0.1  # the standard error to aim for, where the budget allows
_USEFUL = 2.0  # and the largest with which close models can still be compared
# In particles times steps: what any data get, what each step gets, and the most that is spent to reach _USEFUL.
_LEAST_WORK, _WORK_A_STEP, _MOST_WORK = 8e7, 2200, 1.2e9
_RUNS, _LEAST_PARTICLES = 8, 256  # independent filters for each subject, and their least size
# Among many subjects, the errors of small filters average out, and the subjects themselves show their size.
_MANY_SUBJECTS, _FEW_RUNS, _FEW_PARTICLES = 2000, 4, 64
_PILOT_RUNS = 4
_PARTICLES = tuple(2**power for power in range(6, 19))
_PATH_NODES = 24
_ATTEMPTS, _MARGIN, _MOST_EFFORT = 3, 1.3, 1000.0  # to reach a given error, with so many times the usual work at most
# For the chance of the event: the steps that any data get, the range of a run's sweeps, and the burn-in.
_EVENT_WORK, _EVENT_SWEEPS, _EVENT_BURN = 4e7, (60, 5000), 100

Path = Callable[[float], Floats]  # the kernels' parameters, from 0 to 1


def log_likelihood(
    pool: Pool[Rows], estimate: Estimate, engine: Engine, progress: bool | None, error: float | None = None
) -> tuple[float, float]:
    """With its standard error. Given an `error`, it spends what that takes; otherwise it keeps to a budget."""
    method = _with_event if estimate.model.event else _by_filter if estimate.model.can_filter else _by_path
    with one_blas_thread():
        effort = 1.0
        for attempt in range(_ATTEMPTS):
            value, variance = added(pool.map(method, estimate, engine, progress, effort, attempt))
            if error is None or not variance > error**2 or effort == _MOST_EFFORT:
                break
            effort = min(effort * _MARGIN * variance / error**2, _MOST_EFFORT)
    exact = estimate.counts.rows - estimate.counts.left - estimate.counts.right  # a chance has no unit
    return float(value - exact * np.log(estimate.units.y)), float(np.sqrt(variance))


def _by_filter(
    rows: Rows, estimate: Estimate, engine: Engine, progress: bool | None, effort: float, attempt: int
) -> tuple[float, float]:
    """A pilot run decides how many particles each subject gets, and fresh runs give the estimate.

    A filter's estimate of p(y) is unbiased, so its log is too low by half its variance, and over thousands of
    subjects that would add up to many standard errors. The jackknife over independent runs removes it.
    """
    rng, mesh = np.random.default_rng([estimate.seed, rows.part, 1, attempt]), estimate.model.mesh(rows, estimate.units)
    arrays = estimate.centred(rows), rows.D, estimate.observed(rows)
    posterior = Posterior(mesh, *arrays, estimate.model.families, estimate.theta, engine.thread_count)
    lengths, share = np.diff(mesh.first), len(rows.y) / estimate.counts.rows
    count, least = (
        (_FEW_RUNS, _FEW_PARTICLES) if estimate.counts.subjects > _MANY_SUBJECTS else (_RUNS, _LEAST_PARTICLES)
    )
    everyone, size = np.arange(len(lengths)), least * int(np.ceil(np.sqrt(effort)))
    pilot = posterior.filter(size, stream_key(rng), everyone.repeat(_PILOT_RUNS)).reshape(-1, _PILOT_RUNS)
    unit_variance = size * np.minimum(pilot.var(axis=1, ddof=1), 25)
    unit_variance += 0.1 * lengths * unit_variance.sum() / lengths.sum()  # four runs can agree by luck
    due = np.sqrt(unit_variance / lengths) + 1e-12  # Neyman's allocation
    useful = min((due @ lengths) ** 2 / (_USEFUL**2 * share), _MOST_WORK * share)
    budget = max(_LEAST_WORK * share, _WORK_A_STEP * lengths.sum(), useful)
    wanted = effort * due * min(due @ lengths / (_GOAL**2 * share), budget / (due @ lengths)) / count
    level = np.searchsorted(np.sqrt(2) * np.array(_PARTICLES[:-1]), np.maximum(wanted, least))

    runs = np.empty((len(lengths), count))
    with progress_bar(progress, "likelihood", "runs", runs.size) as bar:
        for index in np.unique(level):
            subjects, particles = np.flatnonzero(level == index), _PARTICLES[index]
            logliks = posterior.filter(particles, stream_key(rng), subjects.repeat(count), watch=watcher(bar))
            runs[subjects] = logliks.reshape(-1, count)
    return _jackknife(runs)


def _jackknife(runs: Floats) -> tuple[float, float]:
    """The sum over subjects of the log of their runs' expectation, and its variance. `runs` are logs."""
    n = runs.shape[1]
    whole = logsumexp(runs, axis=1) - np.log(n)
    without = np.column_stack([logsumexp(np.delete(runs, r, axis=1), axis=1) for r in range(n)]) - np.log(n - 1)
    return float((n * whole - (n - 1) * without.mean(axis=1)).sum()), float((n - 1) * without.var(axis=1).sum())


def _with_event(
    rows: Rows, estimate: Estimate, engine: Engine, progress: bool | None, effort: float, attempt: int
) -> tuple[float, float]:
    """log p(y) + log p(event | y). The latter is the mean of S over the posterior that ignores the event."""
    rng, plain, units = (
        np.random.default_rng([estimate.seed, rows.part, 4, attempt]),
        estimate.without_event(),
        estimate.units,
    )
    arrays, observed = (estimate.centred(rows), rows.X[:, :0], rows.D), estimate.observed(rows)
    if plain.model.families.exact:
        chain = chain_of(rows, plain.model, units, engine, *arrays, observed)
        value, variance = _logliks(chain, plain.model.families, plain.theta, Run()).sum(), 0.0
    else:
        value, variance = _by_filter(rows, plain, engine, progress, effort, attempt)
    mesh = estimate.joint.mesh(rows, over_follow_up(rows, units.span))
    chain, share = BandedChain(mesh, *arrays, engine.thread_count, observed), len(rows.y) / estimate.counts.rows
    sweeps, runs = int(effort * np.clip(_EVENT_WORK * share / (_RUNS * chain.steps), *_EVENT_SWEEPS)), []
    with progress_bar(progress, "likelihood of the events", "runs", _RUNS) as bar:
        for burn in [_EVENT_BURN] + [0] * (_RUNS - 1):
            runs.append(
                _logliks(chain, estimate.model.families, estimate.theta, Run(sweeps, burn, key=stream_key(rng)))
            )
            bar.update()
    own, own_variance = _jackknife(np.column_stack(runs))
    assert units.event
    return value + own - follow_up_of(rows).happened.sum() * np.log(units.event.time), variance + own_variance


def _logliks(chain: Chain, families: Families, theta: Floats, run: Run) -> Floats:
    logliks = chain.sweep(families, theta[None], run._replace(loglik=True)).logliks
    assert logliks is not None
    return logliks


def _by_path(
    rows: Rows, estimate: Estimate, engine: Engine, progress: bool | None, effort: float, attempt: int
) -> tuple[float, float]:
    """For a process with no order in time: integrate the score along a path from a Gaussian model.

    Nothing here takes the log of an estimate, so there is no bias to pile up. Censored rows leave even the Gaussian
    model without an exact likelihood, so then the path goes on to one with no process, which the filter can take.
    """
    rng, share = np.random.default_rng([estimate.seed, rows.part, 1, attempt]), len(rows.y) / estimate.counts.rows
    model, to_tails = _path_of_tails(estimate)
    arrays = estimate.centred(rows), rows.X[:, :0], rows.D, estimate.observed(rows)
    chain, normal = chain_of(rows, model, estimate.units, engine, *arrays), model.families.as_gaussian()
    sweeps, pieces = int(effort * np.clip(1e8 * share / (4 * _PATH_NODES * chain.steps), 25, 500)), []
    if model.censored:
        bare, to_process = _path_of_process(estimate, to_tails(0))
        pieces.append(_by_filter(rows, bare, engine, progress, effort, attempt))
        pieces.append(_integral(chain, normal._replace(censored=True), to_process, sweeps, rng, progress))
    else:
        pieces.append((float(_logliks(chain, normal, to_tails(0), Run()).sum()), 0.0))
    if model.families._replace(censored=False) != normal:
        pieces.append(_integral(chain, model.families, to_tails, sweeps, rng, progress))
    value, variance = added(pieces)
    return value, variance


def _path_of_tails(estimate: Estimate) -> tuple[Model, Path]:
    """Every nu falls from infinity as cot² of an angle, which makes an NIG Cauchy at a right angle."""
    model, end, layout = estimate.model, estimate.theta, estimate.model.layout()
    angles = {}
    for part, family in estimate.model.parts.items():
        if isinstance(family, Cauchy):
            model, angles[part] = model.with_family(part, NIG(per_subject=family.per_subject)), np.pi / 2
        elif family.has_shape:
            angles[part] = np.arctan(np.exp(-end[model.nu_slot(part)] / 2))

    def point(t: float) -> Floats:
        theta = end.copy()
        for part, angle in angles.items():
            nu, at = np.tan(1e-3 + (angle - 1e-3) * t**2) ** -2.0, model.nu_slot(part)
            widening = model.parts[part].widening(nu) / estimate.model.parts[part].widening(np.exp(end[at]))
            theta[at] = np.log(nu)
            if part == "effects":
                theta[layout.root] *= widening
                theta[layout.skew] *= t
            else:
                theta[model.slots[part].log_sigma] += np.log(widening)
                theta[model.slots[part].mu] *= t
        return theta

    return model, point


def _path_of_process(estimate: Estimate, end: Floats) -> tuple[Estimate, Path]:
    """The Gaussian model in which the noise stands in for the process, and the path from there to `end`."""
    model, units = estimate.model, estimate.units
    noise, process = (model.slots[part].log_sigma for part in ("noise", "process"))
    widening = np.log(np.hypot(np.exp(end[noise]), units.within)) - end[noise]

    def point(t: float) -> Floats:
        theta = end.copy()
        theta[process], theta[noise] = end[process] + 2 * np.log(t), end[noise] + widening * (1 - t)
        return theta

    bare, root = replace(model.as_gaussian(), processes=(), censored=True), model.layout().root_of(end)
    sd = np.linalg.norm(root, axis=1)
    corr = (root @ root.T / np.maximum(np.outer(sd, sd), 1e-300))[np.triu_indices(len(sd), 1)]
    values = estimate.values | dict(zip(bare.named("effects"), [*units.y * sd, *corr], strict=True))
    values["noise.sigma"] = units.y * np.exp(
        end[noise] + widening - model.scale_coefficients(values) @ units.scale_centre
    )
    return replace(estimate, model=bare, params=np.array([values[name] for name in bare.names])), point


def _integral(
    chain: Chain, families: Families, point: Path, sweeps: int, rng: np.random.Generator, progress: bool | None
) -> tuple[float, float]:
    """The log-likelihood at point(1) less that at point(0), and its Monte Carlo variance."""
    value = variance = 0.0
    nodes, weights = np.polynomial.legendre.leggauss(_PATH_NODES)
    with progress_bar(progress, "likelihood", "points", _PATH_NODES) as bar:
        for t, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            theta, direction = point(t)[None], (point(t + 1e-6) - point(t - 1e-6)) / 2e-6
            chain.sweep(families, theta, Run(burn=max(40, sweeps // 2), key=stream_key(rng)))
            runs = [chain.sweep(families, theta, Run(sweeps, key=stream_key(rng))) for _ in range(4)]
            slopes = weight * np.array([run.scores @ direction for run in runs])
            value, variance = value + slopes.mean(axis=0).sum(), variance + slopes.var(axis=0, ddof=1).sum() / 4
            bar.update()
    return value, variance
