# A cloud of particles over V. Each carries a Kalman filter for (U, W), so only V is sampled.

cdef enum:
    # A vector of particles is these, then the state's mean (m) and covariance (m × m), then the open windows.
    LOG_WEIGHT, NOISE_V, STATE

cdef enum:
    NOISE_NODES = 10

cdef double JUMP_INDEX = 0.25  # jumps are proposed from a Pareto tail with this index,
cdef double JUMP_RANGE = 20.0  # over this many e-folds
cdef double RESAMPLE_BELOW = 0.6  # share of the particles that must be effective


cdef struct Cloud:
    int r
    int q
    int fields
    Py_ssize_t n  # vectors of particles, an even number
    Py_ssize_t slots
    Py_ssize_t best  # a particle of the largest weight
    Model model
    Rng rng
    double sigma
    double mu
    double nu
    double noise_sigma
    double noise_mu
    Law noise_law
    double noise_breadth
    vd* particles
    vd* spare
    vd* priority  # the square root of each weight, over the largest
    vd* work


cdef inline double* field(Cloud* cloud, vd* particles, Py_ssize_t i) noexcept nogil:
    """The first number of particle i. Its others follow at steps of LANES."""
    return lanes(particles + (i // LANES) * cloud.fields) + i % LANES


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


cdef inline void propagate(Cloud* cloud, const Move* move, double h, const int r, const int q) noexcept nogil:
    """Carry the cloud across one cell.

    A jump that matters can have a prior chance of 1e-5 and show only at later visits. So a few particles in
    each cell are given one, with the small weight that makes this fair.
    """
    cdef int i, j, m = r + q, family = cloud.model.process
    cdef Py_ssize_t k, s
    cdef const vd* b = &move.b0
    cdef vd V = splat(h), u, x, excess
    cdef vd* particle
    cdef Law law
    cdef double share = 0.0, least = 0.0, mass = 1.0 - exp(-JUMP_INDEX * JUMP_RANGE), plain = 0.0, start = 0.0
    if family != NORMAL and h > 0:
        law = law_of(family, cloud.nu, h)
        share = min(0.02 + h, 0.25) / (1.0 + 0.5 * law.a)
        plain = -log(1.0 - share)
        least = max(2.0 * h * peak(law.p, law.a, law.b), (0.3 * r * cloud.noise_sigma / cloud.sigma) ** 2)
        if law.a:
            least = min(least, h * (2.0 + 0.3 / law.a))
        start = log(least / h)
    for k in range(cloud.n):
        particle = cloud.particles + k * cloud.fields
        if share:
            V = draw_prior(&cloud.rng, family, cloud.nu, splat(h))
            u = uniform(&cloud.rng)
            x = splat(plain)
            if any_less(u, splat(share)):
                excess = vlog(vmax(1.0 - u * (mass / share), splat(1e-9))) * (-1.0 / JUMP_INDEX)
                V = if_less(u, splat(share), least * vexp(excess), V)
            if any_less(splat(least), V):
                excess = vlog(V * (1.0 / least))
                u = vexp(-JUMP_INDEX * excess - log_density(&law, start + excess, V * (1.0 / h)))
                u = -vlog(1.0 - share + (share * JUMP_INDEX / mass) * u)
                x = blend(excess * (JUMP_RANGE - excess), u, x)
            particle[LOG_WEIGHT] = particle[LOG_WEIGHT] + x
        advance_mean(particle + STATE, r, move)
        add_innovation(particle + STATE, b, cloud.mu * (V - h), r)
        particle += STATE + m
        advance_matrix(particle, r, m, move)
        for i in range(r):
            for j in range(i, r):
                particle[i * m + j] = particle[i * m + j] + (cloud.sigma * cloud.sigma) * V * b[i] * b[j]
        for s in range(cloud.slots):
            advance_mean(particle + m * m + s * (m + 2), r, move)


cdef void place_noise_nodes(Cloud* cloud, double error, double variance, vf* nodes) noexcept nogil:
    """NOISE_NODES of (log weight, V), shifted differently in each lane, reaching as far as `error` needs."""
    cdef const Law* law = &cloud.noise_law
    cdef double scale = cloud.noise_sigma, tilt = (cloud.noise_mu / scale) ** 2
    cdef double evidence = max((error + cloud.noise_mu) ** 2 - variance, 0.0) / (scale * scale)
    cdef double usual = log(peak(law.p, law.a, law.b))
    cdef double reach = max(log(peak(law.p - 0.5, law.a + tilt, law.b + evidence + 1e-9)) - usual, 0.0)
    cdef vd u = uniform(&cloud.rng)
    cdef vd shift[2]
    cdef vd V[2]
    cdef vd weight[2]
    cdef int g, half
    for g in range(2 * LANES):
        lanes(shift)[g] = (g + 0.999999 * lanes(&u)[0] + 5e-7) / (2 * LANES)
    for g in range(NOISE_NODES):
        for half in range(2):
            logistic_node(law, usual + 0.5 * reach, max(cloud.noise_breadth, reach / 3.0),
                          (shift[half] + <double>g) * (1.0 / NOISE_NODES), V + half, weight + half)
        nodes[2 * g] = narrow(weight[0], weight[1]) - splatf(log(NOISE_NODES * sqrt(2.0 * M_PI)))
        nodes[2 * g + 1] = narrow(V[0], V[1])


cdef inline vf choose_noise(Cloud* cloud, const vf* nodes, vf error, vf variance, vf* chosen) noexcept nogil:
    """log p(y | past) with the row's V summed out over the nodes, and one V drawn from their posterior."""
    cdef vf exponent[NOISE_NODES]
    cdef vf running[NOISE_NODES]
    cdef vf top = splatf(-1e37), total = splatf(0.0), z, u
    cdef vf square = splatf(cloud.noise_sigma * cloud.noise_sigma), mu = splatf(cloud.noise_mu)
    cdef int g
    for g in range(NOISE_NODES):
        running[g] = rsqrtf(variance + square * nodes[2 * g + 1])
        z = (error + mu - mu * nodes[2 * g + 1]) * running[g]
        exponent[g] = nodes[2 * g] - splatf(0.5) * z * z
        top = vmaxf(exponent[g], top)
    for g in range(NOISE_NODES):
        total = total + running[g] * vexpf(exponent[g] - top)
        running[g] = total
    u = uniformf(&cloud.rng) * total
    z = nodes[1]
    for g in range(1, NOISE_NODES):
        z = if_lessf(running[g - 1], u, nodes[2 * g + 1], z)
    chosen[0] = z
    return top + vlogf(total)


cdef inline void assimilate(Cloud* cloud, double y, const vd* d, vd* work, const int r, const int q) noexcept nogil:
    """Condition on one row: y less its fixed effects, with the random effects' columns d."""
    cdef int i, half, m = r + q
    cdef bint summed = cloud.model.noise != NORMAL and not cloud.model.shared_noise
    cdef Py_ssize_t k, s
    cdef vd error[2]
    cdef vd variance[2]
    cdef vf nodes[2 * NOISE_NODES]
    cdef vf fit, chosen
    cdef vd V, precision, surprise, gain, link
    cdef vd* particle = cloud.particles + (cloud.best // LANES) * cloud.fields
    cdef vd* Pz
    cdef vd* slot
    if summed:
        multiply_row(work, particle + STATE + m, d, r, q)
        error[0] = y - observe(particle + STATE, d, r, q)
        variance[0] = observe(work, d, r, q)
        place_noise_nodes(cloud, lanes(error)[cloud.best % LANES], lanes(variance)[cloud.best % LANES], nodes)
    for k in range(0, cloud.n, 2):
        for half in range(2):
            particle = cloud.particles + (k + half) * cloud.fields
            multiply_row(work + half * m, particle + STATE + m, d, r, q)
            error[half] = y - observe(particle + STATE, d, r, q)
            variance[half] = vmax(observe(work + half * m, d, r, q), splat(0.0))
        if summed:
            fit = choose_noise(cloud, nodes, narrow(error[0], error[1]), narrow(variance[0], variance[1]), &chosen)
        for half in range(2):
            particle = cloud.particles + (k + half) * cloud.fields
            Pz = work + half * m
            V = (second_half(chosen) if half else first_half(chosen)) if summed else particle[NOISE_V]
            precision = rcp(variance[half] + (cloud.noise_sigma * cloud.noise_sigma) * V)
            surprise = error[half] - cloud.noise_mu * (V - 1.0)
            gain = precision * surprise
            if summed:
                link = second_half(fit) if half else first_half(fit)
            else:
                link = 0.5 * (vlog(precision * (0.5 / M_PI)) - gain * surprise)
            particle[LOG_WEIGHT] = vmax(particle[LOG_WEIGHT] + link, splat(-1e300))  # NaN becomes the bound too
            for i in range(m):
                particle[STATE + i] = particle[STATE + i] + gain * Pz[i]
            subtract_outer(particle + STATE + m, Pz, precision, m)
            for s in range(cloud.slots):
                slot = particle + STATE + m + m * m + s * (m + 2)
                link = observe(slot, d, r, q)
                slot[m] = slot[m] + link * gain
                slot[m + 1] = slot[m + 1] - link * link * precision
                for i in range(m):
                    slot[i] = slot[i] - link * precision * Pz[i]


cdef double weigh(Cloud* cloud, double* effective) noexcept nogil:
    """Fill `priority` and `best`, and return the log of the total weight, which estimates log p(y so far)."""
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
    effective[0] = lane_sum(first) ** 2 / (lane_sum(second) * cloud.n * LANES)
    return largest + log(lane_sum(second))


cdef void resample(Cloud* cloud) noexcept nogil:
    """Systematic resampling in proportion to the square root of the weights; the rest of each weight stays.

    Resampling on the whole weight would kill the particles with a jump before the data can favour them.
    """
    cdef Py_ssize_t count = cloud.n * LANES, i, source = 0, k, best = cloud.best
    cdef const double* priority = lanes(cloud.priority)
    cdef vd total = splat(0.0), u = uniform(&cloud.rng)
    cdef double step, reached = priority[0]
    cdef double largest = field(cloud, cloud.particles, best)[LOG_WEIGHT * LANES]
    cdef double* to
    cdef const double* origin
    cdef int f
    for k in range(cloud.n):
        total = total + cloud.priority[k]
    step = lane_sum(total) / count
    for i in range(count):
        while reached < (i + lanes(&u)[0]) * step and source < count - 1:
            source += 1
            reached += priority[source]
        to = field(cloud, cloud.spare, i)
        origin = field(cloud, cloud.particles, source)
        for f in range(cloud.fields):
            to[f * LANES] = origin[f * LANES]
        if source == best:
            cloud.best = i
    cloud.particles, cloud.spare = cloud.spare, cloud.particles
    step = 0.5 * largest + log(step)
    for k in range(cloud.n):
        cloud.particles[k * cloud.fields + LOG_WEIGHT] = 0.5 * cloud.particles[k * cloud.fields + LOG_WEIGHT] + step
