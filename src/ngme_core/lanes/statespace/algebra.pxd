# Small dense algebra on the state, in each lane.
#
# Matrices are stored by rows. A symmetric m × m matrix keeps only its upper triangle up to date.

from ngme_core.lanes.statespace.shapes cimport DECAY, GENERAL, LEVEL, SHEAR, Shape, Slot, level_of, state_size
from ngme_core.lanes.vectors.simd cimport any_less, or_one, splat, vabs, vd, vlog, vsqrt, where_positive


cdef struct Move:
    # T and b of one cell. A SHEAR reads only t01 and b0, which share a cache line.
    vd t00
    vd t10
    vd t01
    vd b0
    vd b1
    vd t11


cdef struct Loadings:
    # A row's z.
    vd g  # on the level of every process, if the model has one noise;
    const vd* levels  # and otherwise on that of each (processes)
    const vd* d  # on the random effects (q)


cdef struct LogProduct:
    # The log of a product of many factors is total + log(product).
    vd product
    vd total


cdef extern from *:
    const double LARGEST_PRODUCT "1e100"  # which leaves room for one more factor
    const double SMALLEST_PRODUCT "1e-100"
    # Of a state's variance, in variances of the row. Kalman's update of a wider one would cancel to nothing.
    const double WIDEST_JUMP "1e11"
    const double ROUNDED_PIVOT "1e-12"  # of a variance, below which what the earlier entries leave of it is rounding


cdef inline int upper(int i, int j, int m) noexcept nogil:
    """The index of entry (i, j) of a symmetric matrix."""
    return i * m + j if i <= j else j * m + i


cdef inline vd dot(const vd* x, const vd* y, int m) noexcept nogil:
    if m == 0:
        return splat(0.0)
    cdef vd total = x[0] * y[0]
    cdef int i
    for i in range(1, m):
        total += x[i] * y[i]
    return total


cdef inline void multiply_columns(vd* out, const vd* M, const vd* x, int first, int count, int m) noexcept nogil:
    """out (m) = M[:, first:first + count] x, for a symmetric M and at least one column."""
    cdef vd total
    cdef int i, j
    for i in range(m):
        total = M[upper(i, first, m)] * x[0]
        for j in range(1, count):
            total += M[upper(i, first + j, m)] * x[j]
        out[i] = total


cdef inline void multiply(vd* out, const vd* M, const vd* x, int m) noexcept nogil:
    """out = M x, for a symmetric M."""
    multiply_columns(out, M, x, 0, m, m)


cdef inline void subtract_outer(vd* M, const vd* x, vd weight, int m) noexcept nogil:
    """M -= weight x x'."""
    cdef vd scaled
    cdef int i, j
    for i in range(m):
        scaled = weight * x[i]
        for j in range(i, m):
            M[i * m + j] -= scaled * x[j]


cdef inline void solve_lower(const vd* L, vd* x, int q) noexcept nogil:
    """x <- L⁻¹ x, for a Cholesky factor L (q × q) that holds the reciprocals of its diagonal."""
    cdef int i
    for i in range(q):
        x[i] = (x[i] - dot(L + i * q, x, i)) * L[i * q + i]


cdef inline void solve_upper(const vd* L, vd* x, int q) noexcept nogil:
    """x <- L'⁻¹ x, likewise."""
    cdef int i, j
    for i in range(q - 1, -1, -1):
        for j in range(i + 1, q):
            x[i] -= L[j * q + i] * x[j]
        x[i] *= L[i * q + i]


cdef inline void solve_cholesky(const vd* L, vd* x, int q) noexcept nogil:
    """x <- (L L')⁻¹ x."""
    solve_lower(L, x, q)
    solve_upper(L, x, q)


cdef inline void fill_root(vd* L, const vd* P, int m) noexcept nogil:
    """The lower triangle of the Cholesky factor of a covariance that may be singular."""
    cdef vd remainder, pivot
    cdef int i, j
    for i in range(m):
        for j in range(i + 1):
            remainder = P[j * m + i] - dot(L + i * m, L + j * m, j)
            if j < i:
                pivot = L[j * m + j]
                L[i * m + j] = where_positive(pivot, remainder / or_one(pivot))
            else:
                L[i * m + i] = where_positive(remainder - ROUNDED_PIVOT * P[i * m + i], vsqrt(vabs(remainder)))


cdef inline LogProduct empty_product() noexcept nogil:
    return LogProduct(product=splat(1.0), total=splat(0.0))


cdef inline void multiply_in(LogProduct* logs, vd factor) noexcept nogil:
    """A logarithm is taken only when the product nears the end of its range."""
    logs.product *= factor
    if any_less(logs.product, splat(SMALLEST_PRODUCT)) or any_less(splat(LARGEST_PRODUCT), logs.product):
        logs.total += vlog(logs.product)
        logs.product = splat(1.0)


# Rows


cdef inline vd level_loading(Loadings z, int c, Shape shape) noexcept nogil:
    """The entry of z at the level of process c."""
    if shape.noises == 1:
        return z.g
    return z.levels[c]


cdef inline vd observe(const vd* x, Loadings z, Shape shape) noexcept nogil:
    """z'x."""
    if shape.processes == 0:
        return dot(x, z.d, shape.q)
    cdef vd total = level_loading(z, 0, shape) * x[0]
    cdef int c
    for c in range(1, shape.processes):
        total += level_loading(z, c, shape) * x[level_of(shape, c)]
    if shape.q == 0:
        return total
    return total + dot(x + shape.r, z.d, shape.q)


