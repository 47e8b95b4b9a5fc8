# Smooth functions of x as cubic splines in s = asinh(x / width), which suits a narrow core and long tails alike.
#
# A table has a function and two companions, such as its derivatives in the parameters. Its first and last cells are
# straight lines, which go on for ever. ngme_core/log_densities.py makes them.

from ngme_core.lanes.vectors.simd cimport LANES, gather, if_positive, lanes, vabs, vd, vlog, vsqrt

cdef enum:
    CELLS_PER_UNIT = 40  # of s, which leaves an error of about 1e-8
    REACH = 20  # of s either side of zero, which is 2e8 widths
    CELLS = 2 * REACH * CELLS_PER_UNIT
    FUNCTIONS = 3
    POWERS = 4


cdef struct Table:
    const double* cubics  # (CELLS, FUNCTIONS, POWERS), in the share of the cell. NULL if there is no table.
    double width


cdef struct Entry:
    vd value
    vd slope  # in x
    vd first  # the two companions
    vd second


cdef inline vd cubic_at(const double** cells, int function, vd share) noexcept nogil:
    cdef int start = function * POWERS
    cdef vd upper = gather(cells, start + 2) + share * gather(cells, start + 3)
    return gather(cells, start) + share * (gather(cells, start + 1) + share * upper)


cdef inline Entry look_up(const Table* table, vd x, bint with_companions) noexcept nogil:
    cdef vd z = x * (1.0 / table.width)
    cdef vd cosh_s = vsqrt(1.0 + z * z)
    cdef vd size = vlog(vabs(z) + cosh_s)
    cdef vd position = (if_positive(z, size, -size) + <double>REACH) * <double>CELLS_PER_UNIT

    cdef const double* cells[LANES]
    cdef vd start
    cdef double place
    cdef int cell, lane
    for lane in range(LANES):
        place = lanes(&position)[lane]
        cell = <int>min(place, CELLS - 1.0) if place > 0 else 0  # NaN takes the first
        cells[lane] = table.cubics + cell * FUNCTIONS * POWERS
        lanes(&start)[lane] = cell
    cdef vd share = position - start

    cdef Entry entry
    cdef vd by_share = gather(cells, 1) + share * (2.0 * gather(cells, 2) + 3.0 * share * gather(cells, 3))
    entry.value = cubic_at(cells, 0, share)
    entry.slope = by_share * (CELLS_PER_UNIT / table.width) / cosh_s
    if with_companions:
        entry.first = cubic_at(cells, 1, share)
        entry.second = cubic_at(cells, 2, share)
    return entry
