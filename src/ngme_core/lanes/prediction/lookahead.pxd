# What the next row holds for the cloud, worked out before the cloud crosses the cells that lead to it.

from ngme_core.lanes.inputs.cohort cimport Cohort
from ngme_core.lanes.prediction.cloud cimport Cloud
from ngme_core.lanes.statespace.shapes cimport MOST_PROCESSES, Shape
from ngme_core.lanes.vectors.arena cimport Arena
from ngme_core.lanes.vectors.simd cimport splat, vd, vmax

cdef extern from *:
    # The squared z-score of a row above which jumps are guided towards it. Below it, defensive ones serve.
    const double SURPRISE "60.0"
    const double SHOCK "400.0"  # and above which it may be an outlier of any size


cdef struct RowFromCell:
    # Seen from the end of a cell, and if the later V are typical, the row is load's + d'U + offset.
    double load[2 * MOST_PROCESSES]  # on the processes' entries s of the state
    double offset


cdef struct NextRow:
    # All times the row's g.
    double g
    double y  # less its fixed effects
    double side  # -1 or 1 if the response lies below or above y
    double half  # if it is positive, the response lies within so much of y, and the side is 1
    int noise  # which it has
    vd* z  # its loadings on the state (m),
    vd* d  # which end in those on the random effects
    vd levels[MOST_PROCESSES]  # those of z at the processes' levels

    # The best particle's forecast, with typical V.
    double error
    double signal_variance
    double variance  # with the noise

    Py_ssize_t jump_cells  # on the way, that could hold a jump
    RowFromCell* from_cell  # (steps on the way, processes)


cdef void reserve_next_row(NextRow* row, Arena* arena, Shape shape, Py_ssize_t steps) noexcept nogil
cdef void look_ahead(NextRow* row, Cloud* cloud, const Cohort* cohort, Py_ssize_t first, Py_ssize_t last) noexcept nogil


cdef inline vd unexplained(vd error, const NextRow* row) noexcept nogil:
    """A forecast within the range of a censored row has no error."""
    cdef vd zero = splat(0.0)
    if row.half:
        return vmax(error - row.half, zero) - vmax(-error - row.half, zero)
    if row.side:
        return row.side * vmax(row.side * error, zero)
    return error


cdef inline bint exceeds(const NextRow* row, double squared_z) noexcept nogil:
    return row.error * row.error > squared_z * row.variance
