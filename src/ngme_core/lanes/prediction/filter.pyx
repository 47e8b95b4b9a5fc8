"""The particle filter: one pass over a subject's history gives its likelihood, nowcasts and forecasts."""

from libc.stdint cimport int64_t, uint64_t

from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.inputs.cohort cimport Cohort, Packed, checked_subjects, has_response, is_closed, most_steps
from ngme_core.lanes.inputs.layout cimport Layout
from ngme_core.lanes.inputs.setup cimport setup_of
from ngme_core.lanes.prediction.answers cimport MeasurementNoise, answer, spread_noise, start_answers
from ngme_core.lanes.prediction.cloud cimport (
    Ambiguity, Cloud, Particle, RowNoise, covariance_of, mean_of, noise_V_of, numbers_of, particle_at, particle_size,
    reserve_cloud, set_cloud, start_cloud, window_of,
)
from ngme_core.lanes.prediction.lookahead cimport (
    SHOCK, SURPRISE, NextRow, RowFromCell, exceeds, look_ahead, reserve_next_row,
)
from ngme_core.lanes.prediction.mixture cimport Mixture, reserve_mixture
from ngme_core.lanes.prediction.propagation cimport propagate
from ngme_core.lanes.prediction.questions cimport (
    Asked, Normal, Questions, Window, most_windows, open_window, read_target, windows_needed,
)
from ngme_core.lanes.prediction.resampling cimport resample, rescale_weights, weigh
from ngme_core.lanes.prediction.risk cimport Futures, answer_risks, reserve_futures
from ngme_core.lanes.prediction.survival cimport Survival, reserve_survival, start_survival, survive
from ngme_core.lanes.prediction.update cimport condition_on_row
from ngme_core.lanes.statespace.shapes cimport Shape, for_common_shape, state_size
from ngme_core.lanes.vectors.arena cimport Arena, allocate
from ngme_core.lanes.vectors.buffers cimport doubles, writable_doubles, writable_integers
from ngme_core.lanes.vectors.simd cimport (
    LANES, cancelled, copy, flush_subnormals, restore_subnormals, seed_lanes, take_ticket, vd,
)

cdef double RESAMPLE_BELOW = 0.7  # share of the particles that must be effective
cdef double AMBIGUOUS_ROWS = 3.0  # after a shock. A process of order 2 needs that many jumps to mimic one outlier.
cdef int PARTICLE_MULTIPLE = 16  # two vectors of the widest build


cdef struct Filter:
    # All that one thread needs.
    const Cohort* cohort
    const Asked* asked
    const double* theta
    Cloud cloud
    NextRow row
    Mixture mixture
    MeasurementNoise noise  # that the questions are about
    Survival survival
    Futures futures

    # The subject's questions.
    Py_ssize_t next_question  # to answer
    Py_ssize_t next_window  # to open
    Py_ssize_t stop


cdef struct Leg:
    # The steps up to the next response.
    Py_ssize_t first
    Py_ssize_t last
    Py_ssize_t answered  # the last step whose questions must not see that response


cdef inline void read_particles(Filter* filter, Py_ssize_t windows, Shape shape) noexcept nogil:
    cdef Cloud* cloud = &filter.cloud
    cdef Mixture* mixture = &filter.mixture
    cdef Py_ssize_t j = filter.next_question
    cdef Window* window = NULL
    cdef Particle* particle
    cdef const vd* x
    cdef Normal target
    cdef Py_ssize_t k
    for k in range(cloud.n):
        particle = particle_at(cloud, k)
        if windows:
            window = window_of(particle, j % windows, shape)
        x = mean_of(particle, shape)
        target = read_target(filter.asked, j, x, covariance_of(particle, shape), window, state_size(shape))
        mixture.mean[k] = target.mean
        mixture.variance[k] = target.variance
        mixture.weight[k] = cloud.root_weight[k] * cloud.root_weight[k]


cdef inline void mixture_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    """Make each particle a component of the next question's mixture."""
    cdef Filter* filter = <Filter*>arguments
    if filter.cloud.windows:
        read_particles(filter, filter.cloud.windows, shape)
    else:
        read_particles(filter, 0, shape)


