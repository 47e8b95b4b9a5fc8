"""Summing out the V of a row's noise over a few nodes, so that an outlier costs no particles.

For a forecast with the error e and the variance s², p(y | past) is the integral over V of

    p(V) Normal(e; mu (V - 1), s² + sigma² V).

Each particle then keeps one V from the nodes' posterior.
"""

from libc.math cimport M_PI, log, sqrt

from ngme_core.lanes.families.priors cimport ScalarPrior, gig_peak, prior_log_density, prior_peak
from ngme_core.lanes.prediction.cloud cimport Cloud, RowNoise, new_lattice
from ngme_core.lanes.prediction.importance cimport (
    Logistic, logistic_given_square, logistic_log_density, logistic_quantile,
)
from ngme_core.lanes.prediction.lookahead cimport NextRow, unexplained
from ngme_core.lanes.vectors.normal cimport NARROW
from ngme_core.lanes.vectors.simd cimport (
    LANES, LOG_ZERO, SMALLEST_SINGLE, STAGE, Lattice, Rng, first_lane, if_less, if_lessf, if_positivef, log_add_exp,
    mills, next_points, opaque, pieces_of, ratiof, rcpf, rsqrtf, splat, splatf, uniform, vabsf, vd, vexp, vexpf, vf,
    vlog, vlogf, vmax, vmaxf,
)

cdef enum:
    NEAR_NODES = 6  # each lane has its own, so the cloud as a whole has many more
    FAR_NODES = 10  # for each of two proposals

cdef double LARGEST_LOG_V = 60.0  # in single precision
cdef double LEAST_V = 1e-12  # below which a Kalman filter loses its digits
cdef double SCALES_TO_OUTLIER = 3.0  # the most that lie between the prior's peak and the V that the error calls for


cdef struct NearNode:
    vf V
    vf log_weight  # with the Normal's 1 / sqrt(2 pi)


cdef inline vf staggered_shifts(Rng* rng) noexcept nogil:
    """A share of a step for each lane, evenly spread and inside (0, 1)."""
    cdef double position = first_lane(uniform(rng))
    cdef vf shifts
    cdef int lane
    for lane in range(2 * LANES):
        (<float*>&shifts)[lane] = (lane + 0.9999 * position + 5e-5) / (2 * LANES)
    return shifts


cdef void place_near_nodes(
    Cloud* cloud, const RowNoise* noise, double error, double variance, NearNode* nodes
) noexcept nogil:
    """At even quantiles of a logistic in log V, which covers the prior and the V that `error` calls for."""
    cdef const ScalarPrior* prior = &noise.prior
    cdef double skew_term = (noise.mu / noise.sigma) ** 2
    cdef double square = max((error + noise.mu) ** 2 - variance, 0.0) / (noise.sigma * noise.sigma)
    cdef double usual = log(prior_peak(prior))
    cdef double called_for = log(gig_peak(prior.p - 0.5, prior.a + skew_term, prior.b + square + 1e-9))
    cdef double distance = max(called_for - usual, 0.0)
    cdef double centre = usual + 0.5 * distance
    cdef double scale = max(noise.proposal_scale, distance / SCALES_TO_OUTLIER)
    cdef vf constant = splatf(prior.constant + log(scale / (NEAR_NODES * sqrt(2.0 * M_PI))))

    cdef vf one = splatf(1.0)
    cdef vf lowest = splatf(-LARGEST_LOG_V)
    cdef vf shifts = staggered_shifts(&cloud.rng)
    cdef vf logit, x, V, log_prior, log_ratio
    cdef int node
    for node in range(NEAR_NODES):
        logit = vlogf(ratiof(splatf(node) + shifts, splatf(NEAR_NODES - 1 - node) + (one - shifts)))
        x = splatf(centre) + splatf(scale) * logit
        V = vexpf(-vmaxf(-vmaxf(x, lowest), lowest))
        log_prior = splatf(prior.p) * x - splatf(0.5) * (splatf(prior.a) * V + splatf(prior.b) * rcpf(V))
        log_ratio = log_prior + vabsf(logit) + splatf(2.0) * vlogf(one + vexpf(-vabsf(logit)))  # over the logistic
        nodes[node] = NearNode(V=vmaxf(V, splatf(LEAST_V)), log_weight=log_ratio + constant)


