# What a block samples, its V and its censored responses: starting them, and keeping them between calls.
#
# Needs: Block (block.pxi), transport (families/definitions.pxi), shift_shape (transport.pxi), tempering/,
# event/path.pxi.


cdef struct Chains:
    # The parts are the processes and then the noise. A subject's replicas lie one after another in both arrays.
    double* latent  # (steps, latent_width): V / h of each part; then, if any row is censored, its excess over its limit
    double* carried  # (subjects, parts + 1): the log nu of each part that the subject last saw; then its one noise V
    # With an event, `latent` ends in the normals of each process's path, and `carried` in the effects' V and normals.
    const int64_t* first_latent  # the row of each array at which each subject starts
    const int64_t* first_carried


# In the second of a fit's two starts, each cell moves the next row by twice the width of the noise's core. The path can
# then follow any swing. With less, both starts would have too few of the rare large jumps, and not enclose the answer.
cdef double JUMPY_START = 4.0  # variances


cdef Chains chains_of(const Arrays* A, state, const int64_t[::1] subjects, int replicas) except *:
    """From Python's `State`, which must hold so many replicas of these subjects, and outlive the result."""
    cdef double[:, ::1] latent = state.latent, carried = state.carried
    cdef const int64_t[::1] first_latent = state.first_latent, first_carried = state.first_carried
    cdef Py_ssize_t i, subject, steps
    require(latent, "latent", (latent.shape[0], latent_width(A)))
    require(carried, "carried", (carried.shape[0], carried_width(A)))
    require(first_latent, "first_latent", (A.subjects,))
    require(first_carried, "first_carried", (A.subjects,))
    for i in range(subjects.shape[0]):
        subject = subjects[i]
        steps = A.first[subject + 1] - A.first[subject]
        if not 0 <= first_latent[subject] <= latent.shape[0] - replicas * steps:
            raise ValueError(f"latent lacks the rows of subject {subject}")
        if not 0 <= first_carried[subject] <= carried.shape[0] - replicas:
            raise ValueError(f"carried lacks the rows of subject {subject}")
    return Chains(&latent[0, 0], &carried[0, 0], &first_latent[0], &first_carried[0])


cdef inline Py_ssize_t lane_steps(const Block* B, int lane) noexcept nogil:
    return B.arrays.first[B.subject[lane] + 1] - B.arrays.first[B.subject[lane]]


cdef inline double* latent_of(const Block* B, Chains chains, int lane, int replica) noexcept nogil:
    cdef Py_ssize_t row = chains.first_latent[B.subject[lane]] + replica * lane_steps(B, lane)
    return chains.latent + row * latent_width(B.arrays)


cdef inline double* carried_of(const Block* B, Chains chains, int lane, int replica) noexcept nogil:
    return chains.carried + (chains.first_carried[B.subject[lane]] + replica) * carried_width(B.arrays)


cdef void start_mixing(Block* B) noexcept nogil:
    """V = h everywhere. No sweep writes the evidence of an entry that only makes the count even."""
    cdef Part* part
    cdef int i
    for i in range(B.part_count):
        part = B.parts[i]
        copy(part.V, part.h, part.n)
        part.evidence[part.n - 1] = splat(0.0)


cdef void add_jumps(Block* B, vd mask) noexcept nogil:
    """Give every cell a jump, in the lanes where `mask` is positive. The V are left unsettled."""
    cdef Part* part
    cdef Py_ssize_t k
    cdef int c
    cdef vd jump, h
    for c in range(B.shape.count):
        part = B.parts[c]
        if part.family == NORMAL:
            continue
        for k in range(part.n):
            h = or_one(part.h[k])
            jump = splat(JUMPY_START * core_variance(B) / part.sigma ** 2)
            if order_of(form_of(B.shape, c)) == 2:
                jump = jump / (h * h)
            part.V[k] = blend(mask * part.h[k], vmax(part.V[k], jump), part.V[k])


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


cdef void load_latent(Block* B, Chains chains, int replica) noexcept nogil:
    """Resume the replica in use, moving each V from the nu that its subject last saw."""
    cdef int lane, i, parts = B.shape.count + 1, width = latent_width(B.arrays)
    cdef const double* own
    cdef Py_ssize_t k, length
    cdef vd seen[MOST_PARTS]
    cdef vd change
    cdef Part* part
    for lane in range(LANES):
        own = latent_of(B, chains, lane, replica)
        length = lane_steps(B, lane)
        for i in range(parts):
            part = B.parts[i]
            if part.family != NORMAL:
                for k in range(length):
                    lanes(part.V + k)[lane] *= own[width * k + i]
        if B.setup.censored and B.arrays.side != NULL:
            for k in range(length):
                lanes(B.excess + k)[lane] = own[width * k + parts] * lanes(B.g + k)[lane]
        own = carried_of(B, chains, lane, replica)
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


cdef void store_latent(Block* B, int used, Chains chains, int replica) noexcept nogil:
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
        own = latent_of(B, chains, lane, replica)
        length = lane_steps(B, lane)
        for i in range(parts):
            part = B.parts[i]
            if part.family != NORMAL:
                for k in range(length):
                    own[width * k + i] = lanes(part.evidence + k)[lane]
        if censored:
            for k in range(length):
                own[width * k + parts] = lanes(B.excess + k)[lane]
        own = carried_of(B, chains, lane, replica)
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
    cdef Py_ssize_t k
    cdef double* kept
    for lane in range(used):
        for k in range(lane_steps(B, lane)):
            kept = latent_of(B, chains, lane, 0) + width * (k + 1) - count
            for i in range(count):
                exchange(kept + i, lanes(B.normals + k * count + i) + lane, store, 0.0)
        kept = carried_of(B, chains, lane, 0) + count + 2
        if B.effects.family != NORMAL:
            exchange(kept, lanes(&B.effects.V) + lane, store, 1.0)
        for i in range(B.shape.q):
            exchange(kept + 1 + i, lanes(B.normals + B.n * count + i) + lane, store, 0.0)


cdef void load_chains(Block* B, Chains chains, bint from_jumps) noexcept nogil:
    """Every replica, and with an event the path. The cold replica comes last, and so is left in use and settled."""
    cdef int r
    for r in range(B.ladder.count - 1, -1, -1):
        use_replica(B, r)
        start_mixing(B)
        if B.setup.censored:
            clear(B.excess, B.n)
        load_latent(B, chains, r)
        if from_jumps:
            add_jumps(B, splat(1.0))
            settle_all(B)
    if is_tempered(B):
        prepare_heating(B)
    if B.setup.tilted:
        clear(B.normals, B.n * B.shape.count)
        exchange_path(B, LANES, chains, False)
        resume_path(B)


cdef void store_chains(Block* B, int used, Chains chains) noexcept nogil:
    """The reverse of `load_chains`, for the first `used` lanes."""
    cdef int r
    if B.setup.tilted:
        trace(B, &B.hazard.path, True)
        exchange_path(B, used, chains, True)
    for r in range(B.ladder.count - 1, -1, -1):
        use_replica(B, r)
        store_latent(B, used, chains, r)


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
