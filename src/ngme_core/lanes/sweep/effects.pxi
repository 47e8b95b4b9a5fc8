# Random effects that are not Normal, with their one V summed out.
#
# `backward` leaves what the data say about U: exp(omega'U - U' Omega U / 2). With root' Omega root = Q diag(l) Q' and
# A = root Q, write U = mu (V - 1) + A xi. Given V, the xi are independent Normals:
#
#     variance f = V / (1 + V l),    mean f t,    t = A'(omega - Omega m),    m = mu (V - 1)
#     log p(y | V) = m'omega - m' Omega m / 2 + sum of (f t² - log(1 + V l)) / 2
#
# Every other score is linear in the mean and covariance of U, so the forward pass needs only those of the mixture.
#
# Needs: Block (block.pxi), Grid (quadrature.pxi), dot (state.pxi).

cdef enum:
    MOST_JACOBI_SWEEPS = 30  # it converges quadratically, in 5 to 8

cdef struct Effects:
    int family
    double nu
    vd V  # drawn from the grid, for the steps that need U to be Normal
    Grid grid
    vd* rotation  # Q (q × q)
    vd* loadings  # A (q × q)
    vd* eigenvalues  # l (q)
    vd* start  # t = start - (V - 1) decline (q each)
    vd* decline
    vd along  # mu'omega
    vd across  # mu' Omega mu
    vd* variances  # f (nodes × q)
    vd* moments  # room for `mix_effects`
    vd third  # for q = 1, the third cumulant of U over its variance cubed,
    vd fourth  # and the fourth over its variance to the fourth


cdef void carve_effects(Effects* E, Arena* arena, int family, int q, double depth) noexcept nogil:
    E.family, E.V, E.third, E.fourth = family, splat(1.0), splat(0.0), splat(0.0)
    q = q if family != NORMAL else 0
    carve_grid(&E.grid, arena, q > 0, depth)
    E.rotation, E.loadings = carve(arena, q * q), carve(arena, q * q)
    E.eigenvalues, E.start, E.decline = carve(arena, q), carve(arena, q), carve(arena, q)
    E.variances = carve(arena, MOST_NODES * q)
    E.moments = carve(arena, (q + 1) * (3 * q + 5))


cdef inline void rotate_pair(vd* x, vd* y, int count, int stride, vd cosine, vd sine) noexcept nogil:
    cdef int k
    for k in range(count):
        x[k * stride], y[k * stride] = (
            cosine * x[k * stride] - sine * y[k * stride], sine * x[k * stride] + cosine * y[k * stride]
        )


cdef inline void diagonalise(vd* S, vd* Q, const int q) noexcept nogil:
    """Jacobi's method. The full symmetric S becomes the diagonal Q'SQ."""
    cdef vd off, gap, tangent, cosine
    cdef int i, j, _
    cdef bint rotated
    for i in range(q * q):
        Q[i] = splat(i % (q + 1) == 0)
    for _ in range(MOST_JACOBI_SWEEPS if q > 2 else 1):
        rotated = False
        for i in range(q):
            for j in range(i + 1, q):
                off, gap = 2.0 * S[i * q + j], S[j * q + j] - S[i * q + i]
                if not any_less(1e-16 * (vabs(S[i * q + i]) + vabs(S[j * q + j])), vabs(off)):
                    continue
                tangent = blend(gap, off, -off) / (vabs(gap) + vsqrt(gap * gap + off * off) + 1e-150)
                cosine = rcp(vsqrt(1.0 + tangent * tangent))
                rotate_pair(S + i, S + j, q, q, cosine, tangent * cosine)
                rotate_pair(S + i * q, S + j * q, q, 1, cosine, tangent * cosine)
                rotate_pair(Q + i, Q + j, q, q, cosine, tangent * cosine)
                rotated = True
        if not rotated:
            break


cdef inline void rotate_effects(Block* B, const int q) noexcept nogil:
    """Fill all of `B.effects` that is the same for every V, and `B.loaded`."""
    cdef Effects* E = &B.effects
    cdef const vd* Omega = B.information
    cdef const vd* omega = Omega + q * q
    cdef vd* S = E.moments
    cdef vd* skewed = S + q * q  # Omega mu
    cdef int i, j, k
    clear(S, q * (q + 1))
    clear(B.loaded, q * q)
    clear(E.loadings, q * q)
    E.along = E.across = splat(0.0)
    for i in range(q):
        for k in range(q):
            skewed[i] = skewed[i] + Omega[i * q + k] * B.skew[k]
            for j in range(q):
                B.loaded[i * q + j] = B.loaded[i * q + j] + Omega[i * q + k] * B.root[k * q + j]
        E.along, E.across = E.along + B.skew[i] * omega[i], E.across + B.skew[i] * skewed[i]
    for i in range(q):
        for j in range(q):
            for k in range(q):
                S[i * q + j] = S[i * q + j] + B.root[k * q + i] * B.loaded[k * q + j]
    diagonalise(S, E.rotation, q)
    for j in range(q):
        E.eigenvalues[j], E.start[j], E.decline[j] = vmax(splat(0.0), S[j * q + j]), splat(0.0), splat(0.0)
        for i in range(q):
            for k in range(q):
                E.loadings[i * q + j] = E.loadings[i * q + j] + B.root[i * q + k] * E.rotation[k * q + j]
            E.start[j] = E.start[j] + E.loadings[i * q + j] * omega[i]
            E.decline[j] = E.decline[j] + E.loadings[i * q + j] * skewed[i]


