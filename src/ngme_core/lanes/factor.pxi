# The LDL' factor of the precision of (U, W) given V, by elimination from the last step to the first.
#
# The precision is never formed. The data's Schur complement, exp(-s' Omega s / 2 + omega's) in the state s,
# is kept apart from the one prior row that holds each node. For an innovation of variance v along b:
#
#     a = Omega b,  c = b'a,  f = v / (1 + v c);     Omega -= f a a',  omega -= f a b'omega
#
# The pivot is 1 / v + c, but 1 / v is never computed, so V = 0 is harmless.


cdef inline void eliminate(Block* B, vd* work, const int r, const int q, const bint rate) noexcept nogil:
    cdef int i, j, m = r + q, stride = B.stride
    cdef vd* Omega = work
    cdef vd* omega = work + m * m
    cdef vd* a = omega + m
    cdef vd* kept = B.factor + B.n * B.stride
    cdef const vd* centred = B.centred
    cdef const vd* D = B.D
    cdef const Move* move = B.move
    cdef const vd* d
    cdef vd b[2]
    cdef Part process = B.process, noise = B.noise
    cdef double precision = 1.0 / noise.sigma ** 2, variance = process.sigma ** 2
    cdef double floor = B.floor + 1e-300  # a step with no row has V = h = 0
    cdef Py_ssize_t k
    cdef vd w, e, c, t, v, mean, shrink
    cdef Move back
    clear(work, m * (m + 1))
    if r == 2 and rate and B.cohort.kind == GALERKIN_MATERN:
        Omega[0] = splat(1.0 / variance)
    for k in range(B.n - 1, -1, -1):
        kept -= stride
        w = precision * noise.h[k] / (noise.V[k] + floor)
        e = centred[k] - noise.mu * (noise.V[k] - noise.h[k])
        kept[PRECISION] = w
        kept[RESIDUAL] = e
        d = D + k * q
        if r:
            Omega[0] = Omega[0] + w
            omega[0] = omega[0] + w * e
        for i in range(q):
            t = w * d[i]
            omega[r + i] = omega[r + i] + t * e
            if r:
                Omega[r + i] = Omega[r + i] + t
            for j in range(i, q):
                Omega[(r + i) * m + r + j] = Omega[(r + i) * m + r + j] + t * d[j]
        if r == 0:
            continue

        direction(b, r, rate, move + k)
        multiply(a, Omega, b, r, m)
        if rate:
            keep_direction_slope(kept + GAIN + m, Omega, omega, a, &B.move_slope[k].b0, r, m)
        c = dot(a, b, r)
        v = variance * process.V[k]
        mean = process.mu * (process.V[k] - process.h[k])
        t = dot(omega, b, r) - c * mean
        shrink = rcp(1.0 + v * c)
        kept[PULL] = t
        kept[CURVATURE] = c
        kept[SHRINK] = shrink
        copy(kept + GAIN, a, m)
        if r == 2 and not rate:  # the step back goes first, while the division is under way
            shear_matrix(Omega, m, 1, move[k].t01)
            omega[1] = omega[1] + move[k].t01 * omega[0]
            a[1] = a[1] + move[k].t01 * a[0]
        subtract_outer(Omega, a, v * shrink, m)
        mean = mean + v * shrink * t
        for i in range(m):
            omega[i] = omega[i] - a[i] * mean
        if rate:
            back = transposed(move + k)
            keep_transition_slope(kept + GAIN + 2 * m + 2, Omega, omega, &back, B.move_slope + k, r, m)
            advance_matrix(Omega, r, m, &back)
            advance_mean(omega, r, &back)
    for i in range(q):
        B.information[q * q + i] = omega[r + i]
        for j in range(q):
            B.information[i * q + j] = Omega[upper(r + i, r + j, m)]


cdef inline void keep_direction_slope(
    vd* out, const vd* Omega, const vd* omega, const vd* a, const vd* db, const int r, const int m
) noexcept nogil:
    """For kappa's score through b: Omega db (m), omega'db and a'db."""
    multiply(out, Omega, db, r, m)
    out[m] = dot(omega, db, r)
    out[m + 1] = dot(a, db, r)


cdef inline void keep_transition_slope(
    vd* out, const vd* Omega, const vd* omega, const Move* back, const Move* slope, const int r, const int m
) noexcept nogil:
    """For kappa's score through T: r rows, each of dT' Omega T (m) and then dT' omega."""
    cdef int i, j
    cdef vd top, bottom
    cdef vd* row
    for i in range(r):
        row = out + i * (m + 1)
        top = slope.t01 if i else slope.t00
        bottom = slope.t11 if i else slope.t10
        for j in range(m):
            row[j] = top * Omega[j] + bottom * Omega[upper(1, j, m)] if r == 2 else top * Omega[j]
        row[m] = top * omega[0] + bottom * omega[1] if r == 2 else top * omega[0]
        advance_mean(row, r, back)


