# The LDL' factor of the precision of (U, W) given V, by elimination from the last step to the first.
#
# The precision is never formed. The data's Schur complement, exp(-s' Omega s / 2 + omega's) in the state s,
# is kept apart from the one prior row that holds each node. For an innovation of variance v along b:
#
#     a = Omega b,  c = b'a,  f = v / (1 + v c);     Omega -= f a a',  omega -= f a b'omega
#
# The pivot is 1 / v + c, but 1 / v is never computed, so V = 0 is harmless. Its prior mean is taken out first,
# which leaves t = b'omega - c mean. Then Omega <- T' Omega T and omega <- T' omega. A row with the precision w and the
# residual e adds w z z' to Omega (m × m) and w e z to omega (m).
#
# Needs: Block (block.pxi), state.pxi, weigh_effects (effects.pxi).


cdef inline void eliminate_cell(
    const Process* own, Py_ssize_t k, vd* Omega, vd* omega, vd* a, int at, int form, int m
) noexcept nogil:
    cdef int i, j, order = order_of(form)
    cdef const Move* move = own.move + k
    cdef vd b[2]
    cdef vd c, t, v, mean, shrink
    if form == DECAY or form == GENERAL:
        for i in range(order if own.part.rates else 0):
            for j in range(m + 1):
                own.later[(k * order + i) * (m + 1) + j] = Omega[upper(at + i, j, m)] if j < m else omega[at + i]
    direction(b, form, move)
    multiply(a, Omega, b, at, order, m)
    c = dot(a + at, b, order)
    v = own.part.sigma * own.part.sigma * own.part.V[k]
    mean = own.part.mu * (own.part.V[k] - own.part.h[k])
    t = dot(omega + at, b, order) - c * mean
    shrink = rcp(1.0 + v * c)
    own.pivot[k].linear, own.pivot[k].curvature, own.pivot[k].shrink = t, c, shrink
    copy(own.gain + k * m, a, m)
    # The step back goes first, while the division is under way.
    advance_matrix(Omega, at, form, m, move, True)
    advance_mean(omega + at, form, move, True)
    advance_mean(a + at, form, move, True)
    subtract_outer(Omega, a, v * shrink, m)
    mean = mean + v * shrink * t
    for i in range(m):
        omega[i] = omega[i] - a[i] * mean


cdef inline void eliminate_steps(Block* B, vd* work, Py_ssize_t start, Py_ssize_t stop, Shape S) noexcept nogil:
    """Carry Omega and omega, with which `work` begins, back through these steps. It has room for m more vectors."""
    cdef int c, r = S.r, q = S.q, m = r + q
    cdef vd* Omega = work
    cdef vd* omega = work + m * m
    # Local copies, which no store can alias:
    cdef RowTerm* rows = B.rows
    cdef const vd* centred = B.centred
    cdef const vd* g = B.g
    cdef const vd* D = B.D
    cdef Part noise = B.noise
    cdef Process own[MOST_PROCESSES]
    cdef double precision = B.power / noise.sigma ** 2
    cdef double floor = B.floor + 1e-300  # a step with no row has V = h = 0
    cdef Py_ssize_t k
    cdef vd w, e
    for c in range(S.count):
        own[c] = B.process[c]
    for k in range(stop - 1, start - 1, -1):
        w = precision * noise.h[k] / (noise.V[k] + floor)
        e = centred[k] - noise.mu * (noise.V[k] - noise.h[k])
        rows[k].precision, rows[k].residual = w, e
        add_row(Omega, omega, w, e, g[k], D + k * q, S)
        for c in range(S.count - 1, -1, -1):
            eliminate_cell(own + c, k, Omega, omega, omega + m, level_of(S, c), form_of(S, c), m)


cdef inline void eliminate(Block* B, vd* work, Shape S) noexcept nogil:
    cdef int i, j, r = S.r, q = S.q, m = r + q
    cdef vd* Omega = work
    cdef vd* omega = work + m * m
    clear(work, m * (m + 1))
    if S.count == 1 and S.forms == GENERAL and is_closed(B.arrays):
        Omega[0] = splat(1.0 / B.process[0].part.sigma ** 2)
    eliminate_steps(B, work, 0, B.n, S)
    for i in range(q):
        B.information[q * q + i] = omega[r + i]
        for j in range(q):
            B.information[i * q + j] = Omega[upper(r + i, r + j, m)]


cdef inline void eliminate_simple(Block* B, const int count, const int form) noexcept nogil:
    cdef vd work[SMALL_WORK]
    if B.shape.q == 0:
        eliminate(B, work, simple(count, form, 0))
    elif B.shape.q == 1:
        eliminate(B, work, simple(count, form, 1))
    else:
        eliminate(B, work, simple(count, form, 2))


cdef void backward(Block* B) noexcept nogil:
    """Eliminate the processes. What the data then say about U is left in `B.information`."""
    cdef vd work[SMALL_WORK]
    if same_shape(B.shape, trend_and_swings()):
        eliminate(B, work, trend_and_swings())
    elif B.shape.count > 1 or B.shape.q > 2:
        eliminate(B, B.work, B.shape)
    elif B.shape.count == 0:
        eliminate_simple(B, 0, LEVEL)
    elif B.shape.forms == LEVEL:
        eliminate_simple(B, 1, LEVEL)
    elif B.shape.forms == DECAY:
        eliminate_simple(B, 1, DECAY)
    elif B.shape.forms == SHEAR:
        eliminate_simple(B, 1, SHEAR)
    else:
        eliminate_simple(B, 1, GENERAL)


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
    cdef vd* gradient = B.work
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
        gradient[i] = omega[i] - dot(Omega + i * q, mean, q)
        value = value + 0.5 * mean[i] * (omega[i] + gradient[i])
    for i in range(q):
        for j in range(i + 1):
            total = splat(0.0)
            for k in range(q):
                total = total + root[k * q + i] * B.loaded[k * q + j]
            total = V * total - dot(L + i * q, L + j * q, j)
            L[i * q + j] = rcp(vsqrt(1.0 + vmax(splat(0.0), total))) if i == j else total * L[j * q + j]
        total = splat(0.0)
        for k in range(q):
            total = total + root[k * q + i] * gradient[k]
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
    if B.shape.q == 1:
        return factor_effects_sized(B, V, with_value, 1)
    if B.shape.q == 2:
        return factor_effects_sized(B, V, with_value, 2)
    return factor_effects_sized(B, V, with_value, B.shape.q)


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
