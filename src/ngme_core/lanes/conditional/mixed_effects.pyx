"""Random effects that are not Normal, with their one V summed out.

The backward pass leaves what the data say of U: exp(omega'U - U' Omega U / 2). With root' Omega root = Q diag(l) Q'
and A = root Q, write U = mu (V - 1) + A xi. Given V, the xi are independent Normals:

    variance f = V / (1 + V l),    mean f t,    t = A'(omega - Omega m),    m = mu (V - 1)
    log p(y | V) = m'omega - m' Omega m / 2 + sum of (f t² - log(1 + V l)) / 2

So each node of the sum over V costs O(q).
"""

from ngme_core.lanes.block.structs cimport Block, Effects, EffectsMixture
from ngme_core.lanes.families.quadrature cimport Grid, span_prior, sum_over
from ngme_core.lanes.vectors.simd cimport any_less, clear, if_less, if_positive, rcp, splat, vabs, vd, vlog, vmax, vsqrt

cdef int MOST_JACOBI_SWEEPS = 30  # it converges quadratically, in 5 to 8
cdef double NEGLIGIBLE_OFF_DIAGONAL = 1e-16  # beside the two diagonal entries
cdef double LEAST_EIGENVALUE = 1e-8  # for a least-squares xi that the data do not determine

cdef enum:
    FACTORS_A_LOG = 4  # a longer product of 1 + V l might overflow


cdef inline void rotate_vectors(vd* x, vd* y, int count, int stride, vd cosine, vd sine) noexcept nogil:
    cdef vd new_x
    cdef int k
    for k in range(count):
        new_x = cosine * x[k * stride] - sine * y[k * stride]
        y[k * stride] = sine * x[k * stride] + cosine * y[k * stride]
        x[k * stride] = new_x


cdef inline bint annihilate(vd* M, vd* Q, int i, int j, int q) noexcept nogil:
    """Rotate entry (i, j) of M to zero, and say whether it was not negligible already."""
    cdef vd twice_off = 2.0 * M[i * q + j]
    cdef vd gap = M[j * q + j] - M[i * q + i]
    cdef vd negligible = NEGLIGIBLE_OFF_DIAGONAL * (vabs(M[i * q + i]) + vabs(M[j * q + j]))
    if not any_less(negligible, vabs(twice_off)):
        return False
    cdef vd hypotenuse = vsqrt(gap * gap + twice_off * twice_off)
    cdef vd tangent = if_positive(gap, twice_off, -twice_off) / (vabs(gap) + hypotenuse + 1e-150)
    cdef vd cosine = rcp(vsqrt(1.0 + tangent * tangent))
    cdef vd sine = tangent * cosine
    rotate_vectors(M + i, M + j, q, q, cosine, sine)  # columns
    rotate_vectors(M + i * q, M + j * q, q, 1, cosine, sine)  # rows
    rotate_vectors(Q + i, Q + j, q, q, cosine, sine)
    return True


cdef inline void diagonalise(vd* M, vd* Q, int q) noexcept nogil:
    """Jacobi's method. The full symmetric M (q × q) becomes the diagonal Q'MQ."""
    cdef int sweeps = MOST_JACOBI_SWEEPS if q > 2 else 1
    cdef bint rotated
    cdef int i, j, _
    clear(Q, q * q)
    for i in range(q):
        Q[i * q + i] = splat(1.0)
    for _ in range(sweeps):
        rotated = False
        for i in range(q):
            for j in range(i + 1, q):
                rotated |= annihilate(M, Q, i, j, q)
        if not rotated:
            break


cdef inline void rotate_root(Effects* effects, int q) noexcept nogil:
    """Fill Q, l and A."""
    cdef EffectsMixture* mixture = &effects.mixture
    cdef const vd* root = effects.root
    cdef vd* M = mixture.work  # root' Omega root
    cdef int i, j, k
    clear(effects.Omega_root, q * q)
    clear(M, q * q)
    clear(mixture.loadings, q * q)
    for i in range(q):
        for j in range(q):
            for k in range(q):
                effects.Omega_root[i * q + j] += effects.Omega[i * q + k] * root[k * q + j]
    for i in range(q):
        for j in range(q):
            for k in range(q):
                M[i * q + j] += root[k * q + i] * effects.Omega_root[k * q + j]
    diagonalise(M, mixture.rotation, q)
    for i in range(q):
        mixture.eigenvalues[i] = vmax(splat(0.0), M[i * q + i])
        for j in range(q):
            for k in range(q):
                mixture.loadings[i * q + j] += root[i * q + k] * mixture.rotation[k * q + j]


cdef inline void rotate_data(Effects* effects, int q) noexcept nogil:
    """Fill the products of omega and Omega mu with A and with mu."""
    cdef EffectsMixture* mixture = &effects.mixture
    cdef vd Omega_mu
    cdef int i, j
    clear(mixture.linear, q)
    clear(mixture.linear_slope, q)
    mixture.skew_linear = splat(0.0)
    mixture.skew_curvature = splat(0.0)
    for i in range(q):
        Omega_mu = splat(0.0)
        for j in range(q):
            Omega_mu += effects.Omega[i * q + j] * effects.skew[j]
        mixture.skew_linear += effects.skew[i] * effects.omega[i]
        mixture.skew_curvature += effects.skew[i] * Omega_mu
        for j in range(q):
            mixture.linear[j] += mixture.loadings[i * q + j] * effects.omega[i]
            mixture.linear_slope[j] += mixture.loadings[i * q + j] * Omega_mu


cdef inline vd likelihood_at_node(void* arguments, vd V, int node) noexcept nogil:
    """log p(y | V), as above. It keeps the node's f."""
    cdef Block* block = <Block*>arguments
    cdef const EffectsMixture* mixture = &block.effects.mixture
    cdef int q = block.shape.q
    cdef vd excess = V - 1.0
    cdef vd total = excess * (2.0 * mixture.skew_linear - excess * mixture.skew_curvature)
    cdef vd product = splat(1.0)
    cdef vd growth, t, f
    cdef int i
    for i in range(q):
        growth = 1.0 + V * mixture.eigenvalues[i]
        t = mixture.linear[i] - excess * mixture.linear_slope[i]
        f = V / growth
        mixture.variances[node * q + i] = f
        total += f * t * t
        product *= growth
        if (i + 1) % FACTORS_A_LOG == 0 or i == q - 1:
            total -= vlog(product)
            product = splat(1.0)
    return 0.5 * total


cdef vd log_V_for_data(const EffectsMixture* mixture, int q) noexcept nogil:
    """The log of the V that would suit the least-squares xi."""
    cdef vd square = splat(1.0)
    cdef vd xi
    cdef int i
    for i in range(q):
        xi = mixture.linear[i] / (mixture.eigenvalues[i] + LEAST_EIGENVALUE)
        square += xi * xi
    return if_less(splat(1.0), square, vlog(square), splat(0.0))


cdef void weigh_effects_V(Block* block) noexcept nogil:
    """Fill the grid with the posterior of the effects' V, after the backward pass."""
    cdef Effects* effects = &block.effects
    cdef Grid* grid = &effects.mixture.grid
    cdef int q = block.shape.q
    if q == 1:
        rotate_root(effects, 1)
        rotate_data(effects, 1)
    else:
        rotate_root(effects, q)
        rotate_data(effects, q)
    if grid.count == 0:
        span_prior(grid, log_V_for_data(&effects.mixture, q))
    sum_over(grid, likelihood_at_node, block, NULL if block.setup.exact else &block.rng)
