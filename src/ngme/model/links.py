"""How a response that is not continuous follows from its signal, with any offset added.

A binary or a graded response is the interval in which signal + noise lies, for the link's own noise:

    P(y ≤ k) = F(cut[k] - signal).

A binary one has the single cut 0. A count has the mean exp(signal), or with trials the chance F(signal) in each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ngme.design.responses import Response
from ngme.model.families import NIG, Family, Normal
from ngme_core.codes import Floats

_LARGEST_MEAN = 1e18  # of a count that can be drawn
_LEAST_CHANCE = 1e-15  # that a difference of two probabilities can show


class LinkFunction(NamedTuple):
    function: Callable[[Floats], Floats]  # from a chance or a mean to the signal
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]  # of the inverse
    # Its noise, as the samplers and the filter take it. Quadrature needs none.
    noise: Family = Normal(skew=False)
    sigma: float = 1.0
    nu: float = 1.0
    error: float = 0.0  # the most by which a probability of that noise differs from the link's


def _logistic_density(x: Floats) -> Floats:
    return special.expit(x) * special.expit(-x)


def _normal_density(x: Floats) -> Floats:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


LINK_OF = {
    # The NIG that is nearest to the logistic distribution.
    "logit": LinkFunction(
        special.logit, special.expit, _logistic_density, NIG(skew=False), sigma=1.81397, nu=2.47315, error=0.00004
    ),
    "probit": LinkFunction(special.ndtri, special.ndtr, _normal_density),
    "log": LinkFunction(np.log, np.exp, np.exp),
}


def cuts_in(response: Response, beta: Floats) -> Floats:
    """Return the cuts among the outcome's own fixed effects. `beta` may be a matrix with a row for each of those."""
    if response.kind == "ordinal":
        return beta[: len(response.levels) - 1]
    return np.zeros((1, *beta.shape[1:]))


def middles_and_halves(cuts: Floats) -> tuple[Floats, Floats]:
    """Return each level's middle and half of its width. The two open ones have their only end, and 0."""
    lower = np.concatenate([cuts[:1], cuts])
    upper = np.concatenate([cuts, cuts[-1:]])
    return (lower + upper) / 2, (upper - lower) / 2


def level_chances(response: Response, cuts: Floats, signal: Floats) -> Floats:
    """Return P(y ≤ k) for all but the last level, on a new last axis."""
    return LINK_OF[response.link].inverse(cuts - signal[..., None])


def mean_given(response: Response, beta: Floats, signal: Floats, trials: Floats | float) -> Floats:
    """Return the mean of the response, or of its `scores`. `beta` are the outcome's own fixed effects."""
    if response.has_levels:
        scores = response.scores
        return scores[-1] - level_chances(response, cuts_in(response, beta), signal) @ np.diff(scores)
    return trials * LINK_OF[response.link].inverse(signal)


def information(response: Response, cuts: Floats, signal: Floats) -> Floats:
    """Return Fisher's information on each signal in one row that has levels, or in one trial."""
    link = LINK_OF[response.link]
    chances = np.diff(level_chances(response, cuts, signal), prepend=0, append=1)
    slopes = np.diff(link.slope(cuts - signal[:, None]), prepend=0, append=0)
    return (slopes**2 / np.maximum(chances, _LEAST_CHANCE)).sum(axis=1)


def draw(
    response: Response, beta: Floats, dispersion: float, signal: Floats, trials: Floats, rng: np.random.Generator
) -> Floats:
    """Return a draw of `Rows.y` for each signal."""
    if response.has_levels:
        below = level_chances(response, cuts_in(response, beta), signal)
        return (rng.random(len(signal))[:, None] > below).sum(axis=1).astype(float)
    with np.errstate(over="ignore"):
        mean = LINK_OF[response.link].inverse(signal)
    if response.has_trials:
        return rng.binomial(trials.astype(np.int64), mean).astype(float)
    if response.kind == "negbin":
        mean = mean * rng.gamma(dispersion, 1 / dispersion, len(mean))
    return rng.poisson(np.fmin(mean, _LARGEST_MEAN)).astype(float)
