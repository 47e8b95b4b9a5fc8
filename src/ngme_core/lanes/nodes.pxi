# Weighted nodes that integrate over a V's prior: stratified draws of log V from a wide logistic density.
# The shift of the strata is random, so every sum over them is unbiased.


cdef struct Law:
    # x = log(V / h) has the log-density constant + p x - (a e^x + b e^-x) / 2.
    double p
    double a
    double b
    double constant


cdef Law law_of(int family, double nu, double h) noexcept nogil:
    cdef Prior prior = prior_of(family, nu, splat(h))
    cdef Law law = Law(lanes(&prior.p)[0], lanes(&prior.a)[0], lanes(&prior.b)[0], 0.0)
    if family == GAL:
        law.constant = law.p * log(0.5 * law.a) - lgamma(law.p)
    elif family == STUDENT:
        law.constant = -law.p * log(0.5 * law.b) - lgamma(-law.p)
    else:
        law.constant = 0.5 * log(law.b / (2.0 * M_PI)) + sqrt(law.a * law.b)
    return law


cdef inline vd log_density(const Law* law, vd x, vd ratio) noexcept nogil:
    return law.constant + law.p * x - 0.5 * (law.a * ratio + law.b * rcp(ratio))


cdef inline double peak(double p, double a, double b) noexcept nogil:
    """The V at which the density of log V peaks, for V ~ GIG(p, a, b)."""
    cdef double root = sqrt(p * p + a * b)
    return b / (root - p) if p < 0 else (root + p) / a


cdef double breadth(const Law* law) noexcept nogil:
    """A logistic scale whose tails are at least as heavy as those of log V."""
    cdef Gig g = gig_setup(splat(law.p), splat(law.a), splat(law.b))
    return lane_max(g.left.edge + g.left.tail + g.right.edge + g.right.tail) / 2.2


cdef inline void logistic_node(const Law* law, double centre, double scale, vd u, vd* V, vd* log_weight) noexcept nogil:
    """The node at quantile u, and the log of prior over proposal there."""
    cdef vd x = centre + scale * vlog(u / (1.0 - u)), ratio = vexp(vmin(vmax(x, splat(-600.0)), splat(600.0)))
    log_weight[0] = vmax(log_density(law, x, ratio) - vlog(u * (1.0 - u) * (1.0 / scale)), splat(-1e30))
    V[0] = vmin(vmax(ratio, splat(1e-12)), splat(1e12))


cdef void spread_prior(
    Rng* rng, int family, double nu, double stride, Py_ssize_t n, vd* V, vd* log_weight
) noexcept nogil:
    """n vectors of nodes with weights of mean 1, at the quantiles shift + i stride, modulo 1.

    Strides that are rationally independent make a lattice, in which two sets of nodes cover a plane evenly.
    """
    cdef Law law = law_of(family, nu, 1.0)
    cdef vd u = uniform(rng)
    cdef double shift = lanes(&u)[0], centre = log(peak(law.p, law.a, law.b)), scale = breadth(&law), position
    cdef Py_ssize_t k
    cdef int lane
    for k in range(n):
        for lane in range(LANES):
            position = shift + (k * LANES + lane) * stride
            lanes(&u)[lane] = max(position - <int64_t>position, 1e-16)
        logistic_node(&law, centre, scale, u, V + k, log_weight + k)
