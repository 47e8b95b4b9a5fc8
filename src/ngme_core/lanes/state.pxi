# Small dense algebra on the state: r numbers of the process, then the q random effects; m = r + q.
# A symmetric m × m matrix keeps only its upper triangle up to date.


cdef inline int upper(int i, int j, int m) noexcept nogil:
    return i * m + j if i <= j else j * m + i


cdef inline vd dot(const vd* x, const vd* y, int m) noexcept nogil:
    cdef vd total
    cdef int i
    if m == 0:
        return splat(0.0)
    total = x[0] * y[0]
    for i in range(1, m):
        total = total + x[i] * y[i]
    return total


cdef inline void multiply(vd* out, const vd* S, const vd* x, int used, int m) noexcept nogil:
    """out = S x for an x that is zero after its first `used` entries, used >= 1."""
    cdef int i, j
    cdef vd total
    for i in range(m):
        total = S[upper(i, 0, m)] * x[0]
        for j in range(1, used):
            total = total + S[upper(i, j, m)] * x[j]
        out[i] = total


cdef inline vd observe(const vd* x, const vd* d, int r, int q) noexcept nogil:
    """z'x for a row's loadings z: the level, and d on the random effects."""
    if r == 0:
        return dot(x, d, q)
    return x[0] + dot(x + r, d, q) if q else x[0]


cdef inline void multiply_row(vd* out, const vd* S, const vd* d, int r, int q) noexcept nogil:
    """out = S z for a row's loadings z."""
    cdef int i, j, m = r + q
    cdef vd total
    for i in range(m):
        total = S[upper(i, 0, m)] if r else S[upper(i, 0, m)] * d[0]
        for j in range(0 if r else 1, q):
            total = total + S[upper(i, r + j, m)] * d[j]
        out[i] = total


cdef inline void subtract_outer(vd* S, const vd* x, vd weight, int m) noexcept nogil:
    cdef int i, j
    cdef vd scaled
    for i in range(m):
        scaled = weight * x[i]
        for j in range(i, m):
            S[i * m + j] = S[i * m + j] - scaled * x[j]


cdef inline Move transposed(const Move* move) noexcept nogil:
    cdef Move out = move[0]
    out.t01 = move.t10
    out.t10 = move.t01
    return out


cdef inline void advance_mean(vd* x, int r, const Move* T) noexcept nogil:
    """x <- T x."""
    cdef vd level
    if r == 1:
        x[0] = T.t00 * x[0]
    elif r == 2:
        level = T.t00 * x[0] + T.t01 * x[1]
        x[1] = T.t10 * x[0] + T.t11 * x[1]
        x[0] = level


cdef inline void advance_matrix(vd* S, int r, int m, const Move* T) noexcept nogil:
    """S <- T S T'."""
    cdef vd a, b, c, d
    cdef int j
    if r == 1:
        S[0] = T.t00 * S[0]
        for j in range(m):
            S[j] = T.t00 * S[j]
    elif r == 2:
        a = T.t00 * S[0] + T.t01 * S[1]
        b = T.t00 * S[1] + T.t01 * S[m + 1]
        c = T.t10 * S[0] + T.t11 * S[1]
        d = T.t10 * S[1] + T.t11 * S[m + 1]
        S[0] = a * T.t00 + b * T.t01
        S[1] = a * T.t10 + b * T.t11
        S[m + 1] = c * T.t10 + d * T.t11
        for j in range(2, m):
            a = T.t00 * S[j] + T.t01 * S[m + j]
            S[m + j] = T.t10 * S[j] + T.t11 * S[m + j]
            S[j] = a


cdef inline void add_innovation(vd* x, const vd* b, vd size, int r) noexcept nogil:
    cdef int i
    for i in range(r):
        x[i] = x[i] + b[i] * size


# Without a rate the process is a walk, whose T is the identity or a shear and whose b ends in 1.
# These skip the arithmetic, and the memory traffic, of the zeros and ones.

cdef inline void direction(vd* b, int r, bint rate, const Move* move) noexcept nogil:
    b[0] = move.b0 if rate or r == 2 else splat(1.0)
    b[1] = move.b1 if rate else splat(1.0)


cdef inline void step_mean(vd* x, int r, bint rate, const Move* T) noexcept nogil:
    if rate:
        advance_mean(x, r, T)
    elif r == 2:
        x[0] = x[0] + T.t01 * x[1]


cdef inline void shear_matrix(vd* S, int m, int to, vd width) noexcept nogil:
    """S <- T S T' for the T that adds `width` times the other of level and slope to entry `to`."""
    cdef int j, source = 1 - to
    cdef vd between = S[1] + width * S[source * (m + 1)]
    S[to * (m + 1)] = S[to * (m + 1)] + width * (S[1] + between)
    S[1] = between
    for j in range(2, m):
        S[to * m + j] = S[to * m + j] + width * S[source * m + j]
