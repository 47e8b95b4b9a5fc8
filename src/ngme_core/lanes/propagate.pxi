# Carrying the cloud across one cell: each particle draws the cell's V, and takes an importance weight for it.
#
# A jump that matters can have a prior chance of 1e-5 and show only at later visits. So a few particles in each cell
# are given one blindly. Where the next row is a surprise, more are given one of the size that would explain it.
#
# Needs: Cloud (cloud.pxi), Outlook (outlook.pxi), Aim (nodes.pxi).

cdef double JUMP_INDEX = 0.25  # blind jumps come from a Pareto tail with this index,
cdef double JUMP_RANGE = 20.0  # over this many e-folds
cdef double WIDEST_JUMP = 1e11  # in variances of the row; the Kalman update of a wider one would cancel to nothing


cdef struct Blind:
    # The proposal (1 - share) prior + share Pareto, for V / h.
    Law law
    double share
    double least  # where the Pareto tail starts
    double log_least
    double log_plain  # log(1 - share)
    double mass  # of the untruncated tail that lies within JUMP_RANGE


cdef Blind blind_proposal(const Cloud* cloud, double h) noexcept nogil:
    """The tail starts where a jump would be visible beside the noise, and gets less the more Normal the cell is."""
    cdef Blind blind
    blind.law = law_of(cloud.model.process, cloud.nu, h)
    blind.share = min(0.02 + h, 0.25) / (1.0 + 0.5 * blind.law.a)
    blind.least = (0.3 * cloud.r * cloud.noise_sigma / cloud.sigma) ** 2 / h
    blind.least = max(2.0 * peak(blind.law.p, blind.law.a, blind.law.b), blind.least)
    if blind.law.a:
        blind.least = min(blind.least, 2.0 + 0.3 / blind.law.a)
    blind.log_least, blind.log_plain = log(blind.least), log(1.0 - blind.share)
    blind.mass = 1.0 - exp(-JUMP_INDEX * JUMP_RANGE)
    return blind


cdef inline vd add_blind_jumps(const Blind* blind, Rng* rng, vd ratio) noexcept nogil:
    cdef vd u = uniform(rng), excess
    if not any_less(u, splat(blind.share)):
        return ratio
    excess = vlog(vmax(1.0 - u * (blind.mass / blind.share), splat(1e-9))) * (-1.0 / JUMP_INDEX)
    return if_less(u, splat(blind.share), blind.least * vexp(excess), ratio)


cdef inline vd blind_excess(const Blind* blind, vd ratio) noexcept nogil:
    """log(proposal density / prior density)."""
    cdef vd excess, odds
    if not any_less(splat(blind.least), ratio):
        return splat(blind.log_plain)
    excess = vlog(ratio * (1.0 / blind.least))
    odds = vexp(-JUMP_INDEX * excess - log_density(&blind.law, blind.log_least + excess, ratio))
    odds = vlog(1.0 - blind.share + (blind.share * JUMP_INDEX / blind.mass) * odds)
    return blend(excess * (JUMP_RANGE - excess), odds, splat(blind.log_plain))


cdef void take_aimed_jump(
    Cloud* cloud, vd* particle, const Blind* blind, const Outlook* outlook, const Sight* sight, const vd* b, double h,
    vd ratio, vd* mean, vd* variance,
) noexcept nogil:
    """Weigh the particles and give the innovation's mean and variance, after some trade `ratio` for an aimed one.

    A Normal wider than WIDEST_JUMP gives way to one of that width with the same height and slope at the size that the
    row calls for. The row confines the innovation so closely that only those two count.
    """
    cdef vd load[2]
    cdef vd error, size, share, x, excess, slope, wide
    cdef double impact, widest
    cdef Aim aim
    load[0], load[1] = splat(sight.load[0]), splat(sight.load[1])
    impact = first_lane(dot(load, b, cloud.r))
    impact = impact if fabs(impact) > 1e-30 else 1e-30
    error = outlook.y - sight.offset - dot(load, particle + STATE, cloud.r)
    error = error - dot(outlook.d, particle + STATE + cloud.r, cloud.q)
    size = error * (1.0 / impact)
    x = (size + cloud.mu * h) * (1.0 / cloud.sigma)
    aim = aim_at(&blind.law, (cloud.mu / cloud.sigma) ** 2 * h, x * x * (1.0 / h))
    share = if_less(splat(0.5 * SURPRISE * outlook.total), error * error, splat(1.0 / (outlook.cells + 1)), splat(1e-300))
    ratio = if_less(uniform(&cloud.rng), share, vexp(aim_quantile(aim, uniform(&cloud.rng))), ratio)
    x = vlog(ratio)
    excess = vlog(share) + aim_log_density(aim, x) - log_density(&blind.law, x, ratio)
    excess = log_sum(excess, vlog(1.0 - share) + blind_excess(blind, ratio))
    mean[0], variance[0] = (cloud.mu * h) * (ratio - 1.0), (cloud.sigma ** 2 * h) * ratio

    widest = WIDEST_JUMP * outlook.total / impact ** 2
    wide, slope = variance[0] - widest, (size - mean[0]) / variance[0]
    excess = excess + blend(wide, 0.5 * (vlog(variance[0] * (1.0 / widest)) + slope * slope * wide), splat(0.0))
    mean[0], variance[0] = blend(wide, size - widest * slope, mean[0]), vmin(variance[0], splat(widest))
    particle[LOG_WEIGHT] = particle[LOG_WEIGHT] - excess


cdef inline void propagate(
    Cloud* cloud, const Move* move, double h, const Outlook* outlook, const Sight* sight, const int r, const int q
) noexcept nogil:
    """With a `sight`, jumps are aimed at the outlook's row."""
    cdef int i, j, m = r + q, family = cloud.model.process
    cdef bint mixed = family != NORMAL and h > 0
    cdef Py_ssize_t k, s
    cdef const vd* b = &move.b0
    cdef vd mean = splat(0.0), variance = splat(cloud.sigma ** 2 * h), ratio
    cdef vd draws[2]
    cdef vd* particle
    cdef Blind blind
    if mixed:
        blind = blind_proposal(cloud, h)
    for k in range(cloud.n):
        particle = cloud.particles + k * cloud.fields
        advance_mean(particle + STATE, r, move)
        if mixed:
            if k % 2 == 0:
                draw_two_ratios(&cloud.rng, family, family, splatf(blind.law.p), splatf(blind.law.a),
                                splatf(blind.law.b), draws)
            ratio = add_blind_jumps(&blind, &cloud.rng, draws[k % 2])
            if sight != NULL:
                take_aimed_jump(cloud, particle, &blind, outlook, sight, b, h, ratio, &mean, &variance)
            else:
                particle[LOG_WEIGHT] = particle[LOG_WEIGHT] - blind_excess(&blind, ratio)
                mean, variance = (cloud.mu * h) * (ratio - 1.0), (cloud.sigma ** 2 * h) * ratio
        add_innovation(particle + STATE, b, mean, r)
        particle += STATE + m
        advance_matrix(particle, r, m, move)
        for i in range(r):
            for j in range(i, r):
                particle[i * m + j] = particle[i * m + j] + variance * b[i] * b[j]
        for s in range(cloud.slots):
            advance_mean(particle + m * m + s * (m + 2), r, move)
