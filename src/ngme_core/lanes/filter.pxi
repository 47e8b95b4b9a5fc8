# The forward filter: one pass over a subject's history gives its likelihood, nowcasts and forecasts.
#
# Needs: cloud.pxi, outlook.pxi, propagate.pxi, assimilate.pxi, and Request and Mixture (mixture.pxi).

cdef double DOUBTFUL_ROWS = 3.0  # after a shock. A process of order 2 needs that many jumps to mimic one outlier.


cdef struct Cursor:
    # A subject's questions: the next to answer, the next whose window opens, and their end.
    Py_ssize_t question
    Py_ssize_t window
    Py_ssize_t stop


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


cdef void answer_until(
    Cloud* cloud, Mixture* mixture, const Request* request, Cursor* cursor, Py_ssize_t step
) noexcept nogil:
    while cursor.question < cursor.stop and request.at[cursor.question] <= step:
        answer(cloud, mixture, request, cursor.question)
        cursor.question += 1


cdef inline bint asks_by(const Request* request, const Cursor* cursor, Py_ssize_t step) noexcept nogil:
    return cursor.question < cursor.stop and request.at[cursor.question] <= step


cdef void cross(
    Cloud* cloud, Mixture* mixture, const Cohort* cohort, const Request* request, Cursor* cursor, Py_ssize_t first,
    Py_ssize_t last, Py_ssize_t answered, const Outlook* target,
) noexcept nogil:
    """Take the cells of steps `first` to `last`, answering up to step `answered`, with jumps aimed at a `target`."""
    cdef int m = cloud.r + cloud.q
    cdef Py_ssize_t step, k
    cdef vd* particle
    cdef Move move
    cdef double h
    for step in range(first, last + 1):
        if cloud.r:
            h = cell_move(cohort, step, cloud.kappa, &move)
            take_cell(cloud, &move, h, target, NULL if target == NULL else target.sights + step - first)
        while cloud.slots and cursor.window < cursor.stop and request.opens[cursor.window] <= step:
            for k in range(cloud.n):
                particle = cloud.particles + k * cloud.fields + STATE
                open_slot(particle + m + m * m + (cursor.window % cloud.slots) * (m + 2), particle, particle + m, m)
            cursor.window += 1
        if asks_by(request, cursor, min(step, answered)):
            weigh(cloud)
            answer_until(cloud, mixture, request, cursor, min(step, answered))


cdef void take_row(Cloud* cloud, const Outlook* outlook, double before) noexcept nogil:
    """`before` is the log of the total weight at the last row."""
    cdef bint shock = exceeds(outlook, SHOCK) and draws_on(cloud)
    if shock:
        cloud.doubt = Doubt(DOUBTFUL_ROWS + 1.0, cloud.doubt.depth if cloud.doubt.rows else 1.0)
    take_response(cloud, outlook)
    weigh(cloud)
    if shock:  # a rival account has paid a like price for the row
        cloud.doubt.depth = max(cloud.doubt.depth, 2.0 * (before - cloud.log_total))
        rescale(cloud)
    cloud.doubt.rows = max(cloud.doubt.rows - 1.0, 0.0)


cdef inline bint draws_on(const Cloud* cloud) noexcept nogil:
    """Whether new V are drawn as the rows come. If not, resampling would only lose particles."""
    return cloud.model.process != NORMAL or (cloud.model.noise != NORMAL and not cloud.model.shared_noise)


