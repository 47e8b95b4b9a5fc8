"""Safe Newton steps, and the result that both optimisers return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ngme.inference.stages.tuning import TUNING
from ngme.model.coordinates import Coordinates
from ngme_core.codes import Floats

# Coordinates are of order 1. Where the data say nothing, this leaves a standard error of about 30, not infinity.
RIDGE = 1e-3
# An information below this is a flat ridge: a whole unit of a coordinate, such as a factor e in a scale or in nu,
# changes the log-likelihood by less than a half.
FLAT = 1.0
NEAR_BOUND = 0.15  # iterates that press on a bound still wander so far from it


@dataclass
class Optimum:
    """Everything is in the optimiser's coordinates."""

    coords: Coordinates
    z: Floats
    information: Floats  # observed, and positive definite
    meat: Floats  # the sum over subjects of s s'
    noise: Floats  # the Monte Carlo covariance of z
    se_noise: Floats  # the Monte Carlo error of each natural parameter's standard error, as a share of it
    failure: str | None  # why it has not converged
    loglik: float | None = None
    notes: list[str] = field(default_factory=list)
    gap: Floats | None = None  # half of the difference between the z that the chains from two starts point to

    def monte_carlo_errors(self, J: Floats) -> Floats:
        """Of the parameters that have this Jacobian in z."""
        return monte_carlo_errors(J, self.noise, np.zeros(len(self.z)) if self.gap is None else self.gap)


def spread_of(J: Floats, covariance: Floats) -> Floats:
    """The standard deviation of each row of J times a vector with this covariance."""
    return np.sqrt(((J @ covariance) * J).sum(axis=1).clip(0))


def monte_carlo_errors(J: Floats, noise: Floats, gap: Floats) -> Floats:
    """Of J z, where z is the mean of two chains, with the covariance `noise`, and lies `gap` from each.

    Chains that have mixed leave a gap with the same covariance. What its square has beyond noise is a lasting
    disagreement, and counts as a squared bias.
    """
    variance = spread_of(J, noise) ** 2
    return np.sqrt(variance + np.maximum((J @ gap) ** 2 - TUNING.beyond_noise**2 * variance, 0))


def ridged(matrix: Floats) -> Floats:
    return matrix + RIDGE * np.eye(len(matrix))


def at_least(matrix: Floats, floor: Floats) -> Floats:
    """`matrix`, raised to the positive semi-definite `floor`, plus the ridge, in each direction where it is lower."""
    values, vectors = np.linalg.eigh(floor)
    values = np.maximum(values, 1e-13 * values.max(initial=0)) + RIDGE
    root, inverse = vectors * np.sqrt(values), vectors / np.sqrt(values)
    values, vectors = np.linalg.eigh(inverse.T @ ridged(matrix) @ inverse)
    root = root @ vectors
    return (root * np.maximum(values, 1)) @ root.T


def damped(information: Floats) -> Floats:
    """The information, raised to FLAT along each ridge."""
    values, vectors = np.linalg.eigh(information)
    return (vectors * np.maximum(values, FLAT)) @ vectors.T


def square_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def absolute(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(values)) @ vectors.T


def bounded_step(curvature: Floats, score: Floats, radius: float) -> Floats:
    """Newton's step, damped in its flattest directions until no coordinate moves further than `radius`."""
    values, vectors = np.linalg.eigh(curvature)
    values, along = np.abs(values) + 1e-9, vectors.T @ score
    dampings = np.append(0, np.linalg.norm(score) / radius * 0.7 ** np.arange(60, -1, -1))
    steps = (along / (values + dampings[:, None])) @ vectors.T
    return steps[np.argmax(np.abs(steps).max(axis=1, initial=0) <= radius * (1 + 1e-9))]


class Box(NamedTuple):
    """Bounds on the coordinates. Equal ones hold a coordinate."""

    low: Floats
    high: Floats

    @classmethod
    def unbounded(cls, size: int) -> "Box":
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    def clip(self, z: Floats) -> Floats:
        return np.clip(z, self.low, self.high)

    def nearer_bound(self, z: Floats) -> Floats:
        return np.where(z - self.low <= self.high - z, self.low, self.high)

    def pressed(self, z: Floats, direction: Floats, margin: float = 1e-9) -> NDArray[np.bool_]:
        """Which coordinates are within `margin` of a bound that `direction` would take them across."""
        return ((z <= self.low + margin) & (direction <= 0)) | ((z >= self.high - margin) & (direction >= 0))

    def _on_free(
        self, z: Floats, curvature: Floats, score: Floats, solve: Callable[[Floats, Floats], Floats]
    ) -> Floats:
        """A step in those coordinates that neither the score nor the step itself presses against a bound."""
        free = ~self.pressed(z, score)
        while True:
            step = np.zeros(len(z))
            step[free] = solve(curvature[np.ix_(free, free)], score[free])
            if not (blocked := free & self.pressed(z, step)).any():
                return step
            free &= ~blocked

    def newton_step(self, z: Floats, curvature: Floats, score: Floats) -> Floats:
        return self._on_free(z, curvature, score, np.linalg.solve)

    def step(self, z: Floats, curvature: Floats, score: Floats, radius: float) -> Floats:
        """`bounded_step`, ending inside the box."""
        return self.clip(z + self._on_free(z, curvature, score, partial(bounded_step, radius=radius))) - z
