"""Batches of iterations, and what a window of them says: the estimate, its information and its Monte Carlo error."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ngme.inference.cohort import Measurement
from ngme.inference.newton import at_least, bounded_step, ridged
from ngme.model.chart import Chart
from ngme_core.codes import Floats


@dataclass
class Batch:
    number: int
    sweeps: list[int] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    measurements: list[Measurement] = field(default_factory=list)

    @property
    def centre(self) -> Floats:
        return np.average(self.points, axis=0, weights=self.sweeps)


class Review(NamedTuple):
    z: Floats
    information: Floats
    meat: Floats
    noise: Floats
    se_noise: Floats  # see Optimum
    error: Floats  # each natural parameter's Monte Carlo error over its standard error
    pull: float  # the furthest that the mean score moves a coordinate, in standard errors
    concave: bool  # Louis's estimate needed no repair
    sweeps: int

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(np.linalg.inv(self.information)))


def louis_information(measurements: list[Measurement], sweeps: list[int], meat: Floats) -> tuple[Floats, Floats]:
    """-E[Hessian] - sum over subjects of Var(score), and each probed iteration's share of its error."""
    probed = [(m.curvature, m.square, n) for m, n in zip(measurements, sweeps, strict=True) if m.curvature is not None]
    curvatures, squares, weights = (np.array(values, dtype=float) for values in zip(*probed, strict=True))
    square = np.average([m.square for m in measurements], axis=0, weights=sweeps)
    curvature = np.average(curvatures, axis=0, weights=weights)
    share = weights.sum() / sum(sweeps)
    deviations = curvatures - curvature - np.sqrt(share) * (squares - square)
    scale = weights / weights.sum() * np.sqrt(len(weights) / max(len(weights) - 1, 1))
    return curvature - square + meat, deviations * scale[:, None, None]


def _typical_size(deviations: Floats, metric: Floats) -> Floats:
    """The standard deviation of the matrix that they add up to, along each of the metric's own directions."""
    root = np.linalg.cholesky(metric)
    inverse = np.linalg.inv(root)
    white = inverse @ deviations @ inverse.T
    vectors = np.linalg.eigh((white @ white).sum(axis=0))[1]
    sizes = np.linalg.norm(np.einsum("ai,tab,bi->ti", vectors, white, vectors, optimize=True), axis=0)
    return (root @ vectors * sizes) @ (root @ vectors).T


def review(chart: Chart, window: list[Batch], meat: Floats, score_noise: Floats, subjects: int) -> Review:
    """The mean iterate plus one Newton step on the mean score, which cancels the iterates' own wandering."""
    sweeps = [n for batch in window for n in batch.sweeps]
    measurements = [m for batch in window for m in batch.measurements]
    centre = np.average([z for batch in window for z in batch.points], axis=0, weights=sweeps)
    score = np.average([m.score for m in measurements], axis=0, weights=sweeps)
    louis, deviations = louis_information(measurements, sweeps, meat)
    # Below its own noise, or far below the outer product, the estimate cannot be believed.
    floor = 0.05 * subjects / (subjects + 10 * chart.size) * meat
    information = at_least(louis, floor + _typical_size(deviations, at_least(louis, meat)))
    covariance = np.linalg.inv(information)
    step = bounded_step(information, score, 0.5)
    noise = covariance @ score_noise @ covariance

    J = chart.natural_jacobian(centre)
    columns = covariance @ J.T
    variance = np.einsum("ij,ji->i", J, columns)
    variance = np.where(variance > 0, variance, 1.0)
    se_noise = np.linalg.norm(np.einsum("ai,tab,bi->ti", columns, deviations, columns, optimize=True), axis=0)
    error = np.sqrt(np.einsum("ij,jk,ik->i", J, noise, J).clip(0) / variance)
    pull = np.abs(covariance @ score / np.sqrt(np.diag(covariance))).max(initial=0)
    repair = np.trace(covariance @ (information - ridged(louis)))
    return Review(
        centre + step, information, meat, noise, se_noise / (2 * variance), error, pull, repair < 0.5, sum(sweeps)
    )
