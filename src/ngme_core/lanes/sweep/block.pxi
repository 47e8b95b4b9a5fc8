# A block: one subject in each lane, copied out of the cohort's arrays so that its sweeps run in cache.
#
# Needs: inputs.pxi, Part (mixing.pxi), Effects (effects.pxi), Grid (quadrature.pxi), dynamics.pxi, galerkin.pxi,
# event/hazard.pxi, tempering/ladder.pxi.

cdef double NOISE_FLOOR = 1e-8  # added to a noise V that `reaches_zero`, as its 1 / V would swamp the elimination


cdef struct RowTerm:
    # A row given its V: exp(-precision (residual - z's)² / 2).
    vd precision
    vd residual


cdef struct Pivot:
    # What the later rows say of a cell's innovation; see factor.pxi.
    vd linear  # t
    vd curvature  # c
    vd shrink  # 1 / (1 + v c)


cdef struct Process:
    # Arrays have an entry for each of the block's n steps.
    Part part
    const Dynamics* kind
    double rates[MOST_RATES]
    Cell* cells
    Move* move
    Move* slopes[MOST_RATES]  # d move / d log rate
    vd* mass_slope  # d log h / d log kappa
    Pivot* pivot
    vd* gain  # (n, m): a
    vd* later  # (n, order, m + 1): the process's own rows of Omega and omega, which the rates' scores need


cdef struct Block:
    const int64_t* ticket  # see `cancelled`
    const Arrays* arrays
    Setup setup
    Shape shape
    Layout layout
    Py_ssize_t n  # steps of the longest lane
    int64_t subject[LANES]
    Rng rng
    uint64_t clock  # counts sweeps, from anywhere

    const double* theta
    const double* root
    const double* skew
    double floor
    Effects effects
    Process process[MOST_PROCESSES]
    Part noise
    Part shared  # the noise's one V a subject, where it is sampled
    Grid shared_grid  # and where it is summed out
    Hazard hazard
    Ladder ladder
    double power  # of the replica in use, which multiplies each row's precision
    int part_count
    Part* parts[MOST_PARTS]  # the processes, `noise` and `shared`

    # The rows, each times its g. A step without a row has zeros.
    vd* g
    vd* y
    vd* X  # (p, n)
    vd* D  # (n, q)
    vd* centred  # y - X beta, plus the excess
    vd* excess  # of a censored response over its limit y
    # And not times g:
    vd* S  # (s, n)
    vd* log_scale
    vd* side
    const double* zeros  # a row of them, for padding
    vd log_jacobian  # the sum of log g
    vd closed_jacobian
    vd closed_jacobian_slope

    RowTerm* rows
    vd* information  # Omega (q × q) and omega (q) of the random effects
    vd* posterior  # their covariance (q × q), mean (q) and whitened mean (q)
    vd* chol  # of I + V root' Omega root, with the reciprocals of its diagonal
    vd* loaded  # Omega root
    vd* normals  # (n, processes), and then 2 q for the effects
    vd* node_score
    vd* work


cdef inline Py_ssize_t even(Py_ssize_t n) noexcept nogil:
    return n + (n & 1)


cdef inline bint sums_noise(const Block* B) noexcept nogil:
    return B.setup.exact and B.setup.noise != NORMAL


cdef inline bint sums_effects(const Block* B) noexcept nogil:
    """Under an event's tilt their V is sampled with the path."""
    return B.effects.family != NORMAL and not B.setup.tilted


