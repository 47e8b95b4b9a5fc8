# The chain of a joint model. The event multiplies the Gaussian posterior of x = (U, W) given V by S(x).
#
# So the chain keeps a path x. Given it, the V are as without the event. A new path is proposed from the Gaussian
# posterior, and accepted by the ratio of S. A path is x = mean + L normals, for the factor L of factor.pxi. While the
# parameters change, those normals are held, and the path moves with its posterior.
#
# Needs: Hazard and Path (hazard.pxi), factor.pxi, collapsed_step (collapsed.pxi), update_noise (gibbs.pxi),
# tempering/ladder.pxi.

# A path with more cumulative hazard than this is a leftover of other parameters, and gets so many proposals at once.
cdef double IMPOSSIBLE_HAZARD = 50.0
cdef int MOST_RESCUES = 8


cdef void trace_effects(Block* B, Path* path, vd* U, bint whiten) noexcept nogil:
    """N = its mean + chol⁻ᵀ normals, or the reverse."""
    cdef int i, j, q = B.shape.q
    cdef const vd* mean = B.posterior + q * (q + 1)
    cdef vd* normals = B.normals + B.n * B.shape.count
    cdef vd scale = vsqrt(B.effects.V)
    if whiten:
        for i in range(q):
            normals[i] = (path.white[i] - mean[i]) / B.chol[i * q + i]
            for j in range(i + 1, q):
                normals[i] = normals[i] + B.chol[j * q + i] * (path.white[j] - mean[j])
    else:
        copy(path.white, normals, q)
        solve_upper(B.chol, path.white, q)
        for i in range(q):
            path.white[i] = path.white[i] + mean[i]
    for i in range(q):
        U[i] = B.skew[i] * (B.effects.V - 1.0)
        for j in range(q):
            U[i] = U[i] + B.root[i * q + j] * scale * path.white[j]
    path.V = B.effects.V


cdef inline void trace_steps(Block* B, Path* out, const vd* U, bint whiten, Shape S) noexcept nogil:
    """Given the state s before it, an innovation is mu (V - h) + f (t - a's) + sqrt(f) normal; see moments.pxi."""
    cdef int i, c, at, form, r = S.r, q = S.q, m = r + q, links = B.hazard.links
    cdef const Hazard* H = &B.hazard
    # Local copies, which no store can alias:
    cdef Path path = out[0]
    cdef vd* normals = B.normals
    cdef const vd* g = B.g
    cdef const vd* D = B.D
    cdef Process own[MOST_PROCESSES]
    cdef vd x[2 * MOST_PROCESSES]
    cdef vd b[2]
    cdef vd zero = splat(0.0), linear = H.linear, total = zero, at_event = zero, t, f, level, slope, eta, signal
    cdef Py_ssize_t k
    for c in range(S.count):
        own[c] = B.process[c]
    clear(x, r)
    for k in range(B.n):
        level = slope = zero
        for c in range(S.count):
            at, form = level_of(S, c), form_of(S, c)
            advance_mean(x + at, form, own[c].move + k, False)
            t = own[c].pivot[k].linear
            for i in range(m - 1, -1, -1):
                t = t - own[c].gain[k * m + i] * (x[i] if i < r else U[i - r])
            f = own[c].part.sigma * own[c].part.sigma * own[c].part.V[k] * own[c].pivot[k].shrink
            t = own[c].part.mu * own[c].part.V[k] + f * t
            if whiten:
                t = path.size[c][k] - t
                normals[k * S.count + c] = blend(f, t / vsqrt(or_one(f)), zero)
                t = path.size[c][k]
            else:
                t = t + vsqrt(f) * normals[k * S.count + c]
                path.size[c][k] = t
            direction(b, form, own[c].move + k)
            add_innovation(x + at, b, t - own[c].part.mu * own[c].part.h[k], form)
            level = level + x[at]
            slope = slope + x[at + 1] if order_of(form) == 2 else slope
        if whiten:
            continue
        path.fitted[k], eta = g[k] * level + dot(D + k * q, U, q), linear
        for i in range(links):
            signal = H.link[i].fixed[k] + dot(H.link[i].D + k * q, U, q)
            signal = signal + (slope if B.arrays.nodes.derivative[i] else level)
            path.signal[i][k], eta = signal, eta + H.link[i].alpha * signal
        t = H.mass[k] * vexp(vmin(eta, splat(300.0)))
        path.gradient[k], total, at_event = H.count[k] - t, total + t, at_event + H.count[k] * eta
    if not whiten:
        out.hazard, out.log_S = total, vmax(at_event + H.log_baseline - total, splat(-1e300))  # NaN becomes the bound


cdef void trace(Block* B, Path* path, bint whiten) noexcept nogil:
    """The path that `B.normals` give; or, to `whiten` it, the normals that give the path."""
    cdef vd* U = B.hazard.work
    trace_effects(B, path, U, whiten)
    if same_shape(B.shape, simple(1, SHEAR, 1)):
        trace_steps(B, path, U, whiten, simple(1, SHEAR, 1))
    elif B.shape.count == 0:
        trace_steps(B, path, U, whiten, simple(0, LEVEL, B.shape.q))
    else:
        trace_steps(B, path, U, whiten, B.shape)


