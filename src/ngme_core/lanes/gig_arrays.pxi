# Exact GIG draws for whole arrays. A batch gets one try each; the failures close ranks and try again, so no lane waits.

cdef enum:
    BATCH = 60  # vectors. Arrays whose length is a power of 2 would collide in the cache.


cdef struct Batch:
    vd p[BATCH]
    vd a[BATCH]
    vd b[BATCH]
    vd value[BATCH]
    vd margin[BATCH]  # positive for a success
    Py_ssize_t place[BATCH * LANES]


cdef void try_any(Batch* batch, Py_ssize_t n, Rng* stream) noexcept nogil:
    cdef Rng rng = stream[0]
    cdef Gig laws[BATCH]
    cdef Py_ssize_t k
    cdef vd half
    for k in range(n):
        laws[k] = gig_setup(batch.p[k], batch.a[k], batch.b[k])
    for k in range(n):
        batch.value[k] = -vlog(uniform(&rng))
        batch.margin[k] = -vlog(uniform(&rng))
    for k in range(n):
        batch.value[k] = gig_try(laws + k, uniform(&rng), batch.value[k], batch.margin[k], batch.margin + k)
    for k in range(n):
        half = vexp(0.5 * batch.value[k])
        batch.value[k] = laws[k].mode * half * half
    stream[0] = rng


cdef void try_unit(Batch* batch, Py_ssize_t n, Rng* stream) noexcept nogil:
    """p = -1 or 1, with no envelope to build: the proposal of `metropolis`, of which 2 in 3 or more are kept."""
    cdef Rng rng = stream[0]
    cdef vd root[BATCH]
    cdef Py_ssize_t k
    cdef vd zero = splat(0.0), one = splat(1.0), t, omega, wide, total, large, level, side
    for k in range(n):
        root[k] = vsqrt(vsqrt(batch.a[k] * batch.b[k]))
        t = vsin((0.5 * M_PI) * uniform(&rng))
        batch.margin[k] = if_less(uniform(&rng) * (1.0 + sqrt(0.5 * M_PI) * root[k]), one, one, t)
    for k in range(n):
        batch.value[k] = vsqrt(-2.0 * vlog(uniform(&rng)))
    for k in range(n):
        t, omega = batch.margin[k] * batch.value[k], root[k] * root[k]
        wide, total = vsqrt(t * t + 4.0 * omega), t * t + 2.0 * omega
        large = 0.5 * (total + t * wide)
        # One uniform takes the large root, the small one or neither.
        level = uniform(&rng) * wide * (t + root[k])
        batch.margin[k] = total - level
        side = batch.p[k] * blend(omega, large - level, one)
        batch.value[k] = if_less(side, zero, batch.b[k], large) / if_less(side, zero, large, batch.a[k])
    stream[0] = rng


cdef void draw_batch(Batch* batch, Py_ssize_t count, Rng* rng, double* out) noexcept nogil:
    cdef double* p = lanes(batch.p)
    cdef double* a = lanes(batch.a)
    cdef double* b = lanes(batch.b)
    cdef Py_ssize_t failed[BATCH * LANES]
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
            try_unit(batch, n, rng)
        else:
            try_any(batch, n, rng)
        left = 0
        if attempt == 0:  # the places are still in a row
            memcpy(out + batch.place[0], batch.value, count * sizeof(double))
        else:
            for i in range(count):
                out[batch.place[i]] = lanes(batch.value)[i]
        for i in range(count):
            failed[left] = i
            left += not lanes(batch.margin)[i] > 0.0
        for i in range(left):
            j = failed[i]
            p[i], a[i], b[i], batch.place[i] = p[j], a[j], b[j], batch.place[j]
        count = left
        if count == 0:
            return
    for i in range(count):
        out[batch.place[i]] = NAN


def sample_gig(const double[:] p, const double[:] a, const double[:] b, uint64_t key, double[::1] out):
    """Fill `out` with GIG(p, a, b) draws. All four arrays have one length."""
    cdef Py_ssize_t n = out.shape[0], start = 0, count, i
    cdef Batch batch
    cdef Rng rng
    if not (p.shape[0] == a.shape[0] == b.shape[0] == n):
        raise ValueError("p, a, b and out must have one length")
    with nogil:
        seed_lanes(&rng, key, 0)
        while start < n:
            count = min(BATCH * LANES, n - start)
            for i in range(count):
                lanes(batch.p)[i], lanes(batch.a)[i], lanes(batch.b)[i] = p[start + i], a[start + i], b[start + i]
                batch.place[i] = start + i
            draw_batch(&batch, count, &rng, &out[0])
            start += count