cdef void answer_next(Filter* filter) noexcept nogil:
    """After `weigh`."""
    cdef Cloud* cloud = &filter.cloud
    cdef const Asked* asked = filter.asked
    cdef Py_ssize_t j = filter.next_question
    cdef Py_ssize_t k
    for_common_shape(mixture_pass, filter, cloud.shape, cloud.work)
    if filter.noise.per_subject:
        for k in range(cloud.n):
            filter.mixture.noise_V[k] = noise_V_of(particle_at(cloud, k))[asked.noise]
    asked.evidence[j] = cloud.log_total
    answer(&filter.mixture, asked, j, &filter.noise, &cloud.rng)
    if asked.ahead.nodes and cloud.setup.event:
        answer_risks(cloud, &filter.survival, &filter.futures, &asked.ahead, j)
    filter.next_question += 1


cdef inline bint asks_by(const Filter* filter, Py_ssize_t step) noexcept nogil:
    return filter.next_question < filter.stop and filter.asked.at[filter.next_question] <= step


cdef void answer_until(Filter* filter, Py_ssize_t step) noexcept nogil:
    while asks_by(filter, step):
        answer_next(filter)


cdef void open_windows_until(Filter* filter, Py_ssize_t step) noexcept nogil:
    cdef Cloud* cloud = &filter.cloud
    cdef Shape shape = cloud.shape
    cdef const double* lag = filter.asked.lag
    cdef Particle* particle
    cdef Window* window
    cdef Py_ssize_t k
    while filter.next_window < filter.stop and filter.asked.opens[filter.next_window] <= step:
        for k in range(cloud.n):
            particle = particle_at(cloud, k)
            window = window_of(particle, filter.next_window % cloud.windows, shape)
            open_window(window, lag, mean_of(particle, shape), covariance_of(particle, shape), state_size(shape))
        filter.next_window += 1


cdef void cross_leg(Filter* filter, Leg leg, const NextRow* guide) noexcept nogil:
    """Take the leg's cells and nodes, and answer on the way. Unless it is NULL, jumps are guided towards a row."""
    cdef Cloud* cloud = &filter.cloud
    cdef const Cohort* cohort = filter.cohort
    cdef int processes = cloud.shape.processes
    cdef const RowFromCell* from_cell
    cdef Py_ssize_t step
    cdef int c
    for step in range(leg.first, leg.last + 1):
        if cancelled(cloud.ticket):
            return
        for c in range(processes):
            from_cell = filter.row.from_cell + (step - leg.first) * processes + c
            propagate(cloud, c, cohort.cells + processes * step + c, guide, from_cell)
        if cloud.setup.event and cohort.event.node_of_step[step] >= 0:
            survive(cloud, &filter.survival, cohort.event.node_of_step[step])
        if cloud.windows:
            open_windows_until(filter, step)
        if asks_by(filter, min(step, leg.answered)):
            weigh(cloud)
            answer_until(filter, min(step, leg.answered))


cdef void cross_leg_guided(Filter* filter, Leg leg) noexcept nogil:
    """The questions on the way must not see the row, so a copy of the cloud goes first and answers them."""
    cdef Cloud* cloud = &filter.cloud
    cdef Py_ssize_t next_window = filter.next_window
    if asks_by(filter, leg.answered):
        copy(cloud.spare, cloud.particles, cloud.n * cloud.stride)
        cross_leg(filter, leg, NULL)
        cloud.particles, cloud.spare = cloud.spare, cloud.particles
        filter.next_window = next_window
    cross_leg(filter, leg, &filter.row)


cdef bint keeps_drawing(const Cloud* cloud) noexcept nogil:
    """Whether anything is drawn as the rows come. If not, resampling would only lose particles."""
    cdef int j
    for j in range(cloud.shape.noises):
        if cloud.noise[j].family != NORMAL and not cloud.noise[j].per_subject:
            return True
    return cloud.setup.jumps or cloud.setup.censored or cloud.setup.event


