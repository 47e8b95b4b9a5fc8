"""The standard Normal distribution: draws, and for censored rows its mass and its draws in a tail or an interval."""

from libc.math cimport M_PI, log

from ngme_core.lanes.vectors.simd cimport (
    LARGEST_SINGLE, TINY, Rng, any_positive, first_half, if_less, if_positive, mills, narrow, normal_pair, rcp,
    second_half, splat, uniformf, vabs, vd, vexp, vf, vlog, vlogf, vmax, vmin, vsqrt, where_positive, widen,
)

cdef int MOST_TRUNCATED_TRIES = 60  # each succeeds at least half of the time
cdef double LEAST_LOG_TAIL = -700.0  # within the range of exp
cdef double FLAT_DROP = 1.0  # of the log density across an interval, up to which a uniform proposal is the better


cdef void fill_normals(Rng* stream, vd* out, Py_ssize_t n) noexcept nogil:
    """Draws in `out`, which has room for n rounded up to a multiple of 4."""
    cdef Rng rng = stream[0]
    cdef vf first, second
    cdef Py_ssize_t k
    for k in range(0, n, 4):
        normal_pair(&rng, &first, &second)
        widen(first, out + k)
        widen(second, out + k + 2)
    stream[0] = rng


cdef vd log_tail(vd bound) noexcept nogil:
    """log P(N > bound), from Mills' ratio."""
    cdef vd distance = vmin(vabs(bound), splat(LARGEST_SINGLE))
    cdef vd t = rcp(1.0 + 0.25 * distance)
    cdef vd mills_ratio = first_half(mills(narrow(t, t)))
    cdef vd log_outer = vlog(mills_ratio) - 0.5 * (bound * bound + log(2.0 * M_PI))  # beyond |bound|
    cdef vd outer = vexp(vmax(log_outer, splat(LEAST_LOG_TAIL)))
    return if_positive(bound, log_outer, vlog(1.0 - outer))


cdef vd draw_excess(Rng* rng, vd bound) noexcept nogil:
    """N - bound, given N > bound.

    For a negative bound it draws N until one passes. For a positive one it uses Robert's (1995) rejection sampler,
    whose proposal is exponential.
    """
    cdef vd zero = splat(0.0)
    cdef vd scale = 2.0 * rcp(vsqrt(bound * bound + 4.0) + vabs(bound))  # the exponential's mean
    cdef vd excess = zero
    cdef vd waiting = splat(1.0)
    cdef vd exponential, exponential_margin, plain, proposal, accepted
    cdef vf normals, unused, log_uniforms
    cdef int _
    for _ in range(MOST_TRUNCATED_TRIES):
        normal_pair(rng, &normals, &unused)
        log_uniforms = vlogf(uniformf(rng))
        exponential = -first_half(log_uniforms) * scale
        exponential_margin = -0.5 * (exponential - scale) * (exponential - scale) - second_half(log_uniforms)
        plain = first_half(normals) - bound
        proposal = if_positive(bound, exponential, plain)
        accepted = where_positive(waiting, if_positive(bound, exponential_margin, plain))
        excess = if_positive(accepted, vmax(proposal, zero), excess)
        waiting = if_positive(accepted, zero, waiting)
        if not any_positive(waiting):
            break
    return excess


cdef inline vd nearer_end(vd low, vd width) noexcept nogil:
    """The lower end of the interval or of its mirror image, whichever has its middle above zero."""
    return vmax(low, -low - width)


cdef vd log_between(vd low, vd width) noexcept nogil:
    """log P(low < N < low + width)."""
    cdef vd near = nearer_end(low, width)
    cdef vd middle = near + 0.5 * width
    cdef vd log_beyond_near = log_tail(near)
    cdef vd share_inside = 1.0 - vexp(log_tail(near + width) - log_beyond_near)
    cdef vd by_tails = log_beyond_near + vlog(vmax(share_inside, splat(TINY)))
    cdef vd log_density = -0.5 * (middle * middle + log(2.0 * M_PI))
    cdef vd by_series = log_density + vlog(width) + width * width * (middle * middle - 1.0) * (1.0 / 24.0)
    return if_less(width * (1.0 + middle), splat(NARROW), by_series, by_tails)


cdef vd draw_between(Rng* rng, vd low, vd width) noexcept nogil:
    """N - low, given low < N < low + width.

    Where the density is nearly flat it rejects from the uniform, and elsewhere from the tail beyond the nearer end.
    """
    cdef vd zero = splat(0.0)
    cdef vd near = nearer_end(low, width)
    cdef vd peak = vmax(near, zero)
    cdef vd is_steep = 0.5 * ((near + width) * (near + width) - peak * peak) - FLAT_DROP
    cdef vd excess = 0.5 * width
    cdef vd waiting = width
    cdef vd proposal, margin, in_tail, accepted
    cdef vf uniforms
    cdef int _
    for _ in range(MOST_TRUNCATED_TRIES):
        uniforms = uniformf(rng)
        proposal = width * first_half(uniforms)
        margin = 0.5 * (peak * peak - (near + proposal) * (near + proposal)) - second_half(vlogf(uniforms))
        if any_positive(where_positive(waiting, is_steep)):
            in_tail = draw_excess(rng, near)
            proposal = if_positive(is_steep, in_tail, proposal)
            margin = if_positive(is_steep, width - in_tail, margin)
        accepted = where_positive(waiting, margin)
        excess = if_positive(accepted, proposal, excess)
        waiting = if_positive(accepted, zero, waiting)
        if not any_positive(waiting):
            break
    return if_less(low, near, width - excess, excess)
