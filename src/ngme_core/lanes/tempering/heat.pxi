# The step of a hot replica: a Metropolis update of each V singly, with U and W integrated out. See ladder.pxi.
#
# It is the collapsed step of collapsed.pxi for one source at a time. A source with the gradient u and the information
# n, whose mean changes by dm and whose variance by dv, changes log p(y | V) by
#
#     (dm (u + r) + L r² - log(1 + n dv)) / 2,      r = u - n dm,    L = dv / (1 + n dv).
#
# The state's mean then gains its reach times dm + L r, and its covariance L times the reach's outer product.
#
# A proposal comes from the prior p or from g, with equal chances. It does not depend on the state, so all are drawn
# before the pass, which makes this step three times as fast as the cold chain's collapsed one.
#
# Needs: Prior and its draws (priors.pxi), moments.pxi, LEAST_SLACK (pairs.pxi), impute (latent.pxi).

# The range of g, in widths of the noise's core. The faintest jump moves the path by so many within a follow-up, times
# the order of its process, and the plainest by so many within its own cell.
cdef double FAINTEST_JUMP = 3.0
cdef double PLAINEST_JUMP = 12.0
cdef double LARGEST_OUTLIER = 30.0
cdef double NARROWEST_RANGE = 3.0  # of log V


cdef struct Boost:
    # log(1 + g / p) of two entries, side by side in single precision, as a function of x = log(V / h).
    vf p  # of the prior
    vf a
    vf b
    vf low  # g is uniform from here,
    vf width  # over this range
    vf constant  # of log(g / p)


cdef struct Heating:
    # For one part.
    Boost* boosts  # one for every two entries
    vd* proposed  # V
    vd* margin  # the log of Metropolis and Hastings's ratio without the likelihood, less the log of a uniform


