"""The predictive distribution of each row, on arrays."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ngme.design.rows import Rows
from ngme.errors import listed, warn
from ngme.inference.estimate import Estimate
from ngme.inference.progress import progress_bar, watcher
from ngme.model.parameters import Role
from ngme.prediction.custom import smooth_custom
from ngme.prediction.plan import Plan, Target, anchored, make_plan, posterior_of
from ngme.prediction.query import WIDEST, Query, draw_name, quantile_name
from ngme.prediction.recheck import GROSS_ERROR, Recheck
from ngme.prediction.tails import kernel_nu, lacks_variance, moment_order
from ngme.prediction.uncertainty import Columns, with_uncertainty
from ngme_core import predictive
from ngme_core.checks import stream_key
from ngme_core.codes import Floats


class _Summaries(NamedTuple):
    """Of each row's predictive distribution, in the unit of the formula's left side."""

    mean: Floats
    variance: Floats
    points: Floats  # (rows, levels + draws): the quantiles, and then the draws
    probability: Floats  # beyond the threshold
    log_density: Floats  # at the threshold


def _is_gaussian_if_uncensored(estimate: Estimate) -> bool:
    return estimate.with_censoring(False).model.families.gaussian


def matched_to_censoring(
    estimate: Estimate, rows: Rows, query: Query, cloud: Floats | None
) -> tuple[Estimate, Floats | None]:
    """Return the estimate, censored if these rows are, and the filter's cloud with as many particles as that needs.

    All particles of a Gaussian model are alike until its subject's first censored row, and differ from then on. A cloud
    has a row for each particle, and one more at its end.
    """
    is_censored = query.kind != "population" and bool(rows.side[~np.isnan(rows.y)].any())
    if cloud is not None and _is_gaussian_if_uncensored(estimate):
        was_censored = len(cloud) > WIDEST + 1
        if was_censored:
            is_censored = True
        elif is_censored:
            particles = query.components(estimate.with_censoring(True).model)
            cloud = np.vstack([np.tile(cloud[0], (particles, 1)), cloud[-1]])
    return estimate.with_censoring(is_censored), cloud


def quantile_levels(estimate: Estimate, query: Query) -> dict[str, float]:
    """Return the level of each quantile to report, by its column's name. The median stands in for a missing mean."""
    levels = {}
    if query.level is not None:
        levels["lower"] = (1 - query.level) / 2
        levels["upper"] = (1 + query.level) / 2
    if lacks_variance(estimate):
        levels["median"] = 0.5
    for level in query.quantiles:
        levels[quantile_name(level)] = level
    return levels


def predict_rows(
    rows: Rows,
    target: Target,
    estimate: Estimate,
    query: Query,
    threads: int,
    progress: bool | None = None,
    cloud: Floats | None = None,
) -> Columns:
    """Return the columns of a prediction, with an entry for each of the target's questions.

    `cloud` is the filter's state at `rows.origin`, for a single subject whose earlier rows are not given.
    """
    if query.uncertainty:
        estimate, _ = matched_to_censoring(estimate, rows, query, cloud=None)
        predict = partial(predict_rows, rows, threads=threads, progress=progress)
        levels = quantile_levels(estimate, query)
        return with_uncertainty(predict, target, estimate, query, levels, shard=rows.shard)

    predict_alike = partial(_predict_alike, estimate=estimate, query=query, threads=threads, progress=progress)
    has_censored_row = np.logical_or.reduceat(rows.side != 0, rows.starts[:-1])
    is_mixed = has_censored_row.any() and not has_censored_row.all()
    if not (is_mixed and _is_gaussian_if_uncensored(estimate)):
        return predict_alike(rows, target, cloud=cloud)

    # Subjects with no censored row are predicted apart, so that they stay exact.
    columns: Columns = {}
    for in_group in (has_censored_row, ~has_censored_row):
        row_in_group = in_group[rows.subject]
        group_columns = predict_alike(rows.take(np.flatnonzero(in_group)), target.among(row_in_group), cloud=None)
        for name, values in group_columns.items():
            if name not in columns:
                columns[name] = np.empty(len(target.row))
            columns[name][row_in_group[target.row]] = values
    return columns


