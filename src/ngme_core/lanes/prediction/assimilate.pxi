# Conditioning the cloud on a row. The V of the row's noise is summed out over nodes, so an outlier costs no particles.
#
# Given V, the row's surprise e = y - z'x - mu (V - 1) is Normal with the variance F = z'P z + sigma² V. The weight
# gains its density, and Kalman's update is x += P z e / F and P -= P z z'P / F. For a censored row the weight gains the
# chance that e lies beyond its limit, and e is drawn from there.
#
# Needs: Cloud (cloud.pxi), Outlook (outlook.pxi), Aim (nodes.pxi), truncated.pxi.

cdef enum:
    NOISE_NODES = 6  # each lane has its own, so the cloud as a whole has many more
    FAR_NODES = 10


cdef void place_noise_nodes(Cloud* cloud, double error, double variance, vf* nodes) noexcept nogil:
    """NOISE_NODES of (log weight, V) at even quantiles of a logistic in log V, reaching as far as `error` needs.

    Each lane shifts them by its own share of a step.
    """
    cdef const Law* law = &cloud.noise_law
    cdef double scale = cloud.noise_sigma, tilt = (cloud.noise_mu / scale) ** 2
    cdef double evidence = max((error + cloud.noise_mu) ** 2 - variance, 0.0) / (scale * scale)
    cdef double usual = log(peak(law.p, law.a, law.b))
    cdef double reach = max(log(peak(law.p - 0.5, law.a + tilt, law.b + evidence + 1e-9)) - usual, 0.0)
    cdef double centre = usual + 0.5 * reach, width = max(cloud.noise_breadth, reach / 3.0)
    cdef double position = first_lane(uniform(&cloud.rng))
    cdef vf shift, t, x, V, one = splatf(1.0)
    cdef int g
    for g in range(2 * LANES):
        (<float*>&shift)[g] = (g + 0.9999 * position + 5e-5) / (2 * LANES)
    for g in range(NOISE_NODES):
        t = vlogf(ratiof(splatf(g) + shift, splatf(NOISE_NODES - 1 - g) + (one - shift)))
        x = splatf(centre) + splatf(width) * t
        V = vexpf(-vmaxf(-vmaxf(x, splatf(-60.0)), splatf(-60.0)))
        x = splatf(law.p) * x - splatf(0.5) * (splatf(law.a) * V + splatf(law.b) * rcpf(V)) + vabsf(t)
        x = x + splatf(2.0) * vlogf(one + vexpf(-vabsf(t)))  # the prior's density over the logistic's
        nodes[2 * g] = x + splatf(law.constant + log(width / (NOISE_NODES * sqrt(2.0 * M_PI))))
        nodes[2 * g + 1] = vmaxf(V, splatf(1e-12))


cdef inline vf choose_noise(Cloud* cloud, const vf* nodes, vf error, vf variance, vf u, vf* chosen) noexcept nogil:
    """log p(y | past) with the row's V summed out over the nodes, and the V at their posterior's quantile u."""
    cdef vf exponent[NOISE_NODES]
    cdef vf running[NOISE_NODES]
    cdef vf top = splatf(-1e37), total = splatf(0.0), z
    cdef vf square = splatf(cloud.noise_sigma * cloud.noise_sigma), mu = splatf(cloud.noise_mu)
    cdef int g
    for g in range(NOISE_NODES):
        running[g] = rsqrtf(variance + square * nodes[2 * g + 1])
        z = (error + mu - mu * nodes[2 * g + 1]) * running[g]
        exponent[g] = nodes[2 * g] - splatf(0.5) * z * z
        top = vmaxf(exponent[g], top)
    for g in range(NOISE_NODES):
        total = total + running[g] * vexpf(exponent[g] - top)
        running[g] = total
    u = u * total
    z = nodes[1]
    for g in range(1, NOISE_NODES):
        z = if_lessf(running[g - 1], u, nodes[2 * g + 1], z)
    chosen[0] = z
    return top + vlogf(total)


cdef inline vd log_chance(vd surprise, vd variance, double side) noexcept nogil:
    """A Normal's log-density at `surprise`, or the log of its chance to lie on that `side` of it."""
    if side:
        return log_tail(side * surprise / vsqrt(variance))
    return -0.5 * (vlog((2.0 * M_PI) * variance) + surprise * (surprise / variance))


