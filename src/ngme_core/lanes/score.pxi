# The score of log p(y | V), with (U, W) integrated out: a forward pass on posterior means and covariances.


cdef inline void effects_covariance(Block* B, const int q) noexcept nogil:
    """Fill the covariance of U in `B.posterior`, after `factor_effects`."""
    cdef vd* row = B.work
    cdef vd total
    cdef int i, j, k
    for i in range(q):
        for k in range(q):
            row[k] = splat(B.root[i * q + k])
        solve_lower(B.chol, row, q)
        solve_upper(B.chol, row, q)
        for j in range(i, q):
            total = splat(0.0)
            for k in range(q):
                total = total + row[k] * B.root[j * q + k]
            B.posterior[i * q + j] = B.effects.V * total


cdef inline void score_effects(Block* B, vd* score, const int q) noexcept nogil:
    """For Normal effects U = root N: (omega - Omega E[U]) E[N]' - Omega root Cov(N)."""
    cdef const vd* mean = B.posterior + q * q
    cdef vd* row = B.work
    cdef vd pull
    cdef int i, j, p = B.cohort.p
    for i in range(q):
        pull = B.information[q * q + i] - dot(B.information + i * q, mean, q)
        copy(row, B.loaded + i * q, q)
        solve_lower(B.chol, row, q)
        solve_upper(B.chol, row, q)
        for j in range(q):
            score[p + i * q + j] = pull * mean[q + j] - row[j]
    clear(score + p + q * q, q)
    score[B.size - SCALARS + EFFECTS_LOG_NU] = splat(0.0)


cdef inline void start_moments(Block* B, vd* P, vd* x, const int r, const int q) noexcept nogil:
    cdef int i, j, m = r + q
    clear(P, m * m)
    clear(x, m)
    for i in range(q):
        x[r + i] = B.posterior[q * q + i]
        for j in range(i, q):
            P[(r + i) * m + r + j] = B.posterior[i * q + j]


cdef inline void absorb_innovation(vd* P, const vd* Pa, const vd* b, vd f, vd spread, int r, int m) noexcept nogil:
    """P after an innovation whose variance is `spread` and whose covariance with the state is -f P a."""
    cdef int i, j
    cdef vd scaled
    for i in range(r):
        scaled = f * b[i]
        for j in range(i, m):
            P[i * m + j] = P[i * m + j] - scaled * Pa[j]
            if j < r:
                P[i * m + j] = P[i * m + j] + b[j] * (spread * b[i] - f * Pa[i])


cdef inline void accumulate(Block* B, vd* score, vd* work, const int r, const int q, const bint rate) noexcept nogil:
    """Fill each part's `pull` u and `firmness` n, and the scores that need the state's moments.

    Given the state s before it, an innovation is N(mean + v u, f) with u = (t - a's) / (1 + v c). Then

        d log p / d mean = E u,     d log p / d v = (E u² - c / (1 + v c)) / 2 = ((E u)² - n) / 2,

    and the like for a row's noise. For `steer`, a single effect that is not Normal also leaves -Cov(u, U) there.
    """
    cdef int i, j, m = r + q, stride = B.stride
    cdef vd* P = work
    cdef vd* x = work + m * m
    cdef vd* Pa = x + m
    cdef vd* out = score + B.size - SCALARS
    cdef const vd* kept = B.factor
    cdef const vd* D = B.D
    cdef const Move* move = B.move
    cdef const vd* a
    cdef const vd* slope
    cdef Part process = B.process, noise = B.noise
    cdef vd b[2]
    cdef double variance = process.sigma ** 2
    cdef vd by_kappa = splat(0.0), u, v, f, aPa, size, spread, w
    cdef Py_ssize_t k
    cdef bint mixed = q == 1 and B.effects.family != NORMAL
    if B.effects.family == NORMAL:
        score_effects(B, score, q)
        effects_covariance(B, q)
    else:
        score_mixed_effects(B, score)
    start_moments(B, P, x, r, q)
    for k in range(B.n):
        if r:
            a = kept + GAIN
            if rate:
                for i in range(r):
                    slope = a + 2 * m + 2 + i * (m + 1)
                    by_kappa = by_kappa + x[i] * (slope[m] - dot(slope, x, m))
                    for j in range(m):
                        by_kappa = by_kappa - slope[j] * P[upper(i, j, m)]
                advance_matrix(P, r, m, move + k)
            elif r == 2:
                shear_matrix(P, m, 0, move[k].t01)
            step_mean(x, r, rate, move + k)
            direction(b, r, rate, move + k)
            multiply(Pa, P, a, m, m)
            aPa = dot(Pa, a, m)
            v = variance * process.V[k]
            f = v * kept[SHRINK]
            u = (kept[PULL] - dot(a, x, m)) * kept[SHRINK]
            size = process.mu * (process.V[k] - process.h[k]) + v * u
            spread = f + f * f * aPa
            process.pull[k] = u
            process.firmness[k] = kept[SHRINK] * (kept[CURVATURE] - aPa * kept[SHRINK])
            if mixed and B.model.steer_process:
                process.steer[2 * k] = kept[SHRINK] * Pa[r]
            if rate:
                slope = a + m
                by_kappa = by_kappa + size * (slope[m] - dot(slope, x, m) - slope[m + 1] * size)
                by_kappa = by_kappa + f * dot(slope, Pa, m) - slope[m + 1] * spread
            add_innovation(x, b, size, r)
            absorb_innovation(P, Pa, b, f, spread, r, m)
        multiply_row(Pa, P, D + k * q, r, q)
        w = kept[PRECISION]
        noise.pull[k] = w * (kept[RESIDUAL] - observe(x, D + k * q, r, q))
        noise.firmness[k] = w - w * (w * observe(Pa, D + k * q, r, q))
        if mixed and B.model.steer_noise:
            noise.steer[2 * k] = w * Pa[r]
        kept += stride
    clear(out + PROCESS_LOG_SIGMA, SCALARS - PROCESS_LOG_SIGMA)
    if r == 2 and rate and B.cohort.kind == GALERKIN_MATERN:
        out[PROCESS_LOG_SIGMA] = (1.0 / variance) * (x[0] * x[0] + P[0])
        by_kappa = by_kappa + B.log_jacobian_slope
    out[LOG_KAPPA] = by_kappa