cdef void restore_where(vd rejected, vd* new, const vd* old, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        new[k] = blend(rejected, old[k], new[k])


cdef vd judge_proposal(Block* B) noexcept nogil:
    """Trace the proposal, and take it by the ratio of S. The result is positive in the lanes that keep their path."""
    cdef Hazard* H = &B.hazard
    cdef Path* new = &H.path
    cdef const Path* old = &H.proposal
    cdef vd rejected
    cdef int i
    trace(B, &H.proposal, False)
    rejected = H.path.log_S - H.proposal.log_S + vlog(uniform(&B.rng))
    H.path, H.proposal = H.proposal, H.path
    if any_less(splat(0.0), rejected):
        for i in range(B.shape.count):
            restore_where(rejected, new.size[i], old.size[i], B.n)
        for i in range(H.links):
            restore_where(rejected, new.signal[i], old.signal[i], B.n)
        restore_where(rejected, new.fitted, old.fitted, B.n)
        restore_where(rejected, new.gradient, old.gradient, B.n)
        restore_where(rejected, new.white, old.white, B.shape.q)
        new.V, new.hazard = blend(rejected, old.V, new.V), blend(rejected, old.hazard, new.hazard)
        new.log_S = blend(rejected, old.log_S, new.log_S)
    return rejected


cdef inline void draw_normals(Block* B) noexcept nogil:
    fill_normals(&B.rng, B.normals, B.n * B.shape.count + B.shape.q)


cdef void renew_path(Block* B) noexcept nogil:
    """Propose the effects' V and the path together, after `factorise`."""
    condition_effects(B)
    draw_normals(B)
    judge_proposal(B)
    if B.effects.family != NORMAL:
        B.effects.V = B.hazard.path.V
        factor_effects(B, B.effects.V, False)


cdef void factorise_given_effects(Block* B) noexcept nogil:
    backward(B)
    factor_effects(B, B.effects.V, False)


cdef void retrace(Block* B) noexcept nogil:
    """The path for the same normals, after the parameters or the V have changed."""
    factorise_given_effects(B)
    trace(B, &B.hazard.path, False)


cdef void resume_path(Block* B) noexcept nogil:
    cdef int _
    retrace(B)
    for _ in range(MOST_RESCUES):
        if not any_less(splat(IMPOSSIBLE_HAZARD), B.hazard.path.hazard):
            break
        factorise(B)
        renew_path(B)


cdef void joint_gibbs_step(Block* B) noexcept nogil:
    cdef const Path* path = &B.hazard.path
    cdef Part* part
    cdef Py_ssize_t k
    cdef bint noisy = B.setup.noise != NORMAL or B.setup.censored, with_sign = keeps_sign(B)
    cdef double scale
    cdef vd size
    cdef int c
    for c in range(B.shape.count):
        part, scale = B.parts[c], 1.0 / B.parts[c].sigma
        for k in range(B.n if part.family != NORMAL else 0):
            part.evidence[k] = (scale * path.size[c][k]) * (scale * path.size[c][k])
        update_each(part, &B.rng)
    if noisy:
        part, scale = &B.noise, 1.0 / B.noise.sigma
        for k in range(B.n):
            size = part.h[k] * scale * (B.centred[k] + part.mu - path.fitted[k])
            part.evidence[k] = size if with_sign else size * size
        update_noise(B)
    if noisy or B.setup.jumps or B.effects.family != NORMAL:
        factorise(B)
    renew_path(B)


cdef void joint_collapsed_step(Block* B) noexcept nogil:
    """The collapsed step ignores the event, and is not reversible, so it cannot simply be a proposal.

    It is taken by a second replica, whose target is the posterior without the event. That replica's state, with a
    path drawn from it, is then offered in exchange for the chain's own. All else cancels from Metropolis's ratio for
    this swap, which is the ratio of S.
    """
    cdef Replica* pair = B.ladder.replica
    cdef int noise = B.shape.count
    cdef vd accepted
    use_replica(B, 1)
    factorise(B)
    condition_effects(B)
    gibbs_step(B)
    factorise(B)
    condition_effects(B)
    collapsed_step(B)
    if is_tempered(B):
        tempering_round(B)
    factorise(B)
    condition_effects(B)
    draw_normals(B)
    accepted = blend(judge_proposal(B), splat(0.0), splat(1.0))
    exchange_steps(B, pair, accepted, 0, B.n)
    if B.shared.family != NORMAL:
        exchange_where(accepted, pair[0].V[noise + 1], pair[1].V[noise + 1], 0, 1)
        settle(B, &B.shared)
    use_replica(B, 0)
    settle_all(B)
    B.effects.V = B.hazard.path.V
    factorise_given_effects(B)


cdef void joint_step(Block* B, bint burning) noexcept nogil:
    """As `update_latent`. It needs the factor and the path, and leaves both up to date."""
    if collapses_now(B, burning):
        joint_collapsed_step(B)
    else:
        joint_gibbs_step(B)


cdef vd log_mean_S(Block* B, int burn, int sweeps) noexcept nogil:
    """log p(event | y): the log of the mean of S over a chain that ignores the event, with antithetic paths."""
    cdef Path* path = &B.hazard.path
    cdef vd total = splat(-1e300)
    cdef bint mixes = B.setup.jumps or B.setup.noise != NORMAL or B.setup.censored
    cdef Py_ssize_t k
    cdef int sweep
    for sweep in range(-burn * mixes, sweeps):
        if cancelled(B.ticket):
            break
        if mixes or sweep == 0 or B.effects.family != NORMAL:
            factorise(B)
        condition_effects(B)
        if sweep >= 0:
            draw_normals(B)
            trace(B, path, False)
            total = log_sum(total, path.log_S)
            for k in range(B.n * B.shape.count + B.shape.q):
                B.normals[k] = -B.normals[k]
            trace(B, path, False)
            total = log_sum(total, path.log_S)
        update_latent(B, sweep < 0)
    return total - log(2.0 * sweeps)