cdef inline vd effects_value(Block* B, vd V, int node) noexcept nogil:
    cdef const Effects* E = &B.effects
    cdef vd excess = V - 1.0, total = excess * (2.0 * E.along - excess * E.across), product = splat(1.0), growth, t, f
    cdef int i
    for i in range(B.shape.q):
        growth, t = 1.0 + V * E.eigenvalues[i], E.start[i] - excess * E.decline[i]
        f = V / growth
        E.variances[node * B.shape.q + i] = f
        total, product = total + f * t * t, product * growth
        if i % 4 == 3 or i == B.shape.q - 1:  # more factors might overflow
            total, product = total - vlog(product), splat(1.0)
    return 0.5 * total


cdef void weigh_effects(Block* B) noexcept nogil:
    """The posterior of the effects' V, after `backward`."""
    cdef Effects* E = &B.effects
    cdef vd square = splat(1.0), fitted
    cdef int i
    if B.shape.q == 1:
        rotate_effects(B, 1)
    else:
        rotate_effects(B, B.shape.q)
    if E.grid.count == 0:
        for i in range(B.shape.q):  # the V that would suit the least-squares xi, where the data determine one
            fitted = E.start[i] / (E.eigenvalues[i] + 1e-8)
            square = square + fitted * fitted
        span_prior(&E.grid, if_less(splat(1.0), square, vlog(square), splat(0.0)))
    sum_over(B, &E.grid, effects_value, NULL if B.setup.exact else &B.rng)


cdef inline void node_mean(const Effects* E, int node, vd* y, const int q) noexcept nogil:
    """y = (E xi, V - 1) given the node's V."""
    cdef int i
    y[q] = E.grid.V[node] - 1.0
    for i in range(q):
        y[i] = E.variances[node * q + i] * (E.start[i] - y[q] * E.decline[i])


cdef inline vd loading(const Block* B, int i, int j, const int q) noexcept nogil:
    """U = [A, mu] (xi, V - 1), and this is an entry of that matrix."""
    return B.effects.loadings[i * q + j] if j < q else splat(B.skew[i])


cdef inline void mix_effects(Block* B, vd* score, vd* work, const int q) noexcept nogil:
    """The mixture's covariance and mean in `B.posterior`, and the scores of the effects' parameters.

    With y = (xi, V - 1), the score for [A, mu] is E[(omega - Omega U) y'], and that for the root is A's times Q'.
    """
    cdef const Effects* E = &B.effects
    cdef int g, i, j, k, n = q + 1
    cdef vd* centre = work  # E y (n)
    cdef vd* y = centre + n
    cdef vd* spread = y + n  # Cov y (n × n)
    cdef vd* cross = spread + n * n  # Cov(U, y) (q × n)
    cdef vd* mean = B.posterior + q * q
    cdef vd weight, gradient, total
    clear(work, n * (2 * n + 1))
    for g in range(E.grid.count):
        node_mean(E, g, y, q)
        for i in range(n):
            centre[i] = centre[i] + E.grid.weight[g] * y[i]
    for g in range(E.grid.count):
        weight = E.grid.weight[g]
        node_mean(E, g, y, q)
        for i in range(n):
            y[i] = y[i] - centre[i]
            for j in range(i + 1):
                spread[j * n + i] = spread[j * n + i] + weight * y[i] * y[j]
        for i in range(q):
            spread[i * n + i] = spread[i * n + i] + weight * E.variances[g * q + i]
    for i in range(q):
        mean[i] = splat(0.0)
        for j in range(n):
            mean[i] = mean[i] + loading(B, i, j, q) * centre[j]
            for k in range(n):
                cross[i * n + j] = cross[i * n + j] + loading(B, i, k, q) * spread[upper(k, j, n)]
    for i in range(q):
        gradient = B.information[q * q + i] - dot(B.information + i * q, mean, q)
        for j in range(n):
            y[j] = gradient * centre[j]
            for k in range(q):
                y[j] = y[j] - B.information[i * q + k] * cross[k * n + j]
        score[B.layout.skew + i] = y[q]
        for j in range(q):
            score[B.layout.root + i * q + j] = dot(y, E.rotation + j * q, q)
            total = splat(0.0)
            for k in range(n):
                total = total + cross[i * n + k] * loading(B, j, k, q)
            B.posterior[i * q + j] = total


cdef void higher_cumulants(Block* B) noexcept nogil:
    """Fill `third` and `fourth` for a single effect, from each node's Normal about the mixture's mean."""
    cdef Effects* E = &B.effects
    cdef vd third = splat(0.0), fourth = third, precision = rcp(B.posterior[0] + 1e-60), gap, variance
    cdef vd y[2]
    cdef int g
    for g in range(E.grid.count):
        node_mean(E, g, y, 1)
        gap = E.loadings[0] * y[0] + B.skew[0] * y[1] - B.posterior[1]
        variance = E.loadings[0] * E.loadings[0] * E.variances[g]
        third = third + E.grid.weight[g] * gap * (gap * gap + 3.0 * variance)
        fourth = fourth + E.grid.weight[g] * (gap * gap * (gap * gap + 6.0 * variance) + 3.0 * variance * variance)
    E.third = third * precision * precision * precision
    E.fourth = (fourth - 3.0 * B.posterior[0] * B.posterior[0]) * precision * precision * precision * precision


cdef void score_mixed_effects(Block* B, vd* score) noexcept nogil:
    cdef vd work[21]
    if B.shape.q == 1:
        mix_effects(B, score, work, 1)
    elif B.shape.q == 2:
        mix_effects(B, score, work, 2)
    else:
        mix_effects(B, score, B.effects.moments, B.shape.q)
    score[B.layout.effects_nu] = score_shape(&B.effects.grid, B.effects.family, B.effects.nu)
    if any_steered(B):
        higher_cumulants(B)
