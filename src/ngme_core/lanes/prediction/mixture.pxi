# Predictive distributions. Given V each is Normal, so the samplers hand over a mixture of Normals.
#
# Needs: Asked (questions.pxi), spread_prior (nodes.pxi).

cdef double GOLDEN_STRIDE = 0.6180339887498949

cdef double CLOSE_ENOUGH = 0.1  # the relative miss of a tail from which one more step leaves about 1e-3
cdef double OVERFLOWN = 1e30  # a mean or variance from which single precision would overflow
cdef double FAR_FROM_CENTRE = 0.5  # standard deviations

cdef enum:
    # The columns of a summary. The quantiles and then the draws follow.
    MEAN, VARIANCE, BELOW, ABOVE, LOG_DENSITY, QUANTILES

ANSWER_COLUMNS = MEAN, VARIANCE, BELOW, ABOVE, LOG_DENSITY, QUANTILES


cdef struct Mixture:
    Py_ssize_t n  # vectors of components, an even number
    vd* weight
    vd* mean
    vd* variance
    vd* noise_V
    vd* noise_weight
    vf* packed  # weight, mean and 1 / sd, in single precision
    vd* normals
    double* guesses  # each level's last quantile over its mixture's scale, to start the next from; 0 if none


cdef void carve_mixture(Mixture* mixture, Arena* arena, Py_ssize_t n, const Asked* asked) noexcept nogil:
    mixture.n, mixture.guesses = n, lanes(carve(arena, asked.quantiles))
    mixture.weight = carve(arena, n)
    mixture.mean = carve(arena, n)
    mixture.variance = carve(arena, n)
    mixture.noise_V = carve(arena, n)
    mixture.noise_weight = carve(arena, n)
    mixture.packed = <vf*>carve(arena, 3 * n // 2)
    mixture.normals = carve(arena, asked.draws // LANES + 5)


cdef inline void forget_guesses(Mixture* mixture, const Asked* asked) noexcept nogil:
    """For each subject, so that its answers do not depend on which came before."""
    memset(mixture.guesses, 0, asked.quantiles * sizeof(double))


cdef void spread_noise(Mixture* mixture, Rng* rng, int family, double nu) noexcept nogil:
    """Give each component a V for the noise of a new measurement."""
    cdef Py_ssize_t k
    if family != NORMAL:
        spread_prior(rng, family, nu, GOLDEN_STRIDE, mixture.n, mixture.noise_V, mixture.noise_weight)
    for k in range(mixture.n):
        mixture.noise_weight[k] = splat(1.0) if family == NORMAL else vexp(mixture.noise_weight[k])
        if family == NORMAL:
            mixture.noise_V[k] = splat(1.0)


cdef vd add_noise(Mixture* mixture, double sigma, double mu) noexcept nogil:
    """Turn the signal's components into a new measurement's, and return their total weight."""
    cdef vd total = splat(0.0)
    cdef Py_ssize_t k
    for k in range(mixture.n):
        mixture.weight[k] = mixture.weight[k] * mixture.noise_weight[k]
        mixture.mean[k] = mixture.mean[k] + mu * (mixture.noise_V[k] - 1.0)
        mixture.variance[k] = mixture.variance[k] + sigma * sigma * mixture.noise_V[k]
        total = total + mixture.weight[k]
    return total


cdef inline double float_sum(vf x) noexcept nogil:
    return lane_sum(first_half(x) + second_half(x))


cdef double tail(const Mixture* mixture, double x, double side) noexcept nogil:
    """P(side X < side x), for x measured from the packed means' centre."""
    cdef vf zero = splatf(0.0), mass = zero, z, beyond
    cdef const vf* packed
    cdef Py_ssize_t k
    for k in range(mixture.n // 2):
        packed = mixture.packed + 3 * k
        z = splatf(side) * (splatf(x) - packed[1]) * packed[2]
        beyond = packed[0] * splatf(0.3989422804) * mills(rcpf(splatf(1.0) + splatf(0.25) * vabsf(z)))
        beyond = if_lessf(vabsf(z), splatf(13.0), beyond * vexpf(splatf(-0.5) * z * z), zero)
        mass = mass + if_lessf(zero, z, packed[0] - beyond, beyond)
    return min(float_sum(mass), 1.0)


cdef double rough_tail(const Mixture* mixture, double x, double side, double* density, double* slope) noexcept nogil:
    """The same to a relative 4e-4, with its two derivatives in side x."""
    cdef vf zero = splatf(0.0), mass = zero, height = zero, fall = zero, z, curve, beyond
    cdef const vf* packed
    cdef Py_ssize_t k
    for k in range(mixture.n // 2):
        packed = mixture.packed + 3 * k
        z = (splatf(side * x) - splatf(side) * packed[1]) * packed[2]
        curve = packed[0] * rough_phi(vabsf(z))
        beyond = curve * rough_mills(vabsf(z))
        mass = mass + if_lessf(zero, z, packed[0] - beyond, beyond)
        curve = curve * packed[2]
        height, fall = height + curve, fall + curve * packed[2] * z
    density[0], slope[0] = float_sum(height), -float_sum(fall)
    return min(float_sum(mass), 1.0)


cdef double quantile(const Mixture* mixture, double level, double scale, double* guess) noexcept nogil:
    """Halley's method on the log of the nearer tail, inside a bracket that it finds as it goes."""
    cdef double side = 1.0 if level <= 0.5 else -1.0, goal = min(level, 1.0 - level)
    cdef double x = scale * (guess[0] if guess[0] else 1.1774 * (2.0 * goal) ** 0.15 - sqrt(-2.0 * log(goal)))
    cdef double low = -INFINITY, high = INFINITY, mass, density, slope, miss, step, reach, bend
    cdef int _
    for _ in range(200):
        mass = rough_tail(mixture, side * x, side, &density, &slope)
        miss = log(mass / goal)
        if miss < 0:
            low = x
        else:
            high = x
        reach = 4.0 * (fabs(x) + scale)
        bend = 0.5 * miss * (slope * mass / (density * density) - 1.0)
        step = miss * mass / (density * (1.0 - bend if fabs(bend) < 0.5 else 1.0))
        step = x - max(min(step, reach), -reach) if mass > 0 and density > 0 else NAN
        if fabs(miss) + fabs(bend) < CLOSE_ENOUGH and low <= step <= high:
            guess[0] = max(min(step / scale, 1e3), -1e3)
            return side * step
        if high - low < 1e-6 * reach:
            break
        if not low < step < high:
            step = x + reach if high == INFINITY else x - reach if low == -INFINITY else 0.5 * (low + high)
        x = step
    return side * x


cdef double mixture_log_density(const Mixture* mixture, double x) noexcept nogil:
    """In double precision and on the log scale, because it is asked about outliers."""
    cdef vd top = splat(-INFINITY), total = splat(0.0), term, gap, variance
    cdef Py_ssize_t k
    for k in range(mixture.n):
        gap = x - mixture.mean[k]
        variance = mixture.variance[k] + 1e-300
        term = vlog(mixture.weight[k] + 1e-300) - 0.5 * (vlog(2.0 * M_PI * variance) + gap * gap / variance)
        total = if_less(top, term, total * vexp(top - term) + 1.0, total + vexp(term - top))
        top = vmax(top, term)
    x = lane_max(top)
    return x + log(lane_sum(total * vexp(top - x)))


cdef void draw_mixture(Mixture* mixture, Rng* rng, double offset, int draws, double* out) noexcept nogil:
    """Independent draws. It turns the weights into their running sums."""
    cdef double* weight = lanes(mixture.weight)
    cdef Py_ssize_t i, low, high, middle, count = mixture.n * LANES
    cdef vd u
    for i in range(1, count):
        weight[i] += weight[i - 1]
    fill_normals(rng, mixture.normals, draws // LANES + 1)
    for i in range(draws):
        if i % LANES == 0:
            u = uniform(rng)
        low, high = 0, count - 1
        while low < high:
            middle = (low + high) >> 1
            if weight[middle] < lanes(&u)[i % LANES]:
                low = middle + 1
            else:
                high = middle
        out[i] = offset + lanes(mixture.mean)[low] + sqrt(lanes(mixture.variance)[low]) * lanes(mixture.normals)[i]


cdef bint take_moments(const Mixture* mixture, double* total, double* mean, double* variance) noexcept nogil:
    """False if a component has overflowed, and the results are of no use."""
    cdef vd weights = splat(0.0), first = weights, second = weights, size = weights, gap
    cdef double centre
    cdef Py_ssize_t k
    for k in range(mixture.n):
        size = size + (vabs(mixture.mean[k]) + vabs(mixture.variance[k]))
        weights, first = weights + mixture.weight[k], first + mixture.weight[k] * mixture.mean[k]
    centre = lane_sum(first) / lane_sum(weights)
    for k in range(mixture.n):
        gap = mixture.mean[k] - centre
        second = second + mixture.weight[k] * (mixture.variance[k] + gap * gap)
    total[0], mean[0], variance[0] = lane_sum(weights), centre, lane_sum(second) / lane_sum(weights)
    return lane_sum(size) < OVERFLOWN


cdef void drop_overflown(Mixture* mixture) noexcept nogil:
    cdef vd zero = splat(0.0), live
    cdef Py_ssize_t k
    for k in range(mixture.n):
        live = if_less(vabs(mixture.mean[k]) + vabs(mixture.variance[k]), splat(OVERFLOWN), mixture.weight[k], zero)
        mixture.weight[k] = live
        mixture.mean[k] = blend(live, mixture.mean[k], zero)
        mixture.variance[k] = blend(live, mixture.variance[k], zero)


cdef double pack_mixture(Mixture* mixture, double total, double* centre) noexcept nogil:
    """Make the weights sum to 1, fill `packed` with the means less `centre`, and return the mean of 1 / sd.

    If the sharp components lie far from `centre`, as they can with a Cauchy part, it is moved to them.
    """
    cdef vf sharp = splatf(0.0), placed = sharp
    cdef vf* packed
    cdef vd* weight = mixture.weight
    cdef const vd* mean = mixture.mean
    cdef const vd* variance = mixture.variance
    cdef vd scale = splat(1.0 / total), at = splat(centre[0])
    cdef Py_ssize_t k
    for k in range(0, mixture.n, 2):
        weight[k], weight[k + 1] = scale * weight[k], scale * weight[k + 1]
        packed = mixture.packed + 3 * (k >> 1)
        packed[0], packed[1] = narrow(weight[k], weight[k + 1]), narrow(mean[k] - at, mean[k + 1] - at)
        packed[2] = rsqrtf(vmaxf(narrow(variance[k], variance[k + 1]), splatf(1e-24)))
        sharp, placed = sharp + packed[0] * packed[2], placed + packed[0] * packed[2] * packed[1]
    if fabs(float_sum(placed)) > FAR_FROM_CENTRE:
        centre[0] += float_sum(placed) / float_sum(sharp)
        for k in range(0, mixture.n, 2):
            mixture.packed[3 * (k >> 1) + 1] = narrow(mean[k] - centre[0], mean[k + 1] - centre[0])
    return float_sum(sharp)


cdef void summarise(
    Mixture* mixture, const Asked* asked, Py_ssize_t j, Rng* rng, double sigma, double mu, bint shared
) noexcept nogil:
    """Answer question j from the components, which it uses up.

    MEAN and VARIANCE leave out the noise, whose moments are known, unless its V is `shared` by the subject's rows.
    """
    cdef double* out = asked.out + j * (QUANTILES + asked.quantiles + asked.draws)
    cdef const double* threshold = asked.threshold + 2 * j
    cdef double offset = asked.offset[j], total, centre, sharpness
    cdef Py_ssize_t k
    sigma, mu = sigma * asked.noise_scale[j], mu * asked.noise_scale[j]
    if asked.with_noise and shared:
        add_noise(mixture, sigma, mu)
    if not take_moments(mixture, &total, &centre, out + VARIANCE):
        drop_overflown(mixture)
        take_moments(mixture, &total, &centre, out + VARIANCE)
    out[MEAN] = offset + centre
    if not (asked.quantiles or asked.draws or not isnan(threshold[0]) or not isnan(threshold[1])):
        return

    if asked.with_noise and not shared:
        total = lane_sum(add_noise(mixture, sigma, mu))
    sharpness = pack_mixture(mixture, total, &centre)
    centre += offset
    if not isnan(threshold[0]):
        out[BELOW] = tail(mixture, threshold[0] - centre, 1.0)
        if asked.with_noise:
            out[LOG_DENSITY] = mixture_log_density(mixture, threshold[0] - offset)
    if not isnan(threshold[1]):
        out[ABOVE] = tail(mixture, threshold[1] - centre, -1.0)
    for k in range(asked.quantiles):
        out[QUANTILES + k] = centre + quantile(mixture, asked.levels[k], 1.2 / sharpness, mixture.guesses + k)
    if asked.draws:
        draw_mixture(mixture, rng, offset, asked.draws, out + QUANTILES + asked.quantiles)


def summarise_mixtures(Questions questions not None, const double[:, ::1] means, const double[:, ::1] variances,
                       const double[:, ::1] shared_V, const int64_t[::1] subject, str family, double sigma,
                       double mu, double nu, uint64_t key):
    """Answer `questions` from equally weighted components, (questions, count), that another sampler made.

    `shared_V` (subjects, count) is each component's noise V where a subject has one, else None.
    """
    cdef Py_ssize_t n = questions.out.shape[0], count = means.shape[1], i, j
    cdef Arena arena = Arena(NULL, 0)
    cdef Mixture mixture
    cdef Rng rng
    require(means, "means", (n, count))
    require(variances, "variances", (n, count))
    if count == 0 or count % (2 * LANES):
        raise ValueError(f"the number of components must be a multiple of {2 * LANES}")
    if shared_V is not None:
        require(shared_V, "shared_V", (questions.packed.arrays.subjects, count))
        require(subject, "subject", (n,))
        longest_of(&questions.packed.arrays, subject)
    carve_mixture(&mixture, &arena, count // LANES, &questions.asked)
    _memory = allocate(&arena)
    carve_mixture(&mixture, &arena, count // LANES, &questions.asked)
    seed_lanes(&rng, key, 0)
    spread_noise(&mixture, &rng, FAMILIES[family] if shared_V is None else NORMAL, nu)
    for j in range(n):
        for i in range(count):
            lanes(mixture.weight)[i] = 1.0
            lanes(mixture.mean)[i] = means[j, i]
            lanes(mixture.variance)[i] = max(variances[j, i], 0.0)
            if shared_V is not None:
                lanes(mixture.noise_V)[i] = shared_V[subject[j], i]
        summarise(&mixture, &questions.asked, j, &rng, sigma, mu, shared_V is not None)
