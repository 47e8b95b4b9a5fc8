# Smooth functions of x as cubic splines, whose cells suit a narrow core and long tails alike.
#
# Each octave of 1 + |x| / width is cut into equal cells, so the leading bits of that number are the cell's. A table has
# a function and two companions, such as its derivatives in the parameters. Its two outermost cells are straight lines,
# which go on for ever: in x, or for a power law in log |x|. ngme_core/log_densities.py makes them.

from libc.stdint cimport int64_t

from ngme_core.lanes.vectors.simd cimport LANES, gather, if_positive, splat, vabs, vd, vlog, vmax

cdef enum:
    CELL_BITS = 5  # 32 cells to the octave leave an error of about 1e-8
    OCTAVES = 40  # either side of zero, which is 1e12 widths
    CELLS_A_SIDE = OCTAVES << CELL_BITS
    FUNCTIONS = 3
    POWERS = 4

cdef enum:
    # Of a double.
    MANTISSA_BITS = 52
    EXPONENT_BIAS = 1023


cdef struct Table:
    const double* cubics  # (cells, FUNCTIONS, POWERS): in x, by rising power. NULL if there is no table.
    double inverse_width
    double power_law_from  # the |x| beyond which the functions are linear in log |x|. It may be infinite.


cdef struct Entry:
    vd value
    vd slope  # in x
    vd first  # the two companions
    vd second


cdef inline vd cubic_at(const double** cells, int function, vd x) noexcept nogil:
    cdef int start = function * POWERS
    cdef vd upper = gather(cells, start + 2) + x * gather(cells, start + 3)
    return gather(cells, start) + x * (gather(cells, start + 1) + x * upper)


cdef inline Entry look_up(const Table* table, vd x, bint with_companions) noexcept nogil:
    cdef vd size = 1.0 + vabs(x) * table.inverse_width
    cdef const double* cells[LANES]
    cdef int64_t cell
    cdef bint reaches_end = False
    cdef int lane
    for lane in range(LANES):
        cell = ((<int64_t*>&size)[lane] >> (MANTISSA_BITS - CELL_BITS)) - (EXPONENT_BIAS << CELL_BITS)
        cell = min(max(cell, 0), CELLS_A_SIDE - 1)  # also for NaN
        reaches_end |= cell == CELLS_A_SIDE - 1
        cell = CELLS_A_SIDE + (cell ^ ((<int64_t*>&x)[lane] >> 63))  # which is -1 - cell for a negative x
        cells[lane] = table.cubics + cell * (FUNCTIONS * POWERS)

    cdef vd excess = splat(1.0)
    if reaches_end:
        excess = vmax(vabs(x) / splat(table.power_law_from), excess)
        x = if_positive(excess - 1.0, x / excess * (1.0 + vlog(excess)), x)

    cdef Entry entry
    entry.value = cubic_at(cells, 0, x)
    entry.slope = gather(cells, 1) + x * (2.0 * gather(cells, 2) + 3.0 * x * gather(cells, 3))
    if reaches_end:
        entry.slope /= excess
    if with_companions:
        entry.first = cubic_at(cells, 1, x)
        entry.second = cubic_at(cells, 2, x)
    return entry
