"""Predictive distributions that allow for the uncertainty of the parameters.

The prediction is made again one standard error either way along each independent axis of the estimates. How its centre
moves gives a variance tau² to add (Kackar and Harville 1984). How its squared width w² moves gives the degrees of
freedom 2 (w² + tau²)² / Var(w²). A Normal prediction so becomes a t with the scale sqrt(w² + tau²). Any other is
widened alike: the quantile at the Normal score z moves from d to sqrt(d² + tau² z²) off the median, and z becomes a t.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ngme.inference.estimate import Estimate
from ngme.inference.matrices import square_root
from ngme.model.parameters import Role
from ngme.prediction.plan import Target
from ngme.prediction.query import Query, draw_name, quantile_name
from ngme_core.codes import Floats

Columns = dict[str, Floats]
Predict = Callable[[Target, Estimate, Query], Columns]

# Normal scores, by which quantiles are named here.
_SCORES = np.linspace(-4, 4, 49)  # between whose quantiles others are interpolated, to about 1% in heavy tails
_CORE = np.array([-1.0, 0.0, 1.0])  # which give the centre and the width, and tell all about a Normal

_LEAST_DF = 3.0  # so that a variance exists
_MOST_DF = 1e9  # which stands for infinity
_HALVINGS = 20  # of a step that leads to impossible parameters
_TINY = 1e-300  # stands for zero in a denominator


def with_uncertainty(
    predict: Predict, target: Target, estimate: Estimate, query: Query, levels: dict[str, float], shard: int
) -> Columns:
    """Return the widened prediction. `levels` are those of the quantiles to return, by their names."""
    scores = _CORE if estimate.model.families.gaussian else _SCORES
    plain, quantiles = _quantiles_at(predict, target, estimate, query, scores)
    centre_variance, width_variance = _variances_from_parameters(predict, target, estimate, query)

    nearest_to_core = np.abs(scores[:, None] - _CORE).argmin(axis=0)
    low, median, high = quantiles[:, nearest_to_core].T
    squared_scale = ((high - low) / 2) ** 2 + centre_variance
    with np.errstate(all="ignore"):
        df = np.nan_to_num(2 * squared_scale**2 / width_variance, nan=np.inf).clip(_LEAST_DF, _MOST_DF)
    distances = np.hypot(quantiles - median[:, None], np.sqrt(centre_variance)[:, None] * scores)
    widened = median[:, None] + np.sign(scores) * distances

    variance = (plain["sd"] ** 2 + centre_variance) * df / (df - 2)
    columns = {"mean": plain["mean"], "sd": np.sqrt(variance)}
    for name, level in levels.items():
        columns[name] = _interpolate(special.stdtrit(df, level), scores, widened)
    if query.has_threshold:
        t = _interpolate(target.threshold, widened, scores)
        probability = special.stdtr(df, t if query.above is None else -t)
        is_surely_at_threshold = (target.threshold == median) & (np.ptp(widened, axis=1) == 0)
        columns["probability"] = np.where(is_surely_at_threshold, 0, probability)
    rng = np.random.default_rng([query.seed, shard])
    for number in range(query.draws):
        t = rng.standard_t(np.nan_to_num(df, nan=1))
        columns[draw_name(number)] = _interpolate(t, scores, widened)
    return columns


def _quantiles_at(
    predict: Predict, target: Target, estimate: Estimate, query: Query, scores: Floats
) -> tuple[Columns, Floats]:
    """Return the plain prediction at these parameters, and its quantiles (rows, scores)."""
    levels = tuple(special.ndtr(scores).tolist())
    query = replace(query.only_quantiles(levels), uncertainty=False)
    target = target._replace(offset=target.fixed @ estimate.beta)
    columns = predict(target, estimate, query)
    return columns, np.column_stack([columns[quantile_name(level)] for level in levels])


def _variances_from_parameters(
    predict: Predict, target: Target, estimate: Estimate, query: Query
) -> tuple[Floats, Floats]:
    """Return tau² and Var(w²) for each row, by central differences along each axis of the estimates."""
    # With the same effort, and so the same random numbers, much of a pair's noise cancels.
    query = replace(query, recheck=False)
    centre_variance = np.zeros(len(target.offset))
    width_variance = np.zeros(len(target.offset))
    for one_way, other_way in _neighbours(estimate):
        _, up = _quantiles_at(predict, target, one_way, query, _CORE)
        _, down = _quantiles_at(predict, target, other_way, query, _CORE)
        centre_change = (up - down).mean(axis=1) / 2
        # The core spans 2 w, and the two points are 2 standard errors apart.
        squared_width_change = (np.ptp(up, axis=1) ** 2 - np.ptp(down, axis=1) ** 2) / 8
        centre_variance += centre_change**2
        width_variance += squared_width_change**2
    return centre_variance, width_variance


def _neighbours(estimate: Estimate) -> Iterator[tuple[Estimate, Estimate]]:
    """Yield the estimate moved one standard error either way, along each independent axis.

    Steps are in the log of a positive parameter and in Fisher's z of a correlation. A boundary is taken as given, and a
    step along a flat ridge is cut to a factor of e.
    """
    model = estimate.model
    se = np.sqrt(np.diag(estimate.covariance).clip(0))
    free = np.flatnonzero((se > 0) & ~np.isin(model.names, estimate.boundary))
    roles = np.array([parameter.role for parameter in model.parameters])[free]
    is_positive = np.isin(roles, [Role.SD, Role.NU, Role.RATE])
    is_correlation = np.isin(roles, [Role.CORR])
    values = estimate.params[free]

    def moved(step: Floats) -> Estimate:
        new_values = values + step
        new_values[is_positive] = values[is_positive] * np.exp(step[is_positive])
        new_values[is_correlation] = np.tanh(np.arctanh(values[is_correlation]) + step[is_correlation])
        params = estimate.params.copy()
        params[free] = new_values
        return replace(estimate, params=params)

    value_per_step = np.select([is_positive, is_correlation], [values, 1 - values**2], default=1.0).clip(_TINY)
    correlations = estimate.covariance[np.ix_(free, free)] / np.outer(se[free], se[free])
    for axis in square_root(correlations) * se[free] / value_per_step:
        step = axis / np.abs(axis[is_positive | is_correlation]).max(initial=1.0)
        for _ in range(_HALVINGS):  # three or more correlations can be impossible together
            up = moved(step)
            down = moved(-step)
            if np.isfinite(up.theta).all() and np.isfinite(down.theta).all():
                yield up, down
                break
            step = step / 2


def _interpolate(x: Floats, xs: Floats, ys: Floats) -> Floats:
    """Interpolate linearly at one x for each row of xs and ys, and go on linearly past their ends."""
    xs, ys = np.broadcast_arrays(xs, ys)
    rows = np.arange(len(x))
    left = (xs[:, 1:-1] < x[:, None]).sum(axis=1)
    x_left = xs[rows, left]
    y_left = ys[rows, left]
    with np.errstate(all="ignore"):
        share = (x - x_left) / (xs[rows, left + 1] - x_left)
    return y_left + share * (ys[rows, left + 1] - y_left)
