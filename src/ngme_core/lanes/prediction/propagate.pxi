# Carrying the cloud across one cell: each particle draws the cell's V, and takes an importance weight for it.
#
# A jump that matters can have a prior chance of 1e-7 and show only at later visits. So some particles in each cell
# are given one blindly. Where the next row is a surprise, more are given one of the size that would explain it.
#
# Needs: Cloud (cloud.pxi), Outlook (outlook.pxi), Aim (nodes.pxi).

cdef double FAINTEST = 0.3  # a blind jump moves the path by at least so many noise scales in a follow-up,
cdef double PLAINEST = 8.0  # and by at most so many within its own cell, beyond which a jump is aimed
cdef double LEAST_RANGE = 5.0  # of blind jumps' log V
# The share of the particles that jump blindly, in a short cell, for each follow-up of its length, and at most.
# More helps on real swings, and costs precision on data that follow the model.
cdef double LEAST_BLIND = 0.035
cdef double BLIND_A_SPAN = 0.6
cdef double MOST_BLIND = 0.25
cdef double AIMED_SHARE = 0.5  # most surprises are outliers, whose account must keep most of the particles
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


cdef Blind blind_proposal(const Cloud* cloud, const Driver* driver, double h) noexcept nogil:
    """The more Normal a cell is, the smaller the share. An exponential tail also cuts the range short."""
    cdef Blind blind
    cdef Law law = law_of(driver.family, driver.nu, h)
    cdef int order = order_of(driver.kind.form)
    cdef double visible = (cloud.noise_sigma / driver.sigma) ** 2 / h
    cdef double least = max(2.0 * peak(law.p, law.a, law.b), (FAINTEST * order) ** 2 * visible)
    cdef double most = PLAINEST ** 2 * visible / (h * h if order == 2 else 1.0)
    if law.a:
        least, most = min(least, 2.0 + 0.3 / law.a), min(most, 2.0 + 30.0 / law.a)
    blind.law, blind.share = law, min(LEAST_BLIND + BLIND_A_SPAN * h, MOST_BLIND) / (1.0 + 0.5 * law.a)
    blind.low, blind.reach = log(min(least, 1e25)), max(log(min(most, 1e30) / least), LEAST_RANGE)
    blind.log_plain = log(1.0 - blind.share)
    blind.log_odds = log(blind.share / blind.reach) - blind.log_plain - law.constant
    return blind


cdef inline vf blind_excess(const Blind* blind, vf x, vf ratio) noexcept nogil:
    """log(proposal density / prior density), less `log_plain`."""
    cdef vf zero = splatf(0.0), inside = (x - splatf(blind.low)) * (splatf(blind.low + blind.reach) - x)
    x = splatf(blind.log_odds) - splatf(blind.law.p) * x + splatf(0.5 * blind.law.a) * ratio
    x = x + splatf(0.5 * blind.law.b) * rcpf(ratio)
    return if_lessf(zero, inside, softplus(x), zero)


cdef void draw_blindly(Cloud* cloud, int family, const Blind* blind) noexcept nogil:
    """Fill `ratios` and their `excess`. Short loops in single precision keep several vectors in flight."""
    cdef Lattice sizes = new_lattice(cloud), radii = new_lattice(cloud), roots = new_lattice(cloud)
    cdef Rng rng = cloud.rng
    cdef Py_ssize_t k, n = cloud.n // 2
    cdef vf* ratios = cloud.ratios
    cdef vf* blindly = cloud.excess  # below 1, the place in the blind range
    cdef vf u, share = splatf(blind.share), a = splatf(blind.law.a), b = splatf(blind.law.b)
    for k in range(n):
        u = next_points(&sizes)
        blindly[k] = u * splatf(1.0 / blind.share)
        ratios[k] = chi_square_of((u - share) * splatf(1.0 / (1.0 - blind.share)), next_points(&radii))
    for k in range(n):
        if is_gamma(family):
            ratios[k] = draw_ratios(&rng, family, &blind.law)
        else:
            ratios[k] = inverse_gaussian_of(ratios[k], next_points(&roots), a, b)
    for k in range(n):
        u = vexpf(splatf(blind.low) + splatf(blind.reach) * blindly[k])
        ratios[k] = if_lessf(blindly[k], splatf(1.0), u, ratios[k])
    for k in range(n):
        cloud.excess[k] = blind_excess(blind, vlogf(ratios[k]), ratios[k])
    cloud.rng = rng


cdef inline void charge(Particle* particle, vd excess) noexcept nogil:
    particle.log_weight = particle.log_weight - excess
    particle.credit = particle.credit + vmin(vmax(excess, splat(0.0)), splat(MOST_CREDIT))


cdef inline vd forecast_error(const Outlook* outlook, const Sight* sight, const vd* x, Shape S) noexcept nogil:
    cdef vd error = outlook.y - sight.offset - dot(outlook.d, x + S.r, S.q)
    cdef int i
    for i in range(S.r):
        error = error - sight.load[i] * x[i]
    return unexplained(error, outlook.side)


