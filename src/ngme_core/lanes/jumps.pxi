# Metropolis moves for an NIG process that is made of rare, large jumps. U and W are integrated out.
#
# The data may show a jump but not just when it came, or leave open whether the last row is a jump or an outlier.
# Gibbs steps take thousands of sweeps to change such an account, and nu's score depends on it.

cdef enum:
    RELOCATE_EVERY = 16  # sweeps
    EXCHANGE_EVERY = 2

cdef double OUTLIER = 10.0  # the least V of a row's noise that is worth exchanging
cdef double FADE = 0.3  # how much less often a jump is tried for each row that lies between it and the last one
cdef int FARTHEST = 3  # the most such rows


cdef struct Cell:
    vd index  # -1 for none
    vd V
    vd h


cdef inline vd take_at(const vd* array, vd index) noexcept nogil:
    """Each lane's own entry, and 1 for an index of -1."""
    cdef vd out = splat(1.0)
    cdef int lane
    for lane in range(LANES):
        if lanes(&index)[lane] >= 0.0:
            lanes(&out)[lane] = (<const double*>(array + <Py_ssize_t>lanes(&index)[lane]))[lane]
    return out


cdef void put_at(vd* array, vd index, vd value, vd wanted) noexcept nogil:
    cdef int lane
    for lane in range(LANES):
        if lanes(&wanted)[lane] > 0.0:
            lanes(array + <Py_ssize_t>lanes(&index)[lane])[lane] = lanes(&value)[lane]


cdef Cell cell_at(const Block* B, const vd* size, Py_ssize_t first, vd position) noexcept nogil:
    """The cell that holds `position` when the sizes of those from `first` on are laid end to end."""
    cdef vd zero = splat(0.0), passed = zero, index = splat(first), none = splat(-1.0)
    cdef Py_ssize_t k
    for k in range(first, B.n):
        passed = passed + size[k]
        index = index + if_less(passed, position, splat(1.0), zero)
    index = blend(position, if_less(position, passed, index, none), none)
    return Cell(index, take_at(B.process.V, index), take_at(B.process.h, index))


cdef inline vd log_prior(Prior prior, vd ratio) noexcept nogil:
    """The density of log V at V / h = ratio, up to a constant."""
    return prior.p * vlog(ratio) - 0.5 * (prior.a * ratio + prior.b / ratio)


cdef inline vd prior_gain(const Part* part, vd h, vd V, vd new) noexcept nogil:
    cdef Prior prior = prior_of(part.family, part.nu, h)
    return log_prior(prior, new / h) - log_prior(prior, V / h)


cdef void relocate(Block* B) noexcept nogil:
    """Pick a cell in proportion to its V, and another at a symmetric distance from a uniform point of it. They swap
    their V. The small one scales with h², as its prior does, and the large one tends to grow as it moves later.
    """
    cdef Part* part = &B.process
    cdef vd zero = splat(0.0), total = zero, mass = zero, square = zero, start = zero
    cdef vd shift, stretch, left, moved, moving, gain
    cdef Cell source, target
    cdef Py_ssize_t k
    for k in range(B.n):
        total, mass, square = total + part.V[k], mass + part.h[k], square + part.h[k] * part.h[k]
    source = cell_at(B, part.V, 0, total * uniform(&B.rng))
    for k in range(B.n):
        start = start + if_less(splat(k), source.index, part.h[k], zero)
    shift, stretch = 2.0 * uniform(&B.rng) - 1.0, 1.6 * uniform(&B.rng) - 0.4
    shift = square / or_one(mass) * blend(shift, 0.5 + shift * shift, -0.5 - shift * shift)
    target = cell_at(B, part.h, 0, start + source.h * uniform(&B.rng) + shift)
    moving = vmin(vmin(source.index, target.index) + 1.0, vabs(source.index - target.index))
    moved = source.V * vexp(blend(shift, stretch, -stretch))
    left = target.V * (source.h / target.h) * (source.h / target.h)
    # The chance of picking the way back, over that of the way there.
    gain = vlog(source.h * moved * total / (target.h * source.V * ((total - source.V - target.V) + left + moved)))
    gain = gain + prior_gain(part, source.h, source.V, left) + prior_gain(part, target.h, target.V, moved)
    backward(B)
    gain = gain - log_latent(B) - vlog(uniform(&B.rng))
    put_at(part.V, source.index, left, moving)
    put_at(part.V, target.index, moved, moving)
    backward(B)
    moving = blend(gain + log_latent(B), zero, moving)
    put_at(part.V, source.index, source.V, moving)
    put_at(part.V, target.index, target.V, moving)
    transport(part)


