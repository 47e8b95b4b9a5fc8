# log p(y | V), from the factor that `factorise` left. The effects' V is summed out.


cdef struct LogProduct:
    vd product
    vd total


cdef inline void multiply_in(LogProduct* logs, vd factor) noexcept nogil:
    """A logarithm is taken only when the product nears the end of its range."""
    logs.product = logs.product * factor
    if any_less(logs.product, splat(1e-100)) or any_less(splat(1e100), logs.product):
        logs.total = logs.total + vlog(logs.product)
        logs.product = splat(1.0)


cdef vd log_latent(Block* B) noexcept nogil:
    """The terms that eliminating U and W adds."""
    cdef vd total = splat(0.0), mean, t
    cdef LogProduct logs = LogProduct(splat(1.0), splat(0.0))
    cdef const vd* kept = B.factor
    cdef double variance = B.process.sigma ** 2
    cdef Py_ssize_t k
    for k in range(B.n if B.r else 0):
        mean, t = B.process.mu * (B.process.V[k] - B.process.h[k]), kept[PULL]
        t = mean * (t + t + kept[CURVATURE] * mean) + variance * B.process.V[k] * kept[SHRINK] * t * t
        total = total + t
        multiply_in(&logs, kept[SHRINK])
        kept += B.stride
    total = 0.5 * (total + logs.total + vlog(logs.product))
    return total + (factor_effects(B, B.effects.V, True) if B.effects.family == NORMAL else B.effects.grid.log_total)


cdef vd log_likelihood(Block* B) noexcept nogil:
    cdef vd total = splat(0.0)
    cdef LogProduct logs = LogProduct(splat(1.0), splat(0.0))
    cdef const vd* kept = B.factor
    cdef Py_ssize_t k
    for k in range(B.n):
        total = total - kept[PRECISION] * kept[RESIDUAL] * kept[RESIDUAL]
        multiply_in(&logs, blend(B.noise.h[k], kept[PRECISION] * (0.5 / M_PI), splat(1.0)))
        kept += B.stride
    total = 0.5 * (total + logs.total + vlog(logs.product)) + log_latent(B)
    return total + B.log_jacobian if B.cohort.kind == GALERKIN_MATERN else total
