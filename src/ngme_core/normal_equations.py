"""Weighted sparse least squares on a fixed pattern, through scikit-sparse's CHOLMOD."""

from typing import Any

import numpy as np
from scipy import sparse

from ngme_core import _sparse
from ngme_core.cholesky import csr_parts
from ngme_core.codes import Floats, Ints

INSTALL = (
    "solver='cholmod' needs scikit-sparse. Install SuiteSparse's headers (Debian: apt-get install "
    "libsuitesparse-dev; macOS: brew install suite-sparse), then run pip install '.[cholmod]' in ngme's folder. "
    "With SuiteSparse older than 7, as on Debian 12, add 'scikit-sparse<0.5' to that command"
)


def sum_by(owner: Ints, values: Floats, count: int) -> Floats:
    return np.asarray(np.bincount(owner, values, count), dtype=float)


def require_cholmod() -> Any:
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise ImportError(INSTALL) from error
    return cholmod


class _Factor:
    """The two APIs of scikit-sparse, 0.4 and 0.5, behind one. The symbolic analysis is done once."""

    def __init__(self, pattern: sparse.csc_matrix) -> None:
        self._module = module = require_cholmod()
        self._modern = hasattr(module, "CholeskyFactor")
        if self._modern:
            self._factor = module.CholeskyFactor(sparse.csc_array(pattern), lower=True, supernodal_mode="simplicial")
        else:
            self._factor = module.analyze(pattern, mode="simplicial")
        self.order: Ints = np.array(self._factor.get_perm() if self._modern else self._factor.P(), dtype=np.int64)

    def lower(self, matrix: sparse.csc_matrix) -> sparse.csc_array:
        """L with L L' = matrix[order][:, order], on its whole symbolic pattern."""
        try:
            if self._modern:
                self._factor.factorize(sparse.csc_array(matrix), ldl=False)
                return sparse.csc_array(self._factor.factor.copy())  # its .L would drop the stored zeros
            self._factor.cholesky_inplace(matrix)
            return sparse.csc_array(self._factor.L())
        except self._module.CholmodError as error:
            raise np.linalg.LinAlgError(f"CHOLMOD could not factorise the precision: {error}") from error


class NormalEquations:
    """Q = B' diag(w) B for a B whose entries, at (row, column) and sorted by row, change from call to call."""

    def __init__(self, row: Ints, column: Ints, rows: int, columns: int) -> None:
        self.row, self.column, self._shape = row, column, (rows, columns)
        counts = np.bincount(row, minlength=rows)
        partners = counts[row]
        # Every ordered pair of entries within one row of B.
        self._left = np.repeat(np.arange(len(row)), partners)
        self._right = np.arange(len(self._left)) + np.repeat(np.cumsum(counts)[row] - np.cumsum(partners), partners)
        keys, self._slot = np.unique(column[self._right] * columns + column[self._left], return_inverse=True)
        starts = np.searchsorted(keys, np.arange(columns + 1) * columns)
        self._Q = sparse.csc_matrix((np.ones(len(keys)), keys % columns, starts), shape=(columns, columns))
        self._factor = _Factor(self._Q)
        self._place = np.argsort(self._factor.order)
        self._in_factor: Ints | None = None

    def factorise(self, entries: Floats, weights: Floats) -> None:
        self._entries, self._weights = entries, weights
        self._Q.data = np.bincount(self._slot, (entries * weights[self.row])[self._left] * entries[self._right])
        self._L = self._factor.lower(self._Q)

    def holds(self, entries: Floats) -> bool:
        """Whether the latest factorisation was of this very array."""
        return self._entries is entries

    def apply(self, x: Floats) -> Floats:
        """B x."""
        return sum_by(self.row, self._entries * x[self.column], self._shape[0])

    def whiten(self, target: Floats) -> Floats:
        """L⁻¹ B' diag(w) target: `colour` of it is the least-squares fit of B x to the target."""
        gradient = sum_by(self.column, self._entries * (self._weights * target)[self.row], self._shape[1])
        return sparse.linalg.spsolve_triangular(self._L, gradient[self._factor.order], lower=True)

    def colour(self, white: Floats) -> Floats:
        """L'⁻¹ white, which has the covariance Q⁻¹ if `white` is standard Normal."""
        return sparse.linalg.spsolve_triangular(self._L.T, white, lower=False)[self._place]

    def log_pivots(self) -> Floats:
        """Each column's share of log det Q."""
        return 2 * np.log(self._L.data[self._L.indptr[:-1]])[self._place]

    def covariances(self) -> Floats:
        """B Q⁻¹ at the entries of B."""
        start, index, values = csr_parts(self._L)
        if self._in_factor is None:
            n = self._shape[1]
            a, b = self._place[self.column[self._left]], self._place[self.column[self._right]]
            keys = np.repeat(np.arange(n), np.diff(start)) * n + index
            self._in_factor = np.searchsorted(keys, np.minimum(a, b) * n + np.maximum(a, b))
        inverse = _sparse.selected_inverse(start, index, values)
        return sum_by(self._left, inverse[self._in_factor] * self._entries[self._right], len(self.row))
