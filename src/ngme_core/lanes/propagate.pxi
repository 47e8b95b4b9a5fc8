# Carrying the cloud across one cell: each particle draws the cell's V, and takes an importance weight for it.
#
# A jump that matters can have a prior chance of 1e-7 and show only at later visits. So some particles in each cell
# are given one blindly. Where the next row is a surprise, more are given one of the size that would explain it.
#
# Needs: Cloud (cloud.pxi), Outlook (outlook.pxi), Aim (nodes.pxi).

cdef double FAINTEST = 0.3  # a blind jump moves the path by at least so many noise scales in a follow-up,
cdef double PLAINEST = 8.0  # and by at most so many within its own cell, beyond which a jump is aimed
cdef double LEAST_RANGE = 5.0  # of blind jumps' log V
# The share of the particles that jump blindly, in a short cell and a long one. More helps on real swings, and costs
# precision on data that follow the model.
cdef double LEAST_BLIND = 0.04
cdef double MOST_BLIND = 0.25
cdef double MOST_CREDIT = 25.0  # for one jump
cdef double WIDEST_JUMP = 1e11  # in variances of the row; the Kalman update of a wider one would cancel to nothing


cdef struct Blind:
    # The proposal for x = log(V / h): the prior, but for a `share` that is uniform from `low` on, over `reach`.
    Law law
    double share
    double low
    double reach
    double log_plain  # log(1 - share)
    double log_odds  # log(share / (reach (1 - share))), less the law's constant


cdef Blind blind_proposal(const Cloud* cloud, double h) noexcept nogil:
    """The more Normal a cell is, the smaller the share. An exponential tail also cuts the range short."""
    cdef Blind blind
    cdef Law law = law_of(cloud.model.process, cloud.nu, h)
    cdef double visible = (cloud.noise_sigma / cloud.sigma) ** 2 / h
    cdef double least = max(2.0 * peak(law.p, law.a, law.b), (FAINTEST * cloud.r) ** 2 * visible)
    cdef double most = PLAINEST ** 2 * visible / (h * h if cloud.r == 2 else 1.0)
    if law.a:
        least, most = min(least, 2.0 + 0.3 / law.a), min(most, 2.0 + 30.0 / law.a)
    blind.law, blind.share = law, min(LEAST_BLIND + h, MOST_BLIND) / (1.0 + 0.5 * law.a)
    blind.low, blind.reach = log(min(least, 1e25)), max(log(min(most, 1e30) / least), LEAST_RANGE)
    blind.log_plain = log(1.0 - blind.share)
    blind.log_odds = log(blind.share / blind.reach) - blind.log_plain - law.constant
    return blind


cdef inline vf blind_excess(const Blind* blind, vf x, vf ratio) noexcept nogil:
    """log(proposal density / prior density), less `log_plain`."""
    cdef vf zero = splatf(0.0), inside = (x - splatf(blind.low)) * (splatf(blind.low + blind.reach) - x)
    x = splatf(blind.log_odds) - splatf(blind.law.p) * x + splatf(0.5 * blind.law.a) * ratio
    x = x + splatf(0.5 * blind.law.b) * rcpf(ratio)
    return if_lessf(zero, inside, vmaxf(x, zero) + vlogf(splatf(1.0) + vexpf(-vabsf(x))), zero)


cdef void draw_blindly(Cloud* cloud, const Blind* blind) noexcept nogil:
    """Fill `ratios` and their `excess`. Short loops in single precision keep several vectors in flight."""
    cdef Rng rng = cloud.rng
    cdef Py_ssize_t k, n = cloud.n // 2
    cdef vf* ratios = cloud.ratios
    cdef vf u
    for k in range(n):
        ratios[k] = draw_ratios(&rng, cloud.model.process, &blind.law)
    for k in range(n):
        u = uniformf(&rng) * splatf(1.0 / blind.share)
        ratios[k] = if_lessf(u, splatf(1.0), vexpf(splatf(blind.low) + splatf(blind.reach) * u), ratios[k])
    for k in range(n):
        cloud.excess[k] = blind_excess(blind, vlogf(ratios[k]), ratios[k])
    cloud.rng = rng


cdef inline void charge(vd* particle, vd excess) noexcept nogil:
    particle[LOG_WEIGHT] = particle[LOG_WEIGHT] - excess
    particle[CREDIT] = particle[CREDIT] + vmin(vmax(excess, splat(0.0)), splat(MOST_CREDIT))


cdef inline vd forecast_error(const Outlook* outlook, const Sight* sight, const vd* x, int r, int q) noexcept nogil:
    cdef vd level = sight.load[0] * x[0] + sight.load[1] * x[1] if r == 2 else sight.load[0] * x[0]
    return outlook.y - sight.offset - level - dot(outlook.d, x + r, q)


