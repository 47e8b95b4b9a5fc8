# The update of an NIG's or a Cauchy's V, whose conditional is GIG(-1, a, b). Single precision is ample for a draw.
#
# Both steps work on y = b / V, with the density exp(-(y + omega² / y) / 2) for omega² = a b.
#
# Needs: Part (mixing.pxi), the drift (transport.pxi).

cdef double MOST_OMEGA = 3.0  # for `reflect`


cdef struct Attempt:
    vf omega
    vf root
    vf old_top
    vf old_bottom
    vf s


cdef inline void reflect(vf* V, const vf* b, Py_ssize_t n, vf a, Rng* rng, bint stratified) noexcept nogil:
    """y <- omega² / y + a chi-square with 2 degrees of freedom, which keeps y's distribution (Letac and Seshadri).

    The new V is negatively correlated with the old, which offsets the pull of the old V through the innovation.
    But it forgets the size of log(y / omega) only after about omega steps.
    """
    cdef Py_ssize_t k
    cdef vf logs[STAGE]
    for k in range(n):
        logs[k] = vlogf(stratifiedf(rng) if stratified else uniformf(rng))
    for k in range(n):
        V[k] = ratiof(b[k], a * V[k] + (splatf(6e-8) - splatf(2.0) * logs[k]))


cdef inline void metropolis(vf* V, const vf* b, Py_ssize_t n, vf a, Rng* rng) noexcept nogil:
    """A step for any omega, at four times the cost.

    s = (y - omega)² / y has density e^(-s/2) (s + 2 omega) / sqrt(s (s + 4 omega)). It is proposed from
    e^(-s/2) (1 + sqrt(omega / s)), a mixture of chi-squares with 2 and 1 degrees of freedom, and one of its
    two roots y is taken in proportion to its size. The two densities' ratio lies between 2/3 and 1, so
    more than 9 steps in 10 move and successive draws are all but independent.
    """
    cdef Py_ssize_t k
    cdef vf zero = splatf(0.0), one = splatf(1.0), least = splatf(1e-30), y, s, wide, total, large
    cdef Attempt attempts[STAGE]
    cdef Attempt* at
    for k in range(n):
        at = attempts + k
        at.omega = vsqrtf(a * b[k])
        at.root = vsqrtf(at.omega)
    for k in range(n):
        at = attempts + k
        y = b[k] * rcpf(vmaxf(V[k], least))
        at.old_top = y * y + at.omega * at.omega
        at.old_bottom = (y + at.omega) * (vabsf(y - at.omega) + vsqrtf(y * at.omega))
    for k in range(n):
        at = attempts + k
        coarse_pair(rng, &y, &s)
        at.old_top = s * at.old_top
        y = quarter_sine(y)
        s = splatf(1e-12) - splatf(2.0) * vlogf(uniformf(rng))
        at.s = if_lessf(uniformf(rng) * (one + splatf(1.2533141373) * at.root), one, s, s * y * y)
    for k in range(n):
        at = attempts + k
        wide = vsqrtf(at.s + splatf(4.0) * at.omega)
        total = at.s + at.omega + at.omega
        s = vsqrtf(at.s)
        large = splatf(0.5) * (total + s * wide)
        at.old_top = at.old_top * wide * (s + at.root) - total * at.old_bottom
        at.s = large
        at.root = uniformf(rng) * total
    for k in range(n):
        at = attempts + k
        # The two roots multiply to a b, so the other one gives V = large / a. An entry with b = 0 stays at 0.
        y = if_lessf(at.root, at.s, b[k] * rcpf(at.s), at.s * rcpf(vmaxf(a, least)))
        V[k] = if_lessf(zero, b[k], if_lessf(zero, at.old_top, V[k], y), zero)


cdef inline void take_either(vf* V, const vf* b, Py_ssize_t n, vf a, Rng* rng, bint stratified) noexcept nogil:
    """Which step a vector takes depends on omega and not on V, so the choice leaves V's distribution alone."""
    cdef vf hard_V[STAGE]
    cdef vf hard_b[STAGE]
    cdef Py_ssize_t place[STAGE]
    cdef Py_ssize_t k, count = 0
    for k in range(n):
        hard_V[count], hard_b[count], place[count] = V[k], b[k], k
        count += any_lessf(splatf(MOST_OMEGA * MOST_OMEGA), a * b[k])
    metropolis(hard_V, hard_b, count, a, rng)
    if count < n:
        reflect(V, b, n, a, rng, stratified)
    for k in range(count):
        V[place[k]] = hard_V[k]


cdef void update_inverse_gaussian(Part* part, Rng* stream, bint nig) noexcept nogil:
    """New V, and for an NIG their `drift`. Otherwise the prior has a = 0 and b = h²."""
    cdef Rng rng = stream[0]
    cdef Py_ssize_t stage, start, k, n
    cdef vf nu = splatf(part.nu if nig else 1.0), most, new
    cdef vf a = splatf(part.nu + (part.mu / part.sigma) ** 2 if nig else 0.0)
    cdef vf V[STAGE]
    cdef vf b[STAGE]
    cdef bint drifts = nig and not part.smoothing
    cdef vd* own
    cdef const vf* h
    cdef const vd* evidence
    for stage in range((part.n + STAGE - 1) // STAGE):
        start = stage * STAGE
        own, n = part.V + start, stage_pairs(part, start)
        h, evidence, most = part.narrow_h + start // 2, part.evidence + start, splatf(0.0)
        for k in range(n):
            V[k] = narrow(own[2 * k], own[2 * k + 1])
            b[k] = narrow(evidence[2 * k], evidence[2 * k + 1])
            b[k] = b[k] + (nu * h[k] + splatf(1e-20)) * h[k]
            most = vmaxf(most, b[k])
        if any_lessf(splatf(MOST_OMEGA * MOST_OMEGA), a * most):
            take_either(V, b, n, a, &rng, part.smoothing)
        else:
            reflect(V, b, n, a, &rng, part.smoothing)
        for k in range(n):
            new = V[k]
            own[2 * k] = first_half(new)
            own[2 * k + 1] = second_half(new)
            if drifts:
                inverse_gaussian_drift(new, h[k], nu, b + k, V + k)
        own = part.drift + start
        for k in range(n if drifts else 0):
            store_drift(b[k], V[k], own + 2 * k)
    stream[0] = rng
