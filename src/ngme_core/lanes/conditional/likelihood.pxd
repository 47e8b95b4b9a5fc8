# What likelihood.pyx offers to the other modules.

from ngme_core.lanes.block.structs cimport Block
from ngme_core.lanes.vectors.simd cimport vd

cdef vd log_likelihood_at_zero_effects(const Block* block) noexcept nogil
cdef vd log_likelihood(Block* block) noexcept nogil
