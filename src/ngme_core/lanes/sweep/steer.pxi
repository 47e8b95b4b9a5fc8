# Zero-mean terms that take most of the noise out of the scores for mu and log nu, for an NIG or GAL part.
#
# Let l = log p(y | V) and let p be the prior of x = log V. If x moves by psi(x) as a parameter does, the score gains
# Stein's term  psi (l + log p)' + psi',  whose mean is zero. A probe moves V likewise, so Louis's identity still holds.
#
# Needs: each entry's gradient u and information n (score.pxi), and the effects' cumulants (effects.pxi).

# The curvature of the later rows ignores what is unknown about the past, so it overstates how well a V is seen. On real
# data, a larger share takes noise from kappa and adds it to sigma.
cdef double SEEN_BY_MEAN = 0.02


cdef struct Sensitivity:
    # Of l, for one entry.
    vd V
    vd h
    vd gradient
    vd slope  # dl / dV
    vd turn  # du / dV
    vd bend  # d²l / dV²


cdef struct Steering:
    # For log nu and for mu.
    vd psi[2]
    vd term[2]


cdef inline bint worth_steering(int family, double log_nu, bint process) noexcept nogil:
    """With a smaller nu the data see single V too well."""
    return has_mean_h(family) and exp(log_nu) > (0.5 if process else 1.5)


cdef inline bint any_steered(const Block* B) noexcept nogil:
    cdef int i
    for i in range(B.part_count):
        if B.parts[i].steered:
            return True
    return False


cdef inline Sensitivity sensitivity(const Block* B, const Part* part, Py_ssize_t k) noexcept nogil:
    """V changes the entry's mean by mu and its variance by sigma², so d / dV = mu d + sigma² d² / 2 on p(y | V), for
    d the derivative in the mean. Where the effects' V is summed out, l has a third and a fourth derivative in the
    mean, which follow from the cumulants of U. Those are kept for a single effect only, so more are not steered.
    """
    cdef double variance = part.sigma ** 2
    cdef vd u = part.gradient[k], n = part.information[k], m = part.mu + variance * u
    cdef vd third = splat(0.0), fourth = third
    if sums_effects(B):
        third = -part.steer[2 * k] * part.steer[2 * k] * part.steer[2 * k]
        third, fourth = third * B.effects.third, -third * part.steer[2 * k] * B.effects.fourth
    fourth = 2.0 * m * third + variance * (0.5 * fourth + n * n)
    return Sensitivity(
        V=part.V[k], h=part.h[k], gradient=u, slope=part.mu * u + 0.5 * variance * (u * u - n),
        turn=0.5 * variance * third - n * m, bend=0.5 * variance * fourth - n * m * m,
    )


cdef inline Steering steering(const Part* part, const Sensitivity* s, vd drift, vd share) noexcept nogil:
    """Where the data hardly see single V, the noise of V - h dwarfs the signal. With (w p)' = -(V - h) p in V itself,
    moving V by -w l' / 2 for log nu and by w u for mu adds

        ((V - h) l' - w (l'' + l'²)) / 2,      w (u' + u l') - (V - h) u.
    """
    cdef Steering out
    cdef vd speed = share * (1.0 / part.nu) * stein_kernel(part.family, drift)  # w / V
    out.psi[0], out.psi[1] = -0.5 * speed * s.slope, speed * s.gradient
    out.term[0] = 0.5 * (share * (s.V - s.h) * s.slope - speed * s.V * (s.bend + s.slope * s.slope))
    out.term[1] = speed * s.V * (s.turn + s.gradient * s.slope) - share * (s.V - s.h) * s.gradient
    return out


cdef inline vd steering_share(const Part* part, const Process* process, Py_ssize_t k) noexcept nogil:
    """Steering does harm where the data do see a V, through the variance or the mean that it gives. So its share falls
    with the curvature c of the later rows, which is free of that V.
    """
    cdef vd c, whole, by_mean
    if process == NULL:
        return splat(part.nu ** 2 / (part.nu ** 2 + 4.0))
    c = process.pivot[k].curvature
    by_mean = 1.0 + SEEN_BY_MEAN * (part.mu ** 2 / part.nu) * part.h[k] * c
    c = (part.sigma ** 2 + part.mu ** 2 / part.nu) * c
    whole = part.nu * (part.h[k] * c + 1.0)
    return whole * whole / ((whole * whole + c * c) * by_mean * by_mean)


cdef void steer(Block* B, Part* part, const Process* process, vd* scores) noexcept nogil:
    """Add to the part's own `scores`, and leave psi in `part.steer`. `process` is NULL for the noise.

    kappa sizes some h, and a change in log h acts as the same change in both log nu and log mu.
    """
    cdef vd by_mu = splat(0.0), by_nu = by_mu, by_masses = by_mu
    cdef Sensitivity s
    cdef Steering own
    cdef Py_ssize_t k
    for k in range(part.first, B.n):
        s = sensitivity(B, part, k)
        own = steering(part, &s, part.drift[k], steering_share(part, process, k))
        part.steer[2 * k], part.steer[2 * k + 1] = own.psi[0], own.psi[1]
        by_nu, by_mu = by_nu + own.term[0], by_mu + own.term[1]
        if part.rates:
            by_masses = by_masses + process.mass_slope[k] * (own.term[0] + part.mu * own.term[1])
    scores[MU], scores[LOG_NU] = scores[MU] + by_mu, scores[LOG_NU] + by_nu
    if part.rates:
        scores[LOG_RATES] = scores[LOG_RATES] + by_masses
