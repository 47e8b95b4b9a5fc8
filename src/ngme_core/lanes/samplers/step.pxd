# What step.pyx offers to the other modules.

from ngme_core.lanes.block.bundle cimport Bundle
from ngme_core.lanes.block.structs cimport Block

cdef bint is_time_to_collapse(Block* block, bint burning) noexcept nogil
cdef void plain_step(Block* block, bint burning) noexcept nogil
cdef void step_strands(Bundle* bundle, bint burning) noexcept nogil
