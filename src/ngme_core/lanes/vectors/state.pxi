# Small dense algebra on the state. A symmetric m × m matrix keeps only its upper triangle up to date.
#
# The kernels are inlined with a constant `Shape` for the common models, which unrolls every loop here.
#
# Needs: simd.pxi.

cdef enum:
    MOST_PROCESSES = 6
    SMALL_WORK = 40  # vectors, which hold any pass's work for m <= 4 on the stack, and so in registers

cdef enum:
    # The form of a process's T and b. The first two have a state of one number, the level; the others also a slope.
    LEVEL  # T = 1 and b = 1
    DECAY  # any
    SHEAR  # T = [[1, t01], [0, 1]] and b = (b0, 1)
    GENERAL  # any


cdef struct Move:
    # T and b of one cell. A SHEAR reads only t01 and b0, which share a cache line.
    vd t00
    vd t10
    vd t01
    vd b0
    vd b1
    vd t11


cdef struct Shape:
    int count  # of processes
    int forms  # two bits for each
    int r
    int q


cdef inline int order_of(int form) noexcept nogil:
    return 2 if form >= SHEAR else 1


cdef inline int form_of(Shape S, int process) noexcept nogil:
    return (S.forms >> (2 * process)) & 3


cdef inline int level_of(Shape S, int process) noexcept nogil:
    """Where a process's numbers start in the state."""
    cdef int c, at = 0
    for c in range(process):
        at += order_of(form_of(S, c))
    return at


cdef inline Shape simple(int count, int form, int q) noexcept nogil:
    """With no process or one."""
    return Shape(count, form, count * order_of(form), q)


cdef inline Shape trend_and_swings() noexcept nogil:
    """The one sum with code of its own: an integrated walk, an exponential process and a random intercept."""
    return Shape(2, SHEAR + 4 * DECAY, 3, 1)


cdef inline bint same_shape(Shape one, Shape other) noexcept nogil:
    return one.count == other.count and one.forms == other.forms and one.q == other.q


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


cdef inline void multiply(vd* out, const vd* M, const vd* x, int at, int used, int m) noexcept nogil:
    """out = M x, where x holds the `used` entries from `at` on, at least one, and the others are zero."""
    cdef int i, j
    cdef vd total
    for i in range(m):
        total = M[upper(i, at, m)] * x[0]
        for j in range(1, used):
            total = total + M[upper(i, at + j, m)] * x[j]
        out[i] = total


cdef inline vd observe(const vd* x, vd g, const vd* d, Shape S) noexcept nogil:
    """z'x, for a row's loadings z: g on each level, and d on the random effects."""
    cdef vd level
    cdef int c
    if S.count == 0:
        return dot(x, d, S.q)
    level = x[0]
    for c in range(1, S.count):
        level = level + x[level_of(S, c)]
    return g * level + dot(x + S.r, d, S.q) if S.q else g * level


cdef inline void multiply_row(vd* out, const vd* M, vd g, const vd* d, Shape S) noexcept nogil:
    """out = M z."""
    cdef int i, j, c, m = S.r + S.q
    cdef vd total
    for i in range(m):
        total = M[upper(i, 0, m)]
        for c in range(1, S.count):
            total = total + M[upper(i, level_of(S, c), m)]
        total = total * (g if S.count else d[0])
        for j in range(0 if S.count else 1, S.q):
            total = total + M[upper(i, S.r + j, m)] * d[j]
        out[i] = total


cdef inline void add_row(vd* M, vd* x, vd w, vd e, vd g, const vd* d, Shape S) noexcept nogil:
    """M += w z z' and x += w e z."""
    cdef int i, j, c, at, r = S.r, m = S.r + S.q
    cdef vd t = w * g
    for c in range(S.count):
        at = level_of(S, c)
        x[at] = x[at] + t * e
        for j in range(c, S.count):
            M[at * m + level_of(S, j)] = M[at * m + level_of(S, j)] + t * g
        for j in range(S.q):
            M[at * m + r + j] = M[at * m + r + j] + t * d[j]
    for i in range(S.q):
        t = w * d[i]
        x[r + i] = x[r + i] + t * e
        for j in range(i, S.q):
            M[(r + i) * m + r + j] = M[(r + i) * m + r + j] + t * d[j]


cdef inline void subtract_outer(vd* M, const vd* x, vd weight, int m) noexcept nogil:
    """M -= weight x x'."""
    cdef int i, j
    cdef vd scaled
    for i in range(m):
        scaled = weight * x[i]
        for j in range(i, m):
            M[i * m + j] = M[i * m + j] - scaled * x[j]


cdef inline void direction(vd* b, int form, const Move* move) noexcept nogil:
    b[0] = splat(1.0) if form == LEVEL else move.b0
    b[1] = move.b1 if form == GENERAL else splat(1.0)


cdef inline void add_innovation(vd* x, const vd* b, vd size, int form) noexcept nogil:
    """x += size b, for the process's own entries x."""
    cdef int i
    for i in range(order_of(form)):
        x[i] = x[i] + b[i] * size


cdef inline void advance(vd* level, vd* slope, int form, const Move* T, bint back) noexcept nogil:
    """(level, slope) <- T (level, slope), or with T' if `back`. A process with no slope leaves that alone."""
    cdef vd new
    if form == DECAY:
        level[0] = T.t00 * level[0]
    elif form == SHEAR and back:
        slope[0] = slope[0] + T.t01 * level[0]
    elif form == SHEAR:
        level[0] = level[0] + T.t01 * slope[0]
    elif form == GENERAL:
        new = T.t00 * level[0] + (T.t10 if back else T.t01) * slope[0]
        slope[0] = (T.t01 if back else T.t10) * level[0] + T.t11 * slope[0]
        level[0] = new


cdef inline void advance_mean(vd* x, int form, const Move* T, bint back) noexcept nogil:
    """x <- T x, for the process's own entries x."""
    advance(x, x + 1, form, T, back)


cdef inline void advance_matrix(vd* M, int at, int form, int m, const Move* T, bint back) noexcept nogil:
    """M <- T M T', for the process whose level is entry `at`."""
    cdef int j, last = at + order_of(form) - 1
    cdef vd below = M[at * m + last]
    for j in range(m):
        if j < at or j > last:
            advance(M + upper(at, j, m), M + upper(last, j, m), form, T, back)
    if form == DECAY:
        M[at * m + at] = T.t00 * T.t00 * M[at * m + at]
    elif form >= SHEAR:  # its own 2 × 2 block by columns, and then by rows
        advance(M + at * m + at, &below, form, T, back)
        advance(M + at * m + last, M + last * m + last, form, T, back)
        advance(M + at * m + at, M + at * m + last, form, T, back)
        advance(&below, M + last * m + last, form, T, back)
