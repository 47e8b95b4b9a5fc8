# A block: one subject in each lane, copied out of the cohort's arrays so that its sweeps run in cache.

cdef enum:
    # What the backward pass keeps of a step, followed by a = Omega b (m).
    PULL, CURVATURE, SHRINK, PRECISION, RESIDUAL, GAIN

cdef enum:
    # What a subject carries between calls, besides the V of its steps.
    SHARED_V, SEEN_PROCESS_NU, SEEN_NOISE_NU, CARRIED

cdef enum:
    PARTS = 3  # whose V are sampled: see `list_parts`

cdef double GAL_FLOOR = 1e-8  # added to the V of GAL noise, whose 1 / V would swamp the elimination


cdef struct Cohort:
    # Subject i owns steps first[i] to first[i + 1]. A step has a mesh cell and at most one row.
    int kind
    int r
    int p
    int q
    Py_ssize_t subjects
    Py_ssize_t steps
    Py_ssize_t rows
    const int64_t* first
    const int64_t* row  # -1 for none
    const double* cells  # (steps, CELL_SIZE); unused without a process
    const double* y  # NaN for a row that is not conditioned on
    const double* X
    const double* D


cdef struct Model:
    int effects
    int process
    int noise
    bint shared_noise  # one V a subject
    bint exact  # every V is summed out, and nothing is sampled
    bint steer_process
    bint steer_noise
    int collapse_every  # sweeps; see collapsed.pxi


cdef struct Block:
    const Cohort* cohort
    Model model
    int r
    int q
    int size  # of the parameter vector
    int stride  # of `factor`
    bint has_rate
    Py_ssize_t n  # steps of the longest lane
    int64_t subject[LANES]
    Rng rng
    uint64_t clock  # counts sweeps, from anywhere

    const double* beta
    const double* root
    const double* skew
    double kappa
    double floor
    Effects effects
    Part process
    Part noise
    Part shared  # the noise's one V a subject, where it is sampled
    Grid shared_grid  # and where it is summed out

    const double* zeros  # a row of them, for padding
    vd* cells
    vd* y
    vd* X
    vd* D
    vd* centred  # y - X beta
    Move* move
    Move* move_slope  # d / d log kappa
    vd* mass_slope  # d log h / d log kappa
    vd log_jacobian
    vd log_jacobian_slope

    vd* factor
    vd* information  # Omega (q × q) and omega (q) of the random effects
    vd* posterior  # their covariance (q × q), mean (q) and whitened mean (q)
    vd* chol  # of I + V root' Omega root, with the reciprocals of its diagonal
    vd* loaded  # Omega root
    vd* normals
    vd* node_score
    vd* work


cdef inline int parameter_count(const Cohort* cohort) noexcept nogil:
    return cohort.p + cohort.q * (cohort.q + 1) + SCALARS


cdef inline Py_ssize_t even(Py_ssize_t n) noexcept nogil:
    return n + (n & 1)


cdef inline bint sums_noise(const Block* B) noexcept nogil:
    return B.model.exact and B.model.noise != NORMAL


cdef void carve_block(Block* B, Arena* arena, const Cohort* cohort, Model model, Py_ssize_t longest) noexcept nogil:
    cdef int r = cohort.r, q = cohort.q, m = r + q
    cdef Py_ssize_t n = even(longest), cells = n if r else 0
    B.cohort = cohort
    B.model = model
    B.r = r
    B.q = q
    B.size = parameter_count(cohort)
    B.has_rate = cohort.kind >= EXPONENTIAL
    B.stride = GAIN + m + ((r + 1) * (m + 1) + 1 if B.has_rate else 0)
    B.floor = GAL_FLOOR if model.noise == GAL else 0.0
    carve_effects(&B.effects, arena, model.effects, q, EXACT_DEPTH if model.exact else SAMPLED_DEPTH)
    carve_grid(&B.shared_grid, arena, sums_noise(B), EXACT_DEPTH)
    carve_part(&B.shared, arena, model.noise if model.shared_noise and not model.exact else NORMAL, 2)
    carve_part(&B.process, arena, model.process, cells)
    carve_part(&B.noise, arena, NORMAL if model.shared_noise else model.noise, n)
    B.zeros = lanes(carve(arena, max(cohort.p, q, CELL_SIZE)))
    B.cells = carve(arena, CELL_SIZE * cells)
    B.y = carve(arena, n)
    B.X = carve(arena, n * cohort.p)
    B.D = carve(arena, n * q)
    B.centred = carve(arena, n)
    B.move = <Move*>carve(arena, 6 * cells)
    B.move_slope = <Move*>carve(arena, 6 * cells * B.has_rate)
    B.mass_slope = carve(arena, cells * B.has_rate)
    B.factor = carve(arena, n * B.stride)
    B.information = carve(arena, q * (q + 1))
    B.posterior = carve(arena, q * (q + 2))
    B.chol = carve(arena, q * q)
    B.loaded = carve(arena, q * q)
    B.normals = carve(arena, n + 2 * q + 4)
    B.node_score = carve(arena, B.size)
    B.work = carve(arena, m * (m + 4))