cdef void survey_ending(Block* B) noexcept nogil:
    """Fill `B.ending` from the mesh and the parameters."""
    cdef Ending* end = &B.ending
    cdef vd zero = splat(0.0), rows = zero, fade = splat(1.0), begins, load
    cdef vd z[2]
    cdef Move back
    cdef Py_ssize_t k
    clear(z, 2)
    end.last, end.total = splat(-1.0), zero
    for k in range(B.n - 1, -1, -1):
        begins = blend(rows, zero, B.noise.h[k])
        fade = blend(rows * B.noise.h[k], FADE * fade, fade)
        rows = rows + B.noise.h[k]
        end.last = blend(begins, splat(k), end.last)
        z[0] = z[0] + begins
        load = (z[0] * B.move[k].b0 + z[1] * B.move[k].b1) * (B.process.sigma / B.noise.sigma)
        load = if_less(rows, splat(FARTHEST + 1.5), vabs(load), zero)
        end.first, end.worth[k], end.weight[k] = k, load * load, B.process.h[k] * load * fade
        end.total = end.total + end.weight[k]
        if not any_less(rows, splat(FARTHEST + 1.5)):
            break
        back = transposed(B.move + k)
        advance_mean(z, 2, &back)


cdef void exchange(Block* B) noexcept nogil:
    """Hand the last row's large variance from its noise to a late cell, or back. The small V changes places too."""
    cdef Part* part = &B.process
    cdef const Ending* end = &B.ending
    cdef vd zero = splat(0.0), one = splat(1.0), V = take_at(B.noise.V, end.last), large = V
    cdef vd worth, scale, birth, moving, new_V, new_cell, gain
    cdef Cell cell
    cdef Py_ssize_t k
    for k in range(end.first, B.n):
        large = vmax(large, end.worth[k] * part.V[k])
    if not any_less(splat(OUTLIER), large):
        return
    cell = cell_at(B, end.weight, end.first, end.total * uniform(&B.rng))
    worth = take_at(end.worth, cell.index)
    scale = vmin(or_one(prior_of(B.noise.family, B.noise.nu, one).b), one) / (part.nu * cell.h * cell.h)
    birth = V * V - worth * scale * cell.V * cell.V
    large = blend(birth, V, worth * cell.V)
    moving = if_less(splat(OUTLIER), large, cell.index + 1.0, zero)
    if not any_less(zero, moving):
        return
    new_cell, new_V = blend(birth, V / worth, V / scale), blend(birth, scale * cell.V, large)
    backward(B)
    gain = prior_gain(&B.noise, one, V, new_V) + prior_gain(part, cell.h, cell.V, new_cell)
    gain = gain - log_likelihood(B) - vlog(uniform(&B.rng))
    put_at(part.V, cell.index, new_cell, moving)
    put_at(B.noise.V, end.last, new_V, moving)
    backward(B)
    gain = gain + log_likelihood(B)
    put_at(part.V, cell.index, cell.V, blend(gain, zero, moving))
    put_at(B.noise.V, end.last, V, blend(gain, zero, moving))
    if any_less(zero, blend(gain, moving, zero)):
        transport(part)
        transport(&B.noise)


cdef void move_jumps(Block* B, bint burning) noexcept nogil:
    """Each move costs over half a sweep, so they come seldom once the chain is warm."""
    if burning or B.clock % RELOCATE_EVERY == 0:
        relocate(B)
    if (burning or B.clock % EXCHANGE_EVERY == 0) and B.noise.family != NORMAL:
        if B.ending.first < 0:
            survey_ending(B)
        exchange(B)
    B.clock += 1
