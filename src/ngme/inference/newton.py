"""Safe Newton steps, and the result that both optimisers return."""

from dataclasses import dataclass, field

import numpy as np

from ngme.model.chart import Chart
from ngme_core.codes import Floats

# Coordinates are of order 1. Where the data say nothing, this leaves a standard error of about 30, not infinity.
RIDGE = 1e-3


@dataclass
class Optimum:
    """Everything is in the chart's coordinates."""

    chart: Chart
    z: Floats
    information: Floats  # observed, and positive definite
    meat: Floats  # the sum over subjects of s s'
    noise: Floats  # the Monte Carlo covariance of z
    se_noise: Floats  # the Monte Carlo error of each natural parameter's standard error, as a share of it
    failure: str | None  # why it has not converged
    loglik: float | None = None
    sweeps: int = 0
    notes: list[str] = field(default_factory=list)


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
