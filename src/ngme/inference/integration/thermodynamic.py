"""The log-likelihood by thermodynamic integration, for a process that has no order in time and so no filter.

The score is integrated along a path from a Gaussian model, whose likelihood is exact. Nothing here takes the log of an
estimate, so there is no bias to pile up. Censored rows leave even the Gaussian model without an exact likelihood, so
then the path starts further back, at a model with no process, which the filter can take.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.pool import sum_by_field
from ngme.inference import streams
from ngme.inference.estimate import Estimate
from ngme.inference.integration.filters import by_filter
from ngme.inference.integration.task import Loglik, Task, chain_at, share_of_cohort, subject_logliks
from ngme.inference.progress import progress_bar
from ngme.model.families import NIG, Cauchy
from ngme.model.model import Model
from ngme_core.banded import Chain, Run
from ngme_core.checks import stream_key
from ngme_core.codes import Families, Floats

_NODES = 24  # of Gauss and Legendre's rule
_RUNS = 4  # at each node, whose spread gives the variance
_WORK = 1e8  # the mesh steps that any data get
_LEAST_SWEEPS = 25  # of a run
_MOST_SWEEPS = 500
_LEAST_BURN = 40  # sweeps on reaching a node
_DIFFERENCE = 1e-6  # the step for the path's derivative
_NORMAL_ANGLE = 1e-3  # at which nu is a million, and stands for infinity
_TINY = 1e-300  # stands for zero in a denominator

Path = Callable[[float], Floats]  # the kernels' parameters, for t from 0 to 1


def by_path(rows: Rows, estimate: Estimate, task: Task) -> Loglik:
    """Return the log-likelihood of a shard's responses."""
    rng = task.rng(rows, estimate, streams.LIKELIHOOD)
    model, growing_tails = _path_of_tails(estimate)
    chain = chain_at(rows, estimate, model, task.engine)
    usual_sweeps = _WORK * share_of_cohort(rows, estimate) / (_RUNS * _NODES * chain.steps)
    sweeps = int(task.effort * np.clip(usual_sweeps, _LEAST_SWEEPS, _MOST_SWEEPS))

    def integrate(families: Families, path: Path) -> Loglik:
        return _integrate(chain, families, path, sweeps, rng, task.progress)

    normal_families = model.families.as_gaussian()._replace(censored=model.censored)
    normal_theta = growing_tails(0)
    if model.censored:
        without_process, growing_process = _path_of_process(estimate, normal_theta)
        terms = [by_filter(rows, without_process, task), integrate(normal_families, growing_process)]
    else:
        logliks = subject_logliks(chain, normal_families, normal_theta, Run())
        terms = [Loglik(float(logliks.sum()), variance=0.0)]
    if model.families != normal_families:
        terms.append(integrate(model.families, growing_tails))
    return Loglik(*sum_by_field(terms))


def _path_of_tails(estimate: Estimate) -> tuple[Model, Path]:
    """Return a path from Normal parts to those of the estimate, and the model to follow it with.

    Every nu falls from infinity as cot² of an angle, while the width of the core stays put and the skew grows from
    zero. A Cauchy part is taken as an NIG, which is Cauchy at a right angle.
    """
    model = estimate.model
    layout = model.layout()
    end = estimate.theta
    end_angles = {}
    for part, family in estimate.model.parts.items():
        if isinstance(family, Cauchy):
            model = model.with_family(part, NIG(per_subject=family.per_subject))
            end_angles[part] = np.pi / 2
        elif family.has_shape:
            log_nu = end[model.nu_slot(part)]
            end_angles[part] = np.arctan(np.exp(-log_nu / 2))

    def theta_at(t: float) -> Floats:
        theta = end.copy()
        for part, end_angle in end_angles.items():
            angle = _NORMAL_ANGLE + (end_angle - _NORMAL_ANGLE) * t**2
            nu = np.tan(angle) ** -2.0
            nu_slot = model.nu_slot(part)
            theta[nu_slot] = np.log(nu)
            end_widening = estimate.model.parts[part].widening(np.exp(end[nu_slot]))
            sigma_ratio = model.parts[part].widening(nu) / end_widening
            if part == "effects":
                theta[layout.root] *= sigma_ratio
                theta[layout.skew] *= t
            else:
                theta[model.slots[part].log_sigma] += np.log(sigma_ratio)
                theta[model.slots[part].mu] *= t
        return theta

    return model, theta_at


def _path_of_process(estimate: Estimate, end: Floats) -> tuple[Estimate, Path]:
    """Return a Gaussian model in which wider noise stands in for the process, and the path from there to `end`."""
    (outcome,) = estimate.model.outcomes  # as several have only processes that can be filtered
    (process_part,) = outcome.process_parts
    noise_slot = estimate.model.slots[outcome.noise_part].log_sigma
    process_slot = estimate.model.slots[process_part].log_sigma
    wider_sigma = np.hypot(np.exp(end[noise_slot]), estimate.units.within[outcome.noise_part])
    log_widening = np.log(wider_sigma) - end[noise_slot]

    def theta_at(t: float) -> Floats:
        theta = end.copy()
        theta[process_slot] += 2 * np.log(t)
        theta[noise_slot] += log_widening * (1 - t)
        return theta

    return _without_process(estimate, end, log_noise_sigma=end[noise_slot] + log_widening), theta_at


def _without_process(estimate: Estimate, theta: Floats, log_noise_sigma: float) -> Estimate:
    """Return the censored Gaussian model with no process, whose effects are those of the kernels' `theta`."""
    model = estimate.model
    units = estimate.units
    root = model.layout().root_of(theta)
    sd = np.linalg.norm(root, axis=1)
    correlations = root @ root.T / np.maximum(np.outer(sd, sd), _TINY)
    corr = correlations[np.triu_indices(len(sd), 1)]

    simpler = replace(model.as_gaussian().without_processes(), censored=True)
    (unit,) = units.y
    (noise,) = model.noise_parts
    values = estimate.values
    values.update(zip(simpler.named("effects"), [*unit * sd, *corr], strict=True))
    log_scale_at_centre = float(model.scale_coefficients(values) @ units.scale_centre)
    values[f"{noise}.sigma"] = unit * np.exp(log_noise_sigma - log_scale_at_centre)
    return estimate.with_model(simpler, values)


def _integrate(
    chain: Chain, families: Families, path: Path, sweeps: int, rng: np.random.Generator, progress: bool | None
) -> Loglik:
    """Return the log-likelihood at path(1) less that at path(0), which is ∫ score · d theta."""
    value = 0.0
    variance = 0.0
    burn = max(_LEAST_BURN, sweeps // 2)
    points, weights = np.polynomial.legendre.leggauss(_NODES)
    with progress_bar(progress, "likelihood", "points", _NODES) as bar:
        for t, weight in zip((points + 1) / 2, weights / 2, strict=True):
            theta = path(t)[None]
            velocity = (path(t + _DIFFERENCE) - path(t - _DIFFERENCE)) / (2 * _DIFFERENCE)
            chain.sweep(families, theta, Run(burn=burn, key=stream_key(rng)))
            runs = [chain.sweep(families, theta, Run(sweeps, key=stream_key(rng))) for _ in range(_RUNS)]
            terms = weight * np.array([run.scores @ velocity for run in runs])  # (runs, subjects)
            value += terms.mean(axis=0).sum()
            variance += terms.var(axis=0, ddof=1).sum() / _RUNS
            bar.update()
    return Loglik(value, variance)
