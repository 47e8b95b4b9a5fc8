# The posterior mean x (m) and covariance P (m × m) of the state given V and all rows, step by step from the first.
#
# Given the state s before it and the later rows, an innovation is Normal with the variance f = v / (1 + v c) and the
# mean  mu (V - h) + f (t - a's),  where t, c and a are the backward pass's. Averaging over s, after s <- T s:
#
#     u = (t - a'x) / (1 + v c),     size = mu (V - h) + v u,     spread = f + f² a'P a
#     x += size b,     P += spread b b' - f (b a'P + P a b')
#
# The score, the collapsed step and the smoother all take these steps.
#
# Needs: Block and Pivot (block.pxi), the factor (factor.pxi), state.pxi.


cdef struct Innovation:
    vd b[2]
    vd v  # its prior variance, sigma² V
    vd f
    vd gradient  # u = d log p(y | V) / d its prior mean
    vd information  # n = -du / d that mean
    vd size
    vd spread
    vd aPa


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


cdef inline void start_moments(Block* B, vd* P, vd* x, Shape S) noexcept nogil:
    cdef int i, j, r = S.r, q = S.q, m = r + q
    clear(P, m * m)
    clear(x, m)
    for i in range(q):
        x[r + i] = B.posterior[q * q + i]
        for j in range(i, q):
            P[(r + i) * m + r + j] = B.posterior[i * q + j]


cdef inline void take_innovation(
    Innovation* e, const Process* own, Py_ssize_t k, vd* P, vd* x, vd* Pa, int at, int form, int m
) noexcept nogil:
    """Carry the moments across cell k of the process whose level is entry `at`. `Pa` (m) is left as P a before e."""
    cdef const vd* a = own.gain + k * m
    cdef const Pivot* pivot = own.pivot + k
    cdef int i, j, order = order_of(form)
    cdef vd scaled
    advance_matrix(P, at, form, m, own.move + k, False)
    advance_mean(x + at, form, own.move + k, False)
    direction(e.b, form, own.move + k)
    multiply(Pa, P, a, 0, m, m)
    e.aPa = dot(Pa, a, m)
    e.v = own.part.sigma * own.part.sigma * own.part.V[k]
    e.f = e.v * pivot.shrink
    e.gradient = (pivot.linear - dot(a, x, m)) * pivot.shrink
    e.information = pivot.shrink * (pivot.curvature - e.aPa * pivot.shrink)
    e.size = own.part.mu * (own.part.V[k] - own.part.h[k]) + e.v * e.gradient
    e.spread = e.f + e.f * e.f * e.aPa
    add_innovation(x + at, e.b, e.size, form)
    for i in range(order):
        scaled = e.f * e.b[i]
        for j in range(m):
            if j < at or j >= at + i:
                P[upper(at + i, j, m)] = P[upper(at + i, j, m)] - scaled * Pa[j]
        for j in range(i, order):
            P[(at + i) * m + at + j] = P[(at + i) * m + at + j] + e.b[j] * (e.spread * e.b[i] - e.f * Pa[at + i])


cdef inline vd carry_covariance(
    vd* column, const Innovation* e, const Process* own, Py_ssize_t k, int at, int form, int m
) noexcept nogil:
    """Carry the state's covariance with something earlier across that cell: column <- (I - f b a') T column.

    It returns a'T column.
    """
    cdef vd seen
    advance_mean(column + at, form, own.move + k, False)
    seen = dot(own.gain + k * m, column, m)
    add_innovation(column + at, e.b, -e.f * seen, form)
    return seen
