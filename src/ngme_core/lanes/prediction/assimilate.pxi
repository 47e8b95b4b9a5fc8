# Conditioning the cloud on a row. The V of the row's noise is summed out over nodes, so an outlier costs no particles.
#
# Given V, the row's surprise e = y - z'x - mu (V - 1) is Normal with the variance F = z'P z + sigma² V. The weight
# gains its density, and Kalman's update is x += P z e / F and P -= P z z'P / F. For a censored row the weight gains the
# chance that e lies beyond its limit, and e is drawn from there.
#
# Needs: Cloud (cloud.pxi), Outlook (outlook.pxi), Aim (nodes.pxi), STAGE (mixing.pxi), truncated.pxi.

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


cdef void choose_noise(Cloud* cloud, const Outlook* outlook, vf* errors, vf* variances) noexcept nogil:
    """Turn each forecast's error into log p(y | past), with the row's V summed out over the nodes, and its variance
    into a V from their posterior. Short loops keep several vectors in flight.
    """
    cdef vf nodes[2 * NOISE_NODES]
    cdef vf exponents[STAGE][NOISE_NODES]
    cdef vf running[STAGE][NOISE_NODES]
    cdef vf square = splatf(cloud.noise_sigma * cloud.noise_sigma), mu = splatf(cloud.noise_mu), top, total, z, u
    cdef Lattice points = new_lattice(cloud)
    cdef Py_ssize_t left = cloud.n // 2, k, n
    cdef int g
    place_noise_nodes(cloud, outlook.error, outlook.variance, nodes)
    while left:
        n = opaque(min(left, STAGE))
        for k in range(n):
            top = splatf(-1e37)
            for g in range(NOISE_NODES):
                running[k][g] = rsqrtf(variances[k] + square * nodes[2 * g + 1])
                z = (errors[k] + mu - mu * nodes[2 * g + 1]) * running[k][g]
                exponents[k][g] = nodes[2 * g] - splatf(0.5) * z * z
                top = vmaxf(exponents[k][g], top)
            errors[k] = top
        for k in range(n):
            total = splatf(0.0)
            for g in range(NOISE_NODES):
                total = total + running[k][g] * vexpf(exponents[k][g] - errors[k])
                running[k][g] = total
        for k in range(n):
            total = running[k][NOISE_NODES - 1]
            u, z = next_points(&points) * total, nodes[1]
            for g in range(1, NOISE_NODES):
                z = if_lessf(running[k][g - 1], u, nodes[2 * g + 1], z)
            errors[k], variances[k] = errors[k] + vlogf(total), z
        errors, variances, left = errors + n, variances + n, left - n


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


cdef inline vd forecast(const Outlook* outlook, Particle* particle, vd* Pz, vd* variance, Shape S) noexcept nogil:
    """y - z'x, with P z and z'P z."""
    cdef vd g = splat(outlook.g)
    multiply_row(Pz, mean_of(particle) + S.r + S.q, g, outlook.d, S)
    variance[0] = vmax(observe(Pz, g, outlook.d, S), splat(0.0))
    return outlook.y - observe(mean_of(particle), g, outlook.d, S)


cdef inline void assimilate(Cloud* cloud, const Outlook* outlook, vd* Pz, Shape S) noexcept nogil:
    cdef double side = outlook.side
    cdef bint summed = cloud.setup.noise != NORMAL and not cloud.setup.shared_noise
    cdef bint near = summed and not (cloud.doubt.rows > 0 or side != 0.0)
    cdef Py_ssize_t k
    cdef vd error, variance, V, spread, surprise, chance, sd
    cdef Particle* particle
    if near:
        for k in range(0, cloud.n, 2):
            error = forecast(outlook, particle_at(cloud, k), Pz, &variance, S)
            cloud.row_chance[k >> 1] = narrow(error, forecast(outlook, particle_at(cloud, k + 1), Pz, &spread, S))
            cloud.row_V[k >> 1] = narrow(variance, spread)
        choose_noise(cloud, outlook, cloud.row_chance, cloud.row_V)
    for k in range(cloud.n):
        particle = particle_at(cloud, k)
        error = forecast(outlook, particle, Pz, &variance, S)
        if near:
            V, chance = half_of(cloud.row_V, k), half_of(cloud.row_chance, k)
        elif summed:
            chance = choose_far_noise(cloud, error, variance, side, &V)
        else:
            V = particle.noise_V
        spread = variance + (cloud.noise_sigma * cloud.noise_sigma) * V
        surprise = error - cloud.noise_mu * (V - 1.0)
        if not summed:
            chance = log_chance(surprise, spread, side)
        if side:
            sd = vsqrt(spread)
            surprise = surprise + side * sd * draw_excess(&cloud.rng, side * surprise / sd)
        particle.log_weight = vmax(particle.log_weight + chance, splat(-1e300))  # NaN becomes the bound too
        particle.credit = vmax(particle.credit - REPAYMENT, splat(0.0))
        spread = rcp(spread)
        update_particle(cloud, particle, outlook.z, Pz, surprise * spread, spread, S.r + S.q)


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