cdef void take_row(Cloud* cloud, const NextRow* row, double last_log_total) noexcept nogil:
    """`last_log_total` is the log of the total weight at the row before."""
    cdef Ambiguity* ambiguity = &cloud.ambiguity
    cdef bint is_shock = exceeds(row, SHOCK) and keeps_drawing(cloud)
    if is_shock:
        if not ambiguity.rows:
            ambiguity.depth = 1.0
        ambiguity.rows = AMBIGUOUS_ROWS + 1.0  # with this one
    condition_on_row(cloud, row)
    weigh(cloud)
    if is_shock:  # the other mode has paid a like price for the row
        ambiguity.depth = max(ambiguity.depth, 2.0 * (last_log_total - cloud.log_total))
        rescale_weights(cloud)
    ambiguity.rows = max(ambiguity.rows - 1.0, 0.0)


cdef Leg next_leg(const Filter* filter, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    """From this step to the first that has a response, or else to the last before `stop`."""
    cdef Py_ssize_t last = first
    while last < stop - 1 and not has_response(filter.cohort, last):
        last += 1
    cdef Py_ssize_t answered = last
    if has_response(filter.cohort, last) and not filter.asked.before:
        answered = last - 1
    return Leg(first=first, last=last, answered=answered)


cdef void take_leg(Filter* filter, Leg leg) noexcept nogil:
    cdef Cloud* cloud = &filter.cloud
    cdef bint ends_in_response = has_response(filter.cohort, leg.last)
    cdef double last_log_total = cloud.log_total
    if cloud.effective_share < RESAMPLE_BELOW and keeps_drawing(cloud):
        resample(cloud)
    if ends_in_response:
        look_ahead(&filter.row, cloud, filter.cohort, leg.first, leg.last)
    if ends_in_response and cloud.setup.jumps and exceeds(&filter.row, SURPRISE):
        cross_leg_guided(filter, leg)
    else:
        cross_leg(filter, leg, NULL)
    if cancelled(cloud.ticket):
        return
    if ends_in_response:
        take_row(cloud, &filter.row, last_log_total)
    else:
        weigh(cloud)
    answer_until(filter, leg.last)


cdef void start_subject(Filter* filter, Py_ssize_t subject) noexcept nogil:
    cdef const Asked* asked = filter.asked
    cdef const Layout* layout = &filter.cohort.layout
    filter.next_question = asked.first[subject]
    filter.next_window = asked.first[subject]
    filter.stop = asked.first[subject + 1]
    start_cloud(&filter.cloud, layout, filter.theta, windows_needed(asked, subject))
    start_answers(&filter.mixture, asked)
    if filter.cloud.setup.event:
        start_survival(&filter.survival, filter.cohort, filter.theta, subject)
    if asked.with_noise:
        spread_noise(&filter.mixture, &filter.cloud.rng, &filter.noise)


cdef void follow_subject(Filter* filter, Py_ssize_t subject) noexcept nogil:
    """Run the cloud from one response to the next, answering on the way."""
    cdef Py_ssize_t first = filter.cohort.first[subject]
    cdef Py_ssize_t stop = filter.cohort.first[subject + 1]
    cdef Leg leg
    weigh(&filter.cloud)
    while first < stop and not cancelled(filter.cloud.ticket):
        leg = next_leg(filter, first, stop)
        take_leg(filter, leg)
        first = leg.last + 1


cdef void resume_cloud(Cloud* cloud, const double* saved) noexcept nogil:
    """`saved` has a row for each particle, without its windows, and then the Ambiguity."""
    cdef int width = particle_size(cloud.shape, 0)
    cdef Py_ssize_t count = cloud.n * LANES
    cdef Py_ssize_t k
    cdef int i
    for k in range(count):
        for i in range(width):
            numbers_of(cloud, k)[i * LANES] = saved[k * width + i]
    cloud.ambiguity = (<const Ambiguity*>(saved + count * width))[0]


cdef void save_cloud(const Cloud* cloud, double* saved) noexcept nogil:
    cdef int width = particle_size(cloud.shape, 0)
    cdef Py_ssize_t count = cloud.n * LANES
    cdef Py_ssize_t k
    cdef int i
    for k in range(count):
        for i in range(width):
            saved[k * width + i] = numbers_of(cloud, k)[i * LANES]
    (<Ambiguity*>(saved + count * width))[0] = cloud.ambiguity


cdef inline uint64_t stream_of(const int64_t* subjects, Py_ssize_t i, Py_ssize_t count) noexcept nogil:
    """Of random numbers, for entry i. It does not depend on which others of the `count` subjects are listed."""
    cdef Py_ssize_t first = i
    while first and subjects[first - 1] == subjects[i]:
        first -= 1
    return subjects[i] + count * (i - first)


cdef void reserve_filter(
    Filter* filter, Arena* arena, const int64_t* subjects, Py_ssize_t n, int particles
) noexcept nogil:
    """For these n subjects."""
    cdef const Cohort* cohort = filter.cohort
    cdef const Asked* asked = filter.asked
    reserve_cloud(&filter.cloud, arena, particles, most_windows(asked, subjects, n))
    if filter.cloud.setup.event:
        reserve_survival(&filter.survival, arena, cohort)
        reserve_futures(&filter.futures, arena, state_size(cohort.shape), filter.cloud.n)
    reserve_next_row(&filter.row, arena, cohort.shape, most_steps(cohort, subjects, n))
    reserve_mixture(&filter.mixture, arena, filter.cloud.n, asked.quantiles, asked.draws)


cdef int set_filter(Filter* filter, Questions questions, object families, object theta) except -1:
    cdef const Cohort* cohort = &questions.packed.cohort
    if is_closed(cohort) or cohort.p or cohort.s:
        raise ValueError("the filter needs causal processes, and no beta or gamma")
    filter.cohort = cohort
    filter.asked = &questions.asked
    filter.theta = doubles(theta, "theta", (cohort.layout.size,))
    set_cloud(&filter.cloud, cohort, setup_of(cohort, families, False), filter.theta)
    cdef const RowNoise* noise = filter.cloud.noise + filter.asked.noise
    filter.noise = MeasurementNoise(noise.family, noise.per_subject, noise.sigma, noise.mu, noise.nu)
    return 0


def state_width(Packed packed not None):
    """The numbers of a particle in `forward`'s state."""
    return particle_size(packed.cohort.shape, 0)


def forward(
    Questions questions not None, families, theta, subjects, ticket, int particles, uint64_t key, logliks, state,
    bint resume,
):
    """Filter subjects until `ticket` runs out. `logliks` gets the log of an unbiased estimate of each p(y).

    A subject may be listed several times in a row, for independent runs. `state` (particles + 1, state_width), or None,
    receives the cloud after the last step, and with `resume` also starts it.
    """
    if particles < 1 or particles % PARTICLE_MULTIPLE:
        raise ValueError(f"the filter needs a multiple of {PARTICLE_MULTIPLE} particles")
    cdef Filter filter
    set_filter(&filter, questions, families, theta)
    cdef const int64_t* listed = checked_subjects(filter.cohort, subjects)
    cdef Py_ssize_t n = len(subjects)
    cdef double* results = writable_doubles(logliks, "logliks", (n,))
    cdef double* saved = NULL
    if state is not None:
        saved = writable_doubles(state, "state", (particles + 1, state_width(questions.packed)))

    cdef Arena arena = Arena(NULL, 0)
    reserve_filter(&filter, &arena, listed, n, particles)
    _memory = allocate(&arena)
    reserve_filter(&filter, &arena, listed, n, particles)

    cdef int64_t* counter = writable_integers(ticket, "ticket", (1,))
    cdef Py_ssize_t i
    cdef unsigned mode
    filter.cloud.ticket = counter
    with nogil:
        mode = flush_subnormals()
        i = take_ticket(counter)
        while 0 <= i < n:
            seed_lanes(&filter.cloud.rng, key, stream_of(listed, i, filter.cohort.subjects))
            start_subject(&filter, listed[i])
            if saved != NULL and resume:
                resume_cloud(&filter.cloud, saved)
            follow_subject(&filter, listed[i])
            results[i] = filter.cloud.log_total
            if saved != NULL:
                save_cloud(&filter.cloud, saved)
            i = take_ticket(counter)
        restore_subnormals(mode)
