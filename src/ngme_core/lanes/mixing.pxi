# The mixing variables V of one part of the model: their prior, their Gibbs update, and how they move with nu.

cdef double LEAST_RATIO = 1e-100  # V / h is kept above this, so that its square is still a normal number


cdef struct Part:
    int family
    double nu
    double sigma
    double mu
    Py_ssize_t n  # entries in each array, an even number
    vd* h  # 0 marks an entry that does not exist
    vd* V
    vd* evidence  # (innovation + mu h)² / sigma²: all that the latent draw says about V
    vd* drift  # d log V / d log nu along the transport
    vd* rest  # the part of the prior's score for log nu that the transport leaves
    vd* pull  # u = d log p(y | V) / d mean of the innovation
    vd* firmness  # n = -du / d mean
    vd* steer  # see `steer`: d log V / d log nu and d log V / d mu, in turn


cdef void carve_part(Part* part, Arena* arena, int family, Py_ssize_t n) noexcept nogil:
    part.family = family
    part.n = n
    part.h = carve(arena, n)
    part.V = carve(arena, n)
    part.evidence = carve(arena, n)
    part.drift = carve(arena, n)
    part.rest = carve(arena, n)
    part.pull = carve(arena, n)
    part.firmness = carve(arena, n)
    part.steer = carve(arena, 2 * n)


cdef struct Prior:
    # V / h ~ GIG(p, a, b)
    vd p
    vd a
    vd b


cdef inline Prior prior_of(int family, double nu, vd h) noexcept nogil:
    cdef Prior prior
    prior.p = splat(-0.5)
    prior.a = splat(0.0)
    prior.b = h
    if family == NIG:
        prior.a = nu * h
        prior.b = nu * h
    elif family == GAL:
        prior.p = nu * h
        prior.a = 2.0 * nu * h
        prior.b = splat(0.0)
    elif family == STUDENT:
        prior.p = splat(-0.5 * nu)
        prior.b = splat(nu)
    return prior


cdef inline vd or_one(vd h) noexcept nogil:
    return blend(h, h, splat(1.0))


cdef vd draw_prior(Rng* rng, int family, double nu, vd h) noexcept nogil:
    cdef Prior prior
    cdef vd square, large
    cdef vf x, y
    if family == NORMAL:
        return h
    prior = prior_of(family, nu, or_one(h))
    if family == GAL or family == STUDENT:
        return h * vmax(draw_gig(rng, prior.p, prior.a, prior.b), splat(LEAST_RATIO))
    # Michael, Schucany and Haas: a chi-square has two roots, v and 1 / v.
    normal_pair(rng, &x, &y)
    square = (first_half(x) * first_half(x) + 1e-20) / prior.b
    if family == CAUCHY:
        return h / square
    large = 1.0 + 0.5 * square + vsqrt(square * (1.0 + 0.25 * square))
    return h * if_less(uniform(rng) * (1.0 + large), splat(1.0), large, rcp(large))


cdef void update_exactly(Part* part, Rng* rng, vd dimensions, vd tilt) noexcept nogil:
    """Draw V ~ GIG(p - dimensions / 2, a + tilt, b + evidence) for a V that scales that many Normals."""
    cdef Py_ssize_t k
    cdef Prior prior
    cdef vd h, ratio
    for k in range(part.n):
        if not any_less(splat(0.0), part.h[k]):
            continue
        h = or_one(part.h[k])
        prior = prior_of(part.family, part.nu, h)
        ratio = draw_gig(
            rng, prior.p - 0.5 * dimensions, prior.a + tilt * h, prior.b + part.evidence[k] / h + 1e-200
        )
        part.V[k] = part.h[k] * vmax(ratio, splat(LEAST_RATIO))


cdef inline vf inverse_gaussian_drift(vf V, vf h, vf nu) noexcept nogil:
    """d log V / d log nu at a fixed quantile: 1 - 2 sqrt(nu V) M(sqrt(nu / V) (V + h)), M Mills' ratio."""
    cdef vf scaled = vmaxf(nu * V, splatf(1e-35))
    cdef vf root = rsqrtf(scaled)
    return splatf(1.0) - splatf(2.0) * scaled * root * mills((scaled + nu * h) * root)


cdef void update_inverse_gaussian(Part* part, Rng* stream) noexcept nogil:
    """The NIG and Cauchy update, GIG(-1, a, b). Single precision is ample for a draw, and twice as fast."""
    cdef Rng rng = stream[0]
    cdef Py_ssize_t k
    cdef bint nig = part.family == NIG
    cdef vf nu = splatf(part.nu if nig else 1.0), zero = splatf(0.0), least = splatf(1e-30), h, b, V
    cdef vf a = splatf(part.nu + (part.mu / part.sigma) ** 2 if nig else 0.0)
    for k in range(0, part.n, 2):
        h = narrow(part.h[k], part.h[k + 1])
        b = vmaxf(nu * h * h + narrow(part.evidence[k], part.evidence[k + 1]), least)
        V = if_lessf(zero, h, vmaxf(narrow(part.V[k], part.V[k + 1]), least), b)
        V = b * rcpf(vmaxf(gig_one_step(&rng, vsqrtf(a * b), b * rcpf(V)), least))
        V = if_lessf(zero, h, V, zero)
        part.V[k] = first_half(V)
        part.V[k + 1] = second_half(V)
    stream[0] = rng


