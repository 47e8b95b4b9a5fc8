"""Functions of small symmetric matrices, such as an information in the optimiser's coordinates."""

import numpy as np

from ngme_core.codes import Floats

# What is added to an information's diagonal. Coordinates are of order 1, so where the data say nothing, this leaves a
# standard error of about 30, not infinity.
REGULARISER = 1e-3
# An information below this is a flat ridge: a whole unit of a coordinate, such as a factor e in a scale or in nu,
# changes the log-likelihood by less than a half.
FLAT = 1.0
_ROUNDING = 1e-13  # of the largest eigenvalue, below which another is not known


def standard_deviations(J: Floats, covariance: Floats) -> Floats:
    """Return sqrt(diag(J covariance J')): the standard deviation of each entry of J x, if x has this covariance."""
    variances = ((J @ covariance) * J).sum(axis=1)
    return np.sqrt(variances.clip(0))


def regularised(matrix: Floats) -> Floats:
    """Return the matrix with `REGULARISER` added to its diagonal."""
    return matrix + REGULARISER * np.eye(len(matrix))


def at_least(matrix: Floats, floor: Floats) -> Floats:
    """Return `matrix`, raised to the positive semi-definite `floor` in each direction where it is lower.

    Both are regularised first. In coordinates where the floor is the identity, eigenvalues below 1 become 1.
    """
    floor_values, floor_vectors = np.linalg.eigh(floor)
    floor_values = np.maximum(floor_values, _ROUNDING * floor_values.max(initial=0)) + REGULARISER
    floor_root = floor_vectors * np.sqrt(floor_values)
    whitener = floor_vectors / np.sqrt(floor_values)
    values, vectors = np.linalg.eigh(whitener.T @ regularised(matrix) @ whitener)
    axes = floor_root @ vectors
    return (axes * np.maximum(values, 1)) @ axes.T


def positive_definite(matrix: Floats) -> Floats:
    """Return the regularised matrix, with `REGULARISER` as its least eigenvalue."""
    return at_least(matrix, np.zeros_like(matrix))


def damped(information: Floats) -> Floats:
    """Return the information, raised to `FLAT` along each ridge."""
    values, vectors = np.linalg.eigh(information)
    return (vectors * np.maximum(values, FLAT)) @ vectors.T


def square_root(matrix: Floats) -> Floats:
    """Return the symmetric square root, also of each of a stack. Negative eigenvalues count as zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def absolute(matrix: Floats) -> Floats:
    """Return the matrix with its eigenvalues' absolute values, with which a Newton step climbs even at a saddle."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(values)) @ vectors.T
