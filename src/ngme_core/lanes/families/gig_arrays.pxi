# Exact GIG draws for whole arrays. Each gets a try; the failures close ranks and try again, so no lane waits.
#
# Needs: gig.pxi.

cdef enum:
    AT_ONCE = 60  # vectors. Arrays whose length is a power of 2 would collide in the cache.


cdef struct Tries:
    vd p[AT_ONCE]
    vd a[AT_ONCE]
    vd b[AT_ONCE]
    vd value[AT_ONCE]
    vd margin[AT_ONCE]  # positive for a success
    Py_ssize_t place[AT_ONCE * LANES]


cdef void try_any(Tries* tries, Py_ssize_t n, Rng* stream) noexcept nogil:
    cdef Rng rng = stream[0]
    cdef Gig laws[AT_ONCE]
    cdef Py_ssize_t k
    cdef vd half
    for k in range(n):
        laws[k] = gig_setup(tries.p[k], tries.a[k], tries.b[k])
    for k in range(n):
        tries.value[k] = -vlog(uniform(&rng))
        tries.margin[k] = -vlog(uniform(&rng))
    for k in range(n):
        tries.value[k] = gig_try(laws + k, uniform(&rng), tries.value[k], tries.margin[k], tries.margin + k)
    for k in range(n):
        half = vexp(0.5 * tries.value[k])
        tries.value[k] = laws[k].mode * half * half
    stream[0] = rng


cdef void try_unit(Tries* tries, Py_ssize_t n, Rng* stream) noexcept nogil:
    """p = -1 or 1, with no envelope to build: the proposal of `metropolis`, of which 2 in 3 or more are kept."""
    cdef Rng rng = stream[0]
    cdef vd root[AT_ONCE]
    cdef Py_ssize_t k
    cdef vd zero = splat(0.0), one = splat(1.0), t, omega, wide, total, large, level, side
    for k in range(n):
        root[k] = vsqrt(vsqrt(tries.a[k] * tries.b[k]))
        t = vsin((0.5 * M_PI) * uniform(&rng))
        tries.margin[k] = if_less(uniform(&rng) * (1.0 + sqrt(0.5 * M_PI) * root[k]), one, one, t)
    for k in range(n):
        tries.value[k] = vsqrt(-2.0 * vlog(uniform(&rng)))
    for k in range(n):
        t, omega = tries.margin[k] * tries.value[k], root[k] * root[k]
        wide, total = vsqrt(t * t + 4.0 * omega), t * t + 2.0 * omega
        large = 0.5 * (total + t * wide)
        # One uniform takes the large root, the small one or neither.
        level = uniform(&rng) * wide * (t + root[k])
        tries.margin[k] = total - level
        side = tries.p[k] * blend(omega, large - level, one)
        tries.value[k] = if_less(side, zero, tries.b[k], large) / if_less(side, zero, large, tries.a[k])
    stream[0] = rng


cdef void draw_batch(Tries* tries, Py_ssize_t count, Rng* rng, double* out) noexcept nogil:
    cdef double* p = lanes(tries.p)
    cdef double* a = lanes(tries.a)
    cdef double* b = lanes(tries.b)
    cdef Py_ssize_t failed[AT_ONCE * LANES]
    cdef Py_ssize_t i, j, left, n
    cdef bint unit = True
    cdef int attempt
    for i in range(count):
        unit &= (fabs(p[i]) == 1.0) & (a[i] * b[i] < 1e300)
    for attempt in range(MOST_TRIES):
        n = (count + LANES - 1) // LANES
        for i in range(count, n * LANES):
            p[i] = a[i] = b[i] = 1.0
        if unit:
            try_unit(tries, n, rng)
        else:
            try_any(tries, n, rng)
        left = 0
        if attempt == 0:  # the places are still in a row
            memcpy(out + tries.place[0], tries.value, count * sizeof(double))
        else:
            for i in range(count):
                out[tries.place[i]] = lanes(tries.value)[i]
        for i in range(count):
            failed[left] = i
            left += not lanes(tries.margin)[i] > 0.0
        for i in range(left):
            j = failed[i]
            p[i], a[i], b[i], tries.place[i] = p[j], a[j], b[j], tries.place[j]
        count = left
        if count == 0:
            return
    for i in range(count):
        out[tries.place[i]] = NAN


def sample_gig(const double[:] p, const double[:] a, const double[:] b, uint64_t key, double[::1] out):
    """Fill `out` with GIG(p, a, b) draws. All four arrays have one length."""
    cdef Py_ssize_t n = out.shape[0], start = 0, count, i
    cdef Tries tries
    cdef Rng rng
    if not (p.shape[0] == a.shape[0] == b.shape[0] == n):
        raise ValueError("p, a, b and out must have one length")
    with nogil:
        seed_lanes(&rng, key, 0)
        while start < n:
            count = min(AT_ONCE * LANES, n - start)
            for i in range(count):
                lanes(tries.p)[i], lanes(tries.a)[i], lanes(tries.b)[i] = p[start + i], a[start + i], b[start + i]
                tries.place[i] = start + i
            draw_batch(&tries, count, &rng, &out[0])
            start += count