def _predict_alike(
    rows: Rows,
    target: Target,
    *,
    estimate: Estimate,
    query: Query,
    threads: int,
    progress: bool | None,
    cloud: Floats | None,
) -> Columns:
    """Predict subjects who all go through the same kernel."""
    if query.kind == "population":
        estimate = estimate.without_event()
    estimate, cloud = matched_to_censoring(estimate, rows, query, cloud)
    rows = anchored(rows, estimate, query)
    levels = quantile_levels(estimate, query)
    plan = make_plan(rows, target, estimate, query, np.array(list(levels.values()), dtype=float))
    rng = np.random.default_rng([query.seed, rows.shard])
    answers, risks = _run_kernels(
        rows, target, plan, estimate=estimate, query=query, threads=threads, progress=progress, cloud=cloud, rng=rng
    )

    unit = estimate.units.y_of(rows.outcome[target.row])
    mean, variance = _mean_and_variance(answers, unit, plan, estimate, query)
    if estimate.model.families.gaussian:
        summaries = _of_normal(mean, variance, plan.asked.levels, target.threshold, query, rng)
    else:
        if query.kind == "population":  # with no data, the moments need no sampling
            mean = target.offset
            if not lacks_variance(estimate):
                variance = _prior_variance(rows, target, estimate, query, threads)
        summaries = _of_mixture(mean, variance, answers, unit, query)
    order = moment_order(rows, target.row, estimate, query, has_past=cloud is not None)
    return _named_columns(summaries, order, list(levels), risks, query)


def _run_kernels(
    rows: Rows,
    target: Target,
    plan: Plan,
    *,
    estimate: Estimate,
    query: Query,
    threads: int,
    progress: bool | None,
    cloud: Floats | None,
    rng: np.random.Generator,
) -> tuple[Floats, Columns]:
    """Smooth or filter, and return the kernels' answers and the event's risk within each horizon."""
    model = estimate.model
    posterior = posterior_of(plan, estimate, threads)
    components = query.components(model)
    key = stream_key(rng)
    with progress_bar(progress, "predicting", "subjects", len(rows.ids)) as bar:
        if not model.banded:
            smooth_custom(plan, posterior, estimate, query, key)
        elif query.kind == "smooth" or not model.can_filter:
            smoothed = posterior.smooth(components, key, watch=watcher(bar), tolerance=query.tolerance)
            _warn_if_seed_matters(smoothed.errors, rows.ids, query)
        else:
            state = None if cloud is None else cloud.copy()
            posterior.filter(components, key, state=state, resume=True, watch=watcher(bar))
        answers = posterior.answers
        risks = {name: _risk(posterior.questions.risks[:, node], query) for name, node in plan.horizons.items()}

        may_need_recheck = query.kind == "nowcast" and model.families.jumps and cloud is None
        if may_need_recheck and query.recheck:
            bar.set_postfix_str("the hardest again")
            answers, errors = Recheck(rows, target, estimate, query, threads, rng).run(plan, posterior)
            _warn_if_seed_matters(errors, rows.ids[rows.subject[target.row]], query)
    return answers, risks


def _risk(by_cause: Floats, query: Query) -> Floats:
    """Return the cumulative incidence of the query's cause, from those of each (questions, causes)."""
    if query.cause is None:
        return by_cause.sum(axis=1).clip(max=1)
    return by_cause[:, query.cause]


def _warn_if_seed_matters(errors: Floats, ids: pd.Index, query: Query) -> None:
    """Name the subjects for whom the Monte Carlo error of a probability is still gross. Each error has its id."""
    subjects = ids[errors > GROSS_ERROR * query.tolerance].unique()
    if len(subjects):
        message = (
            f"the {query.kind} of subject {listed(subjects)} still depends on the seed, as its history has "
            "explanations that are hard to weigh against each other. Predict it again with more particles"
        )
        warn(message)


