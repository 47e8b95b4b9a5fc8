"""Scalar sparse kernels: a banded-plus-arrow triangular factor, and entries of a factor's inverse."""

import numpy as np

from libc.math cimport hypot
from libc.stdint cimport int64_t


cdef inline void rotate(double* kept, double* row, Py_ssize_t n, double c, double s) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        kept[i], row[i] = c * kept[i] + s * row[i], c * row[i] - s * kept[i]


def triangularise(const int64_t[::1] start, double[:, ::1] rows, Py_ssize_t n, Py_ssize_t width):
    """Givens rotations that turn weighted rows into R, with R'R their cross-product. `rows` is overwritten.

    A row holds `width` entries from column start[j] of the n banded columns, then the dense columns. Rows come
    in order of `start`. Returns R's banded rows, laid out alike from the diagonal, and its dense triangle.
    """
    cdef Py_ssize_t total = rows.shape[1], dense = total - width, j, i, k
    if start.shape[0] != rows.shape[0] or not 0 < width <= total or np.min(start) < 0:
        raise ValueError("each row needs a start, and at least the band's width")
    cdef double[:, ::1] band = np.zeros((n, total)), corner = np.zeros((dense, dense))
    cdef double* row
    cdef double size
    with nogil:
        for j in range(rows.shape[0]):
            row = &rows[j, 0]
            for k in range(start[j], min(start[j] + width, n)):
                if row[0] != 0.0:
                    size = hypot(band[k, 0], row[0])
                    rotate(&band[k, 0], row, total, band[k, 0] / size, row[0] / size)
                for i in range(width - 1):
                    row[i] = row[i + 1]
                row[width - 1] = 0.0
            for k in range(dense):
                if row[width + k] != 0.0:
                    size = hypot(corner[k, k], row[width + k])
                    rotate(&corner[k, k], row + width + k, dense - k, corner[k, k] / size, row[width + k] / size)
    return np.asarray(band), np.asarray(corner)


cdef inline double entry(const int64_t* start, const int64_t* index, const double* value,
                         int64_t i, int64_t j) noexcept nogil:
    """Entry (i, j) of a symmetric matrix whose lower triangle is stored by columns; 0 outside its pattern."""
    cdef int64_t low = start[min(i, j)], stop = start[min(i, j) + 1], high = stop, wanted = max(i, j), middle
    while low < high:
        middle = (low + high) >> 1
        if index[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return value[low] if low < stop and index[low] == wanted else 0.0


def selected_inverse(const int64_t[::1] start, const int64_t[::1] index, const double[::1] L):
    """The inverse of L L' on the pattern of L, by Takahashi's recursion.

    L is lower triangular, by sorted columns, with the whole symbolic pattern of a Cholesky factor.
    """
    cdef Py_ssize_t n = start.shape[0] - 1, j, a, b
    if n < 0 or start[0] != 0 or not start[n] == index.shape[0] == L.shape[0]:
        raise ValueError("the factor's offsets, indices and values must agree in length")
    if n and (np.diff(start).min() < 1 or np.min(index) < 0 or np.max(index) >= n):
        raise ValueError("the factor lacks a diagonal entry, or has an index outside it")
    cdef double[::1] Z = np.zeros(L.shape[0])
    cdef double total, diagonal, scale
    with nogil:
        for j in range(n - 1, -1, -1):
            scale = 1.0 / L[start[j]]
            diagonal = scale
            for a in range(start[j] + 1, start[j + 1]):
                total = 0.0
                for b in range(start[j] + 1, start[j + 1]):
                    total -= (scale * L[b]) * entry(&start[0], &index[0], &Z[0], index[a], index[b])
                Z[a] = total
                diagonal -= L[a] * total
            Z[start[j]] = scale * diagonal
    return np.asarray(Z)
