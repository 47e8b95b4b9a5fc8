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
            B.posterior[i * q + j] = B.effects.V[0] * total


cdef inline void score_effects(Block* B, vd* score, const int q) noexcept nogil:
    """With r = omega - Omega E[U]: sqrt(V) r E[N]' - V Omega root Cov(N) for the root, (V - 1) r for mu."""
    cdef const vd* mean = B.posterior + q * q
    cdef vd* row = B.work
    cdef vd V = B.effects.V[0], scale = vsqrt(V), by_log_V = splat(0.0), pull, entry
    cdef int i, j, p = B.cohort.p
    for i in range(q):
        pull = B.information[q * q + i] - dot(B.information + i * q, mean, q)
        copy(row, B.loaded + i * q, q)
        solve_lower(B.chol, row, q)
        solve_upper(B.chol, row, q)
        for j in range(q):
            entry = scale * pull * mean[q + j] - V * row[j]
            score[p + i * q + j] = entry
            by_log_V = by_log_V + 0.5 * B.root[i * q + j] * entry
        score[p + q * q + i] = (V - 1.0) * pull
        by_log_V = by_log_V + B.skew[i] * V * pull
    score[B.size - SCALARS + EFFECTS_LOG_NU] = B.effects.drift[0] * by_log_V + B.effects.rest[0]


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
    """Given the state s before it, an innovation is N(mean + v u, f) with u = (t - a's) / (1 + v c). Then

        d log p / d mean = E u,     d log p / d v = (E u² - c / (1 + v c)) / 2,

    and the like for a row's noise. Every score is a sum of these.
    """
    cdef int i, j, m = r + q
    cdef vd* P = work
    cdef vd* x = work + m * m
    cdef vd* Pa = x + m
    cdef vd* out = score + B.size - SCALARS
    cdef const vd* kept
    cdef const vd* a
    cdef const vd* slope
    cdef vd b[2]
    cdef bint steered = B.model.steer_process or B.model.steer_noise
    cdef bint rests = B.model.process == GAL or B.model.noise == GAL or B.model.noise == STUDENT
    cdef double variance = B.process.sigma ** 2, mu = B.process.mu
    cdef double noise_variance = B.noise.sigma ** 2, noise_mu = B.noise.mu
    cdef vd zero = splat(0.0), u, v, f, aPa, by_log_v, by_log_V, size, spread, firmness, V, h, w, e
    cdef vd by_sigma = zero, by_mu = zero, by_nu = zero, by_kappa = zero
    cdef vd by_noise_sigma = zero, by_noise_mu = zero, by_noise_nu = zero
    cdef Py_ssize_t k
    score_effects(B, score, q)
    effects_covariance(B, q)
    start_moments(B, P, x, r, q)
    for k in range(B.n):
        kept = B.factor + k * B.stride
        if r:
            a = kept + GAIN
            if rate:
                for i in range(r):
                    slope = a + 2 * m + 2 + i * (m + 1)
                    by_kappa = by_kappa + x[i] * (slope[m] - dot(slope, x, m))
                    for j in range(m):
                        by_kappa = by_kappa - slope[j] * P[upper(i, j, m)]
                advance_matrix(P, r, m, B.move + k)
            elif r == 2:
                shear_matrix(P, m, 0, B.move[k].t01)
            step_mean(x, r, rate, B.move + k)
            direction(b, r, rate, B.move + k)
            multiply(Pa, P, a, m, m)
            aPa = dot(Pa, a, m)
            V = B.process.V[k]
            h = B.process.h[k]
            v = variance * V
            f = v * kept[SHRINK]
            u = (kept[PULL] - dot(a, x, m)) * kept[SHRINK]
            firmness = kept[SHRINK] * (kept[CURVATURE] - aPa * kept[SHRINK])
            if steered:
                B.process.pull[k] = u
                B.process.firmness[k] = firmness
            by_log_v = 0.5 * v * (u * u - firmness)
            by_log_V = by_log_v + mu * V * u
            e = B.process.drift[k] * by_log_V
            if rests:
                e = e + B.process.rest[k]
            by_sigma = by_sigma + by_log_v
            by_mu = by_mu + u * (V - h)
            by_nu = by_nu + e
            size = mu * (V - h) + v * u
            spread = f + f * f * aPa
            if rate:
                slope = a + m
                by_kappa = by_kappa + B.mass_slope[k] * (by_log_V + e - mu * h * u)
                by_kappa = by_kappa + size * (slope[m] - dot(slope, x, m) - slope[m + 1] * size)
                by_kappa = by_kappa + f * dot(slope, Pa, m) - slope[m + 1] * spread
            add_innovation(x, b, size, r)
            absorb_innovation(P, Pa, b, f, spread, r, m)

        multiply_row(Pa, P, B.D + k * q, r, q)
        w = kept[PRECISION]
        e = kept[RESIDUAL] - observe(x, B.D + k * q, r, q)
        u = w * e
        V = B.noise.V[k]
        firmness = B.noise.h[k] - w * observe(Pa, B.D + k * q, r, q)
        B.noise.pull[k] = u
        if steered:
            B.noise.firmness[k] = w * firmness
        by_log_v = 0.5 * (u * e - firmness)
        by_noise_sigma = by_noise_sigma + by_log_v
        by_noise_mu = by_noise_mu + u * (V - B.noise.h[k])
        by_log_V = V * (noise_variance * w * by_log_v + noise_mu * u)
        by_noise_nu = by_noise_nu + B.noise.drift[k] * by_log_V
        if rests:
            by_noise_nu = by_noise_nu + B.noise.rest[k]
    if r == 2 and rate and B.cohort.kind == GALERKIN_MATERN:
        by_sigma = by_sigma + (0.5 / variance) * (x[0] * x[0] + P[0])
        by_kappa = by_kappa + B.log_jacobian_slope
    out[PROCESS_LOG_SIGMA] = 2.0 * by_sigma
    out[PROCESS_MU] = by_mu
    out[PROCESS_LOG_NU] = by_nu
    out[LOG_KAPPA] = by_kappa
    out[NOISE_LOG_SIGMA] = 2.0 * by_noise_sigma
    out[NOISE_MU] = by_noise_mu
    out[NOISE_LOG_NU] = by_noise_nu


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


