# The processes. Each is a recursion over its cells, s <- T s + b e, and a rule for laying those cells.
#
# With G(u) the state that a unit impulse leaves after the time u, a gap of length dt has the covariance
# sigma² times the integral of G G' from 0 to dt. The cells' directions b are chosen so that the sum of h b b' is that.
#
# Needs: dynamics.pxi, galerkin.pxi.


cdef inline vd mean_decay(vd x) noexcept nogil:
    """(1 - e^-x) / x for x >= 0."""
    cdef vd series = 1.0 - x * (0.5 - x * (1.0 / 6 - x * (1.0 / 24 - x * (1.0 / 120 - x * (1.0 / 720)))))
    return if_less(x, splat(0.02), series, (1.0 - vexp(-x)) / vmax(x, splat(0.02)))


cdef void random_walk(const Cell* cell, const double* rates, Move* move) noexcept nogil:
    """G = 1."""


define("rw", LEVEL, 0, random_walk, EVEN)


cdef void integrated_walk(const Cell* cell, const double* rates, Move* move) noexcept nogil:
    """G = (u, 1)."""
    move.t01, move.b0, move.b1 = cell.width, cell.age, splat(1.0)


define("irw", SHEAR, 0, integrated_walk, SPREAD)


cdef void exponential(const Cell* cell, const double* rates, Move* move) noexcept nogil:
    """G = e^(-kappa u)."""
    move.t00 = vexp(-rates[0] * cell.width)
    move.b0 = vsqrt(mean_decay(2.0 * rates[0] * cell.width))
    if any_less(splat(0.0), cell.reach):
        move.b0 = blend(cell.reach, vexp(-cell.age), move.b0)


# Gauss and Legendre's rule in e^(-kappa u) gives the first four cumulants of the past exactly.
_shares = 0.5 + np.array([-1, 1]) / np.sqrt(12)
define("exponential", DECAY, 1, exponential, EVEN, zip(-np.log(_shares), 0.5 / _shares))


cdef inline vd gauss_point(vd x, vd side) noexcept nogil:
    """Mean plus `side` standard deviations of the density proportional to e^(-x s) on [0, 1]."""
    cdef vd z = x * x, far = vmax(x, splat(0.2)), e = vexp(-far), r = rcp(1.0 - e), cut = splat(0.2)
    cdef vd mean = 0.5 - x * (1.0 / 12 - z * (1.0 / 720 - z * (1.0 / 30240 - z * (1.0 / 1209600))))
    cdef vd variance = 1.0 / 12 - z * (1.0 / 240 - z * (1.0 / 6048 - z * (1.0 / 172800)))
    mean = if_less(x, cut, mean, rcp(far) - e * r)
    variance = if_less(x, cut, variance, rcp(far * far) - e * r * r)
    return mean + side * vsqrt(variance)


cdef void causal_matern(const Cell* cell, const double* rates, Move* move) noexcept nogil:
    """G = e^(-kappa u) (u, 1 - kappa u). A pair's innovations act at the two Gauss points of e^(-2 kappa u)."""
    cdef double kappa = rates[0]
    cdef vd dt = cell.width, decay = vexp(-kappa * dt), pair = 2.0 * cell.mass, age, weight
    move.t00 = decay * (1.0 + kappa * dt)
    move.t01 = decay * dt
    move.t10 = -kappa * kappa * move.t01
    move.t11 = decay * (1.0 - kappa * dt)
    age = pair * gauss_point(2.0 * kappa * pair, blend(dt, splat(1.0), splat(-1.0)))
    age = blend(cell.reach, cell.age * (1.0 / kappa), age)
    weight = blend(cell.reach, vexp(-cell.age), vsqrt(mean_decay(2.0 * kappa * pair)))
    move.b0 = weight * age
    move.b1 = weight * (1.0 - kappa * age)


# Gauss and Laguerre's rule gives the covariance of the past exactly.
_nodes, _weights = (values[::-1] for values in np.polynomial.laguerre.laggauss(5))
define("causal-matern", GENERAL, 1, causal_matern, PAIRED, zip(_nodes / 2, _weights * np.exp(_nodes) / 2))

define("matern", GENERAL, 1, galerkin_row, ELEMENTS)


cdef double ROUNDER = 1.5 * 2.0**52  # a sum with it has no fraction
cdef double[4] LEGENDRE_NODES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
cdef double[4] LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(4)[1] / 2
cdef double SHORT_CELL = 0.25  # of (kappa + omega) dt. Below it a difference cancels, and quadrature is good to 1e-9.


cdef void swing(vd u, double kappa, double omega, vd* level, vd* slope) noexcept nogil:
    """The oscillator's G(u)."""
    cdef vd turns = u * (omega / (2 * M_PI)), decay = vexp(-kappa * u)
    cdef vd angle = M_PI * (turns - ((turns + ROUNDER) - ROUNDER)), half = vsin(angle)
    level[0] = decay * half * vsin(M_PI / 2 - vabs(angle)) * (2 / omega)
    slope[0] = decay * (1.0 - 2.0 * half * half) - kappa * level[0]


cdef void oscillator(const Cell* cell, const double* rates, Move* move) noexcept nogil:
    """G = (g, g') for g = e^(-kappa u) sin(omega u) / omega, with omega = 2 pi / period.

    A pair of cells has the covariance Q = S - T S T', where S is the stationary one, and a lead-in pair has S. With
    Q = c c' + d d' and d along the level, the pair's directions are c ± d: in a short pair, G at two Gauss points.
    """
    cdef double kappa = rates[0], omega = 2 * M_PI / rates[1], stiffness = kappa * kappa + omega * omega
    cdef double s1 = 0.25 / kappa, s0 = s1 / stiffness
    cdef vd pair = 2.0 * cell.mass, g, slope, q00 = splat(0.0), q11 = splat(0.0), q01, t00, side, scale
    cdef int i
    for i in range(4):
        swing(pair * LEGENDRE_NODES[i], kappa, omega, &g, &slope)
        q00, q11 = q00 + LEGENDRE_WEIGHTS[i] * pair * g * g, q11 + LEGENDRE_WEIGHTS[i] * pair * slope * slope
    swing(pair, kappa, omega, &g, &slope)
    t00 = slope + 2.0 * kappa * g
    q00 = if_less(pair, splat(SHORT_CELL / (kappa + omega)), q00, s0 * (1.0 - t00 * t00) - s1 * g * g)
    q11 = if_less(pair, splat(SHORT_CELL / (kappa + omega)), q11, s1 * (1.0 - slope * slope - stiffness * g * g))
    q00, q01, q11 = blend(cell.reach, splat(s0), q00), 0.5 * g * g, blend(cell.reach, splat(s1), q11)
    move.t00, move.t11 = blend(cell.width, t00, move.t00), blend(cell.width, slope, move.t11)
    move.t01 = blend(cell.width, g, move.t01)
    move.t10 = -stiffness * move.t01
    side = blend(cell.width + cell.age, splat(1.0), splat(-1.0))
    q11, scale = vmax(q11, splat(1e-30)), vsqrt(rcp(vmax(2.0 * cell_mass(cell, kappa), splat(1e-30))))
    move.b0 = scale * (q01 * rcp(vsqrt(q11)) + side * vsqrt(vmax(q00 - q01 * q01 * rcp(q11), splat(0.0))))
    move.b1 = scale * vsqrt(q11)


# Here an age only tells the two cells apart. This reach gives a lightly damped level its kurtosis.
define("oscillator", GENERAL, 2, oscillator, PAIRED, [(1, 1.0 / 3), (-1, 1.0 / 3)])