cdef inline void multiply_loadings(vd* out, const vd* M, Loadings z, Shape shape) noexcept nogil:
    """out = M z."""
    cdef int m = state_size(shape)
    cdef vd total
    cdef int i, j, c
    if shape.processes == 0:
        multiply(out, M, z.d, m)
        return
    for i in range(m):
        total = M[upper(i, 0, m)] * level_loading(z, 0, shape)
        for c in range(1, shape.processes):
            total += M[upper(i, level_of(shape, c), m)] * level_loading(z, c, shape)
        for j in range(shape.q):
            total += M[upper(i, shape.r + j, m)] * z.d[j]
        out[i] = total


cdef inline void add_row(vd* Omega, vd* omega, vd precision, vd residual, Loadings z, Shape shape) noexcept nogil:
    """Omega += precision z z' and omega += precision residual z."""
    cdef int r = shape.r
    cdef int m = state_size(shape)
    cdef vd weighted
    cdef int i, j, c, level
    for c in range(shape.processes):
        level = level_of(shape, c)
        weighted = precision * level_loading(z, c, shape)
        omega[level] += weighted * residual
        for j in range(c, shape.processes):
            Omega[level * m + level_of(shape, j)] += weighted * level_loading(z, j, shape)
        for j in range(shape.q):
            Omega[level * m + r + j] += weighted * z.d[j]
    for i in range(shape.q):
        weighted = precision * z.d[i]
        omega[r + i] += weighted * residual
        for j in range(i, shape.q):
            Omega[(r + i) * m + r + j] += weighted * z.d[j]


# Cells. Each function changes the entries of one process in a whole state x (m), or in a matrix M (m × m).


cdef inline void read_direction(vd* b, const Move* move, int form) noexcept nogil:
    """b (2), with the entries that the form fixes as constants."""
    b[0] = splat(1.0) if form == LEVEL else move.b0
    b[1] = move.b1 if form == GENERAL else splat(1.0)


cdef inline void add_innovation(vd* x, const vd* b, vd size, Slot slot) noexcept nogil:
    """x += size b."""
    cdef int i
    for i in range(slot.order):
        x[slot.level + i] += b[i] * size


cdef inline void add_innovation_variance(vd* P, const vd* b, vd variance, Slot slot) noexcept nogil:
    """P += variance b b'."""
    cdef vd* corner = P + slot.level * slot.m + slot.level
    cdef int i, j
    for i in range(slot.order):
        for j in range(i, slot.order):
            corner[i * slot.m + j] += variance * b[i] * b[j]


cdef inline void transform(vd* level, vd* slope, const Move* T, int form, bint transposed) noexcept nogil:
    """(level, slope) <- T (level, slope), or the same with T'. A process with no slope leaves that alone."""
    cdef vd above = T.t10 if transposed else T.t01
    cdef vd below = T.t01 if transposed else T.t10
    cdef vd new_level
    if form == DECAY:
        level[0] = T.t00 * level[0]
    elif form == SHEAR and transposed:
        slope[0] += below * level[0]
    elif form == SHEAR:
        level[0] += above * slope[0]
    elif form == GENERAL:
        new_level = T.t00 * level[0] + above * slope[0]
        slope[0] = below * level[0] + T.t11 * slope[0]
        level[0] = new_level


cdef inline void transform_matrix(vd* M, const Move* T, Slot slot, bint transposed) noexcept nogil:
    """M <- T M T', or T' M T."""
    cdef int m = slot.m
    cdef int first = slot.level
    cdef int last = first + slot.order - 1
    cdef vd* top_left = M + first * m + first
    cdef vd* top_right = M + first * m + last
    cdef vd* bottom_right = M + last * m + last
    cdef vd bottom_left = top_right[0]
    cdef int j
    for j in range(m):
        if j < first or j > last:
            transform(M + upper(first, j, m), M + upper(last, j, m), T, slot.form, transposed)
    if slot.form == DECAY:
        top_left[0] = T.t00 * T.t00 * top_left[0]
    elif slot.order == 2:  # the process's 2 × 2 block by columns, and then by rows
        transform(top_left, &bottom_left, T, slot.form, transposed)
        transform(top_right, bottom_right, T, slot.form, transposed)
        transform(top_left, top_right, T, slot.form, transposed)
        transform(&bottom_left, bottom_right, T, slot.form, transposed)


cdef inline void advance(vd* x, const Move* T, Slot slot) noexcept nogil:
    """x <- T x."""
    transform(x + slot.level, x + slot.level + 1, T, slot.form, False)


cdef inline void advance_matrix(vd* M, const Move* T, Slot slot) noexcept nogil:
    """M <- T M T'."""
    transform_matrix(M, T, slot, False)


cdef inline void pull_back(vd* x, const Move* T, Slot slot) noexcept nogil:
    """x <- T' x."""
    transform(x + slot.level, x + slot.level + 1, T, slot.form, True)


cdef inline void pull_back_matrix(vd* M, const Move* T, Slot slot) noexcept nogil:
    """M <- T' M T."""
    transform_matrix(M, T, slot, True)
