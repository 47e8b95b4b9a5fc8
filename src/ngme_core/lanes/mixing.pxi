# The mixing variables V of one part of the model: their prior and their Gibbs update.

cdef double LEAST_RATIO = 1e-100  # V / h is kept above this, so that its square is still a normal number

cdef enum:
    # The updates are long chains of dependent steps. Cut into short loops over this many entries, several
    # entries are in flight at once, which doubles the speed.
    STAGE = 32


cdef struct Part:
    int family
    double nu
    double sigma
    double mu
    Py_ssize_t n  # entries in each array, an even number
    vd* h  # 0 marks an entry that does not exist
    vf* narrow_h  # the same in single precision, as `transport` last saw it
    vd* V
    vd* evidence  # (innovation + mu h)² / sigma²: all that the latent draw says about V
    vd* drift  # d log V / d log nu along the transport
    vd* rest  # the part of the prior's score for log nu that the transport leaves
    vd* pull  # u = d log p(y | V) / d mean of the innovation
    vd* firmness  # n = -du / d mean
    vd* steer  # see `steer`: d log V / d log nu and d log V / d mu, in turn
    vd* moments  # of a Gamma V: its shape, and a Standardised for it
    vd* scratch


cdef void carve_part(Part* part, Arena* arena, int family, Py_ssize_t n) noexcept nogil:
    part.family = family
    part.n = n
    part.h = carve(arena, n)
    part.narrow_h = <vf*>carve(arena, n // 2)
    part.V = carve(arena, n)
    part.evidence = carve(arena, n)
    part.drift = carve(arena, n)
    part.rest = carve(arena, n)
    part.pull = carve(arena, n)
    part.firmness = part.evidence  # the two are never needed at once, and the cache is small
    part.steer = carve(arena, 2 * n)
    part.moments = carve(arena, 4 * n if family == GAL else 4)
    part.scratch = carve(arena, 7 * STAGE)


cdef inline Py_ssize_t stage_pairs(const Part* part, Py_ssize_t start) noexcept nogil:
    """The pairs of entries, each a vector in single precision, of the stage that begins at `start`."""
    return opaque(min(STAGE, part.n - start) // 2)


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


cdef void update_single(Part* part, Rng* rng, vd dimensions, vd tilt) noexcept nogil:
    """Draw V ~ GIG(p - dimensions / 2, a + tilt, b + evidence) for one V that scales that many Normals."""
    cdef Prior prior = prior_of(part.family, part.nu, splat(1.0))
    cdef vd V = draw_gig(rng, prior.p - 0.5 * dimensions, prior.a + tilt, prior.b + part.evidence[0] + 1e-200)
    part.V[0] = vmax(V, splat(LEAST_RATIO))


cdef void update_general(Part* part, Rng* stream) noexcept nogil:
    """One try of the GIG sampler for each V. A failure keeps the old V, which leaves its distribution alone."""
    cdef Rng rng = stream[0]
    cdef Gig* laws = <Gig*>part.scratch
    cdef double tilt = (part.mu / part.sigma) ** 2
    cdef Py_ssize_t stage, start, k
    cdef Prior prior
    cdef vd h, margin
    cdef vf logs
    for stage in range((part.n + STAGE - 1) // STAGE):
        start = stage * STAGE
        for k in range(start, min(start + STAGE, part.n)):
            h = or_one(part.h[k])
            prior = prior_of(part.family, part.nu, h)
            laws[k - start] = gig_setup(prior.p - 0.5, prior.a + tilt * h, prior.b + part.evidence[k] / h + 1e-200)
        for k in range(start, min(start + STAGE, part.n)):
            logs = vlogf(uniformf(&rng))
            h = gig_try(laws + k - start, uniform(&rng), -first_half(logs), -second_half(logs), &margin)
            h = vmax(laws[k - start].mode * vexp(h), splat(LEAST_RATIO))
            part.V[k] = blend(margin, part.h[k] * h, part.V[k])
    stream[0] = rng


cdef inline vf gamma_try(Rng* rng, vf shape, vf normal, vf* margin) noexcept nogil:
    """One try of Marsaglia and Tsang's sampler, for a shape of at least 1. It succeeds where `margin` is positive."""
    cdef vf d = shape - splatf(1.0 / 3), one = splatf(1.0)
    cdef vf cube = vmaxf(one + rsqrtf(splatf(9.0) * d) * normal, splatf(1e-8))
    cube = cube * cube * cube
    margin[0] = splatf(0.5) * normal * normal + d * (one - cube + vlogf(cube)) - vlogf(uniformf(rng))
    return d * cube


cdef void update_student(Part* part, Rng* stream) noexcept nogil:
    """The t update for nu >= 1. A failed try keeps the old V."""
    cdef Rng rng = stream[0]
    cdef Py_ssize_t stage, start, k
    cdef vf* normals = <vf*>part.scratch
    cdef vf shape = splatf(0.5 * (part.nu + 1.0)), V, margin
    for stage in range((part.n + STAGE - 1) // STAGE):
        start = stage * STAGE
        for k in range(0, min(STAGE, part.n - start), 4):
            normal_pair(&rng, normals + k // 2, normals + k // 2 + 1)
        for k in range(stage_pairs(part, start)):
            normals[k] = gamma_try(&rng, shape, normals[k], normals + STAGE + k)
        for k in range(start, min(start + STAGE, part.n), 2):
            margin = normals[STAGE + (k - start) // 2]
            V = splatf(0.5) * (splatf(part.nu) + narrow(part.evidence[k], part.evidence[k + 1]))
            V = V * rcpf(normals[(k - start) // 2])
            part.V[k] = blend(first_half(margin), part.h[k] * first_half(V), part.V[k])
            part.V[k + 1] = blend(second_half(margin), part.h[k + 1] * second_half(V), part.V[k + 1])
    stream[0] = rng


cdef void propose_from_prior(Part* part, Rng* stream, vd* out) noexcept nogil:
    """Pairs of a draw from each V's prior and the square of a uniform. A failed try proposes the old V."""
    cdef Rng rng = stream[0]
    cdef Py_ssize_t k
    cdef vf x, y, shape, margin, logs
    for k in range(0, part.n, 2):
        if part.family == GAL:  # Gamma(shape) is Gamma(shape + 1) times a uniform to the power 1 / shape
            if k % 4 == 0:
                normal_pair(&rng, &x, &y)
            shape = splatf(part.nu) * narrow(part.h[k], part.h[k + 1])
            logs = vlogf(gamma_try(&rng, shape + splatf(1.0), y if k % 4 else x, &margin) * splatf(1.0 / part.nu))
            logs = logs + vlogf(uniformf(&rng)) * rcpf(vmaxf(shape, splatf(1e-20)))
            out[2 * k] = blend(first_half(margin), gal_value(first_half(logs), part.h[k]), part.V[k])
            out[2 * k + 2] = blend(second_half(margin), gal_value(second_half(logs), part.h[k + 1]), part.V[k + 1])
        else:
            out[2 * k] = draw_prior(&rng, part.family, part.nu, part.h[k])
            out[2 * k + 2] = draw_prior(&rng, part.family, part.nu, part.h[k + 1])
        logs = uniformf(&rng)
        out[2 * k + 1] = first_half(logs * logs)
        out[2 * k + 3] = second_half(logs * logs)
    stream[0] = rng


cdef inline vd gal_value(vd log_V, vd h) noexcept nogil:
    return blend(h, vmax(vexp(log_V), LEAST_RATIO * h), h)
