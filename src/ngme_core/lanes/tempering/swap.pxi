# Swaps of V between two neighbouring replicas, one stretch of steps at a time. See ladder.pxi.
#
# Whole states would seldom be swapped on a long series, as its swings would all have to suit both powers at once.
# For the colder replica a and the hotter b, whose V in the stretch are A and B, the log of Metropolis's ratio is
#
#     l_a(B) + l_b(A) - l_a(A) - l_b(B) + (beta_a - beta_b) (H(A) - H(B)),
#
# where l_a is a's log p_beta(y | V), with its own V outside the stretch. The part of l that depends on the stretch has
# two terms. A Kalman filter through the stretch gives the density of its rows, and the state N(x, P) at its end. The
# later rows have the likelihood exp(-s' Omega s / 2 + omega's) in that state, from the backward pass of factor.pxi,
# and the second term is the log of its mean. So all stretches together cost three passes of each replica.
#
# Needs: eliminate_steps (factor.pxi), LogProduct and log_likelihood (likelihood.pxi), add_heat (heat.pxi).

cdef enum:
    STRETCH = 64  # steps. A swing with its jumps should fit into one; from 40 to 100 did equally well.

cdef double LEAST_PIVOT = 1e-13  # of a variance in P, below which what the earlier entries leave of it is rounding


cdef struct SwapWork:
    # A filter is the state's x (m) and then its P (m × m). What later rows say is Omega (m × m) and then omega (m).
    vd* heat[2]  # each replica's share of H at each step
    vd* later[2]  # at the end of each stretch
    vd* kept  # each replica's filter, with its own V
    vd* tried  # and with the other's V in the stretch
    vd* scratch
    vd widest  # the largest variance that a filter has met, in those of its row


cdef inline int filter_size(Shape S) noexcept nogil:
    return (S.r + S.q) * (S.r + S.q + 1)


