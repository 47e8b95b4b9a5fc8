# A cloud of particles over V: its layout, its start, its weights and their resampling. Each particle carries a
# Kalman filter for (U, W), so only V is sampled.
#
# Needs: inputs.pxi, Law (priors.pxi), spread_prior (nodes.pxi), Window (questions.pxi), Survival (survival.pxi).

# The particles take their uniforms from lattices, which leave far less noise than independent draws. Each use has the
# next stride. The roots of primes are rationally independent, so two uses also cover a plane evenly.
cdef enum:
    STRIDE_COUNT = 64
cdef double[STRIDE_COUNT] STRIDES = np.array([
    np.sqrt(n) % 1 for n in range(2, 500) if all(n % np.arange(2, n)) and 0.1 < np.sqrt(n) % 1 < 0.9
])[:STRIDE_COUNT]

cdef double RESAMPLE_BELOW = 0.7  # share of the particles that must be effective
cdef double REPAYMENT = 1.0  # of a particle's credit, at each row
cdef double RIVAL_PRIORITY = 0.5  # the most that `resample` adds for a rival account of a shock


cdef struct Particle:
    # One in each lane. The state's mean (m) and covariance (m × m) follow, and then the open windows.
    vd log_weight
    vd credit  # see `resample`
    vd noise_V  # where a subject has one


cdef struct Driver:
    # The parameters of one process.
    const Dynamics* kind
    int family
    double sigma
    double mu
    double nu
    double rates[MOST_RATES]


cdef struct Doubt:
    # One row cannot tell an outlier from a jump. After a shock, both accounts are kept until later rows have spoken.
    double rows  # that are still to come
    double depth  # how far below the best log weight a rival account may lie


cdef struct Cloud:
    const int64_t* ticket  # see `cancelled`
    Shape shape
    int fields  # vectors from one Particle to the next
    Py_ssize_t n  # vectors of particles, an even number
    Py_ssize_t windows
    Py_ssize_t best  # a particle of the largest weight
    double effective  # share of the particles, as `weigh` last found it
    double log_total  # of the weights, likewise
    double log_scale  # what has been taken out of every log weight
    Doubt doubt
    Survival survival
    Setup setup
    Rng rng
    unsigned lattices  # so far
    Driver driver[MOST_PROCESSES]
    double noise_sigma
    double noise_mu
    Law noise_law
    double noise_breadth
    vd* particles
    vd* spare
    vd* priority  # after `weigh`, the square root of each weight, over the largest
    vf* ratios  # V / h at the cell that is being crossed,
    vf* excess  # and the log of their proposal's density over their prior's
    vf* row_V  # the noise's V at the row that is being taken,
    vf* row_chance  # and log p(y | past)
    int64_t* parents
    vd* work


cdef inline int fields_of(int m, Py_ssize_t windows) noexcept nogil:
    return sizeof(Particle) // sizeof(vd) + m + m * m + windows * window_size(m)


cdef inline Particle* particle_at(const Cloud* cloud, Py_ssize_t k) noexcept nogil:
    """Vector k of the particles."""
    return <Particle*>(cloud.particles + k * cloud.fields)


cdef inline vd* mean_of(Particle* particle) noexcept nogil:
    return <vd*>(particle + 1)


cdef inline Window* window_of(Particle* particle, Py_ssize_t i, int m) noexcept nogil:
    return window_at(mean_of(particle) + m + m * m, i, m)