cdef inline void accumulate_sized(Block* B, vd* score, const int r, const bint rate) noexcept nogil:
    cdef vd work[32]
    if B.q == 0:
        accumulate(B, score, work, r, 0, rate)
    elif B.q == 1:
        accumulate(B, score, work, r, 1, rate)
    elif B.q == 2:
        accumulate(B, score, work, r, 2, rate)
    else:
        accumulate(B, score, B.work, r, B.q, rate)


cdef void score_part(const Part* part, Py_ssize_t n, int family, double floor, vd* scores) noexcept nogil:
    """Add to `scores`, those of log sigma, mu and log nu, from each entry's u and n."""
    cdef double variance = part.sigma ** 2
    cdef vd by_variance = splat(0.0), by_mu = splat(0.0), moved_variance = splat(0.0), moved_mean = splat(0.0)
    cdef vd rest = splat(0.0), V, u, excess
    cdef Py_ssize_t k
    for k in range(n):
        V, u = part.V[k], part.pull[k]
        excess = V * (u * u - part.firmness[k])
        by_variance = by_variance + excess
        by_mu = by_mu + (V - part.h[k]) * u
        moved_variance = moved_variance + part.drift[k] * excess
        moved_mean = moved_mean + part.drift[k] * (V * u)
    if family == GAL or family == STUDENT:
        for k in range(n):
            rest = rest + part.rest[k]
            by_variance = by_variance + floor * (part.pull[k] * part.pull[k] - part.firmness[k])
    scores[0] = scores[0] + variance * by_variance
    scores[1] = scores[1] + by_mu
    scores[2] = scores[2] + 0.5 * variance * moved_variance + part.mu * moved_mean + rest


cdef vd score_masses(const Block* B) noexcept nogil:
    """kappa's score through the h that it sizes. Each V moves with its h as it would with nu, and in proportion."""
    cdef const Part* part = &B.process
    cdef vd total = splat(0.0), u, by_log_V
    cdef Py_ssize_t k
    for k in range(B.n):
        u = part.pull[k]
        by_log_V = part.V[k] * (0.5 * part.sigma ** 2 * (u * u - part.firmness[k]) + part.mu * u)
        total = total + B.mass_slope[k] * (by_log_V * (1.0 + part.drift[k]) + part.rest[k] - part.mu * part.h[k] * u)
    return total


cdef inline void score_columns(const Block* B, vd* score, int first, const int count) noexcept nogil:
    cdef Py_ssize_t k, n = B.n
    cdef const vd* X = B.X + first * n
    cdef const vd* pull = B.noise.pull
    cdef vd totals[5]
    cdef int i
    clear(totals, count)
    for k in range(n):
        for i in range(count):
            totals[i] = totals[i] + X[i * n + k] * pull[k]
    copy(score + first, totals, count)


cdef void score_fixed(const Block* B, vd* score) noexcept nogil:
    """X'u, several columns at a time so that no sum waits for its last term."""
    cdef int first = 0, left = B.cohort.p
    while left > 5:
        score_columns(B, score, first, 3)
        first, left = first + 3, left - 3
    if left == 5:
        score_columns(B, score, first, 5)
    elif left == 4:
        score_columns(B, score, first, 4)
    elif left == 3:
        score_columns(B, score, first, 3)
    elif left == 2:
        score_columns(B, score, first, 2)
    elif left == 1:
        score_columns(B, score, first, 1)


cdef void score_given(Block* B, vd* score) noexcept nogil:
    """Factorise at the current V and fill `score`, one entry for each of the kernel's parameters."""
    cdef vd* scalars = score + B.size - SCALARS
    factorise(B)
    if B.r == 0:
        accumulate_sized(B, score, 0, False)
    elif B.r == 1 and B.has_rate:
        accumulate_sized(B, score, 1, True)
    elif B.r == 1:
        accumulate_sized(B, score, 1, False)
    elif B.has_rate:
        accumulate_sized(B, score, 2, True)
    else:
        accumulate_sized(B, score, 2, False)
    if B.r:
        score_part(&B.process, B.n, B.model.process, 0.0, scalars + PROCESS_LOG_SIGMA)
    if B.has_rate:
        scalars[LOG_KAPPA] = scalars[LOG_KAPPA] + score_masses(B)
    score_part(&B.noise, B.n, B.model.noise, B.floor, scalars + NOISE_LOG_SIGMA)
    if B.model.steer_process:
        steer(B, &B.process, scalars + PROCESS_MU, scalars + LOG_KAPPA)
    if B.model.steer_noise:
        steer(B, &B.noise, scalars + NOISE_MU, NULL)
    score_fixed(B, score)
