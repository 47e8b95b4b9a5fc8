"""Sorting rows into subjects, and subjects into groups of full rank."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy


cdef enum:
    FEW = 128


cdef struct Entry:
    double major
    double minor
    int64_t row


cdef inline bint before(const Entry* a, const Entry* b) noexcept nogil:
    return (a.major < b.major) | ((a.major == b.major) & (a.minor < b.minor))


cdef void merge_sort(Entry* entries, Entry* spare, Py_ssize_t n) noexcept nogil:
    """Stable, and quick on rows that are in order already."""
    cdef Py_ssize_t half = n // 2, i = 0, j = half, k = 0
    cdef Py_ssize_t right
    if n < 2:
        return
    merge_sort(entries, spare, half)
    merge_sort(entries + half, spare, n - half)
    if not before(entries + half, entries + half - 1):
        return
    memcpy(spare, entries, half * sizeof(Entry))
    while i < half and j < n:
        right = before(entries + j, spare + i)
        entries[k] = (entries + j if right else spare + i)[0]
        i, j, k = i + 1 - right, j + right, k + 1
    memcpy(entries + k, spare + i, (half - i) * sizeof(Entry))


cdef void rough_sort(Entry* entries, Entry* spare, int n) noexcept nogil:
    """A stable sort of at most FEW entries by their minor keys in single precision.

    Each goes to the count of smaller keys. That is quadratic, but runs on vectors and takes no branch.
    """
    cdef float key[FEW]
    cdef int taken[FEW]
    cdef int i, j, rank, padded = (n + 7) & ~7
    for i in range(padded):
        key[i], taken[i] = <float>entries[i].minor if i < n else INFINITY, 0
    memcpy(spare, entries, n * sizeof(Entry))
    for i in range(n):
        rank = 0
        for j in range(padded):
            rank += key[j] < key[i]
        entries[rank + taken[rank]] = spare[i]
        taken[rank] += 1


def sort_rows(const int64_t[::1] subject, const double[::1] major, const double[::1] minor):
    """The order that sorts rows by subject (0, 1, ...), then by two finite keys, and where each subject starts."""
    cdef Py_ssize_t n = subject.shape[0], i, j
    if n == 0 or major.shape[0] != n or minor.shape[0] != n:
        raise ValueError("the subjects and both keys must have one length, at least 1")
    cdef const int64_t[::1] counts = np.bincount(subject).astype(np.int64)
    cdef int64_t[::1] starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    cdef int64_t[::1] place = np.array(starts), order = np.empty(n, np.int64)
    cdef double[:, ::1] memory = np.empty((2 * np.max(counts), 3))
    cdef Entry* entries = <Entry*>&memory[0, 0]
    cdef int64_t* own
    with nogil:
        for j in range(n):
            order[place[subject[j]]] = j
            place[subject[j]] += 1
        for i in range(counts.shape[0]):
            own = &order[0] + starts[i]
            for j in range(counts[i]):
                entries[j] = Entry(major[own[j]], minor[own[j]], own[j])
            if 0 < counts[i] <= FEW and entries[0].major == entries[counts[i] - 1].major:
                rough_sort(entries, entries + counts[i], counts[i])
            merge_sort(entries, entries + counts[i], counts[i])
            for j in range(counts[i]):
                own[j] = entries[j].row
    return np.asarray(order), np.asarray(starts)


def take_rows(const double[:, :] matrix, const int64_t[::1] order):
    """matrix[order], contiguous by rows, in one pass whatever the layout of `matrix`."""
    cdef double[:, ::1] out = np.empty((order.shape[0], matrix.shape[1]))
    cdef Py_ssize_t i, j
    if order.shape[0] and not 0 <= np.min(order) <= np.max(order) < matrix.shape[0]:
        raise ValueError("order names a row that the matrix lacks")
    with nogil:
        for i in range(order.shape[0]):
            for j in range(matrix.shape[1]):
                out[i, j] = matrix[order[i], j]
    return np.asarray(out)


cdef Py_ssize_t extend_basis(double[:, ::1] basis, Py_ssize_t rank, const double[:, ::1] X,
                             Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """Gram-Schmidt: add what rows start to stop have outside the first `rank` rows of `basis`."""
    cdef Py_ssize_t p = X.shape[1], j, i, k
    cdef double length, after, overlap
    for j in range(start, stop):
        if rank == p:
            break
        length = after = 0.0
        for k in range(p):
            basis[rank, k] = X[j, k]
            length += X[j, k] * X[j, k]
        for i in range(rank):
            overlap = 0.0
            for k in range(p):
                overlap += basis[i, k] * basis[rank, k]
            for k in range(p):
                basis[rank, k] -= overlap * basis[i, k]
        for k in range(p):
            after += basis[rank, k] * basis[rank, k]
        if after > 1e-8 * length:
            for k in range(p):
                basis[rank, k] /= sqrt(after)
            rank += 1
    return rank


def full_rank_groups(const double[:, ::1] X, const int64_t[::1] starts):
    """Algorithm 1 of Asar et al.: each subject's group, 1 to k, whose rows of X have full rank, or 0 for the rest."""
    cdef Py_ssize_t n = starts.shape[0] - 1, p = X.shape[1], i, rank, grown, head = 0
    if n < 1 or starts[0] != 0 or starts[n] != X.shape[0] or np.diff(starts).min() < 1:
        raise ValueError("starts must rise from 0 to the number of rows")
    cdef int64_t[::1] group = np.zeros(n, np.int64)
    cdef double[:, ::1] basis = np.empty((p, p))
    cdef int64_t count = 0
    with nogil:
        while head < n:
            group[head] = count + 1
            rank = extend_basis(basis, 0, X, starts[head], starts[head + 1])
            for i in range(head + 1, n):
                if rank == p:
                    break
                if group[i] == 0:
                    grown = extend_basis(basis, rank, X, starts[i], starts[i + 1])
                    group[i] = count + 1 if grown > rank else 0
                    rank = grown
            if rank < p:
                break
            count += 1
            while head < n and group[head]:
                head += 1
    return np.where(np.asarray(group) > count, 0, group)
