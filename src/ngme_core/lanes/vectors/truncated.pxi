# The standard Normal beyond a bound, for censored rows.
#
# Needs: simd.pxi.

cdef enum:
    MOST_TRUNCATED_TRIES = 60  # each succeeds at least half of the time


cdef vd log_tail(vd a) noexcept nogil:
    """log P(N > a), from Mills' ratio."""
    cdef vd t = rcp(1.0 + 0.25 * vmin(vabs(a), splat(1e30)))
    cdef vd beyond = vlog(first_half(mills(narrow(t, t)))) - 0.5 * (a * a + log(2.0 * M_PI))
    return blend(a, beyond, vlog(1.0 - vexp(vmax(beyond, splat(-700.0)))))


cdef vd draw_excess(Rng* rng, vd a) noexcept nogil:
    """N - a given N > a. Below zero it draws N until one passes; above, an exponential by Robert (1995)."""
    cdef vd zero = splat(0.0), excess = zero, waiting = splat(1.0), tried, margin
    cdef vd beyond = 2.0 * rcp(vsqrt(a * a + 4.0) + vabs(a))  # the exponential's rate, less a
    cdef vf normals, spare, logs
    cdef int _
    for _ in range(MOST_TRUNCATED_TRIES):
        normal_pair(rng, &normals, &spare)
        logs = vlogf(uniformf(rng))
        tried = -first_half(logs) * beyond
        margin = -0.5 * (tried - beyond) * (tried - beyond) - second_half(logs)
        tried = blend(a, tried, first_half(normals) - a)
        margin = blend(waiting, blend(a, margin, tried), zero)
        excess, waiting = blend(margin, vmax(tried, zero), excess), blend(margin, zero, waiting)
        if not any_less(zero, waiting):
            break
    return excess
