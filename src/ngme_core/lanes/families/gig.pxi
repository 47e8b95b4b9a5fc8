# The generalised inverse Gaussian distribution: density proportional to v^(p-1) exp(-(a v + b / v) / 2).
#
# Needs: simd.pxi.

cdef enum:
    MOST_TRIES = 100  # which only parameters that are not numbers use up


cdef inline void exp_excess(vd x, vd* above, vd* below) noexcept nogil:
    """e^x - 1 - x and e^-x - 1 + x, without cancellation near zero."""
    cdef vd e = vexp(vmin(x, splat(708.0))), z = x * x
    cdef vd even = z * (0.5 + z * (1.0 / 24)), odd = x * z * (1.0 / 6 + z * (1.0 / 120))
    above[0] = if_less(z, splat(1e-5), even + odd, e - 1.0 - x)
    below[0] = if_less(z, splat(1e-5), even - odd, rcp(e) - 1.0 + x)


cdef struct Side:
    # One side of the envelope: flat as far as `edge`, then an exponential tail of mass `tail`.
    vd edge
    vd tail


cdef inline Side envelope_side(vd A, vd B, vd root_a, vd root_b) noexcept nogil:
    """The tangent to A (e^x - 1 - x) + B (e^-x - 1 + x) about where it reaches 1, for x > 0."""
    cdef vd above, below, t
    cdef Side side
    t = vmin(vlog(1.0 + root_a * (1.2 + 0.7 * root_a)), root_b * (1.2 + 0.7 * root_b))
    t = vmax(t, vmin(vmin(root_a, root_b), splat(1e-3)))
    exp_excess(t, &above, &below)
    # Far out, t - below is 1 - e^-t, which rounding would lose.
    side.tail = rcp(A * (above + t) + B * if_less(t, splat(30.0), t - below, splat(1.0)))
    side.edge = vmax(t - (A * above + B * below) * side.tail, splat(0.0))
    return side


cdef struct Gig:
    # x = log(v / mode) has the concave log-density -A (e^x - 1 - x) - B (e^-x - 1 + x).
    vd mode
    vd A
    vd B
    Side left
    Side right


cdef inline Gig gig_setup(vd p, vd a, vd b) noexcept nogil:
    """A - B = p and A B = a b / 4, so a = 0 and b = 0 need no case of their own."""
    cdef Gig g
    cdef vd zero = splat(0.0), omega = vsqrt(a) * vsqrt(b), size = vabs(p)
    cdef vd top = vmax(omega, size), ratio = vmin(omega, size) / top
    cdef vd large = 0.5 * (top * vsqrt(1.0 + ratio * ratio) + size)
    cdef vd small = 0.25 * omega * (omega / large), root_a, root_b
    g.A = if_less(p, zero, small, large)
    g.B = if_less(p, zero, large, small)
    g.mode = if_less(p, zero, b, 2.0 * large) / if_less(p, zero, 2.0 * large, a)
    root_a = rcp(vsqrt(vmax(g.A, splat(1e-304))))
    root_b = rcp(vsqrt(vmax(g.B, splat(1e-304))))
    g.right = envelope_side(g.A, g.B, root_a, root_b)
    g.left = envelope_side(g.B, g.A, root_b, root_a)
    return g


cdef inline vd gig_try(const Gig* g, vd u, vd fall, vd slack, vd* margin) noexcept nogil:
    """One try of the rejection sampler for x, from a uniform and two standard exponentials.

    It succeeds, about 7 times in 8, where `margin` is positive.
    """
    cdef vd zero = splat(0.0), flat = g.left.edge + g.right.edge, x, above, below
    u = u * (flat + g.left.tail + g.right.tail) - flat
    x = if_less(u, g.right.tail, g.right.edge + fall * g.right.tail, -g.left.edge - fall * g.left.tail)
    x = if_less(u, zero, u + g.right.edge, x)
    exp_excess(x, &above, &below)
    margin[0] = if_less(u, zero, zero, fall) - g.A * above - g.B * below + slack
    return x


cdef vd draw_gig(Rng* rng, vd p, vd a, vd b) noexcept nogil:
    """An exact draw in each lane. NaN parameters give NaN."""
    cdef Gig g = gig_setup(p, a, b)
    cdef vd waiting = splat(1.0), kept = splat(NAN), x, margin
    cdef int _
    for _ in range(MOST_TRIES):
        x = gig_try(&g, uniform(rng), -vlog(uniform(rng)), -vlog(uniform(rng)), &margin)
        kept = blend(margin * waiting, x, kept)
        waiting = blend(margin, splat(0.0), waiting)
        if not any_less(splat(0.0), waiting):
            break
    x = vexp(0.5 * kept)
    return g.mode * x * x
