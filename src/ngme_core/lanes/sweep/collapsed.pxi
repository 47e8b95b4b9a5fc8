# A pass that updates the V of the processes and the noise with U and W integrated out.
#
# Given the path, a Gibbs step cannot give a cell a jump that the path lacks, nor take one away, so on a long series
# it takes thousands of sweeps to find the jumps. This pass goes forward with the posterior mean and covariance of the
# state, as `accumulate` does. It pairs sources with an earlier one, the anchor, and updates the two V together. That
# changes the moments by a term of rank two, and leaves the factor of the later steps as it was.
#
# The same pass draws each censored response given all the others. With its row's gradient u and information n, that is
# Normal with the variance 1 / n, and now lies u / n above its mean. A change moves the state's mean by w P z times it.
#
# Needs: update_pair (pairs.pxi), moments.pxi, impute (latent.pxi).

# Each cell meets the anchor. A row does so by this chance, as Gibbs steps serve most rows well.
cdef double ROW_CHANCE = 0.4
# The chances that a cell and a row become the anchor. Jumps then move a few cells at a time.
cdef double CELL_RENEWAL = 0.6
cdef double ROW_RENEWAL = 0.1


cdef inline void cell_source(
    Source* source, Process* process, Py_ssize_t k, const Innovation* e, const vd* Pa, int at, int form, int m
) noexcept nogil:
    """Describe the cell that `take_innovation` has just crossed."""
    cdef vd shrink = process.pivot[k].shrink
    cdef int i
    source.part = &process.part
    source.index = k
    source.h = process.part.h[k]
    source.variance = e.v
    source.gradient = e.gradient
    source.information = vmax(e.information, splat(0.0))
    source.slack = shrink * (1.0 + e.f * e.aPa)
    for i in range(m):
        source.reach[i] = -shrink * Pa[i]
    add_innovation(source.reach + at, e.b, source.slack, form)


cdef inline void row_source(Source* source, Block* B, Py_ssize_t k, const vd* P, const vd* x, Shape S) noexcept nogil:
    """Describe the row of step k, from the state's moments there."""
    cdef const vd* d = B.D + k * S.q
    cdef vd g = B.g[k], h = B.noise.h[k], w = B.rows[k].precision, slack
    cdef int i
    multiply_row(source.reach, P, g, d, S)
    slack = w * observe(source.reach, g, d, S)
    source.part = &B.noise
    source.index = k
    source.h = h
    source.variance = (B.noise.sigma ** 2 / B.power) * (B.noise.V[k] + B.floor * h)
    source.gradient = w * (B.rows[k].residual - observe(x, g, d, S))
    source.information = vmax(w - w * slack, 1e-15 * w)
    source.slack = blend(h, slack, splat(1.0))
    for i in range(S.r + S.q):
        source.reach[i] = -w * source.reach[i]


cdef inline vd impute_collapsed(Source* row, Block* B, vd* x, int m) noexcept nogil:
    """Draw the row's censored response given all the others, and return its change. The row and x (m) follow."""
    cdef vd information = or_one(row.information)
    cdef vd change = impute(B, row.index, row.gradient / information, rcp(vsqrt(information)))
    cdef int i
    for i in range(m):
        x[i] = x[i] - change * row.reach[i]
    row.gradient = row.gradient + row.information * change
    return change


cdef inline void absorb_change(vd* P, vd* x, Source* pair, const Change* change, const int m) noexcept nogil:
    cdef vd* one = pair[0].reach
    cdef vd* other = pair[1].reach
    cdef vd first, second
    cdef int i, j
    for i in range(m):
        x[i] = x[i] + one[i] * change.shift[0] + other[i] * change.shift[1]
        first, second = change.L[0] * one[i] + change.L[1] * other[i], change.L[2] * one[i] + change.L[3] * other[i]
        for j in range(i, m):
            P[i * m + j] = P[i * m + j] + first * one[j] + second * other[j]
    for i in range(m):
        one[i], other[i] = change.M[0] * one[i] + change.M[1] * other[i], change.M[2] * one[i] + change.M[3] * other[i]


