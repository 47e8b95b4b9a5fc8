# log p(y | V), from the factor that `factorise` left. The effects' V is summed out.
#
# A row adds (log(w / 2 pi) - w e²) / 2 + log g. With the innovation's prior mean m, a cell adds
# m t + c m² / 2 + (f t² - log(1 + v c)) / 2, in the terms of factor.pxi.
#
# Needs: Block (block.pxi), factor_effects (factor.pxi).


cdef struct LogProduct:
    vd product
    vd total


cdef inline void multiply_in(LogProduct* logs, vd factor) noexcept nogil:
    """A logarithm is taken only when the product nears the end of its range."""
    logs.product = logs.product * factor
    if any_less(logs.product, splat(1e-100)) or any_less(splat(1e100), logs.product):
        logs.total = logs.total + vlog(logs.product)
        logs.product = splat(1.0)


cdef vd log_likelihood(Block* B) noexcept nogil:
    cdef vd total = splat(0.0), mean, t
    cdef LogProduct logs = LogProduct(splat(1.0), splat(0.0))
    cdef const Part* part
    cdef const Pivot* pivot
    cdef Py_ssize_t k
    cdef int c
    for k in range(B.n):
        total = total - B.rows[k].precision * B.rows[k].residual * B.rows[k].residual
        multiply_in(&logs, blend(B.noise.h[k], B.rows[k].precision * (0.5 / M_PI), splat(1.0)))
    for c in range(B.shape.count):
        part = B.parts[c]
        for k in range(B.n):
            pivot = B.process[c].pivot + k
            mean, t = part.mu * (part.V[k] - part.h[k]), pivot.linear
            total = total + mean * (t + t + pivot.curvature * mean) + part.sigma ** 2 * part.V[k] * pivot.shrink * t * t
            multiply_in(&logs, pivot.shrink)
    total = 0.5 * (total + logs.total + vlog(logs.product)) + B.log_jacobian
    if is_closed(B.arrays):
        total = total + B.closed_jacobian
    return total + (factor_effects(B, B.effects.V, True) if B.effects.family == NORMAL else B.effects.grid.log_total)
