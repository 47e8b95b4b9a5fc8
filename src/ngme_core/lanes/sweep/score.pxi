# The score of log p(y | V), with (U, W) integrated out.
#
# An innovation, or a row's noise, has a prior mean and a variance v. With its gradient u and its information n,
#
#     d log p / d mean = u,     d log p / d v = (u² - n) / 2.
#
# For a row u = w (e - z'x) and n = w - w² z'P z; for a cell see moments.pxi. The mean is mu (V - h) and v is sigma² V,
# so the chain rule gives the scores of sigma and mu, and through each V's drift that of nu. A row's noise scale
# multiplies its mean and its standard deviation, and beta enters as a mean.
#
# Needs: moments.pxi, factorise (factor.pxi), score_mixed_effects (effects.pxi), steer (steer.pxi).


cdef inline void score_effects(Block* B, vd* score, const int q) noexcept nogil:
    """Given the V of U = mu (V - 1) + sqrt(V) root N: sqrt(V) (omega - Omega E[U]) E[N]' - V Omega root Cov(N)."""
    cdef const vd* mean = B.posterior + q * q
    cdef vd* row = B.work
    cdef vd gradient
    cdef int i, j
    for i in range(q):
        gradient = vsqrt(B.effects.V) * (B.information[q * q + i] - dot(B.information + i * q, mean, q))
        copy(row, B.loaded + i * q, q)
        solve_lower(B.chol, row, q)
        solve_upper(B.chol, row, q)
        for j in range(q):
            score[B.layout.root + i * q + j] = gradient * mean[q + j] - B.effects.V * row[j]
    clear(score + B.layout.skew, q)
    score[B.layout.effects_nu] = splat(0.0)


cdef inline void score_rates(
    vd* scores, const Innovation* e, const Process* own, Py_ssize_t k, const vd* before, vd* columns, const vd* x,
    vd* Pa, int at, int form, int m,
) noexcept nogil:
    """Add a cell's share of the scores of its rates, through T and b.

    A rate moves the new state s' by dT s + db e. The later rows answer with the gradient omega - Omega s', so the score
    is the posterior mean of their product: a product of means, less Omega times the covariances of s' with s and e.
    `before` (order) and `columns` (order × m) are the process's own entries of x and P before the cell.
    """
    cdef int i, j, order = order_of(form)
    cdef const vd* later
    cdef const Move* slope
    cdef vd gradient
    cdef Move by  # the score of each entry of T and b
    by.t01 = by.t10 = by.t11 = by.b1 = splat(0.0)
    for j in range(order):
        carry_covariance(columns + j * m, e, own, k, at, form, m)
    for j in range(m):
        Pa[j] = -e.f * Pa[j]
    add_innovation(Pa + at, e.b, e.spread, form)
    later = own.later + k * order * (m + 1)
    gradient = later[m] - dot(later, x, m)
    by.t00, by.b0 = gradient * before[0] - dot(later, columns, m), gradient * e.size - dot(later, Pa, m)
    if order == 2:
        by.t01 = gradient * before[1] - dot(later, columns + m, m)
        later += m + 1
        gradient = later[m] - dot(later, x, m)
        by.t10, by.b1 = gradient * before[0] - dot(later, columns, m), gradient * e.size - dot(later, Pa, m)
        by.t11 = gradient * before[1] - dot(later, columns + m, m)
    for i in range(MOST_RATES):
        if i < own.part.rates:
            slope = own.slopes[i] + k
            scores[i] = scores[i] + slope.t00 * by.t00 + slope.b0 * by.b0
            if order == 2:
                scores[i] = scores[i] + slope.t01 * by.t01 + slope.t10 * by.t10 + slope.t11 * by.t11 + slope.b1 * by.b1