cdef inline double* field(Cloud* cloud, vd* particles, Py_ssize_t i) noexcept nogil:
    """The first number of particle i. Its others follow at steps of LANES."""
    return lanes(particles + (<size_t>i // LANES) * cloud.fields) + <size_t>i % LANES


cdef inline double best_lane(const Cloud* cloud, vd x) noexcept nogil:
    """The best particle's value, from its vector's."""
    return lanes(&x)[cloud.best % LANES]


cdef inline Lattice new_lattice(Cloud* cloud) noexcept nogil:
    cloud.lattices += 1
    return lattice(&cloud.rng, STRIDES[cloud.lattices % STRIDE_COUNT])


cdef void carve_cloud(Cloud* cloud, Arena* arena, Shape shape, Py_ssize_t particles, int windows) noexcept nogil:
    cdef int m = shape.r + shape.q
    cloud.shape, cloud.n = shape, particles // LANES
    cloud.priority, cloud.work = carve(arena, cloud.n), carve(arena, 2 * m + 2)
    cloud.ratios, cloud.excess = <vf*>carve(arena, cloud.n // 2), <vf*>carve(arena, cloud.n // 2)
    cloud.row_V, cloud.row_chance = <vf*>carve(arena, cloud.n // 2), <vf*>carve(arena, cloud.n // 2)
    cloud.parents = <int64_t*>carve(arena, cloud.n + 1)
    cloud.particles = carve(arena, cloud.n * (fields_of(m, windows) + 2))
    cloud.spare = carve(arena, cloud.n * (fields_of(m, windows) + 2))
    carve_survival(&cloud.survival, arena, m, cloud.n if cloud.setup.event else 0)


cdef void set_cloud(Cloud* cloud, const Arrays* A, Setup setup, const double* theta) noexcept nogil:
    cdef const double* own
    cdef Driver* driver
    cdef int c, i
    cloud.setup = setup
    for c in range(A.shape.count):
        driver, own = cloud.driver + c, theta + A.layout.process[c]
        driver.kind, driver.family = A.kinds[c], setup.process[c]
        driver.sigma, driver.mu, driver.nu = exp(own[LOG_SIGMA]), own[MU], exp(own[LOG_NU])
        for i in range(MOST_RATES):
            driver.rates[i] = exp(own[LOG_RATES + i]) if i < driver.kind.rates else 1.0
    own = theta + A.layout.noise
    cloud.noise_sigma, cloud.noise_mu = exp(own[LOG_SIGMA]), own[MU]
    if setup.noise != NORMAL:
        cloud.noise_law = law_of(setup.noise, exp(own[LOG_NU]), 1.0)
        cloud.noise_breadth = breadth(&cloud.noise_law)


cdef void start_cloud(Cloud* cloud, const Layout* at, const double* theta) noexcept nogil:
    """Spread the V of the effects, and of noise with one V a subject, over their priors."""
    cdef int i, j, c, r = cloud.shape.r, q = cloud.shape.q, m = r + q
    cdef Py_ssize_t k, n = cloud.n
    cdef const double* root = theta + at.root
    cdef vd* V = cloud.spare
    cdef vd* log_weight = V + n
    cdef vd* noise_V = V + 2 * n
    cdef vd* noise_log_weight = V + 3 * n
    cdef Particle* particle
    cdef double covariance, nu = exp(theta[at.effects_nu]), noise_nu = exp(theta[at.noise + LOG_NU])
    for k in range(n):
        V[k] = noise_V[k] = splat(1.0)
        log_weight[k] = noise_log_weight[k] = splat(0.0)
    if cloud.setup.effects != NORMAL:
        spread_prior(&cloud.rng, cloud.setup.effects, nu, 1.0 / (n * LANES), n, V, log_weight)
    if cloud.setup.shared_noise and cloud.setup.noise != NORMAL:
        spread_prior(&cloud.rng, cloud.setup.noise, noise_nu, sqrt(2.0) - 1.0, n, noise_V, noise_log_weight)
    cloud.best, cloud.log_scale, cloud.doubt = 0, 0.0, Doubt(0.0, 0.0)
    cloud.lattices = <unsigned>(STRIDE_COUNT * first_lane(uniform(&cloud.rng)))
    clear(cloud.particles, n * cloud.fields)
    for k in range(n):
        particle = particle_at(cloud, k)
        particle.log_weight = log_weight[k] + noise_log_weight[k] - log(n * LANES)
        particle.noise_V = noise_V[k]
        for i in range(q):
            mean_of(particle)[r + i] = theta[at.skew + i] * (V[k] - 1.0)
            for j in range(i, q):
                covariance = 0.0
                for c in range(q):
                    covariance += root[i * q + c] * root[j * q + c]
                mean_of(particle)[m + (r + i) * m + r + j] = covariance * V[k]


cdef inline vf root_of_weights(vd one, vd other) noexcept nogil:
    """From two vectors of log weights, which are at most 0."""
    cdef vf half = splatf(0.5) * narrow(one, other)
    return if_lessf(splatf(-87.0), half, vexpf(half), splatf(0.0))


cdef void weigh(Cloud* cloud) noexcept nogil:
    """Fill `priority`, `best`, `effective` and `log_total`, which estimates log p(y so far)."""
    cdef vd top = splat(-INFINITY), place = splat(0.0), first = place, second = place, own
    cdef vd* priority = cloud.priority
    cdef vf root
    cdef double largest
    cdef Py_ssize_t k
    cdef int lane
    for k in range(cloud.n):
        priority[k] = own = particle_at(cloud, k).log_weight
        top, place = vmax(own, top), if_less(own, top, place, splat(k))
    largest = lane_max(top)
    for lane in range(LANES):
        if lanes(&top)[lane] == largest:
            cloud.best = <Py_ssize_t>lanes(&place)[lane] * LANES + lane
    for k in range(0, cloud.n, 2):
        root = root_of_weights(priority[k] - largest, priority[k + 1] - largest)
        priority[k], priority[k + 1] = first_half(root), second_half(root)
        first = first + (priority[k] + priority[k + 1])
        second = second + (priority[k] * priority[k] + priority[k + 1] * priority[k + 1])
    cloud.effective = lane_sum(first) ** 2 / (lane_sum(second) * cloud.n * LANES)
    cloud.log_total = cloud.log_scale + largest + log(lane_sum(second))


cdef void rescale(Cloud* cloud) noexcept nogil:
    """Make the best log weight zero, after `weigh`. An enormous one would swallow the digits of later rows."""
    cdef double largest = best_lane(cloud, particle_at(cloud, cloud.best // LANES).log_weight)
    cdef Py_ssize_t k
    cloud.log_scale += largest
    for k in range(cloud.n):
        particle_at(cloud, k).log_weight = particle_at(cloud, k).log_weight - largest


cdef void divide_by_priority(Cloud* cloud) noexcept nogil:
    """Turn `priority` into that of `resample`, and take it out of the weights."""
    cdef Py_ssize_t k
    cdef Particle* particle
    cdef vd top = splat(-INFINITY), plain = splat(0.0), hopeful = plain, lag
    cdef vf root
    cdef double largest, scale
    rescale(cloud)
    for k in range(cloud.n):
        particle = particle_at(cloud, k)
        cloud.spare[k] = particle.log_weight + particle.credit
        top = vmax(cloud.spare[k], top)
    largest = lane_max(top)
    for k in range(0, cloud.n, 2):
        root = root_of_weights(cloud.spare[k] - largest, cloud.spare[k + 1] - largest)
        cloud.spare[k], cloud.spare[k + 1] = first_half(root), second_half(root)
        plain = plain + (cloud.priority[k] + cloud.priority[k + 1])
        hopeful = hopeful + (cloud.spare[k] + cloud.spare[k + 1])
    scale = lane_sum(plain) / lane_sum(hopeful)
    for k in range(cloud.n):
        particle = particle_at(cloud, k)
        cloud.priority[k] = cloud.priority[k] + scale * cloud.spare[k] + 1e-300
        if cloud.doubt.rows:
            lag = vmin(1.0 - particle.log_weight * (1.0 / cloud.doubt.depth), splat(1e100))
            cloud.priority[k] = cloud.priority[k] + RIVAL_PRIORITY * rcp(lag * lag)
        particle.log_weight = particle.log_weight - vlog(cloud.priority[k])


cdef void resample(Cloud* cloud) noexcept nogil:
    """Systematic resampling in proportion to the square root of the weights; the rest of each weight stays.

    Resampling on the whole weight would kill the particles with a jump before the data can favour them. So would its
    root, where a jump costs 15 in log weight. Half of the places therefore go by the weight with a credit, which is
    the cost of the particle's recent jumps, and is paid back row by row.
    """
    cdef Py_ssize_t count = cloud.n * LANES, i, k, parent = 0, best = cloud.best
    cdef const double* priority = lanes(cloud.priority)
    cdef int64_t* parents = cloud.parents
    cdef const double* sources[LANES]
    cdef vd total = splat(0.0)
    cdef double step, per_step, reached = 0.0, shift = first_lane(uniform(&cloud.rng))
    cdef int f, lane
    divide_by_priority(cloud)
    for k in range(cloud.n):
        total = total + cloud.priority[k]
    step = lane_sum(total) / count
    per_step = 1.0 / step
    # Each particle marks the place of its first child. One that has none is overwritten, so there is no branch.
    memset(parents, 0, count * sizeof(int64_t))
    for i in range(count):
        k = <Py_ssize_t>(reached * per_step + shift) if reached * per_step < count else count
        parents[k], reached = i, reached + priority[i]
    for k in range(cloud.n):
        for lane in range(LANES):
            parent = max(parent, parents[k * LANES + lane])
            sources[lane] = field(cloud, cloud.particles, parent)
            cloud.best = k * LANES + lane if parent == best else cloud.best
        for f in range(cloud.fields):
            cloud.spare[k * cloud.fields + f] = gather(sources, f * LANES)
    cloud.particles, cloud.spare = cloud.spare, cloud.particles
    cloud.log_scale += log(step)