def _mean_and_variance(
    answers: Floats, unit: Floats, plan: Plan, estimate: Estimate, query: Query
) -> tuple[Floats, Floats]:
    """Return them in the response's unit, and for a response with the noise's variance."""
    mean = answers[:, predictive.MEAN] * unit
    variance = answers[:, predictive.VARIANCE] * unit**2
    outcome = estimate.model.outcomes[query.outcome]
    noise = outcome.noise
    if query.target == "response" and not noise.per_subject:  # with one V a subject, the kernels have added it
        slots = estimate.model.slots[outcome.noise_part]
        sigma = np.exp(estimate.theta[slots.log_sigma])
        noise_variance = noise.variance(sigma, mu=estimate.theta[slots.mu], nu=kernel_nu(estimate, outcome.noise_part))
        variance = variance + (unit * plan.asked.noise_scale) ** 2 * noise_variance
    return mean, variance


def _of_normal(
    mean: Floats, variance: Floats, levels: Floats, threshold: Floats, query: Query, rng: np.random.Generator
) -> _Summaries:
    """Summarise Normal distributions, in full precision."""
    sd = np.sqrt(variance)
    standard_quantiles = np.tile(special.ndtri(levels), (len(sd), 1))
    standard_draws = rng.standard_normal((len(sd), query.draws))
    with np.errstate(all="ignore"):  # a walk has no variance at its origin
        points = mean[:, None] + sd[:, None] * np.hstack([standard_quantiles, standard_draws])
        z = (threshold - mean) / sd
        probability = special.ndtr(z if query.above is None else -z)
        at_mean = np.where(sd > 0, 0.5, 0.0)
        probability = np.where(threshold == mean, at_mean, probability)
        log_density = -(z**2 + np.log(2 * np.pi * variance)) / 2
    return _Summaries(mean, variance, points, probability, log_density)


def _of_mixture(mean: Floats, variance: Floats, answers: Floats, unit: Floats, query: Query) -> _Summaries:
    """Take the summaries of mixtures of Normals from the kernels."""
    side = predictive.BELOW if query.above is None else predictive.ABOVE
    return _Summaries(
        mean=mean,
        variance=variance,
        points=answers[:, predictive.QUANTILES :] * unit[:, None],
        probability=answers[:, side],
        log_density=answers[:, predictive.LOG_DENSITY] - np.log(unit),
    )


def _prior_variance(rows: Rows, target: Target, estimate: Estimate, query: Query, threads: int) -> Floats:
    """Return the target's variance given no data, which is that in a Gaussian model with the same covariances."""
    model = estimate.model
    values = estimate.values

    def value_of(part: str, role: Role, default: float) -> float:
        names = model.named(part, role)
        return values[names[0]] if names else default

    gaussian_values = dict(values)
    for part in model.parts.keys() - {"effects"}:
        (name,) = model.named(part, Role.SD)
        mu = value_of(part, Role.MU, default=0)
        nu = value_of(part, Role.NU, default=1)
        gaussian_values[name] = np.sqrt(model.parts[part].variance(values[name], mu, nu))
    gaussian = estimate.with_model(model.as_gaussian(), gaussian_values)

    # The effects have the covariance E[V] Sigma + mu mu' / nu.
    nu = value_of("effects", Role.NU, default=1)
    mean_v = model.effects.variance(sigma=1, mu=0, nu=nu)
    scaled_target = target._replace(effects=target.effects * np.sqrt(mean_v))
    variance = predict_rows(rows, scaled_target, gaussian, query.only_quantiles(()), threads)["sd"] ** 2
    mus = [values[name] for name in model.named("effects", Role.MU)]
    if not mus:
        return variance
    skew = (target.effects * mus).sum(axis=1)
    return variance + skew**2 / nu


def _named_columns(
    summaries: _Summaries, order: Floats | float, quantile_names: list[str], risks: Columns, query: Query
) -> Columns:
    """Return what the user gets. `order` is that below which each row's moments exist."""
    missing_sd = np.where(order > 1, np.inf, np.nan)
    columns = {
        "mean": np.where(order > 1, summaries.mean, np.nan),
        "sd": np.where(order > 2, np.sqrt(summaries.variance), missing_sd),
    }
    quantiles, draws = np.split(summaries.points.T, [len(quantile_names)])
    columns.update(zip(quantile_names, quantiles, strict=True))
    if query.has_threshold:
        columns["probability"] = summaries.probability
        columns["log_density"] = summaries.log_density
    columns.update(risks)
    for number, draw in enumerate(draws):
        columns[draw_name(number)] = draw
    return columns