cdef void steer(Block* B, Part* part, vd* scores) noexcept nogil:
    """Take the noise of V - h out of `scores`, those of mu and log nu, for an NIG or GAL part.

    Where the data hardly see single V's, that noise dwarfs the signal. With l = log p(y | V), p the prior and
    (w p)' = -(V - h) p, moving V by w u for mu and by -w l' / 2 for log nu adds Stein's zero-mean terms

        w (u' + u l') - (V - h) u,      ((V - h) l' - w (l'' + l'²)) / 2.

    They do harm where the data do see a V, so each gets a share that falls with c, which is free of that V.
    """
    cdef Py_ssize_t k
    cdef bint process = part == &B.process
    cdef double mu = part.mu, variance = part.sigma ** 2, total = variance + mu * mu / part.nu
    cdef vd V, h, u, n, m, slope, bend, share, speed, by_mu = splat(0.0), by_nu = splat(0.0)
    for k in range(process and B.cohort.kind == GALERKIN_MATERN, B.n):
        V, h, u, n = part.V[k], part.h[k], part.pull[k], part.firmness[k]
        if process:
            m = total * B.factor[k * B.stride + CURVATURE]
            share = part.nu * (h * m + 1.0)
            share = share * share / (share * share + m * m)
        else:
            share = splat(part.nu ** 2 / (part.nu ** 2 + 4.0))
        speed = share * (1.0 / part.nu)
        if part.family == NIG:
            speed = speed * (1.0 - part.drift[k])
        m = mu + variance * u
        slope = mu * u + 0.5 * variance * (u * u - n)
        by_mu = by_mu + speed * V * (u * slope - n * m) - share * (V - h) * u
        bend = n * (0.5 * variance * variance * n - m * m)
        by_nu = by_nu + share * (V - h) * slope - speed * V * (bend + slope * slope)
        part.steer[2 * k] = -0.5 * speed * slope
        part.steer[2 * k + 1] = speed * u
    scores[0] = scores[0] + by_mu
    scores[1] = scores[1] + 0.5 * by_nu


cdef void evaluate(Block* B, vd* score) noexcept nogil:
    """Factorise at the current V and fill `score`, one entry for each of the kernel's parameters."""
    cdef int i
    cdef Py_ssize_t k
    cdef vd total
    backward(B)
    factor_effects(B, B.effects.V[0], False)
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
    if B.model.steer_process:
        steer(B, &B.process, score + B.size - SCALARS + PROCESS_MU)
    if B.model.steer_noise:
        steer(B, &B.noise, score + B.size - SCALARS + NOISE_MU)
    for i in range(B.cohort.p):
        total = splat(0.0)
        for k in range(B.n):
            total = total + B.X[i * B.n + k] * B.noise.pull[k]
        score[i] = total
