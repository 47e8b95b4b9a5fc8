# A Metropolis update of two V at once, with U and W integrated out. `collapsed.pxi` says which two.
#
# A source is a cell's innovation or a row's noise. It has the mean m = mu (V - h) and the variance v = sigma² V.
# With l = log p(y | V), its gradient is u = dl / dm and its information n = -du / dm. For two sources u is a vector
# and N a matrix, and changes dm and D = diag(dv) give, exactly,
#
#     dl = dm'u - dm' N dm / 2 + r' L r / 2 - log det(I + N D) / 2,      r = u - N dm,    L = (D⁻¹ + N)⁻¹.
#
# Each V is proposed afresh: from its prior or, where the data call for a jump, about the V that would explain
# them if the other source were zero (after Gerlach, Carter and Kohn 2000). So one step can give birth to a jump,
# prune it, or hand it from one source to the other, whatever their families.
#
# Needs: Part (mixing.pxi), and Prior and its draws (priors.pxi).

cdef double CALL_FOR_JUMP = 6.5  # the squared z-score of a source's estimate, above which half the proposals aim at it
cdef double LEAST_SLACK = 1e-12  # det(I - N V) below which dl has too few digits. Gibbs steps serve such huge jumps.


cdef struct Source:
    Part* part
    Py_ssize_t index
    vd h  # 0 in a lane that lacks it
    vd variance
    vd gradient
    vd information
    vd slack  # 1 - v n, which would cancel if it were computed so
    vd* reach  # d E[state | y] / dm


cdef struct Change:
    # What an update does to the posterior. With G the sources' reaches, the state's mean gains G shift and its
    # covariance G L G'. The reaches become G M', for M = (I + N D)⁻¹.
    vd shift[2]
    vd L[4]
    vd M[4]


cdef struct Proposal:
    # For the ratios V / h of both sources, side by side in single precision.
    vf p
    vf a
    vf b
    vf constant
    vf centre  # of the aimed proposal, which is logistic in log V
    vf aimed  # positive where that has half of the weight


cdef inline vf log_excess(const Proposal* q, vf ratio) noexcept nogil:
    """log(proposal density / prior density), up to a constant."""
    cdef vf zero = splatf(0.0), share, x
    ratio = vmaxf(ratio, splatf(1e-30))
    share = rcpf(ratio + q.centre)
    x = vlogf(vmaxf((ratio * share) * (q.centre * share), splatf(1e-36))) - q.constant - q.p * vlogf(ratio)
    x = x + splatf(0.5) * (q.a * ratio + q.b * rcpf(ratio))
    return if_lessf(zero, q.aimed, softplus(x), zero)


cdef inline void aim(Proposal* q, const Source* pair, const vd* gradient, const vd* precision) noexcept nogil:
    """Centre each on the peak of log V, were the source known to equal its estimate, gradient / precision."""
    cdef vd tilt[2]
    cdef vd evidence[2]
    cdef const Part* part
    cdef vd size, h
    cdef vf p = q.p - splatf(0.5), a, b, root
    cdef int i
    for i in range(2):
        part, h = pair[i].part, or_one(pair[i].h)
        size = (gradient[i] / precision[i] + part.mu * h) * (1.0 / part.sigma)
        tilt[i], evidence[i] = (part.mu / part.sigma) ** 2 * h, vmin(size * size / h, splat(1e24))
    a, b = q.a + narrow(tilt[0], tilt[1]), q.b + narrow(evidence[0], evidence[1]) + splatf(1e-20)
    root = vsqrtf(p * p + a * b) + vabsf(p)
    q.centre = ratiof(if_lessf(p, splatf(0.0), b, root), if_lessf(p, splatf(0.0), root, a))
    q.constant = narrow(pair[0].part.normaliser[pair[0].index], pair[1].part.normaliser[pair[1].index])


