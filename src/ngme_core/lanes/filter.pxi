# The forward filter: one pass over a subject's history gives its likelihood, nowcasts and forecasts.


cdef void answer(Cloud* cloud, Mixture* mixture, const Request* request, Py_ssize_t j) noexcept nogil:
    cdef int m = cloud.r + cloud.q
    cdef Py_ssize_t k, slot = STATE + m + m * m + ((j % cloud.slots) * (m + 2) if cloud.slots else 0)
    cdef const vd* particle
    for k in range(cloud.n):
        particle = cloud.particles + k * cloud.fields
        read_target(request, j, particle + STATE, particle + STATE + m, particle + slot, m,
                    mixture.mean + k, mixture.variance + k)
        mixture.weight[k] = cloud.priority[k] * cloud.priority[k]
        if cloud.model.shared_noise:
            mixture.noise_V[k] = particle[NOISE_V]
    summarise(mixture, request, j, &cloud.rng, cloud.noise_sigma, cloud.noise_mu, cloud.model.shared_noise)


cdef void take_cell(Cloud* cloud, int kind, const double* cell, double kappa) noexcept nogil:
    cdef vd wide[CELL_SIZE]
    cdef Move move
    cdef double h = cell[MASS] + cell[REACH] / kappa
    cdef int i
    for i in range(CELL_SIZE):
        wide[i] = splat(cell[i])
    transition(kind, wide, kappa, &move)
    if cloud.r == 2 and cloud.q == 1:
        propagate(cloud, &move, h, 2, 1)
    else:
        propagate(cloud, &move, h, cloud.r, cloud.q)


cdef void take_row(Cloud* cloud, const Cohort* cohort, Py_ssize_t row, const double* beta) noexcept nogil:
    cdef double y = cohort.y[row]
    cdef vd work[6]
    cdef int i
    for i in range(cohort.p):
        y -= cohort.X[row * cohort.p + i] * beta[i]
    for i in range(cohort.q):
        cloud.work[i] = splat(cohort.D[row * cohort.q + i])
    if cloud.r == 2 and cloud.q == 1:
        assimilate(cloud, y, cloud.work, work, 2, 1)
    elif cloud.r == 0 and cloud.q == 1:
        assimilate(cloud, y, cloud.work, work, 0, 1)
    else:
        assimilate(cloud, y, cloud.work, cloud.work + cloud.q, cloud.r, cloud.q)


cdef double follow(
    Cloud* cloud, Mixture* mixture, const Cohort* cohort, const Request* request, Py_ssize_t subject,
    const double* theta,
) noexcept nogil:
    """Run the cloud through a subject's steps, answering on the way, and return the log of its total weight."""
    cdef int m = cloud.r + cloud.q
    cdef Py_ssize_t step, row, k, j = request.first[subject], stop = request.first[subject + 1], opened = j
    cdef double kappa = exp(theta[parameter_count(cohort) - SCALARS + LOG_KAPPA]), effective
    cdef double total = weigh(cloud, &effective)
    cdef bint stale = False, seen
    cdef vd* particle
    for step in range(cohort.first[subject], cohort.first[subject + 1]):
        row = cohort.row[step]
        seen = row >= 0 and not isnan(cohort.y[row])
        if cloud.r:
            if effective < RESAMPLE_BELOW and cloud.model.process != NORMAL and not stale:
                resample(cloud)
            take_cell(cloud, cohort.kind, cohort.cells + CELL_SIZE * step, kappa)
            stale = True
        while cloud.slots and opened < stop and request.opens[opened] <= step:
            for k in range(cloud.n):
                particle = cloud.particles + k * cloud.fields + STATE
                open_slot(particle + m + m * m + (opened % cloud.slots) * (m + 2), particle, particle + m, m)
            opened += 1
        if seen and not request.before:
            total = condition(cloud, cohort, row, theta, &effective, &stale)
        while j < stop and request.at[j] <= step:
            if stale:
                total = weigh(cloud, &effective)
                stale = False
            answer(cloud, mixture, request, j)
            j += 1
        if seen and request.before:
            total = condition(cloud, cohort, row, theta, &effective, &stale)
    return weigh(cloud, &effective) if stale else total