cdef void carve_heating(Heating* heating, Arena* arena, Py_ssize_t n) noexcept nogil:
    heating.boosts = <Boost*>carve_structs(arena, n // 2, sizeof(Boost))
    heating.proposed = carve(arena, n)
    heating.margin = carve(arena, n)


cdef double core_variance(const Block* B) noexcept nogil:
    """Of a typical row's noise."""
    return B.noise.sigma ** 2 * typical_ratio(B.setup.noise, B.noise.nu, 1.0)


cdef void jump_range(const Block* B, int i, vd h, Prior prior, vd* low, vd* high) noexcept nogil:
    """The ends of g, in log(V / h), for an entry of part i. It starts above the bulk of the prior."""
    cdef vd visible = splat(core_variance(B) / B.parts[i].sigma ** 2) / h  # the V / h that is as wide as the noise
    cdef vd least = 2.0 * peak_ratios(prior)
    cdef vd most
    cdef int order
    if i == B.shape.count:
        most = LARGEST_OUTLIER ** 2 * visible
    else:
        order = order_of(form_of(B.shape, i))
        least = vmax(least, (FAINTEST_JUMP * order) ** 2 * visible)
        most = PLAINEST_JUMP ** 2 * visible
        if order == 2:
            most = most / (h * h)
    low[0] = vlog(vmin(least, splat(LARGEST_SINGLE / 100.0)))
    high[0] = vmax(vlog(vmin(most, splat(LARGEST_SINGLE))), low[0] + NARROWEST_RANGE)


cdef void prepare_heating(Block* B) noexcept nogil:
    """Fill each `Boost`, once the block has its parameters."""
    cdef Part* part
    cdef Boost* boost
    cdef Prior prior[2]
    cdef vd low[2]
    cdef vd high[2]
    cdef vd h
    cdef Py_ssize_t k
    cdef int i, j
    for i in range(B.shape.count + 1):
        part = B.parts[i]
        if part.family == NORMAL:
            continue
        fill_normalisers(part)
        for k in range(0, part.n, 2):
            for j in range(2):
                h = or_one(part.h[k + j])
                prior[j] = prior_of(part.family, part.nu, h)
                jump_range(B, i, h, prior[j], low + j, high + j)
            boost = B.ladder.heating[i].boosts + k // 2
            boost.p = narrow(prior[0].p, prior[1].p)
            boost.a = narrow(prior[0].a, prior[1].a)
            boost.b = narrow(prior[0].b, prior[1].b)
            boost.low = narrow(low[0], low[1])
            boost.width = narrow(high[0], high[1]) - boost.low
            boost.constant = -vlogf(boost.width) - narrow(part.normaliser[k], part.normaliser[k + 1])


cdef inline vf single_ratios(const Block* B, const Part* part, const vd* V, Py_ssize_t k) noexcept nogil:
    """V / h of the entries k and k + 1, within the range of single precision."""
    cdef vd floor = splat(B.floor if part == &B.noise and B.floor else 1.0 / LARGEST_SINGLE)
    cdef vd first = vmin(V[k] / or_one(part.h[k]) + floor, splat(LARGEST_SINGLE))
    cdef vd second = vmin(V[k + 1] / or_one(part.h[k + 1]) + floor, splat(LARGEST_SINGLE))
    return narrow(first, second)


cdef inline vf log_boost(const Boost* boost, vf x, vf ratio) noexcept nogil:
    cdef vf inside = (x - boost.low) * (boost.low + boost.width - x)
    cdef vf log_odds = boost.constant - boost.p * x + splatf(0.5) * (boost.a * ratio + boost.b * rcpf(ratio))
    return if_lessf(splatf(0.0), inside, softplus(log_odds), splatf(0.0))


cdef void add_heat(const Block* B, int i, const vd* V, vd* heat) noexcept nogil:
    """Add part i's share of H to each step's `heat`."""
    cdef const Part* part = B.parts[i]
    cdef vf ratio, share
    cdef Py_ssize_t k
    for k in range(0, part.n, 2):
        ratio = single_ratios(B, part, V, k)
        if i == B.shape.count:
            share = splatf(0.5) * vlogf(ratio)
        else:
            share = log_boost(B.ladder.heating[i].boosts + k // 2, vlogf(ratio), ratio)
        heat[k] = heat[k] + blend(part.h[k], first_half(share), splat(0.0))
        heat[k + 1] = heat[k + 1] + blend(part.h[k + 1], second_half(share), splat(0.0))


cdef inline vf log_proposal_over_target(const Block* B, int i, const vd* V, Py_ssize_t k) noexcept nogil:
    """For the entries k and k + 1 of part i, without the likelihood, and up to a constant."""
    cdef vf ratio = single_ratios(B, B.parts[i], V, k)
    cdef vf x = vlogf(ratio)
    cdef vf boost = log_boost(B.ladder.heating[i].boosts + k // 2, x, ratio)
    if i == B.shape.count:
        return boost - splatf(0.5 * (1.0 - B.power)) * x
    return splatf(B.power) * boost


cdef void draw_proposals(Block* B, int i) noexcept nogil:
    """Fill `proposed` and `margin` of part i. Short loops keep several vectors in flight."""
    cdef const Part* part = B.parts[i]
    cdef const Boost* boosts = B.ladder.heating[i].boosts
    cdef vd* proposed = B.ladder.heating[i].proposed
    cdef vd* margin = B.ladder.heating[i].margin
    cdef const Boost* boost
    cdef Rng rng = B.rng
    cdef Py_ssize_t k
    cdef vf place, jump, log_ratio
    for k in range(0, part.n, 2):
        boost = boosts + k // 2
        draw_two_ratios(&rng, part.family, part.family, boost.p, boost.a, boost.b, proposed + k)
    for k in range(0, part.n, 2):
        boost = boosts + k // 2
        place = splatf(2.0) * uniformf(&rng) - splatf(1.0)  # in g's range, or negative for the prior
        jump = vexpf(boost.low + boost.width * place)
        proposed[k] = part.h[k] * blend(first_half(place), first_half(jump), proposed[k])
        proposed[k + 1] = part.h[k + 1] * blend(second_half(place), second_half(jump), proposed[k + 1])
    for k in range(0, part.n, 2):
        log_ratio = log_proposal_over_target(B, i, part.V, k) - log_proposal_over_target(B, i, proposed, k)
        log_ratio = log_ratio - vlogf(uniformf(&rng))
        margin[k] = first_half(log_ratio)
        margin[k + 1] = second_half(log_ratio)
    B.rng = rng


cdef inline void update_singly(
    const Source* source, const Heating* heating, double variance_scale, vd* P, vd* x, const int m
) noexcept nogil:
    """The source's variance is `variance_scale` times its V. P (m × m) and x (m) follow an accepted proposal."""
    cdef Py_ssize_t k = source.index
    cdef vd zero = splat(0.0)
    cdef vd change = heating.proposed[k] - source.part.V[k]
    cdef vd dm = source.part.mu * change
    cdef vd dv = variance_scale * change
    cdef vd growth = source.slack + (source.variance + dv) * source.information  # 1 + n dv, with all of its digits
    cdef vd L = dv / growth
    cdef vd r = source.gradient - source.information * dm
    cdef vd gain = dm * (source.gradient + r) + L * r * r - vlog(growth)
    cdef vd accepted = if_less(LEAST_SLACK * vmax(growth, splat(1.0)), source.slack, gain, splat(-INFINITY))
    cdef vd shift
    cdef int i
    accepted = accepted + 2.0 * heating.margin[k]
    source.part.V[k] = blend(accepted, heating.proposed[k], source.part.V[k])
    shift = blend(accepted, dm + L * r, zero)
    for i in range(m):
        x[i] = x[i] + source.reach[i] * shift
    subtract_outer(P, source.reach, blend(accepted, -L, zero), m)


cdef inline void hot_pass(Block* B, vd* work, Shape S) noexcept nogil:
    cdef int c, at, form, m = S.r + S.q
    cdef vd* P = work
    cdef vd* x = P + m * m
    cdef vd* Pa = x + m
    # Local copies, which no store can alias:
    cdef Process process[MOST_PROCESSES]
    cdef Heating heating[MOST_PROCESSES + 1]
    cdef double row_scale = B.noise.sigma ** 2 / B.power
    cdef Innovation e
    cdef Source source
    cdef Py_ssize_t k
    for c in range(S.count):
        process[c] = B.process[c]
    for c in range(S.count + 1):
        heating[c] = B.ladder.heating[c]
    source.reach = Pa + m
    effects_covariance(B, S.q)
    start_moments(B, P, x, S)
    for k in range(B.n):
        for c in range(S.count):
            at = level_of(S, c)
            form = form_of(S, c)
            take_innovation(&e, process + c, k, P, x, Pa, at, form, m)
            if process[c].part.family != NORMAL and k >= process[c].part.first:
                cell_source(&source, process + c, k, &e, Pa, at, form, m)
                update_singly(&source, heating + c, process[c].part.sigma ** 2, P, x, m)
        if B.noise.family == NORMAL and not is_censored(B, k):
            continue
        row_source(&source, B, k, P, x, S)
        if is_censored(B, k):
            impute_collapsed(&source, B, x, m)
        if B.noise.family != NORMAL:
            update_singly(&source, heating + S.count, row_scale, P, x, m)


cdef void hot_step(Block* B) noexcept nogil:
    """After `factorise` and `condition_effects`. DECAY serves for any process of the first order."""
    cdef vd work[SMALL_WORK]
    cdef int i
    for i in range(B.shape.count + 1):
        if B.parts[i].family != NORMAL:
            draw_proposals(B, i)
    if same_shape(B.shape, simple(1, SHEAR, 1)):
        hot_pass(B, work, simple(1, SHEAR, 1))
    elif same_shape(B.shape, trend_and_swings()):
        hot_pass(B, work, trend_and_swings())
    elif B.shape.r == 1 and B.shape.q == 1:
        hot_pass(B, work, simple(1, DECAY, 1))
    else:
        hot_pass(B, B.work, B.shape)
