"""The disturbance smoother: each innovation's and each row's gradient u and information n.

    u = d log p(y | V) / d its prior mean,     n = -du / d that mean

For a row u = w (e - z'x) and n = w - w² z'P z; for a cell see conditional/moments.pxd. The scores of the rates need
the state's moments too, so they are summed in the same pass.
"""

from ngme_core.lanes.block.structs cimport Block, Process, RowTerm, sums_effects
from ngme_core.lanes.conditional.factor cimport ends_closed, has_rates
from ngme_core.lanes.conditional.moments cimport Innovation, Moments, carry_covariance, cross_cell, start_moments
from ngme_core.lanes.families.part cimport Part
from ngme_core.lanes.inputs.layout cimport PartScores, scores_at
from ngme_core.lanes.processes.dynamics cimport MOST_RATES
from ngme_core.lanes.statespace.algebra cimport Loadings, Move, add_innovation, dot, multiply_loadings, observe, upper
from ngme_core.lanes.statespace.shapes cimport MOST_PROCESSES, Shape, Slot, for_small_shape, level_of, slot_of
from ngme_core.lanes.vectors.simd cimport vd


cdef struct Scoring:
    Block* block
    vd* score


cdef struct Before:
    # A process's entries of the moments before a cell.
    vd x[2]
    vd* columns  # (order, m) of P


cdef inline void remember_moments(Before* before, Moments moments, Slot slot) noexcept nogil:
    cdef int i, j
    for i in range(slot.order):
        before.x[i] = moments.x[slot.level + i]
        for j in range(slot.m):
            before.columns[i * slot.m + j] = moments.P[upper(slot.level + i, j, slot.m)]


cdef inline Move score_move(
    Moments moments, const Before* before, const Innovation* innovation, const Process* process, Py_ssize_t k, Slot slot
) noexcept nogil:
    """The score of each entry of a cell's T and b. It uses up `before.columns` and `moments.Pa`.

    They move the new state s' by dT s + db e. The later rows have the gradient omega - Omega s', so the score is the
    posterior mean of a product: the product of the means, less Omega times the covariances of s' with s and e.
    """
    cdef int m = slot.m
    cdef vd* with_level = before.columns  # Cov(s', the old level)
    cdef vd* with_slope = before.columns + m
    cdef vd* with_innovation = moments.Pa
    cdef int i
    for i in range(slot.order):
        carry_covariance(before.columns + i * m, innovation, process, k, slot)
    for i in range(m):
        with_innovation[i] = -innovation.f * moments.Pa[i]
    add_innovation(with_innovation, innovation.b, innovation.variance, slot)

    cdef Move score
    cdef const vd* Omega_row = process.later_Omega + k * slot.order * m
    cdef vd gradient = process.later_omega[k * slot.order] - dot(Omega_row, moments.x, m)  # in the new level
    score.t00 = gradient * before.x[0] - dot(Omega_row, with_level, m)
    score.b0 = gradient * innovation.mean - dot(Omega_row, with_innovation, m)
    if slot.order == 2:
        score.t01 = gradient * before.x[1] - dot(Omega_row, with_slope, m)
        Omega_row += m
        gradient = process.later_omega[k * slot.order + 1] - dot(Omega_row, moments.x, m)  # in the new slope
        score.t10 = gradient * before.x[0] - dot(Omega_row, with_level, m)
        score.b1 = gradient * innovation.mean - dot(Omega_row, with_innovation, m)
        score.t11 = gradient * before.x[1] - dot(Omega_row, with_slope, m)
    return score


cdef inline void add_rate_scores(
    vd* by_rates, const Move* by_move, const Process* process, Py_ssize_t k, Slot slot
) noexcept nogil:
    """The chain rule from T and b to the rates."""
    cdef const Move* slope
    cdef vd total
    cdef int i
    for i in range(MOST_RATES):  # a constant count, so that the loop is unrolled
        if i < process.part.rate_count:
            slope = process.move_slopes[i] + k
            total = by_rates[i] + slope.t00 * by_move.t00 + slope.b0 * by_move.b0
            if slot.order == 2:
                total = total + slope.t01 * by_move.t01 + slope.t10 * by_move.t10
                total = total + slope.t11 * by_move.t11 + slope.b1 * by_move.b1
            by_rates[i] = total