cdef inline void eliminate_sized(Block* B, const int r, const bint rate) noexcept nogil:
    """Common sizes get code of their own, with the state in registers."""
    cdef vd work[32]
    if B.q == 0:
        eliminate(B, work, r, 0, rate)
    elif B.q == 1:
        eliminate(B, work, r, 1, rate)
    elif B.q == 2:
        eliminate(B, work, r, 2, rate)
    else:
        eliminate(B, B.work, r, B.q, rate)


cdef void backward(Block* B) noexcept nogil:
    """Eliminate the process. What the data then say about U is left in `B.information`."""
    if B.r == 0:
        eliminate_sized(B, 0, False)
    elif B.r == 1 and B.has_rate:
        eliminate_sized(B, 1, True)
    elif B.r == 1:
        eliminate_sized(B, 1, False)
    elif B.has_rate:
        eliminate_sized(B, 2, True)
    else:
        eliminate_sized(B, 2, False)


cdef inline void solve_lower(const vd* L, vd* x, const int q) noexcept nogil:
    cdef int i
    for i in range(q):
        x[i] = (x[i] - dot(L + i * q, x, i)) * L[i * q + i]


cdef inline void solve_upper(const vd* L, vd* x, const int q) noexcept nogil:
    cdef int i, j
    for i in range(q - 1, -1, -1):
        for j in range(i + 1, q):
            x[i] = x[i] - L[j * q + i] * x[j]
        x[i] = x[i] * L[i * q + i]


cdef inline vd factor_effects_sized(Block* B, vd V, bint with_value, const int q) noexcept nogil:
    cdef const vd* Omega = B.information
    cdef const vd* omega = Omega + q * q
    cdef const double* root = B.root
    cdef vd* L = B.chol
    cdef vd* mean = B.posterior + q * q
    cdef vd* white = mean + q
    cdef vd* pull = B.work
    cdef vd scale = vsqrt(V), value = splat(0.0), total
    cdef int i, j, k
    for i in range(q):
        mean[i] = B.skew[i] * (V - 1.0)
        for j in range(q):
            total = splat(0.0)
            for k in range(q):
                total = total + Omega[i * q + k] * root[k * q + j]
            B.loaded[i * q + j] = total
    for i in range(q):
        pull[i] = omega[i] - dot(Omega + i * q, mean, q)
        value = value + 0.5 * mean[i] * (omega[i] + pull[i])
    for i in range(q):
        for j in range(i + 1):
            total = splat(0.0)
            for k in range(q):
                total = total + root[k * q + i] * B.loaded[k * q + j]
            total = V * total - dot(L + i * q, L + j * q, j)
            L[i * q + j] = rcp(vsqrt(1.0 + vmax(splat(0.0), total))) if i == j else total * L[j * q + j]
        total = splat(0.0)
        for k in range(q):
            total = total + root[k * q + i] * pull[k]
        white[i] = scale * total
    solve_lower(L, white, q)
    if with_value:
        for i in range(q):
            value = value + 0.5 * white[i] * white[i] + vlog(L[i * q + i])
    solve_upper(L, white, q)
    for i in range(q):
        for k in range(q):
            mean[i] = mean[i] + root[i * q + k] * scale * white[k]
    return value


cdef vd factor_effects(Block* B, vd V, bint with_value) noexcept nogil:
    """Eliminate U = mu (V - 1) + sqrt(V) root N, and return its term of log p(y | V) if `with_value`.

    It works on N, so a singular root, as at a boundary, is harmless.
    """
    if B.q == 1:
        return factor_effects_sized(B, V, with_value, 1)
    if B.q == 2:
        return factor_effects_sized(B, V, with_value, 2)
    return factor_effects_sized(B, V, with_value, B.q)


cdef void factorise(Block* B) noexcept nogil:
    """Eliminate the process, and then the effects: Normal ones at once, and others for each value of their V."""
    backward(B)
    if B.effects.family == NORMAL:
        factor_effects(B, B.effects.V, False)
    else:
        weigh_effects(B)


cdef void condition_effects(Block* B) noexcept nogil:
    """Draw the effects' V after `factorise`, which makes U Normal."""
    if B.effects.family != NORMAL:
        B.effects.V = draw_node(&B.effects.grid, &B.rng)
        factor_effects(B, B.effects.V, False)
