# What the event adds to the score given V.
#
# Without it, x = (U, W) has the mean m and the covariance C, and the score is the mean of the complete-data score, a
# quadratic Q(x). With g the gradient of log S, Stein's identity gives x the mean m + E[C g] under the tilt, and the
# second moment C + E[C g (x - m)'] about m. So the mean of Q gains that of
#
#     Q'((m + x) / 2) C g,
#
# and C g costs one more solve with the factor. A cell or a row whose gradient u so changes by du, and whose value at
# (m + x) / 2 lies e above its prior mean, gains du in the score of that mean, and du e in that of its log variance.
# The parameters that enter S itself add its derivatives.
#
# Needs: Hazard (hazard.pxi), the factor (factor.pxi), and each part's `gradient` and `steer` (score.pxi).


cdef struct EffectsTilt:
    # Each has q entries.
    vd* change  # of U's mean
    vd* white  # and of N's
    vd* direct  # the gradient of log S in U
    vd* midway  # that of the rows at (m + x) / 2,
    vd* rows_change  # and its change


cdef inline EffectsTilt effects_tilt(const Block* B) noexcept nogil:
    cdef int q = B.shape.q
    cdef vd* start = B.hazard.work + B.shape.r + q
    return EffectsTilt(start, start + q, start + 2 * q, start + 3 * q, start + 4 * q)


cdef inline void tilt_backward(Block* B, vd* omega, Shape S) noexcept nogil:
    """Eliminate g as `eliminate` does omega. Each cell's t is left in its `change`."""
    cdef const Hazard* H = &B.hazard
    cdef EffectsTilt U = effects_tilt(B)
    cdef int i, j, c, at, form, r = S.r, q = S.q, m = r + q
    cdef const Process* own
    cdef vd b[2]
    cdef vd gradient, t, scale = vsqrt(B.effects.V)
    cdef Py_ssize_t k
    clear(omega, m)
    clear(U.direct, q)
    for k in range(B.n - 1, -1, -1):
        gradient = H.path.gradient[k]
        for i in range(r):
            omega[i] = omega[i] + gradient * H.load[i]
        for i in range(H.links):
            for j in range(q):
                U.direct[j] = U.direct[j] + H.link[i].alpha * gradient * H.link[i].D[k * q + j]
        for c in range(S.count - 1, -1, -1):
            own, at, form = B.process + c, level_of(S, c), form_of(S, c)
            direction(b, form, own.move + k)
            t = dot(omega + at, b, order_of(form))
            H.response[c].change[k] = t
            t = t * (own.part.sigma * own.part.sigma * own.part.V[k] * own.pivot[k].shrink)
            for i in range(m):
                omega[i] = omega[i] - own.gain[k * m + i] * t
            advance_mean(omega + at, form, own.move + k, True)
    clear(U.white, q)
    clear(U.change, q)
    for i in range(q):
        for j in range(q):
            U.white[j] = U.white[j] + B.root[i * q + j] * scale * (omega[r + i] + U.direct[i])
    solve_lower(B.chol, U.white, q)
    solve_upper(B.chol, U.white, q)
    for i in range(q):
        for j in range(q):
            U.change[i] = U.change[i] + B.root[i * q + j] * scale * U.white[j]


cdef inline vd midway_gradient(const Block* B, Py_ssize_t k) noexcept nogil:
    """A row's u at (m + x) / 2."""
    return 0.5 * (B.noise.gradient[k] + B.rows[k].precision * (B.rows[k].residual - B.hazard.path.fitted[k]))


cdef inline vd midway_deviation(const Block* B, int c, Py_ssize_t k) noexcept nogil:
    """An innovation there, less its prior mean."""
    cdef const Part* part = &B.process[c].part
    return 0.5 * (B.hazard.path.size[c][k] + part.V[k] * (part.sigma * part.sigma * part.gradient[k] - part.mu))


cdef inline void respond(Block* B, vd* x, Shape S) noexcept nogil:
    """Fill each `Response`, and the `EffectsTilt`. `x` has room for a state, and becomes its change."""
    cdef const Hazard* H = &B.hazard
    cdef EffectsTilt U = effects_tilt(B)
    cdef int j, c, at, form, q = S.q, m = S.r + q
    cdef const Process* own
    cdef vd b[2]
    cdef vd change, shift, midway
    cdef Py_ssize_t k
    tilt_backward(B, x, S)
    clear(x, S.r)
    copy(x + S.r, U.change, q)
    clear(U.midway, 2 * q)
    for k in range(B.n):
        for c in range(S.count):
            own, at, form = B.process + c, level_of(S, c), form_of(S, c)
            advance_mean(x + at, form, own.move + k, False)
            change = (H.response[c].change[k] - dot(own.gain + k * m, x, m)) * own.pivot[k].shrink
            H.response[c].change[k], H.response[c].by_variance[k] = change, change * midway_deviation(B, c, k)
            direction(b, form, own.move + k)
            add_innovation(x + at, b, own.part.sigma * own.part.sigma * own.part.V[k] * change, form)
        shift, midway = observe(x, B.g[k], B.D + k * q, S), midway_gradient(B, k)
        change = -B.rows[k].precision * shift
        H.response[S.count].change[k], H.response[S.count].by_variance[k] = change, -shift * midway
        for j in range(q):
            U.midway[j] = U.midway[j] + midway * B.D[k * q + j]
            U.rows_change[j] = U.rows_change[j] + change * B.D[k * q + j]


