# How each V moves with nu. Holding its quantile fixed, and not V itself, takes most of the noise out of nu's score.


cdef inline void inverse_gaussian_drift(vf V, vf h, vf nu, vf* root, vf* t) noexcept nogil:
    """d log V / d log nu at a fixed quantile is 1 - 2 sqrt(nu V) M(sqrt(nu / V) (V + h)), M Mills' ratio.

    This is the first half of it, and `store_drift` the second.
    """
    cdef vf own = vsqrtf(nu * V + splatf(1e-35))
    t[0] = ratiof(own, own + splatf(0.25) * nu * (V + h))
    root[0] = own + own


cdef inline void store_drift(vf root, vf t, vd* pair) noexcept nogil:
    cdef vf drift = splatf(1.0) - root * mills(t)
    pair[0] = first_half(drift)
    pair[1] = second_half(drift)


cdef struct Standardised:
    # For x the log of a Gamma(shape) variable: its mean, and the derivatives in log shape of its mean and log sd.
    vd mean
    vd shift
    vd stretch


cdef inline Standardised log_gamma_moments(vd shape) noexcept nogil:
    """From the digamma function and its two derivatives, by recurrence and asymptotic series."""
    cdef Standardised out
    cdef vd first = splat(0.0), second = splat(0.0), third = splat(0.0), r, z
    cdef int i
    for i in range(6):
        r = rcp(shape + <double>i)
        first = first - r
        second = second + r * r
        third = third - 2.0 * r * r * r
    r = rcp(shape + 6.0)
    z = r * r
    out.mean = first - vlog(r) - 0.5 * r - z * (1.0 / 12 - z * (1.0 / 120 - z * (1.0 / 252 - z * (1.0 / 240))))
    second = second + r + 0.5 * z + r * z * (1.0 / 6 - z * (1.0 / 30 - z * (1.0 / 42)))
    third = third - z * (1.0 + r + z * (0.5 - z * (1.0 / 6)))
    out.shift = shape * second
    out.stretch = 0.5 * shape * third / second
    return out


cdef void transport_gamma(Part* part) noexcept nogil:
    """GAL and t: hold the standardised log of the Gamma variable fixed, in place of its quantile.

    That is nearly the same transport and needs no incomplete gamma function. `rest`, the score of the
    standardised variable's own density, keeps the total exact.
    """
    cdef Py_ssize_t k
    cdef bint gal = part.family == GAL
    cdef vd shape = splat(0.5 * part.nu), V, value, centred, speed
    cdef vd* known = part.moments
    cdef Standardised* moments
    for k in range(part.n):
        V = or_one(part.V[k])
        if gal:
            shape = part.nu * or_one(part.h[k])
            known = part.moments + 4 * k
        moments = <Standardised*>(known + 1)
        if any_less(splat(0.0), vabs(shape - known[0])):
            known[0] = shape
            moments[0] = log_gamma_moments(shape)
        value = part.nu * V if gal else shape / V
        centred = vlog(value) - moments.mean
        speed = moments.shift + moments.stretch * centred
        part.drift[k] = speed - 1.0 if gal else 1.0 - speed
        part.rest[k] = blend(part.h[k], shape * centred + (shape - value) * speed + moments.stretch, splat(0.0))


cdef void transport_student(Part* part) noexcept nogil:
    """The same in single precision, which is enough while nu is modest."""
    cdef Standardised moments = log_gamma_moments(splat(0.5 * part.nu))
    cdef vf shape = splatf(0.5 * part.nu), zero = splatf(0.0), V, value, centred, speed
    cdef vf mean = narrow(moments.mean, moments.mean), shift = narrow(moments.shift, moments.shift)
    cdef vf stretch = narrow(moments.stretch, moments.stretch)
    cdef Py_ssize_t k
    for k in range(0, part.n, 2):
        V = narrow(part.V[k], part.V[k + 1])
        value = shape * rcpf(if_lessf(zero, V, V, shape))
        centred = vlogf(value) - mean
        speed = shift + stretch * centred
        value = if_lessf(zero, V, shape * centred + (shape - value) * speed + stretch, zero)
        part.drift[k] = 1.0 - first_half(speed)
        part.drift[k + 1] = 1.0 - second_half(speed)
        part.rest[k] = first_half(value)
        part.rest[k + 1] = second_half(value)


cdef void transport(Part* part) noexcept nogil:
    """Fill `drift` and `rest`. The score for log nu is the sum of drift d log p(y | V) / d log V + rest."""
    cdef Py_ssize_t k
    cdef vf V, root, t
    if part.family == NIG or part.family == CAUCHY:
        for k in range(part.n // 2):
            part.narrow_h[k] = narrow(part.h[2 * k], part.h[2 * k + 1])
    if part.family == NIG:
        for k in range(part.n // 2):
            V = narrow(part.V[2 * k], part.V[2 * k + 1])
            inverse_gaussian_drift(V, part.narrow_h[k], splatf(part.nu), &root, &t)
            store_drift(root, t, part.drift + 2 * k)
    elif part.family == CAUCHY:  # no nu, but V scales with h², as an NIG's does when nu h is small
        for k in range(part.n):
            part.drift[k] = splat(1.0)
    elif part.family == STUDENT and 1.0 <= part.nu < 20.0:
        transport_student(part)
    elif part.family != NORMAL:
        transport_gamma(part)


cdef void shift_shape(Part* part, vd change) noexcept nogil:
    """Move V along its transport for a change in log nu.

    A Cauchy has nu = 1, and its transport is exact at any distance. So it takes over the chain of an NIG at its limit.
    """
    cdef Py_ssize_t k
    cdef vd factor, furthest = splat(700.0 if part.family == CAUCHY else 3.0)
    for k in range(part.n):
        factor = vexp(vmin(vmax(part.drift[k] * change, -furthest), furthest))
        part.V[k] = vmax(part.V[k] * factor, LEAST_RATIO * part.h[k])
