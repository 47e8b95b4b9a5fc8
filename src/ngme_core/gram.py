"""The Gram matrix [Z X y]' C⁻¹ [Z X y] of a Gaussian model, where C has a block for each subject.

Z has the effects that subjects share, such as those of sites. It is sparse, and its own part of the matrix has a dense
block for each set of columns that subjects connect.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ngme_core import _gram
from ngme_core.blocks import Blocks
from ngme_core.codes import Floats, Ints
from ngme_core.mesh import Mesh

# Each chunk of subjects has its own sums, so the result does not depend on the number of threads.
_MOST_CHUNKS = 8
_LEAST_CHUNK_STEPS = 50_000  # below which a thread costs more than it saves
_MOST_CHUNK_ENTRIES = 1_000_000  # in the sums of all chunks together


class Pairs(NamedTuple):
    """Each subject with each column of Z in which they have a row, by subject and then by column."""

    of_entry: Ints  # (rows, k): the pair of each of a row's k entries
    column: Ints  # (pairs,)
    first: Ints  # (subjects + 1,)
    most: int  # of one subject

    @classmethod
    def of(cls, subject: Ints, columns: Ints, width: int) -> "Pairs":
        """`subject` is that of each row, in rising order. `columns` (rows, k) are those of its entries, of `width`."""
        keys, of_entry = np.unique((subject[:, None] * width + columns).ravel(), return_inverse=True)
        first = np.searchsorted(keys, width * np.arange(subject[-1] + 2))
        return cls(of_entry.reshape(columns.shape), keys % max(width, 1), first, int(np.diff(first).max()))


class GramRows(NamedTuple):
    """Contiguous arrays with an entry for each row. A subject's columns of Z must lie in one of the `blocks`."""

    mesh: Mesh
    outcome: Ints
    D: Floats
    Z: Floats  # (rows, k): only the entries that `pairs` places
    Xy: Floats
    pairs: Pairs
    blocks: Blocks


class GaussianProcess(NamedTuple):
    """The `Mesh.transitions` of a process, and its loading times sigma in the rows of each outcome."""

    T: Floats
    b: Floats
    h: Floats
    loadings: Floats


class Covariance(NamedTuple):
    """Of each subject: D root root' D', plus that of the processes, plus the noise's variance in each row."""

    root: Floats
    processes: Sequence[GaussianProcess]
    noise: Floats


class Gram(NamedTuple):
    """Here X has y as its last column."""

    ZZ: Floats  # in `Blocks`
    ZX: Floats
    XX: Floats
    log_determinant: float  # of 2 pi C

    def scaled(self, factor: float) -> "Gram":
        """Return the products for C over this factor."""
        return self._replace(ZZ=factor * self.ZZ, ZX=factor * self.ZX, XX=factor * self.XX)


def gram_of(rows: GramRows, covariance: Covariance, threads: int = 1) -> Gram:
    blocks = rows.blocks
    dense = rows.Xy.shape[1]
    steps = len(rows.mesh.row)
    chunks = min(_MOST_CHUNKS, steps // _LEAST_CHUNK_STEPS, _MOST_CHUNK_ENTRIES // (blocks.entries + 1))
    edges = np.searchsorted(rows.mesh.first, np.linspace(0, steps, max(chunks, 1) + 1))

    def of_chunk(start: int, stop: int) -> Gram:
        sums = Gram(np.zeros(blocks.entries), np.zeros((blocks.columns, dense)), np.zeros((dense, dense)), 0.0)
        return sums._replace(log_determinant=_gram.add_subjects(rows, covariance, start, stop, sums))

    if chunks > 1:
        with ThreadPoolExecutor(threads) as pool:
            by_chunk = list(pool.map(of_chunk, edges[:-1], edges[1:]))
        ZZ, ZX, XX, log_determinant = (np.sum(field, axis=0) for field in zip(*by_chunk, strict=True))
    else:
        ZZ, ZX, XX, log_determinant = of_chunk(*edges)
    blocks.mirror(ZZ)
    return Gram(ZZ, ZX, XX + np.triu(XX, 1).T, log_determinant + len(rows.Xy) * np.log(2 * np.pi))