cdef inline void* carve_structs(Arena* arena, Py_ssize_t n, size_t size) noexcept nogil:
    return carve(arena, (n * size + sizeof(vd) - 1) // sizeof(vd))


cdef void carve_process(Block* B, Arena* arena, int c, Py_ssize_t n) noexcept nogil:
    cdef Process* own = B.process + c
    cdef int i, m = B.shape.r + B.shape.q
    own.kind = B.arrays.kinds[c]
    carve_part(&own.part, arena, B.setup.process[c], n)
    own.part.at, own.part.rates, own.part.first = B.layout.process[c], own.kind.rates, own.kind.closed
    own.part.steered = B.setup.steered[c]
    own.cells, own.move = <Cell*>carve_structs(arena, n, sizeof(Cell)), <Move*>carve_structs(arena, n, sizeof(Move))
    for i in range(MOST_RATES):
        own.slopes[i] = <Move*>carve_structs(arena, n * (i < own.kind.rates), sizeof(Move))
    own.mass_slope = carve(arena, n if own.kind.rates else 0)
    own.pivot, own.gain = <Pivot*>carve_structs(arena, n, sizeof(Pivot)), carve(arena, n * m)
    own.later = carve(arena, n * order_of(own.kind.form) * (m + 1) if own.kind.rates else 0)
    B.parts[c] = &own.part


cdef void carve_block(Block* B, Arena* arena, const Arrays* A, Setup setup, Py_ssize_t longest) noexcept nogil:
    cdef int c, count = A.shape.count, q = A.shape.q, m = A.shape.r + q
    cdef Py_ssize_t n = even(longest)
    B.arrays, B.setup, B.shape, B.layout = A, setup, A.shape, A.layout
    B.floor = NOISE_FLOOR if reaches_zero(setup.noise) else 0.0
    carve_effects(&B.effects, arena, setup.effects, q, EXACT_DEPTH if setup.exact else SAMPLED_DEPTH)
    carve_grid(&B.shared_grid, arena, sums_noise(B), EXACT_DEPTH)
    for c in range(count):
        carve_process(B, arena, c, n)
    carve_part(&B.noise, arena, NORMAL if setup.shared_noise else setup.noise, n)
    carve_part(&B.shared, arena, setup.noise if setup.shared_noise and not setup.exact else NORMAL, 2)
    B.noise.at, B.shared.at, B.noise.steered = B.layout.noise, B.layout.noise, setup.steered[count]
    B.parts[count], B.parts[count + 1], B.part_count = &B.noise, &B.shared, count + 2
    B.zeros = lanes(carve(arena, max(A.p, q, A.nodes.width, 4)))
    if setup.event:
        carve_hazard(&B.hazard, arena, A, setup.effects, n)
    B.y, B.X, B.D, B.centred = carve(arena, n), carve(arena, n * A.p), carve(arena, n * q), carve(arena, n)
    B.g = carve(arena, n) if A.log_scale != NULL else B.noise.h
    B.S, B.log_scale = carve(arena, n * A.s), carve(arena, n if A.log_scale != NULL else 0)
    B.side, B.excess = carve(arena, n if setup.censored else 0), carve(arena, n if setup.censored else 0)
    B.rows = <RowTerm*>carve_structs(arena, n, sizeof(RowTerm))
    B.information = carve(arena, q * (q + 1))
    B.posterior = carve(arena, q * (q + 2))
    B.chol = carve(arena, q * q)
    B.loaded = carve(arena, q * q)
    B.normals = carve(arena, n * max(count, 1) + 2 * q + 4)
    B.node_score = carve(arena, B.layout.size)
    B.work = carve(arena, m * (m + 5) + 2)
    carve_ladder(B, arena, n)


cdef void load_rows(Block* B) noexcept nogil:
    """Copy in the subjects of `B.subject`. Lanes are padded with steps that change nothing."""
    cdef Arrays A = B.arrays[0]
    cdef int lane, i, q = A.shape.q, count = A.shape.count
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
        start[lane] = A.first[B.subject[lane]]
        length[lane] = A.first[B.subject[lane] + 1] - start[lane]
        n = max(n, length[lane])
    B.n, B.clock = n, 0
    B.effects.grid.count = B.shared_grid.count = 0
    for i in range(count + 1):
        B.parts[i].n, B.parts[i].normalised = even(n), False
    B.shared.h[0] = splat(1.0)
    for k in range(even(n)):
        for lane in range(LANES):
            row = A.row[start[lane] + k] if k < length[lane] else -1
            if row < 0 or isnan(A.y[row]):
                y[lane] = X[lane] = D[lane] = seen[lane] = B.zeros
            else:
                y[lane], X[lane], D[lane], seen[lane] = A.y + row, A.X + row * A.p, A.D + row * q, &one
        B.noise.h[k] = gather(seen, 0)
        for i in range(count):
            for lane in range(LANES):
                cells[lane] = &A.cells[count * (start[lane] + k) + i].width if k < length[lane] else B.zeros
            B.process[i].cells[k] = gather_cell(cells)
        if k == n:
            break
        B.y[k] = gather(y, 0)
        for i in range(A.p):
            B.X[i * n + k] = gather(X, i)
        for i in range(q):
            B.D[k * q + i] = gather(D, i)
    if A.log_scale != NULL:
        copy(B.g, B.noise.h, n)
        load_column(B, B.log_scale, A.log_scale, 1)
    for i in range(A.s):
        load_column(B, B.S + i * n, A.S + i, A.s)
    if B.setup.censored:
        load_column(B, B.side, A.side, 1)
        clear(B.excess, n)
    if B.setup.event:
        load_nodes(B)


cdef void load_column(const Block* B, vd* to, const double* source, int stride) noexcept nogil:
    """One number for each row that has a response. A NULL source is all zero."""
    cdef const Arrays* A = B.arrays
    cdef Py_ssize_t step, start
    cdef int lane
    clear(to, B.n)
    for lane in range(LANES if source != NULL else 0):
        start = A.first[B.subject[lane]]
        for step in range(start, A.first[B.subject[lane] + 1]):
            if has_response(A, step):
                lanes(to + step - start)[lane] = source[A.row[step] * stride]


cdef void prefetch_subject(const Arrays* A, int64_t subject) noexcept nogil:
    """Start to read a subject that `load_rows` will soon want. A long one is left to the processor."""
    cdef int64_t start = A.first[subject], n = min(A.first[subject + 1] - start, 128), row = A.row[start]
    prefetch(A.row + start, 8 * n)
    prefetch(A.cells + A.shape.count * start, sizeof(MeshCell) * A.shape.count * n)
    if row >= 0:
        prefetch(A.y + row, 8 * n)
        prefetch(A.X + row * A.p, 8 * A.p * n)
        prefetch(A.D + row * A.shape.q, 8 * A.shape.q * n)


cdef void set_rates(Block* B, Process* own, const double* logs) noexcept nogil:
    """Fill the process's h, T and b, and their derivatives."""
    cdef Py_ssize_t k, n = own.part.n
    cdef int i
    for i in range(MOST_RATES):
        own.rates[i] = exp(logs[i]) if i < own.kind.rates else 1.0
    cdef double kappa = own.rates[0]
    for k in range(n):
        own.part.h[k] = cell_mass(own.cells + k, kappa)
        transition(own.kind, own.cells + k, own.rates, own.move + k)
    for i in range(own.kind.rates):
        transition_slopes(own.kind, own.cells, n, own.rates, i, own.slopes[i])
    if own.kind.rates:
        for k in range(n):
            own.mass_slope[k] = -own.cells[k].reach / (kappa * or_one(own.part.h[k]))
    if own.kind.closed:
        B.closed_jacobian = galerkin_log_jacobian(own.cells, B.n, kappa)
        B.closed_jacobian_slope = galerkin_jacobian_slope(own.cells, B.n, kappa)


cdef void set_scales(Block* B, const double* gamma) noexcept nogil:
    """Multiply each row by its new g = exp(-log_scale - S gamma) in place of the old."""
    cdef int i, q = B.shape.q
    cdef Py_ssize_t k, n = B.n
    cdef vd log_g, ratio
    B.log_jacobian = splat(0.0)
    for k in range(n):
        log_g = -B.log_scale[k]
        for i in range(B.arrays.s):
            log_g = log_g - gamma[i] * B.S[i * n + k]
        B.log_jacobian = B.log_jacobian + log_g
        ratio = vexp(log_g) / or_one(B.g[k])
        B.g[k], B.y[k] = ratio * B.g[k], ratio * B.y[k]
        for i in range(B.arrays.p):
            B.X[i * n + k] = ratio * B.X[i * n + k]
        for i in range(q):
            B.D[k * q + i] = ratio * B.D[k * q + i]
        if B.setup.censored:
            B.excess[k] = ratio * B.excess[k]


cdef void centre_rows(Block* B, const double* beta) noexcept nogil:
    cdef Py_ssize_t k, n = B.n
    cdef vd* centred = B.centred
    cdef const vd* column
    cdef int i
    copy(centred, B.y, n)
    for i in range(B.arrays.p):
        column = B.X + i * n
        for k in range(n):
            centred[k] = centred[k] - beta[i] * column[k]
    if B.setup.censored:
        for k in range(n):
            centred[k] = centred[k] + B.excess[k]


cdef inline bint differs(const double* one, const double* other, int start, int count) noexcept nogil:
    return memcmp(one + start, other + start, count * sizeof(double)) != 0


cdef void set_parameters(Block* B, const double* theta, bint fresh) noexcept nogil:
    """Take the parameters `theta`, recomputing only what they change unless the rows are `fresh`."""
    cdef const Layout* at = &B.layout
    cdef Part* part
    cdef int i
    if B.arrays.log_scale == NULL:
        B.log_jacobian = splat(0.0)
    elif fresh or differs(theta, B.theta, at.gamma, B.arrays.s):
        set_scales(B, theta + at.gamma)
    if fresh or differs(theta, B.theta, 0, at.event):
        centre_rows(B, theta)
    if B.setup.event:
        set_hazard(B, theta, fresh)
    for i in range(B.part_count):
        part = B.parts[i]
        part.sigma, part.mu = exp(theta[part.at + LOG_SIGMA]), theta[part.at + MU]
        part.nu = exp(theta[part.at + LOG_NU])
        if i < B.shape.count and (fresh or differs(theta, B.theta, part.at + LOG_RATES, part.rates)):
            set_rates(B, B.process + i, theta + part.at + LOG_RATES)
    B.theta, B.root, B.skew = theta, theta + at.root, theta + at.skew
    B.effects.nu = exp(theta[at.effects_nu])
    if B.effects.family != NORMAL:
        B.effects.grid.law = law_of(B.effects.family, B.effects.nu, 1.0)
    if sums_noise(B):
        B.shared_grid.law = law_of(B.setup.noise, B.noise.nu, 1.0)
