"""The score where a noise has one V a subject and no other V is sampled, so that this one can be summed out.

    score = sum over nodes of p(V | y) score(V)

Each node takes a pass over the rows.
"""

from libc.math cimport exp

from ngme_core.lanes.block.structs cimport Block, Noise
from ngme_core.lanes.conditional.factor cimport factorise
from ngme_core.lanes.conditional.likelihood cimport log_likelihood
from ngme_core.lanes.families.part cimport Part
from ngme_core.lanes.families.quadrature cimport Grid, mean_prior_score, span_prior, sum_over
from ngme_core.lanes.inputs.layout cimport scores_at
from ngme_core.lanes.scores.score cimport score_factorised
from ngme_core.lanes.vectors.simd cimport any_less, clear, copy, splat, vd


cdef void factorise_at(Block* block, vd V) noexcept nogil:
    cdef Part* rows = &block.summed_noise.rows
    cdef Py_ssize_t k
    for k in range(block.n):
        rows.V[k] = rows.h[k] * V
    factorise(block)


cdef vd likelihood_at_noise_node(void* arguments, vd V, int node) noexcept nogil:
    cdef Block* block = <Block*>arguments
    factorise_at(block, V)
    return log_likelihood(block)


cdef void score_summed_noise(Block* block, vd* score) noexcept nogil:
    """`block.noise_grid.log_total` is left as the log-likelihood."""
    cdef const Noise* noise = block.summed_noise
    cdef Grid* grid = &block.noise_grid
    cdef vd negligible = splat(exp(-2.0 * grid.depth))
    cdef Py_ssize_t k
    cdef int node, i
    if grid.count == 0:
        span_prior(grid, splat(0.0))
    sum_over(grid, likelihood_at_noise_node, block, NULL)

    clear(score, block.layout.size)
    clear(block.summed_gradient, block.n)
    for node in range(grid.count):
        if not any_less(negligible, grid.weight[node]):
            continue
        factorise_at(block, grid.V[node])
        score_factorised(block, block.node_score)
        for i in range(block.layout.size):
            score[i] += grid.weight[node] * block.node_score[i]
        for k in range(block.n):
            block.summed_gradient[k] += grid.weight[node] * block.row_gradient[k]
    copy(block.row_gradient, block.summed_gradient, block.n)
    scores_at(score, noise.rows.at).log_nu = mean_prior_score(grid, noise.family, noise.rows.nu)
