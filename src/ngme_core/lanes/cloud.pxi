# A cloud of particles over V: its layout, its start, its weights and their resampling. Each particle carries a
# Kalman filter for (U, W), so only V is sampled.
#
# Needs: Model (block.pxi), Law (priors.pxi), spread_prior (nodes.pxi).

cdef enum:
    # A vector of particles is these, then the state's mean (m) and covariance (m × m), then the open windows.
    # `resample` explains the credit, and NOISE_V is for noise with one V a subject.
    LOG_WEIGHT, CREDIT, NOISE_V, STATE

cdef double RESAMPLE_BELOW = 0.6  # share of the particles that must be effective
cdef double REPAYMENT = 1.0  # of a particle's credit, at each row
cdef double RIVAL_PRIORITY = 0.5  # the most that `resample` adds for a rival account of a shock


cdef struct Doubt:
    # One row cannot tell an outlier from a jump. After a shock, both accounts are kept until later rows have spoken.
    double rows  # that are still to come
    double depth  # how far below the best log weight a rival account may lie


cdef struct Cloud:
    int r
    int q
    int fields
    Py_ssize_t n  # vectors of particles, an even number
    Py_ssize_t slots
    Py_ssize_t best  # a particle of the largest weight
    double effective  # share of the particles, as `weigh` last found it
    double log_total  # of the weights, likewise
    double log_scale  # what has been taken out of every log weight
    Doubt doubt
    Model model
    Rng rng
    double sigma
    double mu
    double nu
    double kappa
    double noise_sigma
    double noise_mu
    Law noise_law
    double noise_breadth
    vd* particles
    vd* spare
    vd* priority  # after `weigh`, the square root of each weight, over the largest
    vf* ratios  # V / h at the cell that is being crossed,
    vf* excess  # and the log of their proposal's density over their prior's
    vd* work


