"""Scoring rules for forecasts of responses. A censored row is scored on its forecast censored at the same limit."""

import numpy as np
from scipy import special

from ngme_core.codes import Floats

_CRPS_NODES = 24
_LEAST_PROBABILITY = 1e-7  # that the kernels can tell from zero, on either side
_NARROW_MASS = 1e-3  # below which an interval's is its width times the density, as a difference has too few digits


def _level_quadrature() -> tuple[Floats, Floats]:
    """Return levels in (0, 1) and their weights: Gauss and Legendre's rule in an angle whose sin² is the level."""
    nodes, weights = np.polynomial.legendre.leggauss(_CRPS_NODES)
    levels = np.sin(np.pi / 4 * (nodes + 1)) ** 2
    derivatives = np.pi / 4 * np.cos(np.pi / 2 * nodes)
    return levels, derivatives * weights


CRPS_LEVELS, _CRPS_WEIGHTS = _level_quadrature()


def normal_crps(y: Floats, mean: Floats, sd: Floats) -> Floats:
    """Return the CRPS of Normal forecasts: sd (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi))."""
    z = (y - mean) / sd
    twice_density = np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2)
    mean_distance = z * (2 * special.ndtr(z) - 1) + twice_density
    return sd * (mean_distance - 1 / np.sqrt(np.pi))


def quantile_crps(y: Floats, side: Floats, half: Floats, quantiles: list[Floats]) -> Floats:
    """Return the CRPS of forecasts with these quantiles at `CRPS_LEVELS`.

    It is twice the quantile loss, integrated over the levels. Unlike E|X - y|, that is finite for a Cauchy. A
    quantile within a censored row's range loses nothing.
    """
    integral = np.zeros(len(y))
    for level, weight, quantile in zip(CRPS_LEVELS, _CRPS_WEIGHTS, quantiles, strict=True):
        error = y - quantile
        is_beyond_limit = (side * error < 0) & (half == 0)
        error = np.where(is_beyond_limit, 0, error - error.clip(-half, half))
        slope = np.where(error < 0, level - 1, level)
        integral += weight * error * slope
    return 2 * integral


def with_censoring(pit: Floats, log_density: Floats, side: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the PIT and the log score, from those that take every limit for a response.

    A censored row scores the log of its probability, and its PIT is drawn from the range beyond its limit.
    """
    beyond_limit = np.where(side < 0, pit, 1 - pit)
    log_probability = np.log(np.maximum(beyond_limit, _LEAST_PROBABILITY))
    log_score = np.where(side == 0, log_density, log_probability)
    return pit + side * rng.random(len(pit)) * beyond_limit, log_score


def with_intervals(
    pit: Floats, log_density: Floats, half: Floats, at_ends: list[Floats], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the same for the rows that have two ends, from the probabilities below those."""
    below, up_to = at_ends
    mass = up_to - below
    with np.errstate(divide="ignore", invalid="ignore"):
        log_mass = np.where(mass > _NARROW_MASS, np.log(mass), log_density + np.log(2 * half))
    is_interval = half > 0
    return np.where(is_interval, below + rng.random(len(pit)) * mass, pit), np.where(is_interval, log_mass, log_density)