cdef inline void sum_stage(
    const RowNoise* noise, const NearNode* nodes, Lattice* points, vf* errors, vf* variances, Py_ssize_t n
) noexcept nogil:
    """`sum_near_noise` for at most STAGE vectors, in short loops that keep several in flight."""
    cdef vf exponents[STAGE][NEAR_NODES]
    cdef vf sums[STAGE][NEAR_NODES]  # first each node's 1 / sd, and then the running sums of the terms
    cdef vf* largest_exponents = errors
    cdef vf unit_variance = splatf(noise.sigma * noise.sigma)
    cdef vf mu = splatf(noise.mu)
    cdef vf largest, z, total
    cdef Py_ssize_t k
    cdef int node
    for k in range(n):
        largest = splatf(-1e37)
        for node in range(NEAR_NODES):
            sums[k][node] = rsqrtf(variances[k] + unit_variance * nodes[node].V)
            z = (errors[k] + mu - mu * nodes[node].V) * sums[k][node]
            exponents[k][node] = nodes[node].log_weight - splatf(0.5) * z * z
            largest = vmaxf(exponents[k][node], largest)
        largest_exponents[k] = largest
    for k in range(n):
        total = splatf(0.0)
        for node in range(NEAR_NODES):
            total += sums[k][node] * vexpf(exponents[k][node] - largest_exponents[k])
            sums[k][node] = total
    for k in range(n):
        errors[k] = largest_exponents[k] + vlogf(sums[k][NEAR_NODES - 1])
        variances[k] = drawn_V(nodes, sums[k], points)


cdef inline vf density_of(vf z) noexcept nogil:
    """exp(-z² / 2)."""
    return vexpf(splatf(-0.5) * z * z)


cdef inline vf tail_of(vf z) noexcept nogil:
    """P(N > z), times sqrt(2 pi)."""
    cdef vf outer = density_of(z) * mills(rcpf(splatf(1.0) + splatf(0.25) * vabsf(z)))
    return if_positivef(z, outer, splatf(sqrt(2.0 * M_PI)) - outer)


cdef inline vf chance_of_range(const NextRow* row, vf surprise, vf inverse_sd) noexcept nogil:
    """`log_chance` of a censored row, in single precision: not its log, and times sqrt(2 pi)."""
    if not row.half:
        return tail_of(splatf(row.side) * surprise * inverse_sd)
    cdef vf one = splatf(1.0)
    cdef vf middle = vabsf(surprise) * inverse_sd
    cdef vf half = splatf(row.half) * inverse_sd
    cdef vf width = half + half
    cdef vf by_series = width * density_of(middle) * (one + half * half * (middle * middle - one) * splatf(1.0 / 6.0))
    return if_lessf(width * (one + middle), splatf(NARROW), by_series, tail_of(middle - half) - tail_of(middle + half))


cdef inline vf drawn_V(const NearNode* nodes, const vf* running_sums, Lattice* points) noexcept nogil:
    """A draw from the nodes' posterior."""
    cdef vf level = next_points(points) * running_sums[NEAR_NODES - 1]
    cdef vf chosen = nodes[0].V
    cdef int node
    for node in range(1, NEAR_NODES):
        chosen = if_lessf(running_sums[node - 1], level, nodes[node].V, chosen)
    return chosen


