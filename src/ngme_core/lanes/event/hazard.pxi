# A block's share of the event: its nodes, and what the parameters make of them. nodes.pxi has the model.
#
# Needs: Block (block.pxi), nodes.pxi, baseline.pxi, Part (mixing.pxi).


cdef struct Link:
    # Arrays have an entry for each step, which is zero if the step has no node.
    double alpha
    vd* offset
    vd* X  # (p, n)
    vd* D  # (n, q)
    vd* fixed  # offset + X beta


cdef struct Path:
    # A draw of (U, W), and what the rows and the event make of it.
    vd* size[MOST_PROCESSES]  # each innovation plus mu h, which keeps its digits however small V is
    vd* fitted  # z's of each row
    vd* signal[MOST_LINKS]
    vd* gradient  # d log S / d eta
    vd* white  # N of U = mu (V - 1) + sqrt(V) root N
    vd V  # of the effects
    vd hazard  # its sum over the nodes
    vd log_S


cdef struct Response:
    # Of the posterior mean to the gradient of log S, for one cell or row; see tilt.pxi.
    vd* change  # of its gradient u
    vd* by_variance  # what that adds to the score of the log of its variance


cdef struct Hazard:
    int links
    Link link[MOST_LINKS]
    Baseline baseline
    vd* W
    vd* low
    vd* high
    vd* count
    vd* mass
    vd* mass_slopes  # (n, baseline's size): d log mass / d b
    vd event_time  # 0 if there is none
    vd log_baseline  # at that time,
    vd* baseline_slopes  # and its derivatives in b
    vd linear  # w'gamma
    vd* load  # eta's loadings on the processes (r)
    Path path
    Path proposal
    Part effects  # for the transport of their V
    Response response[MOST_PROCESSES + 1]  # of each process, and then the noise
    vd* tilt  # the event's part of the score
    vd* work


cdef void carve_path(Path* path, Arena* arena, const Arrays* A, Py_ssize_t n) noexcept nogil:
    cdef int i
    for i in range(A.shape.count):
        path.size[i] = carve(arena, n)
    for i in range(A.nodes.links):
        path.signal[i] = carve(arena, n)
    path.fitted, path.gradient, path.white = carve(arena, n), carve(arena, n), carve(arena, A.shape.q)


cdef void carve_hazard(Hazard* H, Arena* arena, const Arrays* A, int effects, Py_ssize_t n) noexcept nogil:
    cdef int i, q = A.shape.q
    H.links, H.baseline = A.nodes.links, A.nodes.baseline
    for i in range(H.links):
        H.link[i] = Link(0.0, carve(arena, n), carve(arena, n * A.p), carve(arena, n * q), carve(arena, n))
    H.W, H.load = carve(arena, A.nodes.covariates), carve(arena, A.shape.r)
    H.low, H.high, H.count, H.mass = carve(arena, n), carve(arena, n), carve(arena, n), carve(arena, n)
    H.mass_slopes, H.baseline_slopes = carve(arena, n * H.baseline.size), carve(arena, H.baseline.size)
    carve_path(&H.path, arena, A, n)
    carve_path(&H.proposal, arena, A, n)
    carve_part(&H.effects, arena, effects, 2)
    for i in range(A.shape.count + 1):
        H.response[i] = Response(carve(arena, n), carve(arena, n))
    H.tilt, H.work = carve(arena, A.layout.size), carve(arena, A.p + A.shape.r + 6 * q)


cdef void load_nodes(Block* B) noexcept nogil:
    """After `load_rows`."""
    cdef const Arrays* A = B.arrays
    cdef Hazard* H = &B.hazard
    cdef const double* numbers[LANES]
    cdef int lane, i, j, at, q = A.shape.q
    cdef Py_ssize_t k, step, node, n = B.n
    H.event_time, H.effects.h[0] = splat(0.0), splat(1.0)
    for lane in range(LANES):
        numbers[lane] = A.nodes.W + B.subject[lane] * A.nodes.covariates
    for j in range(A.nodes.covariates):
        H.W[j] = gather(numbers, j)
    for k in range(n):
        for lane in range(LANES):
            step = A.first[B.subject[lane]] + k
            node = A.nodes.of_step[step] if step < A.first[B.subject[lane] + 1] else -1
            numbers[lane] = A.nodes.numbers + node * A.nodes.width if node >= 0 else B.zeros
        H.low[k], H.high[k], H.count[k] = gather(numbers, LOW), gather(numbers, HIGH), gather(numbers, COUNT)
        H.event_time = H.event_time + H.count[k] * H.high[k]
        for i in range(H.links):
            at = LINKS + i * (1 + A.p + q)
            H.link[i].offset[k] = gather(numbers, at)
            for j in range(A.p):
                H.link[i].X[j * n + k] = gather(numbers, at + 1 + j)
            for j in range(q):
                H.link[i].D[k * q + j] = gather(numbers, at + 1 + A.p + j)


cdef void set_hazard(Block* B, const double* theta, bint fresh) noexcept nogil:
    """As `set_parameters`, while `B.theta` is still the old one."""
    cdef Hazard* H = &B.hazard
    cdef const Layout* at = &B.layout
    cdef Link* link
    cdef Py_ssize_t k, n = B.n
    cdef int i, j
    H.linear = splat(0.0)
    for j in range(B.arrays.nodes.covariates):
        H.linear = H.linear + theta[at.event + j] * H.W[j]
    process_loadings(&B.arrays.nodes, theta + at.alpha, B.shape, H.load)
    for i in range(H.links):
        link = H.link + i
        link.alpha = theta[at.alpha + i]
        if fresh or differs(theta, B.theta, 0, B.arrays.p):
            copy(link.fixed, link.offset, n)
            for j in range(B.arrays.p):
                for k in range(n):
                    link.fixed[k] = link.fixed[k] + theta[j] * link.X[j * n + k]
    if fresh or differs(theta, B.theta, at.baseline, H.baseline.size):
        set_baseline(&H.baseline, theta + at.baseline)
        H.log_baseline = log_baseline(&H.baseline, H.event_time, H.baseline_slopes)
        for k in range(n):
            H.mass[k] = baseline_mass(&H.baseline, H.low[k], H.high[k], H.mass_slopes + k * H.baseline.size)