cdef void follow(
    Cloud* cloud, Mixture* mixture, Outlook* outlook, const Cohort* cohort, const Request* request, Py_ssize_t subject,
    const double* beta,
) noexcept nogil:
    """Run the cloud from one response of a subject to the next, answering on the way."""
    cdef Py_ssize_t first = cohort.first[subject], stop = cohort.first[subject + 1], last, answered, window
    cdef Cursor cursor = Cursor(request.first[subject], request.first[subject], request.first[subject + 1])
    cdef double before
    cdef bint seen, aimed
    weigh(cloud)
    while first < stop:
        last = next_response(cohort, first, stop)
        seen, before = has_response(cohort, last), cloud.log_total
        answered = last - 1 if seen and not request.before else last
        if cloud.effective < RESAMPLE_BELOW and draws_on(cloud):
            resample(cloud)
        if seen:
            look_ahead(cloud, outlook, cohort, first, last, beta)
        aimed = seen and cloud.model.process != NORMAL and exceeds(outlook, SURPRISE)
        if aimed and asks_by(request, &cursor, answered):  # these must not see the row, so a copy goes first
            copy(cloud.spare, cloud.particles, cloud.n * cloud.fields)
            window = cursor.window
            cross(cloud, mixture, cohort, request, &cursor, first, last, answered, NULL)
            cloud.particles, cloud.spare, cursor.window = cloud.spare, cloud.particles, window
        cross(cloud, mixture, cohort, request, &cursor, first, last, answered, outlook if aimed else NULL)
        if seen:
            take_row(cloud, outlook, before)
        else:
            weigh(cloud)
        answer_until(cloud, mixture, request, &cursor, last)
        first = last + 1


def forward(
    Questions questions not None, codes, const double[::1] theta, const int64_t[::1] subjects, int64_t[::1] ticket,
    int particles, uint64_t key, double[::1] logliks, double[:, ::1] state, bint resume,
):
    """Filter subjects until `ticket` runs out. `logliks` gets the log of an unbiased estimate of each p(y).

    A subject may be listed several times, for independent runs. `state` (particles + 1, numbers), or None, receives
    the cloud after the last step, with its doubt in the last row, and with `resume` also starts it.
    """
    cdef const Cohort* cohort = &questions.packed.cohort
    cdef const Request* request = &questions.request
    cdef int m = cohort.r + cohort.q, core = STATE + m + m * m, f
    cdef Py_ssize_t i, k, most = 0, longest = longest_of(cohort, subjects)
    cdef const double* scalars = &theta[0] + parameter_count(cohort) - SCALARS
    cdef bint keep = state is not None
    cdef Arena arena = Arena(NULL, 0)
    cdef Cloud cloud
    cdef Mixture mixture
    cdef Outlook outlook
    cdef unsigned mode
    require(theta, "theta", (parameter_count(cohort),))
    require(ticket, "ticket", (1,))
    require(logliks, "logliks", (subjects.shape[0],))
    if particles < 1 or particles % 16 or cohort.kind == GALERKIN_MATERN:
        raise ValueError("the filter needs a multiple of 16 particles and a causal process")
    if keep:
        require(state, "state", (particles + 1, core))
    set_cloud(&cloud, model_of(cohort, codes), scalars)
    for i in range(subjects.shape[0]):
        most = max(most, slots_needed(request, subjects[i]))
    for i in range(2):
        carve_cloud(&cloud, &arena, cohort, particles)
        carve_outlook(&outlook, &arena, cohort, longest)
        cloud.particles = carve(&arena, cloud.n * (core + most * (m + 2) + 2))
        cloud.spare = carve(&arena, cloud.n * (core + most * (m + 2) + 2))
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
            start_cloud(&cloud, &theta[0] + cohort.p, &theta[0] + cohort.p + cohort.q * cohort.q,
                        exp(scalars[EFFECTS_LOG_NU]), exp(scalars[NOISE_LOG_NU]))
            if request.with_noise:
                spread_noise(&mixture, &cloud.rng, NORMAL if cloud.model.shared_noise else cloud.model.noise,
                             exp(scalars[NOISE_LOG_NU]))
            for k in range(particles if keep and resume else 0):
                for f in range(core):
                    field(&cloud, cloud.particles, k)[f * LANES] = state[k, f]
            if keep and resume:
                cloud.doubt = Doubt(state[particles, 0], state[particles, 1])
            follow(&cloud, &mixture, &outlook, cohort, request, subjects[i], &theta[0])
            logliks[i] = cloud.log_total
            if keep:
                state[particles, 0], state[particles, 1] = cloud.doubt.rows, cloud.doubt.depth
            for k in range(particles if keep else 0):
                for f in range(core):
                    state[k, f] = field(&cloud, cloud.particles, k)[f * LANES]
            i = take_ticket(&ticket[0])
        restore_subnormals(mode)