cdef void carve_swap(SwapWork* swap, Arena* arena, Shape S, Py_ssize_t n) noexcept nogil:
    cdef int r
    for r in range(2):
        swap.heat[r] = carve(arena, n)
        swap.later[r] = carve(arena, (n // STRETCH + 2) * filter_size(S))
    swap.kept = carve(arena, 2 * filter_size(S))
    swap.tried = carve(arena, 2 * filter_size(S))
    swap.scratch = carve(arena, 3 * filter_size(S) + 3)


cdef void start_filter(const Block* B, vd effects_V, vd* x) noexcept nogil:
    """The processes are at zero, and U has its prior."""
    cdef int i, j, k, r = B.shape.r, q = B.shape.q, m = r + q
    cdef vd* P = x + m
    cdef double covariance
    clear(x, filter_size(B.shape))
    for i in range(q):
        x[r + i] = B.skew[i] * (effects_V - 1.0)
        for j in range(i, q):
            covariance = 0.0
            for k in range(q):
                covariance += B.root[i * q + k] * B.root[j * q + k]
            P[(r + i) * m + r + j] = covariance * effects_V


cdef inline void predict_cell(
    const Process* process, Py_ssize_t k, vd V, vd* x, vd* P, int at, int form, int m
) noexcept nogil:
    """x <- T x + b mu (V - h) and P <- T P T' + sigma² V b b'."""
    cdef vd variance = process.part.sigma ** 2 * V
    cdef vd b[2]
    cdef int i, j
    advance_mean(x + at, form, process.move + k, False)
    advance_matrix(P, at, form, m, process.move + k, False)
    direction(b, form, process.move + k)
    add_innovation(x + at, b, process.part.mu * (V - process.part.h[k]), form)
    for i in range(order_of(form)):
        for j in range(i, order_of(form)):
            P[(at + i) * m + at + j] = P[(at + i) * m + at + j] + variance * b[i] * b[j]


cdef inline vd filter_steps(
    Block* B, const Replica* replica, const Replica* donor, vd* x, Py_ssize_t start, Py_ssize_t stop, Shape S
) noexcept nogil:
    """Carry the filter at `x` through these steps, at the replica's power and with the donor's V. The result is the log
    of the density of their rows, up to a constant. There must be room for m more vectors after the filter.
    """
    cdef int i, c, m = S.r + S.q
    cdef vd* P = x + m
    cdef vd* Pz = P + m * m
    cdef const vd* noise_V = donor.V[S.count] if B.noise.family != NORMAL else replica.V[S.count]
    cdef double row_scale = B.noise.sigma ** 2 / replica.power
    cdef LogProduct precisions = LogProduct(splat(1.0), splat(0.0))
    cdef vd squares = splat(0.0), widest = B.ladder.swap.widest
    cdef vd h, error, state_variance, row_variance, precision
    cdef const vd* d
    cdef Py_ssize_t k
    for k in range(start, stop):
        for c in range(S.count):
            predict_cell(B.process + c, k, donor.V[c][k], x, P, level_of(S, c), form_of(S, c), m)
        d = B.D + k * S.q
        h = B.noise.h[k]
        multiply_row(Pz, P, B.g[k], d, S)
        error = donor.centred[k] - B.noise.mu * (noise_V[k] - h) - observe(x, B.g[k], d, S)
        state_variance = observe(Pz, B.g[k], d, S)
        row_variance = row_scale * (noise_V[k] + B.floor) + (1.0 - h)  # a step with no row must change nothing
        widest = vmax(widest, state_variance / row_variance)
        precision = rcp(state_variance + row_variance)
        squares = squares + error * error * precision
        multiply_in(&precisions, precision)
        for i in range(m):
            x[i] = x[i] + error * precision * Pz[i]
        subtract_outer(P, Pz, precision, m)
    B.ladder.swap.widest = widest
    return 0.5 * (precisions.total + vlog(precisions.product) - squares)


cdef vd log_mean_of_later(const vd* x, const vd* later, vd* scratch, int m) noexcept nogil:
    """log E exp(-s' Omega s / 2 + omega's) for s ~ N(x, P).

    P is a sum of terms v b b', by its LDL' factor, and each is eliminated as a cell is in factor.pxi.
    """
    cdef const vd* omega = later + m * m
    cdef vd* P = scratch
    cdef vd* Omega = P + m * m
    cdef vd* gradient = Omega + m * m
    cdef vd* b = gradient + m
    cdef vd* a = b + m
    cdef vd total = splat(0.0), v, inverse, shrink, t
    cdef int i, j
    copy(P, x + m, m * m)
    copy(Omega, later, m * m)
    multiply(a, Omega, x, 0, m, m)
    for i in range(m):
        gradient[i] = omega[i] - a[i]
        total = total + x[i] * (gradient[i] + omega[i])
    for i in range(m):
        v = if_less(LEAST_PIVOT * x[m + i * m + i], P[i * m + i], P[i * m + i], splat(0.0))
        inverse = blend(v, rcp(or_one(v)), splat(0.0))
        clear(b, i)
        for j in range(i, m):
            b[j] = P[i * m + j] * inverse
        subtract_outer(P, b, v, m)
        multiply(a, Omega, b, 0, m, m)
        shrink = rcp(1.0 + v * dot(a, b, m))
        t = dot(gradient, b, m)
        total = total + v * shrink * t * t + vlog(shrink)
        subtract_outer(Omega, a, v * shrink, m)
        for j in range(m):
            gradient[j] = gradient[j] - a[j] * (v * shrink * t)
    return 0.5 * total


cdef inline vd filter_copy(
    Block* B, const Replica* replica, const Replica* donor, vd* x, Py_ssize_t start, Py_ssize_t stop, Shape S
) noexcept nogil:
    """`filter_steps` of a small state, in registers."""
    cdef vd work[SMALL_WORK]
    cdef vd density
    copy(work, x, filter_size(S))
    density = filter_steps(B, replica, donor, work, start, stop, S)
    copy(x, work, filter_size(S))
    return density


cdef vd filter_stretch(
    Block* B, const Replica* replica, const Replica* donor, vd* x, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef vd* scratch = B.ladder.swap.scratch
    cdef vd density
    if same_shape(B.shape, simple(1, SHEAR, 1)):
        return filter_copy(B, replica, donor, x, start, stop, simple(1, SHEAR, 1))
    if same_shape(B.shape, trend_and_swings()):
        return filter_copy(B, replica, donor, x, start, stop, trend_and_swings())
    if B.shape.r == 1 and B.shape.q == 1:
        return filter_copy(B, replica, donor, x, start, stop, simple(1, DECAY, 1))
    copy(scratch, x, filter_size(B.shape))
    density = filter_steps(B, replica, donor, scratch, start, stop, B.shape)
    copy(x, scratch, filter_size(B.shape))
    return density


cdef inline void eliminate_copy(Block* B, vd* later, Py_ssize_t start, Py_ssize_t stop, Shape S) noexcept nogil:
    """`eliminate_steps` of a small state, in registers."""
    cdef vd work[SMALL_WORK]
    copy(work, later, filter_size(S))
    eliminate_steps(B, work, start, stop, S)
    copy(later, work, filter_size(S))


cdef void eliminate_stretch(Block* B, vd* later, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef vd* scratch = B.ladder.swap.scratch
    if same_shape(B.shape, simple(1, SHEAR, 1)):
        eliminate_copy(B, later, start, stop, simple(1, SHEAR, 1))
    elif same_shape(B.shape, trend_and_swings()):
        eliminate_copy(B, later, start, stop, trend_and_swings())
    else:
        copy(scratch, later, filter_size(B.shape))
        eliminate_steps(B, scratch, start, stop, B.shape)
        copy(later, scratch, filter_size(B.shape))


cdef vd heat_gain(const Block* B, const Replica* pair, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """(beta_a - beta_b) (H(A) - H(B))."""
    cdef const SwapWork* swap = &B.ladder.swap
    cdef vd total = splat(0.0)
    cdef Py_ssize_t k
    for k in range(start, stop):
        total = total + (swap.heat[0][k] - swap.heat[1][k])
    return (pair[0].power - pair[1].power) * total


cdef void swap_stretch(Block* B, Replica* pair, Py_ssize_t stretch, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef SwapWork* swap = &B.ladder.swap
    cdef int r, i, size = filter_size(B.shape), m = B.shape.r + B.shape.q
    cdef vd gain = heat_gain(B, pair, start, stop) - vlog(uniform(&B.rng))
    cdef vd* kept
    cdef vd* tried
    cdef const vd* later
    copy(swap.tried, swap.kept, 2 * size)
    for r in range(2):
        kept = swap.kept + r * size
        tried = swap.tried + r * size
        gain = gain + filter_stretch(B, pair + r, pair + 1 - r, tried, start, stop)
        gain = gain - filter_stretch(B, pair + r, pair + r, kept, start, stop)
        if stop < B.n:
            later = swap.later[r] + stretch * size
            gain = gain + log_mean_of_later(tried, later, swap.scratch, m)
            gain = gain - log_mean_of_later(kept, later, swap.scratch, m)
    gain = if_less(swap.widest, splat(WIDEST_JUMP), gain, splat(0.0))  # beyond it, the filters have lost their digits
    for i in range(2 * size):
        swap.kept[i] = blend(gain, swap.tried[i], swap.kept[i])
    exchange_steps(B, pair, gain, start, stop)


cdef void swap_stretches(Block* B, int colder) noexcept nogil:
    """The stretches start at a random step, so that none always cuts through a swing."""
    cdef SwapWork* swap = &B.ladder.swap
    cdef Replica* pair = B.ladder.replica + colder
    cdef int r, size = filter_size(B.shape)
    cdef Py_ssize_t offset = <Py_ssize_t>(STRETCH * first_lane(uniform(&B.rng))) if B.n > STRETCH else 0
    cdef Py_ssize_t count = (B.n + offset + STRETCH - 1) // STRETCH
    cdef Py_ssize_t stretch, start
    cdef vd* later
    for r in range(2):
        use_replica(B, colder + r)
        clear(swap.later[r] + (count - 1) * size, size)
        for stretch in range(count - 1, 0, -1):
            later = swap.later[r] + (stretch - 1) * size
            start = stretch * STRETCH - offset
            copy(later, later + size, size)
            eliminate_stretch(B, later, start, min(start + STRETCH, B.n))
        start_filter(B, pair[r].effects_V, swap.kept + r * size)
    swap.widest = splat(0.0)
    for stretch in range(count):
        start = stretch * STRETCH - offset
        swap_stretch(B, pair, stretch, max(start, 0), min(start + STRETCH, B.n))


cdef vd both_likelihoods(Block* B, int colder) noexcept nogil:
    """l_a + l_b, with the effects' V summed out."""
    cdef vd total = splat(0.0)
    cdef int r
    for r in range(2):
        use_replica(B, colder + r)
        factorise(B)
        total = total + log_likelihood(B)
    return total


cdef void swap_whole(Block* B, int colder) noexcept nogil:
    """A closed process starts from a flat prior, which no filter can hold."""
    cdef Replica* pair = B.ladder.replica + colder
    cdef vd gain = heat_gain(B, pair, 0, B.n) - vlog(uniform(&B.rng)) - both_likelihoods(B, colder)
    exchange_steps(B, pair, splat(1.0), 0, B.n)
    gain = gain + both_likelihoods(B, colder)
    exchange_steps(B, pair, blend(gain, splat(0.0), splat(1.0)), 0, B.n)


cdef void propose_swaps(Block* B, int colder) noexcept nogil:
    """Between this replica and the next."""
    cdef SwapWork* swap = &B.ladder.swap
    cdef int r, i
    for r in range(2):
        clear(swap.heat[r], even(B.n))
        for i in range(B.shape.count + 1):
            if B.parts[i].family != NORMAL:
                add_heat(B, i, B.ladder.replica[colder + r].V[i], swap.heat[r])
    if is_closed(B.arrays):
        swap_whole(B, colder)
    else:
        swap_stretches(B, colder)
