"""What a block samples, its V and its censored responses: how they start, and what must follow them."""

from ngme_core.lanes.block.structs cimport Block, Noise, Replica
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.part cimport Part
from ngme_core.lanes.families.priors cimport typical_ratio
from ngme_core.lanes.families.transport cimport fill_transport
from ngme_core.lanes.statespace.shapes cimport slot_of
from ngme_core.lanes.vectors.simd cimport TINY, copy, if_positive, or_one, splat, vd, vmax

# In the second of a fit's two starts, each cell moves the next row by twice the width of the noise's core. The path can
# then follow any swing. With less, both starts would have too few of the rare large jumps, and not enclose the answer.
cdef double STARTING_JUMP = 4.0  # variances


cdef double core_variance(const Noise* noise) noexcept nogil:
    """The variance of a typical row of this noise."""
    return noise.rows.sigma ** 2 * typical_ratio(noise.family, noise.rows.nu, 1.0)


cdef double least_core_variance(const Block* block, int c) noexcept nogil:
    """That of the noise beside which a jump of process c shows first, over the square of its loading."""
    cdef double most_precision = TINY
    cdef int j
    for j in range(block.shape.noises):
        most_precision = max(most_precision, block.process[c].loading[j] ** 2 / core_variance(block.noise + j))
    return 1.0 / most_precision


cdef void reset_mixing(Block* block) noexcept nogil:
    """V = h everywhere."""
    cdef Part* part
    cdef int i
    for i in range(block.part_count):
        part = block.parts[i]
        copy(part.V, part.h, part.n)
        part.squares[part.n - 1] = splat(0.0)  # no sweep writes an entry that only makes the count even


cdef void add_jumps(Block* block, vd chosen) noexcept nogil:
    """Give every cell a jump, in the lanes where `chosen` is positive. The parts then need a `refresh`."""
    cdef double variance
    cdef Part* part
    cdef vd jump, h
    cdef Py_ssize_t k
    cdef int c
    for c in range(block.shape.processes):
        part = &block.process[c].part
        if part.family == NORMAL:
            continue
        variance = STARTING_JUMP * least_core_variance(block, c)
        for k in range(part.n):
            jump = splat(variance / part.sigma ** 2)
            if slot_of(block.shape, c).order == 2:  # the jump is in the slope
                h = or_one(part.h[k])
                jump = jump / (h * h)
            part.V[k] = if_positive(chosen * part.h[k], vmax(part.V[k], jump), part.V[k])


cdef void hold_flat_prior(Part* part) noexcept nogil:
    """The first cell of a closed process has no V."""
    if part.first:
        part.V[0] = part.h[0]
        part.drift[0] = splat(0.0)
        part.residual_score[0] = splat(0.0)


cdef void spread_shared_V(Noise* noise, Py_ssize_t n) noexcept nogil:
    """Give each row its subject's one V and drift. The residual score counts once."""
    cdef Py_ssize_t k
    for k in range(n):
        noise.rows.V[k] = noise.rows.h[k] * noise.shared.V[0]
        noise.rows.drift[k] = noise.shared.drift[0]
    noise.rows.residual_score[0] = noise.shared.residual_score[0]


cdef void refresh(Block* block, int number) noexcept nogil:
    """Bring up to date what depends on the V of the part with this number."""
    cdef Part* part = block.parts[number]
    if part.family == NORMAL:
        return
    fill_transport(part)
    hold_flat_prior(part)
    if number >= block.step_part_count:
        spread_shared_V(block.noise + number - block.step_part_count, block.n)


cdef void refresh_all(Block* block) noexcept nogil:
    cdef int i
    for i in range(block.part_count):
        refresh(block, i)


cdef void swap_where(vd chosen, vd* one, vd* other, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """In the lanes where `chosen` is positive."""
    cdef vd old
    cdef Py_ssize_t k
    for k in range(start, stop):
        old = one[k]
        one[k] = if_positive(chosen, other[k], old)
        other[k] = if_positive(chosen, old, other[k])


cdef void swap_steps(Block* block, Replica* pair, vd chosen, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """Swap all that two neighbouring replicas sample at these steps."""
    cdef int i
    for i in range(block.step_part_count):
        if block.parts[i].family != NORMAL:
            swap_where(chosen, pair[0].V[i], pair[1].V[i], start, stop)
    if block.setup.censored:
        swap_where(chosen, pair[0].excess, pair[1].excess, start, stop)
        swap_where(chosen, pair[0].centred, pair[1].centred, start, stop)