cdef void sum_censored(
    const RowNoise* noise,
    const NextRow* row,
    const NearNode* nodes,
    Lattice* points,
    vf* errors,
    vf* variances,
    Py_ssize_t n,
) noexcept nogil:
    """`sum_near_noise` for a censored row."""
    cdef vf weights[NEAR_NODES]
    cdef vf sums[NEAR_NODES]
    cdef vf unit_variance = splatf(noise.sigma * noise.sigma)
    cdef vf mu = splatf(noise.mu)
    cdef vf total, inverse_sd
    cdef Py_ssize_t k
    cdef int node
    for node in range(NEAR_NODES):
        weights[node] = vexpf(nodes[node].log_weight)
    for k in range(n):
        total = splatf(SMALLEST_SINGLE)
        for node in range(NEAR_NODES):
            inverse_sd = rsqrtf(variances[k] + unit_variance * nodes[node].V)
            total += weights[node] * chance_of_range(row, errors[k] + mu - mu * nodes[node].V, inverse_sd)
            sums[node] = total
        errors[k] = vlogf(total)
        variances[k] = drawn_V(nodes, sums, points)


cdef void sum_near_noise(Cloud* cloud, const NextRow* row, vf* errors, vf* variances) noexcept nogil:
    """For an ordinary row, in single precision. Each particle's error becomes log p(y | past), and its variance a V."""
    cdef const RowNoise* noise = cloud.noise + row.noise
    cdef Lattice points = new_lattice(cloud)
    cdef NearNode nodes[NEAR_NODES]
    place_near_nodes(cloud, noise, row.error, row.signal_variance, nodes)
    cdef Py_ssize_t n = cloud.n // 2
    if row.side:
        sum_censored(noise, row, nodes, &points, errors, variances, n)
        return
    cdef Py_ssize_t stage, start
    for stage in range(pieces_of(n, STAGE)):
        start = stage * STAGE
        sum_stage(noise, nodes, &points, errors + start, variances + start, opaque(min(n - start, STAGE)))


cdef vd sum_far_noise(Cloud* cloud, const NextRow* row, vd error, vd variance, vd* chosen_V) noexcept nogil:
    """log p(y | past) and a V, for an error of any size, for one vector of particles.

    Half of the nodes lie where the prior does, and half where each particle's error would put V.
    """
    cdef const RowNoise* noise = cloud.noise + row.noise
    cdef const ScalarPrior* prior = &noise.prior
    cdef double unit_variance = noise.sigma ** 2
    cdef vd shifted = unexplained(error, row) + noise.mu
    cdef vd square = vmax(shifted * shifted - variance, splat(0.0)) * (1.0 / unit_variance)
    cdef Logistic proposals[2]
    proposals[0] = Logistic(centre=splat(log(prior_peak(prior))), scale=splat(noise.proposal_scale))
    proposals[1] = logistic_given_square(prior, noise.mu * noise.mu / unit_variance, square)

    cdef vd V[2 * FAR_NODES]
    cdef vd terms[2 * FAR_NODES]  # first their logs, and then their running sums
    cdef vd shift = uniform(&cloud.rng)
    cdef vd largest = splat(LOG_ZERO)
    cdef vd x, log_proposal, log_weight, log_likelihood
    cdef int node
    for node in range(2 * FAR_NODES):
        x = logistic_quantile(proposals[node % 2], (shift + <double>(node // 2)) * (1.0 / FAR_NODES))
        V[node] = vexp(x)
        log_proposal = log_add_exp(logistic_log_density(proposals[0], x), logistic_log_density(proposals[1], x))
        log_weight = prior_log_density(prior, x, V[node]) - log_proposal
        log_likelihood = log_chance(error + noise.mu - noise.mu * V[node], variance + unit_variance * V[node], row)
        terms[node] = vmax(log_weight + log_likelihood, splat(LOG_ZERO))
        largest = vmax(terms[node], largest)

    cdef vd total = splat(0.0)
    for node in range(2 * FAR_NODES):
        total += vexp(terms[node] - largest)
        terms[node] = total
    cdef vd level = uniform(&cloud.rng) * total
    chosen_V[0] = V[0]
    for node in range(1, 2 * FAR_NODES):
        chosen_V[0] = if_less(terms[node - 1], level, V[node], chosen_V[0])
    return largest + vlog(total * (1.0 / FAR_NODES))