cdef inline void meet(
    Block* B, vd* P, vd* x, Source* pair, vd link, double chance, double renewal, const int m
) noexcept nogil:
    """pair[1] is the source at hand. By chance it is updated with the anchor, pair[0], or takes over from it."""
    cdef vd luck = uniform(&B.rng)
    cdef Change change
    if first_lane(luck) < chance:
        update_pair(&B.rng, pair, link, &change)
        absorb_change(P, x, pair, &change, m)
    if lanes(&luck)[1] < renewal:
        pair[0], pair[1] = pair[1], pair[0]


cdef inline void collapse_cell(
    Block* B, Process* own, Py_ssize_t k, vd* P, vd* x, vd* Pa, Source* pair, int at, int form, int m
) noexcept nogil:
    cdef Innovation e
    cdef vd link
    take_innovation(&e, own, k, P, x, Pa, at, form, m)
    link = own.pivot[k].shrink * carry_covariance(pair[0].reach, &e, own, k, at, form, m)
    if own.part.family == NORMAL or k < own.part.first or not any_less(splat(0.0), own.part.h[k]):
        return
    cell_source(pair + 1, own, k, &e, Pa, at, form, m)
    meet(B, P, x, pair, link, 1.0, CELL_RENEWAL, m)


cdef inline void collapse_row(Block* B, Py_ssize_t k, vd* P, vd* x, Source* pair, Shape S) noexcept nogil:
    cdef int m = S.r + S.q
    cdef vd link = B.rows[k].precision * observe(pair[0].reach, B.g[k], B.D + k * S.q, S)
    row_source(pair + 1, B, k, P, x, S)
    if is_censored(B, k):
        pair[0].gradient = pair[0].gradient + link * impute_collapsed(pair + 1, B, x, m)
    if B.noise.family != NORMAL:
        meet(B, P, x, pair, link, ROW_CHANCE, ROW_RENEWAL, m)


cdef inline void collapse(Block* B, vd* work, Shape S) noexcept nogil:
    cdef int c, m = S.r + S.q
    cdef vd* P = work
    cdef vd* x = P + m * m
    cdef vd* Pa = x + m
    cdef vd zero = splat(0.0)
    cdef Source pair[2]
    cdef Part* mixed = &B.noise
    cdef Py_ssize_t k
    effects_covariance(B, S.q)
    start_moments(B, P, x, S)
    for c in range(S.count):
        mixed = B.parts[c] if B.parts[c].family != NORMAL else mixed
    pair[0] = Source(mixed, 0, zero, zero, zero, zero, splat(1.0), Pa + m)  # no anchor yet
    pair[1].reach = Pa + 2 * m
    clear(pair[0].reach, m)
    for k in range(B.n):
        for c in range(S.count):
            collapse_cell(B, B.process + c, k, P, x, Pa, pair, level_of(S, c), form_of(S, c), m)
        if (B.noise.family != NORMAL and any_less(zero, B.noise.h[k])) or is_censored(B, k):
            collapse_row(B, k, P, x, pair, S)


cdef void collapsed_step(Block* B) noexcept nogil:
    """After `factorise` and `condition_effects`. It leaves the V unsettled.

    DECAY and GENERAL serve for any process of their order.
    """
    cdef vd work[SMALL_WORK]
    cdef int i
    for i in range(B.shape.count + 1):
        fill_normalisers(B.parts[i])
    if same_shape(B.shape, trend_and_swings()):
        collapse(B, work, trend_and_swings())
    elif B.shape.count == 1 and B.shape.r == 1 and B.shape.q == 1:
        collapse(B, work, simple(1, DECAY, 1))
    elif B.shape.count == 1 and B.shape.q == 1:
        collapse(B, work, simple(1, GENERAL, 1))
    else:
        collapse(B, B.work, B.shape)
