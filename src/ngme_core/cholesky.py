"""The Cholesky factor of (W, U) given V, for one subject and any banded K."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ngme_core import _sparse
from ngme_core.checks import floats
from ngme_core.codes import Floats, Ints


def csr_parts(matrix: sparse.csr_array | sparse.csc_array) -> tuple[Ints, Ints, Floats]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), np.ascontiguousarray(matrix.data)


class Cholesky:
    """The posterior of x = (W, U) in y = A W + D U + noise, given the variances.

    Its precision Q is banded with an arrow for U. Q is never formed, because a variance of 1e-300 would wipe out
    its neighbours: the factor comes from Givens rotations of the weighted rows of K and (A, D).

    Args:
        K: A banded square matrix, such that K W has independent entries.
        A: Each row's loadings on W.
        D: And on U.
        process_variance: Of each entry of K W.
        noise_variance: Of each row's noise.
        effects_covariance: Of U.
        y: The responses, less their fixed effects.
    """

    def __init__(
        self,
        K: sparse.sparray | ArrayLike,
        A: sparse.sparray | ArrayLike,
        D: ArrayLike,
        process_variance: ArrayLike,
        noise_variance: ArrayLike,
        effects_covariance: ArrayLike,
        y: ArrayLike,
    ) -> None:
        operator, observed = _checked(K, "K"), _checked(A, "A")
        rows, n = observed.shape
        if operator.shape != (n, n):
            raise ValueError(f"K has the shape {operator.shape}, but A has {n} columns")
        design = floats(D, "D", (rows, None))
        q = design.shape[1]
        variance = np.concatenate(
            [floats(process_variance, "process_variance", (n,)), floats(noise_variance, "noise_variance", (rows,))]
        )
        if variance.min(initial=1) <= 0:
            raise ValueError("every variance must be positive")
        root = np.linalg.cholesky(floats(effects_covariance, "effects_covariance", (q, q)))

        banded = sparse.vstack([operator, observed, sparse.csr_array((q, n))], format="coo")
        start = np.full(banded.shape[0], n)
        np.minimum.at(start, banded.row, banded.col)
        width = int((banded.col - start[banded.row]).max(initial=0)) + 1
        table = np.zeros((len(start), width + q + 1))
        table[banded.row, banded.col - start[banded.row]] = banded.data
        table[n : n + rows, width:] = np.column_stack([design, floats(y, "y", (rows,))])
        table[n + rows :, width:-1] = np.linalg.inv(root)
        order = np.argsort(start, kind="stable")

        def factor(variances: Floats) -> tuple[sparse.csc_array, Floats]:
            weighted = table / np.sqrt(np.append(variances, np.ones(q)))[:, None]
            band, corner = _sparse.triangularise(start[order], weighted[order], n, width)
            return _lower_factor(band[:, :-1], corner[:q, :q], width), np.concatenate([band[:, -1], corner[:q, q]])

        self._L, self._rotated = factor(variance)
        diagonal = self._L.diagonal()
        if not (diagonal > 0).all():
            raise np.linalg.LinAlgError("the precision is singular: K does not have full rank")
        self.logdet: float = float(2 * np.log(diagonal).sum())
        """log det Q."""
        # A row of A has no pivot of its own, so with a vanishing variance it spoils the triangular solves.
        # Raising that variance to the rounding level of the data changes nothing else.
        least = 1e-16 * np.mean(table[n : n + rows, -1] ** 2) if rows else 0.0
        if (variance[n:] < least).any():
            self._L, self._rotated = factor(np.append(variance[:n], np.maximum(variance[n:], least)))

    def _back_solve(self, b: Floats) -> Floats:
        return sparse.linalg.spsolve_triangular(self._L.T, b, lower=False) if len(b) else b

    @cached_property
    def mean(self) -> Floats:
        """The posterior mean of (W, U)."""
        return self._back_solve(self._rotated)

    def solve(self, b: ArrayLike) -> Floats:
        """Q⁻¹ b.

        Args:
            b: A vector like `mean`.
        """
        b = floats(b, "b", self._rotated.shape)
        return self._back_solve(sparse.linalg.spsolve_triangular(self._L.tocsr(), b, lower=True)) if len(b) else b

    def draw(self, size: int = 1, seed: int | np.random.Generator | None = None) -> Floats:
        """Posterior draws, one in each row.

        Args:
            size: How many.
            seed: As for NumPy's `default_rng`.
        """
        normals = np.random.default_rng(seed).standard_normal((len(self._rotated), size))
        return self.mean + self._back_solve(normals).T

    def variances(self) -> Floats:
        """The diagonal of Q⁻¹."""
        start, index, values = csr_parts(self._L)
        return np.maximum(_sparse.selected_inverse(start, index, values)[start[:-1]], 0)


def _checked(matrix: sparse.sparray | ArrayLike, name: str) -> sparse.csr_array:
    out = sparse.csr_array(matrix if sparse.issparse(matrix) else floats(matrix, name, (None, None)), copy=True)
    out.check_format(full_check=True)
    out.data = floats(out.data, name)
    out.sum_duplicates()
    return out


def _lower_factor(band: Floats, corner: Floats, width: int) -> sparse.csc_array:
    """R' by columns, with every entry of the band and the arrow stored, zero or not."""
    n, q = len(band), len(corner)
    index = np.hstack([np.arange(n)[:, None] + np.arange(width), np.tile(n + np.arange(q), (n, 1))])
    inside = np.hstack([index[:, :width] < n, np.ones((n, q), bool)])
    triangle = np.triu_indices(q)
    start = np.cumsum(np.concatenate([[0], inside.sum(axis=1), np.arange(q, 0, -1)]))
    values, rows = np.concatenate([band[inside], corner[triangle]]), np.concatenate([index[inside], n + triangle[1]])
    # SciPy's triangular solver takes only these indices, and before version 1.17 does not convert others.
    return sparse.csc_array((values, rows.astype(np.int32), start.astype(np.int32)), shape=(n + q,) * 2)
