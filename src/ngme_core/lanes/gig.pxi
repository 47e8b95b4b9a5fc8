# The generalised inverse Gaussian distribution: density proportional to v^(p-1) exp(-(a v + b / v) / 2).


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


cdef inline vd gig_draw(Rng* rng, const Gig* g) noexcept nogil:
    """An exact draw in each lane, by rejection. About 7 tries in 8 succeed; NaN parameters give NaN."""
    cdef vd zero = splat(0.0), flat = g.left.edge + g.right.edge
    cdef vd total = flat + g.left.tail + g.right.tail
    cdef vd waiting = splat(1.0), kept = splat(NAN), u, fall, x, above, below, accept
    cdef int _
    for _ in range(100):
        u = uniform(rng) * total - flat
        fall = -vlog(uniform(rng))
        x = if_less(u, g.right.tail, g.right.edge + fall * g.right.tail, -g.left.edge - fall * g.left.tail)
        x = if_less(u, zero, u + g.right.edge, x)
        exp_excess(x, &above, &below)
        accept = vexp(if_less(u, zero, zero, fall) - g.A * above - g.B * below)
        accept = if_less(uniform(rng), accept, waiting, zero)
        kept = blend(accept, x, kept)
        waiting = waiting - accept
        if not any_less(zero, waiting):
            break
    x = vexp(0.5 * kept)
    return g.mode * x * x


cdef vd draw_gig(Rng* rng, vd p, vd a, vd b) noexcept nogil:
    cdef Gig g = gig_setup(p, a, b)
    return gig_draw(rng, &g)


cdef inline vf gig_one_step(Rng* rng, vf omega, vf y) noexcept nogil:
    """A Metropolis step for y = b / V with V ~ GIG(-1, a, b) and omega = sqrt(a b).

    s = (y - omega)² / y has density e^(-s/2) (s + 2 omega) / sqrt(s (s + 4 omega)). It is proposed from
    e^(-s/2) (1 + sqrt(omega / s)), a mixture of chi-squares with 2 and 1 degrees of freedom, and one of its
    two roots y is taken in proportion to its size. The two densities' ratio lies between 2/3 and 1, so
    more than 9 steps in 10 move and successive draws are all but independent.
    """
    cdef vf root = vsqrtf(omega), sine = quarter_sine(uniformf(rng))
    cdef vf s = splatf(1e-12) - splatf(2.0) * vlogf(uniformf(rng))
    cdef vf one = splatf(1.0), wide, total, large, proposal, new_bottom, old_bottom
    s = if_lessf(uniformf(rng) * (one + splatf(1.2533141373) * root), one, s, s * sine * sine)
    wide = vsqrtf(s + splatf(4.0) * omega)
    total = s + omega + omega
    s = vsqrtf(s)
    large = splatf(0.5) * (total + s * wide)
    proposal = if_lessf(uniformf(rng) * total, large, large, omega * (omega * rcpf(large)))
    new_bottom = wide * (s + root)
    old_bottom = (y + omega) * (vabsf(y - omega) + vsqrtf(y * omega))
    return if_lessf(total * old_bottom, uniformf(rng) * (y * y + omega * omega) * new_bottom, y, proposal)


def sample_gig(const double[::1] p, const double[::1] a, const double[::1] b, uint64_t key, double[::1] out):
    """Fill `out` with GIG(p, a, b) draws. All four arrays have one length."""
    cdef Py_ssize_t n = out.shape[0], start, i, j
    cdef vd vp, va, vb, v
    cdef Rng rng
    if not (p.shape[0] == a.shape[0] == b.shape[0] == n):
        raise ValueError("p, a, b and out must have one length")
    with nogil:
        seed_lanes(&rng, key, 0)
        for start in range((n + LANES - 1) // LANES):
            for i in range(LANES):
                j = min(start * LANES + i, n - 1)
                lanes(&vp)[i] = p[j]
                lanes(&va)[i] = a[j]
                lanes(&vb)[i] = b[j]
            v = draw_gig(&rng, vp, va, vb)
            for i in range(min(LANES, n - start * LANES)):
                out[start * LANES + i] = lanes(&v)[i]