cdef void load_rows(Block* B) noexcept nogil:
    """Copy in the subjects of `B.subject`. Lanes are padded with steps that change nothing."""
    cdef Cohort C = B.cohort[0]
    cdef int lane, i
    cdef Py_ssize_t k, n = 0, row
    cdef Py_ssize_t start[LANES]
    cdef Py_ssize_t length[LANES]
    cdef const double* cells[LANES]
    cdef const double* y[LANES]
    cdef const double* X[LANES]
    cdef const double* D[LANES]
    cdef const double* seen[LANES]
    cdef double one = 1.0
    for lane in range(LANES):
        start[lane] = C.first[B.subject[lane]]
        length[lane] = C.first[B.subject[lane] + 1] - start[lane]
        n = max(n, length[lane])
    B.n = n
    B.clock = 0
    B.effects.grid.count = B.shared_grid.count = 0
    B.process.normalised = B.noise.normalised = False
    B.noise.n = even(n)
    B.process.n = even(n) if B.r else 0
    B.shared.h[0] = splat(1.0)
    for k in range(even(n)):
        for lane in range(LANES):
            row = C.row[start[lane] + k] if k < length[lane] else -1
            cells[lane] = C.cells + CELL_SIZE * (start[lane] + k) if k < length[lane] else B.zeros
            if row < 0 or isnan(C.y[row]):
                y[lane] = X[lane] = D[lane] = seen[lane] = B.zeros
            else:
                y[lane], X[lane], D[lane], seen[lane] = C.y + row, C.X + row * C.p, C.D + row * C.q, &one
        B.noise.h[k] = gather(seen, 0)
        for i in range(CELL_SIZE if B.r else 0):
            B.cells[CELL_SIZE * k + i] = gather(cells, i)
        if k == n:
            break
        B.y[k] = gather(y, 0)
        for i in range(C.p):
            B.X[i * n + k] = gather(X, i)
        for i in range(C.q):
            B.D[k * C.q + i] = gather(D, i)


cdef void prefetch_subject(const Cohort* C, int64_t subject) noexcept nogil:
    """Start to read a subject that `load_rows` will soon want. A long one is left to the processor."""
    cdef int64_t start = C.first[subject], n = min(C.first[subject + 1] - start, 128), row = C.row[start]
    prefetch(C.row + start, 8 * n)
    if C.r:
        prefetch(C.cells + CELL_SIZE * start, 8 * CELL_SIZE * n)
    if row >= 0:
        prefetch(C.y + row, 8 * n)
        prefetch(C.X + row * C.p, 8 * C.p * n)
        prefetch(C.D + row * C.q, 8 * C.q * n)


cdef void set_rate(Block* B) noexcept nogil:
    cdef Py_ssize_t k
    cdef int kind = B.cohort.kind
    cdef double kappa = B.kappa
    cdef const vd* cell
    for k in range(B.process.n):
        cell = B.cells + CELL_SIZE * k
        B.process.h[k] = cell_mass(cell, kappa)
        transition(kind, cell, kappa, B.move + k)
        if B.has_rate:
            transition_slope(kind, cell, kappa, B.move_slope + k)
            B.mass_slope[k] = -cell[REACH] / (kappa * or_one(B.process.h[k]))
    if kind == GALERKIN_MATERN:
        B.log_jacobian = galerkin_log_jacobian(B.cells, B.n, kappa)
        B.log_jacobian_slope = (0.5 / RATE_STEP) * (
            galerkin_log_jacobian(B.cells, B.n, kappa * exp(RATE_STEP))
            - galerkin_log_jacobian(B.cells, B.n, kappa * exp(-RATE_STEP))
        )


cdef void set_parameters(Block* B, const double* theta, bint fresh) noexcept nogil:
    """Take the parameters `theta`, recomputing only what they change unless the rows are `fresh`."""
    cdef int i, p = B.cohort.p
    cdef const double* scalars = theta + B.size - SCALARS
    cdef Py_ssize_t k
    cdef vd* column
    if fresh or memcmp(theta, B.beta, p * sizeof(double)):
        copy(B.centred, B.y, B.n)
        for i in range(p):
            column = B.X + i * B.n
            for k in range(B.n):
                B.centred[k] = B.centred[k] - theta[i] * column[k]
    B.beta = theta
    B.root = theta + p
    B.skew = B.root + B.q * B.q
    B.effects.nu = exp(scalars[EFFECTS_LOG_NU])
    B.process.sigma = exp(scalars[PROCESS_LOG_SIGMA])
    B.process.mu = scalars[PROCESS_MU]
    B.process.nu = exp(scalars[PROCESS_LOG_NU])
    B.noise.sigma = exp(scalars[NOISE_LOG_SIGMA])
    B.noise.mu = scalars[NOISE_MU]
    B.noise.nu = exp(scalars[NOISE_LOG_NU])
    B.shared.nu = B.noise.nu
    if B.effects.family != NORMAL:
        B.effects.grid.law = law_of(B.effects.family, B.effects.nu, 1.0)
    if sums_noise(B):
        B.shared_grid.law = law_of(B.model.noise, B.noise.nu, 1.0)
    if fresh or B.kappa != exp(scalars[LOG_KAPPA]):
        B.kappa = exp(scalars[LOG_KAPPA])
        set_rate(B)


