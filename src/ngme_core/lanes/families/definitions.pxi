# The families. Everything that tells one from another is in this file.
#
# A family is the prior of its V. That of V / h is GIG(p, a, b), with a density in proportion to
# v^(p - 1) exp(-(a v + b / v) / 2).
#
# Needs: Part and its updates (mixing.pxi, inverse_gaussian.pxi), the transports (transport.pxi).

cdef enum:
    NORMAL, NIG, GAL, STUDENT, CAUCHY

FAMILIES = {"normal": NORMAL, "nig": NIG, "gal": GAL, "t": STUDENT, "cauchy": CAUCHY}


cdef struct Prior:
    vd p
    vd a
    vd b


cdef inline Prior prior_of(int family, double nu, vd h) noexcept nogil:
    """The Normal has V = h, and no prior."""
    cdef vd zero = splat(0.0)
    if family == NIG:
        return Prior(splat(-0.5), nu * h, nu * h)
    if family == GAL:
        return Prior(nu * h, 2.0 * nu * h, zero)
    if family == STUDENT:
        return Prior(splat(-0.5 * nu), zero, splat(nu))
    if family == CAUCHY:
        return Prior(splat(-0.5), zero, h)
    return Prior(splat(NAN), zero, zero)


cdef inline bint is_gamma(int family) noexcept nogil:
    """Whether V, or 1 / V, is a Gamma variable of any shape. The others are inverse Gaussian, with a = b or a = 0."""
    return family == GAL or family == STUDENT


cdef inline bint reaches_zero(int family) noexcept nogil:
    """Whether b = 0. Then a V of 1e-100 is likely, and Gibbs steps cannot climb back from it."""
    return family == GAL


cdef inline bint scales_freely(int family) noexcept nogil:
    """Whether nu would only rescale V, so that the transport is exact at any distance."""
    return family == CAUCHY


cdef inline bint has_mean_h(int family) noexcept nogil:
    """Whether V has the mean h, which skew and `steer` need."""
    return family == NIG or family == GAL


cdef inline vd stein_kernel(int family, vd drift) noexcept nogil:
    """nu w / V, where (w p)' = -(V - h) p for the prior's density p. Only where `has_mean_h`."""
    return 1.0 - drift if family == NIG else splat(1.0)


cdef inline vd log_normaliser(int family, Prior prior) noexcept nogil:
    """The constant in the log-density of log(V / h)."""
    cdef vd shape = vabs(prior.p)
    if is_gamma(family):
        return shape * vlog(shape) - log_gamma(shape)
    return 0.5 * vlog(prior.b * (0.5 / M_PI)) + prior.a


cdef vd shape_score(int family, double nu, vd log_V, vd V, vd inverse) noexcept nogil:
    """d log p(V) / d log nu for h = 1. It is linear in log V, V and 1 / V, so their means may stand for them."""
    cdef double shape = nu if family == GAL else 0.5 * nu
    if family == NIG:
        return 0.5 + 0.5 * nu * (2.0 - V - inverse)
    if is_gamma(family):
        V = log_V - V if family == GAL else -log_V - inverse
        return shape * (log(shape) + 1.0 - log_gamma_moments(splat(shape)).mean + V)
    return splat(0.0)


cdef void transport(Part* part) noexcept nogil:
    """Fill `drift` and `rest`. The score for log nu is the sum of drift d log p(y | V) / d log V + rest."""
    cdef Py_ssize_t k
    if part.family == NIG:
        narrow_masses(part)
        transport_inverse_gaussian(part)
    elif part.family == CAUCHY:  # no nu, but V scales with h², as an NIG's does when nu h is small
        narrow_masses(part)
        for k in range(part.n):
            part.drift[k] = splat(1.0)
    elif part.family == STUDENT and 1.0 <= part.nu < 20.0:
        transport_student(part)
    elif is_gamma(part.family):
        transport_gamma(part, part.family == STUDENT)


cdef void update_each(Part* part, Rng* rng) noexcept nogil:
    """The Gibbs update of a part in which each V scales one Normal, and the transport at the new V."""
    if part.family == NIG or part.family == CAUCHY:
        update_inverse_gaussian(part, rng, part.family == NIG)
    elif part.family == STUDENT and part.nu >= 1.0:
        update_student(part, rng)
        transport(part)
    elif part.family != NORMAL:
        update_general(part, rng)
        transport(part)
