# The forward filter: one pass over a subject's history gives its likelihood, nowcasts and forecasts.
#
# Needs: cloud.pxi, outlook.pxi, propagate.pxi, assimilate.pxi, survival.pxi, questions.pxi, mixture.pxi.

cdef double DOUBTFUL_ROWS = 3.0  # after a shock. A process of order 2 needs that many jumps to mimic one outlier.


cdef struct Cursor:
    # A subject's questions: the next to answer, the next whose window opens, and their end.
    Py_ssize_t question
    Py_ssize_t window
    Py_ssize_t stop


cdef inline void read_cloud(
    Cloud* cloud, Mixture* mixture, const Asked* asked, Py_ssize_t j, Py_ssize_t windows, int m
) noexcept nogil:
    cdef Py_ssize_t k
    cdef Particle* particle
    cdef Window* window
    for k in range(cloud.n):
        particle = particle_at(cloud, k)
        window = window_of(particle, j % windows, m) if windows else NULL
        read_target(asked, j, mean_of(particle), mean_of(particle) + m, window, m, mixture.mean + k,
                    mixture.variance + k)
        mixture.weight[k] = cloud.priority[k] * cloud.priority[k]


cdef void answer(Cloud* cloud, Mixture* mixture, const Asked* asked, Py_ssize_t j) noexcept nogil:
    cdef int m = cloud.shape.r + cloud.shape.q
    cdef Py_ssize_t k
    if m == 3 and not cloud.windows:
        read_cloud(cloud, mixture, asked, j, 0, 3)
    else:
        read_cloud(cloud, mixture, asked, j, cloud.windows, m)
    for k in range(cloud.n if cloud.setup.shared_noise else 0):
        mixture.noise_V[k] = particle_at(cloud, k).noise_V
    asked.evidence[j] = cloud.log_total
    summarise(mixture, asked, j, &cloud.rng, cloud.noise_sigma, cloud.noise_mu, cloud.setup.shared_noise)


cdef void answer_until(
    Cloud* cloud, Mixture* mixture, const Arrays* A, const Asked* asked, Cursor* cursor, Py_ssize_t step
) noexcept nogil:
    while cursor.question < cursor.stop and asked.at[cursor.question] <= step:
        answer(cloud, mixture, asked, cursor.question)
        if asked.ahead.nodes and cloud.setup.event:
            answer_risk(cloud, A, &asked.ahead, cursor.question)
        cursor.question += 1


cdef inline bint asks_by(const Asked* asked, const Cursor* cursor, Py_ssize_t step) noexcept nogil:
    return cursor.question < cursor.stop and asked.at[cursor.question] <= step


cdef void cross(
    Cloud* cloud, Mixture* mixture, const Arrays* A, const Asked* asked, Cursor* cursor, Py_ssize_t first,
    Py_ssize_t last, Py_ssize_t answered, const Outlook* target,
) noexcept nogil:
    """Take the cells of steps `first` to `last`, answering up to step `answered`, with jumps aimed at a `target`."""
    cdef int c, count = cloud.shape.count, m = cloud.shape.r + cloud.shape.q
    cdef Py_ssize_t step, k
    cdef const Sight* sight = NULL
    cdef vd* x
    cdef Move move
    cdef double h
    for step in range(first, last + 1):
        if cancelled(cloud.ticket):
            return
        for c in range(count):
            h = cell_move(cloud, A.cells + count * step + c, c, &move)
            if target != NULL:
                sight = target.sights + (step - first) * count + c
            if h > 0:
                take_cell(cloud, c, &move, h, target, sight)
        if cloud.setup.event and A.nodes.of_step[step] >= 0:
            survive(cloud, A, A.nodes.of_step[step])
        while cloud.windows and cursor.window < cursor.stop and asked.opens[cursor.window] <= step:
            for k in range(cloud.n):
                x = mean_of(particle_at(cloud, k))
                open_window(window_of(particle_at(cloud, k), cursor.window % cloud.windows, m), asked.lag, x, x + m, m)
            cursor.window += 1
        if asks_by(asked, cursor, min(step, answered)):
            weigh(cloud)
            answer_until(cloud, mixture, A, asked, cursor, min(step, answered))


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
    """Whether anything is drawn as the rows come. If not, resampling would only lose particles."""
    cdef const Setup* setup = &cloud.setup
    return setup.jumps or setup.censored or setup.event or (setup.noise != NORMAL and not setup.shared_noise)