cdef vd choose_far_noise(Cloud* cloud, vd error, vd variance, double side, vd* chosen) noexcept nogil:
    """The same for an error of any size, or a censored row, in double precision. Half of the nodes lie where the prior
    does, and half where each particle's own error would put V.
    """
    cdef const Law* law = &cloud.noise_law
    cdef double square = cloud.noise_sigma ** 2, mu = cloud.noise_mu
    cdef vd logs[2 * FAR_NODES]
    cdef vd V[2 * FAR_NODES]
    cdef vd shift = uniform(&cloud.rng), top = splat(-1e300), total = splat(0.0), x, spread, z
    cdef Aim aims[2]
    cdef int g
    aims[0] = Aim(splat(log(peak(law.p, law.a, law.b))), splat(cloud.noise_breadth))
    z = unexplained(error, side) + mu
    aims[1] = aim_at(law, mu * mu / square, vmax(z * z - variance, splat(0.0)) * (1.0 / square))
    for g in range(2 * FAR_NODES):
        x = aim_quantile(aims[g % 2], (shift + <double>(g // 2)) * (1.0 / FAR_NODES))
        V[g] = vexp(x)
        spread, z = variance + square * V[g], error + mu - mu * V[g]
        logs[g] = log_density(law, x, V[g]) - log_sum(aim_log_density(aims[0], x), aim_log_density(aims[1], x))
        logs[g] = vmax(logs[g] + log_chance(z, spread, side), splat(-1e300))
        top = vmax(logs[g], top)
    for g in range(2 * FAR_NODES):
        total = total + vexp(logs[g] - top)
        logs[g] = total
    x, chosen[0] = uniform(&cloud.rng) * total, V[0]
    for g in range(1, 2 * FAR_NODES):
        chosen[0] = if_less(logs[g - 1], x, V[g], chosen[0])
    return top + vlog(total * (1.0 / FAR_NODES))


cdef inline void update_particle(
    Cloud* cloud, Particle* particle, const vd* z, const vd* Pz, vd gain, vd precision, int m
) noexcept nogil:
    """x += gain P z and P -= precision P z z'P, and the same for the open windows."""
    cdef int i
    cdef vd* x = mean_of(particle)
    cdef vd link
    cdef Window* window
    cdef vd* covariance
    cdef Py_ssize_t w
    for i in range(m):
        x[i] = x[i] + gain * Pz[i]
    subtract_outer(x + m, Pz, precision, m)
    for w in range(cloud.windows):
        window = window_of(particle, w, m)
        covariance = covariance_of(window)
        link = dot(covariance, z, m)
        window.mean, window.variance = window.mean + link * gain, window.variance - link * link * precision
        for i in range(m):
            covariance[i] = covariance[i] - link * precision * Pz[i]


cdef inline void assimilate(Cloud* cloud, const Outlook* outlook, vd* work, Shape S) noexcept nogil:
    cdef int half, m = S.r + S.q
    cdef double y = outlook.y, side = outlook.side
    cdef bint summed = cloud.setup.noise != NORMAL and not cloud.setup.shared_noise
    cdef bint far = cloud.doubt.rows > 0 or side != 0.0
    cdef const vd* d = outlook.d
    cdef Py_ssize_t k
    cdef vd error[2]
    cdef vd variance[2]
    cdef vf nodes[2 * NOISE_NODES]
    cdef vf fit, chosen
    cdef vd g = splat(outlook.g), V, spread, surprise, chance, sd
    cdef Particle* particle
    cdef Lattice points = new_lattice(cloud)
    if summed and not far:
        place_noise_nodes(cloud, outlook.error, outlook.variance, nodes)
    for k in range(0, cloud.n, 2):
        for half in range(2):
            particle = particle_at(cloud, k + half)
            multiply_row(work + half * m, mean_of(particle) + m, g, d, S)
            error[half] = y - observe(mean_of(particle), g, d, S)
            variance[half] = vmax(observe(work + half * m, g, d, S), splat(0.0))
        if summed and not far:
            fit = choose_noise(cloud, nodes, narrow(error[0], error[1]), narrow(variance[0], variance[1]),
                               next_points(&points), &chosen)
        for half in range(2):
            particle = particle_at(cloud, k + half)
            if not summed:
                V = particle.noise_V
            elif far:
                chance = choose_far_noise(cloud, error[half], variance[half], side, &V)
            else:
                V, chance = half_of(&chosen, half), half_of(&fit, half)
            spread = variance[half] + (cloud.noise_sigma * cloud.noise_sigma) * V
            surprise = error[half] - cloud.noise_mu * (V - 1.0)
            if not summed:
                chance = log_chance(surprise, spread, side)
            if side:
                sd = vsqrt(spread)
                surprise = surprise + side * sd * draw_excess(&cloud.rng, side * surprise / sd)
            particle.log_weight = vmax(particle.log_weight + chance, splat(-1e300))  # NaN becomes the bound too
            particle.credit = vmax(particle.credit - REPAYMENT, splat(0.0))
            spread = rcp(spread)
            update_particle(cloud, particle, outlook.z, work + half * m, surprise * spread, spread, m)


cdef void take_response(Cloud* cloud, const Outlook* outlook) noexcept nogil:
    cdef Shape S = cloud.shape
    cdef vd work[8]
    if same_shape(S, trend_and_swings()):
        assimilate(cloud, outlook, work, trend_and_swings())
    elif S.q != 1 or S.count > 1:
        assimilate(cloud, outlook, cloud.work, S)
    elif S.r == 2:
        assimilate(cloud, outlook, work, simple(1, GENERAL, 1))
    elif S.r == 1:
        assimilate(cloud, outlook, work, simple(1, DECAY, 1))
    else:
        assimilate(cloud, outlook, work, simple(0, LEVEL, 1))
    if not outlook.side:
        cloud.log_scale += log(outlook.g)
