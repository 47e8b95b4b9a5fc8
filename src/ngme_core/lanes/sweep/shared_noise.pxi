# Noise with one V a subject, summed out where no other V is sampled. Each node takes a pass over the rows.
#
# Needs: Grid (quadrature.pxi), log_likelihood (likelihood.pxi), score_given (score.pxi).


cdef inline void share_noise(Block* B, vd V) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(B.n):
        B.noise.V[k] = B.noise.h[k] * V


cdef vd noise_value(Block* B, vd V, int node) noexcept nogil:
    share_noise(B, V)
    factorise(B)
    return log_likelihood(B)


cdef void score_summed_noise(Block* B, vd* score) noexcept nogil:
    """The posterior mean of the score given V. `B.shared_grid.log_total` is left as the log-likelihood."""
    cdef Grid* grid = &B.shared_grid
    cdef double negligible = exp(-2.0 * grid.depth)
    cdef int g, i
    if grid.count == 0:
        span_prior(grid, splat(0.0))
    sum_over(B, grid, noise_value, NULL)
    clear(score, B.layout.size)
    for g in range(grid.count):
        if not any_less(splat(negligible), grid.weight[g]):
            continue
        share_noise(B, grid.V[g])
        score_given(B, B.node_score)
        for i in range(B.layout.size):
            score[i] = score[i] + grid.weight[g] * B.node_score[i]
    score[B.layout.noise + LOG_NU] = score_shape(grid, B.setup.noise, B.noise.nu)