cdef inline vd smooth_cell(Moments moments, const Process* process, Py_ssize_t k, vd* score, Slot slot) noexcept nogil:
    """Fill u and n of cell k, and return -Cov(u, the last entry of the state)."""
    cdef Innovation innovation
    cdef Before before
    cdef Move by_move
    before.columns = moments.spare
    remember_moments(&before, moments, slot)
    cross_cell(moments, &innovation, process, k, slot)
    process.part.gradient[k] = innovation.gradient
    process.part.information[k] = innovation.information
    cdef vd covariance = process.pivot[k].shrink * moments.Pa[slot.m - 1]
    if has_rates(process, slot):
        by_move = score_move(moments, &before, &innovation, process, k, slot)
        add_rate_scores(scores_at(score, process.part.at).log_rates, &by_move, process, k, slot)
    return covariance


cdef inline void keep_effect_covariances(
    const Block* block, Py_ssize_t k, const vd* of_cells, vd of_row, Shape shape
) noexcept nogil:
    """Control variates need -Cov(u, U) where the V of a single effect is summed out."""
    cdef int i
    for i in range(shape.processes):
        if block.process[i].part.has_controls:
            block.process[i].part.effect_covariance[k] = of_cells[i]
    for i in range(shape.noises):
        if block.noise[i].rows.has_controls:
            block.noise[i].rows.effect_covariance[k] = of_row


cdef inline void score_row_loadings(
    const Block* block, Py_ssize_t k, const vd* x, const vd* Pz, Shape shape
) noexcept nogil:
    """The row's score for each shared process's loading is g E[w (e - z's) level] = g (u x - w P z) at that level."""
    cdef vd covariance
    cdef int c, level
    for c in range(shape.processes):
        if block.process[c].by_loading != NULL:
            level = level_of(shape, c)
            covariance = block.rows[k].precision * Pz[level]
            block.process[c].by_loading[k] = block.g[k] * (block.row_gradient[k] * x[level] - covariance)


cdef inline void score_closed_end(const Block* block, Moments moments, vd* score) noexcept nogil:
    """The last level of a Galerkin process is observed as N(0, sigma²), and its Jacobian depends on kappa."""
    cdef const Part* part = &block.process[0].part
    cdef PartScores* scores = scores_at(score, part.at)
    cdef vd mean_square = moments.x[0] * moments.x[0] + moments.P[0]
    scores.log_sigma = (1.0 / part.sigma ** 2) * mean_square
    scores.log_rates[0] += block.closed_jacobian_slope


cdef inline void smoothing_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    cdef Block* block = (<Scoring*>arguments).block
    cdef vd* score = (<Scoring*>arguments).score
    cdef int c

    # Local copies, which no store can alias:
    cdef const RowTerm* rows = block.rows
    cdef const vd* g = block.g
    cdef const vd* levels = block.levels
    cdef const vd* D = block.D
    cdef vd* row_gradient = block.row_gradient
    cdef vd* row_information = block.row_information
    cdef Process processes[MOST_PROCESSES]
    for c in range(shape.processes):
        processes[c] = block.process[c]

    cdef bint single_summed_effect = shape.q == 1 and sums_effects(block)
    cdef Moments moments = start_moments(block, work, shape)
    cdef vd* Pz = moments.Pa
    cdef vd covariances[MOST_PROCESSES]
    cdef Loadings z
    cdef vd w
    cdef Py_ssize_t k
    for k in range(block.n):
        for c in range(shape.processes):
            covariances[c] = smooth_cell(moments, processes + c, k, score, slot_of(shape, c))
        z = Loadings(g[k], levels + k * shape.processes, D + k * shape.q)
        multiply_loadings(Pz, moments.P, z, shape)
        w = rows[k].precision
        row_gradient[k] = w * (rows[k].residual - observe(moments.x, z, shape))
        row_information[k] = w - w * (w * observe(Pz, z, shape))
        if shape.noises > 1:
            score_row_loadings(block, k, moments.x, Pz, shape)
        if single_summed_effect:
            keep_effect_covariances(block, k, covariances, w * Pz[shape.r], shape)
    if ends_closed(block, shape):
        score_closed_end(block, moments, score)


cdef void smooth_disturbances(Block* block, vd* score) noexcept nogil:
    """Fill each part's `gradient` and `information`, and add to the scores of the rates. It follows `score_effects`."""
    cdef Scoring scoring = Scoring(block=block, score=score)
    for_small_shape(smoothing_pass, &scoring, block.shape, block.work)