cdef inline double* field(Cloud* cloud, vd* particles, Py_ssize_t i) noexcept nogil:
    """The first number of particle i. Its others follow at steps of LANES."""
    return lanes(particles + (i // LANES) * cloud.fields) + i % LANES


cdef void carve_cloud(Cloud* cloud, Arena* arena, const Cohort* cohort, Py_ssize_t particles) noexcept nogil:
    """All but the room for the particles themselves."""
    cloud.r, cloud.q, cloud.n = cohort.r, cohort.q, particles // LANES
    cloud.priority, cloud.work = carve(arena, cloud.n), carve(arena, 2 * (cohort.r + cohort.q))
    cloud.ratios, cloud.excess = <vf*>carve(arena, cloud.n // 2), <vf*>carve(arena, cloud.n // 2)


cdef void set_cloud(Cloud* cloud, Model model, const double* scalars) noexcept nogil:
    """`scalars` are the last of the kernel's parameters."""
    cloud.model, cloud.kappa = model, exp(scalars[LOG_KAPPA])
    cloud.sigma, cloud.mu, cloud.nu = exp(scalars[PROCESS_LOG_SIGMA]), scalars[PROCESS_MU], exp(scalars[PROCESS_LOG_NU])
    cloud.noise_sigma, cloud.noise_mu = exp(scalars[NOISE_LOG_SIGMA]), scalars[NOISE_MU]
    cloud.noise_law = law_of(model.noise, exp(scalars[NOISE_LOG_NU]), 1.0)
    cloud.noise_breadth = breadth(&cloud.noise_law)


cdef void start_cloud(Cloud* cloud, const double* root, const double* skew, double nu, double noise_nu) noexcept nogil:
    """Spread the V of the effects, and of noise with one V a subject, over their priors."""
    cdef int i, j, c, r = cloud.r, q = cloud.q, m = r + q
    cdef Py_ssize_t k, n = cloud.n
    cdef vd* nodes = cloud.spare
    cdef vd* particle
    cdef double covariance
    for k in range(n):
        nodes[k] = nodes[2 * n + k] = splat(1.0)
        nodes[n + k] = nodes[3 * n + k] = splat(0.0)
    if cloud.model.effects != NORMAL:
        spread_prior(&cloud.rng, cloud.model.effects, nu, 1.0 / (n * LANES), n, nodes, nodes + n)
    if cloud.model.shared_noise and cloud.model.noise != NORMAL:
        spread_prior(&cloud.rng, cloud.model.noise, noise_nu, sqrt(2.0) - 1.0, n, nodes + 2 * n, nodes + 3 * n)
    cloud.best, cloud.log_scale, cloud.doubt = 0, 0.0, Doubt(0.0, 0.0)
    clear(cloud.particles, n * cloud.fields)
    for k in range(n):
        particle = cloud.particles + k * cloud.fields
        particle[LOG_WEIGHT] = nodes[n + k] + nodes[3 * n + k] - log(n * LANES)
        particle[NOISE_V] = nodes[2 * n + k]
        for i in range(q):
            particle[STATE + r + i] = skew[i] * (nodes[k] - 1.0)
            for j in range(i, q):
                covariance = 0.0
                for c in range(q):
                    covariance += root[i * q + c] * root[j * q + c]
                particle[STATE + m + (r + i) * m + r + j] = covariance * nodes[k]


cdef void weigh(Cloud* cloud) noexcept nogil:
    """Fill `priority`, `best`, `effective` and `log_total`, which estimates log p(y so far)."""
    cdef vd top = splat(-INFINITY), first = splat(0.0), second = first, root
    cdef double largest
    cdef Py_ssize_t k
    cdef int lane
    for k in range(cloud.n):
        top = vmax(cloud.particles[k * cloud.fields + LOG_WEIGHT], top)
    largest = lane_max(top)
    for k in range(cloud.n):
        top = cloud.particles[k * cloud.fields + LOG_WEIGHT] - largest
        root = if_less(splat(-200.0), top, vexp(0.5 * top), splat(0.0))
        cloud.priority[k] = root
        first = first + root
        second = second + root * root
        if any_less(splat(-1e-300), top):
            for lane in range(LANES):
                if lanes(&top)[lane] == 0.0:
                    cloud.best = k * LANES + lane
    cloud.effective = lane_sum(first) ** 2 / (lane_sum(second) * cloud.n * LANES)
    cloud.log_total = cloud.log_scale + largest + log(lane_sum(second))


cdef void rescale(Cloud* cloud) noexcept nogil:
    """Make the best log weight zero, after `weigh`. An enormous one would swallow the digits of later rows."""
    cdef double largest = field(cloud, cloud.particles, cloud.best)[LOG_WEIGHT * LANES]
    cdef Py_ssize_t k
    cloud.log_scale += largest
    for k in range(cloud.n):
        cloud.particles[k * cloud.fields + LOG_WEIGHT] = cloud.particles[k * cloud.fields + LOG_WEIGHT] - largest


cdef void divide_by_priority(Cloud* cloud) noexcept nogil:
    """Turn `priority` into that of `resample`, and take it out of the weights."""
    cdef Py_ssize_t k
    cdef vd* particle
    cdef vd top = splat(-INFINITY), plain = splat(0.0), hopeful = plain, lag
    cdef double largest, scale
    rescale(cloud)
    for k in range(cloud.n):
        particle = cloud.particles + k * cloud.fields
        top = vmax(particle[LOG_WEIGHT] + particle[CREDIT], top)
    largest = lane_max(top)
    for k in range(cloud.n):
        particle = cloud.particles + k * cloud.fields
        cloud.spare[k] = vexp(0.5 * (particle[LOG_WEIGHT] + particle[CREDIT] - largest))
        plain, hopeful = plain + cloud.priority[k], hopeful + cloud.spare[k]
    scale = lane_sum(plain) / lane_sum(hopeful)
    for k in range(cloud.n):
        particle = cloud.particles + k * cloud.fields
        cloud.priority[k] = cloud.priority[k] + scale * cloud.spare[k] + 1e-300
        if cloud.doubt.rows:
            lag = vmin(1.0 - particle[LOG_WEIGHT] * (1.0 / cloud.doubt.depth), splat(1e100))
            cloud.priority[k] = cloud.priority[k] + RIVAL_PRIORITY * rcp(lag * lag)
        particle[LOG_WEIGHT] = particle[LOG_WEIGHT] - vlog(cloud.priority[k])


cdef void resample(Cloud* cloud) noexcept nogil:
    """Systematic resampling in proportion to the square root of the weights; the rest of each weight stays.

    Resampling on the whole weight would kill the particles with a jump before the data can favour them. So would its
    root, where a jump costs 15 in log weight. Half of the places therefore go by the weight with a CREDIT, which is
    the cost of the particle's recent jumps, and is paid back row by row.
    """
    cdef Py_ssize_t count = cloud.n * LANES, i, source = 0, k, best = cloud.best
    cdef const double* priority = lanes(cloud.priority)
    cdef vd total = splat(0.0), u = uniform(&cloud.rng)
    cdef double step, reached
    cdef double* to
    cdef const double* origin
    cdef int f
    divide_by_priority(cloud)
    for k in range(cloud.n):
        total = total + cloud.priority[k]
    step, reached = lane_sum(total) / count, priority[0]
    for i in range(count):
        while reached < (i + first_lane(u)) * step and source < count - 1:
            source += 1
            reached += priority[source]
        to = field(cloud, cloud.spare, i)
        origin = field(cloud, cloud.particles, source)
        for f in range(cloud.fields):
            to[f * LANES] = origin[f * LANES]
        if source == best:
            cloud.best = i
    cloud.particles, cloud.spare = cloud.spare, cloud.particles
    cloud.log_scale += log(step)