cdef void start_mixing(Block* B) noexcept nogil:
    """V = h everywhere. No sweep writes the evidence of an entry that only makes the count even."""
    cdef Part* parts[PARTS]
    cdef int i
    list_parts(B, parts)
    for i in range(PARTS):
        copy(parts[i].V, parts[i].h, parts[i].n)
        if parts[i].n:
            parts[i].evidence[parts[i].n - 1] = splat(0.0)


cdef inline void list_parts(Block* B, Part** parts) noexcept nogil:
    parts[0] = &B.shared
    parts[1] = &B.process
    parts[2] = &B.noise


cdef void settle(Block* B, Part* part) noexcept nogil:
    """Bring up to date what depends on the V of `part`."""
    cdef Py_ssize_t k
    if part.family == NORMAL:
        return
    transport(part)
    if part == &B.shared:
        for k in range(B.n):
            B.noise.V[k] = B.noise.h[k] * part.V[0]
            B.noise.drift[k] = part.drift[0]
        B.noise.rest[0] = part.rest[0]
    elif part == &B.process:
        hold_flat_prior(B)


cdef void settle_all(Block* B) noexcept nogil:
    cdef Part* parts[PARTS]
    cdef int i
    list_parts(B, parts)
    for i in range(PARTS):
        settle(B, parts[i])


cdef inline void hold_flat_prior(Block* B) noexcept nogil:
    """The Galerkin Matérn's first step has no V."""
    if B.cohort.kind == GALERKIN_MATERN:
        B.process.V[0] = B.process.h[0]
        B.process.drift[0] = splat(0.0)
        B.process.rest[0] = splat(0.0)


cdef void load_mixing(Block* B, const double* ratios, const double* carried, const double* theta) noexcept nogil:
    """Resume the chains from V / h (steps, 2), moving each V from the nu that its subject last saw."""
    cdef const double* scalars = theta + B.size - SCALARS
    cdef const double* own
    cdef Py_ssize_t k, start
    cdef int lane, i
    cdef vd change[PARTS]
    cdef Part* parts[PARTS]
    list_parts(B, parts)
    for lane in range(LANES):
        start = B.cohort.first[B.subject[lane]]
        for i in range(1, PARTS):
            if parts[i].family != NORMAL:
                for k in range(B.cohort.first[B.subject[lane] + 1] - start):
                    lanes(parts[i].V + k)[lane] *= ratios[2 * (start + k) + i - 1]
        own = carried + CARRIED * B.subject[lane]
        if B.shared.family != NORMAL:
            lanes(B.shared.V)[lane] = own[SHARED_V]
        lanes(change)[lane] = scalars[NOISE_LOG_NU] - own[SEEN_NOISE_NU]
        lanes(change + 1)[lane] = scalars[PROCESS_LOG_NU] - own[SEEN_PROCESS_NU]
    change[2] = change[0]
    for i in range(PARTS):
        # A subject that has seen no nu yet holds NaN, and stays.
        change[i] = blend(vabs(change[i]), change[i], splat(0.0))
        if parts[i].family != NORMAL and any_less(splat(0.0), vabs(change[i])):
            transport(parts[i])
            shift_shape(parts[i], change[i])
    settle_all(B)


cdef void store_mixing(Block* B, int used, double* ratios, double* carried, const double* theta) noexcept nogil:
    """The reverse of `load_mixing`, for the first `used` lanes. A V that is not finite restarts at h."""
    cdef const double* scalars = theta + B.size - SCALARS
    cdef double* own
    cdef Py_ssize_t k, start
    cdef int lane, i
    cdef vd ratio
    cdef Part* parts[PARTS]
    list_parts(B, parts)
    for i in range(PARTS):
        if parts[i].family != NORMAL:
            for k in range(parts[i].n):
                ratio = or_one(parts[i].V[k] / or_one(parts[i].h[k]))
                parts[i].evidence[k] = if_less(ratio, splat(1e30), ratio, splat(1.0))
    for lane in range(used):
        start = B.cohort.first[B.subject[lane]]
        for i in range(1, PARTS):
            if parts[i].family != NORMAL:
                for k in range(B.cohort.first[B.subject[lane] + 1] - start):
                    ratios[2 * (start + k) + i - 1] = lanes(parts[i].evidence + k)[lane]
        own = carried + CARRIED * B.subject[lane]
        if B.shared.family != NORMAL:
            own[SHARED_V] = lanes(B.shared.evidence)[lane]
        own[SEEN_PROCESS_NU] = scalars[PROCESS_LOG_NU]
        own[SEEN_NOISE_NU] = scalars[NOISE_LOG_NU]
