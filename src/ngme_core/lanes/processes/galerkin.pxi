# The symmetric Matérn process by Galerkin elements, (kappa² C + G) W = innovations, as a recursion with a closed end.
#
# Row k of that system gives the slope of the element after node k. The first cell gives the first level a flat prior,
# and has no V. The last one turns the last row into the level, scaled so that it is N(0, sigma²), which the
# elimination treats as one more observation. The kernels' `closed` marks those two places.
#
# Needs: Cell (dynamics.pxi).

cdef double FLAT_PRIOR_SD = 1e10


cdef struct Element:
    # The fields of a Cell, as this scheme uses them.
    vd width  # a negative one is in units of 1 / kappa
    vd mass
    vd edge  # -1 for the flat start, 1 for the last node
    vd reach


cdef void galerkin_row(const Cell* cell, const double* rates, Move* move) noexcept nogil:
    cdef const Element* element = <const Element*>cell
    cdef double kappa = rates[0]
    cdef vd zero = splat(0.0), edge = element.edge, h = cell_mass(cell, kappa)
    cdef vd dt = if_less(element.width, zero, -element.width * (1.0 / kappa), element.width)
    cdef vd bend = if_less(edge, zero, zero, kappa * kappa * h), scale = rcp(vsqrt(or_one(h)))
    move.t00 = blend(edge, bend * scale, splat(1.0))
    move.t01 = blend(edge, (1.0 + bend * dt) * scale, dt)
    move.t10 = blend(edge, zero, bend)
    move.t11 = blend(edge, zero, 1.0 + bend * dt)
    move.b0 = if_less(edge, zero, splat(FLAT_PRIOR_SD), zero)
    move.b1 = blend(vabs(edge), zero, splat(-1.0))


cdef vd galerkin_log_jacobian(const Cell* cells, Py_ssize_t n, double kappa) noexcept nogil:
    """log |d last level / d flat innovation|, which makes the recursion's density that of K W."""
    cdef vd level = splat(FLAT_PRIOR_SD), slope = splat(0.0), total = splat(0.0), size
    cdef Move move
    cdef Py_ssize_t k
    for k in range(1, n):
        galerkin_row(cells + k, &kappa, &move)
        advance(&level, &slope, GENERAL, &move, False)
        size = vabs(level) + vabs(slope)
        total, level, slope = total + vlog(size), level / size, slope / size
    return total


cdef vd galerkin_jacobian_slope(const Cell* cells, Py_ssize_t n, double kappa) noexcept nogil:
    """Its derivative in log kappa."""
    cdef vd up = galerkin_log_jacobian(cells, n, kappa * exp(RATE_STEP))
    return (up - galerkin_log_jacobian(cells, n, kappa * exp(-RATE_STEP))) * (0.5 / RATE_STEP)