cdef double condition(
    Cloud* cloud, const Cohort* cohort, Py_ssize_t row, const double* theta, double* effective, bint* stale
) noexcept nogil:
    """Take in a row. Resampling helps only if new V are still to be drawn, and waits until they are."""
    if effective[0] < RESAMPLE_BELOW and cloud.model.process == NORMAL:
        if cloud.model.noise != NORMAL and not cloud.model.shared_noise:
            resample(cloud)
    take_row(cloud, cohort, row, theta)
    stale[0] = False
    return weigh(cloud, effective)


def forward(
    Questions questions not None, codes, const double[::1] theta, const int64_t[::1] subjects, int64_t[::1] ticket,
    int particles, uint64_t key, double[::1] logliks, double[:, ::1] state, bint resume,
):
    """Filter subjects until `ticket` runs out. `logliks` gets the log of an unbiased estimate of each p(y).

    A subject may be listed several times, for independent runs. `state` (particles, numbers), or None, receives
    the cloud after the last step, and with `resume` also starts it.
    """
    cdef const Cohort* cohort = &questions.packed.cohort
    cdef const Request* request = &questions.request
    cdef int m = cohort.r + cohort.q, core = STATE + m + m * m, f
    cdef Py_ssize_t i, k, most = 0
    cdef const double* scalars = &theta[0] + parameter_count(cohort) - SCALARS
    cdef bint keep = state is not None
    cdef Arena arena = Arena(NULL, 0)
    cdef Cloud cloud
    cdef Mixture mixture
    cdef unsigned mode
    require(theta, "theta", (parameter_count(cohort),))
    require(ticket, "ticket", (1,))
    require(logliks, "logliks", (subjects.shape[0],))
    longest_of(cohort, subjects)
    if particles < 1 or particles % 16 or cohort.kind == GALERKIN_MATERN:
        raise ValueError("the filter needs a multiple of 16 particles and a causal process")
    if keep:
        require(state, "state", (particles, core))
    cloud.model = model_of(cohort, codes)
    cloud.r, cloud.q, cloud.n = cohort.r, cohort.q, particles // LANES
    cloud.sigma, cloud.mu, cloud.nu = exp(scalars[PROCESS_LOG_SIGMA]), scalars[PROCESS_MU], exp(scalars[PROCESS_LOG_NU])
    cloud.noise_sigma, cloud.noise_mu = exp(scalars[NOISE_LOG_SIGMA]), scalars[NOISE_MU]
    cloud.noise_law = law_of(cloud.model.noise, exp(scalars[NOISE_LOG_NU]), 1.0)
    cloud.noise_breadth = breadth(&cloud.noise_law)
    for i in range(subjects.shape[0]):
        most = max(most, slots_needed(request, subjects[i]))
    for i in range(2):
        cloud.particles = carve(&arena, cloud.n * (core + most * (m + 2) + 2))
        cloud.spare = carve(&arena, cloud.n * (core + most * (m + 2) + 2))
        cloud.priority = carve(&arena, cloud.n)
        cloud.work = carve(&arena, 3 * m)
        carve_mixture(&mixture, &arena, cloud.n, request.draws)
        if i == 0:
            _memory = allocate(&arena)

    with nogil:
        mode = flush_subnormals()
        i = take_ticket(&ticket[0])
        while 0 <= i < subjects.shape[0]:
            seed_lanes(&cloud.rng, key, i)
            cloud.slots = slots_needed(request, subjects[i])
            cloud.fields = core + cloud.slots * (m + 2)
            cloud.best = 0
            start_cloud(&cloud, &theta[0] + cohort.p, &theta[0] + cohort.p + cohort.q * cohort.q,
                        exp(scalars[EFFECTS_LOG_NU]), exp(scalars[NOISE_LOG_NU]))
            if request.with_noise:
                spread_noise(&mixture, &cloud.rng, NORMAL if cloud.model.shared_noise else cloud.model.noise,
                             exp(scalars[NOISE_LOG_NU]))
            for k in range(particles if keep and resume else 0):
                for f in range(core):
                    field(&cloud, cloud.particles, k)[f * LANES] = state[k, f]
            logliks[i] = follow(&cloud, &mixture, cohort, request, subjects[i], &theta[0])
            for k in range(particles if keep else 0):
                for f in range(core):
                    state[k, f] = field(&cloud, cloud.particles, k)[f * LANES]
            i = take_ticket(&ticket[0])
        restore_subnormals(mode)
