# Weighted nodes that integrate over a V's prior: stratified draws of log V from a wide logistic density.
# The shift of the strata is random, so every sum over them is unbiased.
#
# Needs: Law (priors.pxi), gig_setup (gig.pxi).


cdef double FAR_SHARE = 1.0 / 16  # of the nodes of `spread_prior`, which lie evenly in log V above the prior's peak,
cdef double FAR_RANGE = 50.0  # as far as this, so that they can account for an outlier of 1e10 standard deviations


cdef struct Aim:
    # A logistic proposal for x = log(V / h).
    vd centre
    vd scale


cdef inline vd log_sum(vd x, vd y) noexcept nogil:
    """log(e^x + e^y)."""
    return vmax(x, y) + vlog(1.0 + vexp(-vabs(x - y)))


cdef inline Aim aim_at(const Law* law, double tilt, vd evidence) noexcept nogil:
    """About the peak of GIG(p - 1/2, a + tilt, b + evidence), which is V given one innovation, and a little wider."""
    cdef double p = law.p - 0.5, a = law.a + tilt
    cdef vd b = law.b + vmin(evidence, splat(1e250)) + 1e-9, curvature = vsqrt(p * p + a * b)
    cdef vd centre = b / (curvature - p) if p < 0 else (curvature + p) * (1.0 / a)
    return Aim(vlog(centre), vmax(rcp(vsqrt(curvature + 0.25)), splat(1e-9)))


cdef inline vd aim_quantile(Aim aim, vd u) noexcept nogil:
    return aim.centre + aim.scale * vlog(u / vmax(1.0 - u, splat(1e-16)))


cdef inline vd aim_log_density(Aim aim, vd x) noexcept nogil:
    cdef vd t = vabs(x - aim.centre) / aim.scale, total = 1.0 + vexp(-t)
    return -t - vlog(aim.scale * total * total)


cdef double breadth(const Law* law) noexcept nogil:
    """A logistic scale whose tails are at least as heavy as those of log V."""
    cdef Gig g = gig_setup(splat(law.p), splat(law.a), splat(law.b))
    return lane_max(g.left.edge + g.left.tail + g.right.edge + g.right.tail) / 2.2


cdef void spread_prior(
    Rng* rng, int family, double nu, double stride, Py_ssize_t n, vd* V, vd* log_weight
) noexcept nogil:
    """n vectors of nodes with weights of mean 1, at the quantiles shift + i stride, modulo 1.

    Strides that are rationally independent make a lattice, in which two sets of nodes cover a plane evenly.
    """
    cdef Law law = law_of(family, nu, 1.0)
    cdef vd u = uniform(rng), x, far
    cdef double shift = lanes(&u)[0], centre = log(peak(law.p, law.a, law.b)), position
    cdef Aim aim = Aim(splat(centre), splat(breadth(&law)))
    cdef Py_ssize_t k
    cdef int lane
    for k in range(n):
        for lane in range(LANES):
            position = shift + (k * LANES + lane) * stride
            lanes(&u)[lane] = max(position - <int64_t>position, 1e-16)
        x = aim_quantile(aim, vmax((u - FAR_SHARE) * (1.0 / (1.0 - FAR_SHARE)), splat(1e-16)))
        x = if_less(u, splat(FAR_SHARE), centre + u * (FAR_RANGE / FAR_SHARE), x)
        far = blend((x - centre) * (centre + FAR_RANGE - x), splat(log(FAR_SHARE / FAR_RANGE)), splat(-1e30))
        far = log_sum(far, log(1.0 - FAR_SHARE) + aim_log_density(aim, x))
        V[k] = vexp(vmin(vmax(x, splat(-600.0)), splat(600.0)))
        log_weight[k] = vmax(log_density(&law, x, V[k]) - far, splat(-1e30))
        V[k] = vmin(vmax(V[k], splat(1e-12)), splat(1e26))
