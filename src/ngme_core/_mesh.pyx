"""Each subject's mesh for one process, as steps that hold one cell and at most one row. cells.pxd defines a cell."""

import numpy as np

from libc.math cimport ceil, isnan, sqrt
from libc.stdint cimport int64_t

from ngme_core.cells cimport ELEMENTS, PAIRED, SPREAD, MeshCell

cdef double TIED = 1e-9  # times closer than this share a node; they come in units of a typical follow-up

TIE, CLOSED_SCHEME = TIED, ELEMENTS
CELL = np.dtype([(name, float) for name in ("width", "mass", "age", "reach")])

# The Galerkin mesh goes on for 4 / kappa past each end, where the Neumann boundary adds 0.3% to the variance.
cdef enum:
    MARGIN_CELLS = 7
cdef double[MARGIN_CELLS] MARGIN = [0.15, 0.25, 0.35, 0.5, 0.7, 0.9, 1.15]
cdef double SLIVER = 1e-5  # the last element. The kernels take its node's innovation as Normal, so it must be slight.


cdef struct Rule:
    int scheme
    double max_step
    bint exact  # SPREAD gives even the shortest gap two cells
    const double* lead_in  # (cells, 2): age and reach
    Py_ssize_t lead_in_cells


cdef struct Writer:
    # With `cells` NULL it only counts.
    int64_t count
    int64_t node  # the latest cell of a Galerkin element
    MeshCell* cells
    int64_t* row


cdef inline void put(Writer* out, double width, double mass, double age, double reach) noexcept nogil:
    if out.cells != NULL:
        out.cells[out.count] = MeshCell(width, mass, age, reach)
        out.row[out.count] = -1
    out.count += 1


cdef inline void put_element(Writer* out, double width, double edge) noexcept nogil:
    """See galerkin.pxi. Half of an element's length is lumped on its new node, and half on the one before."""
    cdef double mass = 0.5 * max(width, 0.0), reach = 0.5 * max(-width, 0.0)
    put(out, width, mass, edge, reach)
    if out.cells != NULL:
        out.cells[out.node].mass += mass
        out.cells[out.node].reach += reach
    out.node = out.count - 1


cdef void lead_in(Writer* out, const Rule* rule) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(rule.lead_in_cells):
        put(out, 0.0, 0.0, rule.lead_in[2 * i], rule.lead_in[2 * i + 1])
    if rule.scheme == ELEMENTS:
        put(out, 0.0, 1.0, -1.0, 0.0)
        out.node = out.count
        put(out, 0.0, 0.0, 0.0, 0.0)
        for i in range(MARGIN_CELLS - 1, -1, -1):
            put_element(out, -MARGIN[i], 0.0)


cdef void cross(Writer* out, const Rule* rule, double gap) noexcept nogil:
    """The cells of one gap between visits. They depend on no other gap, so the past never sees the future."""
    cdef int64_t i, n = <int64_t>min(max(ceil(gap / rule.max_step - 1e-9), 1.0), 1e9)
    cdef double width, spread
    if rule.scheme == PAIRED:
        n += n & 1
    elif rule.scheme == SPREAD and (rule.exact or gap > 0.5 * rule.max_step * (1 + 1e-9)):
        n = max(n, 2)
    if out.cells == NULL:
        out.count += n
        return
    width = gap / n
    # Two or more innovations, spread a little wider than the cells' centres, give a gap its exact covariance.
    spread = n / sqrt(n * n - 1.0) if n > 1 else 0.0
    for i in range(n):
        if rule.scheme == SPREAD:
            put(out, width, width, width * (0.5 + (1.0 - spread) * (i + 0.5 - 0.5 * n)), 0.0)
        elif rule.scheme == PAIRED:
            put(out, 0.0 if i & 1 else 2.0 * width, width, 0.0, 0.0)
        elif rule.scheme == ELEMENTS:
            put_element(out, width, 0.0)
        else:
            put(out, width, width, 0.0, 0.0)


cdef void lay_subject(Writer* out, const Rule* rule, const double* time, int64_t start, int64_t stop,
                      double origin) noexcept nogil:
    cdef int64_t j
    cdef bint stationary = isnan(origin)
    cdef double now = time[start] if stationary else origin
    if stationary:
        lead_in(out, rule)
    for j in range(start, stop):
        if time[j] - now > TIED:
            cross(out, rule, time[j] - now)
            now = time[j]
        elif j > start or not stationary:
            put(out, 0.0, 0.0, 0.0, 0.0)
        if out.cells != NULL:
            out.row[out.count - 1] = j
    if rule.scheme == ELEMENTS:
        for j in range(MARGIN_CELLS):
            put_element(out, -MARGIN[j], 0.0)
        put_element(out, -SLIVER, 1.0)


cdef class Mesher:
    """It counts the steps first, so that its caller can refuse too many. A NaN origin is a stationary start."""

    cdef Rule rule
    cdef const double[::1] time
    cdef const double[::1] origin
    cdef const int64_t[::1] starts
    cdef const double[:, ::1] lead_in
    cdef Py_ssize_t steps
    cdef readonly object first  # where each subject's steps start, with their total last

    def __cinit__(self, int scheme, const double[:, ::1] lead_in, const double[::1] time, const int64_t[::1] starts,
                  const double[::1] origin, double max_step, bint exact):
        cdef Py_ssize_t i, n = starts.shape[0] - 1
        if n < 1 or starts[0] != 0 or starts[n] != time.shape[0] or np.diff(starts).min() < 1 or origin.shape[0] != n:
            raise ValueError("starts must rise from 0 to the number of rows, with one origin for each subject")
        if scheme == ELEMENTS and not np.isnan(origin).all():
            raise ValueError("the Galerkin Matérn process has no origin")
        if lead_in.shape[1] != 2 or (scheme != ELEMENTS and not lead_in.shape[0] and np.isnan(origin).any()):
            raise ValueError("a stationary start needs a lead-in, with an age and a reach for each cell")
        self.time, self.origin, self.starts, self.lead_in = time, origin, starts, lead_in
        self.rule = Rule(scheme, max_step, exact, &lead_in[0, 0], lead_in.shape[0])
        cdef int64_t[::1] first = np.zeros(n + 1, np.int64)
        cdef Writer out = Writer(0, 0, NULL, NULL)
        with nogil:
            for i in range(n):
                lay_subject(&out, &self.rule, &time[0], starts[i], starts[i + 1], origin[i])
                first[i + 1] = out.count
        self.first, self.steps = np.asarray(first), out.count

    def lay(self):
        """The row and the cell of every step."""
        result = np.empty(self.steps, np.int64), np.empty(self.steps, CELL)
        cdef int64_t[::1] row = result[0]
        cdef MeshCell[::1] cells = result[1]
        cdef Writer out = Writer(0, 0, &cells[0], &row[0])
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.origin.shape[0]):
                lay_subject(&out, &self.rule, &self.time[0], self.starts[i], self.starts[i + 1], self.origin[i])
        return result
