# The baseline hazard h0, with its parameters b.
#
#     Weibull:    h0(t) = shape t^(shape - 1),  for shape = exp(b[0])
#     piecewise:  h0(t) = 1 up to knots[0], and exp(b[i]) from there on up to the next knot
#
# Needs: simd.pxi, or_one (priors.pxi).

cdef enum:
    MOST_KNOTS = 15


cdef struct Baseline:
    bint weibull
    int size  # of b
    double knots[MOST_KNOTS + 1]  # with infinity after the last
    double b[MOST_KNOTS]
    double exp_b[MOST_KNOTS]


cdef Baseline baseline_of(knots) except *:
    """No knots at all, None, stand for the Weibull."""
    cdef Baseline baseline
    cdef int i
    baseline.weibull, baseline.size = knots is None, 1 if knots is None else len(knots)
    if baseline.size > MOST_KNOTS:
        raise ValueError(f"a baseline can have at most {<int>MOST_KNOTS} knots")
    for i in range(baseline.size + 1):
        baseline.knots[i] = knots[i] if knots is not None and i < baseline.size else INFINITY
    return baseline


cdef void set_baseline(Baseline* baseline, const double* b) noexcept nogil:
    cdef int i
    for i in range(baseline.size):
        baseline.b[i], baseline.exp_b[i] = b[i], exp(b[i])


cdef vd baseline_mass(const Baseline* baseline, vd low, vd high, vd* slopes) noexcept nogil:
    """The integral of h0 from `low` to `high`. `slopes` gets the derivatives of its log in b."""
    cdef vd zero = splat(0.0), mass, log_low, log_high
    cdef int i
    if baseline.weibull:
        log_low, log_high = baseline.exp_b[0] * vlog(or_one(low)), baseline.exp_b[0] * vlog(or_one(high))
        low, high = blend(low, vexp(log_low), zero), blend(high, vexp(log_high), zero)
        mass = vmax(high - low, zero)
        slopes[0] = (high * log_high - low * log_low) / or_one(mass)
        return mass
    mass = vmax(vmin(high, splat(baseline.knots[0])) - low, zero)
    for i in range(baseline.size):
        slopes[i] = vmin(high, splat(baseline.knots[i + 1])) - vmax(low, splat(baseline.knots[i]))
        slopes[i] = baseline.exp_b[i] * vmax(slopes[i], zero)
        mass = mass + slopes[i]
    low = rcp(or_one(mass))
    for i in range(baseline.size):
        slopes[i] = slopes[i] * low
    return mass


cdef vd log_baseline(const Baseline* baseline, vd t, vd* slopes) noexcept nogil:
    """log h0(t), and its derivatives in b. Where t is 0 they are 0."""
    cdef vd zero = splat(0.0), total = zero
    cdef int i
    if baseline.weibull:
        total = vlog(or_one(t))
        slopes[0] = blend(t, 1.0 + baseline.exp_b[0] * total, zero)
        return blend(t, baseline.b[0] + (baseline.exp_b[0] - 1.0) * total, zero)
    for i in range(baseline.size):
        slopes[i] = blend(t - baseline.knots[i], if_less(splat(baseline.knots[i + 1]), t, zero, splat(1.0)), zero)
        total = total + baseline.b[i] * slopes[i]
    return total


def baseline_masses(knots, const double[::1] b, const double[::1] low, const double[::1] high):
    """The integral of h0 over each interval."""
    cdef Baseline baseline = baseline_of(knots)
    cdef Py_ssize_t n = low.shape[0], start
    cdef double[::1] out = np.empty(n)
    cdef vd slopes[MOST_KNOTS]
    cdef vd lower, higher
    cdef int i
    require(b, "b", (baseline.size,))
    require(high, "high", (n,))
    set_baseline(&baseline, &b[0])
    for start in range((n + LANES - 1) // LANES):
        for i in range(LANES):
            lanes(&lower)[i] = low[min(start * LANES + i, n - 1)]
            lanes(&higher)[i] = high[min(start * LANES + i, n - 1)]
        lower = baseline_mass(&baseline, lower, higher, slopes)
        for i in range(min(LANES, n - start * LANES)):
            out[start * LANES + i] = lanes(&lower)[i]
    return np.asarray(out)
