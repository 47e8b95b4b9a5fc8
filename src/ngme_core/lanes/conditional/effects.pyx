"""The posterior of the random effects U = centre + mu (V - 1) + sqrt(V) root N, given their V.

The backward pass leaves what the data say of U: exp(omega'U - U' Omega U / 2). For the prior mean m, N then has

    the precision  I + V root' Omega root = L L',     the mean  (L L')⁻¹ sqrt(V) root' (omega - Omega m).

All is done on N, so a singular root, as at a boundary, is harmless.
"""

from ngme_core.lanes.block.structs cimport Block, Effects
from ngme_core.lanes.statespace.algebra cimport dot, solve_lower, solve_upper
from ngme_core.lanes.vectors.simd cimport rcp, splat, vd, vlog, vmax, vsqrt


cdef inline vd root_column_times(const vd* root, int column, const vd* x, int stride, int q) noexcept nogil:
    """Entry `column` of root' x, for a vector x whose entries lie `stride` apart."""
    cdef vd total = splat(0.0)
    cdef int k
    for k in range(q):
        total += root[k * q + column] * x[k * stride]
    return total


cdef inline void factorise_precision(Effects* effects, vd V, int q) noexcept nogil:
    """Fill `Omega_root` and `cholesky`."""
    cdef vd* L = effects.cholesky
    cdef vd entry
    cdef int i, j
    for i in range(q):
        for j in range(q):
            effects.Omega_root[i * q + j] = root_column_times(effects.root, j, effects.Omega + i * q, 1, q)
    for i in range(q):
        for j in range(i + 1):
            entry = V * root_column_times(effects.root, i, effects.Omega_root + j, q, q)
            entry -= dot(L + i * q, L + j * q, j)
            if i == j:
                L[i * q + i] = rcp(vsqrt(1.0 + vmax(splat(0.0), entry)))
            else:
                L[i * q + j] = entry * L[j * q + j]


cdef inline vd condition_sized(Block* block, bint with_likelihood, int q) noexcept nogil:
    cdef Effects* effects = &block.effects
    cdef vd V = effects.V
    cdef vd scale = vsqrt(V)
    cdef vd* mean = effects.mean
    cdef vd* mean_N = effects.mean_N
    cdef vd* gradient = block.work  # omega - Omega m
    cdef vd log_likelihood = splat(0.0)
    cdef int i, j
    factorise_precision(effects, V, q)

    for i in range(q):
        mean[i] = effects.centre[i] + effects.skew[i] * (V - 1.0)
    for i in range(q):
        gradient[i] = effects.omega[i] - dot(effects.Omega + i * q, mean, q)
        log_likelihood += 0.5 * mean[i] * (effects.omega[i] + gradient[i])

    for i in range(q):
        mean_N[i] = scale * root_column_times(effects.root, i, gradient, 1, q)
    solve_lower(effects.cholesky, mean_N, q)
    if with_likelihood:
        for i in range(q):
            log_likelihood = log_likelihood + 0.5 * mean_N[i] * mean_N[i] + vlog(effects.cholesky[i * q + i])
    solve_upper(effects.cholesky, mean_N, q)

    for i in range(q):
        for j in range(q):
            mean[i] += effects.root[i * q + j] * scale * mean_N[j]
    return log_likelihood


cdef vd condition_effects(Block* block, bint with_likelihood) noexcept nogil:
    """Fill the posterior means and the Cholesky factor, at `effects.V`.

    With `with_likelihood`, the result is the effects' term of log p(y | V).
    """
    if block.shape.q == 1:
        return condition_sized(block, with_likelihood, 1)
    if block.shape.q == 2:
        return condition_sized(block, with_likelihood, 2)
    return condition_sized(block, with_likelihood, block.shape.q)
