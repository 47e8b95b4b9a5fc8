# One step of the blocked Gibbs sampler, after `factorise` and `condition_effects`.
#
# It draws U, and then each innovation given the state before it (see moments.pxi). Given those, a censored response is
# a truncated Normal, and each V a GIG (see mixing.pxi).
#
# Needs: factor.pxi, update_each (families/definitions.pxi), impute (latent.pxi), collapsed_step (collapsed.pxi),
# tempering/ladder.pxi.


cdef void leap_effects(Block* B, vd scale) noexcept nogil:
    """A Metropolis leap of U, in which each row's V is rescaled with its new residual.

    With heavy-tailed noise and no process, the rows near U get small V and hold it there. A long history
    that drifts would take Gibbs steps thousands of sweeps to cross.
    """
    cdef int i, j, q = B.shape.q
    cdef vd* U = B.posterior + q * q
    cdef vd* white = B.normals + q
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
    cdef int i, j, q = B.shape.q
    cdef vd* U = B.posterior + q * q
    cdef vd* normals = B.normals + B.n * B.shape.count
    cdef vd scale = vsqrt(B.effects.V)
    solve_upper(B.chol, normals, q)
    for i in range(q):
        for j in range(q):
            U[i] = U[i] + B.root[i * q + j] * scale * normals[j]
        U[q + i] = U[q + i] + normals[i]
    if q and not B.shape.count and B.noise.mu == 0.0 and B.noise.family != NORMAL and not reaches_zero(B.noise.family):
        leap_effects(B, scale)


cdef inline bint keeps_sign(const Block* B) noexcept nogil:
    """Whether `update_noise` needs the sign of each row's noise, and not only its square."""
    return B.floor > 0 or B.setup.censored


cdef inline void draw_path(Block* B, Shape S) noexcept nogil:
    """Draw each innovation given the state before it, and keep what it and the noise say about their V."""
    cdef int i, c, at, form, r = S.r, q = S.q, m = r + q
    cdef bint with_sign = keeps_sign(B)
    # Local copies, which no store can alias:
    cdef const vd* U = B.posterior + q * q
    cdef const vd* normals = B.normals
    cdef const vd* centred = B.centred
    cdef const vd* g = B.g
    cdef const vd* D = B.D
    cdef Part noise = B.noise
    cdef Process own[MOST_PROCESSES]
    cdef double scale[MOST_PROCESSES]
    cdef double noise_scale = 1.0 / noise.sigma
    cdef vd x[2 * MOST_PROCESSES]
    cdef vd b[2]
    cdef vd V, t, size, f
    cdef Py_ssize_t k
    for c in range(S.count):
        own[c], scale[c] = B.process[c], 1.0 / B.process[c].part.sigma
    clear(x, r)
    for k in range(B.n):
        for c in range(S.count):
            at, form = level_of(S, c), form_of(S, c)
            advance_mean(x + at, form, own[c].move + k, False)
            V, t = own[c].part.V[k], own[c].pivot[k].linear
            for i in range(m - 1, -1, -1):
                t = t - own[c].gain[k * m + i] * (x[i] if i < r else U[i - r])
            f = own[c].part.sigma * own[c].part.sigma * V * own[c].pivot[k].shrink
            size = own[c].part.mu * V + vsqrt(f) * normals[k * S.count + c] + f * t
            direction(b, form, own[c].move + k)
            add_innovation(x + at, b, size - own[c].part.mu * own[c].part.h[k], form)
            own[c].part.evidence[k] = (scale[c] * size) * (scale[c] * size)
        size = centred[k] + noise.mu - dot(D + k * q, U, q)
        for c in range(S.count):
            size = size - g[k] * x[level_of(S, c)]
        size = noise.h[k] * noise_scale * size
        noise.evidence[k] = size if with_sign else size * size


cdef void impute_given_path(Block* B) noexcept nogil:
    """`evidence` holds each row's (Z + mu) / sigma, and follows its response."""
    cdef Part* part = &B.noise
    cdef Py_ssize_t k
    cdef vd deviation, sd
    for k in range(B.n):
        if is_censored(B, k):
            deviation, sd = part.sigma * part.evidence[k] - part.mu * part.V[k], rcp(vsqrt(or_one(B.rows[k].precision)))
            part.evidence[k] = part.evidence[k] + impute(B, k, deviation, sd) * (1.0 / part.sigma)


cdef void update_noise(Block* B) noexcept nogil:
    """On entry `evidence` holds each row's (Z + mu) / sigma, already squared unless it `keeps_sign`."""
    cdef Part* part = &B.noise
    cdef double skew = part.mu / part.sigma
    cdef vd rows = splat(0.0), total = splat(0.0), V, share, size
    cdef Py_ssize_t k
    if B.setup.censored:
        impute_given_path(B)
    if B.floor:  # take the floor's own Normal share out of the draw
        fill_normals(&B.rng, B.normals, B.n)
        for k in range(B.n):
            V = part.V[k]
            share = V / (V + B.floor)
            size = skew * V + share * (part.evidence[k] - skew * V) + vsqrt(share * B.floor) * B.normals[k]
            part.evidence[k] = size * size
    elif B.setup.censored:
        for k in range(B.n):
            part.evidence[k] = part.evidence[k] * part.evidence[k]
    if B.setup.shared_noise:
        for k in range(B.n):
            total = total + part.evidence[k]
            rows = rows + part.h[k]
        B.shared.evidence[0] = total
        update_single(&B.shared, &B.rng, rows, skew * skew * rows)
        settle(B, &B.shared)
    else:
        update_each(part, &B.rng)


cdef void gibbs_step(Block* B) noexcept nogil:
    cdef int c, count = B.shape.count
    cdef Py_ssize_t k
    fill_normals(&B.rng, B.normals, B.n * count + B.shape.q * (1 if count else 2))
    if B.noise.smoothing:  # antithetic pairs of lanes
        for k in range(B.n * count + B.shape.q):
            B.normals[k] = mirrored(B.normals[k])
    draw_effects(B)
    if same_shape(B.shape, trend_and_swings()):
        draw_path(B, trend_and_swings())
    elif count == 0:
        draw_path(B, simple(0, LEVEL, B.shape.q))
    elif count > 1 or B.shape.q != 1:
        draw_path(B, B.shape)
    elif B.shape.r == 1:
        draw_path(B, simple(1, DECAY, 1))
    elif B.shape.forms == SHEAR:
        draw_path(B, simple(1, SHEAR, 1))
    else:
        draw_path(B, simple(1, GENERAL, 1))
    for c in range(count):
        update_each(B.parts[c], &B.rng)
        hold_flat_prior(B.parts[c])
    if B.setup.noise != NORMAL or B.setup.censored:
        update_noise(B)


cdef inline bint collapses_now(Block* B, bint burning) noexcept nogil:
    """Count a step. A burn-in has many collapsed ones."""
    cdef int every = min(B.setup.collapse_every, COLLAPSE_OFTEN) if burning else B.setup.collapse_every
    B.clock += 1
    return every and B.clock % every == 0


cdef void update_latent(Block* B, bint burning) noexcept nogil:
    """One step of the chain."""
    cdef bint settled = True
    if collapses_now(B, burning):
        collapsed_step(B)
        settled = False
    elif B.setup.jumps or B.setup.noise != NORMAL:
        gibbs_step(B)
    if is_tempered(B) and B.clock % SWEEPS_A_ROUND == 0:
        tempering_round(B)
        settled = False
    if not (settled or B.noise.smoothing):  # only the score needs that
        settle_all(B)
