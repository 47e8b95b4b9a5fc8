# What event.pyx offers to the other modules.

from ngme_core.lanes.block.structs cimport Block, Hazard
from ngme_core.lanes.vectors.simd cimport splat, vd

cdef void score_joint(Block* block, vd* score) noexcept nogil


cdef inline vd by_signal_at(const Hazard* hazard, int link, Py_ssize_t k) noexcept nogil:
    """The derivative of log S in a link's signal at step k."""
    cdef vd total = splat(0.0)
    cdef int number
    for number in range(hazard.causes):
        total += hazard.cause[number].alpha[link] * hazard.path.gradient[number][k]
    return total
