# The mixing variables V of one part of the model, and their Gibbs update.
#
# Given the draw that it scales, V ~ GIG(p - 1/2, a + (mu / sigma)², b + evidence), for the prior GIG(p, a, b) of V.
#
# Needs: Prior (definitions.pxi), priors.pxi, gig.pxi.

cdef enum:
    # The updates are long chains of dependent steps. Cut into short loops over this many entries, several
    # entries are in flight at once, which doubles the speed.
    STAGE = 32


cdef struct Part:
    int family
    int at  # where its parameters start in the kernel's
    int rates  # how many of them are rates
    int first  # the first entry that has a V
    bint steered
    bint smoothing  # all lanes serve one subject, and no score is taken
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
    vd* gradient  # u = d log p(y | V) / d mean of the innovation
    vd* information  # n = -du / d mean
    vd* steer  # see `steer`: d log V / d log nu and d log V / d mu, in turn
    vd* moments  # of a Gamma V: its shape, and a Standardised for it
    vd* normaliser  # of each prior, if `normalised`
    bint normalised
    vd* scratch


cdef void carve_part(Part* part, Arena* arena, int family, Py_ssize_t n) noexcept nogil:
    part.family, part.n = family, n
    part.rates, part.first, part.steered, part.smoothing = 0, 0, False, False
    part.h = carve(arena, n)
    part.narrow_h = <vf*>carve(arena, n // 2)
    part.V = carve(arena, n)
    part.evidence = carve(arena, n)
    part.drift = carve(arena, n)
    part.rest = carve(arena, n)
    part.gradient = carve(arena, n)
    part.information = part.evidence  # the two are never needed at once, and the cache is small
    part.steer = carve(arena, 2 * n)
    part.moments = carve(arena, 4 * n if is_gamma(family) else 0)
    part.normaliser = carve(arena, n if family != NORMAL else 0)
    part.scratch = carve(arena, 7 * STAGE)


cdef inline Py_ssize_t stage_pairs(const Part* part, Py_ssize_t start) noexcept nogil:
    """The pairs of entries, each a vector in single precision, of the stage that begins at `start`."""
    return opaque(min(STAGE, part.n - start) // 2)


cdef void fill_normalisers(Part* part) noexcept nogil:
    """Only once for a block, whose sweeps all have the same nu and h."""
    cdef Py_ssize_t k
    if part.family != NORMAL and not part.normalised:
        for k in range(part.n):
            part.normaliser[k] = log_normaliser(part.family, prior_of(part.family, part.nu, or_one(part.h[k])))
    part.normalised = True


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
