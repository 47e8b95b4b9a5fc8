"""The predictive distribution of each row, on arrays."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ngme.design.rows import Rows
from ngme.errors import NgmeWarning, listed
from ngme.inference.estimate import Estimate
from ngme.inference.progress import progress_bar, watcher
from ngme.model.model import Role
from ngme.model.processes import Walk
from ngme.prediction.general import smooth_custom
from ngme.prediction.plan import Plan, Target, anchored, make_plan, posterior_of, tie_groups
from ngme.prediction.query import WIDEST, Query
from ngme.prediction.recheck import FLIPPING, Recheck
from ngme.prediction.uncertainty import Columns, with_uncertainty
from ngme_core import predictive
from ngme_core.checks import stream_key
from ngme_core.codes import Floats


def sampled_as_needed(
    estimate: Estimate, rows: Rows, query: Query, cloud: Floats | None
) -> tuple[Estimate, Floats | None]:
    """The estimate for these rows, and the cloud with as many particles as they need.

    From its first censored row on, a subject of a Gaussian model needs more than one.
    """
    censored = query.kind != "population" and bool(rows.side[~np.isnan(rows.y)].any())
    if cloud is not None and estimate.with_censoring(False).model.families.gaussian:
        if len(cloud) > WIDEST + 1:
            censored = True
        elif censored:
            count = query.components(estimate.with_censoring(True).model)
            cloud = np.vstack([np.tile(cloud[0], (count, 1)), cloud[-1]])
    return estimate.with_censoring(censored), cloud


def _shape(estimate: Estimate, part: str) -> float:
    return float(np.exp(estimate.theta[estimate.model.nu_slot(part)]))


def lacks_variance(estimate: Estimate) -> bool:
    return any(family.finite_moments(_shape(estimate, part)) <= 2 for part, family in estimate.model.parts.items())


def quantile_levels(estimate: Estimate, query: Query) -> dict[str, float]:
    levels = {} if query.level is None else {"lower": (1 - query.level) / 2, "upper": (1 + query.level) / 2}
    levels |= {"median": 0.5} if lacks_variance(estimate) else {}
    return levels | {f"q{level:g}": level for level in query.quantiles}


def predict_rows(
    rows: Rows,
    target: Target,
    estimate: Estimate,
    query: Query,
    threads: int,
    progress: bool | None = None,
    cloud: Floats | None = None,
) -> Columns:
    """`cloud` is the filter's state at `rows.origin`, for a single subject whose earlier rows are not given."""
    if query.uncertainty:
        estimate = sampled_as_needed(estimate, rows, query, None)[0]
        predict = partial(predict_rows, rows, threads=threads, progress=progress)
        return with_uncertainty(predict, target, estimate, query, quantile_levels(estimate, query), rows.part)
    censored = np.logical_or.reduceat(rows.side != 0, rows.starts[:-1])
    if censored.all() or not censored.any() or not estimate.with_censoring(False).model.families.gaussian:
        return _predict_alike(rows, target, estimate, query, threads, progress, cloud)
    columns: Columns = {}
    for subjects in (censored, ~censored):  # the latter stay exact
        own = subjects[rows.subject]
        some = rows.take(np.flatnonzero(subjects)), Target(*(values[own] for values in target))
        for name, values in _predict_alike(*some, estimate, query, threads, progress, None).items():
            columns.setdefault(name, np.empty(len(own)))[own] = values
    return columns


def _predict_alike(
    rows: Rows,
    target: Target,
    estimate: Estimate,
    query: Query,
    threads: int,
    progress: bool | None,
    cloud: Floats | None,
) -> Columns:
    estimate = estimate.without_event() if query.kind == "population" else estimate
    estimate, cloud = sampled_as_needed(estimate, rows, query, cloud)
    rows, model = anchored(rows, estimate, query), estimate.model
    levels = quantile_levels(estimate, query)
    plan = make_plan(rows, target, estimate, query, np.array(list(levels.values()), dtype=float))
    posterior, rng = posterior_of(plan, estimate, threads), np.random.default_rng([query.seed, rows.part])
    count = query.components(model)
    with progress_bar(progress, "predicting", "subjects", len(rows.ids)) as bar:
        if not model.banded:
            smooth_custom(plan, posterior, estimate, query, stream_key(rng))
        elif query.kind == "smooth" or not model.can_filter:
            smoothed = posterior.smooth(count, stream_key(rng), watch=watcher(bar), tolerance=query.tolerance)
            _warn_of_doubt(smoothed.errors[rows.subject], rows, query)
        else:
            state = None if cloud is None else cloud.copy()
            posterior.filter(count, stream_key(rng), state=state, resume=True, watch=watcher(bar))
        answers = posterior.answers
        risks = {name: posterior.questions.risks[:, node].copy() for name, node in plan.horizons.items()}
        if query.kind == "nowcast" and query.recheck and model.families.jumps and cloud is None:
            bar.set_postfix_str("the hardest again")
            answers, errors = Recheck(rows, target, estimate, query, threads, rng).run(plan, posterior)
            _warn_of_doubt(errors, rows, query)

    unit = estimate.units.y
    mean, variance = answers[:, predictive.MEAN] * unit, answers[:, predictive.VARIANCE] * unit**2
    if query.target == "response" and not model.noise.per_subject:  # with one V a subject, the kernels add it
        variance = variance + (unit * plan.asked.noise_scale) ** 2 * _noise_variance(estimate)
    if model.families.gaussian:
        spread, probability, log_density = _gaussian_answers(mean, variance, plan, target, query, rng)
    else:
        spread, log_density = (
            answers[:, predictive.QUANTILES :] * unit,
            answers[:, predictive.LOG_DENSITY] - np.log(unit),
        )
        probability = answers[:, predictive.BELOW if query.above is None else predictive.ABOVE]
        if query.kind == "population":
            mean, variance = target.offset, _prior_variance(rows, target, estimate, query, threads, variance)

    order = np.inf if not lacks_variance(estimate) else _moment_order(rows, estimate, query, cloud is not None)
    columns = {
        "mean": np.where(order > 1, mean, np.nan),
        "sd": np.where(order > 2, np.sqrt(variance), np.where(order > 1, np.inf, np.nan)),
        **dict(zip(levels, spread.T, strict=False)),
    }
    if query.below is not None or query.above is not None:
        columns |= {"probability": probability, "log_density": log_density}
    columns |= risks
    return columns | {f"draw_{i}": draw for i, draw in enumerate(spread.T[len(levels) :])}


