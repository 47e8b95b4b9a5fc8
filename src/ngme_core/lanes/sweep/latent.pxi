# What a block samples, its V and its censored responses: starting them, and keeping them between calls.
#
# Needs: Block (block.pxi), transport (families/definitions.pxi), shift_shape (transport.pxi).


cdef struct Chains:
    # The parts are the processes and then the noise.
    double* latent  # (steps, latent_width): V / h of each part; then, if any row is censored, its excess over its limit
    double* carried  # (subjects, parts + 1): the log nu of each part that the subject last saw; then its one noise V
    # With an event, `latent` ends in the normals of each process's path, and `carried` in the effects' V and normals.


cdef void start_mixing(Block* B) noexcept nogil:
    """V = h everywhere. No sweep writes the evidence of an entry that only makes the count even."""
    cdef Part* part
    cdef int i
    for i in range(B.part_count):
        part = B.parts[i]
        copy(part.V, part.h, part.n)
        part.evidence[part.n - 1] = splat(0.0)


cdef inline void hold_flat_prior(Part* part) noexcept nogil:
    """The first cell of a closed process has no V."""
    if part.first:
        part.V[0], part.drift[0], part.rest[0] = part.h[0], splat(0.0), splat(0.0)


cdef void settle(Block* B, Part* part) noexcept nogil:
    """Bring up to date what depends on the V of `part`."""
    cdef Py_ssize_t k
    if part.family == NORMAL:
        return
    transport(part)
    hold_flat_prior(part)
    if part == &B.shared:
        for k in range(B.n):
            B.noise.V[k] = B.noise.h[k] * part.V[0]
            B.noise.drift[k] = part.drift[0]
        B.noise.rest[0] = part.rest[0]


cdef void settle_all(Block* B) noexcept nogil:
    cdef int i
    for i in range(B.part_count):
        settle(B, B.parts[i])


cdef void load_latent(Block* B, Chains chains) noexcept nogil:
    """Resume the chains, moving each V from the nu that its subject last saw."""
    cdef int lane, i, parts = B.shape.count + 1, width = latent_width(B.arrays)
    cdef const double* own
    cdef Py_ssize_t k, length
    cdef vd seen[MOST_PARTS]
    cdef vd change
    cdef Part* part
    for lane in range(LANES):
        own = chains.latent + width * B.arrays.first[B.subject[lane]]
        length = B.arrays.first[B.subject[lane] + 1] - B.arrays.first[B.subject[lane]]
        for i in range(parts):
            part = B.parts[i]
            if part.family != NORMAL:
                for k in range(length):
                    lanes(part.V + k)[lane] *= own[width * k + i]
        if B.setup.censored and B.arrays.side != NULL:
            for k in range(length):
                lanes(B.excess + k)[lane] = own[width * k + parts] * lanes(B.g + k)[lane]
        own = chains.carried + carried_width(B.arrays) * B.subject[lane]
        for i in range(parts):
            lanes(seen + i)[lane] = own[i]
        if B.shared.family != NORMAL:
            lanes(B.shared.V)[lane] = own[parts]
    seen[parts] = seen[parts - 1]
    for i in range(B.part_count):
        part = B.parts[i]
        change = B.theta[part.at + LOG_NU] - seen[i]
        change = blend(vabs(change), change, splat(0.0))  # a subject that has seen no nu yet holds NaN, and stays
        if part.family != NORMAL and any_less(splat(0.0), vabs(change)):
            transport(part)
            shift_shape(part, change)
    settle_all(B)
    if B.setup.censored:
        centre_rows(B, B.theta)


cdef void store_latent(Block* B, int used, Chains chains) noexcept nogil:
    """The reverse of `load_latent`, for the first `used` lanes. What is not finite starts afresh."""
    cdef int lane, i, parts = B.shape.count + 1, width = latent_width(B.arrays)
    cdef bint censored = B.setup.censored and B.arrays.side != NULL
    cdef double* own
    cdef Py_ssize_t k, length
    cdef vd value
    cdef Part* part
    for i in range(B.part_count):
        part = B.parts[i]
        if part.family != NORMAL:
            for k in range(part.n):
                value = or_one(part.V[k] / or_one(part.h[k]))
                part.evidence[k] = if_less(value, splat(1e30), value, splat(1.0))
    if censored:
        for k in range(B.n):
            value = B.excess[k] / or_one(B.g[k])
            B.excess[k] = if_less(vabs(value), splat(1e15), value, splat(0.0))
    for lane in range(used):
        own = chains.latent + width * B.arrays.first[B.subject[lane]]
        length = B.arrays.first[B.subject[lane] + 1] - B.arrays.first[B.subject[lane]]
        for i in range(parts):
            part = B.parts[i]
            if part.family != NORMAL:
                for k in range(length):
                    own[width * k + i] = lanes(part.evidence + k)[lane]
        if censored:
            for k in range(length):
                own[width * k + parts] = lanes(B.excess + k)[lane]
        own = chains.carried + carried_width(B.arrays) * B.subject[lane]
        for i in range(parts):
            own[i] = B.theta[B.parts[i].at + LOG_NU]
        if B.shared.family != NORMAL:
            own[parts] = lanes(B.shared.evidence)[lane]


cdef inline void exchange(double* kept, double* own, bint store, double otherwise) noexcept nogil:
    if store:
        kept[0] = own[0] if fabs(own[0]) < 1e30 else otherwise
    else:
        own[0] = kept[0]


cdef void exchange_path(Block* B, int used, Chains chains, bint store) noexcept nogil:
    """Load or store the normals of the first `used` lanes' paths, and the effects' V."""
    cdef int lane, i, count = B.shape.count, width = latent_width(B.arrays)
    cdef Py_ssize_t k, start
    cdef double* kept
    for lane in range(used):
        start = B.arrays.first[B.subject[lane]]
        for k in range(B.arrays.first[B.subject[lane] + 1] - start):
            kept = chains.latent + width * (start + k + 1) - count
            for i in range(count):
                exchange(kept + i, lanes(B.normals + k * count + i) + lane, store, 0.0)
        kept = chains.carried + carried_width(B.arrays) * B.subject[lane] + count + 2
        if B.effects.family != NORMAL:
            exchange(kept, lanes(&B.effects.V) + lane, store, 1.0)
        for i in range(B.shape.q):
            exchange(kept + 1 + i, lanes(B.normals + B.n * count + i) + lane, store, 0.0)


cdef inline vd impute(Block* B, Py_ssize_t k, vd deviation, vd sd) noexcept nogil:
    """Draw the censored responses of step k anew, and return their change.

    Before its truncation a response is Normal with this `sd`, and now lies `deviation` above its mean.
    """
    cdef vd side = B.side[k], bound = blend(vabs(side), side * (deviation - B.excess[k]) / sd, splat(0.0))
    cdef vd change = blend(vabs(side), side * sd * draw_excess(&B.rng, bound) - B.excess[k], splat(0.0))
    B.excess[k], B.centred[k] = B.excess[k] + change, B.centred[k] + change
    return change


cdef inline bint is_censored(const Block* B, Py_ssize_t k) noexcept nogil:
    return B.setup.censored and any_less(splat(0.0), vabs(B.side[k]))
