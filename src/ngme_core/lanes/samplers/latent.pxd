# What a block samples.

from ngme_core.lanes.block.structs cimport Block, Noise, Replica
from ngme_core.lanes.families.part cimport Part
from ngme_core.lanes.vectors.normal cimport draw_between, draw_excess
from ngme_core.lanes.vectors.simd cimport any_positive, if_positive, splat, vabs, vd, where_positive

cdef double core_variance(const Noise* noise) noexcept nogil
cdef double least_core_variance(const Block* block, int c) noexcept nogil
cdef void reset_mixing(Block* block) noexcept nogil
cdef void add_jumps(Block* block, vd chosen) noexcept nogil
cdef void hold_flat_prior(Part* part) noexcept nogil
cdef void refresh(Block* block, int number) noexcept nogil
cdef void refresh_all(Block* block) noexcept nogil
cdef void swap_where(vd chosen, vd* one, vd* other, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
cdef void swap_steps(Block* block, Replica* pair, vd chosen, Py_ssize_t start, Py_ssize_t stop) noexcept nogil


cdef inline vd impute(Block* block, const Part* noise, Py_ssize_t k, vd deviation, vd sd) noexcept nogil:
    """Draw anew the censored responses of step k that have this noise, and return their change.

    Before its truncation a response is Normal with this `sd`, and now lies `deviation` above its mean.
    """
    cdef vd side = noise.h[k] * block.side[k]
    cdef vd censored = vabs(side)
    cdef vd to_y = where_positive(censored, (deviation - block.excess[k]) / sd)
    cdef vd half = where_positive(censored, block.half[k] * block.g[k] / sd)
    cdef vd drawn = half  # in sds from y
    if any_positive(if_positive(half, splat(0.0), censored)):
        drawn = side * draw_excess(&block.rng, side * to_y)
    if any_positive(half):
        drawn = if_positive(half, draw_between(&block.rng, to_y - half, 2.0 * half) - half, drawn)
    cdef vd change = where_positive(censored, sd * drawn - block.excess[k])
    block.excess[k] += change
    block.centred[k] += change
    return change
