# What widths.pyx offers to the other modules.

from ngme_core.lanes.block.structs cimport Block
from ngme_core.lanes.vectors.simd cimport vd

cdef void add_width_scores(const Block* block, const vd* gradient, double jacobian, vd* by_beta) noexcept nogil
