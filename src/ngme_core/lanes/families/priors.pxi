# The density of a prior for the ratio V / h, and draws from it.
#
# Needs: Prior and each family's (definitions.pxi), MOST_TRIES (gig.pxi).

cdef double LEAST_RATIO = 1e-100  # V / h is kept above this, so that its square is still a normal number


cdef struct Law:
    # One prior for all lanes. x = log(V / h) has the log-density constant + p x - (a e^x + b e^-x) / 2.
    double p
    double a
    double b
    double constant


cdef inline vd or_one(vd h) noexcept nogil:
    return blend(h, h, splat(1.0))


cdef inline vd log_gamma(vd x) noexcept nogil:
    """Stirling's series after 8 steps of the recurrence, good to 1e-11."""
    cdef vd product = x, y = x + 8.0, r = rcp(y), z = r * r
    cdef int i
    for i in range(1, 8):
        product = product * (x + <double>i)
    z = r * (1.0 / 12 - z * (1.0 / 360 - z * (1.0 / 1260 - z * (1.0 / 1680))))
    return (y - 0.5) * vlog(y) - y + 0.5 * log(2.0 * M_PI) + z - vlog(product)


cdef Law law_of(int family, double nu, double h) noexcept nogil:
    cdef Prior prior = prior_of(family, nu, splat(h))
    cdef vd constant = log_normaliser(family, prior)
    return Law(lanes(&prior.p)[0], lanes(&prior.a)[0], lanes(&prior.b)[0], lanes(&constant)[0])


cdef inline vd log_density(const Law* law, vd x, vd ratio) noexcept nogil:
    return law.constant + law.p * x - 0.5 * (law.a * ratio + law.b * rcp(ratio))


cdef inline double peak(double p, double a, double b) noexcept nogil:
    """The V at which the density of log V peaks, for V ~ GIG(p, a, b)."""
    cdef double root = sqrt(p * p + a * b)
    return b / (root - p) if p < 0 else (root + p) / a


cdef inline vd peak_ratios(Prior prior) noexcept nogil:
    """The same in each lane."""
    cdef vd root = vsqrt(prior.p * prior.p + prior.a * prior.b)
    return if_less(prior.p, splat(0.0), prior.b / (root - prior.p), (root + prior.p) / prior.a)


cdef double typical_ratio(int family, double nu, double h) noexcept nogil:
    """The most likely V / h, on the log scale."""
    cdef Prior prior = prior_of(family, nu, splat(h))
    return peak(first_lane(prior.p), first_lane(prior.a), first_lane(prior.b)) if family != NORMAL and h > 0 else 1.0


cdef inline vf gamma_try(Rng* rng, vf shape, vf normal, vf* margin) noexcept nogil:
    """One try of Marsaglia and Tsang's sampler, for a shape of at least 1. It succeeds where `margin` is positive."""
    cdef vf d = shape - splatf(1.0 / 3), one = splatf(1.0)
    cdef vf cube = vmaxf(one + rsqrtf(splatf(9.0) * d) * normal, splatf(1e-8))
    cube = cube * cube * cube
    margin[0] = splatf(0.5) * normal * normal + d * (one - cube + vlogf(cube)) - vlogf(uniformf(rng))
    return d * cube


cdef vf draw_log_gamma(Rng* rng, vf shape) noexcept nogil:
    """The log of a Gamma(shape) variable over its mean: a Gamma(shape + 1) times a uniform to the power 1 / shape."""
    cdef vf zero = splatf(0.0), more = shape + splatf(1.0), value = more, waiting = more, tried, margin
    cdef vf normals[2]
    cdef int i
    for i in range(MOST_TRIES):
        if i % 2 == 0:
            normal_pair(rng, normals, normals + 1)
        tried = gamma_try(rng, more, normals[i % 2], &margin)
        value, waiting = if_lessf(zero, waiting, tried, value), if_lessf(zero, margin, zero, waiting)
        if not any_lessf(zero, waiting):
            break
    shape = rcpf(vmaxf(shape, splatf(1e-20)))
    return vlogf(value * shape) + vlogf(uniformf(rng)) * shape


cdef inline vf inverse_gaussian_of(vf square, vf u, vf a, vf b) noexcept nogil:
    """Michael, Schucany and Haas: a chi-square has two roots, v and 1 / v, between which the uniform u chooses.

    For a = 0 only the first counts.
    """
    cdef vf y = square + splatf(1e-18), twice = a + a + y + vsqrtf(y * (y + splatf(4.0) * a))
    y = ratiof(b + b, twice)
    return if_lessf(u * (twice + a + a), a + a, rcpf(y), y)


cdef inline vf chi_square_of(vf angle, vf radius) noexcept nogil:
    """Box and Muller's transform of two uniforms, squared."""
    angle = quarter_sine(angle)
    return splatf(-2.0) * vlogf(radius) * angle * angle


cdef inline vf draw_inverse_gaussian(Rng* rng, vf a, vf b) noexcept nogil:
    cdef vf angle = uniformf(rng), square = chi_square_of(angle, uniformf(rng))
    return inverse_gaussian_of(square, uniformf(rng), a, b)


cdef inline vf draw_ratios(Rng* rng, int family, const Law* law) noexcept nogil:
    """V / h from one prior. In single precision exp(-87) stands for anything smaller."""
    cdef vf logs
    if not is_gamma(family):
        return draw_inverse_gaussian(rng, splatf(law.a), splatf(law.b))
    logs = draw_log_gamma(rng, splatf(fabs(law.p)))
    return vexpf(logs if law.p > 0 else -vmaxf(logs, splatf(-87.0)))


cdef inline void draw_two_ratios(Rng* rng, int one, int other, vf p, vf a, vf b, vd* out) noexcept nogil:
    """Two vectors of V / h, from the families `one` and `other`, whose priors lie side by side in p, a and b."""
    cdef vf draws
    if not (is_gamma(one) and is_gamma(other)):
        draws = draw_inverse_gaussian(rng, a, b)
        out[0], out[1] = first_half(draws), second_half(draws)
    if is_gamma(one) or is_gamma(other):
        draws = draw_log_gamma(rng, vabsf(p))
        draws = if_lessf(p, splatf(0.0), -draws, draws)
        if is_gamma(one):
            out[0] = vmax(vexp(first_half(draws)), splat(LEAST_RATIO))
        if is_gamma(other):
            out[1] = vmax(vexp(second_half(draws)), splat(LEAST_RATIO))


def prior(str family, double nu, const double[::1] h):
    """p, a and b of the GIG prior of V / h, for each h."""
    cdef double[:, ::1] out = np.empty((3, h.shape[0]))
    cdef int code = FAMILIES[family]
    cdef Prior own
    cdef Py_ssize_t k
    for k in range(h.shape[0]):
        own = prior_of(code, nu, splat(h[k]))
        out[0, k], out[1, k], out[2, k] = first_lane(own.p), first_lane(own.a), first_lane(own.b)
    return np.asarray(out)


def traits(str family):
    """Whether its V `reaches_zero`, and `furthest_shift`."""
    return reaches_zero(FAMILIES[family]), furthest_shift(FAMILIES[family])
