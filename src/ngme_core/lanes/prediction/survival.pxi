# The event in the filter: conditioning the cloud on survival over a node, and the risk in the time ahead.
#
# A node multiplies a particle's Normal by exp(-mass exp(eta)), which is a slight tilt. The particle takes the Normal
# with the same mean and covariance. One whose eta is too vague for that first draws a noisy value of it, which is
# exact, as a Normal is a mixture of narrower ones.
#
# Needs: Cloud (cloud.pxi), update_particle (assimilate.pxi), cell_move (outlook.pxi), event/nodes.pxi, Asked.

cdef enum:
    HERMITE_POINTS = 5

cdef double VAGUEST = 1.0  # the variance of eta up to which that rule is good to 1e-3
cdef double[HERMITE_POINTS] HERMITE_NODES = np.polynomial.hermite_e.hermegauss(HERMITE_POINTS)[0]
cdef double[HERMITE_POINTS] HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(HERMITE_POINTS)[1] / np.sqrt(2 * np.pi)


cdef struct Survival:
    const double* theta
    Baseline baseline
    double linear  # the subject's w'gamma
    vd* load  # eta's on the state (m)
    # For the risk ahead:
    vd* states  # a draw (m) from each particle
    vd* hazards  # and its cumulative hazard
    vd* normals
    vd* root  # (m × m)


cdef void carve_survival(Survival* survival, Arena* arena, int m, Py_ssize_t n) noexcept nogil:
    survival.load, survival.root = carve(arena, m), carve(arena, m * m)
    survival.states, survival.hazards = carve(arena, n * m), carve(arena, n)
    survival.normals = carve(arena, max(n, m) + 4)


cdef void start_survival(Survival* survival, const Arrays* A, const double* theta, Py_ssize_t subject) noexcept nogil:
    cdef int j
    survival.theta, survival.baseline, survival.linear = theta, A.nodes.baseline, 0.0
    set_baseline(&survival.baseline, theta + A.layout.baseline)
    process_loadings(&A.nodes, theta + A.layout.alpha, A.shape, survival.load)
    for j in range(A.nodes.covariates):
        survival.linear += theta[A.layout.event + j] * A.nodes.W[subject * A.nodes.covariates + j]


cdef double read_node(Survival* survival, const Arrays* A, const double* numbers, double linear) noexcept nogil:
    """Finish `load`, and return the log of the node's hazard at a state of zero. `linear` is w'gamma."""
    cdef const double* alpha = survival.theta + A.layout.alpha
    cdef const double* link
    cdef vd slopes[MOST_KNOTS]
    cdef vd mass
    cdef vd* load = survival.load + A.shape.r
    cdef int i, j
    clear(load, A.shape.q)
    for i in range(A.nodes.links):
        link = numbers + LINKS + i * (1 + A.shape.q)
        linear += alpha[i] * link[0]
        for j in range(A.shape.q):
            load[j] = load[j] + alpha[i] * link[1 + j]
    mass = baseline_mass(&survival.baseline, splat(numbers[LOW]), splat(numbers[HIGH]), slopes)
    return linear + log(first_lane(mass))


cdef void survive(Cloud* cloud, const Arrays* A, Py_ssize_t node) noexcept nogil:
    cdef Survival* survival = &cloud.survival
    cdef int i, m = cloud.shape.r + cloud.shape.q
    cdef double offset = read_node(survival, A, A.nodes.numbers + node * A.nodes.width, survival.linear)
    cdef const vd* load = survival.load
    cdef vd* Pz = cloud.work
    cdef vd* x
    cdef vd zero = splat(0.0), variance, precision, sd, eta, least, term, total, first, second
    cdef vf normals, spare
    cdef Particle* particle
    cdef Py_ssize_t k
    for k in range(cloud.n if m else 0):
        particle = particle_at(cloud, k)
        x = mean_of(particle)
        multiply(Pz, x + m, load, 0, m, m)
        variance = dot(Pz, load, m)
        if any_less(splat(VAGUEST), variance):
            normal_pair(&cloud.rng, &normals, &spare)
            precision = vmax(variance - VAGUEST, zero) / or_one(variance * variance)
            update_particle(cloud, particle, load, Pz, vsqrt(precision) * first_half(normals), precision, m)
            multiply(Pz, x + m, load, 0, m, m)
            variance = dot(Pz, load, m)
        sd = vsqrt(vmin(vmax(variance, splat(1e-12)), splat(VAGUEST)))
        eta = vmin(offset + dot(x, load, m), splat(300.0))
        least = vexp(eta + sd * HERMITE_NODES[0])
        total = first = second = zero
        for i in range(HERMITE_POINTS):
            term = HERMITE_WEIGHTS[i] * (vexp(least - vexp(eta + sd * HERMITE_NODES[i])) if i else splat(1.0))
            total, first = total + term, first + term * HERMITE_NODES[i]
            second = second + term * HERMITE_NODES[i] * HERMITE_NODES[i]
        particle.log_weight = vmax(particle.log_weight + vlog(total) - least, splat(-1e300))
        first, second = first / total, second / total
        variance = vmax(variance, sd * sd)
        update_particle(cloud, particle, load, Pz, first * sd / variance, (1.0 - second + first * first) / variance, m)


