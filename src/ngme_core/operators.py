"""The sparse K, h and A of a sum of processes, as the entries of one system, for any values of their rates."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ngme_core.codes import Floats
from ngme_core.elements import Elements
from ngme_core.normal_equations import sum_by


class SparseProcess(NamedTuple):
    elements: Callable[[Floats], Elements]  # of its rates
    rates: int  # how many


class Operator(NamedTuple):
    entries: Floats  # those of K, and then those of A
    h: Floats
    log_determinant: Floats  # of each subject's K


class Operators:
    """The nodes of one process follow those of another, so K is block-diagonal and their A lie side by side."""

    def __init__(self, processes: Sequence[SparseProcess], subjects: int, rows: int) -> None:
        self._processes, self._subjects, self._rows = processes, subjects, rows
        ones = [own.elements(np.ones(own.rates)) for own in processes]
        owners = [np.repeat(np.arange(subjects), np.diff(own.first)) for own in ones]
        self.subject_of_node = np.concatenate([np.empty(0, np.int64), *owners])
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, owners)]))]  # of each process's nodes
        # Two values of the rates show every entry that is not always zero.
        one, other = self._stacked(ones), self._stacked([own.elements(np.full(own.rates, 1.7)) for own in processes])
        self.K_at, self.A_at = ((abs(a) + abs(b)).nonzero() for a, b in zip(one, other, strict=True))
        self._cached = lru_cache(maxsize=16)(self._compute)

    def _stacked(self, parts: list[Elements]) -> tuple[sparse.csr_array, sparse.csr_array]:
        if not len(self.subject_of_node):
            return sparse.csr_array((0, 0)), sparse.csr_array((self._rows, 0))
        K, A = sparse.block_diag([own.K for own in parts]), sparse.hstack([own.A for own in parts])
        return sparse.csr_array(K), sparse.csr_array(A)

    def at(self, log_rates: Sequence[Floats]) -> Operator:
        """For those of each process."""
        return self._cached(tuple(tuple(own.tolist()) for own in log_rates))

    def _compute(self, log_rates: tuple[tuple[float, ...], ...]) -> Operator:
        if not len(self.subject_of_node):
            return Operator(np.empty(0), np.empty(0), np.zeros(self._subjects))
        parts = [own.elements(np.exp(logs)) for own, logs in zip(self._processes, log_rates, strict=True)]
        K, A = self._stacked(parts)
        try:
            lu = sparse.linalg.splu(K.tocsc())
        except RuntimeError as error:
            raise np.linalg.LinAlgError("K is singular") from error
        pivots = np.log(np.abs(lu.U.diagonal()))[lu.perm_c]
        entries = np.concatenate([K[self.K_at], A[self.A_at] if len(self.A_at[0]) else np.empty(0)])
        h = np.concatenate([own.h for own in parts])
        return Operator(entries, h, sum_by(self.subject_of_node, pivots, self._subjects))
