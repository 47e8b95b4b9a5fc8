"""Each subject's mesh, as steps that hold one cell and at most one row.

A cell has four numbers. WIDTH is the time that passes in it, and its h is MASS + REACH / kappa: cells outside
the visits, which make a process stationary, are sized by its range. MARK depends on the process:

- integrated walk: how long before the cell's end its innovation acts;
- exponential: for a lead-in cell, the share of its innovation that is left at the first visit;
- causal Matérn: for a lead-in cell, kappa times its age; else which of a pair's two Gauss points it takes;
- Galerkin Matérn: -1 for the flat start and 1 for the last node. A negative WIDTH is in units of 1 / kappa.
"""

import numpy as np

from libc.math cimport ceil, isnan, sqrt
from libc.stdint cimport int64_t

from ngme_core.codes cimport (
    CAUSAL_MATERN, CELL_SIZE, EXPONENTIAL, GALERKIN_MATERN, INTEGRATED_WALK, MARK, MASS, REACH, WIDTH,
)

cdef double TIE = 1e-9  # times closer than this share a node; they come in units of a typical follow-up

# Quadrature rules for the past of a stationary process. Gauss-Legendre in exp(-kappa age) gives the
# exponential's first four cumulants exactly, and Gauss-Laguerre the Matérn's covariance.
cdef double[2] EXPONENTIAL_SHARE = [0.5 - sqrt(1.0 / 12), 0.5 + sqrt(1.0 / 12)]
_nodes, _weights = np.polynomial.laguerre.laggauss(5)
cdef double[5] MATERN_AGE = (_nodes[::-1] / 2).tolist()
cdef double[5] MATERN_REACH = (_weights * np.exp(_nodes) / 2)[::-1].tolist()

# The Galerkin mesh goes on for 4 / kappa past each end, where the Neumann boundary adds 0.3% to the variance.
cdef enum:
    MARGIN_CELLS = 7
cdef double[MARGIN_CELLS] MARGIN = [0.15, 0.25, 0.35, 0.5, 0.7, 0.9, 1.15]
cdef double SLIVER = 1e-5  # the last element. The kernels take its node's innovation as Normal, so it must be slight.


cdef struct Writer:
    # With `cells` NULL it only counts.
    int64_t count
    double* cells
    double* time
    int64_t* row


cdef inline void put(Writer* out, double time, double width, double mass, double mark, double reach) noexcept nogil:
    cdef double* cell
    if out.cells != NULL:
        cell = out.cells + CELL_SIZE * out.count
        cell[WIDTH] = width
        cell[MASS] = mass
        cell[MARK] = mark
        cell[REACH] = reach
        out.time[out.count] = time
        out.row[out.count] = -1
    out.count += 1


cdef inline void put_element(Writer* out, int64_t* node, double time, double width, double mark) noexcept nogil:
    """A Galerkin element. Half of its length is lumped on its new node and half on `node`, the one before."""
    cdef double half = 0.5 * abs(width)
    put(out, time, width, half * (width > 0), mark, half * (width < 0))
    if out.cells != NULL:
        out.cells[CELL_SIZE * node[0] + (MASS if width > 0 else REACH)] += half
    node[0] = out.count - 1


cdef void lead_in(Writer* out, int kind, double time, int64_t* node) noexcept nogil:
    cdef int i
    if kind == GALERKIN_MATERN:
        put(out, time, 0.0, 1.0, -1.0, 0.0)
        node[0] = out.count
        put(out, time, 0.0, 0.0, 0.0, 0.0)
        for i in range(MARGIN_CELLS - 1, -1, -1):
            put_element(out, node, time, -MARGIN[i], 0.0)
    elif kind == EXPONENTIAL:
        for i in range(2):
            put(out, time, 0.0, 0.0, EXPONENTIAL_SHARE[i], 0.5 / EXPONENTIAL_SHARE[i])
    else:
        for i in range(5):
            put(out, time, 0.0, 0.0, MATERN_AGE[i], MATERN_REACH[i])


