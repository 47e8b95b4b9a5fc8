# What memory.pyx offers to the other modules.

from ngme_core.lanes.block.bundle cimport Bundle
from ngme_core.lanes.block.structs cimport Block
from ngme_core.lanes.inputs.cohort cimport Cohort
from ngme_core.lanes.inputs.setup cimport Setup
from ngme_core.lanes.vectors.arena cimport Arena

cdef void reserve_block(
    Block* block, Arena* arena, const Cohort* cohort, Setup setup, Py_ssize_t longest
) noexcept nogil
cdef void reserve_strands(Bundle* bundle, Arena* arena) noexcept nogil