cdef void tilt_part(const Block* B, int c, vd* scores) noexcept nogil:
    """The chain rule of `score_part`, `score_masses` and `steer`, for process c or, after the last, the noise."""
    cdef const Part* part = B.parts[c]
    cdef Response response = B.hazard.response[c]
    cdef double floor = B.floor if c == B.shape.count else 0.0
    cdef vd by_sigma = splat(0.0), by_mu = by_sigma, by_nu = by_sigma, by_kappa = by_sigma, by_log_V, mu, nu
    cdef Py_ssize_t k
    for k in range(B.n):
        by_log_V = response.by_variance[k]
        by_sigma = by_sigma + by_log_V
        if floor:
            by_log_V = by_log_V * part.V[k] / (part.V[k] + floor)
        by_log_V = by_log_V + part.mu * part.V[k] * response.change[k]
        mu, nu = (part.V[k] - part.h[k]) * response.change[k], part.drift[k] * by_log_V
        if part.steered:
            mu, nu = mu + part.steer[2 * k + 1] * by_log_V, nu + part.steer[2 * k] * by_log_V
        by_mu, by_nu = by_mu + mu, by_nu + nu
        if part.rates:
            by_kappa = by_kappa + B.process[c].mass_slope[k] * (response.by_variance[k] + nu + part.mu * mu)
    scores[LOG_SIGMA], scores[MU], scores[LOG_NU] = 2.0 * by_sigma, by_mu, by_nu
    if part.rates:
        scores[LOG_RATES] = by_kappa


cdef vd tilt_rate(const Block* B, int c, int rate) noexcept nogil:
    """Through T and b. With its innovations held, a path s moves by ds <- T ds + dT s + db e.

    Three paths count: the change against the rows' gradient midway, the path midway against that gradient's change,
    and the path itself against the gradient of log S.
    """
    cdef const Hazard* H = &B.hazard
    cdef const Process* own = B.process + c
    cdef const Part* part = &own.part
    cdef const vd* load = H.load + level_of(B.shape, c)
    cdef const Move* move
    cdef const Move* slope
    cdef vd s[3][2]
    cdef vd ds[3][2]
    cdef vd e[3]
    cdef vd moved[2]
    cdef vd total = splat(0.0), on_slope = load[1] if order_of(own.kind.form) == 2 else total
    cdef Py_ssize_t k
    cdef int i
    clear(s[0], 6)
    clear(ds[0], 6)
    for k in range(B.n):
        move, slope = own.move + k, own.slopes[rate] + k
        e[0] = part.sigma * part.sigma * part.V[k] * H.response[c].change[k]
        e[1] = part.mu * (part.V[k] - part.h[k]) + midway_deviation(B, c, k)
        e[2] = H.path.size[c][k] - part.mu * part.h[k]
        for i in range(3):
            copy(moved, s[i], 2)
            advance_mean(moved, GENERAL, slope, False)
            advance_mean(ds[i], GENERAL, move, False)
            ds[i][0], ds[i][1] = ds[i][0] + moved[0] + slope.b0 * e[i], ds[i][1] + moved[1] + slope.b1 * e[i]
            advance_mean(s[i], GENERAL, move, False)
            add_innovation(s[i], &move.b0, e[i], GENERAL)
        total = total + B.g[k] * (midway_gradient(B, k) * ds[0][0] + H.response[B.shape.count].change[k] * ds[1][0])
        total = total + H.path.gradient[k] * (load[0] * ds[2][0] + on_slope * ds[2][1])
    return total


cdef void score_effects_V(const Block* B, const vd* gradient, vd* score) noexcept nogil:
    """The scores of the effects' mu and log nu given their V, from that of their root and the `gradient` in U."""
    cdef int i, q = B.shape.q
    cdef vd V = B.effects.V, by_log_V = splat(0.0)
    for i in range(q * q):
        by_log_V = by_log_V + 0.5 * B.root[i] * score[B.layout.root + i]
    for i in range(q):
        score[B.layout.skew + i], by_log_V = (V - 1.0) * gradient[i], by_log_V + V * B.skew[i] * gradient[i]
    score[B.layout.effects_nu] = B.hazard.effects.drift[0] * by_log_V


