# Each process as a recursion over its mesh: state = T state + b innovation.
# The state is the level, and for the second-order processes the level and the slope.

cdef double RATE_STEP = 1e-4  # of the central difference in log kappa


cdef struct Move:
    # An integrated walk reads only t01 and b0, which share a cache line.
    vd t00
    vd t10
    vd t01
    vd b0
    vd b1
    vd t11


cdef inline vd mean_decay(vd x) noexcept nogil:
    """(1 - e^-x) / x for x >= 0."""
    cdef vd series = 1.0 - x * (0.5 - x * (1.0 / 6 - x * (1.0 / 24 - x * (1.0 / 120 - x * (1.0 / 720)))))
    return if_less(x, splat(0.02), series, (1.0 - vexp(-x)) / vmax(x, splat(0.02)))


cdef inline vd gauss_point(vd x, vd side) noexcept nogil:
    """Mean plus `side` standard deviations of the density proportional to e^(-x s) on [0, 1]."""
    cdef vd z = x * x, far = vmax(x, splat(0.2)), e = vexp(-far), r = rcp(1.0 - e), cut = splat(0.2)
    cdef vd mean = 0.5 - x * (1.0 / 12 - z * (1.0 / 720 - z * (1.0 / 30240 - z * (1.0 / 1209600))))
    cdef vd variance = 1.0 / 12 - z * (1.0 / 240 - z * (1.0 / 6048 - z * (1.0 / 172800)))
    mean = if_less(x, cut, mean, rcp(far) - e * r)
    variance = if_less(x, cut, variance, rcp(far * far) - e * r * r)
    return mean + side * vsqrt(variance)


cdef inline vd cell_mass(const vd* cell, double kappa) noexcept nogil:
    return cell[MASS] + cell[REACH] * (1.0 / kappa)


cdef inline void transition(int kind, const vd* cell, double kappa, Move* move) noexcept nogil:
    """T and b of one cell; mesh.pyx says what a cell's four numbers mean for each process."""
    cdef vd dt = cell[WIDTH], mark = cell[MARK], zero = splat(0.0), one = splat(1.0), decay, lag, weight
    move.t00 = one
    move.t01 = zero
    move.t10 = zero
    move.t11 = one
    move.b0 = one
    move.b1 = zero
    if kind == INTEGRATED_WALK:
        move.t01 = dt
        move.b0 = mark
        move.b1 = one
    elif kind == EXPONENTIAL:
        move.t00 = vexp(-kappa * dt)
        move.b0 = blend(cell[REACH], mark, vsqrt(mean_decay(2.0 * kappa * dt)))
    elif kind == CAUSAL_MATERN:
        decay = vexp(-kappa * dt)
        move.t00 = decay * (1.0 + kappa * dt)
        move.t01 = decay * dt
        move.t10 = -kappa * kappa * move.t01
        move.t11 = decay * (1.0 - kappa * dt)
        dt = 2.0 * cell[MASS]
        lag = blend(cell[REACH], mark * (1.0 / kappa), dt * gauss_point(2.0 * kappa * dt, mark))
        weight = blend(cell[REACH], vexp(-mark), vsqrt(mean_decay(2.0 * kappa * dt)))
        move.b0 = weight * lag
        move.b1 = weight * (1.0 - kappa * lag)
    elif kind == GALERKIN_MATERN:
        galerkin_row(cell, kappa, move)


cdef inline void galerkin_row(const vd* cell, double kappa, Move* move) noexcept nogil:
    """Row k of (kappa² C + G) W = innovation, solved for the slope of the element after node k.

    The first step gives the first level a flat prior. The last one turns the last row of K into the level,
    scaled so that it is N(0, sigma²), which `backward` then treats as one more observation.
    """
    cdef vd zero = splat(0.0), mark = cell[MARK], h = cell_mass(cell, kappa)
    cdef vd dt = if_less(cell[WIDTH], zero, -cell[WIDTH] * (1.0 / kappa), cell[WIDTH])
    cdef vd pull = if_less(mark, zero, zero, kappa * kappa * h), scale = rcp(vsqrt(or_one(h)))
    move.t00 = blend(mark, pull * scale, splat(1.0))
    move.t01 = blend(mark, (1.0 + pull * dt) * scale, dt)
    move.t10 = blend(mark, zero, pull)
    move.t11 = blend(mark, zero, 1.0 + pull * dt)
    move.b0 = if_less(mark, zero, splat(FLAT_PRIOR_SD), zero)
    move.b1 = blend(vabs(mark), zero, splat(-1.0))


cdef inline void transition_slope(int kind, const vd* cell, double kappa, Move* slope) noexcept nogil:
    """The derivative of T and b in log kappa."""
    cdef Move up, down
    cdef int i
    transition(kind, cell, kappa * exp(RATE_STEP), &up)
    transition(kind, cell, kappa * exp(-RATE_STEP), &down)
    for i in range(6):
        (<vd*>slope)[i] = ((<vd*>&up)[i] - (<vd*>&down)[i]) * (0.5 / RATE_STEP)


cdef vd galerkin_log_jacobian(const vd* cells, Py_ssize_t n, double kappa) noexcept nogil:
    """log |d last level / d flat innovation|, which makes the recursion's density that of K W."""
    cdef vd x[2]
    cdef vd size, total = splat(0.0)
    cdef Move move
    cdef Py_ssize_t k
    x[0] = splat(FLAT_PRIOR_SD)
    x[1] = splat(0.0)
    for k in range(1, n):
        galerkin_row(cells + CELL_SIZE * k, kappa, &move)
        advance_mean(x, 2, &move)
        size = vabs(x[0]) + vabs(x[1])
        total = total + vlog(size)
        x[0] = x[0] / size
        x[1] = x[1] / size
    return total


def transitions(int kind, const double[:, ::1] cells, double kappa):
    """(n, 6): T by rows, then b, for each of n cells."""
    cdef double[:, ::1] out = np.empty((cells.shape[0], 6))
    cdef vd cell[CELL_SIZE]
    cdef vd entries[6]
    cdef Move move
    cdef Py_ssize_t k, i
    if cells.shape[1] != CELL_SIZE:
        raise ValueError(f"cells must have {CELL_SIZE} columns")
    for k in range(cells.shape[0]):
        for i in range(CELL_SIZE):
            cell[i] = splat(cells[k, i])
        transition(kind, cell, kappa, &move)
        entries[:] = [move.t00, move.t01, move.t10, move.t11, move.b0, move.b1]
        for i in range(6):
            out[k, i] = lanes(entries + i)[0]
    return np.asarray(out)