def _warn_of_doubt(errors: Floats, rows: Rows, query: Query) -> None:
    """`errors` are those of the rows' probabilities."""
    unsure = np.unique(rows.subject[errors > FLIPPING * query.tolerance])
    if len(unsure):
        message = (
            f"the {query.kind} of subject {listed(rows.ids[unsure])} still depends on the seed, as its history has "
            "accounts that are hard to weigh against each other. Predict it again with more particles"
        )
        warnings.warn(message, NgmeWarning, stacklevel=2)


def _noise_variance(estimate: Estimate) -> float:
    theta, at = estimate.theta, estimate.model.slots["noise"]
    return estimate.model.noise.variance(np.exp(theta[at.log_sigma]), theta[at.mu], _shape(estimate, "noise"))


def _gaussian_answers(
    mean: Floats, variance: Floats, plan: Plan, target: Target, query: Query, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    sd, levels = np.sqrt(variance), plan.asked.levels
    standard = np.hstack([np.tile(special.ndtri(levels), (len(sd), 1)), rng.standard_normal((len(sd), query.draws))])
    with np.errstate(all="ignore"):  # a walk has no variance at its origin
        z = (target.threshold - mean) / sd
        probability = np.where(target.threshold == mean, 0.5 * (sd > 0), special.ndtr(z if query.above is None else -z))
        return mean[:, None] + sd[:, None] * standard, probability, -(z**2 + np.log(2 * np.pi * variance)) / 2


def _prior_variance(
    rows: Rows, target: Target, estimate: Estimate, query: Query, threads: int, sampled: Floats
) -> Floats:
    """With no data the variance is that of a Gaussian model with the same covariances, and needs no sampling."""
    if lacks_variance(estimate):
        return sampled
    model, values, gaussian = estimate.model, estimate.values, estimate.model.as_gaussian()

    def own(part: str, role: Role, default: float) -> list[float]:
        return [values[name] for name in model.named(part, role)] or [default]

    for part in model.slots:
        (sigma,), (mu,), (nu,) = own(part, Role.SD, 0), own(part, Role.MU, 0), own(part, Role.NU, 1)
        values[model.named(part, Role.SD)[0]] = np.sqrt(model.parts[part].variance(sigma, mu, nu))
    twin = replace(estimate, model=gaussian, params=np.array([values[name] for name in gaussian.names]))
    plain = replace(query, level=None, below=None, above=None, quantiles=(), draws=0)
    skew, (nu,) = (target.effects * own("effects", Role.MU, 0)).sum(axis=1), own("effects", Role.NU, 1)
    scaled = target._replace(effects=target.effects * np.sqrt(estimate.model.effects.variance(1, 0, nu)))
    return predict_rows(rows, scaled, twin, plain, threads)["sd"] ** 2 + skew**2 / nu


def _moment_order(rows: Rows, estimate: Estimate, query: Query, has_past: bool) -> Floats:
    """For each row, moments below this order exist. A heavy tail counts until an observation has pinned it down."""
    model, subject = estimate.model, rows.subject
    earliest, latest = tie_groups(rows, estimate.units.span)
    seen = np.concatenate([[0], np.cumsum(~np.isnan(rows.y) & (query.kind != "population"))])
    stop = {"nowcast": latest + 1, "forecast": earliest}.get(query.kind, rows.starts[1:][subject])
    used = seen[stop] - seen[rows.starts[:-1]][subject] + has_past * (1 + len(model.effect_names))
    before, after = (
        seen[latest + 1] > seen[rows.starts[:-1]][subject],
        seen[np.maximum(stop, earliest)] > seen[earliest],
    )
    loose = {"noise": np.full(len(subject), query.target == "response")}
    loose["effects"] = (used < len(model.effect_names)) & (query.target != "process")
    for part, process in model.process_parts.items():
        if isinstance(process, Walk) and rows.origin is not None:
            loose[part] = ~after & ((rows.time > rows.origin[subject]) | has_past)
        else:
            loose[part] = ~(after & (before | has_past))
        loose[part] &= part in query.chosen(model)
    order = np.full(len(subject), np.inf)
    for part, family in model.parts.items():
        own = family.finite_moments(_shape(estimate, part)) + used * family.per_subject
        order = np.where(loose[part], np.minimum(order, own), order)
    return order