cdef void cross(Writer* out, int kind, double start, double gap, double max_step, bint exact,
                int64_t* node) noexcept nogil:
    """The cells of one gap between visits. They depend on no other gap, so the past never sees the future."""
    cdef int64_t i, n = <int64_t>min(max(ceil(gap / max_step - 1e-9), 1.0), 1e9)
    cdef double width, spread, time
    if kind == CAUSAL_MATERN:
        n += n & 1
    elif kind == INTEGRATED_WALK and (exact or gap > 0.5 * max_step * (1 + 1e-9)):
        n = max(n, 2)
    if out.cells == NULL:
        out.count += n
        return
    width = gap / n
    # Two or more innovations, spread a little wider than the cells' centres, give a gap its exact covariance.
    spread = n / sqrt(n * n - 1.0) if n > 1 else 0.0
    for i in range(n):
        time = start + (i + 1) * width
        if kind == INTEGRATED_WALK:
            put(out, time, width, width, width * (0.5 + (1.0 - spread) * (i + 0.5 - 0.5 * n)), 0.0)
        elif kind == CAUSAL_MATERN:
            put(out, time, 0.0 if i & 1 else 2.0 * width, width, -1.0 if i & 1 else 1.0, 0.0)
        elif kind == GALERKIN_MATERN:
            put_element(out, node, time, width, 0.0)
        else:
            put(out, time, width, width, 0.0, 0.0)


cdef void lay_subject(Writer* out, int kind, const double* time, int64_t start, int64_t stop, double origin,
                      double max_step, bint exact) noexcept nogil:
    cdef int64_t j, node = 0
    cdef bint stationary = isnan(origin)
    cdef double now = time[start] if stationary else origin
    if stationary:
        lead_in(out, kind, now, &node)
    for j in range(start, stop):
        if time[j] - now > TIE:
            cross(out, kind, now, time[j] - now, max_step, exact, &node)
            now = time[j]
        elif j > start or not stationary:
            put(out, now, 0.0, 0.0, 0.0, 0.0)
        if out.cells != NULL:
            out.row[out.count - 1] = j
    if kind == GALERKIN_MATERN:
        for j in range(MARGIN_CELLS):
            put_element(out, &node, now, -MARGIN[j], 0.0)
        put_element(out, &node, now, -SLIVER, 1.0)


cdef int check(const double[::1] time, const int64_t[::1] starts, const double[::1] origin, int kind) except -1:
    cdef Py_ssize_t n = starts.shape[0] - 1
    if n < 1 or starts[0] != 0 or starts[n] != time.shape[0] or np.diff(starts).min() < 1 or origin.shape[0] != n:
        raise ValueError("starts must rise from 0 to the number of rows, with one origin for each subject")
    if kind == GALERKIN_MATERN and not np.isnan(origin).all():
        raise ValueError("the Galerkin Matérn process has no origin")
    return 0


def count_steps(int kind, const double[::1] time, const int64_t[::1] starts, const double[::1] origin,
                double max_step, bint exact):
    """Where each subject's steps would start, with their total last. A NaN origin is a stationary start."""
    check(time, starts, origin, kind)
    cdef int64_t[::1] first = np.zeros(starts.shape[0], np.int64)
    cdef Writer out = Writer(0, NULL, NULL, NULL)
    cdef Py_ssize_t i
    with nogil:
        for i in range(origin.shape[0]):
            lay_subject(&out, kind, &time[0], starts[i], starts[i + 1], origin[i], max_step, exact)
            first[i + 1] = out.count
    return np.asarray(first)


def lay_steps(int kind, const double[::1] time, const int64_t[::1] starts, const double[::1] origin,
              double max_step, bint exact):
    """The row, cell and end time of every step that `count_steps` counts."""
    cdef Py_ssize_t i, steps = count_steps(kind, time, starts, origin, max_step, exact)[origin.shape[0]]
    cdef double[:, ::1] cells = np.empty((steps, CELL_SIZE))
    cdef double[::1] end = np.empty(steps)
    cdef int64_t[::1] row = np.empty(steps, np.int64)
    cdef Writer out = Writer(0, &cells[0, 0], &end[0], &row[0])
    with nogil:
        for i in range(origin.shape[0]):
            lay_subject(&out, kind, &time[0], starts[i], starts[i + 1], origin[i], max_step, exact)
    return np.asarray(row), np.asarray(cells), np.asarray(end)
