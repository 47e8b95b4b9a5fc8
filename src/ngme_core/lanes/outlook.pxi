# What the next row holds for the cloud, worked out before the cloud crosses the cells that lead to it.
#
# Needs: Cloud (cloud.pxi), transition (transition.pxi).

cdef double SURPRISE = 16.0  # the squared z-score of a row above which jumps are aimed at it
cdef double SHOCK = 400.0  # and above which it may be an outlier of any size


cdef struct Sight:
    # Seen from the end of a cell, the row is load'(level, slope) + d'U + offset, if the later V are typical.
    double load[2]
    double offset


cdef struct Outlook:
    double y  # less its fixed effects
    double error  # of the best particle's forecast with typical V,
    double variance  # that forecast's variance without the noise,
    double total  # and with it
    Py_ssize_t cells  # that could hold a jump
    Sight* sights  # one for each step on the way
    vd* d  # the row's columns of the random effects


cdef void carve_outlook(Outlook* outlook, Arena* arena, const Cohort* cohort, Py_ssize_t steps) noexcept nogil:
    outlook.d = carve(arena, cohort.q)
    outlook.sights = <Sight*>carve(arena, 1 + steps * sizeof(Sight) // sizeof(vd))


cdef inline bint has_response(const Cohort* cohort, Py_ssize_t step) noexcept nogil:
    return cohort.row[step] >= 0 and not isnan(cohort.y[cohort.row[step]])


cdef inline Py_ssize_t next_response(const Cohort* cohort, Py_ssize_t step, Py_ssize_t stop) noexcept nogil:
    """The first step from this one on that has a response, or else the last before `stop`."""
    while step < stop - 1 and not has_response(cohort, step):
        step += 1
    return step


cdef double cell_move(const Cohort* cohort, Py_ssize_t step, double kappa, Move* move) noexcept nogil:
    """Fill `move`, the same in every lane, and return the cell's h."""
    cdef vd cell[CELL_SIZE]
    cdef int i
    for i in range(CELL_SIZE):
        cell[i] = splat(cohort.cells[CELL_SIZE * step + i])
    transition(cohort.kind, cell, kappa, move)
    return first_lane(cell_mass(cell, kappa))


cdef double typical_ratio(int family, double nu, double h) noexcept nogil:
    """The most likely V / h, on the log scale."""
    cdef Prior prior = prior_of(family, nu, splat(h))
    return peak(first_lane(prior.p), first_lane(prior.a), first_lane(prior.b)) if family != NORMAL and h > 0 else 1.0


cdef void look_ahead(
    Cloud* cloud, Outlook* outlook, const Cohort* cohort, Py_ssize_t first, Py_ssize_t last, const double* beta
) noexcept nogil:
    """For the row of step `last`, from the start of step `first`."""
    cdef int i, r = cloud.r, m = r + cloud.q, lane = cloud.best % LANES
    cdef Py_ssize_t step, row = cohort.row[last]
    cdef const vd* best = cloud.particles + (cloud.best // LANES) * cloud.fields + STATE
    cdef vd* load = cloud.work
    cdef double h, V, impact, noise_V = 1.0, offset = 0.0
    cdef vd spread
    cdef Move move
    outlook.y, outlook.variance, outlook.cells = cohort.y[row], 0.0, 0
    for i in range(cohort.p):
        outlook.y -= cohort.X[row * cohort.p + i] * beta[i]
    clear(load, r)
    for i in range(cohort.q):
        load[r + i] = outlook.d[i] = splat(cohort.D[row * cohort.q + i])
    if cloud.model.shared_noise:
        noise_V = field(cloud, cloud.particles, cloud.best)[NOISE_V * LANES]
    elif cloud.model.noise != NORMAL:
        noise_V = peak(cloud.noise_law.p, cloud.noise_law.a, cloud.noise_law.b)
    offset = cloud.noise_mu * (noise_V - 1.0)
    if r:
        load[0] = splat(1.0)
        for step in range(last, first - 1, -1):
            outlook.sights[step - first] = Sight([first_lane(load[0]), first_lane(load[r - 1])], offset)
            h = cell_move(cohort, step, cloud.kappa, &move)
            V, impact = h * typical_ratio(cloud.model.process, cloud.nu, h), first_lane(dot(load, &move.b0, r))
            offset += impact * cloud.mu * (V - h)
            outlook.variance += (impact * cloud.sigma) ** 2 * V
            outlook.cells += h > 0
            move = transposed(&move)
            advance_mean(load, r, &move)
    if m:
        multiply(load + m, best + m, load, m, m)
    spread = dot(load + m, load, m)
    outlook.variance += max(lanes(&spread)[lane], 0.0)
    spread = dot(best, load, m)
    outlook.error = outlook.y - offset - lanes(&spread)[lane]
    outlook.total = outlook.variance + cloud.noise_sigma ** 2 * noise_V


cdef inline bint exceeds(const Outlook* outlook, double square) noexcept nogil:
    return outlook.error * outlook.error > square * outlook.total