cdef inline void accumulate(Block* B, vd* score, vd* work, Shape S) noexcept nogil:
    """Fill each part's `gradient` and `information`, and the scores that need the state's moments.

    For `steer`, a single effect that is not Normal also leaves -Cov(u, U) there.
    """
    cdef int i, j, c, at, form, r = S.r, q = S.q, m = r + q
    cdef vd* P = work
    cdef vd* x = P + m * m
    cdef vd* Pa = x + m
    cdef vd* columns = Pa + m
    # Local copies, which no store can alias:
    cdef const RowTerm* rows = B.rows
    cdef const vd* g = B.g
    cdef const vd* D = B.D
    cdef Part noise = B.noise
    cdef Process own[MOST_PROCESSES]
    cdef vd before[2]
    cdef vd w
    cdef Innovation e
    cdef Py_ssize_t k
    cdef bint rated, mixed = q == 1 and sums_effects(B)
    for c in range(S.count):
        own[c] = B.process[c]
    if sums_effects(B):
        score_mixed_effects(B, score)
    else:
        score_effects(B, score, q)
        effects_covariance(B, q)
    clear(score + B.layout.effects_nu + 1, B.layout.size - B.layout.effects_nu - 1)
    start_moments(B, P, x, S)
    for k in range(B.n):
        for c in range(S.count):
            at, form = level_of(S, c), form_of(S, c)
            rated = (form == DECAY or form == GENERAL) and own[c].part.rates > 0
            for i in range(order_of(form)):
                before[i] = x[at + i]
                for j in range(m):
                    columns[i * m + j] = P[upper(at + i, j, m)]
            take_innovation(&e, own + c, k, P, x, Pa, at, form, m)
            own[c].part.gradient[k], own[c].part.information[k] = e.gradient, e.information
            if mixed and own[c].part.steered:
                own[c].part.steer[2 * k] = own[c].pivot[k].shrink * Pa[r]
            if rated:
                score_rates(score + own[c].part.at + LOG_RATES, &e, own + c, k, before, columns, x, Pa, at, form, m)
        multiply_row(Pa, P, g[k], D + k * q, S)
        w = rows[k].precision
        noise.gradient[k] = w * (rows[k].residual - observe(x, g[k], D + k * q, S))
        noise.information[k] = w - w * (w * observe(Pa, g[k], D + k * q, S))
        if mixed and noise.steered:
            noise.steer[2 * k] = w * Pa[r]
    if S.count == 1 and S.forms == GENERAL and is_closed(B.arrays):
        score += own[0].part.at
        score[LOG_SIGMA] = (1.0 / own[0].part.sigma ** 2) * (x[0] * x[0] + P[0])
        score[LOG_RATES] = score[LOG_RATES] + B.closed_jacobian_slope


cdef inline void accumulate_simple(Block* B, vd* score, const int count, const int form) noexcept nogil:
    cdef vd work[SMALL_WORK]
    if B.shape.q == 0:
        accumulate(B, score, work, simple(count, form, 0))
    elif B.shape.q == 1:
        accumulate(B, score, work, simple(count, form, 1))
    else:
        accumulate(B, score, work, simple(count, form, 2))


cdef void forward_scores(Block* B, vd* score) noexcept nogil:
    cdef vd work[SMALL_WORK]
    if same_shape(B.shape, trend_and_swings()):
        accumulate(B, score, work, trend_and_swings())
    elif B.shape.count > 1 or B.shape.q > 2:
        accumulate(B, score, B.work, B.shape)
    elif B.shape.count == 0:
        accumulate_simple(B, score, 0, LEVEL)
    elif B.shape.forms == LEVEL:
        accumulate_simple(B, score, 1, LEVEL)
    elif B.shape.forms == DECAY:
        accumulate_simple(B, score, 1, DECAY)
    elif B.shape.forms == SHEAR:
        accumulate_simple(B, score, 1, SHEAR)
    else:
        accumulate_simple(B, score, 1, GENERAL)