cdef inline vd propose_pair(Rng* rng, const Source* pair, vd link, vd slack, const vd* old, vd* new) noexcept nogil:
    """Fill `new`, and return the log of Metropolis and Hastings's factor for the priors and the proposals.

    With both sources at zero, the data have the precision C = N (I - V N)⁻¹ and the gradient u + C e on them, for e
    their posterior means. Neither depends on the two V. Here both are multiplied by `slack`, det(I - V N).
    """
    cdef Prior prior[2]
    cdef vd size[2]
    cdef vd gradient[2]
    cdef vd call[2]
    cdef Proposal q
    cdef vd precision[2]
    cdef vf odds, aimed, factor
    cdef int i
    for i in range(2):
        prior[i] = prior_of(pair[i].part.family, pair[i].part.nu, or_one(pair[i].h))
        size[i] = pair[i].part.mu * (old[i] - pair[i].h) + pair[i].variance * pair[i].gradient
    q.p, q.a, q.b = narrow(prior[0].p, prior[1].p), narrow(prior[0].a, prior[1].a), narrow(prior[0].b, prior[1].b)
    draw_two_ratios(rng, pair[0].part.family, pair[1].part.family, q.p, q.a, q.b, new)
    for i in range(2):
        precision[i] = pair[i].information * pair[1 - i].slack + pair[1 - i].variance * link * link + 1e-100
        gradient[i] = pair[i].gradient * slack + precision[i] * size[i] + link * size[1 - i]
        call[i] = blend(gradient[i] * gradient[i] - CALL_FOR_JUMP * slack * precision[i], pair[i].h, splat(0.0))
        call[i] = blend(call[i], splat(1.0), splat(0.0))
    factor = splatf(0.0)
    if any_less(splat(0.0), call[0] + call[1]):
        q.aimed = narrow(call[0], call[1])
        aim(&q, pair, gradient, precision)
        aimed = uniformf(rng)
        odds = q.centre * ratiof(aimed, splatf(1.0) - aimed + splatf(6e-8))
        aimed = q.aimed - splatf(2.0) * uniformf(rng)
        new[0] = blend(first_half(aimed), first_half(odds), new[0])
        new[1] = blend(second_half(aimed), second_half(odds), new[1])
        factor = log_excess(&q, narrow(old[0] / or_one(pair[0].h), old[1] / or_one(pair[1].h)))
        factor = factor - log_excess(&q, narrow(new[0], new[1]))
    for i in range(2):
        new[i] = new[i] * pair[i].h
    return first_half(factor) + second_half(factor)


cdef void update_pair(Rng* rng, Source* pair, vd link, Change* change) noexcept nogil:
    """`link` is N's off-diagonal entry. The sources are brought up to date, but for their reaches."""
    cdef vd old[2]
    cdef vd new[2]
    cdef vd dm[2]
    cdef vd dv[2]
    cdef vd r[2]
    cdef vd growth[2]  # the diagonal of I + N D
    cdef vd zero = splat(0.0), one = splat(1.0), square, gain, det, inverse, moved, slack
    cdef Source before[2]
    cdef int i
    square = vsqrt(pair[0].information * pair[1].information)
    link = vmax(vmin(link, square), -square)  # where the data say nothing, rounding could leave N indefinite
    square = link * link
    slack = pair[0].slack * pair[1].slack - pair[0].variance * pair[1].variance * square
    for i in range(2):
        old[i] = blend(pair[i].h, pair[i].part.V[pair[i].index], zero)
    gain = propose_pair(rng, pair, link, slack, old, new)
    for i in range(2):
        dm[i], dv[i] = pair[i].part.mu * (new[i] - old[i]), pair[i].part.sigma ** 2 * (new[i] - old[i])
        growth[i] = pair[i].slack + (pair[i].variance + dv[i]) * pair[i].information
    det = growth[0] * growth[1] - dv[0] * dv[1] * square
    inverse = rcp(det)
    for i in range(2):
        r[i] = pair[i].gradient - pair[i].information * dm[i] - link * dm[1 - i]
    for i in range(2):
        change.M[3 * i], change.M[1 + i] = growth[1 - i] * inverse, -link * dv[1 - i] * inverse
        change.L[3 * i], change.L[1 + i] = dv[i] * change.M[3 * i], dv[i] * change.M[1 + i]
        change.shift[i] = change.L[3 * i] * r[i] + change.L[1 + i] * r[1 - i]
        gain = gain + 0.5 * (dm[i] * (pair[i].gradient + r[i]) + r[i] * change.shift[i])
    moved = uniform(rng)
    gain = gain - 0.5 * vlog(vmax(det * moved * moved, splat(1e-300)))
    moved = blend(det, if_less(LEAST_SLACK * vmax(det, one), slack, gain, zero), zero)

    before[0], before[1] = pair[0], pair[1]
    for i in range(2):
        pair[i].part.V[pair[i].index] = blend(blend(moved, pair[i].h, zero), new[i], pair[i].part.V[pair[i].index])
        change.shift[i] = blend(moved, dm[i] + change.shift[i], zero)
        change.L[3 * i], change.L[1 + i] = blend(moved, change.L[3 * i], zero), blend(moved, change.L[1 + i], zero)
        change.M[3 * i], change.M[1 + i] = blend(moved, change.M[3 * i], one), blend(moved, change.M[1 + i], zero)
        pair[i].variance = before[i].variance + blend(moved, dv[i], zero)
        pair[i].gradient = blend(moved, change.M[3 * i] * r[i] + change.M[1 + i] * r[1 - i], before[i].gradient)
        pair[i].information = vmax(change.M[3 * i] * before[i].information + change.M[1 + i] * link, zero)
        pair[i].slack = change.M[3 * i] * before[i].slack - change.M[1 + i] * link * before[i].variance
