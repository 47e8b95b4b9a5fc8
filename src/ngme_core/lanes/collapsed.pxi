# A pass that updates the V of the process and the noise with U and W integrated out.
#
# Given the path, a Gibbs step cannot give a cell a jump that the path lacks, nor take one away, so on a long series
# it takes thousands of sweeps to find the jumps. This pass goes forward with the posterior mean and covariance of the
# state, as `accumulate` does. It pairs sources with an earlier one, the anchor, and updates the two V together. That
# changes the moments by a term of rank two, and leaves the factor of the later steps as it was.
#
# Needs: update_pair (pairs.pxi), the factor (factor.pxi), the moments' steps (score.pxi).

# Each cell meets the anchor. A row does so by this chance, as Gibbs steps serve most rows well.
cdef double ROW_CHANCE = 0.4
# The chances that a cell and a row become the anchor. Jumps then move a few cells at a time.
cdef double CELL_RENEWAL = 0.6
cdef double ROW_RENEWAL = 0.1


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


cdef inline void collapse(Block* B, vd* work, const int r, const int q) noexcept nogil:
    cdef int i, m = r + q
    cdef vd* P = work
    cdef vd* x = P + m * m
    cdef vd* Pa = x + m
    cdef const vd* kept = B.factor
    cdef const vd* a
    cdef const vd* b
    cdef const vd* d
    cdef vd zero = splat(0.0), one = splat(1.0), h, v, f, w, u, shrink, spread, link
    cdef Source pair[2]
    cdef Source* source = &pair[1]
    cdef Py_ssize_t k
    effects_covariance(B, q)
    start_moments(B, P, x, r, q)
    pair[0] = Source(&B.process, 0, zero, zero, zero, zero, one, Pa + m)  # no anchor yet
    pair[1].reach = Pa + 2 * m
    clear(pair[0].reach, m)
    for k in range(B.n):
        a, b, d, shrink = kept + GAIN, &B.move[k].b0, B.D + k * q, kept[SHRINK]
        advance_mean(x, r, B.move + k)
        advance_matrix(P, r, m, B.move + k)
        advance_mean(pair[0].reach, r, B.move + k)
        multiply(Pa, P, a, m, m)
        spread, link = dot(Pa, a, m), dot(a, pair[0].reach, m)
        h, v = B.process.h[k], B.process.sigma ** 2 * B.process.V[k]
        f, u = v * shrink, (kept[PULL] - dot(a, x, m)) * shrink
        source[0] = Source(
            &B.process, k, zero if k == 0 and B.cohort.kind == GALERKIN_MATERN else h, v, u,
            vmax(shrink * (kept[CURVATURE] - spread * shrink), zero), shrink * (1.0 + f * spread), source.reach,
        )
        for i in range(m):
            source.reach[i] = -shrink * Pa[i]
        add_innovation(source.reach, b, source.slack, r)
        add_innovation(pair[0].reach, b, -f * link, r)
        add_innovation(x, b, B.process.mu * (B.process.V[k] - h) + v * u, r)
        absorb_innovation(P, Pa, b, f, f + f * f * spread, r, m)
        if any_less(zero, source.h):
            meet(B, P, x, pair, shrink * link, 1.0, CELL_RENEWAL, m)

        h, w = B.noise.h[k], kept[PRECISION]
        if B.noise.family != NORMAL and any_less(zero, h):
            multiply_row(Pa, P, d, r, q)
            spread = w * observe(Pa, d, r, q)
            source[0] = Source(
                &B.noise, k, h, B.noise.sigma ** 2 * (B.noise.V[k] + B.floor * h),
                w * (kept[RESIDUAL] - observe(x, d, r, q)), vmax(w - w * spread, zero), blend(h, spread, one),
                source.reach,
            )
            for i in range(m):
                source.reach[i] = -w * Pa[i]
            meet(B, P, x, pair, w * observe(pair[0].reach, d, r, q), ROW_CHANCE, ROW_RENEWAL, m)
        kept += B.stride


cdef void collapsed_step(Block* B) noexcept nogil:
    """After `backward` and `condition_effects`, for a process that is not Gaussian."""
    cdef vd work[21]
    fill_normalisers(&B.process)
    fill_normalisers(&B.noise)
    if B.r == 1 and B.q == 1:
        collapse(B, work, 1, 1)
    elif B.r == 2 and B.q == 1:
        collapse(B, work, 2, 1)
    else:
        collapse(B, B.work, B.r, B.q)
    settle(B, &B.process)
    settle(B, &B.noise)