cdef void follow(
    Cloud* cloud, Mixture* mixture, Outlook* outlook, const Arrays* A, const Asked* asked, Py_ssize_t subject
) noexcept nogil:
    """Run the cloud from one response of a subject to the next, answering on the way."""
    cdef Py_ssize_t first = A.first[subject], stop = A.first[subject + 1], last, answered, window
    cdef Cursor cursor = Cursor(asked.first[subject], asked.first[subject], asked.first[subject + 1])
    cdef double before
    cdef bint seen, aimed
    weigh(cloud)
    while first < stop:
        last = next_response(A, first, stop)
        seen, before = has_response(A, last), cloud.log_total
        answered = last - 1 if seen and not asked.before else last
        if cloud.effective < RESAMPLE_BELOW and draws_on(cloud):
            resample(cloud)
        if seen:
            look_ahead(cloud, outlook, A, first, last)
        aimed = seen and cloud.setup.jumps and exceeds(outlook, SURPRISE)
        if aimed and asks_by(asked, &cursor, answered):  # these must not see the row, so a copy goes first
            copy(cloud.spare, cloud.particles, cloud.n * cloud.fields)
            window = cursor.window
            cross(cloud, mixture, A, asked, &cursor, first, last, answered, NULL)
            cloud.particles, cloud.spare, cursor.window = cloud.spare, cloud.particles, window
        cross(cloud, mixture, A, asked, &cursor, first, last, answered, outlook if aimed else NULL)
        if cancelled(cloud.ticket):
            return
        if seen:
            take_row(cloud, outlook, before)
        else:
            weigh(cloud)
        answer_until(cloud, mixture, A, asked, &cursor, last)
        first = last + 1


cdef inline uint64_t stream_of(const int64_t[::1] subjects, Py_ssize_t i, Py_ssize_t count) noexcept nogil:
    """Of random numbers, for entry i. It does not depend on which others of the `count` subjects are listed."""
    cdef Py_ssize_t first = i
    while first and subjects[first - 1] == subjects[i]:
        first -= 1
    return subjects[i] + count * (i - first)


def state_width(Packed packed not None):
    """The numbers of a particle in `forward`'s state."""
    return fields_of(packed.arrays.shape.r + packed.arrays.shape.q, 0)


def forward(
    Questions questions not None, families, const double[::1] theta, const int64_t[::1] subjects,
    int64_t[::1] ticket, int particles, uint64_t key, double[::1] logliks, double[:, ::1] state, bint resume,
):
    """Filter subjects until `ticket` runs out. `logliks` gets the log of an unbiased estimate of each p(y).

    A subject may be listed several times in a row, for independent runs. `state` (particles + 1, state_width), or None,
    receives the cloud after the last step, with its doubt in the last row, and with `resume` also starts it.
    """
    cdef const Arrays* A = &questions.packed.arrays
    cdef const Asked* asked = &questions.asked
    cdef int m = A.shape.r + A.shape.q, core = fields_of(m, 0), f
    cdef Py_ssize_t i, k, most = 0, longest = longest_of(A, subjects)
    cdef Setup setup = setup_of(A, families, theta, False, False)
    cdef bint keep = state is not None
    cdef Arena arena = Arena(NULL, 0)
    cdef Cloud cloud
    cdef Mixture mixture
    cdef Outlook outlook
    cdef unsigned mode
    require(ticket, "ticket", (1,))
    require(logliks, "logliks", (subjects.shape[0],))
    if particles < 1 or particles % 16 or is_closed(A) or A.layout.event:
        raise ValueError("the filter needs a multiple of 16 particles, causal processes, and no beta or gamma")
    if keep:
        require(state, "state", (particles + 1, core))
    set_cloud(&cloud, A, setup, &theta[0])
    for i in range(subjects.shape[0]):
        most = max(most, windows_needed(asked, subjects[i]))
    for i in range(2):
        carve_cloud(&cloud, &arena, A.shape, particles, most)
        carve_outlook(&outlook, &arena, A.shape, longest)
        carve_mixture(&mixture, &arena, cloud.n, asked)
        if i == 0:
            _memory = allocate(&arena)

    cloud.ticket = &ticket[0]
    with nogil:
        mode = flush_subnormals()
        i = take_ticket(&ticket[0])
        while 0 <= i < subjects.shape[0]:
            seed_lanes(&cloud.rng, key, stream_of(subjects, i, A.subjects))
            cloud.windows = windows_needed(asked, subjects[i])
            cloud.fields = fields_of(m, cloud.windows)
            start_cloud(&cloud, &A.layout, &theta[0])
            forget_guesses(&mixture, asked)
            if setup.event:
                start_survival(&cloud.survival, A, &theta[0], subjects[i])
            if asked.with_noise:
                spread_noise(&mixture, &cloud.rng, NORMAL if setup.shared_noise else setup.noise,
                             exp(theta[A.layout.noise + LOG_NU]))
            if keep and resume:
                cloud.doubt = Doubt(state[particles, 0], state[particles, 1])
                for k in range(particles):
                    for f in range(core):
                        field(&cloud, cloud.particles, k)[f * LANES] = state[k, f]
            follow(&cloud, &mixture, &outlook, A, asked, subjects[i])
            logliks[i] = cloud.log_total
            if keep:
                state[particles, 0], state[particles, 1] = cloud.doubt.rows, cloud.doubt.depth
                for k in range(particles):
                    for f in range(core):
                        state[k, f] = field(&cloud, cloud.particles, k)[f * LANES]
            i = take_ticket(&ticket[0])
        restore_subnormals(mode)
