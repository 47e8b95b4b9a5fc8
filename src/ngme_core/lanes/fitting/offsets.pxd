# What offsets.pyx offers to the other modules.

from ngme_core.lanes.block.structs cimport Block
from ngme_core.lanes.vectors.simd cimport vd

cdef int offsets_per_step(const Block* block) noexcept nogil
cdef void add_offset_scores(const Block* block, double share, vd* scores) noexcept nogil
cdef void store_offset_scores(const Block* block, const vd* scores, int used, double* by_step) noexcept nogil
