# The forward pass: the posterior mean x and covariance P of the state given V and all rows, from the first step on.
#
# Given the state s before it and the later rows, an innovation is Normal with the variance f = v / (1 + v c) and the
# mean  mu (V - h) + f (t - a's),  where t, c and a are the backward pass's. Averaging over s, after s <- T s:
#
#     u = (t - a'x) / (1 + v c),     mean = mu (V - h) + v u,     variance = f + f² a'P a
#     x += mean b,     P += variance b b' - f (b a'P + P a b')
#
# The score, the collapsed step and the smoother all take these steps.

from ngme_core.lanes.block.structs cimport Block, Effects, Pivot, Process
from ngme_core.lanes.families.part cimport prior_mean, prior_variance
from ngme_core.lanes.statespace.algebra cimport (
    add_innovation, advance, advance_matrix, dot, multiply, read_direction, solve_cholesky, upper,
)
from ngme_core.lanes.statespace.shapes cimport Shape, Slot, state_size
from ngme_core.lanes.vectors.simd cimport clear, splat, vd


cdef struct Moments:
    vd* P  # (m × m)
    vd* x  # (m)
    vd* Pa  # (m): P a at the last cell, before its innovation
    vd* spare  # (3 m), for the pass to use


cdef struct Innovation:
    vd b[2]
    vd v  # its prior variance, sigma² V
    vd f
    vd aPa
    vd gradient  # u = d log p(y | V) / d its prior mean
    vd information  # n = -du / d that mean
    vd mean  # of its posterior,
    vd variance  # and likewise


cdef inline void fill_effects_covariance(Block* block, int q) noexcept nogil:
    """Cov(U) = V root (L L')⁻¹ root', after `condition_effects`."""
    cdef Effects* effects = &block.effects
    cdef vd* row = block.work
    cdef vd total
    cdef int i, j, k
    for i in range(q):
        for k in range(q):
            row[k] = effects.root[i * q + k]
        solve_cholesky(effects.cholesky, row, q)
        for j in range(i, q):
            total = splat(0.0)
            for k in range(q):
                total += row[k] * effects.root[j * q + k]
            effects.covariance[i * q + j] = effects.V * total


cdef inline Moments start_moments(const Block* block, vd* work, Shape shape) noexcept nogil:
    """In `work`. The processes start at zero, and U at its posterior, whose covariance must be filled."""
    cdef int r = shape.r
    cdef int q = shape.q
    cdef int m = state_size(shape)
    cdef Moments moments
    cdef int i, j
    moments.P = work
    moments.x = moments.P + m * m
    moments.Pa = moments.x + m
    moments.spare = moments.Pa + m
    clear(moments.P, m * m)
    clear(moments.x, m)
    for i in range(q):
        moments.x[r + i] = block.effects.mean[i]
        for j in range(i, q):
            moments.P[(r + i) * m + r + j] = block.effects.covariance[i * q + j]
    return moments


cdef inline void update_covariance(Moments moments, const Innovation* innovation, Slot slot) noexcept nogil:
    """P += variance b b' - f (b a'P + P a b')."""
    cdef const vd* b = &innovation.b[0]
    cdef vd scaled, along
    cdef int i, j, row
    for i in range(slot.order):
        row = slot.level + i
        scaled = innovation.f * b[i]
        for j in range(slot.m):
            if j < slot.level or j >= row:
                moments.P[upper(row, j, slot.m)] -= scaled * moments.Pa[j]
        along = innovation.variance * b[i] - innovation.f * moments.Pa[row]
        for j in range(i, slot.order):
            moments.P[row * slot.m + slot.level + j] += b[j] * along


cdef inline void cross_cell(
    Moments moments, Innovation* innovation, const Process* process, Py_ssize_t k, Slot slot
) noexcept nogil:
    """Carry the moments across cell k, and describe its `innovation`."""
    cdef int m = slot.m
    cdef const vd* a = process.gain + k * m
    cdef const Pivot* pivot = process.pivot + k
    advance_matrix(moments.P, process.move + k, slot)
    advance(moments.x, process.move + k, slot)
    read_direction(innovation.b, process.move + k, slot.form)
    multiply(moments.Pa, moments.P, a, m)
    innovation.aPa = dot(moments.Pa, a, m)
    innovation.v = prior_variance(&process.part, k)
    innovation.f = innovation.v * pivot.shrink
    innovation.gradient = (pivot.linear - dot(a, moments.x, m)) * pivot.shrink
    innovation.information = pivot.shrink * (pivot.curvature - innovation.aPa * pivot.shrink)
    innovation.mean = prior_mean(&process.part, k) + innovation.v * innovation.gradient
    innovation.variance = innovation.f + innovation.f * innovation.f * innovation.aPa
    add_innovation(moments.x, innovation.b, innovation.mean, slot)
    update_covariance(moments, innovation, slot)


cdef inline vd carry_covariance(
    vd* column, const Innovation* innovation, const Process* process, Py_ssize_t k, Slot slot
) noexcept nogil:
    """Carry the state's covariance with something earlier across that cell: column <- (I - f b a') T column.

    The result is a'T column.
    """
    advance(column, process.move + k, slot)
    cdef vd along_gain = dot(process.gain + k * slot.m, column, slot.m)
    add_innovation(column, innovation.b, -innovation.f * along_gain, slot)
    return along_gain


cdef inline vd linear_given_state(
    const Process* process, Py_ssize_t k, const vd* x, const vd* U, Shape shape
) noexcept nogil:
    """t - a's of cell k, for a drawn state s of the processes' entries x (r) and the effects U (q)."""
    cdef int m = state_size(shape)
    cdef const vd* a = process.gain + k * m
    cdef vd linear = process.pivot[k].linear
    cdef int i
    for i in range(shape.q - 1, -1, -1):  # U goes first, as it does not wait for the last cell
        linear -= a[shape.r + i] * U[i]
    for i in range(shape.r - 1, -1, -1):
        linear -= a[i] * x[i]
    return linear


cdef inline vd variance_given_state(const Process* process, Py_ssize_t k) noexcept nogil:
    """f of cell k."""
    return prior_variance(&process.part, k) * process.pivot[k].shrink


cdef inline void take_innovation(vd* x, const Process* process, Py_ssize_t k, vd shifted, Slot slot) noexcept nogil:
    """x += b (shifted - mu h), for a drawn innovation plus mu h."""
    cdef vd b[2]
    read_direction(b, process.move + k, slot.form)
    add_innovation(x, b, shifted - process.part.mu * process.part.h[k], slot)
