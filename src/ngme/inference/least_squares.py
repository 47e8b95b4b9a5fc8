"""Least squares on rows that are spread over shards, through the triangles R of their QR factorisations."""

from itertools import pairwise

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ngme.errors import AliasedColumn, DataError, listed
from ngme_core.codes import Floats

_CHUNK = 8192  # rows, which fit in cache

# A column is collinear if what the earlier ones leave of it is below either of these shares.
_COLLINEAR = 1e-7  # of its variation about its mean
_ROUNDING = 1e-13  # of its size
_INVOLVED = 1e-6  # of a collinear column, the share that another must explain to be named
_MOST_NAMED = 10


def triangle(*blocks: Floats) -> Floats:
    """Return the upper triangle R with R'R = A'A, for the matrix A that has these blocks of columns side by side."""
    edges = np.cumsum([0] + [block.shape[1] for block in blocks])
    width = edges[-1]
    n = len(blocks[0])
    triangles = np.zeros((1 + n // _CHUNK, width, width))
    starts = range(0, n, _CHUNK) if width else ()
    for i, start in enumerate(starts):
        chunk = np.empty((min(_CHUNK, n - start), width), order="F")
        for block, (left, right) in zip(blocks, pairwise(edges), strict=True):
            chunk[:, left:right] = block[start : start + _CHUNK]
        factored = lapack.dgeqrf(chunk, overwrite_a=True)[0]
        triangles[i, : len(chunk)] = factored[:width]
    stacked = np.vstack(list(np.triu(triangles)))
    return np.linalg.qr(stacked).R


def merged_triangle(triangles: list[Floats]) -> Floats:
    """Return the triangle of all rows, from those of some rows each."""
    return triangle(np.vstack(triangles))


def whitener(R: Floats, names: list[str], n: int, what: str) -> Floats:
    """Return M such that n rows with the triangle R, times M, have orthogonal columns with a mean square of 1.

    If the columns are collinear, the error names them by `names`, as those of `what`.
    """
    norms = np.linalg.norm(R, axis=0)
    has_intercept = any(name.rpartition(".")[2] == "Intercept" for name in names[:1])
    centred_norms = np.linalg.norm(R[1:], axis=0) if has_intercept else norms
    least_pivots = np.maximum(_COLLINEAR * centred_norms, _ROUNDING * norms)
    collinear = np.flatnonzero(np.abs(np.diag(R)) <= least_pivots)
    if len(collinear):
        raise _collinearity_error(R, collinear[0], names, what)
    return np.linalg.inv(R) * np.sign(np.diag(R)) * np.sqrt(n)


def _collinearity_error(R: Floats, j: int, names: list[str], what: str) -> DataError:
    """Return the error for a column j that the earlier ones explain."""
    norms = np.linalg.norm(R, axis=0)
    if norms[j]:
        coefficients = solve_triangular(R[:j, :j], R[:j, j])
        shares = np.abs(coefficients) * norms[:j] / norms[j]
        others = [names[i] for i in np.flatnonzero(shares > _INVOLVED)]
        problem = f"the {what} column {names[j]!r} is collinear with {listed(others, _MOST_NAMED)}; remove one"
    else:
        problem = f"the {what} column {names[j]!r} is zero in every row; remove it"
    if what != "fixed-effects":
        return DataError(problem)
    error = AliasedColumn(f"{problem}, or, if a combination of levels has no rows, give fixed={{{names[j]!r}: 0}}")
    error.column = names[j]
    error.columns = [names[i] for i in _dependent_columns(R)]
    return error


def _dependent_columns(R: Floats) -> list[int]:
    """Return all columns that earlier ones explain. After the first of them, the triangle's pivots cannot tell."""
    dependent = []
    basis = np.empty((len(R), 0))
    for j, column in enumerate(R.T):
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)  # once more, for the rounding
        length = np.linalg.norm(residual)
        if length <= _COLLINEAR * np.linalg.norm(column):
            dependent.append(j)
        else:
            basis = np.column_stack([basis, residual / length])
    return dependent
