# One step of the blocked Gibbs sampler, after `factorise` and `condition_effects`: (U, W) given V, then V.


cdef int COLLAPSE_IN_BURN = 3  # sweeps between collapsed steps


cdef void leap_effects(Block* B, vd scale) noexcept nogil:
    """A Metropolis leap of U, in which each row's V is rescaled with its new residual.

    With heavy-tailed noise and no process, the rows near U get small V and hold it there. A long history
    that drifts would take Gibbs steps thousands of sweeps to cross.
    """
    cdef int i, j, q = B.q
    cdef vd* U = B.posterior + q * q
    cdef vd* white = B.normals + B.n + q
    cdef vd* leap = B.work
    cdef vd* moved = B.noise.evidence
    cdef Prior prior = prior_of(B.noise.family, B.noise.nu, splat(1.0))
    cdef vd size = vexp(-3.0 * uniform(&B.rng)), gain = splat(0.0), product = splat(1.0), old, new
    cdef vd base = B.noise.sigma ** 2 * prior.b
    cdef Py_ssize_t k
    clear(leap, q)
    for j in range(q):
        white[j] = size * white[j]
        gain = gain - white[j] * (U[q + j] + 0.5 * white[j])
        for i in range(q):
            leap[i] = leap[i] + B.root[i * q + j] * scale * white[j]
    for k in range(B.n):
        old = B.centred[k] - dot(B.D + k * q, U, q)
        new = old - dot(B.D + k * q, leap, q)
        new = (base + new * new) / (base + old * old)
        moved[k] = B.noise.V[k] * new
        gain = gain - 0.5 * prior.a * (moved[k] - B.noise.V[k])
        product = product * new
        if k % 16 == 15 or k == B.n - 1:
            gain = gain + (prior.p - 0.5) * vlog(product)
            product = splat(1.0)
    gain = gain - vlog(uniform(&B.rng))
    for i in range(q):
        U[i] = blend(gain, U[i] + leap[i], U[i])
        U[q + i] = blend(gain, U[q + i] + white[i], U[q + i])
    for k in range(B.n):
        B.noise.V[k] = blend(gain, moved[k], B.noise.V[k])


cdef void draw_effects(Block* B) noexcept nogil:
    """Draw U over its mean in `B.posterior`."""
    cdef int i, j, q = B.q
    cdef vd* U = B.posterior + q * q
    cdef vd* normals = B.normals + B.n
    cdef vd scale = vsqrt(B.effects.V)
    solve_upper(B.chol, normals, q)
    for i in range(q):
        for j in range(q):
            U[i] = U[i] + B.root[i * q + j] * scale * normals[j]
        U[q + i] = U[q + i] + normals[i]
    if q and B.r == 0 and B.noise.mu == 0.0 and B.noise.family != NORMAL and B.noise.family != GAL:
        leap_effects(B, scale)


cdef inline void draw_path(Block* B, const int r, const int q, const bint rate) noexcept nogil:
    """Draw each innovation given the state before it, and keep what it and the noise say about their V."""
    cdef int i, m = r + q, stride = B.stride
    cdef bint floored = B.model.noise == GAL
    cdef const vd* U = B.posterior + q * q
    cdef const vd* kept = B.factor
    cdef const vd* normals = B.normals
    cdef const vd* centred = B.centred
    cdef const vd* D = B.D
    cdef const Move* move = B.move
    cdef Part process = B.process, noise = B.noise
    cdef vd x[2]
    cdef vd b[2]
    cdef double variance = process.sigma ** 2, mu = process.mu
    cdef double scale = 1.0 / process.sigma, noise_scale = 1.0 / noise.sigma
    cdef vd V, t, size, f
    cdef Py_ssize_t k
    clear(x, 2)
    for k in range(B.n):
        if r:
            step_mean(x, r, rate, move + k)
            V = process.V[k]
            t = kept[PULL]
            for i in range(m - 1, -1, -1):
                t = t - kept[GAIN + i] * (x[i] if i < r else U[i - r])
            f = variance * V * kept[SHRINK]
            size = mu * V + vsqrt(f) * normals[k] + f * t
            direction(b, r, rate, move + k)
            add_innovation(x, b, size - mu * process.h[k], r)
            process.evidence[k] = (scale * size) * (scale * size)
            kept += stride
        size = centred[k] + noise.mu - dot(D + k * q, U, q)
        size = noise.h[k] * noise_scale * (size - x[0] if r else size)
        noise.evidence[k] = size if floored else size * size


cdef inline void draw_path_sized(Block* B, const int r, const bint rate) noexcept nogil:
    if B.q == 1:
        draw_path(B, r, 1, rate)
    else:
        draw_path(B, r, B.q, rate)


cdef void update_each(Part* part, Rng* rng) noexcept nogil:
    """The Gibbs update of a part in which each V scales one Normal, and the transport at the new V."""
    if part.family == NIG or part.family == CAUCHY:
        update_inverse_gaussian(part, rng)
    elif part.family == STUDENT and part.nu >= 1.0:
        update_student(part, rng)
        transport(part)
    elif part.family != NORMAL:
        update_general(part, rng)
        transport(part)


cdef void update_noise(Block* B) noexcept nogil:
    """On entry `evidence` holds each row's (Z + mu) / sigma, already squared unless there is a floor."""
    cdef Part* part = &B.noise
    cdef double skew = part.mu / part.sigma
    cdef vd rows = splat(0.0), total = splat(0.0), V, share, size
    cdef Py_ssize_t k
    if B.floor:  # take the floor's own Normal share out of the draw
        fill_normals(&B.rng, B.normals, B.n)
        for k in range(B.n):
            V = part.V[k]
            share = V / (V + B.floor)
            size = skew * V + share * (part.evidence[k] - skew * V) + vsqrt(share * B.floor) * B.normals[k]
            part.evidence[k] = size * size
    if B.model.shared_noise:
        for k in range(B.n):
            total = total + part.evidence[k]
            rows = rows + part.h[k]
        B.shared.evidence[0] = total
        update_single(&B.shared, &B.rng, rows, skew * skew * rows)
        settle(B, &B.shared)
    else:
        update_each(part, &B.rng)


cdef void gibbs_step(Block* B) noexcept nogil:
    fill_normals(&B.rng, B.normals + (0 if B.r else B.n), B.q + (B.n if B.r else B.q))
    draw_effects(B)
    if B.r == 0:
        draw_path_sized(B, 0, False)
    elif B.r == 1:
        draw_path_sized(B, 1, True)
    elif B.has_rate:
        draw_path_sized(B, 2, True)
    else:
        draw_path_sized(B, 2, False)
    update_each(&B.process, &B.rng)
    hold_flat_prior(B)
    if B.model.noise != NORMAL:
        update_noise(B)


cdef void update_mixing(Block* B, bint burning) noexcept nogil:
    """One step of the chain. A burn-in has many collapsed ones."""
    cdef int every = min(B.model.collapse_every, COLLAPSE_IN_BURN) if burning else B.model.collapse_every
    B.clock += 1
    if every and B.clock % every == 0:
        collapsed_step(B)
    elif B.model.process != NORMAL or B.model.noise != NORMAL:
        gibbs_step(B)