cdef void update_student(Part* part, Rng* stream) noexcept nogil:
    """The t update for nu >= 1: one try of Marsaglia and Tsang's Gamma sampler; a failure keeps the old V."""
    cdef Rng rng = stream[0]
    cdef Py_ssize_t k, j
    cdef vf d = splatf(0.5 * (part.nu + 1.0) - 1.0 / 3), one = splatf(1.0), half = splatf(0.5)
    cdef vf c = rsqrtf(splatf(9.0) * d), x, y, cube, V, margin
    for k in range(0, part.n, 2):
        if k % 4 == 0:
            normal_pair(&rng, &x, &y)
        else:
            x = y
        cube = vmaxf(one + c * x, splatf(1e-8))
        cube = cube * cube * cube
        margin = half * x * x + d * (one - cube + vlogf(cube)) - vlogf(uniformf(&rng))
        V = half * (splatf(part.nu) + narrow(part.evidence[k], part.evidence[k + 1])) * rcpf(d * cube)
        j = k + 1
        part.V[k] = blend(first_half(margin), part.h[k] * first_half(V), part.V[k])
        part.V[j] = blend(second_half(margin), part.h[j] * second_half(V), part.V[j])
    stream[0] = rng


cdef void update_each(Part* part, Rng* rng) noexcept nogil:
    """The Gibbs update of a part in which each V scales one Normal."""
    if part.family == NIG or part.family == CAUCHY:
        update_inverse_gaussian(part, rng)
    elif part.family == STUDENT and part.nu >= 1.0:
        update_student(part, rng)
    elif part.family != NORMAL:
        update_exactly(part, rng, splat(1.0), splat((part.mu / part.sigma) ** 2))


cdef struct Standardised:
    # For x the log of a Gamma(shape) variable: its mean, and the derivatives in log shape of its mean and log sd.
    vd mean
    vd shift
    vd stretch


cdef inline Standardised log_gamma_moments(vd shape) noexcept nogil:
    """From the digamma function and its two derivatives, by recurrence and asymptotic series."""
    cdef Standardised out
    cdef vd first = splat(0.0), second = splat(0.0), third = splat(0.0), r, z
    cdef int i
    for i in range(6):
        r = rcp(shape + <double>i)
        first = first - r
        second = second + r * r
        third = third - 2.0 * r * r * r
    r = rcp(shape + 6.0)
    z = r * r
    out.mean = first - vlog(r) - 0.5 * r - z * (1.0 / 12 - z * (1.0 / 120 - z * (1.0 / 252 - z * (1.0 / 240))))
    second = second + r + 0.5 * z + r * z * (1.0 / 6 - z * (1.0 / 30 - z * (1.0 / 42)))
    third = third - z * (1.0 + r + z * (0.5 - z * (1.0 / 6)))
    out.shift = shape * second
    out.stretch = 0.5 * shape * third / second
    return out


cdef void transport_gamma(Part* part) noexcept nogil:
    """GAL and t: hold the standardised log of the Gamma variable fixed, in place of its quantile.

    That is nearly the same transport and needs no incomplete gamma function. `rest`, the score of the
    standardised variable's own density, keeps the total exact.
    """
    cdef Py_ssize_t k
    cdef bint gal = part.family == GAL
    cdef vd shape = splat(0.5 * part.nu), known = splat(-1.0), V, value, centred, speed
    cdef Standardised moments = log_gamma_moments(shape)
    for k in range(part.n):
        V = or_one(part.V[k])
        if gal:
            shape = part.nu * or_one(part.h[k])
            if any_less(splat(0.0), vabs(shape - known)):
                moments = log_gamma_moments(shape)
                known = shape
        value = part.nu * V if gal else shape / V
        centred = vlog(value) - moments.mean
        speed = moments.shift + moments.stretch * centred
        part.drift[k] = speed - 1.0 if gal else 1.0 - speed
        part.rest[k] = blend(part.h[k], shape * centred + (shape - value) * speed + moments.stretch, splat(0.0))


cdef void transport(Part* part) noexcept nogil:
    """Fill `drift` and `rest`. The score for log nu is the sum of drift d log p(y | V) / d log V + rest."""
    cdef Py_ssize_t k
    cdef vf drift
    if part.family == NIG:
        for k in range(0, part.n, 2):
            drift = inverse_gaussian_drift(
                narrow(part.V[k], part.V[k + 1]), narrow(part.h[k], part.h[k + 1]), splatf(part.nu)
            )
            part.drift[k] = first_half(drift)
            part.drift[k + 1] = second_half(drift)
    elif part.family == CAUCHY:  # no nu, but V scales with h², as an NIG's does when nu h is small
        for k in range(part.n):
            part.drift[k] = splat(1.0)
    elif part.family != NORMAL:
        transport_gamma(part)


cdef void shift_shape(Part* part, vd change) noexcept nogil:
    """Move V along its transport for a change in log nu."""
    cdef Py_ssize_t k
    cdef vd factor
    for k in range(part.n):
        factor = vexp(vmin(vmax(part.drift[k] * change, splat(-3.0)), splat(3.0)))
        part.V[k] = vmax(part.V[k] * factor, LEAST_RATIO * part.h[k])
