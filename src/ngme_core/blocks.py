"""Symmetric block-diagonal matrices, as one flat array. Blocks of one size lie together, as a stack for NumPy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ngme_core.codes import Floats, Ints

_LARGE_BLOCK = 64  # columns, from which a call of LAPACK for each block beats NumPy's general inverse of all


class _Stack(NamedTuple):
    """The blocks of one size."""

    size: int
    columns: slice
    entries: slice


class Blocks:
    """The layout of such a matrix, from the size of each block in rising order."""

    def __init__(self, sizes: Ints) -> None:
        size_of_column = np.repeat(sizes, sizes)
        self.columns = len(size_of_column)
        self.entries = int(size_of_column.sum())
        # Entry (i, j) lies at row_starts[i] + places[j].
        self.row_starts: Ints = np.cumsum(size_of_column) - size_of_column
        self.places: Ints = np.arange(self.columns) - np.repeat(np.cumsum(sizes) - sizes, sizes)

        self._stacks = []
        for size, start, width in zip(*np.unique(size_of_column, return_index=True, return_counts=True), strict=True):
            first_entry = self.row_starts[start]
            entries = slice(first_entry, first_entry + width * size)
            self._stacks.append(_Stack(size, slice(start, start + width), entries))

    def _each(self, *matrices: Floats) -> Iterator[tuple[slice, list[Floats]]]:
        """Yield the columns of each stack, and its view (blocks, size, size) of each matrix."""
        for size, columns, entries in self._stacks:
            yield columns, [matrix[entries].reshape(-1, size, size) for matrix in matrices]

    @property
    def diagonal(self) -> Ints:
        """The places of the diagonal's entries."""
        return self.row_starts + self.places

    def entries_among(self, columns: Ints) -> Ints:
        """Return the places (sets, k, k) of the entries among each set of k `columns`, which share a block."""
        return self.row_starts[columns][:, :, None] + self.places[columns][:, None, :]

    def mirror(self, matrix: Floats) -> None:
        """Complete a matrix that is zero on one side of its diagonal."""
        for _, (stack,) in self._each(matrix):
            stack += stack.transpose(0, 2, 1).copy()
        matrix[self.diagonal] /= 2

    def times(self, matrix: Floats, tall: Floats) -> Floats:
        """Return its product with a matrix (columns, any)."""
        result = np.empty(tall.shape)
        for columns, (stack,) in self._each(matrix):
            by_block = tall[columns].reshape(*stack.shape[:2], tall.shape[1])
            result[columns] = (stack @ by_block).reshape(result[columns].shape)
        return result

    def product(self, left: Floats, right: Floats) -> Floats:
        result = np.empty_like(left)
        for _, (of_left, of_right, target) in self._each(left, right, result):
            np.matmul(of_left, of_right, out=target)
        return result

    def cholesky_and_inverse(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Return its lower Cholesky factor and its inverse. It raises LinAlgError unless it is positive definite."""
        factor = np.empty_like(matrix)
        inverse = np.empty_like(matrix)
        for _, (stack, factors, inverses) in self._each(matrix, factor, inverse):
            if stack.shape[1] < _LARGE_BLOCK:
                factors[:] = np.linalg.cholesky(stack)
                inverses[:] = np.linalg.inv(stack)
                continue
            for number, block in enumerate(stack):
                factors[number], inverses[number] = _of_large_block(block)
        return factor, inverse

    # A lower band matrix L is given by `bands` (width, columns), with L[j + d, j] = bands[d, j].

    def bands_times(self, bands: Floats, matrix: Floats, transpose: bool = False) -> Floats:
        """Return L matrix, or L' matrix, for an L that has the same blocks."""
        result = np.empty_like(matrix)
        for columns, (stack, target) in self._each(matrix, result):
            _multiply_by_bands(bands[:, columns].reshape(len(bands), *stack.shape[:2]), stack, transpose, target)
        return result

    def times_bands(self, matrix: Floats, bands: Floats, transpose: bool = False) -> Floats:
        """Return matrix L, or matrix L'."""
        result = np.empty_like(matrix)
        for columns, (stack, target) in self._each(matrix, result):
            by_block = bands[:, columns].reshape(len(bands), *stack.shape[:2])
            _multiply_by_bands(by_block, stack.swapaxes(1, 2), not transpose, target.swapaxes(1, 2))
        return result

    def bands_of_product(self, left: Floats, right: Floats, width: int) -> Floats:
        """Return so many lower bands of left right'. An entry that lies outside the blocks means nothing."""
        bands = np.zeros((width, self.columns))
        for size, columns, entries in self._stacks:
            bands[:, columns] = bands_of_outer(left[entries].reshape(-1, size), right[entries].reshape(-1, size), width)
        return bands


def _of_large_block(block: Floats) -> tuple[Floats, Floats]:
    upper_factor, failure = lapack.dpotrf(block.T)
    if failure:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    triangle, _ = lapack.dpotri(upper_factor)
    inverse = triangle + triangle.T
    np.fill_diagonal(inverse, triangle.diagonal())
    return upper_factor.T, inverse


def _multiply_by_bands(bands: Floats, stack: Floats, transpose: bool, target: Floats) -> None:
    """Write L or L' times each matrix of a stack into `target`. `bands` is (width, matrices, rows)."""
    np.multiply(bands[0, :, :, None], stack, out=target)
    for d in range(1, len(bands)):
        if transpose:
            target[:, :-d] += bands[d, :, :-d, None] * stack[:, d:]
        else:
            target[:, d:] += bands[d, :, :-d, None] * stack[:, :-d]


def band_product(bands: Floats, tall: Floats, transpose: bool = False) -> Floats:
    """Return L tall, or L' tall, for the lower band matrix L with L[j + d, j] = bands[d, j]."""
    result = np.empty(tall.shape)
    _multiply_by_bands(bands[:, None], tall[None], transpose, result[None])
    return result


def bands_of_outer(left: Floats, right: Floats, width: int) -> Floats:
    """Return so many lower bands of left right'."""
    bands = np.zeros((width, len(left)))
    for d in range(min(width, len(left))):
        bands[d, : len(left) - d] = np.einsum("ij,ij->i", left[d:], right[: len(left) - d])
    return bands