cdef void take_aimed_jump(
    Cloud* cloud, const Driver* driver, Py_ssize_t k, const Blind* blind, const Outlook* outlook, vd error,
    double impact, double h, vd ratio, vd* mean, vd* variance,
) noexcept nogil:
    """Weigh vector k of the particles and give the innovation's mean and variance, after some trade `ratio` for an
    aimed one. `impact` is what the innovation adds to the row.

    A Normal wider than WIDEST_JUMP gives way to one of that width with the same height and slope at the size that the
    row calls for. The row confines the innovation so closely that only those two count.
    """
    cdef vd size = error * (1.0 / impact), x = (size + driver.mu * h) * (1.0 / driver.sigma), excess, slope, wide
    cdef vd share = splat(AIMED_SHARE / (outlook.cells + 1))
    cdef double widest = WIDEST_JUMP * outlook.total / impact ** 2
    cdef Aim aim = aim_at(&blind.law, (driver.mu / driver.sigma) ** 2 * h, x * x * (1.0 / h))
    share = if_less(splat(SURPRISE * outlook.total), error * error, share, splat(1e-300))
    ratio = if_less(uniform(&cloud.rng), share, vexp(aim_quantile(aim, uniform(&cloud.rng))), ratio)
    x = vlog(ratio)
    excess = blind.log_plain + first_half(blind_excess(blind, narrow(x, x), narrow(ratio, ratio))) + vlog(1.0 - share)
    excess = log_sum(excess, vlog(share) + aim_log_density(aim, x) - log_density(&blind.law, x, ratio))
    mean[0], variance[0] = (driver.mu * h) * (ratio - 1.0), (driver.sigma ** 2 * h) * ratio
    wide = variance[0] - widest
    if any_less(splat(0.0), wide):
        slope = (size - mean[0]) / variance[0]
        excess = excess + blend(wide, 0.5 * (vlog(variance[0] * (1.0 / widest)) + slope * slope * wide), splat(0.0))
        mean[0], variance[0] = blend(wide, size - widest * slope, mean[0]), vmin(variance[0], splat(widest))
    charge(particle_at(cloud, k), excess)


cdef inline void propagate(
    Cloud* cloud, int c, const Move* move, double h, const Outlook* outlook, const Sight* sight, Shape S
) noexcept nogil:
    """For a cell of process c: x <- T x + b mu (V - h) and P <- T P T' + sigma² V b b'.

    With a `sight`, jumps are aimed at the outlook's row.
    """
    cdef int i, j, at = level_of(S, c), form = form_of(S, c), order = order_of(form), m = S.r + S.q
    cdef Driver driver = cloud.driver[c]
    cdef bint mixed = driver.family != NORMAL
    cdef Py_ssize_t k, w
    cdef const vd* b = &move.b0
    cdef vd mean = splat(0.0), variance = splat(driver.sigma ** 2 * h), error = mean, ratio
    cdef double impact = 0.0
    cdef Particle* particle
    cdef vd* x
    cdef vd* P
    cdef Blind blind
    if mixed:
        blind = blind_proposal(cloud, &driver, h)
        draw_blindly(cloud, driver.family, &blind)
    if sight != NULL:
        for i in range(order):
            impact += sight.load[at + i] * first_lane(b[i])
    for k in range(cloud.n):
        particle = particle_at(cloud, k)
        x = mean_of(particle)
        P = x + m
        advance_mean(x + at, form, move, False)
        if mixed:
            ratio = half_of(cloud.ratios, k)
            if fabs(impact) > 1e-30:
                error = forecast_error(outlook, sight, x, S)
            if sight != NULL and any_less(splat(SURPRISE * outlook.total), error * error):
                take_aimed_jump(cloud, &driver, k, &blind, outlook, error, impact, h, ratio, &mean, &variance)
            else:
                charge(particle, blind.log_plain + half_of(cloud.excess, k))
                mean, variance = (driver.mu * h) * (ratio - 1.0), (driver.sigma ** 2 * h) * ratio
        add_innovation(x + at, b, mean, form)
        advance_matrix(P, at, form, m, move, False)
        for i in range(order):
            for j in range(i, order):
                P[(at + i) * m + at + j] = P[(at + i) * m + at + j] + variance * b[i] * b[j]
        for w in range(cloud.windows):
            advance_mean(covariance_of(window_of(particle, w, m)) + at, form, move, False)


cdef void take_cell(
    Cloud* cloud, int c, const Move* move, double h, const Outlook* outlook, const Sight* sight
) noexcept nogil:
    """DECAY and GENERAL serve for any process of their order."""
    cdef Shape S = cloud.shape
    if S.count == 1 and S.r == 1 and S.q == 1:
        propagate(cloud, 0, move, h, outlook, sight, simple(1, DECAY, 1))
    elif same_shape(S, simple(1, SHEAR, 1)):
        propagate(cloud, 0, move, h, outlook, sight, simple(1, SHEAR, 1))
    elif S.count == 1 and S.q == 1:
        propagate(cloud, 0, move, h, outlook, sight, simple(1, GENERAL, 1))
    elif same_shape(S, trend_and_swings()) and c == 0:
        propagate(cloud, 0, move, h, outlook, sight, trend_and_swings())
    elif same_shape(S, trend_and_swings()):
        propagate(cloud, 1, move, h, outlook, sight, trend_and_swings())
    else:
        propagate(cloud, c, move, h, outlook, sight, S)
