"""log p(y | V), from the factor that `factorise` left. The effects' V is summed out.

In the terms of factor.pyx, and with the innovation's prior mean m,

    a row adds   (log(w / 2 pi) - w e²) / 2 + log g,
    a cell adds  m t + c m² / 2 + (f t² - log(1 + v c)) / 2.
"""

from libc.math cimport M_PI

from ngme_core.lanes.block.structs cimport Block, Pivot, RowTerm
from ngme_core.lanes.conditional.effects cimport condition_effects
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.part cimport Part, prior_mean, prior_variance
from ngme_core.lanes.inputs.cohort cimport is_closed
from ngme_core.lanes.statespace.algebra cimport LogProduct, empty_product, multiply_in
from ngme_core.lanes.vectors.simd cimport if_positive, splat, vd, vlog


cdef vd log_likelihood_at_zero_effects(const Block* block) noexcept nogil:
    cdef vd squares = splat(0.0)
    cdef LogProduct determinant = empty_product()
    cdef const RowTerm* row
    cdef const Part* part
    cdef const Pivot* pivot
    cdef vd mean, t
    cdef Py_ssize_t k
    cdef int c
    for k in range(block.n):
        row = block.rows + k
        squares -= row.precision * row.residual * row.residual
        multiply_in(&determinant, if_positive(block.observed[k], row.precision * (0.5 / M_PI), splat(1.0)))

    for c in range(block.shape.processes):
        part = &block.process[c].part
        for k in range(block.n):
            pivot = block.process[c].pivot + k
            mean = prior_mean(part, k)
            t = pivot.linear
            squares += mean * (t + t + pivot.curvature * mean)
            squares += prior_variance(part, k) * pivot.shrink * t * t
            multiply_in(&determinant, pivot.shrink)

    cdef vd total = 0.5 * (squares + determinant.total + vlog(determinant.product)) + block.log_jacobian
    if is_closed(block.cohort):
        total += block.closed_jacobian
    return total


cdef vd log_likelihood(Block* block) noexcept nogil:
    cdef vd total = log_likelihood_at_zero_effects(block)
    if block.effects.family == NORMAL:
        return total + condition_effects(block, True)
    return total + block.effects.mixture.grid.log_total