cdef void take_aimed_jump(
    Cloud* cloud, Py_ssize_t k, const Blind* blind, const Outlook* outlook, vd error, double impact, double h,
    vd ratio, vd* mean, vd* variance,
) noexcept nogil:
    """Weigh vector k of the particles and give the innovation's mean and variance, after some trade `ratio` for an
    aimed one. `impact` is what the innovation adds to the row.

    A Normal wider than WIDEST_JUMP gives way to one of that width with the same height and slope at the size that the
    row calls for. The row confines the innovation so closely that only those two count.
    """
    cdef vd size = error * (1.0 / impact), x = (size + cloud.mu * h) * (1.0 / cloud.sigma), excess, slope, wide
    cdef vd share = splat(1.0 / (outlook.cells + 1))
    cdef double widest = WIDEST_JUMP * outlook.total / impact ** 2
    cdef Aim aim = aim_at(&blind.law, (cloud.mu / cloud.sigma) ** 2 * h, x * x * (1.0 / h))
    share = if_less(splat(SURPRISE * outlook.total), error * error, share, splat(1e-300))
    ratio = if_less(uniform(&cloud.rng), share, vexp(aim_quantile(aim, uniform(&cloud.rng))), ratio)
    x = vlog(ratio)
    excess = blind.log_plain + first_half(blind_excess(blind, narrow(x, x), narrow(ratio, ratio))) + vlog(1.0 - share)
    excess = log_sum(excess, vlog(share) + aim_log_density(aim, x) - log_density(&blind.law, x, ratio))
    mean[0], variance[0] = (cloud.mu * h) * (ratio - 1.0), (cloud.sigma ** 2 * h) * ratio
    wide = variance[0] - widest
    if any_less(splat(0.0), wide):
        slope = (size - mean[0]) / variance[0]
        excess = excess + blend(wide, 0.5 * (vlog(variance[0] * (1.0 / widest)) + slope * slope * wide), splat(0.0))
        mean[0], variance[0] = blend(wide, size - widest * slope, mean[0]), vmin(variance[0], splat(widest))
    charge(cloud.particles + k * cloud.fields, excess)


cdef inline void propagate(
    Cloud* cloud, const Move* move, double h, const Outlook* outlook, const Sight* sight, const int r, const int q
) noexcept nogil:
    """With a `sight`, jumps are aimed at the outlook's row."""
    cdef int i, j, m = r + q
    cdef bint mixed = cloud.model.process != NORMAL and h > 0
    cdef Py_ssize_t k, s
    cdef const vd* b = &move.b0
    cdef vd mean = splat(0.0), variance = splat(cloud.sigma ** 2 * h), error = mean, ratio
    cdef double impact = 0.0
    cdef vd* particle
    cdef Blind blind
    if mixed:
        blind = blind_proposal(cloud, h)
        draw_blindly(cloud, &blind)
    for i in range(r if sight != NULL else 0):
        impact += sight.load[i] * first_lane(b[i])
    for k in range(cloud.n):
        particle = cloud.particles + k * cloud.fields
        advance_mean(particle + STATE, r, move)
        if mixed:
            ratio = half_of(cloud.ratios, k)
            if fabs(impact) > 1e-30:
                error = forecast_error(outlook, sight, particle + STATE, r, q)
            if sight != NULL and any_less(splat(SURPRISE * outlook.total), error * error):
                take_aimed_jump(cloud, k, &blind, outlook, error, impact, h, ratio, &mean, &variance)
            else:
                charge(particle, blind.log_plain + half_of(cloud.excess, k))
                mean, variance = (cloud.mu * h) * (ratio - 1.0), (cloud.sigma ** 2 * h) * ratio
        add_innovation(particle + STATE, b, mean, r)
        particle += STATE + m
        advance_matrix(particle, r, m, move)
        for i in range(r):
            for j in range(i, r):
                particle[i * m + j] = particle[i * m + j] + variance * b[i] * b[j]
        for s in range(cloud.slots):
            advance_mean(particle + m * m + s * (m + 2), r, move)


cdef void take_cell(
    Cloud* cloud, const Move* move, double h, const Outlook* outlook, const Sight* sight
) noexcept nogil:
    if cloud.r == 2 and cloud.q == 1:
        propagate(cloud, move, h, outlook, sight, 2, 1)
    elif cloud.r == 1 and cloud.q == 1:
        propagate(cloud, move, h, outlook, sight, 1, 1)
    else:
        propagate(cloud, move, h, outlook, sight, cloud.r, cloud.q)
