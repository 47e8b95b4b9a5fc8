# How each V moves with nu. Holding its quantile fixed, and not V itself, takes most of the noise out of nu's score.
#
# A transport gives each V its drift, d log V / d log nu, and the rest of its prior's score that the drift leaves.
#
# Needs: Part (mixing.pxi).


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


cdef void transport_gamma(Part* part, bint inverse) noexcept nogil:
    """For a V that is a Gamma variable, or its `inverse`: hold that one's standardised log fixed, not its quantile.

    That is nearly the same transport and needs no incomplete gamma function. `rest`, the score of the
    standardised variable's own density, keeps the total exact.
    """
    cdef Py_ssize_t k
    cdef vd shape = splat(0.5 * part.nu), V, value, centred, speed
    cdef vd* known = part.moments
    cdef Standardised* moments
    for k in range(part.n):
        V = or_one(part.V[k])
        if not inverse:
            shape = part.nu * or_one(part.h[k])
            known = part.moments + 4 * k
        moments = <Standardised*>(known + 1)
        if any_less(splat(0.0), vabs(shape - known[0])):
            known[0] = shape
            moments[0] = log_gamma_moments(shape)
        value = shape / V if inverse else part.nu * V
        centred = vlog(value) - moments.mean
        speed = moments.shift + moments.stretch * centred
        part.drift[k] = 1.0 - speed if inverse else speed - 1.0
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


cdef inline void narrow_masses(Part* part) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(part.n // 2):
        part.narrow_h[k] = narrow(part.h[2 * k], part.h[2 * k + 1])


cdef void transport_inverse_gaussian(Part* part) noexcept nogil:
    cdef Py_ssize_t k
    cdef vf root, t
    for k in range(part.n // 2):
        inverse_gaussian_drift(narrow(part.V[2 * k], part.V[2 * k + 1]), part.narrow_h[k], splatf(part.nu), &root, &t)
        store_drift(root, t, part.drift + 2 * k)


cdef inline double furthest_shift(int family) noexcept nogil:
    """In log V. A drift is only a tangent, unless the family `scales_freely`."""
    return 700.0 if scales_freely(family) else 3.0


cdef void shift_shape(Part* part, vd change) noexcept nogil:
    """Move V along its transport for a change in log nu.

    A Cauchy has nu = 1, and its transport is exact at any distance. So it takes over the chain of an NIG at its limit.
    """
    cdef Py_ssize_t k
    cdef vd factor, furthest = splat(furthest_shift(part.family))
    for k in range(part.n):
        factor = vexp(vmin(vmax(part.drift[k] * change, -furthest), furthest))
        part.V[k] = vmax(part.V[k] * factor, LEAST_RATIO * part.h[k])


def transport_of(str family, double nu, const double[::1] h, const double[::1] V):
    """(2, n): d log V / d log nu along the transport, and the rest of the score for log nu."""
    cdef Py_ssize_t n = h.shape[0], count = even((n + LANES - 1) // LANES), k
    cdef double[:, ::1] out = np.empty((2, n))
    cdef Arena arena = Arena(NULL, 0)
    cdef Part part
    require(V, "V", (n,))
    carve_part(&part, &arena, FAMILIES[family], count)
    _memory = allocate(&arena)
    carve_part(&part, &arena, FAMILIES[family], count)
    part.nu = nu
    for k in range(n):
        lanes(part.h)[k] = h[k]
        lanes(part.V)[k] = V[k]
    transport(&part)
    for k in range(n):
        out[0, k] = lanes(part.drift)[k]
        out[1, k] = lanes(part.rest)[k]
    return np.asarray(out)