cdef void draw_states(Cloud* cloud) noexcept nogil:
    """One from each particle's Normal, by a Cholesky factor that allows a singular covariance."""
    cdef Survival* survival = &cloud.survival
    cdef int i, j, m = cloud.shape.r + cloud.shape.q
    cdef vd* L = survival.root
    cdef const vd* x
    cdef vd rest
    cdef Py_ssize_t k
    for k in range(cloud.n):
        x = mean_of(particle_at(cloud, k))
        fill_normals(&cloud.rng, survival.normals, m)
        for i in range(m):
            for j in range(i + 1):
                rest = x[m + j * m + i] - dot(L + i * m, L + j * m, j)
                if j < i:
                    L[i * m + j] = blend(L[j * m + j], rest / or_one(L[j * m + j]), splat(0.0))
                else:
                    L[i * m + i] = blend(rest - 1e-12 * x[m + i * m + i], vsqrt(vabs(rest)), splat(0.0))
            survival.states[k * m + i] = x[i] + dot(L + i * m, survival.normals, i + 1)


cdef void move_states(Cloud* cloud, int c, const MeshCell* cell) noexcept nogil:
    """Across a cell of process c, with innovations from their prior."""
    cdef Survival* survival = &cloud.survival
    cdef const Driver* driver = cloud.driver + c
    cdef int at = level_of(cloud.shape, c), form = form_of(cloud.shape, c), m = cloud.shape.r + cloud.shape.q
    cdef Move move
    cdef double h = cell_move(cloud, cell, c, &move)
    cdef vd V = splat(h)
    cdef Law law
    cdef vf ratios
    cdef Py_ssize_t k
    if h <= 0:
        return
    if driver.family != NORMAL:
        law = law_of(driver.family, driver.nu, h)
    fill_normals(&cloud.rng, survival.normals, cloud.n)
    for k in range(cloud.n):
        if driver.family != NORMAL:
            ratios = ratios if k & 1 else draw_ratios(&cloud.rng, driver.family, &law)
            V = h * half_of(&ratios, k & 1)
        advance_mean(survival.states + k * m + at, form, &move, False)
        add_innovation(survival.states + k * m + at, &move.b0,
                       driver.mu * (V - h) + driver.sigma * vsqrt(V) * survival.normals[k], form)


cdef void answer_risk(Cloud* cloud, const Arrays* A, const Ahead* ahead, Py_ssize_t j) noexcept nogil:
    """After `weigh`: the chance of the event by the end of each node ahead, from one path for each particle."""
    cdef Survival* survival = &cloud.survival
    cdef int c, count = cloud.shape.count, m = cloud.shape.r + cloud.shape.q
    cdef Py_ssize_t k, step = 0, node
    cdef double offset
    cdef vd total, lost, weight
    draw_states(cloud)
    clear(survival.hazards, cloud.n)
    for node in range(ahead.nodes):
        while step <= ahead.step_of_node[node]:
            for c in range(count):
                move_states(cloud, c, ahead.cells + step * count + c)
            step += 1
        offset = read_node(survival, A, ahead.numbers + (j * ahead.nodes + node) * A.nodes.width, survival.linear)
        total = lost = splat(0.0)
        for k in range(cloud.n):
            survival.hazards[k] = survival.hazards[k] + vexp(offset + dot(survival.states + k * m, survival.load, m))
            weight = if_less(survival.hazards[k], splat(INFINITY), survival.hazards[k], splat(1e3))
            weight, total = (1.0 - vexp(-weight)) * cloud.priority[k], total + cloud.priority[k] * cloud.priority[k]
            lost = lost + weight * cloud.priority[k]
        ahead.risks[j * ahead.nodes + node] = lane_sum(lost) / lane_sum(total)
