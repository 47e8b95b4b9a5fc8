# What the next row holds for the cloud, worked out before the cloud crosses the cells that lead to it.
#
# Needs: Cloud (cloud.pxi), transition (dynamics.pxi).

cdef double SURPRISE = 60.0  # the squared z-score of a row above which jumps are aimed at it; blind ones serve below
cdef double SHOCK = 400.0  # and above which it may be an outlier of any size


cdef struct Sight:
    # Seen from the end of a cell, the row is load's + d'U + offset, for the processes' entries s of the state, if the
    # later V are typical.
    double load[2 * MOST_PROCESSES]
    double offset


cdef struct Outlook:
    # All times the row's g.
    double g
    double y  # less its fixed effects
    double side  # -1 or 1 if the response lies below or above y
    double error  # of the best particle's forecast with typical V,
    double variance  # that forecast's variance without the noise,
    double total  # and with it
    Py_ssize_t cells  # that could hold a jump
    Sight* sights  # (steps on the way, processes)
    vd* z  # the row's loadings on the state,
    vd* d  # and its end: those on the random effects


cdef void carve_outlook(Outlook* outlook, Arena* arena, Shape shape, Py_ssize_t steps) noexcept nogil:
    outlook.z = carve(arena, shape.r + shape.q)
    outlook.d = outlook.z + shape.r
    outlook.sights = <Sight*>carve_structs(arena, steps * shape.count, sizeof(Sight))


cdef inline Py_ssize_t next_response(const Arrays* A, Py_ssize_t step, Py_ssize_t stop) noexcept nogil:
    """The first step from this one on that has a response, or else the last before `stop`."""
    while step < stop - 1 and not has_response(A, step):
        step += 1
    return step


cdef double cell_move(const Cloud* cloud, const MeshCell* own, int c, Move* move) noexcept nogil:
    """Fill `move` for process c, the same in every lane, and return the cell's h. A cell with none changes nothing."""
    cdef Cell cell = splat_cell(own)
    transition(cloud.driver[c].kind, &cell, cloud.driver[c].rates, move)
    return first_lane(cell_mass(&cell, cloud.driver[c].rates[0]))


cdef inline vd unexplained(vd error, double side) noexcept nogil:
    """A forecast beyond the limit of a censored row has no error."""
    return side * vmax(side * error, splat(0.0)) if side else error


cdef void look_ahead(Cloud* cloud, Outlook* outlook, const Arrays* A, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """For the row of step `last`, from the start of step `first`."""
    cdef Shape S = cloud.shape
    cdef int i, c, at, form, m = S.r + S.q
    cdef Py_ssize_t step, row = A.row[last]
    cdef Particle* best = particle_at(cloud, cloud.best // LANES)
    cdef vd* load = cloud.work
    cdef double h, V, impact, noise_V = 1.0, offset
    cdef const Driver* driver
    cdef Sight* sight
    cdef Move move
    outlook.g = 1.0 if A.log_scale == NULL else exp(-A.log_scale[row])
    outlook.side = A.side[row] if cloud.setup.censored and A.side != NULL else 0.0
    outlook.y, outlook.variance, outlook.cells = outlook.g * A.y[row], 0.0, 0
    clear(load, S.r)
    for c in range(S.count):
        load[level_of(S, c)] = splat(outlook.g)
    for i in range(S.q):
        load[S.r + i] = splat(outlook.g * A.D[row * S.q + i])
    copy(outlook.z, load, m)
    if cloud.setup.shared_noise:
        noise_V = best_lane(cloud, best.noise_V)
    elif cloud.setup.noise != NORMAL:
        noise_V = peak(cloud.noise_law.p, cloud.noise_law.a, cloud.noise_law.b)
    offset = cloud.noise_mu * (noise_V - 1.0)
    for step in range(last, first - 1, -1):
        for c in range(S.count - 1, -1, -1):
            driver, sight = cloud.driver + c, outlook.sights + (step - first) * S.count + c
            at, form, sight.offset = level_of(S, c), form_of(S, c), offset
            for i in range(S.r):
                sight.load[i] = first_lane(load[i])
            h = cell_move(cloud, A.cells + S.count * step + c, c, &move)
            V = h * typical_ratio(driver.family, driver.nu, h)
            impact = first_lane(dot(load + at, &move.b0, order_of(form)))
            offset += impact * driver.mu * (V - h)
            outlook.variance += (impact * driver.sigma) ** 2 * V
            outlook.cells += h > 0 and driver.family != NORMAL
            advance_mean(load + at, form, &move, True)
    if m:
        multiply(load + m, mean_of(best) + m, load, 0, m, m)
    outlook.variance += max(best_lane(cloud, dot(load + m, load, m)), 0.0)
    outlook.error = best_lane(cloud, unexplained(outlook.y - offset - dot(mean_of(best), load, m), outlook.side))
    outlook.total = outlook.variance + cloud.noise_sigma ** 2 * noise_V


cdef inline bint exceeds(const Outlook* outlook, double square) noexcept nogil:
    return outlook.error * outlook.error > square * outlook.total