cdef void score_part(const Part* part, Py_ssize_t n, int family, double floor, vd* scores) noexcept nogil:
    """Add to the part's own `scores` of log sigma, mu and log nu."""
    cdef double variance = part.sigma ** 2
    cdef vd by_variance = splat(0.0), by_mu = splat(0.0), moved_variance = splat(0.0), moved_mean = splat(0.0)
    cdef vd rest = splat(0.0), V, u, excess
    cdef Py_ssize_t k
    for k in range(n):
        V, u = part.V[k], part.gradient[k]
        excess = V * (u * u - part.information[k])
        by_variance = by_variance + excess
        by_mu = by_mu + (V - part.h[k]) * u
        moved_variance = moved_variance + part.drift[k] * excess
        moved_mean = moved_mean + part.drift[k] * (V * u)
    if is_gamma(family):  # only these have a rest, or a floor
        for k in range(n):
            rest = rest + part.rest[k]
            by_variance = by_variance + floor * (part.gradient[k] * part.gradient[k] - part.information[k])
    scores[LOG_SIGMA] = scores[LOG_SIGMA] + variance * by_variance
    scores[MU] = scores[MU] + by_mu
    scores[LOG_NU] = scores[LOG_NU] + 0.5 * variance * moved_variance + part.mu * moved_mean + rest


cdef vd score_masses(const Process* own, Py_ssize_t n) noexcept nogil:
    """kappa's score through the h that it sizes. Each V moves with its h as it would with nu, and in proportion."""
    cdef const Part* part = &own.part
    cdef vd total = splat(0.0), u, by_log_V
    cdef Py_ssize_t k
    for k in range(n):
        u = part.gradient[k]
        by_log_V = part.V[k] * (0.5 * part.sigma ** 2 * (u * u - part.information[k]) + part.mu * u)
        total = total + own.mass_slope[k] * (by_log_V * (1.0 + part.drift[k]) + part.rest[k] - part.mu * part.h[k] * u)
    return total


cdef void score_scales(const Block* B, vd* scores) noexcept nogil:
    """S' times each row's score for its log noise scale."""
    cdef const Part* part = &B.noise
    cdef Py_ssize_t k
    cdef vd u, own
    cdef int i
    clear(scores, B.arrays.s)
    for k in range(B.n):
        u = part.gradient[k]
        own = part.sigma ** 2 * (part.V[k] + B.floor) * (u * u - part.information[k])
        own = own + part.mu * (part.V[k] - part.h[k]) * u
        for i in range(B.arrays.s):
            scores[i] = scores[i] + B.S[i * B.n + k] * own


cdef inline void score_columns(const vd* X, const vd* gradient, Py_ssize_t n, vd* score, int count) noexcept nogil:
    cdef Py_ssize_t k
    cdef vd totals[5]
    cdef int i
    clear(totals, count)
    for k in range(n):
        for i in range(count):
            totals[i] = totals[i] + X[i * n + k] * gradient[k]
    copy(score, totals, count)


cdef void score_fixed(const Block* B, const vd* X, const vd* gradient, vd* score) noexcept nogil:
    """X'gradient, several columns at a time so that no sum waits for its last term."""
    cdef int left = B.arrays.p
    while left > 5:
        score_columns(X, gradient, B.n, score, 3)
        X, score, left = X + 3 * B.n, score + 3, left - 3
    if left == 5:
        score_columns(X, gradient, B.n, score, 5)
    elif left == 4:
        score_columns(X, gradient, B.n, score, 4)
    elif left == 3:
        score_columns(X, gradient, B.n, score, 3)
    elif left == 2:
        score_columns(X, gradient, B.n, score, 2)
    elif left == 1:
        score_columns(X, gradient, B.n, score, 1)


cdef void score_given(Block* B, vd* score) noexcept nogil:
    """Factorise at the current V and fill `score`, one entry for each of the kernel's parameters."""
    factorise(B)
    score_factorised(B, score)


cdef void score_factorised(Block* B, vd* score) noexcept nogil:
    cdef Process* own
    cdef vd* scores
    cdef int c
    forward_scores(B, score)
    for c in range(B.shape.count):
        own = B.process + c
        scores = score + own.part.at
        score_part(&own.part, B.n, own.part.family, 0.0, scores)
        if own.part.rates:
            scores[LOG_RATES] = scores[LOG_RATES] + score_masses(own, B.n)
        if own.part.steered:
            steer(B, &own.part, own, scores)
    score_part(&B.noise, B.n, B.setup.noise, B.floor, score + B.layout.noise)
    if B.noise.steered:
        steer(B, &B.noise, NULL, score + B.layout.noise)
    if B.arrays.s:
        score_scales(B, score + B.layout.gamma)
    score_fixed(B, B.X, B.noise.gradient, score)