cdef void tilt_effects(Block* B, vd* score) noexcept nogil:
    """Q's part for the root is sqrt(V) times the rows' gradient in U, times N'. `score` is the one without the tilt."""
    cdef Hazard* H = &B.hazard
    cdef EffectsTilt U = effects_tilt(B)
    cdef int i, j, q = B.shape.q
    cdef const vd* mean = B.posterior + q * q
    cdef vd scale = vsqrt(B.effects.V), midway
    for i in range(q):
        for j in range(q):
            midway = 0.5 * (mean[q + j] + H.path.white[j])
            midway = U.midway[i] * U.white[j] + U.rows_change[i] * midway + U.direct[i] * H.path.white[j]
            H.tilt[B.layout.root + i * q + j] = scale * midway
    if B.effects.family == NORMAL:
        return
    H.effects.nu, H.effects.V[0] = B.effects.nu, B.effects.V
    transport(&H.effects)
    for i in range(q):
        U.direct[i] = U.direct[i] + U.rows_change[i]
        U.midway[i] = B.information[q * q + i] - dot(B.information + i * q, mean, q)
    score_effects_V(B, U.direct, H.tilt)
    score_effects_V(B, U.midway, score)
    score[B.layout.effects_nu] = score[B.layout.effects_nu] + H.effects.rest[0]


cdef void tilt_linear(Block* B) noexcept nogil:
    """The scores of beta, of the noise's scale, and of the event's own parameters."""
    cdef Hazard* H = &B.hazard
    cdef const Layout* at = &B.layout
    cdef const Part* noise = &B.noise
    cdef const vd* gradient = H.path.gradient
    cdef Response rows = H.response[B.shape.count]
    cdef Py_ssize_t k, n = B.n
    cdef int i, j, size = H.baseline.size
    cdef vd total
    score_fixed(B, B.X, rows.change, H.tilt)
    for i in range(H.links):
        score_fixed(B, H.link[i].X, gradient, H.work)
        for j in range(B.arrays.p):
            H.tilt[j] = H.tilt[j] + H.link[i].alpha * H.work[j]
        H.tilt[at.alpha + i] = dot(gradient, H.path.signal[i], n)
    for j in range(B.arrays.s):
        for k in range(n):
            total = 2.0 * rows.by_variance[k] + noise.mu * (noise.V[k] - noise.h[k]) * rows.change[k]
            H.tilt[at.gamma + j] = H.tilt[at.gamma + j] + B.S[j * n + k] * total
    for j in range(B.arrays.nodes.covariates):
        H.tilt[at.event + j] = H.W[j] * (blend(H.event_time, splat(1.0), splat(0.0)) - H.path.hazard)
    copy(H.tilt + at.baseline, H.baseline_slopes, size)
    for k in range(n):
        total = gradient[k] - H.count[k]
        for j in range(size):
            H.tilt[at.baseline + j] = H.tilt[at.baseline + j] + total * H.mass_slopes[k * size + j]


cdef void score_joint(Block* B, vd* score) noexcept nogil:
    """At the current path, whose factor is up to date. The event's part is also left in `B.hazard.tilt`."""
    cdef vd* tilt = B.hazard.tilt
    cdef vd state[3]
    cdef int c, i
    clear(score + B.layout.event, B.layout.root - B.layout.event)
    score_factorised(B, score)
    clear(tilt, B.layout.size)
    if same_shape(B.shape, simple(1, SHEAR, 1)):
        respond(B, state, simple(1, SHEAR, 1))
    elif same_shape(B.shape, simple(0, LEVEL, 2)):
        respond(B, state, simple(0, LEVEL, 2))
    else:
        respond(B, B.hazard.work, B.shape)
    for c in range(B.shape.count + 1):
        tilt_part(B, c, tilt + B.parts[c].at)
        for i in range(B.parts[c].rates):
            tilt[B.parts[c].at + LOG_RATES + i] = tilt[B.parts[c].at + LOG_RATES + i] + tilt_rate(B, c, i)
    tilt_effects(B, score)
    tilt_linear(B)
    for i in range(B.layout.size):
        score[i] = score[i] + tilt[i]


cdef void shift_towards_path(Block* B, double share) noexcept nogil:
    """Spoil the factor so that moments.pxi gives the mean m + share (x - m) + (1 - share) C g.

    For any share, its expectation is the mean under the tilt.
    """
    cdef Hazard* H = &B.hazard
    cdef int c, i, q = B.shape.q
    cdef vd* mean = B.posterior + q * q
    cdef Process* own
    cdef Py_ssize_t k
    cdef vd f
    trace(B, &H.path, True)
    for i in range(q):
        mean[i] = mean[i] + share * (H.work[i] - mean[i])
    tilt_backward(B, H.work, B.shape)
    for i in range(q):
        mean[i] = mean[i] + (1.0 - share) * effects_tilt(B).change[i]
    for c in range(B.shape.count):
        own = B.process + c
        for k in range(B.n):
            f = own.part.sigma * own.part.sigma * own.part.V[k] * own.pivot[k].shrink
            f = share * B.normals[k * B.shape.count + c] / vsqrt(or_one(f))
            own.pivot[k].linear = own.pivot[k].linear + f + (1.0 - share) * H.response[c].change[k]
